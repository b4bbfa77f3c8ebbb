"""Sparse products, for Jacobians whose pattern outlasts their entries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.memory import require_memory

BYTES_PER_PRODUCT = 100
"""Planning a sparse product holds about a dozen index arrays at once, half of them for a sort."""
FEWER_LINKS = "Solve a smaller model, or one in which each condition depends on fewer variables."
"""The remedy for derivatives that do not fit. To suggest a variable for a long sum would be wrong:
an agent takes such a variable as given, so a Cournot player would become a price taker."""
# An entry has a value and an index, and is copied several times on its way to a solver.
_BYTES_PER_ENTRY = 100


class Bilinear:
    """Sums of products of the entries of two vectors, planned once for any such vectors.

    Product p is of the entries `left[p]` and `right[p]`, and the products of equal `keys` are
    summed. The right vector has `size` entries.
    """

    def __init__(self, keys: Indices, left: Indices, right: Indices, size: int) -> None:
        order = keys.argsort(kind="stable")
        keys = keys[order]
        is_boundary = np.empty(len(keys) + 1, dtype=bool)
        is_boundary[0] = is_boundary[-1] = True
        np.not_equal(keys[1:], keys[:-1], out=is_boundary[1:-1])
        self._pointers = is_boundary.nonzero()[0]
        self.keys = keys[self._pointers[:-1]]
        """The key of each sum, in increasing order."""
        self._left = left[order]
        self._right = right[order]
        self._shape = len(self.keys), size

    def matrix(self, left: Vector) -> Matrix:
        """Return the matrix that maps the right vector to the sums."""
        return csr.of(left.take(self._left), self._right, self._pointers, self._shape)


class Product:
    """The sparse product `left @ right`, planned once and evaluated for new entries of both.

    Unlike SciPy's product it keeps entries that are zero, so the `pattern` never changes. The
    stored values of `right` are positions in a vector of `size` entries, which has the true ones.
    If `is_wanted` is given, only the entries whose rows and columns it marks are formed.
    """

    def __init__(
        self,
        left: Matrix,
        right: Matrix,
        size: int,
        is_wanted: Callable[[Indices, Indices], Mask] | None = None,
    ) -> None:
        spread = csr.row_lengths(right)[left.indices]
        needed = BYTES_PER_PRODUCT * float(spread.sum())
        require_memory(needed, "Differentiating the conditions", FEWER_LINKS)
        height = left.shape[0]
        width = right.shape[1]
        sources = csr.ranges(right.indptr[left.indices], spread)
        entries = np.arange(len(spread)).repeat(spread)
        rows = csr.entry_rows(left)
        if is_wanted is not None:
            wanted = is_wanted(rows[entries], right.indices[sources]).nonzero()[0]
            sources = sources[wanted]
            entries = entries[wanted]
        keys = (rows * np.int64(width))[entries] + right.indices[sources]
        self.entries = Bilinear(keys, entries, right.data[sources], size)
        """Maps the stored entries of `left`, and that vector, to those of the product. Their keys
        are their places in the flattened dense matrix."""
        keys = self.entries.keys
        row_keys = np.arange(height + 1, dtype=np.int64) * width
        pointers = keys.searchsorted(row_keys)
        columns = keys - row_keys[:-1].repeat(pointers[1:] - pointers[:-1])
        self.pattern = csr.of(np.ones(len(keys)), columns, pointers, (height, width))


def in_pattern(matrix: Matrix, pattern: Matrix) -> Matrix:
    """Return the matrix with an explicit zero at each further entry of a sorted `pattern`."""
    matrix.sort_indices()
    if matrix.nnz == pattern.nnz:
        return matrix
    keys = [csr.entry_rows(m) * np.int64(m.shape[1]) + m.indices for m in (pattern, matrix)]
    values = np.zeros(pattern.nnz)
    values[np.searchsorted(*keys)] = matrix.data
    return csr.with_values(pattern, values)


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
        return FactoredJacobian(csr.take_rows(self.local, rows), self.shared)

    def __matmul__(self, right: Matrix) -> Matrix:
        if not sp.issparse(right):
            return self.local @ (right if self.shared is None else self.shared @ right)
        right = right.tocsr()
        inner = right if self.shared is None else checked_product(self.shared, right)
        return checked_product(self.local, inner)

    def of(self, rows: Matrix) -> Matrix:
        """Return the Jacobian of rows that are linear in the extended point."""
        local = csr.product(rows.tocsr(), self.local, canonical=False)
        return FactoredJacobian(local, self.shared).expanded()

    def expanded(self) -> Matrix:
        """Multiply the two factors."""
        return self.local if self.shared is None else checked_product(self.local, self.shared)


def checked_product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply two CSR matrices, or raise ModelError if that may not fit in memory."""
    terms = csr.pointers_of(csr.row_lengths(right)[left.indices])[left.indptr]
    entries = float(np.minimum(terms[1:] - terms[:-1], right.shape[1]).sum())
    require_memory(_BYTES_PER_ENTRY * entries, "The derivatives of the conditions", FEWER_LINKS)
    return csr.product(left, right, canonical=False)
