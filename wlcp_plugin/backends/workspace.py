"""What the methods inside `pc` share: the scaled problem, its Newton system and the monitor."""

import numpy as np

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.scaling import ScaledProblem
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.system import NewtonSystem


class Workspace:
    """Points given to its methods are in scaled units."""

    def __init__(self, original: WLCP, monitor: Monitor) -> None:
        self.original = original
        self.monitor = monitor
        self.problem = problem = ScaledProblem(original)
        monitor.check_time()
        self.system = NewtonSystem(problem.M, problem.free, problem.row_scales, self._count)
        self._weighted = np.flatnonzero(problem.weights)

    def _count(self) -> None:
        self.monitor.check_time()
        self.monitor.factorizations += 1

    def record(self, x: Vector, t: float | None = None, step: float | None = None) -> float:
        """Report an iteration, and return its residual on the original data."""
        self.monitor.linear_solver = self.system.name
        return self.monitor.record(self.problem.original_point(x), t=t, step=step).residual

    def accepts(self, x: Vector) -> bool:
        return self.monitor.accepts(self.problem.original_point(x))

    def snap_to_bounds(self, x: Vector) -> Vector:
        """x, with the variables that rounding has left beside a bound placed on it."""
        problem = self.problem
        reach = np.where(problem.weights > 0, 0.0, 1e-15)
        x = np.where(x - problem.lower < reach, problem.lower, x)
        return np.where(problem.upper - x < reach, problem.upper, x)

    def error(self, x: Vector) -> float:
        """The residual in scaled units, where a problem in millionths is not solved by zero."""
        problem = self.problem
        s, size = problem.slack(x), problem.size(x)
        if (rows := self._weighted).size:
            lower = problem.lower[rows]
            distance = x[rows] - np.where(np.isfinite(lower), lower, problem.upper[rows])
            s[rows] -= problem.weights[rows] / distance
        errors = np.minimum(np.maximum(s / size, x - problem.upper), x - problem.lower)
        errors[rows] = s[rows] / size[rows]
        return float(np.abs(errors).max())
