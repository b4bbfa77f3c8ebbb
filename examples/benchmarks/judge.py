"""One check for every solver's answer. It shares no code with the package's own."""

import numpy as np

from wlcp_plugin import WLCP


def residual(problem: WLCP, x: np.ndarray | None) -> float:
    """The worst row's error, relative to the size of its terms or to its weight."""
    if x is None or not np.isfinite(x).all():
        return np.inf
    s = problem.M @ x + problem.q
    size = 1 + np.abs(problem.q) + abs(problem.M) @ np.abs(x)
    errors = np.abs(np.clip(s / size, x - problem.upper, x - problem.lower))
    for i in np.flatnonzero(problem.weights):
        if np.isfinite(problem.lower[i]):
            distance, slack = x[i] - problem.lower[i], s[i]
        else:
            distance, slack = problem.upper[i] - x[i], -s[i]
        errors[i] = abs(distance * slack / problem.weights[i] - 1) if distance > 0 else np.inf
    return float(errors.max(initial=0.0))


def refutes(problem: WLCP, y: np.ndarray) -> bool:
    """Farkas's lemma: y'(Mx + q) is negative for all x within the bounds, but not at a solution."""
    slope = problem.M.T @ y
    matters = np.abs(slope) > 1e-12 * (abs(problem.M).T @ np.abs(y))
    best = np.where(slope > 0, problem.upper, problem.lower)
    has_signs = (y[np.isfinite(problem.lower)] >= 0).all() and (
        y[problem.upper < np.inf] <= 0
    ).all()
    return bool(has_signs and slope[matters] @ best[matters] + problem.q @ y < 0)
