"""Whether a solution is isolated, and whether it is the only one.

An isolated solution of a WLCP is the only one if the solutions form a convex set. They do if M is
monotone once its rows are scaled. If M is an H-matrix with a positive diagonal, it is a P-matrix,
and there is exactly one solution.
"""

from collections.abc import Iterator

import numpy as np
import scipy
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.sparse.csgraph import breadth_first_order, connected_components

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.balance import balancing_scales, equilibrated
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.linalg.rank import dependence
from wlcp_plugin.linalg.superlu import sparse_lu
from wlcp_plugin.linalg.symmetry import symmetrizer
from wlcp_plugin.model.active_set import ActiveSet, is_at
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import typical_sizes

# Degenerate pairs make the question combinatorial. Past this, it stays open.
_SEARCH_SECONDS = 10.0
# What is left of M[i, j] + M[j, i] below this share of the two is the rounding of the row scales.
_CANCELLED = 1e-10


def free_variables(equilibrium: Model, x: Vector, budget: Budget) -> Indices | None:
    """Return the variables that the linearised conditions leave free, or None if unknown."""
    model = equilibrium.linearized(x)
    pairs = model.pairs
    limits = model.constraints_and_bounds()
    units = typical_sizes(model, x)
    active = ActiveSet.of(model, x)
    equations = np.flatnonzero(limits.is_equation)
    strongly_active = csr.take_rows(active.rows, ~active.degenerate)
    kept = csr.stack([strongly_active, csr.take_rows(limits.body.matrix, equations)])
    if not np.isfinite(kept.data).all():
        return None
    if not dependence(csr.transposed(kept)).any():
        return np.zeros(0, dtype=np.intp)

    # These may grow but not shrink: both sides of the degenerate pairs, and the tight limits.
    inward = np.where(active.at_lower, 1.0, -1.0)
    both = np.flatnonzero(active.degenerate)
    sides = [side.times(inward)[both] for side in (pairs.first, pairs.second)]
    for sign, limit in ((1.0, limits.lower), (-1.0, limits.upper)):
        tight = np.flatnonzero(is_at(limits.body, limit, x, units) & ~limits.is_equation)
        sides.append(limits.body[tight].times(np.full(len(tight), sign)))
    growing = Affine.stack(*sides).matrix
    if not np.isfinite(growing.data).all():
        return None
    free = dependence(csr.transposed(csr.stack([kept, growing])))
    if free.any():
        return np.argsort(-free, kind="stable")[: np.count_nonzero(free)]

    # Moves form a cone, so if there is one, there is one in which a growing side reaches 1.
    # A binary variable for each degenerate pair chooses the side that may grow.
    rows = equilibrated(csr.stack([kept, growing]))
    n = len(x)
    k = len(both)
    count = kept.shape[0]
    height = rows.shape[0]
    switches = sp.eye_array(height, k, k=-count - k) - sp.eye_array(height, k, k=-count)
    upper = np.repeat([0.0, 1.0], [count + k, growing.shape[0] - k])
    lower = np.repeat([0.0, -np.inf], [count, growing.shape[0]])
    found = scipy.optimize.milp(
        np.append(-sp.csr_array(rows)[count:].sum(axis=0), np.zeros(k)),
        constraints=[
            scipy.optimize.LinearConstraint(sp.hstack([rows, switches]), lower, upper),
            scipy.optimize.LinearConstraint(sp.hstack([rows, 0 * switches]), 0.0),
        ],
        integrality=np.arange(n + k) >= n,
        bounds=scipy.optimize.Bounds(
            np.repeat([-np.inf, 0.0], [n, k]), np.repeat([np.inf, 1.0], [n, k])
        ),
        # SciPy's HiGHS prints a line whenever it has to repair a point after presolve.
        options={"time_limit": min(budget.seconds_left, _SEARCH_SECONDS), "presolve": False},
    )
    if found.x is not None and found.fun < -0.5:
        return np.flatnonzero(np.abs(found.x[:n]) > 1e-6 * np.abs(found.x[:n]).max())
    return np.zeros(0, dtype=np.intp) if found.success else None


