"""Rows with a big M, rewritten so that SCIP's tolerance for whole numbers cannot switch them off.

With M = 1e9, y = 1e-7 passes for zero, and x <= My then allows x = 100. Such a row has the form

    a'x <= b + Σ M[k] d[k],

where d[k] >= 0 is the distance of an integer from the bound at which the row is tightest.

Coefficient tightening lowers each M[k] to the most by which a'x can exceed b, within the implied
bounds. If it is still large, the row also gets an indicator constraint, in the form of a pair:

    a'x <= b + s,    z >= 1 - Σ d[k],    0 <= s ⟂ z >= 0.
"""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, extremes, greatest

# A coefficient is big if it is so many times the smallest of its row.
_BIG = 1e3


class BigM:
    """`region` has the rewritten rows. Its last variables are each indicator's s, and then each z.

    A row whose M is still over `reach` times its smallest coefficient is left to its indicator
    alone, which makes a relaxation.
    """

    def __init__(self, given: Polyhedron, is_integer: Mask, reach: float) -> None:
        matrix, limits = given.inequalities()
        big = _big_terms(matrix, limits, given.bounds, is_integer)
        rows = np.flatnonzero(np.diff(big.indptr))
        big = big[rows]
        excess = Affine(matrix[rows] - big, greatest(big, given.bounds) - limits[rows])
        most = greatest(excess.matrix, given.implied_bounds()) + excess.constant
        tightened = big.copy()
        ceilings = np.repeat(most.clip(0), np.diff(big.indptr))
        tightened.data = big.data.clip(-ceilings, ceilings)

        entries = sp.coo_array(excess.matrix)
        smallest = extremes(entries.row, entries.data, len(rows))[0]
        ratios = abs(tightened) @ np.ones(len(is_integer)) / smallest
        new_limits = greatest(tightened, given.bounds) - excess.constant
        new_limits[ratios > reach] = np.inf
        switched = np.flatnonzero(ratios > _BIG)
        signs = big[switched].sign()
        self.count = len(switched)
        self._excess = excess[switched].times(1 / smallest[switched])
        self._closeness = Affine(signs, 1 - greatest(signs, given.bounds))

        limits[rows] = np.inf
        upper, negated_lower = np.split(limits, 2)
        indicators = Affine.stack(self._excess, self._closeness)
        added = np.append(new_limits, -indicators.constant)
        blocks = [
            [given.matrix, None],
            [excess.matrix + tightened, None],
            [indicators.matrix, -sp.eye_array(len(indicators))],
        ]
        self.region = Polyhedron(
            sp.block_array(blocks, format="csr"),
            (np.append(-negated_lower, np.full(len(added), -np.inf)), np.append(upper, added)),
            (
                np.append(given.bounds[0], np.zeros(2 * self.count)),
                np.append(given.bounds[1], np.repeat([np.inf, 1.0], self.count)),
            ),
        )

    def apply(self, x: Vector) -> Vector:
        """A feasible point, with its s and z."""
        z = self._closeness(x).clip(0)
        s = np.where(z > 0, 0.0, self._excess(x).clip(0))
        return np.concatenate([x, s, z])


def _big_terms(
    matrix: Matrix, limits: Vector, bounds: tuple[Vector, Vector], is_integer: Mask
) -> Matrix:
    """The terms M[k] d[k] of the rows `matrix @ x <= limits`, without their constants."""
    entries = sp.coo_array(matrix)
    rows = entries.row
    columns = entries.col
    sizes = np.abs(entries.data)
    smallest, largest = extremes(rows, sizes, len(limits))
    tightest = np.where(entries.data > 0, bounds[1][columns], bounds[0][columns])
    is_big = is_integer[columns] & np.isfinite(tightest)
    is_big &= (sizes > _BIG * smallest[rows]) & (_BIG * sizes >= largest[rows])
    # If b is as large as M, the row is an ordinary one among large numbers.
    b = limits - np.bincount(rows[is_big], (entries.data * tightest)[is_big], len(limits))
    is_big &= (np.abs(b) < largest / 2)[rows]
    return sp.csr_array((entries.data[is_big], (rows[is_big], columns[is_big])), matrix.shape)
