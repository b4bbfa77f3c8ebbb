"""Find the row scaling that makes a matrix symmetric, whatever signs and units its rows have."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from wlcp_plugin.core.csr import entry_rows, with_values
from wlcp_plugin.linalg.matrices import Array, Matrix

# This is relative. A scale is a product of ratios along a path, whose rounding errors add up.
_TOLERANCE = 1e-11
# Along a convection term the scales grow exponentially. The ratio of any two must stay finite.
_MAX_SCALE = 1e120


def symmetrizer(M: Matrix) -> Array | None:
    """Find a vector r with no zeros for which diag(r) @ M is symmetric, or return None."""
    with np.errstate(all="ignore"):
        r = _dense_symmetrizer(M) if isinstance(M, np.ndarray) else _sparse_symmetrizer(M)
    if r is None or not ((np.abs(r) < _MAX_SCALE) & (np.abs(r) > 1 / _MAX_SCALE)).all():
        return None
    return r


def _agree(a: Array, b: Array) -> bool:
    return bool((np.abs(a - b) <= _TOLERANCE * np.abs(a)).all())


def _dense_symmetrizer(M: Array) -> Array | None:
    if not (M[0, 1:].all() and M[1:, 0].all()):
        if not np.array_equal(M != 0, M.T != 0):
            return None
        return _sparse_symmetrizer(sp.csr_array(M))
    r = M[0] / M[:, 0]
    r[0] = 1.0
    # One more row rejects most unsymmetric matrices without a pass over them.
    if not _agree(r[-1] * M[-1], r * M[:, -1]):
        return None
    if np.array_equal(M, M.T):
        return r
    product = r[:, None] * M
    return r if _agree(product, product.T) else None


def _sparse_symmetrizer(M: Matrix) -> Array | None:
    transpose = M.T.tocsr()
    has_same_lengths = np.array_equal(M.indptr, transpose.indptr)
    if not (has_same_lengths and np.array_equal(M.indices, transpose.indices)):
        return None
    if np.array_equal(M.data, transpose.data):
        return np.ones(M.shape[0])
    rows = entry_rows(M)
    parent = _spanning_forest(M)
    # r[i] * M[i, j] = r[j] * M[j, i] fixes each r[i] relative to that of its parent j.
    to_parent = np.flatnonzero(M.indices == parent[rows])
    r = np.ones(M.shape[0])
    r[rows[to_parent]] = transpose.data[to_parent] / M.data[to_parent]
    # Each pass doubles the length of the paths that have been multiplied up.
    while not np.array_equal(parent[parent], parent):
        r = r * r[parent]
        parent = parent[parent]
    return r if _agree(r[rows] * M.data, r.take(M.indices) * transpose.data) else None


def _spanning_forest(M: Matrix) -> Array:
    """Give each node a parent in the graph of a symmetric pattern. A root is its own parent."""
    n = M.shape[0]
    graph = with_values(M, np.ones(M.nnz))
    reached, parent = breadth_first_order(graph, 0)
    if len(reached) < n:
        # One search from an extra node, joined to a root in each component, reaches them all.
        _, component = connected_components(graph, connection="strong")
        roots = np.unique(component, return_index=True)[1]
        indices = np.concatenate([M.indices, roots]).astype(np.int32)
        indptr = np.concatenate([M.indptr, [len(indices)]], dtype=np.int32)
        joined = sp.csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
        parent = breadth_first_order(joined, n)[1][:n]
    return np.where((parent < 0) | (parent == n), np.arange(n), parent)
