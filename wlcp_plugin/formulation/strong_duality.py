"""Write a quadratic row as a sum of products of nonnegative factors, given the linear equations.

A follower's duality gap is such a sum. Each primal row is multiplied by its dual variable, and each
dual row by its primal variable, and the terms of the constraint matrix cancel. So we seek

    g(x) = Σ w·(x[v] - anchor)·slack[r](x),

with one slack for each variable v that takes part. If the slack is an equation's, the term is zero
and its anchor is 0. Otherwise the anchor is a bound of x[v], and the weight w has the sign that
makes the term nonnegative. Then g(x) <= 0 holds just if each term is zero.

Nothing says which variable belongs to which row, so this is a search, like one for an isomorphism
of graphs. It subtracts one term at a time from g. What is left of a monomial x[u]·x[v], once u has
its slack, can be cancelled only by v and a slack that holds x[u]. That fixes w, and the linear term
in x[v] then rules out nearly every slack but the right one. Ties are settled by backtracking, with
conflict-directed backjumping. The search ends only when nothing is left, so its result is an
algebraic identity, however it was found.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from wlcp_plugin.expressions.quadratics import Monomials
from wlcp_plugin.formulation.slacks import ONE, Factor, Slacks, rewritings

# A sum below this share of its terms has cancelled. Each weight inherits the rounding of the last.
_CANCELLED = 1e-12
# The search gives up after so many trials, and so many more for each term of its best attempt. An
# ordinary quadratic row fails within its first few terms.
_FIRST_TRIALS = 30
_TRIALS_PER_TERM = 50
# But it makes at most so many for each variable of the row. A duality gap takes up to about three.
_TRIALS_PER_VARIABLE = 10
# With more combinations of anchors than this, a linear term is not tested until the end.
_MAX_COMBINATIONS = 200


def products_of(
    row: Monomials, replaced: set[int], slacks: Slacks
) -> list[tuple[Factor, Factor]] | None:
    """Nonnegative factors whose products are all zero just if row <= 0, or None if none are found.

    The constraints that pairs have `replaced`, or will if this succeeds, are no evidence.
    """
    with_linear_part = None
    for written in rewritings(row, replaced, slacks):
        for kind in _Kind:
            search = _Search(written, replaced, slacks, kind)
            found = search.run()
            if found is not None:
                return found
            with_linear_part = with_linear_part or search.with_linear_part
    return with_linear_part


class _Kind(Enum):
    """The sums that are sought in turn. Each allows more, and so rules out less at each step."""

    multiplied_out = auto()
    """No term has a product of variables that the row lacks."""
    gap = auto()
    """Every anchor is 0, as it is if each bound other than 0 has a multiplier."""
    anchored_gap = auto()


class _Term(NamedTuple):
    variable: int
    anchor: float
    slack: int
    weight: float


@dataclass(slots=True)
class _Choice:
    """A node of the search tree. Its level is its place on the stack."""

    options: Iterator[_Term]
    conflicts: set[int]
    """The earlier levels at which another term could give this one more options."""
    changes: int
    """The length of the trail before any option was tried."""
    seed: int
    """The monomials of the row before this one have cancelled."""
    term: _Term | None = None


class _Search:
    """What is left of the row is z'Hz / 2, for z = (x, 1). Every change goes on a trail."""

    def __init__(self, row: Monomials, replaced: set[int], slacks: Slacks, kind: _Kind) -> None:
        self._slacks = slacks
        self._replaced = replaced
        self._kind = kind
        self._trail: list[tuple[dict[int, Any], int, Any]] = []
        self._left: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
        """Each entry of H, and the size of its terms."""
        self._level_of_variable: dict[int, int] = {}
        self._level_of_slack: dict[int, int] = {}
        self._due: dict[int, tuple[bool, int, int]] = {}
        """The variables that must get a slack, each with its rank."""
        monomials = list(zip(row.i.tolist(), row.j.tolist(), strict=True))
        for (i, j), coefficient in zip(monomials, row.coefficients.tolist(), strict=True):
            self._add(i, j, coefficient)
        # A square has only one term, where x[i]·x[j] may have one for i and another for j.
        quadratic = (monomial for monomial in monomials if ONE not in monomial)
        self._seeds = sorted(quadratic, key=lambda monomial: monomial[0] != monomial[1])
        variables = self._left.keys() - {ONE}
        self._max_trials = _TRIALS_PER_VARIABLE * len(variables)
        self._nearby = slacks.linked_by_equations(variables)
        """The variables that are likely to be this follower's."""
        self._stack: list[_Choice] = []
        self.with_linear_part: list[tuple[Factor, Factor]] | None = None
        """A sum that leaves nonnegative linear terms, as a fixed factor does. It is second best,
        since those may be the gap of a further part of the follower."""

    def run(self) -> list[tuple[Factor, Factor]] | None:
        stack = self._stack
        trials = 0
        deepest = 0
        while trials <= _FIRST_TRIALS + min(_TRIALS_PER_TERM * deepest, self._max_trials):
            choice = self._next_choice()
            if choice is None:
                return self._products()
            deepest = max(deepest, len(stack))
            stack.append(choice)
            term = self._next_option()
            if term is None:
                return None
            self._subtract(term)
            trials += 1
        return None

    def _next_choice(self) -> _Choice | None:
        """Branch on a variable that is due, else on a product of the row, else on a linear term."""
        seed = self._stack[-1].seed if self._stack else 0
        conflicts: set[int] = set()
        while seed < len(self._seeds) and not self._entry(*self._seeds[seed]):
            seed += 1
        if self._due:
            options = iter(self._options_of(min(self._due, key=self._due.__getitem__), conflicts))
        elif seed < len(self._seeds):
            u, v = self._seeds[seed]
            found = self._cancelling(u, v, conflicts)
            found += self._cancelling(v, u, conflicts) if u != v else []
            options = iter(sorted(found, key=self._rank))
        elif not any(value for value, _ in self._left[ONE].values()):
            return None
        else:
            if self.with_linear_part is None and self._has_zero_minimum():
                self.with_linear_part = self._products()
            options = self._cancelling_a_linear_term(conflicts)
        return _Choice(options, conflicts, len(self._trail), seed)

    def _next_option(self) -> _Term | None:
        """Take the last choice's next term. If it has none, jump back to its latest conflict."""
        stack = self._stack
        while True:
            choice = stack[-1]
            self._undo(choice.changes)
            choice.term = next(choice.options, None)
            if choice.term is not None or not choice.conflicts:
                return choice.term
            level = max(choice.conflicts)
            del stack[level + 1 :]
            stack[level].conflicts |= choice.conflicts - {level}

    def _subtract(self, term: _Term) -> None:
        v, anchor, slack, weight = term
        level = len(self._stack) - 1
        for u, coefficient in self._slacks.factors[slack].items():
            self._add(v, u, -weight * coefficient)
            if anchor:
                self._add(ONE, u, anchor * weight * coefficient)
        self._set(self._level_of_variable, v, level)
        self._set(self._due, v, None)
        if slack < self._slacks.first_bound:
            self._set(self._level_of_slack, slack, level)
        for u in self._neighbours(v):
            if u not in self._due:
                # Variables without a choice go first, and then the latest, to find a mistake soon.
                count = len(self._options_of(u, set()))
                self._set(self._due, u, (count > 1, -level, count))
                if not count:
                    return

    def _options_of(self, v: int, conflicts: set[int]) -> list[_Term]:
        """The terms that could cancel v's products with the variables that have their slacks."""
        settled = (u for u in self._neighbours(v) if u in self._level_of_variable)
        pivot = min(settled, key=lambda u: len(self._slacks.holding[u]))
        return sorted(self._cancelling(v, pivot, conflicts), key=self._rank)

    def _cancelling(self, v: int, u: int, conflicts: set[int]) -> list[_Term]:
        """The terms of the variable v that cancel its product with u."""
        conflicts |= self._levels_around(v)
        entry = self._entry(v, u) / (2 if u == v else 1)
        return [
            term
            for slack in self._slacks.holding[u]
            for term in self._terms(v, slack, entry / self._slacks.factors[slack][u], conflicts)
        ]

    def _cancelling_a_linear_term(self, conflicts: set[int]) -> Iterator[_Term]:
        """Begin a part of the follower that no product leads to.

        Any slack with a constant might do. Rows are seldom scaled, so the likeliest weight is that
        of the first term, or else 1.
        """
        left = self._neighbours(ONE)
        settled = [v for v in left if v in self._level_of_variable]
        if settled:
            conflicts |= self._levels_around(settled[0]) | {self._level_of_variable[settled[0]]}
        if settled or not left:
            return
        v = min(left, key=self._rank_as_start)
        first = self._stack[0].term
        usual = 1.0 if first is None else first.weight
        slacks = np.flatnonzero(self._slacks.constants)
        weights = self._entry(v, ONE) / self._slacks.constants[slacks]
        for k in np.abs(np.log(np.abs(weights / usual))).argsort(kind="stable").tolist():
            yield from self._terms(v, int(slacks[k]), float(weights[k]), set())

    def _rank_as_start(self, v: int) -> tuple[bool, bool]:
        # Anchors change the linear terms of the multipliers, and not those of their own variables.
        is_anchored_at_zero = 0.0 in self._slacks.usual_anchors.get(v, (0.0,))
        # A term that is nonnegative by itself may have no slack, and be left to the end.
        return is_anchored_at_zero, self._least_linear_term(v) == 0

    def _terms(self, v: int, slack: int, weight: float, conflicts: set[int]) -> list[_Term]:
        """The terms of this variable, slack and weight that pass every test."""
        slacks = self._slacks
        if slacks.sources[slack] in self._replaced:
            return []
        if self._kind is _Kind.multiplied_out and not self._is_in_row(v, slack):
            return []
        anchors = {0.0}
        if not slacks.is_equation[slack]:
            bounds = (slacks.floors if weight > 0 else slacks.ceilings)[v]
            anchors = bounds & anchors if self._kind is _Kind.gap else bounds
        found = []
        for anchor in sorted(anchors, key=abs):
            term = _Term(v, anchor, slack, weight)
            if not self._suits_linear_term(term):
                continue
            conflict = self._conflict(term)
            if conflict is None:
                found.append(term)
            elif conflict >= 0:
                conflicts.add(conflict)
        return found

    def _is_in_row(self, v: int, slack: int) -> bool:
        return all(u == ONE or self._entry(v, u) for u in self._slacks.factors[slack])

    def _conflict(self, term: _Term) -> int | None:
        """The level of a term that has taken this one's slack, or whose product with it would be
        left for good. It is -1 if the variable's own square would be left."""
        if term.slack in self._level_of_slack:
            return self._level_of_slack[term.slack]
        if self._left_after(term, term.variable):
            return -1
        for u in (*self._left[term.variable], *self._slacks.factors[term.slack]):
            if u in self._level_of_variable and self._left_after(term, u):
                return self._level_of_variable[u]
        return None

    def _suits_linear_term(self, term: _Term) -> bool:
        """Whether the linear term of its variable v can still cancel.

        The later term that cancels h·x[u]·x[v] adds h·anchor·x[v], for an anchor of u.
        """
        if self._kind is _Kind.gap:
            return not self._left_after(term, ONE)
        slacks = self._slacks
        v = term.variable
        factor = slacks.factors[term.slack]
        own = term.weight * term.anchor * factor.get(v, 0.0)
        constant = term.weight * factor.get(ONE, 0.0)
        value, size = self._left[v].get(ONE, (0.0, 0.0))
        sums = {(value + own - constant, size + abs(own) + abs(constant))}
        # An equation's term has the anchor 0, and a multiplier takes that of a bound's term.
        is_in_equation = any(slacks.is_equation[k] for k in slacks.holding[v])
        for u in (self._left[v].keys() | factor.keys()) & slacks.usual_anchors.keys():
            h = 0.0 if u == v or u in self._level_of_variable else self._left_after(term, u)
            shifts = {h * anchor for anchor in slacks.usual_anchors[u]}
            if is_in_equation:
                shifts.add(0.0)
            sums = {(total + shift, size + abs(shift)) for total, size in sums for shift in shifts}
            if len(sums) > _MAX_COMBINATIONS:
                return True
        return any(abs(total) <= _CANCELLED * size for total, size in sums)

    def _rank(self, term: _Term) -> tuple[bool, bool, int, int]:
        """The key by which the likeliest term comes first."""
        slacks = self._slacks
        factor = slacks.factors[term.slack]
        # A bound leaves nothing by which a mistake would soon show.
        is_bound = term.slack >= slacks.first_bound
        leaves_linear_term = bool(self._left_after(term, ONE))
        # A variable is in about as many rows as its own slack has variables.
        mismatch = abs(len(factor) - len(slacks.holding[term.variable]))
        # One capacity may limit many followers, such as hours, in rows that look alike.
        remote = len(factor.keys() - self._nearby - {ONE})
        return is_bound, leaves_linear_term, mismatch, remote

    def _has_zero_minimum(self) -> bool:
        """Whether the linear terms that are left have the least value 0."""
        least, size = (part / 2 for part in self._left[ONE].get(ONE, (0.0, 0.0)))
        for lowest in map(self._least_linear_term, self._neighbours(ONE)):
            least += lowest
            size += abs(lowest)
        return math.isfinite(least) and abs(least) <= _CANCELLED * size

    def _least_linear_term(self, v: int) -> float:
        slope = self._entry(v, ONE)
        bounds = (self._slacks.floors if slope > 0 else self._slacks.ceilings)[v]
        return max((slope * bound for bound in bounds), default=-math.inf)

    def _products(self) -> list[tuple[Factor, Factor]]:
        products = []
        for choice in self._stack:
            assert choice.term is not None
            v, anchor, slack, weight = choice.term
            if not self._slacks.is_equation[slack]:
                sign = math.copysign(1.0, weight)
                products.append(({v: sign, ONE: -sign * anchor}, self._slacks.factors[slack]))
        linear = {v: self._entry(v, ONE) for v in self._neighbours(ONE)}
        if linear or not products:
            products.append(({ONE: 1.0}, linear | {ONE: self._entry(ONE, ONE) / 2}))
        return products

    def _entry(self, v: int, u: int) -> float:
        return self._left[v].get(u, (0.0, 0.0))[0]

    def _neighbours(self, v: int) -> list[int]:
        """The variables whose product with v has not cancelled."""
        return [u for u, (value, _) in self._left[v].items() if value and u != ONE]

    def _levels_around(self, v: int) -> set[int]:
        """The levels of the terms whose slacks hold v."""
        return {self._level_of_variable[u] for u in self._left[v] if u in self._level_of_variable}

    def _left_after(self, term: _Term, u: int) -> float:
        """The entry of H for the term's variable and u, once the term is subtracted."""
        change = term.weight * self._slacks.factors[term.slack].get(u, 0.0)
        return self._changed(term.variable, u, -change)[0]

    def _changed(self, v: int, u: int, coefficient: float) -> tuple[float, float]:
        """The entry of H, and its size, once coefficient·z[v]·z[u] is added."""
        change = 2 * coefficient if u == v else coefficient
        value, size = self._left[v].get(u, (0.0, 0.0))
        value += change
        size += abs(change)
        return 0.0 if abs(value) <= _CANCELLED * size else value, size

    def _add(self, v: int, u: int, coefficient: float) -> None:
        entry = self._changed(v, u, coefficient)
        self._set(self._left[v], u, entry)
        self._set(self._left[u], v, entry)

    def _set(self, table: dict[int, Any], key: int, value: Any) -> None:
        self._trail.append((table, key, table.get(key)))
        _store(table, key, value)

    def _undo(self, changes: int) -> None:
        while len(self._trail) > changes:
            _store(*self._trail.pop())


def _store(table: dict[int, Any], key: int, value: Any) -> None:
    """None removes the key."""
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value
