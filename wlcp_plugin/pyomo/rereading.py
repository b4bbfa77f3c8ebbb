"""A second reading of a model, for `validate`, that shares no code with the translation's.

It is slower, and expects a model that the translation has accepted.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap
from pyomo.core import value
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    identify_variables,
    is_fixed,
    is_potentially_variable,
)
from pyomo.core.expr.calculus.diff_with_pyomo import reverse_ad
from pyomo.repn import generate_standard_repn

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.formulation.model import Affine, Conditions, Constraints, Pairs, Variables
from wlcp_plugin.pyomo.components import Components


class _Range(NamedTuple):
    body: Any
    lower: float = -math.inf
    upper: float = math.inf


class Rereading:
    """`kept` names the pairs that stay in force although a variable in them is fixed.

    Evaluating anything nonlinear overwrites the values in the model.
    """

    def __init__(self, model: Any, kept: set[str]) -> None:
        components = Components(model)
        pairs = [p for p in components.pairs if p.name in kept or not _has_fixed_variable(p)]
        constraints = [c for c in components.constraints if c.body is not None]
        self.pair_names, self.constraint_names = (
            [c.name for c in cs] for cs in (pairs, constraints)
        )
        sides = [_sides(*pair._args) for pair in pairs]
        self.weights = np.array(
            [value(getattr(pair, "weight", 0.0)) for pair in pairs], dtype=float
        )
        self._limits = _limits((first.lower, first.upper) for first, _ in sides)
        self._constraint_limits = _limits((c.lb, c.ub) for c in constraints)
        self._first = [_parts(first.body) for first, _ in sides]
        self._second = [_parts(second) for _, second in sides]
        self._bodies = [_parts(constraint.body) for constraint in constraints]
        self._objective = _parts(sum(int(o.sense) * o.expr for o in components.objectives))
        self.is_program = not self._objective.is_constant()
        self.is_linear = all(body.is_linear() for body in self._bodies)

        self.variables: list[Any] = []
        self._column = ComponentMap()
        for parts in (*self._first, *self._second, *self._bodies, self._objective):
            for variable in (*parts.linear_vars, *parts.nonlinear_vars):
                if variable not in self._column:
                    self._column[variable] = len(self.variables)
                    self.variables.append(variable)

    def conditions(self, x: Vector | None = None) -> Conditions:
        variables = self.variables
        lower, upper = self._constraint_limits.copy()
        if x is None:
            unknown = [not body.is_linear() for body in self._bodies]
            lower[unknown], upper[unknown] = -math.inf, math.inf
        first, second, bodies = (
            self._affine(p, x) for p in (self._first, self._second, self._bodies)
        )
        least, most = _limits(variable.bounds for variable in variables)
        low, high = self._limits
        return Conditions(
            Variables(least, most, lambda j: variables[j].name),
            Pairs(first, second, low, high, self.weights, self.pair_names.__getitem__),
            Constraints(bodies, lower, upper, self.constraint_names.__getitem__),
        )

    def objective(self, x: Vector) -> float:
        return float(self._affine([self._objective], x)(x)[0])

    def gradient(self, x: Vector) -> Vector:
        return self._affine([self._objective], x).matrix.toarray().ravel()

    def _affine(self, expressions: list[Any], x: Vector | None) -> Affine:
        if x is not None and not all(parts.is_linear() for parts in expressions):
            for variable, number in zip(self.variables, x.tolist(), strict=True):
                variable.set_value(number, skip_validation=True)
        rows, columns, entries, constants = [], [], [], []
        for row, parts in enumerate(expressions):
            terms = list(zip(parts.linear_vars, parts.linear_coefs, strict=True))
            constants.append(parts.constant)
            if x is not None and parts.nonlinear_expr is not None:
                level, slopes = _tangent(parts.nonlinear_expr, parts.nonlinear_vars)
                terms += slopes
                constants[-1] += level - sum(slope * v.value for v, slope in slopes)
            rows += [row] * len(terms)
            columns += [self._column[variable] for variable, _ in terms]
            entries += [coefficient for _, coefficient in terms]
        shape = len(expressions), len(self.variables)
        matrix = sp.coo_array((entries, (rows, columns)), shape=shape, dtype=float)
        return Affine(matrix, np.array(constants, dtype=float))


def _tangent(expression: Any, variables: Iterable[Any]) -> tuple[float, list[tuple[Any, float]]]:
    try:
        slopes = reverse_ad(expression)
        return value(expression), [(v, slopes[v]) for v in variables]
    except (ValueError, ArithmeticError):
        return math.nan, [(variable, math.nan) for variable in variables]


def _parts(expression: Any) -> Any:
    return generate_standard_repn(expression, quadratic=False)


def _limits(ranges: Iterable[Sequence[Any]]) -> Any:
    lower, upper = np.array(list(ranges), dtype=float).reshape(-1, 2).T
    return np.array([np.fmax(lower, -np.inf), np.fmin(upper, np.inf)])


def _has_fixed_variable(pair: Any) -> bool:
    return any(variable.fixed for side in pair._args for variable in identify_variables(side))


def _sides(left: Any, right: Any) -> tuple[_Range, Any]:
    """The pair as a range, and the expression whose sign the range decides."""
    for side in (left, right):
        if isinstance(side, EqualityExpression):
            return _Range(0.0), side.arg(0) - side.arg(1)
    one, other = _range(left), _range(right)
    if one is None or other is None:
        return (other or _Range(right), left) if one is None else (one, right)
    if other.lower == -math.inf and other.upper == math.inf:
        one, other = other, one
    slack = other.upper - other.body if other.lower == -math.inf else other.body - other.lower
    return one, -slack if one.lower == -math.inf else slack


def _range(side: Any) -> _Range | None:
    if isinstance(side, bool | np.bool_):
        return _Range(1.0 if side else -1.0, lower=0.0)
    if isinstance(side, RangedExpression):
        low, body, high = side.args
        return _Range(
            body, *_limits([[None if e is None else value(e) for e in (low, high)]])[:, 0].tolist()
        )
    if not isinstance(side, InequalityExpression):
        return None
    smaller, larger = side.args
    if _parts(larger - smaller).constant == math.inf:
        return _Range(0.0)
    if is_fixed(larger) and is_potentially_variable(smaller):
        return _Range(smaller, upper=value(larger))
    if is_fixed(smaller):
        return _Range(larger, lower=value(smaller))
    return _Range(larger - smaller, lower=0.0)
