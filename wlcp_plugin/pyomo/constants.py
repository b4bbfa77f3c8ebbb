"""Tell which parts of a Pyomo expression are constant, and evaluate them, at any depth."""

import math
from collections.abc import Container
from typing import Any

import numpy as np
from pyomo.common.errors import InvalidValueError
from pyomo.core.expr import Expr_ifExpression, ProductExpression

from wlcp_plugin.core.errors import ModelError

NUMBERS: Any = frozenset({int, float, np.float64})
EVALUATION_ERRORS = (ValueError, TypeError, ArithmeticError, InvalidValueError)
_UNKNOWN: Any = object()


class WholeComponentError(Exception):
    """An indexed component stands where one of its members belongs."""


class Constants:
    """Takes Params and fixed variables as they are now, so it serves for one solve only.

    With `pins`, a variable whose bounds are equal is a constant too, unless its id is among the
    `chosen`. The Params and fixed variables whose ids are `inputs` count as unknowns.
    """

    def __init__(self, pins: bool, chosen: Container[int], inputs: Container[int]) -> None:
        self._pins, self._chosen, self._inputs = pins, chosen, inputs
        self._known: dict[int, float | None] = {}
        self.pinned: list[tuple[Any, float]] = []
        self.has_fixed = False
        self.vanished: list[Any] = []
        """Expressions whose unknowns a zero factor removes."""

    def __call__(self, root: Any) -> float | None:
        """The value, which is NaN if it is undefined; None if it depends on an unknown."""
        if (value := self._look_up(root)) is not _UNKNOWN:
            return value
        stack: list[tuple[Any, Any, list[Any]]] = [(root, root.args, [])]
        while stack:
            node, args, values = stack[-1]
            # One unknown settles it, unless a zero factor or a test could still remove that.
            is_settled = values and values[-1] is None and not isinstance(node, _SELECTIVE)
            if len(values) < len(args) and not is_settled:
                if (value := self._look_up(arg := args[len(values)])) is _UNKNOWN:
                    stack.append((arg, arg.args, []))
                else:
                    values.append(value)
                continue
            value = self._known[id(stack.pop()[0])] = _folded(node, values)
            if value is not None and None in values:
                self.vanished.append(node)
            if stack:
                stack[-1][2].append(value)
        return value

    def of_variable(self, variable: Any) -> float | None:
        if variable.fixed:
            self.has_fixed = True
            return None if id(variable) in self._inputs else as_float(variable.value)
        # A bound of its own is rare beside that of a domain, and asking for both is slow.
        if self._pins and (variable._ub is not None or variable._lb is not None):
            if id(variable) in self._chosen:
                return None
            if id(variable) not in self._known:
                self._known[id(variable)] = self._pin(variable)
            return self._known[id(variable)]
        return None

    def _pin(self, variable: Any) -> float | None:
        try:
            lower, upper = variable.bounds
        except EVALUATION_ERRORS:
            return None
        if lower is None or lower != upper or lower not in variable.domain:
            return None
        self.has_fixed = True
        self.pinned.append((variable, float(lower)))
        return float(lower)

    def _look_up(self, node: Any) -> float | None:
        if node.__class__ in NUMBERS:
            return node
        if (value := self._known.get(id(node), _UNKNOWN)) is not _UNKNOWN:
            return value
        if not hasattr(node, "is_expression_type"):
            return as_float(node)
        if node.is_component_type() and node.is_indexed():
            raise WholeComponentError
        if node.is_expression_type():
            return _UNKNOWN
        if node.is_variable_type() and node.is_logical_type() and not node.fixed:
            raise ModelError(f"{node.name} is a BooleanVar. wlcp_pc takes it only if it is fixed.")
        if node.is_variable_type():
            return self.of_variable(node)
        value = None if id(node) in self._inputs else as_float(node(exception=False))
        self._known[id(node)] = value
        return value


_SELECTIVE = (ProductExpression, Expr_ifExpression)


def _folded(node: Any, values: list[Any]) -> float | None:
    if isinstance(node, Expr_ifExpression) and values[0] is not None:
        return math.nan if math.isnan(values[0]) else values[1 if values[0] else 2]
    if None in values:
        return 0.0 if isinstance(node, ProductExpression) and 0 in values else None
    if any(value != value for value in values) and not hasattr(node, "_fcn"):
        return math.nan
    try:
        # As Python's own floats, which raise where NumPy's would warn.
        given = zip(node.args, values, strict=True)
        return as_float(node._apply_operation([_plain(arg, value) for arg, value in given]))
    except EVALUATION_ERRORS:
        return math.nan


def _plain(argument: Any, value: float) -> Any:
    """An external function may take text, and its own number as an int."""
    if hasattr(argument, "is_expression_type") and not argument.is_potentially_variable():
        argument = argument if argument.is_expression_type() else argument(exception=False)
    return argument if isinstance(argument, str | int) else float(value)


def as_float(number: Any) -> float:
    try:
        return math.nan if isinstance(number, str) else float(number)
    except EVALUATION_ERRORS:
        return math.nan
