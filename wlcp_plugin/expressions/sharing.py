"""Simplify what several expressions share: substitute shared sums, and merge repeated operations.

A reader records a shared sum once, as an identity operation. Substituting these shows which terms
are linear or quadratic. Only a long nonlinear sum that is used as an argument stays an operation.
"""

from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sparse import FEWER_LINKS
from wlcp_plugin.expressions.tape import Tape

SAME = "same"
"""The name of the identity operation, whose one argument is a shared sum."""
# Repeated squaring stops once the references between sums have grown by this factor. Where chains
# branch, as e[t] = e[t - 1] + e[t - 2] does, it would take cubic time.
_MAX_FILL = 4
# To substitute a sum whose copies have fewer terms in all costs less than a further level.
_MIN_COPIES = 1000


def sums_to_keep(rows: Affine, names: Any, first: Indices, counts: Indices) -> Indices:
    """Find the `SAME` operations that are long, much used, nonlinear and used only as arguments.

    Operation k has `counts[k]` arguments, from row `first[k]` on.
    """
    is_copy = names == SAME
    copies = is_copy.nonzero()[0]
    n = rows.matrix.shape[1] - len(names)
    use_counts = np.bincount(rows.matrix.indices, minlength=rows.matrix.shape[1])[n + copies]
    is_costly = (csr.row_lengths(rows.matrix)[first[copies]] - 1) * use_counts >= _MIN_COPIES
    if not is_costly.any() or is_copy.all():
        return copies[:0]
    is_argument = np.zeros(len(rows), dtype=bool)
    is_argument[ranges(first[~is_copy], counts[~is_copy])] = True
    uses = rows.matrix[:, n + copies] != 0
    sums = rows[first[copies]]
    is_costly &= ~(uses.T @ ~is_argument)
    with_terms = np.flatnonzero(abs(sums.matrix[:, n:]) @ ~is_copy)
    if not (is_costly.any() and with_terms.size):
        return copies[:0]
    # A sum is nonlinear if a chain of shared sums leads from a nonlinear term to it.
    distances = dijkstra(1.0 * uses[first[copies]].T, indices=with_terms, min_only=True)
    return copies[is_costly & np.isfinite(distances)]


def without_copies(rows: Affine, names: Any, arguments: Indices) -> tuple[Affine, Indices]:
    """Replace each `SAME` operation by its argument, and return the rows and the operations left.

    `arguments[k]` is the row of operation k's first argument. The sums satisfy S = own + uses @ S,
    where `uses` is nilpotent. This is solved by repeated squaring of `uses`.
    """
    is_copy = names == SAME
    kept = (~is_copy).nonzero()[0]
    if len(kept) == len(names):
        return rows, kept
    source = arguments[is_copy]
    is_own = np.concatenate([np.ones(rows.matrix.shape[1] - len(names), dtype=bool), ~is_copy])
    own = csr.take_columns(rows.matrix, is_own)
    uses = csr.take_columns(rows.matrix, ~is_own)
    constant = rows.constant
    most_links = _MAX_FILL * len(uses.data)
    # Each pass doubles the length of the chains that have been substituted.
    while len(uses.data):
        sums = csr.take_rows(own, source)
        links = csr.take_rows(uses, source)
        if len(uses.data) > most_links:
            rows = _forward_substitution(Affine(sums, constant[source]), links)
            return Affine(own + uses @ rows.matrix, constant + uses @ rows.constant), kept
        _require_room(csr.row_lengths(sums)[uses.indices].sum(dtype=float))
        own = csr.add(own, csr.product(uses, sums, canonical=False))
        constant = constant + uses @ constant[source]
        uses = csr.product(uses, links, canonical=False) if len(links.data) else links
    return Affine(own, constant), kept


def _forward_substitution(own: Affine, uses: Matrix) -> Affine:
    """Solve S = own + uses @ S row by row, in topological order."""
    needs, factors = (np.split(part, uses.indptr[1:-1]) for part in (uses.indices, uses.data))
    columns = np.split(own.matrix.indices, own.matrix.indptr[1:-1])
    entries = np.split(own.matrix.data, own.matrix.indptr[1:-1])
    constant = own.constant.copy()
    total = 0
    with np.errstate(invalid="ignore", over="ignore"):
        for k in TopologicalSorter(dict(enumerate(map(np.ndarray.tolist, needs)))).static_order():
            places = np.concatenate([columns[k], *(columns[j] for j in needs[k])])
            terms = (factor * entries[j] for j, factor in zip(needs[k], factors[k], strict=True))
            columns[k], targets = np.unique(places, return_inverse=True)
            entries[k] = np.bincount(targets, np.concatenate([entries[k], *terms]))
            constant[k] += factors[k] @ constant[needs[k]]
            total += len(columns[k])
            _require_room(total)
    ends = np.cumsum([0, *map(len, columns)])
    data = np.concatenate(entries), np.concatenate(columns), ends
    return Affine(sp.csr_array(data, own.matrix.shape), constant)


def _require_room(entries: float) -> None:
    """An entry is taken to need 40 bytes: its value and index, and temporary copies of them."""
    require_memory(40 * entries, "Expanding the shared sums", FEWER_LINKS)


def without_repeats(tape: Tape, *parts: Affine) -> tuple[Tape, list[Affine]]:
    """Return the tape of only the distinct operations that these rows need, and the rows over it.

    A discretised model repeats many.
    """
    width = tape.n + len(tape)
    original = np.arange(width)
    known = dict[tuple, int]()

    def merged(rows: Affine) -> Affine:
        entries = rows.matrix.data, original[rows.matrix.indices], rows.matrix.indptr
        return Affine(sp.csr_array(entries, (len(rows), width)), rows.constant)

    for members in tape.by_depth():
        rows = merged(tape.arguments[ranges(tape.starts[members], tape.counts[members])])
        terms = list(zip(rows.matrix.indices.tolist(), rows.matrix.data.tolist(), strict=True))
        ends = rows.matrix.indptr.tolist()
        arguments = iter(
            (c, *terms[ends[i] : ends[i + 1]]) for i, c in enumerate(rows.constant.tolist())
        )
        for k, name in zip(members.tolist(), tape.names[members].tolist(), strict=True):
            key = name, *(next(arguments) for _ in range(tape.counts[k]))
            original[tape.n + k] = known.setdefault(key, tape.n + k)
    sides = list(map(merged, parts))
    whole = Tape(merged(tape.arguments), tape.names, tape.starts, tape.counts, tape.describe)
    tape, columns = whole.serving(*sides)
    return tape, [Affine(side.matrix[:, columns], side.constant) for side in sides]
