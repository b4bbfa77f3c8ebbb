"""A dense simplex tableau, which decides whether a polyhedron has a point with some sides positive.

The polyhedron is homogenised: its point u becomes the ray (τu, τ) with τ > 0. A cone has a point at
which certain sides are positive just if it has one at which they are all at least 1. So a strict
inequality is an ordinary bound, and needs no threshold.

The search that uses this solves thousands of tiny programs, each a few pivots from the last. A
call to SciPy's HiGHS, which cannot start from a basis, takes thirty times as long.
"""

from copy import copy

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Mask, Matrix, Vector, absolute
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.balance import two_sided_scales

# A difference below this share of its terms is zero. Unlike a threshold on an entry's size, that
# does not depend on any unit. It is far above the rounding between refinements, and below `tol`.
_CANCELLED = 1e-9
# A refinement that changes an entry by more than this share shows it to be noise.
_NOISE_SHARE = 0.1
# This keeps a squared slope from zero. A product of two distances then stays finite.
_FLAT = 1e-150
# A reduced cost keeps at least this share in a pivot. Costs at zero would let the method cycle, and
# tiny ones would choose tiny pivots.
_KEPT_COST = 0.1
# The dual simplex method takes fewer pivots than there are sides, unless rounding has misled it.
_MAX_PIVOTS_PER_SIDE = 50
# A larger tableau is likely to be sparse, so a pivot updates only the columns that it touches.
_MAX_DENSE_ENTRIES = 20_000


