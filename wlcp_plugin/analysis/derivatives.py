"""Sensitivity of a solution by the implicit function theorem, and where that does not apply.

The active conditions, linearised, are J·dx + B·dp = 0 in the unknowns x and the inputs p. One
factorisation gives the least-squares *move* dx for each input, even if J is singular. An output has
a derivative if that move satisfies every condition, the output is constant on the null space of J,
and the move crosses no kink that affects the output. A *kink* is a degenerate pair, whose sides are
both zero, or a nonsmooth term at a point where it has no derivative.

The tests are written on `Moves`. With fewer outputs than inputs they run in reverse mode first, and
then in forward mode for just those inputs that it leaves open.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator

from wlcp_plugin.analysis.linearization import NULL_SPACE_NOISE, LinearizedConditions, ScaledSystem
from wlcp_plugin.analysis.moves import (
    ROUNDING_ERROR,
    ForwardMoves,
    Moves,
    ReverseMoves,
    Tolerance,
    batches,
    row_norms,
)
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.core.matching import connected_parts

# The change allowed in a derivative within the solution's own error. More than this suggests a
# singular Jacobian, and so an infinite derivative.
_SAME_SOLUTION = Tolerance(0.05, 1e-6)
# The change allowed in a derivative between neighbouring solutions.
_OTHER_SOLUTION = Tolerance(1e-6, 1e-6)
# The change allowed in a difference of two terms that counts as constant: 1e-6 of either.
_CONSTANT = Tolerance(5e-7, ROUNDING_ERROR.of_largest)
# Reverse mode's probes take about as long as so many inputs do in forward mode.
_REVERSE_OVERHEAD = 16
# Reverse mode holds several arrays as large as the table, which may have up to so many entries.
_MAX_REVERSE_ENTRIES = 1e7
# Each kink takes a solve, and each branch of a group a dense SVD. With more kinks, or a larger
# group, the kinks are taken to be irregular, which can only withhold derivatives.
_MAX_KINKS = 1000
_LARGEST_GROUP = 200
# All 2^k branches of a group of up to k pairs are tested. A larger group gets 2^k random ones.
_MAX_ENUMERATED = 6


class TotalDerivatives(NamedTuple):
    """The derivatives of the outputs in the inputs, and the reasons why some do not exist."""

    values: Matrix
    """A row for each output and a column for each input. NaN where there is no derivative."""
    not_unique: Mask
    """The outputs that differ between neighbouring solutions."""
    crossed: Indices
    """The kinks that some input crosses. The pairs are numbered first, then the nonsmooth terms."""
    discontinuous: Mask
    """The inputs for which any change leaves no solution nearby, or moves it infinitely fast."""


Patterns: TypeAlias = Callable[[], tuple[Matrix, Matrix]]
"""Gives the sparsity, in the unknowns, of the conditions and of the outputs, with the entries that
happen to be zero here. The active rows come first, then the degenerate pairs."""

Nearby: TypeAlias = Callable[[Vector | None], LinearizedConditions | None]
"""Linearises again, a short step along a direction or, given None, at a point within the
solution's own error. Returns None for a linear model."""


def differentiate(
    system: LinearizedConditions, patterns: Patterns, nearby: Nearby
) -> TotalDerivatives:
    """The derivatives of the system's outputs in its inputs."""
    scaled = ScaledSystem(system)
    analysis = _Analysis(scaled, patterns, nearby)
    outputs = system.outputs.shape[0]
    inputs = system.inputs
    values = np.empty((outputs, inputs))
    varies = np.zeros(outputs, dtype=bool)
    crossed = np.zeros(len(scaled.kink_causes), dtype=bool)
    discontinuous = np.zeros(inputs, dtype=bool)
    is_open = np.ones(inputs, dtype=bool)

    def record(moves: Moves, causes: Indices) -> None:
        found = analysis.judge(moves)
        is_decided = ~moves.is_open
        decided = causes[is_decided]
        values[:, decided] = found.values[:, is_decided]
        varies[found.varies[:, is_decided].any(axis=1)] = True
        crossed[found.crossed @ is_decided > 0] = True
        discontinuous[decided] = found.discontinuous[is_decided]
        is_open[decided] = False

    if outputs + _REVERSE_OVERHEAD < inputs and values.size <= _MAX_REVERSE_ENTRIES:
        record(ReverseMoves(scaled.function, inputs), np.arange(inputs))
    for causes in batches(is_open.nonzero()[0]):
        record(ForwardMoves.of_each(scaled.function, causes), causes)
    values[analysis.not_unique] = np.nan
    not_unique = analysis.not_unique | varies
    return TotalDerivatives(values + 0.0, not_unique, crossed.nonzero()[0], discontinuous)


