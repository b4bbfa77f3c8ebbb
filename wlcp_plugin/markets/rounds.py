"""Solve restrictions of a market with the backend, until an answer holds for the whole market.

A CES market first gets a Newton method of its own, unless the user has chosen another backend.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from wlcp_plugin.backends.dispatch import STOPPED, solve_subproblem
from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Iteration, Result, Status
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.markets.ces import CESRestriction, demanded
from wlcp_plugin.markets.ces_newton import InexactNewton, Step
from wlcp_plugin.markets.check import Assessment, assess
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.equilibrium import Equilibrium
from wlcp_plugin.markets.leontief import LeontiefRestriction
from wlcp_plugin.markets.linear import LinearRestriction
from wlcp_plugin.markets.normalized import NormalizedMarket
from wlcp_plugin.markets.pairs import Pairs

# Rounds that add nothing, but rescale the WLCP and ask more of the backend.
_MAX_RETRIES = 2
# The factor on the backend's `tol` in each such round.
_TIGHTENING = 1e-2


class Restriction(Protocol):
    """A part of a market, or an easier market, which each round revises."""

    def problem(self) -> WLCP | MCP:
        """Return this round's problem for the backend."""

    def answer(self, x: Vector, s: Vector) -> tuple[Vector, Pairs]:
        """Return the prices and the shares of the supplies at the backend's point."""

    def revise(self, prices: Vector) -> bool:
        """Prepare the next round, and return whether it comes nearer to the whole market."""


_RESTRICTIONS: dict[Utility, Callable[..., Restriction]] = {
    Utility.linear: LinearRestriction,
    Utility.quasilinear: LinearRestriction,
    Utility.leontief: LeontiefRestriction,
    Utility.ces: CESRestriction,
}


class Rounds:
    """One solve of a market. The limits and the history run on from one round to the next."""

    def __init__(
        self,
        data: MarketData,
        backend: str,
        options: Options,
        backend_options: dict[str, Any],
        started: float,
    ) -> None:
        self._data = data
        self._backend = backend
        self._options = options
        self._backend_options = backend_options
        self._budget = Budget(options.time_limit, options.max_iter, started)
        self._history: list[Iteration] = []
        self._best: Assessment | None = None

    @entry_point
    def run(self) -> Equilibrium:
        with np.errstate(all="ignore"):
            market = NormalizedMarket(self._data)
            try:
                status, message = self._search(market)
            except KeyboardInterrupt:
                status = Status.interrupted
                message = STOPPED[Status.interrupted]
            point = self._best or assess(self._data, *market.without_trade())
        if point.residual <= self._options.tol and status is not Status.interrupted:
            status = Status.solved
            message = f"The worst error is {point.residual:.1e}."
        else:
            message += f" The best point has an economic error of {point.residual:.1e}."
        if self._options.verbose:
            print(f"Market status: {status}. {message}")
        history = tuple(self._history)
        return Equilibrium(self._data, point, status, message, history, self._budget.elapsed)

    def _search(self, market: NormalizedMarket) -> tuple[Status, str]:
        """Improve the best point. The status and message are in case it is not good enough."""
        if not market.n_goods:
            return Status.stalled, ""
        guess = self._options.x0
        kind = _RESTRICTIONS[self._data.utility]
        start = None if guess is None else market.starting_prices(guess)
        is_default = self._backend == "pc" and not self._backend_options
        if self._data.utility is Utility.ces and is_default:
            status = self._without_backend(market, start)
            if status is not None:
                return status, STOPPED.get(status, "")
        restriction = kind(market, start, lambda: self._budget.seconds_left == 0)
        tol = self._options.tol
        retries = 0
        while True:
            if self._options.verbose:
                print(f"Market restricted to {restriction}")
            result = self._solve(restriction.problem(), tol)
            prices, shares = restriction.answer(result.x, result.s)
            point = self._assess(market, prices, shares)
            if result.status in STOPPED:
                return result.status, STOPPED[result.status]
            if point.residual <= self._options.tol:
                return Status.solved, ""
            if point.residual <= ROUNDING:
                return Status.stalled, "Rounding keeps the errors above tol."
            solved = result.status is Status.solved
            has_advanced = restriction.revise(prices)
            if has_advanced and solved:
                continue
            retries += 1
            if retries > _MAX_RETRIES:
                report = "" if solved else f" It reported: {result.message}"
                return Status.stalled, f"The backend fell short of the equilibrium.{report}"
            if solved:
                tol *= _TIGHTENING

    def _assess(self, market: NormalizedMarket, prices: Vector, shares: Pairs) -> Assessment:
        """Judge a point on the whole market, and keep it if it is the best."""
        point = assess(self._data, *market.original(prices, shares))
        if self._best is None or point.residual <= self._best.residual:
            self._best = point
        return point

    def _without_backend(self, market: NormalizedMarket, start: Vector | None) -> Status | None:
        """Try the inexact Newton method on a CES market. None leaves the market to the backend."""
        if self._options.verbose:
            log.print_header(f"{market.n_goods:,} CES prices", self._backend, self._options.tol)
        newton = InexactNewton(market, start)
        status = self._follow(newton.steps(self._options.tol))
        shares = demanded(market, market.elasticity or 1.0, newton.prices)
        point = self._assess(market, newton.prices, shares)
        if status is None and point.residual <= self._options.tol:
            return Status.solved
        return status

    def _follow(self, steps: Iterator[Step]) -> Status | None:
        """Record each step as an iteration. Return the status if a limit or the user stops them."""
        options = self._options
        while self._budget.iterations_left and self._budget.seconds_left:
            step = next(steps, None)
            if step is None:
                return None
            entry = Iteration(
                iteration=len(self._history) + 1,
                method="inexact Newton",
                residual=float(step.errors.max()),
                mean_error=float(step.errors.mean()),
                gap=0.0,
                time=self._budget.elapsed,
                step=step.length,
            )
            self._history.append(entry)
            self._budget.spend(1)
            if options.verbose:
                log.print_iteration(entry, "", 0)
            if options.callback_stops(entry):
                return Status.interrupted
        return Status.time_limit if self._budget.iterations_left else Status.iteration_limit

    def _solve(self, problem: WLCP | MCP, tol: float) -> Result:
        options = self._options
        done = len(self._history)
        elapsed = self._budget.elapsed

        def record(entry: Iteration) -> object:
            entry = replace(entry, iteration=done + entry.iteration, time=elapsed + entry.time)
            self._history.append(entry)
            self._budget.spend(1)
            return options.callback is not None and options.callback(entry)

        return solve_subproblem(
            problem,
            backend=self._backend,
            tol=tol,
            verbose=options.verbose,
            callback=record,
            **self._budget.as_options(),
            **self._backend_options,
        )
