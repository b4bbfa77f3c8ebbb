"""Variables that are the duals of agents' constraints."""

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import wlcp_plugin as wl
from tests.pyomo import games
from tests.pyomo.games import maximise
from tests.pyomo.models import attempt, pair, solve, values
from wlcp_plugin.pyomo import (
    Agent,
    SharedConstraint,
    kkt_model,
    sensitivities,
    solution_table,
    solve_scenarios,
    to_wlcp,
)

COSTS = [10.0, 25.0, 40.0]


def dispatch(demand=70.0):
    """Three plants of 50 meet the demand, so the price is the cost of the last that runs."""
    m = games.with_suffixes(pyo.ConcreteModel())
    m.demand = pyo.Param(initialize=demand, mutable=True)
    m.cost = pyo.Param(range(3), initialize=dict(enumerate(COSTS)), mutable=True)
    m.price, m.rent = pyo.Var(), pyo.Var(range(3))
    m.market = market = Agent()
    market.q = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    market.balance = pyo.Constraint(expr=sum(market.q.values()) == m.demand)
    market.capacity = pyo.Constraint(range(3), rule=lambda b, k: b.q[k] <= 50)
    market.total = pyo.Objective(expr=sum(m.cost[k] * market.q[k] for k in range(3)))
    market.dual_variable(market.balance, m.price)
    market.dual_variable(market.capacity, m.rent)
    return m


def permits():
    """Two price takers with the margins 10 - q and 8 - q share a cap of 10, at a price of 4."""
    m = games.with_suffixes(pyo.ConcreteModel())
    m.limit = pyo.Param(initialize=10.0, mutable=True)
    m.permit = pyo.Var()
    m.firm = Agent(range(2))
    for k, firm in m.firm.items():
        firm.q = pyo.Var(domain=pyo.NonNegativeReals)
        firm.profit = maximise((10 - 2 * k) * firm.q - firm.q**2 / 2)
    m.cap = SharedConstraint(expr=sum(m.firm[:].q) <= m.limit, dual=m.permit)
    return m


def is_valid(m):
    return wl.validate(m, [], x=m).ok


RELATIONS = {
    "upper": (lambda body: body <= 2, 2),
    "lower": (lambda body: body >= 8, 8),
    "slack": (lambda body: body <= 9, 5),
    "equation": (lambda body: body == 3, 3),
    "top of range": (lambda body: (1, body, 4), 4),
    "foot of range": (lambda body: (7, body, 9), 7),
}


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("relation", RELATIONS)
@pytest.mark.parametrize("size", [1, 2])
def test_the_sign_is_pyomos(sense, relation, size):
    """The optimum is ±(limit - 5)² / size. With one variable, the constraint is only a bound."""
    rule, limit = RELATIONS[relation]
    m = games.with_suffixes(pyo.ConcreteModel())
    m.y, m.a = pyo.Var(), Agent()
    m.a.x = pyo.Var(range(size))
    m.a.goal = pyo.Objective(
        expr=int(sense) * sum((x - 5 / size) ** 2 for x in m.a.x.values()), sense=sense
    )
    m.a.c = pyo.Constraint(expr=rule(sum(m.a.x.values())))
    m.a.dual_variable(m.a.c, m.y)
    copy = kkt_model(m)
    solve(m)
    solve(copy)
    rate = int(sense) * 2 * (limit - 5) / size
    assert [m.y.value, m.dual[m.a.c], copy.y.value] == approx([rate] * 3)
    assert is_valid(m)
    m.y.value = -rate or 1.0
    assert wl.validate(m, [], x=m).rows[0].verdict == "wrong"


