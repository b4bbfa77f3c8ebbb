"""Read constraints: linear ones as they are, and `u * beta == budget` as a weighted pair."""

import math
from typing import Any

import numpy as np
from pyomo.common.errors import InvalidConstraintError

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.model import Affine, Constraints, Pairs, Variables
from wlcp_plugin.pyomo.expressions import (
    Columns,
    Reader,
    Rows,
    as_floats,
    not_a_number,
    not_linear,
)


class ConstraintTable:
    """The constraints read so far: the linear ones in `owners`, and the others in `products`."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._bodies = Rows()
        self._limits: list[tuple[float, float]] = []
        self._factors = Rows(), Rows()
        self._targets: list[Any] = []
        self.owners: list[Any] = []
        self.products: list[Any] = []

    def read(self, constraint: Any) -> None:
        try:
            low, body, high = constraint.to_bounded_expression()
        except InvalidConstraintError as error:
            raise ModelError(str(error)) from error
        if body is None:
            return
        reader = self._reader
        lower = -math.inf if low is None else reader.number(low, constraint, "lower limit")
        upper = math.inf if high is None else reader.number(high, constraint, "upper limit")
        if math.inf in (lower, -upper):
            raise not_a_number(constraint)
        parts = reader.linear(body, constraint)
        if parts.nonlinear is None:
            self.owners.append(constraint)
            self._bodies.append((parts.linear, parts.constant))
            self._limits.append((lower, upper))
            return
        multiple, factors = reader.factors(parts.nonlinear, constraint)
        if lower != upper or parts.linear or len(factors) != 2 or not multiple:
            raise not_linear(constraint, parts.nonlinear)
        self.products.append(constraint)
        self._targets.append((lower - parts.constant) / multiple)
        for rows, factor in zip(self._factors, factors, strict=True):
            rows.append(reader.affine(factor, constraint))

    def to_constraints(self, columns: Columns) -> Constraints:
        owners = self.owners
        lower, upper = np.array(self._limits, dtype=np.float64).reshape(-1, 2).T
        body = self._bodies.to_affine(columns, owners.__getitem__)
        return Constraints(body, lower, upper, lambda k: owners[k].name)

    def to_products(self, columns: Columns) -> Pairs:
        """The products as they were written, with no regard yet for their factors' signs."""
        owners, targets = self.products, as_floats(self._targets)
        if not np.isfinite(targets).all():
            raise not_a_number(owners[np.isfinite(targets).argmin()])
        first, second = (rows.to_affine(columns, owners.__getitem__) for rows in self._factors)
        lower, upper = np.zeros(len(owners)), np.full(len(owners), np.inf)
        return Pairs(first, second, lower, upper, targets, lambda k: owners[k].name)


def oriented_products(
    products: Pairs, variables: Variables, pairs: Pairs, constraints: Constraints
) -> Pairs:
    """The products as pairs of nonnegative factors, if the rest of the model settles their signs.

    Unless the product is zero, the sign of one factor implies that of the other.
    """
    lower, upper = _implied_bounds(variables, pairs, constraints)
    first, second = (_signs(side, lower, upper) for side in (products.first, products.second))
    target = np.sign(products.weights)
    first, second = (
        np.where(first, first, second * target),
        np.where(second, second, first * target),
    )
    if (unsigned := first * second == 0).any():
        raise ModelError(
            f"{products.name(int(unsigned.argmax()))} is a nonlinear product whose factors may be "
            "negative. It is a weighted pair if both are declared nonnegative."
        )
    if (negative := first * second * target < 0).any():
        raise ModelError(
            f"{products.name(int(negative.argmax()))} sets a product of nonnegative factors to a "
            "negative constant."
        )
    return Pairs(
        products.first.times(first),
        products.second.times(second),
        products.lower,
        products.upper,
        np.abs(products.weights),
        products.name,
    )


def _implied_bounds(
    variables: Variables, pairs: Pairs, constraints: Constraints
) -> tuple[Vector, Vector]:
    """The declared bounds, tightened by each condition on a single variable."""
    lower, upper = variables.lower.copy(), variables.upper.copy()
    least = np.where(np.isfinite(pairs.upper), -np.inf, 0.0)
    most = np.where(np.isfinite(pairs.lower), np.inf, 0.0)
    for body, low, high in (
        (pairs.first, pairs.lower, pairs.upper),
        (pairs.second, least, most),
        (constraints.body, constraints.lower, constraints.upper),
    ):
        variable, (low, high) = body.bare()[0], body.bounds(low, high)
        bare = variable >= 0
        np.maximum.at(lower, variable[bare], low[bare])
        np.minimum.at(upper, variable[bare], high[bare])
    return lower, upper


def _signs(expressions: Affine, lower: Vector, upper: Vector) -> Vector:
    """1 for each expression that is nonnegative within the bounds, -1 if nonpositive, else 0."""
    # Unlike `maximum(0)`, a sum stores no zeros, which an infinite bound would turn into NaN.
    matrix = expressions.matrix
    rising, falling = (matrix + abs(matrix)) / 2, (matrix - abs(matrix)) / 2
    least = rising @ lower + falling @ upper + expressions.constant
    most = rising @ upper + falling @ lower + expressions.constant
    return np.where(least >= 0, 1.0, np.where(most <= 0, -1.0, 0.0))
