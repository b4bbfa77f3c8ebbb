"""Give each pair a variable of its own, which turns the conditions into a square system."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.sides import choose_sides
from wlcp_plugin.model.structure import Structure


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

        self._lifted = lifted = np.flatnonzero(own < 0)
        own[lifted] = columns + np.arange(len(lifted))
        is_free = np.zeros(n, dtype=bool)
        is_free[structure.unknowns] = True
        is_free[own[own < n]] = False
        self._variables = np.concatenate([own, np.flatnonzero(is_free)])
        self.conditions = np.concatenate([paired, unlimited, equations, paired[lifted]])
        """The condition that each row comes from."""

        # Expressions are numbered through the first sides, the second sides and the constraints.
        self._paired = paired
        self._is_turned = is_turned
        self._own_sides = paired + count * is_turned
        others = paired + count * ~is_turned
        balances = count + np.append(unlimited, equations)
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
        self._entries = positions.data
        self.rows = Affine(csr.with_values(positions, np.ones(positions.nnz)), np.zeros(size))
        """Their columns are the unknowns, and then the operations of the model's tape."""
        self._fill(model)

    def refilled(self, model: Model) -> "SquareSystem":
        """Reuse this system's structure for a model that differs only in its numbers."""
        other = copy(self)
        other._fill(model)
        return other

    def _fill(self, model: Model) -> None:
        """Compute the rows, bounds and weights from the model's numbers.

        A pair whose own side is c·x + d gets bounds on x itself. Its row is multiplied by the sign
        of c, and its weight is divided by |c|.
        """
        self.model = model
        pairs = model.pairs
        limits = model.constraints
        paired = self._paired
        is_turned = self._is_turned
        lifted = self._lifted
        lower = pairs.lower[paired]
        upper = pairs.upper[paired]
        sides = pairs.first, pairs.second, limits.body
        entries = np.concatenate([*(side.matrix.data for side in sides), [-1.0]])
        of_equations = limits.body.constant - limits.lower
        levels = np.concatenate([pairs.first.constant, pairs.second.constant, of_equations])
        levels[paired[is_turned]] -= np.where(np.isfinite(lower), lower, upper)[is_turned]
        ends = [np.where(is_turned & np.isfinite(end), 0.0, end) for end in (lower, upper)]
        coefficient = entries[self._own_entries]
        level = levels[self._own_sides]
        coefficient[lifted] = 1.0
        level[lifted] = 0.0
        # Adding zero turns -0.0 into 0.0.
        low, high = ((end - level) / coefficient + 0.0 for end in ends)
        is_rising = coefficient > 0
        self.lower = np.where(is_rising, low, high)
        self.upper = np.where(is_rising, high, low)
        self.weights = pairs.weights[paired] / np.abs(coefficient)
        signs = np.append(np.sign(coefficient), np.ones(len(self._sources) - len(paired)))
        signed = entries[self._entries] * np.repeat(signs, self.rows.lengths)
        self.rows = self.rows.with_numbers(signed, signs * levels[self._sources])

    def limits(self, size: int) -> tuple[Vector, Vector, Vector]:
        """The weights and bounds of so many unknowns. Those after the paired ones are free."""
        free = np.full(size - len(self.weights), np.inf)
        weights = np.append(self.weights, np.zeros(len(free)))
        return weights, np.append(self.lower, -free), np.append(self.upper, free)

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

    def of_unknowns(self, values: Vector, otherwise: float) -> Vector:
        """For each unknown, its variable's value, if it stands for a variable."""
        return np.append(values, otherwise)[np.minimum(self._variables, self.model.n)]

    def unknown_of_variables(self) -> Indices:
        """For each of the model's variables, the unknown that stands for it, or -1."""
        unknowns = np.full(len(self.model.variables) + len(self._lifted), -1)
        unknowns[self._variables] = np.arange(len(self._variables))
        return unknowns[: self.model.n]

    def in_unknowns(self, matrix: Matrix) -> Matrix:
        """A matrix over the model's variables, with its columns in the order of the unknowns."""
        padded = sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1))], format="csr")
        return padded[:, np.minimum(self._variables, self.model.n)]

    def invert(self, z: Vector) -> Vector:
        """Map the unknowns back to the model's variables.

        A variable that no condition involves gets the value nearest zero within its bounds.
        """
        variables = self.model.variables
        x = np.append(np.clip(0.0, variables.lower, variables.upper), np.zeros(len(self._lifted)))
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
