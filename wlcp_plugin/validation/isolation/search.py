"""Seek a second solution near a given one, by one step of a predictor-corrector method.

A singular Jacobian is no evidence, as x³ = 0 shows. So the second point must solve the conditions
to within rounding, and their Jacobian must be singular there too. Whatever fails ends the search,
which then says nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector, absolute
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.validation.check import EXACT, Measures, Slacks, errors
from wlcp_plugin.validation.isolation import settings
from wlcp_plugin.validation.isolation.cone import widest_move
from wlcp_plugin.validation.isolation.face import ActiveRows, Corrector, TermMeasures, in_units
from wlcp_plugin.validation.isolation.monotonicity import is_strongly_monotone


class Conditions(NamedTuple):
    """Conditions whose solutions near `x` are solutions of the subject."""

    at: Callable[[Vector], Model]
    """Their first-order Taylor expansion at a point."""
    is_linear: bool
    x: Vector
    visible: int
    """So many variables, the first ones, are the user's. Any others are multipliers."""


class Neighbour(NamedTuple):
    """Another solution on a continuum of them."""

    x: Vector
    moving: Indices
    """The user's variables that change along it."""
    tangent: Vector


def neighbours(conditions: Conditions, tol: float, seconds: float) -> Iterator[Neighbour]:
    """Yield the few that are found. Each costly step gets so many `seconds`."""
    expansion = conditions.at(conditions.x)
    slacks = Slacks(expansion)
    if not np.isfinite(slacks.rows(conditions.x)).all():
        return
    measures = TermMeasures(slacks, conditions.x)
    active = ActiveRows(measures, tol, conditions.is_linear)
    if slacks.rows.lengths[active.held].sum() > settings.MAX_ENTRIES:
        return
    movable = np.ones(len(conditions.x), dtype=bool)
    movable[active.pinned(slacks.rows, active.held)[0]] = False
    if not movable.any() or is_strongly_monotone(expansion.pairs, movable, seconds):
        return
    face = _Face(conditions, measures, active, seconds)
    tries_narrow_face_first = len(active.loose) > settings.MANY_LOOSE_ROWS
    if tries_narrow_face_first:
        yield from face.neighbours()
    is_wider = face.widen()
    if is_wider or not tries_narrow_face_first:
        yield from face.neighbours()


