"""Replace constraints on products by pairs. The bounds and rows that give the factors' signs stay.

A product that is zero is a plain pair, and one such as `u * beta == budget` a weighted pair.
"""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.quadratics import Products
from wlcp_plugin.formulation.product_rows import certain_pairs
from wlcp_plugin.formulation.signs import implied_bounds, least_values, negated
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities


def with_pairs(model: Model, products: Products | None, has_leader: bool) -> Model:
    """Replace the constraints that `ProductRows` has found by a pair for each product.

    If the bounds keep one factor positive, the other is zero. That pair gets no limits, which makes
    it an equation, so that no bound can take the place of a limit and leave the product positive.
    A leader keeps each row that is linear too, since that makes its relaxation exact.
    """
    if products is None:
        return model
    rows = products.rows
    count = len(rows)
    sides = Affine.stack(products.first, products.second)
    is_positive = least_values(sides, model.variables.lower, model.variables.upper) > 0
    is_turned = is_positive[count:] & (products.first.lengths > 0)
    is_equation = is_positive[:count] | is_turned
    first = products.first.times(np.where(is_equation, 0.0, 1.0))
    second = sides[np.arange(count) + count * ~is_turned]

    def name(k: int) -> str:
        whole = model.constraints.name(int(rows[k]))
        if np.count_nonzero(rows == rows[k]) == 1:
            return whole
        factors = sides[np.array([k, count + k])]
        alone = factors.bare()[0]
        shown = alone[alone >= 0] if alone.max() >= 0 else factors.matrix.indices[:1]
        return f"{whole}'s term in {' and '.join(map(model.variables.name, shown.tolist()))}"

    lower = np.where(is_equation, -np.inf, 0.0)
    pairs = Complementarities(first, second, lower, np.full(count, np.inf), np.zeros(count), name)
    is_kept = ~model.constraints.body.reaches(model.n)[rows] & has_leader
    others = model.constraints.without(rows[~is_kept])
    return replace(model, pairs=model.pairs.followed_by(pairs), constraints=others)


def with_weighted_pairs(model: Model) -> Model:
    """Replace each equation a·b = w, where w is not zero and the bounds give the sign of a factor,
    by a pair of weight |w|."""
    tape, constraints = model.tape, model.constraints
    if tape is None or not (len(tape) and len(constraints.body)):
        return model
    column, multiple = constraints.body.bare()
    is_weighted = constraints.is_equation & (constraints.lower != constraints.body.constant)
    rows = np.flatnonzero(is_weighted & (column >= tape.n))
    if not rows.size:
        return model
    is_product, first, second = patterns.products(tape, column[rows] - tape.n)
    rows = rows[is_product]
    if not rows.size:
        return model
    targets = ((constraints.lower - constraints.body.constant) / multiple)[rows]
    bounds = implied_bounds(model.variables, certain_pairs(model), constraints)
    of_first = _signs(first, *bounds)
    of_second = _signs(second, *bounds)
    sign = np.sign(targets)
    # The sign of one factor implies that of the other.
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


def _signs(expressions: Affine, lower: Vector, upper: Vector) -> Vector:
    """1 for each expression that is nonnegative within the bounds, -1 if nonpositive, else 0."""
    is_nonpositive = least_values(negated(expressions), lower, upper) >= 0
    return np.where(least_values(expressions, lower, upper) >= 0, 1.0, -1.0 * is_nonpositive)
