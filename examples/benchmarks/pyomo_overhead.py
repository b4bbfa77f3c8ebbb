"""What Pyomo adds to a solve, on the spatial market, beside PIQP on the same matrices.

python examples/benchmarks/pyomo_overhead.py [--sides 32 100] [--repeats 3]
"""

import argparse
import gc
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import piqp
import pyomo.environ as pyo
import scipy.sparse as sp
from families import spatial_market
from pyomo.mpec import Complementarity, complements

import wlcp_plugin as wl


class Market:
    """The data of `spatial_market`, as a modeller would hold them."""

    def __init__(self, side: int) -> None:
        self.problem = problem = spatial_market(side)
        roads = problem.n - side * side
        inflow = problem.M[roads:, :roads]
        self.origin, self.destination = (
            (sign * inflow > 0).tocsc().indices.tolist() for sign in (-1, 1)
        )
        self.congestion, self.slope = (v.tolist() for v in np.split(problem.M.diagonal(), [roads]))
        self.cost, self.demand = problem.q[:roads].tolist(), (-problem.q[roads:]).tolist()
        self.leaving, self.arriving = ((sign * inflow > 0).tolil().rows for sign in (-1, 1))

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.roads, m.regions = (
            pyo.RangeSet(0, len(self.cost) - 1),
            pyo.RangeSet(0, len(self.slope) - 1),
        )
        m.shipped = pyo.Var(m.roads, domain=pyo.NonNegativeReals)
        m.price = pyo.Var(m.regions, domain=pyo.NonNegativeReals)
        m.no_arbitrage = Complementarity(m.roads, rule=self._no_arbitrage)
        m.clearing = Complementarity(m.regions, rule=self._clearing)
        return m

    def _no_arbitrage(self, m: pyo.Model, k: int) -> tuple:
        delivered = m.price[self.origin[k]] + self.cost[k] + self.congestion[k] * m.shipped[k]
        return complements(m.shipped[k] >= 0, delivered >= m.price[self.destination[k]])

    def _clearing(self, m: pyo.Model, r: int) -> tuple:
        imports = sum(m.shipped[k] for k in self.arriving[r])
        exports = sum(m.shipped[k] for k in self.leaving[r])
        supply = self.slope[r] * m.price[r] + imports - exports
        return complements(m.price[r] >= 0, supply >= self._demand(m, r))

    def _demand(self, m: pyo.Model, r: int) -> Any:
        return self.demand[r]

    def solve_with_piqp(self) -> np.ndarray:
        """The prices, as the multipliers of the program that minimises the cost of supply."""
        M, q, roads = self.problem.M, self.problem.q, len(self.cost)
        solver = piqp.SparseSolver()
        solver.setup(
            sp.csc_matrix(sp.diags_array(M.diagonal())),
            np.concatenate([q[:roads], np.zeros(len(self.slope))]),
            G=sp.csc_matrix(M[roads:]),
            h_l=-q[roads:],
            x_l=np.zeros(len(q)),
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            raise RuntimeError("PIQP did not solve the market.")
        return solver.result.z_l


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()
    started = perf_counter()
    outcome = action()
    return perf_counter() - started, outcome


def measure(market: Market) -> tuple[list[float], Any]:
    """Seconds to build, added by Pyomo's solve, in the core solve and in PIQP; and the results."""
    build, m = timed(market.model)
    total, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m))
    pyo.assert_optimal_termination(results)
    peer, peer_prices = timed(market.solve_with_piqp)
    np.testing.assert_allclose([price.value for price in m.price.values()], peer_prices, atol=1e-3)
    return [build, total - results.solver.time, results.solver.time, peer], results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[32, 100], help="sides of the grid")
    parser.add_argument(
        "--repeats", type=int, default=3, help="the median of this many runs counts"
    )
    arguments = parser.parse_args()
    measure(Market(3))  # Loads the numerical code.
    print(f"wlcp-plugin {wl.__version__}, PIQP {piqp.__version__}; times in seconds")
    print(
        f"{'pairs':>7} {'build':>7} {'added':>7} {'added/build':>12} {'µs a pair':>10} "
        f"{'core':>7} {'PIQP':>7} {'core/PIQP':>10} {'residual':>9}  linear solver"
    )
    for market in map(Market, arguments.sides):
        times, results = zip(*(measure(market) for _ in range(arguments.repeats)), strict=True)
        build, added, core, peer = np.median(times, axis=0)
        pairs, solver = market.problem.n, results[0].solver
        print(
            f"{pairs:7,} {build:7.3f} {added:7.3f} {added / build:12.2f} "
            f"{1e6 * added / pairs:10.1f} {core:7.3f} {peer:7.3f} {core / peer:10.2f} "
            f"{solver.residual:9.1e}  {solver.linear_solver}"
        )


if __name__ == "__main__":
    main()
