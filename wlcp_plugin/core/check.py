"""What "solved" means. The dispatcher, `pc` and the formulation all judge points with this."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dasum, ddot, dgemv
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core.arrays import Matrix, Vector, absolute, all_finite, largest
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import EPS

# How much looser than `tol` the divergence guard is, as it divides by a smaller size.
_GUARD_SLACK = 10.0
# The share of a row's terms that is enough to excuse rounding errors, and no more.
ROUNDING_SHARE = 1e-5
# A heuristic: a term above this share of its row links the row to its variable.
_LEADING_SHARE = 1e-4
# This much of a row's relative error is the rounding of its sum, which no solver can remove.
_ROW_ROUNDING = 9 * EPS
# Up to this order NumPy multiplies on one thread, and its call is the quicker.
_MIN_BLAS_ORDER = 64
# On a longer vector BLAS would wake its threads, which then spin through the next step.
_MAX_BLAS_LENGTH = 4096


def residuals(above: Vector, below: Vector, s: Vector, size: Any, weights: Any = None) -> Vector:
    """Return the residual of each pair, given x - lower as `above` and x - upper as `below`.

    Without a weight it is |x - clip(x - s/size, lower, upper)|, arranged so that a large x cannot
    swallow s. With one, it is the error of the product relative to the weight.
    """
    rows = np.abs(np.minimum(np.maximum(s / size, below), above))
    if weights is not None and weights.any():
        at = weights.nonzero()[0]
        distances = np.minimum(above[at], -below[at])
        errors = np.abs(distances * np.where(below[at] == -np.inf, s[at], -s[at]) / weights[at] - 1)
        # Two factors of the wrong sign have a product of the right one.
        rows[at] = np.where(distances > 0, errors, np.maximum(errors, 1.0))
    return rows


@dataclass(slots=True)
class Residuals:
    """One point, as the check sees it."""

    s: Vector
    terms: Vector
    """The size of the terms that make up s."""
    rows: Vector
    """Each row's residual; infinite where the point is not a number or overflows."""
    residual: float
    largest_size: float
    gap: float
    """The Euclidean distance of the complementarity products from the weights."""
    mean_error: float
    """A measure of progress. The worst row stays near 1 until x is within 1 of its bounds."""


class Checker:
    """Judges points for one problem. It knows nothing about how they were found.

    The problem has `lower`, `upper` and `weights`. Its s is either `M` x + `q`, or `function(x)`
    with the size of its `terms(x)`, and with |J||x| as its `sensitivities(x)`.
    `magnitudes` is |M|, for a caller who has it already.
    """

    def __init__(self, problem: Any, magnitudes: Matrix = None) -> None:
        self.problem = problem
        self._is_linear = hasattr(problem, "M")
        if self._is_linear:
            self.magnitudes = absolute(problem.M) if magnitudes is None else magnitudes
            self._constants = np.abs(problem.q)
        self._weights = problem.weights if np.count_nonzero(problem.weights) else None
        self._free = ((problem.lower == -np.inf) & (problem.upper == np.inf)).nonzero()[0]
        self._latest: tuple[bytes, Residuals] | None = None

    def assess(self, x: Vector) -> Residuals:
        # A solve asks about its last point several times. The key is its value, not its identity.
        key = x.tobytes()
        if self._latest is None or self._latest[0] != key:
            with np.errstate(all="ignore"):
                self._latest = key, self._assess(x)
        return self._latest[1]

    def residual(self, x: Vector) -> float:
        return self.assess(x).residual

    def accepts(self, x: Vector, tol: float) -> bool:
        """Whether the residual is within `tol`, and not merely because x is huge."""
        point = self.assess(x)
        if not point.residual <= tol:
            return False
        limit = _GUARD_SLACK * max(tol, DEFAULT_TOL)
        if not self._is_linear or (point.residual + EPS) * point.largest_size <= limit:
            return True
        above = x - self.problem.lower
        below = x - self.problem.upper
        noise = EPS * (1.0 + point.terms)
        plain = self.problem.weights == 0

        def holds(size: Vector) -> bool:
            ends = (residuals(above, below, point.s + e, size)[plain] for e in (-noise, noise))
            return all((end <= limit).all() for end in ends)

        with np.errstate(all="ignore"):
            if holds(1.0 + self._constants):
                return True
            return holds(_credited_sizes(self.problem, self.magnitudes, x, point.s, point.terms))

    def slack_errors(self, x: Vector) -> tuple[Vector, Vector]:
        """Return each row's residual and size, reading a weighted row as s = weight / distance.

        Unlike the error of its product, this can always be brought down to rounding.
        """
        s, terms = self._evaluate(x)
        above = x - self.problem.lower
        below = x - self.problem.upper
        size = 1.0 + terms
        errors = residuals(above, below, s, size)
        if self._weights is not None:
            at = self._weights.nonzero()[0]
            distances = np.where(below[at] == -np.inf, above[at], below[at])
            errors[at] = np.abs(s[at] - self._weights[at] / distances) / size[at]
        return errors, size

    def errors_add_up(self, x: Vector, tol: float) -> bool:
        """Whether many rows that each miss by little, times large values, exceed `tol` in all.

        In a program, that sum bounds the objective's error where the residual does not.
        """
        problem = self.problem
        errors, size = self.slack_errors(x)
        moved = np.abs(x - np.clip(0.0, problem.lower, problem.upper))
        total = ddot(moved, np.maximum(errors - _ROW_ROUNDING, 0.0) * size)
        extent = 1.0 + ddot(moved, self._constants) + problem.weights.sum()
        return not total <= max(tol, DEFAULT_TOL) * extent

    def _evaluate(self, x: Vector) -> tuple[Vector, Vector]:
        """Return s, and the size of its terms."""
        problem = self.problem
        if self._is_linear:
            terms = _multiply(self.magnitudes, np.abs(x)) + self._constants
            return _multiply(problem.M, x) + problem.q, terms
        # A large derivative excuses only the rounding of x: it need not last until s vanishes.
        sizes = problem.sensitivities(x) + problem.terms(x)
        if not all_finite(sizes):
            sizes[~np.isfinite(sizes)] = 0.0
        return problem.function(x), ROUNDING_SHARE * sizes

    def _assess(self, x: Vector) -> Residuals:
        s, terms = self._evaluate(x)
        above = x - self.problem.lower
        below = x - self.problem.upper
        sizes = terms + 1.0
        rows = residuals(above, below, s, sizes, self._weights)
        distances = np.minimum(above, -below)
        if self._free.size:
            distances[self._free] = 0.0
        errors = distances * s if self._weights is None else np.abs(distances * s) - self._weights
        residual = largest(rows)
        size = 1.0 + largest(terms)
        squares = _sum_of_squares(errors)
        if not math.isfinite(residual + size + squares):
            rows[~np.isfinite(rows + terms + s)] = np.inf
            residual = largest(rows)
            squares = _sum_of_squares(errors[distances != np.inf])

        # The mean error is that of the same residuals, with x relative to its mean size.
        count = max(len(x), 1)
        scale = 1.0 + _sum_of_sizes(x) / count
        errors = residuals(above, below, s, sizes / scale)
        if self._weights is not None:
            errors = np.where(self._weights > 0, scale * rows, errors)
        mean_error = _sum_of_sizes(errors) / (scale * count)
        return Residuals(s, terms, rows, residual, size, math.sqrt(squares), mean_error)


