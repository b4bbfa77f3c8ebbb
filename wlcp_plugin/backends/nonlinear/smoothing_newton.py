"""A regularised smoothing Newton method on the Fischer-Burmeister equations, in percentage changes.

Each step takes one factorisation. With t the root mean square of the equations, the pairs aim at
products of the order of t², which keeps near ties apart, and get a proximal term of the order
of t, which shortens the step where the solution is not unique. Both vanish fast enough for the
last steps to converge quadratically.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Monitor, count_factorization
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.convergence import Convergence
from wlcp_plugin.backends.nonlinear.descent import sufficient_merit
from wlcp_plugin.backends.nonlinear.relative import NewtonEquations, RelativeForm
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.backends.nonlinear.units import Units
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector, all_finite
from wlcp_plugin.core.equations import align_equations
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.dense import DenseFactor
from wlcp_plugin.linalg.least_squares import damped_solution
from wlcp_plugin.linalg.matrices import as_dense, dot, plus_diagonal, scaled
from wlcp_plugin.linalg.system import NewtonSystem


class _Move(NamedTuple):
    """The point x that a line search has found, at a `length` along the `step`."""

    x: Vector
    merit: float
    step: Vector
    length: float


class _Progress:
    """What a run remembers of its errors and merits. They compare only in the same units."""

    def __init__(self) -> None:
        self.least_error = math.inf
        self.idle_steps = 0
        self._smoothing = math.inf
        self._mean_merit = 0.0
        self._total_weight = 0.0

    def note_error(self, error: float, progress_share: float) -> None:
        self.idle_steps = 0 if error < progress_share * self.least_error else self.idle_steps + 1
        self.least_error = min(self.least_error, error)

    def next_smoothing(self, t: float) -> float:
        highest = settings.NEWTON_MAX_SMOOTHING_RISE * self._smoothing
        self._smoothing = min(settings.NEWTON_SMOOTHING * t**2, highest)
        return self._smoothing

    def next_reference(self, merit: float) -> float:
        """Take this merit into Zhang and Hager's decaying mean, which a step must get below."""
        self._total_weight = settings.NEWTON_MERIT_DECAY * self._total_weight + 1.0
        mean = self._mean_merit + (merit - self._mean_merit) / self._total_weight
        self._mean_merit = max(merit, mean)
        return self._mean_merit


def smoothing_newton(system: System, monitor: Monitor, x: Vector) -> tuple[Vector, bool]:
    """Return the best point reached from x, and whether it is a solution."""
    units = Units(system, x)
    convergence = Convergence(system, monitor, x)
    solver = _StepSolver(system, monitor, x)
    progress = _Progress()
    solution = None
    best = x
    for _ in range(settings.NEWTON_MAX_STEPS):
        # 1. Measure the error in percentage changes from x.
        monitor.check_limits()
        form = RelativeForm(system, x, units)
        error = _root_mean_square(form.errors())
        if error < progress.least_error:
            best = x

        # 2. Without progress, look for better units, and in the end give up.
        if convergence.passes:
            progress.note_error(error, settings.NEWTON_FINAL_PROGRESS_SHARE)
            max_idle_steps = settings.NEWTON_FINAL_MAX_IDLE_STEPS
        else:
            progress.note_error(error, settings.PROGRESS_SHARE)
            max_idle_steps = settings.NEWTON_MAX_IDLE_STEPS
            if progress.idle_steps % 2 == 0 and progress.idle_steps:
                has_new_units = units.estimate_again(x)
                if has_new_units:
                    progress = _Progress()
                    continue
        if progress.idle_steps > max_idle_steps or not math.isfinite(error):
            break

        # 3. Smooth the equations, and find Newton's step for them.
        t = min(error, 1.0)
        weights = form.weights(progress.next_smoothing(t))
        linear = form.linearized(weights)
        newton = solver.newton_step(linear, t)

        # 4. Search along each direction in turn, until one allows a long enough step.
        reference = progress.next_reference(_root_mean_square(linear.values))
        if convergence.passes:
            reference = math.inf
        move = None
        for step in solver.directions(form, linear, newton, t):
            found = _line_search(system, form, step, t, weights, reference)
            if found is None:
                continue
            if move is None or found.merit < move.merit:
                move = found
            if found.length >= settings.NEWTON_LONG_ENOUGH:
                break
        if move is None:
            break

        # 5. Move, and test for convergence. A damped step may be short where Newton's is not.
        units.note_move(x, move.x)
        x = move.x
        monitor.method = "smoothing Newton"
        monitor.record(x, t=t, step=move.length)
        exact = form.on_active_bounds(x) if monitor.accepts(x) else x
        whole = move.step if newton is None else newton
        solution = convergence.solution(exact, whole * form.steps)
        if solution is not None and form.is_short(whole):
            break
    return (best, False) if solution is None else (solution, True)


