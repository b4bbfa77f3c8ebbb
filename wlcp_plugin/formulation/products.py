"""Read an equation such as `u * beta == budget` as a weighted pair, if its factors have a sign."""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints, Variables


def with_weighted_pairs(model: Model, certain: Complementarities, only_zero: bool = False) -> Model:
    """Replace each equation a·b = w, whose factors have known signs, by a pair of weight |w|.

    `certain` are the pairs that cannot drop out, whose limits therefore settle signs.

    With `only_zero`, a product that is to equal another number stays an equation.
    """
    tape, constraints = model.tape, model.constraints
    if tape is None or not (len(tape) and len(constraints.body)):
        return model
    column, multiple = constraints.body.bare()
    is_wanted = (constraints.lower == constraints.body.constant) | (not only_zero)
    rows = np.flatnonzero(constraints.is_equation & (column >= tape.n) & is_wanted)
    if not rows.size:
        return model
    is_product, first, second = patterns.products(tape, column[rows] - tape.n)
    rows = rows[is_product]
    if not rows.size:
        return model
    targets = ((constraints.lower - constraints.body.constant) / multiple)[rows]
    bounds = implied_bounds(model.variables, certain, constraints)
    of_first = _signs(first, *bounds)
    of_second = _signs(second, *bounds)
    sign = np.sign(targets)
    # Unless the product is zero, the sign of one factor implies that of the other.
    a = np.where(of_first, of_first, of_second * sign)
    b = np.where(of_second, of_second, of_first * sign)
    name = constraints[rows].name
    signed = np.flatnonzero(a * b)
    negative = a * b * sign < 0
    if negative.any():
        raise ModelError(
            f"{name(int(negative.argmax()))} sets a product of nonnegative factors to a negative "
            "constant."
        )
    limits = np.zeros(len(rows)), np.full(len(rows), np.inf)
    pairs = Complementarities(first.times(a), second.times(b), *limits, np.abs(targets), name)
    others = constraints.without(rows[signed])
    return replace(model, pairs=model.pairs.followed_by(pairs[signed]), constraints=others)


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


def _signs(expressions: Affine, lower: Vector, upper: Vector) -> Vector:
    """1 for each expression that is nonnegative within the bounds, -1 if nonpositive, else 0."""
    # They store no zeros, which an infinite bound would turn into NaN.
    matrix = expressions.matrix
    rising = csr.keep_entries(matrix, matrix.data > 0)
    falling = csr.keep_entries(matrix, ~(matrix.data > 0))
    least = rising @ lower + falling @ upper + expressions.constant
    most = rising @ upper + falling @ lower + expressions.constant
    return np.where(least >= 0, 1.0, np.where(most <= 0, -1.0, 0.0))
