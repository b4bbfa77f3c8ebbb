"""Substitute away free variables that an equation merely defines, and recover them afterwards.

A slack or a subtotal hides the symmetry between a model's rows and columns; this restores it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, largest
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions.affine import Affine

Rule: TypeAlias = Callable[[Indices, Indices, Mask], Mask]
"""Picks pivots, given each one's row length, column length, and whether it is a side of a pair."""

# Each round removes a share of a chain of definitions, so this many serve any realistic length.
_MAX_ROUNDS = 40
# Coefficients that compound along a chain of definitions must stay clear of overflow.
_LARGEST_ENTRY = 1e100
# To add so many entries takes about a second.
_MAX_FILL = 1e7


def slacks(row_length: Indices, column_length: Indices, is_side: Mask) -> Mask:
    """A side of a pair that occurs nowhere else but in its definition."""
    return is_side & (column_length == 2)


def aliases(row_length: Indices, column_length: Indices, is_side: Mask) -> Mask:
    """A variable used once or defined by one other. The rule treats rows and columns alike, so it
    keeps whatever symmetry there is."""
    return (row_length <= 2) | (column_length <= 2)


def subtotals(row_length: Indices, column_length: Indices, is_side: Mask) -> Mask:
    """A variable whose substitution at most doubles the entries that it touches."""
    return (row_length - 1) * (column_length - 1) <= 2 * (row_length + column_length)


def within_fill(equations: int) -> Rule:
    """Any variable, as long as so many substitutions like it would fit in `_MAX_FILL` entries."""

    def rule(row_length: Indices, column_length: Indices, is_side: Mask) -> Mask:
        return (row_length - 1) * (column_length - 1) * equations <= _MAX_FILL

    return rule


class _Elimination:
    """Independent pivots, taken at once, and planned for any numbers in one pattern.

    With D the diagonal block of the pivots, [[K, U], [V, D]] reduces to K - U D⁻¹V. The arrays
    named `_in_...` say where the entries of a block stand among those of the whole matrix.
    """

    def __init__(self, matrix: Matrix, pivots: Indices) -> None:
        n = matrix.shape[0]
        self.pivot_rows = csr.entry_rows(matrix)[pivots]
        self.pivot_columns = matrix.indices[pivots].astype(np.intp)
        self.kept_rows = _others(self.pivot_rows, n)
        self.kept_columns = _others(self.pivot_columns, n)
        self._in_pivots = pivots
        positions = csr.with_values(matrix, np.arange(len(matrix.data)))
        kept = csr.take_rows(positions, self.kept_rows)
        base = csr.take_columns(kept, self.kept_columns)
        self._uses = csr.take_columns(kept, self.pivot_columns)
        defining = csr.take_rows(positions, self.pivot_rows)
        self._defining = csr.take_columns(defining, self.kept_columns)
        self._defined = csr.entry_rows(self._defining)

        # Each use of a variable meets each entry of its definition.
        spread = csr.row_lengths(self._defining)[self._uses.indices]
        self._in_base = base.data
        self._in_left = self._uses.data.repeat(spread)
        self._of_definitions = csr.ranges(self._defining.indptr[self._uses.indices], spread)
        rows = np.concatenate([csr.entry_rows(base), csr.entry_rows(self._uses).repeat(spread)])
        columns = np.concatenate([base.indices, self._defining.indices[self._of_definitions]])
        self._reduced, self._targets = csr.pattern_of(rows, columns, base.shape)

    @np.errstate(all="ignore")
    def applied_to(self, system: Affine) -> "_PivotStep | None":
        """Take the pivots in these rows, or return None if they would come near overflow."""
        entries = system.matrix.data
        divisors = -entries[self._in_pivots]
        solved = entries[self._defining.data] / divisors[self._defined]
        offsets = system.constant[self.pivot_rows] / divisors
        uses = csr.with_values(self._uses, entries[self._uses.data])

        products = entries[self._in_left] * solved[self._of_definitions]
        terms = np.concatenate([entries[self._in_base], products])
        values = _sums(self._targets, terms, len(self._reduced.data))
        size = len(self.kept_rows)
        rows = np.concatenate([np.arange(size), csr.entry_rows(uses)])
        terms = np.concatenate([system.constant[self.kept_rows], uses.data * offsets[uses.indices]])
        constant = _sums(rows, terms, size)
        if not largest(np.abs(np.concatenate([values, constant]))) < _LARGEST_ENTRY:
            return None
        definitions = Affine.adopt(csr.with_values(self._defining, solved), offsets)
        reduced = Affine.adopt(csr.without_zeros(csr.with_values(self._reduced, values)), constant)
        return _PivotStep(self, definitions, uses, divisors, reduced)


@dataclass(frozen=True, slots=True)
class _PivotStep:
    """An elimination with its numbers. All indices refer to the system before the step."""

    plan: _Elimination
    definitions: Affine
    """The pivot columns' variables, in terms of the kept ones."""
    uses: Matrix
    divisors: Vector
    """Pivot row k was added to kept row i with the factor uses[i, k] / divisors[k]."""
    reduced: Affine


