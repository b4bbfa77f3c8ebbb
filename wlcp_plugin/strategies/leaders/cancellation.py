"""Sums of the pairs' products that have no curvature along the linear equations Ex = e.

This is how strong duality is found, without knowing any variable as a price or a quantity. We want
weights w for which a Hessian M = Σ w[k] M[k] has u'Mv = 0 for all u and v in the null space of E.
For one v, that says Mv + E'μ = 0 for some μ, which is sparse and linear in w and μ. So a linear
program fits them to a few random v, and another random v tests the fit.

With any solution p of the equations, x'Mx/2 then equals p'Mx - p'Mp/2 at each other solution x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.least_squares import null_space_projection
from wlcp_plugin.strategies.leaders.highs import minimum
from wlcp_plugin.strategies.leaders.libraries import interruptibly
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron
from wlcp_plugin.strategies.leaders.worker import Worker

# The numbers of random directions that are fitted, until the fit passes its test.
_DIRECTIONS = (2, 4, 8)
# A sum below this share of its terms has cancelled.
_CANCELLED = 1e-9
# An entry of p is rounding if it is below this share of the largest, and below HiGHS's notice.
_ROUNDING = 1e-13
_MAX_ROUNDING = 1e-9


class Conditions(NamedTuple):
    """E, e and the pairs, in the variables x / scales, whose units do not matter.

    Pair k says that (x[first[k]] - first_ends[k]) (x[second[k]] - second_ends[k]) is zero.
    """

    scales: Vector
    equations: Matrix
    limits: Vector
    first: Indices
    second: Indices
    first_ends: Vector
    second_ends: Vector

    @classmethod
    def of(cls, mpec: MPEC, equations: Affine, hessian: Matrix | None = None) -> "Conditions":
        """The scales balance the equations together with the `hessian`, if there is one."""
        E = equations.matrix
        balanced = symmetric_scales(sp.block_array([[hessian, E.T], [E, None]]))
        scales, of_rows = np.split(balanced, [mpec.n])
        variables, ends = mpec.zeros_of_sides
        first, second = np.split(variables, 2)
        first_ends, second_ends = np.split(ends / scales[variables], 2)
        return cls(
            scales,
            sp.csr_array(sp.diags_array(of_rows) @ E @ sp.diags_array(scales)),
            -of_rows * equations.constant,
            first,
            second,
            first_ends,
            second_ends,
        )

    def products(self, v: Vector) -> Matrix:
        """The columns P[k] @ v, where P[k] is the Hessian of pair k's product."""
        return self._columns(v[self.first], v[self.second])

    @property
    def slopes(self) -> Matrix:
        """A column for each product, with its gradient at zero."""
        return self._columns(-self.first_ends, -self.second_ends)

    def _columns(self, of_first: Vector, of_second: Vector) -> Matrix:
        """The products' gradients, where their factors have these values."""
        rows = np.append(self.first, self.second)
        pairs = np.tile(np.arange(len(self.first)), 2)
        shape = len(self.scales), len(self.first)
        return sp.csr_array((np.append(of_second, of_first), (rows, pairs)), shape)

    def slacks(self, candidates: Indices) -> tuple[Indices, Indices]:
        """The places of the candidates that just one equation holds, and those equations."""
        columns = sp.csc_array(self.equations[:, candidates])
        places = np.flatnonzero(np.diff(columns.indptr) == 1)
        return places, columns.indices[columns.indptr[places]]

    def sparse_point(self, worker: Worker, clock: Budget) -> Vector | None:
        """The solution of the equations with the least 1-norm.

        It leaves a huge constant, such as the cost of lost load, to one slack variable. Least
        squares would spread it over all, and the rounding of p'Mp would exceed the objective.
        """
        E = self.equations
        n = E.shape[1]
        bounds = np.zeros(2 * n), np.full(2 * n, np.inf)
        region = Polyhedron(sp.hstack([E, -E]), (self.limits, self.limits), bounds)
        parts = minimum(worker, np.ones(2 * n), region, clock.seconds_left).x
        if parts is None:
            return None
        point = parts[:n] - parts[n:]
        noise = min(_ROUNDING * np.abs(point).max(), _MAX_ROUNDING)
        point[np.abs(point) <= noise] = 0.0
        return point if _has_cancelled(E @ point - self.limits, point) else None


class Terms(NamedTuple):
    """The Hessians M[k], and the costs and bounds of their weights."""

    times: Callable[[Vector], Matrix]
    """Gives the columns M[k] @ v."""
    cost: Vector
    lower: Vector
    upper: Vector


def cancelling_weights(
    equations: Matrix, terms: Terms, worker: Worker, clock: Budget
) -> Vector | None:
    """The cheapest weights that leave no curvature along the equations, if there are any."""
    rng = np.random.default_rng(0)

    def projected(v: Vector) -> Vector:
        return interruptibly(lambda: null_space_projection(equations, v), budget=worker.budget)

    def direction() -> Vector:
        check_budget(clock)
        return projected(rng.normal(size=equations.shape[1]))

    for count in _DIRECTIONS:
        weights = _fit(equations, terms, [direction() for _ in range(count)], worker, clock)
        if weights is None:
            return None
        v = direction()
        if _has_cancelled(projected(terms.times(v) @ weights), v):
            return weights
    return None


def _fit(
    equations: Matrix, terms: Terms, directions: list[Vector], worker: Worker, clock: Budget
) -> Vector | None:
    """The cheapest weights for which Mv + E'μ = 0 in each direction v, which has its own μ."""
    columns = sp.vstack([terms.times(v) for v in directions])
    normals = sp.block_diag([equations.T] * len(directions))
    zeros = np.zeros(columns.shape[0])
    free = np.full(normals.shape[1], np.inf)
    bounds = np.append(terms.lower, -free), np.append(terms.upper, free)
    fits = Polyhedron(sp.hstack([columns, normals]), (zeros, zeros), bounds)
    found = minimum(worker, np.append(terms.cost, np.zeros(len(free))), fits, clock.seconds_left).x
    if found is None:
        return None
    weights = found[: len(terms.cost)]
    return np.where(weights > _CANCELLED, weights, 0.0)


def without_rounding(sums: Matrix, terms: Matrix) -> Matrix:
    """The sums, but for those that have cancelled beside the magnitudes of their `terms`."""
    return sp.csr_array(sums.multiply(abs(sums) > _CANCELLED * terms))


def _has_cancelled(sums: Vector, terms: Vector) -> bool:
    return bool(np.abs(sums).max(initial=0.0) <= _CANCELLED * np.abs(terms).max())
