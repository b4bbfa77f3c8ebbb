"""Which of the sides that are zero at a solution can grow, while the conditions go on holding.

To first order the moves d form a cone: E d = 0 for the rows that are held, and G d >= 0 for the
loose ones, of which at most one in each degenerate pair is positive. The linear program

    maximise Σ t   subject to   E d = 0,  t <= G d,  0 <= t <= 1

finds every row of G that can grow (Freund, Roundy and Todd). If both sides of a pair do, a binary
variable chooses between them, or if there are many such pairs, both stay zero.
"""

import numpy as np
import scipy
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.validation.isolation.settings import GROWS, MAX_BINARIES, MAX_GROWTH, MAX_NODES


def widest_move(held: Matrix, loose: Matrix, pairs: int, seconds: float) -> Vector | None:
    """Return a move in which as many loose rows as possible grow, or None if none is found.

    The rows are scaled. The first loose ones are the first sides of so many `pairs`, and the next
    their second sides.
    """
    n = held.shape[1]
    is_open = np.ones(loose.shape[0], dtype=bool)
    no_sides = np.zeros(0, dtype=np.intp)
    solution = _solve(held, loose, is_open, no_sides, seconds)
    if solution is None:
        return None
    grows = loose @ solution[:n] > GROWS
    conflicts = np.flatnonzero(grows[:pairs] & grows[pairs : 2 * pairs])
    if not conflicts.size:
        return solution[:n]
    sides = np.append(conflicts, conflicts + pairs)
    if len(conflicts) > MAX_BINARIES:
        is_open[sides] = False
    else:
        solution = _solve(held, loose, is_open, sides, seconds)
        if solution is None:
            return None
        takes_first = solution[-len(conflicts) :] > 0.5
        is_open[sides] = np.append(takes_first, ~takes_first)
    # A binary variable is whole only within a tolerance, so the chosen branch is solved again.
    solution = _solve(held, loose, is_open, no_sides, seconds)
    return None if solution is None else solution[:n]


def _solve(
    held: Matrix, loose: Matrix, is_open: Mask, sides: Indices, seconds: float
) -> Vector | None:
    """Find d, t and a binary z for each pair, or return None if no open row is found to grow.

    The pairs' first `sides` are at most M z, and the second at most M (1 - z).
    """
    count, n = loose.shape
    binaries = len(sides) // 2
    slopes = np.repeat([-MAX_GROWTH, MAX_GROWTH], binaries)
    blocks = [
        [held, None, None],
        [loose, -sp.eye_array(count), None],
        [loose[sides], None, csr.selection(np.tile(np.arange(binaries), 2), binaries, slopes)],
    ]
    zeros = np.zeros(held.shape[0])
    lower = np.concatenate([zeros, np.zeros(count), np.full(len(sides), -np.inf)])
    upper = np.concatenate([zeros, MAX_GROWTH * is_open, slopes.clip(0.0)])
    widths = n, count, binaries
    most = np.concatenate([np.full(n, np.inf), is_open, np.ones(binaries)])
    found = scipy.optimize.milp(
        np.repeat([0.0, -1.0, 0.0], widths),
        constraints=scipy.optimize.LinearConstraint(sp.block_array(blocks), lower, upper),
        integrality=np.repeat([0, 0, 1], widths),
        bounds=scipy.optimize.Bounds(np.repeat([-np.inf, 0.0, 0.0], widths), most),
        # With binaries, SciPy's HiGHS prints a line whenever it repairs a point after presolve.
        options={"time_limit": seconds, "node_limit": MAX_NODES, "presolve": not binaries},
    )
    return found.x if found.x is not None and found.fun < -0.5 else None
