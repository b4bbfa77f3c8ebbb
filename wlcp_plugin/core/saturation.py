"""Tell a condition that is zero from one that floating point has made zero.

A term *saturates* when it underflows, as exp(-800) does, or is lost in the rounding of a sum, as
the 1 in exp(40) / (1 + exp(40)) is. Its true value is then off by an amount too small to show.
That is harmless if some variable can make up for it, as `share` does in share == exp(-800).
Otherwise the condition may hold nowhere. So there is one rule:

    A point is no solution if, without their saturated derivatives, the binding conditions
    are structurally singular in the very rows and columns where those derivatives stood.

`solve` and `validate` both apply it, in `undecided_rows`. Just short of saturation, the same rows
have tiny residuals and tiny derivatives, and `rows_on_a_tail` compares the two.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute, own_sizes
from wlcp_plugin.core.matching import connected_parts, surplus_rows

if TYPE_CHECKING:
    from wlcp_plugin.core.mcp import MCP

NEGLIGIBLE = 1e-13
"""A term below this share of its sum has three digits left, which the rounding of others spoils."""
UNDERFLOW = 1e-280
"""Far enough above the least float that an underflow, times any ordinary factor, stays below it."""
# Newton's step on the tail of exp(-x) is 1, which is above 1e-3 of x until the term underflows.
_TAIL_STEP = 1e-4
# A derivative above this share of its row mends an error of 1e-9, the most allowed, in such a step.
_WEAK = 1e-5
# Over this share of x, a function that leaves a plateau at a kink grows by many decades. One
# that comes out of saturation grows by less than `_KINK_GROWTH`: a finite difference over 1e-8 of
# x misses a slope of one rounding, which makes 1e5 roundings on this way.
_SHORT_WAY = 1e-3
_KINK_GROWTH = 1e6
# A step of this height is a jump, and no rounding error, unless it is `NEGLIGIBLE` in its row.
_JUMP = 1e-8
# Enough to find the last bit of an edge that is 40 decades nearer to zero than x is.
_BISECTIONS = 190


class Derivatives(NamedTuple):
    """What floating point has left of a Jacobian."""

    significant: Matrix
    """Sparse, with the nonzero entries that saturation has not spoilt."""
    is_saturated: Callable[[Indices, Indices], bool]
    """Whether any of these rows has a saturated derivative in any of these columns."""
    fingerprints: Vector | None = None
    """Equal for rows whose derivatives are all equal, however small; NaN if one has underflowed."""

    @classmethod
    def of(
        cls,
        jacobian: Matrix,
        exposed: Matrix,
        sizes: Vector,
        x: Vector,
        is_exact: Mask | bool = False,
    ) -> "Derivatives":
        """`exposed` marks the derivatives that pass through a saturated term. One still counts if
        a change in x of x's own size would move its row by more than the rounding of its `sizes`.
        `is_exact` marks the variables whose digits matter to conditions that are not in these rows.
        """
        entries = abs(sp.csr_array(jacobian))
        is_exposed = exposed != 0
        noise = sp.diags_array(NEGLIGIBLE * sizes + UNDERFLOW) @ is_exposed
        changes = entries.multiply(np.where(is_exact, np.abs(x), units_of(x, entries, sizes)))
        significant = ((entries != 0) > is_exposed) + (changes > noise)
        saturated = is_exposed > significant
        digest = sp.csr_array(jacobian, copy=True)
        mantissas, exponents = np.frexp(digest.data)
        digest.data = mantissas * (exponents + np.pi)
        fingerprints = digest @ np.random.default_rng(0).random(len(x))
        fingerprints[(saturated > (entries > UNDERFLOW)).sum(axis=1) > 0] = np.nan
        return cls(significant, lambda i, j: saturated[i][:, j].nnz > 0, fingerprints)


def units_of(x: Vector, jacobian: Matrix, sizes: Vector | float) -> Vector:
    """Estimate how far each variable can move with about the same derivatives.

    That is its own size, unless a smaller move would double the terms of a row that it shares with
    others. A price of 1e-21 is not free to move by 1, if demand depends on its digits.
    """
    entries = _magnitudes(jacobian)
    rows = csr.entry_rows(entries)
    is_shared = csr.row_lengths(entries) > 1
    effects = np.zeros(len(x))
    np.maximum.at(effects, entries.indices, (is_shared / (sizes + UNDERFLOW))[rows] * entries.data)
    own = own_sizes(x)
    units = np.minimum(np.maximum(1.0 / (effects + UNDERFLOW), np.abs(x)), own)
    return np.where(x == 0.0, own, units)


def _magnitudes(jacobian: Matrix) -> Matrix:
    """Return |jacobian| as CSR."""
    entries = csr.of_dense(jacobian) if isinstance(jacobian, np.ndarray) else jacobian.tocsr()
    return absolute(entries)


def undecided_rows(derivatives: Derivatives, rows: Indices, columns: Indices) -> Indices:
    """Find the binding `rows` that only saturation satisfies, given the `columns` that move.

    The rows that no matching can serve come first.
    """
    if derivatives.fingerprints is not None:
        # Twins, such as two plants with one cost, lose the same terms. They are one condition.
        firsts = np.unique(derivatives.fingerprints[rows], return_index=True, equal_nan=False)[1]
        rows = rows[np.sort(firsts)]
    pattern = csr.take_columns(csr.take_rows(derivatives.significant, rows), columns)
    surplus = rows[surplus_rows(pattern)[0]]
    if not surplus.size:
        return surplus
    # A row with no derivative left has its sign decided by what is lost, in whichever variable.
    flat = rows[np.diff(pattern.indptr) == 0]
    if flat.size and derivatives.is_saturated(flat, np.arange(derivatives.significant.shape[1])):
        return flat
    undetermined = columns[surplus_rows(csr.transposed(pattern))[0]]
    is_undecided = undetermined.size and derivatives.is_saturated(surplus, undetermined)
    return surplus if is_undecided else surplus[:0]


def rows_on_a_tail(
    jacobian: Matrix, units: Vector, errors: Vector, long: float = _TAIL_STEP, weak: float = _WEAK
) -> Indices:
    """Find the rows whose `errors` only a `long` move can mend, however small they are.

    The Jacobian is that of the binding conditions. A derivative is weak if, times its variable's
    unit, it is below the share `weak` of its row. Rows that are structurally singular without
    those can pass an error on to each other, but only a weak derivative removes it. So the error
    over the largest such derivative estimates Newton's step, as a share of the `units`.
    """
    entries = _magnitudes(jacobian)
    entry_rows = csr.entry_rows(entries)
    moves = entries.data * units[entries.indices]
    sizes = np.bincount(entry_rows, moves, len(errors)) + UNDERFLOW
    values = moves / sizes[entry_rows]
    # No rows have less reach than the weakest of all derivatives.
    weakest = values.min(initial=np.inf, where=values > 0.0)
    if weakest >= weak or not np.count_nonzero(errors / sizes > long * weakest):
        return np.zeros(0, dtype=np.intp)
    shares = csr.with_values(entries, values)
    strong = csr.keep_entries(shares, values >= weak)
    rows = surplus_rows(strong)[0]
    if not rows.size:
        return rows
    undetermined = surplus_rows(csr.transposed(strong))[0]
    count, part = connected_parts(strong[rows])
    part = part[: len(rows)]
    reach = np.zeros(count)
    np.maximum.at(reach, part, shares[rows][:, undetermined].sum(axis=1))
    return rows[(reach[part] > 0) & (errors[rows] / sizes[rows] > long * reach[part])]


def of_black_box(problem: "MCP", x: Vector, jacobian: Matrix) -> Derivatives:
    """Find the saturated derivatives of a function of arrays, whose terms cannot be seen.

    Any derivative near zero may be saturated. It is, if the flat stretch ends by a step of
    rounding, where a true plateau has a kink. If no end is found, as for a narrow bump, only
    NumPy's report of an underflow at x tells the function from a constant. Other libraries make no
    such report.
    """

    def is_saturated(rows: Indices, columns: Indices) -> bool:
        here = problem.function(x)[rows]
        reach = 1.0 + np.abs(x)

        def change(point: Vector) -> Vector:
            there = problem.function(np.clip(point, problem.lower, problem.upper))[rows]
            return np.nan_to_num(np.abs(there - here), nan=np.inf)

        moves = np.isin(np.arange(len(x)), columns)
        ends = [np.where(moves, end, x) for end in (0.0, x - reach, x + reach)]
        ends = [end for end in ends if change(end).any()]
        if not ends:
            return _numpy_reports_underflow(problem._function, x)
        jumps = np.maximum(_JUMP, NEGLIGIBLE * (entries @ np.abs(x))[rows])
        return any(_ends_by_rounding(change, x, end, jumps) for end in ends)

    entries = _magnitudes(jacobian)
    is_significant = is_significant_in_black_box(entries.data, x[entries.indices])
    significant = csr.keep_entries(csr.with_values(entries, is_significant), is_significant)
    return Derivatives(significant, is_saturated)


def is_significant_in_black_box(derivatives: Vector, x: Vector) -> Mask:
    """Whether each derivative, in a variable of the value x, is too large to be saturated."""
    return np.abs(derivatives) * (1.0 + np.abs(x)) > NEGLIGIBLE


def _numpy_reports_underflow(function: Callable[[Vector], object], x: Vector) -> bool:
    """An overflow counts too, since its reciprocal is zero."""
    reports: list[str] = []
    with np.errstate(all="ignore", under="call", over="call", call=lambda k, _: reports.append(k)):
        function(x.copy())
    return bool(reports)


def _ends_by_rounding(
    change: Callable[[Vector], Vector], x: Vector, end: Vector, jumps: Vector
) -> bool:
    """Bisect for the first `change` between x and `end`, and see how fast it grows from there."""
    flat = x
    edge = end
    for _ in range(_BISECTIONS):
        middle = (flat + edge) / 2
        if change(middle).any():
            edge = middle
        else:
            flat = middle
    way = _SHORT_WAY * (1.0 + np.abs(edge))
    first = change(edge)
    later = change(edge + way * np.sign(end - x))
    is_faint = later < np.maximum(_KINK_GROWTH * first, UNDERFLOW)
    return bool(((first > 0) & (first < jumps) & is_faint).any())
