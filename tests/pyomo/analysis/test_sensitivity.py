"""Derivatives equal differences and closed forms, and are NaN where there are none."""

import warnings
from contextlib import nullcontext

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from tests.pyomo import games
from tests.pyomo.analysis import studies
from tests.pyomo.analysis.studies import separately, with_params
from tests.pyomo.models import AS_LIMITS, market, model, pair, printed, solve
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import sensitivities

NAN = float("nan")


def derived(m, of, wrt, reason=None):
    solve(m)
    with pytest.warns(UserWarning, match=reason) if reason else nullcontext():
        return sensitivities(m, of, wrt).to_numpy().ravel()


@pytest.mark.parametrize("name", ["linear", "nonlinear", "program", "agents", "consumers"])
def test_params_in_every_place(name):
    solve(m := (build := getattr(studies, name))(), options=AS_LIMITS)
    of = list(m.component_objects((pyo.Var, pyo.Expression, pyo.Objective)))
    wrt = [
        *m.component_objects(pyo.Param),
        *(v for v in m.component_data_objects(pyo.Var) if v.fixed),
    ]
    before, table = printed(m), sensitivities(m, of, wrt)
    assert printed(m) == before
    for source in table:
        level = m.find_component(source).value
        # The program is convex only if these stay as they are, or rise.
        steps = {"b": (1e-7, 0), "power": None}.get(source, (1e-5, -1e-5))
        if name != "program":
            steps = (1e-5, -1e-5)
        if steps:
            ends = [
                separately(build, {source: level + h}, table.index, options=AS_LIMITS)
                for h in steps
            ]
            slopes = (ends[0] - ends[1]) / (steps[0] - steps[1])
            assert table[source].to_numpy() == approx(slopes, rel=1e-4, abs=1e-5), source


def test_closed_forms_and_labels():
    solve(m := games.cournot())
    table = sensitivities(m, of=[m.q, "price"], wrt=pyo.Reference(m.cost[:]))
    assert list(table.index) == ["q[0]", "q[1]", "q[2]", "q[3]", "price"]
    assert list(table.columns) == [f"cost[{f}]" for f in range(4)]
    assert table.iloc[:3, :3].to_numpy() == approx(1 / 8 - np.eye(3) / 2, abs=1e-14)
    assert table.loc["price"].tolist() == approx([0.25, 0.25, 0.25, 0], abs=1e-14)
    m = games.exchange()
    assert derived(m, m.price, m.price[0]) == approx(games.exchange_prices())


@pytest.mark.parametrize("money", [1e-9, 1e9])
def test_in_any_units(money):
    m = market(money)
    assert derived(m, [m.q, m.p], m.demand) == approx([0.5, 0.5 * money])


def test_terms_that_cancel():
    m = with_params(model("p", "q"), a=3.0)
    m.first, m.second = pair(m.p + m.a * m.q == 1 + m.a, m.p), pair(m.p + m.q == 2, m.q)
    m.total = pyo.Expression(expr=(m.q - 1) * m.p)
    assert derived(m, [m.p, m.total], m.a) == approx([0, 0], abs=1e-14)


def test_a_kink_spoils_only_what_it_touches():
    m = with_params(model("q", "p", "far", "rent"), demand=2.0, other=1.0)
    m.profit, m.clearing = pair(m.q >= 0, 2 + m.q >= m.p), pair(m.p >= 0, m.q >= m.demand - m.p)
    m.elsewhere = pair(m.far >= 0, m.far >= m.demand + m.other)
    m.downstream = pyo.Constraint(expr=m.rent == m.q + 3 * m.other)
    found = derived(m, [m.q, m.far, m.rent], [m.demand, m.other], "at a kink.*: profit")
    assert found == approx([NAN, 0, 1, 1, NAN, 3], nan_ok=True)


@pytest.mark.parametrize("start", [None, (8, 0)])
def test_plants_with_equal_costs(start):
    m = with_params(model("a", "b", "p"), demand=10.0, fuel=2.0, toll=0.0)
    m.first, m.second = pair(m.a >= 0, m.fuel >= m.p), pair(m.b >= 0, m.fuel + m.toll >= m.p)
    m.total = pyo.Expression(expr=m.a + m.b)
    m.clearing = pair(m.p >= 0, m.total >= m.demand - m.p)
    if start:
        m.a.value, m.b.value, m.p.value = *start, 2
    found = derived(m, [m.a, m.total, m.p], [m.demand, m.fuel], "not unique in a")
    assert found == approx([NAN, NAN, 1, -1, 0, 1], nan_ok=True)
    assert np.isnan(derived(m, [m.total, m.p], m.toll, "do not exist")).all()


