"""A linear equilibrium as a WLCP in its natural form, however its conditions were written."""

from collections.abc import Iterator
from copy import copy

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector, with_short_indices
from wlcp_plugin.core.equations import align_equations
from wlcp_plugin.core.problem import adopted_wlcp
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.square import SquareSystem
from wlcp_plugin.formulation.substitution import (
    Substitution,
    aliases,
    slacks,
    subtotals,
    within_fill,
)
from wlcp_plugin.model.model import Model


class LinearForm:
    """The WLCP has one row for each pair, in their order, and then the equations that remain.

    Each equation goes to the row of its free variable, with the sign that makes M monotone.
    """

    def __init__(self, system: SquareSystem, substitution: Substitution) -> None:
        matrix = substitution.rows.matrix
        is_free = np.arange(matrix.shape[0]) >= substitution.paired
        self._order, self._signs = align_equations(matrix, is_free)
        self._entries: Indices | slice = slice(None)
        self._pattern = matrix
        if matrix.shape[0] > substitution.paired:
            self._entries, pointers = csr.row_entries(matrix, self._order)
            columns = matrix.indices[self._entries]
            self._pattern = csr.of(matrix.data, columns, pointers, matrix.shape)
        self._pattern = with_short_indices(self._pattern)
        self._entry_signs = self._signs.repeat(csr.row_lengths(self._pattern))
        self._fill(system, substitution)

    def _fill(self, system: SquareSystem, substitution: Substitution) -> None:
        self.model = system.model
        self.system = system
        self.substitution = substitution
        rows = substitution.rows
        M = csr.with_values(self._pattern, self._entry_signs * rows.matrix.data[self._entries])
        # Adding zero turns -0.0 into 0.0.
        q = self._signs * rows.constant[self._order] + 0.0
        self.problem = adopted_wlcp(M, q, *system.limits(len(q)))

    @classmethod
    def of(cls, system: SquareSystem) -> "LinearForm":
        """Substitute no more than it takes to make the sparsity pattern most nearly symmetric."""
        # Aligning is dear, so a system that cannot be symmetric waits until no other has proved so.
        candidates: list[tuple[Substitution, LinearForm | None]] = []
        for substitution in _substitutions(system):
            has_equations = len(substitution.rows) > substitution.paired
            if not (candidates or has_equations):
                return cls(system, substitution)
            form = cls(system, substitution) if _may_be_symmetric(substitution) else None
            if form is not None and not form._asymmetry():
                return form
            candidates.append((substitution, form))
        forms = [form or cls(system, substitution) for substitution, form in candidates]
        return min(forms, key=cls._asymmetry)

    def apply(self, x: Vector) -> Vector:
        return self.substitution.apply(self.system.apply(x))

    def unknowns(self) -> Affine:
        """The WLCP's unknowns, as rows in the model's variables."""
        return self.system.unknowns()[self.substitution.column_origin]

    def invert(self, z: Vector) -> Vector:
        return self.system.invert(self.substitution.invert(z))

    def without_substitution(self) -> "LinearForm":
        none = Substitution.none(self.system.rows, len(self.system.weights))
        return LinearForm(self.system, none) if self.substitution.steps else self

    def fully_substituted(self) -> "LinearForm":
        """Substitute every variable that an equation defines, as far as the fill allows."""
        equations = len(self.substitution.rows) - self.substitution.paired
        substitution = self.substitution.substituting(within_fill(equations))
        return self if substitution is self.substitution else LinearForm(self.system, substitution)

    def refilled(self, model: Model) -> "LinearForm":
        """Build the form of a model that differs only in its numbers, whose signs are the same."""
        system = self.system.refilled(model)
        substitution = self.substitution.refilled(system.rows)
        if substitution is None:
            return LinearForm.of(system)
        other = copy(self)
        other._fill(system, substitution)
        return other

    def _asymmetry(self) -> float:
        """The share of the entries M[i, j] for which M[j, i] is zero."""
        M = self.problem.M
        shared = csr.shared_entries(M, csr.transposed(M))[0]
        return (len(M.data) - len(shared.data)) / max(len(M.data), 1)

    def multipliers_for(self, plain: "LinearForm", y: Vector) -> Vector:
        """Map multipliers y of these rows to those of `plain`, the form without substitution."""
        original = self.substitution.invert_multipliers((self._signs * y)[np.argsort(self._order)])
        return plain._signs * original[plain._order]

    def conditions_of(self, rows: Indices, lower: Indices, upper: Indices) -> Indices:
        """The model's conditions that these rows and bounds of the WLCP come from."""
        origins = self.substitution.row_origin[self._order[rows]]
        return self.system.conditions[np.concatenate([origins, lower, upper])]

    def row_name(self, i: int) -> str:
        return self.system.row_name(int(self.substitution.row_origin[self._order[i]]))

    def column_name(self, j: int) -> str:
        return self.system.column_name(int(self.substitution.column_origin[j]))


def _substitutions(system: SquareSystem) -> Iterator[Substitution]:
    """Yield the system without dual variables and slacks, and then with more substituted."""
    substitution = Substitution.none(system.rows, len(system.weights))
    if system.model.duals:
        substitution = substitution.pivoting(_dual_pivots(system))
    substitution = substitution.substituting(slacks)
    yield substitution
    for rule in (aliases, subtotals):
        previous = substitution
        substitution = substitution.substituting(rule)
        if substitution is not previous:
            yield substitution


def _dual_pivots(system: SquareSystem) -> Indices:
    """Find each dual variable's entry in its definition, unless a pair has it for its own.

    These pivots put the multipliers in the variables' places, as in conditions written by hand.
    """
    model = system.model
    matrix = system.rows.matrix
    count = len(model.pairs)
    unknowns = np.full(count + len(model.constraints.body), -1)
    unknowns[count - model.duals : count] = system.unknown_of_variables()[model.dual_variables]
    is_pivot = matrix.indices == unknowns[system.conditions][csr.entry_rows(matrix)]
    return np.flatnonzero(is_pivot & (matrix.indices >= len(system.weights)))


def _may_be_symmetric(substitution: Substitution) -> bool:
    """Whether some order of the equations makes each row as long as its column."""
    rows = substitution.rows
    of_rows = rows.lengths.copy()
    of_columns = np.bincount(rows.matrix.indices, minlength=len(rows))
    of_rows[substitution.paired :].sort()
    of_columns[substitution.paired :].sort()
    return not np.count_nonzero(of_rows != of_columns)
