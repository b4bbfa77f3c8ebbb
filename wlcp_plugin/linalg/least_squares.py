"""Damped (Tikhonov-regularised) least squares: minimise ‖Ax - b‖² + λ‖x‖², for A of any rank.

For a large sparse A, forming A'A would square the condition number and fill in a whole block for
each dense row. So two methods here factor an augmented system. `_solve_augmented` refines one
solution from factors without pivoting. `damped_factors` pivots, for a tiny λ and many right-hand
sides.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.linalg.matrices import as_dense, dot, multiply, stored_values
from wlcp_plugin.linalg.superlu import sparse_lu
from wlcp_plugin.linalg.system import NewtonSystem

# In an equilibrated matrix, a singular value below this counts as zero.
RANK_TOL = 1e-10
# Up to so many unknowns, these dense methods are the quicker on a sparse matrix too.
_MAX_SVD_UNKNOWNS = 150
_MAX_CHOLESKY_UNKNOWNS = 400
# With a damping above this share of ‖A‖², the normal equations keep at least four digits.
_MIN_NORMAL_DAMPING = 1e-12
# The SVD takes singular values below this share of the largest for rounding errors.
_SVD_CUTOFF = 1e-13
# These let an augmented system be factored without pivoting. Iterative refinement removes them.
_STEP_REGULARIZATION = 1e-12
_PROJECTION_REGULARIZATION = 1e-11


def damped_solution(A: Matrix, b: Vector, damping: float, fixed: Mask) -> Vector:
    """Return the minimiser for λ = `damping` with x[fixed] = 0, or NaN if data are not finite."""
    n = A.shape[1]
    if not np.isfinite(stored_values(A).sum() + b.sum() + damping):
        return np.full(n, np.nan)  # LAPACK would print its complaint.
    is_dense = isinstance(A, np.ndarray)
    entries = stored_values(A).ravel()
    is_well_damped = damping > _MIN_NORMAL_DAMPING * dot(entries, entries)
    if is_well_damped and (is_dense or n <= _MAX_CHOLESKY_UNKNOWNS):
        return _solve_normal_equations(as_dense(A) * ~fixed, b, damping)
    if is_dense or n <= _MAX_SVD_UNKNOWNS:
        stacked = np.vstack([as_dense(A) * ~fixed, np.sqrt(damping) * np.eye(n)])
        return np.linalg.lstsq(stacked, np.append(b, np.zeros(n)), rcond=_SVD_CUTOFF)[0]
    fixed = np.append(fixed, np.zeros(len(b), dtype=bool))
    return _solve_augmented(A, b, (damping, 1.0), (_STEP_REGULARIZATION,) * 2, fixed)


def _solve_normal_equations(A: Matrix, b: Vector, damping: float) -> Vector:
    """Solve (A'A + λI)x = A'b by Cholesky's method, for a dense A."""
    normal = blas.dsyrk(1.0, A.T)
    normal.flat[:: len(normal) + 1] += damping
    _, x, info = lapack.dposv(normal, multiply(A.T, b), overwrite_a=1)
    if info:
        raise LinAlgError("The normal equations are not positive definite.")
    return x


def null_space_projection(A: Matrix, x: Vector) -> Vector:
    """Return the point nearest to x at which A @ x vanishes, for a sparse A."""
    return x - _solve_augmented(A, A @ x, (1.0, 0.0), (0.0, _PROJECTION_REGULARIZATION))


def _solve_augmented(
    A: Matrix,
    b: Vector,
    weights: tuple[float, float],
    regularizations: tuple[float, float],
    fixed: Mask | None = None,
) -> Vector:
    """Solve αx - A'y = 0 and Ax + βy = b for x, with the `weights` (α, β).

    That is the minimiser for λ = αβ. With β = 0 it is the solution of Ax = b that has least norm.
    """
    m, n = A.shape
    matrix = sp.block_array([[None, -A.T], [A, None]], format="csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    system = NewtonSystem(matrix, unknowns=min(m, n))
    system.factor(np.repeat(weights, [n, m]), np.repeat(regularizations, [n, m]), fixed)
    return system.solve(np.append(np.zeros(n), b))[:n]


def damped_factors(A: Matrix) -> Any:
    """Return the LU factors of [[δI, A], [A', -δI]], for an equilibrated A and δ = `RANK_TOL`.

    For the right-hand side (b, 0), the solution is ((b - Ax) / δ, x), where x is the minimiser for
    λ = δ². The right-hand side (0, b) does the same for A'.
    """
    return sparse_lu(quasi_definite(A, RANK_TOL))


def quasi_definite(A: Matrix, shift: float) -> Matrix:
    """Return [[shift·I, A], [A', -shift·I]], for a CSR matrix A."""
    m, n = A.shape
    transpose = csr.transposed(A)
    A = csr.transposed(transpose)  # This sorts each row.
    # The diagonal entry comes first in each upper row, and last in each lower one.
    places = np.concatenate([A.indptr[:-1], A.nnz + transpose.indptr[1:]])
    diagonal = np.arange(m + n)
    values = np.concatenate([A.data, transpose.data])
    values = np.insert(values, places, np.where(diagonal < m, shift, -shift))
    columns = np.insert(np.concatenate([A.indices + m, transpose.indices]), places, diagonal)
    lengths = np.concatenate([csr.row_lengths(A), csr.row_lengths(transpose)]) + 1
    return csr.of(values, columns, csr.pointers_of(lengths), (m + n, m + n))
