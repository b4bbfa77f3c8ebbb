"""The linear conditions that describe a market's other equilibria, near a given one.

CES buyers have just one. Linear buyers have one set of prices, but may trade goods between which
they are indifferent. Leontief buyers have one allocation, but other prices may support it.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.model.model import Complementarities, Constraints, Model, Variables
from wlcp_plugin.validation.check import EXACT
from wlcp_plugin.validation.isolation import Conditions, Question

# Each costs a pass over the ties. The first is a true tie, unless valuations differ by about `tol`.
_MAX_CYCLES = 20

_Valuations = tuple[Indices, Indices, Vector]
"""The buyer, the good and the value of each valuation that counts."""
_Passes = Callable[[Vector, Matrix], bool]


def market_question(
    data: MarketData,
    valuations: _Valuations,
    answer: tuple[Vector, Matrix],
    tol: float,
    passes: _Passes,
) -> Question | None:
    """`passes` checks prices and an allocation."""
    if data.utility is Utility.ces or not len(valuations[0]):
        return None
    ask = _of_prices if data.utility is Utility.leontief else _of_allocation
    return ask(data, valuations, *answer, tol, passes)


def _of_prices(
    data: MarketData,
    valuations: _Valuations,
    prices: Vector,
    allocation: Matrix,
    tol: float,
    passes: _Passes,
) -> Question:
    """Each buyer's bundle must cost the same, and a good that is left over stay free."""
    buyer, good, value = valuations
    demand = sp.csr_array((allocation[buyer, good], (buyer, good)), allocation.shape)
    is_sold_out = data.wanted & (demand.sum(axis=0) >= (1 - tol) * data.supplies)
    sold_out = np.flatnonzero(is_sold_out)
    needs = sp.csr_array((value, (buyer, good)), allocation.shape)[:, sold_out]

    def passes_with(y: Vector) -> bool:
        other = prices.copy()
        other[sold_out] = y
        return passes(other, allocation)

    return Question(
        _with_same(needs, prices[sold_out]),
        passes_with,
        lambda k: f"the price of {data.labels.good(sold_out[k])}",
    )


def _of_allocation(
    data: MarketData,
    valuations: _Valuations,
    prices: Vector,
    allocation: Matrix,
    tol: float,
    passes: _Passes,
) -> Question | None:
    """Buyers can shift their spending around a cycle of goods that are their best buys.

    Money that a quasi-linear buyer keeps is one more good, of price and value 1.
    """
    buyer, good, value = valuations
    buyers, goods = allocation.shape
    spending = allocation[buyer, good] * prices[good]
    if data.utility is Utility.quasilinear:
        kept = data.budgets - np.bincount(buyer, spending, buyers)
        spending = np.append(spending, kept.clip(0.0))
        buyer = np.append(buyer, np.arange(buyers))
        good = np.append(good, np.full(buyers, goods))
        value = np.append(value, np.ones(buyers))
    costs = np.append(prices, 1.0)[good] / value
    least = np.full(buyers, np.inf)
    np.minimum.at(least, buyer, costs)
    best = np.flatnonzero((costs <= (1 + tol) * least[buyer]) & (data.budgets[buyer] > 0))
    is_bought = spending > tol * data.budgets[buyer]
    for places in islice(_cycles(buyer[best], buyers + good[best], is_bought[best]), _MAX_CYCLES):
        cycle = best[places]
        # Prices cancel around a cycle, so the valuations alone tell a tie from a near one.
        if abs(np.prod(value[cycle[::2]] / value[cycle[1::2]]) - 1) <= EXACT:
            break
    else:
        return None
    buyer = buyer[cycle]
    good = good[cycle]
    spending = spending[cycle]
    is_good = good < goods

    def passes_with(y: Vector) -> bool:
        changes = (y - spending)[is_good] / prices[good[is_good]]
        places = buyer[is_good], good[is_good]
        return passes(prices, allocation + sp.csr_array((changes, places), allocation.shape))

    def name(k: int) -> str:
        labels = data.labels
        if not is_good[k]:
            return f"the money that {labels.buyer(buyer[k])} keeps"
        return f"what {labels.buyer(buyer[k])} gets of {labels.good(good[k])}"

    # Two neighbours on the cycle share a buyer or a good, whose total stays.
    edges = np.arange(len(cycle))
    totals = csr.add(*(csr.selection(np.roll(edges, k), len(edges)) for k in (0, 1)))
    return Question(_with_same(totals, spending), passes_with, name)


def _cycles(buyer: Indices, good: Indices, is_bought: Mask) -> Iterator[Indices]:
    """Yield cycles of these edges, along which spending can rise and fall by turns.

    Buyers and goods are numbered as the nodes of one graph. In its residual network, any edge leads
    from its buyer to its good, and one that `is_bought` leads back too.
    """
    edges = np.arange(len(buyer))
    shape = (good.max(initial=0) + 1,) * 2
    ends = np.append(buyer, good[is_bought]), np.append(good, buyer[is_bought])
    # An entry is its edge's number, counted from 1.
    network = sp.csr_array((np.append(edges, edges[is_bought]) + 1, ends), shape)
    part = connected_components(network, connection="strong")[1]
    # Each cycle has an edge outside a spanning forest of the edges that lead both ways.
    bought = edges[is_bought]
    forest = minimum_spanning_tree(sp.csr_array((bought + 1, (buyer[bought], good[bought])), shape))
    for edge in np.setdiff1d(edges[part[buyer] == part[good]], forest.data.astype(np.intp) - 1):
        others = csr.keep_entries(network, network.data != edge + 1)
        predecessors = breadth_first_order(others, good[edge])[1]
        path = [buyer[edge]]
        while path[-1] != good[edge]:
            path.append(predecessors[path[-1]])
        yield np.append(edge, network[path[1:], path[:-1]] - 1)


def _with_same(totals: Matrix, x: Vector) -> Conditions:
    """Describe the nonnegative points that have the same `totals` as x."""
    n = len(x)
    levels = totals @ x
    model = Model(
        Variables(np.zeros(n), np.full(n, np.inf), str),
        Complementarities.none(n),
        Constraints(Affine(totals, np.zeros(len(levels))), levels, levels, str),
    )
    return Conditions(lambda _: model, True, x, n)
