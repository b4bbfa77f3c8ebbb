"""Symbolic derivatives, which are appended to a tape: partials, agents' gradients and Hessians."""

from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.operations import MAX_NEW_OPERATIONS, OPERATIONS
from wlcp_plugin.expressions.sparse import FEWER_LINKS, FactoredJacobian, checked_product
from wlcp_plugin.expressions.tape import Tape


class TapeBuilder:
    """A copy of a tape with `extra` more variables, and `room` to append so many operations.

    All its rows have `width` columns: the variables, the old operations, and then the room.
    """

    def __init__(self, tape: Tape, extra: int, room: int) -> None:
        self._tape = tape
        self.n = tape.n + extra
        self._end = self.n + len(tape)
        self.width = self._end + room
        self.arguments = tape.arguments.widened(self._end, room).widened(tape.n, extra)
        self._parts = [(self.arguments, tape.names, tape.counts, np.arange(len(tape)))]

    def columns(self, columns: Indices) -> Affine:
        return Affine.of_columns(columns, self.width)

    def constants(self, values: Vector) -> Affine:
        return Affine(sp.csr_array((len(values), self.width)), values)

    def add(self, name: str, arguments: list[Affine], origins: Indices) -> Affine:
        """Append one operation for each row of the arguments, and return their values as rows.

        `origins` are the operations that are being differentiated, after which messages name them.
        """
        count = len(origins)
        arity = len(arguments)
        rows = Affine.stack(*arguments)[np.arange(arity * count).reshape(arity, -1).T.ravel()]
        self._parts.append((rows, np.full(count, name), np.full(count, arity), origins))
        self._end += count
        return self.columns(np.arange(self._end - count, self._end))

    def finish(self) -> Tape:
        rows = Affine.stack(*(part[0] for part in self._parts)).cut(self._end)
        names, counts, origins = (np.concatenate([p[k] for p in self._parts]) for k in (1, 2, 3))
        count = len(self._tape)
        describe = self._tape.describe

        def name(k: int) -> str:
            return describe(k) if k < count else f"the derivative of {describe(int(origins[k]))}"

        return Tape(rows, names, np.cumsum(counts) - counts, counts, name)


class Terms:
    """A vector of symbolic expressions, on which arithmetic acts entry by entry.

    A result that is not affine is appended to the builder's tape as a new operation.
    """

    def __init__(self, builder: TapeBuilder, rows: Affine, origins: Indices) -> None:
        self._builder = builder
        self.rows = rows
        self._origins = origins

    def apply(self, name: str, *others: Any) -> "Terms":
        """Apply the operation `name`, with these terms as its first argument."""
        arguments = [self._as_terms(argument).rows for argument in (self, *others)]
        return self._as_terms(self._builder.add(name, arguments, self._origins))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, first: Any, *others: Any) -> "Terms":
        """NumPy calls this for `np.cos(terms)` and the like, which then append that operation."""
        names = {operation.value: name for name, operation in OPERATIONS.items()}
        return self._as_terms(first).apply(names[ufunc], *others)

    def __add__(self, other: Any) -> "Terms":
        ours = self.rows
        theirs = self._as_terms(other).rows
        return self._as_terms(Affine(ours.matrix + theirs.matrix, ours.constant + theirs.constant))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Terms":
        return self + -other

    def __rsub__(self, other: Any) -> "Terms":
        return -self + other

    def __neg__(self) -> "Terms":
        return self * -1.0

    def __mul__(self, other: Any) -> "Terms":
        ours = self.rows
        theirs = self._as_terms(other).rows
        is_affine = (ours.lengths == 0) | (theirs.lengths == 0)
        scaled = ours.times(theirs.constant * is_affine)
        matrix = scaled.matrix + theirs.times(ours.constant * is_affine).matrix
        return self._where(~is_affine, "prod", theirs) + Affine(matrix, scaled.constant)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Terms":
        return self.apply("div", other) if isinstance(other, Terms) else self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Terms":
        return self**-1 * other

    def __pow__(self, other: Any) -> "Terms":
        exponent = self._as_terms(other).rows
        is_zero, is_one = ((exponent.lengths == 0) & (exponent.constant == k) for k in (0, 1))
        affine_powers = self.rows.times(1.0 * is_one).minus(-1.0 * is_zero)
        return self._where(~(is_zero | is_one), "pow", exponent) + affine_powers

    def _where(self, chosen: Mask, name: str, second: Affine) -> "Terms":
        """Apply the operation in the chosen rows, and give zero in the others."""
        rows = np.flatnonzero(chosen)
        added = self._builder.add(name, [self.rows[rows], second[rows]], self._origins[rows]).matrix
        entries = added.data, added.indices, np.append(0, np.cumsum(chosen))
        matrix = sp.csr_array(entries, self.rows.matrix.shape)
        return self._as_terms(Affine(matrix, np.zeros(len(chosen))))

    def _as_terms(self, value: Any) -> "Terms":
        if isinstance(value, int | float):
            value = self._builder.constants(np.full(len(self.rows), float(value)))
        return value if isinstance(value, Terms) else Terms(self._builder, value, self._origins)


