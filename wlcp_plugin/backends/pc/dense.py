"""The primal-dual active-set method for a dense or small problem without weights.

`pc` tries it first. The guess comes from a start, from Douglas-Rachford splitting or, in a game,
from pivots. Most such problems end here, after one to three factorisations. Small ones are solved
by the thousand, so unlike `active_set` this scales only the rows and makes few calls into NumPy.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import lapack
from scipy.linalg.blas import dtrsv

from wlcp_plugin.backends.monitor import Monitor, Outcome
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.pivoting import first_player, solve_game
from wlcp_plugin.backends.pc.scaling import is_promising
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.linalg.matrices import (
    as_dense,
    best_storage,
    largest_size,
    multiply,
    plus_diagonal,
    smallest,
)


class DenseActiveSet:
    """Finds a solution that is exact in any units, or gives up if none comes soon."""

    def __init__(self, problem: WLCP, M: Matrix, monitor: Monitor) -> None:
        self._problem = problem
        self._M = M
        self._monitor = monitor
        sizes = np.maximum(np.maximum.reduce(M, axis=1), -np.minimum.reduce(M, axis=1))
        if np.count_nonzero(sizes) < problem.n:
            sizes[sizes == 0] = 1.0
        self._row_sizes = sizes

    @classmethod
    def if_suited(cls, problem: WLCP, monitor: Monitor) -> "DenseActiveSet | None":
        """Set the method up, unless the problem has weights, or is both large and sparse."""
        if np.count_nonzero(problem.weights):
            return None
        is_small = problem.n <= settings.DENSE_SMALL_ORDER
        M = as_dense(problem.M) if is_small else best_storage(problem.M)
        return cls(problem, M, monitor) if isinstance(M, np.ndarray) else None

    def solve(self) -> Outcome | None:
        """Start from the monitor's x0 if that is promising, and otherwise from a guess."""
        problem = self._problem
        monitor = self._monitor
        monitor.check_limits()
        nearest = self._clip(0.0)
        x = nearest if monitor.x0 is None else self._clip(monitor.x0)
        s = self._relative_slack(x)
        errors = np.minimum(np.maximum(s, x - problem.upper), x - problem.lower)
        may_be_exact = largest_size(errors) <= settings.DENSE_EXACT_START_ERROR * largest_size(x)
        if may_be_exact and self._is_exact(x) and self._accepts(x):
            monitor.method = "the starting point"
            return Outcome(x)
        if np.count_nonzero(x != nearest):
            estimate = x - settings.START_SLACK_WEIGHT * s
            if is_promising(errors, problem.q / self._row_sizes, self._M.diagonal()):
                return self._exchange(estimate)
            # A poor start may still show the active set, and so choose among several solutions.
            outcome = self._exchange(estimate, 1) if self.tries_any_start else None
            if outcome is not None:
                return outcome
        return self._solve_without_start()

    def _solve_without_start(self) -> Outcome | None:
        """Guess the active set by pivots in a bimatrix game, and otherwise by splitting."""
        problem = self._problem
        monitor = self._monitor
        is_first = first_player(problem, self._M)
        if is_first is not None:
            monitor.check_limits()
            z = solve_game(problem, self._M, is_first, monitor.check_time)
            if z is None:
                return None
            monitor.method = "Lemke"
            monitor.record(z)
            outcome = self._exchange(np.where(z > 0, z, -1.0))
            monitor.method = "Lemke"
            return outcome
        if not self._suits_splitting():
            return None
        monitor.factorizations += 1
        return self._exchange(_splitting_estimate(problem, self._M, self._row_sizes))

    def solve_from(self, x: Vector) -> Outcome | None:
        """Start from the active set at x, however far x is from a solution."""
        return self._exchange(x - settings.START_SLACK_WEIGHT * self._relative_slack(x))

    @property
    def tries_any_start(self) -> bool:
        """Whether a factorisation is so cheap that even a poor start gets one."""
        return self._problem.n <= settings.DENSE_SMALL_ORDER

    def _suits_splitting(self) -> bool:
        problem = self._problem
        positive = np.count_nonzero(self._M.diagonal() > 0)
        has_diagonal = positive >= settings.SPLITTING_MIN_DIAGONAL_SHARE * problem.n
        return bool(has_diagonal) or isinstance(best_storage(problem.M), np.ndarray)

    def _exchange(
        self, estimate: Vector, max_steps: int = settings.DENSE_MAX_STEPS
    ) -> Outcome | None:
        """Take active-set steps. The `estimate` lies beyond the bounds that are taken as active."""
        monitor = self._monitor
        lower = self._problem.lower
        upper = self._problem.upper
        inside = (lower < estimate) & (estimate < upper)
        fewest_wrong = np.inf
        idle_steps = 0
        for _ in range(max_steps):
            # 1. Fix the variables whose estimates lie beyond a bound, and solve the other rows.
            monitor.check_limits()
            monitor.method = "active set"
            monitor.linear_solver = "dense LU"
            unclipped = self._clip(estimate)
            self._solve_rows(unclipped, inside.nonzero()[0])
            x = self._without_noise(unclipped)
            monitor.record(x)

            # 2. Stop if the point is exact.
            if self._is_exact(x):
                return Outcome(x) if self._accepts(x) else None

            # 3. Estimate again, and give up unless the wrong signs become fewer.
            estimate = unclipped - self._relative_slack(unclipped)
            was_inside = inside
            inside = (lower < estimate) & (estimate < upper)
            wrong = int(np.count_nonzero(inside != was_inside))
            if wrong >= settings.FINISH_WRONG_SIGN_DECREASE * fewest_wrong:
                idle_steps += 1
            if not wrong or idle_steps == settings.DENSE_MAX_IDLE_STEPS:
                break
            fewest_wrong = min(fewest_wrong, wrong)
        return None

    def _solve_rows(self, x: Vector, inactive: Indices) -> None:
        """Change these entries of x, in place, so that their slacks vanish."""
        self._monitor.factorizations += 1
        if not inactive.size:
            return
        rows = self._M.take(inactive, axis=0)
        constants = self._problem.q[inactive]
        sizes = self._row_sizes[inactive]
        factor, pivots = _regularized_lu(rows, inactive, settings.DENSE_REGULARIZATION * sizes)
        solves = 2
        if smallest(np.abs(factor.diagonal()) / sizes) < settings.DENSE_SINGULAR_PIVOT:
            # Rounding over so small a regularisation would move x visibly along the null space.
            regularization = settings.FINISH_FIRST_REGULARIZATION * sizes
            factor, pivots = _regularized_lu(rows, inactive, regularization)
            solves = settings.DENSE_SINGULAR_SOLVES
        for _ in range(solves):
            x[inactive] -= lapack.dgetrs(factor, pivots, multiply(rows, x) + constants, 1)[0]

    def _without_noise(self, x: Vector) -> Vector:
        """Clip x, and put each variable on zero or a bound if only rounding keeps it from there."""
        problem = self._problem
        noise = ROUNDING * largest_size(x)
        x = x.copy()
        x[np.abs(x) <= noise] = 0.0
        np.putmask(x, x <= problem.lower + noise, problem.lower)
        np.putmask(x, x >= problem.upper - noise, problem.upper)
        return x

    def _is_exact(self, x: Vector) -> bool:
        """Whether each row holds against its own terms alone, however small they are."""
        point = self._monitor.assess(x)
        errors = np.abs(point.s) > ROUNDING * point.terms
        return not np.count_nonzero(errors & (point.rows > 0))

    def _accepts(self, x: Vector) -> bool:
        """An x far larger than the constants and bounds in force may be diverging."""
        problem = self._problem
        inside = (problem.lower < x) & (x < problem.upper)
        given = np.where(inside, problem.q / self._row_sizes, x)
        is_modest = largest_size(x) <= settings.QUICK_LP_GROWTH * largest_size(given)
        return is_modest and self._monitor.accepts(x)

    def _relative_slack(self, x: Vector) -> Vector:
        return (multiply(self._M, x) + self._problem.q) / self._row_sizes

    def _clip(self, x: Vector | float) -> Vector:
        return np.minimum(np.maximum(x, self._problem.lower), self._problem.upper)


