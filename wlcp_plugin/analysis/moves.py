"""The first-order moves of a solution, in forward or in reverse (adjoint) mode.

The conditions are J·dx + B·dp = 0 in the unknowns x and the causes p. The *move* for cause k is
(dx, dp) = (−J⁺B·e_k, e_k), and a row R responds by R·move. Forward mode solves with J once for each
cause, and reverse mode with J' once for each row.

A response counts if it is large beside the entries of its move, which only forward mode knows.
Reverse mode has bounds on them, and reports the causes for which those leave a test open.
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.linalg.matrices import reduce_rows
from wlcp_plugin.linalg.pseudoinverse import Pseudoinverse

# Right-hand sides are dense, so this many at once trades memory against the number of solves.
_AT_ONCE = 64
# Reverse mode measures a vector by its products with so many standard normal vectors. All are below
# its length divided by the margin with a probability of 4e-9.
_PROBES = 4
_PROBE_MARGIN = 100.0


class Tolerance(NamedTuple):
    """A row's response is negligible up to of_terms·|row|·|move| + of_largest·‖row‖₁·‖move‖∞.

    The norms are taken over the unknowns.
    """

    of_terms: float
    of_largest: float


ROUNDING_ERROR = Tolerance(1e-7, 1e-10)


def batches(indices: Indices) -> list[Indices]:
    """Split the indices into as many as one solve takes."""
    return [indices[start : start + _AT_ONCE] for start in range(0, len(indices), _AT_ONCE)]


def row_norms(rows: Matrix, n: int) -> Vector:
    """Return each row's 1-norm over the first n columns, which are the unknowns."""
    sizes = np.where(rows.indices < n, np.abs(rows.data), 0.0)
    return reduce_rows(np.add, rows, sizes, 0.0)


class ImplicitFunction:
    """The unknowns as a linear function of the causes, from the `rows` [J, B] with n unknowns."""

    def __init__(self, rows: Matrix, n: int) -> None:
        self.n = n
        self.matrix = csr.take_columns(rows, slice(n))
        self.of_causes = csr.transposed(csr.take_columns(rows, slice(n, None)))
        """B', which has a row for each cause."""
        self.solve = Pseudoinverse(self.matrix).solve
        """Applies J⁺, or its transpose, to the columns of an array."""

    def pseudoinverse(self) -> LinearOperator:
        transposed = partial(self.solve, transposed=True)
        shape = self.matrix.shape[::-1]
        return LinearOperator(shape, self.solve, matmat=self.solve, rmatmat=transposed, dtype=float)


class Moves(Protocol):
    """The moves for some causes. Each result has a column for each."""

    is_open: Mask
    """The causes for which some test so far could not be decided."""

    def responses(self, rows: Matrix | LinearOperator) -> Matrix:
        """Return rows @ moves."""

    def exceed(self, responses: Matrix, rows: Matrix, tolerance: Tolerance) -> Mask:
        """Tell which of these responses would not be negligible for those rows."""

    def changes(self, rows: Matrix) -> Matrix:
        """Mark, in a CSR matrix, where a move changes a row by more than rounding would."""


class ForwardMoves:
    """The moves themselves, which decide every test."""

    def __init__(self, entries: Matrix, n: int) -> None:
        self.entries = entries
        self.is_open = np.zeros(entries.shape[1], dtype=bool)
        self._n = n
        self._sizes = np.abs(entries)
        self._largest = self._sizes[:n].max(axis=0, initial=0.0)

    @classmethod
    def of_each(cls, function: ImplicitFunction, causes: Indices) -> "ForwardMoves":
        """Make the move for a unit change in each of these causes."""
        return cls.of_mixes(function, causes, np.eye(len(causes)))

    @classmethod
    def of_mixes(cls, function: ImplicitFunction, causes: Indices, mixes: Matrix) -> "ForwardMoves":
        """Make a move for each column of `mixes`, which has the changes in these causes."""
        n = function.n
        pushes = csr.transposed(csr.take_rows(function.of_causes, causes)) @ mixes
        entries = np.zeros((n + function.of_causes.shape[0], mixes.shape[1]))
        entries[:n] = function.solve(-pushes)
        entries[n + causes] = mixes
        return cls(entries, n)

    def responses(self, rows: Matrix | LinearOperator) -> Matrix:
        if isinstance(rows, LinearOperator):
            return rows.matmat(self.entries)
        return rows @ self.entries

    def exceed(self, responses: Matrix, rows: Matrix, tolerance: Tolerance) -> Mask:
        terms = absolute(rows) @ self._sizes
        norms = np.outer(row_norms(rows, self._n), self._largest)
        return np.abs(responses) > tolerance.of_terms * terms + tolerance.of_largest * norms

    def changes(self, rows: Matrix) -> Matrix:
        if not rows.shape[0]:
            return csr.empty(0, len(self.is_open))
        return _marks(self.exceed(self.responses(rows), rows, ROUNDING_ERROR))


