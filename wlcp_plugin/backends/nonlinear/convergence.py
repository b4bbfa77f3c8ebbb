"""Tell a solution from a residual that is merely small: at infinity, or in tiny units.

The test is on the relative step, and on each row's componentwise backward error. Steps and errors
are shares of the variables' own sizes.
"""

from collections.abc import Iterator

import numpy as np

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.blur import rests_on_blur
from wlcp_plugin.backends.nonlinear.poles import is_false_root, point_near_limit
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Vector, largest
from wlcp_plugin.core.check import residuals
from wlcp_plugin.core.saturation import UNDERFLOW, rows_on_a_tail, units_of
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.matrices import as_csr, largest_size, multiply


class Convergence:
    """Watches one run of steps. Once the check passes, Newton's steps must die away too."""

    def __init__(self, system: System, monitor: Monitor, start: Vector) -> None:
        self._system = system
        self._monitor = monitor
        self._extent = largest_size(start)
        self._first_length = np.inf
        self._least_length = np.inf
        self._stagnant_steps = 0
        self.passes = False
        """Whether the latest point passed the dispatcher's check."""

    @property
    def is_diverging(self) -> bool:
        return self._stagnant_steps > settings.MAX_STAGNANT_STEPS

    def solution(self, x: Vector, step: Vector | None = None) -> Vector | None:
        """Return x without its noise if that is a solution, or else None.

        `step` is the whole of the step that led to x, even if only a part was taken.
        """
        self.passes = self._monitor.accepts(x)
        if not self.passes:
            return None
        extent = min(max(self._extent, largest_size(x), settings.MIN_EXTENT), 1.0)
        floor = settings.MIN_SIZE_SHARE * extent
        units = np.abs(x) + floor
        needed = self._backward_errors(x, units)
        allowed = 0.0
        if step is not None:
            # Damping, or a tolerance, can make a step shorter than any that would reach a solution.
            allowed = self._allowed_error(np.maximum(np.abs(step), needed * units), units)
        if largest(needed) <= settings.EXACT_ERROR:
            allowed = max(allowed, settings.NEGLIGIBLE_STEP)
        return self._without_noise(x, allowed, floor) if allowed else None

    def is_near(self, x: Vector, step: Vector) -> bool:
        """Whether Newton's step is small, from a point that may not be moved."""
        floor = min(self._extent, 1.0) or 1.0
        allowed = settings.ERROR_PER_STEP * settings.NOISY_STEP
        is_small = (np.abs(step) <= allowed * (np.abs(x) + floor)).all()
        return bool(is_small) and self._without_noise(x, allowed, allowed * floor) is not None

    def _allowed_error(self, step: Vector, units: Vector) -> float:
        """Return the relative error that may remain after such a step, or 0 if more are due."""
        length = largest(step)
        share = largest(step / units)
        if self._first_length == np.inf:
            self._first_length = length
        if length >= settings.SHRINKING_SHARE * self._least_length:
            self._stagnant_steps += 1
        self._least_length = min(self._least_length, length)
        # Near a multiple root, or in a noisy function, rounding ends the progress early.
        has_stagnated = self._stagnant_steps >= settings.NOISY_STAGNANT_STEPS
        has_shrunk = length <= settings.MULTIPLE_ROOT_CONTRACTION * self._first_length
        is_at_multiple_root = has_shrunk and share <= settings.MULTIPLE_ROOT_STEP
        if has_stagnated and (is_at_multiple_root or share <= settings.NOISY_STEP):
            return settings.ERROR_PER_STEP * max(share, settings.NOISY_STEP)
        return settings.NEGLIGIBLE_STEP if share <= settings.NEGLIGIBLE_STEP else 0.0

    def _without_noise(self, x: Vector, allowed: float, floor: float) -> Vector | None:
        """Set as few values of x to zero as make every row hold beside its own terms.

        A tiny value is either noise, and may be zero, or is meant, and must have its digits. The
        answer is None if no such point is a solution.
        """
        system = self._system
        for limit in self._roundings(x, floor):
            point = limit if system.is_defined(limit) else point_near_limit(system, limit, x)
            if point is None:
                continue
            errors = self._backward_errors(point, np.abs(point), limit)
            is_accurate = largest(errors) <= allowed and not self._needs_a_long_move(point)
            if not (is_accurate and self._monitor.accepts(point)):
                continue
            if is_false_root(system, point, self._monitor.tol, largest(errors)):
                return None
            is_asymptote = system.saturated_rows(point).size or self._is_on_tail(point, errors)
            if not (is_asymptote or rests_on_blur(system, point)):
                return point
            # The iterates are on an asymptote, so further steps would only follow it.
            self._stagnant_steps = settings.MAX_STAGNANT_STEPS + 1
        return None

    def _roundings(self, x: Vector, floor: float) -> Iterator[Vector]:
        """Yield x with more and more of its smallest values set to zero, and no point twice."""
        system = self._system
        sizes = np.where(system.is_unweighted, np.abs(x), np.inf)
        extent = largest_size(x)
        levels = [share * extent + UNDERFLOW for share in settings.NOISE_LEVELS]
        previous_count = None
        for level in sorted((*levels, floor)):
            rounded = system.clip(np.where(sizes <= level, 0.0, x))
            count = np.count_nonzero(rounded != x)
            if count != previous_count:
                yield rounded
            previous_count = count

    def _needs_a_long_move(self, x: Vector) -> bool:
        """Whether the rows together need a long move, though each alone needs a short one.

        For example, `share` could mend share == logit(x), but another row may fix it at 1.
        """
        system = self._system
        is_inside = (system.lower < x) & (x < system.upper)
        rows = (is_inside & system.is_unweighted).nonzero()[0]
        errors = np.abs(system.function(x)[rows])
        if not np.count_nonzero(errors):
            return False
        magnitudes = as_csr(system.magnitudes(x))
        units = units_of(x, magnitudes, system.terms(x))
        if len(rows) < system.n:
            magnitudes = csr.take_rows(magnitudes, rows)
        # A variable on its bound has no move to offer.
        return rows_on_a_tail(magnitudes, units * is_inside, errors).size > 0

    def _is_on_tail(self, x: Vector, errors: Vector) -> bool:
        """Whether a row that is not quite zero falls on and on, as exp(-x²) does at 25.

        Newton's steps are short there, and as constant as those that noise keeps from a root.
        """
        system = self._system
        is_inexact = errors > settings.NEGLIGIBLE_STEP
        if not np.count_nonzero(is_inexact):
            return False
        s = np.where(is_inexact, system.function(x), 0.0)
        uphill = np.sign(multiply(system.jacobian(x).T, np.where(s, 1.0 / s, 0.0)))
        beyond = system.clip(x - settings.TAIL_STEPS * largest(errors) * np.abs(x) * uphill)
        return bool((np.abs(system.function(beyond)) < settings.TAIL_DECAY * np.abs(s)).any())

    def _backward_errors(self, x: Vector, units: Vector, limit: Vector | None = None) -> Vector:
        """Find how far x must move at the least to mend each row, as a share of `units`.

        If x stands for a `limit`, the distances from the bounds are that one's.
        """
        system = self._system
        sizes = multiply(system.magnitudes(x), units) + TINY
        s = system.function(x)
        scales = units + TINY
        weights = system.weights if system.has_weights else None
        if weights is not None:
            scales[weights > 0] = 1.0
        if system.structure.sides is not None:
            rounding = settings.SUM_ROUNDING * system.terms(x) * system.is_unweighted
            s = s - np.minimum(np.maximum(s, -rounding), rounding)
        x = x if limit is None else limit
        above = (x - system.lower) / scales
        below = (x - system.upper) / scales
        return residuals(above, below, s, sizes, weights)
