"""`OwnProblems`: the agents' problems in their own variables, with all else given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector, absolute
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape

# A response may miss a constraint by this share of its terms. The Lagrangian charges for that.
_FEASIBLE = 1e-9
# A choice may stop just short of a bound at which its slope is infinite. To move x^α to zero gains
# 1/α times what the slope predicts, so a gain must exceed this multiple of the prediction.
SLOPE_MARGIN = 20.0
# A term that is infinite at a point is evaluated again at these shares of the way back to x.
_APPROACH = (1e-6, 1e-12)


def finite_or_zero(values: Vector) -> Vector:
    is_finite = np.isfinite(values)
    return values if is_finite.all() else np.where(is_finite, values, 0.0)


def by_continuity(tape: Tape, point: Vector, x: Vector, weights: Vector) -> Vector:
    """The extended point, but with its limit for a term that only rounding takes to minus infinity.

    At q = c, the factor of (c - q)·log(1 - q/c) may be 1e-16 and not 0.
    """
    if np.isfinite(point).all():
        return point
    is_suspect = weights * point == -np.inf
    if not is_suspect.any():
        return point
    y = point[: tape.n]
    near, nearer = (tape.extend(y + share * (x - y)) for share in _APPROACH)
    return np.where(is_suspect & (np.abs(nearer) < np.abs(near)), nearer, point)


@dataclass(frozen=True)
class OwnProblems:
    """Each agent minimises one of the `rows`, and keeps its others >= 0, or at zero."""

    tape: Tape
    owners: Indices
    """The agent of each column."""
    rows: Affine
    of_rows: Indices
    """The agent of each row."""
    is_objective: Mask
    is_equation: Mask
    weights: Vector
    """Of the rows in the Lagrangians: 1 for an objective, and else minus the multiplier."""
    x: Vector
    """The choices under test, which meet the optimality conditions."""
    lower: Vector
    upper: Vector

    @property
    def count(self) -> int:
        """One more than the highest number of an agent."""
        return int(self.of_rows.max()) + 1

    @cached_property
    def point(self) -> Vector:
        return self.tape.extend(self.x)

    @cached_property
    def lagrangian(self) -> Vector:
        """The coefficient of each column in its agent's Lagrangian."""
        return csr.transposed_times(self.rows.matrix, self.weights)

    @cached_property
    def magnitudes(self) -> Vector:
        """The same, with nothing cancelled."""
        matrix = absolute(self.rows.matrix)
        return csr.transposed_times(matrix, np.abs(self.weights))

    @cached_property
    def slopes(self) -> Vector:
        """The Lagrangians' gradients at x, and zero where they have none."""
        slopes = self.tape.adjoints(self.point, self.lagrangian)[: len(self.x)]
        return finite_or_zero(slopes)

    def gains(self, y: Vector, tol: float) -> Vector:
        """What each agent gains by its part of y. It is zero unless that is feasible and better.

        A gain must exceed `tol` of the terms that change, and all that the error in the optimality
        conditions explains. So a convex agent never has one.
        """
        count = self.count
        point = by_continuity(self.tape, self.tape.extend(y), self.x, self.lagrangian)
        counts = (self.magnitudes > 0) & (point != self.point)
        changes = np.where(counts, point - self.point, 0.0)
        sizes = finite_or_zero(np.abs(point) + np.abs(self.point)) * counts
        least = tol * np.bincount(self.owners, self.magnitudes * sizes, count)
        predicted = np.bincount(self.owners[: len(y)], self.slopes * (y - self.x), count)
        explained = SLOPE_MARGIN * np.minimum(predicted, 0.0)
        of_lagrangians = np.bincount(self.owners, self.lagrangian * changes, count)
        gains = np.zeros(count)
        gains[self.of_rows[self.is_objective]] = -(self.rows.matrix @ changes)[self.is_objective]
        is_better = (gains > least) & (of_lagrangians < explained - least)
        is_better[self.of_rows[~self._holds(point)]] = False
        return np.where(is_better, gains, 0.0)

    def _holds(self, point: Vector) -> Mask:
        """For each row, whether it holds as well as at x, or nearly so."""
        values = self.rows(point)
        at_x = self.rows(self.point)
        misses = np.where(self.is_equation, np.abs(values), -values)
        allowed = np.maximum(np.where(self.is_equation, np.abs(at_x), -at_x), 0.0)
        sizes = finite_or_zero(self.rows.size(point) + self.rows.size(self.point))
        return self.is_objective | (misses <= allowed + _FEASIBLE * sizes)
