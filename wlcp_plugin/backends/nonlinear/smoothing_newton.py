"""A regularised smoothing Newton method on the Fischer-Burmeister equations, in percentage changes.

Each step takes one factorisation. With t the root mean square of the equations, the pairs aim at
products of the order of t², which keeps near ties apart, and get a proximal term t·d, which
shortens the step where the solution is not unique. Both vanish fast enough for the last steps to
converge quadratically.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Monitor, count_factorization
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.convergence import Convergence
from wlcp_plugin.backends.nonlinear.descent import sufficient_merit
from wlcp_plugin.backends.nonlinear.relative import NewtonEquations, RelativeForm, typical_sizes
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector, all_finite
from wlcp_plugin.core.equations import align_equations
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.dense import DenseFactor
from wlcp_plugin.linalg.least_squares import damped_solution
from wlcp_plugin.linalg.matrices import as_dense, dot, plus_diagonal, scaled
from wlcp_plugin.linalg.system import NewtonSystem


def smoothing_newton(system: System, monitor: Monitor, x: Vector) -> tuple[Vector, bool]:
    """Return the best point reached from x, and whether it is a solution."""
    typical = typical_sizes(system, x)
    convergence = Convergence(system, monitor, x)
    solver = _StepSolver(system, monitor, x)
    solution = None
    best = x
    least_error = np.inf
    idle_steps = 0
    smoothing = np.inf
    mean_merit = 0.0
    total_weight = 0.0
    for _ in range(settings.NEWTON_MAX_STEPS):
        # 1. Measure the error in percentage changes from x, and give up without progress.
        monitor.check_limits()
        form = RelativeForm(system, x, typical)
        error = _root_mean_square(form.errors())
        if convergence.passes:
            progress_share = settings.NEWTON_FINAL_PROGRESS_SHARE
            max_idle_steps = settings.NEWTON_FINAL_MAX_IDLE_STEPS
        else:
            progress_share = settings.PROGRESS_SHARE
            max_idle_steps = settings.NEWTON_MAX_IDLE_STEPS
        idle_steps = 0 if error < progress_share * least_error else idle_steps + 1
        if error < least_error:
            best = x
            least_error = error
        if idle_steps > max_idle_steps or not math.isfinite(error):
            break

        # 2. Smooth the equations, and linearise them.
        t = min(error, 1.0)
        highest = settings.NEWTON_MAX_SMOOTHING_RISE * smoothing
        smoothing = min(settings.NEWTON_SMOOTHING * t**2, highest)
        weights = form.weights(smoothing)
        linear = form.linearized(weights)

        # 3. Search along each direction in turn, for a merit below a mean of the past ones.
        merit = _root_mean_square(linear.values)
        total_weight = settings.NEWTON_MERIT_DECAY * total_weight + 1
        mean_merit = max(merit, mean_merit + (merit - mean_merit) / total_weight)
        allowed = np.inf if convergence.passes else mean_merit
        for step in solver.directions(linear, t):
            moved, length = _line_search(system, form, form.shortened(step), t, weights, allowed)
            if moved is not None:
                break
        else:
            break

        # 4. Move, and test for convergence.
        monitor.method = "smoothing Newton"
        x = moved
        monitor.record(x, t=t, step=length)
        exact = form.on_active_bounds(x) if monitor.accepts(x) else x
        solution = convergence.solution(exact, step * form.steps)
        if solution is not None and form.is_short(step):
            break
    return (best, False) if solution is None else (solution, True)


def _line_search(
    system: System, form: RelativeForm, step: Vector, t: float, weights: Vector, reference: float
) -> tuple[Vector | None, float]:
    """Backtrack along the projected step, or else its arc, and return the point and the length."""
    x = form.x
    kept = min(settings.NEWTON_KEPT_DISTANCE, t)
    is_regular = form.singularities.has_regular_floor
    floor = np.where(is_regular, system.floor + kept * (x - system.floor), system.floor)
    is_regular = form.singularities.has_regular_ceiling
    ceiling = np.where(is_regular, system.ceiling + kept * (x - system.ceiling), system.ceiling)

    def trial(target: Vector) -> tuple[Vector, float]:
        y = np.minimum(np.maximum(target, floor), ceiling)
        if not system.is_defined(y):
            y = system.move(x, y)
            if not system.is_defined(y):
                return y, np.inf
        return y, _root_mean_square(form.equations(y, weights))

    vanishing = form.vanishing(step)
    for halvings in range(settings.NEWTON_MAX_HALVINGS):
        length = 0.5**halvings
        enough = sufficient_merit(reference, length)
        target = form.moved(length * step)
        moved, merit = trial(target)
        if not halvings and t < settings.NEWTON_EXTRAPOLATION_ERROR and vanishing.size:
            # A step of -100% only divides by e. Extrapolate, by a factor that keeps their ratios.
            extra = -math.log(max(t, settings.NEWTON_MIN_PROXIMAL))
            longer = step.copy()
            longer[vanishing] += extra * np.sign(step[vanishing])
            further, further_merit = trial(form.moved(longer))
            if further_merit < merit:
                moved = further
                merit = further_merit
        if not merit < enough:
            on_arc = form.moved_by_factors(length * step)
            if np.count_nonzero(on_arc != target):
                moved, merit = trial(on_arc)
        if merit < enough:
            return moved, length
    return None, 0.0


class _StepSolver:
    """Solves the Newton equations of one run, which share a symbolic analysis."""

    def __init__(self, system: System, monitor: Monitor, x: Vector) -> None:
        self._system = system
        self._monitor = monitor
        is_small = system.n <= settings.NEWTON_DENSE_ORDER
        self._is_dense = is_small or isinstance(system.jacobian(x), np.ndarray)
        self._newton: NewtonSystem | None = None
        self._order = np.arange(system.n)
        self._damped_steps = 0
        if not (self._is_dense or system.is_paired.all()):
            # Without pivoting, each equation must stand in the row of one of its variables.
            jacobian = system.jacobian_in_full_pattern(x)
            self._order = align_equations(jacobian, ~system.is_paired)[0]

    def directions(self, linear: NewtonEquations, t: float) -> Iterator[Vector]:
        """Yield Newton's step, and then a damped one, as the matrix may be nearly singular."""
        jacobian = as_dense(linear.jacobian) if self._is_dense else linear.jacobian
        in_jacobian = linear.in_rows * linear.row_scales
        proximal = max(t, settings.NEWTON_MIN_PROXIMAL) * (self._system.is_paired * linear.in_rows)
        diagonal = linear.in_step + proximal
        # The row of a variable that has nearly vanished is tiny.
        rows = 1.0 / (diagonal + linear.in_rows + TINY)
        matrix = scaled(jacobian, rows * in_jacobian, linear.column_scales)
        solve = self._solve_dense if self._is_dense else self._solve_sparse
        with suppress(LinAlgError):
            yield solve(matrix, rows * diagonal, -rows * linear.values)
        self._damped_steps += 1
        if self._damped_steps <= settings.NEWTON_MAX_DAMPED_STEPS:
            count_factorization(self._monitor)
            matrix = scaled(jacobian, in_jacobian, linear.column_scales)
            matrix = plus_diagonal(matrix, linear.in_step)
            with suppress(LinAlgError):
                yield damped_solution(matrix, -linear.values, t**2, self._system.fixed)

    def _solve_dense(self, matrix: Matrix, diagonal: Vector, rhs: Vector) -> Vector:
        """Solve by LU with pivoting, in the place of the matrix."""
        count_factorization(self._monitor)
        matrix.flat[:: len(rhs) + 1] += diagonal + settings.NEWTON_REGULARIZATION
        lu = DenseFactor(symmetric=False)
        lu.factor(matrix)
        self._monitor.linear_solver = lu.name
        step = lu.solve(rhs)
        # One step of iterative refinement removes the regularisation to first order.
        step += lu.solve(settings.NEWTON_REGULARIZATION * step)
        if not all_finite(step):
            raise LinAlgError("The matrix is singular.")
        return step

    def _solve_sparse(self, matrix: Matrix, diagonal: Vector, rhs: Vector) -> Vector:
        matrix = csr.take_rows(matrix, self._order)
        if self._newton is None:
            count = partial(count_factorization, self._monitor)
            self._newton = NewtonSystem(matrix, ~self._system.is_paired, None, count)
        else:
            self._newton.update(matrix, None)
        self._newton.factor(diagonal, settings.NEWTON_REGULARIZATION)
        step = self._newton.solve(rhs[self._order])
        self._monitor.linear_solver = self._newton.name
        return step


def _root_mean_square(values: Vector) -> float:
    return math.sqrt(dot(values, values) / len(values))
