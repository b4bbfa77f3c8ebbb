"""A linear or quasi-linear market, restricted to some of its pairs, as a WLCP and back.

With β a buyer's price of utility, the conditions are

    x_ij ⊥ p_j − β_i v_ij >= 0,    β_i · Σ_j v_ij x_ij = B_i,    Σ_i x_ij = 1.

Each unknown and each row is measured against its size at the guessed prices. So a residual is
relative to the buyer's own budget or the good's own price, however small these are.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs
from wlcp_plugin.markets.screening import appeal, guess_prices, thinned, tightened


class LinearRestriction:
    def __init__(
        self, market: NormalizedMarket, start: Vector | None, out_of_time: Callable[[], bool]
    ) -> None:
        self._market = market
        guess = guess_prices(market, start, out_of_time)
        self._margin = guess.margin
        self._prices, appeals = tightened(market, market.pairs, guess.prices)
        self._kept = thinned(market, self._prices, appeals >= self._margin)
        self._pairs = market.pairs.select(self._kept)

    def __str__(self) -> str:
        return f"{len(self._pairs):,} of {len(self._kept):,} buyer-good pairs"

    def problem(self) -> WLCP:
        """The unknowns are the pairs' amounts, then each buyer's β, then the prices."""
        pairs, n, m = self._pairs, len(self._market.budgets), self._market.n_goods
        k = len(pairs)
        appeals, units = appeal(pairs, self._prices), self._units()
        budget_shares = units * self._prices[pairs.goods] / self._market.budgets[pairs.buyers]
        amounts, betas = np.arange(k), k + pairs.buyers
        priced = np.flatnonzero(pairs.goods < m)
        prices = k + n + pairs.goods[priced]
        blocks = (
            (-appeals, amounts, betas),
            (np.ones(len(priced)), priced, prices),
            (appeals * budget_shares, betas, amounts),
            (-units[priced], prices, priced),
        )
        entries, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        return WLCP(
            sp.csr_array((entries, (rows, columns)), shape=(k + n + m,) * 2),
            q=np.concatenate([pairs.goods == m, np.zeros(n), np.ones(m)]),
            weights=np.repeat([0.0, 1.0, 0.0], [k, n, m]),
            lower=np.repeat([0.0, -np.inf], [k + n, m]),
        )

    def answer(self, x: Vector, s: Vector) -> tuple[Vector, Pairs]:
        """The prices and the shares of the supplies."""
        k, m = len(self._pairs), self._market.n_goods
        prices = self._prices.copy()
        prices[:m] *= np.maximum(x[-m:], 0.0)
        # A backend that stays inside the bounds leaves a trace in the pairs that do not trade.
        amounts = np.where(x[:k] > s[:k], x[:k], 0.0)
        return prices, self._pairs.with_values(amounts * self._units())

    def revise(self, prices: Vector) -> bool:
        """Measure against these prices from now on. Whether they showed that pairs are missing."""
        market = self._market
        self._prices = prices = np.where(prices > 0, prices, self._prices)
        pairs = market.pairs
        bang = pairs.values / prices.take(pairs.goods)
        appeals = bang / self._pairs.max_by_buyer(bang[self._kept]).take(pairs.buyers)
        appeals[self._kept] = 0.0
        missing = appeals > 1.0 + 1e-13
        if not missing.any():
            return False
        self._kept |= thinned(market, prices, missing)
        self._kept |= thinned(market, prices, appeals >= self._margin)
        self._pairs = pairs.select(self._kept)
        return True

    def _units(self) -> Vector:
        """The most of its good that each pair's buyer could buy."""
        pairs = self._pairs
        return np.minimum(self._market.budgets[pairs.buyers] / self._prices[pairs.goods], 1.0)