def _regularized_lu(rows: Matrix, columns: Indices, diagonal: Vector) -> tuple[Matrix, Indices]:
    """Factor the transpose of rows[:, columns] + diag(diagonal), which LAPACK reads in place."""
    block = rows.take(columns, axis=1)
    block.ravel()[:: len(columns) + 1] += diagonal
    return lapack.dgetrf(block.T, overwrite_a=1)[:2]


def _splitting_estimate(problem: WLCP, M: Matrix, diagonal: Vector) -> Vector:
    """Estimate x - s/D, which lies beyond a bound just where that bound is active.

    With D the positive `diagonal`, and c the point r clipped to the bounds, one sweep of
    Douglas-Rachford splitting is

        r += relaxation * ((M + D)⁻¹ (D(2c - r) - q) - c).

    For any monotone M, r tends to x - s/D. One factorisation serves every sweep.
    """
    n = problem.n
    lower = problem.lower
    upper = problem.upper
    sweeps = settings.SPLITTING_MIN_SWEEPS + n // settings.SPLITTING_UNKNOWNS_PER_SWEEP
    sweeps = min(sweeps, settings.SPLITTING_MAX_SWEEPS)
    if n <= settings.SPLITTING_SMALL_ORDER:
        return _sweep_by_one_product(problem, M, diagonal, sweeps)
    solve = _factor(M, diagonal)
    r = np.clip(0.0, lower, upper)
    for _ in range(sweeps):
        c = np.minimum(np.maximum(r, lower), upper)
        r += settings.SPLITTING_RELAXATION * (solve(diagonal * (c + c - r) - problem.q) - c)
    return r