class ReverseMoves:
    """The moves for the first `count` causes, known only through the responses of rows."""

    def __init__(self, function: ImplicitFunction, count: int) -> None:
        self._function = function
        self.is_open = np.zeros(count, dtype=bool)
        self._columns = slice(function.n, function.n + count)
        self._of_causes = csr.take_rows(function.of_causes, slice(count))
        self._rng = np.random.default_rng(0)
        self._least, self._most = self._bounds_on_largest()

    def _bounds_on_largest(self) -> tuple[Vector, Vector]:
        """Bound ‖dx‖∞ for each move that meets the conditions.

        Any g gives |g'dx| ≤ ‖g‖₁‖dx‖∞, and so does each row of J·dx = −B·e_k.
        """
        function = self._function
        n = function.n
        probes = np.zeros((self._columns.stop, _PROBES))
        probes[:n] = self._rng.standard_normal((n, _PROBES))
        products = np.abs(self._of_dense_rows(probes)).max(axis=0)
        least = products / np.abs(probes).sum(axis=0).max(initial=1.0)
        pushes = self._of_causes
        norms = row_norms(function.matrix, n)[pushes.indices]
        by_rows = np.abs(pushes.data) / np.where(norms > 0, norms, np.inf)
        np.maximum.at(least, csr.entry_rows(pushes), by_rows)
        return least, np.maximum(_PROBE_MARGIN * products, least)

    def _of_dense_rows(self, transpose: Matrix) -> Matrix:
        """Return the responses R_p − (J⁺'R_x')'B of the rows R, which are the given columns."""
        adjoints = self._function.solve(transpose[: self._function.n], transposed=True)
        return (transpose[self._columns] - self._of_causes @ adjoints).T

    def responses(self, rows: Matrix | LinearOperator) -> Matrix:
        operator = aslinearoperator(rows)
        count = rows.shape[0]
        found = np.empty((count, len(self.is_open)))
        for chosen in batches(np.arange(count)):
            selection = np.eye(count, len(chosen), -chosen[0])
            found[chosen] = self._of_dense_rows(operator.rmatmat(selection))
        return found

    def exceed(self, responses: Matrix, rows: Matrix, tolerance: Tolerance) -> Mask:
        sizes = np.abs(responses)
        norms = row_norms(rows, self._function.n)[:, None]
        direct = tolerance.of_terms * np.abs(csr.take_columns(rows, self._columns).toarray())
        does_exceed = sizes > direct + sum(tolerance) * norms * self._most
        of_largest = tolerance.of_largest * norms * self._least
        is_open = ~does_exceed & (sizes > direct + of_largest)
        # A row's terms are at least as large as its response, which takes another solve.
        chosen = is_open.any(axis=1).nonzero()[0]
        terms = np.abs(self.responses(csr.take_rows(rows, chosen)))
        is_open[chosen] &= sizes[chosen] > tolerance.of_terms * terms + of_largest[chosen]
        self.is_open |= is_open.any(axis=0)
        return does_exceed

    def changes(self, rows: Matrix) -> Matrix:
        """Few moves change any of the rows, so random combinations of them are tried first."""
        count = rows.shape[0]
        unchanged = csr.empty(count, len(self.is_open))
        if not rows.nnz:
            return unchanged
        norms = row_norms(rows, self._function.n)
        weights = self._rng.standard_normal((count, _PROBES))
        weights /= np.where(norms > 0, norms, np.inf)[:, None]
        mixed = np.abs(self._of_dense_rows(rows.T @ weights)).max(axis=0)
        may_change = mixed > ROUNDING_ERROR.of_largest * self._least / _PROBE_MARGIN
        without_unknowns = csr.take_columns(csr.take_rows(rows, norms == 0), self._columns)
        may_change[without_unknowns.indices] = True
        if np.count_nonzero(may_change & ~self.is_open) <= count:
            self.is_open |= may_change  # Forward mode then takes fewer solves.
            return unchanged
        parts = (csr.take_rows(rows, chosen) for chosen in batches(np.arange(count)))
        return csr.stack(
            [_marks(self.exceed(self.responses(part), part, ROUNDING_ERROR)) for part in parts]
        )


def _marks(mask: Mask) -> Matrix:
    """Return a CSR matrix of ones where the mask is true."""
    rows, columns = np.divmod(np.flatnonzero(mask), mask.shape[1])
    return csr.of_entries(np.ones(len(rows)), rows, columns, mask.shape)
