"""Pyomo models, from the built model to the loaded answer."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp
import numpy as np
import public
import pyomo.environ as pyo
from energy import Electricity, Network
from general_equilibria import Case, Geography, Trade, values
from hard_games import Gas
from race import PEER_ACCURACY, Race, Stopwatch, over_a_set, timed
from regional import Cournot, Spatial, Tax
from roads import Roads
from routes import (
    HIGHS,
    IPOPT,
    IPOPT_LIMITS,
    IPOPT_ON_TREES,
    OURS,
    OURS_ON_PROGRAM,
    PATH,
    WITHOUT_PROGRAM,
    Route,
    error_of,
    installed,
    with_products,
)
from trees import TreeCase, TreeProblem

# Each solve gets this long. Ours take a fraction of it.
SECONDS = 5
# HiGHS solves a QP by an active-set method, which is no rival on a large one.
SMALL_QUADRATIC = PATH, HIGHS, IPOPT
WITH_PROGRAM = PATH, IPOPT
_MPEC_NLP = replace(IPOPT_LIMITS, form=lambda case: with_products(case.model(), False))
_CHANGES = 5


def sized(title: str, case: Case) -> str:
    return f"{title}, {case.model().nvariables():,} variables"


def _first(title: str, case: Case, peers: tuple[Route, ...], ours: Route = OURS) -> Race:
    runs = {peer.name: partial(peer.run, case, SECONDS) for peer in installed(*peers)}
    return Race(sized(title, case), partial(ours.run, case, SECONDS), runs)


def first_solves(is_quick: bool) -> Iterator[Race]:
    yield _first("Linear: spatial market", Spatial(3), SMALL_QUADRATIC)
    yield _first("Nonlinear: isoelastic demand", Spatial(3, True), WITH_PROGRAM)
    yield _first("Nonlinear: trade model", Trade(3, 3, 0.2, 0.9), WITHOUT_PROGRAM)
    yield _first("Agents: Cournot", Cournot(4, 5), SMALL_QUADRATIC)
    yield _first("Agents: isoelastic Cournot", Cournot(4, 5, True), WITHOUT_PROGRAM)
    yield _first("Quadratic program", Spatial(3), (HIGHS, IPOPT), OURS_ON_PROGRAM)
    yield _first("Nonlinear program", Spatial(3, True), (IPOPT,), OURS_ON_PROGRAM)
    yield _first("Leader: the best tax", Tax(5), (_MPEC_NLP,))
    if is_quick:
        return
    problems = map(TreeProblem, public.files("mcp/*.json.gz"))
    cases = [TreeCase(problem, problem.starts[0]) for problem in problems if problem.n <= 300]
    if cases:
        races = [_public(case, SECONDS) for case in cases]
        # A peer that needs more than a second only drops the problem from the set.
        trials = [_public(case, 1) for case in cases]
        yield over_a_set("Public nonlinear problems of up to 300 variables", races, trials)
    yield _first("Linear: spatial market", Spatial(45), WITH_PROGRAM)
    yield _first("Nonlinear: isoelastic demand", Spatial(45, True), WITH_PROGRAM)
    yield _first("Nonlinear: trade model", Trade(8, 8, 0.2, 0.9), WITHOUT_PROGRAM)
    square = replace(PATH, form=_without_objective)
    yield _first("Nonlinear: geography, dense", Geography(100, 1.2, 0.1), (square, IPOPT))
    yield _traffic(Roads.grid(10, 20, 0))
    yield from _electricity(Electricity(Network.corridor(100), 24))
    yield _first("Agents: Cournot", Cournot(30, 100), WITH_PROGRAM)
    yield _first("Agents: gas traders", Gas(4, 12, 6, 1.0, True), WITH_PROGRAM)
    yield _first("Quadratic program", Spatial(45), (IPOPT,), OURS_ON_PROGRAM)
    yield _first("Nonlinear program", Spatial(30, True), (IPOPT,), OURS_ON_PROGRAM)
    yield _first("Leader: the best tax", Tax(30), (_MPEC_NLP,))


def _public(case: TreeCase, seconds: float) -> Race:
    routes = installed(PATH, *IPOPT_ON_TREES)
    peers = {peer.name: partial(peer.run, case, seconds) for peer in routes}
    return Race("", partial(OURS.run, case, SECONDS), peers)


def _without_objective(case: Geography) -> pyo.ConcreteModel:
    m = case.program()
    m.nothing.deactivate()
    return m


def _traffic(roads: Roads) -> Race:
    def ours(watch: Stopwatch) -> float:
        m = roads.model()
        with watch:
            OURS.solve(OURS.new_solver(), m, SECONDS)
        return roads.gap(values(m.flow))

    def theirs(watch: Stopwatch) -> float:
        return timed(roads.beckmann(), roads.gap)(watch)

    title = f"Nonlinear: congested roads, {roads.model().nvariables():,} variables"
    return Race(title, ours, {"CVXPY + Clarabel, on the program": theirs})


def _electricity(market: Electricity) -> Iterator[Race]:
    """The check is the towns' prices beside Clarabel's at a tolerance of 1e-10."""
    reference = market.program()
    reference.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    known = -reference.constraints[0].dual_value[market.towns]

    def error(prices: np.ndarray) -> float:
        return np.abs(prices[market.towns] - known).mean() / np.abs(known).mean()

    def ours(build: Callable[[], pyo.ConcreteModel], watch: Stopwatch) -> float:
        m = build()
        with watch:
            OURS.solve(OURS.new_solver(), m, SECONDS)
        return error(values(m.price))

    def theirs(solver: str, watch: Stopwatch) -> float:
        program = market.program()
        with watch:
            program.solve(solver=solver)
        return error(-program.constraints[0].dual_value)

    names = {cp.CLARABEL: "Clarabel", cp.PIQP: "PIQP"}
    peers = {
        f"CVXPY + {name}, on the program": partial(theirs, solver)
        for solver, name in names.items()
        if solver in cp.installed_solvers()
    }
    for kind, build in (("Linear", market.model), ("Agents", market.agents)):
        title = f"{kind}: electricity market, {build().nvariables():,} variables"
        yield Race(title, partial(ours, build), peers)


def _later(
    title: str, case: Case, peers: tuple[Route, ...], ours: Route = OURS, name: str = "level"
) -> Race:
    runs = {peer.name: _Again(peer, case, name) for peer in installed(*peers)}
    return Race(sized(title, case), _Again(ours, case, name), runs)


class _Again:
    """A run that keeps one solver and one model, and moves a Param by 1% before each lap."""

    def __init__(self, route: Route, case: Case, name: str) -> None:
        self._route = route
        self._case = case
        self._model = route.form(case)
        self._parameter = self._model.component(name)
        self._base = self._parameter.value
        self._solver = route.new_solver()
        self._factors = itertools.cycle([1.01, 1.02, 1.03, 1.02, 1.01, 1.0])
        route.solve(self._solver, self._model, SECONDS)

    def __call__(self, watch: Stopwatch) -> float:
        worst = 0.0
        for factor in itertools.islice(self._factors, _CHANGES):
            self._parameter.value = factor * self._base
            with watch:
                self._route.solve(self._solver, self._model, SECONDS)
            error = error_of(self._case, self._model)
            if not error <= PEER_ACCURACY:
                return error
            worst = max(worst, error)
        return worst


def later_solves(is_quick: bool) -> Iterator[Race]:
    yield _later("Linear: spatial market", Spatial(3), SMALL_QUADRATIC)
    yield _later("Nonlinear: isoelastic demand", Spatial(3, True), WITH_PROGRAM)
    yield _later("Nonlinear: trade model", Trade(3, 3, 0.2, 0.9), WITHOUT_PROGRAM, name="tariff")
    yield _later("Agents: Cournot", Cournot(4, 5), SMALL_QUADRATIC)
    yield _later("Agents: isoelastic Cournot", Cournot(4, 5, True), WITHOUT_PROGRAM)
    yield _later("Quadratic program", Spatial(3), (HIGHS, IPOPT), OURS_ON_PROGRAM)
    yield _later("Nonlinear program", Spatial(3, True), (IPOPT,), OURS_ON_PROGRAM)
    if is_quick:
        return
    yield _later("Linear: spatial market", Spatial(25), WITH_PROGRAM)
    yield _later("Nonlinear: isoelastic demand", Spatial(25, True), WITH_PROGRAM)
    yield _later("Agents: Cournot", Cournot(30, 100), WITH_PROGRAM)


def solved(case: Case) -> pyo.ConcreteModel:
    m = case.model()
    pyo.assert_optimal_termination(OURS.new_solver().solve(m))
    return m


def reading(is_quick: bool) -> Iterator[Race]:
    yield _reading("Linear: spatial market", Spatial(3))
    if not is_quick:
        yield _reading("Linear: spatial market", Spatial(35))
        yield _reading("Nonlinear: isoelastic demand", Spatial(35, True))
        yield _reading("Nonlinear: geography, dense", Geography(200, 1.2, 0.1))


def _reading(title: str, case: Case) -> Race:
    """We read a solved model and confirm its values. Pyomo writes the file that PATH would read."""
    m = solved(case)
    rewritten = pyo.TransformationFactory("mpec.nl").create_using(m)
    error = case.error(m)

    def ours(watch: Stopwatch) -> float:
        solver = OURS.new_solver()
        with watch:
            results = solver.solve(m, options={"max_iter": 0})
        return error if pyo.check_optimal_termination(results) else math.inf

    def theirs(watch: Stopwatch) -> float:
        with TemporaryDirectory() as folder, watch:
            rewritten.write(str(Path(folder, "model.nl")))
        return error

    return Race(f"{title}, {m.nvariables():,} variables", ours, {"Pyomo's NL writer": theirs})
