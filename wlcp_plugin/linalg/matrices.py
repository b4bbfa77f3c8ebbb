"""Small operations that work alike on dense and CSR matrices."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dgemv

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import with_short_indices

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a C-ordered ndarray, or a csr_array with sorted indices

# Below this size, BLAS uses no threads and NumPy's call is the cheaper one.
_UNTHREADED_ENTRIES = 4096
# Up to this order, LAPACK factors any matrix in less time than a sparse library's calls take.
MAX_SMALL_ORDER = 100
# A larger dense matrix is faster as CSR if at most this share of it is nonzero.
_MAX_SPARSE_SHARE = 0.05


def multiply(matrix: Matrix, x: Array) -> Array:
    """Compute matrix @ x in SciPy's BLAS, whose threads NumPy's own BLAS would compete with."""
    if not isinstance(matrix, np.ndarray):
        return matrix @ x
    if matrix.size <= _UNTHREADED_ENTRIES:
        return matrix.dot(x)
    return dgemv(1.0, matrix, x) if matrix.flags.f_contiguous else dgemv(1.0, matrix.T, x, trans=1)


def multiply_transposed(matrix: Matrix, y: Array) -> Array:
    """Compute matrix' @ y."""
    if isinstance(matrix, np.ndarray):
        return multiply(matrix.T, y)
    return csr.transposed_times(matrix, y)


def dot(a: Array, b: Array) -> float:
    """Compute the inner product, without waking NumPy's BLAS threads."""
    return float(a.dot(b) if len(a) <= _UNTHREADED_ENTRIES else np.einsum("i,i", a, b))


def smallest(values: Array) -> float:
    """Return the least value, or NaN if there is one. On a short vector, min is much slower."""
    return values.item(values.argmin())


def largest_size(values: Array) -> float:
    """Return the largest magnitude."""
    sizes = np.abs(values)
    return sizes.item(sizes.argmax())


def as_slice(indices: Array) -> Array | slice:
    """Turn increasing indices into a slice if they have no gap, which indexes much faster."""
    if indices.size and indices[-1] - indices[0] >= indices.size:
        return indices
    return slice(indices[0], indices[-1] + 1) if indices.size else slice(0)


def transposed(matrix: Matrix) -> Matrix:
    return matrix.T if isinstance(matrix, np.ndarray) else csr.transposed(matrix)


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    return matrix[rows] if isinstance(matrix, np.ndarray) else csr.take_rows(matrix, rows)


def as_csr(matrix: Matrix) -> Matrix:
    return csr.of_dense(matrix) if isinstance(matrix, np.ndarray) else matrix


def stored_values(matrix: Matrix) -> Array:
    """Return the stored entries, as a view."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    """Return matrix + diag(diagonal), as a new matrix in the same storage."""
    if not isinstance(matrix, np.ndarray):
        return matrix + sp.diags_array(diagonal)
    result = matrix.copy()
    result.ravel()[:: len(matrix) + 1] += diagonal
    return result


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if isinstance(matrix, np.ndarray):
        result = matrix * columns
        result *= rows[:, None]
        return result
    row_factors = rows.repeat(csr.row_lengths(matrix))
    return csr.with_values(matrix, matrix.data * columns.take(matrix.indices) * row_factors)


def reduce_rows(operation: np.ufunc, matrix: Matrix, values: Array, empty: float) -> Array:
    """Reduce `values`, one for each stored entry of a CSR matrix, along each row."""
    filled = matrix.indptr[:-1] < matrix.indptr[1:]
    if np.count_nonzero(filled) == len(filled) > 0:
        return operation.reduceat(values, matrix.indptr[:-1])
    result = np.full(matrix.shape[0], empty, dtype=values.dtype)
    if values.size:
        result[filled] = operation.reduceat(values, matrix.indptr[:-1][filled])
    return result


def row_maxima(magnitudes: Matrix, columns: Array) -> Array:
    """Return the largest entry in each row of magnitudes @ diag(columns)."""
    if isinstance(magnitudes, np.ndarray):
        return np.maximum.reduce(magnitudes * columns, axis=1)
    values = magnitudes.data * columns.take(magnitudes.indices)
    return reduce_rows(np.maximum, magnitudes, values, 0.0)


def best_storage(matrix: Matrix) -> Matrix:
    """Return the matrix as CSR if it is mostly zeros, and dense if that takes no more memory."""
    n = matrix.shape[0]
    if not isinstance(matrix, np.ndarray):
        return matrix.toarray() if 3 * len(matrix.data) >= 2 * n * n else matrix
    # A few rows settle it for a full matrix, without a pass over all of it.
    if n <= MAX_SMALL_ORDER or matrix[:: n // 8].all():
        return matrix
    if np.count_nonzero(matrix != 0) > _MAX_SPARSE_SHARE * n * n:
        return matrix
    return with_short_indices(csr.of_dense(matrix))


def storage_for_solving(matrix: Matrix) -> Matrix:
    """Return a small matrix as dense, and any other in its `best_storage`."""
    return as_dense(matrix) if matrix.shape[0] <= MAX_SMALL_ORDER else best_storage(matrix)
