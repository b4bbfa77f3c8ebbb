"""The buyer-good pairs that have a valuation. All work on a market is in proportion to them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Pairs:
    """The entries of a sparse buyers × goods matrix in coordinate form, sorted by buyer."""

    shape: tuple[int, int]
    buyers: Indices
    goods: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: Matrix) -> "Pairs":
        """Return a copy of the nonzero entries of a float array or a `csr_array`."""
        if isinstance(matrix, np.ndarray):
            nonzero = matrix != 0
            buyers = np.repeat(np.arange(len(matrix)), nonzero.sum(axis=1))
            goods = np.broadcast_to(np.arange(matrix.shape[1]), matrix.shape)[nonzero]
            return cls((len(matrix), matrix.shape[1]), buyers, goods, matrix[nonzero])
        buyers = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        stored = cls(matrix.shape, buyers, matrix.indices.astype(np.intp), matrix.data.copy())
        return stored.select(matrix.data != 0)

    def __len__(self) -> int:
        return len(self.values)

    def select(self, chosen: Mask) -> "Pairs":
        if chosen.all():
            return self
        at = np.flatnonzero(chosen)
        return Pairs(self.shape, self.buyers.take(at), self.goods.take(at), self.values.take(at))

    def with_values(self, values: Vector) -> "Pairs":
        return Pairs(self.shape, self.buyers, self.goods, values)

    def matrix(self, values: Vector | None = None) -> Matrix:
        """Return a `csr_array` that shares its memory with these pairs."""
        entries = self.values if values is None else values
        return csr.of(entries, self.goods, self._starts, self.shape)

    def has_places_of(self, other: "Pairs") -> bool:
        """Whether the two have the same buyers and goods, in the same order."""
        sides = (self.buyers, other.buyers), (self.goods, other.goods)
        return all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in sides)

    def of_buyers(self, values: Vector) -> Vector:
        """Return, for each pair, the value of its buyer."""
        return values.repeat(self._starts[1:] - self._starts[:-1])

    def of_goods(self, values: Vector) -> Vector:
        return values.take(self.goods)

    @cached_property
    def is_full(self) -> bool:
        """Whether every buyer has every good in order, so that entries reshape into a matrix."""
        n, m = self.shape
        return 0 < len(self) == n * m and bool((self.goods.reshape(n, m) == np.arange(m)).all())

    def update_by_buyer(self, operation: np.ufunc, entries: Vector, values: Vector) -> None:
        """Combine each pair's entry, in place, with the value of its buyer.

        In a large full market, an array of those values would take longer than the operation.
        """
        if self.is_full:
            table = entries.reshape(self.shape)
            operation(table, values[:, None], out=table)
        else:
            operation(entries, self.of_buyers(values), out=entries)

    def update_by_good(self, operation: np.ufunc, entries: Vector, values: Vector) -> None:
        if self.is_full:
            table = entries.reshape(self.shape)
            operation(table, values, out=table)
        else:
            operation(entries, self.of_goods(values), out=entries)

    def sum_by_buyer(self, values: Vector) -> Vector:
        return self._by_buyer(np.add, values)

    def max_by_buyer(self, values: Vector) -> Vector:
        """Return the largest value of each buyer, or zero for one who has no pair."""
        return self._by_buyer(np.maximum, values)

    def sum_by_good(self, values: Vector) -> Vector:
        if self.is_full:
            return values.reshape(self.shape).sum(axis=0, dtype=np.float64)
        return np.bincount(self.goods, values, self.shape[1]).astype(np.float64, copy=False)

    def max_by_good(self, values: Vector) -> Vector:
        """Return the largest value of each good, or zero if that is more."""
        largest = np.zeros(self.shape[1])
        np.maximum.at(largest, self.goods, values)
        return largest

    def _by_buyer(self, operation: np.ufunc, values: Vector) -> Vector:
        result = np.zeros(self.shape[0])
        present = self._starts[:-1] < self._starts[1:]
        result[present] = operation.reduceat(values, self._starts[:-1][present])
        return result

    @cached_property
    def _starts(self) -> Indices:
        return np.searchsorted(self.buyers, np.arange(self.shape[0] + 1))

    def softmax_by_buyer(self, logs: Vector) -> tuple[Vector, Vector]:
        """Return log Σ exp(logs) for each buyer, and each pair's share, which overwrites `logs`."""
        return _softmax(logs, self.max_by_buyer(logs), self.update_by_buyer, self.sum_by_buyer)

    def softmax_by_good(self, logs: Vector) -> tuple[Vector, Vector]:
        largest = np.full(self.shape[1], -np.inf)
        np.maximum.at(largest, self.goods, logs)
        return _softmax(logs, largest, self.update_by_good, self.sum_by_good)


def _softmax(
    logs: Vector,
    largest: Vector,
    update: Callable[[np.ufunc, Vector, Vector], None],
    add_up: Callable[[Vector], Vector],
) -> tuple[Vector, Vector]:
    """Return log-sum-exp and softmax by owner. Subtracting the `largest` prevents overflow."""
    update(np.subtract, logs, largest)
    terms = np.exp(logs, out=logs)
    sums = add_up(terms)
    update(np.divide, terms, sums)
    return largest + np.log(sums), terms
