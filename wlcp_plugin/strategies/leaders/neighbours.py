"""The test of B-stationarity: whether the objective falls on any branch through a point.

The linearisation is minimised within a small box, with a binary variable for each pair whose sides
could both reach zero there. The box bounds those sides, so no big M is guessed.
"""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.strategies.leaders.highs import minimum
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, typical
from wlcp_plugin.strategies.leaders.search import Search

# The radius of the box, relative to 1 + |x|.
_RADIUS = 1e-6
# The objective counts as falling if it does so at this share of the rate of its own terms.
_DESCENT = 1e-6
# A cost that holds a variable at its bound is lowered to this multiple of the others.
_PROHIBITIVE = 1e4
# The search is brief at first. It goes on only if it has shown nothing, and a proof is needed.
_NODES = (200, 20_000)


def open_sides(mpec: MPEC, x: Vector) -> Mask:
    """Both sides of each pair whose sides could both reach zero within the box."""
    reach = abs(mpec.sides.matrix) @ (_RADIUS * (1.0 + np.abs(x)))
    return np.tile((mpec.sides(x) <= reach).reshape(2, -1).all(axis=0), 2)


def descending_branch(search: Search, x: Vector) -> tuple[Mask | None, bool]:
    """The zero sides of a branch through x on which the objective falls, if one is found; and
    whether the question is settled, which it is not at a node limit."""
    mpec = search.mpec
    is_open = open_sides(mpec, x)
    if not is_open.any():
        return None, True
    cost, region = _linearisation(mpec, x, is_open)
    is_switch = np.arange(len(cost)) >= mpec.n
    for nodes in _NODES[:1] if search.seeks_proof else _NODES:
        found = minimum(search.worker, cost, region, search.budget.seconds_left, is_switch, nodes)
        search.check_limits()
        if found.x is not None and cost @ found.x <= -_DESCENT:
            zero = mpec.smaller_sides(x)
            zero[is_open] = np.append(found.x[is_switch] < 0.5, found.x[is_switch] >= 0.5)
            return zero, True
        # HiGHS itself stops at a gap of `_DESCENT`.
        if found.bound >= -2 * _DESCENT:
            return None, True
    return None, False


def _linearisation(mpec: MPEC, x: Vector, is_open: Mask) -> tuple[Vector, Polyhedron]:
    """In the moves from x, in units of the box, and then the binary variables."""
    radii = _RADIUS * (1.0 + np.abs(x))
    scaling = sp.diags_array(radii)
    point = mpec.tape.extend(x)
    limits = mpec.constraints
    with np.errstate(all="ignore"):
        jacobian = mpec.tape.jacobian(point)
        cost = (jacobian.of(mpec.objective.matrix) @ scaling).toarray().ravel()
        rows = jacobian.of(limits.body.matrix) @ scaling
        values = limits.body(point).clip(limits.lower, limits.upper)
    cost, rows.data = (np.nan_to_num(a, posinf=0.0, neginf=0.0) for a in (cost, rows.data))
    lower, upper = (
        (end - x) / radii for end in mpec.bounds_with(mpec.smaller_sides(x) & ~is_open, x)
    )
    # A variable that cannot move, such as an integer with a big M, is no measure of its rows.
    rows = rows @ sp.diags_array(1.0 * (lower < upper))
    sizes = abs(rows).sum(axis=1)
    sizes[sizes == 0] = 1.0

    # In units of its reach a side is at most 2, and must be at most 2z, or its partner 2(1 - z).
    sides = mpec.sides[np.flatnonzero(is_open)]
    count = len(sides) // 2
    reach = abs(sides.matrix) @ radii
    switches = sp.vstack([-2 * sp.eye_array(count), 2 * sp.eye_array(count)])
    scaled_sides = sp.diags_array(1 / reach) @ sides.matrix @ scaling
    matrix = sp.block_array([[sp.diags_array(1 / sizes) @ rows, None], [scaled_sides, switches]])
    most = np.repeat([0.0, 2.0], count) - sides(x) / reach
    ranges = (
        np.append((limits.lower - values) / sizes, np.full(2 * count, -np.inf)),
        np.append((limits.upper - values) / sizes, most),
    )
    bounds = (
        np.append(lower.clip(-1, 0), np.zeros(count)),
        np.append(upper.clip(0, 1), np.ones(count)),
    )

    # Nor is an unused penalty a measure of the objective's terms.
    can_gain = np.where(cost > 0, lower < -0.5, upper > 0.5)
    scale = max(np.abs(cost[can_gain]).max(initial=0.0), typical(cost))
    cost = (cost / scale).clip(-_PROHIBITIVE, _PROHIBITIVE)
    return np.append(cost, np.zeros(count)), Polyhedron(matrix, ranges, bounds)
