"""Equilibration: the problem in units where its entries, and its solution, are of order 1."""

import numpy as np

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.balance import balancing_scales, equilibrating_scales
from wlcp_plugin.linalg.matrices import best_storage, multiply, scaled
from wlcp_plugin.linalg.symmetry import symmetrizer


class ScaledProblem:
    """The WLCP in the unknowns x / columns, with its rows multiplied by `rows`.

    The column scales are powers of two, so that a variable at its bound maps back exactly.
    """

    def __init__(self, problem: WLCP) -> None:
        self.n = problem.n
        M = best_storage(problem.M)
        magnitudes = abs(M)
        symmetric = symmetrizer(M)
        balance = balancing_scales(magnitudes, symmetric)
        columns = equilibrating_scales(magnitudes, balance)
        unit = _typical_magnitude(problem, M, columns * balance, columns)
        self._columns = columns * unit
        self._rows = columns * balance / unit
        self.M: Matrix = scaled(M, self._rows, self._columns)
        self.magnitudes: Matrix = abs(self.M)
        self.row_scales = None if symmetric is None else symmetric / balance
        self.q = self._rows * problem.q
        self.weights = self._rows / self._columns * problem.weights
        self.lower, self.upper = self.scaled_point(problem.lower), self.scaled_point(problem.upper)
        self.free = np.isinf(self.lower) & np.isinf(self.upper)
        self.fixed = self.lower == self.upper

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
        return 1.0 + np.abs(self.q) + multiply(self.magnitudes, np.abs(x))


def _typical_magnitude(problem: WLCP, M: Matrix, rows: Vector, columns: Vector) -> float:
    """The median size of the equilibrated data, as a power of two."""
    nearest = np.minimum(np.maximum(0.0, problem.lower), problem.upper)
    data = np.abs(rows * (problem.q + multiply(M, nearest) if nearest.any() else problem.q))
    data = np.maximum(data, np.sqrt(problem.weights * rows / columns))
    data = data[data > 0]
    if not data.size:
        return 1.0
    middle = np.partition(data, len(data) // 2)[len(data) // 2]
    return float(np.exp2(np.rint(np.log2(middle))))
