"""An inexact Newton method for the prices of a CES market, which factors no matrix.

Let y be the log prices, S the buyers' shares of spending, and r = S'B the goods' revenues. Markets
clear where F(y) = log r − y = 0, and Newton's step d solves

    (σI + (1 − σ)·diag(r)⁻¹·S'·diag(B)·S) d = F(y).

That matrix has its eigenvalues between 1 and σ in any market. So GMRES needs few steps unless σ is
extreme, and each takes two products with S.
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.markets.ces import cobb_douglas_prices, next_elasticity, spending_shares
from wlcp_plugin.markets.normalized import NormalizedMarket

# F must fall to this share of `tol`. The last step costs little, as convergence is quadratic.
_SHARE_OF_TOL = 1e-4
# An elasticity on the way to the market's own only supplies a start, for which this F will do.
_ROUGH_TOL = 0.1
# More steps than this at one elasticity show a market that needs exact Newton steps.
_MAX_STEPS = 25
# GMRES reduces the residual by a factor of ‖F‖, but of at least this (Eisenstat and Walker).
_MAX_FORCING = 0.03
# It keeps so many vectors of the size of y, and starts so many times.
_RESTART = 30
_MAX_CYCLES = 4
# The backtracking line search on ‖F‖: Armijo's constant, and the step lengths.
_SUFFICIENT_DECREASE = 1e-4
_STEP_LENGTHS = 0.5 ** np.arange(12)
# Shares are rescaled by up to the exponential of this before they are computed afresh. One that has
# underflowed then stays below 1e-280.
_MAX_LOG_RESCALING = 30.0


class Step(NamedTuple):
    """|F| after a step, at that step's elasticity, and the step's length."""

    errors: Vector
    length: float


class _Point(NamedTuple):
    """At the log prices y, the shares are diag(totals)⁻¹·K·diag(factors) for the kernel K."""

    y: Vector
    factors: Vector
    totals: Vector
    revenues: Vector
    excess: Vector
    """F(y)."""


class _Demand:
    """Demand at one elasticity, near the log prices y, whose shares are the kernel.

    Prices act on the shares by scaling rows and columns, so a new point takes no exponential of
    each pair.
    """

    def __init__(self, market: NormalizedMarket, sigma: float, y: Vector) -> None:
        self._budgets = market.budgets
        self._sigma = sigma
        self._centre = y
        shares = spending_shares(market, sigma, y)[1]
        pairs = market.pairs
        self._kernel = shares.reshape(pairs.shape) if pairs.is_full else pairs.matrix(shares)
        self._transpose = self._kernel.T

    def is_near(self, y: Vector) -> bool:
        return np.abs((1 - self._sigma) * (y - self._centre)).max() <= _MAX_LOG_RESCALING

    def at(self, y: Vector) -> _Point:
        factors = np.exp((1 - self._sigma) * (y - self._centre))
        totals = self._kernel @ factors
        revenues = factors * (self._transpose @ (self._budgets / totals))
        return _Point(y, factors, totals, revenues, np.log(revenues) - y)

    def newton_step(self, point: _Point) -> Vector:
        sigma = self._sigma
        of_buyers = self._budgets / point.totals**2
        of_goods = (1 - sigma) * point.factors / point.revenues

        def product(d: Vector) -> Vector:
            indices = self._kernel @ (point.factors * d)
            return sigma * d + of_goods * (self._transpose @ (of_buyers * indices))

        matrix = LinearOperator((len(point.y),) * 2, product, dtype=float)
        forcing = min(_MAX_FORCING, np.abs(point.excess).max())
        return gmres(matrix, point.excess, rtol=forcing, restart=_RESTART, maxiter=_MAX_CYCLES)[0]

    def line_search(self, point: _Point, direction: Vector) -> tuple[_Point, float] | None:
        """Return the next point and the step length, or None if no step reduces ‖F‖."""
        norm = np.linalg.norm(point.excess)
        for length in _STEP_LENGTHS.tolist():
            trial = self.at(point.y + length * direction)
            if np.linalg.norm(trial.excess) <= (1 - _SUFFICIENT_DECREASE * length) * norm:
                return trial, length
        return None


class InexactNewton:
    """The method's state. Without a `start`, it moves σ in stages from 1 to the market's own."""

    def __init__(self, market: NormalizedMarket, start: Vector | None) -> None:
        self._market = market
        self._goal = market.elasticity or 1.0
        if start is None or self._goal == 1:
            self.prices = cobb_douglas_prices(market)
            self._sigma = next_elasticity(1.0, self._goal)
        else:
            self.prices = start
            self._sigma = self._goal

    def steps(self, tol: float) -> Iterator[Step]:
        """Update `prices` step by step, until they clear the markets or no progress is made."""
        if self._goal == 1:
            return
        while True:
            is_last = self._sigma == self._goal
            has_converged = yield from self._stage(_SHARE_OF_TOL * tol if is_last else _ROUGH_TOL)
            if is_last or not has_converged:
                return
            self._sigma = next_elasticity(self._sigma, self._goal)

    def _stage(self, tol: float) -> Generator[Step, None, bool]:
        y = np.log(self.prices)
        demand = _Demand(self._market, self._sigma, y)
        point = demand.at(y)
        error = float(np.abs(point.excess).max())
        for _ in range(_MAX_STEPS):
            if not tol < error < np.inf:
                break
            found = demand.line_search(point, demand.newton_step(point))
            if found is None:
                break
            point, length = found
            if not demand.is_near(point.y):
                demand = _Demand(self._market, self._sigma, point.y)
                point = demand.at(point.y)
            error = float(np.abs(point.excess).max())
            self.prices = np.exp(point.y)
            yield Step(np.abs(point.excess), length)
        return error <= tol
