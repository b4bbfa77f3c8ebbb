"""A linear or quasi-linear market, restricted to some of its pairs, as a WLCP and back.

With β a buyer's price of utility, the conditions are

    x_ij ⊥ p_j − β_i v_ij >= 0,    β_i · Σ_j v_ij x_ij = B_i,    Σ_i x_ij = 1.

Each unknown and each row is measured against its size at the guessed prices. So a residual is
relative to the buyer's own budget or the good's own price, however small these are.
"""

from collections.abc import Callable

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs
from wlcp_plugin.markets.screening import guess_prices, sampled, tightened

# Ratios within this many units in the last place count as equal.
_ROUNDING_ULPS = 32
# A pair is missing if its ratio to its buyer's best kept pair exceeds 1 by more than rounding.
_RATIO_TOL = 1e-13
# 2^64 divided by the golden ratio, as in Fibonacci hashing.
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class LinearRestriction:
    """The market with only the pairs that seem to trade. Others are added as prices favour them.

    This is column generation. A pair's *ratio* is its bang per buck over its buyer's best.
    """

    def __init__(
        self, market: NormalizedMarket, start: Vector | None, out_of_time: Callable[[], bool]
    ) -> None:
        self._market = market
        guess = guess_prices(market, start, out_of_time)
        self._margin = guess.margin
        prices, ratios = tightened(market, market.pairs, guess.prices)
        self._kept = sampled(market, prices, ratios >= self._margin)
        self._merge(prices)

    def __str__(self) -> str:
        return f"{len(self._pairs):,} of {len(self._kept):,} buyer-good pairs"

    def problem(self) -> WLCP:
        """Return the WLCP in the merged pairs' amounts, the buyers' β and the prices."""
        pairs = self._merged
        ratios = self._merged.values
        units = self._units
        k = len(pairs)
        n = pairs.shape[0]
        m = self._n_priced
        outlays = units * self._merged_prices[pairs.goods]
        budget_shares = outlays / self._merged_budgets[pairs.buyers]
        amounts = np.arange(k)
        betas = k + pairs.buyers
        priced = np.flatnonzero(pairs.goods < m)
        prices = k + n + pairs.goods[priced]
        blocks = (
            (-ratios, amounts, betas),
            (np.ones(len(priced)), priced, prices),
            (ratios * budget_shares, betas, amounts),
            (-units[priced], prices, priced),
        )
        entries, rows, columns = map(np.concatenate, zip(*blocks, strict=True))
        return WLCP(
            csr.of_entries(entries, rows, columns, (k + n + m, k + n + m)),
            q=np.concatenate([pairs.goods == m, np.zeros(n), np.ones(m)]),
            weights=np.repeat([0.0, 1.0, 0.0], [k, n, m]),
            lower=np.repeat([0.0, -np.inf], [k + n, m]),
        )

    def answer(self, x: Vector, s: Vector) -> tuple[Vector, Pairs]:
        """Return the prices and the shares of the supplies."""
        k = len(self._merged)
        m = self._market.n_goods
        prices = self._prices.copy()
        prices[:m] *= np.maximum(x[-self._n_priced :], 0.0)[self._good_groups[:m]]
        # An interior-point backend leaves small positive amounts in pairs that do not trade.
        shares = np.where(x[:k] > s[:k], x[:k], 0.0) * self._units
        portions = self._market.budgets / self._merged_budgets[self._buyer_groups]
        shares = shares[self._pair_groups] * portions[self._pairs.buyers]
        return prices, self._pairs.with_values(self._rebalanced(prices, shares))

    def _rebalanced(self, prices: Vector, shares: Vector) -> Vector:
        """Scale the shares to clear each good and then to spend each budget.

        The backend is least exact for tiny goods and buyers, whom the large ones absorb unharmed.
        """
        pairs = self._pairs
        sold = pairs.sum_by_good(shares)
        sold[self._market.n_goods :] = 1.0
        shares = shares / np.where(sold > 0, sold, 1.0).take(pairs.goods)
        spent = pairs.sum_by_buyer(shares * prices.take(pairs.goods)) / self._market.budgets
        return shares / np.where(spent > 0, spent, 1.0).take(pairs.buyers)

    def revise(self, prices: Vector) -> bool:
        """Rescale by these prices, and add the pairs that they favour. Returns whether any were."""
        market = self._market
        pairs = self._market.pairs
        prices = np.where(prices > 0, prices, self._prices)
        ratios = pairs.values / prices.take(pairs.goods)
        ratios /= self._pairs.max_by_buyer(ratios[self._kept]).take(pairs.buyers)
        ratios[self._kept] = 0.0
        missing = ratios > 1.0 + _RATIO_TOL
        if missing.any():
            self._kept |= sampled(market, prices, missing)
            self._kept |= sampled(market, prices, ratios >= self._margin)
        self._merge(prices)
        return bool(missing.any())

    def _merge(self, prices: Vector) -> None:
        """Merge buyers who have the same ratios for the same goods, and likewise goods.

        Most have a single partner, so a tall or wide market shrinks to about its shorter side.
        """
        market = self._market
        pairs = market.pairs.select(self._kept)
        self._pairs = pairs
        self._prices, ratios = tightened(market, pairs, prices)
        self._buyer_groups = _groups(pairs.buyers, pairs.goods, ratios, pairs.shape[0])
        goods = _groups(pairs.goods, pairs.buyers, ratios, pairs.shape[1])
        # Money stays apart, and last.
        goods = np.unique(goods[: market.n_goods], return_inverse=True)[1]
        self._n_priced = int(goods.max()) + 1
        self._good_groups = np.full(pairs.shape[1], self._n_priced)
        self._good_groups[: market.n_goods] = goods
        self._merged_budgets = np.bincount(self._buyer_groups, market.budgets)
        self._merged_prices = np.bincount(self._good_groups, self._prices)
        n = len(self._merged_budgets)
        m = len(self._merged_prices)
        keys = self._buyer_groups[pairs.buyers] * m + self._good_groups[pairs.goods]
        keys, first, self._pair_groups = np.unique(keys, return_index=True, return_inverse=True)
        merged = Pairs((n, m), keys // m, keys % m, ratios[first])
        self._merged = merged
        affordable = self._merged_budgets[merged.buyers] / self._merged_prices[merged.goods]
        self._units = np.minimum(affordable, 1.0)


def _groups(owners: Indices, partners: Indices, ratios: Vector, count: int) -> Indices:
    """Number the owners, so that those with the same partners at the same ratios share a number.

    They are told apart by a hash. A collision would only make the answer fail the check.
    """
    hashes = (ratios.view(np.uint64) + _ROUNDING_ULPS // 2) // _ROUNDING_ULPS
    for salt in (partners.astype(np.uint64), np.uint64(0), np.uint64(0)):
        hashes = (hashes * _HASH_MULTIPLIER + salt) * _HASH_MULTIPLIER
        hashes ^= hashes >> 32
    keys = np.zeros(count, np.uint64)
    np.add.at(keys, owners, hashes)
    return np.unique(keys, return_inverse=True)[1]
