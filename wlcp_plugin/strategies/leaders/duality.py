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

Where followers compete in quantities, squares of single variables are not enough: a tax times the
total output leaves the square of that total. So in a second fit, diag(s) becomes F' diag(s) F,
where F also has the rows of H, which are the sums that the objective multiplies by a variable.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.least_squares import null_space_projection
from wlcp_plugin.strategies.leaders.highs import minimum
from wlcp_plugin.strategies.leaders.libraries import interruptibly
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron
from wlcp_plugin.strategies.leaders.worker import Worker

# The numbers of random directions that are fitted, until the fit passes its test.
_DIRECTIONS = (2, 4, 8)
# A square costs as much as so many products, since a linear objective is searched faster.
_COST_OF_A_SQUARE = 1e3
# SCIP gets the square of a sum term by term, so a longer sum would swamp it.
_MAX_SQUARED_TERMS = 200
# A sum below the first share of its terms has cancelled. A cost below the second is rounding.
_CANCELLED = 1e-9
_ROUNDING = 1e-13


class _Scaled(NamedTuple):
    """H, E, e and F, in variables whose units do not matter. Each pair has two variables."""

    hessian: Matrix
    equations: Matrix
    limits: Vector
    first: Indices
    second: Indices
    forms: Matrix

    def products(self, v: Vector) -> Matrix:
        """The columns P[k] @ v."""
        rows = np.append(self.first, self.second)
        pairs = np.tile(np.arange(len(self.first)), 2)
        entries = v[np.append(self.second, self.first)]
        return sp.csr_array((entries, (rows, pairs)), (len(v), len(self.first)))

    def squares(self, v: Vector) -> Matrix:
        """The columns F[k]' F[k] @ v."""
        return self.forms.T @ sp.diags_array(self.forms @ v)

    def rest(self, v: Vector, multiples: Vector, squares: Vector) -> Vector:
        """M @ v."""
        return self.hessian @ v + self.products(v) @ multiples - self.squares(v) @ squares

    def with_sums(self) -> "_Scaled":
        """Return the problem with the rows of H among its forms, each with a largest entry of 1."""
        lengths = np.diff(self.hessian.indptr)
        sums = self.hessian[(lengths > 1) & (lengths <= _MAX_SQUARED_TERMS)]
        sums = sp.diags_array(1 / abs(sums).max(axis=1).toarray().ravel()) @ sums
        return self._replace(forms=sp.vstack([self.forms, sums], format="csr"))


def convex_equivalent(
    mpec: MPEC, objective: Quadratic, worker: Worker, clock: Budget
) -> Quadratic | None:
    """A linear function, plus positive squares if the followers are quadratic, that
    equals the objective wherever the pairs and equations hold. None if none is found."""
    problem, scales = _scaled(mpec, objective)
    fit = _fit(problem, worker, clock)
    if fit is None:
        problem = problem.with_sums()
        fit = _fit(problem, worker, clock) if problem.forms.shape[0] > mpec.n else None
    point = None if fit is None else _sparse_point(problem, worker, clock)
    if fit is None or point is None:
        return None
    multiples, squares = fit
    # With Ep = e, x'Mx/2 is p'Mx - p'Mp/2. A pair is (x[i] - zeros[i]) (x[j] - zeros[j]) = 0.
    variables, ends = mpec.zeros_of_sides
    first, second = np.split(ends / scales[variables], 2)
    slope = problem.rest(point, multiples, squares)
    shift = np.bincount(variables, np.append(multiples * second, multiples * first), mpec.n)
    cost = objective.cost * scales + slope - shift
    terms = abs(problem.hessian) @ np.abs(point) + np.abs(slope) + np.abs(shift)
    cost[np.abs(cost) <= _ROUNDING * terms] = 0.0
    constant = objective.constant - float(point @ slope / 2 - multiples @ (first * second))
    forms = problem.forms @ sp.diags_array(1 / scales)
    hessian = sp.csr_array(forms.T @ sp.diags_array(squares) @ forms)
    return Quadratic(constant, cost / scales, hessian)


