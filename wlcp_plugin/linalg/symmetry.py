"""Find the row scaling that makes a matrix symmetric, whatever signs and units its rows have."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import with_short_indices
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
    return bool(np.count_nonzero(np.abs(a - b) <= _TOLERANCE * np.abs(a)) == a.size)


def _dense_symmetrizer(M: Array) -> Array | None:
    if not (M[0, 1:].all() and M[1:, 0].all()):
        is_present = M != 0
        if np.count_nonzero(is_present != is_present.T):
            return None
        return _sparse_symmetrizer(csr.of_dense(M))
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
    transpose = csr.transposed(M)
    if not csr.has_same_pattern(M, transpose):
        return None
    r = np.ones(M.shape[0])
    if not np.count_nonzero(M.data != transpose.data):
        return r
    rows = csr.entry_rows(M)
    parent = _spanning_forest(M)
    # r[i] * M[i, j] = r[j] * M[j, i] fixes each r[i] relative to that of its parent j.
    to_parent = (M.indices == parent[rows]).nonzero()[0]
    r[rows[to_parent]] = transpose.data[to_parent] / M.data[to_parent]
    # Each pass doubles the length of the paths that have been multiplied up.
    grandparent = parent[parent]
    while np.count_nonzero(grandparent != parent):
        r = r * r[parent]
        parent = grandparent
        grandparent = parent[parent]
    return r if _agree(r[rows] * M.data, r.take(M.indices) * transpose.data) else None


def _spanning_forest(M: Matrix) -> Array:
    """Give each node a parent in the graph of a symmetric pattern. A root is its own parent."""
    n = M.shape[0]
    graph = with_short_indices(csr.marks(M))
    reached, parent = breadth_first_order(graph, 0)
    if len(reached) < n:
        # One search from an extra node, joined to a root in each component, reaches them all.
        _, component = connected_components(graph, connection="strong")
        roots = np.unique(component, return_index=True)[1]
        indices = np.concatenate([M.indices, roots]).astype(np.int32)
        indptr = np.concatenate([M.indptr, [len(indices)]], dtype=np.int32)
        joined = csr.of(np.ones(len(indices)), indices, indptr, (n + 1, n + 1))
        parent = breadth_first_order(joined, n)[1][:n]
    return np.where((parent < 0) | (parent == n), np.arange(n), parent)
