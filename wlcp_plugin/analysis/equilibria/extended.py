"""A linear model's conditions as an extended LCP, in which the two sides of a pair are alike."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.signs import negated
from wlcp_plugin.model.active_set import Accuracy, is_at
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import sizes_in


class ExtendedLCP(NamedTuple):
    """equations(u) = 0, sides(u) >= 0, and sides[k]·sides[pairs + k] = 0 for each k < pairs.

    The other sides are side conditions. The unknowns u are the model's variables, and then one for
    each pair with two limits: lower <= x <= upper ⟂ f becomes x - lower ⟂ f + v and upper - x ⟂ v.
    Weighted pairs are left out.
    """

    equations: Affine
    sides: Affine
    pairs: int
    split: Affine
    """Each f that has a v, in the model's variables."""

    @classmethod
    def of(cls, model: Model) -> "ExtendedLCP":
        pairs = model.pairs[np.flatnonzero(model.pairs.weights == 0)]
        is_fixed = pairs.lower == pairs.upper
        has_lower = np.isfinite(pairs.lower) & ~is_fixed
        has_upper = np.isfinite(pairs.upper) & ~is_fixed
        is_box = has_lower & has_upper
        boxes = int(np.count_nonzero(is_box))
        n = model.n

        first = pairs.first.widened(n, boxes)
        second = pairs.second.widened(n, boxes)
        added = csr.of(
            np.ones(boxes), n + np.arange(boxes), csr.pointers_of(is_box), first.matrix.shape
        )
        shifted = Affine.adopt(csr.add(second.matrix, added), second.constant)
        opposed = second.times(np.where(is_box, 0.0, -1.0))
        opposed = Affine.adopt(csr.add(opposed.matrix, added), opposed.constant)

        limits = model.constraints_and_bounds()
        body = limits.body.widened(n, boxes)
        # A condition without variables is a matter of tolerance, which a solve has settled.
        is_equation = limits.is_equation & (body.lengths > 0)
        is_inequality = ~limits.is_equation & (body.lengths > 0)
        equations = Affine.stack(
            _above(first, pairs.lower, is_fixed),
            second[np.flatnonzero(~(is_fixed | has_lower | has_upper) & (second.lengths > 0))],
            _above(body, limits.lower, is_equation),
        )
        sides = Affine.stack(
            _above(first, pairs.lower, has_lower),
            _below(first, pairs.upper, has_upper),
            shifted[np.flatnonzero(has_lower)],
            opposed[np.flatnonzero(has_upper)],
            _above(body, limits.lower, is_inequality & np.isfinite(limits.lower)),
            _below(body, limits.upper, is_inequality & np.isfinite(limits.upper)),
        )
        count = np.count_nonzero(has_lower) + np.count_nonzero(has_upper)
        return cls(equations, sides, int(count), pairs.second[np.flatnonzero(is_box)])

    @property
    def unknowns(self) -> int:
        return int(self.sides.matrix.shape[1])

    @property
    def opposites(self) -> Indices:
        """For each side of a pair, the other side."""
        return np.roll(np.arange(2 * self.pairs), self.pairs)

    def lifted(self, x: Vector) -> Vector:
        """Map the model's variables to the unknowns."""
        return np.concatenate([x, np.maximum(-self.split(x), 0.0)])

    def zero_sides(self, x: Vector, accuracy: Accuracy) -> Mask:
        """The sides that are zero at a solution, which has one at least in each pair."""
        u = self.lifted(x)
        units = sizes_in(Affine.stack(self.sides[self.opposites], self.equations), u)
        values = self.sides(u)
        is_zero = (values <= 0) | is_at(self.sides, 0.0, u, units, accuracy)
        # If x is so inexact that both seem positive, it is the relatively smaller.
        shares = values / (1.0 + self.sides.size(u))
        paired = slice(2 * self.pairs)
        is_zero[paired] |= ~is_zero[self.opposites] & (shares[paired] <= shares[self.opposites])
        return is_zero


def _above(rows: Affine, limits: Vector, among: Mask) -> Affine:
    """The chosen rows less their limits."""
    return rows[np.flatnonzero(among)].minus(limits[among])


def _below(rows: Affine, limits: Vector, among: Mask) -> Affine:
    """The limits of the chosen rows less those rows."""
    return negated(_above(rows, limits, among))
