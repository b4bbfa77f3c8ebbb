"""Walk Pyomo expressions, and push each constant multiple down to the terms.

The walk is recursive, and takes time linear in the distinct nodes. Reading all rows a level at a
time, with arrays, is hardly quicker on large models, and much slower on small or deep ones.
"""

import math
from collections import deque
from typing import Any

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

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.operations import OPERATIONS
from wlcp_plugin.expressions.sharing import SAME
from wlcp_plugin.pyomo.reading.constants import (
    MAX_DEPTH,
    NUMBERS,
    VARIABLES,
    Constants,
    WholeComponentError,
    operands_of,
    terms_of,
)
from wlcp_plugin.pyomo.reading.messages import quote, whole_component
from wlcp_plugin.pyomo.reading.varying import Varying

# A linear sum of no more terms is read again at each use, which is quicker than substituting it.
_SHORT_SUM = 32
# These cost little to reach again: they have no linear parts, or are shared in their own right.
_CHAIN_ENDS = VARIABLES | {LinearExpression, MonomialTermExpression, SumExpression}
_NAMES = {ProductExpression: "prod", DivisionExpression: "div", PowExpression: "pow"}


class Walk:
    """Lists the rows of expressions: each is a constant, its *level*, plus multiples of *terms*.

    A term is a variable, which may be fixed, or the node of an operation. The arguments of each
    operation are rows in their turn. A sum that several rows share counts as an operation.
    """

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.owners: list[Any] = []
        """The component that each row was read for."""
        self.coefficients = constants.new_buffer()
        self.levels = constants.new_buffer()
        self._coefficients = self.coefficients.numbers
        self._levels = self.levels.numbers
        self._terms: list[Any] = []
        self._ends = [0]
        # The operations: their names, nodes, numbers of arguments and rows of first arguments.
        self._names: list[str] = []
        self._nodes: list[Any] = []
        self._counts: list[int] = []
        self._first_arguments: list[int] = []
        # By its id, the node of the operation that a node is, or that it names.
        self._operation_of: dict[int, Any] = {}
        self._linear_seen: set[int] = set()
        self._unread: deque[Any] = deque()
        self._too_deep: list[tuple[Any, float]] = []
        self._refusals: dict[int, ModelError] = {}
        # Nodes are known by their ids, so those that Pyomo made for us must not be freed.
        self._roots: list[Any] = []

    def row(self, owner: Any, plus: Any, minus: Any = 0, scale: float = 1.0) -> int:
        """Read scale * (plus - minus), and return the number of its row."""
        number = len(self.owners)
        self.owners.append(owner)
        # Half of all rows are one variable.
        if type(plus) is VarData and type(minus) in NUMBERS:
            self._terms.append(plus)
            self._coefficients.append(scale)
            self._ends.append(len(self._terms))
            self._levels.append(minus and -scale * minus)
            return number
        try:
            if type(minus) in NUMBERS:
                level = -scale * minus
            else:
                self._roots.append(minus)
                level = self._add((minus,), -scale, 0.0, 0)
            self._roots.append(plus)
            if type(plus) is LinearExpression and plus._nargs <= _SHORT_SUM:
                level = self._add(terms_of(plus), scale, level, 0)
            else:
                level = self._add((plus,), scale, level, 0)
            if self._too_deep:
                level = self._add_deep_parts(level)
            self._ends.append(len(self._terms))
            self._levels.append(level)
            if self._unread:
                self._read_arguments(owner)
        except WholeComponentError:
            raise whole_component(owner) from None
        return number

    def _read_arguments(self, owner: Any) -> None:
        """Give a row to each argument of the new operations, and of those found in them."""
        while self._unread:
            self._first_arguments.append(len(self.owners))
            for argument in self._unread.popleft():
                level = 0.0
                if type(argument) is VarData:
                    self._terms.append(argument)
                    self._coefficients.append(1.0)
                elif type(argument) in NUMBERS:
                    level = argument
                else:
                    level = self._add((argument,), 1.0, 0.0, 0)
                    if self._too_deep:
                        level = self._add_deep_parts(level)
                self._ends.append(len(self._terms))
                self._levels.append(level)
                self.owners.append(owner)

    def _add(self, nodes: Any, scale: float, level: float, depth: int) -> float:
        """Add scale * sum(nodes) to the row being read, and return its new `level`.

        Most of a reading's time is spent here, so the usual terms take no further call.
        """
        for node in nodes:
            kind = type(node)
            if kind is VarData:
                self._terms.append(node)
                self._coefficients.append(scale)
                continue
            if kind is MonomialTermExpression:
                multiple, variable = operands_of(node)
                if type(multiple) not in NUMBERS:
                    multiple = self.constants.evaluate(multiple)
                if multiple is not None:
                    self._terms.append(variable)
                    self._coefficients.append(scale * multiple)
                    continue
            elif kind in NUMBERS:
                level += scale * node
                continue

            factor = scale
            if kind is ProductExpression:
                multiple, part = operands_of(node)
                if type(multiple) in NUMBERS and multiple:
                    node = part
                    kind = type(node)
                    factor = scale * multiple
            elif kind is NegationExpression:
                (node,) = node.args
                kind = type(node)
                factor = -scale

            if kind is LinearExpression and node._nargs <= _SHORT_SUM and depth < MAX_DEPTH:
                level = self._add(terms_of(node), factor, level, depth + 1)
                continue
            term = node if kind in VARIABLES else self._operation_of.get(id(node))
            if term is None:
                level = self._expand(node, factor, level, depth + 1)
            else:
                self._terms.append(term)
                self._coefficients.append(factor)
        return level

    def _add_deep_parts(self, level: float) -> float:
        while self._too_deep:
            node, scale = self._too_deep.pop()
            level = self._add((node,), scale, level, 0)
        return level

    def _expand(self, node: Any, scale: float, level: float, depth: int) -> float:
        """Do as `_add` for one node that is not known to be a term."""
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
            return level + scale * value
        if not node.is_expression_type():
            self._add_term(node, scale)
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
            self._add_shared(node, SumExpression(node.args), scale)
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
        term = self._operation_of.get(id(part))
        if term is not None:
            if type(multiple) is float and multiple == 1:
                self._operation_of[id(node)] = term
            self._add_term(term, scale * multiple)
            return level
        if type(part) not in _CHAIN_ENDS:
            if id(node) in self._linear_seen:
                self._add_shared(node, ProductExpression((multiple, part)), scale)
                return level
            self._linear_seen.add(id(node))
        return self._add((part,), scale * multiple, level, depth)

    def _add_shared(self, node: Any, copy: Any, scale: float) -> None:
        """Make the node an identity operation. Its argument is a copy, which is read afresh."""
        self._roots.append(copy)
        self._add_operation(SAME, node, (copy,), scale)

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
        self._operation_of[id(node)] = node
        self._names.append(name)
        self._nodes.append(node)
        self._counts.append(len(arguments))
        self._unread.append(arguments)
        self._terms.append(node)
        self._coefficients.append(scale)

    def _add_term(self, term: Any, coefficient: float) -> None:
        self._terms.append(term)
        self._coefficients.append(coefficient)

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


def _is_curved(power: Any) -> bool:
    """Whether x**power is not affine in x, or may come not to be."""
    return type(power) is Varying or float(power) not in (0.0, 1.0)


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
