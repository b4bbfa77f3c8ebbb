"""The Fischer-Burmeister function, which turns complementarity conditions into equations.

    φ(a, b) = a + b - √(a² + b² + 2w)

is zero just where a >= 0, b >= 0 and ab = w. A variable with two bounds has the equation

    Φ = φ(x - lower, -φ(upper - x, -s)) = 0,

and where a bound is infinite, its φ(a, b) is b.
"""

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.matrices import as_slice

# As an array, since NumPy converts a Python float at every use.
_TINY = np.array(TINY)


def phi(a: Vector, b: Vector, weights: Vector | None) -> tuple[Vector, Vector, Vector]:
    """Return φ(a, b) and its derivatives in a and b.

    It has none at a = b = w = 0, where these are (1, 1), one of its generalised gradients.
    """
    value, root = _value_and_root(a, b, weights)
    return value, 1.0 - a / root, 1.0 - b / root


def _value_and_root(a: Vector, b: Vector, weights: Vector | None) -> tuple[Vector, Vector]:
    """With m = min(a, b), M = max(a, b) and h² = m² + 2w, φ is m - h² / (M + √(M² + h²)).

    That form has no cancellation where M is large, and squares nothing that could overflow.
    """
    smaller = np.minimum(a, b)
    larger = np.maximum(a, b)
    h = np.hypot(smaller, _TINY if weights is None else np.sqrt(weights + weights) + _TINY)
    root = np.hypot(larger, h)
    return smaller - h * (h / (larger + root)), root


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
