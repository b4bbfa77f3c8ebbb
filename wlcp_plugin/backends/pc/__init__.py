"""The default backend: a long-step predictor-corrector method with an exact finish.

`_attempts` is the strategy. Cheap active-set methods come first, then the interior-point path, then
the methods for matrices outside the P*(κ) class. Their thresholds are in `settings`.
"""

from collections.abc import Iterator

import numpy as np

from wlcp_plugin.backends.monitor import Monitor, Outcome
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.active_set import solve_on_active_set
from wlcp_plugin.backends.pc.dense import DenseActiveSet
from wlcp_plugin.backends.pc.interior_point import follow_path
from wlcp_plugin.backends.pc.nonmonotone import StandardForm, multistart, pivot
from wlcp_plugin.backends.pc.sifting import sift
from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import ROUNDING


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
    """Run the methods one by one, and yield what each finds."""
    # Without iterations, a start can only be judged.
    if monitor.x0 is not None and monitor.iterations_left() == 0:
        work = Workspace(problem, monitor)
        monitor.method = "the starting point"
        yield _keep_start(work, work.problem.scaled_start(monitor.x0), monitor.tol)

    # The fast paths need no scaling.
    dense = DenseActiveSet.if_suited(problem, monitor)
    if dense is not None:
        yield dense.solve()
    yield sift(problem, monitor, pc)

    # Follow the path. A promising start comes before the cold start, and any other after it.
    work = Workspace(problem, monitor)
    start, is_near = work.problem.start(monitor.x0)
    if start is not None:
        monitor.check_limits()
        yield _keep_start(work, start)
        # A poor start gets one step on its active set, unless the dense method has taken it.
        if is_near or dense is None or not dense.tries_any_start:
            yield _finish_from(work, start, exchanges=is_near)
        if is_near:
            yield follow_path(work, start)
    monitor.check_limits()
    yield _keep_start(work, work.problem.nearest)
    yield follow_path(work)
    if start is not None and not is_near:
        yield follow_path(work, start)

    # The path has failed, so the problem is probably infeasible or not monotone.
    if problem.n <= settings.MAX_DENSE_ORDER:
        yield work.certificate_by_lp
    if not work.problem.weighted.size:
        yield from _last_resorts(work)
    yield work.certificate_by_lp
    yield follow_path(work, cautious=True)


def linearization(problem: WLCP, monitor: Monitor, with_path: bool = True) -> Outcome:
    """Solve a Josephy-Newton subproblem from `monitor.x0`, with no last resort or certificate.

    The path is followed only `with_path`, and only if active-set steps fail.
    """
    assert monitor.x0 is not None
    dense = DenseActiveSet.if_suited(problem, monitor)
    outcome = None if dense is None else dense.solve_from(monitor.x0)
    if outcome is not None:
        return outcome
    work = Workspace(problem, monitor, seeks_certificate=False)
    outcome = _finish_from(work, work.problem.scaled_start(monitor.x0))
    if outcome is None and with_path and not work.problem.free.all():
        outcome = follow_path(work)
    return outcome or Outcome()


def _last_resorts(work: Workspace) -> Iterator[Outcome | None]:
    """Try the point where Mx + q = 0, then pivots, then random starts."""
    nothing = np.zeros(work.problem.n, dtype=bool)
    with work.system.local_stabilization(speculative=True):
        interior = solve_on_active_set(
            work, work.problem.nearest, nothing, nothing, exchanges=False
        )
    yield interior
    if work.problem.n > settings.MAX_DENSE_ORDER:
        return
    form = StandardForm(work.problem)
    monitor = work.monitor
    for name, method in (("Lemke", pivot), ("scattered starts", multistart)):
        monitor.check_limits()
        for x in map(form.to_point, method(form, monitor.check_time)):
            monitor.check_limits()
            work.record(name, x)
            outcome = _finish_from(work, x)
            monitor.method = name
            yield outcome


def _keep_start(work: Workspace, x: Vector, tol: float = ROUNDING) -> Outcome | None:
    """Accept x itself, if its scaled error is within `tol`."""
    if work.error(x) <= tol and work.accepts(x):
        work.monitor.method = "the starting point"
        return work.conclude(x)
    return None


def _finish_from(work: Workspace, x: Vector, exchanges: bool = True) -> Outcome | None:
    """Run the exact finish from the active set that x and its slack suggest."""
    problem = work.problem
    estimate = x - settings.START_SLACK_WEIGHT * problem.slack(x)
    with work.system.local_stabilization(speculative=True):
        at_lower = estimate <= problem.lower
        at_upper = estimate >= problem.upper
        return solve_on_active_set(
            work, x, at_lower, at_upper, max_idle_steps=int(exchanges), exchanges=exchanges
        )
