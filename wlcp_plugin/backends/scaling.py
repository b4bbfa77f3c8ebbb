"""Equilibration: the problem in units where its entries, and its solution, are of order 1."""

import math

import numpy as np

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.balance import balancing_scales, equilibrating_scales
from wlcp_plugin.linalg.matrices import best_storage, multiply, scaled
from wlcp_plugin.linalg.symmetry import symmetrizer


class ScaledProblem:
    """The WLCP in the unknowns x / columns, with its rows multiplied by `rows`.

    The column scales are powers of two, so that a variable at its bound maps back exactly.
    With `rows_only`, for a dense M, a single pass gives each row a largest entry of 1.
    """

    def __init__(self, problem: WLCP, rows_only: bool = False) -> None:
        self.n = problem.n
        M = best_storage(problem.M)
        magnitudes = abs(M)
        symmetric = symmetrizer(M)
        if rows_only and isinstance(M, np.ndarray):
            largest = magnitudes.max(axis=1)
            balance, columns = 1.0 / np.where(largest > 0, largest, 1.0), np.ones(self.n)
        else:
            balance = balancing_scales(magnitudes, symmetric)
            columns = equilibrating_scales(magnitudes, balance)
        nearest = np.minimum(np.maximum(0.0, problem.lower), problem.upper)
        data = columns * balance * (problem.q + multiply(M, nearest))
        unit = _median_size(np.maximum(np.abs(data), np.sqrt(problem.weights * balance)))
        self._columns = columns * unit
        self._rows = columns * balance / unit
        self.M: Matrix = scaled(M, self._rows, self._columns)
        self.magnitudes: Matrix = abs(self.M)
        self.row_scales = None if symmetric is None else symmetric / balance
        self.q = self._rows * problem.q
        self.weights = self._rows / self._columns * problem.weights
        self.lower, self.upper = self.scaled_point(problem.lower), self.scaled_point(problem.upper)
        self.nearest = self.scaled_point(nearest)
        """The point within the bounds that is nearest to zero."""
        self.free = np.isinf(self.lower) & np.isinf(self.upper)
        self.fixed = self.lower == self.upper
        self.weighted = problem.weights.nonzero()[0]
        self.base_size = 1.0 + np.abs(self.q)

    def scaled_point(self, x: Vector) -> Vector:
        return x / self._columns

    def original_point(self, x: Vector) -> Vector:
        return self.clip(x) * self._columns

    def original_multipliers(self, y: Vector) -> Vector:
        original = y * self._rows
        return original / max(np.abs(original).max(), np.finfo(np.float64).tiny)

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def slack(self, x: Vector) -> Vector:
        return multiply(self.M, x) + self.q

    def size(self, x: Vector) -> Vector:
        """The size of the terms in each row, against which its error is measured."""
        return self.base_size + multiply(self.magnitudes, np.abs(x))

    def weighted_distances(self, x: Vector) -> Vector:
        """x minus its one bound, for the weighted rows: negative below an upper bound."""
        lower = self.lower[self.weighted]
        return x[self.weighted] - np.where(np.isfinite(lower), lower, self.upper[self.weighted])

    def errors(self, x: Vector, s: Vector, size: Vector) -> Vector:
        """Each row's residual in these units, where zero does not solve a problem in millionths."""
        errors = np.minimum(np.maximum(s / size, x - self.upper), x - self.lower)
        if (rows := self.weighted).size:
            errors[rows] = (s[rows] - self.weights[rows] / self.weighted_distances(x)) / size[rows]
        return np.abs(errors)


def _median_size(sizes: Vector) -> float:
    """The median of the positive sizes, as a power of two."""
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return 1.0
    sizes.partition(len(sizes) // 2)
    return math.ldexp(1.0, math.frexp(sizes[len(sizes) // 2])[1] - 1)
