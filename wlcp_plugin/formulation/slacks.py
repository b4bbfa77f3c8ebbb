"""A model's linear rows and bounds as dictionaries, for the search in `strong_duality`."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.quadratics import Monomials
from wlcp_plugin.formulation.signs import LinearRows

ONE = -1
"""The index of the constant 1."""
# Two will do for `cost == value`, where each has a bound and its own equation.
_MAX_GUESSES = 2

Factor: TypeAlias = dict[int, float]
"""An affine function, as its coefficients by variable, with the constant at `ONE`."""


class Slacks:
    """A model's linear rows and bounds, as the search looks them up. The bounds come last."""

    def __init__(self, rows: LinearRows, lower: Vector, upper: Vector) -> None:
        matrix = rows.slacks.matrix
        entries = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
        self.factors: list[Factor] = []
        self.is_equation: list[bool] = []
        self.sources: list[int] = []
        self.holding: dict[int, list[int]] = defaultdict(list)
        """The slacks that hold each variable."""
        self.floors: dict[int, set[float]] = defaultdict(set)
        self.ceilings: dict[int, set[float]] = defaultdict(set)
        """Each variable's bounds. A follower's need not be the tightest."""
        for k, (start, end) in enumerate(pairwise(matrix.indptr.tolist())):
            constant = float(rows.slacks.constant[k])
            is_equation = bool(rows.is_equation[k])
            if end - start > 1 or is_equation:
                factor = dict(entries[start:end]) | {ONE: constant}
                self._add(factor, is_equation, int(rows.sources[k]))
            if end - start == 1:
                # An equation may be a range that has closed, which has two multipliers.
                v, slope = entries[start]
                if slope > 0 or is_equation:
                    self.floors[v].add(-constant / slope)
                if slope < 0 or is_equation:
                    self.ceilings[v].add(-constant / slope)
        self.first_bound = len(self.factors)
        for known, declared in ((self.floors, lower), (self.ceilings, upper)):
            for v in np.flatnonzero(np.isfinite(declared)).tolist():
                known[v].add(float(declared[v]))
        usual = self.ceilings | self.floors
        self.usual_anchors = {v: tuple(bounds) for v, bounds in usual.items() if any(bounds)}
        """A variable's lower bounds, or else its upper ones, unless they are just 0."""
        self._add_bounds(self.floors, 1.0)
        self._add_bounds(self.ceilings, -1.0)
        self.constants = np.array([factor.get(ONE, 0.0) for factor in self.factors])

    def linked_by_equations(self, variables: set[int]) -> set[int]:
        """These variables, and all that share an equation with one of them."""
        equations = {k for v in variables for k in self.holding[v] if self.is_equation[k]}
        return variables.union(*(self.factors[k] for k in equations))

    def _add_bounds(self, known: dict[int, set[float]], sign: float) -> None:
        for v, bounds in known.items():
            if any(sign * bound > 0 for bound in bounds):
                bounds.add(0.0)
            for bound in sorted(bounds):
                self._add({v: sign, ONE: -sign * bound}, False, -1)

    def _add(self, factor: Factor, is_equation: bool, source: int) -> None:
        for v in factor.keys() - {ONE}:
            self.holding[v].append(len(self.factors))
        self.factors.append({v: value for v, value in factor.items() if value})
        self.is_equation.append(is_equation)
        self.sources.append(source)


def rewritings(row: Monomials, replaced: set[int], slacks: Slacks) -> Iterator[Monomials]:
    """The row, and then the same with variables eliminated that only name a sum, such as the dual
    objective. Each rewriting subtracts multiples of equations, and so has the row's value.

    A free variable that is in just one further row, an equation, is surely such a name. One with a
    bound looks like a multiplier, so it is a guess, and each guess gives another rewriting.
    """
    yield row
    elimination = _Elimination(row, replaced, slacks)
    if elimination.eliminate_free_variables():
        yield elimination.row()
    for _ in range(_MAX_GUESSES):
        guess = elimination.likeliest_name()
        if guess is None:
            return
        elimination.eliminate(*guess)
        elimination.eliminate_free_variables()
        yield elimination.row()


class _Elimination:
    """A row, from whose linear part variables are eliminated by equations."""

    def __init__(self, row: Monomials, replaced: set[int], slacks: Slacks) -> None:
        self._row = row
        self._replaced = replaced
        self._slacks = slacks
        is_linear = (row.i == ONE) | (row.j == ONE)
        self._in_products = {*row.i[~is_linear].tolist(), *row.j[~is_linear].tolist()}
        self._linear: Factor = defaultdict(float)
        variables = np.maximum(row.i, row.j)[is_linear].tolist()
        for v, coefficient in zip(variables, row.coefficients[is_linear].tolist(), strict=True):
            self._linear[v] += coefficient
        self._used: set[int] = set()
        self._added: list[tuple[int, float]] = []

    def row(self) -> Monomials:
        indices, coefficients = zip(*self._added, strict=True)
        i = np.append(self._row.i, indices)
        j = np.append(self._row.j, np.full(len(indices), ONE))
        return Monomials(i, j, np.append(self._row.coefficients, coefficients))

    def eliminate(self, v: int, slack: int) -> None:
        self._used.add(slack)
        equation = self._slacks.factors[slack]
        multiple = self._linear[v] / equation[v]
        for u, coefficient in equation.items():
            self._linear[u] -= multiple * coefficient
            self._added.append((u, -multiple * coefficient))
        del self._linear[v]

    def eliminate_free_variables(self) -> bool:
        """Eliminate each that is in one further row, an equation. Say whether there was any."""
        count = len(self._used)
        waiting = self._only_linear(self._linear)
        while waiting:
            v = waiting.pop()
            others = self._further_slacks(v)
            if len(others) == 1 and self._slacks.is_equation[others[0]]:
                self.eliminate(v, others[0])
                waiting += self._only_linear(self._slacks.factors[others[0]])
        return len(self._used) > count

    def likeliest_name(self) -> tuple[int, int] | None:
        """A variable, and the longest equation that shares only that one with the row."""
        factors = self._slacks.factors
        in_row = self._in_products.union(self._linear) - {ONE}
        variable_of = {
            k: v
            for v in self._only_linear(self._linear)
            for k in self._further_slacks(v)
            if self._slacks.is_equation[k]
        }
        separate = [k for k in variable_of if len(in_row.intersection(factors[k])) == 1]
        if not separate:
            return None
        longest = max(separate, key=lambda k: len(factors[k]))
        return variable_of[longest], longest

    def _only_linear(self, factor: Factor) -> list[int]:
        return sorted(factor.keys() - self._in_products - {ONE})

    def _further_slacks(self, v: int) -> list[int]:
        sources = self._slacks.sources
        unused = (k for k in self._slacks.holding[v] if k not in self._used)
        return [k for k in unused if sources[k] not in self._replaced]
