"""Pivoting methods: the last resort for small unweighted problems outside the P*(κ) class."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dger

from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Indices, Matrix, Vector

# Pivoting fills in any matrix, so the work is dense.
LARGEST_ORDER = 1000
_LARGEST_ENUMERATION = 12
_RANDOM_COVERS = 4
_PIVOT_TOLERANCE = 1e-9
_PERTURBATION = 1e-7
_PIVOTS_PER_ROW = 20


def candidates(work: Workspace) -> Iterator[tuple[str, Vector]]:
    """Methods' names and their solutions, to the accuracy that pivoting leaves."""
    form = _StandardForm(work)
    n, rng = len(form.q), np.random.default_rng(0)
    for cover in (form.unscaled_ones, np.ones(n), *rng.uniform(0.1, 1.0, (_RANDOM_COVERS, n))):
        # The perturbation breaks ties, which could make the pivots cycle.
        q = form.q + _PERTURBATION * rng.uniform(0.1, 1.0, n)
        if (z := _lemke(work, form.M, q, cover / cover.max(initial=1e-300))) is not None:
            yield "Lemke", form.to_point(z)
    if n <= _LARGEST_ENUMERATION:
        for z in _enumerate(form.M, form.q):
            yield "enumeration", form.to_point(z)


class _StandardForm:
    """The problem as z >= 0, Mz + q >= 0, with x = origin + spread @ z.

    The equations eliminate what free variables they can, and the rest split into two signed
    parts. A box's upper bound is one more row and multiplier.
    """

    def __init__(self, work: Workspace) -> None:
        problem = work.problem
        M = problem.M.toarray() if sp.issparse(problem.M) else problem.M
        has_lower, has_upper = np.isfinite(problem.lower), np.isfinite(problem.upper)
        origin = np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, 0.0))
        free = np.flatnonzero(problem.free)
        equations, solved_for = (free[part] for part in _regular_block(M[np.ix_(free, free)]))
        bounded = ~problem.free & ~problem.fixed
        rising, falling = np.flatnonzero(bounded & has_lower), np.flatnonzero(bounded & ~has_lower)
        spare_rows, spare = np.setdiff1d(free, equations), np.setdiff1d(free, solved_for)
        rows = np.concatenate([rising, spare_rows, falling, spare_rows])
        signs = np.where(np.arange(len(rows)) < len(rising) + len(spare), 1.0, -1.0)
        spread = np.eye(problem.n)[:, np.concatenate([rising, spare, falling, spare])] * signs
        if equations.size:
            inverse = np.linalg.inv(M[np.ix_(equations, solved_for)])
            spread[solved_for] = -inverse @ M[equations] @ spread
            origin[solved_for] = -inverse @ problem.slack(origin)[equations]
        boxed = np.flatnonzero(bounded & has_lower & has_upper)
        limits = spread[boxed]
        self.M = np.block(
            [[signs[:, None] * M[rows] @ spread, limits.T], [-limits, np.zeros((len(boxed),) * 2)]]
        )
        widths = (problem.upper - problem.lower)[boxed]
        self.q = np.concatenate([signs * problem.slack(origin)[rows], widths])
        self.unscaled_ones = np.abs(problem.rows[np.concatenate([rows, boxed])])
        self._origin, self._spread = origin, spread

    def to_point(self, z: Vector) -> Vector:
        return self._origin + self._spread @ z[: self._spread.shape[1]]


def _regular_block(matrix: Matrix) -> tuple[Indices, Indices]:
    """The rows and columns of a largest well-conditioned submatrix."""
    if not matrix.any():
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    triangle, columns = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    columns = columns[np.abs(triangle.diagonal()) > _PIVOT_TOLERANCE * abs(triangle[0, 0])]
    rows = scipy.linalg.qr(matrix[:, columns].T, mode="r", pivoting=True)[1]
    return rows[: len(columns)], columns


def _lemke(work: Workspace, M: Matrix, q: Vector, cover: Vector) -> Vector | None:
    """Solve w = Mz + q + cover * z0 with z0 = 0. The unknowns are numbered w, then z, then z0."""
    n = len(q)
    if q.min(initial=0.0) >= 0:
        return np.zeros(n)
    # Each row gives one basic unknown: its last entry, less the others times the nonbasic ones.
    tableau = np.asfortranarray(np.column_stack([-M, -cover, q]))
    basic, nonbasic = np.arange(n), np.arange(n, 2 * n + 1)
    row, entering = int(np.argmin(q / cover)), n
    for _ in range(100 + _PIVOTS_PER_ROW * n):
        work.monitor.check_time()
        column = tableau[:, entering].copy()
        tableau[:, entering] = np.arange(n) == row
        pivot_row = tableau[row] / column[row]
        tableau = dger(-1.0, column, pivot_row, a=tableau, overwrite_a=1)
        tableau[row] = pivot_row
        leaving = basic[row]
        basic[row], nonbasic[entering] = nonbasic[entering], leaving
        if leaving == 2 * n:
            return np.bincount(basic, tableau[:, -1], 2 * n)[n:].astype(np.float64)
        entering = int(np.argmax(nonbasic == (leaving + n) % (2 * n)))
        column = tableau[:, entering]
        blocking = np.flatnonzero(column > _PIVOT_TOLERANCE * np.abs(column).max())
        if not blocking.size:
            break
        row = blocking[np.argmin(np.maximum(tableau[blocking, -1], 0.0) / column[blocking])]
    return None


def _enumerate(M: Matrix, q: Vector) -> Iterator[Vector]:
    """Try every choice of which variables are zero, and yield the first few that work."""
    n = len(q)
    positive = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
    blocks = M * (positive[:, :, None] & positive[:, None, :])
    z = (np.linalg.pinv(blocks) @ -q) * positive
    errors = np.abs(np.minimum(z, z @ M.T + q)).max(axis=1, initial=0.0)
    yield from z[errors < _PERTURBATION][:_RANDOM_COVERS]