class _Face:
    """The points at which the same rows are zero as at the solution, but for any `_growing`."""

    def __init__(
        self, conditions: Conditions, measures: Measures, active: ActiveRows, seconds: float
    ) -> None:
        self._conditions = conditions
        self._seconds = seconds
        self._measures = measures
        self._active = active
        self._is_straight = conditions.is_linear and not measures.slacks.weights.any()
        self._signed = measures.slacks.rows.times(active.signs)
        self._growing = active.loose[:0]
        self._inward: Vector | None = None
        """A move in which those rows grow, if there are any."""

    def _hold(self, held: Indices) -> None:
        """Keep these rows at zero. A variable that one of them pins gets the unit zero."""
        slacks = self._measures.slacks
        pinned, values = self._active.pinned(slacks.rows, held)
        self._held = held
        self._x = self._measures.x.copy()
        self._x[pinned] = values
        self._units = self._measures.units.copy()
        self._units[pinned] = 0.0
        self._equations = self._active.equations(slacks, self._measures.x, held)

    def widen(self) -> bool:
        """Release the loose rows that can grow, and tell whether there are any."""
        active = self._active
        if not active.loose.size:
            return False
        self._hold(active.held)
        loose = in_units(self._signed[active.loose].matrix, self._units)
        # A bound that only repeats the limit of a pair has no variable left.
        is_kept = (csr.row_lengths(loose) > 0) | (np.arange(len(active.loose)) < 2 * active.pairs)
        if not loose.nnz:
            return False
        held = in_units(self._equations.matrix, self._units)
        held = csr.take_rows(held, csr.row_lengths(held) > 0)
        move = widest_move(held, csr.take_rows(loose, is_kept), active.pairs, self._seconds)
        if move is None:
            return False
        self._growing = active.loose[loose @ move > settings.GROWS]
        self._inward = move * self._units
        return True

    def neighbours(self) -> Iterator[Neighbour]:
        active = self._active
        self._hold(np.append(active.held, np.setdiff1d(active.loose, self._growing)))
        return filter(None, map(self._neighbour, self._directions()))

    def _directions(self) -> list[Vector]:
        """List the tangents to follow. Each is generic, so that all that can move in it does."""
        if not self._units[: self._conditions.visible].any():
            return []
        jacobian = self._equations.matrix
        damping = settings.LINEAR_DAMPING if self._is_straight else settings.CURVED_DAMPING
        self._corrector = Corrector(jacobian, self._units, damping, self._seconds)
        sample = np.random.default_rng(0).standard_normal(len(self._x)) * self._units
        sample[self._conditions.visible :] = 0.0
        self._generic = self._tangent(jacobian, sample)
        # What is left of a sample, where there is no null space, is the projection's own error.
        if not self._moving(self._generic).size:
            return []
        self._generic /= self._length(self._generic)
        directions = [self._generic, -self._generic]
        if self._inward is not None:
            inward = self._tangent(jacobian, self._inward * (self._units > 0))
            if not (self._signed[self._growing].matrix @ inward > 0).all():
                return []
            directions = [self._turned(direction, inward) for direction in directions]
        return sorted(directions, key=self._reach, reverse=True)

    def _turned(self, direction: Vector, inward: Vector) -> Vector:
        """Add twice the multiple of `inward` that keeps the growing rows from falling."""
        growing = self._signed[self._growing].matrix
        needed = (-(growing @ direction) / (growing @ inward)).max(initial=0.0)
        turned = direction + (2 * needed + settings.MIN_INWARD / self._length(inward)) * inward
        return turned / self._length(turned)

    def _reach(self, direction: Vector) -> float:
        """Measure how far the user's variables can move in a direction."""
        visible = np.abs(direction / self._measures.units)[: self._conditions.visible]
        return min(self._room(direction), 1.0) * visible.max()

    def _neighbour(self, direction: Vector) -> Neighbour | None:
        """Step along a direction, and correct the point until it is a solution, if it will be."""
        room = self._room(direction) / 2
        steps = (settings.LINEAR_STEP,) if self._is_straight else settings.CURVED_STEPS
        for step in np.unique(np.minimum(steps, room))[::-1].tolist():
            y, jacobian, error = self._corrected(self._x + step * direction)
            if error <= EXACT:
                return self._on_continuum(y, jacobian)
            if error < settings.DIVERGED:
                return self._with_inherent_error(y, jacobian, error)
        return None

    def _corrected(self, start: Vector) -> tuple[Vector, Matrix, float]:
        """Return the point on the face, the Jacobian of its equations, and the largest error."""
        y = self._corrector.corrected(start, lambda y: self._linearized(y)[1](y))
        slacks, equations = self._linearized(y)
        return y, equations.matrix, errors(TermMeasures(slacks, y)).max()

    def _with_inherent_error(self, y: Vector, jacobian: Matrix, error: float) -> Neighbour | None:
        """Accept y if the answer has the same error, which no correction removes.

        So it is where Walras's law holds only nearly, as with rounded data.
        """
        if self._is_straight or self._inward is not None or errors(self._measures).max() <= EXACT:
            return None
        nearest, _, inherent = self._corrected(self._x)
        if not abs(inherent / error - 1) < settings.SAME_ERROR:
            return None
        # Least squares spreads the error over all rows. This leaves it where the answer has it.
        return self._on_continuum(y + self._x - nearest, jacobian)

    def _on_continuum(self, y: Vector, jacobian: Matrix) -> Neighbour | None:
        """Return the solution y, if it has a tangent and lies far enough off to be evidence."""
        tangent = self._tangent(jacobian, self._generic)
        rates = np.abs(jacobian @ tangent)
        magnitudes = absolute(jacobian)
        # Term by term, so that a derivative does not count as zero merely because it is small.
        is_large = np.abs(tangent) > settings.MOVES * self._units
        terms = magnitudes @ np.abs(tangent * is_large)
        if ((terms > 0) & (rates > settings.UNBALANCED * terms)).any():
            return None
        is_exact = (rates <= EXACT * self._length(tangent) * (magnitudes @ self._units)).all()
        moving = self._moving(tangent)
        distances = (np.abs(y - self._x) / self._measures.units)[moving]
        if self._is_straight:
            is_evidence = is_exact and distances.any()
        else:
            least = settings.MIN_STEP_IF_EXACT if is_exact else settings.MIN_CURVED_STEP
            is_evidence = (distances >= least).any()
            moving = moving[distances > settings.MOVES]
        return Neighbour(y, moving, tangent) if is_evidence else None

    def _linearized(self, y: Vector) -> tuple[Slacks, Affine]:
        """Return the conditions' expansion at y, and that of the face's equations."""
        conditions = self._conditions
        slacks = self._measures.slacks if conditions.is_linear else Slacks(conditions.at(y))
        if self._is_straight:
            return slacks, self._equations
        return slacks, self._active.equations(slacks, y, self._held)

    def _tangent(self, jacobian: Matrix, move: Vector) -> Vector:
        """Project a move on the null space of a Jacobian."""
        return self._corrector.corrected(move, lambda v: jacobian @ v)

    def _length(self, move: Vector) -> float:
        return float(np.abs(move / self._measures.units).max())

    def _moving(self, move: Vector) -> Indices:
        is_large = np.abs(move) > settings.MOVES * self._measures.units
        return np.flatnonzero(is_large[: self._conditions.visible])

    def _room(self, direction: Vector) -> float:
        """Find the step at which a row that is positive would reach zero, to first order."""
        is_slack = self._active.is_signed.copy()
        is_slack[self._held] = False
        is_slack[self._growing] = False
        is_slack &= ~self._active.is_equation
        rates = self._signed.matrix @ direction
        is_falling = is_slack & (rates < 0)
        return float((self._signed(self._x) / -rates)[is_falling].min(initial=np.inf))
