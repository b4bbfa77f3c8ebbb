"""A fill-reducing order of elimination, by approximate minimum fill on the quotient graph.

A node is a variable until it is eliminated, and then an element: the clique of its neighbours. A
variable's list has its elements first, and then the variables that no element links it to. An
element's list has its variables. Variables with the same lists are indistinguishable, and merge
into one whose weight is their number. Degrees are the upper bounds of the approximate minimum
degree method. The next pivot is the variable with the least estimated fill for its weight.
"""

import math
from typing import Annotated, NamedTuple, TypeAlias

import numba
import numpy as np
import scipy.sparse as sp
from numba import intp, uintp
from numpy.typing import NDArray

from wlcp_plugin.core.arrays import Indices, Matrix
from wlcp_plugin.core.csr import entry_rows
from wlcp_plugin.linalg.matrices import Array
from wlcp_plugin.linalg.supernodal.jit import Int32s, Ints, UInt32s, compiled, inlined

# A variable with more than 16 + 10 √n neighbours would slow every step, and belongs at the end.
_DENSE_DEGREE = 16
_DENSE_DEGREE_PER_ROOT = 10
# The pool has this many times the room that its lists need, so that it is seldom compacted.
_POOL_GROWTH = 3

_NODE = np.dtype(
    [
        # Where its list starts in the pool.
        ("start", np.int64),
        # For an element, 0 if it is absorbed, or the clock plus its weight outside the new element.
        ("outside", np.int64),
        # The clock when it was last marked as part of a list.
        ("seen", np.int64),
        # Twice the number of pairs of a variable's neighbours that older elements link already.
        ("linked", np.float64),
        # The length of its list, and the number of elements there.
        ("length", np.int32),
        ("elements", np.int32),
        # For a variable, 0 if it is merged or eliminated, and negated in the new element.
        ("weight", np.int32),
        # The weight of a variable's neighbours, or of an element's variables.
        ("degree", np.int32),
        # Its bucket of equal scores, or in the new element of equal hashes, and its links there.
        ("key", np.int32),
        ("next", np.int32),
        ("previous", np.int32),
        # The chain of the variables that have merged into it.
        ("next_merged", np.int32),
        ("last_merged", np.int32),
    ],
    align=True,
)
_Nodes: TypeAlias = Annotated[NDArray[np.void], numba.from_dtype(_NODE)[::1]]


class _QuotientGraph(NamedTuple):
    """The nodes, the pool of their lists, and the first variable in each bucket, or -1."""

    nodes: _Nodes
    pool: UInt32s
    by_score: Int32s
    by_hash: Int32s


def fill_reducing_order(pattern: Matrix) -> tuple[Indices, float]:
    """Return an order for A + A', and a bound on the number of entries in its Cholesky factor."""
    n = pattern.shape[0]
    nodes, lists = _initial_graph(pattern)
    dense = np.flatnonzero(nodes["weight"] == 0)
    count = n - len(dense)
    order = np.empty(n, np.intp)
    order[count:] = dense
    entries = len(dense) * (n - (len(dense) - 1) / 2)
    done = 0
    while done < count:
        nodes["start"] = np.cumsum(nodes["length"]) - nodes["length"]
        pool = np.empty(_POOL_GROWTH * (len(lists) + n), np.uint32)
        pool[: len(lists)] = lists
        graph = _QuotientGraph(nodes, pool, *np.full((2, n), -1, np.int32))
        done, new_entries = _eliminate(graph, len(lists), order, done, count)
        entries += new_entries
        if done < count:
            lists = _live_lists(graph)
            # The clock starts again.
            nodes["outside"] = nodes["outside"] > 0
            nodes["seen"] = 0
    return order, entries


def _initial_graph(pattern: Matrix) -> tuple[_Nodes, Array]:
    """Return the variables of A + A' and their lists, end to end. Dense ones get no weight."""
    n = pattern.shape[0]
    links = sp.csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), (n, n))
    links = links + links.T
    rows = entry_rows(links)
    neighbours = np.diff(links.indptr) - links.diagonal()
    is_sparse = neighbours <= _DENSE_DEGREE + _DENSE_DEGREE_PER_ROOT * math.sqrt(n)
    kept = (rows != links.indices) & is_sparse[rows] & is_sparse[links.indices]
    degree = np.bincount(rows[kept], minlength=n)

    nodes = np.zeros(n, _NODE)
    nodes["length"] = degree
    nodes["degree"] = degree
    nodes["weight"] = is_sparse
    nodes["outside"] = 1
    nodes["next_merged"] = -1
    nodes["last_merged"] = np.arange(n)
    # The first score is the degree, which is below the fill, so untouched variables tend to go
    # first. That spreads the eliminations out, and saves a fifth of the work on the benchmarks.
    nodes["key"] = np.minimum(2 * np.sqrt(degree), n - 1)
    return nodes, links.indices[kept]


