"""Approach a game's equilibrium through a sequence of convex games, and away from saddle points."""

from collections.abc import Callable

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.result import Status
from wlcp_plugin.formulation.agents.convexified import convexified
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.forms import form_of
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import typical_sizes
from wlcp_plugin.model.solution import Solution
from wlcp_plugin.strategies.solver import BackendRunner

# The rounds converge only linearly, so Newton's method is tried after every few. All heuristics.
_ROUNDS_PER_TRY = 5
_MAX_TRIES = 12
# A convex game seldom takes so many iterations, and then its best point will do.
_ROUND_ITERATIONS = 50
# The move off a stationary point, as a share of each choice's size. The rounds then enlarge it.
_PERTURBATION = 0.05
# Steps into a region where the conditions are undefined are halved so often.
_MAX_HALVINGS = 10


def by_convex_rounds(
    game: Game,
    model: Model,
    solver: BackendRunner,
    z: Vector,
    is_stationary: bool,
    finish: Callable[[Vector], Solution],
) -> Solution | None:
    """An equilibrium, if `finish` reaches one from some round's solution.

    `model` has the game's conditions. If z `is_stationary`, it is first perturbed.
    """
    rng = np.random.default_rng(0)
    for _ in range(_MAX_TRIES):
        if is_stationary:
            z = _where_defined(model, z, _perturbed(game, model, z, rng))
        for _ in range(_ROUNDS_PER_TRY):
            target = _round(game, model, solver, z)
            if target is None:
                return None
            z = _where_defined(model, z, target)
        solution = finish(z)
        if solution.is_solved:
            return solution
        # At an inflection, Newton's steps may not have died away yet.
        is_stationary = solution.result.residual <= solver.tol
    return None


def _round(game: Game, model: Model, solver: BackendRunner, z: Vector) -> Vector | None:
    """The equilibrium of the convex game at z, if there is one and the budget allows."""
    convex = None if solver.is_spent else convexified(game, model, z)
    if convex is None:
        return None
    form = form_of(convex)
    start = form.apply(z)
    if not solver.accepts_problem(form.problem, start):
        return None
    result = solver.with_iteration_limit(_ROUND_ITERATIONS)(form.problem, start)
    has_moved = result.status is Status.iteration_limit and (result.x != start).any()
    return form.invert(result.x) if result.status is Status.solved or has_moved else None


def _perturbed(game: Game, model: Model, z: Vector, rng: np.random.Generator) -> Vector:
    """z with every choice moved at random, and inwards where a bound is in the way."""
    chosen = game.chosen
    moved = z.copy()
    lower = game.multipliers.lower[chosen]
    upper = game.multipliers.upper[chosen]
    x = z[chosen]
    sizes = typical_sizes(model, model.extend(z))[chosen]
    shift = _PERTURBATION * sizes * rng.uniform(0.5, 1.0, len(x)) * rng.choice([-1, 1], len(x))
    is_inside = (lower <= x + shift) & (x + shift <= upper)
    moved[chosen] = np.clip(np.where(is_inside, x + shift, x - shift), lower, upper)
    return moved


def _where_defined(model: Model, z: Vector, target: Vector) -> Vector:
    """The target, or a point on the way from z at which the conditions have values."""
    for _ in range(_MAX_HALVINGS):
        with np.errstate(all="ignore"):
            if np.isfinite(model.pairs.second(model.extend(target))).all():
                return target
        target = (z + target) / 2
    return z
