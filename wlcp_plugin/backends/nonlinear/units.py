"""The units in which smoothing Newton measures the variables, as estimated from its iterates."""

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector, largest
from wlcp_plugin.linalg.matrices import multiply, row_maxima


class Units:
    """A variable's unit is |x|, but at least its typical size, which is first taken from the start.

    A variable is *signed* if it may be negative, and has been zero or changed its sign in this
    run, as the multiplier of an equation does. Its value then says little about its size.
    """

    def __init__(self, system: System, x: Vector) -> None:
        self._system = system
        self._typical = _typical_sizes(system, x)
        self._renewals = 0
        self._started_at_zero = x == 0.0
        self._may_be_signed = ((system.floor < 0.0) & ~system.fixed).nonzero()[0]
        self.signed: Mask | None = None
        """None until some variable is signed."""
        self.note_move(x, x)

    def at(self, x: Vector) -> Vector:
        return np.maximum(np.abs(x), self._typical)

    def note_move(self, x: Vector, moved: Vector) -> None:
        """Mark the variables that this move shows to be signed."""
        at = self._may_be_signed
        if not at.size:
            return
        crosses_zero = x[at] * moved[at] <= 0.0
        if np.count_nonzero(crosses_zero):
            if self.signed is None:
                self.signed = np.zeros(len(x), dtype=bool)
            self.signed[at[crosses_zero]] = True

    def estimate_again(self, x: Vector) -> bool:
        """Take the typical sizes from x if that changes some unit by much, and say whether it did.

        The start may have been many decades from the solution.
        """
        if self._renewals == settings.UNITS_MAX_RENEWALS:
            return False
        typical = _typical_sizes(self._system, x)
        # These may be small only in passing. Smaller units would hold them, and their rows, there.
        is_kept = self._started_at_zero
        if self.signed is not None:
            is_kept = is_kept | self.signed
        typical = np.where(is_kept, np.maximum(typical, self._typical), typical)
        changes = np.maximum(np.abs(x), typical) / self.at(x)
        if largest(np.maximum(changes, 1.0 / changes)) <= settings.UNITS_RENEWAL_FACTOR:
            return False
        self._typical = typical
        self._renewals += 1
        return True


def half_terms(system: System, x: Vector) -> Vector:
    """Return the mean of each row's two sides, or of its linearisation's if they are unknown."""
    if system.structure.sides is not None:
        return 0.5 * system.terms(x)
    return 0.5 * (np.abs(system.function(x)) + system.sensitivities(x))


def _typical_sizes(system: System, x: Vector) -> Vector:
    """Return |x|, unless that is too small to matter to any row.

    A variable's effect is the largest |Jᵢⱼ| / sizeᵢ, so a change of 1 / effect would double some
    row's terms. A zero gets that size, or 1 if it has no effect.
    """
    magnitudes = system.magnitudes(x)
    transpose = magnitudes.T if isinstance(magnitudes, np.ndarray) else csr.transposed(magnitudes)
    sizes = half_terms(system, x)
    typical = np.abs(x)
    effects = _effects(transpose, sizes)
    is_negligible = (typical * effects < settings.UNITS_NEGLIGIBLE_EFFECT) & (effects > 0.0)
    if np.count_nonzero(is_negligible):
        shares = np.where(typical == 0.0, 1.0, settings.UNITS_LEAST_EFFECT)
        typical = np.where(is_negligible, shares / effects, typical)

    # Rows without terms get a size from the variables that have one, and pass it on to the others.
    for _ in range(settings.UNITS_PASSES):
        if np.count_nonzero(typical) == system.n:
            break
        sizes = np.where(sizes > 0.0, sizes, multiply(magnitudes, typical))
        effects = _effects(transpose, sizes)
        is_reached = (typical == 0.0) & (effects > 0.0)
        if not np.count_nonzero(is_reached):
            break
        typical = np.where(is_reached, 1.0 / effects, typical)
    typical[~((typical > 0.0) & (typical < np.inf))] = 1.0
    widths = np.where(system.fixed, np.inf, system.upper - system.lower)
    return np.minimum(typical, widths)


def _effects(transpose: Matrix, sizes: Vector) -> Vector:
    return row_maxima(transpose, np.where(sizes > 0.0, 1.0 / sizes, 0.0))
