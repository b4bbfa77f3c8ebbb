"""Closed-form elimination of variables whose own block is diagonal, such as shipments.

With the eliminated variables E last, [[K, L], [R, diag(e)]] reduces to K - L diag(1/e) R.
"""

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from wlcp_plugin.core import csr
from wlcp_plugin.core.csr import entry_rows, has_same_pattern, with_values
from wlcp_plugin.linalg.matrices import Array, Matrix, reduce_rows
from wlcp_plugin.linalg.sparse import Factor, sparse_factor

# Below this order, a sparse factorisation does the elimination sooner than we can set it up.
_MIN_ORDER = 500
# The same holds unless it removes more than this share of the variables.
_MIN_ELIMINATED_SHARE = 0.6
# Eliminating a variable with k neighbours adds k² entries to the complement. More neighbours are
# allowed if the complement is so small that it would be full anyway.
_MAX_NEIGHBOURS = 6
_MAX_NEIGHBOURS_IF_FULL = 24
# The independent set need not be maximal, so a few of Luby's rounds do.
_INDEPENDENT_SET_ROUNDS = 3
# A table of all possible keys is faster than bisection, if it has at most so many for each look-up.
_MAX_TABLE_RATIO = 8


class SparseSystem:
    """A sparse matrix plus a diagonal, with its diagonal block eliminated if it has a large one.

    `free` and `unknowns` are as for `NewtonSystem`. The analysis of a `previous` system is kept if
    its complement has the same pattern.
    """

    def __init__(
        self,
        matrix: Matrix,
        symmetric: bool,
        pivoting: bool,
        free: Array,
        unknowns: int,
        previous: "SparseSystem | None" = None,
    ) -> None:
        self._matrix = matrix
        self._symmetric = symmetric
        self._has_diagonal = matrix.diagonal() != 0
        eliminated = np.zeros(len(free), dtype=bool)
        if not pivoting and len(free) >= _MIN_ORDER:
            eliminated = _diagonal_block(matrix, symmetric, free)
        self._eliminated = np.flatnonzero(eliminated)
        self._kept = np.flatnonzero(~eliminated)
        # The blocks hold the positions of their entries in the matrix, counted from 1.
        block = with_values(matrix, np.arange(1.0, matrix.nnz + 1))
        if eliminated.any():
            kept_rows = block[self._kept]
            self._left = kept_rows[:, self._eliminated]
            self._right = block[self._eliminated][:, self._kept]
            self._in_left = _entries(self._left)
            self._in_right = _entries(self._right)
            block = kept_rows[:, self._kept]
        self._plan_complement(block)
        self._factor: Factor = (
            previous._factor
            if previous is not None and previous._can_factor(self._pattern, symmetric)
            else sparse_factor(self._pattern, symmetric, pivoting, unknowns)
        )
        self.take_values(matrix)

    @property
    def name(self) -> str:
        return ("Schur complement, then " if self._eliminated.size else "") + self._factor.name

    def suits(self, matrix: Matrix, symmetric: bool) -> bool:
        """Tell whether `take_values` may be given this matrix."""
        if symmetric != self._symmetric or not has_same_pattern(matrix, self._matrix):
            return False
        return np.array_equal(matrix.diagonal() != 0, self._has_diagonal)

    def take_values(self, matrix: Matrix) -> None:
        self._base = np.zeros(self._pattern.nnz)
        self._base[self._block_targets] = matrix.data.take(self._in_block)
        if self._eliminated.size:
            self._own_diagonal = matrix.diagonal()[self._eliminated]
            self._left.data = matrix.data.take(self._in_left)
            self._right.data = matrix.data.take(self._in_right)
            of_left, of_right = self._in_products
            self._update.data = matrix.data.take(of_left) * matrix.data.take(of_right)

    def _can_factor(self, pattern: Matrix, symmetric: bool) -> bool:
        return symmetric == self._symmetric and has_same_pattern(pattern, self._pattern)

    def _plan_complement(self, block: Matrix) -> None:
        """Fix the complement's pattern, and the linear map from 1/e to its entries."""
        k = block.shape[0]
        pattern = csr.add(block, csr.selection(np.arange(k, dtype=block.indices.dtype), k))
        if self._eliminated.size:
            pattern = pattern + self._left @ self._right
        pattern.sort_indices()
        self._pattern = pattern
        self._rows = entry_rows(pattern)
        self._on_diagonal = np.flatnonzero(self._rows == pattern.indices)
        keys = self._rows * k + pattern.indices
        self._in_block = _entries(block)
        self._block_targets = np.searchsorted(keys, entry_rows(block) * k + block.indices)
        if self._eliminated.size:
            rows, columns, sources, *self._in_products = _outer_products(self._left, self._right)
            targets = _positions(keys, rows.astype(np.int64) * k + columns, k * k)
            starts = np.searchsorted(sources, np.arange(len(self._eliminated) + 1))
            shape = (pattern.nnz, len(self._eliminated))
            self._update = sp.csc_array((np.empty(len(targets)), targets, starts), shape=shape)

    def factor(self, diagonal: Array, fixed: Array | None) -> None:
        if self._eliminated.size:
            pivots = self._own_diagonal + diagonal.take(self._eliminated)
            if fixed is not None:
                pivots[fixed.take(self._eliminated)] = np.inf
            if not pivots.all():
                raise LinAlgError("The diagonal block is singular.")
            self._inverse = 1.0 / pivots
            values = self._base - self._update @ self._inverse
        else:
            values = self._base.copy()
        values[self._on_diagonal] += diagonal.take(self._kept)
        self._fixed = None if fixed is None else fixed.take(self._kept)
        if self._fixed is not None:
            values[self._fixed.take(self._rows) | self._fixed.take(self._pattern.indices)] = 0.0
            at = self._on_diagonal[self._fixed]
            # The sign of the neighbours on the diagonal keeps a definite matrix definite.
            values[at] = np.copysign(1.0, values[self._on_diagonal].sum())
        self._factor.factor(values)

    def solve(self, rhs: Array) -> Array:
        if not self._eliminated.size:
            return self._solve_kept(rhs)
        partial = rhs.take(self._eliminated) * self._inverse
        kept = self._solve_kept(rhs.take(self._kept) - self._left @ partial)
        x = np.empty(len(rhs))
        x[self._kept] = kept
        x[self._eliminated] = partial - self._inverse * (self._right @ kept)
        return x

    def _solve_kept(self, rhs: Array) -> Array:
        return self._factor.solve(rhs if self._fixed is None else np.where(self._fixed, 0.0, rhs))


