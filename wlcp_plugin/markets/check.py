"""The definition of an equilibrium: the errors of any prices and allocation, on the user's data."""

from dataclasses import dataclass

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.pairs import Pairs

_LARGEST_FLOAT = np.finfo(float).max

_Judgement = tuple[Vector, Vector, Vector]
"""The utilities; the relative errors in optimality; and for each good, from 0 to 1, how much it
matters if some is unsold."""


@dataclass(frozen=True, slots=True)
class Errors:
    """The worst relative error of each kind. All are 0 at an exact equilibrium."""

    budgets: float
    """The share of a budget that is overspent, or unspent by a buyer with no use for money."""
    clearing: float
    """The share of a supply that is oversold, or unsold although the good is not free."""
    optimality: float
    """The share of utility that a buyer loses against the best bundle affordable, or of a price
    that a good's buyers overpay."""


@dataclass(frozen=True, slots=True, eq=False)
class Assessment:
    """Prices and an allocation, with what follows from them."""

    prices: Vector
    allocation: Pairs
    spending: Vector
    utilities: Vector
    errors: Errors

    @property
    def residual(self) -> float:
        return max(self.errors.budgets, self.errors.clearing, self.errors.optimality)


def assess(data: MarketData, prices: Vector, allocation: Pairs) -> Assessment:
    """Judge any prices and allocation; `Pairs.of` makes the latter from a matrix."""
    with np.errstate(all="ignore"):
        paid = allocation.values.astype(np.float64)
        allocation.update_by_good(np.multiply, paid, prices)
        spending = allocation.sum_by_buyer(paid)
        judges = {Utility.leontief: _judge_leontief, Utility.ces: _judge_ces}
        judge = judges.get(data.utility, _judge_linear)
        utilities, losses, price_weights = judge(data, prices, allocation)

        overspent = spending - data.budgets
        if data.utility is not Utility.quasilinear:
            overspent = np.abs(overspent)
        # Selling short would let a buyer spend more than the budget elsewhere.
        borrowed = -allocation.sum_by_buyer(np.minimum(paid, 0.0, out=paid))
        errors = Errors(
            budgets=_worst(_shares(np.maximum(overspent, borrowed), data.budgets)),
            clearing=_worst(_clearing_errors(data, prices, allocation, price_weights)),
            optimality=_worst(losses),
        )
    return Assessment(prices, allocation, spending, utilities, errors)


def best_bang_per_buck(data: MarketData, prices: Vector) -> Vector:
    """Return the most utility that a unit of money buys each linear or quasi-linear buyer."""
    pairs = data.valuations
    best = pairs.max_by_buyer(pairs.values / np.maximum(prices, 0.0).take(pairs.goods))
    return np.maximum(best, 1.0) if data.utility is Utility.quasilinear else best


def _judge_linear(data: MarketData, prices: Vector, allocation: Pairs) -> _Judgement:
    """Compare u_i = Σ_j v_ij·x_ij with the attainable B_i·max_j v_ij / p_j."""
    values = _look_up(data.valuations, allocation)
    costs = prices.take(allocation.goods)
    utilities = allocation.sum_by_buyer(values * allocation.values)
    if data.utility is Utility.quasilinear:
        utilities += data.budgets - allocation.sum_by_buyer(allocation.values * costs)
    best = best_bang_per_buck(data, prices)
    attainable = np.where(data.budgets > 0, best * data.budgets, 0.0)
    losses = np.where(attainable > 0, 1.0 - utilities / attainable, 0.0)

    # Overpaying for a cheap good costs a rich buyer next to nothing, yet its price is wrong.
    fair_prices = _shares(values, best.take(allocation.buyers))
    regret = 1.0 - fair_prices / costs
    overpaid = _shares(allocation.sum_by_good(allocation.values * regret), data.supplies)
    return utilities, np.concatenate([losses, overpaid[data.wanted]]), data.wanted.astype(float)


