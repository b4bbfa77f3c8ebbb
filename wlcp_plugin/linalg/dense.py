"""LAPACK factorisations."""

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from wlcp_plugin.core.csr import entry_rows
from wlcp_plugin.linalg.matrices import Array, Matrix


class DenseFactor:
    """This is Cholesky for as long as the matrices prove definite, and then LU with pivoting."""

    def __init__(self, symmetric: bool) -> None:
        self._definite = symmetric

    @property
    def name(self) -> str:
        return "dense Cholesky" if self._definite else "dense LU"

    def factor(self, matrix: Array) -> None:
        """Factor a C-ordered matrix, which may be overwritten."""
        # LAPACK reads the transpose in place, where the matrix itself would be copied.
        if self._definite:
            self._sign = -1.0 if matrix[0, 0] < 0 else 1.0
            signed = self._sign * matrix
            self._factor, info = lapack.dpotrf(signed.T, lower=1, overwrite_a=1, clean=0)
            if info == 0:
                return
            self._definite = False
        self._factor, self._pivots, info = lapack.dgetrf(matrix.T, overwrite_a=1)
        if info != 0:
            raise LinAlgError("The matrix is singular.")

    def solve(self, rhs: Array) -> Array:
        if self._definite:
            return self._sign * lapack.dpotrs(self._factor, rhs, lower=1)[0]
        # The last argument asks for the transpose.
        return lapack.dgetrs(self._factor, self._pivots, rhs, 1)[0]


class DensifiedFactor:
    """A `Factor` for a CSR pattern that is so small or so full that LAPACK is the fastest."""

    def __init__(self, pattern: Matrix, symmetric: bool) -> None:
        self._shape = pattern.shape
        self._places = entry_rows(pattern) * pattern.shape[1] + pattern.indices
        self._factor = DenseFactor(symmetric)

    @property
    def name(self) -> str:
        return self._factor.name

    def factor(self, values: Array) -> None:
        matrix = np.zeros(self._shape)
        matrix.ravel()[self._places] = values
        self._factor.factor(matrix)

    def solve(self, rhs: Array) -> Array:
        return self._factor.solve(rhs)


class DenseSystem:
    """A dense matrix plus a diagonal. Only the rows that are not fixed are factored."""

    def __init__(self, matrix: Array, symmetric: bool) -> None:
        self._matrix = matrix
        self._factor = DenseFactor(symmetric)

    @property
    def name(self) -> str:
        return self._factor.name

    def factor(self, diagonal: Array, fixed: Array | None) -> None:
        self._kept = None if fixed is None else (~fixed).nonzero()[0]
        if self._kept is None:
            matrix = self._matrix.copy()
        else:
            matrix = self._matrix.take(self._kept, axis=0).take(self._kept, axis=1)
            diagonal = diagonal[self._kept]
        if len(matrix):
            matrix.ravel()[:: len(matrix) + 1] += diagonal
            self._factor.factor(matrix)

    def solve(self, rhs: Array) -> Array:
        if self._kept is None:
            return self._factor.solve(rhs)
        x = np.zeros(len(rhs))
        if len(self._kept):
            x[self._kept] = self._factor.solve(rhs[self._kept])
        return x
