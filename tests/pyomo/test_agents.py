"""Models of agents reach the equilibria that can be worked out by hand."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pytest import approx

import wlcp_plugin as wl
from examples.benchmarks.energy import Electricity, Network
from tests.pyomo import games
from tests.pyomo.games import lone, maximise, with_suffixes
from tests.pyomo.models import attempt, model, pair, solve, values
from wlcp_plugin.pyomo import Agent, SharedConstraint, to_wlcp


@pytest.mark.parametrize("money", [1, 1e-10, 1e8])
def test_cournot(money):
    solve(m := games.cournot(money=money))
    price = (100 + games.COSTS[:3].sum()) / 4
    assert values(m.q) == approx([*(price - games.COSTS[:3]) / 2, 0])
    assert [m.rc[m.q[f]] / money for f in (0, 3)] == approx([0, price - 70])


def test_linear_quadratic_agents_are_one_wlcp():
    problem = to_wlcp(games.cournot())
    assert problem.M.toarray() == approx(2 + 2 * np.eye(4))
    assert problem.row_names[1] == "firm[1]'s choice of q[1]"
    assert sorted(to_wlcp(games.fisher(with_budgets=False)).weights)[-4:] == approx(games.BUDGETS)


def test_cournot_with_isoelastic_demand():
    solve(m := games.cournot(lambda total: 900 / total))
    price = games.COSTS[:3].sum() / 2
    assert values(m.q) == approx([*900 / price * (1 - games.COSTS[:3] / price), 0])


def test_bertrand_with_differentiated_goods():
    m, costs = model("p0", "p1"), (2.0, 5.0)
    m.firm, prices = Agent([0, 1]), (m.p0, m.p1)
    for f in (0, 1):
        m.firm[f].chooses(prices[f])
        m.firm[f].profit = maximise((prices[f] - costs[f]) * (20 - 2 * prices[f] + prices[1 - f]))
    solve(m)
    assert [m.p0.value, m.p1.value] == approx([(4 * 24 + 30) / 15, (4 * 30 + 24) / 15])


def test_price_takers_and_the_signs_of_their_multipliers():
    m = games.price_takers()
    m.old.least = pyo.Constraint(expr=m.old.q + m.new.q * 0 >= 8)
    solve(m)
    assert [m.price.value, m.old.q.value, m.new.q.value] == approx([9, 8, 3])
    # One more unit of either limit: the maximiser loses 16 - 9, and the minimiser's loss falls.
    assert [m.dual[m.old.least], m.dual[m.new.limit]] == approx([-7, -5])
    assert m.price not in m.rc and m.rc[m.buyer.q] == 0


def test_duals_are_the_rates_of_each_agents_own_objective():
    def build(shift):
        m = with_suffixes(pyo.ConcreteModel())
        m.a = a = Agent()
        a.x = pyo.Var(range(4), bounds=(0, None))
        a.x[3].bounds = (1 + shift[3], 1 + shift[3])
        a.gain = maximise(sum((j + 1) * pyo.sqrt(a.x[j]) for j in a.x))
        a.ball = pyo.Constraint(expr=a.x[0] ** 2 + a.x[1] ** 2 + a.x[3] <= 5 + shift[0])
        a.tie = pyo.Constraint(expr=a.x[2] - a.x[0] == 1 + shift[1])
        a.band = pyo.Constraint(expr=(0.9 + shift[2], a.x[1] - a.x[0], 3))
        solve(m)
        return m

    m = build(np.zeros(4))
    rates = [(build(1e-6 * step).a.gain() - m.a.gain()) / 1e-6 for step in np.eye(4)]
    found = [m.dual[m.a.ball], m.dual[m.a.tie], m.dual[m.a.band], m.rc[m.a.x[3]]]
    assert found == approx(rates, rel=1e-4) and all(found)


@pytest.mark.parametrize("with_budgets", [False, True])
def test_a_fisher_market_of_consumers(with_budgets):
    solve(m := games.fisher(with_budgets))
    # The first buyer is indifferent between two goods, and the third alone buys the last.
    assert values(m.price) == approx([14 / 3, 7 / 3, 3])
    spent = [values(m.price) @ values(consumer.x) for consumer in m.consumer.values()]
    assert spent == approx(games.BUDGETS)


def test_a_larger_fisher_market_with_budget_constraints(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(games, "TASTES", rng.uniform(0, 10, (20, 10)))
    monkeypatch.setattr(games, "BUDGETS", rng.uniform(1, 100, 20))
    assert solve(m := games.fisher(with_budgets=True)).solver.iterations < 40
    assert values(m.price) == approx(wl.FisherMarket(games.TASTES, games.BUDGETS).solve().prices)


@pytest.mark.parametrize(
    "form",
    [
        ("log", "<=", "equations", "fixed"),
        ("product", "==", "equations", "sum"),
        ("product", "<=", "pairs", "fixed"),
        ("product", "<=", "pairs", "sum"),
        ("log", "==", "equations", None),
    ],
)
def test_an_exchange_economy_with_walras_law_left_in(form):
    m = games.exchange(*form)
    for _ in range(2):
        solve(m)
        assert values(m.price) / m.price[0].value == approx(games.exchange_prices())


def test_the_river_basin_game():
    solve(m := games.river_basin())
    assert values(m.x) == approx([21.145, 16.028, 2.726], abs=1e-3)
    assert [m.dual[limit] for limit in m.pollution.values()] == approx([0.574, 0], abs=1e-3)


def test_a_constraint_of_each_agents_own_binds_only_that_agent():
    m = games.cournot()
    m.firm[0].quota = pyo.Constraint(expr=sum(m.q.values()) <= 28)
    solve(m)
    assert values(m.q) == approx([6.5, 12, 9.5, 0])


def test_a_monopolist_who_chooses_price_and_quantity_along_the_demand_curve():
    m = lone(lambda p, q: (4 - p) * q, size=2)
    m.a.demand = pyo.Constraint(expr=m.a.x[1] == 1e6 * (10 - m.a.x[0]))
    solve(m)
    assert values(m.a.x) == approx([7, 3e6])


def test_a_markets_bounds_never_loosen_an_agents_optimality():
    m = model("p", bounds=(1, 2))
    m.a = Agent()
    m.a.q = pyo.Var(bounds=(0, None))
    m.a.loss = pyo.Objective(expr=m.p * m.a.q)
    m.level = pyo.Constraint(expr=m.p + m.a.q == 5)
    # Were the bounds taken as the limits of the agent's pair, p = 1 and q = 4 would pass.
    assert attempt(m, load_solutions=False).solver.termination_condition == "other"


def test_the_electricity_market_matches_the_one_derived_by_hand():
    network = Network.ring(6)
    network.capacity[1] = 0
    market = Electricity(network, 6)
    by_hand, derived = market.model(), market.agents()
    solve(by_hand)
    assert "LDL" in solve(derived).solver.linear_solver
    assert values(derived.price) == approx(values(by_hand.price))


def _firm(b, f):
    m = b.model()
    b.chooses(m.sales[f, :])
    b.profit = maximise(sum((10 - sum(m.sales[:, n]) - m.cost[f]) * m.sales[f, n] for n in m.N))


def _cap(m):
    return sum(m.sales[:, :]) + m.spare <= 9


def _wish(b):
    return (b.model().spare - 1) ** 2 + (b.model().extra[1] - b.own) ** 2 + (b.own - 4) ** 2


def test_an_abstract_model_its_clone_and_its_pickle():
    a = pyo.AbstractModel()
    a.F, a.N = pyo.Set(), pyo.RangeSet(2)
    a.cost, a.sales, a.spare, a.extra = pyo.Param(a.F), pyo.Var(a.F, a.N), pyo.Var(), pyo.Var(a.N)
    a.firm, a.other = Agent(a.F, rule=_firm), Agent()
    a.other.own = pyo.Var()
    a.other.chooses(a.spare)
    a.other.chooses([a.extra])
    a.other.wish, a.cap = pyo.Objective(rule=_wish), SharedConstraint(rule=_cap)
    m = a.create_instance({None: {"F": {None: ["A", "B"]}, "cost": {"A": 1, "B": 1}}})
    for copy in (m.clone(), pickle.loads(pickle.dumps(m)), m):
        solve(copy)
        rent = 4 / (4 / 3 + 1 / 2)
        assert values(copy.sales) == approx([(9 - rent) / 3] * 4)
        assert [copy.spare.value, copy.extra[1].value] == approx([1 - rent / 2, 4])


def test_references_nested_blocks_and_fixed_choices():
    m = pyo.ConcreteModel()
    m.holder = pyo.Block()
    m.a, m.b = Agent(), Agent()
    m.a.plant = pyo.Block()
    m.a.plant.x, m.b.y, m.b.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.a.rival = pyo.Reference(m.b.y)
    m.a.plant.limit = pyo.Constraint(expr=m.a.plant.x + m.b.y <= 5)
    m.holder.alias = pyo.Reference(m.a.plant.limit)
    m.a.goal, m.b.goal = maximise(m.a.plant.x), pyo.Objective(expr=(m.b.y - m.b.z) ** 2)
    m.b.z.fix(2)
    solve(m)
    assert [m.a.plant.x.value, m.b.y.value] == approx([3, 2])


def test_a_price_with_equal_bounds_and_a_fixed_price():
    m = games.price_takers()
    m.price.bounds = (4, 4)
    with pytest.warns(UserWarning, match="do not hold at the solution: clearing"):
        solve(m)
    assert [m.old.q.value, m.buyer.q.value] == approx([2, 16])


def test_an_equilibrium_in_the_model_passes_without_its_multipliers():
    for build in (games.river_basin, games.exchange):
        solve(m := build())
        m.dual.clear()
        assert solve(m, options={"max_iter": 0}).solver.iterations == 0
    m.price[1].value *= 1.01
    results = pyo.SolverFactory("wlcp_pc").solve(m, options={"max_iter": 0}, load_solutions=False)
    assert results.solver.termination_condition == "maxIterations"


def test_the_newer_interface_and_a_shared_constraint_without_agents():
    m = games.river_basin()
    duals = SolverFactory("wlcp_pc").solve(m).solution_loader.get_duals()
    assert duals[m.pollution[0]] == approx(0.574, abs=1e-3)
    plain = model("x")
    plain.c, plain.limit = pair(plain.x >= 0, plain.x >= 2), SharedConstraint(expr=plain.x <= 3)
    solve(plain)
    assert plain.x.value == approx(2)
