"""Record the arithmetic of a symbolic derivation, to repeat it on other numbers."""

from copy import copy
from typing import Any

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sparse import Bilinear

# The references of three numbers. The first two stand for themselves, so that rows of zeros and
# ones, such as those of `Affine.of_columns`, need no translation.
ZERO = 0.0
ONE = 1.0
MINUS_ONE = 2.0
_FIRST_NUMBERS = np.array([0.0, 1.0, -1.0])


class Recording:
    """An array of numbers, with the steps that computed them from those of some given rows.

    The derivation works on rows whose coefficients and constants are *references*: positions in
    that array. It may select, stack and widen them as it does any rows, which leaves nothing to
    repeat. It computes only by `sums`, and asks about a number only by `equals`.
    """

    def __init__(self, *given: Affine) -> None:
        self._numbers = np.concatenate([_FIRST_NUMBERS, *_arrays_of(given)])
        self._length = len(_FIRST_NUMBERS)
        self._steps: list[tuple[Bilinear, slice]] = []
        self._tests: list[tuple[Indices, float, Mask]] = []
        self.given = [
            rows.with_numbers(self._next(len(rows.matrix.data)), self._next(len(rows)))
            for rows in given
        ]
        """The given rows, as references."""
        self._inputs = slice(len(_FIRST_NUMBERS), self._length)

    def replayed(self, *given: Affine) -> "Recording | None":
        """Repeat the steps for rows of the same patterns, or return None if a test would differ."""
        numbers = self._numbers[: self._length].copy()
        np.concatenate(_arrays_of(given), out=numbers[self._inputs])
        for step, place in self._steps:
            numbers[place] = step.matrix(numbers) @ numbers[: place.start]
        for references, value, outcome in self._tests:
            if np.count_nonzero((numbers[references] == value) != outcome):
                return None
        other = copy(self)
        other._numbers = numbers
        return other

    def numbers(self, rows: Affine) -> Affine:
        """Replace the references of these rows by their numbers."""
        entries = self._numbers[rows.matrix.data.astype(np.intp)]
        return rows.with_numbers(entries, self._numbers[rows.constant.astype(np.intp)])

    def literal(self, value: float) -> float:
        """Return a reference to a number that does not depend on the given ones."""
        return float(self._append(np.array([value]))[0])

    def equals(self, references: Vector, value: float) -> Mask:
        """Mark the numbers that have this value. A replay must find the same."""
        positions = references.astype(np.intp)
        outcome = self._numbers[positions] == value
        self._tests.append((positions, value, outcome))
        return outcome

    def sums(self, rows: Affine, targets: Indices, weights: Vector, count: int) -> Affine:
        """Form `count` sums, in which `targets[k]` gets `weights[k] * rows[k]`.

        Entries that come to zero are dropped.
        """
        matrix = rows.matrix
        width = matrix.shape[1]
        of_entries = csr.entry_rows(matrix)
        # The constants' keys follow those of all the entries.
        first_constant = np.int64(count) * width
        row_keys = targets * np.int64(width)
        keys = np.concatenate([row_keys[of_entries] + matrix.indices, first_constant + targets])
        left = np.concatenate([weights[of_entries], weights]).astype(np.intp)
        right = np.concatenate([matrix.data, rows.constant]).astype(np.intp)
        step = Bilinear(keys, left, right, self._length)
        self._steps.append((step, slice(self._length, self._length + len(step.keys))))
        references = self._append(step.matrix(self._numbers) @ self._numbers[: self._length])
        pointers = step.keys.searchsorted(np.arange(count + 1, dtype=np.int64) * width)
        end = pointers[-1]
        constant = np.zeros(count)
        constant[step.keys[end:] - first_constant] = references[end:]
        sums = csr.of(references[:end], step.keys[:end] % width, pointers, (count, width))
        return Affine.adopt(csr.keep_entries(sums, ~self.equals(sums.data, 0.0)), constant)

    def _append(self, numbers: Vector) -> Vector:
        start = self._length
        references = self._next(len(numbers))
        if self._length > len(self._numbers):
            self._numbers = np.concatenate([self._numbers, np.empty(self._length)])
        self._numbers[start : self._length] = numbers
        return references

    def _next(self, count: int) -> Vector:
        """Give out so many new references."""
        self._length += count
        return np.arange(self._length - count, self._length, dtype=float)


def _arrays_of(parts: tuple[Affine, ...]) -> list[Any]:
    return [array for rows in parts for array in (rows.matrix.data, rows.constant)]