def _live_lists(graph: _QuotientGraph) -> Array:
    """Return the nodes' lists end to end, without the gaps that the pool has between them."""
    lengths = graph.nodes["length"]
    new_starts = np.cumsum(lengths) - lengths
    shifts = np.repeat(graph.nodes["start"] - new_starts, lengths)
    return graph.pool[shifts + np.arange(len(shifts))]


@inlined
def _enqueue(graph: _QuotientGraph, v: int) -> None:
    node = graph.nodes[uintp(v)]
    node.previous = -1
    node.next = graph.by_score[node.key]
    graph.by_score[node.key] = v
    if node.next >= 0:
        graph.nodes[node.next].previous = v


@inlined
def _dequeue(graph: _QuotientGraph, v: int) -> None:
    node = graph.nodes[uintp(v)]
    if node.next >= 0:
        graph.nodes[node.next].previous = node.previous
    if node.previous >= 0:
        graph.nodes[node.previous].next = node.next
    else:
        graph.by_score[node.key] = node.next


@inlined
def _append(nodes: _Nodes, v: int, order: Ints, done: int) -> int:
    """Append v and the variables that have merged into it to the order, and return its length."""
    while v >= 0:
        order[done] = v
        done += 1
        v = intp(nodes[v].next_merged)
    return done


@inlined
def _form_element(graph: _QuotientGraph, p: int, used: int) -> None:
    """Turn the pivot p into an element, which absorbs p's own. Its list starts at `used`."""
    nodes = graph.nodes
    pool = graph.pool
    pivot = nodes[p]
    pivot.weight = 0
    pivot.degree = 0
    end = used
    # The neighbours are in the list of each of its elements, and then in the rest of its own.
    for e in range(pivot.elements + 1):
        if e < pivot.elements:
            absorbed = nodes[pool[uintp(pivot.start + e)]]
            start = absorbed.start
            length = intp(absorbed.length)
            absorbed.outside = 0
            absorbed.length = 0
        else:
            start = pivot.start + e
            length = pivot.length - e
        for k in range(length):
            v = intp(pool[uintp(start + k)])
            node = nodes[uintp(v)]
            if node.weight > 0:
                pivot.degree += node.weight
                node.weight = -node.weight
                pool[uintp(end)] = v
                end += 1
                _dequeue(graph, v)
    pivot.start = used
    pivot.length = end - used


@inlined
def _member(graph: _QuotientGraph, owner: int, k: int) -> int:
    """Return entry k in the list of the node `owner`."""
    return intp(graph.pool[uintp(graph.nodes[uintp(owner)].start + k)])


@inlined
def _measure_older_elements(graph: _QuotientGraph, p: int, clock: int) -> None:
    """Find the weight outside the new element p of each element that shares a variable with it."""
    nodes = graph.nodes
    for m in range(nodes[p].length):
        node = nodes[uintp(_member(graph, p, m))]
        for k in range(node.elements):
            element = nodes[graph.pool[uintp(node.start + k)]]
            if element.outside:
                if element.outside < clock:
                    element.outside = clock + element.degree
                element.outside += node.weight  # The weight is negated.


@inlined
def _prune(graph: _QuotientGraph, v: int, p: int, clock: int) -> int:
    """Drop from v's list what the new element p covers, and add p. Return its degree outside p."""
    nodes = graph.nodes
    pool = graph.pool
    node = nodes[uintp(v)]
    start = node.start
    kept = 0
    elements = 0
    degree = 0
    checksum = 0
    linked = 0.0
    for k in range(node.length):
        u = pool[uintp(start + k)]
        other = nodes[u]
        if k < node.elements:
            weight = other.outside - clock
            if weight <= 0:  # The element lies within p, which absorbs it.
                other.outside = 0
                other.length = 0
                continue
            linked += weight * (2.0 * other.degree - weight - 1)
            elements += 1
        else:
            weight = intp(other.weight)
            if weight <= 0:
                continue
            linked -= 2.0 * weight * node.weight
        pool[uintp(start + kept)] = u
        kept += 1
        degree += weight
        checksum += u
    # There is room, as the list had p as a variable, or had an element that p absorbed.
    pool[uintp(start + kept)] = pool[uintp(start + elements)]
    pool[uintp(start + elements)] = p
    node.elements = elements + 1
    node.length = kept + 1
    node.linked = linked
    node.key = uintp(checksum) % uintp(len(nodes))
    return degree


