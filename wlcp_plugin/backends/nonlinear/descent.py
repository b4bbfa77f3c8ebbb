"""Two methods that descend on the Fischer-Burmeister merit: Josephy-Newton and least squares."""

import math
from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Monitor, count_factorization
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.convergence import Convergence
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Matrix, Vector, own_sizes
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.least_squares import damped_solution
from wlcp_plugin.linalg.matrices import dot, multiply, plus_diagonal, row_maxima, scaled

Subsolver: TypeAlias = Callable[[WLCP, Vector], Vector | None]
"""Solves a linearisation from a start, or gives up early."""


class _Merit:
    """‖Φ(x)‖, where Φ = φ(x - lower, -φ(upper - x, -s)) and φ is the Fischer-Burmeister function.

    Its units are those in which each variable is of order 1 at x, and each row's largest
    derivative is 1.
    """

    def __init__(self, system: System, x: Vector) -> None:
        self._system = system
        self.columns = own_sizes(x)
        largest = row_maxima(system.magnitudes(x), self.columns)
        sizes = np.maximum(largest, settings.MERIT_MIN_ROW_SIZE * np.abs(system.function(x)))
        self.rows = 1.0 / (sizes + (largest == 0))
        self._weights = system.weights * self.rows / self.columns if system.has_weights else None

    def __call__(self, x: Vector) -> float:
        """Return the Euclidean norm, which is infinite where s is undefined."""
        system = self._system
        if not system.is_defined(x):
            return math.inf
        s = self.rows * system.function(x)
        values = system.fischer_burmeister.values(x, self.columns, s, self._weights)
        norm = math.sqrt(dot(values, values))
        return math.inf if math.isnan(norm) else norm

    def linearized(self, x: Vector) -> tuple[Vector, Matrix]:
        """Return the equations, and their derivative in x / columns."""
        system = self._system
        s = self.rows * system.function(x)
        values, in_x, in_s = system.fischer_burmeister.linearized(x, self.columns, s, self._weights)
        jacobian = scaled(system.jacobian(x), in_s * self.rows, self.columns)
        return values, plus_diagonal(jacobian, in_x)


def sufficient_merit(reference: float, length: float) -> float:
    """Return the merit that a step of this length must get below, by Armijo's rule."""
    decreased = (1 - settings.SUFFICIENT_DECREASE * length) * reference
    return max(decreased, settings.NEGLIGIBLE_MERIT)


def josephy_newton(
    system: System, monitor: Monitor, subsolver: Subsolver, x: Vector
) -> Vector | None:
    """Find a solution from x by the Josephy-Newton method, or return None.

    Each step solves the WLCP of s(x) + J(x)(· - x), and searches along the way to its solution.
    """
    merit = _Merit(system, x)
    convergence = Convergence(system, monitor, x)
    recent = deque([merit(x)], settings.JOSEPHY_MEMORY)
    least_merit = recent[0]
    idle_steps = 0
    for _ in range(settings.JOSEPHY_MAX_STEPS):
        # 1. Solve the linearisation.
        monitor.check_limits()
        linear = system.linearized(x)
        target = None if linear is None else subsolver(linear, x)
        if target is None:
            break
        step = target - x

        # 2. Search for a merit below the worst recent one.
        reference = np.inf if convergence.passes else max(recent)
        moved, length = _line_search(system, merit, x, target, reference)
        if moved is None:
            break
        monitor.method = "Josephy-Newton"
        x = moved
        monitor.record(x, step=length)

        # 3. Test for convergence, and give up without progress.
        solution = convergence.solution(x, step)
        if solution is not None:
            return solution
        recent.append(merit(x))
        idle_steps += 1
        if recent[-1] < settings.PROGRESS_SHARE * least_merit or convergence.passes:
            least_merit = recent[-1]
            idle_steps = 0
        if idle_steps > settings.JOSEPHY_MAX_IDLE_STEPS or convergence.is_diverging:
            break
    return None


def _line_search(
    system: System, merit: _Merit, x: Vector, target: Vector, reference: float
) -> tuple[Vector | None, float]:
    """Backtrack until the merit is below `reference`, and return the point and the length."""
    for halvings in range(settings.JOSEPHY_MAX_HALVINGS):
        length = 0.5**halvings
        moved = system.move(x, x + length * (target - x) if halvings else target)
        if merit(moved) < sufficient_merit(reference, length):
            return moved, length
    return None, 0.0


def levenberg_marquardt(system: System, monitor: Monitor, x: Vector) -> tuple[Vector, bool]:
    """Return the last point of the projected Levenberg-Marquardt method, and whether it solves.

    A step d minimises ‖Φ + Φ'd‖² + λ‖d‖², with λ = factor · min(‖Φ‖, 1)². The method needs no
    linearisation to have a solution, and no equation to belong to any variable.
    """
    merit = _Merit(system, x)
    convergence = Convergence(system, monitor, x)
    least_merit = merit(x)
    idle_steps = 0
    factor = settings.LM_FIRST_FACTOR
    for _ in range(settings.LM_MAX_STEPS):
        # 1. Linearise, and hold the variables that descent would push beyond their bounds.
        monitor.check_limits()
        values, jacobian = merit.linearized(x)
        norm = merit(x)
        descent = -multiply(jacobian.T, values)
        active = ((x <= system.floor) & (descent < 0)) | ((x >= system.ceiling) & (descent > 0))

        # 2. Raise the damping until the step lowers the merit.
        for _ in range(settings.LM_MAX_TRIALS):
            count_factorization(monitor)
            damping = max(factor * min(norm, 1.0) ** 2, settings.LM_MIN_DAMPING)
            try:
                step = merit.columns * damped_solution(jacobian, -values, damping, active)
            except LinAlgError:
                step = np.full(len(x), np.nan)
            moved = system.move(x, x + step)
            reached = merit(moved)
            if reached < norm or norm < settings.NEGLIGIBLE_MERIT:
                break
            factor *= settings.LM_FACTOR_RISE
        else:
            break
        factor = max(factor / settings.LM_FACTOR_FALL, settings.LM_MIN_FACTOR)
        monitor.method = "least squares"
        x = moved
        monitor.record(x)

        # 3. Test for convergence, of which a heavily damped step says nothing.
        whole = step * _shortfall(values, multiply(jacobian, step / merit.columns))
        solution = convergence.solution(x, whole if factor <= 1 else None)
        if solution is not None:
            return solution, True
        idle_steps += 1
        if reached < settings.PROGRESS_SHARE * least_merit:
            least_merit = reached
            idle_steps = 0
        if idle_steps > settings.LM_MAX_IDLE_STEPS or convergence.is_diverging:
            break
    return x, False


def _shortfall(values: Vector, change: Vector) -> float:
    """Return by what factor a step that makes this change falls short of removing the values.

    On a tail the derivatives fall below even the least damping, and the steps then die away.
    """
    if dot(values, values) < settings.NEGLIGIBLE_MERIT**2:
        return 1.0
    return math.sqrt(max(dot(values, values) / (dot(change, change) + TINY), 1.0))
