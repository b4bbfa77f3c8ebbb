"""The exact finish: the optimum on one branch, and the test of its neighbours.

A *branch* fixes one side of each pair at zero, and each integer, which leaves a smooth program.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError, TooLargeError
from wlcp_plugin.core.saturation import UNDERFLOW
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.agents.curvature import Curvature
from wlcp_plugin.formulation.agents.game import Game, with_objective_as_agent
from wlcp_plugin.formulation.formulation import form_of, formulate
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.model.findings import Finding
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import ConvexObjective, Logarithms
from wlcp_plugin.model.solution import Start, Verdict
from wlcp_plugin.strategies.attempt import attempt
from wlcp_plugin.strategies.leaders.highs import Polyhedron
from wlcp_plugin.strategies.leaders.nlp import Answer
from wlcp_plugin.strategies.leaders.search import Candidate, Duals, Search
from wlcp_plugin.strategies.retries import solve_model
from wlcp_plugin.strategies.solver import Solver

_NLP_TOL = 1e-9
# From POUNCE's answer, Newton's method needs few iterations or fails.
_BRIEFLY = 30
# On a larger MPEC it nearly always fails, and takes as long as all the rest.
_MOST_UNKNOWNS = 500
# The radius of the trust region in which neighbouring branches are tested, relative to 1 + |x|.
_RADIUS = 1e-6
# The objective counts as falling if it does so at this share of the rate of its own terms.
_DESCENT = 1e-6
# A point is stationary if no single move would gain more than this share of the objective.
_STATIONARY = 1e-5
_MOST_SWITCHES = 50
# A saddle point is left by a random move of this relative size.
_NUDGE = 0.05
# A variable that grows by this share is no longer near where it was.
_FAR = 0.01


class UnboundedError(Exception):
    """A branch is proved to be feasible and to have no minimum. `findings` name the direction."""

    def __init__(self, *findings: Finding) -> None:
        self.findings = findings


def descend(search: Search, x: Vector, convex: Quadratic | None = None) -> Candidate | None:
    """From the branch nearest x to better neighbours, until the point is a local optimum.

    `convex` is the objective, if it is a convex quadratic and the constraints are linear.
    """
    zero, best = search.mpec.smaller_sides(x), None
    for _ in range(_MOST_SWITCHES):
        bounds = search.mpec.bounds_with(zero, x)
        program = search.mpec.program(*bounds)
        found = _convex(search, program, convex, x) if convex else _smooth(search, program, x)
        if found is None or (best is not None and not _is_progress(search, found, best)):
            break
        best, x = found, found.x
        if (better := _descending_branch(search, x)) is None or np.array_equal(better, zero):
            break
        zero = better
    else:
        return best
    if best is not None and best.duals is not None:
        search.accept_as_optimum(best)
    return best


def _is_progress(search: Search, new: Candidate, old: Candidate) -> bool:
    """Whether the new point is better, or as good and the first that is shown to be an optimum."""
    is_first = old.duals is None and new.duals is not None and search.is_same(new.value, old.value)
    return is_first or search.is_below(new.value, old.value)


def _convex(search: Search, program: Model, objective: Quadratic, x: Vector) -> Candidate | None:
    """A convex program is one WLCP, whose answer is exact or comes with a certificate."""
    search.check_limits()
    convex = ConvexObjective(objective.cost, objective.hessian, Logarithms.none(program.n))
    formulation = formulate(replace(program.simplified(), objective=convex))
    options, budget = {"tol": search.options.tol}, Budget(search.budget.seconds_left)
    solution = search.counted(solve_model(formulation, options, Start(x), budget))
    if solution.verdict is Verdict.unbounded:
        raise UnboundedError(*solution.findings)
    duals = solution.duals, solution.reduced_costs
    found = search.offer(solution.x, duals) if solution.is_solved else None
    search.record("active set", solution.x)
    return found


def _smooth(search: Search, program: Model, x: Vector) -> Candidate | None:
    """POUNCE comes near an optimum, and Newton's method on the KKT conditions makes it exact."""
    found = None
    for is_warm in (True, False):
        answer = search.solve_nlp("interior point on a branch", program, x, _NLP_TOL, is_warm)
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
    own = (answer.duals, answer.reduced_costs) if _is_stationary(search, program, answer) else None
    if program.n > _MOST_UNKNOWNS and len(search.mpec.products):
        return answer.x, own, False
    solver = Solver({"tol": search.options.tol}, Budget(search.budget.seconds_left, _BRIEFLY))
    try:
        game = Game(with_objective_as_agent(program))
    except TooLargeError:
        raise
    except ModelError:
        return answer.x, own, False
    start = game.apply(answer.x, answer.duals)
    solution = search.counted(attempt(form_of(game.conditions), solver.without_fallbacks(), start))
    x, curvature = game.invert(solution.x), Curvature(game, is_local=True)
    if solution.is_solved:
        return x, game.duals(solution.x, solver.tol), curvature.failure(solution.x) is not None
    if own is None or _is_on_asymptote(search.mpec, answer.x, x):
        return answer.x, None, False
    is_saddle = _falls_beyond(search, program, answer.x, x) or curvature.failure(start) is not None
    return answer.x, own, is_saddle


