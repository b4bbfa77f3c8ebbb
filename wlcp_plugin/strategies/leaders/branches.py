"""The exact finish: the optimum on one branch, and the moves from it to better ones.

A *branch* fixes one side of each pair at zero, and each integer, which leaves a smooth program.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError, TooLargeError
from wlcp_plugin.core.options import LeaderOptions
from wlcp_plugin.core.saturation import UNDERFLOW
from wlcp_plugin.expressions.entries import finite
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.agents.curvature import Curvature
from wlcp_plugin.formulation.agents.game import Game, with_objective_as_agent
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.formulation.forms import form_of
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import ConvexObjective, Logarithms
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies.attempt import attempt
from wlcp_plugin.strategies.leaders.highs import minimum
from wlcp_plugin.strategies.leaders.neighbours import descending_branch
from wlcp_plugin.strategies.leaders.nlp import Answer
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron
from wlcp_plugin.strategies.leaders.search import Candidate, Duals, Search
from wlcp_plugin.strategies.leaders.second_order import lagrangian_slope, lower_point_nearby
from wlcp_plugin.strategies.retries import solve_model
from wlcp_plugin.strategies.solver import BackendRunner

_NLP_TOL = 1e-9
# A point that fails the check is solved again, until no row misses by this share of the tolerance.
_WITHIN_CHECK = 0.1
# From POUNCE's answer, or on a convex program, Newton's method needs few iterations or fails.
_NEWTON_ITERATIONS = 30
# On a larger MPEC it nearly always fails, and takes as long as all the rest.
_MAX_UNKNOWNS = 500
# A point is stationary if no single move would gain more than this share of the objective.
_STATIONARY = 1e-5
# A product is relaxed by this share of its terms: less than that, and more than HiGHS's tolerance.
_RELAXATION = 1e-6
_MAX_SWITCHES = 50
# So many stationary points that are no minima may be left in turn.
_MAX_RESTARTS = 10
# A saddle point is left by a random move of this relative size.
_NUDGE = 0.05
# A variable that grows by this share is no longer near where it was.
_FAR = 0.01


class UnboundedError(Exception):
    """A branch is proved to be feasible and to have no minimum along a ray.

    `moving` has the MPEC's variables that change along it.
    """

    def __init__(self, moving: Indices) -> None:
        self.moving = moving


def descend(
    search: Search, x: Vector, convex: Quadratic | None = None, restarts: int = _MAX_RESTARTS
) -> Candidate | None:
    """Solve the branch nearest x, and move to better neighbours until none is left.

    `convex` is the objective, if it is a convex quadratic and the constraints are linear.
    """
    mpec = search.mpec
    zero = mpec.smaller_sides(x)
    best = None
    is_settled = False
    for _ in range(_MAX_SWITCHES):
        program = mpec.program(*mpec.bounds_with(zero, x))
        if convex:
            found = _solve_convex_branch(search, program, convex, x)
        else:
            found = _solve_smooth_branch(search, program, x)
        if found is None or (best is not None and not _is_progress(search, found, best)):
            break
        best = found
        x = found.x
        better, is_settled = descending_branch(search, x)
        if better is None or np.array_equal(better, zero):
            break
        zero = better
    else:
        return best
    if best is None or best.duals is None:
        return best
    return _accepted(search, best, convex is not None, is_settled, restarts)


def solve_convex_program(search: Search) -> None:
    """Try Newton's method alone on the KKT conditions, which for a convex program suffice.

    It takes a fraction of POUNCE's time. Its point must be as stationary as one of POUNCE's, since
    the residuals of a tiny objective are small everywhere.
    """
    search.check_limits()
    mpec = search.mpec
    program = mpec.program(mpec.lower, mpec.upper)
    newton = _within_newtons_limits(search, program, search.start, None)
    if newton is None:
        return
    game, solution, _ = newton
    x = game.invert(search.counted(solution).x)
    found = None
    if solution.is_solved:
        duals = game.duals(solution.x, search.options.tol)
        if _is_stationary(search, program, x, duals[0]):
            found = search.offer(x, duals)
    if found is not None:
        search.accept_as_optimum(found)
    search.record("Newton", x)


def _accepted(
    search: Search, found: Candidate, has_convex_branches: bool, is_settled: bool, restarts: int
) -> Candidate:
    """Accept a stationary point as an optimum, or go on from a lower point next to it."""
    if search.seeks_proof:
        search.accept_as_optimum(found)  # Only the bound will make it one.
        return found
    known = search.best_optimum
    if known is not None and not search.is_below(found.value, known.value):
        return found
    nearby = None if has_convex_branches or search.is_convex else lower_point_nearby(search, found)
    if nearby is not None:
        lower, answer = nearby
        if search.is_below(lower.value, found.value):
            further = descend(search, lower.x, restarts=restarts - 1) if restarts else None
            return further if further is not None and further.value < lower.value else lower
        # So slight a dip would not hold another solve, so POUNCE's point is judged as it is.
        mpec = search.mpec
        program = mpec.program(*mpec.bounds_with(mpec.smaller_sides(lower.x), lower.x))
        duals = _duals_if_stationary(search, program, answer)
        better, is_certain = descending_branch(search, lower.x)
        if duals is not None and better is None and is_certain:
            search.accept_as_optimum(lower._replace(duals=duals))
    if is_settled:
        search.accept_as_optimum(found)
    return found


def _is_progress(search: Search, new: Candidate, old: Candidate) -> bool:
    """Whether the new point is better, or as good and the first that is shown to be an optimum."""
    is_first = old.duals is None and new.duals is not None and search.is_same(new.value, old.value)
    return is_first or search.is_below(new.value, old.value)


def _solve_convex_branch(
    search: Search, program: Model, objective: Quadratic, x: Vector
) -> Candidate | None:
    """Solve a convex branch as one WLCP, whose answer is exact or comes with a certificate."""
    search.check_limits()
    convex = ConvexObjective(objective.cost, objective.hessian, Logarithms.none(program.n))
    formulation = formulate(replace(program.simplified(), objective=convex))
    budget = Budget(search.budget.seconds_left)
    solution = search.counted(
        search.within_limits(lambda options: solve_model(formulation, options, Start(x), budget))
    )
    if solution.verdict is Termination.unbounded:
        ray = next(finding for finding in solution.findings if finding.kind is Kind.unbounded)
        raise UnboundedError(np.asarray(ray.numbers))
    duals = solution.duals, solution.reduced_costs
    found = search.offer(solution.x, duals) if solution.is_solved else None
    search.record("active set", solution.x)
    return found


def _solve_smooth_branch(search: Search, program: Model, x: Vector) -> Candidate | None:
    """Solve a branch by POUNCE, and make the point exact by Newton's method on the KKT conditions.

    After a saddle point, it is solved once more from a random point nearby.
    """
    solve = partial(search.solve_nlp, "interior point on a branch", program)
    tol = search.options.tol
    found = None
    for is_warm in (True, False):
        answer = solve(x, _NLP_TOL, is_warm)
        x, duals, is_saddle = _on_kkt_conditions(search, program, answer)
        if answer.has_converged and search.violations(x).largest > tol:
            # POUNCE's own tolerance is on scaled rows, so a steep one may still fail the check.
            answer = solve(answer.x, _NLP_TOL, True, constr_viol_tol=_WITHIN_CHECK * tol)
            x, duals, is_saddle = _on_kkt_conditions(search, program, answer)
        found = search.offer(x, None if is_saddle else duals) or found
        if not is_saddle:
            break
        x = x + _NUDGE * (1.0 + np.abs(x)) * np.random.default_rng(0).normal(size=len(x))
    return found


def _on_kkt_conditions(
    search: Search, program: Model, answer: Answer
) -> tuple[Vector, Duals | None, bool]:
    """A point; its duals if it is stationary; and whether it fails the second-order test.

    Newton's method may fail where multipliers are not unique, and does not apply to a program with
    a kink. POUNCE's point and multipliers must then pass as they are.
    """
    search.check_limits()
    own = _duals_if_stationary(search, program, answer)
    if own is None and answer.has_converged:
        answer = _with_vertex_multipliers(search, program, answer)
        own = _duals_if_stationary(search, program, answer)
    if program.n > _MAX_UNKNOWNS and len(search.mpec.products):
        return answer.x, own, False
    newton = _within_newtons_limits(search, program, answer.x, answer.duals)
    if newton is None:
        return answer.x, own, False
    game, solution, is_saddle = newton
    x = game.invert(search.counted(solution).x)
    if solution.is_solved:
        return x, game.duals(solution.x, search.options.tol), is_saddle
    if own is None or _is_on_asymptote(search.mpec, answer.x, x):
        return answer.x, None, False
    return answer.x, own, _falls_beyond(search, program, answer.x, x) or is_saddle


def _duals_if_stationary(search: Search, program: Model, answer: Answer) -> Duals | None:
    if not (answer.has_converged and _is_stationary(search, program, answer.x, answer.duals)):
        return None
    # POUNCE leaves out a variable that is fixed, and so has no multiplier for it.
    is_fixed = (program.variables.lower == program.variables.upper)[: program.n]
    slope = finite(lagrangian_slope(search, program, answer.x, answer.duals))
    return answer.duals, np.where(is_fixed, slope, answer.reduced_costs)


def _with_vertex_multipliers(search: Search, program: Model, answer: Answer) -> Answer:
    """A branch often has no interior. Its multipliers are then unbounded, and POUNCE's may be so
    large that their rounding exceeds the objective's slope."""
    found = _vertex_multipliers(search, program, answer.x)
    return answer if found is None else answer._replace(duals=found[0], reduced_costs=found[1])


