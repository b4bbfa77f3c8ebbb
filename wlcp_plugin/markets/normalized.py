"""The part of a market that trades, in units where supplies are 1 and budgets add up to 1."""

from functools import cached_property

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.markets.check import best_bang_per_buck
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.pairs import Pairs

# Products of two such numbers still fit in a float.
_MAX_RANGE = 1e150
# The least starting price, as a share of all money. Prices are divided by, so 0 will not do.
_MIN_START = 1e-16


class NormalizedMarket:
    """The buyers and goods that can trade, in units where supplies are 1 and budgets add up to 1.

    Every buyer here has money and a pair, and every good a supply and a pair. In a quasi-linear
    market, money is one more good: the last, worth 1 to all at a price of 1.
    """

    def __init__(self, data: MarketData) -> None:
        self._data = data
        self.elasticity = data.elasticity
        pairs = data.valuations
        if not (data.budgets.all() and data.supplies.all()):
            has_money = data.budgets > 0
            has_supply = data.supplies > 0
            pairs = pairs.select(has_money.take(pairs.buyers) & has_supply.take(pairs.goods))
        trading = pairs.max_by_buyer(pairs.values) > 0
        on_sale = data.wanted & (data.supplies > 0)
        self._buyers = np.flatnonzero(trading)
        self._goods = np.flatnonzero(on_sale)
        self.n_goods = len(self._goods)
        """The number of goods, not counting money."""
        shape = (len(self._buyers), self.n_goods)
        if shape != pairs.shape:
            buyers = np.cumsum(trading) - 1
            goods = np.cumsum(on_sale) - 1
            pairs = Pairs(shape, buyers.take(pairs.buyers), goods.take(pairs.goods), pairs.values)
        self.supplies = data.supplies[on_sale]
        self._money = data.budgets[trading].sum()
        self.budgets = data.budgets[trading] / self._money
        self.pairs = self._normalized(pairs)
        self._require_range()

    @cached_property
    def log_values(self) -> Vector:
        return np.log(self.pairs.values)

    def starting_prices(self, guess: Vector) -> Vector | None:
        """Return the user's guess in these units, or None if it tells nothing."""
        worth = guess.take(self._goods) * self.supplies / self._money
        if not 0 < worth.sum() < np.inf:
            return None
        # No good here is free for certain, nor worth more than all the money.
        return np.clip(self.rescaled(worth), _MIN_START, 1.0)

    def rescaled(self, prices: Vector) -> Vector:
        """Return the prices, scaled to add up to the budgets if these must all be spent."""
        return prices if self._data.utility is Utility.quasilinear else prices / prices.sum()

    def without_trade(self) -> tuple[Vector, Pairs]:
        """Return the user's prices and allocation if nothing is sold."""
        return self.original(np.zeros(self.n_goods), self.pairs.with_values(0 * self.pairs.values))

    def original(self, prices: Vector, shares: Pairs) -> tuple[Vector, Pairs]:
        """Return the user's prices and allocation, from prices here and shares of the supplies."""
        data = self._data
        shares = shares.select((shares.values > 0) & (shares.goods < self.n_goods))
        buyers = shares.buyers
        goods = shares.goods
        if (len(self._buyers), self.n_goods) != data.valuations.shape:
            buyers = self._buyers.take(buyers)
            goods = self._goods.take(goods)
        amounts = shares.values.copy()
        shares.update_by_good(np.multiply, amounts, self.supplies)
        original = np.zeros(len(data.supplies))
        original[self._goods] = prices[: self.n_goods] * self._money / self.supplies
        absent = data.wanted & (data.supplies == 0)
        if absent.any():
            # A good with no supply gets the lowest price at which nobody asks for it.
            original[absent] = np.inf
            best = np.where(data.budgets > 0, best_bang_per_buck(data, original), np.inf)
            pairs = data.valuations
            original[absent] = pairs.max_by_good(pairs.values / best.take(pairs.buyers))[absent]
        return original, Pairs(data.valuations.shape, buyers, goods, amounts)

    def _normalized(self, pairs: Pairs) -> Pairs:
        utility = self._data.utility
        if utility is Utility.ces:
            # It would take a power of the supply, which could overflow.
            values = pairs.values.copy()
        elif utility is Utility.leontief:
            values = pairs.values / pairs.of_goods(self.supplies)
        else:
            values = pairs.values * pairs.of_goods(self.supplies)
        if utility is Utility.quasilinear:
            return _with_money(pairs.with_values(values / self._money))
        pairs.update_by_buyer(np.divide, values, pairs.max_by_buyer(values))
        return pairs.with_values(values)

    def _require_range(self) -> None:
        """Refuse a budget, or a good's highest valuation, that floating point cannot price."""
        highest = self.pairs.max_by_good(self.pairs.values)[: self.n_goods]
        if self._data.utility is Utility.leontief:
            highest = np.maximum(highest, 1.0)
        labels = self._data.labels
        for sizes, places, name in (
            (self.budgets, self._buyers, labels.buyer),
            (highest, self._goods, labels.good),
        ):
            extreme = ~((sizes > 1 / _MAX_RANGE) & (sizes < _MAX_RANGE))
            if extreme.any():
                raise ModelError(
                    f"The numbers for {name(places[extreme.argmax()])} are over 150 orders of "
                    "magnitude from the rest of the market. Write 0 for what is negligible."
                )


def _with_money(pairs: Pairs) -> Pairs:
    """Return the pairs with one more good, money, which every buyer values at 1."""
    n, m = pairs.shape
    ends = np.searchsorted(pairs.buyers, np.arange(n), side="right")
    buyers = np.insert(pairs.buyers, ends, np.arange(n))
    goods = np.insert(pairs.goods, ends, m)
    return Pairs((n, m + 1), buyers, goods, np.insert(pairs.values, ends, 1.0))
