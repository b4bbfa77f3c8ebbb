"""How far smoothing Newton goes: its line search, and the corrections that follow a good step."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.descent import sufficient_merit
from wlcp_plugin.backends.nonlinear.newton_steps import StepSolver
from wlcp_plugin.backends.nonlinear.relative import RelativeForm
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.linalg.matrices import dot


class Move(NamedTuple):
    """The point x that a line search has found, at a `length` along its `direction`."""

    x: Vector
    merit: float
    direction: Vector
    length: float


def root_mean_square(values: Vector) -> float:
    return math.sqrt(dot(values, values) / len(values))


def search(
    system: System,
    form: RelativeForm,
    directions: Iterable[Vector],
    t: float,
    weights: Vector,
    reference: float,
) -> Move | None:
    """Search along the directions until one allows a long enough step, and return the best move."""
    best = None
    for direction in directions:
        move = _line_search(system, form, direction, t, weights, reference)
        if move is None:
            continue
        if best is None or move.merit < best.merit:
            best = move
        if move.length >= settings.NEWTON_LONG_ENOUGH:
            break
    return best


def _line_search(
    system: System,
    form: RelativeForm,
    direction: Vector,
    t: float,
    weights: Vector,
    reference: float,
) -> Move | None:
    """Backtrack along the projected step, or else its arc, for a merit below the `reference`."""
    x = form.x
    step = form.shortened(direction)
    floor, ceiling = _short_of_edges(system, form, x, t)

    def trial(target: Vector) -> tuple[Vector, float]:
        y = np.minimum(np.maximum(target, floor), ceiling)
        if not system.is_defined(y):
            y = system.move(x, y)
            if not system.is_defined(y):
                return y, math.inf
        return y, root_mean_square(form.equations(y, weights))

    for halvings in range(settings.NEWTON_MAX_HALVINGS):
        length = 0.5**halvings
        enough = sufficient_merit(reference, length)
        target = form.moved(step)
        moved, merit = trial(target)
        if not halvings and t < settings.NEWTON_EXTRAPOLATION_ERROR:
            longer = _extrapolated(form, step, t)
            if longer is not None:
                further, further_merit = trial(form.moved(longer))
                if further_merit < merit:
                    moved = further
                    merit = further_merit
        if not merit < enough:
            on_arc = form.moved_by_factors(step)
            if np.count_nonzero(on_arc != target):
                moved, merit = trial(on_arc)
        if merit < enough:
            return Move(moved, merit, direction, length)
        step = 0.5 * step
    return None


def corrected(
    system: System, form: RelativeForm, solver: StepSolver, x: Vector
) -> tuple[Vector, float]:
    """Go on from Newton's step to x with the same matrix, for as long as the error falls fast.

    This is Shamanskii's method. A correction needs no derivative and no factorisation.
    The answer is the point reached, and its error.
    """
    errors = form.errors(x)
    error = root_mean_square(errors)
    for _ in range(settings.NEWTON_MAX_CORRECTIONS):
        step = None if error <= settings.NEWTON_FINAL_ERROR else solver.correction(errors)
        if step is None:
            break
        floor, ceiling = _short_of_edges(system, form, x, error)
        moved = np.minimum(np.maximum(form.moved(form.shortened(step), x), floor), ceiling)
        if not system.is_defined(moved):
            break
        errors = form.errors(moved)
        new_error = root_mean_square(errors)
        falls_fast = new_error < settings.NEWTON_CORRECTION_SHARE * error
        if new_error < error:
            x = moved
            error = new_error
        if not falls_fast:
            break
    return x, error


def _short_of_edges(
    system: System, form: RelativeForm, x: Vector, error: float
) -> tuple[Vector, Vector]:
    """Return bounds for a move from x, which leave it a share of its distance from the edges."""
    kept = min(settings.NEWTON_KEPT_DISTANCE, error)
    floor = system.floor
    is_regular = form.singularities.has_regular_floor
    if is_regular is not None:
        floor = np.where(is_regular, floor + kept * (x - floor), floor)
    ceiling = system.ceiling
    is_regular = form.singularities.has_regular_ceiling
    if is_regular is not None:
        ceiling = np.where(is_regular, ceiling + kept * (x - ceiling), ceiling)
    return floor, ceiling


def _extrapolated(form: RelativeForm, step: Vector, t: float) -> Vector | None:
    """Lengthen the step of the variables that are vanishing, or return None if none is.

    A step of -100% only divides by e. They get one more factor, which keeps their ratios.
    """
    vanishing = form.vanishing(step)
    if not vanishing.size:
        return None
    longer = step.copy()
    longer[vanishing] -= math.log(max(t, settings.NEWTON_MIN_PROXIMAL)) * np.sign(step[vanishing])
    return longer
