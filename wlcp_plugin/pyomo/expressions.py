"""Read Pyomo expressions into sparse rows over the model's unfixed variables."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.errors import InvalidValueError
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    InequalityExpression,
    NegationExpression,
    ProductExpression,
    RangedExpression,
    identify_mutable_parameters,
    identify_variables,
    is_fixed,
)
from pyomo.repn.linear import LinearRepnVisitor
from pyomo.repn.quadratic import QuadraticRepnVisitor

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.model import Affine, Variables

Terms = tuple[dict[int, Any], Any]
"""An affine expression: the coefficients, by the id of their variable, and the constant."""

RELATIONS = (EqualityExpression, InequalityExpression, RangedExpression)
_PLAIN_NUMBERS = frozenset({int, float, np.float64})
_EVALUATION_ERRORS = (ValueError, TypeError, ArithmeticError, InvalidValueError)
_LONGEST_QUOTE = 120


class Reader:
    """Evaluates Params and fixed variables as they are now, so it serves for one solve only."""

    def __init__(self) -> None:
        self.var_map: dict[int, Any] = {}
        self.var_order: dict[int, int] = {}
        self._linear = LinearRepnVisitor({}, var_recorder=self)
        self._quadratic = QuadraticRepnVisitor({}, var_recorder=self)
        # Pyomo's shared table fails on a comparison of Params, as in the test of an Expr_if, and
        # from then on evaluates every comparison, even one of variables. So we keep our own.
        for visitor in (self._linear, self._quadratic):
            table = visitor.before_child_dispatcher = type(visitor.before_child_dispatcher)()
            table.update(dict.fromkeys(RELATIONS, table._before_general_expression))

    def add(self, variable: Any) -> None:
        """Record a variable for Pyomo's visitors. Their own recorder adds its unused siblings."""
        self.var_order.setdefault(id(variable), len(self.var_map))
        self.var_map[id(variable)] = variable

    def linear(self, expression: Any, owner: Any) -> Any:
        return self._walk(self._linear, expression, owner)

    def quadratic(self, expression: Any, owner: Any) -> Any:
        return self._walk(self._quadratic, expression, owner)

    def affine(self, expression: Any, owner: Any) -> Terms:
        if expression.__class__ in _PLAIN_NUMBERS:
            return {}, expression
        if expression.__class__ is VarData and not expression.fixed:
            self.add(expression)
            return {id(expression): 1.0}, 0.0
        parts = self.linear(expression, owner)
        if parts.nonlinear is not None:
            raise not_linear(owner, parts.nonlinear)
        return parts.linear, parts.constant

    def number(self, expression: Any, owner: Any, role: str) -> float:
        """The value of a limit or a weight, which may be infinite."""
        coefficients, value = self.affine(expression, owner)
        if coefficients:
            raise ModelError(
                f"The {role} of {owner.name} must be constant, but it is {quote(expression)}."
            )
        if math.isnan(number := _as_float(value)):
            raise not_a_number(owner)
        return number

    def factors(self, expression: Any, owner: Any) -> tuple[float, list[Any]]:
        """An expression as a number times the factors that hold variables."""
        if is_fixed(expression):
            return self.number(expression, owner, "coefficient"), []
        if isinstance(expression, NegationExpression):
            number, factors = self.factors(expression.arg(0), owner)
            return -number, factors
        if isinstance(expression, ProductExpression):
            (left, these), (right, those) = (self.factors(arg, owner) for arg in expression.args)
            return left * right, these + those
        if isinstance(expression, DivisionExpression) and is_fixed(expression.arg(1)):
            number, factors = self.factors(expression.arg(0), owner)
            return number / self.number(expression.arg(1), owner, "divisor"), factors
        return 1.0, [expression]

    @staticmethod
    def _walk(visitor: Any, expression: Any, owner: Any) -> Any:
        try:
            return visitor.walk_expression(expression)
        except _EVALUATION_ERRORS as error:
            raise not_a_number(owner, str(error)) from error
        except NotImplementedError as error:
            raise ModelError(
                f"{owner.name} uses a whole component where a number or a variable belongs. "
                "Is an index missing?"
            ) from error


