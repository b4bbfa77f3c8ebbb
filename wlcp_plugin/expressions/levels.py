"""A tape arranged for evaluation, so that one call into NumPy serves many operations."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.operations import Operation
from wlcp_plugin.expressions.sparse import (
    BYTES_PER_PRODUCT,
    FEWER_LINKS,
    FactoredJacobian,
    checked_product,
)

# An operation becomes a shared subexpression if its gradient has this many entries, and its further
# users would copy so many in all. Below that, the second factor costs more than the copies.
_MIN_WIDTH = 8
_MIN_COPIES = 256


class Level(NamedTuple):
    """The operations of one depth, which need only x and the operations of earlier levels."""

    groups: list[tuple[Operation, Indices, slice]]
    """For each kind of operation: its record, the columns of its values, and the slice of its
    arguments, which holds all the first arguments, then all the second, and so on."""
    owner: Indices
    """For each argument, the column of its operation."""
    constant: Vector
    """For each argument, its constant term."""
    argument: Indices
    column: Indices
    coefficient: Vector
    """The arguments' matrix in coordinate form: the row, column and value of each entry."""

    def arguments(self, point: Vector) -> Vector:
        terms = self.coefficient * point.take(self.column)
        return np.bincount(self.argument, terms, len(self.constant)) + self.constant

    def partials(self, point: Vector) -> Vector:
        """For each entry of the arguments' matrix, differentiate its operation in its column."""
        arguments = self.arguments(point)
        partials = np.empty(len(arguments))
        for operation, columns, where in self.groups:
            given = arguments[where].reshape(-1, len(columns))
            partials[where] = np.ravel(operation.partials(point[columns], *given))
        return partials.take(self.argument) * self.coefficient


class ChainRule:
    """The symbolic phase of forward-mode differentiation: which products form each derivative.

    The entries of a `FactoredJacobian`'s local factor are computed into one flat array: a 1 for
    each entry of the extended point, and then a slice for each level. `steps` has a tuple (level,
    entry, source, target, place) for each level. Its product p is of the level's coefficient
    `entry[p]`, the partial derivative in that argument, and the array's entry `source[p]`. It is
    added to entry `target[p]` of the slice `place`.
    """

    def __init__(self, levels: list[Level], n: int, size: int) -> None:
        self.steps: list[tuple[Level, Indices, Indices, Indices, slice]] = []
        self._n = n
        self.shared: list[Indices] = []
        """The shared subexpressions of each level that has any."""
        users = np.bincount(np.concatenate([[size], *(level.column for level in levels)]))
        # Where each row lies in the flat array; and the same for its users, to whom a shared
        # subexpression is a 1 in a column of its own.
        starts = np.arange(size)
        lengths = (np.arange(size) < n).astype(np.intp)
        used_starts = starts.copy()
        used_lengths = lengths.copy()
        column_of = np.arange(size)
        self.length = size
        width = n
        products = 0.0
        for level in levels:
            spread = used_lengths[level.column]
            products += spread.sum()
            what = "Differentiating the nonlinear terms"
            require_memory(BYTES_PER_PRODUCT * products, what, FEWER_LINKS)
            entry = np.repeat(np.arange(len(spread)), spread)
            source = ranges(used_starts[level.column], spread)
            keys = level.owner[level.argument[entry]].astype(np.int64) * width + column_of[source]
            keys, target = np.unique(keys, return_inverse=True)
            rows, columns = np.divmod(keys, max(width, 1))
            owners, first, counts = np.unique(rows, return_index=True, return_counts=True)
            place = slice(self.length, self.length + len(keys))
            starts[owners] = place.start + first
            lengths[owners] = counts
            self.length = place.stop
            if self.length > len(column_of):
                column_of = np.resize(column_of, 2 * self.length)
            column_of[place] = columns
            self.steps.append((level, entry, source, target, place))
            used_starts[owners] = starts[owners]
            used_lengths[owners] = counts
            is_shared = (counts >= _MIN_WIDTH) & (counts * (users[owners] - 1) >= _MIN_COPIES)
            shared = owners[is_shared]
            if shared.size:
                used_starts[shared] = shared
                used_lengths[shared] = 1
                column_of[shared] = width + np.arange(len(shared))
                width += len(shared)
                self.shared.append(shared)
        self._order = ranges(starts, lengths)
        pointers = np.append(0, np.cumsum(lengths))
        entries = np.ones(len(self._order)), column_of[self._order], pointers
        self._pattern = sp.csr_array(entries, (size, width))

    def pattern(self) -> FactoredJacobian:
        """Mark where an entry of the extended point depends on an entry of x."""
        return self.factored(self._pattern, is_pattern=True)

    def local(self, entries: Vector) -> Matrix:
        """Return the flat array as a CSR matrix, whose index arrays are always the same ones."""
        indices = self._pattern.indices, self._pattern.indptr
        return sp.csr_array((entries.take(self._order), *indices), self._pattern.shape)

    def factored(self, local: Matrix, is_pattern: bool = False) -> FactoredJacobian:
        """Find the gradients of the shared subexpressions, each level's from the earlier ones'."""
        if not self.shared:
            return FactoredJacobian(local)
        gradients = sp.eye_array(self._n, format="csr")
        for shared in self.shared:
            rows = local[shared][:, : gradients.shape[0]]
            rows.eliminate_zeros()  # A branch that is not taken may be undefined.
            rows = checked_product(rows, gradients)
            # A count of paths could overflow.
            gradients = sp.vstack([gradients, rows.sign() if is_pattern else rows], format="csr")
        return FactoredJacobian(local, gradients)
