"""Put a reading's present numbers into the `Model` that it gave, by a map that is planned once."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.diagnosis.refusals import unless_refused
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sharing import without_copies
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints, Objective
from wlcp_plugin.pyomo.reading.constraints import ConstraintTable
from wlcp_plugin.pyomo.reading.expressions import is_defined
from wlcp_plugin.pyomo.reading.pairs import misplaced_weights

if TYPE_CHECKING:
    from wlcp_plugin.pyomo.reading.model import Reading

_Record = TypeVar("_Record")


class Refill:
    """See `Reading.refilled`. `rows` are those from which the reading's model was assembled."""

    def __init__(self, reading: "Reading", rows: Affine) -> None:
        self._rows = rows
        self._was_defined = is_defined(rows)
        self._names, self._first_arguments, _ = reading.reader.operations()
        entry_rows, columns = reading.reader.entries()
        shape = len(rows), len(reading.variables) + len(self._names)
        keys = entry_rows * np.int64(shape[1]) + columns
        _, firsts, self._targets = np.unique(keys, return_index=True, return_inverse=True)
        pointers = entry_rows[firsts].searchsorted(np.arange(len(rows) + 1))
        self._terms = csr.of(np.ones(len(firsts)), columns[firsts], pointers, shape)
        """The pattern once like terms are collected. Coefficient k goes to entry `_targets[k]`."""
        self._places: dict[int, tuple[Indices, Indices]] = {}

    def __call__(self, reading: "Reading") -> Model | None:
        rows = self._present_rows(reading)
        if not csr.has_same_pattern(rows.matrix, self._rows.matrix):
            return None
        old = reading.model
        tape = old.tape
        assert tape is not None
        arguments = self._part(tape.arguments, rows, tape.sources)
        if arguments is not tape.arguments:
            tape = tape.with_arguments(arguments)
        if not (self._was_defined and is_defined(rows)):
            # Such data may be harmless, as in a pair that drops out. Only the assembly can tell.
            return unless_refused(reading.assemble, rows, tape)
        pairs = self._pairs(old.pairs, rows, reading.pairs.records.fields)
        if pairs is not old.pairs and misplaced_weights(pairs).any():
            return None
        objective = old.objective
        if isinstance(objective, Objective):
            row = self._part(objective.row, rows, reading.objective_row)
            objective = _updated(objective, row=row)
        agents = old.agents
        if agents is not None:
            agents = _updated(
                agents,
                objectives=self._part(agents.objectives, rows, reading.players.objective_rows),
                constraints=self._limits(agents.constraints, rows, reading.players.constraints),
            )
        variables = reading.declared.variables(tape)
        variables = _updated(
            old.variables,
            lower=_unless_equal(variables.lower, old.variables.lower),
            upper=_unless_equal(variables.upper, old.variables.upper),
            initial=_unless_equal(variables.initial, old.variables.initial),
        )
        return replace(
            old,
            variables=variables,
            pairs=pairs,
            constraints=self._limits(old.constraints, rows, reading.limits),
            tape=tape,
            objective=objective,
            agents=agents,
        )

    def _present_rows(self, reading: "Reading") -> Affine:
        reader = reading.reader
        sums = np.bincount(self._targets, reader.coefficients.values, len(self._terms.data))
        matrix = csr.without_zeros(csr.with_values(self._terms, sums.astype(float, copy=False)))
        rows = Affine.adopt(matrix, reader.levels.values + 0.0)
        if matrix.shape == self._rows.matrix.shape:
            return rows
        return without_copies(rows, self._names, self._first_arguments)[0]

    def _pairs(self, old: Complementarities, rows: Affine, fields: Any) -> Complementarities:
        return _updated(
            old,
            first=self._part(old.first, rows, fields[0]),
            second=self._part(old.second, rows, fields[1]),
            lower=_unless_equal(fields[2], old.lower),
            upper=_unless_equal(fields[3], old.upper),
            weights=_unless_equal(fields[4], old.weights),
        )

    def _limits(self, old: Constraints, rows: Affine, table: ConstraintTable) -> Constraints:
        fields = table.records.fields
        return _updated(
            old,
            body=self._part(old.body, rows, fields[0]),
            lower=_unless_equal(fields[1], old.lower),
            upper=_unless_equal(fields[2], old.upper),
        )

    def _part(self, old: Affine, rows: Affine, numbers: Any) -> Affine:
        """Refill a part of the model, which consists of the rows with these numbers."""
        if not len(numbers):
            return old
        if id(old) not in self._places:
            numbers = numbers.astype(np.intp)
            self._places[id(old)] = csr.row_entries(rows.matrix, numbers)[0], numbers
        positions, numbers = self._places[id(old)]
        entries = _unless_equal(rows.matrix.data[positions], old.matrix.data)
        constant = _unless_equal(rows.constant[numbers], old.constant)
        if entries is not old.matrix.data:
            return old.with_numbers(entries, constant)
        return old if constant is old.constant else Affine.adopt(old.matrix, constant)


def _unless_equal(new: Any, old: Any) -> Vector:
    """Return the new numbers, or the old array if it has the same, NaN included."""
    return old if new.tobytes() == old.tobytes() else np.ascontiguousarray(new)


def _updated(record: _Record, **fields: Any) -> _Record:
    """As `replace`, but return the record itself if it has these fields already."""
    for name, value in fields.items():
        if value is not getattr(record, name):
            return replace(record, **fields)  # type: ignore[type-var]
    return record
