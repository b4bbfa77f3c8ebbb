"""Sparse products and index arithmetic, for Jacobians whose pattern outlasts their entries."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.core.memory import require_memory

BYTES_PER_PRODUCT = 100
"""Planning a sparse product holds about a dozen index arrays at once, half of them for a sort."""
FEWER_LINKS = "Solve a smaller model, or one in which each condition depends on fewer variables."
"""The remedy for derivatives that do not fit. To suggest a variable for a long sum would be wrong:
an agent takes such a variable as given, so a Cournot player would become a price taker."""
# An entry has a value and an index, and is copied several times on its way to a solver.
_BYTES_PER_ENTRY = 100


class Product:
    """The sparse product `left @ right`, planned once and evaluated for new entries of both.

    Unlike SciPy's product it keeps entries that are zero, so the pattern never changes.
    """

    def __init__(self, left: Matrix, right: Matrix) -> None:
        spread = np.diff(right.indptr)[left.indices]
        self._spread = spread
        self._shape = left.shape[0], right.shape[1]
        needed = BYTES_PER_PRODUCT * spread.sum(dtype=float)
        require_memory(needed, "Differentiating the conditions", FEWER_LINKS)
        self._sources = ranges(right.indptr[left.indices], spread)
        rows = np.repeat(np.repeat(np.arange(left.shape[0]), np.diff(left.indptr)), spread)
        keys = rows.astype(np.int64) * self._shape[1] + right.indices[self._sources]
        keys, self._targets = np.unique(keys, return_inverse=True)
        rows, self._indices = np.divmod(keys, max(self._shape[1], 1))
        self._pointers = np.searchsorted(rows, np.arange(left.shape[0] + 1))

    def __call__(self, left: Vector, right: Vector) -> Matrix:
        """Evaluate the product, given the stored entries of the two factors."""
        with np.errstate(all="ignore"):
            terms = np.repeat(left, self._spread) * right[self._sources]
        sums = np.bincount(self._targets, terms, len(self._indices))
        return sp.csr_array((sums, self._indices, self._pointers), self._shape)


def in_pattern(matrix: Matrix, pattern: Matrix) -> Matrix:
    """Return the matrix with an explicit zero at each further entry of a sorted `pattern`."""
    matrix.sort_indices()
    if matrix.nnz == pattern.nnz:
        return matrix
    found, wanted = (m.tocoo() for m in (matrix, pattern))
    keys = [m.row.astype(np.int64) * m.shape[1] + m.col for m in (wanted, found)]
    values = np.zeros(pattern.nnz)
    values[np.searchsorted(*keys)] = matrix.data
    return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


@dataclass(frozen=True, slots=True)
class FactoredJacobian:
    """The matrix `local @ shared`, with a row for each entry of the extended point.

    A *shared subexpression*, such as the denominator of logit shares, depends on many variables
    and has many users. To copy its gradient into each of them would take the product of the two
    numbers. So `local` treats it as one more variable, in a column after the true ones, and
    `shared` has the gradient of each of `local`'s columns. It is None if it is the identity.
    """

    local: Matrix
    shared: Matrix | None = None

    def __getitem__(self, rows: Any) -> "FactoredJacobian":
        return FactoredJacobian(self.local[rows], self.shared)

    def __matmul__(self, right: Matrix) -> Matrix:
        product = checked_product if sp.issparse(right) else operator.matmul
        return product(self.local, right if self.shared is None else product(self.shared, right))

    def of(self, rows: Matrix) -> Matrix:
        """Return the Jacobian of rows that are linear in the extended point."""
        return FactoredJacobian(rows @ self.local, self.shared).expanded()

    def expanded(self) -> Matrix:
        """Multiply the two factors."""
        return self.local if self.shared is None else checked_product(self.local, self.shared)


def checked_product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply two CSR matrices, or raise ModelError if that may not fit in memory."""
    terms = np.append(0, np.cumsum(np.diff(right.indptr)[left.indices]))
    entries = np.minimum(np.diff(terms[left.indptr]), right.shape[1]).sum(dtype=float)
    require_memory(_BYTES_PER_ENTRY * entries, "The derivatives of the conditions", FEWER_LINKS)
    return left @ right
