"""Follow the path of a nonlinear problem, linearising it again after every step.

That takes about as many factorisations as one linearisation would, if followed to its end.
"""

from functools import cached_property
from typing import Any

import numpy as np

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.pc.interior_point import follow_path
from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.problem import WLCP

_LARGE_ORDER = 10_000
_MOST_HALVINGS = 12
_TOLERABLE_BEND = 0.5


class CurvedPath:
    """The `first` linearisation of the nonlinear `source`, at x, fixes the scales."""

    def __init__(self, source: Any, monitor: Monitor, x: Vector) -> None:
        self._source, self._monitor, self._x = source, monitor, x

    @cached_property
    def first(self) -> WLCP | None:
        return self._source.linearized(self._x)

    @cached_property
    def _work(self) -> "CurvedWorkspace | None":
        first = self.first
        return (
            None if first is None else CurvedWorkspace(self._source, first, self._monitor, self._x)
        )

    @property
    def is_promising(self) -> bool:
        """Without symmetry the path is often lost, which only a large problem should risk first."""
        work = self._work
        return work is not None and (
            work.problem.row_scales is not None or work.problem.n >= _LARGE_ORDER
        )

    def follow(self) -> Vector | None:
        outcome = None if self._work is None else follow_path(self._work)
        return None if outcome is None else outcome.x


class CurvedWorkspace(Workspace):
    is_curved = True

    def __init__(self, source: Any, first: WLCP, monitor: Monitor, x: Vector) -> None:
        super().__init__(first, monitor, refutes=False)
        self._source, self._at = source, x

    def record(
        self, method: str, x: Vector, t: float | None = None, step: float | None = None
    ) -> None:
        self.linearize_at(x)
        self.monitor.method, self.monitor.linear_solver = method, self.system.name
        self.monitor.record(self._at, t=t, step=step)

    def linearize_at(self, x: Vector) -> None:
        point = self._point(x)
        if np.array_equal(point, self._at) or (linear := self._source.linearized(point)) is None:
            return
        self._at = point
        self.problem.update(linear)
        self.checker = Checker(self.problem, self.problem.magnitudes)
        self.system.update(self.problem.M)

    def safe_step(self, x: Vector, move: Vector, step: float) -> float:
        """Shorten the step until the linearisation predicts each row to within its own size."""
        problem = self.problem
        size = problem.size(x)
        for _ in range(_MOST_HALVINGS):
            point = self._point(target := x + step * move)
            error = problem.scaled_slack(self._source.function(point))
            error -= problem.slack(problem.scaled_point(point))
            if (np.abs(error) <= _TOLERABLE_BEND * np.maximum(size, problem.size(target))).all():
                break
            step /= 2
        return step

    def _point(self, x: Vector) -> Vector:
        return self._source.move(self._at, self.problem.original_point(x))
