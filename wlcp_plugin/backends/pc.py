"""The default backend: a long-step predictor-corrector method with an exact finish."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends import pivoting
from wlcp_plugin.backends.active_set import solve_on_active_set
from wlcp_plugin.backends.interior_point import follow_path
from wlcp_plugin.backends.monitor import Monitor, Outcome
from wlcp_plugin.backends.splitting import splitting_estimate
from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP


def pc(problem: WLCP, monitor: Monitor) -> Outcome:
    """Try the methods in order of their cost, until one settles the problem."""
    with np.errstate(all="ignore"):
        for outcome in _attempts(problem, monitor):
            if outcome is not None:
                return outcome
    return Outcome(
        message="No method made further progress. The problem may have no solution, be too "
        "ill-conditioned for this tol, or lie outside the P*(κ) class; there, another x0 may help."
    )


def _attempts(problem: WLCP, monitor: Monitor) -> Iterator[Outcome | None]:
    unweighted = not problem.weights.any()
    if isinstance(problem.M, np.ndarray) and unweighted and monitor.x0 is None:
        work = Workspace(problem, monitor, rows_only=True)
        if isinstance(work.problem.M, np.ndarray):
            with suppress(LinAlgError):
                yield _pivot_from(work, splitting_estimate(work), patience=1)

    work = Workspace(problem, monitor)
    scaled = work.problem
    if monitor.x0 is not None or (scaled.free | scaled.fixed).all():
        x = scaled.nearest if monitor.x0 is None else scaled.clip(scaled.scaled_point(monitor.x0))
        yield _pivot_from(work, x - scaled.slack(x), patience=1, x=x)
        yield follow_path(work, x)
    yield follow_path(work)

    yield work.refutation
    yield follow_path(work, cautious=True)
    if unweighted and problem.n <= pivoting.LARGEST_ORDER:
        monitor.check_limits()
        for method, x in pivoting.candidates(work):
            monitor.check_limits()
            work.record(method, x)
            outcome = _pivot_from(work, x - scaled.slack(x), patience=1, x=x)
            monitor.method = method
            yield outcome


def _pivot_from(
    work: Workspace, estimate: Vector, patience: int, x: Vector | None = None
) -> Outcome | None:
    problem = work.problem
    at_lower, at_upper = estimate <= problem.lower, estimate >= problem.upper
    return solve_on_active_set(work, estimate if x is None else x, at_lower, at_upper, patience)
