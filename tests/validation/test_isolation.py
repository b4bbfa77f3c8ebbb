"""The summary says when an answer is not isolated, and never says so of one that is."""

from itertools import product

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.linalg import block_diag, hilbert
from scipy.optimize import linprog

import wlcp_plugin as wl
from tests.pyomo import games
from tests.pyomo.models import model, pair
from tests.pyomo.test_dual_variables import dispatch
from wlcp_plugin import cvxpy as wc

FREE = {"lower": -np.inf}


def summary(subject, x=None, **options):
    report = wl.validate(subject, [], x, **options)
    assert report.ok, report.summary
    return report.summary


def moving(subject, x=None, **options):
    """The names that the summary gives."""
    _, found, rest = summary(subject, x, **options).partition("differs in ")
    return set(rest.partition(". ")[0].split(", ")) if found else set()


def merit_order(demand, money=1.0):
    """At a demand of 50 the cheap plant is full and the dear one idle, at any price between."""
    m = model("cheap", "dear", "price")
    m.first = pair(pyo.inequality(0, m.cheap, 50), 10 * money - m.price)
    m.second = pair(pyo.inequality(0, m.dear, 50), 25 * money - m.price)
    m.balance = pyo.Constraint(expr=m.cheap + m.dear == demand)
    return m


@pytest.mark.parametrize("money", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("price", [10, 10.00001, 17, 25])
def test_a_price_in_an_interval_and_at_its_ends(price, money):
    x = {"cheap": 50, "dear": 0, "price": price * money}
    assert moving(merit_order(50, money), x) == {"price"}


def test_the_sentence():
    assert summary(merit_order(50)).startswith(
        "OK. The answer passes the check. It is not isolated: a solution nearby passes too, and "
        "differs in price. solution_ranges finds how far each can move. No peer ran"
    )
    assert "isolated" not in summary(merit_order(60))
    assert (
        "isolated"
        not in wl.validate(merit_order(50), [], {"cheap": 9, "dear": 0, "price": 9}).summary
    )


def test_a_bound_that_leaves_one_solution():
    m = merit_order(50)
    m.price.setlb(25)
    assert not moving(m, {"cheap": 50, "dear": 0, "price": 25})


@pytest.mark.parametrize("markets", ["equations", "pairs"])
def test_prices_without_a_numeraire(markets):
    m = games.exchange(markets=markets)
    assert not moving(m)
    pyo.SolverFactory("wlcp_pc").solve(m)
    m.price.unfix()
    assert moving(m, m) == {"price[0]", "price[1]", "price[2]"}
    # An answer that was typed in has fewer digits.
    for variable in m.component_data_objects(pyo.Var):
        variable.value = round(variable.value, 7)
    assert "no numéraire is fixed" in summary(m, m)


def excess_supply(p):
    return games.ENDOWMENTS.sum(axis=0) - games.SHARES.T @ (games.ENDOWMENTS @ p) / p


def test_excess_demands_without_a_numeraire():
    prices = games.exchange_prices()
    assert moving(wl.MCP(excess_supply, 3), prices) == {"x[0]", "x[1]", "x[2]"}
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(3), initialize=1)
    supply = excess_supply(np.array(list(m.p.values())))
    m.clearing = pyo.Constraint(range(3), rule=lambda m, j: supply[j] == 0)
    assert "no numéraire is fixed" in summary(m, {"p": prices})


def test_a_walras_law_that_holds_only_nearly():
    problem = wl.MCP(lambda p: excess_supply(p) + np.array([5e-12, 0, 0]), 3)
    assert moving(problem, games.exchange_prices()) == {"x[0]", "x[1]", "x[2]"}


@pytest.mark.parametrize("has_leader", [False, True])
@pytest.mark.parametrize(
    "rule", [lambda m: pyo.sqrt(m.x * m.y) - m.y + 1, lambda m: m.x / m.y - 1 + 1 / m.x]
)
def test_a_homogeneous_row_is_told_from_one_whose_constant_is_outgrown(rule, has_leader):
    m = equations(rule, lambda m: m.x - m.y)
    if has_leader:
        m.z = pyo.Var(bounds=(0, 1), initialize=0)
        m.goal = pyo.Objective(expr=m.z)
    for size in (1e8, 1e12, 1e15, 1e16, 7.7e19, 1e100):
        m.x.value = m.y.value = size
        assert not wl.validate(m, [], m).ok


