"""Sparse forward-mode differentiation of a tape, planned once for its graph."""

from functools import cached_property

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.sparse import (
    BYTES_PER_PRODUCT,
    FEWER_LINKS,
    Bilinear,
    FactoredJacobian,
    checked_product,
)

# An operation becomes a shared subexpression if its gradient has this many entries, and its further
# users would copy so many in all. Below that, the second factor costs more than the copies.
_MIN_WIDTH = 8
_MIN_COPIES = 256


class ChainRule:
    """The symbolic phase of forward-mode differentiation: which products form each derivative.

    The entries of a `FactoredJacobian`'s local factor are computed into one flat array: a 1 for
    each entry of the extended point, and then a slice for each level. `steps` has each level's
    sums and its slice. Those sum products of a *factor* and an earlier entry of the array. There
    is a factor for each entry of the arguments' matrix: its coefficient, times the partial
    derivative in its argument.
    """

    def __init__(
        self,
        levels: list[tuple[Indices, Indices]],
        owners: Indices,
        columns: Indices,
        n: int,
        size: int,
    ) -> None:
        """Each level is given by the columns of its operations, and its entries of the matrix.

        Entry e lies in `columns[e]`, and belongs to the operation in the column `owners[e]`.
        """
        self.steps: list[tuple[Bilinear, slice]] = []
        self._n = n
        self.shared: list[Indices] = []
        """The shared subexpressions of each level that has any."""
        further_users = np.bincount(columns, minlength=size) - 1
        # Where each row lies in the flat array; and the same for its users, to whom a shared
        # subexpression is a 1 in a column of its own.
        starts = np.arange(size)
        lengths = (starts < n).astype(np.intp)
        used_starts = starts.copy()
        used_lengths = lengths.copy()
        column_of = starts.copy()
        self.length = size
        width = n
        products = 0
        # An entry's key is its row times `size`, plus its column, which is less than that.
        row_keys = owners * np.int64(size)
        for members, entries in levels:
            used = columns[entries]
            spread = used_lengths[used]
            products += int(spread.sum())
            what = "Differentiating the nonlinear terms"
            require_memory(BYTES_PER_PRODUCT * products, what, FEWER_LINKS)
            factors = entries.repeat(spread)
            sources = csr.ranges(used_starts[used], spread)
            sums = Bilinear(row_keys[factors] + column_of[sources], factors, sources, self.length)
            place = slice(self.length, self.length + len(sums.keys))
            self.steps.append((sums, place))
            self.length = place.stop
            member_keys = members * np.int64(size)
            first = sums.keys.searchsorted(member_keys)
            counts = sums.keys.searchsorted(member_keys + size) - first
            if self.length > len(column_of):
                column_of = np.concatenate([column_of, np.empty(self.length, np.intp)])
            column_of[place] = sums.keys - member_keys.repeat(counts)
            starts[members] = used_starts[members] = place.start + first
            lengths[members] = used_lengths[members] = counts
            copies = counts * further_users[members]
            shared = members[(counts >= _MIN_WIDTH) & (copies >= _MIN_COPIES)]
            if shared.size:
                used_starts[shared] = shared
                used_lengths[shared] = 1
                column_of[shared] = width + np.arange(len(shared))
                width += len(shared)
                self.shared.append(shared)
        self._order = csr.ranges(starts, lengths)
        ones = np.ones(len(self._order))
        self._local = csr.of(ones, column_of[self._order], csr.pointers_of(lengths), (size, width))

    @cached_property
    def pattern(self) -> FactoredJacobian:
        """Positive where an entry of the extended point depends on an entry of x."""
        return self._factored(self._local, is_pattern=True)

    def jacobian(self, factors: Vector) -> FactoredJacobian:
        """Run the numeric phase."""
        entries = np.empty(self.length)
        entries[: self._local.shape[0]] = 1.0
        for sums, place in self.steps:
            entries[place] = sums.matrix(factors) @ entries[: place.start]
        if np.count_nonzero(np.isnan(entries)):
            # A branch that is not taken may be undefined, so 0·NaN must count as 0.
            for sums, place in self.steps:
                entries[place] = csr.without_zeros(sums.matrix(factors)) @ entries[: place.start]
        return self._factored(self.local(entries))

    def local(self, entries: Vector) -> Matrix:
        """Return the flat array as a CSR matrix, whose index arrays are always the same ones."""
        return csr.with_values(self._local, entries.take(self._order))

    def _factored(self, local: Matrix, is_pattern: bool = False) -> FactoredJacobian:
        """Find the gradients of the shared subexpressions, each level's from the earlier ones'."""
        if not self.shared:
            return FactoredJacobian(local)
        gradients = csr.selection(np.arange(self._n), self._n)
        for shared in self.shared:
            # A branch that is not taken may be undefined.
            rows = csr.without_zeros(csr.take_rows(local, shared))
            rows = csr.of(rows.data, rows.indices, rows.indptr, (len(shared), gradients.shape[0]))
            if shared is not self.shared[0]:
                rows = checked_product(rows, gradients)
            if is_pattern:
                rows = csr.with_values(rows, np.sign(rows.data))  # A count of paths could overflow.
            gradients = csr.stack([gradients, rows])
        return FactoredJacobian(local, gradients)
