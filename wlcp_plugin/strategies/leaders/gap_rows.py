"""A `DualityGap` as linear rows and pairs, for SCIP.

Each product zf of a binary variable and a linear factor becomes a variable t. The gap must be at
most zero, so t needs only lower limits. With c = 1 - z, they are

    t >= -a,    0 <= a ⟂ c >= 0,        t >= f - b,    0 <= b ⟂ z >= 0.

Where f has an ordinary bound, McCormick's inequality on a or b takes the place of that pair.
Where it has no bound on either side, the two pairs would lead SCIP to each value of z twice. They
then become indicator constraints, for which it branches on z itself.
"""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.strategies.leaders.duality_gap import DualityGap
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, extremes, greatest, typical
from wlcp_plugin.strategies.leaders.scaling import HUGE, ORDINARY

# Beside a typical coefficient of 1, SCIP's tolerances would hide a smaller one, and a larger one
# would hide the typical.
_SMALLEST = 1e-6
_LARGEST = 1e8


class GapRows:
    """The rows `matrix` with their `ranges`, the `pairs` and the `indicators`, to add to a region.

    An indicator is a variable, and a binary variable and its value at which the former is zero.
    The region's first variables are the MPEC's, divided by `scales`. After its last come each t,
    each a, each b and each c, which have the bounds `lower`.
    """

    def __init__(self, gap: DualityGap, region: Polyhedron, scales: Vector) -> None:
        n = region.matrix.shape[1]
        count = len(gap.switches)
        self._switches = gap.switches
        self._factors, row = _in_units(gap, scales, n)

        bounds = region.implied_bounds()
        most = np.append(greatest(-self._factors, bounds), greatest(self._factors, bounds))
        t, a, b, c = n + np.arange(4 * count).reshape(4, count)
        excesses = np.append(a, b)
        has_no_bound = most > ORDINARY
        has_neither = np.tile(has_no_bound.reshape(2, -1).all(axis=0), 2)
        pairs = np.column_stack([excesses, np.append(c, gap.switches)])
        self.pairs = pairs[has_no_bound & ~has_neither]
        indicators = excesses, np.tile(gap.switches, 2), np.repeat([0, 1], count)
        self.indicators = np.column_stack(indicators)[has_neither]

        def of(columns: Indices) -> Matrix:
            return csr.selection(columns, n + 4 * count)

        bounded = np.flatnonzero(~has_no_bound)
        allowed = sp.diags_array(most[bounded].clip(0)) @ of(np.append(gap.switches, c)[bounded])
        f = Affine(self._factors, np.zeros(count)).widened(n, 4 * count).matrix
        at_most_zero = [-of(t) - of(a), f - of(t) - of(b), of(excesses[bounded]) - allowed]
        total = row.widened(n + count, 3 * count).matrix
        self.matrix = sp.vstack([*at_most_zero, total, of(gap.switches) + of(c)], format="csr")
        zeros = np.zeros(2 * count + len(bounded))
        self.ranges = (
            np.append(np.full(len(zeros) + 1, -np.inf), np.ones(count)),
            np.concatenate([zeros, -row.constant, np.ones(count)]),
        )
        self.lower = np.repeat([-np.inf, 0.0], [count, 3 * count])

    def apply(self, x: Vector) -> Vector:
        """A feasible point of the region, with its t, a, b and c."""
        z = x[self._switches]
        f = self._factors @ x
        t = z * f
        return np.concatenate([x, t, (-t).clip(0), (f - t).clip(0), 1 - z])


def is_well_scaled(gap: DualityGap, scales: Vector) -> bool:
    """If not, SCIP could lose a term, and no feasible point has any room to spare for that."""
    numbers = _magnitudes(gap, scales)
    return bool(((numbers > _SMALLEST) & (numbers < _LARGEST)).all())


def is_narrow(gap: DualityGap, scales: Vector) -> bool:
    """Whether even its smallest coefficient shows beside its largest, at SCIP's tolerance."""
    numbers = _magnitudes(gap, scales)
    return bool((HUGE * numbers > numbers.max(initial=0.0)).all())


def _magnitudes(gap: DualityGap, scales: Vector) -> Vector:
    factors, row = _in_units(gap, scales, len(scales))
    return np.abs(np.append(row.matrix.data, factors.data))


def _in_units(gap: DualityGap, scales: Vector, n: int) -> tuple[Matrix, Affine]:
    """The factors in n variables, each with a largest entry of 1; and the gap in those and t."""
    scaling = sp.diags_array(scales, shape=(len(scales), n))
    factors = sp.coo_array(gap.factors @ scaling)
    sizes = extremes(factors.row, factors.data, len(gap.switches))[1]
    row = sp.hstack([gap.linear.matrix @ scaling, sizes[None]], format="csr")
    unit = typical(row.data)
    gap_row = Affine(row / unit, gap.linear.constant / unit)
    return sp.csr_array(sp.diags_array(1 / sizes) @ factors), gap_row
