"""Nonlinear equilibria through Pyomo, beside Ipopt and Clarabel, judged by their own residuals.

    python examples/benchmarks/nonlinear.py [public|scattered|anaheim|roads|gas|spatial]...

Each time runs from the built model to the loaded answer, so it includes building derivatives.
"""

import logging
import os
import shutil
import statistics
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from hard_games import Gas
from measure import peak_bytes
from pyomo.common.errors import ApplicationError
from pyomo_overhead import Market, timed
from roads import Roads
from trees import TreeProblem

import wlcp_plugin  # noqa: F401

DATA = Path(os.environ.get("WLCP_DATA", ""))
ACCURACY, SECONDS, REPEATS = 1e-6, 30, 3


def ours(problem: TreeProblem, start: np.ndarray) -> tuple[float, str, np.ndarray]:
    m = problem.model(start)
    seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m, timelimit=SECONDS))
    x, claimed = _values(m), pyo.check_optimal_termination(results)
    return seconds, "failed" if not claimed else _verdict(problem, x, "FALSE"), x


def ipopt(problem: TreeProblem, start: np.ndarray, penalise: bool) -> tuple[float, str]:
    """The pairs' products are either minimised, or constrained to be all but zero."""
    m, rows = problem.variables(start)
    m.push, m.rules, products = pyo.VarList(bounds=(0, None)), pyo.ConstraintList(), []
    for x, row, lower, upper in zip(m.x.values(), rows, problem.lower, problem.upper, strict=True):
        if lower == upper:
            continue
        x.bounds = lower, upper
        for sign, bound in ((1, lower), (-1, upper)):
            if np.isfinite(bound):
                row = row - sign * (push := m.push.add())
                products.append(sign * (x - bound) * push)
        m.rules.add(row == 0)
    for product in () if penalise else products:
        m.rules.add(product <= 1e-14)
    m.goal = pyo.Objective(expr=sum(products) if penalise else 0)
    solver = pyo.SolverFactory("ipopt", executable=shutil.which("ipopt") or pounce_executable())
    options = {"tol": 1e-10, "bound_relax_factor": 0, "max_cpu_time": SECONDS}

    def solve() -> None:
        with suppress(ApplicationError, ValueError):
            solver.solve(m, options=options)

    return timed(solve)[0], _verdict(problem, _values(m), "failed")


def public() -> None:
    """Every start. Ipopt counts with the better of its two forms."""
    solved, ratios = {"wlcp_pc": 0, "Ipopt": 0}, []
    for count, (problem, start) in enumerate(_starts(), 1):  # noqa: B007
        runs = []
        for _ in range(REPEATS if 100 <= problem.n < 10_000 else 1):
            forms = [ipopt(problem, start, penalise) for penalise in (True, False)]
            runs.append((ours(problem, start), min(forms, key=lambda f: (f[1] != "solved", f[0]))))
            if runs[0][1][1] != "solved":
                break
        (own, peer), ratio = runs[0], statistics.median(a[0] / b[0] for a, b in runs)
        solved["wlcp_pc"] += own[1] == "solved"
        solved["Ipopt"] += peer[1] == "solved"
        if problem.n >= 100:
            ratios.append((ratio, peer[1] == "solved"))
        print(
            f"{problem.name:16}{problem.n:7,}  {own[1]:7}{own[0]:7.3f} s   "
            f"Ipopt {peer[1]:7}{peer[0]:7.3f} s   ratio {ratio:.2f}",
            flush=True,
        )
    print(f"Solved, of {count}: {solved}")
    for title, chosen in (("all", ratios), ("that Ipopt solves", [r for r in ratios if r[1]])):
        mean = statistics.geometric_mean(ratio for ratio, _ in chosen)
        print(f"With 100 or more variables, {len(chosen)} {title}: {mean:.2f} of Ipopt's time")


def scattered() -> None:
    """Each start times random factors between 1/2 and 2, three times over."""
    rng, verdicts = np.random.default_rng(0), []
    for problem, start in _starts():
        for _ in range(REPEATS if problem.n < 10_000 else 1):
            moved = start * 2 ** rng.uniform(-1, 1, problem.n)
            if problem.residual(np.clip(moved, problem.lower, problem.upper)) < np.inf:
                verdicts.append(ours(problem, moved)[1])
                if verdicts[-1] != "solved":
                    print(f"{problem.name}: {verdicts[-1]}", flush=True)
    print({verdict: verdicts.count(verdict) for verdict in ("solved", "failed", "FALSE")})


