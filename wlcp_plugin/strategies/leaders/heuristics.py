"""Good feasible points of a large linear MPEC, where branch and bound alone may find none."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.strategies.leaders.branches import descend
from wlcp_plugin.strategies.leaders.highs import Minimum, minimum
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, typical
from wlcp_plugin.strategies.leaders.scaling import Scaling
from wlcp_plugin.strategies.leaders.scip import Tree
from wlcp_plugin.strategies.leaders.search import GAP, Search

_PENALTIES = 10.0 ** np.arange(-2, 5)
_MAX_STEPS = 10
_COMPLEMENTARY = 1e-7
# A neighbourhood has so many pairs, and SCIP searches it for so many nodes.
_NEIGHBOURS = 200
_MAX_NODES = 500


def search_by_lps(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> None:
    """Penalise the products by linear programs. SCIP decides the pairs near any that fail."""
    mpec = search.mpec
    x = _penalised(search, objective, clock)
    if x is None:
        return
    failing = np.flatnonzero(mpec.pair_errors(x) > _COMPLEMENTARY)
    if not (failing.size or mpec.integers.size):
        found = descend(search, x, convex)
        if found is not None:
            return
    count = len(failing) + _NEIGHBOURS
    while search.best is None and count < len(mpec.products):
        _search_near(search, objective, convex, x, _nearest(mpec, failing, count), clock)
        count *= 2


def search_briefly(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> str:
    """Give SCIP as few nodes for the whole problem as for a neighbourhood. Returns its status."""
    is_open = np.ones(len(search.mpec.products), dtype=bool)
    return _search_near(search, objective, convex, search.x, is_open, clock)


def improve(search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget) -> None:
    """Large neighbourhood search: SCIP decides each pair anew, with those near it."""
    mpec = search.mpec
    rng = np.random.default_rng(0)
    is_due = np.full(len(mpec.products), search.pairs_to_branch_on > _NEIGHBOURS)
    while search.best is not None and is_due.any() and clock.seconds_left and not search.proved:
        is_open = _nearest(mpec, rng.choice(np.flatnonzero(is_due), 1), _NEIGHBOURS)
        _search_near(search, objective, convex, search.best.x, is_open, clock)
        is_due &= ~is_open


def _penalised(search: Search, objective: Quadratic, clock: Budget) -> Vector | None:
    """Minimise the objective plus ever larger multiples of the products, by Frank and Wolfe's
    method: a linear program in the gradient, and an exact line search towards its solution."""
    mpec = search.mpec
    constant, cost, hessian = objective
    relaxation = Polyhedron.of(mpec)
    # Beside the largest cost, which may be a penalty, the others would pass for zero.
    scale = typical(cost)

    def solve_lp(slope: Vector) -> Minimum:
        search.check_limits()
        found = minimum(search.worker, slope / scale, relaxation, clock.seconds_left)
        search.record("linear penalty", found.x)
        return found

    x = None
    if not hessian.count_nonzero():
        x, duals, _ = solve_lp(cost)
        if x is not None:
            search.bound = constant + relaxation.lower_bound(cost, scale * duals)
    if x is None:
        x = solve_lp(0 * cost).x
    if x is None:
        return None
    for penalty in _PENALTIES:
        for _ in range(_MAX_STEPS):
            if mpec.pair_errors(x).max() <= _COMPLEMENTARY:
                return x
            first, second = mpec.distances(x)
            gradient = cost + hessian @ x + penalty * np.append(second, first) @ mpec.sides.matrix
            vertex = solve_lp(gradient).x
            if vertex is None:
                break
            step = vertex - x
            descent = -gradient @ step
            if descent <= GAP * np.abs(gradient) @ np.abs(x):
                break
            changes = np.split(mpec.sides.matrix @ step, 2)
            curvature = step @ hessian @ step + 2 * penalty * np.dot(*changes)
            x = vertex if curvature <= descent else x + descent / curvature * step
    return x


def _search_near(
    search: Search,
    objective: Quadratic,
    convex: Quadratic | None,
    x: Vector,
    is_open: Mask,
    clock: Budget,
) -> str:
    """Branch and bound on the open pairs and the integers. Other pairs keep x's zero sides.

    Returns SCIP's status.
    """
    search.check_limits()
    mpec, best = search.mpec, search.best
    bounds = mpec.bounds_with(mpec.smaller_sides(x) & ~np.tile(is_open, 2))
    tree = Tree(search, "near", objective, bounds, Scaling.at(search, x), gap=search.duality_gap)
    if best is not None:
        tree.suggest(best.x)
    status = tree.run(_MAX_NODES, clock.seconds_left / 2, search.size(mpec.value(x)))
    found = tree.x
    search.record("branch and bound near a point", found)
    if found is not None and (best is None or search.is_below(mpec.value(found), best.value)):
        descend(search, found, convex)
    return status


def _nearest(mpec: MPEC, pairs: Indices, count: int) -> Mask:
    """So many pairs, which the fewest equations link to the given ones."""
    first, second = np.split(mpec.zeros_of_sides[0], 2)
    partners = sp.csr_array((np.ones(len(first)), (first, second)), (mpec.n, mpec.n))
    rows = abs(mpec.equations.matrix)
    graph = sp.block_array([[partners, rows.T], [rows, None]], format="csr")
    distances = dijkstra(
        graph, directed=False, indices=first[pairs], unweighted=True, min_only=True
    )
    return np.isin(np.arange(len(first)), distances[first].argsort(kind="stable")[:count])