def test_an_expansion_may_have_no_constant_for_good_reasons():
    touching = equations(lambda m: pyo.exp(m.x) - np.e * m.y, lambda m: m.x - m.y)
    assert not moving(touching, {"x": 1, "y": 1})
    large = equations(lambda m: pyo.sqrt(m.x * m.y) - m.y + 1, lambda m: m.x - 1e16)
    assert not moving(large, {"x": 1e16, "y": 1e16 + 2})
    # Nearer the origin, the bounds would bend the ray on which these are homogeneous.
    ray = wl.MCP(
        lambda p: np.array([1, -1]) * (p[0] / p[1] - 2),
        2,
        lambda p: np.outer([1, -1], [1 / p[1], -p[0] / p[1] ** 2]),
        lower=0.5,
    )
    assert moving(ray, [2, 1]) == {"x[0]", "x[1]"}


def equations(*rules):
    m = model(*"xy"[: len(rules)])
    m.rows = pyo.Constraint(range(len(rules)), rule=lambda m, k: rules[k](m) == 0)
    return m


@pytest.mark.parametrize("power", [2, 3, 4, 6])
def test_a_multiple_root_is_isolated(power):
    assert not moving(equations(lambda m: m.x**power), {"x": 0})
    assert not moving(equations(lambda m: (m.x - 1) ** power), {"x": 1})
    faint = equations(lambda m: m.y - 1 + 1e-12 * m.x**power, lambda m: m.y - 1)
    assert not moving(faint, {"x": 0, "y": 1})
    touching = equations(lambda m: m.x + m.y - 2 + (m.x - 1) ** power, lambda m: m.x + m.y - 2)
    assert not moving(touching, {"x": 1, "y": 1})


def test_a_curve_of_solutions():
    circle = equations(lambda m: m.x**2 + m.y**2 - 1, lambda m: pyo.log(m.x**2 + m.y**2))
    assert moving(circle, {"x": 0, "y": 1}) == {"x", "y"}


@pytest.mark.parametrize(
    "M", [hilbert(8), hilbert(12), np.diag([1, 1e-15]), np.array([[1, 1], [1, 1 + 1e-11]])]
)
def test_an_ill_conditioned_solution_is_isolated(M):
    x = np.ones(len(M))
    assert not moving(wl.WLCP(M, -M @ x, **FREE), x)


def test_a_weighted_pair_beside_an_interval():
    problem = wl.WLCP([[1, 0, 0], [0, 1, 1], [0, 1, 1]], [0, -1, -1], weights=[4, 0, 0])
    assert moving(problem, [2, 1, 0]) == {"x[1]", "x[2]"}


def can_move(M, q, x):
    """Whether some branch of an LCP that holds x holds another point too."""
    n = len(x)
    for is_zero in map(np.array, product([False, True], repeat=n)):
        if np.where(is_zero, x, M @ x + q).any():
            continue
        bounds = [(0, 0 if zero else 9) for zero in is_zero]
        for cost in np.outer([1, -1], np.sqrt([2, 3, 5, 7])):
            found = linprog(cost, -M, q, M[~is_zero], -q[~is_zero], bounds)
            if found.fun < cost @ x - 1e-6:
                return True
    return False


def test_degenerate_lcps_against_enumeration():
    rng = np.random.default_rng(0)
    answers = []
    for _ in range(30):
        M = rng.integers(-1, 2, (4, 4)).astype(float)
        side = rng.integers(3, size=4)
        x = 1.0 * (side == 0)
        q = (side == 1) - M @ x
        answers.append(can_move(M, q, x))
        assert bool(moving(wl.WLCP(M, q), x)) == answers[-1]
    assert 5 < sum(answers) < 25


@pytest.mark.parametrize("count", [3, 40])
def test_an_interval_beside_many_degenerate_pairs(count, capfd):
    """Both sides of each of the first pairs could grow, but for their complementarity."""
    M = block_diag(np.eye(count) + np.eye(count, k=1), np.ones((2, 2)))
    problem = wl.WLCP(M, [0] * count + [-1, -1])
    assert moving(problem, [0] * count + [1, 0]) == {f"x[{count}]", f"x[{count + 1}]"}
    assert not moving(wl.WLCP(M[:count, :count], np.zeros(count)), np.zeros(count))
    assert not capfd.readouterr().out


def test_a_ray_from_a_very_degenerate_solution_of_a_monotone_problem():
    ray = np.arange(60) % 2.0
    factor = np.random.default_rng(0).normal(size=(60, 60))
    factor -= np.outer(factor @ ray, ray) / (ray @ ray)
    text = summary(wl.WLCP(factor.T @ factor, np.zeros(60)), np.zeros(60))
    assert "differs in x[1], x[3], x[5]" in text and "and 22 more" in text


