"""CVXPY problems. A first solve includes compiling, for every solver."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import Any

import cvxpy as cp
import numpy as np
from energy import Electricity, Network, overloaded_dispatch
from race import Race, Run, Stopwatch
from regional import Spatial

from wlcp_plugin.cvxpy import WLCP_PC, ComplementarityProblem, complements

_QP_SOLVERS = {cp.CLARABEL: "Clarabel", cp.OSQP: "OSQP", cp.PIQP: "PIQP"}


def _peers(run: Callable[..., Run], names: dict[str, str], suffix: str = "") -> dict[str, Run]:
    present = cp.installed_solvers()
    return {name + suffix: run(solver) for solver, name in names.items() if solver in present}


def programs(is_quick: bool) -> Iterator[Race]:
    yield from _spatial(Spatial(3))
    if is_quick:
        return
    yield from _spatial(Spatial(30))
    yield _electricity(Electricity(Network.corridor(100), 24))
    yield _infeasible(Network.corridor(100), 24)


class _Market:
    """A spatial market with a Parameter, as a program for a solver or, with none, as pairs."""

    def __init__(self, market: Spatial, solver: Any) -> None:
        self._market = market
        self._level = cp.Parameter(value=1.0)
        self._levels = cycle([1.01, 1.02, 1.01, 1.0])
        self._x = x = cp.Variable(market.problem.n)
        if solver is None:
            constants = cp.hstack([market.cost, -self._level * market.demand])
            pairs = complements(x >= 0, market.problem.M @ x + constants >= 0)
            self._solve = partial(ComplementarityProblem([pairs]).solve, warm_start=True)
        else:
            qp = market.separable()
            cost = cp.quad_form(x, qp.P / 2, assume_PSD=True) + qp.c @ x
            constraints = [x >= 0, qp.A @ x >= self._level * market.demand]
            self._solve = partial(cp.Problem(cp.Minimize(cost), constraints).solve, solver=solver)

    def solve(self, watch: Stopwatch) -> float:
        """Move the Parameter by 1%, solve, and return the error."""
        self._level.value = next(self._levels)
        with watch:
            self._solve()
        if self._x.value is None:
            return math.inf
        return self._market.residual(self._x.value, self._level.value * self._market.demand)


def _spatial(market: Spatial) -> Iterator[Race]:
    def first(solver: Any) -> Run:
        return lambda watch: _Market(market, solver).solve(watch)

    def again(solver: Any) -> Run:
        return _Market(market, solver).solve

    for run, when in ((first, "a first solve"), (again, "solving again")):
        title = f"{market.problem.n:,} variables, {when}"
        yield Race(f"Quadratic program, {title}", run(WLCP_PC), _peers(run, _QP_SOLVERS))
        peers = _peers(run, _QP_SOLVERS, ", on the program")
        yield Race(f"`ComplementarityProblem`, {title}", run(None), peers)


def _electricity(market: Electricity) -> Race:
    """The check is feasibility, and the objective beside Clarabel's at a tolerance of 1e-10."""
    reference = market.program()
    reference.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

    def run(solver: Any, watch: Stopwatch) -> float:
        problem = market.program()
        with watch:
            problem.solve(solver=solver)
        if problem.status != cp.OPTIMAL:
            return math.inf
        violation = max(np.max(constraint.residual) for constraint in problem.constraints)
        return max(violation / market.network.load.max(), abs(problem.value / reference.value - 1))

    size = reference.size_metrics.num_scalar_variables
    peers = _peers(partial(partial, run), {cp.CLARABEL: "Clarabel", cp.PIQP: "PIQP"})
    return Race(f"Electricity market, {size:,} variables", partial(run, WLCP_PC), peers)


def _infeasible(network: Network, hours: int) -> Race:
    def run(solver: Any, watch: Stopwatch) -> float:
        problem = overloaded_dispatch(network, hours)
        with suppress(cp.SolverError), watch:
            problem.solve(solver=solver)
        return 0.0 if problem.status == cp.INFEASIBLE else math.inf

    size = overloaded_dispatch(network, hours).size_metrics.num_scalar_variables
    peers = _peers(partial(partial, run), {cp.CLARABEL: "Clarabel", cp.HIGHS: "HiGHS"})
    return Race(f"An infeasible dispatch, {size:,} variables", partial(run, WLCP_PC), peers)
