"""A tape without its numbers, arranged so that one NumPy call serves many operations."""

from functools import cached_property
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.chain_rule import ChainRule
from wlcp_plugin.expressions.operations import OPERATIONS, Operation


class Group(NamedTuple):
    """Operations of the same name and arity."""

    operation: Operation
    columns: Indices
    """Where their values lie in the extended point."""
    positions: list[Any]
    """Where all their first arguments lie in an array of arguments, then the second, and so on."""


class Level(NamedTuple):
    """The operations of one depth, which need only x and the operations of earlier levels."""

    groups: list[Group]
    """Their positions are slices of the level's own arguments."""
    arguments: Indices
    """For each of the level's arguments, its row among the tape's."""
    owners: Indices
    """For each of them, the column of its operation."""
    pattern: Matrix
    """Their matrix, with the positions of its entries among the tape's in place of numbers."""


class Pull(NamedTuple):
    """How a group of one level gets its adjoints from its users, and passes them on.

    Each argument has a *term*: its operation's adjoint, times the partial derivative in it. The
    terms lie in one array, in the order of the levels' arguments.
    """

    level: int
    group: Group
    users: Matrix
    """Maps the terms to the group's adjoints. It has positions of entries in place of numbers."""
    terms: list[slice]
    """Where the group's own terms lie, but for the last positions if they hold only constants."""


