"""Strong duality, which makes a leader's profit of price × quantity linear.

At a feasible point each pair's product is zero, so any multiple of it may be added to the
objective. Let H be the objective's Hessian and P[k] that of pair k's product. `cancellation` finds
λ and s >= 0 for which

    M = H + Σ λ[k] P[k] - diag(s)

has no curvature along the linear equations. Over linear followers, this is the equality of primal
and dual objectives. The squares with weights s remain, and keep the objective convex.

Where followers compete in quantities, squares of single variables are not enough: a tax times the
total output leaves the square of each market's total. So in a second fit, all the terms among
those quantities remain too, both H's and the products'. Their sum is then tested for convexity.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.strategies.leaders.cancellation import (
    Conditions,
    Terms,
    cancelling_weights,
    without_rounding,
)
from wlcp_plugin.strategies.leaders.libraries import interruptibly
from wlcp_plugin.strategies.leaders.worker import Worker

# A square costs as much as so many products, since a linear objective is searched faster.
_COST_OF_A_SQUARE = 1e3
# A cost below this share of its terms is rounding.
_ROUNDING = 1e-13


class _Remainder(NamedTuple):
    """The terms that need not cancel, besides the squares.

    Those of H have the Hessian `of_objective`. Those of pair k are `own[k] @ x * marginal[k] @ x`.
    """

    of_objective: Matrix
    own: Matrix
    marginal: Matrix

    @classmethod
    def none(cls, conditions: Conditions) -> "_Remainder":
        n = len(conditions.scales)
        rows = csr.empty(len(conditions.first), n)
        return cls(csr.empty(n, n), rows, rows)

    @classmethod
    def among_quantities(cls, conditions: Conditions, hessian: Matrix) -> "_Remainder":
        """A *quantity* is a side of a pair whose other side is a slack that depends on it."""
        E = conditions.equations
        n = E.shape[1]
        count = len(conditions.first)
        sides = np.append(conditions.first, conditions.second)
        partners = np.append(conditions.second, conditions.first)
        places, rows = conditions.slacks(sides)
        is_quantity = csr.selection(partners[places], n).multiply(E[rows]).sum(axis=1) != 0
        # An equation defines one slack, though a quantity with two bounds has two.
        rows, chosen = np.unique(rows[is_quantity], return_index=True)
        places = places[is_quantity][chosen]
        own = csr.selection(partners[places], n)
        coefficients = csr.selection(sides[places], n).multiply(E[rows]).sum(axis=1)
        only_quantities = sp.diags_array(1.0 * np.isin(np.arange(n), partners[places]))
        marginal = sp.diags_array(-1 / coefficients) @ E[rows] @ only_quantities
        by_pair = csr.selection(places % count, count).T
        return cls(only_quantities @ hessian @ only_quantities, by_pair @ own, by_pair @ marginal)

    def products(self, v: Vector) -> Matrix:
        """A column for each pair, with its Hessian times v."""
        by_own = self.own.T @ sp.diags_array(self.marginal @ v)
        return by_own + self.marginal.T @ sp.diags_array(self.own @ v)

    def hessian(self, multiples: Vector, squares: Vector) -> Matrix:
        half = self.own.T @ sp.diags_array(multiples) @ self.marginal
        parts = self.of_objective, half, half.T, sp.diags_array(squares)
        return without_rounding(sum(parts), sum(map(abs, parts)))


def convex_equivalent(
    mpec: MPEC, objective: Quadratic, worker: Worker, clock: Budget
) -> Quadratic | None:
    """A linear function, or a convex one if the followers are quadratic, that equals the objective
    wherever the pairs and equations hold. None if none is found."""
    conditions = Conditions.of(mpec, mpec.equations, objective.hessian)
    scales = conditions.scales
    hessian = sp.csr_array(sp.diags_array(scales) @ objective.hessian @ sp.diags_array(scales))
    fit = _fit(conditions, hessian, _Remainder.none(conditions), worker, clock)
    if fit is None:
        remainder = _Remainder.among_quantities(conditions, hessian)
        if remainder.own.nnz:
            fit = _fit(conditions, hessian, remainder, worker, clock)
    point = None if fit is None else conditions.sparse_point(worker, clock)
    if fit is None or point is None:
        return None
    multiples, convex = fit
    slope = hessian @ point + conditions.products(point) @ multiples - convex @ point
    shift = conditions.slopes @ multiples
    cost = objective.cost * scales + slope + shift
    terms = abs(hessian) @ np.abs(point) + np.abs(slope) + np.abs(shift)
    cost[np.abs(cost) <= _ROUNDING * terms] = 0.0
    at_zero = multiples @ (conditions.first_ends * conditions.second_ends)
    constant = objective.constant + float(at_zero - point @ slope / 2)
    unscaling = sp.diags_array(1 / scales)
    return Quadratic(constant, cost / scales, sp.csr_array(unscaling @ convex @ unscaling))


def _fit(
    conditions: Conditions, hessian: Matrix, remainder: _Remainder, worker: Worker, clock: Budget
) -> tuple[Vector, Matrix] | None:
    """λ, and the Hessian that remains, if some λ leaves one that is convex."""
    count = len(conditions.first)

    def times(v: Vector) -> Matrix:
        of_objective = hessian @ v - remainder.of_objective @ v
        products = conditions.products(v) - remainder.products(v)
        return sp.hstack([of_objective[:, None], products, -products, sp.diags_array(-v)])

    counts = 1, 2 * count, len(conditions.scales)
    terms = Terms(
        times,
        cost=np.repeat([0.0, 1.0, _COST_OF_A_SQUARE], counts),
        lower=np.repeat([1.0, 0.0, 0.0], counts),
        upper=np.repeat([1.0, np.inf, np.inf], counts),
    )
    weights = cancelling_weights(conditions.equations, terms, worker, clock)
    if weights is None:
        return None
    positive, negative, squares = np.split(weights[1:], [count, 2 * count])
    convex = remainder.hessian(positive - negative, squares)
    if interruptibly(lambda: nonconvex_variables(convex), budget=worker.budget).size:
        return None
    return positive - negative, convex
