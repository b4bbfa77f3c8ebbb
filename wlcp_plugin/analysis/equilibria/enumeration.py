"""Enumerate the solutions of any extended LCP, as finitely many polyhedra.

The search is depth first. A node has decided some pairs, and is dropped if its linear relaxation
has no point. It branches on one more pair a ⟂ b, into a = 0 and into b = 0 < a. Those have no point
in common, so a degenerate solution is found once, and not once for each of its complementary bases.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.analysis.equilibria.tableau import Tableau
from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.budget import Budget

# The first tableau is dense, and takes 100 MB or so with this many unknowns.
_MAX_UNKNOWNS = 2000
# The search keeps a tableau for each pair on its way down, and they may take so many bytes.
_MAX_BYTES = 5e8
# So many pivots leave rounding errors of up to about 1e-12.
_PIVOTS_PER_REFINEMENT = 8


@dataclass(frozen=True, slots=True, eq=False)
class Face:
    """A face of the feasible polyhedron, all of whose points are solutions."""

    point: Vector
    tableau: Tableau
    is_zero: Mask
    """The sides that are zero throughout."""
    is_positive: Mask
    """Some of the sides that are positive throughout."""
    moves: Mask
    """The unknowns that are not constant."""

    def contains(self, zero_sides: Mask) -> bool:
        """Whether it has the solutions at which these sides are zero."""
        return bool(zero_sides[self.is_zero].all())

    def meets(self, other: "Face") -> bool:
        """Whether the two have a point in common."""
        if self.is_positive @ other.is_zero or other.is_positive @ self.is_zero:
            return False
        if not other.moves.any():
            return self.contains(other.is_zero)
        if not self.moves.any():
            return other.meets(self)
        common = self.tableau.copy()
        for side in np.flatnonzero(other.is_zero & ~self.is_zero):
            common.fix_at_zero(int(side))
        return common.pivot_to_feasibility()


class _Node(NamedTuple):
    tableau: Tableau
    is_open: Mask
    """The pairs that are not yet decided."""


def size_refusal(lcp: ExtendedLCP) -> str:
    """Say why the problem is too large to enumerate, or return "" if it is not."""
    if lcp.unknowns > _MAX_UNKNOWNS:
        return f"it has more than {_MAX_UNKNOWNS:,} variables"
    most = int(np.sqrt(_MAX_BYTES / (4 * (1 + len(lcp.sides) + lcp.unknowns))))
    return f"its pairs have more than {most:,} limits" if lcp.pairs > most else ""


def solution_faces(
    lcp: ExtendedLCP, budget: Budget, is_wanted: Callable[[Tableau], bool] | None = None
) -> Iterator[Face]:
    """Yield faces whose union is the set of solutions. Raises `Stop` at the time limit.

    A node is skipped unless its relaxation `is_wanted`.
    """
    count = lcp.pairs
    # A branch a = 0 | a > 0 would cut a face in two if a varied on it, and k such pairs would make
    # 2^k parts. So once a first side has been seen to vary, the second is branched on.
    branches_on_second = np.zeros(count, dtype=bool)
    nodes = [_Node(Tableau(lcp.equations, lcp.sides, budget), np.ones(count, dtype=bool))]
    while nodes:
        check_budget(budget)
        tableau, is_open = nodes.pop()
        if not tableau.pivot_to_feasibility() or (is_wanted and not is_wanted(tableau)):
            continue
        if tableau.pivots >= _PIVOTS_PER_REFINEMENT:
            tableau.refine()
        is_zero = tableau.is_zero
        is_open = is_open & ~(is_zero[:count] | is_zero[count : 2 * count])
        if not is_open.any():
            face = _face(tableau)
            if face.moves.any():
                branches_on_second |= ~face.is_zero[:count]
                branches_on_second &= face.is_zero[count : 2 * count]
            yield face
            continue
        # The pair whose sides are both hardest to bring to zero is likeliest to end a branch.
        distances = tableau.distances_from_zero()
        pair = int(np.where(is_open, distances[:count] * distances[count : 2 * count], -1).argmax())
        side, opposite = (pair + count, pair) if branches_on_second[pair] else (pair, pair + count)
        is_open[pair] = False
        positive = tableau.copy()
        positive.fix_at_zero(opposite)
        positive.require_positive(side)
        tableau.fix_at_zero(side)
        nodes += [_Node(positive, is_open), _Node(tableau, is_open)]


def _face(leaf: Tableau) -> Face:
    leaf.refine()
    tableau = leaf.with_implied_equations()
    moves = tableau.directions.any(axis=1)
    return Face(leaf.point(), tableau, tableau.is_zero, tableau.is_positive, moves)