def _factor(M: Matrix, diagonal: Vector) -> Callable[[Vector], Vector]:
    """Factor M + diag(diagonal): by Cholesky if it looks symmetric and is definite, else LU."""
    # LAPACK reads the transpose in place. A matrix that only looks symmetric costs a poor guess.
    if np.array_equal(M[[0, -1]], M[:, [0, -1]].T):
        root, failed = lapack.dpotrf(plus_diagonal(M, diagonal).T, lower=1, overwrite_a=1, clean=0)
        if not failed:
            return lambda rhs: dtrsv(root, dtrsv(root, rhs, lower=1), lower=1, trans=1)
    factor, pivots, _ = lapack.dgetrf(plus_diagonal(M, diagonal).T, overwrite_a=1)
    return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]


def _sweep_by_one_product(problem: WLCP, M: Matrix, diagonal: Vector, sweeps: int) -> Vector:
    """Take the same sweeps, each as one matrix times the vector (r, c, 1)."""
    n = problem.n
    lower = problem.lower
    upper = problem.upper
    factor, pivots, _ = lapack.dgetrf(plus_diagonal(M, diagonal).T, overwrite_a=1)
    inverse = lapack.dgetri(factor, pivots, overwrite_lu=1)[0].T * -settings.SPLITTING_RELAXATION
    on_r = inverse * diagonal
    sweep = np.concatenate([on_r, -2.0 * on_r, inverse.dot(problem.q)[:, None]], axis=1)
    sweep += _plain_terms(n)
    state = np.zeros(2 * n + 1)
    r = state[:n]
    c = state[n:-1]
    state[-1] = 1.0
    capped = upper[upper.argmin()] < np.inf
    for _ in range(sweeps):
        np.maximum(np.minimum(r, upper) if capped else r, lower, out=c)
        r[...] = sweep.dot(state)
    return r


@cache
def _plain_terms(n: int) -> Matrix:
    """Return the matrix of r - relaxation * c."""
    return np.eye(n, 2 * n + 1) - settings.SPLITTING_RELAXATION * np.eye(n, 2 * n + 1, n)
