"""What the pattern of a system alone says about its rows and columns."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix


def largest_matching(incidence: Matrix) -> Indices:
    """Return the column matched to each row, or -1. Every stored entry counts.

    It starts greedily, in the order in which rows and their entries are stored, so that order can
    express a preference. A row that is matched then stays matched, if perhaps to another column.
    """
    graph = incidence.tocsr()
    column_of = _greedy_matching(graph)
    most = min(np.count_nonzero(csr.row_lengths(graph)), graph.shape[1])
    if np.count_nonzero(column_of >= 0) == most:
        return column_of
    return _augmented(graph, column_of)


def _greedy_matching(graph: Matrix) -> Indices:
    """Each row in turn takes its first column that is still free."""
    m, n = graph.shape
    columns = np.ascontiguousarray(graph.indices).data
    column_of = [-1] * m
    is_free = [True] * n
    for row, (start, end) in enumerate(pairwise(graph.indptr.tolist())):
        for column in columns[start:end]:
            if is_free[column]:
                is_free[column] = False
                column_of[row] = column
                break
    return np.array(column_of, dtype=np.intp)


def _augmented(graph: Matrix, column_of: Indices) -> Indices:
    """Find a largest matching, by Dinic's maximum flow in the residual network of the given one.

    Edges of capacity 1 lead from the source to each unmatched row, from a row to its columns, and
    from a column to its matched row or else to the sink. SciPy's own bipartite matching, which its
    `structural_rank` calls too, does not return on the chained patterns of some dynamic models.
    """
    m, n = graph.shape
    source = m + n
    sink = source + 1
    matched = np.flatnonzero(column_of >= 0)
    unmatched = np.flatnonzero(column_of < 0)
    after_column = np.full(n, sink)
    after_column[column_of[matched]] = matched
    heads = np.concatenate([m + graph.indices, after_column, unmatched], dtype=np.int32)
    degrees = np.concatenate([csr.row_lengths(graph), np.ones(n, dtype=int), [len(unmatched), 0]])
    starts = np.append(0, degrees).cumsum(dtype=np.int32)
    network = csr.of(np.ones_like(heads), heads, starts, (sink + 1, sink + 1))
    network.sum_duplicates()
    flow = maximum_flow(network, source, sink, method="dinic").flow
    used = np.flatnonzero(flow.data[: flow.indptr[m]] > 0)
    rows = np.searchsorted(flow.indptr, used, side="right") - 1
    largest = column_of.copy()
    largest[rows] = flow.indices[used] - m
    return largest


def connected_parts(incidence: Matrix) -> tuple[int, Indices]:
    """Count the parts that no entry links, and give the part of each row and then each column."""
    rows = incidence.tocsr()
    m, n = rows.shape
    pointers = np.concatenate([rows.indptr, np.full(n, rows.nnz)], dtype=np.int32)
    graph = csr.of(np.ones(rows.nnz), (m + rows.indices).astype(np.int32), pointers, (m + n, m + n))
    return connected_components(graph, directed=False)


def surplus_rows(incidence: Matrix) -> tuple[Indices, Indices]:
    """Find the rows and columns of the Dulmage-Mendelsohn part with more rows than columns.

    These are all that alternating paths reach from the unmatched rows, which are listed first.
    """
    m, n = incidence.shape
    column_of = largest_matching(incidence)
    unmatched = (column_of < 0).nonzero()[0]
    if not unmatched.size:
        return unmatched, unmatched
    matched = np.flatnonzero(column_of >= 0)
    entries = incidence.tocoo()
    tails = np.concatenate([entries.row, m + column_of[matched], np.full(len(unmatched), m + n)])
    heads = np.concatenate([m + entries.col, matched, unmatched])
    edges = (tails.astype(np.int32), heads.astype(np.int32))
    graph = sp.csr_array((np.ones(len(tails)), edges), shape=(m + n + 1, m + n + 1))
    reached = breadth_first_order(graph, m + n, return_predecessors=False)[1:].astype(np.intp)
    return reached[reached < m], reached[reached >= m] - m
