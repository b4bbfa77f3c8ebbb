"""Time every feature beside a peer, or count the problems solved, and print Markdown tables.

With no group named, every timing group runs. Public problem sets are read from the folder that
WLCP_DATA names, and are left out without it. The exit status is 1 if a timed answer of ours fails.
"""

import argparse
import gc
import logging
import os
import platform
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version

import race
from robustness import growth, leaders, linear, nonlinear
from routes import PATH
from timing import (
    analyses,
    arrays,
    cvxpy_models,
    markets,
    pyomo_models,
    several_equilibria,
    startup,
)

# Each yields its races, the small ones first, and stops after those if it is told to be quick.
TIMING = {
    "matrices": ("Matrices", arrays.matrices),
    "functions": ("Functions of arrays", arrays.functions),
    "pyomo": ("Pyomo: a first solve", pyomo_models.first_solves),
    "resolves": ("Pyomo: solving again", pyomo_models.later_solves),
    "reading": ("Pyomo: reading", pyomo_models.reading),
    "cvxpy": ("CVXPY", cvxpy_models.programs),
    "markets": ("Fisher markets", markets.fisher_markets),
    "scenarios": ("Scenarios", analyses.scenarios),
    "sensitivities": ("Sensitivities", analyses.derivatives),
    "equilibria": ("Several equilibria", several_equilibria.races),
    "sweeps": ("Sweeps", arrays.sweeps),
    "validate": ("Validation", analyses.validation),
    "startup": ("A fresh process", startup.fresh_processes),
}
OUTCOMES = ("Problems", "`wlcp_pc`", "Peer")
# Each yields the rows of its table.
ROBUSTNESS = {
    "linear": ("Linear problems", OUTCOMES, linear.outcomes),
    "nonlinear": ("Nonlinear equilibria", OUTCOMES, nonlinear.public_sets),
    "shocks": ("Large shocks", nonlinear.SHOCK_COLUMNS, nonlinear.shocks),
    "leaders": ("Leaders", OUTCOMES, leaders.outcomes),
    "growth": ("Growth", growth.COLUMNS, growth.sizes),
}
LIBRARIES = (
    *("wlcp-plugin", "numpy", "scipy", "pyomo", "cvxpy", "clarabel", "highspy", "osqp", "piqp"),
    *("pounce-solver", "pyscipopt", "quantecon", "scs"),
)


def print_table(title: str, columns: tuple[str, ...], rows: Iterable[Iterable[str]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def setting() -> str:
    found = [f"{os.cpu_count()} cores", f"Python {platform.python_version()}"]
    for name in LIBRARIES:
        with suppress(PackageNotFoundError):
            found.append(f"{name} {version(name)}")
    return f"With {', '.join(found)}. PATH was {'found' if PATH.is_installed else 'not found'}."


def main(arguments: list[str]) -> int:
    known = [*TIMING, *ROBUSTNESS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="group", help=", ".join(known))
    parser.add_argument("--quick", action="store_true", help="time only the small problems")
    options = parser.parse_args(arguments)
    for name in set(options.groups).difference(known):
        parser.error(f"unknown group {name}; choose from {', '.join(known)}")
    print(setting())
    referee = race.Referee(options.quick)
    for name in options.groups or TIMING:
        if name in TIMING:
            title, races = TIMING[name]
            print_table(title, race.COLUMNS, map(referee.row, races(options.quick)))
        else:
            title, columns, rows = ROBUSTNESS[name]
            print_table(title, columns, rows())
    return int(referee.saw_a_failure)


if __name__ == "__main__":
    # A peer that fails is noisy, and the tables say so anyway.
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    gc.freeze()  # Or each collection would walk through every peer's modules.
    sys.exit(main(sys.argv[1:]))