@pytest.mark.parametrize("seed", range(3))
def test_the_duals_of_a_linear_program_are_those_of_highs(seed):
    rng = np.random.default_rng(seed)
    A, b, c = rng.uniform(0.1, 1, (5, 8)), rng.uniform(1, 2, 5), rng.uniform(1, 2, 8)
    m = pyo.ConcreteModel()
    m.a = Agent()
    m.a.x, m.a.y = pyo.Var(range(8), bounds=(0, 1)), pyo.Var(range(5))
    m.a.rows = pyo.Constraint(range(5), rule=lambda a, i: A[i] @ list(a.x.values()) <= b[i])
    m.a.goal = maximise(c @ list(m.a.x.values()))
    m.a.dual_variable(m.a.rows, m.a.y)
    solve(m)
    assert values(m.a.y) == approx(-linprog(-c, A, b, bounds=(0, 1)).ineqlin.marginals)


@pytest.mark.parametrize("first", [pyo.minimize, pyo.maximize])
def test_a_shared_constraint_has_the_sign_for_its_first_agent(first):
    m = permits()
    m.firm[0].profit.set_value(-int(first) * m.firm[0].profit.expr)
    m.firm[0].profit.sense = first
    copy = kkt_model(m)
    solve(m)
    solve(copy)
    assert [m.permit.value, m.dual[m.cap], copy.permit.value] == approx([-4 * int(first)] * 3)
    assert is_valid(m)
    assert sensitivities(m, m.permit, m.limit).values == approx(int(first) / 2)


def test_other_agents_and_pairs_use_it():
    """An abater sells a = permit, and the permit's price is (8 - a) / 2."""
    m = permits()
    m.abater = Agent()
    m.abater.a = pyo.Var(domain=pyo.NonNegativeReals)
    m.abater.profit = maximise(m.permit * m.abater.a - m.abater.a**2 / 2)
    m.offsets, m.refund = pyo.Var(), pyo.Var()
    m.sold = pyo.Constraint(expr=m.offsets == m.abater.a)
    m.cap.set_value(sum(m.firm[:].q) <= m.limit + m.offsets)
    m.rule = pair(m.refund >= 0, m.refund >= m.permit - 2)
    solve(m)
    assert [m.permit.value, m.abater.a.value, m.refund.value] == approx([8 / 3, 8 / 3, 2 / 3])
    assert is_valid(m)


def test_an_agent_takes_its_own_dual_as_given():
    """It pays the price once more, so that 10 - q = 2·price at q = 4."""
    m = games.lone(lambda q: q**2 / 2 - 10 * q)
    m.price = pyo.Var()
    m.a.limit = pyo.Constraint(expr=-m.a.x[0] >= -4)
    m.a.goal.set_value(m.a.goal.expr + m.price * m.a.x[0])
    m.a.dual_variable(m.a.limit, m.price)
    solve(m)
    assert m.price.value == approx(3) and is_valid(m)


@pytest.mark.parametrize("markets", ["equations", "pairs"])
def test_the_marginal_utility_of_income(markets):
    m = games.exchange(markets=markets)
    m.worth = pyo.Var(range(2))
    for i, consumer in m.consumer.items():
        consumer.dual_variable(consumer.budget, m.worth[i])
    solve(m)
    assert values(m.worth) == approx(1 / (games.ENDOWMENTS @ games.exchange_prices()))
    assert is_valid(m)
    m.worth[1].value *= 1.001
    assert "dual variable worth[1]" in wl.validate(m, [], x=m).summary


def test_a_nonconvex_agent_goes_on_to_its_best_response():
    """From the local minimum near x = -1, to the limit x = 0.9, where the slope is -1.184."""
    m = games.lone(lambda x: (x**2 - 1) ** 2 - x / 2, start=-1, bounds=(-2, 2))
    m.rate = pyo.Var()
    m.a.limit = pyo.Constraint(expr=m.a.x[0] <= 0.9)
    m.a.dual_variable(m.a.limit, m.rate)
    solve(m)
    assert [m.a.x[0].value, m.rate.value] == approx([0.9, -1.184]) and is_valid(m)


