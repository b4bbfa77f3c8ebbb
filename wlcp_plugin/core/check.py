"""What "solved" means: the residual of a point on the user's own, unscaled data."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.core.problem import WLCP

_EPS = float(np.finfo(np.float64).eps)
# How much looser than `tol` the divergence guard is, as it divides by a smaller size.
_GUARD_SLACK = 10.0
# The share of |M||x| that the guard credits: enough for rounding errors, and no more.
_GUARD_SHARE = 1e-5


class Checker:
    """Judges points for one problem. It knows nothing about how they were found."""

    def __init__(self, problem: WLCP) -> None:
        self.problem = problem
        self._magnitudes = abs(problem.M)
        self._base_size = 1.0 + np.abs(problem.q)
        self._weighted = np.flatnonzero(problem.weights)

    def slack(self, x: Vector) -> Vector:
        return self.problem.M @ x + self.problem.q

    def row_residuals(self, x: Vector, s: Vector | None = None) -> Vector:
        """Each row's residual; infinite where the point is not a number or overflows."""
        with np.errstate(all="ignore"):
            s = self.slack(x) if s is None else s
            return self._residuals(x, s, self._size(x))

    def residual(self, x: Vector, s: Vector | None = None) -> float:
        return float(self.row_residuals(x, s).max(initial=0.0))

    def accepts(self, x: Vector, tol: float) -> bool:
        """Whether the residual is within `tol`, and not merely because x is huge."""
        with np.errstate(all="ignore"):
            s, size = self.slack(x), self._size(x)
            within_tol = self._residuals(x, s, size).max(initial=0.0) <= tol
            return bool(within_tol) and not self._is_inflated(x, s, size, tol)

    def gap(self, x: Vector, s: Vector) -> float:
        """The Euclidean distance of the complementarity products from the weights."""
        lower, upper = self.problem.lower, self.problem.upper
        with np.errstate(all="ignore"):
            bound = np.where(s > 0, lower, upper)
            bound = np.where(np.isfinite(bound), bound, np.where(s > 0, upper, lower))
            error = np.where(np.isfinite(bound), (x - bound) * s, 0.0) - self.problem.weights
            return float(np.sqrt(np.square(error).sum()))

    def _size(self, x: Vector) -> Vector:
        return self._base_size + self._magnitudes @ np.abs(x)

    def _natural(self, x: Vector, relative_slack: Vector) -> Vector:
        # Equal to |x - clip(x - s/size, lower, upper)|, in which a large x would swallow s.
        above, below = x - self.problem.lower, x - self.problem.upper
        return np.abs(np.minimum(np.maximum(relative_slack, below), above))

    def _residuals(self, x: Vector, s: Vector, size: Vector) -> Vector:
        residuals = self._natural(x, s / size)
        if (rows := self._weighted).size:
            lower, weights = self.problem.lower[rows], self.problem.weights[rows]
            has_lower = np.isfinite(lower)
            distance = x[rows] - np.where(has_lower, lower, self.problem.upper[rows])
            error = np.abs(distance * s[rows] - weights) / weights
            # Two factors of the wrong sign have a product of the right one.
            residuals[rows] = np.where((distance > 0) == has_lower, error, np.maximum(error, 1.0))
        residuals[~np.isfinite(residuals + size)] = np.inf
        return residuals

    def _is_inflated(self, x: Vector, s: Vector, size: Vector, tol: float) -> bool:
        """Whether some row passes only because a diverging x has inflated its size."""
        limit = _GUARD_SLACK * max(tol, DEFAULT_TOL)
        noise = _EPS * size

        def fails(credited_size: Vector) -> bool:
            worst = np.maximum(
                self._natural(x, (s - noise) / credited_size),
                self._natural(x, (s + noise) / credited_size),
            )
            worst[self._weighted] = 0.0
            return bool(worst.max(initial=0.0) > limit)

        if not fails(self._base_size):
            return False
        rounding = np.minimum(_GUARD_SHARE * size, self._size_implied_by_data(x))
        return fails(np.maximum(self._base_size, rounding))

    def _size_implied_by_data(self, x: Vector) -> Vector:
        """Each row's size if x were as large as q, the weights and the bounds in force explain."""
        problem, largest = self.problem, self._largest_in_row
        coupled = largest > 0
        at_bound = (x <= problem.lower) | (x >= problem.upper)
        reach = max(
            (np.abs(problem.q[coupled]) / largest[coupled]).max(initial=0.0),
            np.sqrt(problem.weights[coupled] / largest[coupled]).max(initial=0.0),
            np.abs(x[at_bound]).max(initial=0.0),
            np.abs(np.clip(0.0, problem.lower, problem.upper)).max(),
        )
        return self._base_size + largest * reach

    @cached_property
    def _largest_in_row(self) -> Vector:
        largest = self._magnitudes.max(axis=1)
        return largest.toarray().ravel() if sp.issparse(largest) else largest
