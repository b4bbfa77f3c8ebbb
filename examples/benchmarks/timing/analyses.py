"""What follows a solve: scenarios, sensitivities and validation."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import families
import judge
import numpy as np
import pyomo.environ as pyo
from general_equilibria import Case, Trade, values
from hard_games import Gas
from race import Race, Stopwatch, timed
from regional import Cournot, Spatial
from routes import OURS, WITHOUT_PROGRAM, Route, error_of, installed
from scipy.sparse.linalg import spsolve  # noqa: TID251

import wlcp_plugin as wl
from timing.pyomo_models import SECONDS, SMALL_QUADRATIC, WITH_PROGRAM, sized, solved
from wlcp_plugin.pyomo import sensitivities, solution_table, solve_scenarios


def scenarios(is_quick: bool) -> Iterator[Race]:
    yield _scenarios("spatial market", Spatial(3), 20, SMALL_QUADRATIC)
    yield _scenarios("isoelastic demand", Spatial(3, True), 20, WITH_PROGRAM)
    yield _scenarios("isoelastic Cournot", Cournot(4, 5, True), 20, WITHOUT_PROGRAM)
    if not is_quick:
        yield _scenarios("spatial market", Spatial(20), 10, WITH_PROGRAM)


def _scenarios(title: str, case: Case, count: int, peers: tuple[Route, ...]) -> Race:
    """Demand rises by 4% in all. A peer is a loop that sets the Param and solves."""
    levels = np.linspace(1, 1.04, count).tolist()

    def worst_error(m: pyo.ConcreteModel, points: Any) -> float:
        errors = []
        for level, point in zip(levels, points, strict=True):
            m.level = level
            for variable, value in zip(_variables(m), point, strict=True):
                variable.set_value(value, skip_validation=True)
            errors.append(error_of(case, m))
        return np.max(errors)

    def ours(watch: Stopwatch) -> float:
        m = case.model()
        with watch:
            table = solve_scenarios(m, [{"level": level} for level in levels], progress=False)
        return worst_error(m, table[[variable.name for variable in _variables(m)]].to_numpy())

    def loop(route: Route, watch: Stopwatch) -> float:
        m = route.form(case)
        solver = route.new_solver()
        variables = _variables(m)
        points = []
        with watch:
            for level in levels:
                m.level = level
                route.solve(solver, m, SECONDS)
                points.append([variable.value for variable in variables])
        return worst_error(m, points)

    runs = {peer.name: partial(loop, peer) for peer in installed(*peers)}
    return Race(sized(f"{count} scenarios: {title}", case), ours, runs)


def _variables(m: pyo.ConcreteModel) -> list[Any]:
    return list(m.component_data_objects(pyo.Var, descend_into=False))


def derivatives(is_quick: bool) -> Iterator[Race]:
    yield _sensitivities(Spatial(3))
    if not is_quick:
        yield _sensitivities(Spatial(64))


def _sensitivities(market: Spatial) -> Race:
    """One price in every demand. The check is a difference quotient along a random direction."""
    m = solved(market)
    roads = len(market.cost)
    M = market.problem.M
    step = 1e-5 * np.random.default_rng(0).standard_normal(len(market.demand))
    moved = wl.WLCP(M, np.append(market.cost, -market.demand - step))
    x = wl.solve(moved, tol=1e-12).x
    assert judge.residual(moved, x) < 1e-12
    change = x[roads] - m.price[0].value

    def error(gradient: Any) -> float:
        return abs(np.ravel(gradient) @ step / change - 1)

    def by_hand() -> np.ndarray:
        """Solve the adjoint system of the rows that are tight."""
        point = np.append(values(m.shipped), values(m.price))
        tight = np.flatnonzero(point > 1e-9)
        adjoint = np.zeros(len(point))
        adjoint[tight] = spsolve(M[tight][:, tight].T, 1.0 * (tight == roads))
        return adjoint[roads:]

    return Race(
        f"One output in {len(step):,} inputs, {market.problem.n:,} variables",
        timed(partial(sensitivities, m, of=[m.price[0]], wrt=[m.demand]), error),
        {"SuperLU, on the adjoint derived by hand": timed(by_hand, error)},
    )


def validation(is_quick: bool) -> Iterator[Race]:
    problem = families.dense_monotone(20)
    x = wl.solve(problem).x
    yield Race(
        "`validate` with Clarabel: dense monotone, 20 pairs",
        timed(
            partial(wl.validate, problem, "clarabel", x),
            lambda report: judge.residual(problem, x) if report.ok else math.inf,
        ),
        {"Our own solve": timed(lambda: wl.solve(problem).x, partial(judge.residual, problem))},
    )
    yield _second_look("`validate`: isoelastic demand", Spatial(3, True), _is_valid)
    yield _second_look("`validate`: isoelastic Cournot", Cournot(4, 5, True), _is_valid)
    yield _second_look("`solution_table`: isoelastic demand", Spatial(3, True), _has_no_residual)
    if is_quick:
        return
    yield _second_look("`validate`: isoelastic demand", Spatial(30, True), _is_valid)
    yield _second_look("`validate`: trade model", Trade(8, 8, 0.2, 0.9), _is_valid)
    yield _second_look("`validate`: Cournot", Cournot(10, 30), _is_valid)
    yield _second_look("`validate`: gas traders", Gas(3, 6, 3, 1.0, True), _is_valid)
    yield _second_look("`solution_table`: isoelastic demand", Spatial(30, True), _has_no_residual)


def _is_valid(m: pyo.ConcreteModel) -> bool:
    return wl.validate(m, [], x=m).ok


def _has_no_residual(m: pyo.ConcreteModel) -> bool:
    return solution_table(m).residual.max() < 1e-6


def _second_look(title: str, case: Case, accepts: Callable[[Any], bool]) -> Race:
    """No other program does this, so the yardstick is the solve that it follows."""
    m = solved(case)
    error = case.error(m)
    ours = timed(partial(accepts, m), lambda is_accepted: error if is_accepted else math.inf)
    return Race(sized(title, case), ours, {"Our own solve": partial(OURS.run, case, SECONDS)})
