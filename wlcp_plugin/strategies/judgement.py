"""What else decides a verdict, and what a modeller should hear of. None of this runs a backend."""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.check import residuals
from wlcp_plugin.core.result import Result
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.diagnosis.isolation import free_variables
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.residuals import failing_pairs, violations
from wlcp_plugin.model.solution import Solution, Verdict
from wlcp_plugin.strategies.solver import Solver

# A choice this near its bound, relative to its size, may be on its way there.
_NEAR_BOUND = 1e-3
_UNFINISHED = (Verdict.stalled, Verdict.time_limit, Verdict.iteration_limit)
# Values that were typed in, or that come from a file, have about this many digits.
_NEARLY_FEASIBLE = 1e-6
# A dropped pair that the others imply carries the errors of them all.
_DROPPED_SLACK = 100.0
# The backend was not asked for `tol` in the objective's own units, so a near miss there will do.
_OWN_UNITS_SLACK = 10.0


def is_nearly_feasible(formulation: Formulation, x: Vector, tol: float) -> bool:
    """Whether x meets what the modeller of a game wrote, whatever the agents would prefer."""
    model = formulation.without_optimality()
    return violations(model, model.extend(x)).largest <= max(_NEARLY_FEASIBLE, tol)


def as_start(model: Model, start: Vector, solution: Solution, tol: float) -> Solution:
    """With no iterations, the question is whether the values as they stand are a solution."""
    # If the backend has accepted them, they get the same credit for rounding as any solution.
    enforced = np.arange(len(model.pairs) + len(model.constraints.body))
    found = violations(model, model.extend(start), enforced if solution.is_solved else None)
    if found.largest <= tol or solution.verdict not in (Verdict.solved, Verdict.iteration_limit):
        return solution
    result = replace(solution.result, residual=found.largest)
    findings = Finding(Kind.start_is_no_solution), *found.finding(tol)
    return Solution(Verdict.iteration_limit, start, result, findings)


def as_game(formulation: Formulation, solution: Solution, tol: float) -> Solution:
    """Only a point at which each agent passes the second-order test is an equilibrium."""
    game, curvature, z = formulation.game, formulation.curvature, solution.x
    if game is None or curvature is None:
        return solution
    if solution.verdict in _UNFINISHED and (choices := _without_derivative(game, z)).size:
        name = game.original.variables.name
        return solution.noting(Finding(Kind.infinite_derivative, choices, name))
    if not solution.is_solved:
        return solution
    if (failure := curvature.failure(z)) is not None:
        return replace(solution, verdict=Verdict.only_stationary, findings=(failure,))
    duals, costs = game.duals(z, tol)
    return replace(solution, duals=duals, reduced_costs=costs)


def _without_derivative(game: Game, z: Vector) -> Indices:
    """The choices that have come near a bound at which their optimality condition has no value."""
    on_bounds, limits = z.copy(), game.multipliers
    x = on_bounds[: game.n]
    nearest = np.where(x - limits.lower < limits.upper - x, limits.lower, limits.upper)
    is_near = np.abs(x - nearest) <= _NEAR_BOUND * (1.0 + np.abs(x))
    x[is_near] = nearest[is_near]
    with np.errstate(all="ignore"):
        is_undefined = ~np.isfinite(game.gradient(game.conditions.extend(on_bounds)))
    return game.chosen[is_undefined & (is_near & (limits.lower < limits.upper))[game.chosen]]


def fails_in_own_units(form: KKT, result: Result, tol: float) -> bool:
    """Whether stationarity fails once measured against the objective's own scale, and not 1."""
    scale, problem = form.objective.largest_coefficient, form.problem
    if not 0 < scale < 1:
        return False
    above, below = result.x - problem.lower, result.x - problem.upper
    errors = residuals(above, below, result.s, scale + form.term_sizes(result.x), problem.weights)
    return bool(errors[: form.model.n].max() > _OWN_UNITS_SLACK * tol)


def by_feasibility(model: Model, solution: Solution, test: Solution) -> Solution:
    """A program without an optimum is unbounded if the `test` has found a feasible point."""
    if test.verdict is Verdict.infeasible:
        return replace(test, x=solution.x, result=solution.result)
    if not test.is_solved or solution.result.certificate is None:
        return solution
    ray = np.abs(solution.result.certificate[: model.n])
    moving = np.argsort(-ray, kind="stable")[: np.count_nonzero(ray)]
    finding = Finding(Kind.unbounded, moving, model.variables.name)
    return replace(solution, verdict=Verdict.unbounded, findings=(finding,))


def failing_dropped_pairs(
    formulation: Formulation, solution: Solution, tol: float
) -> tuple[Finding, ...]:
    """The finding on the pairs of fixed variables that do not hold at a solution, if any."""
    if not (formulation.dropped.size and solution.is_solved):
        return ()
    stated, pairs = (
        formulation.with_dropped_pairs,
        formulation.with_dropped_pairs.pairs[formulation.dropped],
    )
    # If only these pairs are nonlinear, the model that was solved lacks their columns.
    model = formulation.model if formulation.model.tape is stated.tape else stated
    failed = failing_pairs(pairs, model, solution.x, _DROPPED_SLACK * tol)
    return (Finding(Kind.dropped_pair_fails, failed, pairs.name),) if failed.size else ()


def with_remarks(formulation: Formulation, solution: Solution, solver: Solver) -> Solution:
    """The solution in the source's variables, with what its author may have meant differently.

    An objective must be shown to play no part, which it does at an isolated solution.
    """
    source, model, objective = formulation.source, formulation.model, formulation.idle_objective
    remarks = [*source.findings, *failing_dropped_pairs(formulation, solution, solver.tol)]
    if objective is not None and solution.is_solved:
        solved = with_boxes(model)[0] if solution.has(Kind.bounds_as_limits) else model
        free = free_variables(solved, solution.x, solver.budget)
        if free is None and not solver.budget.seconds_left:
            findings = (Finding(Kind.no_time_for_isolation),)
            solution = Solution(Verdict.time_limit, solution.x, solution.result, findings)
        elif free is None or free.size:
            reason = (
                "The conditions could not be shown to have an isolated solution."
                if free is None
                else f"The conditions leave it a choice of {listing(free, model.variables.name)}."
            )
            raise refusals.LeaderError(objective, reason)
        else:
            remarks.append(Finding(Kind.idle_objective, details={"objective": objective.name}))
    return replace(solution.noting(*remarks), x=solution.x[: source.n])
