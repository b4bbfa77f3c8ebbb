"""The conditions, linearised at a solution, and the same once they are scaled and factorised."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from wlcp_plugin.analysis.moves import (
    ForwardMoves,
    ImplicitFunction,
    Moves,
    row_norms,
)
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.least_squares import quasi_definite

# Projecting a standard normal vector on the null space leaves entries below this as its error.
NULL_SPACE_NOISE = 1e-6
# The weight of a degenerate pair's second side. Any will do that does not cancel the first side.
_SECOND_WEIGHT = 0.618


class LinearizedConditions(NamedTuple):
    """The conditions, linearised at a solution.

    Each matrix has a column for each unknown, then each input, then each nonsmooth term that is at
    its kink. Such a column stands for an unknown change in that term.
    """

    active: Matrix
    """The equations, and the active side of each pair that is not degenerate."""
    first: Matrix
    second: Matrix
    """The two sides of each degenerate pair."""
    switches: Matrix
    """For each nonsmooth term, the row whose change takes it off its kink."""
    outputs: Matrix
    unknowns: int
    inputs: int

    @property
    def matrices(self) -> tuple[Matrix, ...]:
        return self.active, self.first, self.second, self.switches, self.outputs


def _without_fixed_unknowns(system: LinearizedConditions) -> tuple[LinearizedConditions, Indices]:
    """Drop the unknowns that an active row fixes by itself, and return the columns that are kept.

    A variable on a constant bound stays there, even if some derivative in it is infinite.
    """
    active = system.active
    alone = active.indices[active.indptr[:-1][np.diff(active.indptr) == 1]]
    is_kept = np.ones(active.shape[1], dtype=bool)
    is_kept[alone[alone < system.unknowns]] = False
    kept = is_kept.nonzero()[0]
    if is_kept.all():
        return system, kept
    active, first, second, switches, outputs = (
        csr.take_columns(part, kept) for part in system.matrices
    )
    unknowns = int(np.count_nonzero(is_kept[: system.unknowns]))
    smaller = LinearizedConditions(
        active, first, second, switches, outputs, unknowns, system.inputs
    )
    return smaller, kept


def _with_finite_entries(system: LinearizedConditions) -> LinearizedConditions:
    """Treat an entry that is not finite as a kink, whose switch is that column's variable."""
    if all(np.isfinite(part.data).all() for part in system.matrices):
        return system
    whole = sp.vstack(system.matrices, format="coo")
    is_not_finite = ~np.isfinite(whole.data)
    columns, added = np.unique(whole.col[is_not_finite], return_inverse=True)
    width = whole.shape[1] + len(columns)
    whole.col[is_not_finite] = whole.shape[1] + added
    whole.data[is_not_finite] = 1.0
    whole = sp.csr_array((whole.data, (whole.row, whole.col)), (whole.shape[0], width))
    ends = np.cumsum([0, *(part.shape[0] for part in system.matrices)])
    active, first, second, switches, outputs = (whole[ends[k] : ends[k + 1]] for k in range(5))
    switches = sp.vstack([switches, sp.eye_array(width, format="csr")[columns]], format="csr")
    return LinearizedConditions(
        active, first, second, switches, outputs, system.unknowns, system.inputs
    )


