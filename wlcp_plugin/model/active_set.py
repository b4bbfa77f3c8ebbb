"""Which sides of a model's pairs are zero at a point, to within its accuracy."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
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
        weighted = pairs.weights > 0
        first = pairs.first(x)
        second = pairs.second(x)
        gaps = np.array([first - pairs.lower, first - pairs.upper])
        is_near = relative_gap(gaps, pairs.first, x, units, EXACT) <= EXACT.gap
        at_lower, at_upper = is_near & ~weighted
        at_limit = at_lower | at_upper
        degenerate = (at_lower != at_upper) & is_at(pairs.second, 0.0, x, units)
        distance = np.where(pairs.lower > -np.inf, *gaps)
        of_first = rows_times(pairs.first.matrix, np.where(weighted, second, at_limit))
        of_second = rows_times(pairs.second.matrix, np.where(weighted, distance, ~at_limit))
        return cls(at_lower, degenerate, csr.add(of_first, of_second))


def binding_rows(model: Model, x: Vector) -> Matrix:
    """The gradient at x of each condition, which for a pair is that of its active side."""
    linear = model.linearized(x)
    of_constraints = linear.constraints.body.matrix
    if not len(model.pairs):
        return of_constraints
    return csr.stack([ActiveSet.of(linear, x).rows, of_constraints])


def rows_times(matrix: Matrix, factors: Vector) -> Matrix:
    """Scale the rows. A factor of zero empties its row, even of entries that are not finite."""
    wanted = csr.keep_entries(matrix, (factors != 0).repeat(csr.row_lengths(matrix)))
    with np.errstate(all="ignore"):
        return csr.scale_rows(wanted, factors)