class Graph:
    """What tapes that differ only in their numbers share. Each plan is made when it is needed.

    Only the sparsity `pattern` of the arguments' matrix is read. The rest is as in `Tape`.
    """

    def __init__(self, pattern: Matrix, names: Any, starts: Indices, counts: Indices) -> None:
        self._pattern = pattern
        self._names = names
        self._starts = starts
        self._counts = counts
        self.size = pattern.shape[1]
        """The length of the extended point."""
        self.n = self.size - len(names)
        self.operations = np.arange(len(names)).repeat(counts)
        """The operation of each argument."""

    @cached_property
    def positions(self) -> Indices:
        """The position of each argument among those of its operation."""
        return np.arange(len(self.operations)) - self._starts[self.operations]

    @cached_property
    def entry_arguments(self) -> Indices:
        """The argument of each entry of the pattern."""
        return csr.entry_rows(self._pattern)

    @cached_property
    def entry_owners(self) -> Indices:
        """For each entry of the pattern, the column of its operation."""
        return (self.n + self.operations)[self.entry_arguments]

    @cached_property
    def is_nested(self) -> Mask:
        """For each operation, whether an argument holds another operation."""
        users = self.entry_owners[self._pattern.indices >= self.n]
        return np.bincount(users, minlength=self.size)[self.n :] > 0

    @cached_property
    def by_depth(self) -> list[Indices]:
        """The operations in groups that need only earlier groups, by Kahn's algorithm."""
        count = len(self._names)
        links = (self._pattern.indices >= self.n).nonzero()[0]
        needed = self._pattern.indices[links] - self.n
        users = self.entry_owners[links[needed.argsort(kind="stable")]] - self.n
        uses = np.bincount(needed, minlength=count)
        first_use = uses.cumsum() - uses
        waiting = np.bincount(users, minlength=count)
        ready = (waiting == 0).nonzero()[0]
        groups = [ready] if count else []
        left = count - len(ready)
        while left and len(ready):
            served = users[csr.ranges(first_use[ready], uses[ready])]
            np.subtract.at(waiting, served, 1)
            ready = np.unique(served[waiting[served] == 0])
            groups.append(ready)
            left -= len(ready)
        return groups

    @cached_property
    def depths(self) -> Indices:
        """The depth of each entry of the extended point, which is 0 for a variable."""
        depths = np.zeros(self.size, dtype=np.intp)
        of_operations = depths[self.n :]
        for depth, members in enumerate(self.by_depth, 1):
            of_operations[members] = depth
        return depths

    def is_named(self, *names: str) -> Mask:
        """Mark the operations that have one of these names."""
        return np.array([name in names for name in OPERATIONS])[self._name_numbers]

    @cached_property
    def _name_numbers(self) -> Indices:
        numbers = {name: number for number, name in enumerate(OPERATIONS)}
        return np.fromiter(map(numbers.__getitem__, self._names.tolist()), np.intp)

    @cached_property
    def _kinds(self) -> Indices:
        """A number for each operation, which those of the same name and arity share."""
        return self._name_numbers + len(OPERATIONS) * self._counts

    @cached_property
    def levels(self) -> list[Level]:
        depths = self.depths[self.n :]
        kinds = self._kinds
        of_arguments = self.operations
        arguments = np.lexsort((self.positions, kinds[of_arguments], depths[of_arguments]))
        operations = of_arguments[arguments]
        owners = self.n + operations
        entries, pointers = csr.row_entries(self._pattern, arguments)
        columns = self._pattern.indices[entries].astype(np.intp, copy=False)
        runs = _runs(depths[operations] * (kinds.max(initial=0) + 1) + kinds[operations])
        levels = []
        for _, alike in groupby(runs, key=lambda run: depths[operations[run[0]]]):
            of_level = list(alike)
            first = of_level[0][0]
            last = of_level[-1][1]
            groups = []
            for start, stop in of_level:
                k = operations[start]
                count = (stop - start) // int(self._counts[k])
                slices = [slice(at, at + count) for at in range(start - first, stop - first, count)]
                groups.append(Group(self._record(k), owners[start : start + count], slices))
            own = slice(pointers[first], pointers[last])
            ends = pointers[first : last + 1] - own.start
            pattern = csr.of(entries[own], columns[own], ends, (last - first, self.size))
            rows = slice(first, last)
            levels.append(Level(groups, arguments[rows], owners[rows], pattern))
        return levels

    @cached_property
    def groups(self) -> list[Group]:
        """The operations of all depths. The positions are rows of the tape's arguments."""
        order = self._kinds.argsort(kind="stable")
        groups = []
        for start, stop in _runs(self._kinds[order]):
            members = order[start:stop]
            first = self._starts[members]
            positions = [first + k for k in range(self._counts[members[0]])]
            groups.append(Group(self._record(members[0]), self.n + members, positions))
        return groups

    @cached_property
    def _varying_positions(self) -> list[list[Indices]]:
        lengths = csr.row_lengths(self._pattern)
        return [_without_constants(group.positions, lengths) for group in self.groups]

    @cached_property
    def reverse_sweep(self) -> tuple[list[Pull], Matrix]:
        """The groups of all levels from the last to the first, and the `users` of the variables."""
        patterns = [level.pattern for level in self.levels]
        users = csr.transposed(csr.stack([csr.empty(0, self.size), *patterns]))
        users = csr.with_values(users, users.data.astype(np.intp))
        pulls = []
        start = 0
        for depth, level in enumerate(self.levels):
            lengths = csr.row_lengths(level.pattern)
            for group in level.groups:
                varying = _without_constants(group.positions, lengths)
                terms = [slice(start + own.start, start + own.stop) for own in varying]
                pulls.append(Pull(depth, group, csr.take_rows(users, group.columns), terms))
            start += len(lengths)
        return pulls[::-1], csr.take_rows(users, slice(self.n))

    def partials(self, point: Vector, arguments: Vector, of_constants: bool = False) -> Vector:
        """Differentiate each operation in each of its arguments, given the values of all.

        Unless they are wanted `of_constants` too, those partials may be left at zero.
        """
        partials = np.zeros(arguments.shape)
        for group, varying in zip(self.groups, self._varying_positions, strict=True):
            operation, columns, positions = group
            given = [arguments.take(rows, axis=0) for rows in positions]
            found = operation.partials(point.take(columns, axis=0), *given)
            for rows, values in zip(positions if of_constants else varying, found, strict=False):
                partials[rows] = values
        return partials

    @cached_property
    def chain_rule(self) -> ChainRule:
        levels = [
            (self.n + members, level.pattern.data)
            for members, level in zip(self.by_depth, self.levels, strict=True)
        ]
        return ChainRule(levels, self.entry_owners, self._pattern.indices, self.n, self.size)

    def needed_by(self, is_wanted: Mask) -> Mask:
        """Mark these entries of the extended point, and all that they depend on.

        Unless they need no others, a breadth-first search starts from an extra node for them all.
        """
        pattern = self._pattern
        if not (is_wanted[self.entry_owners] & ~is_wanted[pattern.indices]).any():
            return is_wanted
        heads = np.concatenate([pattern.indices, is_wanted.nonzero()[0]]).astype(np.int32)
        ends = [len(pattern.indices), len(heads)]
        pointers = np.concatenate([np.zeros(self.n, np.intp), pattern.indptr[self._starts], ends])
        links = csr.of(np.ones(len(heads)), heads, pointers, (self.size + 1,) * 2)
        is_needed = np.zeros(self.size + 1, dtype=bool)
        is_needed[breadth_first_order(links, self.size, return_predecessors=False)] = True
        return is_needed[:-1]

    def _record(self, k: int) -> Operation:
        return OPERATIONS[self._names[k]]


def _without_constants(positions: list[Any], lengths: Indices) -> list[Any]:
    """Drop a group's last positions while their arguments have no entries."""
    count = len(positions)
    while count and not np.count_nonzero(lengths[positions[count - 1]]):
        count -= 1
    return positions[:count]


def _runs(keys: Indices) -> list[tuple[int, int]]:
    """Return the start and the end of each run of equal keys."""
    inner = (keys[1:] != keys[:-1]).nonzero()[0] + 1
    return list(pairwise([0, *inner.tolist(), len(keys)])) if len(keys) else []
