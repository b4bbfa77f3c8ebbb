"""Solve restrictions of a market with the backend, until an answer holds for the whole market."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from wlcp_plugin.backends.dispatch import solve
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Iteration, Result, Status
from wlcp_plugin.markets.check import Assessment, assess
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.equilibrium import Equilibrium
from wlcp_plugin.markets.leontief import LeontiefRestriction
from wlcp_plugin.markets.linear import LinearRestriction
from wlcp_plugin.markets.normalized import NormalizedMarket

# Rounds that add nothing, but rescale the WLCP and ask more of the backend.
_MOST_RETRIES = 2
_TIGHTENING = 1e-2
_STOPPED = {
    Status.iteration_limit: "Reached the iteration limit. Raise max_iter to go on.",
    Status.time_limit: "Reached the time limit. Raise time_limit to go on.",
    Status.interrupted: "Interrupted.",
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
        self._started = started
        self._history: list[Iteration] = []

    def run(self) -> Equilibrium:
        with np.errstate(all="ignore"):
            market = NormalizedMarket(self._data)
            if market.n_goods:
                point, status, message = self._search(market)
            else:
                point = assess(self._data, *market.original(np.zeros(0), market.pairs))
                status, message = Status.stalled, ""
        if point.errors.worst <= self._options.tol:
            status, message = Status.solved, f"The worst error is {point.errors.worst:.1e}."
        else:
            message += f" The best point has an economic error of {point.errors.worst:.1e}."
        if self._options.verbose:
            print(f"Market status: {status}. {message}")
        history = tuple(self._history)
        return Equilibrium(self._data, point, status, message, history, self._elapsed())

    def _search(self, market: NormalizedMarket) -> tuple[Assessment, Status, str]:
        """The best point found, and the status and message in case it is not good enough."""
        leontief = self._data.utility is Utility.leontief
        restriction = (LeontiefRestriction if leontief else LinearRestriction)(
            market, self._start(market), lambda: self._seconds_left() == 0
        )
        best, tol, retries = None, self._options.tol, 0
        while True:
            if self._options.verbose:
                print(f"Market restricted to {restriction}")
            result = self._solve(restriction.problem(), tol)
            prices, shares = restriction.answer(result.x, result.s)
            point = assess(self._data, *market.original(prices, shares))
            if best is None or point.errors.worst <= best.errors.worst:
                best = point
            if result.status in _STOPPED:
                return best, result.status, _STOPPED[result.status]
            if best.errors.worst <= self._options.tol:
                return best, Status.solved, ""
            solved = result.status is Status.solved
            if (
                not (restriction.revise(prices) and solved)
                and (retries := retries + 1) > _MOST_RETRIES
            ):
                reason = "Rounding keeps the errors above tol." if solved else result.message
                return best, Status.stalled, reason
            if solved and retries:
                tol = self._options.tol * _TIGHTENING**retries

    def _start(self, market: NormalizedMarket) -> Vector | None:
        if self._options.x0 is None:
            return None
        # No good here is free for certain, nor worth more than all the money.
        return np.clip(market.normalized_prices(self._options.x0), 1e-30, 1.0)

    def _solve(self, problem: WLCP, tol: float) -> Result:
        options, done, elapsed = self._options, len(self._history), self._elapsed()

        def record(entry: Iteration) -> object:
            entry = replace(entry, iteration=done + entry.iteration, time=elapsed + entry.time)
            self._history.append(entry)
            return options.callback is not None and options.callback(entry)

        return solve(
            problem,
            self._backend,
            tol=tol,
            max_iter=None if options.max_iter is None else max(options.max_iter - done, 0),
            time_limit=self._seconds_left(),
            verbose=options.verbose,
            callback=record,
            **self._backend_options,
        )

    def _seconds_left(self) -> float | None:
        limit = self._options.time_limit
        return None if limit is None else max(limit - self._elapsed(), 0.0)

    def _elapsed(self) -> float:
        return perf_counter() - self._started
