"""The tape: the nonlinear operations of a model, with their values and Jacobian at a point."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.graph import Graph
from wlcp_plugin.expressions.saturation import Saturation
from wlcp_plugin.expressions.sparse import FactoredJacobian


class Tape:
    """A computational graph whose arguments are affine in the extended point (x, operations).

    Operation k is `OPERATIONS[names[k]]`, and its value is entry n + k of the extended point. Its
    `counts[k]` arguments are given from row `first[k]` of `rows`, and are kept from row `starts[k]`
    of `arguments`. `describe(k)` names it in messages.

    `extend`, `forward` and `adjoints` also take a matrix with a column for each of many points.
    """

    def __init__(
        self, rows: Affine, names: Any, first: Indices, counts: Indices, describe: Namer
    ) -> None:
        self.names = names
        self.describe = describe
        self.n = rows.matrix.shape[1] - len(names)
        self.counts = counts
        self.starts = counts.cumsum() - counts
        self.sources = csr.ranges(first, counts)
        """The row that each argument came from."""
        self.arguments = rows[self.sources]
        self.graph = Graph(self.arguments.matrix, names, self.starts, counts)

    def with_arguments(self, arguments: Affine) -> "Tape":
        """Return this tape with other numbers in the same sparsity pattern.

        The two share their `graph`, and so each plan that either makes.
        """
        other = object.__new__(Tape)
        vars(other).update(vars(self), arguments=arguments)
        for of_numbers in ("_level_arguments", "_users"):
            vars(other).pop(of_numbers, None)
        return other

    def __len__(self) -> int:
        return len(self.names)

    def argument(self, operations: Indices, position: int) -> Affine:
        """Return the argument at this position of each of these operations."""
        return self.arguments[self.starts[operations] + position]

    def extend(self, x: Vector) -> Vector:
        """Evaluate the extended point. What is undefined or overflows is NaN or infinite."""
        return self.forward(x)[0]

    def forward(self, x: Vector) -> tuple[Vector, list[Vector]]:
        """Return the extended point and each level's arguments, which `adjoints` can reuse."""
        point = np.empty((self.n + len(self.names), *np.shape(x)[1:]))
        point[: self.n] = x[: self.n]
        of_levels = []
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            for level, rows in zip(self.graph.levels, self._level_arguments, strict=True):
                arguments = rows(point)
                of_levels.append(arguments)
                for operation, columns, positions in level.groups:
                    point[columns] = operation.value(*[arguments[k] for k in positions])
        return point, of_levels

    def jacobian(self, point: Vector, magnitudes: bool = False) -> FactoredJacobian:
        """Differentiate the extended point in x, by sparse forward mode.

            ∇f = Σ_a ∂f/∂a · ∇a, over the arguments a of each operation f.

        The local factor always has the sparsity of `pattern`'s, zeros included. With `magnitudes`,
        each term of the sums is replaced by its absolute value, so that nothing cancels.
        """
        factors = self._factors(point)
        return self.graph.chain_rule.jacobian(np.abs(factors) if magnitudes else factors)

    def jacobian_and_magnitudes(self, point: Vector) -> tuple[FactoredJacobian, FactoredJacobian]:
        """Return both kinds of `jacobian`, for the price of one evaluation of the partials."""
        factors = self._factors(point)
        chain_rule = self.graph.chain_rule
        return chain_rule.jacobian(factors), chain_rule.jacobian(np.abs(factors))

    def _factors(self, point: Vector) -> Vector:
        """For each entry of the arguments' matrix, differentiate its operation in its column."""
        with np.errstate(all="ignore"):
            partials = self.graph.partials(point, self.arguments(point))
            return partials.take(self.graph.entry_arguments) * self.arguments.matrix.data

    def adjoints(
        self, point: Vector, weights: Vector, arguments: list[Vector] | None = None
    ) -> Vector:
        """Differentiate weights @ point in each entry of the point, by reverse mode."""
        weights = weights if point.ndim == 1 else weights[:, None]
        adjoints = np.empty(point.shape)
        terms = np.empty((len(self.arguments), *point.shape[1:]))
        of_groups, of_variables = self._users
        with np.errstate(all="ignore"):
            if arguments is None:
                arguments = [rows(point) for rows in self._level_arguments]
            for pull, users in zip(self.graph.reverse_sweep[0], of_groups, strict=True):
                operation, columns, positions = pull.group
                outer = weights[columns]
                if len(users.data):
                    outer = outer + users @ terms
                adjoints[columns] = outer
                given = [arguments[pull.level][k] for k in positions]
                partials = operation.partials(point.take(columns, axis=0), *given)
                # A branch that is not taken may be undefined, so 0·NaN must count as 0.
                is_idle = outer == 0
                for place, partial in zip(pull.terms, partials, strict=False):
                    np.multiply(outer, partial, out=terms[place])
                    if np.count_nonzero(is_idle):
                        np.copyto(terms[place], 0.0, where=is_idle)
            np.add(weights[: self.n], of_variables @ terms, out=adjoints[: self.n])
        return adjoints

    def saturation(self, x: Vector) -> Saturation:
        """Find the extended point, its rounding errors, and the derivatives that they spoil."""
        return Saturation(self.graph, self.arguments, self._level_arguments, x[: self.n])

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
        """Return the tape of only the operations that these rows need, and the columns it keeps."""
        is_kept = np.zeros(self.n + len(self), dtype=bool)
        is_kept[: self.n] = True
        for part in parts:
            is_kept[part.matrix.indices] = True
        columns = self.graph.needed_by(is_kept).nonzero()[0]
        return self.in_columns(columns), columns

    def in_columns(self, columns: Indices) -> "Tape":
        """Keep the variables and operations in these increasing columns, which need no others."""
        if len(columns) == self.n + len(self):
            return self
        kept = columns[columns >= self.n] - self.n
        describe = self.describe
        operations = self.names[kept], self.starts[kept], self.counts[kept]
        rows = self.arguments.in_columns(columns)
        return Tape(rows, *operations, lambda k: describe(int(kept[k])))

    @property
    def pattern(self) -> FactoredJacobian:
        """Positive where an entry of the extended point depends on an entry of x."""
        return self.graph.chain_rule.pattern

    @property
    def variables(self) -> Indices:
        """The entries of x that some operation depends on, with repeats."""
        columns = self.arguments.matrix.indices
        return columns[columns < self.n]

    def by_depth(self) -> Iterator[Indices]:
        """Yield the operations in groups that need only earlier groups."""
        return iter(self.graph.by_depth)

    @cached_property
    def _level_arguments(self) -> list[Affine]:
        entries = self.arguments.matrix.data
        constant = self.arguments.constant
        return [
            Affine.adopt(
                csr.with_values(level.pattern, entries[level.pattern.data]),
                constant[level.arguments],
            )
            for level in self.graph.levels
        ]

    @cached_property
    def _users(self) -> tuple[list[Matrix], Matrix]:
        """The matrices of the graph's `reverse_sweep`, with this tape's numbers."""
        entries = self.arguments.matrix.data
        pulls, last = self.graph.reverse_sweep
        patterns = [*(pull.users for pull in pulls), last]
        matrices = [csr.with_values(pattern, entries[pattern.data]) for pattern in patterns]
        return matrices[:-1], matrices[-1]
