"""The tape: the nonlinear operations of a model, with their values and Jacobian at a point."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.levels import ChainRule, Level
from wlcp_plugin.expressions.operations import OPERATIONS
from wlcp_plugin.expressions.saturation import Saturation, find_saturation
from wlcp_plugin.expressions.sparse import FactoredJacobian


class Tape:
    """A computational graph whose arguments are affine in the extended point (x, operations).

    Operation k is `OPERATIONS[names[k]]`, and its value is entry n + k of the extended point. Its
    `counts[k]` arguments are given from row `first[k]` of `rows`, and are kept from row `starts[k]`
    of `arguments`. `describe(k)` names it in messages.
    """

    def __init__(
        self, rows: Affine, names: Any, first: Indices, counts: Indices, describe: Namer
    ) -> None:
        self.names = names
        self.describe = describe
        self.n = rows.matrix.shape[1] - len(names)
        self.counts = counts
        self.starts = np.cumsum(counts) - counts
        self.sources = ranges(first, counts)
        """The row that each argument came from."""
        self.arguments = rows[self.sources]

    def __len__(self) -> int:
        return len(self.names)

    def argument(self, operations: Indices, position: int) -> Affine:
        """Return the argument at this position of each of these operations."""
        return self.arguments[self.starts[operations] + position]

    def extend(self, x: Vector) -> Vector:
        """Evaluate the extended point. What is undefined or overflows is NaN or infinite."""
        point = np.concatenate([x[: self.n], np.empty(len(self))])
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            for level in self._levels:
                arguments = level.arguments(point)
                for operation, columns, where in level.groups:
                    point[columns] = operation.value(*arguments[where].reshape(-1, len(columns)))
        return point

    def jacobian(self, point: Vector, magnitudes: bool = False) -> FactoredJacobian:
        """Differentiate the extended point in x, by sparse forward mode.

            ∇f = Σ_a ∂f/∂a · ∇a, over the arguments a of each operation f.

        The local factor always has the sparsity of `pattern`'s, zeros included. With `magnitudes`,
        each term of the sums is replaced by its absolute value, so that nothing cancels.
        """
        entries = np.ones(self._chain_rule.length)
        with np.errstate(all="ignore"):
            for level, entry, source, target, place in self._chain_rule.steps:
                factors = level.partials(point).take(entry)
                factors = np.abs(factors) if magnitudes else factors
                # A branch that is not taken may be undefined, so 0·NaN must count as 0.
                products = np.where(factors == 0, 0.0, factors * entries.take(source))
                entries[place] = np.bincount(target, products, place.stop - place.start)
        return self._chain_rule.factored(self._chain_rule.local(entries))

    def adjoints(self, point: Vector, weights: Vector) -> Vector:
        """Differentiate weights @ point in each entry of the point, by reverse mode."""
        adjoints = weights.copy()
        with np.errstate(all="ignore"):
            for level in reversed(self._levels):
                outer = adjoints[level.owner[level.argument]]
                terms = np.where(outer == 0, 0.0, outer * level.partials(point))
                adjoints += np.bincount(level.column, terms, len(point))
        return adjoints

    def saturation(self, x: Vector) -> Saturation:
        """Find the extended point, its rounding errors, and the derivatives that they spoil."""
        return find_saturation(self._chain_rule, self.pattern, x[: self.n])

    def first_undefined(self, point: Vector, among: Indices) -> int | None:
        """Find the innermost cause of a value `among` these that is not finite, if any."""
        blamed = None
        is_undefined = ~np.isfinite(point[self.n :])
        while is_undefined[among].any():
            blamed = int(among[is_undefined[among].argmax()])
            rows = self.starts[blamed] + np.arange(self.counts[blamed])
            among = self.arguments.matrix[rows][:, self.n :].indices
        return blamed

    def serving(self, *parts: Affine) -> tuple["Tape", Indices]:
        """Return the tape of only the operations that these rows need, and the columns it keeps.

        They are found by a breadth-first search from an extra node, which stands for the rows.
        """
        n = self.n
        count = len(self)
        links = self.arguments.matrix[:, n:].tocoo()
        wanted = np.concatenate([part.matrix.indices for part in parts]) - n
        wanted = np.unique(wanted[wanted >= 0])
        users = np.repeat(np.arange(count), self.counts)[links.row]
        tails = np.append(users, np.full(len(wanted), count)).astype(np.int32)
        heads = np.append(links.col, wanted).astype(np.int32)
        graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), (count + 1,) * 2)
        kept = np.sort(breadth_first_order(graph, count, return_predecessors=False))[:-1]
        columns = np.append(np.arange(n), n + kept)
        describe = self.describe
        rows = Affine(self.arguments.matrix[:, columns], self.arguments.constant)
        operations = self.names[kept], self.starts[kept], self.counts[kept]
        return Tape(rows, *operations, lambda k: describe(int(kept[k]))), columns

    @cached_property
    def pattern(self) -> FactoredJacobian:
        """Positive where an entry of the extended point depends on an entry of x."""
        return self._chain_rule.pattern()

    @property
    def variables(self) -> Indices:
        """The entries of x that some operation depends on, with repeats."""
        columns = self.arguments.matrix.indices
        return columns[columns < self.n]

    @cached_property
    def _levels(self) -> list[Level]:
        kinds = np.unique(self.names, return_inverse=True)[1] * (self.counts.max(initial=0) + 1)
        kinds += self.counts
        return [self._level(members, kinds[members]) for members in self.by_depth()]

    def by_depth(self) -> Iterator[Indices]:
        """Yield the operations in groups that need only earlier groups, by Kahn's algorithm."""
        owner = np.repeat(np.arange(len(self)), self.counts)
        users = self.arguments.matrix[:, self.n :].tocsc()
        waiting = np.bincount(owner[users.indices], minlength=len(self))
        ready = np.flatnonzero(waiting == 0)
        while ready.size:
            yield ready
            starts = users.indptr[ready]
            served = owner[users.indices[ranges(starts, users.indptr[ready + 1] - starts)]]
            np.subtract.at(waiting, served, 1)
            ready = np.unique(served[waiting[served] == 0])

    def _level(self, members: Indices, kinds: Indices) -> Level:
        """Gather the arguments of these operations. Equal `kinds` have the same name and arity."""
        groups = []
        rows = []
        owners = []
        start = 0
        for kind in np.unique(kinds):
            alike = members[kinds == kind]
            count = self.counts[alike[0]]
            rows.append((np.arange(count)[:, None] + self.starts[alike]).ravel())
            owners.append(np.tile(self.n + alike, count))
            where = slice(start, start + count * len(alike))
            start = where.stop
            groups.append((OPERATIONS[self.names[alike[0]]], self.n + alike, where))
        chosen = np.concatenate(rows)
        matrix = self.arguments.matrix
        lengths = matrix.indptr[chosen + 1] - matrix.indptr[chosen]
        entries = ranges(matrix.indptr[chosen], lengths)
        argument = np.repeat(np.arange(len(chosen)), lengths)
        terms = argument, matrix.indices[entries].astype(np.intp), matrix.data[entries]
        return Level(groups, np.concatenate(owners), self.arguments.constant[chosen], *terms)

    @cached_property
    def _chain_rule(self) -> ChainRule:
        return ChainRule(self._levels, self.n, self.n + len(self))