def _falls_beyond(search: Search, program: Model, x: Vector, further: Vector) -> bool:
    """Whether a long step in Newton's direction is feasible and better, as at an inflection."""
    if not (length := np.abs((further - x) / (1.0 + np.abs(x))).max()):
        return False
    bounds = (end[: len(x)] for end in (program.variables.lower, program.variables.upper))
    found = search.offer(np.clip(x + _NUDGE / length * (further - x), *bounds))
    return found is not None and search.is_below(found.value, search.mpec.value(x))


def _is_stationary(search: Search, program: Model, answer: Answer) -> bool:
    """Whether the Lagrangian's slope, over moves of each variable's own size, and the slack
    constraints' multipliers, leave the objective next to nothing to gain."""
    if not answer.has_converged:
        return False
    mpec, x, limits, duals = search.mpec, answer.x, program.constraints, answer.duals
    point, sizes = mpec.tape.extend(x), 1.0 + np.abs(x)
    gradient = mpec.tape.adjoints(point, mpec.objective.matrix.toarray().ravel())[: mpec.n]
    slope = gradient - mpec.tape.adjoints(point, duals @ limits.body.matrix)[: mpec.n]
    lower, upper = (end[: mpec.n] for end in (program.variables.lower, program.variables.upper))
    room, values = np.minimum(np.where(slope > 0, x - lower, upper - x), sizes), limits.body(point)
    slacks = np.abs(values - np.where(duals > 0, limits.lower, limits.upper))
    slacks = np.minimum(slacks, 1.0 + np.abs(values)) * ~limits.is_equation
    gains = np.append(np.abs(slope[room > 0]) * room[room > 0], np.abs(duals) * slacks)
    return bool(gains.max(initial=0.0) <= _STATIONARY * search.size(mpec.value(x)))


def _is_on_asymptote(mpec: MPEC, x: Vector, further: Vector) -> bool:
    """Whether the objective still falls far from x, or looks flat only because a term underflows.

    `further` is where Newton's steps led from x.
    """
    row, is_far = mpec.objective.matrix, np.abs(further) > (1 + _FAR) * np.abs(x) + _FAR
    gradient = mpec.tape.jacobian(mpec.tape.extend(x)).of(row).toarray().ravel()
    is_exposed = mpec.tape.saturation(x).exposed.of(abs(row)).toarray().ravel() > 0
    if (is_exposed & (np.abs(gradient) < UNDERFLOW)).any():
        return True
    changes = gradient[is_far] * (further - x)[is_far]
    # The fall may be lost in the rounding of the objective's value, but not in its slope.
    falls = mpec.value(further) < mpec.value(x) or changes.sum() < -0.5 * np.abs(changes).sum()
    return bool(is_far.any() and falls)


def _descending_branch(search: Search, x: Vector) -> Mask | None:
    """The zero sides of a branch through x on which the objective falls, if there is one.

    If there is none, x is B-stationary. The linearisation is minimised within a small box, with a
    binary variable for each pair whose sides could both reach zero there. The box bounds those
    sides, so no big M is guessed.
    """
    mpec, radii = search.mpec, _RADIUS * (1.0 + np.abs(x))
    distances, reach = mpec.sides(x), abs(mpec.sides.matrix) @ radii
    is_open = np.tile((distances <= reach).reshape(2, -1).all(axis=0), 2)
    if not is_open.any():
        return None
    zero, point, limits = mpec.smaller_sides(x), mpec.tape.extend(x), mpec.constraints
    lower, upper = ((end - x) / radii for end in mpec.bounds_with(zero & ~is_open, x))
    with np.errstate(all="ignore"):
        jacobian, scaling = mpec.tape.jacobian(point), sp.diags_array(radii)
        cost = (jacobian.of(mpec.objective.matrix) @ scaling).toarray().ravel()
        rows, values = jacobian.of(limits.body.matrix) @ scaling, limits.body(point)
    cost, rows.data = (np.nan_to_num(a, posinf=0.0, neginf=0.0) for a in (cost, rows.data))
    sizes = abs(rows).sum(axis=1)
    sizes[sizes == 0], values = 1.0, values.clip(limits.lower, limits.upper)
    sides, count = np.flatnonzero(is_open), np.count_nonzero(is_open) // 2
    # In units of its reach a side is at most 2, and must be at most 2z, or its partner 2(1 - z).
    switches = sp.vstack([-2 * sp.eye_array(count), 2 * sp.eye_array(count)])
    scaled_sides = sp.diags_array(1 / reach[sides]) @ mpec.sides.matrix[sides] @ scaling
    matrix = sp.block_array([[sp.diags_array(1 / sizes) @ rows, None], [scaled_sides, switches]])
    most = np.repeat([0.0, 2.0], count) - distances[sides] / reach[sides]
    ranges = (
        np.append((limits.lower - values) / sizes, np.full(2 * count, -np.inf)),
        np.append((limits.upper - values) / sizes, most),
    )
    bounds = (
        np.append(lower.clip(-1, 0), np.zeros(count)),
        np.append(upper.clip(0, 1), np.ones(count)),
    )
    cost = np.append(cost / (np.abs(cost).max() or 1.0), np.zeros(count))
    is_switch = np.arange(mpec.n + count) >= mpec.n
    found = Polyhedron(matrix, ranges, bounds).minimiser(
        cost, search.budget.seconds_left, is_switch
    )
    search.check_limits()
    if found is None or cost @ found > -_DESCENT:
        return None
    zero[sides] = np.append(found[is_switch] < 0.5, found[is_switch] >= 0.5)
    return zero
