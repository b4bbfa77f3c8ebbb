"""Constraints on products, and strong-duality rows, which mean pairs."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import wlcp_plugin as wl
from tests.formulation.bilevel import FORMS, Bilevel
from tests.pyomo.models import attempt, model, pair, solve, values
from tests.strategies.leaders.models import optimum
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.pyomo import Agent, sensitivities, solution_table, solve_scenarios
from wlcp_plugin.pyomo.reading.model import Reading


def formulated(m):
    reading = Reading(m)
    return formulate(reading.model, reading.adapter).model


def is_linear(conditions):
    return not conditions.constraints.body.reaches(conditions.n).any()


def style(seed):
    """Whether the multipliers are explicit, the slacks are variables, and the rows are scaled."""
    return (np.random.default_rng(seed).random(3) < 0.5).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_each_form_has_the_optimum_that_enumeration_finds(seed):
    program = Bilevel(seed, n=2, is_quadratic=seed > 1)
    best = program.optimum()
    for form in (None, *FORMS):
        m = program.model(form, *style(seed))
        optimum(m)
        assert m.loss() == approx(best, abs=1e-6), form


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_followers_response_without_a_leader(form):
    for seed in range(4):
        program = Bilevel(seed, is_quadratic=seed > 1)
        costs = []
        for m in (program.model(), program.model(form, *style(seed))):
            m.x.fix(0.1)
            m.loss.deactivate()
            solve(m)
            y = values(m.y)
            costs.append((program.c + program.C @ [0.1, 0.1] + program.Q @ y / 2) @ y)
        assert costs[1] == approx(costs[0], abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_large_followers_duality_gap_is_recognised(seed):
    m = Bilevel(seed, 40, 30, seed > 3, 0.1).model("strong duality", *style(seed))
    assert is_linear(formulated(m))


@pytest.mark.parametrize("least", [None, 0])
def test_the_two_objectives_of_a_strong_duality_row_may_be_variables(least):
    """Up to 8 of the 12 units come from a rival at 4, so the best offer is 6, for the other 4."""
    m = model("price", "cost", "value")
    m.cost.setlb(least)
    m.value.setlb(least)
    m.offer = pyo.Var(bounds=(3, 6))
    m.p, m.rent = pyo.Var([0, 1], bounds=(0, 8)), pyo.Var([0, 1], bounds=(0, None))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.p[0] + m.p[1] == 12)
    m.rows.add(m.offer + m.rent[0] >= m.price)
    m.rows.add(4 + m.rent[1] >= m.price)
    m.rows.add(m.cost == m.offer * m.p[0] + 4 * m.p[1])
    m.rows.add(m.value == 12 * m.price - 8 * m.rent[0] - 8 * m.rent[1])
    m.rows.add(m.cost == m.value)
    m.profit = pyo.Objective(expr=(m.price - 3) * m.p[0], sense=pyo.maximize)
    optimum(m)
    assert m.profit() == approx(12)


@pytest.mark.parametrize("form", ["sum", "sum multiplied out", "weak duality reversed"])
@pytest.mark.parametrize("flaw", ["tolerance", "coefficient", "sign"])
def test_a_row_that_is_only_nearly_a_sum_of_such_products_stays(form, flaw):
    m = Bilevel(1).model(form)
    (row,) = (row for row in m.rows.values() if row.body.polynomial_degree() == 2)
    if flaw == "sign":
        m.dual[0].setlb(-1e-7)
    else:
        row.set_value(row.body <= (1e-7 if flaw == "tolerance" else 1e-7 * m.rent[0]))
    assert not is_linear(formulated(m))


def choice():
    """Either x or y may leave its bound, for a gain of 3 or 8. Both together would gain 11."""
    m = model("x", "y", "s")
    m.x.bounds = 0, 3
    m.y.bounds = 0, 4
    m.rows = pyo.ConstraintList()
    m.gain = pyo.Objective(expr=m.x + 2 * m.y, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    ("rows", "gain"),
    [
        (lambda x, y, s: [x * y <= 0], 8),
        (lambda x, y, s: [pyo.inequality(-5, 1e9 * (x * y), 0)], 8),
        (lambda x, y, s: [0.1 * 3 * y - 0.1 * y * x + x * y == x * y, x <= 2], 2),
        (lambda x, y, s: [s == 2 * x, s * y == 0], 8),
        (lambda x, y, s: [s == x - y, 3 * y <= 3 * x, s * x <= 0], 9),
        (lambda x, y, s: [s + x + y == 5, s >= 0, (5 - x - y) * (4 - y) <= 0], 9),
        (lambda x, y, s: [pyo.inequality(1, x + y, 6), (x + y - 1) * (x + y - 6) >= 0], 10),
        (lambda x, y, s: [x >= y, x**2 - y**2 <= 0], 9),
        (lambda x, y, s: [x + y <= 3.5, x * x >= 3 * x], 7),
        (lambda x, y, s: [y**2 <= 0], 3),
        (lambda x, y, s: [s >= 0, x * y + s <= 0], 8),
        # These signs are not known, so the rows stay as they are.
        (lambda x, y, s: [(x - 1) * y <= 0], None),
        (lambda x, y, s: [x >= y - 1e-9, (x - y) * x <= 0], None),
        (lambda x, y, s: [s == x - y, s * y <= 0], None),
        (lambda x, y, s: [x * y >= 0], None),
        (lambda x, y, s: [x * x <= 3 * x], None),
        (lambda x, y, s: [x * y <= 1], None),
    ],
)
def test_a_product_is_a_pair_just_if_its_signs_are_proved(rows, gain):
    m = choice()
    for row in rows(m.x, m.y, m.s):
        m.rows.add(row)
    assert is_linear(formulated(m)) == (gain is not None)
    if gain is not None:
        optimum(m)
        assert m.gain() == approx(gain)


def test_a_solver_that_is_kept_sees_a_sign_or_a_factor_come_and_go():
    m = choice()
    m.floor = pyo.Param(initialize=1.0, mutable=True)
    m.cost = pyo.Param(initialize=1.0, mutable=True)
    m.rows.add(m.x >= m.floor)
    m.rows.add(m.x * m.y <= m.cost * m.y)
    solver = pyo.SolverFactory("wlcp_pc")
    for floor, cost, claim, gain in [
        (1, 1, "optimal", 9),
        (0.5, 1, "locallyOptimal", 9),
        (2, 1, "optimal", 3),
        (2, 2, "optimal", 10),
    ]:
        m.floor = floor
        m.cost = cost
        assert solver.solve(m).solver.termination_condition == claim
        assert m.gain() == approx(gain)


def market(relation):
    """Supply at the marginal cost 2 + q, up to a capacity, meets the demand 10 - p."""
    m = model("q", "p", "rent", bounds=(0, None))
    m.cap = pyo.Param(initialize=3.0, mutable=True)
    m.loss = pyo.Expression(expr=2 + m.q + m.rent - m.p)
    m.signs = pyo.ConstraintList(rule=[m.loss >= 0, m.q <= m.cap])
    m.demand = pyo.Constraint(expr=m.q == 10 - m.p)
    m.slackness = pyo.ConstraintList(rule=relation(m.q * m.loss, m.cap * m.rent - m.q * m.rent))
    return m


RELATIONS = [
    lambda a, b: [a == 0, b == 0],
    lambda a, b: [a <= 0, -b >= 0],
    lambda a, b: [a + b == 0],
]


@pytest.mark.parametrize("relation", RELATIONS)
def test_the_tools_take_an_equilibrium_of_products(relation):
    m = market(relation)
    solver = pyo.SolverFactory("wlcp_pc")
    for cap, price in (3, 7), (5, 6), (0.5, 9.5), (2, 8):
        m.cap = cap
        pyo.assert_optimal_termination(solver.solve(m))
        assert m.p() == approx(price)
    assert solution_table(m).residual.max() < 1e-8
    assert wl.validate(m, against=[]).ok
    table = solve_scenarios(m, [{"cap": 1}, {"cap": 6}], outputs=[m.p])
    assert table["p"].tolist() == approx([9, 6])


@pytest.mark.parametrize("relation", RELATIONS)
def test_products_have_sensitivities(relation):
    m = market(relation)
    solve(m)
    assert sensitivities(m, [m.p, m.rent], [m.cap])["cap"].tolist() == approx([-1, -2])


def test_a_sum_that_an_input_would_spoil_has_no_sensitivities():
    m = market(RELATIONS[2])
    m.signs[2].set_value(m.q <= 3)
    solve(m)
    with pytest.raises(wl.ModelError, match=r"slackness\[1\] stands for .* once the inputs"):
        sensitivities(m, [m.p], [m.cap])


def auctions(hours, is_hourly=True):
    """A plant at the cost 1, and two rivals with 4 each at the cost 3, serve 5 in even hours and 7
    in odd ones."""
    m = pyo.ConcreteModel()
    m.size = pyo.Var(bounds=(0, 4))
    m.q, m.rent = (pyo.Var(range(hours), range(3), bounds=(0, None)) for _ in range(2))
    m.price = pyo.Var(range(hours))
    m.rows = pyo.ConstraintList()
    plants = list(enumerate([(1, m.size), (3, 4), (3, 4)]))
    gaps = []
    for t in range(hours):
        demand = 5 + 2 * (t % 2)
        m.rows.add(sum(m.q[t, :]) == demand)
        gap = -demand * m.price[t]
        for g, (cost, size) in plants:
            m.rows.add(m.q[t, g] <= size)
            m.rows.add(cost + m.rent[t, g] >= m.price[t])
            gap += cost * m.q[t, g] + size * m.rent[t, g]
        gaps.append(gap)
    m.gaps = pyo.ConstraintList(rule=[gap == 0 for gap in (gaps if is_hourly else [sum(gaps)])])
    margins = sum((m.price[t] - 1) * m.q[t, 0] for t in range(hours))
    m.profit = pyo.Objective(expr=margins, sense=pyo.maximize)
    return m


def test_one_capacity_may_enter_the_gap_of_every_hour():
    m = auctions(6)
    assert is_linear(formulated(m))


def test_a_linear_gap_gives_a_profit_its_proof():
    m = auctions(24)
    m.size.fix(2)
    assert len(formulated(m).pairs) == 24 * 6
    optimum(m)
    assert m.profit() == approx(24 * 2 * 2)


@pytest.mark.parametrize("is_hourly", [True, False])
def test_a_linear_gap_has_sensitivities_where_the_solution_is_unique(is_hourly):
    m = auctions(2, is_hourly)
    m.size.fix(2)
    m.profit.deactivate()
    solve(m)
    with pytest.warns(UserWarning, match=r"not unique in q\[0,1\]"):
        rates = sensitivities(m, [m.q[0, 0], m.price[0], m.q[0, 1]], [m.size])["size"]
    assert rates.tolist() == approx([1, 0, np.nan], nan_ok=True)


def test_each_multiplier_whose_slack_is_fixed_gets_its_own_condition():
    m = auctions(3, is_hourly=False)
    m.size.fix(2)
    m.profit.deactivate()
    m.idle = pyo.Var(range(3), bounds=(0, None))
    m.gaps[1].set_value(m.gaps[1].body + 3 * sum(m.idle.values()) == 0)
    solve(m)
    assert values(m.idle) == approx(0)
    assert values(m.price) == approx(3)


@pytest.mark.parametrize("relation", [lambda product: product <= 0, lambda product: product == 0])
def test_a_program_with_a_product_has_the_duals_that_are_its_rates_of_change(relation):
    """With x * y <= e and y = 3, x could be e / 3, and gain 1 for each unit."""
    m = choice()
    m.either = pyo.Constraint(expr=relation(m.x * m.y))
    m.cap = pyo.Constraint(expr=2 * m.y <= 6)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    assert dict(m.dual) == {m.either: approx(1 / 3), m.cap: approx(1)}
    assert [m.rc[m.x], m.rc[m.y]] == approx([0, 0])


def test_a_program_gets_no_duals_if_none_exist():
    """Both factors are zero, and both would gain by rising together."""
    m = choice()
    m.rows.add(m.x * m.y <= 0)
    m.rows.add(m.x == m.y)
    m.rows.add(m.s <= 1)
    m.gain.expr += m.s
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    assert m.gain() == approx(1)
    assert not m.dual


def test_a_square_model_keeps_a_product_that_repeats_a_pair_as_a_side_condition():
    m = model("x", "y", bounds=(0, None))
    m.link = pyo.Constraint(expr=m.y == m.x - 2)
    m.either = pair(m.x >= 0, m.y >= 0)
    m.again = pyo.Constraint(expr=m.x * m.y <= 0)
    solve(m)
    assert m.x() == approx(2)


@pytest.mark.parametrize("options", [{}, {"bounds_as_limits": True}])
def test_a_bound_never_takes_the_place_of_a_products_zero(options):
    m = model("x", "y", bounds=(0, None))
    m.x.setlb(2)
    m.link = pyo.Constraint(expr=m.y == m.x - 1)
    m.either = pyo.Constraint(expr=m.x * m.y == 0)
    assert attempt(m, options=options).solver.termination_condition == "infeasible"


def test_a_leaders_product_leaves_the_agents_duals_as_they_are():
    m = model("tax", "subsidy", bounds=(0, 10))
    m.firm = Agent()
    m.firm.q = q = pyo.Var(bounds=(0, None))
    m.firm.cap = pyo.Constraint(expr=q <= 3)
    m.firm.profit = pyo.Objective(expr=(8 - m.tax + m.subsidy) * q - q**2, sense=pyo.maximize)
    m.either = pyo.Constraint(expr=m.tax * m.subsidy <= 0)
    m.least = pyo.Constraint(expr=m.subsidy >= 1)
    m.cost = pyo.Objective(expr=m.subsidy - m.tax)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    assert dict(m.dual) == {m.firm.cap: approx(3)}


@pytest.mark.parametrize("weight", [0.5, 2])
def test_an_objective_chooses_among_the_isolated_points_that_an_inequality_leaves(weight):
    m = model("x", "y", bounds=(0, None))
    m.circle = pyo.Constraint(expr=m.x**2 + m.y**2 == 1)
    m.either = pyo.Constraint(expr=m.x * m.y <= 0)
    m.gain = pyo.Objective(expr=m.x + weight * m.y, sense=pyo.maximize)
    optimum(m, "locallyOptimal")
    assert m.gain() == approx(max(1, weight))


def test_a_binary_variable_may_be_a_factor():
    m = choice()
    m.s.domain = pyo.Binary
    m.rows.add(m.x * m.s + m.y * (1 - m.s) <= 0)
    optimum(m)
    assert m.gain() == approx(8)


def test_objectives_in_plain_blocks_are_pointed_to_agents():
    m = choice()
    m.follower = pyo.Block()
    m.follower.cost = pyo.Objective(expr=m.y**2)
    with pytest.raises(wl.ModelError, match=r"gain, follower.cost\. .*wlcp_plugin.pyomo.Agent"):
        attempt(m)
