"""Index arithmetic for sparse matrices whose pattern stays the same while their entries change."""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.memory import require_memory

BYTES_PER_PRODUCT = 100
"""Planning a sparse product holds about a dozen index arrays at once, half of them for a sort."""
FEWER_LINKS = "Solve a smaller model, or one in which each condition depends on fewer variables."
"""The remedy for derivatives that do not fit. To suggest a variable for a long sum would be wrong:
an agent takes such a variable as given, so a Cournot player would become a price taker."""


class Product:
    """The sparse product `left @ right`, planned once and evaluated for new entries of both.

    Unlike SciPy's product it keeps entries that are zero, so the pattern never changes.
    """

    def __init__(self, left: Matrix, right: Matrix) -> None:
        self._spread = spread = np.diff(right.indptr)[left.indices]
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
        """The product, given the stored entries of the two factors."""
        with np.errstate(all="ignore"):
            terms = np.repeat(left, self._spread) * right[self._sources]
        sums = np.bincount(self._targets, terms, len(self._indices))
        return sp.csr_array((sums, self._indices, self._pointers), self._shape)


def in_pattern(matrix: Matrix, pattern: Matrix) -> Matrix:
    """The matrix with an explicit zero at each further entry of a sorted `pattern`."""
    matrix.sort_indices()
    if matrix.nnz == pattern.nnz:
        return matrix
    found, wanted = (m.tocoo() for m in (matrix, pattern))
    keys = [m.row.astype(np.int64) * m.shape[1] + m.col for m in (wanted, found)]
    values = np.zeros(pattern.nnz)
    values[np.searchsorted(*keys)] = matrix.data
    return sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)


def ranges(starts: Indices, lengths: Indices) -> Indices:
    """The concatenation of `arange(start, start + length)` over these starts and lengths."""
    ends = np.cumsum(lengths, dtype=np.intp)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if ends.size else 0)
