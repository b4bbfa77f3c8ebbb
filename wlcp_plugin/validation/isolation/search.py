"""Seek a second solution near a given one, by one step of a predictor-corrector method.

A singular Jacobian is no evidence, as x³ = 0 shows. So the second point must solve the conditions
to within rounding, and their Jacobian must be singular there too. Whatever fails ends the search,
which then says nothing.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Indices, Matrix, Vector, absolute
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.validation.check import EXACT, Slacks, errors
from wlcp_plugin.validation.isolation import settings
from wlcp_plugin.validation.isolation.cone import Inward, inward_move
from wlcp_plugin.validation.isolation.face import ActiveRows, Corrector, Face, TermMeasures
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
    active = ActiveRows(TermMeasures(slacks, conditions.x), tol, conditions.is_linear)
    if slacks.rows.lengths[active.held].sum() > settings.MAX_ENTRIES:
        return
    widest = active.face(active.held)
    movable = widest.units > 0
    if not movable.any() or is_strongly_monotone(expansion.pairs, movable, seconds):
        return

    def along_face(inward: Inward | None) -> Iterator[Neighbour]:
        """Search where the loose rows stay zero, but for those that grow in an `inward` move."""
        staying = active.loose if inward is None else np.setdiff1d(active.loose, inward.growing)
        face = active.face(np.append(active.held, staying)) if staying.size else widest
        if face.units[: conditions.visible].any():
            yield from _Continuation(conditions, active, face, inward, seconds).neighbours()

    is_cone_costly = len(active.loose) > settings.MANY_LOOSE_ROWS
    if is_cone_costly:
        yield from along_face(None)
    inward = inward_move(active, widest, expansion.pairs, seconds) if active.loose.size else None
    if inward is not None or not is_cone_costly:
        yield from along_face(inward)


class _Continuation:
    """Predictor-corrector steps from the solution along one face, all with one factorisation."""

    def __init__(
        self,
        conditions: Conditions,
        active: ActiveRows,
        face: Face,
        inward: Inward | None,
        seconds: float,
    ) -> None:
        measures = active.measures
        self._conditions = conditions
        self._active = active
        self._measures = measures
        self._face = face
        self._inward = inward
        self._is_straight = conditions.is_linear and not measures.slacks.weights.any()
        self._growing = active.loose[:0] if inward is None else inward.growing
        jacobian = face.equations.matrix
        damping = settings.LINEAR_DAMPING if self._is_straight else settings.CURVED_DAMPING
        self._corrector = Corrector(jacobian, face.units, damping, seconds)
        sample = np.random.default_rng(0).standard_normal(len(face.x)) * face.units
        sample[conditions.visible :] = 0.0
        self._generic = self._tangent(jacobian, sample)
        """A random tangent, in which all that can move on the face does."""

    def neighbours(self) -> Iterator[Neighbour]:
        return filter(None, map(self._neighbour, self._directions()))

    @cached_property
    def _signed(self) -> Affine:
        """All the rows, with the signs that make them nonnegative."""
        return self._measures.slacks.rows.times(self._active.signs)

    def _directions(self) -> list[Vector]:
        """List the tangents to follow, with the one that leads farthest first."""
        # What is left of a sample, where there is no null space, is the projection's own error.
        if not self._moving(self._generic).size:
            return []
        directions = [self._normalized(self._generic), self._normalized(-self._generic)]
        if self._inward is not None:
            move = self._inward.move * (self._face.units > 0)
            inward = self._tangent(self._face.equations.matrix, move)
            if not (self._signed[self._growing].matrix @ inward > 0).all():
                return []
            directions = [self._turned(direction, inward) for direction in directions]
        return sorted(directions, key=self._reach, reverse=True)

    def _turned(self, direction: Vector, inward: Vector) -> Vector:
        """Add twice the multiple of `inward` that keeps the growing rows from falling."""
        growing = self._signed[self._growing].matrix
        needed = (-(growing @ direction) / (growing @ inward)).max(initial=0.0)
        turned = direction + (2 * needed + settings.MIN_INWARD / self._length(inward)) * inward
        return self._normalized(turned)

    def _reach(self, direction: Vector) -> float:
        """Measure how far the user's variables can move in a direction."""
        visible = np.abs(direction / self._measures.units)[: self._conditions.visible]
        return min(self._room(direction), 1.0) * visible.max()

    def _neighbour(self, direction: Vector) -> Neighbour | None:
        """Step along a direction, and correct the point until it is a solution, if it will be."""
        room = self._room(direction) / 2
        steps = (settings.LINEAR_STEP,) if self._is_straight else settings.CURVED_STEPS
        for step in np.unique(np.minimum(steps, room))[::-1].tolist():
            y, jacobian, error = self._corrected(self._face.x + step * direction)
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
        nearest, _, inherent = self._corrected(self._face.x)
        if not abs(inherent / error - 1) < settings.SAME_ERROR:
            return None
        # Least squares spreads the error over all rows. This leaves it where the answer has it.
        return self._on_continuum(y + self._face.x - nearest, jacobian)

    def _on_continuum(self, y: Vector, jacobian: Matrix) -> Neighbour | None:
        """Return the solution y, if it has a tangent and lies far enough off to be evidence."""
        tangent = self._tangent(jacobian, self._normalized(self._generic))
        rates = np.abs(jacobian @ tangent)
        magnitudes = absolute(jacobian)
        # Term by term, so that a derivative does not count as zero merely because it is small.
        is_large = np.abs(tangent) > settings.MOVES * self._face.units
        terms = magnitudes @ np.abs(tangent * is_large)
        if ((terms > 0) & (rates > settings.UNBALANCED * terms)).any():
            return None
        is_exact = (rates <= EXACT * self._length(tangent) * (magnitudes @ self._face.units)).all()
        moving = self._moving(tangent)
        distances = (np.abs(y - self._face.x) / self._measures.units)[moving]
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
            return slacks, self._face.equations
        return slacks, self._active.equations(slacks, y, self._face.held)

    def _tangent(self, jacobian: Matrix, move: Vector) -> Vector:
        """Project a move on the null space of a Jacobian."""
        return self._corrector.corrected(move, lambda v: jacobian @ v)

    def _length(self, move: Vector) -> float:
        return float(np.abs(move / self._measures.units).max())

    def _normalized(self, move: Vector) -> Vector:
        return move / self._length(move)

    def _moving(self, move: Vector) -> Indices:
        is_large = np.abs(move) > settings.MOVES * self._measures.units
        return np.flatnonzero(is_large[: self._conditions.visible])

    def _room(self, direction: Vector) -> float:
        """Find the step at which a row that is positive would reach zero, to first order."""
        is_slack = self._active.is_inequality.copy()
        is_slack[self._face.held] = False
        is_slack[self._growing] = False
        rates = self._signed.matrix @ direction
        is_falling = is_slack & (rates < 0)
        return float((self._signed(self._face.x) / -rates)[is_falling].min(initial=np.inf))