def anaheim() -> None:
    """Against Clarabel on Beckmann's program, and against the best known flows."""
    problem, ratios = TreeProblem(DATA / "mcp/tntp_anaheim.json.gz"), []
    best = np.loadtxt(DATA / "networks/Anaheim_flow.tntp", skiprows=1)[:, 2]
    for repeat in range(REPEATS):
        seconds, verdict, x = ours(problem, problem.starts[0])
        memory = "" if repeat else f", {peak_bytes() / 1e6:.0f} MB"
        peer_seconds, flows = timed(Roads.read(DATA / "networks/Anaheim").beckmann())
        ratios.append(seconds / peer_seconds)
        print(
            f"wlcp_pc {verdict} in {seconds:.1f} s{memory}, flows off by "
            f"{np.abs(x[: len(best)] - best).max():.1e}; Clarabel {peer_seconds:.1f} s, "
            f"off by {np.abs(flows - best).max():.1e}",
            flush=True,
        )
    print(f"Median ratio {statistics.median(ratios):.2f}")


def roads() -> None:
    """Congested grids of about 20,000 variables, against Clarabel on Beckmann's program."""
    ratios = []
    for seed in range(5):
        network = Roads.grid(12, 30, seed)
        m = network.model()
        seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m))
        pyo.assert_optimal_termination(results)
        peer_seconds, flows = timed(network.beckmann())
        ratios.append(seconds / peer_seconds)
        difference = np.abs(flows - [flow.value for flow in m.flow.values()]).max() / flows.max()
        print(
            f"{m.nvariables():,} variables: {seconds:.2f} s, {results.solver.factorizations} "
            f"factorisations; Clarabel {peer_seconds:.2f} s; flows differ by {difference:.0e}",
            flush=True,
        )
    print(f"Median ratio {statistics.median(ratios):.2f}")


def gas() -> None:
    """A gas market with Golombek's costs, 20 traders, 50 nodes and 20 periods. Run it alone."""
    m = (case := Gas(20, 50, 20, 1.0, agents=False)).model()
    seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m))
    pyo.assert_optimal_termination(results)
    print(
        f"{m.nvariables():,} variables: {seconds:.1f} s, {results.solver.factorizations} "
        f"factorisations, {peak_bytes() / 1e6:,.0f} MB, error {case.error(m):.0e}"
    )


class IsoelasticMarket(Market):
    def _demand(self, m: pyo.Model, r: int) -> Any:
        return 3 * self.demand[r] * m.price[r] ** -(0.5 + 0.6 * (r % 3))


def spatial() -> None:
    """A spatial market with isoelastic demand and no initial values."""
    for market in map(IsoelasticMarket, (32, 100)):
        times = []
        for _ in range(REPEATS):
            build, m = timed(market.model)
            solve, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m))
            pyo.assert_optimal_termination(results)
            times.append((build, solve, solve / build))
        build, solve, ratio = np.median(times, axis=0)
        print(
            f"{market.problem.n:7,} pairs: build {build:.2f} s, solve {solve:.2f} s, "
            f"ratio {ratio:.2f}"
        )


def _starts() -> Iterator[tuple[TreeProblem, np.ndarray]]:
    for problem in map(TreeProblem, sorted((DATA / "mcp").glob("*.json.gz"))):
        yield from ((problem, start) for start in problem.starts)


def pounce_executable() -> str:
    """The binary itself: the script of the same name would add Python's start to every time."""
    return str(next(Path(find_spec("pounce").origin).parent.glob("bin/pounce*")))


def _values(m: pyo.ConcreteModel) -> np.ndarray:
    return np.array([x.value for x in m.x.values()], float)


def _verdict(problem: TreeProblem, x: np.ndarray, otherwise: str) -> str:
    return "solved" if problem.residual(x) <= ACCURACY else otherwise


def main() -> None:
    logging.disable(logging.ERROR)
    sections = {
        section.__name__: section for section in (anaheim, roads, gas, spatial, public, scattered)
    }
    pyo.SolverFactory("wlcp_pc").solve(IsoelasticMarket(3).model())  # Loads the numerical code.
    for name in sys.argv[1:] or sections:
        print(f"\n== {name}: {sections[name].__doc__}")
        if name in ("roads", "gas", "spatial") or (DATA / "mcp").is_dir():
            sections[name]()
        else:
            print("Skipped: set WLCP_DATA to a folder that holds mcp/ and networks/.")


if __name__ == "__main__":
    main()
