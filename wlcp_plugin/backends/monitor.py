"""The contract between the dispatcher and a backend."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.check import Checker, Residuals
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


def check_budget(budget: Budget) -> None:
    """Raise `Stop` if the budget's time is up."""
    if not budget.seconds_left:
        raise Stop(Status.time_limit)


@dataclass(slots=True)
class History:
    """What a monitor has recorded. It belongs to whoever runs the backend."""

    entries: list[Iteration] = field(default_factory=list)
    last_x: Vector | None = None
    best_x: Vector | None = None
    best_residual: float = math.inf
    best_method: str = ""

    def add(self, entry: Iteration, x: Vector) -> None:
        self.entries.append(entry)
        self.last_x = x
        if entry.residual < self.best_residual:
            self.best_x = x.copy()
            self.best_residual = entry.residual
            self.best_method = entry.method


class Monitor:
    """A backend's view of one solve: the shared options, the limits and the history."""

    def __init__(
        self,
        checker: Checker,
        options: Options,
        backend: str,
        started: float,
        history: History | None = None,
    ) -> None:
        self.tol = options.tol
        self.x0 = options.x0
        self.method = backend
        """The method now running; a backend with several sets it."""
        self.linear_solver = ""
        self.factorizations = 0
        self._checker = checker
        self._options = options
        self._history = history or History()
        self._budget = Budget(options.time_limit, options.max_iter, started)

    def seconds_left(self) -> float:
        """Return what is left of `time_limit`, which is infinite if there is none."""
        return self._budget.seconds_left

    def iterations_left(self) -> float:
        """Return what is left of `max_iter`, which is infinite if there is none."""
        return self._budget.iterations_left

    def check_time(self) -> None:
        """End the solve if its time is up."""
        if self.seconds_left() == 0:
            raise Stop(Status.time_limit)

    def check_limits(self) -> None:
        """End the solve if it may not take another iteration. Call this before each one."""
        if self.iterations_left() == 0:
            raise Stop(Status.iteration_limit)
        self.check_time()

    def accepts(self, x: Vector) -> bool:
        """Whether the dispatcher would call x solved."""
        return self._checker.accepts(np.asarray(x, dtype=np.float64), self.tol)

    def assess(self, x: Vector) -> Residuals:
        """Find the slacks `s` at x, the size of their `terms`, and the residuals of the `rows`."""
        return self._checker.assess(np.asarray(x, dtype=np.float64))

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
            iteration=len(self._history.entries) + 1,
            method=self.method,
            residual=point.residual,
            gap=point.gap,
            time=self._budget.elapsed,
            t=t,
            delta=delta,
            step=step,
            mean_error=point.mean_error,
        )
        self._budget.spend(1)
        self._history.add(entry, x)
        if self._options.verbose:
            self._print(entry, int(point.rows.argmax()))
        if self._options.callback_stops(entry):
            raise Stop(Status.interrupted)
        return entry

    def _print(self, entry: Iteration, worst: int) -> None:
        name = getattr(self._checker.problem, "row_name", None)
        log.print_iteration(entry, name(worst) if name else "", self.factorizations)

    def _for_subproblem(self, problem: WLCP, options: Options, history: History) -> "Monitor":
        """Make a monitor with this one's deadline, whose iterations go to this one's log."""
        options = replace(options, time_limit=self.seconds_left(), verbose=self._options.verbose)
        return _InnerMonitor(self, self._budget, Checker(problem), options, history)


class _InnerMonitor(Monitor):
    """A subproblem's monitor, whose lines in the log have the whole solve's time and work."""

    def __init__(
        self, outer: Monitor, clock: Budget, checker: Checker, options: Options, history: History
    ) -> None:
        super().__init__(checker, options, "", perf_counter(), history)
        self._outer = outer
        self._clock = clock

    def _print(self, entry: Iteration, worst: int) -> None:
        factorizations = self._outer.factorizations + self.factorizations
        log.print_inner_iteration(replace(entry, time=self._clock.elapsed), factorizations)


def count_factorization(monitor: Monitor) -> None:
    """Call before a factorisation, which cannot be interrupted once it has begun."""
    monitor.check_time()
    monitor.factorizations += 1


def solve_within(
    monitor: Monitor, method: Callable[[WLCP, Monitor], Outcome], problem: WLCP, options: Options
) -> Vector | None:
    """Solve a subproblem, in the time that `monitor` has left and with a history of its own.

    If the callback among the `options` ends it, the answer is the last iterate.
    """
    history = History()
    inner = monitor._for_subproblem(problem, options, history)  # noqa: SLF001
    try:
        return method(problem, inner).x
    except Stop as stop:
        if stop.status is Status.interrupted and options.callback is not None:
            return history.last_x
        if stop.status is not Status.iteration_limit:
            raise
        return None
    finally:
        monitor.factorizations += inner.factorizations
        monitor.linear_solver = inner.linear_solver or monitor.linear_solver