def are_constant(system: LinearizedConditions, patterns: Patterns, nearby: Nearby) -> bool:
    """Whether all the derivatives exist and are zero, as one random mix of inputs shows."""
    scaled = ScaledSystem(system)
    analysis = _Analysis(scaled, patterns, nearby)
    function = scaled.function
    inputs = np.arange(system.inputs)
    # Each input counts alike, whatever its units.
    pushes = row_norms(function.of_causes, scaled.rows.shape[0])[inputs]
    mix = np.random.default_rng(0).uniform(1, 2, len(inputs)) / np.where(pushes, pushes, 1.0)
    move = ForwardMoves.of_mixes(function, inputs, mix[:, None])
    values = analysis.judge(move).values
    if analysis.not_unique.any() or np.isnan(values).any():
        return False
    return not move.exceed(values, scaled.outputs, _CONSTANT).any()


class _Judgement(NamedTuple):
    """What follows from some moves. Each field has a column for each move."""

    values: Matrix
    varies: Mask
    """Where an output's derivative differs between neighbouring solutions."""
    crossed: Matrix
    discontinuous: Mask


class _Analysis:
    """The tests for each way in which a derivative can fail to exist."""

    def __init__(self, system: ScaledSystem, patterns: Patterns, nearby: Nearby) -> None:
        self._system = system
        self._patterns = patterns
        outputs = system.outputs
        self._groups, self._effects, self._is_regular = _kink_groups(system)
        here = nearby(None)
        self._drift_here = None if here is None else system.drift(here, of_unknowns=True)

        # Other solutions lie along the null space, and may lie beyond the irregular kinks.
        null = system.null_moves()
        away = null[:, 0]
        if not self._is_regular.all():
            away = away + system.mixed_move(~self._is_regular[self._groups]).entries[:, 0]
        direction = system.direction(away)
        there = nearby(direction) if direction.any() else None
        self._drift_there = None if there is None else system.drift(there, of_unknowns=False)

        magnitudes = absolute(outputs)
        noise = 10 * NULL_SPACE_NOISE * (magnitudes @ np.abs(null))
        self.not_unique = (np.abs(outputs @ null) > noise).any(axis=1)
        """The outputs that differ between neighbouring solutions."""
        self.not_unique |= self._effects @ (1.0 * ~self._is_regular) > 0
        self.not_unique |= self._differs(ForwardMoves(null, system.function.n)).any(axis=1)

    def judge(self, moves: Moves) -> _Judgement:
        """Find the outputs' derivatives along these moves, with NaN where there is none."""
        system = self._system
        values = moves.responses(system.outputs)
        violated = moves.changes(system.rows)
        crossed = system.crossed(moves)
        is_affected = np.zeros(values.shape, dtype=bool)
        if violated.nnz or crossed.nnz:
            is_affected = self._affected(violated, crossed)
        is_singular = self._is_singular(moves)
        differs = self._differs(moves)
        discontinuous = np.logical_or.reduce(is_singular, axis=0)
        discontinuous[violated.indices] = True
        values[is_affected | is_singular | differs] = np.nan
        return _Judgement(values, differs & ~is_affected, crossed, discontinuous)

    def _affected(self, violated: Matrix, crossed: Matrix) -> Mask:
        """Mark the outputs that follow a crossed kink, or are connected to a violated row."""
        pairs = self._system.pairs
        # Past an irregular kink, the solution may jump anywhere in its connected component.
        is_irregular = ~self._is_regular[self._groups[:pairs]]
        irregular = csr.scale_rows(csr.take_rows(crossed, slice(pairs)), is_irregular)
        height, width = violated.shape
        jumps = violated + csr.stack([csr.empty(height - pairs, width), irregular])
        outputs_by_part, parts_by_row = self._connections
        members = csr.selection(self._groups, len(self._is_regular)).T
        affected = outputs_by_part @ (parts_by_row @ jumps) + self._effects @ (members @ crossed)
        return affected.toarray() > 0

    @cached_property
    def _connections(self) -> tuple[Matrix, Matrix]:
        """Two matrices whose product marks, for each row, the outputs in its connected part."""
        links, involved = self._patterns()
        count, part = connected_parts(links)
        rows, columns = np.split(part, [links.shape[0]])
        return involved @ csr.selection(columns, count), csr.selection(rows, count).T

    def _is_singular(self, moves: Moves) -> Mask:
        """Where the solution's own error changes a derivative, through those in the unknowns."""
        outputs = self._system.outputs
        through_unknowns = csr.keep_entries(outputs, outputs.indices < self._system.function.n)
        return _drifts(moves, self._drift_here, through_unknowns, _SAME_SOLUTION)

    def _differs(self, moves: Moves) -> Mask:
        """Where a derivative is another at a neighbouring solution."""
        return _drifts(moves, self._drift_there, self._system.outputs, _OTHER_SOLUTION)


