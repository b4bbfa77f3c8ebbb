"""What `pc` tries first on a dense, unweighted problem: guess the active set, and solve on it.

Most such problems end here, after two or three factorisations. Small ones are solved by the
thousand in sweeps, so this code scales nothing but the rows and makes few calls into NumPy.
"""

import numpy as np
from scipy.linalg import lapack

from wlcp_plugin.backends.active_set import ROUNDING
from wlcp_plugin.backends.monitor import Monitor, Outcome
from wlcp_plugin.backends.workspace import NOTABLE_GROWTH
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.matrices import largest_size, multiply

_RELAXATION = 1.6
_REGULARIZATION = 1e-12
_MOST_STEPS = 12


def dense_shortcut(problem: WLCP, dense: Matrix, monitor: Monitor) -> Outcome | None:
    """A solution that is exact in any units, or None if the guess does not lead to one soon."""
    monitor.check_limits()
    monitor.method, monitor.linear_solver = "active set", "dense LU"
    lower, upper, magnitudes = problem.lower, problem.upper, np.abs(dense)
    largest = magnitudes.max(axis=1)
    largest[largest == 0] = 1.0
    M, q = dense / largest[:, None], problem.q / largest
    if monitor.x0 is None:
        monitor.factorizations += 1
        estimate = _splitting_estimate(M, q, lower, upper)
    else:
        estimate = monitor.x0 - multiply(M, monitor.x0) - q
    fewest_wrong, patience = np.inf, 2
    for _ in range(_MOST_STEPS):
        monitor.check_limits()
        monitor.factorizations += 1
        x = np.minimum(np.maximum(estimate, lower), upper)
        inside = (lower < x) & (x < upper)
        moving = inside.nonzero()[0]
        s = _solve_rows(M, q, x, moving)
        estimate = x - s
        noise = ROUNDING * largest_size(x)
        x = np.where(x <= lower + noise, lower, np.where(x >= upper - noise, upper, x))
        monitor.record(x)
        s = multiply(dense, x) + problem.q
        noises = ROUNDING * (multiply(magnitudes, np.abs(x)) + np.abs(problem.q))
        errors = ((s > noises) & (x > lower)) | ((s < -noises) & (x < upper))
        if not np.count_nonzero(errors):
            return Outcome(x) if _is_modest(x, q, moving) and monitor.accepts(x) else None
        wrong = np.count_nonzero(inside != (lower < estimate) & (estimate < upper))
        if wrong >= 0.7 * fewest_wrong:
            patience -= 1
        if not (wrong and patience):
            break
        fewest_wrong = min(fewest_wrong, int(wrong))
    return None


def _splitting_estimate(M: Matrix, q: Vector, lower: Vector, upper: Vector) -> Vector:
    """An estimate of x - s, which lies beyond a bound just where x rests on it.

    These are Douglas-Rachford sweeps, which converge for any monotone M. One factorisation of
    M + I serves them all, and each costs far less than a factorisation.
    """
    n = len(q)
    shifted = M.copy()
    shifted.ravel()[:: n + 1] += 1.0
    factor, pivots, _ = lapack.dgetrf(shifted.T, overwrite_a=1)
    v = reflected = np.minimum(np.maximum(0.0, lower), upper)
    for _ in range(min(11 + n // 20, 40)):
        x = lapack.dgetrs(factor, pivots, v - q, 1)[0]
        reflected = x + x - v
        v = v + _RELAXATION * (np.minimum(np.maximum(reflected, lower), upper) - x)
    return reflected


def _solve_rows(M: Matrix, q: Vector, x: Vector, moving: Indices) -> Vector:
    """Change these entries of x, in place, so that their slacks vanish. Returns the slacks."""
    s = multiply(M, x) + q
    if moving.size:
        block = M.take(moving, axis=0).take(moving, axis=1)
        block.ravel()[:: len(moving) + 1] += _REGULARIZATION
        factor, pivots, _ = lapack.dgetrf(block.T, overwrite_a=1)
        for _ in range(2):
            x[moving] -= lapack.dgetrs(factor, pivots, s[moving], 1)[0]
            s = multiply(M, x) + q
    return s


def _is_modest(x: Vector, q: Vector, moving: Indices) -> bool:
    """Whether the data explain the size of x. If not, it may be diverging."""
    data = x.copy()
    data[moving] = q[moving]
    return largest_size(x) <= NOTABLE_GROWTH * largest_size(data)
