"""Match each equation to a free variable, whatever order, sign and scale it was written in.

An equation means the same in any free row, but only one arrangement makes M symmetric up to row
scaling, and monotone. Below, `rows[i]` is the i-th equation and `columns[j]` is the column of the
j-th free variable. Once aligned, the two have the same sparsity pattern.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, with_short_indices
from wlcp_plugin.core.matching import largest_matching

Colours = NDArray[np.uint64]

# Rounds of colour refinement. Each looks one edge further, so a long chain could take n of them.
_MAX_REFINEMENTS = 25
# Relative differences below this may be the errors of rounding or of conjugate gradients.
_RESOLUTION = 1e-7
# A variable shared by this many candidate matches says little about any of them.
_MAX_SHARED = 400
# Conjugate gradients must fit the scales well within `_RESOLUTION`, and dense rows take few steps.
_FIT_OPTIONS = {"rtol": 1e-12, "atol": 1e-10, "maxiter": 200}
# A likeness of patterns counts this many times as much as an entry's size, which breaks its ties.
_PATTERN_WEIGHT = 4.0


def align_equations(M: Matrix, free: Mask) -> tuple[Indices, Vector]:
    """Find `order` and `signs` such that `signs[:, None] * M[order]` is aligned.

    Only the rows marked `free` move or flip. If no arrangement has a symmetric pattern, equations
    go to the variables whose columns have the most similar pattern, or else to any in them.
    """
    order = np.arange(len(free))
    signs = np.ones(len(free))
    places = free.nonzero()[0]
    if not places.size:
        return order, signs
    if isinstance(M, np.ndarray):
        rows = csr.of_dense(M[places])
        columns = csr.of_dense(M[:, places].T)
    else:
        rows = csr.without_zeros(csr.take_rows(M, places))
        columns = csr.transposed(csr.without_zeros(csr.take_columns(M, places)))
    is_aligned = csr.has_same_pattern(rows, columns)
    if not is_aligned or np.count_nonzero(np.abs(rows.data) != np.abs(columns.data)):
        match = _match(rows, columns, places)
        rows, columns = _rearranged(rows, columns, places, match)
        order[places] = places[match]
    signs[places] = _monotone_signs(rows, columns, places)
    return order, signs


def _rearranged(
    rows: Matrix, columns: Matrix, places: Indices, match: Indices
) -> tuple[Matrix, Matrix]:
    """Return the rows and the columns as they are once each equation has moved to its match."""
    moved = np.arange(rows.shape[1])
    moved[places[match]] = places
    entries = columns.data, csr.entry_rows(columns), moved[columns.indices]
    return csr.take_rows(rows, match), csr.of_entries(*entries, columns.shape)


def _match(rows: Matrix, columns: Matrix, places: Indices) -> Indices:
    """Choose the equation for each free variable."""
    # A difference scheme is symmetric when upside down too, but factors best on its own diagonal.
    match = _match_by_dominance(rows, places)
    if match is not None:
        return match
    colouring = _Colouring(rows, columns, places)
    may_be_symmetric = colouring.refine_by_pattern()
    if may_be_symmetric:
        colouring.refine_by_values()
        match = np.empty(len(places), dtype=np.intp)
        by_colour = colouring.of_columns.argsort(kind="stable")
        match[by_colour] = colouring.of_rows.argsort(kind="stable")
        if csr.has_same_pattern(*_rearranged(rows, columns, places, match)):
            return match
    else:
        colouring = _Colouring(rows, columns, places)
    return _match_by_likeness(rows, columns, places, colouring.of_rows, colouring.of_columns)


def _match_by_dominance(rows: Matrix, places: Indices) -> Indices | None:
    """Find the arrangement in which each diagonal entry outweighs the rest of its row, if any."""
    own = csr.take_columns(rows, places)
    own_rows = csr.entry_rows(own)
    sums = _row_sums(rows, np.abs(rows.data))
    dominant = np.abs(own.data) > (0.5 + _RESOLUTION) * sums[own_rows]
    match = np.full(len(places), -1)
    match[own.indices[dominant]] = own_rows[dominant]
    return match if (match >= 0).all() else None


def _row_sums(matrix: Matrix, values: Vector) -> Vector:
    """Sum the values, one for each stored entry, along each row."""
    return csr.with_values(matrix, values) @ np.ones(matrix.shape[1])


class _Colouring:
    """Colour refinement: an equation and a variable can match only if their colours agree."""

    def __init__(self, rows: Matrix, columns: Matrix, places: Indices) -> None:
        self._rows = rows
        self._columns = columns
        self._places = places
        self._settled = _scramble(np.arange(1, rows.shape[1] + 1, dtype=np.uint64))
        self.of_rows = np.ones(len(places), dtype=np.uint64)
        self.of_columns = self.of_rows.copy()

    def refine_by_pattern(self) -> bool:
        """Tell rows apart by their neighbours' colours. False if no symmetric pattern exists."""
        rows, columns = (
            csr.with_values(side, np.ones(len(side.data), dtype=np.uint64))
            for side in (self._rows, self._columns)
        )
        known = 0
        for _ in range(_MAX_REFINEMENTS):
            row_marks = rows @ self._everywhere(self.of_columns)
            has_split = self._split(row_marks, columns @ self._everywhere(self.of_rows))
            if not has_split:
                return False
            previous = known
            ranked = np.sort(self.of_rows)
            known = 1 + int(np.count_nonzero(ranked[1:] != ranked[:-1]))
            if known in (previous, len(self._places)):
                break
        return True

    def refine_by_values(self) -> None:
        """Tell rows of one pattern apart by what no scaling changes in their entries.

        Dense equations all have one pattern. Left unaligned, they make a monotone problem look
        otherwise, and it may then stall if one of them is redundant.
        """
        for fingerprint in (_magnitude_fingerprint, self._sign_fingerprint):
            tied_rows = _repeated(self.of_rows)
            if not tied_rows.size:
                return
            tied_columns = _repeated(self.of_columns)
            rows = csr.take_rows(self._rows, tied_rows)
            columns = csr.take_rows(self._columns, tied_columns)
            of_rows = fingerprint(rows, self._everywhere(self.of_columns) / 2.0**64)
            of_columns = fingerprint(columns, self._everywhere(self.of_rows) / 2.0**64)
            prints = np.append(of_rows, of_columns)
            ranked = np.argsort(prints)
            marks = np.zeros(2 * len(self._places), dtype=np.uint64)
            tied = np.append(tied_rows, len(self._places) + tied_columns)
            marks[tied[ranked]] = (np.diff(prints[ranked], prepend=-np.inf) > _RESOLUTION).cumsum()
            before = self.of_rows, self.of_columns
            has_split = self._split(*np.split(marks, 2))
            if has_split:
                is_consistent = self.refine_by_pattern()
                if not is_consistent:
                    self.of_rows, self.of_columns = before

    def _sign_fingerprint(self, matrix: Matrix, weights: Vector) -> Vector:
        weights[self._places] = 0.0  # The signs of the other equations are arbitrary.
        return np.abs(csr.with_values(matrix, np.sign(matrix.data)) @ weights)

    def _everywhere(self, of_free: Colours) -> Colours:
        colours = self._settled.copy()
        colours[self._places] = _scramble(~of_free)
        return colours

    def _split(self, row_marks: Colours, column_marks: Colours) -> bool:
        """Split the colours by these marks, unless that leaves some equation unmatched."""
        of_rows = _scramble(_scramble(self.of_rows) + row_marks)
        of_columns = _scramble(_scramble(self.of_columns) + column_marks)
        balanced = np.array_equal(np.sort(of_rows), np.sort(of_columns))
        if balanced:
            self.of_rows = of_rows
            self.of_columns = of_columns
        return balanced


