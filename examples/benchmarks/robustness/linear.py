"""Linear problems: markets in awkward units, public programs, and random ones of every kind."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import families
import judge
import numpy as np
import public
import solvers
from energy import Electricity, Network
from families import QuadraticProgram
from random_problems import MONOTONE, random_case

import wlcp_plugin as wl
from robustness.tally import tally, verdict
from wlcp_plugin.pyomo import to_wlcp

Row = tuple[str, str, str]

_RESIDUAL = 1e-8
_OBJECTIVE_ERROR = 1e-6
# With their defaults, the peers would miss that error more often.
_PEER_TOLERANCE = 1e-9


def outcomes() -> Iterator[Row]:
    yield from _markets()
    yield from _public_programs()
    yield from _public_problems()
    yield from _beyond_monotone()
    yield from _random()


def _outcome(problem: wl.WLCP) -> str:
    with warnings.catch_warnings(action="error"):
        result = wl.solve(problem)
    if result.status == "infeasible":
        return "proved infeasible" if judge.refutes(problem, result.certificate) else "wrong"
    return verdict(result.status == "solved", judge.residual(problem, result.x) <= _RESIDUAL)


def _row(title: str, problems: Iterable[wl.WLCP]) -> Row:
    return title, tally(map(_outcome, problems)), ""


def _markets() -> Iterator[Row]:
    def competitive(network: Network, seed: int, weight: float, dollar: float = 1.0) -> wl.WLCP:
        settings = {"weight": weight, "dollar": dollar, "seed": seed}
        return to_wlcp(Electricity(network, 24, cournot=0, elastic=0, **settings).model())

    cases = product(range(30), (1, 365, 8760), (1, 1e-3))
    yield _row(
        "DC markets on 12 buses, with hours weighted 1, 365 and 8,760, in $/MWh and $/kWh",
        (competitive(Network.ring(12, seed), seed, *units) for seed, *units in cases),
    )
    yield _row(
        "Congested DC markets on 60 buses, with prices near zero in whole regions",
        (competitive(Network.corridor(60, seed), seed, 8760) for seed in range(90)),
    )


def _programs(title: str, cases: list[tuple[QuadraticProgram, float]], *peers: str) -> Row:
    """Each case is a program and its optimum."""

    def verdicts(calls: Iterable[solvers.Call]) -> Iterator[str]:
        for (program, optimum), call in zip(cases, calls, strict=True):
            x, is_claimed = call()
            yield verdict(is_claimed, program.error(optimum, x) <= _OBJECTIVE_ERROR)

    programs = [program for program, _ in cases]
    theirs = [
        f"{name}: {tally(verdicts(prepare(program, _PEER_TOLERANCE) for program in programs))}"
        for name, prepare in solvers.installed(*peers).items()
    ]
    return title, tally(verdicts(map(solvers.ours, programs))), ". ".join(theirs)


def _public_programs() -> Iterator[Row]:
    cases = families.maros_meszaros(public.files(families.OPTIMA))
    if cases:
        yield _programs("Maros-Meszaros QPs, as mixed LCPs", cases, "PIQP", "Clarabel")
    paths = public.files("netlib/feasible/*")
    given = [(QuadraticProgram.read_mps(path), _by_highs(path)) for path in paths]
    scalings = {"": (1, 1), ", costs times 1e4": (1e4, 1), ", limits times 1e4": (1, 1e4)}
    for how, factors in scalings.items() if given else ():
        cases = [_scaled(program, x, *factors) for program, x in given]
        yield _programs(f"Netlib's feasible programs{how}", cases, "Clarabel")


def _scaled(
    given: QuadraticProgram, x: np.ndarray, costs: float, limits: float
) -> tuple[QuadraticProgram, float]:
    scaled = {name: limits * getattr(given, name) for name in ("low", "high", "lower", "upper")}
    program = replace(given, c=costs * given.c, **scaled)
    return program, program.objective(limits * x)


def _by_highs(path: Path) -> np.ndarray:
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    return np.array(highs.getSolution().col_value)


def _public_problems() -> Iterator[Row]:
    paths = public.files("netlib/infeasible/*")
    if paths:
        problems = (QuadraticProgram.read_mps(path).kkt() for path in paths)
        yield _row("Netlib's infeasible programs", problems)
    paths = public.files("siconos/*.npz")
    if paths:
        yield _row("Siconos's problems, most of them not monotone", map(families.siconos, paths))


def _beyond_monotone() -> Iterator[Row]:
    sparse = [
        family(100) for family in (families.obstacle, families.drift, families.spatial_market)
    ]
    dense = [family(300) for family in (families.fathi, families.dense_monotone)]
    scaled = map(families.with_scaled_rows, sparse + dense)
    yield _row("Five families, with rows scaled over four decades", scaled)
    yield _row("Csizmadia's matrix, n = 200, weights 0.5", [families.csizmadia(200)])
    games = product((2, 3, 5, 10, 20, 30), range(30), (False, True))
    yield _row(
        "Bimatrix games of up to 30 strategies each, half of them with ties",
        (families.bimatrix(*game)[0] for game in games),
    )
    yield _row(
        "Indefinite problems of 100 unknowns, with an interior solution",
        (families.indefinite(100, seed, interior=True) for seed in range(100)),
    )


def _random() -> Iterator[Row]:
    by_kind = defaultdict(list)
    for case in map(random_case, range(10_000)):
        kind = f"monotone ({', '.join(MONOTONE)})" if case.kind in MONOTONE else case.kind
        by_kind[kind].append(case.problem)
    for kind, problems in by_kind.items():
        yield _row(f"Random, of up to 40 unknowns: {kind}", problems)