def routes(cost, square=lambda total: 0, as_agent=False):
    m = pyo.ConcreteModel()
    if as_agent:
        m.a = games.Agent()
    b = m.a if as_agent else m
    m.flow = pyo.Var(range(3), bounds=(0, 10))
    if as_agent:
        b.chooses(m.flow)
    b.demand = pyo.Constraint(expr=sum(m.flow.values()) >= 10)
    b.goal = pyo.Objective(
        expr=sum(c * m.flow[k] for k, c in enumerate(cost)) + square(m.flow[0] + m.flow[1])
    )
    return m


@pytest.mark.parametrize("as_agent", [False, True])
@pytest.mark.parametrize("square", [lambda t: 0, lambda t: t**2 / 100, lambda t: pyo.exp(t / 20)])
def test_flows_that_can_be_rerouted(as_agent, square):
    for flow in ([10, 0, 0], [4, 6, 0]):
        found = moving(routes([1, 1, 2], square, as_agent), {"flow": flow})
        assert found == {"flow[0]", "flow[1]"}
    # The multipliers of this vertex are not unique, but they are no part of the answer.
    assert not moving(routes([1, 1 + 1e-9, 2], square, as_agent), {"flow": [10, 0, 0]})


def test_a_dual_variable_is_part_of_the_answer():
    answer = {"market.q": [50, 0, 0], "price": 25, "rent": [-15, 0, 0]}
    assert moving(dispatch(demand=50), answer) == {"price", "rent[0]"}
    assert not moving(dispatch(demand=70))


def test_a_long_list_starts_with_each_family():
    m = merit_order(50)
    m.z = pyo.Var(range(20))
    m.same = pyo.Constraint(range(20), rule=lambda m, k: m.z[k] == m.z[(k + 1) % 20])
    m.last = pyo.Var()
    m.follows = pyo.Constraint(expr=m.last == m.z[0])
    assert {"price", "z[0]", "last"} < moving(m)


def test_cvxpy():
    x = cp.Variable(3, name="x", nonneg=True)
    for goal, names in (
        (cp.square(x[0] + x[1] - 1) + x[2], {"x[0]", "x[1]"}),
        (cp.quad_form(x, np.ones((3, 3))) - x[1] - x[2], {"x[1]", "x[2]"}),
        (cp.sum_squares(x - 1), set()),
        (cp.sum(x) - cp.log(x[0]), set()),
    ):
        assert moving(cp.Problem(cp.Minimize(goal))) == names
    problem = wc.ComplementarityProblem([wc.complements(x >= 0, cp.sum(x) >= np.array([1, 1, 0]))])
    assert moving(problem) == {"x[0]", "x[1]"}


def test_markets():
    tied = wl.FisherMarket([[1, 1], [1, 1]], budgets=[1, 1])
    assert "what buyer 0 gets of good 1" in moving(tied, ([1, 1], np.eye(2)))
    assert not moving(wl.FisherMarket([[1, 1], [1, 1 + 1e-8]], budgets=[1, 1]), ([1, 1], np.eye(2)))
    assert not moving(wl.FisherMarket([[2, 1], [1, 3]], budgets=[1, 2]))
    assert moving(wl.FisherMarket([[1], [1]], budgets=[2, 2], utility="quasilinear"))
    leontief = wl.FisherMarket([[1, 1], [2, 2]], budgets=[1, 1], utility="leontief")
    assert moving(leontief) == {"the price of good 0", "the price of good 1"}
    assert not moving(wl.FisherMarket([[1, 2], [2, 1]], budgets=[1, 1], utility="leontief"))


@pytest.mark.parametrize("utility", ["linear", "quasilinear"])
def test_tied_markets_against_a_linear_program(utility):
    """At the market's prices, the vertices of the allocations are answers too."""
    rng = np.random.default_rng(0)
    answers = []
    for _ in range(15):
        values = rng.integers(1, 4, (3, 4)).astype(float)
        budgets = rng.integers(1, 6, 3).astype(float)
        market = wl.FisherMarket(values, budgets=budgets, utility=utility)
        prices = np.asarray(market.solve().prices)
        ratios = np.column_stack([values / prices, np.full(3, 1.0 * (utility == "quasilinear"))])
        is_best = ratios > ratios.max(axis=1, keepdims=True) - 1e-7
        totals = np.vstack([np.kron(np.eye(3), np.ones(5)), np.tile(np.eye(4, 5), 3)])
        bounds = [(0, None if best else 0) for best in is_best.ravel()]
        cost = rng.normal(size=15)
        first, last = (
            linprog(c, A_eq=totals, b_eq=np.append(budgets, prices), bounds=bounds).x
            for c in (cost, -cost)
        )
        answers.append(np.abs(first - last).max() > 1e-6)
        for spending in (first, (first + last) / 2):
            allocation = spending.reshape(3, 5)[:, :4] / prices
            assert bool(moving(market, (prices, allocation))) == answers[-1]
    assert 2 < sum(answers) < 13