def test_a_bidder_earns_the_price_on_its_output():
    """Bidding up to 40 sells 20 for a margin of 30, and bidding up to 25 sells 50 for one of 15."""
    m = dispatch()
    m.bid = pyo.Var(bounds=(0, 100))
    q = m.market.q
    m.market.total.set_value(m.bid * q[0] + 25 * q[1] + 40 * q[2])
    m.profit = maximise((m.price - 10) * q[0])
    assert "global optimum" in solve(m).solver.message
    assert [m.profit(), m.price.value] == approx([750, 25])
    m.floor = pyo.Constraint(expr=m.price >= 30)
    solve(m)
    assert [m.profit(), m.price.value, m.dual[m.market.balance]] == approx([600, 40, 40])
    assert is_valid(m)


def test_bounds_are_checked_and_are_no_limits():
    m = dispatch()
    m.price.setub(20)
    for options in ({}, {"bounds_as_limits": True}):
        results = attempt(m, options=options)
        assert results.solver.termination_condition == "other"
        assert "price is a dual variable" in results.solver.message
    # With a demand of 50, any price from 10 to 25 is a dual.
    m.demand = 50
    for bounds in ((11, 12), (24, 24)):
        m.price.bounds = bounds
        solve(m)
        assert bounds[0] <= m.price.value <= bounds[1] and is_valid(m)
        assert m.dual[m.market.balance] == approx(m.price.value)


def test_a_constraint_that_is_not_in_force_has_the_dual_zero():
    m = games.lone(lambda x: (x - 5) ** 2)
    m.other, m.y, m.z = pyo.Var(), pyo.Var(range(5), initialize=7), pyo.Var(initialize=7)
    m.other.fix(1)
    x = m.a.x[0]
    rules = [x <= 3, x <= 2, pyo.Constraint.Skip, pyo.Constraint.Feasible, m.other <= 1]
    m.a.c = pyo.Constraint(range(5), rule=lambda _, k: rules[k])
    m.a.d = pyo.Constraint(rule=lambda _: pyo.Constraint.Skip)
    m.a.c[1].deactivate()
    m.a.dual_variable(m.a.c, m.y)
    m.a.dual_variable(m.a.d, m.z)
    for model in (kkt_model(m), m):
        solve(model)
        assert [*values(model.y), model.z.value] == approx([-4, 0, 0, 0, 0, 0])
    assert is_valid(m)
    m.y[1].value = -1
    assert "the dual variable y[1]" in wl.validate(m, [], x=m).summary


def test_edits_between_solves():
    m = permits()
    solver = pyo.SolverFactory("wlcp_pc")

    def price(variable=m.permit):
        pyo.assert_optimal_termination(solver.solve(m))
        return variable.value

    for limit in (10, 12, 14, 30, 10):
        m.limit = limit
        assert price() == approx(max(9 - limit / 2, 0))
    m.cap.deactivate()
    assert price() == 0
    m.permit.fix(3)
    assert price() == 3 and is_valid(m)
    m.permit.unfix()
    m.cap.activate()
    m.rent = pyo.Var()
    m.firm[0].capacity = pyo.Constraint(expr=m.firm[0].q <= 5)
    assert [price(), price(), price(m.rent)] == [approx(3), approx(3), None]
    m.firm[0].dual_variable(m.firm[0].capacity, m.rent)
    assert price(m.rent) == approx(2)


def test_a_constraint_or_variable_that_is_declared_anew():
    m = dispatch()
    market = m.market
    solve(m)
    market.del_component(market.balance)
    market.balance = pyo.Constraint(expr=sum(market.q.values()) == 120)
    with pytest.raises(
        wl.ModelError, match="price is the dual variable of balance, which has been"
    ):
        attempt(m)
    market.dual_variable(market.balance, m.price)
    solve(m)
    assert m.price.value == approx(40) and is_valid(m)
    m.del_component(m.price)
    m.price = pyo.Var()
    market.dual_variable(market.balance, m.price)
    solve(m)
    assert m.price.value == approx(40) and is_valid(m)


