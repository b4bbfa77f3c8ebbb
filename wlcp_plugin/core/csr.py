"""Operations on CSR matrices, without SciPy's fixed cost.

SciPy checks and converts its operands at every call, which takes 30 to 150 microseconds and would
be half of a small solve. These functions take `csr_array`s that the package has made itself, and
check nothing. Each returns an ordinary `csr_array`, which may share arrays with an operand, so
neither may be changed in place. A matrix is *canonical* if each row's columns strictly increase.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
CSR: TypeAlias = Any

# From this many entries on, SciPy's compiled loops gain more than its checks cost.
_MIN_ENTRIES_FOR_SCIPY = 2000
_DEFAULTS = vars(sp.csr_array((0, 0)))


def of(values: Array, columns: Array, pointers: Array, shape: tuple[int, int]) -> CSR:
    """Adopt the three arrays of a CSR matrix."""
    if pointers.dtype != columns.dtype:
        pointers = pointers.astype(columns.dtype)
    matrix = object.__new__(sp.csr_array)
    shape = int(shape[0]), int(shape[1])
    vars(matrix).update(_DEFAULTS, data=values, indices=columns, indptr=pointers, _shape=shape)
    return matrix


def empty(rows: int, columns: int) -> CSR:
    return of(np.zeros(0), np.zeros(0, np.intp), np.zeros(rows + 1, np.intp), (rows, columns))


def of_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> CSR:
    """Make a canonical matrix from its entries in any order. Repeated ones are summed."""
    if len(values) >= _MIN_ENTRIES_FOR_SCIPY:
        return sp.csr_array((values, (rows, columns)), shape)
    keys = rows * np.int64(shape[1]) + columns
    order = keys.argsort(kind="stable")
    keys = keys[order]
    values = values[order]
    is_new = keys[1:] != keys[:-1]
    if not is_new.all():
        firsts = np.concatenate([[True], is_new]).nonzero()[0]
        values = np.add.reduceat(values, firsts, dtype=values.dtype)
        order = order[firsts]
    pointers = rows[order].searchsorted(np.arange(shape[0] + 1))
    return of(values, columns[order], pointers, shape)


def pattern_of(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[CSR, Array]:
    """Make the canonical matrix of ones in these places, and find each place's position in it."""
    keys = rows * np.int64(shape[1]) + columns
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_new = np.ones(len(keys), dtype=bool)
    is_new[1:] = keys[1:] != keys[:-1]
    positions = np.empty(len(keys), np.intp)
    positions[order] = is_new.cumsum() - 1
    firsts = order[is_new]
    pointers = rows[firsts].searchsorted(np.arange(shape[0] + 1))
    return of(np.ones(len(firsts)), columns[firsts], pointers, shape), positions


def of_dense(array: Array) -> CSR:
    rows, columns = array.nonzero()
    pointers = rows.searchsorted(np.arange(len(array) + 1))
    return of(array[rows, columns], np.ascontiguousarray(columns), pointers, array.shape)


def selection(columns: Array, width: int, values: Array | None = None) -> CSR:
    """Make the matrix whose row k has one entry, `values[k]` or else 1, in `columns[k]`."""
    count = len(columns)
    values = np.ones(count) if values is None else values
    return of(values, columns, np.arange(count + 1), (count, width))


def with_values(matrix: CSR, values: Array) -> CSR:
    """Make a matrix that shares the pattern of `matrix`."""
    return of(values, matrix.indices, matrix.indptr, matrix.shape)


def marks(matrix: CSR) -> CSR:
    """Return the matrix with 1 in the place of each stored entry."""
    return with_values(matrix, np.ones(len(matrix.data)))


def row_lengths(matrix: CSR) -> Array:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def entry_rows(matrix: CSR) -> Array:
    """Return the row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(row_lengths(matrix))


def pointers_of(lengths: Array) -> Array:
    """Return 0 and the running sums of these lengths of rows."""
    pointers = np.zeros(len(lengths) + 1, np.intp)
    np.add.accumulate(lengths, out=pointers[1:])
    return pointers


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate `arange(start, start + length)` over these starts and lengths."""
    pointers = pointers_of(lengths)
    return (starts - pointers[:-1]).repeat(lengths) + np.arange(pointers[-1])


def row_entries(matrix: CSR, rows: Array) -> tuple[Array, Array]:
    """Return the positions of the entries of these rows, and the pointers that divide them."""
    starts = matrix.indptr[:-1][rows]
    lengths = matrix.indptr[1:][rows] - starts
    pointers = pointers_of(lengths)
    return (starts - pointers[:-1]).repeat(lengths) + np.arange(pointers[-1]), pointers


def take_rows(matrix: CSR, rows: Array | slice) -> CSR:
    """Return matrix[rows], for indices, a mask or a slice."""
    if len(matrix.data) >= 10 * _MIN_ENTRIES_FOR_SCIPY:
        return matrix[rows]
    entries, pointers = row_entries(matrix, rows)  # type: ignore[arg-type]
    shape = len(pointers) - 1, matrix.shape[1]
    return of(matrix.data[entries], matrix.indices[entries], pointers, shape)


