"""Nonlinear models of research size after large shocks, beside Ipopt.

    python examples/benchmarks/shocks.py [name]...

We solve five seeds of each. Ipopt gets the first, as an optimisation problem if there is one. If
not, it gets the pairs' products as an objective and as constraints, and the better run counts.
"""

import logging
import multiprocessing
import shutil
import statistics
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from subprocess import TimeoutExpired

import pyomo.environ as pyo
from general_equilibria import Case, Geography, Growth, Trade
from hard_games import Crossing, Gas, Pricing, Risk, Shutdowns
from nonlinear import pounce_executable
from pyomo.common.errors import ApplicationError
from pyomo_overhead import timed

from wlcp_plugin.pyomo import kkt_model

ACCURACY, SECONDS, SEEDS = 1e-6, 30, 5
CASES: dict[str, Callable[[int], Case]] = {
    "trade": partial(Trade, 30, 30, 1.0, 0.2),
    "mild_growth": partial(Growth, 300, 10, 1.1, 0.1),
    "severe_growth": partial(Growth, 300, 10, 3.0, 0.5),
    "geography": partial(Geography, 500, 5.0, 0.5),
    "gas": partial(Gas, 5, 15, 6, 3.0, False),
    "gas_agents": partial(Gas, 5, 15, 6, 3.0, True),
    "pricing": partial(Pricing, 200, 10, 50),
    "crossing": partial(Crossing, 4, 50),
    "shutdowns": partial(Shutdowns, 20, 3, 1.0),
    "risk": partial(Risk, 100, 6, 5),
}


def ours(case: Case) -> tuple[float, int, str]:
    """The seconds, the factorisations and the verdict."""
    m = case.model()
    seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m, timelimit=2 * SECONDS))
    if not pyo.check_optimal_termination(results):
        return seconds, results.solver.factorizations, "failed"
    return seconds, results.solver.factorizations, _verdict(case, m, "FALSE")


def ipopt(case: Case) -> tuple[float, str]:
    runs = []
    for penalty in (None,) if case.program() else (True, False):
        # Pyomo may take far longer to rewrite a model than Ipopt is given to solve it.
        with multiprocessing.Pool(1) as pool:
            try:
                runs.append(pool.apply_async(_run_ipopt, (case, penalty)).get(2 * SECONDS))
            except multiprocessing.TimeoutError:
                runs.append((2.0 * SECONDS, "failed"))
    return min(runs, key=lambda run: (run[1] != "solved", run[0]))


def _run_ipopt(case: Case, penalty: bool | None) -> tuple[float, str]:
    m = case.program() if penalty is None else _as_program(case, penalty)
    solver = pyo.SolverFactory("ipopt", executable=shutil.which("ipopt") or pounce_executable())
    options = {"tol": 1e-10, "bound_relax_factor": 0, "max_wall_time": SECONDS}
    seconds = float(SECONDS)
    # Only Pyomo's own limit can end a long factorisation.
    with suppress(ApplicationError, TimeoutExpired, ValueError):
        seconds = timed(partial(solver.solve, m, options=options, timelimit=SECONDS))[0]
    return seconds, _verdict(case, m, "failed")


def _as_program(case: Case, penalty: bool) -> pyo.ConcreteModel:
    m = kkt_model(case.model())
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=1e-12)
    constraints = m.component_data_objects(pyo.Constraint, active=True)
    products = [c for c in constraints if c.local_name.startswith("ccon")] if penalty else []
    m.penalty = pyo.Objective(expr=sum(product.body for product in products))
    for product in products:
        product.deactivate()
    return m


def _verdict(case: Case, m: pyo.ConcreteModel, otherwise: str) -> str:
    with suppress(ValueError, ArithmeticError, TypeError):
        if case.error(m) <= ACCURACY:
            return "solved"
    return otherwise


def main() -> None:
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    ours(Shutdowns(2, 2))  # Loads the numerical code.
    for name in sys.argv[1:] or CASES:
        seconds, factorizations, verdicts = zip(
            *(ours(CASES[name](s)) for s in range(SEEDS)), strict=True
        )
        peer_seconds, peer = ipopt(CASES[name](0))
        print(
            f"{name:14} {' '.join(verdicts)}; {min(factorizations)} to {max(factorizations)} "
            f"factorisations, median {statistics.median(seconds):.1f} s. "
            f"First seed {seconds[0]:.1f} s; Ipopt {peer} in {peer_seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