def _judge_leontief(data: MarketData, prices: Vector, allocation: Pairs) -> _Judgement:
    """Compare u_i = min_j x_ij / v_ij with the attainable B_i / Σ_j v_ij·p_j."""
    needs = data.valuations
    has_money = data.budgets > 0
    # Adding zero turns -0.0 into 0.0.
    utilities = -needs.max_by_buyer(-_look_up(allocation, needs) / needs.values) + 0.0
    outlays = needs.values * prices.take(needs.goods)
    unit_costs = needs.sum_by_buyer(outlays)
    losses = 1.0 - utilities[has_money] * unit_costs[has_money] / data.budgets[has_money]
    cost_shares = np.abs(outlays) / np.where(has_money, unit_costs, np.inf).take(needs.buyers)
    return utilities, losses, needs.max_by_good(np.nan_to_num(cost_shares, nan=1.0))


def ces_demand(data: MarketData, prices: Vector) -> Pairs:
    """Return the demand x_ij = B_i·(v_ij / p_j)^σ / Σ_k v_ik^σ·p_k^(1 − σ), where B_i > 0."""
    pairs = data.valuations
    sigma = data.elasticity or 1.0
    if not data.budgets.all():
        pairs = pairs.select(pairs.of_buyers(data.budgets) > 0)
    logs = np.log(pairs.values)
    logs *= sigma
    pairs.update_by_good(np.add, logs, (1 - sigma) * np.log(prices))
    amounts = pairs.softmax_by_buyer(logs)[1]
    pairs.update_by_buyer(np.multiply, amounts, data.budgets)
    pairs.update_by_good(np.divide, amounts, prices)
    return pairs.with_values(amounts)


def _judge_ces(data: MarketData, prices: Vector, allocation: Pairs) -> _Judgement:
    """Compare each bundle with the demand, since a wrong one loses utility only to second order."""
    demand = ces_demand(data, prices)
    errors = _look_up(allocation, demand) - demand.values
    errors = demand.matrix(np.abs(errors, out=errors))
    of_budgets = _shares(errors @ prices, data.budgets)
    of_supplies = _shares(errors.T @ np.ones(errors.shape[0]), data.supplies)
    losses = np.append(of_budgets, of_supplies)
    return _ces_utilities(data, allocation), losses, data.wanted.astype(float)


def _ces_utilities(data: MarketData, allocation: Pairs) -> Vector:
    pairs = data.valuations
    rho = 1 - 1 / (data.elasticity or 1.0)
    logs = np.log(_look_up(allocation, pairs))
    if rho:
        logs *= rho
        logs += np.log(pairs.values)
        np.clip(logs, -_LARGEST_FLOAT, _LARGEST_FLOAT, out=logs)
        levels = pairs.softmax_by_buyer(logs)[0] / rho
    else:
        logs *= pairs.values
        levels = pairs.sum_by_buyer(logs) / pairs.sum_by_buyer(pairs.values)
    return np.where(data.budgets > 0, np.exp(levels), 0.0)


def _clearing_errors(
    data: MarketData, prices: Vector, allocation: Pairs, price_weights: Vector
) -> Vector:
    """Return each supply's shares that are oversold, unsold although not free, or sold short."""
    unsold = _shares(data.supplies - allocation.sum_by_good(allocation.values), data.supplies)
    worth = _shares(np.abs(prices) * data.supplies, data.budgets.sum())
    price_weights = np.maximum(price_weights, worth)
    negative = allocation.select(allocation.values < 0)
    short = _shares(-negative.sum_by_good(negative.values), data.supplies)
    wasted = np.minimum(np.where(prices < 0, 1.0, unsold), price_weights)
    return np.concatenate([-unsold, wasted, short])


def _look_up(table: Pairs, places: Pairs) -> Vector:
    """Return the table's entries at these places, or zero where it has none."""
    if not len(table):
        return np.zeros(len(places))
    if table.has_places_of(places):
        return table.values
    keys = table.buyers * table.shape[1] + table.goods
    sought = places.buyers * table.shape[1] + places.goods
    order = np.argsort(keys, kind="stable")
    at = order.take(np.searchsorted(keys, sought, sorter=order), mode="clip")
    return np.where(keys.take(at) == sought, table.values.take(at), 0.0)


def _shares(parts: Vector, wholes: Vector | float) -> Vector:
    """Return parts / wholes, where 0 / 0 is 0."""
    return np.where(parts == 0, 0.0, parts / wholes)


def _worst(errors: Vector) -> float:
    """Return the largest error. NaN counts as infinite."""
    worst = float(errors.max(initial=0.0))
    return np.inf if np.isnan(worst) else worst + 0.0
