"""Tell a multiple root from a point that only the rounding around such a root makes a solution.

In floating point, y² - 2y + 1 is exactly zero wherever y is within 1e-8 of 1. That share of y is
the row's *blur*. It is harmless unless another row lives on it, as x·(y - 1) = 5 does at x = 1e9.
"""

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.saturation import rows_on_a_tail, units_of
from wlcp_plugin.linalg.matrices import as_csr, multiply


def rests_on_blur(system: System, x: Vector) -> bool:
    """Whether a move within some row's blur would take a long move of another variable to mend."""
    is_inside = (system.lower < x) & (x < system.upper)
    rows = (is_inside & system.is_unweighted).nonzero()[0]
    if len(rows) < 2 or not _may_be_blurred(system, x, rows):
        return False
    magnitudes = _magnitudes(system, x)
    units = units_of(x, magnitudes, system.terms(x)) * is_inside
    magnitudes = csr.take_rows(magnitudes, rows)
    sizes = multiply(magnitudes, units)
    blurs = np.where(sizes > 0.0, _blurs(system, x, units)[rows], 0.0)
    if not np.count_nonzero(blurs):
        return False
    weak = blurs.max() / settings.BLUR_LONG_MOVE
    return rows_on_a_tail(magnitudes, units, blurs * sizes, settings.BLUR_LONG_MOVE, weak).size > 0


def _magnitudes(system: System, x: Vector) -> Matrix:
    """Return |J| as CSR. If finite differences find a row flat, they may have lost derivatives.

    Those are made up for by a trace of the derivatives at a point beyond any blur.
    """
    magnitudes = as_csr(system.magnitudes(x))
    if system.structure.sides is not None or not _is_flat(system, x).any():
        return magnitudes
    nearby = system.clip(x + settings.BLUR_SHARES[-1] * _uneven(x))
    if not system.is_defined(nearby):
        return magnitudes
    return as_csr(magnitudes + settings.BLUR_TRACE * as_csr(system.magnitudes(nearby)))


def _is_flat(system: System, x: Vector) -> Mask:
    return multiply(system.magnitudes(x), np.ones(system.n)) == 0.0


def _may_be_blurred(system: System, x: Vector, rows: Indices) -> bool:
    """Whether the derivatives of some row are tiny beside its terms, or do not predict it."""
    sensitivities = system.sensitivities(x)
    if system.structure.sides is not None:
        is_faint = sensitivities < settings.BLUR_FAINT_SHARE * system.terms(x)
        return bool(np.count_nonzero(is_faint[rows]))
    share = settings.BLUR_SHARES[0]
    moved = system.clip(x + share * _uneven(x))
    predicted = system.function(x) + multiply(system.jacobian(x), moved - x)
    misses = np.abs(system.function(moved) - predicted)
    is_missed = misses > settings.BLUR_PREDICTION_ERROR * share * sensitivities
    return bool(np.count_nonzero((is_missed | _is_flat(system, x))[rows]))


def _blurs(system: System, x: Vector, units: Vector) -> Vector:
    """Find for each row the longest move, as a share of `units`, that leaves it just as it is."""
    s = system.function(x)
    direction = _uneven(units)
    blurs = np.zeros(system.n)
    for share in settings.BLUR_SHARES:
        for move in (share * direction, -share * direction):
            moved = system.clip(x + move)
            # A row may also stay as it is because the bounds hold its variables back.
            is_held = multiply(system.magnitudes(x), np.abs(x + move - moved)) > 0.0
            blurs[(system.function(moved) == s) & ~is_held] = share
    # A row that not even the longest move changes is on a true plateau.
    return np.where(blurs < settings.BLUR_SHARES[-1], blurs, 0.0)


def _uneven(sizes: Vector) -> Vector:
    """Shrink each entry by its own factor, since a row may depend only on ratios or differences."""
    return sizes / np.sqrt(1.0 + np.arange(len(sizes)) / len(sizes))
