"""Solve a game: its agents' optimality conditions, until no agent can do better."""

from dataclasses import replace
from functools import partial

import numpy as np

from wlcp_plugin.backends.dispatch import STOPPED
from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.result import Status
from wlcp_plugin.formulation.forms import form_of
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.other_numeraire import OtherNumeraire
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.solution import Solution, Termination
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.attempt import attempt
from wlcp_plugin.strategies.auxiliary import with_multipliers
from wlcp_plugin.strategies.conditions import FEW_ITERATIONS, WITHOUT_PROOF, solve_conditions
from wlcp_plugin.strategies.convex_rounds import by_convex_rounds
from wlcp_plugin.strategies.responses import BetterResponse, ResponseSearch
from wlcp_plugin.strategies.solver import BackendRunner

# Each try from a better response costs a brief solve, and a search if it ends at a new point.
_MAX_TRIES = 30
# Two solutions whose variables differ by less than this share are the same.
_SAME_POINT = 1e-6


def solve_game(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve for an equilibrium. Return the model as `solve_conditions` does, and the solution."""
    model, solution = _local_equilibrium(formulation, solver, z)
    return model, with_best_responses(formulation, solver, solution)


def with_best_responses(
    formulation: Formulation, solver: BackendRunner, solution: Solution
) -> Solution:
    """Where an agent has a better response, solve again from there, by depth-first search.

    All such agents move at first. As they may overshoot together, fewer do if that fails.
    """
    if not _is_stationary(solution):
        return solution
    search = ResponseSearch(formulation, solver.tol, solver.budget)
    try:
        responses = search.at(solution.x)
        if not responses:
            return solution
        other = _from_responses(formulation, solver, search, solution.x, responses)
    except (Stop, KeyboardInterrupt) as stop:
        status = stop.status if isinstance(stop, Stop) else Status.interrupted
        finding = Finding(Kind.solver_report, details={"text": STOPPED[status]})
        result = replace(solution.result, status=status)
        return Solution(Termination(status), solution.x, result, (finding,))
    if other is not None:
        return other.noting(Finding(Kind.by_best_responses))
    if not solution.is_solved:
        return solution
    finding = search.finding(responses[0])
    return Solution(Termination.only_stationary, solution.x, solution.result, (finding,))


def _is_stationary(solution: Solution) -> bool:
    return solution.is_solved or solution.has(Kind.negative_curvature)


def _from_responses(
    formulation: Formulation,
    solver: BackendRunner,
    search: ResponseSearch,
    z: Vector,
    responses: list[BetterResponse],
) -> Solution | None:
    """Search depth first from the responses, for a solution at which no agent has a better one."""
    game = formulation.game
    n = formulation.source.n
    assert game is not None
    starts = _starts(z, responses)
    seen = [z[:n]]
    for _ in range(_MAX_TRIES):
        if not starts or solver.is_spent:
            break
        start = starts.pop()
        if len(start) > n:
            start = with_multipliers(game, start[:n], solver.auxiliary())
        solution = _finish_by_newton(formulation, solver, start)
        x = solution.x[:n]
        if not _is_stationary(solution) or any(np.allclose(x, y, _SAME_POINT, 0.0) for y in seen):
            continue
        seen.append(x)
        responses = search.at(solution.x)
        if solution.is_solved and not responses:
            return solution
        starts += _starts(solution.x, responses)
    return None


def _starts(z: Vector, responses: list[BetterResponse]) -> list[Vector]:
    """Return starts at which some of the agents have responded. The first to try comes last.

    They are z after all the responses, after the better half of them and so on, and then after the
    second and the third best alone.
    """
    count = len(responses)
    groups = [responses[: count >> k] for k in range(count.bit_length())]
    groups += [[response] for response in responses[1:3]]
    starts = []
    for group in reversed(groups):
        start = z.copy()
        for response in group:
            start[response.variables] = response.values
        starts.append(start)
    return starts


def _solve_and_test_curvature(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve the conditions, and apply the agents' second-order test."""
    model, solution = solve_conditions(formulation, solver, z)
    return model, judgement.as_game(formulation, solution, solver.tol)


def _local_equilibrium(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve the conditions. If that fails or ends at negative curvature, try other methods.

    Those are another numéraire, and a sequence of convex games.

    Where agents have nonlinear constraints, those ways do better than the backend's fallbacks.
    """
    assert formulation.game is not None
    stages = [solver]
    if formulation.is_nonlinear and formulation.game.has_nonlinear_constraints:
        stages.insert(0, solver.without_fallbacks())
    for stage in stages:
        model, solution = _solve_and_test_curvature(formulation, stage, z)
        has_failed = formulation.is_nonlinear and solution.verdict is Termination.stalled
        found = None
        if solution.has(Kind.negative_curvature):
            found = _by_convex_rounds(formulation, model, solver, solution.x, is_stationary=True)
        elif has_failed and stage is stages[0]:
            start = model.guess() if z is None else z
            found = _by_other_numeraire(formulation, solver, start)
            found = found or _by_convex_rounds(
                formulation, model, solver, start, is_stationary=False
            )
        if found is not None:
            return model, found
        if solution.verdict not in WITHOUT_PROOF:
            break
    return model, solution


def _finish_by_newton(formulation: Formulation, solver: BackendRunner, z: Vector) -> Solution:
    """Take a few of Newton's steps from a point near a solution, and test the curvature."""
    brief = solver.without_fallbacks().with_iteration_limit(FEW_ITERATIONS)
    return _solve_and_test_curvature(formulation, brief, z)[1]


def _by_other_numeraire(
    formulation: Formulation, solver: BackendRunner, z: Vector
) -> Solution | None:
    """Solve with another price as the numéraire, and scale the solution back."""
    assert formulation.game is not None
    other = OtherNumeraire.of(formulation, z)
    if other is None:
        return None
    solution = attempt(form_of(other.model), solver, other.start)
    x = other.invert(solution.x)
    if not (solution.is_solved and np.isfinite(x).all()):
        return None
    solution = _finish_by_newton(
        formulation, solver, with_multipliers(formulation.game, x, solver.auxiliary())
    )
    return solution if solution.is_solved else None


def _by_convex_rounds(
    formulation: Formulation, model: Model, solver: BackendRunner, z: Vector, is_stationary: bool
) -> Solution | None:
    assert formulation.game is not None
    finish = partial(_finish_by_newton, formulation, solver)
    found = by_convex_rounds(formulation.game, model, solver, z, is_stationary, finish)
    return None if found is None else found.noting(Finding(Kind.by_convex_rounds))
