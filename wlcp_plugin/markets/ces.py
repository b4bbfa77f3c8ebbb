"""A market with CES utilities, as equations in logarithms, which no elasticity makes overflow.

With the elasticity σ, y_j = log p_j and a_ij = σ·log v_ij + (σ − 1)·log supply_j:

    λ_i = log Σ_j exp(a_ij + (1 − σ)·y_j),    σ·y_j = log Σ_i B_i·exp(a_ij − λ_i).

At σ = 1 the solution is explicit, and each round moves σ from there towards the market's own.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs

# The factor on σ in a round. A larger one saves rounds, but starts each further from its solution.
_MAX_FACTOR = 3.0


def next_elasticity(sigma: float, goal: float) -> float:
    return min(max(goal, sigma / _MAX_FACTOR), sigma * _MAX_FACTOR)


def cobb_douglas_prices(market: NormalizedMarket) -> Vector:
    """Return the equilibrium at σ = 1, where each buyer spends in proportion to the valuations."""
    pairs = market.pairs
    return pairs.matrix().T @ (market.budgets / pairs.sum_by_buyer(pairs.values))


def spending_shares(market: NormalizedMarket, sigma: float, y: Vector) -> tuple[Vector, Vector]:
    """Return the λ_i at these log prices, and each pair's share of its buyer's spending."""
    logs = sigma * market.log_values
    market.pairs.update_by_good(np.add, logs, (sigma - 1) * (np.log(market.supplies) - y))
    return market.pairs.softmax_by_buyer(logs)


def demanded(market: NormalizedMarket, sigma: float, prices: Vector) -> Pairs:
    """Return the shares of the supplies that the buyers ask for."""
    pairs = market.pairs
    amounts = spending_shares(market, sigma, np.log(prices))[1]
    pairs.update_by_buyer(np.multiply, amounts, market.budgets)
    pairs.update_by_good(np.divide, amounts, prices)
    return pairs.with_values(amounts)


class CESRestriction:
    """The market at one elasticity on the way from 1 to its own: a continuation method in σ."""

    def __init__(
        self, market: NormalizedMarket, start: Vector | None, out_of_time: Callable[[], bool]
    ) -> None:
        self._market = market
        self._pairs = market.pairs
        self._goal = market.elasticity or 1.0
        self._sigma = next_elasticity(1.0, self._goal) if start is None else self._goal
        self._y = np.log(cobb_douglas_prices(market) if start is None else start)

    def __str__(self) -> str:
        return f"an elasticity of {self._sigma:g}"

    def problem(self) -> MCP:
        """Return the equations in the changes of λ and of y."""
        n, m = self._pairs.shape
        self._start = np.append(self._by_buyer(self._y)[0], self._y)
        return MCP(self._equations, n + m, self._jacobian, lower=-np.inf)

    def answer(self, x: Vector, s: Vector) -> tuple[Vector, Pairs]:
        """Return the prices and the shares of the supplies."""
        y = (self._start + x)[self._pairs.shape[0] :]
        self._reached = y
        prices = np.exp(y)
        return prices, demanded(self._market, self._sigma, prices)

    def revise(self, prices: Vector) -> bool:
        """Take the next step in σ from the last answer. Returns whether that had the wrong σ."""
        self._y = self._reached
        is_early = self._sigma != self._goal
        self._sigma = next_elasticity(self._sigma, self._goal)
        return is_early

    def _by_buyer(self, y: Vector) -> tuple[Vector, Vector]:
        return spending_shares(self._market, self._sigma, y)

    def _by_good(self, levels: Vector) -> tuple[Vector, Vector]:
        """Return the σ·y_j at these λ, and each pair's share of its good's revenue."""
        market = self._market
        logs = self._sigma * market.log_values
        self._pairs.update_by_good(np.add, logs, (self._sigma - 1) * np.log(market.supplies))
        self._pairs.update_by_buyer(np.add, logs, np.log(market.budgets) - levels)
        return self._pairs.softmax_by_good(logs)

    def _equations(self, change: Vector) -> Vector:
        levels, y = np.split(self._start + change, [self._pairs.shape[0]])
        return np.append(levels - self._by_buyer(y)[0], self._sigma * y - self._by_good(levels)[0])

    def _jacobian(self, change: Vector) -> Matrix:
        pairs = self._pairs
        n, m = pairs.shape
        levels, y = np.split(self._start + change, [n])
        of_buyers = pairs.matrix((self._sigma - 1) * self._by_buyer(y)[1])
        of_goods = pairs.matrix(self._by_good(levels)[1]).T
        blocks = [[sp.eye_array(n), of_buyers], [of_goods, self._sigma * sp.eye_array(m)]]
        matrix = sp.block_array(blocks, format="csr")
        matrix.eliminate_zeros()
        return matrix
