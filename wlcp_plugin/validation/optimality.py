"""Whether a feasible point minimises a convex function, judged without the solver's duals."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.validation.measures import EPS, GROWTH, Measures, Slacks
from wlcp_plugin.validation.scaling import EXACT_LP, equilibrate, reciprocal

Gradient: TypeAlias = Callable[[Vector], Vector]

_PROBE = 1e-6
# A constraint this near its limit may take a multiplier, at the price of that much error.
_NEAR = 1e-4


def units_in_program(slacks: Slacks, x: Vector, gradient: Gradient) -> Vector:
    """The variables' units, such that what is negligible is so in the objective too."""
    slope, costs = (np.abs(gradient(point)) for point in (x, np.zeros(len(x))))
    slope, costs = (np.nan_to_num(part, posinf=0.0) for part in (slope, costs))
    # An objective whose least value is zero may be all noise, so its size is at least 1.
    size = max((slope + costs) @ np.abs(x), 1.0)
    return np.maximum(np.fmin(slacks.units(x), size / slope), np.abs(x))


def optimality_errors(gradient: Gradient, measures: Measures) -> Vector:
    """For each variable, the share of its gradient that the binding constraints cannot balance."""
    x = measures.x
    slope = gradient(x)
    if not np.isfinite(slope).all():
        return np.where(np.isfinite(slope), 0.0, np.inf)
    sizes = np.abs(slope) + _cancelled_terms(gradient, slope, measures)
    if not sizes.any():
        return sizes

    slacks = measures.slacks
    near = np.flatnonzero(slacks.limited & (measures.relative <= _NEAR))
    normals, looseness = slacks.rows.matrix[near].T, measures.relative[near].clip(0.0)
    rows = equilibrate(normals)[0]
    rows /= np.exp(np.log((rows * sizes)[sizes > 0]).mean())
    scaled = sp.diags_array(rows) @ normals
    columns = reciprocal(abs(scaled).sum(axis=0))
    scaled = scaled @ sp.diags_array(columns)
    identity = sp.eye_array(len(x))
    # The multipliers that leave the least unbalanced, and of those, the ones on the tightest rows.
    solution = linprog(
        np.append(looseness, np.ones(2 * len(x))),
        A_eq=sp.hstack([scaled, identity, -identity]),
        b_eq=rows * slope,
        options=EXACT_LP,
    ).x
    multipliers = np.zeros(len(near)) if solution is None else solution[: len(near)].clip(0.0)
    sizes = rows * sizes + abs(scaled) @ multipliers
    errors = np.abs(rows * slope - scaled @ multipliers) + abs(scaled) @ (looseness * multipliers)
    return (errors - 10 * EPS * sizes.max()).clip(0.0) * reciprocal(sizes)


def _cancelled_terms(gradient: Gradient, slope: Vector, measures: Measures) -> Vector:
    """At a minimum the gradient's terms cancel. Its response to a nudge shows their size."""
    x = measures.x
    nudge = _PROBE * x * np.random.default_rng(0).uniform(-1.0, 1.0, len(x))
    terms = np.nan_to_num(np.abs(gradient(x + nudge) - slope), posinf=0.0) / _PROBE
    costs = gradient(np.zeros(len(x)))
    if not (costs.any() and x.any()):
        return terms
    # A logarithm has no slope at zero.
    for stand_in in (gradient(x / 2), terms):
        costs = np.where(np.isfinite(costs), costs, stand_in)
    # Far along a ray they would hide any error, so they count only as far as data explain them.
    largest_cost = np.abs(np.append(costs, slope)).max()
    credit = np.maximum(GROWTH * largest_cost, terms * measures.explained / np.abs(x).max())
    return np.minimum(terms, credit)