def keep_entries(matrix: CSR, kept: Array) -> CSR:
    """Drop the stored entries that the mask does not mark."""
    if kept.all():
        return matrix
    positions = kept.nonzero()[0]
    pointers = positions.searchsorted(matrix.indptr)
    return of(matrix.data[positions], matrix.indices[positions], pointers, matrix.shape)


def without_zeros(matrix: CSR) -> CSR:
    return keep_entries(matrix, matrix.data != 0)


def take_columns(matrix: CSR, columns: Array | slice) -> CSR:
    """Return matrix[:, columns], for a mask, a slice or indices that do not repeat.

    The result is canonical if the matrix is, and the columns increase.
    """
    chosen = np.arange(matrix.shape[1])[columns]
    places = np.full(matrix.shape[1], -1, matrix.indices.dtype)
    places[chosen] = np.arange(len(chosen))
    moved = places[matrix.indices]
    shape = matrix.shape[0], len(chosen)
    return keep_entries(of(matrix.data, moved, matrix.indptr, shape), moved >= 0)


def stack(parts: Sequence[CSR]) -> CSR:
    """Put matrices of the same width one below another."""
    pointers = pointers_of(np.concatenate([row_lengths(part) for part in parts]))
    values = np.concatenate([part.data for part in parts])
    columns = np.concatenate([part.indices for part in parts])
    return of(values, columns, pointers, (len(pointers) - 1, parts[0].shape[1]))


def transposed(matrix: CSR) -> CSR:
    """Return the transpose as CSR, which is canonical unless the matrix repeats an entry."""
    if len(matrix.data) >= _MIN_ENTRIES_FOR_SCIPY:
        return matrix.T.tocsr()
    order = matrix.indices.argsort(kind="stable")
    height, width = matrix.shape
    pointers = pointers_of(np.bincount(matrix.indices, minlength=width))
    return of(matrix.data[order], entry_rows(matrix)[order], pointers, (width, height))


def scale_rows(matrix: CSR, factors: Array) -> CSR:
    """Return diag(factors) @ matrix, in the same pattern."""
    return with_values(matrix, matrix.data * factors.repeat(row_lengths(matrix)))


def add(first: CSR, second: CSR) -> CSR:
    """Return the sum, canonical if both are, without the entries that are zero."""
    if len(first.data) + len(second.data) >= _MIN_ENTRIES_FOR_SCIPY:
        return first + second
    values = np.concatenate([first.data, second.data])
    rows = np.concatenate([entry_rows(first), entry_rows(second)])
    columns = np.concatenate([first.indices, second.indices])
    return without_zeros(of_entries(values, rows, columns, first.shape))


def subtract(first: CSR, second: CSR) -> CSR:
    return add(first, with_values(second, -second.data))


def product(left: CSR, right: CSR, canonical: bool = True) -> CSR:
    """Return the product without its zeros. To make a large one `canonical` costs a sort."""
    spread = row_lengths(right)[left.indices]
    if spread.sum() >= _MIN_ENTRIES_FOR_SCIPY:
        result = left @ right
        if canonical:
            result.sort_indices()
        return result
    entries = ranges(right.indptr[left.indices], spread)
    with np.errstate(all="ignore"):
        terms = left.data.repeat(spread) * right.data[entries]
        rows = entry_rows(left).repeat(spread)
        shape = left.shape[0], right.shape[1]
        return without_zeros(of_entries(terms, rows, right.indices[entries], shape))


def shared_entries(first: CSR, second: CSR) -> tuple[CSR, CSR]:
    """Cut two canonical matrices of one shape down to the places where both store an entry."""
    if has_same_pattern(first, second):
        return first, second
    width = np.int64(first.shape[1])
    keys = entry_rows(first) * width + first.indices
    others = np.concatenate([entry_rows(second) * width + second.indices, [first.shape[0] * width]])
    places = others.searchsorted(keys)
    is_shared = others[places] == keys
    shared = keep_entries(first, is_shared)
    return shared, with_values(shared, second.data[places[is_shared]])


def transposed_times(matrix: CSR, vector: Array) -> Array:
    """Return matrix' @ vector."""
    if len(matrix.data) >= _MIN_ENTRIES_FOR_SCIPY:
        return matrix.T @ vector
    with np.errstate(all="ignore"):
        terms = matrix.data * vector.repeat(row_lengths(matrix))
    return np.bincount(matrix.indices, terms, matrix.shape[1]).astype(np.float64, copy=False)


def has_same_pattern(first: CSR, second: CSR) -> bool:
    """Whether two matrices store their entries in the same places and order."""
    if first.shape != second.shape:
        return False
    if first.indices is second.indices and first.indptr is second.indptr:
        return True
    has_same_lengths = np.array_equal(first.indptr, second.indptr)
    return has_same_lengths and np.array_equal(first.indices, second.indices)


def are_equal(first: CSR, second: CSR) -> bool:
    """Whether two matrices store the same entries in the same places and order."""
    return has_same_pattern(first, second) and np.array_equal(first.data, second.data)
