"""The default backend: a long-step predictor-corrector method with an exact finish."""

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.active_set import guess_from_point, solve_on_active_set
from wlcp_plugin.backends.infeasibility import find_certificate
from wlcp_plugin.backends.monitor import Monitor, Outcome
from wlcp_plugin.backends.path import Path
from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP


def pc(problem: WLCP, monitor: Monitor) -> Outcome:
    with np.errstate(all="ignore"):
        work = Workspace(problem, monitor)
        x = _guess_first(work)
        if x is None:
            x = _follow_path(work, 1.0)
        if x is None:
            certificate = find_certificate(problem, monitor)
            if certificate is not None:
                return Outcome(certificate=certificate)
            x = _follow_path(work, 1e3)
        if x is None:
            return Outcome(message="No method made further progress.")
        return Outcome(work.problem.original_point(x))


def _guess_first(work: Workspace) -> Vector | None:
    problem, x0 = work.problem, work.monitor.x0
    cheap = isinstance(problem.M, np.ndarray) and not problem.weights.any()
    if x0 is None and not cheap and not (problem.free | problem.fixed).all():
        return None
    x = problem.clip(np.zeros(problem.n) if x0 is None else problem.scaled_point(x0))
    return solve_on_active_set(work, x, *guess_from_point(work, x), patience=1)


def _follow_path(work: Workspace, damping: float) -> Vector | None:
    path = Path(work)
    if not path.n_pairs:
        return None
    best, least_error, next_try, idle, best_merit = None, np.inf, 1e-4, 0, np.inf
    guess = None
    try:
        work.monitor.check_limits()
        path.start(damping)
        for _ in range(300):
            work.monitor.check_limits()
            work.monitor.method = "interior point"
            step = path.advance()
            t = path.gap / path.first_gap
            work.record(path.x, t, step)
            x = work.problem.clip(path.x)
            error = work.error(x)
            if error < least_error:
                best, least_error = x, error
            merit = max(t, path.infeasibility)
            idle = 0 if merit < 0.9 * best_merit else idle + 1
            if not idle:
                best_merit = merit
            done = error < 1e-13 or idle > 15 or t < 1e-40
            previous, guess = guess, path.guess()
            changes = np.inf if previous is None else np.count_nonzero(previous[0] != guess[0])
            if done or (error < next_try and changes <= 0.01 * path.n_pairs):
                exact = solve_on_active_set(work, path.x, *guess)
                if exact is not None:
                    return exact
                next_try = error * 1e-2
            if done:
                break
    except LinAlgError:
        pass
    return best if least_error <= work.monitor.tol and work.accepts(best) else None
