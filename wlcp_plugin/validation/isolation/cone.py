"""Which of the sides that are zero at a solution can grow, while the conditions go on holding.

To first order the moves d form a cone: E d = 0 for the rows that are held, and G d >= 0 for the
loose ones, of which at most one in each degenerate pair is positive. The linear program

    maximise Σ t   subject to   E d = 0,  t <= G d,  0 <= t <= 1

finds every row of G that can grow (Freund, Roundy and Todd). If both sides of a pair do, a
depth-first search holds one of them at zero, and then the other.
"""

from typing import NamedTuple

import numpy as np
import scipy
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.validation.isolation.face import ActiveRows, Face, in_units
from wlcp_plugin.validation.isolation.monotonicity import invariants
from wlcp_plugin.validation.isolation.settings import GROWS, MAX_CONFLICTS, MAX_GROWTH, MAX_NODES
from wlcp_plugin.validation.worker import Clock


class Inward(NamedTuple):
    """A move into the cone, and the loose rows that grow in it."""

    move: Vector
    growing: Indices


def inward_move(
    active: ActiveRows, face: Face, pairs: Complementarities, seconds: float
) -> Inward | None:
    """Seek one within the `face` on which only the held rows are zero."""
    rows = active.measures.slacks.rows[active.loose].times(active.signs[active.loose])
    loose = in_units(rows.matrix, face.units)
    if not loose.nnz:
        return None
    # A bound that only repeats the limit of a pair has no variable left.
    is_kept = (csr.row_lengths(loose) > 0) | (np.arange(len(rows)) < 2 * active.pairs)
    held = face.equations.matrix
    if active.pairs:
        held = csr.stack([held, invariants(pairs, face.units > 0, seconds)])
    held = in_units(held, face.units)
    held = csr.take_rows(held, csr.row_lengths(held) > 0)
    move = _complementary_move(held, csr.take_rows(loose, is_kept), active.pairs, seconds)
    return None if move is None else Inward(move * face.units, active.loose[loose @ move > GROWS])


def _complementary_move(held: Matrix, loose: Matrix, pairs: int, seconds: float) -> Vector | None:
    """Return a move in which many loose rows grow, or None if none is found in time.

    The rows are scaled. The first loose ones are the first sides of so many `pairs`, and the next
    their second sides.
    """
    clock = Clock(seconds)
    count = loose.shape[0]
    matrix = sp.block_array([[held, None], [loose, -sp.eye_array(count)]], format="csc")
    nodes = [np.ones(count, dtype=bool)]
    for _ in range(MAX_NODES):
        if not (nodes and clock.seconds_left):
            break
        may_grow = nodes.pop()
        move = _solve(matrix, may_grow, clock.seconds_left)
        if move is None:
            continue
        first, second = (loose @ move)[: 2 * pairs].reshape(2, pairs)
        conflicts = np.flatnonzero(np.minimum(first, second) > GROWS)
        if not conflicts.size:
            return move
        for closed in _branches(first, second, conflicts):
            nodes.append(may_grow & ~np.isin(np.arange(count), closed))
    return None


def _branches(first: Vector, second: Vector, conflicts: Indices) -> list[Indices]:
    """List the rows that each branch holds at zero, with the likelier branch last."""
    pairs = len(first)
    is_first_faster = first[conflicts] > second[conflicts]
    slower = conflicts + pairs * is_first_faster
    faster = conflicts + pairs * ~is_first_faster
    if len(conflicts) > MAX_CONFLICTS:
        return [slower]
    fastest = [np.maximum(first, second)[conflicts].argmax()]
    return [faster[fastest], slower[fastest]]


def _solve(matrix: Matrix, may_grow: Mask, seconds: float) -> Vector | None:
    """Find d, or return None if no row grows. The `matrix` is [[E, 0], [G, -I]]."""
    count = len(may_grow)
    n = matrix.shape[1] - count
    upper = np.append(np.zeros(matrix.shape[0] - count), MAX_GROWTH * may_grow)
    free = np.full(n, np.inf)
    found = scipy.optimize.milp(
        np.repeat([0.0, -1.0], [n, count]),
        constraints=scipy.optimize.LinearConstraint(matrix, 0.0, upper),
        bounds=scipy.optimize.Bounds(np.append(-free, np.zeros(count)), np.append(free, may_grow)),
        options={"time_limit": seconds},
    )
    return found.x[:n] if found.x is not None and found.fun < -0.5 else None
