"""Turn Pyomo expressions into rows that are affine in two kinds of column: the unknowns, and the
operations of a tape.
"""

from collections.abc import Container, Iterable, Mapping
from itertools import chain, compress
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base.var import VarData

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sharing import SAME, sums_to_keep, without_copies
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.pyomo.reading.constants import NUMBERS, Constants, WholeComponentError
from wlcp_plugin.pyomo.reading.messages import not_a_number, quote, whole_component
from wlcp_plugin.pyomo.reading.traversal import Leaves
from wlcp_plugin.pyomo.reading.walk import Walk

RELATIONS = (expr.EqualityExpression, expr.InequalityExpression, expr.RangedExpression)


class Reader(Walk):
    """Call `row` for each expression, then `finish`. More rows may follow, and another `finish`."""

    def __init__(
        self,
        pins: bool,
        chosen: Container[int] = (),
        inputs: Container[int] = (),
        given: Mapping[int, Any] | None = None,
    ) -> None:
        super().__init__(Constants(pins, chosen, inputs, given or {}))
        self.variables: list[Any] = []
        """The unknowns that `finish` has found, in the order of their first appearance."""
        self._leaves = Leaves()
        self._noted: list[Any] = []
        # The entries that have their columns. Operation k has ~k, as more unknowns may be found.
        self._rows = np.zeros(0, np.intp)
        self._columns = np.zeros(0, np.intp)

    def value(self, owner: Any, expression: Any) -> float | None:
        """Evaluate the expression, or return None if it depends on an unknown."""
        self._roots.append(expression)
        try:
            return self.constants.evaluate(expression)
        except WholeComponentError:
            raise whole_component(owner) from None

    def number(self, owner: Any, expression: Any, role: str) -> float:
        """The value of a limit or a weight, which may be infinite."""
        value = expression if expression.__class__ in NUMBERS else self.value(owner, expression)
        if value is None:
            raise ModelError(
                f"The {role} of {owner.name} must be constant, but it is {quote(expression)}."
            )
        if value != value:
            raise not_a_number(owner)
        return value

    def cost_row(self, objective: Any) -> int:
        """The row of an Objective, with the sign that makes it a minimum."""
        return self.row(objective, objective.args[0], scale=float(objective._sense))

    def note_variables(self, expression: Any) -> None:
        """Give its unknowns columns, without reading it."""
        self._noted += self._leaves.new_variables_in(expression)

    def entries(self) -> tuple[Indices, Indices]:
        """The row and the column of each of the `coefficients`, as of the last `finish`."""
        columns = self._columns
        if self._nodes:
            columns = np.where(columns < 0, len(self.variables) - 1 - columns, columns)
        return self._rows, columns

    def operations(self) -> tuple[Any, Indices, Indices]:
        """Each operation's name, the row of its first argument, and its number of arguments."""
        names = np.array(self._names, dtype=str)
        return names, _indices(self._first_arguments), _indices(self._counts)

    def as_read(self) -> tuple[Affine, Any, Indices, Indices]:
        """The rows and the `operations`, among which each shared sum is still one."""
        self._find_columns()
        shape = len(self.owners), len(self.variables) + len(self._names)
        with np.errstate(invalid="ignore", over="ignore"):
            matrix = csr.of_entries(self.coefficients.values, *self.entries(), shape)
        # Adding zero turns -0.0 into 0.0.
        rows = Affine.adopt(csr.without_zeros(matrix), self.levels.values + 0.0)
        return rows, *self.operations()

    def finish(self) -> tuple[Affine, Tape]:
        rows, names, first, counts = self.as_read()
        self.nodes = list(self._nodes)
        """The expression that each operation of the tape stands for."""
        if SAME in self._names:
            for k in sums_to_keep(rows, names, first, counts).tolist():
                self._names[k] = "sum"
                names[k] = "sum"
            rows, kept = without_copies(rows, names, first)
            names, first, counts = (part[kept] for part in (names, first, counts))
            self.nodes = [self._nodes[k] for k in kept.tolist()]
        self._first_rows = first
        return rows, Tape(rows, names, first, counts, self.describe)

    def describe(self, k: int) -> str:
        return f"{quote(self.nodes[k])} in {self.owners[self._first_rows[k]].name}"

    def require_numbers(self, rows: Affine, numbers: Indices, ignored: Any = ()) -> Affine:
        """Return these rows, which came from those `numbers`, or refuse any undefined data."""
        if is_defined(rows):
            return rows
        flawed = undefined_rows(rows)
        flawed[np.array(ignored, dtype=np.intp)] = False
        if flawed.any():
            owner = self.owners[numbers[flawed.argmax()]]
            raise self._refusals.get(id(owner)) or not_a_number(owner)
        return rows

    def _find_columns(self) -> None:
        """Take the walk's terms. Give each a column, or make it a constant if it is fixed.

        One sort of them all takes less time than looking up each as it is met.
        """
        # Variables with zero coefficients still get values, within their bounds.
        for part in self.constants.vanished:
            self.note_variables(part)
        self.constants.vanished.clear()
        operations = len(self._nodes)
        known = operations + len(self.variables)
        terms = self._terms + self._noted if self._noted else self._terms
        firsts, numbers = _distinct(chain(self._nodes, self.variables, terms), known + len(terms))
        found = [terms[k] for k in (firsts[known:] - known).tolist()]
        numbers = numbers[known : known + len(self._terms)]
        ends = _indices(self._ends)
        new_rows = np.arange(len(self.owners) - (len(ends) - 1), len(self.owners))
        rows = new_rows.repeat(ends[1:] - ends[:-1])
        self._terms = []
        self._ends = [0]
        self._noted = []

        values = self._fixed_values(found, known)
        if values:
            is_kept = np.ones(len(firsts), dtype=bool)
            is_kept[list(values)] = False
            found = list(compress(found, is_kept[known:].tolist()))
            stays = is_kept[numbers]
            self._move_to_levels(stays, rows, [values[k] for k in numbers[~stays].tolist()])
            numbers = (is_kept.cumsum() - 1)[numbers[stays]]
            rows = rows[stays]
        self.variables += found
        columns = np.where(numbers < operations, ~numbers, numbers - operations)
        self._rows = np.concatenate([self._rows, rows])
        self._columns = np.concatenate([self._columns, columns])

    def _fixed_values(self, leaves: list[Any], start: int) -> dict[int, float]:
        """The values of those that are fixed or pinned, by their numbers from `start` on."""
        values = {
            k: self.constants.evaluate(leaf)
            for k, leaf in enumerate(leaves, start)
            if type(leaf) is not VarData
            or leaf._fixed
            or leaf._lb is not None
            or leaf._ub is not None
        }
        return {k: value for k, value in values.items() if value is not None}

    def _move_to_levels(self, stays: Mask, rows: Indices, values: list[float]) -> None:
        """Replace the latest terms that do not stay by these values."""
        coefficients = self._coefficients[len(self._rows) :]
        moved = (~stays).nonzero()[0]
        for k, row, value in zip(moved.tolist(), rows[moved].tolist(), values, strict=True):
            # A variable with a zero coefficient needs no value.
            if coefficients[k]:
                self._levels[row] += coefficients[k] * value
        self._coefficients[len(self._rows) :] = compress(coefficients, stays.tolist())


def is_defined(rows: Affine) -> bool:
    """Whether all coefficients and constants are finite."""
    return bool(np.isfinite(rows.constant).all() and np.isfinite(rows.matrix.data).all())


def _distinct(objects: Iterable[Any], count: int) -> tuple[Indices, Indices]:
    """Number the distinct objects in order. Return where each first is, and each item's number.

    `np.unique` would give the first places only with a stable sort, which is far slower.
    """
    ids = np.fromiter(map(id, objects), np.int64, count)
    order = ids.argsort()
    ids = ids[order]
    is_boundary = np.ones(count + 1, dtype=bool)
    is_boundary[1:-1] = ids[1:] != ids[:-1]
    boundaries = is_boundary.nonzero()[0]
    firsts = np.minimum.reduceat(order, boundaries[:-1])
    is_first = np.zeros(count, dtype=bool)
    is_first[firsts] = True
    numbers = np.empty(count, np.intp)
    numbers[order] = (is_first.cumsum()[firsts] - 1).repeat(boundaries[1:] - boundaries[:-1])
    return is_first.nonzero()[0], numbers


def _indices(numbers: list[int]) -> Indices:
    return np.fromiter(numbers, np.intp, len(numbers))
