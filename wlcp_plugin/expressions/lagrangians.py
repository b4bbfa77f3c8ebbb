"""The gradients of agents' Lagrangians, each in its agent's own variables, as symbolic rows."""

from collections import defaultdict
from copy import copy

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.derivatives import TapeBuilder, Terms, symbolic_partials
from wlcp_plugin.expressions.operations import MAX_NEW_OPERATIONS
from wlcp_plugin.expressions.recording import MINUS_ONE, ONE, Recording
from wlcp_plugin.expressions.sparse import BYTES_PER_PRODUCT, FEWER_LINKS
from wlcp_plugin.expressions.tape import Tape


class Influence:
    """Which entries of the extended point depend on each agent's variables.

    `matrix` has a row for each entry and a column for each agent. One more agent, the last, stands
    for all of them together.
    """

    def __init__(self, tape: Tape, owner: Indices, count: int) -> None:
        self.count = count + 1
        is_chosen = owner >= 0
        owners = np.full(2 * np.count_nonzero(is_chosen), count)
        owners[::2] = owner[is_chosen]
        pointers = csr.pointers_of(2 * is_chosen)
        direct = csr.of(np.ones(len(owners)), owners, pointers, (tape.n, self.count))
        self.matrix: Matrix = tape.pattern @ direct
        self.matrix.sort_indices()
        keys = self.keys(csr.entry_rows(self.matrix), self.matrix.indices)
        self._keys = np.concatenate([keys, [np.iinfo(np.int64).max]])

    def keys(self, columns: Indices, agents: Indices) -> Indices:
        """Number each pair of a column and an agent, ordered by column."""
        return columns * np.int64(self.count) + agents

    def entries(self, rows: Affine, agents: Indices) -> Mask:
        """For each stored entry of the rows, whether it depends on its row's agent."""
        keys = self.keys(rows.matrix.indices, agents.repeat(rows.lengths))
        return self._keys[self._keys.searchsorted(keys)] == keys

    def own_part(self, rows: Affine, agents: Indices) -> Matrix:
        """Return the matrix of those entries."""
        return csr.keep_entries(rows.matrix, self.entries(rows, agents))

    def moves(self, rows: Affine, agents: Indices) -> Mask:
        """For each row, whether it depends on the variables of its agent."""
        return csr.row_lengths(self.own_part(rows, agents)) > 0

    def on(self, rows: Affine) -> Matrix:
        """Return a matrix, rows by agents, that has an entry where a row depends on an agent."""
        return csr.product(absolute(rows.matrix), self.matrix)


class LagrangianGradients:
    """Each agent's Lagrangian, differentiated in its own variables.

    Agent i's Lagrangian is goals[i] − Σ_k λ_k·rows[k]. The sum is over the rows whose entry in
    `holders` is i, or is `len(goals)` for a constraint that all agents share.
    """

    def __init__(
        self,
        tape: Tape,
        influence: Influence,
        goals: Affine,
        rows: Affine,
        holders: Indices,
        name: Namer,
    ) -> None:
        self._recording = Recording(tape.arguments, goals, rows)
        arguments, goals, rows = self._recording.given
        tape = tape.with_arguments(arguments)
        sweep = _ReverseSweep(self._recording, tape, influence, len(rows), name)
        self._gradient, self._tape = sweep.run(goals, rows, holders)

    def refilled(self, tape: Tape, goals: Affine, rows: Affine) -> "LagrangianGradients | None":
        """Take other numbers in the same patterns. It is None if the derivatives' would change."""
        recording = self._recording.replayed(tape.arguments, goals, rows)
        if recording is None:
            return None
        other = copy(self)
        other._recording = recording
        return other

    def gradient(self) -> Affine:
        """Return a row for each variable of the given tape, over the longer one."""
        return self._recording.numbers(self._gradient)

    def tape(self) -> Tape:
        """Return the longer tape. Its variables are the given tape's, and then the multipliers."""
        return self._tape.with_arguments(self._recording.numbers(self._tape.arguments))


