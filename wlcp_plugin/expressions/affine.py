"""Rows of expressions that are affine in a vector."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute

Namer: TypeAlias = Callable[[int], str]
"""Gives the name of item k. Names are made only when a message needs them."""


@dataclass(frozen=True, slots=True)
class Affine:
    """The expressions `matrix @ x + constant`. Any sparse format will do; a CSR copy is kept."""

    matrix: Matrix
    constant: Vector

    def __post_init__(self) -> None:
        given = self.matrix if isinstance(self.matrix, sp.csr_array) else sp.csr_array(self.matrix)
        arrays = given.data.astype(np.float64), given.indices.copy(), given.indptr.copy()
        matrix = csr.of(*arrays, given.shape)
        matrix.sum_duplicates()
        object.__setattr__(self, "matrix", csr.without_zeros(matrix))

    @classmethod
    def adopt(cls, matrix: Matrix, constant: Vector) -> "Affine":
        """Take a canonical CSR matrix without zeros as it is, which saves a copy and the checks."""
        rows = object.__new__(cls)
        object.__setattr__(rows, "matrix", matrix)
        object.__setattr__(rows, "constant", constant)
        return rows

    @classmethod
    def empty(cls, n: int) -> "Affine":
        return cls.adopt(csr.empty(0, n), np.zeros(0))

    @classmethod
    def of_columns(cls, columns: Indices, n: int) -> "Affine":
        """Make the expressions x[j] for j in `columns`, where x has n entries."""
        return cls.adopt(csr.selection(np.array(columns, np.intp), n), np.zeros(len(columns)))

    @classmethod
    def stack(cls, *parts: "Affine") -> "Affine":
        matrix = csr.stack([part.matrix for part in parts])
        return cls.adopt(matrix, np.concatenate([part.constant for part in parts]))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices) -> "Affine":
        return Affine.adopt(csr.take_rows(self.matrix, rows), self.constant[rows])

    def __call__(self, x: Vector) -> Vector:
        """Evaluate the expressions at a point, or at each column of a matrix."""
        return self.matrix @ x + (self.constant if x.ndim == 1 else self.constant[:, None])

    def times(self, factors: Vector) -> "Affine":
        """Multiply each expression by its own factor. A factor of zero leaves no variable."""
        of_entries = factors.repeat(self.lengths)
        with np.errstate(all="ignore"):
            entries = self.matrix.data * of_entries
        is_kept = (entries != 0) & (of_entries != 0)
        matrix = csr.keep_entries(csr.with_values(self.matrix, entries), is_kept)
        return Affine.adopt(matrix, factors * self.constant)

    def minus(self, amounts: Vector) -> "Affine":
        return Affine.adopt(self.matrix, self.constant - amounts)

    def with_numbers(self, entries: Vector, constant: Vector) -> "Affine":
        """Keep the sparsity pattern, with other coefficients, none of which may be zero."""
        return Affine.adopt(csr.with_values(self.matrix, entries), constant)

    def reaches(self, n: int) -> Mask:
        """Mark the expressions that have an entry beyond the first n columns."""
        matrix = self.matrix
        if not len(matrix.indices):
            return np.zeros(len(self), dtype=bool)
        # A row's last entry is in its highest column.
        return (matrix.indices[matrix.indptr[1:] - 1] >= n) & (self.lengths > 0)

    def cut(self, n: int) -> "Affine":
        """Keep only the first n columns."""
        matrix = self.matrix
        if n >= matrix.shape[1]:
            return self
        narrow = csr.of(matrix.data, matrix.indices, matrix.indptr, (len(self), n))
        return Affine.adopt(csr.keep_entries(narrow, matrix.indices < n), self.constant)

    def in_columns(self, columns: Indices) -> "Affine":
        """Keep only these columns, which must increase."""
        return Affine.adopt(csr.take_columns(self.matrix, columns), self.constant)

    def widened(self, at: int, extra: int) -> "Affine":
        """Insert `extra` empty columns before the column `at`."""
        matrix = self.matrix
        shape = (len(self), matrix.shape[1] + extra)
        columns = matrix.indices + np.intp(extra) * (matrix.indices >= at)
        return Affine.adopt(csr.of(matrix.data, columns, matrix.indptr, shape), self.constant)

    def size(self, x: Vector) -> Vector:
        """Sum the magnitudes of each expression's terms."""
        magnitudes = absolute(self.matrix)
        return magnitudes @ np.abs(x) + np.abs(self.constant)

    @property
    def lengths(self) -> Indices:
        """The number of variables in each expression."""
        return csr.row_lengths(self.matrix)

    def bare(self) -> tuple[Indices, Vector]:
        """Return each expression's variable and coefficient if it has just one, or else −1, 1."""
        rows = (self.lengths == 1).nonzero()[0]
        entries = self.matrix.indptr[rows]
        variable = np.full(len(self), -1)
        variable[rows] = self.matrix.indices[entries]
        coefficient = np.ones(len(self))
        coefficient[rows] = self.matrix.data[entries]
        return variable, coefficient

    def bounds(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """Turn lower <= a·x[j] + c <= upper into bounds on x[j], for rows of one variable."""
        coefficient = self.bare()[1]
        # Adding zero turns -0.0 into 0.0.
        ends = [(limit - self.constant) / coefficient + 0.0 for limit in (lower, upper)]
        return np.where(coefficient > 0, *ends), np.where(coefficient > 0, *ends[::-1])
