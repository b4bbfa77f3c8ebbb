"""One walk over a model's expressions, which yields rows that are affine in two kinds of column:
the unknowns, and the operations of a tape. The arguments of those are rows in their turn.
"""

import math
from collections import deque
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
from pyomo.core import expr
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.mpec.complementarity import ComplementarityData

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.operations import OPERATIONS
from wlcp_plugin.expressions.sharing import SAME, sums_to_keep, without_copies
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.pyomo.reading.constants import (
    MAX_DEPTH,
    NUMBERS,
    VARIABLES,
    Constants,
    WholeComponentError,
    operands_of,
    terms_of,
)
from wlcp_plugin.pyomo.reading.messages import not_a_number, quote, whole_component
from wlcp_plugin.pyomo.reading.traversal import Leaves
from wlcp_plugin.pyomo.reading.varying import Varying

RELATIONS = (expr.EqualityExpression, expr.InequalityExpression, expr.RangedExpression)
# A linear sum of no more terms is read again at each use, which is quicker than substituting it.
_SHORT_SUM = 32
# These cost little to reach again: they have no linear parts, or are shared in their own right.
_CHAIN_ENDS = VARIABLES | {LinearExpression, MonomialTermExpression, SumExpression}
_NAMES = {ProductExpression: "prod", DivisionExpression: "div", PowExpression: "pow"}


