"""Give each pair a variable of its own, which turns the conditions into a square system."""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.formulation.model import Affine, Conditions
from wlcp_plugin.formulation.sides import choose_sides
from wlcp_plugin.formulation.structure import Structure


class SquareSystem:
    """Row k < len(weights) complements unknown k. The other rows are equations, in any order.

    The unknowns are the model's variables, and a new one for each pair that has no bare variable
    to itself. The new one stands for a side of the pair, and one more equation says so.
    """

    def __init__(self, model: Conditions) -> None:
        self._model = model
        self.structure = structure = Structure.of(model)
        structure.require_square(model)
        n, columns = model.n, len(model.variables)
        in_pairs = structure.conditions[structure.conditions < len(model.pairs)]
        limited = np.isfinite(model.pairs.lower) | np.isfinite(model.pairs.upper)
        paired, unlimited = in_pairs[limited[in_pairs]], in_pairs[~limited[in_pairs]]
        equations = structure.conditions[len(in_pairs) :]
        pairs, own = choose_sides(model.pairs[paired], structure.occurrences)

        lifted = np.flatnonzero(own < 0)
        self._sides = pairs.first[lifted]
        own[lifted] = columns + np.arange(len(lifted))
        is_free = np.zeros(n, dtype=bool)
        is_free[structure.unknowns] = True
        is_free[own[own < n]] = False
        self._variables = np.concatenate([own, np.flatnonzero(is_free)])
        self.conditions = np.concatenate([paired, unlimited, equations, paired[lifted]])
        """The condition that each row comes from."""

        coefficient = np.where(own < n, pairs.first.bare()[1], 1.0)
        self.lower, self.upper = pairs.first.bounds(pairs.lower, pairs.upper)
        self.lower[lifted], self.upper[lifted] = pairs.lower[lifted], pairs.upper[lifted]
        self.weights = pairs.weights / np.abs(coefficient)
        constraints, equations = model.constraints, equations - len(model.pairs)
        rows = Affine.stack(
            pairs.second.times(np.sign(coefficient)),
            model.pairs.second[unlimited],
            constraints.body[equations].minus(constraints.lower[equations]),
            self._sides,
        )
        new = -sp.eye_array(len(rows), len(lifted), k=len(lifted) - len(rows), format="csr")
        matrix = sp.hstack([rows.matrix, new], format="csr") if lifted.size else rows.matrix
        self.rows = Affine(
            matrix[:, np.append(self._variables, np.arange(n, columns))], rows.constant
        )
        """Their columns are the unknowns, and then the operations of the model's tape."""

    def from_model(self, x: Vector) -> Vector:
        point = self._model.extend(x)
        with np.errstate(all="ignore"):
            return np.concatenate([point, self._sides(point)])[self._variables]

    def of_unknowns(self, values: Vector, otherwise: float) -> Vector:
        """For each unknown, its variable's value, if it stands for a variable."""
        return np.append(values, otherwise)[np.minimum(self._variables, self._model.n)]

    def in_unknowns(self, matrix: Matrix) -> Matrix:
        """A matrix over the model's variables, with its columns in the order of the unknowns."""
        padded = sp.hstack([matrix, sp.csr_array((matrix.shape[0], 1))], format="csr")
        return padded[:, np.minimum(self._variables, self._model.n)]

    def to_model(self, z: Vector) -> Vector:
        """A variable that no condition involves gets the value nearest zero within its bounds."""
        variables = self._model.variables
        x = np.concatenate([np.clip(0.0, variables.lower, variables.upper), self._sides.constant])
        x[self._variables] = z
        return x[: self._model.n]

    def row_name(self, i: int) -> str:
        name = self._model.name(int(self.conditions[i]))
        return name if i < len(self.rows) - len(self._sides) else f"definition of a side of {name}"

    def column_name(self, j: int) -> str:
        variable = int(self._variables[j])
        if variable < len(self._model.variables):
            return self._model.variables.name(variable)
        return f"a side of {self.row_name(j)}"
