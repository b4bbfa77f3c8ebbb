"""Finish a problem on the few variables that matter, when nearly all are bound for a bound.

In a market, most buyers end up with none of most goods, and the path shows which long before it
ends. The rest is solved alone; any variable that was wrongly left out then joins it.
"""

from collections.abc import Callable
from time import perf_counter

import numpy as np

from wlcp_plugin.backends.active_set import ROUNDING
from wlcp_plugin.backends.monitor import Monitor, Outcome, Stop
from wlcp_plugin.backends.path import Path
from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.matrices import reduce_rows

_LEAST_ORDER = 10_000
_VANISHING_SHARE = 0.9
_NEARLY_FEASIBLE = 1e-3
_KEPT_PER_ROW = 5
_KEPT_IN_EACH_ROW = 3
_MOST_ROUNDS = 3
_MOST_PART_ITERATIONS = 80


class Sifter:
    """Sifts a problem once, when the path has gone far enough. `solver` solves what is kept."""

    def __init__(self, work: Workspace, solver: Callable[[Workspace], Outcome | None]) -> None:
        self._work, self._solver = work, solver
        problem, crowd = work.problem, work.system.crowd
        self._pending = crowd is not None and problem.n >= _LEAST_ORDER
        self._crowd = (problem.weights == 0) & ~problem.free & (False if crowd is None else crowd)

    def attempt(self, path: Path) -> Outcome | None:
        if not self._pending or path.infeasibility > _NEARLY_FEASIBLE:
            return None
        work, problem, (at_lower, at_upper) = self._work, self._work.problem, path.guess()
        if np.count_nonzero(self._crowd & (at_lower | at_upper)) < _VANISHING_SHARE * problem.n:
            return None
        self._pending = False
        nearer_lower = path.x - problem.lower <= problem.upper - path.x
        resting = np.where(nearer_lower, problem.lower, problem.upper)
        links = problem.M[np.flatnonzero(~self._crowd)]
        dropped = self._crowd & ~_likeliest(np.where(self._crowd, path.pressures(), np.inf), links)
        for _ in range(_MOST_ROUNDS):
            x = np.where(dropped, resting, 0.0)
            if dropped.mean() < 0.5 or not self._solve_part(x, np.flatnonzero(~dropped)):
                break
            work.record("sifting", x)
            s, size = problem.slack(x), problem.size(x)
            errors = problem.errors(x, s, size)
            missed = dropped & (errors > ROUNDING)
            if not missed.any():
                return work.conclude(x, size) if work.accepts(x, errors, size) else None
            margins = np.where(nearer_lower, s, -s) / size
            dropped &= ~_likeliest(np.where(dropped, margins, np.inf), links)
        return None

    def _solve_part(self, x: Vector, kept: Indices) -> bool:
        """Fill in the `kept` entries of x, which are zero, so that their rows hold."""
        problem, whole = self._work.problem, self._work.monitor
        whole.check_limits()
        rows = problem.M[kept]
        part = WLCP(
            rows[:, kept],
            rows @ x + problem.q[kept],
            *(data[kept] for data in (problem.weights, problem.lower, problem.upper)),
        )
        options = Options(whole.tol, _MOST_PART_ITERATIONS, max(whole.seconds_left(), 0.0))
        monitor = Monitor(Checker(part), options, "pc", perf_counter())
        try:
            outcome = self._solver(Workspace(part, monitor))
        except Stop:
            outcome = None
        whole.factorizations += monitor.factorizations
        if outcome is None or outcome.x is None:
            return False
        x[kept] = outcome.x
        return True


def _likeliest(scores: Vector, links: Matrix) -> Mask:
    """The variables with the lowest scores, overall and in each row of `links`.

    No more of them need leave their bounds than `links` has rows.
    """
    chosen = np.zeros(len(scores), dtype=bool)
    count = min(_KEPT_PER_ROW * links.shape[0], len(scores) - 1)
    chosen[np.argpartition(scores, count)[:count]] = True
    # Without a few of its own, a buyer would be left with nothing to buy.
    entries, lengths = scores.take(links.indices), np.diff(links.indptr)
    for _ in range(_KEPT_IN_EACH_ROW):
        least = reduce_rows(np.minimum, links, entries, np.inf)
        best = np.flatnonzero(entries == np.repeat(least, lengths))
        chosen[links.indices[best]], entries[best] = True, np.inf
    return chosen
