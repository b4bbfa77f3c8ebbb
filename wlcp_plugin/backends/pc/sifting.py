"""Sifting: where nearly every variable must end on its bound, solve for a few and price the rest.

A variable with no diagonal entry and few neighbours, such as a shipment, is a *candidate*. The rows
that it enters are its *hubs*. Some solution has no more candidates off their bounds than there are
hubs. Each round solves the problem of a working set, with the other candidates on their bounds, and
then lets in those whose slacks are lowest. A wrong guess costs time, not accuracy.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import Monitor, Outcome, solve_within
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.csr import entry_rows
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Iteration
from wlcp_plugin.core.tolerances import ROUNDING, TINY

Method = Callable[[WLCP, Monitor], Outcome]


def sift(problem: WLCP, monitor: Monitor, method: Method) -> Outcome | None:
    """Solve by running `method` on working sets, or return None if that does not suit or fails.

    Each round counts as one iteration.
    """
    if problem.n < settings.SIFTING_MIN_ORDER or not sp.issparse(problem.M):
        return None
    pool = _Pool(problem)
    if not pool.is_worth_sifting:
        return None
    start = None if monitor.x0 is None else np.clip(monitor.x0, problem.lower, problem.upper)
    if start is not None:
        inactive_share = (start > problem.lower)[pool.members].mean()
        if not 0 < inactive_share < settings.SIFTING_MAX_START_SHARE:
            start = None
    rough = start is None
    if start is None:
        working = pool.best(pool.first_scores())
    else:
        working = pool.best(pool.relative_slack(start)) | (start > problem.lower)
    for _ in range(settings.SIFTING_MAX_ROUNDS):
        # 1. Solve for the working set.
        if working.mean() > settings.SIFTING_MAX_WORKING_SHARE:
            break
        monitor.check_limits()
        x = _solve_round(problem, working, start, rough, monitor, method)
        if x is None:
            break
        monitor.method = "sifting"
        monitor.record(x)

        # 2. Price the other candidates.
        slack = pool.relative_slack(x)
        wanted = ~working & (slack < -ROUNDING)
        if not (rough or wanted.any()):
            return Outcome(x) if monitor.accepts(x) else None

        # 3. Extend the working set. The first one knew no prices, so it is replaced instead.
        working = pool.best(slack) | (x > pool.typical(x) if rough else working)
        if wanted.sum() < settings.SIFTING_MAX_ENTERING_SHARE * working.sum():
            working |= wanted
        # A start from x would save nothing: the newcomers upset its active set.
        start = None
        rough = False
    return None


class _Pool:
    """The candidates, and their ranking within each hub."""

    def __init__(self, problem: WLCP) -> None:
        self._problem = problem
        M = problem.M
        self._candidates = (np.diff(M.indptr) <= settings.SIFTING_MAX_ROWS) & (M.diagonal() == 0)
        self._candidates &= np.isfinite(problem.lower) & (problem.weights == 0)
        self.members = np.flatnonzero(self._candidates)
        self._links = M[np.flatnonzero(~self._candidates)][:, self.members]
        self._hubs = np.count_nonzero(np.diff(self._links.indptr))
        self.is_worth_sifting = (
            self._links.nnz > settings.SIFTING_MIN_SHARE * np.diff(M.indptr)[self.members].sum()
            and self._candidates.mean() > settings.SIFTING_MIN_SHARE
            and len(self.members) >= settings.SIFTING_MIN_CANDIDATES_PER_HUB * self._hubs
        )

    def first_scores(self) -> Vector:
        """With no prices yet, prefer a low cost and a large coefficient in every hub."""
        links = abs(self._links)
        cost = self._problem.q[self.members]
        largest = links.max(axis=1).toarray().ravel()
        weakest = np.ones(len(self.members))
        np.minimum.at(weakest, links.indices, links.data / largest[entry_rows(links)])
        scores = np.zeros(self._problem.n)
        scores[self.members] = (cost / (np.abs(cost).max() or 1.0) - weakest) / 2
        return scores

    def relative_slack(self, x: Vector) -> Vector:
        M, q = self._problem.M, self._problem.q
        return (M @ x + q) / (abs(M) @ np.abs(x) + np.abs(q) + TINY)

    def typical(self, x: Vector) -> Vector:
        """Return the level above which a candidate is among the largest, one for each hub."""
        lower = self._problem.lower
        return lower + np.partition((x - lower)[self.members], -self._hubs)[-self._hubs]

    def best(self, scores: Vector) -> Mask:
        """Choose all non-candidates, and one share of each hub's lowest scores in [-1, 1]."""
        links = self._links
        hub = entry_rows(self._links)
        noise = settings.SIFTING_TIE_BREAK * np.random.default_rng(0).random(links.shape[1])
        scores = scores[self.members] + noise
        # The scores span less than 4, so this sorts by hub and then by score.
        order = np.argsort(4.0 * hub + scores[links.indices])
        share = settings.SIFTING_PICKS_PER_HUB * self._hubs / len(self.members)
        quota = np.diff(links.indptr) * share
        picked = order[np.arange(links.nnz) - links.indptr[hub] < quota[hub]]
        chosen = ~self._candidates
        chosen[self.members[links.indices[picked]]] = True
        return chosen


def _is_roughly_solved(entry: Iteration) -> bool:
    gap = entry.t or 0.0
    return entry.residual < settings.SIFTING_ROUGH_RESIDUAL and gap < settings.SIFTING_ROUGH_GAP


def _solve_round(
    problem: WLCP,
    working: Mask,
    start: Vector | None,
    rough: bool,
    monitor: Monitor,
    method: Method,
) -> Vector | None:
    """Solve for the working set, with every other variable at its lower bound."""
    x = np.where(working, 0.0, problem.lower)
    kept = np.flatnonzero(working)
    rows = problem.M[kept]
    limits = (vector[kept] for vector in (problem.weights, problem.lower, problem.upper))
    part = WLCP(rows[:, kept], problem.q[kept] + rows @ x, *limits)
    x0 = None if start is None else start[kept]
    callback = _is_roughly_solved if rough else None
    options = Options(monitor.tol, settings.SIFTING_MAX_ITERATIONS, x0=x0, callback=callback)
    found = solve_within(monitor, method, part, options)
    if found is None:
        return None
    x[kept] = found
    return x
