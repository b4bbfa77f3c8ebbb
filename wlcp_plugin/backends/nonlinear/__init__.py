"""Solve an MCP by Newton's methods, or as a sequence of WLCPs.

`_Strategy` has the order of the methods, and `settings` their thresholds.
"""

from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import Monitor, Outcome, solve_within
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.convergence import Convergence
from wlcp_plugin.backends.nonlinear.descent import Subsolver, josephy_newton, levenberg_marquardt
from wlcp_plugin.backends.nonlinear.path import NonlinearWorkspace
from wlcp_plugin.backends.nonlinear.smoothing_newton import smoothing_newton
from wlcp_plugin.backends.nonlinear.starts import defined_near, restarts, within_domain
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.backends.pc import linearization, pc
from wlcp_plugin.backends.pc.interior_point import follow_path
from wlcp_plugin.backends.registry import Backend
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP


def solve_nonlinear(
    backend: Backend, options: Any, has_fallbacks: bool, system: System, monitor: Monitor
) -> Outcome:
    """Try the methods in turn. `backend`, with its `options`, solves the linearisations."""
    with np.errstate(all="ignore"):
        given = within_domain(system, monitor.x0)
        subsolver = partial(_solve_linearization, monitor, backend, options)
        kept = _keep_start(system, monitor, subsolver, given)
        if kept is not None:
            return Outcome(kept)
        start = defined_near(system, monitor, given)
        if start is None:
            reason = system.structure.describe_undefined(given)
            return Outcome(message=f"Found no point at which the conditions are defined. {reason}")
        strategy = _Strategy(system, monitor, subsolver)
        for x in strategy.attempts(start, backend is pc, has_fallbacks):
            if x is not None:
                return Outcome(x)
    return Outcome(
        message="No method made further progress. There may be no solution, or another start "
        "may lead to one."
    )


def nearest_solution(problem: MCP, x: Vector, options: Options) -> Vector | None:
    """Project x on the set of solutions, by steps of least norm. Raises `Stop` at a limit.

    Newton's steps may slide far along a continuum, and these do not.
    """
    system = System(problem)
    monitor = Monitor(Checker(system), options, "", perf_counter())
    with np.errstate(all="ignore"):
        start = system.clip(x)
        if not system.is_defined(start):
            return None
        if Convergence(system, monitor, start).solution(start) is not None:
            return start
        end = levenberg_marquardt(system, monitor, start)[0]
        return end if monitor.accepts(end) else None


class _Strategy:
    """The methods, each of which maps a start to a solution or to None, and their order."""

    def __init__(self, system: System, monitor: Monitor, subsolver: Subsolver) -> None:
        self._system = system
        self._monitor = monitor
        self._subsolver = subsolver

    def attempts(self, start: Vector, has_pc: bool, has_fallbacks: bool) -> Iterator[Vector | None]:
        """Run the methods one by one, and yield what each finds."""
        system = self._system
        is_cheap_to_factor = system.is_dense or sp.issparse(system.jacobian(start))
        has_path = has_pc and is_cheap_to_factor and np.count_nonzero(system.is_paired) > 0
        if not has_pc:
            first = self._josephy
            others = [self._newton]
        elif has_path and _is_combinatorial(system, start):
            yield self._on_active_set(start)
            first = self._path
            others = [self._josephy, self._newton]
        else:
            first = self._newton
            others = [self._josephy, *([self._path] if has_path else [])]
        yield first(start)
        if not has_fallbacks:
            return
        for method in (*others, self._least_squares):
            yield method(start)
        count = min(settings.MAX_RESTARTS, 1 + settings.RESTART_UNKNOWNS // system.n)
        for x in restarts(system, self._monitor, start, count):
            for method in (self._newton, self._josephy, self._least_squares):
                yield method(x)

    def _newton(self, start: Vector) -> Vector | None:
        return self._finished(*smoothing_newton(self._system, self._monitor, start))

    def _least_squares(self, start: Vector) -> Vector | None:
        return self._finished(*levenberg_marquardt(self._system, self._monitor, start))

    def _josephy(self, start: Vector) -> Vector | None:
        return josephy_newton(self._system, self._monitor, self._subsolver, start)

    def _on_active_set(self, start: Vector) -> Vector | None:
        """From near a solution, each linearisation may need no more than active-set steps."""
        if not _is_near(self._system, start):
            return None
        subsolver = partial(_solve_linearization, self._monitor, pc, {"with_path": False})
        return josephy_newton(self._system, self._monitor, subsolver, start)

    def _path(self, start: Vector) -> Vector | None:
        system = self._system
        monitor = self._monitor
        first = system.linearized(start)
        if first is None:
            return None
        end = follow_path(NonlinearWorkspace(system, first, monitor, start))
        if end is None or end.x is None:
            return None
        solution = Convergence(system, monitor, start).solution(end.x)
        return self._josephy(end.x) if solution is None else solution

    def _finished(self, x: Vector, is_solution: bool) -> Vector | None:
        """Next to a degenerate solution, the exact active set of a linearisation does best."""
        if is_solution:
            return x
        return self._josephy(x) if self._monitor.accepts(x) else None


def _is_combinatorial(system: System, x: Vector) -> bool:
    """Whether the difficulty lies in finding the active set rather than in the nonlinearity."""
    pairs = np.count_nonzero(system.is_paired)
    if pairs < settings.PATH_FIRST_MIN_PAIRS:
        return False
    sides = system.structure.sides
    active = (x == system.lower) | (x == system.upper)
    nonlinear_share = 1.0 if sides is None else sides.is_nonlinear.mean()
    is_nearly_linear = nonlinear_share < settings.PATH_FIRST_MAX_NONLINEAR_SHARE
    return bool(is_nearly_linear or np.count_nonzero(active) > pairs / 2)


def _is_near(system: System, x: Vector) -> bool:
    """Whether nearly every row holds, or misses by little relative to its terms."""
    problem = system.linearized(x)
    if problem is None:
        return False
    errors = Checker(problem).assess(x).rows
    is_given = (x != np.clip(0.0, problem.lower, problem.upper)).any()
    return bool(is_given and errors.mean() < settings.NEAR_START_MEAN_ERROR)


def _keep_start(system: System, monitor: Monitor, subsolver: Subsolver, x: Vector) -> Vector | None:
    """Return x if it is exact, or if it is near enough and no step may be taken."""
    monitor.method = "the starting point"
    convergence = Convergence(system, monitor, x)
    solution = convergence.solution(x)
    if solution is not None or not (convergence.passes and monitor.iterations_left() == 0):
        return solution
    linear = system.linearized(x)
    target = None if linear is None else subsolver(linear, x)
    return x if target is not None and convergence.is_near(x, target - x) else None


def _solve_linearization(
    monitor: Monitor, backend: Backend, options: Any, problem: WLCP, x: Vector
) -> Vector | None:
    """Solve a linearisation at x with the backend, or return None."""
    if backend is pc:
        method = partial(linearization, **options)
        shared = Options(monitor.tol, x0=x)
    else:
        # Only pc can start anywhere.
        method = partial(backend, **options)
        tol = settings.SUBPROBLEM_TOL_SHARE * monitor.tol
        shared = Options(max(tol, settings.SUBPROBLEM_MIN_TOL))
    found = solve_within(monitor, method, problem, shared)
    return None if found is None else np.clip(found, problem.lower, problem.upper)
