"""Guess the few pairs in which a linear or quasi-linear market trades.

The guess comes from a smoothed market, whose buyers spread their money over the goods within
about `blur` of their best bang per buck. Its prices take two matrix-vector products a step. As
the blur shrinks, the pairs far from the best drop out. A wrong guess costs time, not accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs

_COLD_BLUR = 0.2
_WARM_BLUR = 0.02
_LEAST_BLUR = 1e-7
# In units of the blur: how far from the best a pair stays in the smoothed market, and in the WLCP.
_SMOOTHED_REACH = 12.0
_CANDIDATE_REACH = 4.0
_MOST_STAGES = 40
_MOST_STEPS = 100
_FEW_STEPS = 8
_SETTLED = 0.01
_PAIRS_PER_SAMPLE = 12
_ALWAYS_AFFORDABLE = 200


@dataclass(frozen=True, slots=True, eq=False)
class Guess:
    prices: Vector
    margin: float
    """The appeal above which a pair is worth keeping."""


def appeal(pairs: Pairs, prices: Vector) -> Vector:
    """Each pair's bang per buck, as a share of its buyer's best."""
    bang = pairs.values / prices.take(pairs.goods)
    bang /= pairs.max_by_buyer(bang).take(pairs.buyers)
    return bang


def tightened(market: NormalizedMarket, pairs: Pairs, prices: Vector) -> tuple[Vector, Vector]:
    """The prices, each lowered until its good is some buyer's best, and the appeals at them."""
    appeals = appeal(pairs, prices)
    cuts = pairs.max_by_good(appeals)
    cuts[market.n_goods :] = 1.0
    appeals /= cuts.take(pairs.goods)
    return prices * cuts, appeals


def guess_prices(
    market: NormalizedMarket, start: Vector | None, out_of_time: Callable[[], bool]
) -> Guess:
    pairs, (fewer, more) = market.pairs, sorted(market.pairs.shape)
    # An equilibrium needs fewer pairs than there are buyers and goods. Spare ones save rounds,
    # but each closes a cycle, and cycles fill in the backend's factors.
    enough = int(1.03 * more + 2.3 * fewer) + _ALWAYS_AFFORDABLE
    prices = np.ones(pairs.shape[1])
    prices[: market.n_goods] = 1.0 / market.n_goods if start is None else start
    blur = _COLD_BLUR if start is None else _WARM_BLUR
    prices, appeals = tightened(market, pairs, prices)
    prices = market.at_level(prices)
    boosts = np.zeros(len(prices))
    for _ in range(_MOST_STAGES):
        near = appeals >= np.exp(-_SMOOTHED_REACH * blur)
        if np.count_nonzero(near) < 0.7 * len(near):
            pairs, appeals = pairs.select(near), appeals[near]
        boosts, steps = _balance(market, pairs, prices, appeals, blur, boosts)
        smoothed = market.at_level(prices * np.exp(-blur * boosts))
        # A price that moves this far brings back pairs that were dropped.
        strayed = np.abs(boosts).max() >= _SMOOTHED_REACH
        pairs = market.pairs if strayed else pairs
        prices, appeals = tightened(market, pairs, smoothed)
        prices = market.at_level(prices)
        boosts = np.log(prices / smoothed) / blur
        margin = np.exp(-_CANDIDATE_REACH * blur)
        if not strayed and blur < _WARM_BLUR and np.count_nonzero(appeals >= margin) <= enough:
            return Guess(prices, np.sort(appeals)[-enough:][0])
        if blur < _LEAST_BLUR or out_of_time():
            break
        blur *= 1.5 if strayed else 1 / 8 if steps < _FEW_STEPS else 1 / 3
    return Guess(prices, margin)


def _balance(
    market: NormalizedMarket,
    pairs: Pairs,
    prices: Vector,
    appeals: Vector,
    blur: float,
    boosts: Vector,
) -> tuple[Vector, int]:
    """Sinkhorn's scaling of the spending to budgets and prices in turn, with momentum.

    A price that falls by the factor exp(-blur * boost) draws exp(boost) times the money.
    Returns the boosts that clear the smoothed market, and the number of steps taken.
    """
    m, budgets = market.n_goods, market.budgets
    # A pair can carry the lesser of a budget and a price, so small and large ones blur alike.
    spending = np.minimum(budgets.take(pairs.buyers), prices.take(pairs.goods))
    spending *= np.exp(np.maximum(np.log(appeals) / blur, -100.0))
    by_buyer = pairs.matrix(spending)
    by_good = by_buyer.T
    boosts, previous, streak, steps = boosts.copy(), boosts[:m], 0, 0
    while (steps := steps + 1) < _MOST_STEPS:
        demand = (by_good @ (budgets / (by_buyer @ np.exp(boosts))))[:m]
        current = np.log(prices[:m] / demand) / (1 + blur)
        correction = current - boosts[:m]
        if np.abs(correction).max() < _SETTLED:
            break
        move = current - previous
        streak = streak + 1 if (prices[:m] * correction * move).sum() > 0 else 0
        boosts[:m] = np.clip(
            current + streak / (streak + 3) * move, -_SMOOTHED_REACH, _SMOOTHED_REACH
        )
        previous = current
    return boosts, steps


def thinned(market: NormalizedMarket, prices: Vector, chosen: Mask) -> Mask:
    """The chosen pairs or, if ties make them too many, a sample with some for each buyer and good.

    A buyer draws goods in proportion to their prices, and a good buyers to their budgets.
    """
    if np.count_nonzero(chosen) <= max(_PAIRS_PER_SAMPLE * sum(market.pairs.shape), 5_000):
        return chosen
    pairs = market.pairs.select(chosen)
    luck = 1.0 - np.random.default_rng(len(pairs)).random(len(pairs))
    drawn = np.zeros(len(pairs), dtype=bool)
    for weights, owners, total, largest in (
        (prices.take(pairs.goods), pairs.buyers, pairs.sum_by_buyer, pairs.max_by_buyer),
        (market.budgets.take(pairs.buyers), pairs.goods, pairs.sum_by_good, pairs.max_by_good),
    ):
        scores = weights / luck
        drawn |= scores >= np.minimum(total(weights) / _PAIRS_PER_SAMPLE, largest(scores)).take(
            owners
        )
    sample = chosen.copy()
    sample[chosen] = drawn
    return sample