def _drifts(moves: Moves, drift: LinearOperator | None, rows: Matrix, tolerance: Tolerance) -> Mask:
    if drift is None:
        return np.zeros((rows.shape[0], len(moves.is_open)), dtype=bool)
    return moves.exceed(moves.responses(drift), rows, tolerance)


def _kink_groups(system: ScaledSystem) -> tuple[Indices, Matrix, Mask]:
    """Each kink's group, the outputs that each group affects, and which groups are regular.

    Kinks are in one group if the cause of one moves the other. A regular group has exactly one
    solution branch in every direction.
    """
    count = len(system.kink_causes)
    outputs = system.outputs
    if not count:
        return np.zeros(0, dtype=np.intp), csr.empty(outputs.shape[0], 0), np.zeros(0, dtype=bool)
    if count > _MAX_KINKS:
        effects = system.mixed_move(np.ones(count, dtype=bool)).changes(outputs)
        return np.zeros(count, dtype=np.intp), effects, np.zeros(1, dtype=bool)
    links = []
    effects = []
    responses = []
    is_met = np.ones(count, dtype=bool)
    for kinks in batches(np.arange(count)):
        moves = ForwardMoves.of_each(system.function, system.kink_causes[kinks])
        links.append(system.crossed(moves))
        effects.append(moves.changes(outputs))
        responses.append(moves.responses(system.first))
        is_met[kinks[moves.changes(system.rows).indices]] = False
    size, groups = connected_components(sp.hstack(links, format="csr"), directed=False)
    response = np.hstack(responses)
    is_regular = np.ones(size, dtype=bool)
    for group in np.unique(groups[: system.pairs]):
        own = np.flatnonzero(groups[: system.pairs] == group)
        is_regular[group] = _is_coherently_oriented(response[np.ix_(own, own)])
    is_regular[groups[~is_met]] = False
    return groups, sp.hstack(effects, format="csr") @ csr.selection(groups, size), is_regular


def _is_coherently_oriented(first: Matrix) -> bool:
    """Whether all branches are nonsingular, with determinants of one sign (coherent orientation).

    A branch chooses, for each degenerate pair, the side that stays zero. If the test holds, the
    piecewise linear system has one solution for any right-hand side. `first` is the response of the
    first sides to t. In a large group, only a sample of the branches is tested.
    """
    size = len(first)
    if size > _LARGEST_GROUP:
        return False
    choices: Vector = np.array([*product((0.0, 1.0), repeat=min(size, _MAX_ENUMERATED))])
    if size > _MAX_ENUMERATED:
        choices = np.random.default_rng(0).random((len(choices), size)).round()
        choices[:2] = [[0.0], [1.0]]
    branches = np.where(choices[:, :, None], first, np.eye(size) - first)
    is_regular = np.linalg.svd(branches, compute_uv=False).min() > ROUNDING_ERROR.of_terms
    return bool(is_regular and len(set(np.linalg.slogdet(branches)[0].tolist())) == 1)
