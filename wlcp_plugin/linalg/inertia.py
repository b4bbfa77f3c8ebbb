"""Whether a quadratic objective is convex, without which its KKT points need not be optimal."""

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.superlu import sparse_lu

# Negative curvature this slight, relative to a unit diagonal, comes from rounding the data.
_SEMIDEFINITE_TOL = 1e-9
# With this on its diagonal, a constraint acts as a stiff penalty and needs no pivoting. That costs
# digits, so with constraints the negative curvature that is let pass is larger.
_CONSTRAINT_REGULARIZATION = 1e-8
SLIGHT = 1e-6
# Up to this order, a dense Cholesky factorisation takes less time than a call to SuperLU.
_MAX_DENSE = 150


def nonconvex_variables(hessian: Matrix) -> Indices:
    """Find variables among which the curvature is negative, or none if it is semidefinite."""
    hessian = hessian.tocsr()
    n = hessian.shape[0]
    rows = csr.entry_rows(hessian)
    columns = hessian.indices
    is_diagonal = rows == columns
    diagonal = np.bincount(rows[is_diagonal], hessian.data[is_diagonal], n)
    used = _is_used(hessian)
    negative = (used & (diagonal <= 0)).nonzero()[0]
    if negative.size or is_diagonal.all():
        return negative
    scales = np.zeros(n)
    scales[used] = diagonal[used] ** -0.5
    is_kept = used[rows] & used[columns]
    unit = _scaled(csr.keep_entries(hessian, is_kept), scales)
    if (np.bincount(rows[is_kept], np.abs(unit.data), n) <= 2.0).all():  # Diagonally dominant.
        return negative
    variables = used.nonzero()[0]
    unit = csr.take_columns(csr.take_rows(unit, variables), variables)
    return variables[_in_indefinite_part(unit, np.full(len(variables), _SEMIDEFINITE_TOL), 0)]


def nonconvex_along(
    hessian: Matrix, normals: Matrix, compliance: Vector, slight: float = SLIGHT
) -> Indices:
    """Find variables among which the curvature is negative, for moves d with normals @ d = 0.

    This is the inertia test of the KKT matrix [[H, A'], [A, -diag(compliance)]]. A row with a
    positive `compliance` need not hold, but adds (normal @ d)² / compliance to the curvature.
    Scaled curvature above -`slight` passes.
    """
    n = hessian.shape[0]
    negative = nonconvex_variables(hessian)
    if not negative.size:
        return negative
    hessian = hessian.tocsr()
    normals = normals.tocsr()
    count = len(compliance)
    of_normals = n + csr.entry_rows(normals)
    last = np.arange(n, n + count)
    values = np.concatenate([hessian.data, normals.data, normals.data, -compliance])
    rows = np.concatenate([csr.entry_rows(hessian), of_normals, normals.indices, last])
    columns = np.concatenate([hessian.indices, normals.indices, of_normals, last])
    whole = csr.without_zeros(csr.of_entries(values, rows, columns, (n + count, n + count)))
    shift = np.array([slight, -_CONSTRAINT_REGULARIZATION]).repeat([n, count])
    is_negative = _in_indefinite_part(_scaled(whole, symmetric_scales(whole)), shift, count)
    return (is_negative[:n] & _is_used(hessian)).nonzero()[0]


def _is_used(matrix: Matrix) -> Mask:
    return np.bincount(csr.entry_rows(matrix), np.abs(matrix.data), matrix.shape[0]) > 0


def _scaled(matrix: Matrix, scales: Vector) -> Matrix:
    with np.errstate(all="ignore"):
        entries = scales[csr.entry_rows(matrix)] * matrix.data * scales[matrix.indices]
    return csr.with_values(matrix, entries)


def _is_convex(matrix: Matrix, constraints: int) -> bool:
    """Whether H + A'D⁻¹A is positive definite, in the dense matrix [[H, A'], [A, -D]].

    Then that has just one negative eigenvalue for each constraint.
    """
    n = len(matrix) - constraints
    normals = matrix[n:, :n]
    with np.errstate(all="ignore"):
        complement = matrix[:n, :n] - normals.T / matrix.diagonal()[n:] @ normals
    return bool(np.isfinite(complement).all() and dpotrf(complement)[1] == 0)


def _in_indefinite_part(matrix: Matrix, shift: Vector, constraints: int) -> Mask:
    """Mark each connected component that has more negative eigenvalues than constraints.

    The constraints are the last rows, and `shift` is added to the diagonal.
    """
    n = matrix.shape[0]
    if n <= _MAX_DENSE and _is_convex(matrix.toarray() + np.diag(shift), constraints):
        return np.zeros(n, dtype=bool)
    matrix = sp.csc_matrix(matrix + sp.diags_array(shift))
    try:
        factors = sparse_lu(matrix, "MMD_AT_PLUS_A", pivoting=False)
    except LinAlgError:
        return np.ones(n, dtype=bool)
    # With the pivots on the diagonal, their signs are the eigenvalues' (Sylvester's law).
    is_negative = factors.U.diagonal()[factors.perm_c] <= 0
    excess = 1.0 * is_negative - (np.arange(n) >= n - constraints)
    excess[factors.perm_r != factors.perm_c] = n
    part = connected_components(matrix, directed=False)[1]
    return np.bincount(part, excess)[part] > 0
