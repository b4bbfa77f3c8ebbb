"""Give each pair a variable of its own, which turns the conditions into a square system."""

from copy import copy
from operator import is_

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.sides import choose_sides
from wlcp_plugin.model.structure import Structure

# The weight and the bounds of an unknown that belongs to an equation.
_FREE = np.array([[0.0], [-np.inf], [np.inf]])


class SquareSystem:
    """The reduction of a square model to rows. Row k < len(weights) complements unknown k.

    The other rows are equations, in any order. The unknowns are the model's variables, and a new
    one for each pair that has no bare variable to itself. The new one stands for a side of the
    pair, and one more equation says so.
    """

    def __init__(self, model: Model) -> None:
        self.structure = structure = Structure.of(model)
        n = model.n
        columns = len(model.variables)
        count = len(model.pairs)
        in_pairs = structure.conditions[structure.conditions < count]
        limited = np.isfinite(model.pairs.lower) | np.isfinite(model.pairs.upper)
        paired = in_pairs[limited[in_pairs]]
        unlimited = in_pairs[~limited[in_pairs]]
        equations = structure.conditions[len(in_pairs) :]
        is_turned, own = choose_sides(model.pairs[paired], structure.occurrences)

        self._lifted = lifted = (own < 0).nonzero()[0]
        own[lifted] = columns + np.arange(len(lifted))
        is_free = np.zeros(n, dtype=bool)
        is_free[structure.unknowns] = True
        is_free[own[own < n]] = False
        self._variables = np.concatenate([own, is_free.nonzero()[0]])
        self.conditions = np.concatenate([paired, unlimited, equations, paired[lifted]])
        """The condition that each row comes from."""

        # Expressions are numbered through the first sides, the second sides and the constraints.
        self._paired = paired
        self._turned = is_turned.nonzero()[0]
        self._own_sides = paired + count * is_turned
        others = paired + count * ~is_turned
        balances = count + np.concatenate([unlimited, equations])
        self._sources = np.concatenate([others, balances, self._own_sides[lifted]])
        sides = model.pairs.first, model.pairs.second, model.constraints.body
        everything = csr.stack([side.matrix for side in sides])
        self._own_entries = everything.indptr[self._own_sides]
        # Each entry of the rows is one of theirs, or else the -1 of a new unknown, which is last.
        size = len(self._sources)
        new = np.arange(len(lifted))
        entries, pointers = csr.row_entries(everything, self._sources)
        rows = np.arange(size).repeat(pointers[1:] - pointers[:-1])
        order = np.concatenate([self._variables, np.arange(n, columns)])
        place = np.zeros(columns + len(lifted), dtype=np.intp)
        place[order] = np.arange(len(order))
        positions = csr.of_entries(
            np.concatenate([entries, np.full(len(new), len(everything.data))]),
            np.concatenate([rows, size - len(new) + new]),
            place[np.concatenate([everything.indices[entries], columns + new])],
            (size, len(order)),
        )
        self._positions = positions
        """The rows' pattern. Its values say which of the model's entries goes to each place."""
        self._fill_coefficients(model)
        self._fill_constants(model)

    def refilled(self, model: Model) -> "SquareSystem":
        """Reuse this system's structure for a model that differs only in its numbers."""
        other = copy(self)
        if not all(map(is_, model.pattern.sides, self.model.pattern.sides)):
            other._fill_coefficients(model)
        other._fill_constants(model)
        return other

    def _fill_coefficients(self, model: Model) -> None:
        """The row of a pair whose own side is c·x + d is multiplied by the sign of c."""
        entries = np.concatenate([*(side.data for side in model.pattern.sides), [-1.0]])
        self._slopes = entries[self._own_entries]
        self._slopes[self._lifted] = 1.0
        self._signs = np.ones(len(self._sources))
        self._signs[: len(self._slopes)] = np.sign(self._slopes)
        unsigned = csr.with_values(self._positions, entries[self._positions.data])
        self._matrix = csr.scale_rows(unsigned, self._signs)

    def _fill_constants(self, model: Model) -> None:
        """That pair gets bounds on x itself, and its weight is divided by |c|."""
        self.model = model
        pairs = model.pairs
        limits = model.constraints
        paired = self._paired
        lower = pairs.lower[paired]
        upper = pairs.upper[paired]
        of_equations = limits.body.constant - limits.lower
        levels = np.concatenate([pairs.first.constant, pairs.second.constant, of_equations])
        turned = self._turned
        if turned.size:
            # The one limit moves into the first side, and the second side's limit is zero.
            has_lower = np.isfinite(lower[turned])
            levels[paired[turned]] -= np.where(has_lower, lower[turned], upper[turned])
            lower[turned[has_lower]] = 0.0
            upper[turned[~has_lower]] = 0.0
        level = levels[self._own_sides]
        level[self._lifted] = 0.0
        # Adding zero turns -0.0 into 0.0.
        low = (lower - level) / self._slopes + 0.0
        high = (upper - level) / self._slopes + 0.0
        is_rising = self._slopes > 0
        self.lower = np.where(is_rising, low, high)
        self.upper = np.where(is_rising, high, low)
        self.weights = pairs.weights[paired] / np.abs(self._slopes)
        self.rows = Affine.adopt(self._matrix, self._signs * levels[self._sources])
        """Their columns are the unknowns, and then the operations of the model's tape."""

    def limits(self, size: int) -> tuple[Vector, Vector, Vector]:
        """The weights and bounds of so many unknowns. Those after the paired ones are free."""
        paired = len(self.weights)
        limits = np.empty((3, size))
        limits[:, :paired] = self.weights, self.lower, self.upper
        limits[:, paired:] = _FREE
        return limits[0], limits[1], limits[2]

    def _lifted_sides(self, point: Vector) -> Vector:
        pairs = self.model.pairs
        with np.errstate(all="ignore"):
            return np.append(pairs.first(point), pairs.second(point))[self._own_sides[self._lifted]]

    def apply(self, x: Vector) -> Vector:
        """Map the model's variables to the unknowns. A new unknown gets the value of its side."""
        if not self._lifted.size:
            return x[self._variables]
        point = self.model.extend(x)
        return np.concatenate([point, self._lifted_sides(point)])[self._variables]

    def unknowns(self) -> Affine:
        """The unknowns of a linear model as rows in its variables, which is what `apply` does."""
        pairs = self.model.pairs
        variables = Affine.of_columns(np.arange(self.model.n), self.model.n)
        lifted = Affine.stack(pairs.first, pairs.second)[self._own_sides[self._lifted]]
        return Affine.stack(variables, lifted)[self._variables]

    def of_unknowns(self, values: Vector, otherwise: float) -> Vector:
        """For each unknown, its variable's value, if it stands for a variable."""
        return np.concatenate([values, [otherwise]])[np.minimum(self._variables, self.model.n)]

    def unknown_of_variables(self) -> Indices:
        """For each of the model's variables, the unknown that stands for it, or -1."""
        unknowns = np.full(len(self.model.variables) + len(self._lifted), -1)
        unknowns[self._variables] = np.arange(len(self._variables))
        return unknowns[: self.model.n]

    def invert(self, z: Vector) -> Vector:
        """Map the unknowns back to the model's variables.

        A variable that no condition involves gets the value nearest zero within its bounds.
        """
        variables = self.model.variables
        x = np.zeros(len(variables) + len(self._lifted))
        x[: len(variables)] = np.minimum(np.maximum(variables.lower, 0.0), variables.upper)
        x[self._variables] = z
        return x[: self.model.n]

    def row_name(self, i: int) -> str:
        name = self.model.name(int(self.conditions[i]))
        return name if i < len(self.rows) - len(self._lifted) else f"definition of a side of {name}"

    def column_name(self, j: int) -> str:
        variable = int(self._variables[j])
        if variable < len(self.model.variables):
            return self.model.variables.name(variable)
        return f"a side of {self.row_name(j)}"
