"""Prove the sign of a linear expression from a model's bounds and linear rows."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector, absolute
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.records import Complementarities, Constraints, Variables
from wlcp_plugin.model.residuals import undefined_rows

# A proof takes at most so many rows, such as two equations that define a slack and its inequality.
_MAX_ROWS = 3
# So many rows are tried at each step, which keeps the work linear in the model's size.
_MAX_TRIALS = 8


def implied_bounds(
    variables: Variables, pairs: Complementarities, constraints: Constraints
) -> tuple[Vector, Vector]:
    """The declared bounds, tightened by each condition on a single variable."""
    lower = variables.lower.copy()
    upper = variables.upper.copy()
    for body, low, high in (
        (pairs.first, pairs.lower, pairs.upper),
        (pairs.second, *pairs.second_limits),
        (constraints.body, constraints.lower, constraints.upper),
    ):
        variable = body.bare()[0]
        low, high = body.bounds(low, high)
        bare = variable >= 0
        np.maximum.at(lower, variable[bare], low[bare])
        np.minimum.at(upper, variable[bare], high[bare])
    return lower, upper


def least_values(
    expressions: Affine, lower: Vector, upper: Vector, noise: Vector | float = 0.0
) -> Vector:
    """Each expression's minimum within the bounds. One that is within rounding of zero is zero.

    `noise` is the size of any terms that have cancelled in the constants.
    """
    terms = _least_terms(expressions, lower, upper)
    rows = csr.entry_rows(expressions.matrix)
    least = np.bincount(rows, terms, len(expressions)) + expressions.constant
    size = np.bincount(rows, np.abs(terms), len(expressions)) + np.abs(expressions.constant)
    return np.where(np.abs(least) < ROUNDING * (size + noise), 0.0, least)


def _least_terms(expressions: Affine, lower: Vector, upper: Vector) -> Vector:
    # They store no zeros, which an infinite bound would turn into NaN.
    entries = expressions.matrix.data
    columns = expressions.matrix.indices
    return entries * np.where(entries > 0, lower[columns], upper[columns])


def negated(expressions: Affine) -> Affine:
    return expressions.times(np.full(len(expressions), -1.0))


class LinearRows(NamedTuple):
    """The linear constraints, as `slacks` that are nonnegative, or zero for an equation."""

    slacks: Affine
    is_equation: Mask
    sources: Indices
    """The constraint that each comes from."""
    signs: Vector
    """1 for a lower limit or an equation, and -1 for an upper limit."""

    @classmethod
    def of(cls, constraints: Constraints, n: int) -> "LinearRows":
        body = constraints.body
        is_linear = (body.lengths > 0) & ~body.reaches(n) & ~undefined_rows(body)
        is_equation = constraints.is_equation
        from_below = np.flatnonzero(is_linear & np.isfinite(constraints.lower))
        from_above = np.flatnonzero(is_linear & np.isfinite(constraints.upper) & ~is_equation)
        sources = np.append(from_below, from_above)
        signs = np.repeat([1.0, -1.0], [len(from_below), len(from_above)])
        limits = np.append(constraints.lower[from_below], constraints.upper[from_above])
        return cls(body[sources].minus(limits).times(signs), is_equation[sources], sources, signs)


def proved_signs(
    expressions: Affine, lower: Vector, upper: Vector, rows: LinearRows
) -> tuple[Mask, Mask]:
    """Mark the expressions that are proved nonnegative, and those that are proved nonpositive.

    f is nonnegative if the bounds show that f - t·slack is, where t > 0 unless the slack is an
    equation's. As in Fourier-Motzkin elimination, t is chosen to cancel a variable.
    """
    count = len(expressions)
    trials = Affine.stack(expressions, negated(expressions))
    claims = np.arange(2 * count)
    noise = np.zeros(2 * count)
    is_proved = least_values(trials, lower, upper) >= 0
    for _ in range(_MAX_ROWS):
        is_open = np.tile(~(is_proved[:count] | is_proved[count:]), 2)
        kept = np.flatnonzero(is_open[claims] & (trials.lengths > 0))
        if not (kept.size and rows.sources.size):
            break
        parents, multiples = _eliminations(trials[kept], claims[kept], lower, upper, rows)
        parents = kept[parents]
        claims = claims[parents]
        noise = noise[parents] + np.abs(trials.constant[parents]) + np.abs(multiples.constant)
        trials = _difference(trials[parents], multiples)
        is_proved[claims[least_values(trials, lower, upper, noise) >= 0]] = True
    return is_proved[:count], is_proved[count:]


def _eliminations(
    trials: Affine, claims: Indices, lower: Vector, upper: Vector, rows: LinearRows
) -> tuple[Indices, Affine]:
    """Multiples of slacks that each cancel a variable of a trial, and the numbers of those trials.

    The variable is one without the bound that the trial needs, or else the one in fewest rows.
    """
    matrix = trials.matrix
    slacks = rows.slacks
    by_variable = csr.transposed(slacks.matrix)
    counts = csr.row_lengths(by_variable)[matrix.indices]
    is_bounded = np.isfinite(_least_terms(trials, lower, upper))
    ranked = np.lexsort((counts, counts == 0, is_bounded, csr.entry_rows(matrix)))
    pivots = ranked[matrix.indptr[:-1]]
    entries = csr.row_entries(by_variable, matrix.indices[pivots])[0]
    parents = np.arange(len(trials)).repeat(counts[pivots])
    chosen = by_variable.indices[entries]
    factors = matrix.data[pivots][parents] / by_variable.data[entries]
    # A row that leaves least is tried first. One that is parallel to its trial leaves nothing.
    probe = np.random.default_rng(0).uniform(1.0, 2.0, matrix.shape[1])
    left = np.abs((matrix @ probe)[parents] - factors * (slacks.matrix @ probe)[chosen])
    valid = np.flatnonzero((factors > 0) | rows.is_equation[chosen])
    valid = valid[np.lexsort((left[valid], claims[parents[valid]]))]
    served = claims[parents[valid]]
    best = valid[np.arange(len(valid)) - served.searchsorted(served) < _MAX_TRIALS]
    return parents[best], slacks[chosen[best]].times(factors[best])


def _difference(first: Affine, second: Affine) -> Affine:
    """Subtract, and drop the coefficients that cancel within rounding."""
    difference = csr.subtract(first.matrix, second.matrix)
    sizes = csr.add(absolute(first.matrix), absolute(second.matrix))
    is_clear = absolute(difference) > ROUNDING * sizes
    return Affine(difference.multiply(is_clear), first.constant - second.constant)
