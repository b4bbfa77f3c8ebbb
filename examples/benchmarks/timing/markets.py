"""Fisher markets with one unit of each good, from the arrays to the answer."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.optimize
from race import Race, timed

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import WLCP_PC

_ELASTICITY = 2.5


class Market(NamedTuple):
    valuations: np.ndarray
    budgets: np.ndarray

    @classmethod
    def random(cls, buyers: int, goods: int) -> "Market":
        rng = np.random.default_rng(0)
        return cls(rng.random((buyers, goods)), rng.uniform(0.1, 1.1, buyers))

    def title(self, kind: str) -> str:
        return "{}, {:,} buyers × {:,} goods".format(kind, *self.valuations.shape)

    def solve(self, *utility: Any) -> wl.Equilibrium:
        return wl.FisherMarket(self.valuations, self.budgets, 1.0, *utility).solve()


def fisher_markets(is_quick: bool) -> Iterator[Race]:
    small = Market.random(12, 8)
    yield from _linear(small)
    yield _leontief(small)
    yield _ces(small)
    if not is_quick:
        yield from _linear(Market.random(150, 150))
        yield _leontief(Market.random(200, 200))
        yield _ces(Market.random(1000, 1000))


def _linear(market: Market) -> Iterator[Race]:
    valuations, budgets = market

    def error(answer: tuple[Any, Any]) -> float:
        """Return the worst of a budget's unspent share, a good's unsold one and a buyer's loss."""
        allocation, prices = answer
        if allocation is None or not (prices > 0).all():  # Every good here is wanted.
            return math.inf
        allocation = allocation.clip(0)
        best = budgets * (valuations / prices).max(axis=1)
        utilities = (valuations * allocation).sum(axis=1)
        ratios = allocation @ prices / budgets, allocation.sum(axis=0), utilities / best
        return float(np.abs(np.concatenate(ratios) - 1).max())

    def eisenberg_gale(solver: Any) -> tuple[Any, Any]:
        allocation = cp.Variable(valuations.shape, nonneg=True)
        utilities = cp.sum(cp.multiply(valuations, allocation), axis=1)
        supply = cp.sum(allocation, axis=0) <= 1
        prices = _prices(budgets @ cp.log(utilities), supply, solver)
        return allocation.value, prices

    peers = _conic_peers(eisenberg_gale, error)
    ours = timed(market.solve, lambda found: error((found.allocation, found.prices)))
    yield Race(market.title("Linear"), ours, peers)
    through_cvxpy = timed(partial(eisenberg_gale, WLCP_PC), error)
    yield Race(market.title("Linear, by CVXPY and `WLCP_PC`"), through_cvxpy, peers)


def _leontief(market: Market) -> Race:
    needs, budgets = market

    def error(prices: Any) -> float:
        """Return the natural residual of the markets, at the demand that these prices bring."""
        if prices is None:
            return math.inf
        unsold = 1 - (budgets / (needs @ prices)) @ needs
        return float(np.abs(np.minimum(prices / prices.max(), unsold)).max())

    def program(solver: Any) -> Any:
        utilities = cp.Variable(len(budgets))
        return _prices(budgets @ cp.log(utilities), needs.T @ utilities <= 1, solver)

    ours = timed(partial(market.solve, "leontief"), lambda found: error(found.prices))
    return Race(market.title("Leontief"), ours, _conic_peers(program, error))


def _prices(welfare: Any, supply: Any, solver: Any) -> Any:
    try:
        cp.Problem(cp.Maximize(welfare), [supply]).solve(solver=solver)
    except cp.SolverError:
        return None
    return supply.dual_value


def _conic_peers(program: Any, error: Any) -> dict[str, Any]:
    names = {cp.CLARABEL: "CVXPY + Clarabel", cp.SCS: "CVXPY + SCS"}
    return {name: timed(partial(program, solver), error) for solver, name in names.items()}


def _ces(market: Market) -> Race:
    valuations, budgets = market

    def error(prices: np.ndarray) -> float:
        """Return the largest excess demand."""
        shares = valuations**_ELASTICITY * prices ** (1 - _ELASTICITY)
        spending = (budgets / shares.sum(axis=1)) @ shares
        return float(np.abs(spending / prices - 1).max())

    def by_dual() -> np.ndarray:
        """Minimise the dual of the Eisenberg-Gale program, in the logarithms of the prices."""
        weights = valuations**_ELASTICITY

        def dual(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
            prices = np.exp(logarithms)
            appeal = prices ** (1 - _ELASTICITY)
            totals = weights @ appeal
            value = prices.sum() + budgets @ np.log(totals) / (_ELASTICITY - 1)
            return value, prices - appeal * ((budgets / totals) @ weights)

        goods = valuations.shape[1]
        start = np.full(goods, np.log(budgets.sum() / goods))
        return np.exp(scipy.optimize.minimize(dual, start, jac=True, method="L-BFGS-B").x)

    ours = timed(partial(market.solve, "ces", _ELASTICITY), lambda found: error(found.prices))
    peer = {"L-BFGS-B, on the dual derived by hand": timed(by_dual, error)}
    return Race(market.title("CES"), ours, peer)
