"""Which sides of a model's pairs are zero at a point, to within its accuracy."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.model.residuals import typical_sizes


class Accuracy(NamedTuple):
    """How well a point is known. A side is zero if its `relative_gap` is within `gap`."""

    gap: float
    share_of_units: float
    """A side whose terms all vanish is measured against this share of their typical size."""


EXACT = Accuracy(1e-9, 1e-5)
"""For our own solutions, which end on the active set to within rounding."""
APPROXIMATE = Accuracy(1e-7, 1e-2)
"""For a point that another solver found, or that a person typed in."""


def relative_gap(
    gaps: Vector, side: Affine, x: Vector, units: Vector, accuracy: Accuracy
) -> Vector:
    """|gaps| / the size of the side's terms. `units` are the variables' typical sizes."""
    with np.errstate(over="ignore"):
        return np.abs(gaps) / (side.size(x) + accuracy.share_of_units * side.size(units) + TINY)


def is_at(
    side: Affine, limit: Vector | float, x: Vector, units: Vector, accuracy: Accuracy = EXACT
) -> Mask:
    return relative_gap(side(x) - limit, side, x, units, accuracy) <= accuracy.gap


class ActiveSet(NamedTuple):
    """The state of a linear model's pairs at a solution."""

    at_lower: Mask
    degenerate: Mask
    """Both sides are zero, so a move may loosen either."""
    rows: Matrix
    """For each other pair, the gradient of what a move must leave as it is: the side that is
    zero, or the product of a weighted pair."""

    @classmethod
    def of(cls, model: Model, x: Vector) -> "ActiveSet":
        pairs = model.pairs
        units = typical_sizes(model, x)
        at_lower, at_upper = _at_limits(pairs, pairs.first, x, units)
        degenerate = (at_lower != at_upper) & is_at(pairs.second, 0.0, x, units)
        return cls(at_lower, degenerate, _active_sides(pairs, x, at_lower | at_upper).matrix)


def binding_conditions(model: Model, point: Vector) -> Affine:
    """For each condition, a row that a move from the extended point must leave as it is.

    That is the active side of a pair, as in the `ActiveSet` of the model's linearisation, and the
    difference of an equation's sides.
    """
    pairs = model.pairs
    limits = model.constraints
    body = limits.body.minus(np.where(limits.is_equation, limits.lower, 0.0))
    if not len(pairs):
        return body
    return Affine.stack(_active_sides(pairs, point, _is_at_limit(model, point)), body)


def _is_at_limit(model: Model, point: Vector) -> Mask:
    """Mark the pairs whose first side, linearised at the extended point, is at a limit."""
    pairs = model.pairs
    x = point[: model.n]
    first = pairs.first.cut(model.n)
    if model.tape is not None and pairs.first.reaches(model.n).any():
        jacobian = model.tape.jacobian(point)
        with np.errstate(all="ignore"):
            first = Affine(jacobian.of(pairs.first.matrix), pairs.first(point - jacobian @ x))
    # The typical sizes take a linearisation of the whole model. They lie between these two, which
    # nearly always agree on the answer.
    extremes = np.zeros(len(x)), np.full(len(x), np.fmax.reduce(np.abs(x), initial=1.0))
    surely, possibly = (_at_limits(pairs, first, x, units) for units in extremes)
    if not np.array_equal(surely, possibly):
        surely = _at_limits(pairs, first, x, typical_sizes(model.linearized(x), x))
    at_lower, at_upper = surely
    return at_lower | at_upper


def _at_limits(pairs: Complementarities, first: Affine, x: Vector, units: Vector) -> Mask:
    """Mark the unweighted pairs at their lower limit, and in a second row those at their upper."""
    return is_at(first, np.array([pairs.lower, pairs.upper]), x, units) & (pairs.weights == 0)


def _active_sides(pairs: Complementarities, point: Vector, at_limit: Mask) -> Affine:
    """The side of each pair that is zero, or the tangent to the product of a weighted pair."""
    count = len(pairs)
    # The gap to the nearer limit, which for a weighted pair is the only one.
    values = pairs.first(point)
    with np.errstate(invalid="ignore"):
        limit = np.where(pairs.upper - values < values - pairs.lower, pairs.upper, pairs.lower)
    first = pairs.first.minus(np.where(np.isfinite(limit), limit, 0.0))
    weighted = pairs.weights > 0
    if not weighted.any():
        return Affine.stack(first, pairs.second)[np.arange(count) + count * ~at_limit]
    with np.errstate(all="ignore"):
        of_first = first.times(np.where(weighted, pairs.second(point), at_limit))
        of_second = pairs.second.times(np.where(weighted, first(point), ~at_limit))
        constant = of_first.constant + of_second.constant
    return Affine.adopt(csr.add(of_first.matrix, of_second.matrix), constant)


def gradients(model: Model, point: Vector, *parts: Affine) -> list[Matrix]:
    """Differentiate each of these sets of rows at the extended point."""
    if model.tape is None:
        return [rows.matrix for rows in parts]
    jacobian = model.tape.jacobian(point)
    return [jacobian.of(rows.matrix) for rows in parts]
