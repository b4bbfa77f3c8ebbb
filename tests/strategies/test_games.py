"""Agents that are not convex, and exchange economies, judged by brute force."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import wlcp_plugin as wl
from tests.pyomo.games import lone, maximise
from tests.pyomo.models import attempt, model, solve
from tests.strategies.exchange import MARKETS, Exchange
from tests.strategies.nonconvex import FAMILIES, Market
from wlcp_plugin.pyomo import Agent, kkt_model, solve_scenarios


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", FAMILIES)
def test_no_agent_has_a_better_response(family, seed):
    results = attempt((case := FAMILIES[family](seed)).model)
    if pyo.check_optimal_termination(results):
        assert case.gain() < 1e-6
    else:
        assert results.solver.termination_condition == "other"
        assert family == "plants" or (family == "price takers" and not case.has_equilibrium())


def test_a_market_without_an_equilibrium_names_the_firm_and_its_gain():
    case = next(case for case in map(Market, range(100)) if not case.has_equilibrium())
    results = attempt(case.model)
    assert results.solver.termination_condition == "other"
    assert "but firm[" in results.solver.message and "] would gain " in results.solver.message


def u_shaped():
    """The average cost is least, 3, at an output of 3. The marginal cost at zero is 12."""
    m = model()
    m.price = pyo.Param(initialize=12 - 1e-3, mutable=True)
    m.firm = Agent()
    m.firm.q = q = pyo.Var(domain=pyo.NonNegativeReals, initialize=0)
    m.firm.profit = maximise(m.price * q - (q**3 - 6 * q**2 + 12 * q))
    return m


def test_a_firm_opens_and_shuts_from_one_scenario_to_the_next():
    prices = np.array([2, 3.5, 2.9, 11, 1])
    table = solve_scenarios(u_shaped(), [{"price": price} for price in prices], ["firm.q"])
    assert table["firm.q"].to_numpy() == approx((prices > 3) * (2 + np.sqrt(prices / 3)))


def test_a_start_that_is_only_a_local_optimum_does_not_pass():
    m = u_shaped()
    assert not pyo.check_optimal_termination(attempt(m, options={"max_iter": 0}))
    assert not wl.validate(m, [], x=m).ok


def test_a_logarithm_that_a_steep_cost_hides_has_no_minimum():
    m = lone(lambda x: 0.01 * pyo.log(x - 1) + 1e9 * x, None, (1, 2))
    assert "without limit" in attempt(m).solver.message


@pytest.mark.parametrize("capacity", np.random.default_rng(0).uniform(1, 1e4, 8).round(2))
def test_a_cost_that_is_zero_times_infinity_at_capacity_is_no_gain(capacity):
    def loss(q):
        return (0.7 * capacity - 0.7 * q) * pyo.log(1 - q / capacity) + 0.7 * q - 1.4 * q

    solve(m := lone(loss, 0.1, (0, capacity)))
    assert m.a.x[0].value == approx(capacity * (1 - np.exp(-2)))


@pytest.mark.parametrize("seed", [*range(24), 34, 52, 271, 540, 1012])
def test_exchange_economies(seed):
    solve((economy := Exchange.random(seed)).model)
    assert economy.error() < 1e-7


@pytest.mark.parametrize("start", [0.5, 1, 2])
@pytest.mark.parametrize("markets", MARKETS)
def test_complements_end_at_no_zero_price(markets, start):
    economy = Exchange([[12, 1], [1, 12]], [[1024, 1], [1, 1024]], 0.2, markets, start)
    solve(economy.model)
    assert economy.error() < 1e-7


def test_a_price_that_has_all_but_vanished_is_no_solution():
    economy = Exchange([[12, 1], [1, 12]], [[1024, 1], [1, 1024]], 0.2, "one dropped")
    m, prices = economy.model, np.array([1, 1e-22])
    wanted = (economy.likes / prices) ** 0.2
    wanted *= (economy.owns @ prices / (wanted @ prices))[:, None]
    m.p[1].value = prices[1]
    for i, consumer in m.consumer.items():
        consumer.x.set_values(dict(enumerate(wanted[i])))
    assert not pyo.check_optimal_termination(attempt(m, options={"max_iter": 0}))
    assert not wl.validate(m, [], x=m).ok


@pytest.mark.parametrize("seed", range(200, 212))
def test_validate_confirms_no_local_optimum_that_the_solver_would_leave(seed):
    case = FAMILIES["wells"](seed)
    local = kkt_model(case.model)
    if pyo.check_optimal_termination(attempt(local)):
        case.model.a.x.set_values(local.a.x.extract_values())
        assert wl.validate(case.model, [], x=case.model).ok == (case.gain() < 1e-6)


def vehicle(centre, steps):
    m = model()
    m.car = car = Agent()
    car.height = y = pyo.Var(range(steps + 1), initialize=1.5)
    car.climb = v = pyo.Var(range(steps), initialize=0)
    y[0].fix(0), y[steps].fix(0)
    car.moves = pyo.Constraint(range(steps), rule=lambda _, t: y[t + 1] == y[t] + v[t])
    car.keeps_off = pyo.Constraint(
        range(1, steps), rule=lambda _, t: (6 * t / steps - 3) ** 2 + (y[t] - centre) ** 2 >= 1
    )
    car.effort = pyo.Objective(expr=sum(v[t] ** 2 for t in v))
    return m


@pytest.mark.parametrize("steps", [10, 30])
@pytest.mark.parametrize("centre", [0.1, 0.3])
def test_a_vehicle_passes_an_obstacle_on_the_nearer_side(centre, steps):
    m = vehicle(centre, steps)
    solve(m)
    assert m.car.height[steps // 2].value == approx(centre - 1)


@pytest.mark.parametrize("above", [range(8, 11), range(9, 12), range(10, 14), range(12, 14)])
def test_a_vehicle_leaves_a_path_that_changes_sides_at_the_obstacle(above):
    m = vehicle(0.2, 20)
    y = m.car.height
    for t in range(1, 20):
        y[t] = 0.2 + (1.05 if t in above else -1.05) * min(1, t / 7, (20 - t) / 7)
    for t, climb in m.car.climb.items():
        climb.value = y[t + 1].value - y[t].value
    solve(m)
    assert y[10].value == approx(-0.8)
    assert max(height.value for height in y.values()) < 1e-6
