"""PATH's reading of a pair whose own variable has tighter bounds: those become its limits."""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.formulation.model import Affine, Conditions, Variables
from wlcp_plugin.formulation.sides import choose_sides
from wlcp_plugin.formulation.structure import Structure


def with_boxes(model: Conditions, curved: Mask | None = None) -> tuple[Conditions, Indices]:
    """The model in that reading, which keeps every solution, and the pairs that change.

    In a linearised model, `curved` marks the first and the second sides that are no bare variables.
    """
    pairs, variables = model.pairs, model.variables
    least, most = pairs.second_limits
    bonus = (
        _claim(pairs.first, pairs.lower, pairs.upper, variables),
        _claim(pairs.second, least, most, variables),
    )
    barred = np.zeros((2, len(pairs)), dtype=bool) if curved is None else curved.copy()
    barred[1] |= (is_derived := model.is_derived[: len(pairs)])
    turned, own = choose_sides(pairs, Structure.of(model).occurrences, bonus, barred)
    low, high = _declared_range(turned.first, variables)
    lower, upper = np.maximum(turned.lower, low), np.minimum(turned.upper, high)
    changed = (lower > turned.lower) | (upper < turned.upper)
    changed &= (own >= 0) & (pairs.weights == 0) & (lower <= upper) & ~is_derived
    if not changed.any():
        return model, np.flatnonzero(changed)
    boxes = replace(turned, lower=lower, upper=upper)
    chosen = pairs.followed_by(boxes)[np.arange(len(pairs)) + len(pairs) * changed]
    return replace(model, pairs=chosen), np.flatnonzero(changed)


def _declared_range(side: Affine, variables: Variables) -> tuple[Vector, Vector]:
    """The values that each side with one variable can take within its bounds."""
    variable, coefficient = side.bare()
    if not len(variables):
        return side.constant, side.constant
    ends = [coefficient * b[variable] + side.constant for b in (variables.lower, variables.upper)]
    return np.where(coefficient > 0, *ends), np.where(coefficient > 0, *ends[::-1])


def _claim(side: Affine, lower: Vector, upper: Vector, variables: Variables) -> Vector:
    """The pair's own side has bounds that matter, and reads like x >= 0 or repeats a bound."""
    low, high = _declared_range(side, variables)
    is_plain = (side.constant == 0) & ((lower == 0) | (upper == 0))
    repeats = (np.isfinite(low) & (low == lower)) | (np.isfinite(high) & (high == upper))
    return 2.1 * ((low > lower) | (high < upper)) + 4.2 * (is_plain | repeats)