def test_a_price_level_that_nothing_fixes():
    m = with_params(games.exchange(numeraire=None), gift=0.0)
    m.consumer[0].utility.expr += m.gift * pyo.log(m.consumer[0].x[1])
    m.ratio = pyo.Expression(expr=m.price[1] / m.price[0])
    found = derived(m, [m.price[1], m.ratio], m.gift, r"not unique in price\[1\]")
    m.price[0].fix(1)
    assert found == approx([NAN, *derived(m, m.ratio, m.gift)], nan_ok=True)


def test_kinks_in_terms_and_in_data():
    m = with_params(model("x", "y", "z", "w"), a=0.0, b=1.0, c=1.0, d=0.0)
    m.level = pyo.Constraint(expr=m.x == m.a)
    m.bent = pyo.Constraint(expr=m.y == abs(m.x) + 2 * m.b)
    m.switch = pyo.Constraint(expr=m.z == pyo.Expr_if(m.c >= 1, m.b, 2 * m.b) + m.x)
    m.root = pyo.Constraint(expr=m.w == pyo.sqrt(m.d))
    m.steep = pyo.Expression(expr=pyo.sqrt(m.x))
    found = derived(m, [m.x, m.y, m.z, m.steep], [m.a, m.b], r"kink.*abs\(x\) in bent")
    assert found == approx([1, 0, NAN, 2, 1, 1, NAN, 0], nan_ok=True)
    assert np.isnan(derived(m, m.z, [m.c, m.d], "own data have a kink in c, d")).all()


def test_a_term_that_is_zero_times_infinity_spoils_only_its_own_input():
    m = with_params(model("q", "p"), a=0.0, c=12.0)
    m.profit = pair(m.q >= 0, m.c + m.q >= m.p + m.a * m.q**-0.5)
    m.clearing = pair(m.p >= 0, m.q >= 10 - m.p)
    assert derived(m, [m.q, m.p], [m.c, m.a], "kink in a") == approx([0, NAN, 0, NAN], nan_ok=True)
    m = with_params(games.lone(lambda x: x, bounds=(0, None)), gift=0.0, c=1.0)
    m.a.goal.expr = m.c * m.a.x[0] + m.a.x[0] ** 2 - m.gift * pyo.sqrt(m.a.x[0])
    assert derived(m, m.a.x, [m.c, m.gift], "gift") == approx([0, NAN], nan_ok=True)


def test_a_choice_whose_margin_is_exactly_zero():
    m = with_params(model("x", "y", bounds=(0, 100)), high=5.0, low=3.0, cost=3.0)
    m.profit = games.maximise((m.high - m.cost) * m.x + (m.low - m.cost) * m.y)
    found = derived(m, [m.y, m.profit], [m.high, m.low], "not unique in y")
    assert found == approx([NAN, NAN, 100, NAN], nan_ok=True)


def test_rounding_hides_no_kink_and_no_double_root():
    m = with_params(model("flow", "p"), north=1030.0, a=0.0)
    m.balance, m.traffic = (
        pyo.Constraint(expr=2 * m.flow == m.north - 1030),
        pyo.Expression(expr=abs(m.flow)),
    )
    m.fold = pyo.Constraint(expr=(m.p - 2) ** 2 == m.a)
    solve(m)
    m.flow.value, m.p.value = 1e-13, 2 + 2e-9
    with pytest.warns(UserWarning, match=r"abs\(flow\).*change in a"):
        found = sensitivities(m, [m.traffic, m.p], [m.north, m.a]).to_numpy().ravel()
    assert found == approx([NAN, 0, 0, NAN], nan_ok=True)


