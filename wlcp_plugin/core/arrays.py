"""Turn what users pass into private float arrays, or say what is wrong with it."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from wlcp_plugin.core import csr
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.memory import require_memory

Vector: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # a two-dimensional ndarray or a scipy.sparse.csr_array

# A dense solve holds the matrix, its magnitudes, a scaled copy, a factor and a temporary.
_DENSE_COPIES = 5


def require_room_to_solve(name: str, dense: Matrix, copies_made: int = 0) -> None:
    require_memory(
        8.0 * (_DENSE_COPIES - copies_made) * dense.size,
        f"Solving with the dense {dense.shape[0]:,} × {dense.shape[1]:,} matrix {name}",
        "Pass it as a SciPy sparse matrix.",
    )


def all_finite(values: NDArray[Any]) -> bool:
    # On a short array, counting takes a quarter of the time of `all`.
    return np.count_nonzero(np.isfinite(values)) == values.size


def largest(values: Vector) -> float:
    """Return the largest value, or 0 of none. On a short vector, argmax is much faster than max."""
    return float(values[values.argmax()]) if values.size else 0.0


def own_sizes(x: Vector) -> Vector:
    """Return |x|, but at least 1, or at least the largest if all are smaller and not all 0."""
    sizes = np.abs(x)
    return np.maximum(sizes, min(largest(sizes), 1.0) or 1.0)


def as_matrix(name: str, value: Any) -> Matrix:
    """Copy a finite `value`, as canonical CSR if it is sparse and otherwise in C order."""
    if sp.issparse(value):
        return _as_sparse_matrix(name, value)
    array = _as_array(name, value)
    if array.ndim != 2:
        if array.size > 1:
            raise ModelError(f"{name} must be a matrix, but its shape is {array.shape}.")
        array = array.reshape(array.size, array.size)
    require_room_to_solve(name, array)
    matrix = _as_floats(name, array)
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise _not_finite(f"{name}[{i}, {j}]", matrix[i, j])
    return matrix


def as_vector(
    name: str, value: Any, size: int, *, broadcast: bool = True, finite: bool = True
) -> Vector:
    """Copy `value` as `size` floats. A row or a column will do, or a scalar to broadcast."""
    if not sp.issparse(value):
        array = _as_array(name, value)
    else:
        array = value.toarray() if np.prod(value.shape) == size else value
    if array.ndim == 0 and broadcast:
        vector = np.full(size, _as_floats(name, array))
    elif array.shape in ((size,), (size, 1), (1, size)) or (array.ndim == 0 and size == 1):
        vector = _as_floats(name, array).reshape(size)
    else:
        raise ModelError(f"{name} must have {size} entries, but its shape is {array.shape}.")
    bad = ~np.isfinite(vector) if finite else np.isnan(vector)
    if np.count_nonzero(bad):
        i = bad.argmax()
        raise _not_finite(f"{name}[{i}]", vector[i])
    return vector


def absolute(matrix: Matrix) -> Matrix:
    """Return the magnitudes of the entries, in the same storage."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix)
    return csr.with_values(matrix, np.abs(matrix.data))


def with_short_indices(matrix: Matrix) -> Matrix:
    """Give a CSR matrix 32-bit indices if they fit, as memory limits the speed of a product."""
    if matrix.indices.dtype == np.int32 or max(len(matrix.data), *matrix.shape) >= 2**31:
        return matrix
    return csr.of(matrix.data, matrix.indices.astype(np.int32), matrix.indptr, matrix.shape)


def _as_sparse_matrix(name: str, value: Any) -> Matrix:
    if value.ndim != 2:
        raise ModelError(f"{name} must be a matrix, but its shape is {value.shape}.")
    _require_real(name, value.dtype)
    # Floats first: duplicate entries of a small integer type would overflow as they add up.
    matrix = sp.csr_array(value.astype(np.float64, copy=True))
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        k = np.argmin(np.isfinite(entries.data))
        raise _not_finite(f"{name}[{entries.row[k]}, {entries.col[k]}]", entries.data[k])
    matrix.eliminate_zeros()
    return with_short_indices(matrix)


def _as_array(name: str, value: Any) -> NDArray[Any]:
    if value is None:
        raise ModelError(f"{name} must hold numbers, but it is None.")
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries. Fill them with numbers.")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a rectangular array of numbers: {error}") from error


def _as_floats(name: str, array: NDArray[Any]) -> NDArray[np.float64]:
    _require_real(name, array.dtype)
    try:
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} must hold real numbers: {error}") from error


def _require_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufO":
        found = {"c": "complex numbers", "U": "text", "S": "text"}.get(dtype.kind, str(dtype))
        raise ModelError(f"{name} must hold real numbers, but it holds {found}.")


def _not_finite(entry: str, value: float) -> ModelError:
    if np.isnan(value):
        return ModelError(f"{entry} is NaN; it must be a number.")
    return ModelError(f"{entry} is {value}; it must be finite.")