@dataclass(frozen=True, slots=True)
class Substitution:
    """The reduction of a square system by Gaussian elimination. Its first `paired` rows and
    unknowns stay in place."""

    rows: Affine
    paired: int
    row_origin: Indices
    column_origin: Indices
    steps: tuple[_PivotStep, ...] = ()

    @classmethod
    def none(cls, rows: Affine, paired: int) -> "Substitution":
        return cls(rows, paired, np.arange(len(rows)), np.arange(len(rows)))

    def substituting(self, rule: Rule) -> "Substitution":
        """The system with all that the rule picks substituted; `self` if that is nothing."""
        reduction = self
        for _ in range(_MAX_ROUNDS):
            pivots = _independent_pivots(reduction.rows, self.paired, rule)
            smaller = reduction.pivoting(pivots)
            if smaller is reduction:
                break
            reduction = smaller
        return reduction

    def pivoting(self, pivots: Indices) -> "Substitution":
        """The system after the independent pivots at these positions; `self` if none is taken."""
        if not pivots.size:
            return self
        plan = _Elimination(self.rows.matrix, pivots)
        step = plan.applied_to(self.rows)
        if step is None:
            return self
        return Substitution(
            step.reduced,
            self.paired,
            self.row_origin[plan.kept_rows],
            self.column_origin[plan.kept_columns],
            (*self.steps, step),
        )

    def refilled(self, rows: Affine) -> "Substitution | None":
        """Take the same pivots in rows with other numbers, unless other entries then cancel."""
        steps = []
        for old in self.steps:
            step = old.plan.applied_to(rows)
            if step is None or not csr.has_same_pattern(step.reduced.matrix, old.reduced.matrix):
                return None
            steps.append(step)
            rows = step.reduced
        return replace(self, rows=rows, steps=tuple(steps))

    def apply(self, x: Vector) -> Vector:
        return x[self.column_origin]

    def invert(self, z: Vector) -> Vector:
        """Recover the substituted variables by back substitution.

        A slack that is a difference of equal millions comes back as zero, not as rounding.
        """
        sizes = np.abs(z)
        for step in reversed(self.steps):
            with np.errstate(all="ignore"):
                values = step.definitions(z)
                terms = step.definitions.size(sizes)
            values[np.abs(values) < ROUNDING * terms] = 0.0
            z = _merge(step.plan.kept_columns, z, step.plan.pivot_columns, values)
            sizes = _merge(step.plan.kept_columns, sizes, step.plan.pivot_columns, terms)
        return z

    def invert_multipliers(self, y: Vector) -> Vector:
        """The combination of the original rows that equals this combination of the reduced ones."""
        for step in reversed(self.steps):
            uses = step.uses
            terms = uses.data / step.divisors[uses.indices] * y[csr.entry_rows(uses)]
            added = _sums(uses.indices, terms, len(step.divisors))
            y = _merge(step.plan.kept_rows, y, step.plan.pivot_rows, added)
        return y


def _sums(targets: Indices, terms: Vector, count: int) -> Vector:
    """Add each term to its target, with exact zeros where the terms cancel."""
    totals = np.bincount(targets, terms, count).astype(np.float64, copy=False)
    return totals * (np.abs(totals) > ROUNDING * np.bincount(targets, np.abs(terms), count))


def _others(indices: Indices, n: int) -> Indices:
    is_other = np.ones(n, dtype=bool)
    is_other[indices] = False
    return is_other.nonzero()[0]


def _merge(here: Indices, these: Vector, there: Indices, those: Vector) -> Vector:
    merged = np.empty(len(here) + len(there))
    merged[here] = these
    merged[there] = those
    return merged


def _independent_pivots(system: Affine, paired: int, rule: Rule) -> Indices:
    """Find the positions of pivots that the rule allows, of which none has an entry in another's
    row. Those with the least Markowitz count (row length - 1)(column length - 1) come first."""
    matrix = system.matrix
    n = len(system)
    first = matrix.indptr[paired]
    entries = first + (matrix.indices[first:] >= paired).nonzero()[0]
    if not entries.size:
        return entries
    lengths = system.lengths
    rows = matrix.indptr.searchsorted(entries, side="right") - 1
    columns = matrix.indices[entries]
    row_length = lengths[rows].astype(np.intp)
    column_length = np.bincount(matrix.indices, minlength=n)[columns]
    is_side = np.zeros(n, dtype=bool)
    is_side[matrix.indices[matrix.indptr[:paired][lengths[:paired] == 1]]] = True
    allowed = rule(row_length, column_length, is_side[columns]).nonzero()[0]
    if len(allowed) <= 1:
        return entries[allowed]
    # Ties fall at random, so that a chain of definitions shrinks by a share in each round.
    shuffled = np.random.default_rng(0).permutation(allowed)
    fill = (row_length - 1) * (column_length - 1)
    ranked = shuffled[fill[shuffled].argsort(kind="stable")]
    for line in (columns, rows):
        ranks = np.arange(len(ranked))
        best = np.full(n, len(ranked))
        np.minimum.at(best, line[ranked], ranks)
        ranked = ranked[best[line[ranked]] == ranks]
    clashes = csr.take_columns(csr.take_rows(matrix, rows[ranked]), columns[ranked])
    of_rows = csr.entry_rows(clashes)
    losers = np.maximum(of_rows, clashes.indices)[of_rows != clashes.indices]
    return entries[ranked[_others(losers, len(ranked))]]
