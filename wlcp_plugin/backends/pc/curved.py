"""Follow the path of a large nonlinear problem, linearising it again after every step.

That takes about as many factorisations as one linearisation would, if followed to its end.
"""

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


def follow_curved_path(source: Any, first: WLCP, monitor: Monitor, x: Vector) -> Vector | None:
    """`first` is the linearisation of the nonlinear `source` at x, which fixes the scales."""
    work = CurvedWorkspace(source, first, monitor, x)
    # Without symmetry the path is often lost, which only a large problem should risk.
    if work.problem.row_scales is None and first.n < _LARGE_ORDER:
        return None
    outcome = follow_path(work)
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
            target = x + step * move
            error = problem.scaled_slack(self._source.function(self._point(target)))
            error -= problem.slack(problem.scaled_point(self._point(target)))
            if (np.abs(error) <= _TOLERABLE_BEND * np.maximum(size, problem.size(target))).all():
                break
            step /= 2
        return step

    def _point(self, x: Vector) -> Vector:
        return self._source.move(self._at, self.problem.original_point(x))
