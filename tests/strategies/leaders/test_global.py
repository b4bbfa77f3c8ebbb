"""Linear constraints and a quadratic objective: every claim is a proof."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from bilevel import RandomLinear, Stored, bidder
from pyomo.mpec import Complementarity, complements
from pytest import approx
from regional import Tax

import wlcp_plugin as wl
from tests.pyomo.models import attempt, model, pair, values
from tests.strategies.leaders.models import optimum, taxed_cournot, taxed_market
from wlcp_plugin.pyomo import Agent, solution_table


@pytest.mark.parametrize("seed", [*range(60), 144, 869, 5809])
def test_a_random_bilevel_program(seed):
    problem = RandomLinear(seed)
    best, results = problem.by_enumeration(), attempt(m := problem.model())
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
    assert results.solver.termination_condition == expected
    assert m.goal() == approx(best, abs=1e-9) if expected == "optimal" else m.x[0].value is None


@pytest.mark.parametrize("money", [1e-6, 1, 1e6])
def test_the_top_of_the_laffer_curve(money):
    results = optimum(m := taxed_market(money))
    assert (m.tax() / money, m.q(), m.p() / money) == approx((4, 2, 8), rel=1e-10)
    assert results.problem.lower_bound == results.problem.upper_bound == approx(8 * money)
    assert "left 1 choice to revenue." in results.solver.message


def test_a_leader_over_agents_fills_their_duals():
    m = taxed_cournot()
    m.firm[0].limit = pyo.Constraint(expr=m.q[0] <= 10)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    optimum(m)
    # The second firm sells (80 - tax) / 2, so the revenue is tax · (50 - tax / 2).
    assert (m.tax(), *values(m.q)) == approx((50, 10, 15))
    assert m.dual[m.firm[0].limit] == approx(100 - 35 - 10 - 50)


def test_the_leaders_bounds_and_inequalities_are_enforced():
    m = taxed_market()
    m.enough = pyo.Constraint(expr=m.q >= 3)
    optimum(m)
    assert (m.tax(), m.q()) == approx((2, 3))
    m.p.setub(6.5)
    optimum(m)
    assert (m.tax(), m.p()) == approx((1, 6.5))
    m.q.setlb(9)
    results = attempt(m)
    assert results.solver.termination_condition == "infeasible" and m.tax() == approx(1)


@pytest.mark.parametrize("start", [(5, 5), (10, 0), (None, None)])
def test_indifferent_followers_do_as_the_leader_likes(start):
    m = model("x", "y")
    m.x.value, m.y.value = start
    m.a, m.b = pair(m.x >= 0, m.x + m.y >= 10), pair(m.y >= 0, m.x + m.y >= 10)
    m.goal = pyo.Objective(expr=m.x)
    optimum(m)
    assert (m.x(), m.y()) == (0, approx(10))


def test_a_fixed_variable_drops_its_pair_under_a_leader_too():
    m = taxed_market()
    m.closed = pyo.Var()
    m.cheap = pair(m.closed >= 0, 1 + m.closed >= m.p)
    m.closed.fix(0)
    with pytest.warns(UserWarning, match="cheap"):
        optimum(m)
    assert m.tax() == approx(4)


def test_a_fixed_price_keeps_the_pair_of_a_followers_quantity():
    m = taxed_market()
    m.bought = pyo.Var(bounds=(0, 50))
    m.list_price = pyo.Var()
    m.list_price.fix(40)
    m.buyer = pair(m.bought >= 0, m.list_price >= 30)
    m.revenue.expr += m.list_price * m.bought
    optimum(m)
    assert (m.bought(), m.revenue()) == (0, approx(8))


def test_integer_choices():
    m = taxed_market()
    m.tax.domain, m.demand = pyo.Integers, 11.2
    m.subsidy = pyo.Var(domain=pyo.Binary)
    m.profit.set_value((m.q >= 0, 2 + m.tax - 3 * m.subsidy + m.q >= m.p))
    m.revenue.expr -= 7 * m.subsidy
    optimum(m)
    revenues = {(t, s): t * (9.2 - t + 3 * s) / 2 - 7 * s for t, s in product(range(11), (0, 1))}
    assert (m.tax(), m.subsidy()) == max(revenues, key=revenues.get)
    assert solution_table(m).residual.max() < 1e-12


def test_a_knapsack():
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    worth, weight = rng.integers(1, 30, (2, 10))
    m.x = pyo.Var(range(10), domain=pyo.Binary)
    m.worth = pyo.Objective(expr=sum(worth * list(m.x.values())), sense=pyo.maximize)
    m.weight = pyo.Constraint(expr=sum(weight * list(m.x.values())) <= 60)
    optimum(m)
    packs = np.array(list(product((0, 1), repeat=10)))
    assert m.worth() == (packs @ worth)[packs @ weight <= 60].max()


def test_a_concave_objective_is_minimised_at_the_far_corner():
    m = model("x", "y", bounds=(-1, 2), initialize=-0.5)
    m.goal = pyo.Objective(expr=-(m.x**2) - m.x * m.y - m.y**2)
    optimum(m)
    assert (m.x(), m.y()) == (2, 2)


def test_an_unbounded_relaxation_hides_no_distant_optimum():
    m = model("x", "y", "z")
    m.either = pair(m.x >= 0, m.y >= 0)
    m.near, m.far = pyo.Constraint(expr=m.x <= 1 + m.y), pyo.Constraint(expr=m.y <= 1e8 + m.x)
    m.goal = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    optimum(m)
    assert (m.x(), m.y()) == (0, approx(1e8))


def test_a_product_that_is_zero_is_a_pair():
    m = model("x", "y", bounds=(0, None))
    m.either = pyo.Constraint(expr=m.x * m.y == 0)
    m.goal = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    optimum(m)
    assert (m.x(), m.y()) == (0, approx(2))


@pytest.mark.parametrize("target", [-3, 0.5, 7])
def test_a_pair_with_two_limits(target):
    m = model("x", "wish")
    m.clip = Complementarity(expr=complements(pyo.inequality(-1, 2 * m.x, 2), m.x - m.wish))
    m.goal = pyo.Objective(expr=(m.wish - target) ** 2)
    optimum(m)
    assert m.x() == approx(np.clip(target, -0.5, 1))


@pytest.mark.parametrize("slacks", [False, True])
def test_price_times_quantity_is_proved_optimal(slacks):
    """Rivals offer 40 at 20 and 40 at 50, and 70 is wanted. So the firm sells 30 at 50."""
    m = model("bid", "price")
    m.bid.bounds, m.plants = (0, None), pyo.RangeSet(0, 2)
    m.q, m.rent, m.loss, m.spare = (pyo.Var(m.plants) for _ in range(4))
    m.pairs, m.sides = Complementarity(m.plants, [0, 1]), pyo.ConstraintList()
    for k, cost in enumerate((m.bid, 20, 50)):
        loss, spare = cost + m.rent[k] - m.price, 40 - m.q[k]
        if slacks:
            m.sides.add(m.loss[k] == loss), m.sides.add(m.spare[k] == spare)
            loss, spare = m.loss[k], m.spare[k]
        m.pairs[k, 0], m.pairs[k, 1] = (m.q[k] >= 0, loss >= 0), (m.rent[k] >= 0, spare >= 0)
    m.balance = pyo.Constraint(expr=sum(m.q.values()) == 70)
    m.profit = pyo.Objective(expr=(m.price - 10) * m.q[0], sense=pyo.maximize)
    optimum(m, timelimit=20)
    assert (m.price(), m.q[0](), m.profit()) == approx((50, 30, 1200))


@pytest.mark.parametrize("seed", range(2))
def test_a_bidder_on_a_network(seed):
    optimum(m := bidder(6, 2, seed), timelimit=60)
    best = m.profit()
    m.profit.deactivate(), m.ramp.deactivate(), m.bid.fix()
    assert wl.validate(m, [], x=m).ok
    # No uniform bid does better, whichever way the market breaks its ties.
    for bid in (0, 40, 100, 200):
        m.bid.fix(bid)
        attempt(m)
        ramps = [c.lower <= c.body() <= c.upper for c in m.ramp.values()]
        assert m.profit() <= best + 1e-6 or not all(ramps)


def test_at_a_limit_the_best_point_is_loaded_with_its_gap():
    m = bidder(12, 6)
    found = []
    attempt(
        m, options={"callback": lambda entry: found.append(entry) or entry.method == "active set"}
    )
    assert m.price[0, 0].value is None
    results = attempt(m, options={"max_iter": len(found)})
    assert results.solver.termination_condition == "maxIterations"
    assert results.problem.lower_bound == approx(m.profit()) and "gap" in results.solver.message
    assert m.profit() < results.problem.upper_bound < math.inf
    assert max(abs(c.body() - c.upper) for c in m.balance.values()) < 1e-9


@pytest.mark.filterwarnings("ignore:The objective goal played no part")
def test_the_public_bilevel_problems(data_dir):
    for problem in map(Stored, sorted((data_dir / "bilevel").glob("*.json.gz"))):
        results = attempt(m := problem.model(), timelimit=20)
        if problem.best is None:
            assert results.solver.termination_condition == "infeasible"
            continue
        shortfall, violation = problem.assess(m)
        assert pyo.check_optimal_termination(results), problem.name
        assert abs(shortfall) < 1e-3 and violation < 1e-9, problem.name


def test_integer_followers_and_three_levels_are_refused():
    m = taxed_market()
    m.q.domain = pyo.Integers
    with pytest.raises(wl.ModelError, match=r"q is a side of profit.*integer follower"):
        attempt(m)
    m = taxed_cournot()
    m.q[1].domain = pyo.NonNegativeIntegers
    with pytest.raises(wl.ModelError, match=r"firm\[1\] chooses q\[1\].*integer follower"):
        attempt(m)
    m = taxed_cournot()
    m.firm[0].worker = Agent()
    with pytest.raises(wl.ModelError, match=r"firm\[0\].worker.*three levels"):
        attempt(m)
    m = taxed_market()
    m.tax.domain = pyo.Set(initialize=[1, 2.5])
    with pytest.raises(wl.ModelError, match="tax has the discrete domain"):
        attempt(m)


def test_a_tax_on_the_total_output_of_many_firms_is_proved_in_a_few_steps():
    case = Tax(20)
    m = case.model()
    results = optimum(m)
    assert case.error(m) < 1e-9
    assert results.solver.iterations <= 8