class _ReverseSweep:
    """Propagates adjoints from the Lagrangians down to the variables.

    This is reverse-mode differentiation, done symbolically. One sweep serves all the agents, a
    level of the tape at a time. For linear and quadratic terms it comes to a few products of sparse
    matrices, and adds no operation.

    An adjoint is the derivative of one agent's Lagrangian in one entry of the extended point, as a
    symbolic row. It is complete once all deeper operations have contributed to it. All rows hold
    references to the numbers of the `recording`.
    """

    def __init__(
        self, recording: Recording, tape: Tape, influence: Influence, multipliers: int, name: Namer
    ) -> None:
        self._recording = recording
        self._tape = tape
        self._influence = influence
        self._name = name
        agent_counts = csr.row_lengths(influence.on(tape.arguments))
        # An argument needs its partial derivative once, and a product with each agent's adjoint.
        room = int(agent_counts.sum() + MAX_NEW_OPERATIONS * np.count_nonzero(agent_counts))
        self._builder = TapeBuilder(tape, multipliers, room)
        self._partials, self._is_smooth = symbolic_partials(
            self._builder, recording, tape, agent_counts > 0
        )
        self._pending: dict[int, list[tuple[Indices, Vector, Affine]]] = defaultdict(list)
        """For each depth, the terms of its adjoints: their keys, coefficients and rows."""

    def run(self, goals: Affine, rows: Affine, holders: Indices) -> tuple[Affine, Tape]:
        builder = self._builder
        n = self._tape.n
        count = len(goals)
        multipliers = builder.columns(np.arange(n, builder.n))
        negated = multipliers.with_numbers(np.full(len(rows), MINUS_ONE), multipliers.constant)
        seeds = Affine.stack(builder.constants(np.full(count, ONE)), negated)
        agents = np.concatenate([np.arange(count), holders])
        self._pending[0].append((holders[:0], np.zeros(0), Affine.empty(builder.width)))
        self._propagate(self._influence.own_part(Affine.stack(goals, rows), agents), agents, seeds)
        for depth in range(len(self._tape.graph.by_depth), 0, -1):
            if depth in self._pending:
                keys, coefficients, terms = self._collect(depth)
                distinct = np.unique(keys)
                targets = distinct.searchsorted(keys)
                adjoints = self._recording.sums(terms, targets, coefficients, len(distinct))
                self._chain_rule(*np.divmod(distinct, self._influence.count), adjoints)
        keys, coefficients, terms = self._collect(0)
        gradient = self._recording.sums(terms, keys // self._influence.count, coefficients, n)
        tape = builder.finish()
        return gradient.cut(tape.n + len(tape)), tape

    def _propagate(self, entries: Matrix, agents: Indices, adjoints: Affine) -> None:
        """For each entry, add its row's adjoint × its coefficient to the adjoint of its column."""
        sources = csr.entry_rows(entries)
        needed = BYTES_PER_PRODUCT * float(adjoints.lengths[sources].sum())
        require_memory(needed, "Deriving the agents' conditions", FEWER_LINKS)
        keys = self._influence.keys(entries.indices, agents[sources])
        depths = self._tape.graph.depths[entries.indices]
        for depth in np.unique(depths).tolist():
            alike = (depths == depth).nonzero()[0]
            terms = adjoints[sources[alike]]
            self._pending[depth].append((keys[alike], entries.data[alike], terms))

    def _collect(self, depth: int) -> tuple[Indices, Vector, Affine]:
        keys, coefficients, terms = zip(*self._pending.pop(depth), strict=True)
        return np.concatenate(keys), np.concatenate(coefficients), Affine.stack(*terms)

    def _chain_rule(self, columns: Indices, agents: Indices, adjoints: Affine) -> None:
        """Pass adjoint × ∂f/∂a from each operation f to each of its arguments a."""
        tape = self._tape
        operations = columns - tape.n
        counts = tape.counts[operations]
        sources = np.arange(len(operations)).repeat(counts)
        arguments = csr.ranges(tape.starts[operations], counts)
        entries = self._influence.own_part(tape.arguments[arguments], agents[sources])
        moved = csr.row_lengths(entries).nonzero()[0]
        sources = sources[moved]
        arguments = arguments[moved]
        is_smooth = self._is_smooth[arguments]
        if not is_smooth.all():
            k = sources[is_smooth.argmin()]
            raise ModelError(
                f"{tape.describe(int(operations[k]))} has a kink or a jump in the choices of "
                f"{self._name(int(agents[k]))}, whose problem must be smooth. Give the term a "
                "variable of its own, and an inequality for each of its pieces."
            )
        outer = Terms(self._builder, self._recording, adjoints[sources], operations[sources])
        products = outer * self._partials[arguments]
        self._propagate(csr.take_rows(entries, moved), agents[sources], products.rows)