@inlined
def _update_members(graph: _QuotientGraph, p: int, clock: int, order: Ints, done: int) -> int:
    """Prune and hash the lists of p's variables, and return the new length of the order.

    A variable with no neighbour outside p causes no fill, so it is eliminated at once.
    """
    pivot = graph.nodes[p]
    for m in range(pivot.length):
        v = _member(graph, p, m)
        node = graph.nodes[uintp(v)]
        degree = _prune(graph, v, p, clock)
        if degree == 0:
            done = _append(graph.nodes, v, order, done)
            pivot.degree += node.weight  # The weight is negated.
            node.weight = 0
            node.length = 0
            continue
        if degree < node.degree:
            node.degree = degree
        else:
            node.linked = 0.0
        node.next = graph.by_hash[node.key]
        graph.by_hash[node.key] = v
    return done


@inlined
def _merge_indistinguishable(graph: _QuotientGraph, p: int, clock: int) -> int:
    """Merge those of p's variables that have the same lists, and return the advanced clock."""
    nodes = graph.nodes
    for m in range(nodes[p].length):
        key = nodes[uintp(_member(graph, p, m))].key
        v = intp(graph.by_hash[key])
        graph.by_hash[key] = -1
        while v >= 0 and nodes[v].next >= 0:
            clock += 1
            _merge_into(graph, v, clock)
            v = intp(nodes[v].next)
    return clock


@inlined
def _merge_into(graph: _QuotientGraph, v: int, clock: int) -> None:
    """Merge into v each later variable of its hash bucket that has the same list."""
    nodes = graph.nodes
    pool = graph.pool
    node = nodes[v]
    for k in range(node.length):
        nodes[pool[uintp(node.start + k)]].seen = clock
    previous = node
    while previous.next >= 0:
        other = nodes[previous.next]
        shared = 0
        if other.length == node.length and other.elements == node.elements:
            while shared < other.length and nodes[pool[uintp(other.start + shared)]].seen == clock:
                shared += 1
        if shared < node.length:
            previous = other
            continue
        nodes[node.last_merged].next_merged = previous.next
        node.last_merged = other.last_merged
        node.weight += other.weight
        other.weight = 0
        other.length = 0
        previous.next = other.next


@inlined
def _score_members(graph: _QuotientGraph, p: int, remaining: int, lowest: int) -> int:
    """Queue the variables that are left in p by their fill, and return the lowest key in use.

    `remaining` is the weight of all the variables that have yet to be eliminated.
    """
    pivot = graph.nodes[p]
    max_outside = remaining - pivot.degree
    kept = 0
    for m in range(pivot.length):
        v = _member(graph, p, m)
        node = graph.nodes[uintp(v)]
        if node.weight == 0:
            continue
        node.weight = -node.weight
        graph.pool[uintp(pivot.start + kept)] = v
        kept += 1
        outside = min(intp(node.degree), max_outside)
        # This is twice the number of pairs of its neighbours that no element links yet.
        fill = outside * (outside - 1.0 + 2.0 * pivot.degree)
        if outside < max_outside:
            fill -= node.linked
        node.degree = outside + pivot.degree - node.weight
        # The root keeps small scores apart, and large ones within n buckets.
        key = intp(2 * math.sqrt(fill / (node.weight + 1))) if fill > 0 else 0
        key = min(key, len(graph.nodes) - 1)
        node.key = key
        lowest = min(lowest, key)
        _enqueue(graph, v)
    pivot.length = kept
    return lowest


@compiled
def _eliminate(
    graph: _QuotientGraph, used: int, order: Ints, done: int, count: int
) -> tuple[int, float]:
    """Extend the order from `done` variables to `count`, or until the pool is full.

    The pool is in use up to `used`. Return the order's length, and the factor's new entries.
    """
    nodes = graph.nodes
    n = len(nodes)
    for v in range(n):
        if nodes[v].weight:
            _enqueue(graph, v)
    clock = 0
    lowest = 0
    entries = 0.0
    while done < count and used + n <= len(graph.pool):
        while graph.by_score[lowest] < 0:
            lowest += 1
        p = intp(graph.by_score[lowest])
        _dequeue(graph, p)
        before = done
        done = _append(nodes, p, order, done)
        _form_element(graph, p, used)
        # No weight exceeds n, so this step of the clock outdates every `outside`.
        clock += n + 2
        _measure_older_elements(graph, p, clock)
        done = _update_members(graph, p, clock, order, done)
        clock = _merge_indistinguishable(graph, p, clock)
        lowest = _score_members(graph, p, count - done, lowest)
        used += nodes[p].length
        width = done - before
        entries += width * (nodes[p].degree + (width + 1) / 2)
    return done, entries