def _multiply(matrix: Matrix, x: Vector) -> Vector:
    """matrix @ x, in SciPy's BLAS: waking NumPy's threads would slow the next factorisation."""
    if isinstance(matrix, np.ndarray) and len(x) > _MIN_BLAS_ORDER:
        return dgemv(1.0, matrix.T, x, trans=1)
    return matrix.dot(x)


def _sum_of_squares(values: Vector) -> float:
    if len(values) > _MAX_BLAS_LENGTH:
        return float(np.einsum("i,i", values, values))
    return ddot(values, values) if values.size else 0.0


def _sum_of_sizes(values: Vector) -> float:
    if len(values) > _MAX_BLAS_LENGTH:
        return float(np.abs(values).sum())
    return dasum(values) if values.size else 0.0


def _credited_sizes(
    problem: WLCP, magnitudes: Matrix, x: Vector, s: Vector, totals: Vector
) -> Vector:
    """Return each row's constant, or as much of its `totals` as constants explain, in any units.

    This tells a large solution from a diverging point, whose huge terms would excuse any error. A
    true large value is tied to a constant of its own size, through the leading terms of rows that
    bind. A limit with room to spare explains nothing.
    """
    n = len(x)
    weighted = problem.weights > 0
    at_bound = (x <= problem.lower) | (x >= problem.upper)
    given = np.abs(np.where(at_bound, x, np.clip(0.0, problem.lower, problem.upper)))
    binding = ~at_bound | (np.abs(s) <= DEFAULT_TOL * totals)
    constants = np.abs(problem.q) + magnitudes @ given + np.abs(s) * weighted
    entries = sp.coo_array(magnitudes)
    terms = entries.data * np.abs(x)[entries.col]
    leading = binding[entries.row] & (terms > _LEADING_SHARE * totals[entries.row])
    ties = terms[leading], (entries.row[leading], n + entries.col[leading])
    count, group = connected_components(sp.coo_array(ties, (2 * n, 2 * n)), directed=False)
    shares = np.zeros(count)
    np.maximum.at(shares, group[:n], np.where(binding & (totals > 0), constants / totals, 0.0))
    explained = (1.0 + totals) * np.minimum(ROUNDING_SHARE, shares[group[:n]])
    return np.maximum(1.0 + np.abs(problem.q), explained)
