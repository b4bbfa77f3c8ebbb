"""The operations of a tape. Each record holds all that the solver knows about one of them."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Formula: TypeAlias = Callable[..., Any]

MAX_NEW_OPERATIONS = 3
"""The nonlinear operations that one symbolic partial derivative may use. A `TapeBuilder` needs
its width in advance, so this much room is reserved for each."""


class Kink(Enum):
    """Where an operation has a kink or a jump."""

    AT_ZERO = auto()
    """Where an argument is zero."""
    AT_INTEGER = auto()
    """Where an argument is a whole number."""
    AT_PREVIOUS = auto()
    """Where an argument equals the one before it, as in a comparison."""
    AT_SELECTED = auto()
    """Where another argument ties with the one that the operation returns."""
    WITH_CONDITION = auto()
    """Wherever an operation in its first argument has one."""


class Operation(NamedTuple):
    """An elementary function f(a, b, ...), which acts entry by entry on arrays."""

    value: Formula
    """Maps (a, b, ...) to f, which is NaN outside the domain."""
    partials: Formula
    """Maps the arrays (f, a, b, ...) to an iterable of ∂f/∂a, ∂f/∂b, ... At a kink it takes one
    side. A generator spares those of the last arguments, where these are constants."""
    symbolic: tuple[Formula | None, ...] = ()
    """For each argument, maps the `Terms` (f, a, b, ...) to the partial derivative.
    None, or no entry, if f is not smooth in that argument."""
    limit: float | None = None
    """An asymptote of |f|, such as 1 for tanh. If f reaches it while no argument is zero, then f
    has saturated: rounding or underflow has put it there."""
    kink: Kink | None = None


def _smooth(value: Formula, *partials: Formula, limit: float | None = None) -> Operation:
    """An operation whose formulas, one for each argument, serve as numeric and as symbolic.

    They may use arithmetic, and any NumPy ufunc that is the `value` of an operation.
    """
    return Operation(value, lambda *given: (d(*given) for d in partials), partials, limit)


def _unary(value: Formula, numeric: Formula, symbolic: Formula) -> Operation:
    """A smooth function of one argument, whose symbolic derivative has a formula of its own."""
    return Operation(value, lambda f, a: [numeric(f, a)], (symbolic,))


def _step(value: Formula, kink: Kink = Kink.AT_PREVIOUS) -> Operation:
    """A piecewise constant operation. Unlike NumPy's comparisons, it passes NaN on."""
    return Operation(
        lambda *args: np.where(np.isnan(args).any(axis=0), np.nan, value(*args)),
        lambda _, *args: np.zeros_like(args),
        kink=kink,
    )


def _extreme(value: Formula) -> Operation:
    """A maximum or minimum. Its derivative is 1 in the first argument that attains it."""
    return Operation(
        lambda *args: value(args, axis=0),
        lambda f, *args: np.equal.outer(np.arange(len(args)), (args == f).argmax(axis=0)),
        kink=Kink.AT_SELECTED,
    )


def _power_partials(f: Any, base: Any, exponent: Any) -> Any:
    """b·a^(b − 1) and a^b·log a, with 0 where the formulas give 0·∞."""
    in_base = exponent * base ** (exponent - 1)
    in_base[exponent == 0] = 0.0
    yield in_base
    yield np.where(f == 0, 0.0, f * np.log(base))


_LOG_10 = math.log(10)
_PRODUCT_RULE = (lambda _, a, b: b, lambda _, a, b: a)
_POWER_RULE = (lambda _, a, b: b * a ** (b - 1), lambda f, a, _: f * np.log(a))

OPERATIONS = {
    # The identity, whose argument is a sum that many operations share.
    "sum": Operation(np.positive, lambda _, a: [np.ones_like(a)], (lambda _, a: a * 0.0 + 1.0,)),
    "prod": _smooth(np.multiply, *_PRODUCT_RULE, limit=0.0),
    # A product in which zero times infinity or NaN is zero.
    "prod0": _smooth(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), *_PRODUCT_RULE),
    "div": _smooth(np.divide, lambda f, a, b: 1 / b, lambda f, a, b: -(f / b), limit=0.0),
    "pow": Operation(np.power, _power_partials, _POWER_RULE, limit=0.0),
    "exp": _smooth(np.exp, lambda f, _: f, limit=0.0),
    "sqrt": _smooth(np.sqrt, lambda f, _: 0.5 / f),
    "sin": _smooth(np.sin, lambda _, a: np.cos(a)),
    "cos": _smooth(np.cos, lambda _, a: -np.sin(a)),
    "tan": _smooth(np.tan, lambda f, _: 1 + f**2),
    "atan": _smooth(np.arctan, lambda _, a: 1 / (1 + a**2), limit=math.pi / 2),
    "sinh": _smooth(np.sinh, lambda _, a: np.cosh(a)),
    "cosh": _smooth(np.cosh, lambda _, a: np.sinh(a)),
    "tanh": _smooth(np.tanh, lambda _, a: np.cosh(a) ** -2, limit=1.0),
    # Symbolically, one power takes the place of a root and a quotient.
    "asin": _unary(np.arcsin, lambda _, a: 1 / np.sqrt(1 - a * a), lambda _, a: (1 - a**2) ** -0.5),
    "acos": _unary(
        np.arccos, lambda _, a: -1 / np.sqrt(1 - a * a), lambda _, a: -((1 - a**2) ** -0.5)
    ),
    "asinh": _unary(np.arcsinh, lambda _, a: 1 / np.hypot(a, 1), lambda _, a: (1 + a**2) ** -0.5),
    # A symbolic derivative must be undefined wherever its function is, or the optimality
    # conditions would have solutions outside the domain. "1/+" is 1 / a, undefined for a < 0.
    "1/+": _smooth(lambda a: np.where(a < 0, np.nan, 1 / a), lambda f, _: -f * f, limit=0.0),
    "log": _unary(np.log, lambda _, a: 1 / a, lambda _, a: a.apply("1/+")),
    "log10": _unary(
        np.log10, lambda _, a: 1 / (_LOG_10 * a), lambda _, a: 1 / _LOG_10 * a.apply("1/+")
    ),
    "acosh": _unary(np.arccosh, lambda _, a: 1 / np.sqrt(a * a - 1), lambda f, _: 1 / np.sinh(f)),
    "atanh": _unary(np.arctanh, lambda _, a: 1 / (1 - a * a), lambda _, a: (1 - a**2).apply("1/+")),
    "abs": Operation(np.abs, lambda _, a: [np.where(a < 0, -1.0, 1.0)], kink=Kink.AT_ZERO),
    "max": _extreme(np.max),
    "min": _extreme(np.min),
    "ceil": _step(np.ceil, Kink.AT_INTEGER),
    "floor": _step(np.floor, Kink.AT_INTEGER),
    "==": _step(np.equal),
    "<": _step(np.less),
    "<=": _step(np.less_equal),
    "< <": _step(lambda a, b, c: (a < b) & (b < c)),
    "< <=": _step(lambda a, b, c: (a < b) & (b <= c)),
    "<= <": _step(lambda a, b, c: (a <= b) & (b < c)),
    "<= <=": _step(lambda a, b, c: (a <= b) & (b <= c)),
    "Expr_if": Operation(
        lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)),
        lambda _, test, *__: [np.zeros_like(test), test != 0, test == 0],
        (
            None,
            lambda _, test, *__: test.apply("Expr_if", 1.0, 0.0),
            lambda _, test, *__: test.apply("Expr_if", 0.0, 1.0),
        ),
        kink=Kink.WITH_CONDITION,
    ),
}
