"""Symbolic derivatives, which are appended to a tape: partials and Hessians."""

from functools import cached_property
from typing import Any

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.operations import MAX_NEW_OPERATIONS, OPERATIONS
from wlcp_plugin.expressions.recording import MINUS_ONE, ONE, ZERO, Recording
from wlcp_plugin.expressions.sparse import FactoredJacobian, checked_product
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
        return Affine.adopt(csr.empty(len(values), self.width), values)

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

    A result that is not affine is appended to the builder's tape as a new operation. The rows, and
    that tape's, hold references to the numbers of the `recording`.
    """

    def __init__(
        self, builder: TapeBuilder, recording: Recording, rows: Affine, origins: Indices
    ) -> None:
        self._builder = builder
        self._recording = recording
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
        return self._plus(ONE, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Terms":
        return self._plus(MINUS_ONE, other)

    def __rsub__(self, other: Any) -> "Terms":
        return self._as_terms(other) - self

    def __neg__(self) -> "Terms":
        return self * -1.0

    def __mul__(self, other: Any) -> "Terms":
        ours = self.rows
        theirs = self._as_terms(other).rows
        by_theirs = theirs.lengths == 0
        by_ours = ours.lengths == 0
        factors = np.where(by_theirs, theirs.constant, np.where(by_ours, ours.constant, ONE))
        rows = self._either(by_theirs, by_ours, theirs, "prod", theirs)
        if np.count_nonzero(factors != ONE):
            rows = self._recording.sums(rows, np.arange(len(rows)), factors, len(rows))
        return self._as_terms(rows)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Terms":
        return self.apply("div", other) if isinstance(other, Terms) else self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Terms":
        return self**-1 * other

    def __pow__(self, other: Any) -> "Terms":
        exponent = self._as_terms(other).rows
        constants = np.where(exponent.lengths == 0, exponent.constant, MINUS_ONE)
        is_one = self._recording.equals(constants, 1.0)
        is_zero = self._recording.equals(constants, 0.0)
        ones = self._builder.constants(np.full(len(exponent), ONE))
        return self._as_terms(self._either(is_one, is_zero, ones, "pow", exponent))

    def _plus(self, weight: float, other: Any) -> "Terms":
        count = len(self.rows)
        rows = Affine.stack(self.rows, self._as_terms(other).rows)
        weights = np.array([ONE, weight]).repeat(count)
        targets = np.arange(2 * count) % count
        return self._as_terms(self._recording.sums(rows, targets, weights, count))

    def _either(
        self, is_ours: Mask, is_other: Mask, other: Affine, name: str, second: Affine
    ) -> Affine:
        """Take our row, or else the other, or else a new operation on ours and the `second`."""
        count = len(other)
        parts = [self.rows, other]
        places = np.arange(count) + count * ~is_ours
        new = (~(is_ours | is_other)).nonzero()[0]
        if len(new) == count:
            return self._builder.add(name, [self.rows, second], self._origins)
        if len(new):
            parts.append(self._builder.add(name, [self.rows[new], second[new]], self._origins[new]))
            places[new] = 2 * count + np.arange(len(new))
        return Affine.stack(*parts)[places]

    def _as_terms(self, value: Any) -> "Terms":
        if isinstance(value, Terms):
            return value
        if isinstance(value, int | float):
            references = np.full(len(self.rows), self._recording.literal(value))
            value = self._builder.constants(references)
        return Terms(self._builder, self._recording, value, self._origins)


def symbolic_partials(
    builder: TapeBuilder, recording: Recording, tape: Tape, wanted: Mask
) -> tuple[Affine, Mask]:
    """Form the partial derivative of each operation in each of its arguments, as a row.

    The mask tells which were formed. The other rows are zero: the argument is not `wanted`, or its
    operation is not smooth in it.
    """
    found = [builder.constants(np.array([ZERO]))]
    place = np.zeros(len(wanted), dtype=np.intp)
    end = 1
    for operation, columns, positions in tape.graph.groups:
        selection = None
        for rows, formula in zip(positions, operation.symbolic, strict=False):
            is_wanted = wanted[rows]
            if formula is None or not np.count_nonzero(is_wanted):
                continue
            if selection is None or np.count_nonzero(is_wanted != selection):
                selection = is_wanted
                chosen = columns[selection] - tape.n
                given = [builder.arguments[arguments[selection]] for arguments in positions]
                values = builder.columns(builder.n + chosen)
                terms = [Terms(builder, recording, part, chosen) for part in (values, *given)]
            found.append(formula(*terms).rows)
            place[rows[selection]] = np.arange(end, end + len(chosen))
            end += len(chosen)
    return Affine.stack(*found)[place], place > 0


def with_partials(tape: Tape, wanted: Mask) -> tuple[Tape, Affine]:
    """Return a longer tape, and the `symbolic_partials` as rows over it."""
    recording = Recording(tape.arguments)
    tape = tape.with_arguments(*recording.given)
    builder = TapeBuilder(tape, 0, MAX_NEW_OPERATIONS * int(wanted.sum()))
    partials = symbolic_partials(builder, recording, tape, wanted)[0]
    longer = builder.finish()
    longer = longer.with_arguments(recording.numbers(longer.arguments))
    return longer, recording.numbers(partials).cut(longer.n + len(longer))


class Hessian:
    """The Hessian of a weighted sum of a tape's operations, such as a Lagrangian.

        H = Σ adjoint(f) · ∇(∂f/∂a) ∇a', over the arguments a of each operation f.

    The partials ∂f/∂a are symbolic, on a longer tape. An operation with a kink, such as abs, is
    linear on either side of it, and adds nothing.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        longer, partials = with_partials(tape, tape.arguments.lengths > 0)
        self.longer = longer
        curved = np.flatnonzero(partials.lengths)
        self._operations = tape.n + tape.graph.operations[curved]
        self.partials = partials[curved].matrix
        self.arguments = longer.arguments[curved].matrix
        """Each term's ∂f/∂a and a, as rows over the `longer` tape."""

    @cached_property
    def pattern(self) -> Matrix:
        """Positive wherever an entry may be nonzero."""
        return _sum_of_products(self.longer.pattern, abs(self.partials), abs(self.arguments))

    def __call__(self, x: Vector, weights: Vector) -> Matrix:
        """Evaluate the Hessian of `weights` @ the extended point."""
        jacobian, adjoints = self.factors(x, weights)
        with np.errstate(all="ignore"):
            weighted = csr.without_zeros(csr.scale_rows(self.partials, adjoints))
        return _sum_of_products(jacobian, weighted, self.arguments)

    def factors(self, x: Vector, weights: Vector) -> tuple[FactoredJacobian, Vector]:
        """Return the Jacobian of the `longer` tape, and each term's adjoint."""
        point = self.longer.extend(x)
        adjoints = self._tape.adjoints(point[: len(weights)], weights)
        return self.longer.jacobian(point), adjoints[self._operations]


def _sum_of_products(jacobian: FactoredJacobian, left: Matrix, right: Matrix) -> Matrix:
    """Return Σ ∇left[i] ∇right[i]', for rows that are linear in the extended point."""
    return checked_product(csr.transposed(jacobian.of(left)), jacobian.of(right))
