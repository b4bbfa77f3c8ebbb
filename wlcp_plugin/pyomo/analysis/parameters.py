"""The numbers of a reading as functions of some Params and fixed variables, its inputs."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sharing import without_copies
from wlcp_plugin.expressions.singularities import find_kinks
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.pyomo.reading.constants import CurrentValues, is_compound
from wlcp_plugin.pyomo.reading.expressions import Reader
from wlcp_plugin.pyomo.reading.varying import CoefficientBuffer, Varying

# Inputs are exact, so a formula is at a kink only within the rounding of its own terms.
_AT_KINK = 1e-14
_STEPS = ("ceil", "floor", "==", "<", "<=", "< <", "< <=", "<= <", "<= <=", "Expr_if")
_DATA = SimpleNamespace(name="The model's data")


def traced(inputs: Sequence[Any], values: Vector) -> dict[int, Varying]:
    """What to read a model with, so that a `ParameterMap` can follow these inputs."""
    return {id(p): Varying(value, p) for p, value in zip(inputs, values.tolist(), strict=True)}


class Formulas:
    """Expressions of the inputs and of the `others`, evaluated together.

    A tape rounds otherwise than Pyomo: it takes p / 49 as p·(1 / 49), which is below 1 at 49. So
    wherever the last digit may decide something, an expression is evaluated as it is written.
    """

    def __init__(
        self, expressions: Sequence[Any], owners: Sequence[Any], inputs: Sequence[Any]
    ) -> None:
        place = {id(source): k for k, source in enumerate(inputs)}
        reader = Reader(pins=False, inputs=place)
        numbers = [reader.row(*entry) for entry in zip(owners, expressions, strict=True)]
        rows, self.tape = reader.finish()
        self.rows = rows[np.array(numbers, dtype=np.intp)]
        self.others = [leaf for leaf in reader.variables if id(leaf) not in place]
        place |= {id(leaf): len(inputs) + k for k, leaf in enumerate(self.others)}
        self.sources = np.array([place[id(leaf)] for leaf in reader.variables], dtype=np.intp)
        self._expressions = expressions
        self._keys = [*map(id, inputs), *map(id, self.others)]
        self._is_compound = np.array(list(map(is_compound, expressions)), dtype=bool)
        self._has_steps = bool(self.tape.graph.is_named(*_STEPS).any())

    def point(self, inputs: Vector, others: Vector) -> Vector:
        return self.tape.extend(np.concatenate([inputs, others])[self.sources])

    def __call__(self, inputs: Vector, others: Vector, is_compared: Mask | None = None) -> Vector:
        """Evaluate them all. For a reading's numbers, mark those that it compares with others."""
        with np.errstate(all="ignore"):
            point = self.point(inputs, others)
            values = self.rows(point)
            is_delicate = self._is_compound & self._has_steps
            if is_compared is not None and self._is_compound.any():
                is_delicate |= self._is_compound & (is_compared | self._miss_whole(point, values))
        if is_delicate.any():
            leaves = np.concatenate([inputs, others]).tolist()
            written = CurrentValues(dict(zip(self._keys, leaves, strict=True)))
            chosen = is_delicate.nonzero()[0].tolist()
            values[chosen] = [written.of(self._expressions[k]) for k in chosen]
        return values

    def _miss_whole(self, point: Vector, values: Vector) -> Mask:
        """Mark those that rounding may keep from a whole number, or all if an argument from 0."""
        arguments = self.tape.arguments
        if len(arguments) and _is_rounding(arguments(point), arguments.size(point)).any():
            return self._is_compound
        return _is_rounding(values - values.round(), self.rows.size(point))


class _Places(NamedTuple):
    """Where a buffer's numbers vary: each is offset + factor * formula."""

    positions: Indices
    formulas: Indices
    factors: Vector
    offsets: Vector


