"""Read complementarity conditions, in every form that Pyomo lets them take."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    identify_variables,
    is_fixed,
)

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.model import Pairs
from wlcp_plugin.pyomo.expressions import RELATIONS, Columns, Reader, Rows, Terms, quote
from wlcp_plugin.pyomo.weighted import WeightedComplementarityData


class _Side(NamedTuple):
    """lower <= terms <= upper."""

    terms: Terms
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def limits(self) -> int:
        return (self.lower > -math.inf) + (self.upper < math.inf)


class PairTable:
    """The pairs read so far. `owners` holds the component that each one comes from."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._first, self._second = Rows(), Rows()
        self._numbers: list[tuple[float, float, float]] = []
        self.owners: list[Any] = []
        self.with_fixed_side: list[int] = []
        self.ignored_inequalities: list[int] = []
        """The pairs in which an equality overrides an inequality."""

    def read(self, pair: Any) -> None:
        left, right = pair._args
        weight = self._weight(pair) if isinstance(pair, WeightedComplementarityData) else 0.0
        if right.__class__ is EqualityExpression:
            left, right = right, left
        if left.__class__ is EqualityExpression:
            self._read_equality(pair, left, right, weight)
            return
        first, second = self._side(left, pair), self._side(right, pair)
        if (not first.terms[0] and _is_fixed_variable(left)) or (
            not second.terms[0] and _is_fixed_variable(right)
        ):
            self.with_fixed_side.append(len(self.owners))
        if first.limits == second.limits == 1:
            self._read_inequalities(pair, first, second, weight)
        else:
            self._read_box(pair, first, second, weight)

    def append(
        self,
        owner: Any,
        first: Terms,
        second: Terms,
        lower: float = 0.0,
        upper: float = math.inf,
        weight: float = 0.0,
    ) -> None:
        if weight and math.isfinite(lower) == math.isfinite(upper):
            raise ModelError(
                f"{owner.name} has the weight {weight:g}, which needs two single inequalities "
                "with finite limits. An equality or a range takes no weight."
            )
        self.owners.append(owner)
        self._first.append(first)
        self._second.append(second)
        self._numbers.append((lower, upper, weight))

    def to_pairs(self, columns: Columns) -> Pairs:
        owners = self.owners
        lower, upper, weights = np.array(self._numbers, dtype=np.float64).reshape(-1, 3).T
        return Pairs(
            self._first.to_affine(columns, owners.__getitem__),
            self._second.to_affine(columns, owners.__getitem__),
            lower,
            upper,
            weights,
            lambda k: owners[k].name,
        )

    def _read_inequalities(self, pair: Any, first: _Side, second: _Side, weight: float) -> None:
        limit = second.lower if second.upper == math.inf else second.upper
        slack = second.terms[0], second.terms[1] - limit
        if (first.upper == math.inf) != (second.upper == math.inf):
            slack = _difference(({}, 0.0), slack)
        self.append(pair, first.terms, slack, first.lower, first.upper, weight)

    def _read_box(self, pair: Any, first: _Side, second: _Side, weight: float) -> None:
        """One side has limits, if only infinite ones, and the other is free."""
        left, right = pair._args
        if not isinstance(left, RELATIONS) and not first.limits:
            first, second, left, right = second, first, right, left
        if not isinstance(right, RELATIONS) and not second.limits:
            _require_limits(pair, left, first)
            self.append(pair, first.terms, second.terms, first.lower, first.upper, weight)
        elif first.limits + second.limits <= 1:
            # An infinite limit leaves slack for ever, so the other inequality is tight.
            tight = first if first.limits else second
            limit = tight.lower if tight.lower > -math.inf else tight.upper
            if not tight.limits:
                raise ModelError(f"Neither inequality of {pair.name} has a finite limit.")
            equation = tight.terms[0], tight.terms[1] - limit
            self.append(pair, ({}, 0.0), equation, -math.inf, math.inf, weight)
        else:
            raise ModelError(
                f"{pair.name} pairs a range with another inequality. The range alone decides the "
                "other side's sign: write complements(inequality(lower, x, upper), expression)."
            )

    def _read_equality(self, pair: Any, equality: Any, partner: Any, weight: float) -> None:
        if partner.__class__ is EqualityExpression:
            raise ModelError(
                f"{pair.name} pairs two equalities. Make each a Constraint if both must hold, "
                "or pair two inequalities if one of them must be tight."
            )
        if _is_fixed_variable(partner):
            self.with_fixed_side.append(len(self.owners))
        if isinstance(partner, RELATIONS):
            self.ignored_inequalities.append(len(self.owners))
        equation = _difference(*(self._reader.affine(arg, pair) for arg in equality.args))
        self.append(pair, ({}, 0.0), equation, -math.inf, math.inf, weight)

    def _side(self, expression: Any, pair: Any) -> _Side:
        kind, reader = expression.__class__, self._reader
        if kind is InequalityExpression and not expression.strict:
            return self._inequality(expression.arg(0), expression.arg(1), pair)
        if kind is RangedExpression and not any(expression.strict):
            lower, body, upper = expression.args
            side = _Side(
                reader.affine(body, pair),
                -math.inf if lower is None else reader.number(lower, pair, "lower limit"),
                math.inf if upper is None else reader.number(upper, pair, "upper limit"),
            )
            if side.lower > side.upper or math.inf in (side.lower, -side.upper):
                raise ModelError(
                    f"The limits of {pair.name} are crossed or leave no finite value: "
                    f"[{side.lower:g}, {side.upper:g}]."
                )
            return side
        if kind in RELATIONS:
            raise ModelError(f"{pair.name} has a strict inequality. Use <= or >=.")
        if isinstance(expression, tuple | list):
            raise ModelError(
                f"A side of {pair.name} is a {kind.__name__}. "
                "Write a range as inequality(lower, x, upper)."
            )
        if isinstance(expression, bool | np.bool_):
            # Python has already compared two numbers, as it does with an empty sum.
            return _Side(({}, 1.0 if expression else -1.0), lower=0.0)
        return _Side(reader.affine(expression, pair))

    def _inequality(self, smaller: Any, larger: Any, pair: Any) -> _Side:
        low, high = self._reader.affine(smaller, pair), self._reader.affine(larger, pair)
        if low[1] == -math.inf or high[1] == math.inf:
            return _Side((_difference(high, low)[0], 0.0))
        if not high[0] and (low[0] or _is_fixed_variable(smaller)) and _is_finite(high[1]):
            return _Side(low, upper=high[1])
        if not low[0] and _is_finite(low[1]):
            return _Side(high, lower=low[1])
        return _Side(_difference(high, low), lower=0.0)

    def _weight(self, pair: Any) -> float:
        weight = self._reader.number(pair.weight, pair, "weight")
        if not 0 <= weight < math.inf:
            raise ModelError(
                f"The weight of {pair.name} is {weight:g}; it must be finite and not negative."
            )
        return weight