class Columns:
    """The variables that a reader met, numbered. Make this once everything has been read."""

    def __init__(self, reader: Reader) -> None:
        self.variables = list(reader.var_map.values())
        self._by_id = reader.var_order

    def __len__(self) -> int:
        return len(self.variables)

    def of(self, ids: Iterable[int]) -> Indices:
        return np.fromiter(map(self._by_id.__getitem__, ids), np.intp)

    def name(self, j: int) -> str:
        return self.variables[j].name

    def declared(self, used: Mask) -> Variables:
        """The bounds. A variable that is not `used` is held where it is, or else near zero."""
        continuous: set[int] = set()
        for variable, is_used in zip(self.variables, used.tolist(), strict=True):
            if is_used and id(variable.domain) not in continuous:
                _require_continuous(variable)
                continuous.add(id(variable.domain))
        lower, upper = np.array(list(self._bounds()), dtype=np.float64).reshape(-1, 2).T
        lower, upper = np.fmax(lower, -np.inf), np.fmin(upper, np.inf)  # None has become NaN.
        idle = np.flatnonzero(~used)
        values = np.nan_to_num(values_of(self.variables[j] for j in idle))
        lower[idle] = upper[idle] = np.clip(values, lower[idle], upper[idle])
        return Variables(lower, upper, self.name)

    def _bounds(self) -> Iterator[tuple[float | None, float | None]]:
        # Asking a variable for its bounds takes longer than reading its pair.
        known: dict[tuple[int, int, int], tuple[float | None, float | None]] = {}
        for variable in self.variables:
            key = id(variable.domain), id(variable._lb), id(variable._ub)
            if key not in known:
                try:
                    known[key] = variable.bounds
                except _EVALUATION_ERRORS as error:
                    message = f"A bound of {variable.name} is not a number: {error}"
                    raise ModelError(message) from error
            yield known[key]


class Rows:
    """Affine expressions, gathered one at a time."""

    def __init__(self) -> None:
        self._ids: list[int] = []
        self._coefficients: list[Any] = []
        self._constants: list[Any] = []
        self._ends = [0]

    def append(self, terms: Terms) -> None:
        coefficients, constant = terms
        self._ids += coefficients
        self._coefficients += coefficients.values()
        self._constants.append(constant)
        self._ends.append(len(self._ids))

    def to_affine(self, columns: Columns, owner: Callable[[int], Any]) -> Affine:
        coefficients, constants = as_floats(self._coefficients), as_floats(self._constants)
        flawed = ~np.isfinite(constants)
        entries = np.flatnonzero(~np.isfinite(coefficients))
        flawed[np.searchsorted(self._ends, entries, side="right") - 1] = True
        if flawed.any():
            raise not_a_number(owner(int(flawed.argmax())))
        shape = len(constants), len(columns)
        return Affine(
            sp.csr_array((coefficients, columns.of(self._ids), self._ends), shape), constants
        )


def values_of(variables: Iterable[Any]) -> Vector:
    """The variables' values, with NaN where they have none."""
    return np.array([variable.value for variable in variables], dtype=np.float64)


def as_floats(numbers: list[Any]) -> Vector:
    """The numbers, with NaN for each that Pyomo could not evaluate."""
    try:
        return np.array(numbers, dtype=np.float64)
    except _EVALUATION_ERRORS:
        return np.array([_as_float(number) for number in numbers])


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except _EVALUATION_ERRORS:
        return math.nan


def _require_continuous(variable: Any) -> None:
    if not variable.is_continuous():
        raise ModelError(
            f"The variable {variable.name} has the discrete domain {variable.domain}, and wlcp_pc "
            "solves for continuous variables only. Fix it or relax its domain."
        )


def quote(expression: Any) -> str:
    try:
        text = str(expression)
    except InvalidValueError:
        return "with a value that is missing or not a number"
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def not_linear(owner: Any, term: Any) -> ModelError:
    return ModelError(
        f"{owner.name} has the nonlinear term {quote(term)}. Pairs and constraints must be linear, "
        "except for a constraint of the form u * v == constant with nonnegative factors."
    )


def not_a_number(owner: Any, cause: str = "") -> ModelError:
    """The error for a component that cannot be evaluated, naming the input at fault if any is."""
    is_pair = hasattr(owner, "_args")
    expressions = (*owner._args, getattr(owner, "weight", 0)) if is_pair else (owner.expr,)
    for expression in expressions:
        fixed = [variable for variable in identify_variables(expression) if variable.fixed]
        for source in (*fixed, *identify_mutable_parameters(expression)):
            value = source(exception=False)
            if math.isnan(_as_float(value)):
                kind = "fixed variable" if source.is_variable_type() else "Param"
                state = "has no value" if value is None else f"is {value}"
                return ModelError(f"{owner.name} uses the {kind} {source.name}, which {state}.")
    return ModelError(
        f"{owner.name} has a coefficient or constant that is NaN, infinite or undefined. "
        f"{cause}".strip()
    )