class ScaledSystem:
    """The conditions, scaled and factorised.

    A degenerate pair gets the row first + w·second = t, with a parameter t of its own. The *causes*
    are the inputs, the changes in the nonsmooth terms, and those t. Rows and moves have an entry
    for each unknown and then each cause.
    """

    def __init__(self, given: LinearizedConditions) -> None:
        system, self._kept = _without_fixed_unknowns(given)
        system = _with_finite_entries(system)
        self._given = given
        n = system.unknowns
        self.pairs = system.first.shape[0]
        count = system.active.shape[1]
        width = count + self.pairs
        sides = csr.take_columns(csr.stack([system.active, system.first, system.second]), slice(n))
        scales = symmetric_scales(quasi_definite(sides, 0.0))
        self._units = np.concatenate([scales[sides.shape[0] :], np.ones(width - n)])
        *parts, self.outputs = (self._in_units(part) for part in system.matrices)
        norms = (row_norms(part, n) for part in parts)
        self._row_scales = [1 / np.where(norm, norm, 1.0) for norm in norms]
        active, self.first, second, self.switches = map(csr.scale_rows, parts, self._row_scales)
        self.second = csr.with_values(second, _SECOND_WEIGHT * second.data)
        self.rows = active
        if self.pairs:
            own = csr.selection(np.arange(count, width), width)
            self.rows = csr.stack([active, self.first + self.second - own])
        self.kink_causes = np.roll(np.arange(system.inputs, width - n), self.pairs)
        """The cause of each kink. Pairs come first among the kinks, and last among the causes."""
        self.function = ImplicitFunction(self.rows, n)

    def _in_units(self, rows: Matrix) -> Matrix:
        """Scale the columns of rows without the fixed unknowns, and widen them to all causes."""
        values = rows.data * self._units[rows.indices]
        scaled = csr.of(values, rows.indices, rows.indptr, (rows.shape[0], len(self._units)))
        return csr.without_zeros(scaled)

    def direction(self, move: Vector) -> Vector:
        """Return a move's entries for the given unknowns, in their own units."""
        n = self.function.n
        given = np.zeros(self._given.unknowns)
        given[self._kept[:n]] = self._units[:n] * move[:n]
        return given

    def drift(self, other: LinearizedConditions, of_unknowns: bool) -> LinearOperator:
        """Return the map from a move to the change in the outputs' responses at a nearby point.

        To first order, C·move changes by ΔC·move − C·J⁺·ΔJ·move. With `of_unknowns`, only the part
        of ΔJ in the unknowns counts.
        """
        n = self.function.n

        def change(new: Matrix, old: Matrix) -> Matrix:
            rows = csr.subtract(new, old)
            rows = csr.keep_entries(rows, np.isfinite(rows.data))
            return self._in_units(csr.take_columns(rows, self._kept))

        given = self._given
        active = csr.scale_rows(change(other.active, given.active), self._row_scales[0])
        rows = active
        if self.pairs:
            first = csr.scale_rows(change(other.first, given.first), self._row_scales[1])
            second = csr.scale_rows(change(other.second, given.second), self._row_scales[2])
            rows = csr.stack([active, first + _SECOND_WEIGHT * second])
        if of_unknowns:
            rows = csr.keep_entries(rows, rows.indices < n)
        outputs = aslinearoperator(csr.take_columns(self.outputs, slice(n)))
        indirect = -outputs @ self.function.pseudoinverse() @ aslinearoperator(rows)
        if of_unknowns:
            return indirect
        return aslinearoperator(change(other.outputs, given.outputs)) + indirect

    def crossed(self, moves: Moves) -> Matrix:
        """Mark, in a CSR matrix of kinks by moves, where the move leaves the kink."""
        if not len(self.kink_causes):
            return csr.empty(0, len(moves.is_open))
        changes = moves.changes(csr.stack([self.first, self.second, self.switches]))
        kinks = np.concatenate([np.arange(self.pairs), np.arange(len(self.kink_causes))])
        return csr.product(csr.transposed(csr.selection(kinks, len(self.kink_causes))), changes)

    def mixed_move(self, kinks: Mask) -> ForwardMoves:
        """The response to a random mix of these kinks' causes."""
        amounts = kinks * np.random.default_rng(0).uniform(1, 2, len(kinks))
        return ForwardMoves.of_mixes(self.function, self.kink_causes, amounts[:, None])

    def null_moves(self) -> Matrix:
        """Two random vectors in the null space of J, along which the solution is not unique."""
        function = self.function
        null = np.random.default_rng(0).standard_normal((function.n, 2))
        null -= function.solve(function.matrix @ null)
        null[np.abs(null) < NULL_SPACE_NOISE] = 0.0
        return np.vstack([null, np.zeros((len(self._units) - function.n, 2))])