def _diagonal_block(matrix: Matrix, symmetric: bool, free: Array) -> Array:
    """Mark the variables to eliminate, or none if too few qualify.

    They have few neighbours, no two are adjacent, and their pivots cannot be zero.
    """
    has_diagonal = matrix.diagonal() != 0
    graph = matrix if symmetric else (abs(matrix) + abs(matrix.T)).tocsr()
    neighbours = np.diff(graph.indptr) - has_diagonal
    surely_kept = np.count_nonzero(neighbours > _MAX_NEIGHBOURS_IF_FULL)
    is_full = 0 < surely_kept**2 <= 4 * matrix.nnz
    has_few = neighbours <= (_MAX_NEIGHBOURS_IF_FULL if is_full else _MAX_NEIGHBOURS)
    candidates = has_few & (~free | has_diagonal)
    if candidates.mean() > _MIN_ELIMINATED_SHARE:
        chosen = _independent_set(graph, candidates)
        if _MIN_ELIMINATED_SHARE < chosen.mean() < 1:
            return chosen
    return np.zeros_like(candidates)


def _independent_set(graph: Matrix, candidates: Array) -> Array:
    """Choose candidates of which no two are neighbours, preferring those with few neighbours."""
    n = graph.shape[0]
    rank = np.diff(graph.indptr).astype(np.int64) * n + np.arange(n)
    never = rank.max() + 1
    adjacency = with_values(graph, np.ones(graph.nnz))
    chosen = np.zeros(n, dtype=bool)
    undecided = candidates.copy()
    for _ in range(_INDEPENDENT_SET_ROUNDS):
        live_rank = np.where(undecided, rank, never)
        best_nearby = reduce_rows(np.minimum, graph, live_rank.take(graph.indices), never)
        chosen |= undecided & (rank <= best_nearby)
        undecided &= ~chosen & (adjacency @ chosen == 0)
        if not undecided.any():
            break
    return chosen


def _positions(keys: Array, wanted: Array, n_possible: int) -> Array:
    """Find where each wanted key stands among the sorted keys."""
    if n_possible > _MAX_TABLE_RATIO * len(wanted):
        return np.searchsorted(keys, wanted)
    table = np.empty(n_possible, dtype=np.int32)
    table[keys] = np.arange(len(keys))
    return table.take(wanted)


def _entries(positions: Matrix) -> Array:
    """Return where the entries of a block stand in the whole matrix."""
    return positions.data.astype(np.intp) - 1


def _outer_products(left: Matrix, right: Matrix) -> tuple[Array, Array, Array, Array, Array]:
    """List the terms left[i, e] * right[e, j] by e, with i, j, e and their factors' entries."""
    left = left.T.tocsr()
    source = entry_rows(left)
    partners = np.diff(right.indptr)[source]
    in_left = np.repeat(np.arange(left.nnz), partners)
    offsets = right.indptr[source] - (np.cumsum(partners) - partners)
    in_right = np.arange(len(in_left)) + offsets[in_left]
    factors = _entries(left)[in_left], _entries(right)[in_right]
    return left.indices[in_left], right.indices[in_right], source[in_left], *factors
