"""Read complementarity conditions, in every form that Pyomo lets them take."""

from math import inf, isfinite
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    LinearExpression,
    RangedExpression,
    SumExpression,
)
from pyomo.mpec.complementarity import ComplementarityData

from wlcp_plugin.core.arrays import Indices, Mask
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.pyomo.reading.constants import NUMBERS, PLAIN_NUMBERS, VARIABLES
from wlcp_plugin.pyomo.reading.expressions import RELATIONS, Reader
from wlcp_plugin.pyomo.reading.messages import not_a_number, quote, quote_difference
from wlcp_plugin.pyomo.reading.traversal import Summaries
from wlcp_plugin.pyomo.reading.variables import bounds_of
from wlcp_plugin.pyomo.weighted import WeightedComplementarityData

_Side: TypeAlias = tuple[Any, Any, float, float]
"""(plus, minus, lower, upper), which says that lower <= plus - minus <= upper."""

# The getter of `args`, which Python 3.11 calls in half the time that the property takes.
_sides_of = InequalityExpression.args.fget
_USUAL_FREE_SIDES = VARIABLES | {LinearExpression, SumExpression}
# A lower limit of up to this stands for zero, and keeps a division or a logarithm defined.
_LARGEST_GUARD = 1e-2


class PairTable:
    """The pairs read so far. `owners` holds the component that each one comes from."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.records = reader.constants.new_buffer(5)
        """For each pair: the rows of its sides, its limits and its weight."""
        self.owners: list[Any] = []
        self.side_conditions: list[tuple[Any, Any]] = []
        """Each pair in which an inequality stands beside an equation, and that inequality."""
        self._summary = Summaries(reader.constants.has_fixed_value)

    def read(self, pairs: list[Any]) -> None:
        row = self._reader.row
        records = self.records.numbers
        self.owners += pairs
        for pair in pairs:
            left, right = pair._args
            weight = 0.0
            if type(pair) is not ComplementarityData and isinstance(
                pair, WeightedComplementarityData
            ):
                weight = self._weight(pair)
            if type(left) is InequalityExpression and type(right) is InequalityExpression:
                lower, body = _sides_of(left)
                smaller, larger = _sides_of(right)
                # Most pairs are `x >= 0` and `f >= 0`, whose limits need no further thought.
                if (
                    type(lower) in NUMBERS
                    and isfinite(lower)
                    and (type(smaller) not in NUMBERS or isfinite(smaller))
                    and (type(larger) not in NUMBERS or isfinite(larger))
                    and not (left._strict or right._strict)
                ):
                    records += row(pair, body), row(pair, larger, smaller), lower, inf, weight
                    continue
            if type(left) is EqualityExpression or type(right) is EqualityExpression:
                first, second, sign = self._equality(pair)
            else:
                first, second, sign = self._sides(pair, left, right)
            records += row(pair, first[0], first[1]), row(pair, second[0], second[1], sign)
            records += first[2], first[3], weight

    def to_pairs(self, rows: Affine) -> Complementarities:
        """Build the pairs from the rows. `require_numbers` checks their data later."""
        owners = self.owners
        table = self.records.fields.copy()
        numbers = table[:2].astype(np.intp)
        lower, upper, weights = table[2:]
        first = rows[numbers[0]]
        second = rows[numbers[1]]
        if not (np.isfinite(first.constant).all() and np.isfinite(second.constant).all()):
            first, second = self._without_infinities(first, second, lower, upper)
        pairs = Complementarities(first, second, lower, upper, weights, lambda k: owners[k].name)
        flawed = misplaced_weights(pairs)
        if flawed.any():
            k = flawed.argmax()
            raise ModelError(
                f"{owners[k].name} has the weight {weights[k]:g}, which needs two single "
                "inequalities with finite limits. An equality or a range takes no weight."
            )
        return pairs

    def require_numbers(self, pairs: Complementarities, ignored: Indices) -> None:
        """Refuse undefined data in the pairs from `to_pairs`, except in those `ignored`."""
        for side, numbers in zip((pairs.first, pairs.second), self.records.fields[:2], strict=True):
            self._reader.require_numbers(side, numbers.astype(np.intp), ignored)

    def with_fixed_side(self, pairs: Complementarities) -> tuple[Indices, Mask, Mask]:
        """The `numbers`, `may_be_own` and `is_surely_own` of the model's `FixedSides`."""
        if not self._reader.constants.has_fixed:
            return np.zeros(0, np.intp), np.zeros(0, bool), np.zeros(0, bool)
        is_constant = (pairs.first.lengths == 0) | (pairs.second.lengths == 0)
        numbers = []
        may_be_own = []
        is_surely_own = []
        for k in np.flatnonzero(is_constant).tolist():
            sides = self._fixed_sides(self.owners[k])
            if sides:
                numbers.append(k)
                may_be_own.append(any(map(_looks_like_own_variable, sides)))
                is_surely_own.append(any(map(_is_plainly_own_variable, sides)))
        return np.array(numbers, np.intp), np.array(may_be_own, bool), np.array(is_surely_own, bool)

    def opposite_side(self, k: int, variable: Any, has_lower: bool) -> str:
        """See `Adapter.opposite_side`."""

        def likeness(side: Any) -> tuple[bool, bool]:
            summary = self._summary(side)
            is_alone = summary.first is variable and not summary.has_others
            return is_alone, _looks_like_own_variable(side)

        other = sorted(self.owners[k]._args, key=likeness, reverse=True)[1]
        if other.__class__ is not InequalityExpression:
            return quote(other)
        smaller, larger = other.args
        return quote_difference(larger, smaller) if has_lower else quote_difference(smaller, larger)

    def fixed_variable(self, pair: Any) -> Any:
        """The variable whose fixing made this pair drop out."""
        sides = sorted(self._fixed_sides(pair), key=_looks_like_own_variable, reverse=True)
        return min(map(self._summary, sides), key=lambda summary: summary.has_others).first

    def _fixed_sides(self, pair: Any) -> list[Any]:
        sides = (side for side in pair._args if side.__class__ is not EqualityExpression)
        return [side for side in sides if self._summary(side).is_fixed]

    def _without_infinities(
        self, first: Affine, second: Affine, lower: Any, upper: Any
    ) -> tuple[Affine, Affine]:
        """Turn each pair with an infinite constant in one side into an equation on the other.

        The infinite side always has slack, so the other is tight. `lower` and `upper` change in
        place.
        """
        sign = np.isfinite(lower) - 1.0 * np.isfinite(upper)
        with np.errstate(invalid="ignore"):
            loose = [sign * side.constant == inf for side in (first, second)]
        loose[1] &= [all(isinstance(a, RELATIONS) for a in pair._args) for pair in self.owners]
        both = loose[0] & loose[1]
        if both.any():
            raise _no_finite_limit(self.owners[both.argmax()])
        count = len(first)
        either = loose[0] | loose[1]
        tight = first.minus(np.where(loose[1], np.where(sign > 0, lower, upper), 0.0))
        lower[either] = -inf
        upper[either] = inf
        emptied = Affine(first.matrix, np.where(either, 0.0, first.constant)).times(1.0 - either)
        return emptied, Affine.stack(second, tight)[np.arange(count) + count * loose[1]]

    def _sides(self, pair: Any, left: Any, right: Any) -> tuple[_Side, _Side, float]:
        """The side whose limits decide, the other, and the factor that orients that."""
        first = self._side(pair, left)
        second = self._side(pair, right)
        if first is None or second is None:
            side = first or second
            if side is not None:
                limited, free = (left, right) if second is None else (right, left)
            elif not is_variable(left):
                limited, free = right, left
            elif not is_variable(right):
                limited, free = left, right
            else:
                raise ModelError(
                    f"{pair.name} pairs two bare variables, and either one's bounds could decide. "
                    "Write one side as an inequality, or as an equality if the other is free."
                )
            return self._box(pair, limited, side), (free, 0, -inf, inf), 1.0
        limits = [(first[2] > -inf) + (first[3] < inf), (second[2] > -inf) + (second[3] < inf)]
        if limits == [0, 0]:
            raise _no_finite_limit(pair)
        if 2 in limits:
            raise ModelError(
                f"{pair.name} pairs a range with another inequality. The range alone decides the "
                "other side's sign: write complements(inequality(lower, x, upper), expression)."
            )
        if 0 in limits:
            second = first if limits[0] else second
            first = 0, 0, -inf, inf
        plus, minus, lower, upper = second
        minus = (upper if lower == -inf else lower) or minus
        sign = 1.0 if (first[3] == inf) == (upper == inf) else -1.0
        return first, (plus, minus, 0.0, inf), sign

    def _box(self, pair: Any, expression: Any, side: _Side | None) -> _Side:
        """Read the limits of the side that stands opposite a free expression.

        Opposite a free expression, it must be plain which way the limits face.
        """
        if side is None:
            if not is_variable(expression):
                raise ModelError(
                    f"Neither side of {pair.name} is an inequality, an equality or a variable. "
                    "Write complements(x >= 0, expression >= 0), or complements(x, expression) "
                    "to let the bounds of x decide."
                )
            constants = self._reader.constants
            lower, upper = bounds_of(expression, constants)
            if lower is not None and upper is not None and constants.exceeds(lower, upper):
                lower = upper = None  # As a side condition, they are proved infeasible.
            return self._range(pair, lower, expression, upper)
        if expression.__class__ is not InequalityExpression or side[1].__class__ in NUMBERS:
            return side
        smaller, larger = expression.args
        low, high = (self._reader.value(pair, arg) for arg in expression.args)
        if high is not None and (low is None or self._summary(smaller).first is not None):
            return self._range(pair, None, smaller, larger)
        if low is None:
            raise ModelError(
                f"{pair.name} pairs {quote(expression)} with a free expression, whose sign is then "
                "ambiguous. Make that an inequality too, such as expression >= 0."
            )
        return self._range(pair, smaller, larger, None)

    def _equality(self, pair: Any) -> tuple[_Side, _Side, float]:
        equality, partner = pair._args
        if equality.__class__ is not EqualityExpression:
            equality, partner = partner, equality
        if partner.__class__ is EqualityExpression:
            raise ModelError(
                f"{pair.name} pairs two equalities. Make each a Constraint if both must hold, "
                "or pair two inequalities if one of them must be tight."
            )
        # Either test also tells the reader's constants of each variable that is fixed.
        if type(partner) in VARIABLES:
            self._reader.constants.of_variable(partner)
        elif not self._summary(partner).is_fixed and isinstance(partner, RELATIONS):
            self.side_conditions.append((pair, partner))
        left, right = equality.args
        return (0, 0, -inf, inf), (left, right, 0.0, 0.0), 1.0

    def _side(self, pair: Any, expression: Any) -> _Side | None:
        """Read a side's expression and limits, or return None if it is a free expression."""
        kind = expression.__class__
        if kind is InequalityExpression and not expression.strict:
            smaller, larger = expression.args
            if smaller.__class__ in NUMBERS and smaller < inf:
                return larger, 0, smaller, inf
            if larger.__class__ in NUMBERS and larger > -inf:
                return smaller, 0, -inf, larger
            return larger, smaller, 0.0, inf
        if kind in _USUAL_FREE_SIDES:
            return None
        if kind is RangedExpression and not any(expression._strict):
            return self._range(pair, *expression.args)
        if kind in RELATIONS:
            raise ModelError(f"{pair.name} has a strict inequality. Use <= or >=.")
        if isinstance(expression, tuple | list):
            raise ModelError(
                f"A side of {pair.name} is a {kind.__name__}. "
                "Write a range as inequality(lower, x, upper)."
            )
        if isinstance(expression, bool | np.bool_):
            # Python has already compared two numbers, as it does with an empty sum.
            return 1.0 if expression else -1.0, 0, 0.0, inf
        if expression is None:
            raise not_a_number(pair)
        return None

    def _range(self, pair: Any, low: Any, body: Any, high: Any) -> _Side:
        lower = -inf if low is None else low
        upper = inf if high is None else high
        if type(lower) in PLAIN_NUMBERS and type(upper) in PLAIN_NUMBERS and lower < upper:
            return body, 0, lower, upper
        lower = self._reader.number(pair, lower, "lower limit")
        upper = self._reader.number(pair, upper, "upper limit")
        if self._reader.constants.exceeds(lower, upper) or lower == inf or upper == -inf:
            raise ModelError(
                f"The limits of {pair.name} are crossed or leave no finite value: "
                f"[{lower:g}, {upper:g}]."
            )
        return body, 0, lower, upper

    def _weight(self, pair: Any) -> float:
        weight = self._reader.number(pair, pair.weight, "weight")
        if self._reader.constants.exceeds(0.0, weight) or weight == inf:
            raise ModelError(
                f"The weight of {pair.name} is {weight:g}; it must be finite and not negative."
            )
        return weight


def misplaced_weights(pairs: Complementarities) -> Mask:
    """Mark the pairs that have a weight, but not exactly one finite limit."""
    return (pairs.weights > 0) & (np.isfinite(pairs.lower) == np.isfinite(pairs.upper))


def is_variable(expression: Any) -> bool:
    if type(expression) in VARIABLES:
        return True
    is_pyomos = hasattr(expression, "is_variable_type")
    return is_pyomos and expression.is_variable_type() and not expression.is_indexed()


def _looks_like_own_variable(side: Any) -> bool:
    """A variable alone, within a range or above a limit. Below one, it may be a given price."""
    return is_variable(side.arg(1) if isinstance(side, RELATIONS) else side)


def _is_plainly_own_variable(side: Any) -> bool:
    """Above a limit other than zero, it may be a given price too."""
    if side.__class__ is InequalityExpression and _looks_like_own_variable(side):
        limit = side.arg(0)
        return limit.__class__ in NUMBERS and 0 <= limit <= _LARGEST_GUARD
    return _looks_like_own_variable(side)


def _no_finite_limit(pair: Any) -> ModelError:
    return ModelError(f"Neither inequality of {pair.name} has a finite limit.")
