"""Tell which parts of a Pyomo expression are constant, and evaluate them, at any depth."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.common.errors import InvalidValueError
from pyomo.core.base.param import ParamData, ScalarParam
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    ExternalFunctionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    NPV_DivisionExpression,
    NPV_Expr_ifExpression,
    NPV_NegationExpression,
    NPV_PowExpression,
    NPV_ProductExpression,
    NPV_SumExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.pyomo.reading.varying import CoefficientBuffer, Varying

PLAIN_NUMBERS: Any = frozenset({int, float, np.float64})
NUMBERS: Any = PLAIN_NUMBERS | {Varying}
VARIABLES: Any = frozenset({VarData, ScalarVar})
"""The usual classes of variables. Testing for a class is much quicker than asking a node."""
EVALUATION_ERRORS = (ValueError, TypeError, ArithmeticError, InvalidValueError)
MAX_DEPTH = 40
"""Recursion is the quickest walk, but it must stop well short of Python's limit."""

_UNSEEN: Any = object()
_PARAMS = frozenset({ParamData, ScalarParam})
_PRODUCTS = frozenset({ProductExpression, MonomialTermExpression, NPV_ProductExpression})
_BINARY = _PRODUCTS | {DivisionExpression, PowExpression, NPV_DivisionExpression, NPV_PowExpression}
_OTHER_USUAL_NODES = frozenset(
    {LinearExpression, NegationExpression, SumExpression, NPV_NegationExpression, NPV_SumExpression}
)

# The getters of `args`, which Python 3.11 calls in half the time that the properties take.
operands_of = ProductExpression.args.fget
"""The two arguments of a product, a quotient or a power."""
terms_of = SumExpression.args.fget


class WholeComponentError(Exception):
    """An indexed component stands where one of its members belongs."""


