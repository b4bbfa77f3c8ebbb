"""A regularised smoothing Newton method on the Fischer-Burmeister equations, in percentage changes.

Each step takes one factorisation. With t the root mean square of the equations, the pairs aim at
products of the order of t², which keeps near ties apart, and get a proximal term of the order
of t, which shortens the step where the solution is not unique. Both vanish fast enough for the
last steps to converge quadratically.
"""

import math

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.convergence import Convergence
from wlcp_plugin.backends.nonlinear.newton_search import corrected, root_mean_square, search
from wlcp_plugin.backends.nonlinear.newton_steps import StepSolver
from wlcp_plugin.backends.nonlinear.relative import RelativeForm
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.backends.nonlinear.units import Units
from wlcp_plugin.core.arrays import Vector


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
    solver = StepSolver(system, monitor, x)
    progress = _Progress()
    solution = None
    best = x
    for _ in range(settings.NEWTON_MAX_STEPS):
        # 1. Measure the error in percentage changes from x.
        monitor.check_limits()
        form = RelativeForm(system, x, units)
        error = root_mean_square(form.errors(x))
        if error < progress.least_error:
            best = x

        # 2. Without progress, look for better units, and in the end give up.
        if convergence.passes:
            progress.note_error(error, settings.NEWTON_FINAL_PROGRESS_SHARE)
            max_idle_steps = settings.NEWTON_FINAL_MAX_IDLE_STEPS
        else:
            progress.note_error(error, settings.PROGRESS_SHARE)
            max_idle_steps = settings.NEWTON_MAX_IDLE_STEPS
            if progress.idle_steps and progress.idle_steps % settings.UNITS_RENEWAL_PERIOD == 0:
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
        reference = progress.next_reference(root_mean_square(linear.values))
        if convergence.passes:
            reference = math.inf
        directions = solver.directions(form, linear, newton, t)
        move = search(system, form, directions, t, weights, reference)
        if move is None:
            break

        # 5. Move. Where the linearisation has proved good, use its factors again.
        units.note_move(x, move.x)
        x = move.x
        is_newton_step = move.direction is newton and move.length == 1.0
        if is_newton_step and move.merit < settings.NEWTON_CORRECTION_SHARE * t:
            x, error = corrected(system, form, solver, x)
        is_exact = error <= settings.EXACT_ERROR
        on_bounds = form.on_active_bounds(x) if is_exact or monitor.accepts(x) else x
        if is_exact and monitor.accepts(on_bounds):
            # This is all but sure to be the last iterate, so the check of x itself is saved.
            x = on_bounds
        monitor.method = "smoothing Newton"
        monitor.record(x, t=t, step=move.length)

        # 6. Test for convergence. A damped step may be short where Newton's is not.
        whole = move.direction if newton is None else newton
        solution = convergence.solution(on_bounds, whole * form.steps)
        if solution is not None and form.is_short(whole):
            break
    return (best, False) if solution is None else (solution, True)