def symbolic_partials(builder: TapeBuilder, tape: Tape, wanted: Mask) -> tuple[Affine, Mask]:
    """Form the partial derivative of each operation in each of its arguments, as a row.

    The mask tells which were formed. The other rows are zero: the argument is not `wanted`, or its
    operation is not smooth in it.
    """
    found = [builder.constants(np.zeros(1))]
    place = np.zeros(len(wanted), dtype=np.intp)
    end = 1
    for name in np.unique(tape.names):
        alike = np.flatnonzero(tape.names == name)
        formulas = OPERATIONS[name].symbolic
        for position, formula in enumerate(formulas):
            chosen = alike[wanted[tape.starts[alike] + position]]
            if formula is None or not chosen.size:
                continue
            given = [builder.arguments[tape.starts[chosen] + k] for k in range(len(formulas))]
            values = builder.columns(builder.n + chosen)
            found.append(formula(*(Terms(builder, r, chosen) for r in (values, *given))).rows)
            place[tape.starts[chosen] + position] = end + np.arange(len(chosen))
            end += len(chosen)
    return Affine.stack(*found)[place], place > 0


class Influence:
    """Which entries of the extended point depend on each agent's variables.

    `matrix` has a row for each entry and a column for each agent. One more agent, the last, stands
    for all of them together.
    """

    def __init__(self, tape: Tape, owner: Indices, count: int) -> None:
        self.tape = tape
        self.count = count + 1
        chosen = np.flatnonzero(owner >= 0)
        owners = np.append(owner[chosen], np.full(len(chosen), count))
        places = np.tile(chosen, 2), owners
        direct = sp.csr_array((np.ones(len(owners)), places), (tape.n, self.count))
        self.matrix: Matrix = sp.csr_array(tape.pattern @ direct).sorted_indices()
        entries = self.matrix.tocoo()
        self._keys = np.append(self.keys(entries.row, entries.col), np.iinfo(np.int64).max)

    def keys(self, columns: Indices, agents: Indices) -> Indices:
        """Number each pair of a column and an agent, ordered by column."""
        return columns.astype(np.int64) * self.count + agents

    def entries(self, rows: Affine, agents: Indices) -> Mask:
        """For each stored entry of the rows, whether it depends on its row's agent."""
        keys = self.keys(rows.matrix.indices, np.repeat(agents, rows.lengths))
        return self._keys[np.searchsorted(self._keys, keys)] == keys

    def moves(self, rows: Affine, agents: Indices) -> Mask:
        """For each row, whether it depends on the variables of its agent."""
        moved = np.append(0, np.cumsum(self.entries(rows, agents)))
        return np.diff(moved[rows.matrix.indptr]) > 0


def lagrangian_gradients(
    influence: Influence, goals: Affine, rows: Affine, holders: Indices, name: Namer
) -> tuple[Affine, Tape]:
    """Differentiate each agent's Lagrangian in its own variables, as rows over a longer tape.

    Agent i's Lagrangian is goals[i] − Σ_k λ_k·rows[k]. The sum is over the rows whose entry in
    `holders` is i, or is `len(goals)` for a constraint that all agents share. The multipliers λ are
    new variables, placed after the tape's own.
    """
    return _ReverseSweep(influence, len(rows), name).run(goals, rows, holders)


