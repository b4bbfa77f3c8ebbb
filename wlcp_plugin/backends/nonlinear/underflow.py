"""Tell a row that is zero from one that is too small for floating point, as exp(-800) is."""

import numpy as np

from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.linalg.matrices import multiply

_ZERO = 1e-300
_MINUTE = 1e-100
_HALVINGS = 60
_REACHES = (10.0, -10.0, 1e3, -1e3, 1e6, -1e6)
_MOST_EDGES = 3


def underflows(system: System, x: Vector) -> bool:
    """Whether x lies on a plateau at whose edge a row sets out from a minute value.

    A true plateau, as of max(0, x), ends in a value of the size of rounding.
    """
    slopes, ones = abs(system.problem.jacobian(x)), np.ones(system.n)
    inside = (system.lower < x) & (x < system.upper)
    is_zero = inside & (np.abs(system.function(x)) < _ZERO)
    flat_rows = is_zero & (multiply(slopes, ones) < _ZERO)
    flat_columns = inside & (multiply(slopes.T, inside * ones) < _ZERO)
    for rows, moving in ((flat_rows, inside), (is_zero, flat_columns)):
        if rows.any() and moving.any():
            moves = (-x, *(reach * (1 + np.abs(x)) for reach in _REACHES))
            if any(_fades(system, x, system.clip(x + moving * m) - x, rows) for m in moves):
                return True
    return False


def _fades(system: System, x: Vector, move: Vector, rows: Mask) -> bool:
    def sizes(share: float) -> Vector:
        return np.where(rows, np.abs(system.function(system.clip(x + share * move))), 0.0)

    for _ in range(_MOST_EDGES):
        near, far = 0.0, 1.0
        if (sizes(far) < _ZERO).all():
            return False
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            near, far = (middle, far) if (sizes(middle) < _ZERO).all() else (near, middle)
        risen = ~(sizes(far) < _ZERO)
        # A high power is minute beside its root too, but has no plateau.
        is_wide = (np.abs(near * move) > 1e-6 * (1 + np.abs(x))).any()
        if is_wide and (sizes(far)[risen] < _MINUTE).any():
            return True
        rows = rows & ~risen
    return False
