"""A Fisher market as the subject of a validation, and the check of its equilibrium.

Buyer i has the budget B_i and the valuations v_ij, good j has the supply S_j and the price p_j, and
x_ij is what i gets of j. Each error is a share of one buyer's budget or utility, or of one good's
supply, so that a small buyer or good is held to the same standard as a large one.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Matrix, Vector, as_matrix, as_vector
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.equilibrium import Equilibrium
from wlcp_plugin.markets.fisher import FisherMarket
from wlcp_plugin.validation.check import Judgement, reciprocal
from wlcp_plugin.validation.isolation import Question
from wlcp_plugin.validation.market_ties import market_question
from wlcp_plugin.validation.peers import BUILT_IN, Claim, Peer, call_peer, clarabel_peer
from wlcp_plugin.validation.subjects import Subject


class MarketSubject(Subject):
    """A Fisher market. A point is the prices, and the allocation as a `csr_array`."""

    default_peers = ("clarabel",)

    def __init__(self, market: FisherMarket) -> None:
        self._market = market
        self._data = market._data

    def solve(self, **options: Any) -> tuple[Claim, str]:
        found = self._market.solve(**options)
        return self.point(found) if found.status == "solved" else found.status, found.message

    def point(self, x: Any) -> tuple[Vector, Matrix]:
        if isinstance(x, Equilibrium):
            x = x.prices, x.allocation
        if not (isinstance(x, tuple | list) and len(x) == 2 and not np.isscalar(x[1])):
            raise ModelError("For a market, x is an Equilibrium or a pair (prices, allocation).")
        prices, allocation = x
        labels = self._data.labels
        shape = self._data.valuations.shape
        if hasattr(prices, "items"):
            positions = _positions(prices.keys(), labels.goods, "good")
            given = [price for _, price in prices.items()]
            prices = np.full(shape[1], np.nan)
            prices[positions] = as_vector("prices", given, len(positions))
            missing = np.isnan(prices)
            if missing.any():
                raise ModelError(f"x has no price for {labels.good(missing.argmax())}.")
        return as_vector("prices", prices, shape[1], broadcast=False), self._matrix(allocation)

    def _matrix(self, allocation: Any) -> Matrix:
        labels = self._data.labels
        shape = self._data.valuations.shape
        if hasattr(allocation, "columns"):
            table = sp.coo_array(as_matrix("allocation", allocation))
            buyers = _positions(allocation.index, labels.buyers, "buyer")[table.row]
            goods = _positions(allocation.columns, labels.goods, "good")[table.col]
            return sp.csr_array((table.data, (buyers, goods)), shape=shape)
        if isinstance(allocation, dict) and not sp.issparse(allocation):
            entries = [(i, j, v) for i, bundle in allocation.items() for j, v in bundle.items()]
            buyers = _positions([entry[0] for entry in entries], labels.buyers, "buyer")
            goods = _positions([entry[1] for entry in entries], labels.goods, "good")
            amounts = as_vector("allocation", [entry[2] for entry in entries], len(entries))
            return sp.csr_array((amounts, (buyers, goods)), shape=shape)
        matrix = as_matrix("allocation", allocation)
        if matrix.shape != shape:
            raise ModelError(f"The allocation must have the shape {shape}, not {matrix.shape}.")
        return sp.csr_array(matrix)

    def judge(self, x: tuple[Vector, Matrix], tol: float) -> Judgement:
        data = self._data
        prices, allocation = x
        errors = market_errors(data, prices, allocation)
        worst = max(errors, key=errors.__getitem__)
        # A good that may be free has its price measured against the least budget.
        least = data.budgets[data.budgets > 0].min(initial=data.budgets.max() or 1.0)
        units = np.maximum(np.abs(prices), least * reciprocal(data.supplies) / len(prices))

        def distance(other: tuple[Vector, Matrix]) -> float:
            shares = abs(other[1] - allocation) @ sp.diags_array(reciprocal(data.supplies))
            return max(float((np.abs(other[0] - prices) / units).max()), float(shares.max()))

        return Judgement(errors[worst], worst, distance)

    def other_solutions(
        self, x: tuple[Vector, Matrix], found: Judgement, tol: float
    ) -> Question | None:
        def passes(prices: Vector, allocation: Matrix) -> bool:
            return self.judge((prices, allocation), tol).passes(tol)

        return market_question(self._data, _valuations(self._data), x, tol, passes)

    def peer(self, choice: Any) -> Peer:
        if callable(choice):
            return Peer(partial(call_peer, choice, self._market, self.point))
        if choice not in BUILT_IN:
            raise unknown_name("peer", choice, BUILT_IN)
        if choice != "clarabel":
            raise NotImplementedError("A market has weighted pairs, which it cannot take.")
        return clarabel_peer(self._data)


def _positions(given: Any, names: Any, owner: str) -> Any:
    position = {name: k for k, name in enumerate(names)}
    try:
        return np.array([position[name] for name in given], dtype=np.intp)
    except KeyError as error:
        raise ModelError(f"x names {owner} {error}, which the market does not.") from None


def market_errors(data: MarketData, prices: Vector, allocation: Matrix) -> dict[str, float]:
    """Return the largest relative error in each of the three conditions, by its description."""
    budgets = data.budgets
    supplies = data.supplies
    sold = allocation.sum(axis=0)
    excess = allocation @ prices - budgets
    # A negative amount, or a negative price, would pay for other goods.
    borrowed = (-allocation @ sp.diags_array(prices)).maximum(0.0).sum(axis=1)
    # Only a quasi-linear buyer has a use for money that is left over.
    misspent = np.maximum(excess if data.utility is Utility.quasilinear else abs(excess), borrowed)

    buyer, good, value = _valuations(data)
    bought = allocation[buyer, good] if len(buyer) else value
    # A good may be left over only if its price is negligible, which `importance` measures from 0 to
    # 1. Except among Leontief buyers, no good that somebody values can be free.
    importance = _largest(good, np.ones(len(good)), len(prices))
    if data.utility is Utility.leontief:
        # The demand is x_ij = v_ij B_i / c_i, where a unit of utility costs c_i = Σ_j v_ij p_j.
        cost = np.bincount(buyer, value * prices[good])[buyer]
        losses = [1.0 - bought * cost / (value * budgets[buyer])]
        # A price counts as zero if it is a negligible share of every c_i.
        shares = np.nan_to_num(abs(value * prices[good]) / cost, nan=1.0)
        importance = _largest(good, shares, len(prices))
    elif data.utility is Utility.ces:
        # A wrong bundle loses utility only to second order, so compare it with the demand itself.
        gaps = abs(bought - ces_demand(data, prices).data)
        by_buyer = np.bincount(buyer, gaps * prices[good] / budgets[buyer])
        losses = [by_buyer, np.bincount(good, _share(gaps, supplies[good]))]
    else:
        # The best bundle has the utility B_i r_i, where r_i = max_j v_ij / p_j (bang per buck).
        best = _largest(buyer, value / prices.clip(0.0)[good], len(budgets))
        utility = np.bincount(buyer, value * bought, len(budgets))
        if data.utility is Utility.quasilinear:
            best = np.maximum(best, 1.0)
            utility = utility - excess
        # Overpaying for a cheap good costs a rich buyer little utility, but its price is wrong. So
        # also count each unit sold at v_ij / (r_i p_j), which is 1 if it is among i's best buys.
        justified = np.bincount(good, _share(bought * value, best[buyer] * prices[good]), len(sold))
        losses = [(1.0 - utility / (best * budgets))[best * budgets > 0]]
        losses.append(_share(sold - justified, supplies)[importance > 0])

    unsold = _share(supplies - sold, supplies)
    negative = _share((-allocation).maximum(0.0).sum(axis=0), supplies)
    importance = np.maximum(importance, _share(abs(prices) * supplies, budgets.sum()))
    wasted = np.minimum(np.where(prices < 0, 1.0, unsold), importance)
    return {
        "the spending of the budgets": _worst(_share(misspent, budgets)),
        "the clearing of the goods": _worst(-unsold, negative, wasted),
        "the buyers' choice of bundles": _worst(*losses),
    }


def ces_demand(data: MarketData, prices: Vector) -> Matrix:
    """Return the demand x_ij = (B_i / p_j) w_ij / Σ_k w_ik, with w_ij = v_ij^σ p_j^(1−σ).

    It is a `coo_array` with an entry for each valuation of a buyer with a budget, in their order.
    """
    buyer, good, value = _valuations(data)
    sigma = data.elasticity or 1.0
    logs = sigma * np.log(value) + (1 - sigma) * np.log(prices[good])
    totals = data.budgets - np.inf
    np.logaddexp.at(totals, buyer, logs)  # In logarithms, as the powers may overflow.
    amounts = np.exp(logs - totals[buyer]) * data.budgets[buyer] / prices[good]
    return sp.coo_array((amounts, (buyer, good)), shape=data.valuations.shape)


def _valuations(data: MarketData) -> tuple[Indices, Indices, Vector]:
    """List i, j and v_ij for each positive valuation of a buyer with a positive budget."""
    pairs = data.valuations
    has_budget = data.budgets[data.valuations.buyers] > 0
    return pairs.buyers[has_budget], pairs.goods[has_budget], pairs.values[has_budget]


def _largest(groups: Indices, values: Vector, count: int) -> Vector:
    """Return the largest value in each group, and at least 0."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _share(parts: Vector, wholes: Vector) -> Vector:
    """Return parts / wholes, with 0 / 0 = 0."""
    return np.where(parts == 0, 0.0, parts / wholes)


def _worst(*errors: Vector) -> float:
    """Return the largest error. One that cannot be evaluated counts as infinite."""
    worst = float(np.concatenate(errors).max(initial=0.0))
    return np.inf if np.isnan(worst) else worst + 0.0
