"""Find the derivatives on a tape that floating point has spoilt.

A term *saturates* if it underflows, rounds to its asymptote (as tanh 40 does to 1), or is lost in a
far larger sum. `core.saturation` says when that makes a point no solution.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.saturation import NEGLIGIBLE, UNDERFLOW
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.chain_rule import ChainRule
from wlcp_plugin.expressions.graph import Graph
from wlcp_plugin.expressions.sparse import FactoredJacobian

_TINY = np.finfo(float).tiny


class Saturation:
    """What floating point does to the extended `point`.

    A sum that cancels is taken as exactly zero, and an underflow as the least normal float. So
    only a true zero removes the marks of what it multiplies.
    """

    def __init__(self, graph: Graph, arguments: Affine, of_levels: list[Affine], x: Vector) -> None:
        """A tape has this `graph` and these `arguments`, of which each level has its own."""
        self._graph = graph
        self._of_levels = of_levels
        self.point = point = np.concatenate([x, np.zeros(graph.size - len(x))])
        self._arguments = np.empty(len(arguments))
        noise = np.empty(len(arguments))
        at_limit = np.zeros(graph.size, dtype=bool)
        with np.errstate(all="ignore"):
            for level, rows in zip(graph.levels, of_levels, strict=True):
                sums = rows(point)
                noise[level.arguments] = least = NEGLIGIBLE * rows.size(point)
                sums[np.abs(sums) < least] = 0.0
                self._arguments[level.arguments] = sums
                for operation, columns, positions in level.groups:
                    given = [sums[k] for k in positions]
                    point[columns] = values = operation.value(*given)
                    if operation.limit is not None:
                        saturated = columns[_is_at(operation.limit, values, given)]
                        if saturated.size:
                            at_limit[saturated] = True
                            point[saturated[point[saturated] == 0]] = _TINY
            self._loses_term = _loses_term(arguments, point, noise)
        self._at_limit = at_limit[graph.entry_owners]

    @cached_property
    def sizes(self) -> Vector:
        """Wilkinson's running error bounds, in units of rounding: |f| + Σ |∂f/∂a| size(a)."""
        sizes = np.abs(self.point)
        with np.errstate(all="ignore"):
            for level, rows in zip(self._graph.levels, self._of_levels, strict=True):
                carried = np.abs(self._partials[level.arguments]) * rows.size(sizes)
                np.add.at(sizes, level.owners, np.where(np.isfinite(carried), carried, 0.0))
        return sizes

    @property
    def is_exposed(self) -> bool:
        """Whether any derivative is `exposed`."""
        saturates = self._at_limit.any() or self._loses_term.any()
        return bool(saturates and self.exposed.local.data.any())

    @cached_property
    def exposed(self) -> FactoredJacobian:
        """Positive in the Jacobian's entries whose chain rule passes through a saturated term."""
        chain_rule = self._graph.chain_rule
        of_entries = self._graph.entry_arguments
        passes = 1.0 * (self._partials != 0)[of_entries]
        saturates = self._at_limit + passes * self._loses_term[of_entries]
        marks = np.zeros(chain_rule.length)
        ones = np.ones(chain_rule.length)
        nonzero = ones.copy()
        for sums, place in chain_rule.steps:
            known = slice(place.start)
            passing = sums.matrix(passes)
            marks[place] = sums.matrix(saturates) @ ones[known] + passing @ marks[known] > 0
            nonzero[place] = passing @ nonzero[known] > 0
        return _through_shared(chain_rule, chain_rule.local(marks), chain_rule.local(nonzero))

    @cached_property
    def _partials(self) -> Vector:
        with np.errstate(all="ignore"):
            return self._graph.partials(self.point, self._arguments, of_constants=True)


def _is_at(limit: float, values: Vector, arguments: list[Vector]) -> Mask:
    """Mark the values that have reached an asymptote, although no argument is zero."""
    is_at = np.abs(np.abs(values) - limit) < UNDERFLOW + NEGLIGIBLE * limit
    return is_at & np.all(arguments, axis=0) if np.count_nonzero(is_at) else is_at


def _loses_term(arguments: Affine, point: Vector, noise: Vector) -> Mask:
    """Mark the arguments that have a term below their `noise`."""
    matrix = arguments.matrix
    rows = csr.entry_rows(matrix)
    constants = np.abs(arguments.constant)
    terms = np.abs(matrix.data * point[matrix.indices])
    loses_term = (constants > 0) & (constants < noise)
    loses_term[rows[(terms > 0) & (terms < noise[rows])]] = True
    return loses_term


def _through_shared(chain_rule: ChainRule, marked: Matrix, nonzero: Matrix) -> FactoredJacobian:
    """A path is marked in its local part, or else in the shared subexpression that it reaches."""
    pattern = chain_rule.pattern
    if pattern.shared is None or not marked.data.any():
        return FactoredJacobian(marked, pattern.shared)
    n = pattern.shared.shape[1]
    of_shared = sp.csr_array((n, n))
    for shared in chain_rule.shared:
        known = of_shared.shape[0]
        rows = marked[shared] @ pattern.shared + nonzero[shared][:, :known] @ of_shared
        of_shared = sp.vstack([of_shared, rows.sign()], format="csr")
    both = sp.hstack([marked, nonzero], format="csr")
    return FactoredJacobian(both, sp.vstack([pattern.shared, of_shared], format="csr"))
