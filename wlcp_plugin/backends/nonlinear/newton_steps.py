"""The linear algebra of smoothing Newton: its step, the damped ones, and corrections."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Monitor, count_factorization
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.relative import NewtonEquations, RelativeForm
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector, all_finite
from wlcp_plugin.core.equations import align_equations
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.dense import DenseFactor
from wlcp_plugin.linalg.least_squares import damped_solution
from wlcp_plugin.linalg.matrices import as_dense, plus_diagonal, scaled
from wlcp_plugin.linalg.system import NewtonSystem


class StepSolver:
    """Solves the Newton equations of one run, which share a symbolic analysis."""

    def __init__(self, system: System, monitor: Monitor, x: Vector) -> None:
        self._system = system
        self._monitor = monitor
        is_small = system.n <= settings.NEWTON_DENSE_ORDER
        self._factors: _DenseFactors | _SparseFactors
        if is_small or isinstance(system.jacobian(x), np.ndarray):
            self._factors = _DenseFactors(monitor)
        else:
            self._factors = _SparseFactors(system, monitor, x)
        self._proximal = system.is_paired.astype(np.float64)
        self._damped_steps_left = (
            settings.NEWTON_MAX_DAMPED_STEPS if is_small else settings.NEWTON_MAX_LARGE_DAMPED_STEPS
        )

    def newton_step(self, linear: NewtonEquations, t: float) -> Vector | None:
        """Solve the equations with their proximal term, or return None if they are singular."""
        proximal = max(settings.NEWTON_PROXIMAL * t, settings.NEWTON_MIN_PROXIMAL)
        diagonal = linear.in_step + proximal * (self._proximal * linear.in_rows)
        # The row of a variable that has nearly vanished is tiny.
        self._row_sizes = diagonal + linear.in_rows + TINY
        row_scales = linear.in_rows / (self._row_sizes * linear.row_sizes)
        matrix = scaled(linear.jacobian, row_scales, linear.column_scales)
        try:
            self._factors.factor(matrix, diagonal / self._row_sizes)
            step = self._factors.solve(-linear.values / self._row_sizes)
        except LinAlgError:
            return None
        return step if all_finite(step) else None

    def correction(self, errors: Vector) -> Vector | None:
        """Return the step that the latest factors give for these errors, without refinement."""
        step = self._factors.solve_roughly(-errors / self._row_sizes)
        return step if all_finite(step) else None

    def directions(
        self, form: RelativeForm, linear: NewtonEquations, newton: Vector | None, t: float
    ) -> Iterator[Vector]:
        """Yield Newton's step and then a damped one, or the reverse if the matrix is singular."""
        longest = settings.NEWTON_SINGULAR_STEP * math.sqrt(t)
        damping = settings.NEWTON_DAMPING * t**2
        if newton is not None and form.length_in_units(newton) <= longest:
            yield newton
            yield from self._damped_steps(linear, [damping])
            return
        # This damping keeps the step to about that length, and leaves the rest of it as it is.
        light = t / settings.NEWTON_SINGULAR_STEP**2
        yield from self._damped_steps(linear, [light, damping] if light < damping else [light])
        if newton is not None:
            yield newton

    def _damped_steps(self, linear: NewtonEquations, dampings: list[float]) -> Iterator[Vector]:
        """Yield a Levenberg-Marquardt step for each damping, while the run has any left."""
        for damping in dampings[: self._damped_steps_left]:
            self._damped_steps_left -= 1
            count_factorization(self._monitor)
            row_scales = linear.in_rows / linear.row_sizes
            matrix = scaled(linear.jacobian, row_scales, linear.column_scales)
            matrix = plus_diagonal(matrix, linear.in_step)
            with suppress(LinAlgError):
                yield damped_solution(matrix, -linear.values, damping, self._system.fixed)


class _DenseFactors:
    """LU with pivoting."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._lu = DenseFactor(symmetric=False)

    def factor(self, matrix: Matrix, diagonal: Vector) -> None:
        count_factorization(self._monitor)
        self._monitor.linear_solver = self._lu.name
        self._lu.factor(plus_diagonal(as_dense(matrix), diagonal + settings.NEWTON_REGULARIZATION))

    def solve(self, rhs: Vector) -> Vector:
        step = self._lu.solve(rhs)
        # One step of iterative refinement removes the regularisation to first order.
        return step + self._lu.solve(settings.NEWTON_REGULARIZATION * step)

    def solve_roughly(self, rhs: Vector) -> Vector:
        return self._lu.solve(rhs)


class _SparseFactors:
    """A `NewtonSystem`. It avoids pivoting, so each equation takes the row of a variable in it."""

    def __init__(self, system: System, monitor: Monitor, x: Vector) -> None:
        self._monitor = monitor
        self._free = ~system.is_paired
        self._newton: NewtonSystem | None = None
        self._order = np.arange(system.n)
        if self._free.any():
            self._order = align_equations(system.jacobian_in_full_pattern(x), self._free)[0]

    def factor(self, matrix: Matrix, diagonal: Vector) -> None:
        if self._free.any():
            matrix = csr.take_rows(matrix, self._order)
        if self._newton is None:
            count = partial(count_factorization, self._monitor)
            self._newton = NewtonSystem(matrix, self._free, None, count)
        else:
            self._newton.update(matrix, None)
        self._newton.factor(diagonal, settings.NEWTON_REGULARIZATION)

    def solve(self, rhs: Vector) -> Vector:
        assert self._newton is not None
        step = self._newton.solve(rhs[self._order])
        self._monitor.linear_solver = self._newton.name
        return step

    def solve_roughly(self, rhs: Vector) -> Vector:
        assert self._newton is not None
        return self._newton.solve_roughly(rhs[self._order])
