"""Which variables each condition involves."""

from dataclasses import dataclass

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.sides import choose_sides

# A solve needs those of the model without the pairs that may drop out, without those that do, and
# without its redundant equations.
_MAX_KNOWN = 3


@dataclass(frozen=True, slots=True)
class Structure:
    """The incidence matrix of the conditions that determine variables, and of those variables."""

    conditions: Indices
    """The pairs and equations that determine any variable, as `Model.name` numbers them."""
    unknowns: Indices
    incidence: Matrix
    occurrences: Indices
    """For every variable, unknown or not, the number of those conditions that it is in."""

    @classmethod
    def of(cls, model: Model) -> "Structure":
        """Find the model's structure, unless one of the same pattern has had it found."""
        is_pair = np.ones(len(model.pairs), dtype=bool)
        determines = np.concatenate([is_pair, model.constraints.is_equation])
        determines[list(model.redundant)] = False
        key = determines.tobytes()
        pattern = model.pattern
        for known_key, known_pattern, structure in model.structures:
            if key == known_key and pattern.equals(known_pattern):
                return structure
        structure = cls._found(model, determines)
        model.structures[:] = [(key, pattern, structure), *model.structures[: _MAX_KNOWN - 1]]
        return structure

    @classmethod
    def _found(cls, model: Model, determines: Mask) -> "Structure":
        of_constraints = csr.marks(model.constraints.body.matrix)
        incidence = model.involved(csr.stack([model.pairs.marks(), of_constraints]))
        conditions = np.flatnonzero(determines & (csr.row_lengths(incidence) > 0))
        unknowns = np.flatnonzero(np.bincount(incidence.indices))
        if len(conditions) < len(determines):
            incidence = csr.take_rows(incidence, conditions)
        occurrences = np.bincount(incidence.indices, minlength=model.n)
        if len(unknowns) < model.n:
            incidence = csr.take_columns(incidence, unknowns)
        return cls(conditions, unknowns, incidence, occurrences)

    @property
    def is_square(self) -> bool:
        return len(self.conditions) == len(self.unknowns)

    def unmatched(self, model: Model) -> tuple[Mask, Mask, Mask]:
        """The equations that match no unowned variable, the unowned variables that match no
        equation, and all the unowned variables. A variable is owned if a pair complements it.

        A price occurs in the pairs of just those variables that its balance equation holds. So an
        equation's row has the sparsity pattern of its price's column, which random hashes compare.
        They leave out the owned variables that are in no equation, such as a budget's multiplier.
        """
        in_pairs = self.conditions[self.conditions < len(model.pairs)]
        own = choose_sides(model.pairs[in_pairs], self.occurrences)[1]
        rows = np.flatnonzero(own >= 0)
        columns = np.searchsorted(self.unknowns, own[own >= 0])
        pattern = csr.with_values(self.incidence, np.ones(len(self.incidence.data), np.int64))
        transposed = csr.transposed(pattern)
        is_equation = model.is_equation[self.conditions]
        unowned = np.ones(len(self.unknowns), dtype=bool)
        unowned[columns] = False
        is_in_equation = (transposed @ is_equation)[columns] > 0
        marks = np.random.default_rng(0).integers(1, 2**40, len(rows)) * is_in_equation
        in_columns = np.zeros(len(self.unknowns), np.int64)
        in_columns[columns] = marks
        in_rows = np.zeros(len(self.conditions), np.int64)
        in_rows[rows] = marks
        of_rows = pattern @ in_columns
        of_columns = transposed @ in_rows
        without_price = _outnumbered(of_rows, of_rows[is_equation], of_columns[unowned])
        without_market = _outnumbered(of_columns, of_columns[unowned], of_rows[is_equation])
        return is_equation & without_price, unowned & without_market, unowned


def _outnumbered(marks: Indices, ours: Indices, theirs: Indices) -> Mask:
    """Where a mark occurs more often among `ours` than among `theirs`."""
    ours, theirs = (
        np.searchsorted(side, marks, "right") - np.searchsorted(side, marks)
        for side in (np.sort(ours), np.sort(theirs))
    )
    return ours > theirs
