"""The value and slopes of a Pyomo expression, node by node in plain floats, at any depth."""

import cmath
import math
from contextlib import suppress
from typing import Any, NamedTuple

from pyomo.core import expr
from pyomo.core.base.expression import NamedExpressionData
from pyomo.repn import generate_standard_repn

_STEP = 1e-100
# Where a slope is infinite, the imaginary step gives about 1 / √step.
_VERTICAL = 1e40
_SHALLOW = 10


class Tangent(NamedTuple):
    value: float
    slopes: list[tuple[Any, float]]
    """For each unfixed variable."""
    is_linear: bool


def tangent_at_zero(root: Any) -> Tangent:
    """Pyomo's own reading is the quicker, but takes neither depth nor curves."""
    with suppress(ValueError, TypeError, ArithmeticError):
        if (
            _is_shallow(root)
            and (parts := generate_standard_repn(root, quadratic=False)).is_linear()
        ):
            slopes = list(zip(parts.linear_vars, parts.linear_coefs, strict=True))
            return Tangent(parts.constant, slopes, True)
    found = tangent(root, {})
    return found._replace(slopes=[term for term in found.slopes if term[1] or not found.is_linear])


def _is_shallow(root: Any) -> bool:
    level = [root]
    for _ in range(_SHALLOW):
        nested = (
            node for node in level if isinstance(node, expr.ExpressionBase | NamedExpressionData)
        )
        level = [
            a for node in nested if node.__class__ is not expr.LinearExpression for a in node.args
        ]
        if not level:
            return True
    return False


def tangent(root: Any, point: dict[int, float]) -> Tangent:
    """`point` has the unfixed variables' values by id; those that it lacks are zero."""
    values: dict[int, Any] = {}
    # For each node that varies, in the order of evaluation: its slope in each such argument.
    varying: dict[int, tuple[Any, list[tuple[int, float]]]] = {}
    is_linear, waiting = True, [root]
    while waiting:
        node = waiting.pop()
        if id(node) in values:
            continue
        if not hasattr(node, "is_expression_type"):
            values[id(node)] = node
        elif node.is_variable_type() and not node.fixed:
            values[id(node)], varying[id(node)] = point.get(id(node), 0.0), (node, [])
        elif not node.is_expression_type():
            values[id(node)] = node(exception=False)
        elif missing := [arg for arg in node.args if id(arg) not in values]:
            waiting += [node, *missing]
        else:
            keys = [id(arg) for arg in node.args]
            args, moves = [values[key] for key in keys], [key in varying for key in keys]
            values[id(node)], slopes, is_straight = _apply(node, args, moves)
            links = zip(keys, slopes, moves, strict=False)
            if kept := [(key, s) for key, s, moving in links if moving and (s or not is_straight)]:
                varying[id(node)] = None, kept
                is_linear &= is_straight
    rates = {id(root): 1.0}
    for key, (_, kept) in reversed(varying.items()):
        for argument, slope in kept if key in rates else ():
            rates[argument] = rates.get(argument, 0.0) + (rates[key] and rates[key] * slope)
    found = [(v, rates[key]) for key, (v, _) in varying.items() if v is not None and key in rates]
    return Tangent(float(values[id(root)]), found, is_linear or not found)


def _apply(node: Any, args: list[Any], moves: list[bool]) -> tuple[Any, list[float], bool]:
    """The node's value, its slope in each argument, and whether those slopes are constant."""
    if isinstance(node, expr.SumExpression) or node.is_named_expression_type():
        return sum(args), [1.0] * len(args), True
    if isinstance(node, expr.NegationExpression):
        return -args[0], [-1.0], True
    if isinstance(node, expr.ProductExpression):
        is_zero = any(arg == 0 and not moving for arg, moving in zip(args, moves, strict=True))
        return (0.0, [], True) if is_zero else (args[0] * args[1], args[::-1], not all(moves))
    if isinstance(node, expr.Expr_ifExpression):
        return args[1 if args[0] else 2], [0.0, 1.0 * args[0], 1.0 - args[0]], not moves[0]
    if isinstance(node, expr.RelationalExpression):
        return bool(node._apply_operation(args)), [0.0] * len(args), False
    value = math.nan
    try:
        value = float(node._apply_operation(args))
        if not any(moves):
            return value, [], True
        a = args[0]
        if isinstance(node, expr.DivisionExpression):
            return value, [1 / args[1], -value / args[1]], not moves[1]
        if isinstance(node, expr.PowExpression):
            b = args[1]
            slopes = [b and b * math.pow(a, b - 1), moves[1] and value and value * math.log(a)]
            return value, slopes, b in (0, 1) and not moves[1]
        if isinstance(node, expr.AbsExpression):
            return value, [math.copysign(1.0, a)], False
        if isinstance(node, expr.MaxExpression | expr.MinExpression):
            return value, [float(k == args.index(value)) for k in range(len(args))], False
        # A tiny imaginary step gives a function's slope to the last digit. The others are steps.
        function = getattr(cmath, node.getname(), None)
        slope = function(complex(a, _STEP)).imag / _STEP if function else 0.0
        is_vertical = abs(slope) > _VERTICAL * max(abs(value), 1.0)
        return value, [math.inf if is_vertical else slope] * len(args), False
    except (ValueError, TypeError, ArithmeticError):
        return value, [math.nan] * len(args), False
