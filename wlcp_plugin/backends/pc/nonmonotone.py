"""Methods for small unweighted problems outside the P*(κ) class, where the path may lead nowhere.

They are complementary pivoting and a search from random starts. Both work on a dense LCP with
nothing but lower bounds of zero.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from wlcp_plugin.backends.fischer_burmeister import phi
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.pivoting import lemke
from wlcp_plugin.backends.pc.scaling import ScaledProblem
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.linalg.matrices import as_dense


class StandardForm:
    """The problem as z >= 0, Mz + q >= 0, with x = origin + basis @ z.

    The equations eliminate what free variables they can, and the rest split into two signed
    parts. A box's upper bound is one more row and multiplier.
    """

    def __init__(self, problem: ScaledProblem) -> None:
        M = as_dense(problem.M)
        has_lower = np.isfinite(problem.lower)
        has_upper = np.isfinite(problem.upper)
        origin = np.where(has_lower, problem.lower, np.where(has_upper, problem.upper, 0.0))
        free = np.flatnonzero(problem.free)
        equations, solved_for = (free[part] for part in _regular_block(M[np.ix_(free, free)]))
        bounded = ~problem.free & ~problem.fixed
        rising = np.flatnonzero(bounded & has_lower)
        falling = np.flatnonzero(bounded & ~has_lower)
        spare_rows = np.setdiff1d(free, equations)
        spare = np.setdiff1d(free, solved_for)
        rows = np.concatenate([rising, spare_rows, falling, spare_rows])
        signs = np.where(np.arange(len(rows)) < len(rising) + len(spare), 1.0, -1.0)
        basis = np.eye(problem.n)[:, np.concatenate([rising, spare, falling, spare])] * signs
        if equations.size:
            inverse = np.linalg.inv(M[np.ix_(equations, solved_for)])
            basis[solved_for] = -inverse @ M[equations] @ basis
            origin[solved_for] = -inverse @ problem.slack(origin)[equations]
        boxed = np.flatnonzero(bounded & has_lower & has_upper)
        limits = basis[boxed]
        self.M = np.block(
            [[signs[:, None] * M[rows] @ basis, limits.T], [-limits, np.zeros((len(boxed),) * 2)]]
        )
        widths = (problem.upper - problem.lower)[boxed]
        self.q = np.concatenate([signs * problem.slack(origin)[rows], widths])
        self.unscaled_ones = np.abs(problem.rows[np.concatenate([rows, boxed])])
        """The covering vector that is all ones in the user's units."""
        self._origin = origin
        self._basis = basis

    def to_point(self, z: Vector) -> Vector:
        return self._origin + self._basis @ z[: self._basis.shape[1]]


def _regular_block(matrix: Matrix) -> tuple[Indices, Indices]:
    """Find the rows and columns of a largest well-conditioned submatrix, by pivoted QR."""
    if not matrix.any():
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    triangle, columns = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    columns = columns[np.abs(triangle.diagonal()) > settings.QR_MIN_PIVOT * abs(triangle[0, 0])]
    rows = scipy.linalg.qr(matrix[:, columns].T, mode="r", pivoting=True)[1]
    return rows[: len(columns)], columns


def pivot(form: StandardForm, check_time: Callable[[], None]) -> Iterator[Vector]:
    """Yield solutions by complementary pivoting, with covers of ones in either units."""
    return lemke(form.M, form.q, [form.unscaled_ones, np.ones(len(form.q))], check_time)


def multistart(form: StandardForm, check_time: Callable[[], None]) -> Iterator[Vector]:
    """Yield near-solutions, by Levenberg-Marquardt steps from random starts.

    The equations are z + w - √(z² + w² + 2μ) = 0, with w = Mz + q. There is no line search, which
    would settle in a local minimum.
    """
    M = form.M
    q = form.q
    n = len(form.q)
    rng = np.random.default_rng(0)
    shape = (settings.MULTISTART_BATCH, n)
    rounds = min(settings.MULTISTART_MAX_ROUNDS, settings.MULTISTART_MAX_WORK // n**3) if n else 0
    for _ in range(rounds):
        z = rng.exponential(1.0, shape) * (rng.random(shape) < settings.MULTISTART_POSITIVE_SHARE)
        for _ in range(settings.MULTISTART_STEPS):
            check_time()
            w = z @ M.T + q
            errors = np.nan_to_num(np.abs(np.minimum(z, w)).max(axis=1), nan=np.inf)
            if errors.min() < settings.MULTISTART_TOLERANCE:
                yield z[errors.argmin()]
                break
            smoothing = settings.MULTISTART_SMOOTHING * np.minimum(errors, 1.0)[:, None] ** 2
            values, in_z, in_w = phi(z, w, smoothing)
            jacobians = in_w[:, :, None] * M + in_z[:, :, None] * np.eye(n)
            damping = settings.MULTISTART_DAMPING * np.minimum(np.square(values).sum(axis=1), 1.0)
            damping += settings.MULTISTART_MIN_DAMPING
            transposes = jacobians.transpose(0, 2, 1)
            normal = transposes @ jacobians + damping[:, None, None] * np.eye(n)
            try:
                z = z - np.linalg.solve(normal, transposes @ values[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
