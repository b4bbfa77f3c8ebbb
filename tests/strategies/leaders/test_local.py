"""Any other leader's problem gets a local optimum, and no other point is called one."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from bilevel import Stored
from pytest import approx

from tests.pyomo.models import attempt, model, pair, values
from tests.strategies.leaders.models import local_optimum, taxed_cournot
from wlcp_plugin.pyomo import Agent, WeightedComplementarity, weighted_complements
from wlcp_plugin.strategies.leaders import local


def test_a_nonlinear_program_is_exact_and_has_duals():
    m = model("x", "y")
    m.goal = pyo.Objective(expr=3 * m.x + 4 * m.y, sense=pyo.maximize)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = local_optimum(m)
    assert (m.x(), m.y(), m.dual[m.disc]) == approx((0.6, 0.8, 2.5), rel=1e-12)
    assert (results.problem.lower_bound, results.problem.upper_bound) == (approx(5), math.inf)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_rosenbrocks_valley(scale):
    m = model("x", "y", initialize=-1.2)
    m.goal = pyo.Objective(expr=scale * (100 * (m.y - m.x**2) ** 2 + (1 - m.x) ** 2))
    local_optimum(m)
    assert (m.x(), m.y()) == approx((1, 1), rel=1e-7)


def test_a_saddle_point_is_left():
    m = model("x", "y", initialize=0)
    m.goal = pyo.Objective(expr=m.x**2 + (m.y**2 - 1) ** 2)
    local_optimum(m)
    assert (m.x(), abs(m.y())) == approx((0, 1), abs=1e-9)


@pytest.mark.parametrize(
    "goal",
    [
        lambda x: pyo.exp(-x),
        lambda x: 1 + pyo.exp(-x * x),
        lambda x: -pyo.tanh(x),
        lambda x: 1 + 1 / x,
        lambda x: -pyo.sqrt(x),
        lambda x: -(x**3),
    ],
)
def test_an_objective_without_a_minimum(goal):
    m = model("x", bounds=(1, None))
    m.goal = pyo.Objective(expr=goal(m.x))
    results = attempt(m)
    assert results.solver.termination_condition == "minStepLength" and m.x.value is None


@pytest.mark.parametrize(
    ("goal", "bounds"),
    [(pyo.log, (0, 1)), (lambda x: x**3, (None, None)), (lambda x: -(x**4), (None, None))],
)
def test_where_an_interior_point_method_stops_need_be_no_minimum(goal, bounds):
    m = model("x", bounds=bounds, initialize=0.5)
    m.goal = pyo.Objective(expr=goal(m.x))
    assert attempt(m).solver.termination_condition == "minStepLength"


@pytest.mark.parametrize("floor", [-0.01, -0.003])
def test_an_inflection_next_to_a_bound_is_left_though_the_gain_is_slight(floor):
    m = model("x", "y")
    m.x.setlb(floor)
    m.goal = pyo.Objective(expr=m.x**3 + m.y**4)
    local_optimum(m)
    assert m.x.value == approx(floor, rel=1e-4)


def test_a_tank_that_runs_dry_ends_at_the_edge_of_a_roots_domain(monkeypatch):
    """The inflow costs more than a spill could gain, so the loss is that of no spill at all."""
    monkeypatch.setattr(local, "_ENOUGH", 1)
    hours = range(10)
    m = pyo.ConcreteModel()
    m.level, m.spill = pyo.Var(hours, initialize=1), pyo.Var(hours)
    m.inflow = pyo.Var(hours, bounds=(0, 3), initialize=2)
    m.rules = pyo.ConstraintList()
    for t in hours:
        outflow = 0.7 * pyo.sqrt(m.level[t]) + m.spill[t]
        m.rules.add(m.level[t] == (m.level[t - 1] if t else 1) + m.inflow[t] - outflow)
        m.add_component(f"overflow{t}", pair(m.spill[t] >= 0, m.level[t] <= 4))
    m.goal = pyo.Objective(expr=sum((m.spill[t] - 0.5) ** 2 + m.inflow[t] ** 2 for t in hours))
    local_optimum(m)
    assert m.goal() == approx(2.5, abs=1e-6)


def test_a_root_in_a_branch_that_is_not_taken_bounds_nothing():
    m = model("x", initialize=-1)
    m.goal = pyo.Objective(expr=(m.x + 2) ** 2 + pyo.Expr_if(m.x >= 1, pyo.sqrt(m.x) - 1, 0))
    local_optimum(m)
    assert m.x.value == approx(-2)


def test_a_point_that_is_a_minimum_only_along_lines_is_none():
    m = model("x", "y", initialize=0)
    m.goal = pyo.Objective(expr=(m.y - m.x**2) * (m.y - 3 * m.x**2))
    m.y.setub(2)
    local_optimum(m)
    assert (m.x() ** 2, m.y(), m.goal()) == approx((4 / 3, 2, -4 / 3))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_variable_with_equal_bounds_has_its_reduced_cost(sense):
    m = model("x", "y", "rate", initialize=1)
    m.rate.bounds = 2, 2
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.disc = pyo.Constraint(expr=(m.x - m.rate) ** 2 + m.y**4 <= 1)
    cost = pyo.exp(m.x) - m.y + 3 * m.rate * m.x
    m.goal = pyo.Objective(expr=int(sense) * cost, sense=sense)
    local_optimum(m)
    assert m.rc[m.rate] == approx(int(sense) * 3 * m.x() + 2 * m.dual[m.disc] * (m.x() - 2))


def test_so_has_one_that_makes_a_program_linear():
    m = model("x", "rate", bounds=(0, None))
    m.rate.bounds = 2, 2
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.budget = pyo.Constraint(expr=m.rate * m.x <= 6)
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert attempt(m).solver.termination_condition == "optimal"
    assert m.rc[m.rate] == approx(-6 / 2**2)


def test_an_optimum_at_a_kink_is_at_least_the_best_feasible_point():
    m = taxed_cournot()
    m.revenue.expr -= 40 * abs(m.tax - 30)
    attempt(m, options={"max_iter": 2})
    assert m.tax() == approx(30)


def test_infeasibility_is_claimed_only_with_a_proof(monkeypatch):
    m = model("x", "y")
    m.goal, m.disc = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x**2 + m.y**2 <= 1)
    m.far = pyo.Constraint(expr=m.x + m.y >= 3)
    monkeypatch.setattr(local, "_MAX_RESTARTS", 0)  # Each would take POUNCE 300 steps.
    results = attempt(m)
    assert results.solver.termination_condition == "minStepLength"
    assert "No feasible point was found" in results.solver.message
    m.near = pyo.Constraint(expr=m.x + m.y <= 2)
    results = attempt(m)
    assert results.solver.termination_condition == "infeasible"
    assert "far, near" in results.solver.message


def test_a_tax_on_firms_with_exponential_demand():
    local_optimum(m := taxed_cournot(lambda total: 100 * pyo.exp(-total / 50)))
    # Each firm's condition gives the tax at which the two sell a total.
    totals = np.linspace(1, 60, 100_000)
    revenues = totals * (100 * np.exp(-totals / 50) * (1 - totals / 100) - 10)
    assert m.revenue() == approx(revenues.max(), rel=1e-8) and m.q[0]() == approx(m.q[1]())


def test_a_market_that_walras_law_implies_takes_no_choice_from_the_leader():
    m = model("price", "tariff", "rebate", initialize=1, bounds=(0, 5))
    m.country = Agent(["home", "abroad"])
    for country in m.country.values():
        country.x = pyo.Var([0, 1], bounds=(0, None), initialize=0.5)
        utility = sum(map(pyo.log, country.x.values()))
        country.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    home, abroad = m.country.values()
    imports = m.price * (home.x[1] - 0.2)
    home.budget = pyo.Constraint(expr=home.x[0] + (1 + m.tariff) * imports <= 0.8 + m.rebate)
    abroad.budget = pyo.Constraint(expr=abroad.x[0] + m.price * (abroad.x[1] - 0.8) <= 0.2)
    m.market = pyo.Constraint([0, 1], rule=lambda _, j: home.x[j] + abroad.x[j] == 1)
    m.treasury = pyo.Constraint(expr=m.rebate == m.tariff * imports)
    m.welfare = pyo.Objective(expr=home.utility.expr, sense=pyo.maximize)
    assert "left 1 choice to welfare" in local_optimum(m).solver.message
    assert m.tariff() == approx(math.sqrt(6) - 1)


def test_pairs_are_exact_where_both_sides_vanish():
    m = model("x", "y", "z", initialize=1)
    m.either = pair(m.x >= 0, pyo.exp(m.y) - 1 >= 0)
    m.goal = pyo.Objective(expr=m.x + m.y + pyo.cosh(m.z - 1))
    local_optimum(m)
    assert (m.x(), m.y(), m.z()) == (0, approx(0, abs=1e-15), approx(1))


def test_a_weighted_pair():
    m = model("bought", "price", "supply")
    m.spend = WeightedComplementarity(expr=weighted_complements(m.bought >= 0, m.price >= 0, 12))
    m.clearing = pyo.Constraint(expr=m.bought == m.supply)
    m.goal = pyo.Objective(expr=m.price + 3 * m.supply)
    local_optimum(m)
    assert (m.bought(), m.price()) == approx((2, 6))


def test_integers_in_a_nonlinear_program():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], domain=pyo.NonNegativeIntegers)
    m.disc = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] ** 2 <= 30)
    m.goal = pyo.Objective(expr=2 * m.x[0] + 3 * m.x[1], sense=pyo.maximize)
    local_optimum(m)
    assert values(m.x).tolist() == [2, 5]


def test_redundant_equations_leave_the_leader_its_choice():
    m = model("x", "y", initialize=0.5)
    m.circle = pyo.Constraint(range(1, 4), rule=lambda m, k: k * (m.x**2 + m.y**2) == k)
    m.goal = pyo.Objective(expr=m.x)
    local_optimum(m)
    assert (m.x(), m.y()) == approx((-1, 0), abs=1e-9)


@pytest.mark.parametrize(
    "name",
    ["bard3", "design-cent-2", "gnash15", "incid-set2-8", "pack-rig1-8", "taxmcp"],
)
def test_a_public_problem(data_dir, name):
    problem = Stored(data_dir / "mpec" / f"{name}.json.gz")
    local_optimum(m := problem.model(), options={"max_iter": 40})
    shortfall, violation = problem.assess(m)
    assert shortfall < 1e-4 and violation < 1e-9


@pytest.mark.parametrize(
    ("goal", "limit", "is_convex"),
    [
        (lambda x, y: pyo.exp(x) - pyo.sqrt(y) + (x - y) ** 2, lambda x, y: x + y <= 2, True),
        (lambda x, y: x**4 + y**3 + y**-1 - y**0.3, lambda x, y: x + y <= 2, True),
        (lambda x, y: x - y, lambda x, y: x**2 - pyo.log(y) <= 2, True),
        (lambda x, y: x**3 + y, lambda x, y: x + y <= 2, False),
        (lambda x, y: pyo.exp(x) + y**0.3, lambda x, y: x + y <= 2, False),
        (lambda x, y: pyo.exp(x) + x * y, lambda x, y: x + y <= 2, False),
        (lambda x, y: pyo.exp(-(x**2)) + y, lambda x, y: x + y <= 2, False),
        (lambda x, y: x**2 + y, lambda x, y: x**2 + y**2 >= 1, False),
        (lambda x, y: x - y, lambda x, y: x**2 + y**2 == 1, False),
    ],
)
def test_only_a_convex_program_is_spared_further_starts(goal, limit, is_convex):
    m = model("x", "y", initialize=1, bounds=(-2, 2))
    m.y.setlb(0.1)
    m.goal = pyo.Objective(expr=goal(m.x, m.y))
    m.limit = pyo.Constraint(expr=limit(m.x, m.y))
    methods = []
    local_optimum(m, options={"callback": lambda step: methods.append(step.method)})
    assert (methods.count("interior point") <= 1) == is_convex
