"""The known singularities of an MCP, and where they lie relative to x and its bounds."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.mcp import Singularities


class Nearest(NamedTuple):
    """Each variable's nearest singularity. A variable that is fixed, or lies on one, has none."""

    centres: Vector
    """The singularities' values, and NaN for a variable that has none."""
    variables: Indices
    """The variables that have one."""
    is_pole: Mask
    has_regular_floor: Mask | None
    """Whether the lower edge of its domain is finite and not on that singularity. None if never."""
    has_regular_ceiling: Mask | None


class SingularityFinder:
    """Finds the `Nearest` singularities, which are mostly the same from one iterate to the next."""

    def __init__(self, known: Singularities, fixed: Mask, floor: Vector, ceiling: Vector) -> None:
        moves = ~fixed[known.variables]
        self._variables = known.variables[moves]
        self._values = known.values[moves]
        self._is_pole = known.is_pole[moves]
        self._floor = floor
        self._ceiling = ceiling
        one_of_each = np.zeros(len(fixed))
        one_of_each[self._variables] = self._values
        self._has_choices = bool(np.count_nonzero(one_of_each[self._variables] != self._values))
        self._latest: tuple[bytes, Nearest] | None = None

    def nearest(self, x: Vector) -> Nearest:
        if self._latest is not None and not self._variables.size:
            return self._latest[1]
        distances = np.abs(x[self._variables] - self._values)
        is_nearest = distances > 0.0
        if self._has_choices:
            least = np.full(len(x), np.inf)
            np.minimum.at(least, self._variables, distances)
            is_nearest &= distances == least[self._variables]
        key = is_nearest.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._described(is_nearest)
        return self._latest[1]

    def _described(self, is_nearest: Mask) -> Nearest:
        n = len(self._floor)
        centres = np.full(n, np.nan)
        centres[self._variables[is_nearest]] = self._values[is_nearest]
        is_pole = np.zeros(n, dtype=bool)
        is_pole[self._variables[is_nearest & self._is_pole]] = True
        floor = _where_regular(self._floor, centres)
        ceiling = _where_regular(self._ceiling, centres)
        return Nearest(centres, np.isfinite(centres).nonzero()[0], is_pole, floor, ceiling)


def _where_regular(edge: Vector, centres: Vector) -> Mask | None:
    is_regular = np.isfinite(edge) & ~is_on_pole(edge, centres)
    return is_regular if np.count_nonzero(is_regular) else None


def is_on_pole(bounds: Vector, poles: Vector) -> Mask:
    """Whether each bound lies on its pole, to within rounding and `POLE_MARGIN`."""
    return np.abs(bounds - poles) <= 2 * settings.POLE_MARGIN * np.abs(poles)


def short_of_poles(known: Singularities, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
    """Move each bound that lies on a pole inwards by a few roundings.

    The root of -log(1 - x) = 50 has no float to itself. It then lies on the moved bound.
    """
    variables, values, is_pole = known
    if not np.count_nonzero(values):  # Floats come as near to zero as any root needs.
        return lower, upper
    margins = settings.POLE_MARGIN * np.abs(values)
    bounds = (lower.copy(), upper.copy())
    has_room = is_pole & (upper[variables] > lower[variables] + 4 * margins)
    for bound, inwards in zip(bounds, (1.0, -1.0), strict=True):
        at = has_room & is_on_pole(bound[variables], values)
        bound[variables[at]] = (values + inwards * margins)[at]
    return bounds
