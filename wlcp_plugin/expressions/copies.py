"""Tapes that evaluate many copies of some operations at once."""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.derivatives import Influence
from wlcp_plugin.expressions.tape import Tape


class UnilateralTape:
    """Each agent's rows in its own variables, with all else given.

    The variables are the `choices`. Each agent gets a copy of the operations that its rows need and
    its variables move. So one evaluation shows what each agent would get by deviating alone.
    """

    def __init__(
        self, influence: Influence, choices: Indices, rows: Affine, agents: Indices
    ) -> None:
        """`rows` belong to these `agents`, whose variables are among the `choices`."""
        tape = influence.tape
        self._original = tape
        owners = influence.matrix[choices][:, :-1].indices
        keys = np.zeros(0, dtype=np.int64)
        users = rows
        of_users = agents
        while len(users):
            moved = influence.keys(users.matrix.indices, np.repeat(of_users, users.lengths))
            moved = moved[influence.entries(users, of_users) & (users.matrix.indices >= tape.n)]
            new = np.setdiff1d(moved, keys)
            keys = np.union1d(keys, new)
            users, of_users = self._arguments(*np.divmod(new, influence.count))
        columns, of_operations = np.divmod(keys, influence.count)
        self._operations = columns - tape.n
        self.owners = np.append(owners, of_operations)
        """The agent of each column."""
        arguments, of_arguments = self._arguments(columns, of_operations)
        everything = Affine.stack(arguments, rows)
        of_everything = np.append(of_arguments, agents)
        self._count = len(arguments)

        is_own = influence.entries(everything, of_everything)
        entries = everything.matrix.tocoo()
        known = np.append(influence.keys(choices, owners), keys)
        wanted = influence.keys(entries.col[is_own], of_everything[entries.row[is_own]])
        places = entries.row[is_own], np.searchsorted(known, wanted)
        self._own = sp.csr_array((entries.data[is_own], places), (len(everything), len(known)))
        places = entries.row[~is_own], entries.col[~is_own]
        given = sp.csr_array((entries.data[~is_own], places), entries.shape)
        self._given = Affine(given, everything.constant)

    def _arguments(self, columns: Indices, agents: Indices) -> tuple[Affine, Indices]:
        """Return the arguments of the operations in these columns, and the agent of each."""
        tape = self._original
        operations = columns - self._original.n
        counts = tape.counts[operations]
        return tape.arguments[ranges(tape.starts[operations], counts)], np.repeat(agents, counts)

    def given(self, x: Vector) -> tuple[Tape, Affine]:
        """Return the tape and the rows, if all else is as at x."""
        original = self._original
        everything = Affine(self._own, self._given(original.extend(x)))
        counts = original.counts[self._operations]
        names = original.names[self._operations]
        tape = Tape(everything, names, np.cumsum(counts) - counts, counts, str)
        return tape, everything[np.arange(self._count, len(everything))]


class RepeatedTape:
    """A tape at `count` points at once. Each array has a row for each point."""

    def __init__(self, tape: Tape, count: int) -> None:
        self._n = tape.n
        self._count = count
        matrix = tape.arguments.matrix
        identity = sp.eye_array(count)
        blocks = [
            sp.kron(identity, part, "csr") for part in (matrix[:, : tape.n], matrix[:, tape.n :])
        ]
        arguments = Affine(sp.hstack(blocks, format="csr"), np.tile(tape.arguments.constant, count))
        counts = np.tile(tape.counts, count)
        names = np.tile(tape.names, count)
        self._tape = Tape(arguments, names, np.cumsum(counts) - counts, counts, str)

    def extend(self, points: Matrix) -> Matrix:
        return self._as_rows(self._tape.extend(points.ravel()))

    def gradients(self, extended: Matrix, weights: Vector) -> Matrix:
        """Differentiate `weights` @ the extended point in the variables."""
        weights = np.broadcast_to(weights, extended.shape)
        adjoints = self._tape.adjoints(self._as_vector(extended), self._as_vector(weights))
        return adjoints[: self._tape.n].reshape(self._count, self._n)

    def _as_rows(self, vector: Vector) -> Matrix:
        return np.hstack(
            [part.reshape(self._count, -1) for part in np.split(vector, [self._tape.n])]
        )

    def _as_vector(self, rows: Matrix) -> Vector:
        return np.append(rows[:, : self._n], rows[:, self._n :])
