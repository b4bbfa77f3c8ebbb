"""Huge bounds, costs and constants must not make a claim false."""

import math

import pyomo.environ as pyo
import pytest
from bilevel import RandomLinear
from pytest import approx

from tests.pyomo.models import attempt, model, pair
from tests.strategies.leaders.models import optimum, taxed_cournot, taxed_market
from wlcp_plugin.strategies.leaders import scip


def with_a_follower(m):
    """y = max(0, x - 1)."""
    m.response = pair(m.y >= 0, m.y >= m.x - 1)
    return m


@pytest.mark.parametrize("seed", range(15))
def test_bounds_that_stand_for_infinity(seed):
    problem = RandomLinear(seed)
    leaders = slice(problem.leaders)
    problem.lower[leaders] = problem.lower[leaders].clip(-1e9)
    problem.upper[leaders] = problem.upper[leaders].clip(max=1e9)
    best, results = problem.by_enumeration(), attempt(m := problem.model())
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
    assert results.solver.termination_condition == expected
    assert expected != "optimal" or m.goal() == approx(best, rel=1e-12, abs=1e-9)


@pytest.mark.parametrize("limit", [1e9, 1e11])
def test_a_concave_objective_runs_to_a_huge_bound(limit):
    m = with_a_follower(model("x", "y", bounds=(0, limit)))
    m.goal = pyo.Objective(expr=m.y - 4 * m.x**2)
    optimum(m)
    assert m.x() == approx(limit)


@pytest.mark.parametrize("cost", [1e6, 1e12])
def test_a_slack_with_a_prohibitive_cost(cost):
    m = taxed_market()
    m.slack = pyo.Var(domain=pyo.NonNegativeReals)
    m.enough = pyo.Constraint(expr=m.q + m.slack >= 3)
    m.revenue.expr -= cost * m.slack
    optimum(m)
    assert (m.tax(), m.slack()) == (approx(2), 0)


@pytest.mark.parametrize("constant", [1e10, -1e9])
def test_a_constant_in_the_objective_changes_no_choice(constant):
    m = taxed_cournot()
    m.tax.domain = pyo.Integers
    m.revenue.expr += constant
    optimum(m)
    assert m.tax() == 45


@pytest.mark.parametrize(
    ("domain", "goal"),
    [(pyo.Integers, lambda x, y: x - 2 * y), (pyo.Reals, lambda x, y: x - x * y)],
)
def test_a_ray_proves_that_there_is_no_minimum(domain, goal):
    m = with_a_follower(model("x", "y", bounds=(0, None)))
    m.x.domain, m.goal = domain, pyo.Objective(expr=goal(m.x, m.y))
    assert attempt(m).solver.termination_condition == "unbounded"


@pytest.mark.parametrize("goal", [pyo.exp, lambda x: x])
def test_bounds_without_a_whole_number_between_them(goal):
    m = with_a_follower(model("x", "y"))
    m.x.domain, m.x.bounds, m.goal = pyo.Integers, (0.2, 0.8), pyo.Objective(expr=goal(m.x) + m.y)
    assert attempt(m).solver.termination_condition == "infeasible"


def test_a_binary_choice_may_be_the_other_side_of_a_pair():
    m = model("sales", "ban", bounds=(0, 5))
    m.ban.domain = pyo.Binary
    m.either = pair(m.sales >= 0, m.ban >= 0)
    m.goal = pyo.Objective(expr=m.sales + 3 * m.ban, sense=pyo.maximize)
    optimum(m)
    assert (m.sales(), m.ban()) == (5, 0)


def test_if_scip_fails_a_local_optimum_is_found(monkeypatch):
    def fail(*_):
        raise Exception("SCIP: error in LP solver!")

    monkeypatch.setattr(scip, "interruptibly", fail)
    results = optimum(m := taxed_market(), "locallyOptimal")
    assert m.tax() == approx(4) and results.problem.upper_bound == math.inf
