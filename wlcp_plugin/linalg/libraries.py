"""Sparse factorisations by qdldl, feral and SuperLU, each behind the protocol `Factor`."""

from typing import Any

import feral
import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from wlcp_plugin.core.csr import entry_rows, with_values
from wlcp_plugin.linalg.matrices import Array, Matrix
from wlcp_plugin.linalg.superlu import sparse_lu

# With pivoting, feral takes a diagonal entry that is at least this share of its column's largest.
# A higher threshold delays more pivots, which causes fill.
_PIVOT_THRESHOLD = 1e-4


class QdldlFactor:
    """LDL' column by column, without pivoting, for a quasi-definite matrix with little fill."""

    name = "sparse LDL' (qdldl)"

    def __init__(self, pattern: Matrix) -> None:
        # The rows of the lower triangle are the columns of the upper one.
        self._entries, indices, indptr = _select(pattern, pattern.indices <= entry_rows(pattern))
        self._upper = sp.csc_matrix((np.ones(len(indices)), indices, indptr), shape=pattern.shape)
        self._solver: Any = None

    def factor(self, values: Array) -> None:
        self._upper.data = values.take(self._entries)
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
                # Unlike the constructor, this stops at a zero pivot and raises nothing.
                if not self._solver.factors()[1].all():
                    raise LinAlgError("The matrix has a zero pivot.")
        except (RuntimeError, ValueError) as error:
            raise LinAlgError(str(error)) from error

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class FeralFactor:
    """Multifrontal LDL' with dense kernels, and with threshold pivoting if that is asked for."""

    name = "sparse LDL' (feral)"

    def __init__(self, pattern: Matrix, pivoting: bool) -> None:
        self._entries, self._lower = _feral_matrix(pattern)
        self._rows = entry_rows(pattern)[self._entries]
        self._columns = pattern.indices[self._entries]
        self._on_diagonal = np.flatnonzero(self._rows == self._columns)
        self._solver = feral.Solver(
            # Its pool takes every core, and cannot be told of the user's limit on threads.
            parallel=False,
            ordering="amf",
            scaling="infnorm" if pivoting else "none",
            pivot_threshold=_PIVOT_THRESHOLD if pivoting else 0.0,
        )

    def factor(self, values: Array) -> None:
        values = values.take(self._entries)
        # Next to one huge pivot, feral would take the ordinary ones for zeros.
        scales = 1.0 / np.sqrt(np.maximum(np.abs(values[self._on_diagonal]), 1.0))
        self._scales = scales
        self._lower.set_values(values * scales.take(self._rows) * scales.take(self._columns))
        try:
            status, _ = self._solver.factor(self._lower)
        except (feral.FeralError, ValueError) as error:
            raise LinAlgError(str(error)) from error
        if status != feral.FactorStatus.SUCCESS:
            raise LinAlgError("The matrix is singular.")

    def solve(self, rhs: Array) -> Array:
        return self._scales * self._solver.solve(self._scales * rhs)


class SuperLUFactor:
    """LU with the pivots on the diagonal in a given `order`, or with partial pivoting if None."""

    name = "sparse LU (SuperLU)"

    def __init__(self, pattern: Matrix, order: Array | None) -> None:
        self._pivoting = order is None
        self._order = np.arange(pattern.shape[0]) if order is None else order
        # Positions count from 1, as SciPy may drop a zero.
        positions = with_values(pattern, np.arange(1.0, pattern.nnz + 1))
        if order is not None:
            # SuperLU would repeat its own ordering at every factorisation.
            positions = positions[order][:, order]
        self._positions = positions.tocsc()
        self._entries = self._positions.data.astype(np.intp) - 1

    def factor(self, values: Array) -> None:
        positions = self._positions
        matrix = sp.csc_array((values.take(self._entries), positions.indices, positions.indptr))
        self._lu = None  # Free the old factor before the new one is built.
        self._lu = sparse_lu(matrix, "COLAMD" if self._pivoting else "NATURAL", self._pivoting)

    def solve(self, rhs: Array) -> Array:
        assert self._lu is not None
        x = np.empty(len(rhs))
        x[self._order] = self._lu.solve(rhs[self._order])
        return x


def symbolic_analysis(pattern: Matrix, symmetric: bool) -> tuple[Array, Array]:
    """Return an order of elimination for A + A', and the lengths of its factor's columns.

    A symmetric pattern is ordered by minimum degree, as qdldl will order it.
    """
    if not symmetric:
        ones = with_values(pattern, np.ones(pattern.nnz))
        pattern = (ones + ones.T).tocsr()
    analysis = feral.analyze(_feral_matrix(pattern)[1], ordering="amd" if symmetric else "amf")
    return np.asarray(analysis.perm), np.asarray(analysis.col_counts, dtype=np.float64)


def analysis_bytes(pattern: Matrix) -> int:
    """Estimate the memory for `symbolic_analysis`, which aborts the process if it runs out.

    The coefficients cover what was measured on banded, grid and random patterns with up to 10⁸
    entries in the factor. Beyond that the need grows with the fill, which is not yet known.
    """
    n = pattern.shape[0]
    return 400 * n + 20 * pattern.nnz + 200 * min(pattern.nnz, 10 * n)


def _select(pattern: Matrix, keep: Array) -> tuple[Array, Array, Array]:
    """Return the positions, column indices and row pointers of the entries to keep."""
    entries = np.flatnonzero(keep)
    return entries, pattern.indices[entries], np.searchsorted(entries, pattern.indptr)


def _feral_matrix(pattern: Matrix) -> tuple[Array, Any]:
    """Return the positions of one triangle's entries in a symmetric pattern, and that triangle."""
    pattern.sort_indices()
    entries, indices, indptr = _select(pattern, pattern.indices >= entry_rows(pattern))
    indptr = indptr.astype(np.int64)
    indices = indices.astype(np.int64)
    return entries, feral.CscMatrix(pattern.shape[0], indptr, indices, np.ones(len(entries)))
