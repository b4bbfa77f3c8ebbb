"""What "solved" means: the residual of a point on the user's own, unscaled data."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import ddot, dgemv
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.core.problem import WLCP

_EPS = float(np.finfo(np.float64).eps)
# How much looser than `tol` the divergence guard is, as it divides by a smaller size.
_GUARD_SLACK = 10.0
# The share of |M||x| that the guard credits: enough for rounding errors, and no more.
_GUARD_SHARE = 1e-5
_LEADING_SHARE = 1e-4


@dataclass(slots=True)
class Assessment:
    """One point, as the check sees it."""

    s: Vector
    terms: Vector
    """|q| + |M||x|."""
    rows: Vector
    """Each row's residual; infinite where the point is not a number or overflows."""
    residual: float
    largest_size: float
    gap: float
    """The Euclidean distance of the complementarity products from the weights."""


class Checker:
    """Judges points for one problem. It knows nothing about how they were found."""

    def __init__(self, problem: WLCP) -> None:
        self.problem = problem
        self.magnitudes = abs(problem.M)
        self._constants = np.abs(problem.q)
        self._weighted = problem.weights.nonzero()[0]
        self._latest: tuple[bytes, Assessment] | None = None

    def assess(self, x: Vector) -> Assessment:
        # A solve asks about its last point several times. The key is its value, not its identity.
        key = x.tobytes()
        if self._latest is None or self._latest[0] != key:
            with np.errstate(all="ignore"):
                self._latest = key, self._assess(x)
        return self._latest[1]

    def row_residuals(self, x: Vector) -> Vector:
        return self.assess(x).rows

    def residual(self, x: Vector) -> float:
        return self.assess(x).residual

    def accepts(self, x: Vector, tol: float) -> bool:
        """Whether the residual is within `tol`, and not merely because x is huge."""
        point = self.assess(x)
        if not point.residual <= tol:
            return False
        limit = _GUARD_SLACK * max(tol, DEFAULT_TOL)
        if (point.residual + _EPS) * point.largest_size <= limit:
            return True
        with np.errstate(all="ignore"):
            return not self._is_inflated(x, point, limit)

    def _assess(self, x: Vector) -> Assessment:
        problem = self.problem
        s = _multiply(problem.M, x) + problem.q
        terms = _multiply(self.magnitudes, np.abs(x)) + self._constants
        above, below = x - problem.lower, x - problem.upper
        rows = _natural(s / (terms + 1.0), above, below)
        distances = np.minimum(above, -below)
        errors = distances * s
        if (at := self._weighted).size:
            rows[at] = self._weighted_residuals(distances[at], s[at])
            errors = np.abs(errors) - problem.weights
        residual, size, squares = _largest(rows), 1.0 + _largest(terms), _sum_of_squares(errors)
        if not math.isfinite(residual + size):
            rows[~np.isfinite(rows + terms)] = np.inf
            residual = _largest(rows)
        if not math.isfinite(squares):
            squares = _sum_of_squares(errors[distances != np.inf])
        return Assessment(s, terms, rows, residual, size, math.sqrt(squares))

    @cached_property
    def _base_size(self) -> Vector:
        return 1.0 + self._constants

    def _weighted_residuals(self, distances: Vector, s: Vector) -> Vector:
        weights = self.problem.weights[self._weighted]
        slacks = np.where(np.isfinite(self.problem.lower[self._weighted]), s, -s)
        errors = np.abs(distances * slacks - weights) / weights
        # Two factors of the wrong sign have a product of the right one.
        return np.where(distances > 0, errors, np.maximum(errors, 1.0))

    def _is_inflated(self, x: Vector, point: Assessment, limit: float) -> bool:
        """Whether some row passes only because a diverging x has inflated its size."""
        s, size = point.s, 1.0 + point.terms
        noise = _EPS * size
        above, below = x - self.problem.lower, x - self.problem.upper

        def fails(credited_size: Vector) -> bool:
            worst = np.maximum(
                _natural((s - noise) / credited_size, above, below),
                _natural((s + noise) / credited_size, above, below),
            )
            worst[self._weighted] = 0.0
            return bool(worst.max(initial=0.0) > limit)

        if not fails(self._base_size):
            return False
        rounding = size * np.minimum(_GUARD_SHARE, self._explained_shares(x, point))
        return fails(np.maximum(self._base_size, rounding))

    def _explained_shares(self, x: Vector, point: Assessment) -> Vector:
        """The share of each row's size that constants explain, in any units.

        An honest large value is tied to a constant of its own size, through the leading terms of
        rows that bind. A limit with room to spare explains nothing.
        """
        problem, n, s, totals = self.problem, self.problem.n, point.s, point.terms
        at_bound = (x <= problem.lower) | (x >= problem.upper)
        given = np.abs(np.where(at_bound, x, np.clip(0.0, problem.lower, problem.upper)))
        binding = ~at_bound | (np.abs(s) <= DEFAULT_TOL * totals)
        constants = self._constants + _multiply(self.magnitudes, given)
        constants[self._weighted] += np.abs(s[self._weighted])
        entries = sp.coo_array(self.magnitudes)
        terms = entries.data * np.abs(x)[entries.col]
        leading = binding[entries.row] & (terms > _LEADING_SHARE * totals[entries.row])
        ties = terms[leading], (entries.row[leading], n + entries.col[leading])
        count, group = connected_components(sp.coo_array(ties, (2 * n, 2 * n)), directed=False)
        shares = np.zeros(count)
        np.maximum.at(shares, group[:n], np.where(binding & (totals > 0), constants / totals, 0.0))
        return shares[group[:n]]


def _natural(relative_slack: Vector, above: Vector, below: Vector) -> Vector:
    # Equal to |x - clip(x - s/size, lower, upper)|, in which a large x would swallow s.
    return np.abs(np.minimum(np.maximum(relative_slack, below), above))


def _largest(values: Vector) -> float:
    # On a short vector, argmax takes a fraction of the time of max.
    return float(values[values.argmax()]) if values.size else 0.0


def _multiply(matrix: Matrix, x: Vector) -> Vector:
    """matrix @ x, in SciPy's BLAS: waking NumPy's threads would slow the next factorisation."""
    if isinstance(matrix, np.ndarray) and len(x) > 64:
        return dgemv(1.0, matrix.T, x, trans=1)
    return matrix.dot(x)


def _sum_of_squares(values: Vector) -> float:
    return ddot(values, values) if values.size else 0.0
