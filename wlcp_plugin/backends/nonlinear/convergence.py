"""Tell a solution from a residual that merely vanishes at infinity, as that of exp(-x) does."""

import numpy as np

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.check import residuals
from wlcp_plugin.linalg.matrices import multiply

_EXACT = 1e-13
_NEGLIGIBLE_STEP = 1e-9
_NOISY_STEP = 1e-6
_SMALL_STEP = 1e-3
_CONTRACTION = 0.05
_MOST_IDLE_STEPS = 8


class Convergence:
    """Watches one run of steps. Once the check passes, Newton's steps must die away too."""

    def __init__(self, system: System, monitor: Monitor, start: Vector) -> None:
        self._system, self._monitor = system, monitor
        self._extent = float(np.abs(start).max())
        self._first = self._least = np.inf
        self._idle_steps = 0
        self.passes = False

    @property
    def is_running_away(self) -> bool:
        return self._idle_steps > _MOST_IDLE_STEPS

    def has_settled(self, x: Vector, step: Vector | None = None) -> bool:
        """`step` is the whole of the step that led to x, even if only a part was taken."""
        self.passes = self._monitor.accepts(x)
        if not self.passes:
            return False
        units = np.abs(x) + 1e-3 * np.clip(max(self._extent, np.abs(x).max()), 1e-3, 1.0)
        if self._underflows(x):
            self._idle_steps = _MOST_IDLE_STEPS + 1
            return False
        if (needed := self._least_shares(x, units)).max() <= _EXACT:
            return True
        if step is None:
            return False
        # Damping, or a tolerance, can make a step shorter than any that would reach a solution.
        step = np.maximum(np.abs(step), needed * units)
        length, share = float(step.max()), float((step / units).max())
        self._first = length if self._first == np.inf else self._first
        self._idle_steps += length > 0.98 * self._least
        self._least = min(self._least, length)
        # Near a multiple root, or in a noisy function, rounding ends the progress early.
        has_shrunk = share <= _SMALL_STEP and length <= _CONTRACTION * self._first
        is_noise = self._idle_steps >= 2 and (has_shrunk or share <= _NOISY_STEP)
        return share <= _NEGLIGIBLE_STEP or is_noise

    def is_near(self, x: Vector, step: Vector) -> bool:
        """For a point that may not be moved: whether Newton's step from it is small."""
        units = np.abs(x) + (min(self._extent, 1.0) or 1.0)
        shares = np.maximum(np.abs(step / units), self._least_shares(x, units))
        return bool(shares.max() <= 10 * _NOISY_STEP) and not self._underflows(x)

    def _least_shares(self, x: Vector, units: Vector) -> Vector:
        """For each row, how far x must move at the least to mend it, as a share of `units`."""
        system = self._system
        sizes = multiply(abs(system.jacobian(x)), units) + 1e-300
        plain = system.weights == 0
        above, below = ((x - b) / np.where(plain, units, 1.0) for b in (system.lower, system.upper))
        return residuals(above, below, system.function(x), sizes, system.weights)

    def _underflows(self, x: Vector) -> bool:
        """Whether some row is zero only because it is too small for floating point."""
        system = self._system
        s, inside = system.function(x), (system.lower < x) & (x < system.upper)
        is_flat = inside & (np.abs(s) + multiply(abs(system.jacobian(x)), np.ones(len(x))) < 1e-300)
        if not is_flat.any():
            return False
        seen: list[str] = []
        with np.errstate(under="call", call=lambda kind, _: seen.append(kind)):
            system.problem.function(x)
        return bool(seen)
