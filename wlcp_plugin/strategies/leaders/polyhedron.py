"""`Polyhedron`: linear constraints in matrix form, and the bounds that they imply."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.formulation.mpec import MPEC

# Each pass carries a bound one row further.
_PASSES = 10
# A sum is exact to this share of its terms.
_ROUNDING = 1e-15
# So is a reduced cost, whose duals come from a factorisation.
_DUAL_ROUNDING = 1e-12


class Polyhedron(NamedTuple):
    """The points within `bounds` whose `matrix @ x` is within `ranges`."""

    matrix: Matrix
    ranges: tuple[Vector, Vector]
    bounds: tuple[Vector, Vector]

    @classmethod
    def of(cls, mpec: MPEC) -> "Polyhedron":
        """The relaxation of a linear MPEC, without its pairs and its integrality."""
        limits = mpec.constraints
        body = limits.body.cut(mpec.n)
        ranges = limits.lower - body.constant, limits.upper - body.constant
        return cls(body.matrix, ranges, (mpec.lower, mpec.upper))

    def in_units(self, scales: Vector) -> "Polyhedron":
        """The same in the variables x / scales."""
        lower, upper = self.bounds
        matrix = sp.csr_array(self.matrix @ sp.diags_array(scales))
        return Polyhedron(matrix, self.ranges, (lower / scales, upper / scales))

    def inequalities(self) -> tuple[Matrix, Vector]:
        """A and b in Ax <= b: the upper limit of each row, and then the lower limit of each."""
        lower, upper = self.ranges
        return sp.vstack([self.matrix, -self.matrix], format="csr"), np.append(upper, -lower)

    def implied_bounds(self) -> tuple[Vector, Vector]:
        """Bound propagation: a term is at most its row's limit less the least of the others."""
        matrix, limits = self.inequalities()
        entries = sp.coo_array(matrix)
        rows = entries.row
        columns = entries.col
        data = entries.data
        lower, upper = (end.copy() for end in self.bounds)
        for _ in range(_PASSES):
            terms = data * np.where(data > 0, lower[columns], upper[columns])
            is_infinite = np.isinf(terms)
            terms[is_infinite] = 0.0
            others = np.bincount(rows, terms, len(limits))[rows] - terms
            others -= _ROUNDING * np.bincount(rows, np.abs(terms), len(limits))[rows]
            others[np.bincount(rows, is_infinite, len(limits))[rows] > is_infinite] = -np.inf
            ends = (limits[rows] - others) / data
            np.minimum.at(upper, columns[data > 0], ends[data > 0])
            np.maximum.at(lower, columns[data < 0], ends[data < 0])
        return lower, upper

    def lower_bound(self, cost: Vector, duals: Vector) -> float:
        """What `cost @ x` is not below, by weak duality. It holds for any `duals`, however inexact:

        cost'x = duals'(Ax) + (cost - A'duals)'x, and each term is least at one of its limits.
        """
        duals = np.where(np.isfinite(np.where(duals > 0, *self.ranges)), duals, 0.0)
        reduced = cost - duals @ self.matrix
        terms = np.abs(cost) + np.abs(duals) @ abs(self.matrix)
        reduced[np.abs(reduced) <= _DUAL_ROUNDING * terms] = 0.0
        return least(duals, *self.ranges) + least(reduced, *self.implied_bounds())


def least(weights: Vector, lower: Vector, upper: Vector) -> float:
    """The least of `weights @ x` within these bounds."""
    used = weights != 0
    return float(weights[used] @ np.where(weights > 0, lower, upper)[used])


def greatest(matrix: Matrix, bounds: tuple[Vector, Vector]) -> Vector:
    """Each row's greatest value within the bounds."""
    entries = sp.coo_array(matrix)
    entries.eliminate_zeros()
    ends = np.where(entries.data > 0, bounds[1][entries.col], bounds[0][entries.col])
    return np.bincount(entries.row, entries.data * ends, matrix.shape[0]).astype(np.float64)


def extremes(groups: Indices, values: Vector, count: int) -> tuple[Vector, Vector]:
    """The least and the greatest magnitude in each group; inf and 0 in an empty one."""
    smallest = np.full(count, np.inf)
    np.minimum.at(smallest, groups, np.abs(values))
    largest = np.zeros(count)
    np.maximum.at(largest, groups, np.abs(values))
    return smallest, largest


def typical(values: Vector) -> float:
    """The median nonzero magnitude, which a few huge ones do not move; 1 if there is none."""
    sizes = np.abs(values[values != 0])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 1.0