class Reader:
    """Turns Pyomo expressions into affine rows and a tape. Call `row` for each, then `finish`."""

    def __init__(
        self,
        pins: bool,
        chosen: Container[int] = (),
        inputs: Container[int] = (),
        given: Mapping[int, Any] | None = None,
    ) -> None:
        self.constants = Constants(pins, chosen, inputs, given or {})
        self.variables: list[Any] = []
        self.owners: list[Any] = []
        """The component that each row was read for."""
        # The column of each unknown, operation and shared part, by its id. Operation k has the
        # column ~k until the unknowns are counted.
        self._column_of: dict[int, int] = {}
        self._columns: list[int] = []
        self._ends = [0]
        self.coefficients = self.constants.new_buffer()
        self.levels = self.constants.new_buffer()
        self._coefficients = self.coefficients.numbers
        self._levels = self.levels.numbers
        self._names: list[str] = []
        self._nodes: list[Any] = []
        self._arguments: list[Any] = []
        self._first_arguments: list[int] = []
        self._unread: deque[Any] = deque()
        self._too_deep: list[tuple[Any, float]] = []
        self._linear_seen: set[int] = set()
        self._leaves = Leaves()
        self._refusals: dict[int, ModelError] = {}
        # Nodes are known by their ids, so those that Pyomo made for us must not be freed.
        self._roots: list[Any] = []

    def row(self, owner: Any, plus: Any, minus: Any = 0, scale: float = 1.0) -> int:
        """Read scale * (plus - minus), and return the number of its row."""
        number = len(self.owners)
        self.owners.append(owner)
        self._roots.append(plus)
        try:
            if type(minus) in NUMBERS:
                level = -scale * minus
            else:
                self._roots.append(minus)
                level = self._add((minus,), -scale, 0.0, 0)
            if type(plus) is LinearExpression and plus._nargs <= _SHORT_SUM:
                level = self._add(terms_of(plus), scale, level, 0)
            else:
                level = self._add((plus,), scale, level, 0)
            if self._too_deep:
                level = self._add_deep_parts(level)
            self._ends.append(len(self._columns))
            self._levels.append(level)
            if self._unread:
                self._read_arguments(owner)
        except WholeComponentError:
            raise whole_component(owner) from None
        return number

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
        for variable in self._leaves.new_variables_in(expression):
            if id(variable) not in self._column_of and self.constants.evaluate(variable) is None:
                self._new_variable(variable)

    def entries(self) -> tuple[Indices, Indices]:
        """The row and the column of each of the `coefficients`."""
        ends = _indices(self._ends)
        columns = _indices(self._columns)
        if self._names:
            columns = np.where(columns < 0, len(self.variables) - 1 - columns, columns)
        return np.arange(len(self.owners)).repeat(ends[1:] - ends[:-1]), columns

    def operations(self) -> tuple[Any, Indices, Indices]:
        """Each operation's name, the row of its first argument, and its number of arguments."""
        counts = _indices(list(map(len, self._arguments)))
        return np.array(self._names, dtype=str), _indices(self._first_arguments), counts

    def as_read(self) -> tuple[Affine, Any, Indices, Indices]:
        """The rows and the `operations`, among which each shared sum is still one."""
        # Variables with zero coefficients still get values, within their bounds.
        for part in self.constants.vanished:
            self.note_variables(part)
        self.constants.vanished.clear()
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

    def _read_arguments(self, owner: Any) -> None:
        """Give a row to each argument of the new operations, and of those found in them."""
        while self._unread:
            self._first_arguments.append(len(self.owners))
            for argument in self._unread.popleft():
                level = 0.0
                if type(argument) in NUMBERS:
                    level = argument
                elif id(argument) in self._column_of:
                    self._columns.append(self._column_of[id(argument)])
                    self._coefficients.append(1.0)
                else:
                    level = self._add((argument,), 1.0, 0.0, 0)
                    if self._too_deep:
                        level = self._add_deep_parts(level)
                self._ends.append(len(self._columns))
                self._levels.append(level)
                self.owners.append(owner)

    def _add(self, terms: Any, scale: float, level: float, depth: int) -> float:
        """Add scale * sum(terms) to the row being read, and return its new constant, `level`.

        Most of a reading's time is spent here, so the usual terms take no further call.
        """
        for node in terms:
            kind = type(node)
            factor = scale
            if kind is not VarData:
                # Take off a constant multiple.
                if kind is MonomialTermExpression:
                    multiple, variable = operands_of(node)
                    if type(multiple) not in NUMBERS:
                        multiple = self.constants.evaluate(multiple)
                    if multiple is not None:
                        node = variable
                        factor = scale * multiple
                elif kind in NUMBERS:
                    level += scale * node
                    continue
                else:
                    if kind is ProductExpression:
                        multiple, part = operands_of(node)
                        if type(multiple) in NUMBERS and multiple:
                            node = part
                            factor = scale * multiple
                    elif kind is NegationExpression:
                        (node,) = node.args
                        factor = -scale
                    is_linear = type(node) is LinearExpression
                    if is_linear and node._nargs <= _SHORT_SUM and depth < MAX_DEPTH:
                        level = self._add(terms_of(node), factor, level, depth + 1)
                        continue

            column = self._column_of.get(id(node))
            if column is None:
                if type(node) is not VarData:
                    level = self._expand(node, factor, level, depth + 1)
                    continue
                if node._fixed or node._lb is not None or node._ub is not None:
                    value = self.constants.of_variable(node)
                    if value is not None:
                        level += factor and factor * value
                        continue
                column = self._column_of[id(node)] = len(self.variables)
                self.variables.append(node)
            self._columns.append(column)
            self._coefficients.append(factor)
        return level

    def _add_deep_parts(self, level: float) -> float:
        while self._too_deep:
            node, scale = self._too_deep.pop()
            level = self._add((node,), scale, level, 0)
        return level

    def _expand(self, node: Any, scale: float, level: float, depth: int) -> float:
        """Do as `_add` for one node that has no column yet."""
        if depth > MAX_DEPTH:
            self._too_deep.append((node, scale))
            return level
        kind = type(node)
        if kind is SumExpression or kind is LinearExpression:
            return self._add_sum(node, scale, level, depth)
        evaluate = self.constants.evaluate
        if kind in _NAMES:
            operands = operands_of(node)
            left = evaluate(operands[0])
            if left is not None and kind is ProductExpression:
                return self._add_multiple(node, operands[1], left, scale, level, depth)
            right = operands[1] if type(operands[1]) in NUMBERS else evaluate(operands[1])
            if right is None or (left is None and kind is PowExpression and _is_curved(right)):
                self._add_operation(_NAMES[kind], node, operands, scale)
                return level
        value = evaluate(node)
        if value is not None:
            is_idle = not scale and isinstance(node, VarData)
            return level if is_idle else level + scale * value
        if not node.is_expression_type():
            self._add_entry(self._new_variable(node), scale)
            return level
        if isinstance(node, SumExpression):
            return self._add_sum(node, scale, level, depth)
        part, multiple = self._linear_part(node)
        if multiple is None:
            return level + self._add_function(node, scale)
        return self._add_multiple(node, part, multiple, scale, level, depth)

    def _add_sum(self, node: Any, scale: float, level: float, depth: int) -> float:
        """A sum that was read before becomes an operation, whose row all later uses share."""
        key = id(node)
        if key in self._linear_seen:
            self._add_operation(SAME, node, (SumExpression(node.args),), scale)
            return level
        self._linear_seen.add(key)
        return self._add(terms_of(node), scale, level, depth)

    def _add_multiple(
        self, node: Any, part: Any, multiple: float, scale: float, level: float, depth: int
    ) -> float:
        """Add a node that equals multiple * part. It is shared as a sum is, to end long chains."""
        if not multiple:
            self.constants.vanished.append(part)
            return level
        column = self._column_of.get(id(part))
        if column is not None:
            if type(multiple) is float and multiple == 1:
                self._column_of[id(node)] = column
            self._add_entry(column, scale * multiple)
            return level
        if type(part) not in _CHAIN_ENDS:
            if id(node) in self._linear_seen:
                self._add_operation(SAME, node, (ProductExpression((multiple, part)),), scale)
                return level
            self._linear_seen.add(id(node))
        return self._add((part,), scale * multiple, level, depth)

    def _add_function(self, node: Any, scale: float) -> float:
        """Add any nonlinear node, and return 0, or NaN if it is refused."""
        owner = self.owners[-1]
        try:
            name = _name(owner, node)
        except ModelError as error:
            if not isinstance(owner, ComplementarityData):
                raise
            # The pair may yet drop out. Otherwise, `require_numbers` refuses it.
            self._refusals.setdefault(id(owner), error)
            self.constants.vanished.append(node)
            return math.nan
        self._add_operation(name, node, node.args, scale)
        return 0.0

    def _add_operation(self, name: str, node: Any, arguments: Any, scale: float) -> None:
        column = self._column_of[id(node)] = ~len(self._names)
        self._names.append(name)
        self._nodes.append(node)
        self._arguments.append(arguments)
        self._unread.append(arguments)
        self._columns.append(column)
        self._coefficients.append(scale)

    def _add_entry(self, column: int, coefficient: float) -> None:
        self._columns.append(column)
        self._coefficients.append(coefficient)

    def _new_variable(self, variable: Any) -> int:
        column = self._column_of[id(variable)] = len(self.variables)
        self.variables.append(variable)
        return column

    def _linear_part(self, node: Any) -> tuple[Any, Any]:
        """The node as a part and its constant multiple, which is None if there is none."""
        evaluate = self.constants.evaluate
        args = node.args
        if node.is_named_expression_type():
            return args[0], 1.0
        if isinstance(node, DivisionExpression):
            divisor = evaluate(args[1])
            if divisor is not None:
                return args[0], 1.0 / divisor if divisor else math.nan
        elif isinstance(node, ProductExpression):
            multiple = evaluate(args[0])
            return (args[0], evaluate(args[1])) if multiple is None else (args[1], multiple)
        elif isinstance(node, PowExpression):
            power = evaluate(args[1])
            if power is not None and not _is_curved(power):
                return args[0] if power else 1.0, 1.0
        elif isinstance(node, NegationExpression):
            return args[0], -1.0
        elif isinstance(node, expr.Expr_ifExpression):
            test = evaluate(args[0])
            if test is not None:
                branch = args[1 if self.constants.differ(test, 0.0) else 2]
                return branch, math.nan if math.isnan(test) else 1.0
        return node, None


