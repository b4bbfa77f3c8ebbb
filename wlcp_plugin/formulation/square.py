"""Give each pair a variable of its own, which turns the conditions into a square system."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.diagnosis import counted, describe_imbalance, largest_matching
from wlcp_plugin.formulation.model import Affine, Conditions, Pairs


@dataclass(frozen=True, slots=True)
class Structure:
    """Which variables each condition of the square system involves."""

    conditions: Indices
    """The pairs and equations that involve any variable, as `Conditions.name` numbers them."""
    unknowns: Indices
    incidence: Matrix

    @classmethod
    def of(cls, model: Conditions) -> "Structure":
        pairs, constraints = model.pairs, model.constraints
        incidence = sp.vstack(
            [abs(pairs.first.matrix) + abs(pairs.second.matrix), abs(constraints.body.matrix)],
            format="csr",
        )
        determines = np.concatenate([np.ones(len(pairs), dtype=bool), constraints.is_equation])
        conditions = np.flatnonzero(determines & (np.diff(incidence.indptr) > 0))
        unknowns = np.flatnonzero(np.bincount(incidence.indices))
        return cls(conditions, unknowns, incidence[conditions][:, unknowns])

    def describe_imbalance(self, model: Conditions) -> str:
        return describe_imbalance(
            self.incidence,
            lambda i: model.name(int(self.conditions[i])),
            lambda j: model.variables.name(int(self.unknowns[j])),
        )


class SquareSystem:
    """Row k < len(weights) complements unknown k. The other rows are equations, in any order.

    The unknowns are the model's variables, and a new one for each pair that has no bare variable
    to itself. The new one stands for a side of the pair, and one more equation says so.
    """

    def __init__(self, model: Conditions) -> None:
        self._model = model
        self.structure = structure = Structure.of(model)
        _require_square(model, structure)
        n = len(model.variables)
        in_pairs = structure.conditions[structure.conditions < len(model.pairs)]
        limited = np.isfinite(model.pairs.lower) | np.isfinite(model.pairs.upper)
        paired, unlimited = in_pairs[limited[in_pairs]], in_pairs[~limited[in_pairs]]
        equations = structure.conditions[len(in_pairs) :]
        occurrences = np.zeros(n, dtype=np.intp)
        occurrences[structure.unknowns] = np.bincount(structure.incidence.indices)
        pairs, own = _choose_sides(model.pairs[paired], occurrences)

        lifted = np.flatnonzero(own < 0)
        self._sides = pairs.first[lifted]
        own[lifted] = n + np.arange(len(lifted))
        is_free = occurrences > 0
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
        self.rows = Affine(matrix[:, self._variables], rows.constant)

    def from_model(self, x: Vector) -> Vector:
        return np.concatenate([x, self._sides(x)])[self._variables]

    def to_model(self, z: Vector) -> Vector:
        """A variable that no condition involves gets the value nearest zero within its bounds."""
        variables = self._model.variables
        x = np.concatenate([np.clip(0.0, variables.lower, variables.upper), self._sides.constant])
        x[self._variables] = z
        return x[: len(variables)]

    def row_name(self, i: int) -> str:
        name = self._model.name(int(self.conditions[i]))
        return name if i < len(self.rows) - len(self._sides) else f"definition of a side of {name}"

    def column_name(self, j: int) -> str:
        variable = int(self._variables[j])
        if variable < len(self._model.variables):
            return self._model.variables.name(variable)
        return f"a side of {self.row_name(j)}"


def _require_square(model: Conditions, structure: Structure) -> None:
    conditions, unknowns = structure.incidence.shape
    if conditions == unknowns:
        return
    remedy = (
        "Remove a condition that the others imply, or add the variable that it prices."
        if conditions > unknowns
        else "Add the missing pair or equation, or fix a variable. "
        "Bounds and plain inequalities determine nothing: write them as pairs."
    )
    raise ModelError(
        f"The model is not square: it has {counted(conditions, 'condition')} (pairs and "
        f"equations) for {counted(unknowns, 'variable')}. "
        f"{structure.describe_imbalance(model)} {remedy}"
    )


def _choose_sides(pairs: Pairs, occurrences: Indices) -> tuple[Pairs, Indices]:
    """The pairs, turned so that `first` holds each one's own variable; and that variable, or -1."""
    reversible = np.isfinite(pairs.lower) != np.isfinite(pairs.upper)
    first, second = pairs.first.bare()[0], np.where(reversible, pairs.second.bare()[0], -1)
    own = _claim_variables(first, second, occurrences)
    sparser = (pairs.second.lengths < pairs.first.lengths) & reversible
    return _reversed(pairs, np.where(own < 0, sparser, own != first)), own


def _claim_variables(first: Indices, second: Indices, occurrences: Indices) -> Indices:
    """One of its two candidates for as many pairs as possible, with no variable taken twice."""
    n = len(occurrences)
    candidates = np.concatenate([first, second])
    rivals = np.bincount(candidates[candidates >= 0], minlength=n)
    # A price is bare in many pairs and belongs to one at most; a slack occurs hardly anywhere.
    merit = np.append(np.minimum(occurrences, 3) - 4.0 * rivals, -np.inf)
    prefers_second = merit[second] > merit[first]
    best, other = np.where(prefers_second, second, first), np.where(prefers_second, first, second)
    own, taken = np.full(len(first), -1), np.zeros(n + 1, dtype=bool)
    taken[-1] = True
    for wanted in (np.where(other < 0, best, -1), best, other):
        claimants = np.flatnonzero((own < 0) & ~taken[wanted])
        variables, winners = np.unique(wanted[claimants], return_index=True)
        own[claimants[winners]], taken[variables] = variables, True
    if ((own < 0) & (best >= 0)).any():
        edges = np.flatnonzero(candidates >= 0)
        entries = (np.ones(len(edges)), (edges % len(first), candidates[edges]))
        largest = largest_matching(sp.csr_array(entries, shape=(len(first), n)))
        if (largest >= 0).sum() > (own >= 0).sum():
            return largest
    return own


def _reversed(pairs: Pairs, chosen: Mask) -> Pairs:
    """The same conditions, with the sides of the chosen one-sided pairs exchanged."""
    if not chosen.any():
        return pairs
    count, has_lower = len(pairs), np.isfinite(pairs.lower)
    limit = np.where(chosen, np.where(has_lower, pairs.lower, pairs.upper), 0.0)
    sides = Affine.stack(pairs.first.minus(limit), pairs.second)
    rows = np.arange(count)
    return Pairs(
        sides[rows + count * chosen],
        sides[rows + count * ~chosen],
        np.where(chosen & has_lower, 0.0, pairs.lower),
        np.where(chosen & ~has_lower, 0.0, pairs.upper),
        pairs.weights,
        pairs.name,
    )
