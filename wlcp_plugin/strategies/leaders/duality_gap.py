"""Linear followers' duality gap, which replaces the pairs of those on whom the leader acts only by
binary choices, or not at all.

Each pair's product is nonnegative, so a positive sum of products is at most zero just where all
those pairs hold. For a linear follower, some such sum is the gap between its primal and dual
objectives. `cancellation` finds it, with the binary variables z fixed at zero.

A slack variable of each equation makes up for z. So x = w + Dz, where w solves the equations with
z = 0, as the point p does. For the sum's Hessian M,

    x'Mx/2 = p'Mw - p'Mp/2 + z'D'M(x - Dz/2).

That is linear, but for products of a binary variable and a linear factor. A road that is closed
times the multiplier of its capacity is one. Indicator constraints express them with no bound on the
factor. SCIP then branches on the leader's choices alone, and a linear program settles the rest.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.strategies.leaders.cancellation import (
    Conditions,
    Terms,
    cancelling_weights,
    without_rounding,
)
from wlcp_plugin.strategies.leaders.worker import Worker


class DualityGap(NamedTuple):
    """The gap is the one row `linear`, plus `x[switches] @ factors @ x`."""

    linear: Affine
    switches: Indices
    factors: Matrix
    implies: Mask
    """The pairs that hold if the gap is at most zero."""


def duality_gap(mpec: MPEC, worker: Worker, clock: Budget) -> DualityGap | None:
    """Find the total gap of the followers that are linear once the binary variables are fixed."""
    binary = mpec.binaries
    equations, moves = _with_slacks(mpec, binary)
    at_zero = Affine(equations.matrix @ _without(binary, mpec.n), equations.constant)
    conditions = Conditions.of(mpec, Affine.stack(at_zero, Affine.of_columns(binary, mpec.n)))
    multiples = _multiples(mpec, conditions, worker, clock)
    point = conditions.sparse_point(worker, clock) if multiples.any() else None
    if point is None:
        return None

    # The conditions' variables are `whole @ x`, and their part Dz is `of_binary @ x`.
    whole = sp.diags_array(1 / conditions.scales)
    moves = whole @ moves
    of_binary = moves @ csr.selection(binary, mpec.n)
    weights = sp.csr_array(multiples[None])
    at_point = conditions.products(point).T
    slopes = conditions.slopes.T
    slope = weights @ (at_point @ (whole - of_binary) + slopes @ whole)
    terms = abs(weights) @ (abs(at_point) @ (whole + abs(of_binary)) + abs(slopes) @ whole)
    ends = conditions.first_ends * conditions.second_ends
    constant = multiples @ (ends - point[conditions.first] * point[conditions.second])
    linear = Affine(without_rounding(slope, terms), np.array([constant]))

    half = sp.csr_array((multiples, (conditions.first, conditions.second)), (mpec.n, mpec.n))
    hessian = half + half.T
    pushes = without_rounding(moves.T @ hessian, abs(moves.T) @ abs(hessian))
    used = np.flatnonzero(csr.row_lengths(pushes))
    factors = sp.csr_array(pushes[used] @ (whole - of_binary / 2))
    return DualityGap(linear, binary[used], factors, multiples != 0)


def _without(columns: Indices, n: int) -> Matrix:
    """The projection that sets these variables to zero."""
    return sp.diags_array(1.0 * ~np.isin(np.arange(n), columns))


def _with_slacks(mpec: MPEC, binary: Indices) -> tuple[Affine, Matrix]:
    """The equations that have a slack or no binary variable, and D.

    The other equations are left out, and what holds without them holds with them too.
    """
    E = mpec.equations.matrix
    columns = sp.csc_array(E @ _without(binary, mpec.n))
    columns.eliminate_zeros()
    candidates = np.flatnonzero(np.diff(columns.indptr) == 1)
    # The slack of a pair's side comes after the model's own variables, and is preferred.
    candidates = candidates[::-1]
    rows, chosen = np.unique(columns.indices[columns.indptr[candidates]], return_index=True)
    slacks = candidates[chosen]
    coefficients = columns.data[columns.indptr[slacks]]
    inverse = sp.csr_array((-1 / coefficients, (slacks, rows)), E.shape[::-1])
    is_kept = csr.row_lengths(E[:, binary]) == 0
    is_kept[rows] = True
    moves = csr.selection(binary, mpec.n).T + inverse @ E[:, binary]
    return mpec.equations[np.flatnonzero(is_kept)], moves


def _multiples(mpec: MPEC, conditions: Conditions, worker: Worker, clock: Budget) -> Vector:
    """The multiples of the `conditions`' products in the gap. As many as can be are not zero.

    Each weight is a part up to 1, which is rewarded, and a rest.
    """
    count = len(conditions.first)
    signs = np.sign(mpec.sides.bare()[1]).reshape(2, -1).prod(axis=0)

    def times(v: Vector) -> Matrix:
        products = conditions.products(v) @ sp.diags_array(signs)
        return sp.hstack([products, products])

    terms = Terms(
        times,
        cost=np.repeat([-1.0, 0.0], count),
        lower=np.zeros(2 * count),
        upper=np.repeat([1.0, np.inf], count),
    )
    weights = cancelling_weights(conditions.equations, terms, worker, clock)
    return np.zeros(count) if weights is None else signs * (weights[:count] + weights[count:])