class Constants:
    """Takes Params and fixed variables as they are now, so it serves for one solve only.

    With `pins`, a variable whose bounds are equal is a constant too, unless its id is among the
    `chosen`. The Params and fixed variables whose ids are `inputs` count as unknowns, and those
    that are `given` have these values in place of their own.
    """

    def __init__(
        self, pins: bool, chosen: Container[int], inputs: Container[int], given: Mapping[int, Any]
    ) -> None:
        self._pins = pins
        self._chosen = chosen
        self._inputs = inputs
        self._given = given
        self.buffers: list[CoefficientBuffer] = []
        self.comparisons = self.new_buffer()
        """Pairs of numbers, some of which vary, on whose order the reading has relied."""
        self._bounds: list[Any] = []
        self._domain_bounds: dict[int, tuple[Any, Any]] = {}
        self._known: dict[int, float | None] = {}
        self.pinned: list[tuple[Any, float]] = []
        self.has_fixed = False
        self.vanished: list[Any] = []
        """Expressions whose unknowns a zero factor removes."""

    def evaluate(self, node: Any, depth: int = 0) -> Any:
        """Evaluate an expression. The result is NaN if undefined, and None if it has an unknown."""
        kind = type(node)
        if kind in VARIABLES:
            return self.of_variable(node)
        if kind in NUMBERS:
            return node
        key = id(node)
        if kind is ParamData and type(node._value) in PLAIN_NUMBERS:
            return None if key in self._inputs else self._given.get(key, float(node._value))
        if key in self._known:
            return self._known[key]
        if kind not in _BINARY and kind not in _OTHER_USUAL_NODES and not is_compound(node):
            return self._of_leaf(node)
        if depth > MAX_DEPTH:
            return self._evaluate_upwards(node)
        value = None
        if kind in _BINARY:
            left, right = operands_of(node)
            if type(left) not in NUMBERS:
                left = self.evaluate(left, depth + 1)
            if left is not None or kind in _PRODUCTS:
                if type(right) not in NUMBERS:
                    right = self.evaluate(right, depth + 1)
                other = right if left is None else left
                if left is not None and right is not None:
                    value = self._fold(node, (left, right))
                elif other is not None and kind in _PRODUCTS and not other:
                    self.vanished.append(node)
                    value = 0.0
        elif kind is Expr_ifExpression or kind is NPV_Expr_ifExpression:
            value = self._of_conditional(node, depth + 1)
        else:
            values = []
            for argument in node.args:
                number = (
                    argument if type(argument) in NUMBERS else self.evaluate(argument, depth + 1)
                )
                if number is None:
                    break
                values.append(number)
            else:
                value = self._fold(node, values)
        self._known[key] = value
        return value

    def new_buffer(self, width: int = 1) -> CoefficientBuffer:
        self.buffers.append(CoefficientBuffer(width))
        return self.buffers[-1]

    def exceeds(self, first: Any, second: Any) -> bool:
        """Compare two numbers. If either varies, record that the reading relies on their order."""
        if first.__class__ is Varying or second.__class__ is Varying:
            self.comparisons.numbers += first, second
        return bool(first > second)

    def differ(self, first: Any, second: Any) -> bool:
        if type(first) is Varying or type(second) is Varying:
            self.comparisons.numbers += first, second, second, first
        return bool(first > second or second > first)

    def bounds(self, variable: Any) -> tuple[Any, Any]:
        """Evaluate a variable's bounds, with None where it has none.

        Raises one of `EVALUATION_ERRORS` if a bound is no number.
        """
        # This is `variable.bounds` for the usual cases, which asks each domain only once.
        key = id(variable._domain)
        if key not in self._domain_bounds:
            self._domain_bounds[key] = variable._domain.bounds()
        least, most = self._domain_bounds[key]
        lower = variable._lb
        if lower is not None:
            if type(lower) not in PLAIN_NUMBERS and (type(lower) in _PARAMS or is_compound(lower)):
                lower = self.evaluate(lower)
            if type(lower) not in PLAIN_NUMBERS or not lower < math.inf:
                return self._unusual_bounds(variable)
            least = lower if lower > (-math.inf if least is None else least) else least
        upper = variable._ub
        if upper is not None:
            if type(upper) not in PLAIN_NUMBERS and (type(upper) in _PARAMS or is_compound(upper)):
                upper = self.evaluate(upper)
            if type(upper) not in PLAIN_NUMBERS or not upper > -math.inf:
                return self._unusual_bounds(variable)
            most = upper if upper < (math.inf if most is None else most) else most
        return least, most

    def of_variable(self, variable: Any) -> float | None:
        """Return a fixed or pinned variable's value, or None, and record that there is one."""
        if variable._fixed:
            return self._of_fixed(variable)
        # A domain alone leaves room, and most variables have no bound of their own.
        if (variable._lb is None and variable._ub is None) or not self._pins:
            return None
        key = id(variable)
        value = self._known.get(key, _UNSEEN)
        if value is _UNSEEN:
            value = self._known[key] = None if key in self._chosen else self._pin(variable)
        return value

    def has_fixed_value(self, variable: Any) -> bool:
        value = self._of_leaf(variable) if variable.fixed else self.of_variable(variable)
        return value is not None and not math.isnan(value)

    def _pin(self, variable: Any) -> float | None:
        try:
            lower, upper = self.bounds(variable)
        except EVALUATION_ERRORS:
            return None
        if lower is None or upper is None or self.differ(lower, upper):
            return None
        if self.differ(lower, float(lower)) or float(lower) not in variable.domain:
            return None
        self.has_fixed = True
        self.pinned.append((variable, float(lower)))
        return float(lower)

    def _unusual_bounds(self, variable: Any) -> tuple[Any, Any]:
        """Do as `bounds`, where one may vary with the inputs, or be no number."""
        declared = variable._lb, variable._ub
        symbolic = [end for end in declared if end is not None and type(end) not in NUMBERS]
        # Pyomo would evaluate a part that bounds share once for each use.
        if not symbolic or not (self._given or any(map(is_compound, symbolic))):
            return variable.bounds
        ends = variable.lower, variable.upper
        # Nodes are known by their ids, so those that Pyomo makes here must not be freed.
        self._bounds += ends
        lower, upper = (None if end is None else self.evaluate(end) for end in ends)
        if lower != lower or upper != upper:
            raise ValueError("it is NaN")
        if lower == math.inf or upper == -math.inf:
            raise ValueError("it leaves no finite value")
        return (
            None if lower.__class__ is not Varying and lower == -math.inf else lower,
            None if upper.__class__ is not Varying and upper == math.inf else upper,
        )

    def _of_fixed(self, variable: Any) -> float | None:
        self.has_fixed = True
        key = id(variable)
        return None if key in self._inputs else self._given.get(key, as_float(variable._value))

    def _of_leaf(self, node: Any) -> float | None:
        if not hasattr(node, "is_expression_type"):
            return as_float(node)
        if node.is_component_type() and node.is_indexed():
            raise WholeComponentError
        if node.is_variable_type():
            if not node.is_logical_type():
                return self.of_variable(node)
            if node.fixed:
                return self._of_fixed(node)
            raise ModelError(f"{node.name} is a BooleanVar. wlcp_pc takes it only if it is fixed.")
        value = self._given.get(id(node))
        if value is None and id(node) not in self._inputs:
            value = as_float(node(exception=False))
        self._known[id(node)] = value
        return value

    def _evaluate_upwards(self, root: Any) -> Any:
        """Evaluate each node after its arguments, which takes no recursion."""
        stack = [(root, False)]
        while stack:
            node, has_known_arguments = stack.pop()
            if has_known_arguments:
                self.evaluate(node)
            elif id(node) not in self._known and is_compound(node):
                stack.append((node, True))
                stack += [(argument, False) for argument in node.args]
        return self._known[id(root)]

    def _fold(self, node: Any, values: Sequence[Any]) -> Any:
        """Apply a node to the values of its arguments."""
        # As Python's own floats, which raise where NumPy's would warn.
        numbers = list(map(float, values))
        try:
            if type(node) not in _BINARY and isinstance(node, ExternalFunctionExpression):
                value = as_float(node._apply_operation(list(map(_plain, node.args, numbers))))
            elif any(map(math.isnan, numbers)):
                value = math.nan
            else:
                value = float(node._apply_operation(numbers))
        except EVALUATION_ERRORS:
            value = math.nan
        if not self._given or Varying not in map(type, values):
            return value
        return values[0] if node.is_named_expression_type() else Varying(value, node)

    def _of_conditional(self, node: Any, depth: int) -> Any:
        test, then, otherwise = [self.evaluate(argument, depth) for argument in node.args]
        if test is None:
            return None
        value = then if self.differ(test, 0.0) else otherwise
        if math.isnan(test):
            value = math.nan
        if value is not None and (then is None or otherwise is None):
            self.vanished.append(node)
        return value


class CurrentValues(Constants):
    """Pyomo's `value`, but it evaluates each distinct node once, and gives NaN for no value.

    The Params and variables whose ids are `given` have these values in place of their own.
    """

    def __init__(self, given: Mapping[int, float] | None = None) -> None:
        super().__init__(False, (), (), given or {})
        # Nodes are known by their ids, so they must not be freed.
        self._roots: list[Any] = []

    def of(self, expression: Any) -> float:
        self._roots.append(expression)
        return as_float(self.evaluate(expression))

    def of_variable(self, variable: Any) -> float:
        return self._given.get(id(variable), as_float(variable.value))


def is_compound(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _plain(argument: Any, value: float) -> Any:
    """An external function may take text, and its own number as an int."""
    if hasattr(argument, "is_expression_type") and not argument.is_potentially_variable():
        argument = argument if argument.is_expression_type() else argument(exception=False)
    is_kept = isinstance(argument, str) or (isinstance(argument, int) and argument == value)
    return argument if is_kept else value


def as_float(number: Any) -> float:
    try:
        return math.nan if isinstance(number, str) else float(number)
    except EVALUATION_ERRORS:
        return math.nan
