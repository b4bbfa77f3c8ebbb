"""The conditions that bind at a solution, as equations, and least-squares corrections onto them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.least_squares import quasi_definite
from wlcp_plugin.linalg.sparse import factors_within, sparse_factor
from wlcp_plugin.validation.check import ROUNDING, Measures, Slacks, reciprocal
from wlcp_plugin.validation.isolation.settings import (
    CONTRACTION,
    MAX_CORRECTIONS,
    OPERATIONS_PER_SECOND,
)
from wlcp_plugin.validation.worker import OutOfTime


class TermMeasures(Measures):
    """Measures each row against all its terms. The answer is valid, so it has not diverged."""

    def _constant_shares(self) -> Vector:
        return np.ones(len(self.terms))


class Face(NamedTuple):
    """The points at which the `held` rows are zero."""

    held: Indices
    equations: Affine
    """Those rows and the weighted pairs, linearised at the solution."""
    x: Vector
    """The solution, with each variable that a held row pins at its exact value."""
    units: Vector
    """The variables' natural sizes, and zero for those that are pinned."""


class ActiveRows:
    """Sorts the rows of `Slacks` by what a short move from a solution may do to them.

    The `held` rows stay zero. The `loose` ones are zero and may grow: the first sides of the
    `pairs` degenerate pairs, their second sides, and then the tight inequalities.
    """

    def __init__(self, measures: Measures, tol: float, is_linear: bool) -> None:
        slacks = measures.slacks
        count = slacks.count
        above, below, second = slacks.sides(measures.relative)
        conditions = np.arange(count)
        is_pair = conditions < len(slacks.weights)
        is_limited = slacks.limited[:count] | slacks.limited[count:]
        is_upper = slacks.limited[count:] & ((below < above) | ~slacks.limited[:count])
        nearer = conditions + count * is_upper
        gaps = np.where(is_limited, measures.relative[nearer], np.inf)
        is_weighted = np.pad(slacks.weights > 0, (0, count - len(slacks.weights)))
        is_plain = is_pair & ~(is_weighted | slacks.equation)
        is_tight = (gaps <= tol) & ~(is_weighted | slacks.equation)
        is_degenerate = is_plain & is_tight & (np.abs(second) <= tol)
        holds_first = is_plain & ~is_degenerate & (gaps < np.abs(second))
        holds_second = is_plain & ~(is_degenerate | holds_first)
        second_sides = 2 * count + conditions

        self.measures = measures
        self.signs = np.append(np.ones(2 * count), np.where(is_upper, -1.0, 1.0)[is_pair])
        """The factors that make the rows nonnegative."""
        self._is_equation = np.append(np.tile(slacks.equation, 2), ~is_limited[is_pair])
        has_limit = np.append(slacks.limited, (is_plain & is_limited)[is_pair])
        self.is_inequality = has_limit & ~self._is_equation
        """The rows that must stay nonnegative, and need not be zero."""
        self.held = np.append(nearer[holds_first | slacks.equation], second_sides[holds_second])
        self.pairs = int(is_degenerate.sum())
        self.loose = np.concatenate(
            [nearer[is_degenerate], second_sides[is_degenerate], nearer[is_tight & ~is_pair]]
        )
        self._is_linear = is_linear
        self._factors = nearer[is_weighted], second_sides[is_weighted]

    def face(self, held: Indices) -> Face:
        """Keep these rows at zero. One that has a single variable pins it."""
        measures = self.measures
        # A nonlinear equation does not count, as its other derivatives may be zero only here.
        pins = measures.slacks.rows[held if self._is_linear else held[~self._is_equation[held]]]
        variables, coefficients = pins.bare()
        is_bare = variables >= 0
        x = measures.x.copy()
        x[variables[is_bare]] = (-pins.constant / coefficients + 0.0)[is_bare]
        units = measures.units.copy()
        units[variables[is_bare]] = 0.0
        return Face(held, self.equations(measures.slacks, measures.x, held), x, units)

    def equations(self, slacks: Slacks, x: Vector, held: Indices) -> Affine:
        """Return the held rows, and the tangent at x to a·b - weight for each weighted pair."""
        first, second = (slacks.rows[rows].times(self.signs[rows]) for rows in self._factors)
        if not len(first):
            return slacks.rows[held]
        a = first(x)
        b = second(x)
        tangents = csr.add(first.times(b).matrix, second.times(a).matrix)
        errors = a * b - slacks.weights[slacks.weights > 0]
        return Affine.stack(slacks.rows[held], Affine.adopt(tangents, errors - tangents @ x))


def in_units(matrix: Matrix, units: Vector) -> Matrix:
    """Scale the columns by the units, which removes those of zero, and each row to a sum of 1."""
    scaled = csr.without_zeros(csr.with_values(matrix, matrix.data * units[matrix.indices]))
    return csr.scale_rows(scaled, reciprocal(absolute(scaled) @ np.ones(len(units))))


class Corrector:
    """The chord method with damped least-squares steps, x ← x - (J'J + δ²I)⁻¹J'F(x).

    J is the Jacobian at the solution, which may have any rank. Variables whose unit is zero stay.
    Raises `OutOfTime` if the factorisation would take much more than so many `seconds`.
    """

    def __init__(self, jacobian: Matrix, units: Vector, damping: float, seconds: float) -> None:
        sizes = absolute(jacobian) @ units
        self._rows: Mask = sizes > 0
        self._row_scales = 1.0 / sizes[self._rows]
        self._columns: Mask = units > 0
        matrix = csr.take_columns(
            in_units(csr.take_rows(jacobian, self._rows), units), self._columns
        )
        # A variable that is a minor term in all its rows must not pass for a free one.
        scales = reciprocal(csr.transposed_times(absolute(matrix), np.ones(matrix.shape[0])))
        scales = np.maximum(scales, 1.0)
        self._units = units[self._columns] * scales
        matrix = csr.with_values(matrix, matrix.data * scales[matrix.indices])
        self._transpose = csr.transposed(matrix)
        self._damping = damping
        augmented = quasi_definite(matrix, damping)
        if not factors_within(augmented, OPERATIONS_PER_SECOND * seconds):
            raise OutOfTime
        unknowns = min(matrix.shape)
        self._factor = sparse_factor(augmented, symmetric=True, pivoting=False, unknowns=unknowns)
        self._factor.factor(augmented.data)

    def corrected(self, x: Vector, function: Callable[[Vector], Vector]) -> Vector:
        """Iterate from x for as long as the function's value falls fast."""
        best = x
        least = np.inf
        for _ in range(MAX_CORRECTIONS):
            residual = self._row_scales * function(x)[self._rows]
            error = float(np.linalg.norm(residual))
            if not error < CONTRACTION * least:
                break
            best = x
            least = error
            if error <= ROUNDING / 10:
                break
            gradient = self._transpose @ residual
            step = self._factor.solve(np.append(0.0 * residual, gradient / -self._damping))
            x = x.copy()
            x[self._columns] -= self._units * step[len(residual) :]
        return best