def duals_as_written(search: Search, x: Vector) -> Duals | None:
    """The multipliers of a program whose products have become pairs, for its own constraints.

    Those of the products are unbounded, and the least are taken, which are the rates of change as
    the products are relaxed. There may be none where both factors of a product are zero.
    """
    formulation = search.formulation
    written = replace(formulation, model=formulation.source)
    smooth = Search(written, search.options, LeaderOptions(), search.worker)
    program = smooth.mpec.program(smooth.mpec.lower, smooth.mpec.upper)
    return _vertex_multipliers(smooth, program, x[: program.n], formulation.product_rows)


def _vertex_multipliers(
    search: Search, program: Model, x: Vector, relaxed: Indices | None = None
) -> tuple[Vector, Vector] | None:
    """The duals and reduced costs of the program's linearisation, if they show x to be stationary.

    The constraints that are `relaxed` get a little room, which puts a small price on their duals.
    """
    tape = search.mpec.tape
    limits = program.constraints
    point = tape.extend(x)
    jacobian = tape.jacobian(point)
    cost = finite(jacobian.of(search.mpec.objective.matrix).toarray().ravel())
    rows = jacobian.of(limits.body.matrix)
    rows.data = finite(rows.data)
    values = limits.body(point).clip(limits.lower, limits.upper)
    sizes = 1.0 + np.abs(x)
    lower, upper = (end[: len(x)] for end in (program.variables.lower, program.variables.upper))
    bounds = np.maximum(lower - x, -sizes), np.minimum(upper - x, sizes)
    room = np.zeros(len(values))
    if relaxed is not None:
        room[relaxed] = _RELAXATION * (abs(rows) @ sizes)[relaxed]
    moves = Polyhedron(rows, (limits.lower - values - room, limits.upper - values + room), bounds)
    found = minimum(search.worker, cost, moves, search.budget.seconds_left)
    if found.x is None or not _is_stationary(search, program, x, found.duals):
        return None
    return found.duals, finite(lagrangian_slope(search, program, x, found.duals))


