"""`solve_scenarios` beside a loop of warm-started solves, on the spatial market.

    python examples/benchmarks/scenarios.py [--sides 3 45] [--other FOLDER]

Each run has a fresh process and a solved model, and the runs alternate. `--other` names a checkout
of another release, whose loop is timed too.
"""

import argparse
import json
import os
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import complements
from pyomo_overhead import Market, timed

import wlcp_plugin.pyomo as plugin

REPEATS = 3
SCENARIOS = 40


class Growing(Market):
    """The Param `level` multiplies every demand, so it changes constants."""

    def _demand(self, m: pyo.Model, r: int) -> Any:
        return _level(m) * self.demand[r]


class Taxed(Market):
    """It multiplies the price of every shipment, so it changes coefficients."""

    def _no_arbitrage(self, m: pyo.Model, k: int) -> tuple:
        carriage = self.cost[k] + self.congestion[k] * m.shipped[k]
        delivered = _level(m) * m.price[self.origin[k]] + carriage
        return complements(m.shipped[k] >= 0, delivered >= m.price[self.destination[k]])


CHANGES = {"demand": Growing, "tariff": Taxed}


def _level(m: pyo.Model) -> Any:
    if m.component("level") is None:
        m.level = pyo.Param(initialize=1.0, mutable=True)
    return m.level


def loop(m: Any, scenarios: pd.DataFrame) -> np.ndarray:
    solver, prices = pyo.SolverFactory("wlcp_pc"), []
    for level in scenarios.level:
        m.level = level
        pyo.assert_optimal_termination(solver.solve(m, warmstart=True))
        prices.append([price.value for price in m.price.values()])
    return np.array(prices)


def sweep(m: Any, scenarios: pd.DataFrame) -> np.ndarray:
    table = plugin.solve_scenarios(m, scenarios, progress=False)
    return table.filter(like="price[").to_numpy()


def steps(count: int) -> pd.DataFrame:
    """Up by 4% in all."""
    return pd.DataFrame({"level": np.linspace(1, 1.04, count + 1)[1:]})


def solved(side: int, name: str) -> Any:
    pyo.SolverFactory("wlcp_pc").solve(m := CHANGES[name](side).model())
    return m


def work(method: str, side: str, name: str) -> None:
    run = {"loop": loop, "sweep": sweep}[method]
    run(solved(2, name), steps(1))  # Loads the code.
    seconds, prices = timed(partial(run, solved(int(side), name), steps(SCENARIOS)))
    print(json.dumps([seconds / SCENARIOS, prices[-1].tolist()]))


def measure(method: str, side: int, name: str, folder: Path | None = None) -> tuple[float, Any]:
    environment = os.environ | ({"PYTHONPATH": str(folder)} if folder else {})
    command = [sys.executable, __file__, "--work", method, str(side), name]
    return json.loads(subprocess.check_output(command, env=environment))


def peak_megabytes(m: Any, count: int) -> float:
    tracemalloc.start()
    plugin.solve_scenarios(m, steps(count), outputs=m.price[0], progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sides", type=int, nargs="+", default=[3, 45], help="sides of the grid")
    parser.add_argument("--other", type=Path, help="a checkout of another release")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(*arguments.work)
    peers = {"loop": None} | ({"other loop": arguments.other} if arguments.other else {})
    for side in arguments.sides:
        for name in CHANGES:
            times = []
            for _ in range(REPEATS):
                runs = [measure("sweep", side, name)]
                runs += [measure("loop", side, name, folder) for folder in peers.values()]
                assert all(np.allclose(prices, runs[0][1], atol=1e-7) for _, prices in runs)
                times.append([seconds for seconds, _ in runs])
            each, ratios = (
                np.median(times, axis=0),
                np.median(times / np.array(times)[:, :1], axis=0),
            )
            print(
                f"{Market(side).problem.n:,} pairs, {name}: {1e3 * each[0]:.3g} ms a scenario",
                end="",
            )
            for peer, seconds, ratio in zip(peers, each[1:], ratios[1:], strict=True):
                print(f"; {peer} {1e3 * seconds:.3g} ms, {ratio:.1f} times as long", end="")
            print(flush=True)
    m = solved(arguments.sides[-1], "demand")
    print("Peak MB with one output:", *(f"{peak_megabytes(m, k):.1f} for {k}" for k in (20, 200)))


if __name__ == "__main__":
    main()
