"""Large shocks and hard games are solved with default options, in any units."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from general_equilibria import Geography, Growth, Trade, values
from hard_games import Crossing, Gas, Pricing, Risk, Shutdowns
from pytest import approx
from roads import Roads
from scipy.sparse.csgraph import dijkstra

import wlcp_plugin as wl
from tests.pyomo.models import attempt, model, pair, solve, solve_with_bounds_as_limits
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.pyomo import Agent, parametric, solving

# Each case, and the most factorisations that it may take.
CASES = {
    "trade": (lambda seed: Trade(5, 6, 1.0, 0.2, seed), 40),
    "growth": (lambda seed: Growth(200, 2, 3.0, 0.5, seed), 40),
    "geography": (lambda seed: Geography(30, 5.0, 0.5, seed), 60),
    "gas": (lambda seed: Gas(4, 12, 6, 3.0, False, seed), 150),
    "gas with agents": (lambda seed: Gas(4, 12, 6, 3.0, True, seed), 150),
    "pricing": (lambda seed: Pricing(40, 5, 3, seed), 20),
    "crossing": (lambda seed: Crossing(3, 15, seed), 1000),
    "shutdowns": (lambda seed: Shutdowns(4, 3, (1.0, 0.5, 2.0)[seed % 3], seed), 500),
    "risk": (lambda seed: Risk(10, 3, 3, seed), 1000),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CASES)
def test_a_hard_model(name, seed):
    build, most = CASES[name]
    results = solve(m := (case := build(seed)).model())
    assert case.error(m) < 1e-8 and results.solver.factorizations <= most


def in_other_units(source, rng):
    """The model with its rows and variables times factors over six decades, and the latter."""

    def factors(count):
        return 10 ** rng.uniform(-3, 3, count)

    def substituted(rows):
        return Affine(rows.matrix @ sp.diags_array(units), rows.constant)

    def scaled(limits):
        rows = factors(len(limits.body))
        body = substituted(limits.body).times(rows)
        return replace(limits, body=body, lower=limits.lower * rows, upper=limits.upper * rows)

    tape, pairs, agents, old = source.tape, source.pairs, source.agents, source.variables
    units = np.append(factors(source.n), np.ones(len(tape)))
    initial = old.initial / units[: len(old.initial)]
    first, second = substituted(pairs.first), substituted(pairs.second).times(factors(len(pairs)))
    if agents is not None:
        objectives = substituted(agents.objectives)
        agents = replace(agents, objectives=objectives, constraints=scaled(agents.constraints))
    return replace(
        source,
        variables=replace(old, lower=old.lower / units, upper=old.upper / units, initial=initial),
        pairs=replace(pairs, first=first, second=second),
        constraints=scaled(source.constraints),
        tape=Tape(substituted(tape.arguments), tape.names, tape.starts, tape.counts, str),
        agents=agents,
    ), units


@pytest.mark.parametrize("name", CASES)
def test_units_do_not_change_the_outcome(name, monkeypatch):
    formulate, solve_model, found = parametric.formulate, solving.solve_formulation, {}

    def formulate_scaled(source, *_):
        scaled, found["units"] = in_other_units(source, np.random.default_rng(5))
        return formulate(scaled)

    def solve_and_convert(*arguments):
        solution = solve_model(*arguments)
        return replace(solution, x=solution.x * found["units"][: len(solution.x)])

    monkeypatch.setattr(parametric, "formulate", formulate_scaled)
    monkeypatch.setattr(solving, "solve_formulation", solve_and_convert)
    solve(m := (case := CASES[name][0](7)).model())
    assert case.error(m) < 1e-8


def test_agents_get_the_factorisation_of_the_conditions_by_hand():
    by_hand, with_agents = (Gas(4, 12, 6, 1.0, agents).model() for agents in (False, True))
    assert "LDL'" in solve(with_agents).solver.linear_solver
    solve(by_hand)
    assert values(with_agents.price) == approx(values(by_hand.price))


def test_firms_shut_down_with_no_lower_bound_of_ours():
    solve(m := Shutdowns(4, 3).model())
    hired = np.sort(values(m.hire).sum(axis=2))
    assert hired[:, :-1].max() < 1e-14 and hired[:, -1].min() > 1e-2


@pytest.mark.parametrize("price", [200.0, 340.0, 500.0, 700.0, 5000.0])
@pytest.mark.parametrize("capacity", [100.0, 3e-3, 7e4])
def test_a_producer_as_near_to_capacity_as_floats_allow(price, capacity):
    m = model("p")
    m.q = pyo.Var(bounds=(0, capacity))
    m.supply = pair(m.q >= 0, 30 - 20 * pyo.log(1 - m.q / capacity) >= m.p)
    m.demand = pyo.Constraint(expr=m.p == price + 100 * (1 - m.q / capacity))
    solve(m)
    idle = 0.0
    for _ in range(20):
        idle = np.exp((30 - price - 100 * idle) / 20)
    assert m.q.value < capacity and m.q.value / capacity == approx(1 - idle, abs=1e-12)
    solve(m, options={"max_iter": 0})
    assert wl.validate(m, against=[]).ok
    assert not wl.validate(m, against=[], x={"q": capacity * (1 - idle - 1e-4), "p": m.p.value}).ok


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
@pytest.mark.parametrize("distance", [3e-16, 1e-14, 1e-12])
def test_a_pole_next_to_the_start_excuses_no_error(distance, tol):
    m = model("x", initialize=1 + distance)
    m.c = pyo.Constraint(expr=1 / (m.x - 1) == 5)
    solve(m, options={"tol": tol})
    assert m.x.value == approx(1.2)
    m = model("x", initialize=1 - distance, bounds=(0, 1))
    m.c = pair(m.x >= 0, -pyo.log(1 - m.x) >= 2)
    solve(m, options={"tol": tol})
    assert m.x.value == approx(1 - np.exp(-2))


def test_a_product_of_powers_takes_few_steps_from_far_away():
    m = model("x", "y", initialize=1.0)
    m.first = pyo.Constraint(expr=m.x**0.3 * m.y**-4 == 1e6)
    m.second = pyo.Constraint(expr=m.x**2.5 == 1e-5 * m.y**0.5)
    assert solve(m).solver.factorizations <= 5
    logs = np.linalg.solve([[0.3, -4], [2.5, -0.5]], np.log([1e6, 1e-5]))
    assert [m.x.value, m.y.value] == approx(np.exp(logs), rel=1e-12)


def test_the_log_accounts_for_every_factorisation(capsys):
    results = solve(Trade(3, 3, 1.0, 0.2).model(), tee=True, options={"backend": "pc"})
    assert capsys.readouterr().out.count("smoothing Newton,") >= results.solver.factorizations - 2
    # With a negative cap there is no solution, so every method runs.
    results = attempt(Trade(2, 3, 1.0, -0.2).model(), tee=True, options={"max_iter": 150})
    lines = [line for line in capsys.readouterr().out.splitlines() if "e-" in line or "e+" in line]
    assert any(line.startswith("   +") for line in lines)
    assert len(lines) > 0.5 * results.solver.factorizations


def test_a_lost_solve_ends_and_advises_no_higher_limit():
    m = model("x", "y", initialize=1.0)
    m.first, m.second = pair(m.x >= 0, -1 - m.y**2 - m.x**2 >= 0), pair(m.y >= 0, m.y**3 >= m.x)
    assert "No method made further progress" in attempt(m).solver.message
    message = attempt(m, options={"max_iter": 80}).solver.message
    assert "made no progress" in message and "Raise" not in message
    assert "Raise max_iter" in attempt(m, options={"max_iter": 3}).solver.message


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
@pytest.mark.parametrize("start", [0.5, 1 - 1e-9, 1 - 2e-16])
def test_a_steep_term_excuses_no_error_where_its_row_keeps_its_sign(start, tol):
    for distance in (lambda m: 1 - m.x, lambda m: 1 - m.x**2, lambda m: m.y - m.x):
        for term, level, root in (
            (lambda d: d**0.1, -2, None),
            (lambda d: d**-2, -2, None),
            (pyo.log, -2, np.exp(-2)),
        ):
            m = model("x", "y", initialize=1.0)
            m.x.value, m.one = start, pyo.Constraint(expr=m.y**3 == 1)
            m.c = pyo.Constraint(expr=term(distance(m)) == level)
            results = attempt(m, options={"tol": tol, "max_iter": 25})
            if pyo.check_optimal_termination(results):
                m.solutions.load_from(results)
                assert pyo.value(distance(m)) == approx(root)


def test_a_black_box_that_starts_next_to_its_pole():
    def jacobian(x):
        return np.diag(-1 / (1 - x))

    problem = wl.MCP(lambda x: np.log(1 - x) + 2, 1, jacobian, lower=-np.inf)
    assert wl.solve(problem, x0=[1 - 2e-16]).x == approx([1 - np.exp(-2)])


@pytest.mark.parametrize("side", [lambda d: -(d**-0.5), lambda d: pyo.log(d) - 1])
def test_a_pair_that_gives_way_to_a_bound_on_its_pole_is_named(side):
    m = model("x", initialize=0.5, bounds=(0, 1))
    m.c = pair(m.x >= 0, side(1 - m.x) >= 0)
    solve_with_bounds_as_limits(m, "c", tol=1e-4)
    assert m.x.value == approx(1.0)


@pytest.mark.parametrize(
    "distance", [lambda m: 1 - m.x**2, lambda m: m.y - m.x, lambda m: m.x + m.y - 1]
)
@pytest.mark.parametrize("margin", [0.0, 1e-9])
def test_an_agent_is_unbounded_at_a_pole_of_any_argument(distance, margin):
    m = model("y", initialize=1.0)
    m.one, m.agent = pyo.Constraint(expr=m.y**3 == 1), Agent()
    m.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    m.agent.chooses(m.x)
    m.agent.cost = pyo.Objective(expr=pyo.log(distance(m) + margin))
    results = attempt(m, options={"max_iter": 70})
    assert pyo.check_optimal_termination(results) == (margin > 0)


@pytest.mark.parametrize("start", [1.0, 2.0])
def test_a_bound_stays_on_a_pole_that_a_condition_guards(start):
    m = model("x", initialize=start, bounds=(1, None))
    m.c = pair(m.x >= 1, pyo.Expr_if(m.x > 1, 1 + 1 / (m.x - 1), 1) >= 0)
    solve(m)
    assert m.x.value == 1.0


@pytest.mark.parametrize("term", [pyo.log, lambda d: d**-2])
def test_validate_trusts_no_derivative_at_a_pole_of_a_difference(term):
    m = model("x", "y", initialize=1.0)
    m.one = pyo.Constraint(expr=m.y**3 == 1)
    m.c = pyo.Constraint(expr=term(m.y - m.x) == -2)
    assert not wl.validate(m, against=[], x={"x": 1 - 1e-13, "y": 1.0}).ok


@pytest.mark.parametrize("seed", range(4))
def test_congested_roads_take_one_path(seed):
    roads = Roads.grid(7, 12, seed)
    roads = replace(roads, trips=2 * roads.trips)
    results = solve(m := roads.model())
    flows = np.array([flow.value for flow in m.flow.values()])
    times = roads.free_time * (1 + roads.delay * (flows / roads.capacity) ** 4)
    # In Wardrop's equilibrium, all the time on the roads is that of the quickest routes.
    quickest = dijkstra(sp.csr_array((times, (roads.tail, roads.head))), indices=range(12))
    assert flows @ times == approx((roads.trips * quickest).sum(), rel=1e-9)
    assert results.solver.factorizations <= 60
