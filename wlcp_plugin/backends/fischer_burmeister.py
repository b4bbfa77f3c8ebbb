"""The Fischer-Burmeister function, which turns complementarity conditions into equations.

    φ(a, b) = a + b - √(a² + b² + 2w)

is zero just where a >= 0, b >= 0 and ab = w. A variable with two bounds has the equation

    Φ = φ(x - lower, -φ(upper - x, -s)) = 0,

and where a bound is infinite, its φ(a, b) is b.
"""

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.linalg.matrices import as_slice

# φ has no derivative at a = b = w = 0. Its generalised gradients there are (1 - u, 1 - v) with
# u² + v² <= 1, and this is both entries of one that favours neither side.
_SLOPE_AT_ORIGIN = 0.3


def phi(a: Vector, b: Vector, weights: Vector | None) -> tuple[Vector, Vector, Vector]:
    """Return φ(a, b) and its derivatives in a and b."""
    value, root = _value_and_root(a, b, weights)
    in_a = 1.0 - a / root
    in_b = 1.0 - b / root
    if np.count_nonzero(root) < root.size:
        in_a[root == 0] = _SLOPE_AT_ORIGIN
        in_b[root == 0] = _SLOPE_AT_ORIGIN
    return value, in_a, in_b


def _value_and_root(a: Vector, b: Vector, weights: Vector | None) -> tuple[Vector, Vector]:
    root = np.hypot(a, b)
    excess = a * b
    if weights is not None:
        root = np.hypot(root, np.sqrt(weights + weights))
        excess -= weights
    total = a + b
    value = total - root
    # Where a + b is positive, 2(ab - w) / (a + b + root) avoids cancellation.
    np.putmask(value, total > 0.0, (excess + excess) / (total + root))
    return value, root


class FischerBurmeister:
    """The equations Φ for one problem's bounds.

    The distances from the bounds are measured in `units`. `weights` is None if all are zero.
    """

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self._fixed = (lower == upper).nonzero()[0]
        self._with_lower = as_slice(np.isfinite(lower).nonzero()[0])
        self._with_upper = as_slice(np.isfinite(upper).nonzero()[0])
        self._lower = lower[self._with_lower]
        self._upper = upper[self._with_upper]

    def values(self, x: Vector, units: Vector, s: Vector, weights: Vector | None) -> Vector:
        """Return Φ."""
        values = s.copy()
        if self._upper.size:
            at = self._with_upper
            room = (self._upper - x[at]) / units[at]
            own = None if weights is None else weights[at]
            values[at] = -_value_and_root(room, -s[at], own)[0]
        if self._lower.size:
            at = self._with_lower
            distances = (x[at] - self._lower) / units[at]
            own = None if weights is None else weights[at]
            values[at] = _value_and_root(distances, values[at], own)[0]
        if self._fixed.size:
            values[self._fixed] = 0.0
        return values

    def linearized(
        self, x: Vector, units: Vector, s: Vector, weights: Vector | None
    ) -> tuple[Vector, Vector, Vector]:
        """Return Φ, and the diagonals of its derivatives in x / units and in s."""
        values = s.copy()
        in_x = np.zeros(len(x))
        in_s = in_x + 1.0
        if self._upper.size:
            at = self._with_upper
            room = (self._upper - x[at]) / units[at]
            own = None if weights is None else weights[at]
            inner, in_x[at], in_s[at] = phi(room, -s[at], own)
            values[at] = -inner
        if self._lower.size:
            at = self._with_lower
            distances = (x[at] - self._lower) / units[at]
            own = None if weights is None else weights[at]
            values[at], in_distance, in_inner = phi(distances, values[at], own)
            in_x[at] = in_distance + in_inner * in_x[at]
            in_s[at] *= in_inner
        if self._fixed.size:
            values[self._fixed] = 0.0
            in_x[self._fixed] = 1.0
            in_s[self._fixed] = 0.0
        return values, in_x, in_s
