"""The linear conditions that describe a market's other equilibria, near a given one.

CES buyers have just one. Linear buyers have one set of prices, but may trade goods between which
they are indifferent. Leontief buyers have one allocation, but other prices may support it.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.model.model import Complementarities, Constraints, Model, Variables
from wlcp_plugin.validation.isolation import Conditions, Question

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
    x = prices[sold_out]
    model = _model(Affine(needs, -(needs @ x)), Affine.empty(len(x)))

    def passes_with(y: Vector) -> bool:
        other = prices.copy()
        other[sold_out] = y
        return passes(other, allocation)

    return Question(
        Conditions(lambda _: model, True, x, len(x)),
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
    """Eaves's conditions, on the goods that are nearly a buyer's best.

    The spending b_ij complements p_j - v_ij β_i, where β_i is what a unit of utility costs buyer i.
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
    is_best = (costs <= (1 + tol) * least[buyer]) & (data.budgets[buyer] > 0)
    buyer, good, value, spending = (part[is_best] for part in (buyer, good, value, spending))
    count = len(buyer)
    nodes = buyers + goods + 1
    graph = sp.coo_array((value, (buyer, buyers + good)), (nodes, nodes))
    if count <= nodes - connected_components(graph, directed=False)[0]:
        return None  # On a forest, the totals determine the spending.

    # The variables are b, β and p.
    edges = np.arange(count)
    of_buyers = sp.csr_array((np.ones(count), (buyer, edges)), (buyers, count))
    of_goods = sp.csr_array((np.ones(count), (good, edges)), (goods + 1, count))[:goods]
    slacks = [sp.csr_array((count, count)), -sp.diags_array(value) @ of_buyers.T, of_goods.T]
    totals = [
        [of_buyers, sp.csr_array((buyers, buyers)), None],
        [of_goods, None, -sp.diags_array(data.supplies)],
    ]
    budgets = np.where(of_buyers.sum(axis=1) > 0, data.budgets, 0.0)
    model = _model(
        Affine(sp.block_array(totals), np.append(-budgets, np.zeros(goods))),
        Affine(sp.hstack(slacks), 1.0 * (good == goods)),
    )
    x = np.concatenate([spending, np.nan_to_num(least, posinf=0.0), prices])
    is_good = good < goods

    def passes_with(y: Vector) -> bool:
        amounts = y[:count][is_good] / prices[good[is_good]]
        places = buyer[is_good], good[is_good]
        return passes(prices, sp.csr_array((amounts, places), allocation.shape))

    def name(k: int) -> str:
        labels = data.labels
        if not is_good[k]:
            return f"the money that {labels.buyer(buyer[k])} keeps"
        return f"what {labels.buyer(buyer[k])} gets of {labels.good(good[k])}"

    return Question(Conditions(lambda _: model, True, x, count), passes_with, name)


def _model(equations: Affine, second: Affine) -> Model:
    """Make equations in nonnegative variables, of which the first complement these sides."""
    n = equations.matrix.shape[1]
    count = len(second)
    zeros = np.zeros(count)
    first = Affine.of_columns(np.arange(count), n)
    limits = np.zeros(len(equations))
    return Model(
        Variables(np.zeros(n), np.full(n, np.inf), str),
        Complementarities(first, second, zeros, np.full(count, np.inf), zeros, str),
        Constraints(equations, limits, limits, str),
    )
