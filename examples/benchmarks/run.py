"""Run wlcp_pc and its free peers on the same problems, and judge all answers with one check.

    python examples/benchmarks/run.py [section ...] [--quick]

The public problem sets are read from the folder that WLCP_DATA names.
"""

import argparse
import csv
import os
import platform
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from time import perf_counter

import families
import judge
from measure import Budget, measure, timed
from random_problems import KINDS, random_case
from solvers import SOLVERS, is_installed

import wlcp_plugin as wl

TOL = 1e-8
QP_SOLVERS = ("wlcp_pc", "PIQP", "Clarabel")


def race(title: str, build: Callable[[], wl.WLCP], solvers: tuple[str, ...], quick: bool) -> None:
    problem, our_seconds = build(), float("nan")
    print(f"\n{title}, {problem.n:,} pairs")
    print(f"  {'solver':18} {'seconds':>9} {'ratio':>7} {'iterations':>10} {'residual':>9} peak MB")
    budget = Budget(max(60, problem.n / 2000), 0 if quick else 4)
    for solver in solvers:
        print(f"  {solver:18} ", end="", flush=True)
        answer = measure(solver, build, budget) if is_installed(solver) else "not installed"
        if isinstance(answer, str):
            print(answer)
            continue
        our_seconds = answer.seconds if solver == "wlcp_pc" else our_seconds
        residual = judge.residual(problem, answer.x)
        remark = "" if residual <= TOL else "  inexact"
        print(
            f"{answer.seconds:9.3g} {answer.seconds / our_seconds:7.2f} {answer.iterations:10d} "
            f"{residual:9.0e} {answer.peak_bytes / 1e6:7.0f}{remark}"
        )


def speed(quick: bool) -> None:
    """Time on the benchmark families. The ratio is a solver's time over ours."""
    for title, family, size, solvers in [
        ("Obstacle", families.obstacle, 300, QP_SOLVERS),
        ("Drift", families.drift, 200, QP_SOLVERS),
        ("Spatial market", families.spatial_market, 100, QP_SOLVERS),
        ("Fathi", families.fathi, 1200, tuple(SOLVERS)),
        ("Dense monotone", families.dense_monotone, 1000, tuple(SOLVERS)),
        ("Dense monotone", families.dense_monotone, 20, tuple(SOLVERS)),
    ]:
        race(
            title, partial(family, 10 if quick else size), solvers[:2] if quick else solvers, quick
        )


def growth(quick: bool) -> None:
    """Time and memory over two decades of size."""
    for side in (10,) if quick else (100, 316, 1000):
        race("Obstacle", partial(families.obstacle, side), QP_SOLVERS[:2], quick)


def maros_meszaros(quick: bool) -> None:
    """Convex QPs, which we solve as mixed LCPs. Each cell: seconds, error of the objective."""
    if (folder := _data("maros_meszaros")) is None:
        return
    with (folder / "optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    solvers = [solver for solver in QP_SOLVERS if is_installed(solver)]
    seconds, right, wrong = Counter(), Counter(), Counter()
    print(f"\n{'':10}" + "".join(f"{solver:>24}" for solver in solvers))
    for name in [name for name in optima if not quick or name.startswith("HS")]:
        program = families.QuadraticProgram.read(folder / f"{name}.mat")
        print(f"{name:10}", end="")
        for solver in solvers:
            answer = timed(SOLVERS[solver](program), 0 if quick else 0.3)
            error = abs(program.objective(answer.x) - optima[name]) / (1 + abs(optima[name]))
            verdict = "gave up" if not answer.claims_solved else "" if error <= 1e-6 else "wrong"
            seconds[solver] += answer.seconds
            right[solver] += not verdict
            wrong[solver] += verdict == "wrong"
            print(f"{answer.seconds:9.3f} {error:6.0e} {verdict:7}", end="", flush=True)
        print()
    for solver in solvers:
        print(
            f"{solver:10} {right[solver]} right, {wrong[solver]} solved with a wrong value, "
            f"{seconds[solver]:.2f} s, ratio {seconds[solver] / seconds['wlcp_pc']:.2f}"
        )


def siconos(quick: bool) -> None:
    """Small circuit, contact and textbook problems, most of them not monotone."""
    if (folder := _data("siconos")) is not None:
        paths = sorted(folder.glob("*.npz"))[: 3 if quick else None]
        solved = sum(_report(path.stem, families.siconos(path)) for path in paths)
        print(f"{solved} of {len(paths)} solved")


def beyond_monotone(quick: bool) -> None:
    """P*(κ) matrices: monotone ones with their rows scaled over four decades, and Csizmadia's."""
    for title, family, size in [
        ("obstacle", families.obstacle, 100),
        ("drift", families.drift, 100),
        ("spatial market", families.spatial_market, 100),
        ("Fathi", families.fathi, 300),
        ("dense monotone", families.dense_monotone, 300),
    ]:
        problem = family(10 if quick else size)
        _report(title, problem)
        _report(f"{title}, rows scaled", families.with_scaled_rows(problem))
    _report("Csizmadia", families.csizmadia(200))


def random(quick: bool) -> None:
    """Seeded random problems, with warnings as errors."""
    total, tally = 50 if quick else 10_000, defaultdict(Counter)
    slowest = 0.0
    for seed in range(total):
        case, started = random_case(seed), perf_counter()
        with warnings.catch_warnings(action="error"):
            result = wl.solve(case.problem)
        slowest = max(slowest, perf_counter() - started)
        if result.status == "solved":
            false = case.expected == "infeasible" or judge.residual(case.problem, result.x) > TOL
        elif result.status == "infeasible":
            false = case.expected != "infeasible" or not judge.refutes(
                case.problem, result.certificate
            )
        else:
            false = False
        tally[case.kind].update([str(result.status)] + ["false claims"] * false)
        if (seed + 1) % 500 == 0:
            print(f"{seed + 1:,} of {total:,}", end="\r", flush=True)
    columns = ("solved", "infeasible", "stalled", "false claims")
    print(f"\n{'':18}" + "".join(f"{column:>13}" for column in columns))
    for kind in KINDS:
        print(f"{kind:18}" + "".join(f"{tally[kind][column]:13d}" for column in columns))
    print(f"The slowest took {slowest:.2f} s")


def _report(title: str, problem: wl.WLCP) -> bool:
    result = wl.solve(problem)
    residual = judge.residual(problem, result.x)
    print(
        f"{title:32} {result.status:10} {result.iterations:4d} iterations, residual "
        f"{residual:5.0e}, {result.solve_time:6.3f} s, {result.method}"
    )
    return result.status == "solved" and residual <= TOL


def _data(name: str) -> Path | None:
    folder = Path(os.environ.get("WLCP_DATA", ""), name)
    if not folder.is_dir():
        print(f"Skipped: set WLCP_DATA to a folder that holds {name}/.")
        return None
    return folder


def _versions() -> str:
    found = [f"Python {platform.python_version()}", f"{os.cpu_count()} cores"]
    for name in ("wlcp-plugin", "numpy", "scipy", "feral-solver", "piqp", "clarabel", "quantecon"):
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            found.append(f"no {name}")
    return ", ".join(found)


def main() -> None:
    every = (speed, growth, maros_meszaros, siconos, beyond_monotone, random)
    sections = {section.__name__: section for section in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="section", help=", ".join(sections))
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the set-up")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()}; choose from {', '.join(sections)}")
    print(_versions())
    for name in arguments.sections or sections:
        print(f"\n== {name}: {sections[name].__doc__}")
        sections[name](arguments.quick)


if __name__ == "__main__":
    main()