def _scramble(values: Colours) -> Colours:
    """Hash the values, so that sums of different colours differ."""
    for multiplier in (0x9E3779B97F4A7C15, 0xD6E8FEB86659FD93):
        values = values * np.uint64(multiplier)
        values ^= values >> np.uint64(32)
    return values


def _repeated(colours: Colours) -> Indices:
    ranked = np.sort(colours)
    counts = ranked.searchsorted(colours, side="right") - ranked.searchsorted(colours)
    return (counts > 1).nonzero()[0]


def _magnitude_fingerprint(matrix: Matrix, weights: Vector) -> Vector:
    """Hash each row by the logarithms that a best fit of scales leaves unexplained."""
    pattern = csr.marks(matrix)
    lengths = csr.row_lengths(matrix)
    divisors = np.maximum(lengths, 1)
    n = matrix.shape[1]

    def centred(values: Vector) -> Vector:
        return values - (_row_sums(matrix, values) / divisors).repeat(lengths)

    def normal_equations(scales: Vector) -> Vector:
        return counts * scales - csr.transposed_times(pattern, pattern @ scales / divisors)

    logs = centred(np.log(np.abs(matrix.data)))
    counts = np.maximum(np.bincount(matrix.indices, minlength=n), 1.0)
    scales, _ = cg(
        LinearOperator((n, n), normal_equations, dtype=np.float64),
        np.bincount(matrix.indices, logs, n),
        M=LinearOperator((n, n), lambda residual: residual / counts, dtype=np.float64),
        **_FIT_OPTIONS,
    )
    unexplained = centred(logs - scales[matrix.indices])
    return csr.with_values(matrix, np.sin(1.0 + unexplained)) @ weights


