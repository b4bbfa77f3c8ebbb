"""A Leontief market, restricted to the goods that seem scarce, as a WLCP and back.

    u_i · Σ_j a_ij p_j = B_i,    p_j ⊥ 1 − Σ_i a_ij u_i >= 0.

A utility is measured against its guessed size, and a price against the level at which it would
make up the whole of some buyer's costs.
"""

from collections.abc import Callable

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs

# Steps of the price guess. More of them take time, and save rounds by finding the scarce goods.
_GUESSING_STEPS = 120
# With so few pairs, spare goods cost the backend less than further steps would.
_FEW_PAIRS = 1000
_STEPS_FOR_FEW_PAIRS = 30
# A good is kept if its unsold share is under this many times the worst oversold share, within
# these limits. Larger values give a larger WLCP, and fewer rounds that add missing goods.
_MARGIN_FACTOR = 4.0
_MIN_MARGIN = 1e-4
_MAX_MARGIN = 0.5
# A free good's price falls without end, and must stay well clear of underflow.
_MIN_LOG_PRICE = -400.0


class LeontiefRestriction:
    """The market with only the goods that seem scarce. The others are free until oversold."""

    def __init__(
        self, market: NormalizedMarket, start: Vector | None, out_of_time: Callable[[], bool]
    ) -> None:
        self._market = market
        self._needs = market.pairs.matrix()
        self._uses = self._needs.T
        prices = self._guess(np.ones(market.n_goods) if start is None else start, out_of_time)
        self._utilities = self._affordable(prices)
        pairs = market.pairs
        demand = self._demand(prices)
        # Every buyer needs a kept good to bound its utility: take the one on which it spends most.
        outlays = pairs.values * prices.take(pairs.goods)
        dearest = outlays >= pairs.max_by_buyer(outlays).take(pairs.buyers)
        self._kept = _scarce(demand)
        self._kept[pairs.goods[dearest]] = True

    def __str__(self) -> str:
        return f"{np.count_nonzero(self._kept):,} of {len(self._kept):,} goods"

    def problem(self) -> WLCP:
        """Return the WLCP in the utilities, followed by the prices."""
        budgets = self._market.budgets
        pairs = self._market.pairs
        pairs = pairs.select(self._kept.take(pairs.goods))
        shares = pairs.values * self._utilities.take(pairs.buyers)
        costs = shares / budgets.take(pairs.buyers)
        self._price_units = 1.0 / np.maximum(pairs.max_by_good(costs), 1.0)
        costs *= self._price_units.take(pairs.goods)
        n = len(budgets)
        order = n + int(np.count_nonzero(self._kept))
        prices = (n - 1 + np.cumsum(self._kept)).take(pairs.goods)
        rows = np.concatenate([pairs.buyers, prices])
        columns = np.concatenate([prices, pairs.buyers])
        matrix = csr.of_entries(np.concatenate([costs, -shares]), rows, columns, (order, order))
        is_price = 1.0 * (np.arange(order) >= n)
        return WLCP(matrix, q=is_price, weights=1.0 - is_price)

    def answer(self, x: Vector, s: Vector) -> tuple[Vector, Pairs]:
        """Return the prices and the shares of the supplies."""
        pairs = self._market.pairs
        n = len(self._utilities)
        prices = np.zeros(len(self._kept))
        prices[self._kept] = np.where(x[n:] > s[n:], x[n:], 0.0) * self._price_units[self._kept]
        # The backend is least exact for tiny buyers, whose utilities follow from the prices.
        utilities = np.nan_to_num(self._affordable(prices), posinf=0.0)
        return prices, pairs.with_values(pairs.values * utilities.take(pairs.buyers))

    def revise(self, prices: Vector) -> bool:
        """Rescale by these prices, and add the oversold goods. Returns whether there were any."""
        utilities = self._affordable(prices)
        self._utilities = np.where(np.isfinite(utilities), utilities, self._utilities)
        demand = np.where(self._kept, 0.0, self._uses @ self._utilities)
        if demand.max() <= 1.0:
            return False
        self._kept |= _scarce(demand)
        return True

    def _guess(self, prices: Vector, out_of_time: Callable[[], bool]) -> Vector:
        """Guess the prices by multiplicative tâtonnement, p_j ← p_j·demand_j, in logarithms.

        It has Nesterov's momentum k / (k + 3), where k restarts when a step opposes the excess
        demand.
        """
        current = np.log(prices)
        extrapolated = current
        streak = 0
        has_few_pairs = len(self._market.pairs) <= _FEW_PAIRS
        for _ in range(_STEPS_FOR_FEW_PAIRS if has_few_pairs else _GUESSING_STEPS):
            prices = np.exp(extrapolated)
            correction = np.log(self._demand(prices))
            previous = current
            current = np.maximum(extrapolated + correction, _MIN_LOG_PRICE)
            move = current - previous
            streak = streak + 1 if (prices * correction * move).sum() > 0 else 0
            extrapolated = np.clip(current + streak / (streak + 3) * move, _MIN_LOG_PRICE, 0.0)
            if out_of_time():
                break
        return np.exp(current)

    def _affordable(self, prices: Vector) -> Vector:
        """Return the utilities u_i = B_i / Σ_j a_ij·p_j."""
        return self._market.budgets / (self._needs @ prices)

    def _demand(self, prices: Vector) -> Vector:
        return self._uses @ self._affordable(prices)


def _scarce(demand: Vector) -> Mask:
    """Mark the goods that may sell out. The worst excess demand measures the prices' error."""
    return demand >= 1.0 - np.clip(_MARGIN_FACTOR * (demand.max() - 1.0), _MIN_MARGIN, _MAX_MARGIN)