def is_defined(rows: Affine) -> bool:
    """Whether all coefficients and constants are finite."""
    return bool(np.isfinite(rows.constant).all() and np.isfinite(rows.matrix.data).all())


def _is_curved(power: Any) -> bool:
    """Whether x**power is not affine in x, or may come not to be."""
    return type(power) is Varying or float(power) not in (0.0, 1.0)


def _indices(numbers: list[int]) -> Indices:
    return np.fromiter(numbers, np.intp, len(numbers))


def _name(owner: Any, node: Any) -> str:
    """The operation's name on the tape."""
    if isinstance(node, ProductExpression):
        return "prod"
    if isinstance(node, expr.InequalityExpression):
        return "<" if node.strict else "<="
    if isinstance(node, expr.RangedExpression):
        return " ".join("<" if strict else "<=" for strict in node.strict)
    if isinstance(node, expr.ExternalFunctionExpression):
        raise ModelError(
            f"{owner.name} calls the external function {node.getname()} on an unknown or a varied "
            "Param, which wlcp_pc cannot do. Write it with Pyomo's own functions, or use "
            "wlcp_plugin.MCP."
        )
    name = "==" if isinstance(node, expr.EqualityExpression) else node.getname()
    if name not in OPERATIONS:
        raise ModelError(f"{owner.name} has the term {quote(node)}, which wlcp_pc cannot evaluate.")
    return name