def test_a_block_that_is_declared_anew():
    m = dispatch()
    m.toll = pyo.Var()
    for limit in (40, 30):
        m.market.del_component("line")
        m.market.line = pyo.Block()
        m.market.line.limit = pyo.Constraint(expr=m.market.q[0] <= limit)
        m.market.dual_variable(m.market.line.limit, m.toll)
        solve(m)
        assert m.toll.value == approx(-15) and is_valid(m)


def test_a_constraint_with_two_dual_variables():
    m = dispatch()
    m.tariff = pyo.Var()
    m.market.dual_variable(m.market.balance, m.tariff)
    solve(m)
    assert [m.price.value, m.tariff.value] == approx([25, 25]) and is_valid(m)
    m.tariff.value = 20
    assert "tariff: it differs from price" in wl.validate(m, [], x=m).summary


def test_slices():
    def hour(b, t):
        b.q = pyo.Var([1, 2])
        b.balance = pyo.Constraint([1, 2], rule=lambda b, n: b.q[n] >= n * t)
        b.cost = pyo.Objective(expr=b.q[1] ** 2 + b.q[2] ** 2)
        b.dual_variable(b.balance, b.model().price[:, t])

    m = pyo.ConcreteModel()
    m.price = pyo.Var([1, 2], [1, 3])
    m.hour = Agent([1, 3], rule=hour)
    for model in (m.clone(), cloudpickle.loads(cloudpickle.dumps(m)), kkt_model(m), m):
        solve(model)
        assert values(model.price) == approx([2, 6, 4, 12])
    assert is_valid(m)
    m.hour[1].dual_variable(m.hour[1].balance, m.price[1, :])
    with pytest.raises(wl.ModelError, match=r"price\[1, :\]' cannot be the dual variable"):
        attempt(m)


def test_a_variable_outside_the_block_that_is_solved():
    m = dispatch()
    solver = pyo.SolverFactory("wlcp_pc")
    for _ in range(3):
        solver.solve(m.market)
    assert m.price.value == approx(25)
    m.price.fix()
    with pytest.raises(wl.ModelError, match="price is fixed"):
        solver.solve(m.market)


def test_a_deactivated_agent_leaves_an_ordinary_variable():
    m = dispatch()
    m.buyer = Agent()
    m.buyer.q = pyo.Var()
    m.buyer.surplus = maximise((60 - m.price - m.buyer.q / 2) * m.buyer.q)
    m.market.deactivate()
    with pytest.raises(wl.ModelError, match="No agent chooses price"):
        attempt(m)
    m.price.fix(20)
    solve(m)
    assert m.buyer.q.value == approx(40)


@pytest.mark.parametrize(
    "copy", [lambda m: m.clone(), lambda m: cloudpickle.loads(cloudpickle.dumps(m))]
)
def test_copies_have_their_own(copy):
    for m, name, price in ((dispatch(), "price", 25), (permits(), "permit", 4)):
        other = copy(m)
        solve(other)
        assert other.component(name).value == approx(price) and m.component(name).value is None


def test_an_abstract_model():
    m = pyo.AbstractModel()
    m.T = pyo.Set()
    m.permit, m.rent = pyo.Var(m.T), pyo.Var(m.T)
    m.a = Agent()
    m.a.x = pyo.Var(m.T)
    m.a.goal = pyo.Objective(rule=lambda a: sum((x - 5) ** 2 for x in a.x.values()))
    m.a.limit = pyo.Constraint(m.T, rule=lambda a, t: a.x[t] <= 2)
    m.a.dual_variable(m.a.limit, m.rent)
    m.cap = SharedConstraint(m.T, rule=lambda m, t: m.a.x[t] <= t, dual=m.permit)
    instance = m.create_instance({None: {"T": {None: [1, 3]}}})
    solve(instance)
    assert [*values(instance.permit), *values(instance.rent)] == approx([-8, 0, 0, -6])