def _require_limits(pair: Any, expression: Any, side: _Side) -> None:
    """Opposite a free expression, it must be plain which way the limits face."""
    if not isinstance(expression, RELATIONS) and not side.limits:
        raise ModelError(
            f"Neither side of {pair.name} is an inequality or an equality. Write "
            "complements(x >= 0, expression >= 0), or complements(expression == 0, x)."
        )
    if expression.__class__ is InequalityExpression and not any(map(is_fixed, expression.args)):
        raise ModelError(
            f"{pair.name} pairs {quote(expression)} with a free expression, whose sign is then "
            "ambiguous. Make that an inequality too, such as expression >= 0."
        )


def _is_finite(number: Any) -> bool:
    # Checking against an abstract class is slow, so the usual types go first.
    return isinstance(number, (float, int, Real)) and math.isfinite(number)


def _is_fixed_variable(expression: Any) -> bool:
    """Whether the expression has variables, and all of them are fixed."""
    fixed = [variable.fixed for variable in identify_variables(expression)]
    return bool(fixed) and all(fixed)


def _difference(plus: Terms, minus: Terms) -> Terms:
    coefficients = dict(plus[0])
    for key, coefficient in minus[0].items():
        coefficients[key] = coefficients.get(key, 0.0) - coefficient
    return coefficients, plus[1] - minus[1]