class Tableau:
    """Each row gives one quantity as a combination of the nonbasic ones, which have the columns.

    The rows are the sides, then τ, and then the unknowns. The sides and τ have lower bounds of 0 or
    1, at which the nonbasic ones stand.
    """

    def __init__(self, equations: Affine, sides: Affine, budget: Budget) -> None:
        rows = Affine.stack(equations, sides)
        n = rows.matrix.shape[1]
        row_scales, self._units = two_sided_scales(absolute(rows.matrix), np.abs(rows.constant))
        scaled = np.column_stack([rows.matrix.toarray() * self._units, rows.constant])
        scaled *= row_scales[:, None]
        self._tau = len(sides)
        identity = np.roll(np.eye(n + 1), 1, axis=0)
        self._entries = np.vstack([scaled[len(equations) :], identity, scaled[: len(equations)]])
        self._nonbasic = self._tau + np.roll(np.arange(n + 1), -1)
        self._is_live = np.ones(n + 1, dtype=bool)
        self._fixed: tuple[int, ...] = ()
        """The rows that were nonbasic when they were fixed at zero."""
        self.pivots = 0
        """The number taken since the last refinement."""
        height = self._tau + 1 + n
        self._lower = np.zeros(height)
        self._lower[self._tau] = 1.0
        for row in range(height, len(self._entries)):
            check_budget(budget)
            self.fix_at_zero(row)
        self._entries = self._entries[:height]
        self._drop_fixed_columns()
        self._make_unknowns_basic()
        self._root = self._entries.copy()
        self._root_nonbasic = self._nonbasic.copy()
        self._fixed = ()
        self.pivots = 0

    def copy(self) -> "Tableau":
        other = copy(self)
        other._lower = self._lower.copy()
        other._drop_fixed_columns()
        return other

    def fix_at_zero(self, row: int) -> None:
        """Add the equation that a row is zero, which takes one column away."""
        magnitudes = np.abs(self._entries[row])
        column = int(magnitudes.argmax()) if magnitudes.size else -1
        if column >= 0 and magnitudes[column]:
            if self._nonbasic[column] != row:
                self._pivot(row, column)
            self._entries[:, column] = 0.0
            self._is_live[column] = False
            self._fixed += (row,)

    def refine(self) -> None:
        """Remove the pivots' rounding errors, by iterative refinement on the first tableau.

        An entry that this changes by much was nothing but such an error.
        """
        self._drop_fixed_columns()
        self.pivots = 0
        old = self._entries
        rows = np.concatenate([self._nonbasic, np.array(self._fixed, dtype=np.intp)])
        basis = self._root[rows]
        columns = old[self._root_nonbasic]
        columns += np.linalg.solve(basis, old[rows] - basis @ columns)
        new = self._root @ columns
        self._entries = new * (np.abs(new - old) < _NOISE_SHARE * np.abs(old))
        self._entries[rows] = old[rows]

    def require_positive(self, side: int) -> None:
        self._lower[side] = 1.0

    def closure(self) -> "Tableau":
        """The same polyhedron, in which no side need be positive."""
        other = self.copy()
        other._lower[: self._tau] = 0.0
        return other

    def pivot_to_feasibility(self) -> bool:
        """Run the dual simplex method, and return False if there is no feasible point.

        Any costs will do. The columns' lengths keep the moves short, and save a fifth of the pivots
        that equal costs take. Raises LinAlgError if the method does not end.
        """
        bounded = self._entries[: self._tau + 1]
        lower = self._lower[: self._tau + 1]
        costs = np.sqrt(np.vecdot(bounded.T, bounded.T) + _FLAT)
        for _ in range(_MAX_PIVOTS_PER_SIDE * len(bounded)):
            rising = np.maximum(bounded, 0.0)
            shortfalls = lower - (bounded + _CANCELLED * rising) @ self._lower[self._nonbasic]
            # The row that is furthest from feasible comes first, above all one that cannot rise.
            row = int((shortfalls / np.sqrt(np.vecdot(rising, rising) + _FLAT)).argmax())
            if shortfalls[row] <= 0:
                return True
            if not np.count_nonzero(rising[row]):
                return False
            column = int((rising[row] / costs).argmax())
            step = costs[column] / rising[row, column]
            costs = np.maximum(costs - step * bounded[row], _KEPT_COST * costs)
            costs[column] = step
            self._pivot(row, column)
        raise LinAlgError("The simplex method did not end.")

    def distances_from_zero(self) -> Vector:
        """For each side, how far the nonbasic rows must rise at the least to bring it to zero."""
        sides = self._entries[: self._tau]
        falling = np.minimum(sides, 0.0)
        slopes = np.sqrt(np.vecdot(falling, falling) + _FLAT)
        return np.maximum(sides @ self._lower[self._nonbasic], 0.0) / slopes

    def point(self) -> Vector:
        """The unknowns at the present basic solution."""
        rows = self._entries[self._tau :]
        levels = self._lower[self._nonbasic]
        values = rows @ levels
        values[np.abs(values) <= _CANCELLED * (np.abs(rows) @ levels)] = 0.0
        return self._units * values[1:] / values[0]

    def may_be_positive(self, gradient: Vector, constant: float) -> bool:
        """Whether gradient·u + constant is positive at some feasible point."""
        weights = np.append(constant, gradient * self._units)
        rows = self._entries[self._tau :]
        row = weights @ rows
        row[np.abs(row) <= _CANCELLED * (np.abs(weights) @ np.abs(rows))] = 0.0
        other = copy(self)
        other._entries = np.vstack(
            [row / (np.abs(row).max() or 1.0), self._entries[: self._tau + 1]]
        )
        other._lower = np.append(1.0, self._lower)
        other._nonbasic = self._nonbasic + 1
        other._tau += 1
        is_free = self._nonbasic > self._tau
        return bool(row[is_free].any()) or other.pivot_to_feasibility()

    def with_implied_equations(self) -> "Tableau":
        """Fix each side that is zero throughout a feasible polyhedron, and make τ nonbasic.

        The other columns then span the directions within it.
        """
        current = self.copy()
        for side in range(self._tau):
            row = current._entries[side]
            levels = current._lower[current._nonbasic]
            if not row.any() or row @ levels > _CANCELLED * (np.abs(row) @ levels):
                continue
            trial = current.copy()
            trial.require_positive(side)
            if not trial.pivot_to_feasibility():
                current.fix_at_zero(side)
                current.pivot_to_feasibility()
        current = current.closure()
        current._pivot(self._tau, int(np.abs(current._entries[self._tau]).argmax()))
        return current

    @property
    def is_zero(self) -> Mask:
        """The sides that the equations make zero."""
        return np.logical_not(self._entries[: self._tau].any(axis=1))

    @property
    def is_positive(self) -> Mask:
        """If τ is nonbasic, some sides that cannot be zero, as no nonbasic row lowers them."""
        sides = self._entries[: self._tau]
        return (sides >= 0).all(axis=1) & (sides[:, self._nonbasic == self._tau] > 0).ravel()

    @property
    def directions(self) -> Matrix:
        """If τ is nonbasic, the changes in the unknowns that the equations allow, as columns."""
        return self._entries[self._tau + 1 :, self._nonbasic != self._tau]

    def _make_unknowns_basic(self) -> None:
        """An unknown has no bound, so it may stay nonbasic only if no side depends on it."""
        for column in np.flatnonzero(self._nonbasic > self._tau).tolist():
            magnitudes = np.abs(self._entries[: self._tau + 1, column])
            if magnitudes.any():
                self._pivot(int(magnitudes.argmax()), column)

    def _drop_fixed_columns(self) -> None:
        """This leaves arrays that no other tableau shares."""
        self._entries = self._entries.compress(self._is_live, axis=1)
        self._nonbasic = self._nonbasic[self._is_live]
        self._is_live = self._is_live[self._is_live]

    def _pivot(self, row: int, column: int) -> None:
        """Make the row nonbasic, in the place of the one that has this column."""
        entries = self._entries
        ratios = entries[:, column] / entries[row, column]
        if entries.size > _MAX_DENSE_ENTRIES:
            touched = entries[row].nonzero()[0]
            entries[:, touched] = _eliminated(entries[:, touched], ratios, row)
        else:
            _eliminated(entries, ratios, row)
        entries[:, column] = ratios
        self._nonbasic[column] = row
        self.pivots += 1


def _eliminated(entries: Matrix, ratios: Vector, row: int) -> Matrix:
    """Subtract these multiples of a row in place, with exact zeros where the terms cancel."""
    change = ratios[:, None] * entries[row]
    entries -= change
    change *= _CANCELLED
    entries *= np.abs(entries) > np.abs(change)
    return entries
