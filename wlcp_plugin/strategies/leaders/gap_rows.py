"""A `DualityGap` as linear rows and pairs, for SCIP.

Each product zf of a binary variable and a linear factor becomes a variable t. The gap must be at
most zero, so t needs only lower limits. With c = 1 - z, they are

    t >= -a,    0 <= a ⟂ c >= 0,        t >= f - b,    0 <= b ⟂ z >= 0.

Where f has an ordinary bound, McCormick's inequality on a or b takes the place of that pair.
"""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.strategies.leaders.duality_gap import DualityGap
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, extremes, greatest, typical
from wlcp_plugin.strategies.leaders.scaling import HUGE, ORDINARY


class GapRows:
    """The rows `matrix` with their `ranges`, and the `pairs`, to add to a region.

    The region's first variables are the MPEC's, divided by `scales`. After its last come each t,
    each a, each b and each c, which have the bounds `lower`.
    """

    def __init__(self, gap: DualityGap, region: Polyhedron, scales: Vector) -> None:
        n = region.matrix.shape[1]
        count = len(gap.switches)
        in_units = sp.diags_array(scales, shape=(len(scales), n))
        factors = sp.coo_array(gap.factors @ in_units)
        sizes = extremes(factors.row, factors.data, count)[1]
        self._factors = sp.csr_array(sp.diags_array(1 / sizes) @ factors)
        self._switches = gap.switches
        row = sp.hstack([gap.linear.matrix @ in_units, sizes[None]], format="csr")
        unit = typical(row.data)
        limit = -gap.linear.constant / unit

        numbers = np.abs(np.append(row.data / unit, self._factors.data))
        largest = np.append(numbers, np.abs(limit)).max()
        self.is_well_scaled = bool(largest < HUGE * numbers.min(initial=1.0))
        """If not, SCIP could lose a term. No feasible point has any room to spare for that."""

        bounds = region.implied_bounds()
        most = np.append(greatest(-self._factors, bounds), greatest(self._factors, bounds))
        t, a, b, c = n + np.arange(4 * count).reshape(4, count)
        excesses = np.append(a, b)
        self.pairs = np.column_stack([excesses, np.append(c, gap.switches)])[most > ORDINARY]

        def of(columns: Indices) -> Matrix:
            return csr.selection(columns, n + 4 * count)

        bounded = np.flatnonzero(most <= ORDINARY)
        allowed = sp.diags_array(most[bounded].clip(0)) @ of(np.append(gap.switches, c)[bounded])
        f = Affine(self._factors, np.zeros(count)).widened(n, 4 * count).matrix
        at_most_zero = [-of(t) - of(a), f - of(t) - of(b), of(excesses[bounded]) - allowed]
        total = Affine(row / unit, limit).widened(n + count, 3 * count).matrix
        self.matrix = sp.vstack([*at_most_zero, total, of(gap.switches) + of(c)], format="csr")
        zeros = np.zeros(2 * count + len(bounded))
        self.ranges = (
            np.append(np.full(len(zeros) + 1, -np.inf), np.ones(count)),
            np.concatenate([zeros, limit, np.ones(count)]),
        )
        self.lower = np.repeat([-np.inf, 0.0], [count, 3 * count])

    def apply(self, x: Vector) -> Vector:
        """A feasible point of the region, with its t, a, b and c."""
        z = x[self._switches]
        f = self._factors @ x
        t = z * f
        return np.concatenate([x, t, (-t).clip(0), (f - t).clip(0), 1 - z])