def _line_search(
    system: System,
    form: RelativeForm,
    direction: Vector,
    t: float,
    weights: Vector,
    reference: float,
) -> _Move | None:
    """Backtrack along the projected step, or else its arc, for a merit below the `reference`."""
    step = form.shortened(direction)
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
            return _Move(moved, merit, direction, length)
    return None


class _StepSolver:
    """Solves the Newton equations of one run, which share a symbolic analysis."""

    def __init__(self, system: System, monitor: Monitor, x: Vector) -> None:
        self._system = system
        self._monitor = monitor
        is_small = system.n <= settings.NEWTON_DENSE_ORDER
        self._is_dense = is_small or isinstance(system.jacobian(x), np.ndarray)
        self._newton: NewtonSystem | None = None
        self._order = np.arange(system.n)
        self._damped_steps_left = (
            settings.NEWTON_MAX_DAMPED_STEPS if is_small else settings.NEWTON_MAX_LARGE_DAMPED_STEPS
        )
        if not (self._is_dense or system.is_paired.all()):
            # Without pivoting, each equation must stand in the row of one of its variables.
            jacobian = system.jacobian_in_full_pattern(x)
            self._order = align_equations(jacobian, ~system.is_paired)[0]

    def directions(
        self, form: RelativeForm, linear: NewtonEquations, newton: Vector | None, t: float
    ) -> Iterator[Vector]:
        """Yield Newton's step and then a damped one, or the reverse if the matrix is singular."""
        longest = settings.NEWTON_SINGULAR_STEP * math.sqrt(t)
        dampings = [settings.NEWTON_DAMPING * t**2]
        if newton is not None and form.length_in_units(newton) <= longest:
            yield newton
            yield from self._damped_steps(linear, dampings)
            return
        # This damping keeps the step to about that length, and leaves the rest of it as it is.
        light = t / settings.NEWTON_SINGULAR_STEP**2
        dampings = [light, *dampings] if light < dampings[0] else [light]
        yield from self._damped_steps(linear, dampings)
        if newton is not None:
            yield newton

    def _damped_steps(self, linear: NewtonEquations, dampings: list[float]) -> Iterator[Vector]:
        """Yield a Levenberg-Marquardt step for each damping, while the run has any left."""
        for damping in dampings[: self._damped_steps_left]:
            self._damped_steps_left -= 1
            count_factorization(self._monitor)
            matrix = scaled(
                linear.jacobian, linear.in_rows * linear.row_scales, linear.column_scales
            )
            matrix = plus_diagonal(matrix, linear.in_step)
            with suppress(LinAlgError):
                yield damped_solution(matrix, -linear.values, damping, self._system.fixed)

    def newton_step(self, linear: NewtonEquations, t: float) -> Vector | None:
        """Solve the equations with their proximal term, or return None if they are singular."""
        proximal = max(settings.NEWTON_PROXIMAL * t, settings.NEWTON_MIN_PROXIMAL)
        diagonal = linear.in_step + proximal * (self._system.is_paired * linear.in_rows)
        # The row of a variable that has nearly vanished is tiny.
        rows = 1.0 / (diagonal + linear.in_rows + TINY)
        row_scales = rows * linear.in_rows * linear.row_scales
        matrix = scaled(linear.jacobian, row_scales, linear.column_scales)
        solve = self._solve_dense if self._is_dense else self._solve_sparse
        try:
            return solve(matrix, rows * diagonal, -rows * linear.values)
        except LinAlgError:
            return None

    def _solve_dense(self, matrix: Matrix, diagonal: Vector, rhs: Vector) -> Vector:
        """Solve by LU with pivoting, in the place of the matrix."""
        count_factorization(self._monitor)
        matrix = as_dense(matrix)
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