def _within_newtons_limits(
    search: Search, program: Model, x: Vector, duals: Vector | None
) -> tuple[Game, Solution, bool] | None:
    budget = Budget(search.budget.seconds_left, _NEWTON_ITERATIONS)
    return search.within_limits(
        lambda options: _by_newton(program, x, duals, BackendRunner(options, budget))
    )


def _by_newton(
    program: Model, x: Vector, duals: Vector | None, solver: BackendRunner
) -> tuple[Game, Solution, bool] | None:
    """The KKT conditions, if the program has any; Newton's solve of them; and whether its solution,
    or else the start, fails the second-order test."""
    try:
        game = Game(with_objective_as_agent(program))
    except TooLargeError:
        raise
    except ModelError:
        return None
    start = game.apply(x, duals)
    solution = attempt(form_of(game.conditions), solver.without_fallbacks(), start)
    point = solution.x if solution.is_solved else start
    return game, solution, Curvature(game, is_local=True).failure(point) is not None


def _falls_beyond(search: Search, program: Model, x: Vector, further: Vector) -> bool:
    """Whether a long step in Newton's direction is feasible and better, as at an inflection."""
    length = np.abs((further - x) / (1.0 + np.abs(x))).max()
    if not length:
        return False
    bounds = (end[: len(x)] for end in (program.variables.lower, program.variables.upper))
    found = search.offer(np.clip(x + _NUDGE / length * (further - x), *bounds))
    return found is not None and search.is_below(found.value, search.mpec.value(x))


def _is_stationary(search: Search, program: Model, x: Vector, duals: Vector) -> bool:
    """Whether the Lagrangian's slope, over moves of each variable's own size, and the slack
    constraints' multipliers, leave the objective next to nothing to gain."""
    mpec = search.mpec
    limits = program.constraints
    point = mpec.tape.extend(x)
    sizes = 1.0 + np.abs(x)
    slope = lagrangian_slope(search, program, x, duals)
    lower, upper = (end[: mpec.n] for end in (program.variables.lower, program.variables.upper))
    room = np.minimum(np.where(slope > 0, x - lower, upper - x), sizes)
    values = limits.body(point)
    slacks = np.abs(values - np.where(duals > 0, limits.lower, limits.upper))
    slacks = np.minimum(slacks, 1.0 + np.abs(values)) * ~limits.is_equation
    gains = np.append(np.abs(slope[room > 0]) * room[room > 0], np.abs(duals) * slacks)
    return bool(gains.max(initial=0.0) <= _STATIONARY * search.size(mpec.value(x)))


def _is_on_asymptote(mpec: MPEC, x: Vector, further: Vector) -> bool:
    """Whether the objective still falls far from x, or looks flat only because a term underflows.

    `further` is where Newton's steps led from x.
    """
    row = mpec.objective.matrix
    is_far = np.abs(further) > (1 + _FAR) * np.abs(x) + _FAR
    gradient = mpec.tape.jacobian(mpec.tape.extend(x)).of(row).toarray().ravel()
    is_exposed = mpec.tape.saturation(x).exposed.of(abs(row)).toarray().ravel() > 0
    if (is_exposed & (np.abs(gradient) < UNDERFLOW)).any():
        return True
    changes = gradient[is_far] * (further - x)[is_far]
    # The fall may be lost in the rounding of the objective's value, but not in its slope.
    falls = mpec.value(further) < mpec.value(x) or changes.sum() < -0.5 * np.abs(changes).sum()
    return bool(is_far.any() and falls)