def _match_by_likeness(
    rows: Matrix, columns: Matrix, places: Indices, of_rows: Colours, of_columns: Colours
) -> Indices:
    """Find a largest matching within each colour, trying the likeliest pairs first."""
    likeness = _likeness(rows, columns, places)
    row = csr.entry_rows(likeness)
    allowed = of_rows[row] == of_columns[likeness.indices]
    row = row[allowed]
    column = likeness.indices[allowed]
    score = likeness.data[allowed]
    count = len(places)
    best = np.zeros(count)
    np.maximum.at(best, row, score)
    # The matching starts greedily, in the order in which rows and their entries are stored.
    by_best = np.argsort(-best, kind="stable")
    rank = np.argsort(by_best)[row]
    entries = np.lexsort((row != column, -score, rank))
    starts = np.searchsorted(rank[entries], np.arange(count + 1))
    graph = csr.of(score[entries], column[entries], starts, (count, count))
    column_of = largest_matching(graph)
    match = np.full(count, -1)
    match[column_of[column_of >= 0]] = by_best[column_of >= 0]
    spare = np.sort(by_best[column_of < 0])
    unmatched = np.flatnonzero(match < 0)
    spare = spare[np.argsort(of_rows[spare], kind="stable")]
    match[unmatched[np.argsort(of_columns[unmatched], kind="stable")]] = spare
    return match


def _likeness(rows: Matrix, columns: Matrix, places: Indices) -> Matrix:
    """Score each equation and column by the cosine of their patterns, and then by their entry."""
    n = rows.shape[1]
    shared = np.bincount(rows.indices, minlength=n) * np.bincount(columns.indices, minlength=n)
    telling = shared <= _MAX_SHARED
    telling[places] = False

    def unit_pattern(matrix: Matrix) -> Matrix:
        pattern = csr.keep_entries(matrix, telling[matrix.indices])
        lengths = csr.row_lengths(pattern)
        return csr.with_values(pattern, lengths.repeat(lengths) ** -0.5)

    cosines = csr.product(unit_pattern(rows), csr.transposed(unit_pattern(columns)))
    own = csr.take_columns(rows, places)
    own_rows = csr.entry_rows(own)
    sizes = np.abs(own.data)
    largest = np.zeros(len(places))
    np.maximum.at(largest, own_rows, sizes)
    relative = csr.with_values(own, sizes / largest[own_rows])
    likeness = csr.add(csr.with_values(cosines, _PATTERN_WEIGHT * cosines.data), relative)
    # Rounded, so that an equation's scale cannot break a tie.
    return csr.with_values(likeness, 1.0 + likeness.data.round(9))


def _monotone_signs(rows: Matrix, columns: Matrix, places: Indices) -> Vector:
    """A monotone matrix has a positive diagonal entry, or else a row opposite to its column."""
    rows, columns = csr.shared_entries(rows, columns)
    equation = csr.entry_rows(rows)
    on_diagonal = rows.indices == places[equation]
    signs = np.zeros(len(places))
    signs[equation[on_diagonal]] = np.sign(rows.data[on_diagonal])
    unsigned = (signs == 0).nonzero()[0]
    if not unsigned.size:
        return signs
    opposed = csr.with_values(rows, -np.sign(rows.data) * np.sign(columns.data))
    opposed = csr.take_rows(opposed, unsigned)
    known = np.ones(rows.shape[1])
    known[places] = signs
    group, relative = _linked_signs(csr.take_columns(opposed, places[unsigned]))
    votes = np.bincount(group, relative * (opposed @ known))
    signs[unsigned] = np.where(votes[group] < 0, -relative, relative)
    return signs


def _linked_signs(links: Matrix) -> tuple[Indices, Vector]:
    """Group the rows whose signs the links tie together, and give their signs within each group.

    A positive link asks for equal signs, and a negative one for opposite signs.
    """
    count = links.shape[0]
    if not len(links.data):
        return np.arange(count), np.ones(count)
    # Node k stands for keeping the sign of row k, and node k + count for flipping it.
    shift = count * (links.data < 0)
    heads = np.concatenate([links.indices + shift, links.indices + count - shift])
    pointers = np.concatenate([links.indptr[:-1], links.indptr + len(shift)])
    graph = csr.of(np.ones(len(heads)), heads, pointers, (2 * count, 2 * count))
    _, labels = connected_components(with_short_indices(graph), directed=False)
    kept = labels[:count]
    flipped = labels[count:]
    alone = len(labels) + np.arange(count)
    group = np.where(kept == flipped, alone, np.minimum(kept, flipped))
    return group, np.where(kept <= flipped, 1.0, -1.0)
