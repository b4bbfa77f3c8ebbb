"""Strong duality, which makes a leader's profit of price × quantity linear.

At a feasible point each pair's product is zero, so any multiple of it may be added to the
objective. Over linear followers, some multiples leave an objective with no curvature along the
linear equations Ex = e. This is the equality of primal and dual objectives, found without knowing
any variable as a price or a quantity.

Let H be the objective's Hessian and P[k] that of pair k's product. We want λ and s >= 0 for which

    M = H + Σ λ[k] P[k] - diag(s)

has u'Mv = 0 for all u and v in the null space of E. For one v, that says Mv + E'μ = 0 for some μ,
which is sparse and linear in λ, s and μ. So a linear program fits them to a few random v, and
another random v tests the fit. The squares with weights s remain, and keep the objective convex.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.least_squares import damped_solution, null_space_projection
from wlcp_plugin.strategies.leaders.highs import Polyhedron

# The numbers of random directions that are fitted, until the fit passes its test.
_DIRECTIONS = (2, 4, 8)
# A square costs as much as so many products, since a linear objective is searched faster.
_COST_OF_A_SQUARE = 1e3
# A sum below the first share of its terms has cancelled. A cost below the second is rounding.
_CANCELLED, _ROUNDING = 1e-9, 1e-13


class _Scaled(NamedTuple):
    """H, E and e, in variables whose units do not matter. Each pair has two variables."""

    hessian: Matrix
    equations: Matrix
    limits: Vector
    first: Indices
    second: Indices

    def products(self, v: Vector) -> Matrix:
        """The columns P[k] @ v."""
        rows, pairs = np.append(self.first, self.second), np.tile(np.arange(len(self.first)), 2)
        entries = v[np.append(self.second, self.first)]
        return sp.csr_array((entries, (rows, pairs)), (len(v), len(self.first)))

    def rest(self, v: Vector, multiples: Vector, squares: Vector) -> Vector:
        """M @ v."""
        return self.hessian @ v + self.products(v) @ multiples - squares * v


def convex_equivalent(mpec: MPEC, objective: Quadratic, clock: Budget) -> Quadratic | None:
    """A linear function, plus positive squares of variables if the followers are quadratic, that
    equals the objective wherever the pairs and equations hold. None if none is found."""
    problem, scales = _scaled(mpec, objective)
    if (fit := _fit(problem, clock)) is None:
        return None
    multiples, squares = fit
    point = damped_solution(problem.equations, problem.limits, 0.0, np.zeros(mpec.n, dtype=bool))
    if not _has_cancelled(problem.equations @ point - problem.limits, point):
        return None
    # With Ep = e, x'Mx/2 is p'Mx - p'Mp/2. A pair is (x[i] - zeros[i]) (x[j] - zeros[j]) = 0.
    variables, ends = mpec.zeros_of_sides
    first, second = np.split(ends / scales[variables], 2)
    slope = problem.rest(point, multiples, squares)
    shift = np.bincount(variables, np.append(multiples * second, multiples * first), mpec.n)
    cost = objective.cost * scales + slope - shift
    cost[np.abs(cost) <= _ROUNDING * np.abs(np.append(slope, shift)).max()] = 0.0
    constant = objective.constant - float(point @ slope / 2 - multiples @ (first * second))
    return Quadratic(constant, cost / scales, sp.diags_array(squares / scales**2, format="csr"))


def _scaled(mpec: MPEC, objective: Quadratic) -> tuple[_Scaled, Vector]:
    """The problem in the variables x / scales, and those scales."""
    E, H = mpec.equations.matrix, objective.hessian
    scales, of_rows = np.split(symmetric_scales(sp.block_array([[H, E.T], [E, None]])), [mpec.n])
    D, pairs = sp.diags_array(scales), np.split(mpec.zeros_of_sides[0], 2)
    E, e = sp.csr_array(sp.diags_array(of_rows) @ E @ D), -of_rows * mpec.equations.constant
    return _Scaled(D @ H @ D, E, e, *pairs), scales


def _fit(problem: _Scaled, clock: Budget) -> tuple[Vector, Vector] | None:
    """λ and s, if some leave no curvature along the equations."""
    E, rng = problem.equations, np.random.default_rng(0)

    def direction() -> Vector:
        return null_space_projection(E, rng.normal(size=E.shape[1]))

    for count in _DIRECTIONS:
        if (fit := _fit_to(problem, [direction() for _ in range(count)], clock)) is None:
            return None
        v = direction()
        if _has_cancelled(null_space_projection(E, problem.rest(v, *fit)), v):
            return fit
    return None


def _fit_to(
    problem: _Scaled, directions: list[Vector], clock: Budget
) -> tuple[Vector, Vector] | None:
    """The least λ and s for which Mv + E'μ = 0 in each direction v, which has its own μ."""
    (m, n), k = problem.equations.shape, len(problem.first)
    products = sp.vstack([problem.products(v) for v in directions])
    squares = sp.vstack([sp.diags_array(-v) for v in directions])
    normals = sp.block_diag([problem.equations.T] * len(directions))
    counts = 2 * k, n, m * len(directions)
    targets = -np.concatenate([problem.hessian @ v for v in directions])
    bounds = np.repeat([0.0, 0.0, -np.inf], counts), np.full(sum(counts), np.inf)
    fits = Polyhedron(
        sp.hstack([products, -products, squares, normals]), (targets, targets), bounds
    )
    found = fits.minimiser(np.repeat([1.0, _COST_OF_A_SQUARE, 0.0], counts), clock.seconds_left)
    if found is None:
        return None
    positive, negative, weights, _ = np.split(found, [k, 2 * k, 2 * k + n])
    return positive - negative, np.where(weights > _CANCELLED, weights, 0.0)


def _has_cancelled(sums: Vector, terms: Vector) -> bool:
    return bool(np.abs(sums).max(initial=0.0) <= _CANCELLED * np.abs(terms).max())