def test_a_quantity_that_is_flat_but_not_constant_among_solutions():
    m = with_params(model("a", "b", initialize=4.0), demand=8.0, tax=0.0)
    m.p = pyo.Var(initialize=2.0)
    m.first, m.second = pair(m.a >= 0, m.p <= 2), pair(m.b >= 0, m.p <= 2)
    m.clearing = pair(m.p >= 0, m.a + m.b >= m.demand)
    m.herfindahl, m.revenue = pyo.Expression(expr=m.a**2 + m.b**2), pyo.Expression(expr=m.tax * m.a)
    m.square = pyo.Expression(expr=(m.a + m.b) ** 2)
    found = derived(m, [m.herfindahl, m.revenue, m.square], [m.demand, m.tax], "not unique")
    assert found[[0, 1, 3, 4, 5]] == approx([NAN, NAN, NAN, 16, 0], nan_ok=True)


def test_random_degenerate_markets_never_get_a_false_derivative():
    def build(seed):
        rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
        m.cost = pyo.Param(
            range(3), initialize=dict(enumerate(rng.integers(1, 4, 3))), mutable=True
        )
        m.cap, m.demand = (pyo.Param(initialize=rng.integers(1, k), mutable=True) for k in (3, 9))
        m.q, m.p, slopes = pyo.Var(range(3)), pyo.Var(), rng.integers(0, 2, 4).tolist()
        for k in range(3):
            box = pyo.inequality(0, m.q[k], m.cap if k else 9)
            m.add_component(f"plant{k}", pair(box, m.cost[k] + slopes[k] * m.q[k] - m.p))
        m.total = pyo.Expression(expr=sum(m.q.values()))
        m.clearing = pair(m.p >= 0, m.total >= m.demand - slopes[3] * m.p)
        return m

    tables = []
    for seed in range(12):
        solve(m := build(seed))
        with warnings.catch_warnings(action="ignore"):
            tables.append(
                table := sensitivities(m, [m.q, m.p, m.total], [m.cost[1], m.cap, m.demand])
            )
        here = np.array([pyo.value(m.find_component(name)) for name in table.index])
        for source in table:
            for step in (1e-4, -1e-4):
                changed = {source: m.find_component(source).value + step}
                there = separately(lambda seed=seed: build(seed), changed, table.index)
                assert not (abs((there - here) / step - table[source]) > 1e-6).any(), (seed, table)
    assert 0.1 < np.isnan(tables).mean() < 0.6


def test_errors():
    m = with_params(market(), spare=1.0)
    m.still = pyo.Param(initialize=3)
    with pytest.raises(ModelError, match="not at a solution: it has no value for q, p"):
        sensitivities(m, m.p, m.demand)
    solve(m)
    assert sensitivities(m, m.p, m.spare).loc["p", "spare"] == 0
    for of, wrt, message in (
        (m.p, m.q, "q, which is not fixed"),
        (m.p, m.still, "still, which is not mutable"),
        (m.p, "demnad", "Did you mean 'demand'"),
        (m.profit, m.demand, "given the Complementarity profit"),
        (market().p, m.demand, "another model"),
    ):
        with pytest.raises(ModelError, match=message):
            sensitivities(m, of, wrt)
    m.demand = 11
    with pytest.raises(ModelError, match=r"not at a solution.*clearing"):
        sensitivities(m, m.p, m.demand)
    m = with_params(games.lone(pyo.cos, start=0.0), spare=1.0)
    with pytest.raises(ModelError, match="second-order test"):
        sensitivities(m, m.a.x, m.spare)


def with_a_rent(capacity_is_the_bound):
    """Demand is 120 - p, and a plant with a cost of 10 has a capacity of 30."""
    m = model("q", "rent", "p", "spare")
    m.capacity, m.bound, m.cost = (pyo.Param(initialize=v, mutable=True) for v in (30, 30, 10))
    m.q.bounds = 0, m.capacity if capacity_is_the_bound else m.bound
    m.definition = pyo.Constraint(expr=m.spare == m.capacity - m.q)
    m.profit, m.scarcity = pair(m.q >= 0, m.cost + m.rent >= m.p), pair(m.rent >= 0, m.spare >= 0)
    m.clearing = pair(m.p >= 0, m.q >= 120 - m.p)
    return m


def test_a_bound_that_the_model_implies_leaves_the_rent_its_derivative():
    m = with_a_rent(True)
    assert derived(m, m.rent, [m.capacity, m.cost]) == approx([-1, -1])


