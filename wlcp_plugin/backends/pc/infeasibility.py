"""Search for a Farkas certificate of infeasibility. The dispatcher checks whatever is found."""

import numpy as np
import scipy
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.scaling import ScaledProblem
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.certificate import multiplier_bounds, proves_infeasible
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.least_squares import null_space_projection
from wlcp_plugin.linalg.matrices import dot, multiply_transposed


def find_certificate(problem: WLCP, monitor: Monitor) -> Vector | None:
    """Find a vector that `proves_infeasible` by linear programming, or return None."""
    scaled = ScaledProblem(problem)
    for strict in (False, True) if problem.weights.any() else (False,):
        monitor.check_time()
        multipliers = _farkas_multipliers(scaled, strict, monitor.seconds_left())
        if multipliers is not None:
            certificate = certificate_near(problem, scaled, multipliers)
            if certificate is not None:
                return certificate
    monitor.check_time()
    return None


def certificate_near(problem: WLCP, scaled: ScaledProblem, y: Vector) -> Vector | None:
    """Round and project approximate multipliers of the scaled rows into a proof, if possible."""
    y = np.clip(y, *multiplier_bounds(scaled.lower, scaled.upper))
    largest = np.abs(y).max()
    if not 0 < largest < np.inf:
        return None
    for noise in settings.CERTIFICATE_NOISE_LEVELS:
        cleaned = np.where(np.abs(y) > noise * largest, y / largest, 0.0)
        must_vanish = np.zeros(scaled.n, dtype=bool)
        for _ in range(settings.CERTIFICATE_MAX_PROJECTIONS):
            certificate = scaled.original_multipliers(cleaned)
            if proves_infeasible(problem, certificate):
                return certificate
            try:
                must_vanish |= _must_vanish(scaled, cleaned, settings.CERTIFICATE_SUM_NOISE * noise)
                cleaned = _project(scaled, cleaned, must_vanish)
            except LinAlgError:
                break
            if not np.abs(cleaned).max() > 0.5:
                break
    return None


def resembles_certificate(scaled: ScaledProblem, y: Vector) -> bool:
    """Whether y at least rules out solutions of ordinary size: a cheap test before the clean-up."""
    y = np.clip(y, *multiplier_bounds(scaled.lower, scaled.upper))
    column_sums = multiply_transposed(scaled.M, y)
    is_large = scaled.n > settings.CERTIFICATE_LARGE_ORDER
    radius = settings.CERTIFICATE_LARGE_RADIUS if is_large else settings.CERTIFICATE_RADIUS
    best_x = np.clip(scaled.nearest + np.sign(column_sums) * radius, scaled.lower, scaled.upper)
    return dot(column_sums, best_x) + dot(scaled.q, y) < 0


def _must_vanish(scaled: ScaledProblem, y: Vector, noise: float) -> Mask:
    """Mark the entries of M'y that should vanish."""
    column_sums = multiply_transposed(scaled.M, y)
    size = multiply_transposed(scaled.magnitudes, np.abs(y))
    unbounded = np.isinf(np.where(column_sums > 0, scaled.upper, scaled.lower))
    return (size > 0) & (unbounded | (np.abs(column_sums) <= noise * size))


def _project(scaled: ScaledProblem, y: Vector, must_vanish: Mask) -> Vector:
    """Project y, within its support, so that these entries of M'y vanish."""
    support = np.flatnonzero(y)
    coupling = sp.csr_array(scaled.M[support])[:, np.flatnonzero(must_vanish)]
    moved = y.copy()
    moved[support] = null_space_projection(coupling.T, y[support])
    moved[np.abs(moved) < settings.CERTIFICATE_CANCELLED_SHARE * np.abs(y)] = 0.0
    return np.clip(moved, *multiplier_bounds(scaled.lower, scaled.upper))


def _farkas_multipliers(scaled: ScaledProblem, strict: bool, seconds: float) -> Vector | None:
    """Return the multipliers of a linear program that measures how nearly the rows can hold.

    It minimises the total violation or, if `strict`, maximises the least side of a weighted pair.
    """
    n = scaled.n
    least, most = multiplier_bounds(scaled.lower, scaled.upper)
    at_least = np.flatnonzero(most > 0)
    at_most = np.flatnonzero(least < 0)
    rows = np.concatenate([at_least, at_most])
    signs = np.concatenate([np.ones(len(at_least)), -np.ones(len(at_most))])
    if not rows.size:
        return None
    M = sp.csr_array(scaled.M)
    conditions = sp.diags_array(signs) @ M[rows]
    if strict:
        inward = np.where(np.isfinite(scaled.lower), 1.0, -1.0) * (scaled.weights > 0)
        margin = signs * (M @ inward)[rows] - (scaled.weights[rows] > 0)
        extra = sp.csr_array(margin[:, None])
        costs = np.array([-1.0])
        limits = (-1.0, 1.0)
    else:
        extra = sp.eye_array(len(rows))
        costs = np.ones(len(rows))
        limits = (0.0, np.inf)
    solution = scipy.optimize.linprog(
        np.concatenate([np.zeros(n), costs]),
        A_ub=-sp.hstack([conditions, extra]),
        b_ub=signs * scaled.q[rows],
        bounds=np.vstack([np.column_stack([scaled.lower, scaled.upper]), [limits] * len(costs)]),
        options={
            "time_limit": min(max(seconds, settings.LP_MIN_SECONDS), settings.LP_MAX_SECONDS),
            "primal_feasibility_tolerance": settings.LP_TOLERANCE,
            "dual_feasibility_tolerance": settings.LP_TOLERANCE,
        },
    )
    if solution.status != 0 or solution.fun < 0 or (solution.fun == 0 and not strict):
        return None
    return np.bincount(rows, -signs * solution.ineqlin.marginals, n).astype(np.float64)