def has_convex_solution_set(problem: WLCP) -> bool:
    """Whether the solutions are proved to form a convex set. False proves nothing."""
    return solution_invariants(problem) is not None


def solution_invariants(problem: WLCP) -> Matrix | None:
    """If the solutions are proved to form a convex set, find R for which all have the same Rx.

    Given one solution, the others are then the feasible points that share its Rx, and whose sides
    are zero wherever it has the opposite side positive. For a monotone M, R is M + M'.
    """
    M = sp.csr_array(problem.M, copy=True)
    M.eliminate_zeros()
    is_free = np.isinf(problem.lower) & np.isinf(problem.upper)
    kept = np.flatnonzero((problem.lower < problem.upper) & ~_is_defined_in_turn(M, is_free))
    unknowns = csr.selection(kept, problem.n)
    M = M[kept][:, kept].sorted_indices()
    if not kept.size or _is_h_matrix(M):
        return unknowns
    for scales in _row_scales(M):
        symmetric = _symmetric_part(M, scales)
        if not nonconvex_variables(symmetric).size:
            return csr.product(symmetric, unknowns)
    return None


def _row_scales(M: Matrix) -> Iterator[Vector]:
    """Yield positive scales of the rows, one of which may make M monotone.

    In a market's natural form, a price and a quantity have opposite entries in each other's rows.
    In a monotone matrix, so must any two unknowns of which one has no diagonal entry.
    """
    exact = symmetrizer(M)
    yield balancing_scales(abs(M), None) if exact is None else np.abs(exact)
    yield np.ones(M.shape[0])
    entries, opposite = csr.shared_entries(M, csr.transposed(M))
    is_skew = (entries.data > 0) != (opposite.data > 0)
    lacks_diagonal = M.diagonal() == 0
    must_be_skew = lacks_diagonal[csr.entry_rows(entries)] | lacks_diagonal[entries.indices]
    for is_balanced in (is_skew, must_be_skew):
        links = csr.keep_entries(entries, is_balanced)
        exact = symmetrizer(links)
        if exact is not None:
            # Each connected part has a free factor. Most of its rows are likely to need no scale.
            count, part = connected_components(links, directed=False)
            yield np.abs(exact) / scipy.ndimage.median(np.abs(exact), part, np.arange(count))[part]


def _is_defined_in_turn(M: Matrix, is_free: Mask) -> Mask:
    """The free variables that equations give one after another: constants before all the rest is
    solved, or totals afterwards. They are affine in the rest, and have no effect on it."""
    component = connected_components(M, connection="strong")[1]
    is_alone = np.bincount(component)[component] == 1
    is_rest = ~(is_alone & is_free & (M.diagonal() != 0))
    return ~(_reached(M, is_rest) & _reached(M.T, is_rest))


def _reached(graph: Matrix, sources: Mask) -> Mask:
    """The nodes on paths from the sources, by one search from an extra node."""
    n = len(sources)
    edges = sp.vstack([graph, sp.csr_array(1.0 * sources[None])], format="csr")
    edges.resize(n + 1, n + 1)
    return np.isin(np.arange(n), breadth_first_order(edges, n, return_predecessors=False))


def _symmetric_part(M: Matrix, scales: Vector) -> Matrix:
    """Return DM + M'D for D = diag(scales)."""
    scaled = sp.diags_array(scales) @ M
    symmetric = sp.csr_array(scaled + scaled.T)
    is_left = abs(symmetric) > _CANCELLED * (abs(scaled) + abs(scaled.T))
    return sp.csr_array(symmetric.multiply(is_left))


def _is_h_matrix(M: Matrix) -> bool:
    """Whether some v > 0 makes M diag(v) diagonally dominant, with a positive diagonal."""
    diagonal = M.diagonal()
    if not (diagonal > 0).all():
        return False
    comparison = sp.diags_array(2 * diagonal) - abs(M)
    try:
        v = sparse_lu(comparison).solve(diagonal)
    except LinAlgError:
        return False
    return bool((v > 0).all() and (comparison @ v > _CANCELLED * diagonal * v).all())
