"""A tape on which every agent deviates alone, all at once."""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.lagrangians import Influence
from wlcp_plugin.expressions.tape import Tape


class UnilateralTape:
    """Each agent's rows in its own variables, with all else given.

    The variables are the `choices`. Each agent gets a copy of the operations that its rows need and
    its variables move. So one evaluation shows what each agent would get by deviating alone.
    """

    def __init__(
        self, tape: Tape, influence: Influence, choices: Indices, rows: Affine, agents: Indices
    ) -> None:
        """`rows` belong to these `agents`, whose variables are among the `choices`.

        Only the patterns of the tape and the rows are kept.
        """
        owners = influence.matrix.indices[influence.matrix.indptr[choices]]
        keys = _moved_operations(tape, influence, rows, agents)
        columns, of_operations = np.divmod(keys, influence.count)
        self.owners = np.concatenate([owners, of_operations])
        """The agent of each column."""
        operations = columns - tape.n
        counts = tape.counts[operations]
        arguments = csr.ranges(tape.starts[operations], counts)
        # The copies' arguments and then the rows, taken from the tape's arguments and the rows.
        self._sources = np.concatenate([arguments, len(tape.arguments) + np.arange(len(rows))])
        both = Affine.stack(tape.arguments, rows)
        numbered = csr.with_values(both.matrix, np.arange(len(both.matrix.data)))
        everything = Affine.adopt(numbered, both.constant)[self._sources]
        of_everything = np.concatenate([of_operations.repeat(counts), agents])
        is_own = influence.entries(everything, of_everything)
        # The values of these two matrices are positions among the entries of `both`.
        self._given = csr.keep_entries(everything.matrix, ~is_own)
        own = csr.keep_entries(everything.matrix, is_own)
        known = np.concatenate([influence.keys(choices, owners), keys])
        wanted = influence.keys(own.indices, of_everything.repeat(csr.row_lengths(own)))
        own = csr.of(own.data, known.searchsorted(wanted), own.indptr, (own.shape[0], len(known)))
        positions = Affine.adopt(own, everything.constant)
        self.pattern = Tape(
            positions, tape.names[operations], counts.cumsum() - counts, counts, str
        )
        """The copies, with positions in place of numbers."""
        self._rows = positions[np.arange(len(arguments), len(positions))]

    def given(self, tape: Tape, rows: Affine, x: Vector) -> tuple[Tape, Affine]:
        """Return the copies and their rows, with these numbers and with all else as at x."""
        entries = np.concatenate([tape.arguments.matrix.data, rows.matrix.data])
        constant = np.concatenate([tape.arguments.constant, rows.constant])[self._sources]
        constant += csr.with_values(self._given, entries[self._given.data]) @ tape.extend(x)
        arguments = self.pattern.arguments
        count = len(arguments)
        arguments = arguments.with_numbers(entries[arguments.matrix.data], constant[:count])
        rows = self._rows.with_numbers(entries[self._rows.matrix.data], constant[count:])
        return self.pattern.with_arguments(arguments), rows


def _moved_operations(tape: Tape, influence: Influence, rows: Affine, agents: Indices) -> Indices:
    """Return the keys of the operations that each agent's rows need and its variables move."""
    keys = np.zeros(0, dtype=np.int64)
    while len(rows):
        own = influence.own_part(rows, agents)
        moved = influence.keys(own.indices, agents.repeat(csr.row_lengths(own)))
        reached = np.concatenate([keys, moved[own.indices >= tape.n]])
        distinct, first = np.unique(reached, return_index=True)
        columns, agents = np.divmod(distinct[first >= len(keys)], influence.count)
        keys = distinct
        operations = columns - tape.n
        counts = tape.counts[operations]
        rows = tape.arguments[csr.ranges(tape.starts[operations], counts)]
        agents = agents.repeat(counts)
    return keys
