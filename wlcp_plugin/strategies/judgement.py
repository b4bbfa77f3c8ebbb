"""What else decides a verdict, and what a modeller should hear of. None of this runs a backend."""

import math
from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.diagnosis.conflict import range_details
from wlcp_plugin.diagnosis.uniqueness import free_variables, has_convex_solution_set
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.boxes import Boxes, with_boxes
from wlcp_plugin.formulation.forms import form_of
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.formulation.numeraire import require_no_redundant_market, uncleared_markets
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.residuals import violations
from wlcp_plugin.model.sides import turned
from wlcp_plugin.model.solution import Solution, Termination
from wlcp_plugin.strategies.solver import BackendRunner

# A choice this near its bound, relative to its size, may be on its way there.
_NEAR_BOUND = 1e-3
_UNFINISHED = (Termination.stalled, Termination.time_limit, Termination.iteration_limit)
# Values that were typed in, or that come from a file, have about this many digits.
_NEARLY_FEASIBLE = 1e-6


def is_nearly_feasible(formulation: Formulation, x: Vector, tol: float) -> bool:
    """Whether x meets what the modeller of a game wrote, whatever the agents would prefer."""
    model = formulation.without_optimality()
    return violations(model, model.extend(x)).largest <= max(_NEARLY_FEASIBLE, tol)


def as_start(model: Model, start: Vector, solution: Solution, tol: float) -> Solution:
    """Judge the start itself, for a solve that may take no iterations."""
    # If the backend has accepted them, they get the same credit for rounding as any solution.
    enforced = np.arange(len(model.pairs) + len(model.constraints.body))
    found = violations(model, model.extend(start), enforced if solution.is_solved else None)
    if found.largest <= tol or solution.verdict not in (
        Termination.solved,
        Termination.iteration_limit,
    ):
        return solution
    result = replace(solution.result, residual=found.largest)
    findings = Finding(Kind.start_is_no_solution), *found.finding(tol)
    return Solution(Termination.iteration_limit, start, result, findings)


def as_game(formulation: Formulation, solution: Solution, tol: float) -> Solution:
    """Apply the agents' second-order test to a solution, and add their duals if it passes.

    Only a point at which each agent passes the second-order test is an equilibrium.
    """
    game = formulation.game
    curvature = formulation.curvature
    z = solution.x
    if game is None or curvature is None:
        return solution
    if solution.verdict in _UNFINISHED:
        choices = _without_derivative(game, z)
        finding = Finding(Kind.infinite_derivative, choices, game.original.variables.name)
        return solution.noting(finding) if choices.size else solution
    if not solution.is_solved:
        return solution
    failure = curvature.failure(z)
    if failure is not None:
        return replace(solution, verdict=Termination.only_stationary, findings=(failure,))
    duals, costs = game.duals(z, tol)
    return replace(solution, duals=duals, reduced_costs=costs)


def _without_derivative(game: Game, z: Vector) -> Indices:
    """The choices that have come near a bound at which their optimality condition has no value."""
    on_bounds = z.copy()
    limits = game.multipliers
    x = on_bounds[: game.n]
    nearest = np.where(x - limits.lower < limits.upper - x, limits.lower, limits.upper)
    is_near = np.abs(x - nearest) <= _NEAR_BOUND * (1.0 + np.abs(x))
    x[is_near] = nearest[is_near]
    with np.errstate(all="ignore"):
        is_undefined = ~np.isfinite(game.gradient(game.conditions.extend(on_bounds)))
    return game.chosen[is_undefined & (is_near & (limits.lower < limits.upper))[game.chosen]]


def broken_by_bounds(formulation: Formulation, broken: Indices) -> Finding:
    """Report that bounds make these pairs' inequalities false, and show the first as a range."""
    model = formulation.square
    k = int(broken[0])
    boxes = Boxes.of(model)
    own = int(boxes.own[k])
    box = boxes.pairs[broken[:1]]
    lower, upper = box.first.bounds(box.lower, box.upper)
    details = range_details(model.variables.name(own), lower[0], upper[0])
    stated = turned(model.pairs, boxes.is_turned)[broken[:1]]
    has_lower = bool(np.isfinite(stated.first.bounds(stated.lower, stated.upper)[0][0]))
    condition = formulation.adapter.opposite_side(int(formulation.kept[k]), own, has_lower)
    if condition is not None:
        details["condition"] = condition
    return Finding(Kind.broken_by_a_bound, broken, model.pairs.name, details)


def failing_dropped_pairs(formulation: Formulation, solution: Solution, tol: float) -> Indices:
    """The pairs of fixed variables that do not hold at a solution."""
    if not solution.is_solved:
        return formulation.dropped[:0]
    return formulation.failing_dropped_pairs(solution.x, tol)


def by_dropped_pairs(formulation: Formulation, solution: Solution, failing: Indices) -> Solution:
    """Fail a solution if a numéraire's market does not clear, and note other failing dropped pairs.

    A fixed variable's pair need not hold, unless that variable is a numéraire.
    """
    if not failing.size:
        return solution
    markets = uncleared_markets(formulation, solution.x, failing)
    if markets:
        details = {"name": markets[0].numeraire}
        texts = [f"{market.name} (by {market.excess:.3g})" for market in markets]
        finding = Finding(Kind.numeraire_fails, range(len(texts)), texts.__getitem__, details)
        return Solution(Termination.side_condition_failed, solution.x, solution.result, (finding,))
    name = formulation.with_dropped_pairs.pairs.name
    return solution.noting(Finding(Kind.dropped_pair_fails, failing, name))


def require_enough_equations(formulation: Formulation, solution: Solution) -> Solution:
    """Raise if the counts agree only because a redundant market was counted."""
    if formulation.idle_objective is not None:
        return solution  # It would have a choice, which `by_objective` finds.
    if solution.verdict in (Termination.solved, Termination.side_condition_failed):
        require_no_redundant_market(formulation, solution.x)
    kept = formulation.kept_without_variable
    if solution.verdict is Termination.stalled and kept.size:
        return solution.noting(Finding(Kind.may_lack_an_equation, kept, formulation.model.name))
    return solution


def by_objective(formulation: Formulation, solution: Solution, solver: BackendRunner) -> Solution:
    """Test whether the objective of a square model has a choice among its solutions.

    The verdict is `not_isolated` if other solutions may lie arbitrarily near.

    Otherwise the solution is a local optimum, and the global one if it is proved to be unique.
    """
    objective = formulation.idle_objective
    if objective is None or not solution.is_solved:
        return solution
    form = formulation.form_as_written
    if solution.has(Kind.bounds_as_limits, Kind.tighter_limits):
        form = form_of(with_boxes(form.model, not solver.bounds_as_limits)[0])
    free = free_variables(form.model, solution.x, solver.budget)
    if free is None and not solver.budget.seconds_left:
        findings = (Finding(Kind.no_time_for_isolation),)
        return Solution(Termination.time_limit, solution.x, solution.result, findings)
    if free is None or free.size:
        text = "The conditions could not be shown to have an isolated solution."
        if free is not None:
            text = (
                f"The conditions leave it a choice of {listing(free, form.model.variables.name)}."
            )
        findings = (Finding(Kind.objective_has_a_choice, details={"text": text}),)
        return Solution(Termination.not_isolated, solution.x, solution.result, findings)
    details = {"objective": objective.name}
    if isinstance(form, LinearForm) and has_convex_solution_set(form.problem):
        return solution.noting(Finding(Kind.unique_solution, details=details))
    solution = solution.noting(Finding(Kind.isolated_solution, details=details))
    return replace(solution, bound=-math.inf)
