"""A pair whose own variable has tighter bounds, which become its limits.

A bound that tightens a limit of the pair, as a floor of 2 does in 0 <= x ⟂ f >= 0, keeps both
inequalities true. A bound where the pair has no limit, as a capacity of 4, allows f < 0 at x = 4.
PATH takes both kinds. With `keep_inequalities`, only the first kind becomes a limit. A solve tries
both, but accepts an answer that needs the second only with the option `bounds_as_limits`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Variables
from wlcp_plugin.model.sides import choose_sides, turned
from wlcp_plugin.model.structure import Structure

# A bound and a pair's side may reach the same number by different roundings.
_SAME_BOUND = 1e-12
# Tie-break weights for `choose_sides`. Either outweighs a difference in occurrences, which is at
# most 2. A side that reads like x >= 0, or repeats a bound, outweighs one whose bounds are tighter.
_HAS_TIGHTER_BOUND = 2.1
_IS_PLAIN = 4.2


def with_boxes(model: Model, keep_inequalities: bool = False) -> tuple[Model, Indices]:
    """Make variables' bounds the limits of their pairs. Return the model and the changed pairs.

    Every solution of the given model is one of the new model too.
    """
    if not _has_tighter_bounds(model):
        return model, np.zeros(0, dtype=np.intp)
    boxes = Boxes.of(model, keep_inequalities)
    if not boxes.changed.any():
        return model, np.zeros(0, dtype=np.intp)
    pairs = boxes.pairs
    if (boxes.is_turned & ~boxes.changed).any():
        count = len(pairs)
        pairs = model.pairs.followed_by(pairs)[np.arange(count) + count * boxes.changed]
    return replace(model, pairs=pairs), np.flatnonzero(boxes.changed)


def _has_tighter_bounds(model: Model) -> bool:
    """Whether any side that the modeller wrote is one variable with bounds inside its limits."""
    pairs = model.pairs
    variables = model.variables
    if not (np.isfinite(variables.lower).any() or np.isfinite(variables.upper).any()):
        return False
    is_written = ~model.is_derived[: len(pairs)]
    sides = (pairs.first, pairs.lower, pairs.upper), (pairs.second, *pairs.second_limits)
    for side, lower, upper in sides:
        low, high = _declared_range(side, variables)
        if (((low > lower) | (high < upper)) & (side.lengths == 1) & is_written).any():
            return True
    return False


class Boxes(NamedTuple):
    """A model's pairs as box constraints, and which of them that has `changed`."""

    pairs: Complementarities
    """Turned so that `first` holds each one's `own` variable, whose bounds limit it too."""
    own: Indices
    is_turned: Mask
    changed: Mask

    @classmethod
    def of(cls, model: Model, keep_inequalities: bool = False) -> "Boxes":
        pairs, variables = model.pairs, model.variables
        first = _preference(pairs.first, pairs.lower, pairs.upper, variables)
        second = _preference(pairs.second, *pairs.second_limits, variables)
        is_derived = model.is_derived[: len(pairs)]
        occurrences = Structure.of(model).occurrences
        is_turned, own = choose_sides(pairs, occurrences, second - first, is_derived)
        pairs = turned(pairs, is_turned)
        may_change = (own >= 0) & (pairs.weights == 0) & ~is_derived
        changed = _tightened(pairs, variables, may_change, keep_inequalities)[1]
        if changed.any():
            # A pair that becomes a box may give way, so it keeps nothing within a bound.
            pricing = np.flatnonzero(~changed & _prices_its_other_side(model, pairs, own))
            if pricing.size:
                variables = _without_repeats(variables, pairs[pricing])
            pairs, changed = _tightened(pairs, variables, may_change, keep_inequalities)
        return cls(pairs, own, is_turned, changed)


def _tightened(
    pairs: Complementarities, variables: Variables, among: Mask, keep_inequalities: bool
) -> tuple[Complementarities, Mask]:
    """The pairs with their first sides' bounds as limits, and those in which that is a change."""
    low, high = _declared_range(pairs.first, variables)
    if keep_inequalities:
        low = np.where(np.isfinite(pairs.lower), low, -np.inf)
        high = np.where(np.isfinite(pairs.upper), high, np.inf)
    lower = np.maximum(pairs.lower, low)
    upper = np.minimum(pairs.upper, high)
    changed = ((lower > pairs.lower) | (upper < pairs.upper)) & (lower <= upper) & among
    lower, upper = np.where(changed, [lower, upper], [pairs.lower, pairs.upper])
    return replace(pairs, lower=lower, upper=upper), changed


def _prices_its_other_side(model: Model, pairs: Complementarities, own: Indices) -> Mask:
    """The pairs rent ⊥ x whose rent occurs in the condition that x is paired with."""
    pair_of = np.full(len(model.variables) + 1, -1)
    pair_of[own[own >= 0]] = np.flatnonzero(own >= 0)
    priced = pair_of[pairs.second.bare()[0]]
    is_pricing = (priced >= 0) & (own >= 0)
    if not is_pricing.any():
        return is_pricing
    return is_pricing & (model.involved(abs(pairs.second.matrix))[priced, own] != 0)


def _without_repeats(variables: Variables, pairs: Complementarities) -> Variables:
    """Without the bounds that the second side of one of these pairs states too.

    That pair's own variable is the bound's price. As a limit, the bound would take its place.
    """
    variable = pairs.second.bare()[0]
    stated = pairs.second.bounds(*pairs.second_limits)
    at = np.flatnonzero(variable >= 0)
    bounds = [variables.lower.copy(), variables.upper.copy()]
    for declared, limits, none in zip(bounds, stated, (-np.inf, np.inf), strict=True):
        is_repeated = np.isclose(declared[variable[at]], limits[at], _SAME_BOUND, 0.0)
        declared[variable[at[is_repeated]]] = none
    return replace(variables, lower=bounds[0], upper=bounds[1])


def _declared_range(side: Affine, variables: Variables) -> tuple[Vector, Vector]:
    """The values that each side with one variable can take within its bounds."""
    variable, coefficient = side.bare()
    if not len(variables):
        return side.constant, side.constant
    ends = [coefficient * b[variable] + side.constant for b in (variables.lower, variables.upper)]
    return np.where(coefficient > 0, *ends), np.where(coefficient > 0, *ends[::-1])


def _preference(side: Affine, lower: Vector, upper: Vector, variables: Variables) -> Vector:
    """How much the side looks like the one that holds its pair's own variable."""
    low, high = _declared_range(side, variables)
    is_plain = (side.constant == 0) & ((lower == 0) | (upper == 0))
    repeats = (np.isfinite(low) & (low == lower)) | (np.isfinite(high) & (high == upper))
    return _HAS_TIGHTER_BOUND * ((low > lower) | (high < upper)) + _IS_PLAIN * (is_plain | repeats)