def _scaled(mpec: MPEC, objective: Quadratic) -> tuple[_Scaled, Vector]:
    """The problem in the variables x / scales, and those scales."""
    E = mpec.equations.matrix
    H = objective.hessian
    scales, of_rows = np.split(symmetric_scales(sp.block_array([[H, E.T], [E, None]])), [mpec.n])
    D = sp.diags_array(scales)
    first, second = np.split(mpec.zeros_of_sides[0], 2)
    identity = sp.eye_array(mpec.n, format="csr")
    E = sp.csr_array(sp.diags_array(of_rows) @ E @ D)
    e = -of_rows * mpec.equations.constant
    return _Scaled(sp.csr_array(D @ H @ D), E, e, first, second, identity), scales


def _sparse_point(problem: _Scaled, worker: Worker, clock: Budget) -> Vector | None:
    """The solution of the equations with the least 1-norm.

    It leaves a huge constant, such as the cost of lost load, to one slack variable. Least squares
    would spread it over all, and the rounding of p'Mp would exceed the objective.
    """
    E = problem.equations
    n = E.shape[1]
    bounds = np.zeros(2 * n), np.full(2 * n, np.inf)
    region = Polyhedron(sp.hstack([E, -E]), (problem.limits, problem.limits), bounds)
    parts = minimum(worker, np.ones(2 * n), region, clock.seconds_left).x
    if parts is None:
        return None
    point = parts[:n] - parts[n:]
    return point if _has_cancelled(E @ point - problem.limits, point) else None


def _fit(problem: _Scaled, worker: Worker, clock: Budget) -> tuple[Vector, Vector] | None:
    """λ and s, if some leave no curvature along the equations."""
    E = problem.equations
    rng = np.random.default_rng(0)

    def projected(v: Vector) -> Vector:
        return interruptibly(lambda: null_space_projection(E, v), budget=worker.budget)

    def direction() -> Vector:
        check_budget(clock)
        return projected(rng.normal(size=E.shape[1]))

    for count in _DIRECTIONS:
        fit = _fit_to(problem, [direction() for _ in range(count)], worker, clock)
        if fit is None:
            return None
        v = direction()
        if _has_cancelled(projected(problem.rest(v, *fit)), v):
            return fit
    return None


def _fit_to(
    problem: _Scaled, directions: list[Vector], worker: Worker, clock: Budget
) -> tuple[Vector, Vector] | None:
    """The least λ and s for which Mv + E'μ = 0 in each direction v, which has its own μ."""
    m = problem.equations.shape[0]
    n = problem.forms.shape[0]
    k = len(problem.first)
    products = sp.vstack([problem.products(v) for v in directions])
    squares = sp.vstack([-problem.squares(v) for v in directions])
    normals = sp.block_diag([problem.equations.T] * len(directions))
    counts = 2 * k, n, m * len(directions)
    targets = -np.concatenate([problem.hessian @ v for v in directions])
    bounds = np.repeat([0.0, 0.0, -np.inf], counts), np.full(sum(counts), np.inf)
    fits = Polyhedron(
        sp.hstack([products, -products, squares, normals]), (targets, targets), bounds
    )
    cost = np.repeat([1.0, _COST_OF_A_SQUARE, 0.0], counts)
    found = minimum(worker, cost, fits, clock.seconds_left).x
    if found is None:
        return None
    positive, negative, weights, _ = np.split(found, [k, 2 * k, 2 * k + n])
    return positive - negative, np.where(weights > _CANCELLED, weights, 0.0)


def _has_cancelled(sums: Vector, terms: Vector) -> bool:
    return bool(np.abs(sums).max(initial=0.0) <= _CANCELLED * np.abs(terms).max())