def test_a_bound_that_only_coincides_with_a_capacity_is_a_kink():
    m = with_a_rent(False)
    assert np.isnan(derived(m, m.q, m.capacity, "kink|jump")).all()


def many_markets(count, is_nonlinear=False, shift=(None, 0.0)):
    """Two firms sell in every market. The first is short of capacity."""
    rng = np.random.default_rng(0)
    costs = rng.uniform(1, 9, (count, 2))
    markets = range(count)
    m = pyo.ConcreteModel()
    m.scale = pyo.Param(
        markets, initialize=dict(enumerate(rng.uniform(15, 25, count))), mutable=True
    )
    if shift[0] is not None:
        m.scale[shift[0]].value += shift[1]
    m.q = pyo.Var(markets, [0, 1], initialize=1)
    m.p = pyo.Var(markets, initialize=8)
    m.rent = pyo.Var([0, 1], initialize=0)
    m.profit = Complementarity(
        m.q.index_set(),
        rule=lambda m, i, j: complements(
            m.q[i, j] >= 0, costs[i, j] + m.rent[j] + m.q[i, j] >= m.p[i]
        ),
    )
    demand = [m.scale[i] * m.p[i] ** -0.4 if is_nonlinear else m.scale[i] - m.p[i] for i in markets]
    m.clearing = Complementarity(
        markets, rule=lambda m, i: complements(m.p[i] >= 0, m.q[i, 0] + m.q[i, 1] >= demand[i])
    )
    m.capacity = Complementarity(
        [0, 1],
        rule=lambda m, j: complements(m.rent[j] >= 0, (1 + 99 * j) * count >= sum(m.q[:, j])),
    )
    m.revenue = pyo.Expression(expr=sum(m.p[i] * m.q[i, 0] for i in markets))
    return m


@pytest.mark.parametrize(("count", "is_nonlinear"), [(25, False), (25, True), (250, True)])
def test_one_output_in_many_inputs(count, is_nonlinear):
    solve(m := many_markets(count, is_nonlinear))
    slopes = sensitivities(m, m.revenue, m.scale).to_numpy()[0]
    for k in np.argsort(slopes)[[0, -1]].tolist():
        ends = [many_markets(count, is_nonlinear, (k, step)) for step in (1e-4, -1e-4)]
        for end in ends:
            solve(end)
        assert slopes[k] == approx((ends[0].revenue() - ends[1].revenue()) / 2e-4, abs=1e-6)


@pytest.mark.parametrize("count", [20, 250])
def test_few_outputs_get_the_answers_of_few_inputs_at_kinks_and_ties(count):
    m = with_params(many_markets(count, is_nonlinear=True), toll=0.0, fuel=2.0, root=0.0)
    m.a, m.b, m.idle, m.x = (pyo.Var(initialize=1) for _ in range(4))
    m.price = pyo.Var(initialize=1)
    m.first, m.second = (
        pair(m.a >= 0, m.fuel >= m.price),
        pair(m.b >= 0, m.fuel + m.toll >= m.price),
    )
    m.total = pyo.Expression(expr=m.a + m.b)
    m.tie = pair(m.price >= 0, m.total >= 10 - m.price)
    m.kink = pair(m.idle >= 0, m.idle >= m.scale[0] - m.scale[0].value)
    m.bend = pyo.Constraint(expr=m.x == abs(m.root) + m.p[1])
    solve(m)
    outputs = [m.revenue, m.a, m.total, m.idle, m.x]
    some = [m.scale[0], m.scale[1], m.toll, m.fuel, m.root]
    with pytest.warns(UserWarning) as of_few:
        forward = sensitivities(m, outputs, some)
    with pytest.warns(UserWarning) as of_many:
        reverse = sensitivities(m, outputs, [*some, m.scale])[forward.columns]
    assert str(of_many[0].message) == str(of_few[0].message)
    assert reverse.to_numpy() == approx(forward.to_numpy(), abs=1e-11, nan_ok=True)
    assert reverse.loc["idle"].tolist() == approx([NAN, 0, 0, 0, NAN], nan_ok=True)
    assert reverse.loc["total"].tolist() == approx([0, 0, NAN, -1, NAN], nan_ok=True)
