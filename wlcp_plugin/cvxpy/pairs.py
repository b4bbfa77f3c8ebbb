"""`complements`: pairs of CVXPY expressions, entry by entry."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from wlcp_plugin.core.arrays import Vector, as_vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.cvxpy.affine import require_values
from wlcp_plugin.cvxpy.names import Shape, quote

EQUALITIES = (Equality, cp.Zero)
INEQUALITIES = (Inequality, cp.NonNeg, cp.NonPos)


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Complements:
    """Two inequalities, or a variable and the expression that its bounds are paired with."""

    first: Any
    second: Any
    weight: Any
    shape: Shape

    @property
    def uses_bounds(self) -> bool:
        return isinstance(self.first, cp.Expression)

    def weights(self) -> Vector:
        """Return the weight of each entry, in column-major order, as the Parameters now stand."""
        weight = self.weight
        if isinstance(weight, cp.Expression):
            require_values(weight.parameters())
            weight = weight.value
        try:
            entries = as_vector("weight", np.ravel(weight), np.size(weight))
        except ModelError as error:
            # Printing the pair takes longer than a small solve, so only a message does it.
            raise ModelError(str(error).replace("weight", f"the weight of {self}", 1)) from None
        if (entries < 0).any():
            raise ModelError(f"The weight of {self} must not be negative, but is {entries.min()}.")
        return np.broadcast_to(entries.reshape(np.shape(weight)), self.shape).ravel(order="F")

    def __repr__(self) -> str:
        label = self.first.label or self.second.label
        return label or f"complements({quote(self.first)}, {quote(self.second)})"


def complements(first: Any, second: Any, weight: Any = 0.0) -> Complements:
    """Make a condition for a `ComplementarityProblem`. The sides and the weight broadcast.

    With two affine inequalities, both hold, and the product of their slacks is the weight.

    With a variable (or a slice of one) and an affine expression, the variable's declared bounds
    decide: the expression is >= 0 at the lower bound, <= 0 at the upper, and zero between.

    Args:
        weight: A nonnegative number, array, or expression in Parameters.
    """
    sides = (first, second)
    are_inequalities = all(isinstance(side, INEQUALITIES) for side in sides)
    are_expressions = all(isinstance(side, cp.Expression) for side in sides)
    if not (are_inequalities or are_expressions):
        raise ModelError(
            "complements takes two inequalities, as in complements(x >= 0, M @ x + q >= 0), or a "
            "variable with bounds and an expression, as in complements(x, M @ x + q). It was given "
            f"{_kind(first)} and {_kind(second)}. List an equality as a condition of its own."
        )
    if not isinstance(weight, cp.Expression):
        weight = _as_weight(weight)
    elif weight.variables():
        raise ModelError(f"A weight must be constant, but {quote(weight)} has variables.")
    shapes = [*(slack(side).shape for side in sides), weight.shape]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        shape = None
    # A weight that widened the pair would ask one product to take several values.
    if shape is None or np.prod(shape) != np.prod(np.broadcast_shapes(*shapes[:2])):
        raise ModelError(
            f"The shapes in complements({quote(first)}, {quote(second)}) do not fit together: the "
            f"sides have {shapes[0]} and {shapes[1]}, and the weight has {shapes[2]}."
        )
    pair = Complements(first, second, weight, shape)
    if isinstance(weight, np.ndarray):
        pair.weights()  # Raises now if a constant weight is invalid.
    return pair


def slack(side: Any) -> Any:
    """Return the expression that an inequality makes nonnegative, or an equality zero.

    An expression is returned as it is.
    """
    is_expression = isinstance(side, cp.Expression)
    expression = side if is_expression else side.expr
    if not expression.is_affine() or expression.is_complex():
        raise ModelError(
            f"{quote(side)} is not real and affine, as every condition of a complementarity "
            "problem must be."
        )
    return -expression if isinstance(side, Inequality | cp.NonPos) else expression


def _as_weight(weight: Any) -> Any:
    try:
        return np.array(weight)
    except (TypeError, ValueError) as error:
        raise ModelError(f"A weight must be a rectangular array of numbers: {error}") from error


def _kind(side: Any) -> str:
    """Return what a wrong argument of `complements` is, for the message."""
    for kinds, name in (
        (INEQUALITIES, "the inequality"),
        (EQUALITIES, "the equality"),
        (cp.Expression, "the expression"),
    ):
        if isinstance(side, kinds):
            return f"{name} {quote(side)}"
    return f"an object of type {type(side).__name__}"
