"""Minimise the agents' Lagrangians within their bounds, by projected gradients from many starts.

Each of the `Blocks` is searched for itself. All the starts of all the blocks take their steps
together, in arrays with a row for each variable or block, and a column for each start.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.strategies.responses.blocks import Blocks
from wlcp_plugin.strategies.responses.problems import finite_or_zero

# The starts are as many as make a tape of about `_ENTRIES` entries, within these limits.
_ENTRIES = 12_000
_MIN_STARTS = 16
_MAX_STARTS = 128
# Each start is the best of so many draws from its own stratum, and then takes so many steps.
_DRAWS = 4
_STEPS = 12
# Half of the starts lie these powers of ten from x, in units of the larger of |x| and 1. The other
# half cover a finite range evenly, or else the `_NEAR` powers.
_FAR = (-5.0, 6.0)
_NEAR = (-1.0, 1.5)
# A start that is nearer to a bound than this share of the way from x is put on it.
_ON_BOUND = 1e-3
# The first step moves a variable by this share of its size. A step that fails, or finds no positive
# curvature, changes the next by this factor.
_FIRST_STEP = 0.3
_STEP_FACTOR = 4.0


class Samples(NamedTuple):
    """Points at which some block's Lagrangian is lower than at x. Other blocks are as at x."""

    best: Vector
    others: Matrix
    """A row for each start that is not far from x, and for where its steps led."""


def below_the_lagrangian(blocks: Blocks, x: Vector, tol: float, budget: Budget) -> Samples | None:
    """None if no such point is found. The blocks have some of the variables of x."""
    starts = _best_draws(blocks, budget)
    ends = _descended(blocks, starts, budget)
    shortfalls = blocks.shortfalls(ends, tol)
    suspects = blocks.spread(shortfalls.max(axis=1) > 0).nonzero()[0]
    if not suspects.size:
        return None
    chosen = blocks.variables[suspects]
    best = x.copy()
    best[chosen] = ends[suspects, blocks.spread(shortfalls.argmax(axis=1))[suspects]]
    count = starts.shape[1]
    others = np.tile(x, (count, 1))
    near = slice(count // 2)
    others[:, chosen] = np.hstack([starts[suspects, near], ends[suspects, near]]).T
    return Samples(best, others)


class _Draws(NamedTuple):
    """The random numbers of a search. The first half of the starts are near, and the rest far."""

    is_upward: Mask
    distances: list[Matrix]
    """For each draw, the distances from x in the variables' units."""
    shares: list[Matrix]
    """For each draw, where in a finite range the near starts lie."""


@lru_cache(1)
def _draws(variables: int, starts: int) -> _Draws:
    rng = np.random.default_rng(0)
    half = starts // 2
    shape = half, variables
    numbers = np.arange(half)[:, None]
    # The variables of a block go equally far, in directions of their own.
    strata = numbers // 2
    is_upward = (numbers + rng.integers(2, size=shape)[strata[:, 0] * 2]) % 2 == 0
    cells = rng.permuted(np.broadcast_to(numbers, shape), axis=0)
    draws = _Draws(np.vstack([is_upward, is_upward]).T.copy(), [], [])
    for draw in range(_DRAWS):
        within = (draw + rng.random(shape)) / _DRAWS
        levels = (strata + within) / (half // 2)
        powers = np.vstack([low + levels * (high - low) for low, high in (_NEAR, _FAR)])
        draws.distances.append(10.0 ** powers.T.copy())
        draws.shares.append(((cells + within) / half).T.copy())
    return draws


def _best_draws(blocks: Blocks, budget: Budget) -> Matrix:
    """Towards a bound at the distance g, a move of d becomes g·d / (g + d), which nears it too."""
    x = blocks.x
    lower = blocks.lower
    upper = blocks.upper
    starts = 4 * (min(max(_ENTRIES // blocks.size, _MIN_STARTS), _MAX_STARTS) // 4)
    draws = _draws(len(x), starts)
    width = upper - lower
    finite = np.isfinite(width).nonzero()[0]
    units = np.minimum(np.maximum(np.abs(x), 1.0), width)
    # A lone variable that lies on a bound has only one way to go.
    is_alone = blocks.spread(np.bincount(blocks.of_variables) == 1)[:, None]
    is_upward = (draws.is_upward | is_alone & (x == lower)) & ~(is_alone & (x == upper))
    signs = 2.0 * is_upward - 1.0
    bounds = np.where(is_upward, upper, lower)
    gaps = np.abs(bounds - x)
    inverse_gaps = 1.0 / gaps
    points: Matrix = x
    values: Matrix | float = np.inf
    for in_units, shares in zip(draws.distances, draws.shares, strict=True):
        check_budget(budget)
        distances = units * in_units
        trial = x + signs / (1.0 / distances + inverse_gaps)
        np.copyto(trial, bounds, where=gaps <= _ON_BOUND * distances)
        if finite.size:
            trial[finite, : starts // 2] = lower[finite] + width[finite] * shares[finite]
        trial_values = blocks.changes(trial)
        points = np.where(blocks.spread(trial_values < values), trial, points)
        values = np.minimum(values, trial_values)
    return points


def _descended(blocks: Blocks, points: Matrix, budget: Budget) -> Matrix:
    """Projected gradient steps of Barzilai and Borwein's length, each kept only if it descends."""
    values, gradients = blocks.changes_and_gradients(points)
    units = np.minimum(np.abs(points) + np.abs(points - blocks.x), blocks.upper - blocks.lower)
    units = np.where(units > 0, units, units.max(axis=1, keepdims=True))
    squares = units**2
    # A variable without a unit does not move.
    inverse_units = finite_or_zero(1.0 / units)
    lengths = _FIRST_STEP / np.sqrt(blocks.sums((units * gradients) ** 2))
    # NumPy's loops are several times as fast if they need not broadcast.
    lower = blocks.lower.repeat(points.shape[1], axis=1)
    upper = blocks.upper.repeat(points.shape[1], axis=1)
    for _ in range(_STEPS):
        check_budget(budget)
        steps = finite_or_zero(blocks.spread(lengths) * squares * gradients)
        trial = np.minimum(np.maximum(points - steps, lower), upper)
        trial_values, trial_gradients = blocks.changes_and_gradients(trial)
        moves = trial - points
        curvatures = blocks.sums(moves * (trial_gradients - gradients))
        secant = blocks.sums((moves * inverse_units) ** 2) / curvatures
        has_descended = trial_values < values
        longer = np.where(curvatures > 0, secant, _STEP_FACTOR * lengths)
        lengths = np.where(has_descended, longer, lengths / _STEP_FACTOR)
        is_kept = blocks.spread(has_descended)
        gradients = np.where(is_kept, trial_gradients, gradients)
        points = np.where(is_kept, trial, points)
        values = np.minimum(values, trial_values)
    return points
