"""Lemke's pivoting method: the last resort for small problems outside the P*(κ) class."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dger

from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.linalg.matrices import multiply

# The inverse of the basis is dense, whatever M is.
LARGEST_ORDER = 1000
_PIVOT_TOLERANCE = 1e-10
_PIVOTS_PER_ROW = 20


def lemke(work: Workspace, seed: int) -> Vector | None:
    """A solution of an unweighted problem, to the accuracy that pivoting leaves, or None.

    Seed 0 uses the classical covering vector of ones, and any other a random one.
    """
    problem = work.problem
    has_lower, has_upper = np.isfinite(problem.lower), np.isfinite(problem.upper)
    # x = origin + spread @ z with z >= 0; a box's upper bound is one more row and multiplier.
    origin = np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, 0.0))
    rising = np.flatnonzero((has_lower | ~has_upper) & ~problem.fixed)
    identity = sp.eye_array(problem.n, format="csc")
    spread = sp.hstack([identity[:, rising], -identity[:, np.flatnonzero(~has_lower)]]).tocsr()
    boxed = np.flatnonzero(has_lower & has_upper & ~problem.fixed)
    limits = spread[boxed]
    M = sp.block_array([[spread.T @ sp.csr_array(problem.M) @ spread, limits.T], [-limits, None]])
    q = np.concatenate([spread.T @ problem.slack(origin), (problem.upper - problem.lower)[boxed]])
    cover = np.random.default_rng(seed).uniform(0.1, 1.0, len(q)) if seed else np.ones(len(q))
    z = _pivot_to_solution(work, M.tocsc(), q, cover)
    return None if z is None else origin + spread @ z[: spread.shape[1]]


def _pivot_to_solution(work: Workspace, M: Matrix, q: Vector, cover: Vector) -> Vector | None:
    """Solve w = Mz + q + cover * z0 with z0 = 0. The unknowns are numbered w, then z, then z0."""
    n = len(q)
    if q.min(initial=0.0) >= 0:
        return np.zeros(n)
    columns = sp.hstack([sp.eye_array(n), -M, -cover[:, None]]).tocsc()
    basis, inverse, values = np.arange(n), np.eye(n, order="F"), q.copy()
    entering = 2 * n
    for _ in range(100 + _PIVOTS_PER_ROW * n):
        work.monitor.check_time()
        entries = slice(*columns.indptr[entering : entering + 2])
        column = multiply(inverse[:, columns.indices[entries]], columns.data[entries])
        if entering == 2 * n:
            row = n - 1 - int(np.argmin((q / cover)[::-1]))
        elif (row := _leaving_row(values, column, inverse, basis == 2 * n)) < 0:
            return None
        pivot_row, value = inverse[row] / column[row], values[row] / column[row]
        inverse = dger(-1.0, column, pivot_row, a=inverse, overwrite_a=1)
        values = np.maximum(values - value * column, 0.0)
        inverse[row], values[row] = pivot_row, value
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * n:
            return np.bincount(basis, values, 2 * n)[n:]
        entering = (leaving + n) % (2 * n)
    return None


def _leaving_row(values: Vector, column: Vector, inverse: Matrix, artificial: Vector) -> int:
    """The ratio test, with ties broken lexicographically against cycling; -1 on a ray."""
    rows = np.flatnonzero(column > _PIVOT_TOLERANCE * np.abs(column).max(initial=0.0))
    if not rows.size:
        return -1
    for key in (values, *inverse.T):
        ratios = key[rows] / column[rows]
        least = ratios.min()
        tied = rows[ratios <= least + 1e-12 * (1 + abs(least))]
        if len(tied) <= 1 or artificial[tied].any():
            return int(tied[artificial[tied].argmax()]) if tied.size else -1
        rows = tied
    return int(rows[0])
