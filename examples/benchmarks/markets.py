"""Solve Fisher markets with FisherMarket and through CVXPY, and judge all answers with one check.

    python examples/benchmarks/markets.py [--only peers|large] [--quick]

Times run from the arrays to the answer, with every solver's default settings. The household items
are read from the folder that WLCP_DATA names.
"""

import argparse
import os
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from measure import Budget, measure
from solvers import SOLVERS, Answer, Call

import wlcp_plugin as wl

TOL = 1e-8
BASELINE = "CVXPY + Clarabel"


@dataclass(frozen=True)
class Market:
    """Linear utilities, and one unit of each good."""

    valuations: np.ndarray | sp.csr_array
    budgets: np.ndarray


def random_market(n: int, m: int) -> Market:
    rng = np.random.default_rng(0)
    return Market(rng.random((n, m)), rng.uniform(0.1, 1.1, n))


def sparse_market(n: int, m: int, per_buyer: int = 10) -> Market:
    rng = np.random.default_rng(0)
    goods = np.concatenate([rng.choice(m, per_buyer, replace=False) for _ in range(n)])
    entries = rng.random(len(goods)), (np.repeat(np.arange(n), per_buyer), goods)
    return Market(sp.csr_array(entries, shape=(n, m)), rng.uniform(0.1, 1.1, n))


def household_items(path: Path) -> Market:
    valuations = np.loadtxt(path, delimiter=",", skiprows=1)
    return Market(valuations, np.ones(len(valuations)))


def fisher_market(market: Market) -> Answer:
    """As with the other solvers, x is the allocation with the prices as one more row."""
    equilibrium = wl.FisherMarket(market.valuations, market.budgets).solve()
    stack = sp.vstack if sp.issparse(market.valuations) else np.vstack
    x = stack([equilibrium.allocation, equilibrium.prices[None]])
    return Answer(x, equilibrium.iterations, equilibrium.status == "solved")


def eisenberg_gale(solver: str, market: Market) -> Answer:
    import cvxpy as cp  # Here, to keep it out of FisherMarket's peak memory.

    from wlcp_plugin.cvxpy import WLCP_PC

    allocation = cp.Variable(market.valuations.shape, nonneg=True)
    utilities = cp.sum(cp.multiply(market.valuations, allocation), axis=1)
    supply = cp.sum(allocation, axis=0) <= 1
    problem = cp.Problem(cp.Maximize(market.budgets @ cp.log(utilities)), [supply])
    try:
        problem.solve(solver=WLCP_PC if solver == "WLCP_PC" else solver)
    except cp.SolverError:
        return Answer(None, 0, False)
    x = None if allocation.value is None else np.vstack([allocation.value, supply.dual_value])
    return Answer(x, problem.solver_stats.num_iters, problem.status == cp.OPTIMAL)


def warmed_up(solve: Callable[[Market], Answer], market: Market) -> Call:
    solve(random_market(3, 2))  # Loads the solver's code.
    return partial(solve, market)


ROUTES = {
    "FisherMarket": fisher_market,
    "CVXPY + WLCP_PC": partial(eisenberg_gale, "WLCP_PC"),
    BASELINE: partial(eisenberg_gale, "CLARABEL"),
    "CVXPY + SCS": partial(eisenberg_gale, "SCS"),
}
# `measure` finds a solver by name, in a process that imports this script again.
SOLVERS.update({name: partial(warmed_up, solve) for name, solve in ROUTES.items()})


def economic_error(market: Market, x: np.ndarray | sp.sparray | None) -> float:
    """The worst of a budget's unspent share, a good's unsold share and a buyer's relative loss."""
    if x is None:
        return np.inf
    rows, valuations = sp.csr_array(x), sp.csr_array(market.valuations)
    allocation, prices = rows[:-1].maximum(0), rows[[-1]].toarray().ravel()
    if not (prices > 0).all():  # Every good here is wanted.
        return np.inf
    best = valuations.multiply(1 / prices).max(axis=1).toarray().ravel() * market.budgets
    ratios = (
        allocation @ prices / market.budgets,
        allocation.sum(axis=0),
        valuations.multiply(allocation).sum(axis=1) / best,
    )
    return float(np.abs(np.concatenate(ratios) - 1).max())


def race(
    title: str, build: Callable[[], Market], routes: list[str], quick: bool
) -> dict[str, float]:
    """The seconds of each route that gave an answer. The ratio is its time over the first's."""
    market, seconds = build(), {}
    print("\n{}, {:,} buyers and {:,} goods".format(title, *market.valuations.shape))
    print(f"  {'route':18} {'seconds':>9} {'ratio':>7} {'iterations':>10} {'error':>7} peak MB")
    for route in routes:
        print(f"  {route:18} ", end="", flush=True)
        answer = measure(route, build, Budget(timeout=300, repeat_for=0 if quick else 3))
        if isinstance(answer, str) or answer.x is None:
            print(answer if isinstance(answer, str) else f"failed after {answer.seconds:.3g} s")
            continue
        seconds[route], error = answer.seconds, economic_error(market, answer.x)
        ratio = answer.seconds / seconds.get(routes[0], np.nan)
        verdict = "  gave up" if not answer.claims_solved else "" if error <= TOL else "  inexact"
        print(
            f"{answer.seconds:9.3g} {ratio:7.1f} {answer.iterations:10d} {error:7.0e} "
            f"{answer.peak_bytes / 1e6:7.0f}{verdict}"
        )
    return seconds


def peers(quick: bool) -> None:
    shapes = [(12, 8)] if quick else [(400, 400), (2000, 100), (100, 2000)]
    markets = [("Random", partial(random_market, *shape)) for shape in shapes]
    path = Path(os.environ.get("WLCP_DATA", ""), "markets", "household_items.csv")
    if not path.is_file():
        print("Household items skipped: set WLCP_DATA to a folder that holds markets/.")
    elif not quick:
        markets.append(("Household items", partial(household_items, path)))
    speedups = defaultdict(list)
    for title, build in markets:
        seconds = race(title, build, list(ROUTES), quick)
        if baseline := seconds.pop(BASELINE, None):
            for route, own in seconds.items():
                speedups[route].append(baseline / own)
    print(f"\nSpeed-up over {BASELINE} (geometric mean)")
    for route, ratios in speedups.items():
        print(f"  {route:18} {statistics.geometric_mean(ratios):9.1f} on {len(ratios)} market(s)")


def large(quick: bool) -> None:
    shrink = 50 if quick else 1
    for title, build in (
        ("Random", partial(random_market, 2000 // shrink, 2000 // shrink)),
        ("10 valuations a buyer", partial(sparse_market, 100_000 // shrink, 1000 // shrink)),
    ):
        race(title, build, ["FisherMarket"], quick)


def main() -> None:
    sections = {"peers": peers, "large": large}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=sections)
    parser.add_argument("--quick", action="store_true", help="small markets only")
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else sections:
        sections[name](arguments.quick)


if __name__ == "__main__":
    main()
