"""The contract between the dispatcher and a backend."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Iteration, Status


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a backend returns. The dispatcher checks every claim in it."""

    x: Vector | None = None
    """The claimed solution, or None to give up with the best point recorded."""
    message: str = ""
    """Why the backend gave up, and what the user can do about it."""
    certificate: Vector | None = None
    """A claimed proof that there is no solution."""


class Stop(BaseException):
    """Ends a solve from inside a backend, whose own `except Exception` must not catch it."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """A backend's view of one solve: the shared options, the limits and the history."""

    def __init__(self, checker: Checker, options: Options, backend: str, started: float) -> None:
        self.tol = options.tol
        self.x0 = options.x0
        self.method = backend
        """The method now running; a backend with several sets it."""
        self.linear_solver = ""
        self.factorizations = 0
        self._checker = checker
        self._options = options
        self._started = started
        self._history: list[Iteration] = []
        self._best_x: Vector | None = None
        self._best_residual = math.inf
        self._best_method = backend

    def seconds_left(self) -> float:
        limit = self._options.time_limit
        return math.inf if limit is None else limit - self._elapsed()

    def check_time(self) -> None:
        """End the solve if its time is up."""
        if self.seconds_left() <= 0:
            raise Stop(Status.time_limit)

    def check_limits(self) -> None:
        """End the solve if it may not take another iteration. Call this before each one."""
        limit = self._options.max_iter
        if limit is not None and len(self._history) >= limit:
            raise Stop(Status.iteration_limit)
        self.check_time()

    def accepts(self, x: Vector) -> bool:
        """Whether the dispatcher would call x solved."""
        return self._checker.accepts(np.asarray(x, dtype=np.float64), self.tol)

    def record(
        self,
        x: Vector,
        *,
        t: float | None = None,
        delta: float | None = None,
        step: float | None = None,
    ) -> Iteration:
        """Add the iteration that reached x to the history and the log, and run the callback."""
        x = np.asarray(x, dtype=np.float64)
        point = self._checker.assess(x)
        entry = Iteration(
            iteration=len(self._history) + 1,
            method=self.method,
            residual=point.residual,
            gap=point.gap,
            time=self._elapsed(),
            t=t,
            delta=delta,
            step=step,
            mean_error=self._checker.mean_error(x),
        )
        self._history.append(entry)
        if entry.residual < self._best_residual:
            self._best_x, self._best_residual = x.copy(), entry.residual
            self._best_method = self.method
        if self._options.verbose:
            name = getattr(self._checker.problem, "row_name", None)
            log.print_iteration(entry, name(int(point.rows.argmax())) if name else "")
        callback = self._options.callback
        if callback is not None:
            answer = callback(entry)
            if isinstance(answer, bool | np.bool_) and answer:
                raise Stop(Status.interrupted)
        return entry

    def _elapsed(self) -> float:
        return perf_counter() - self._started


def solve_within(
    monitor: Monitor,
    method: Callable[[WLCP, Monitor], Outcome],
    problem: WLCP,
    tol: float,
    max_iter: int | None,
    x0: Vector | None,
    kind: type[Monitor] = Monitor,
) -> Vector | None:
    """Solve a subproblem, in the time that `monitor` has left and with a history of its own."""
    options = Options(tol, max_iter, max(monitor.seconds_left(), 0.0), x0)
    inner = kind(Checker(problem), options, "", perf_counter())
    try:
        return method(problem, inner).x
    except Stop as stop:
        if stop.status is not Status.iteration_limit:
            raise
        return None
    finally:
        monitor.factorizations += inner.factorizations
        monitor.linear_solver = inner.linear_solver or monitor.linear_solver