class ParameterMap:
    """The map from the inputs to the coefficients in a reader's buffers, and its Jacobian."""

    def __init__(self, reader: Reader, inputs: Sequence[Any]) -> None:
        self._reader = reader
        self._count = len(inputs)
        nodes: dict[int, tuple[int, Any]] = {}
        self._places: dict[CoefficientBuffer, _Places] = {}
        for buffer in reader.constants.buffers:
            found = [
                (k, nodes.setdefault(id(v.node), (len(nodes), v.node))[0], v.factor, v.offset)
                for k, v in enumerate(buffer.numbers)
                if v.__class__ is Varying
            ]
            if found:
                table = np.array(found, dtype=np.float64).T
                self._places[buffer] = _Places(*table[:2].astype(np.intp), *table[2:])
        self._all_places = _Places(
            *map(np.concatenate, zip(_NOWHERE, *self._places.values(), strict=True))
        )
        varying = [buffer.values[places.positions] for buffer, places in self._places.items()]
        self._as_read = np.concatenate([np.zeros(0), *varying])
        self._were_finite = bool(np.isfinite(self._as_read).all())
        expressions = [node for _, node in nodes.values()]
        self._formulas = Formulas(expressions, [_DATA] * len(expressions), inputs)
        self._is_compared = np.zeros(len(expressions), dtype=bool)
        for buffer, places in self._places.items():
            if buffer is not reader.coefficients and buffer is not reader.levels:
                self._is_compared[places.formulas] = True
        # Any other variable in them is pinned, or is multiplied by zero.
        pinned = {id(variable): value for variable, value in reader.constants.pinned}
        self._others = np.array([pinned.get(id(leaf), 0.0) for leaf in self._formulas.others])
        self._decided = _decisions(reader.constants.comparisons.values)

    def move_to(self, inputs: Vector) -> bool:
        """Rewrite the buffers. False if the reading would have gone otherwise at these values."""
        values = self._formulas(inputs, self._others, self._is_compared)
        _, formulas, factors, offsets = self._all_places
        with np.errstate(all="ignore"):
            new = offsets + factors * values[formulas]
        if not (self._were_finite and np.isfinite(new).all()):
            old = self._as_read
            is_same = (old == new) | np.isnan(old) & np.isnan(new)
            if not (np.isfinite(old) & np.isfinite(new) | is_same).all():
                return False
        changed = {}
        start = 0
        for buffer, places in self._places.items():
            end = start + len(places.positions)
            changed[buffer] = buffer.values.copy()
            changed[buffer][places.positions] = new[start:end]
            start = end
        comparisons = changed.get(self._reader.constants.comparisons)
        if comparisons is not None and (_decisions(comparisons) != self._decided).any():
            return False
        for buffer, numbers in changed.items():
            buffer.values = numbers
        return True

    def derivatives(self, inputs: Vector) -> tuple[dict[CoefficientBuffer, Matrix], Mask]:
        """The derivative of each buffer, and the inputs in which some number has none."""
        formulas, count = self._formulas, self._count
        point = formulas.point(inputs, self._others)
        columns = sp.eye_array(count + len(self._others), count, format="csr")[formulas.sources]
        chain = formulas.tape.jacobian(point) @ columns
        rates = formulas.rows.matrix @ chain
        switches = find_kinks(formulas.tape, point, _AT_KINK * np.abs(point))[0]
        is_nonsmooth = abs(switches.matrix @ chain).sum(axis=0) != 0
        found = {}
        for buffer in self._reader.constants.buffers:
            positions, rows, factors, _ = self._places.get(buffer, _NOWHERE)
            factors = np.where(np.isfinite(buffer.values[positions]), factors, 0.0)
            shape = len(buffer.numbers), rates.shape[0]
            spread = sp.csr_array((factors, (positions, rows)), shape)
            spread.eliminate_zeros()
            found[buffer] = changes = spread @ rates
            is_nonsmooth[changes.indices[~np.isfinite(changes.data)]] = True
            changes.data = np.nan_to_num(changes.data, posinf=0.0, neginf=0.0)
        comparisons = self._reader.constants.comparisons
        ties = 2 * np.flatnonzero(comparisons.values[::2] == comparisons.values[1::2])
        is_nonsmooth |= (
            abs(found[comparisons][ties] - found[comparisons][ties + 1]).sum(axis=0) != 0
        )
        return found, is_nonsmooth

    def first_order(self, changes: dict[CoefficientBuffer, Matrix]) -> tuple[Affine, Tape]:
        """The reading's rows and tape, with a further variable for the change in each input."""
        reader, count = self._reader, self._count
        rows, names, first, counts = reader.as_read()
        n = len(reader.variables)
        entry_rows, columns = reader.entries()
        entries = changes[reader.coefficients]
        varying = np.flatnonzero(np.diff(entries.indptr))
        width = rows.matrix.shape[1] + count
        added = len(varying)
        rows = rows.widened(n, count).widened(width, added)

        def placed(part: Matrix) -> Affine:
            rest = rows.matrix.shape[1] - n - count
            return Affine(part, np.zeros(part.shape[0])).widened(count, rest).widened(0, n)

        # A coefficient that varies adds the product of its change and its column.
        places = entry_rows[varying], width + np.arange(added)
        products = sp.csr_array((np.ones(added), places), rows.matrix.shape)
        own = columns[varying] + count * (columns[varying] >= n)
        rows = Affine.stack(
            Affine(rows.matrix + products + placed(changes[reader.levels]).matrix, rows.constant),
            Affine.stack(placed(entries[varying]), Affine.of_columns(own, width + added))[
                np.arange(2 * added).reshape(2, -1).T.ravel()
            ],
        )
        names = np.append(names, ["prod"] * added)
        counts = np.append(counts, np.full(added, 2))
        first = np.append(first, len(reader.owners) + 2 * np.arange(added))
        rows, kept = without_copies(rows, names, first)
        return rows, Tape(rows, names[kept], first[kept], counts[kept], reader.describe)


_NOWHERE = _Places(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


def _is_rounding(errors: Vector, sizes: Vector) -> Mask:
    return (errors != 0) & (np.abs(errors) <= ROUNDING * sizes)


def _decisions(comparisons: Vector) -> Mask:
    return comparisons[::2] > comparisons[1::2]