def test_scenarios_sensitivities_and_the_table():
    m = dispatch()
    table = solve_scenarios(m, [{"demand": d} for d in (20, 70, 120)], m.price, progress=False)
    assert table.price.tolist() == approx(COSTS)
    solve(m)
    rates = sensitivities(m, [m.price, m.rent[0]], m.cost)
    assert rates.values == approx(np.array([[0, 1, 0], [1, -1, 0]]))
    table = solution_table(m)
    assert table.residual.max() < 1e-9 and table.level["the dual variable price"] == approx(25)
    m.rent[2].value = 1
    m.price.value = 26
    table = solution_table(m)
    assert table.residual["the dual variable rent[2]"] == approx(1)
    assert table.residual["market's choice of market.q[1]"] == approx(1)
    with pytest.raises(wl.ModelError, match="not at a solution"):
        sensitivities(m, m.price, m.cost)


def test_the_variable_is_a_column_of_the_wlcp():
    problem = to_wlcp(dispatch())
    x = dict(zip(problem.column_names, wl.solve_many([problem], progress=False)[0].x, strict=True))
    assert problem.n == 7 and [x["price"], x["-rent[0]"]] == approx([25, 15])
    assert abs(problem.M + problem.M.T).sum() == 0


def test_validate_takes_any_multiplier_and_no_other_value():
    m = dispatch(demand=50)
    answer = {"market.q": [50, 0, 0]}
    for price, rent, verdict in (
        (10, 0, "valid"),
        (17, -7, "valid"),
        (25, -15, "valid"),
        (26, -16, "wrong"),
        (9, 1, "wrong"),
        (17, -6, "wrong"),
    ):
        report = wl.validate(m, [], x=answer | {"price": price, "rent": [rent, 0, 0]})
        assert report.rows[0].verdict == verdict
    # This balances the gradients, but the third plant's capacity does not bind.
    assert not wl.validate(m, [], x=answer | {"price": 17, "rent": [-7, 0, -1]}).ok


def fixed(m):
    m.price.fix(25)


def integer(m):
    m.price.domain = pyo.Integers


def chosen(m):
    m.market.chooses(m.price)


def twice(m):
    m.market.dual_variable(m.market.capacity[0], m.price)


def outside(m):
    m.y, m.c = pyo.Var(), pyo.Constraint(expr=m.price <= 99)
    m.market.dual_variable(m.c, m.y)


def indexed(members):
    def change(m):
        m.y = pyo.Var(*members)
        m.market.dual_variable(m.market.capacity, m.y)

    return change


def determined_twice(m):
    m.c = pyo.Constraint(expr=m.price == m.market.q[0] * 3)
    m.d = pair(m.price >= 0, m.market.q[1] >= 1)


def without_agents(m):
    m.market.deactivate()
    m.cap = SharedConstraint(expr=m.rent[0] <= 1, dual=m.price)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (fixed, "price is fixed, but it is the dual variable of market.balance"),
        (integer, "price has the discrete domain"),
        (chosen, "price is a dual variable, .* but market chooses it"),
        (twice, r"both market.balance and market.capacity\[0\]"),
        (outside, "c, which is not one of its constraints"),
        (indexed([]), "market.capacity is indexed and y is not"),
        (indexed([range(2)]), "market.capacity has the index 2 and y does not"),
        (indexed([range(4)]), "y has the index 3 and market.capacity does not"),
        (determined_twice, "2 conditions .* for the 0 variables"),
        (without_agents, "no active Agent"),
        (lambda m: m.market.dual_variable(m.price, m.market.balance), "the Var price as the"),
        (lambda m: m.market.dual_variable(m.market.balance, m.demand), "not the Param demand"),
        (lambda m: SharedConstraint(expr=m.price <= 1, dual=2 * m.price), "must be a Var"),
    ],
)
def test_refusals(change, message):
    m = dispatch()
    with pytest.raises(wl.ModelError, match=message):
        change(m)
        attempt(m)