class _ReverseSweep:
    """Propagates adjoints from the Lagrangians down to the variables.

    This is reverse-mode differentiation, done symbolically. One sweep serves all the agents, a
    level of the tape at a time. For linear and quadratic terms it comes to a few products of sparse
    matrices, and adds no operation.

    An adjoint is the derivative of one agent's Lagrangian in one entry of the extended point, as a
    symbolic row. It is complete once all deeper operations have contributed to it.
    """

    def __init__(self, influence: Influence, multipliers: int, name: Namer) -> None:
        self._influence = influence
        tape = influence.tape
        self._tape = tape
        self._name = name
        agent_counts = np.diff((abs(tape.arguments.matrix) @ influence.matrix).indptr)
        # An argument needs its partial derivative once, and a product with each agent's adjoint.
        room = int(agent_counts.sum() + MAX_NEW_OPERATIONS * np.count_nonzero(agent_counts))
        self._builder = TapeBuilder(tape, multipliers, room)
        self._partials, self._is_smooth = symbolic_partials(self._builder, tape, agent_counts > 0)
        # The variables are at depth 0.
        self._depth = np.zeros(tape.n + len(tape), dtype=np.intp)
        for depth, members in enumerate(tape.by_depth(), 1):
            self._depth[tape.n + members] = depth
        self._pending: dict[int, list[tuple[Indices, Affine]]] = defaultdict(list)

    def run(self, goals: Affine, rows: Affine, holders: Indices) -> tuple[Affine, Tape]:
        builder = self._builder
        n = self._tape.n
        count = len(goals)
        ones = builder.constants(np.ones(count))
        self._pending[0].append((holders[:0], ones[holders[:0]]))
        self._propagate(goals, np.arange(count), ones)
        multipliers = builder.columns(np.arange(n, builder.n))
        self._propagate(rows, holders, multipliers.times(-np.ones(len(rows))))
        for depth in range(self._depth.max(initial=0), 0, -1):
            if depth in self._pending:
                self._chain_rule(*self._collect(depth))
        variables, _, adjoints = self._collect(0)
        tape = builder.finish()
        gradient = _sums(adjoints, variables, np.arange(len(adjoints)), np.ones(len(adjoints)), n)
        return gradient.cut(tape.n + len(tape)), tape

    def _propagate(self, rows: Affine, agents: Indices, adjoints: Affine) -> None:
        """Add adjoint × coefficient to each column of a row that depends on the row's agent."""
        influence = self._influence
        entries = rows.matrix.tocoo()
        moved = influence.entries(rows, agents)
        sources = entries.row[moved]
        columns = entries.col[moved]
        keys, targets = np.unique(influence.keys(columns, agents[sources]), return_inverse=True)
        sums = _sums(adjoints, targets, sources, entries.data[moved], len(keys))
        depths = self._depth[keys // influence.count]
        for depth in np.unique(depths).tolist():
            alike = np.flatnonzero(depths == depth)
            self._pending[depth].append((keys[alike], sums[alike]))

    def _collect(self, depth: int) -> tuple[Indices, Indices, Affine]:
        """Return the columns of one depth, their agents, and the complete adjoint of each."""
        keys, parts = zip(*self._pending.pop(depth), strict=True)
        distinct, targets = np.unique(np.concatenate(keys), return_inverse=True)
        sources = np.arange(len(targets))
        ones = np.ones(len(targets))
        adjoints = _sums(Affine.stack(*parts), targets, sources, ones, len(distinct))
        return *np.divmod(distinct, self._influence.count), adjoints

    def _chain_rule(self, columns: Indices, agents: Indices, adjoints: Affine) -> None:
        """Pass adjoint × ∂f/∂a from each operation f to each of its arguments a."""
        tape = self._tape
        operations = columns - self._tape.n
        sources = np.repeat(np.arange(len(operations)), tape.counts[operations])
        arguments = ranges(tape.starts[operations], tape.counts[operations])
        moved = self._influence.moves(tape.arguments[arguments], agents[sources])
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
        outer = Terms(self._builder, adjoints[sources], operations[sources])
        products = outer * self._partials[arguments]
        self._propagate(tape.arguments[arguments], agents[sources], products.rows)


def _sums(rows: Affine, targets: Indices, sources: Indices, weights: Vector, count: int) -> Affine:
    """Form `count` sums, in which `targets[k]` gets `weights[k] * rows[sources[k]]`."""
    needed = 40.0 * rows.lengths[sources].sum()
    require_memory(needed, "Deriving the agents' conditions", FEWER_LINKS)
    matrix = sp.csr_array((weights, (targets, sources)), (count, len(rows)))
    return Affine(matrix @ rows.matrix, matrix @ rows.constant)


class Hessian:
    """The Hessian of a weighted sum of a tape's operations, such as a Lagrangian.

        H = Σ adjoint(f) · ∇(∂f/∂a) ∇a', over the arguments a of each operation f.

    The partials ∂f/∂a are symbolic, on a longer tape. An operation with a kink, such as abs, is
    linear on either side of it, and adds nothing.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        varies = tape.arguments.lengths > 0
        builder = TapeBuilder(tape, 0, MAX_NEW_OPERATIONS * int(varies.sum()))
        partials = symbolic_partials(builder, tape, varies)[0]
        longer = builder.finish()
        self._longer = longer
        curved = np.flatnonzero(partials.lengths)
        width = longer.n + len(longer)
        self._operations = tape.n + np.repeat(np.arange(len(tape)), tape.counts)[curved]
        self._partials = partials[curved].cut(width).matrix
        self._arguments = builder.arguments[curved].cut(width).matrix
        magnitudes = abs(self._partials), abs(self._arguments)
        self.pattern = _sum_of_products(longer.pattern, *magnitudes)
        """Positive wherever an entry may be nonzero."""

    def __call__(self, x: Vector, weights: Vector) -> Matrix:
        """Evaluate the Hessian of `weights` @ the extended point."""
        point = self._longer.extend(x)
        adjoints = self._tape.adjoints(point[: len(weights)], weights)[self._operations]
        weighted = sp.diags_array(adjoints) @ self._partials
        return _sum_of_products(self._longer.jacobian(point), weighted, self._arguments)


def _sum_of_products(jacobian: FactoredJacobian, left: Matrix, right: Matrix) -> Matrix:
    """Return Σ ∇left[i] ∇right[i]', for rows that are linear in the extended point."""
    return checked_product(jacobian.of(left).T.tocsr(), jacobian.of(right))
