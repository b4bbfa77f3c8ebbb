"""The agents' Lagrangians as sums over *blocks* of variables that no operation links.

Linear constraints link nothing, so a firm with a cost in each of many periods has as many blocks of
one variable. Arrays have a column for each of several points.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.convexity import is_convex
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.linalg.inertia import nonconvex_along
from wlcp_plugin.strategies.responses.problems import (
    SLOPE_MARGIN,
    OwnProblems,
    by_continuity,
    finite_or_zero,
)

# Which operations are terms, and which blocks are in doubt, change with the active constraints. The
# plans for so many cases are kept.
_KEPT_PLANS = 4


class _Layout:
    """Some blocks of a tape, as a tape of their own."""

    def __init__(self, tape: Tape, block: Indices) -> None:
        """Each column lies in this `block`, which is -1 if it is left out."""
        self.columns = (block >= 0).nonzero()[0]
        self.tape = tape.in_columns(self.columns)
        self._rows = np.arange(len(tape.arguments)) if self.tape is tape else self.tape.sources
        self._entries = csr.row_entries(tape.arguments.matrix, self._rows)[0]
        labels = np.unique(block[self.columns])
        block = labels.searchsorted(block[self.columns])
        self.of_variables = block[: self.tape.n]
        self.members = csr.transposed(csr.selection(block, len(labels)))
        """A row for each block, with a 1 in each of its columns."""
        self.variables = csr.transposed(csr.selection(self.of_variables, len(labels)))
        """The same, for the variables alone."""

    def tape_with_numbers_of(self, tape: Tape) -> Tape:
        entries = tape.arguments.matrix.data[self._entries]
        constant = tape.arguments.constant[self._rows]
        return self.tape.with_arguments(self.tape.arguments.with_numbers(entries, constant))


class Partition:
    """Finds the blocks of any problems whose tapes have the pattern of this one."""

    def __init__(self, tape: Tape) -> None:
        self._blocks = lru_cache(_KEPT_PLANS)(lambda key: _label(tape, np.frombuffer(key, bool)))
        self._layouts = lru_cache(_KEPT_PLANS)(
            lambda key: _Layout(tape, np.frombuffer(key, np.intp))
        )

    def doubtful_blocks(self, problems: OwnProblems) -> "Blocks | None":
        """Return the blocks that may not be convex, if there are any."""
        tape = problems.tape
        is_term = problems.lagrangian[tape.n :] != 0
        block = self._blocks(is_term.tobytes())
        terms = is_term.nonzero()[0]
        is_quadratic = patterns.is_quadratic(tape, terms)
        others = terms[~is_quadratic]
        weights = problems.lagrangian[tape.n + others]
        others = others[~is_convex(tape, others, weights, problems.lower, problems.upper)]
        is_doubtful = np.zeros(len(block), dtype=bool)
        is_doubtful[block[tape.n + others]] = True
        if not is_doubtful[block[tape.n + terms[is_quadratic]]].all():
            is_doubtful[block[_negative_curvature(problems, others)]] = True
        if not is_doubtful.any():
            return None
        return Blocks(problems, self._layouts(np.where(is_doubtful[block], block, -1).tobytes()))


def _label(tape: Tape, is_term: Mask) -> Indices:
    """Number the blocks of a sum of these operations. One that it does not need is alone."""
    graph = tape.graph
    is_needed = graph.needed_by(np.concatenate([np.ones(tape.n, dtype=bool), is_term]))
    is_link = is_needed[graph.entry_owners]
    pointers = graph.entry_owners[is_link].searchsorted(np.arange(graph.size + 1))
    used = tape.arguments.matrix.indices[is_link].astype(np.int32)
    links = csr.of(np.ones(len(used)), used, pointers, (graph.size, graph.size))
    return connected_components(links, connection="weak")[1].astype(np.intp)


def _negative_curvature(problems: OwnProblems, others: Indices) -> Indices:
    """The variables in which the quadratic terms are not convex.

    Along its linear equations is enough, unless an agent has `others`, which are in doubt.
    """
    tape = problems.tape
    lagrangian = Affine.adopt(csr.of_dense(problems.lagrangian[None]), np.zeros(1))
    hessian = patterns.quadratic_part(tape, lagrangian)[0].hessian
    has_others = np.bincount(problems.owners[tape.n + others], minlength=problems.count) > 0
    is_linear = problems.is_equation & ~problems.rows.reaches(tape.n)
    normals = problems.rows[(is_linear & ~has_others[problems.of_rows]).nonzero()[0]].cut(tape.n)
    return nonconvex_along(hessian, normals.matrix, np.zeros(len(normals)))


class Blocks:
    """The Lagrangians of some blocks, at several points at once."""

    def __init__(self, problems: OwnProblems, layout: _Layout) -> None:
        columns = layout.columns
        self._tape = layout.tape_with_numbers_of(problems.tape)
        self.variables = columns[: self._tape.n]
        self.of_variables = layout.of_variables
        self.x = problems.x[self.variables, None]
        self.lower = problems.lower[self.variables, None]
        self.upper = problems.upper[self.variables, None]
        self.size = len(columns) + len(self._tape.arguments.matrix.data)
        """The entries of the tape, which measure the work for one point."""
        self._point = problems.point[columns, None]
        self._weights = problems.lagrangian[columns]
        self._slopes = problems.slopes[self.variables, None]
        self._of_variables = layout.variables
        self._terms = _weighted(layout.members, problems.lagrangian[columns])
        self._magnitudes = _weighted(layout.members, problems.magnitudes[columns])

    def changes(self, points: Matrix) -> Matrix:
        """L(y) - L(x), for each block and each point y. It is infinite where L is undefined."""
        return self._changes(self._extend(points)[0])

    def changes_and_gradients(self, points: Matrix) -> tuple[Matrix, Matrix]:
        """A gradient has zero for what is not finite, so that the other variables can move."""
        extended, arguments = self._extend(points)
        gradients = self._tape.adjoints(extended, self._weights, arguments)[: len(self.x)]
        return self._changes(extended), finite_or_zero(gradients)

    def sums(self, entries: Matrix) -> Matrix:
        """For each point, the sum over each block's variables."""
        return self._of_variables @ entries

    def spread(self, of_blocks: Matrix) -> Matrix:
        """Give each variable the entries of its block."""
        return of_blocks.take(self.of_variables, axis=0)

    def shortfalls(self, points: Matrix, tol: float) -> Matrix:
        """How far L lies below what `OwnProblems.gains` puts down to errors."""
        extended = self._extend(points)[0]
        sizes = finite_or_zero(np.abs(extended) + np.abs(self._point))
        explained = SLOPE_MARGIN * np.minimum(self.sums(self._slopes * (points - self.x)), 0.0)
        shortfalls = explained - self._changes(extended) - tol * (self._magnitudes @ sizes)
        return np.fmax(shortfalls, -np.inf)

    def _extend(self, points: Matrix) -> tuple[Matrix, list[Matrix]]:
        extended, arguments = self._tape.forward(points)
        return by_continuity(self._tape, extended, self.x, self._weights[:, None]), arguments

    def _changes(self, extended: Matrix) -> Matrix:
        return np.fmin(self._terms @ (extended - self._point), np.inf)


def _weighted(members: Matrix, weights: Vector) -> Matrix:
    """Without the zeros, since an operation that is no term may be infinite."""
    return csr.without_zeros(csr.with_values(members, weights[members.indices]))
