"""`equilibria` and `solution_ranges` on linear models and convex programs."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog

from tests.pyomo.analysis.brute_force import Problem, compare
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import (
    Agent,
    WeightedComplementarity,
    equilibria,
    solution_ranges,
    weighted_complements,
)


def lcp(M, q):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(q)))

    def pair(m, i):
        terms = (float(M[i][j]) * m.x[j] for j in np.flatnonzero(M[i]).tolist())
        return complements(m.x[i] >= 0, sum(terms) + float(q[i]) >= 0)

    m.pairs = Complementarity(range(len(q)), rule=pair)
    return m


def coordination():
    """x = 0, 0.5 and 1 solve it."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=0.4)
    m.pair = Complementarity(expr=complements(pyo.inequality(0, m.x, 1), 0.5 - m.x))
    return m


def merit_order(demand=50):
    """Plants of 50 at costs of 10 and 25."""
    m = pyo.ConcreteModel()
    m.price = pyo.Var()
    m.output = pyo.Var([10, 25])
    m.profit = Complementarity(
        [10, 25], rule=lambda m, c: complements(pyo.inequality(0, m.output[c], 50), c - m.price)
    )
    m.clearing = pyo.Constraint(expr=sum(m.output.values()) == demand)
    m.revenue = pyo.Expression(expr=m.price * m.output[10])
    return m


def bimatrix(A, B):
    m = pyo.ConcreteModel()
    m.player = Agent([0, 1])
    for player in m.player.values():
        player.x = pyo.Var(range(len(A)), bounds=(0, None))
        player.total = pyo.Constraint(expr=sum(player.x.values()) == 1)
    x, y = (np.array(list(player.x.values())) for player in m.player.values())
    for player, payoffs in zip(m.player.values(), (A, B), strict=True):
        player.payoff = pyo.Objective(expr=x @ payoffs @ y, sense=pyo.maximize)
    return m


def sorted_rows(rows):
    return np.array(sorted(np.round(rows, 7).tolist()))


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_brute_force_in_any_units(seed):
    problem = Problem(seed, is_monotone=seed % 3 == 0)
    m = problem.model(
        *10 ** (seed % 2 * np.random.default_rng(seed).uniform(-3, 3, (2, problem.n)))
    )
    compare(problem, equilibria(m, [m.x]), lambda: solution_ranges(m, [m.x]))


@pytest.mark.parametrize("seed", range(3))
def test_finds_every_complementary_basis(seed):
    rng = np.random.default_rng(seed)
    n = 12
    M = rng.normal(size=(n, n))
    q = rng.random(n)
    is_basic = (np.arange(2**n)[:, None] >> np.arange(n)) % 2 == 1
    matrices = np.where(is_basic[:, :, None], M, np.eye(n))
    x = np.linalg.solve(matrices, (-q * is_basic)[:, :, None])[:, :, 0]
    expected = x[(np.minimum(x, x @ M.T + q) > -1e-10).all(axis=1)]
    table = equilibria(lcp(M, q))
    assert table.attrs["complete"] and table.isolated.all() and len(expected) > 1
    np.testing.assert_allclose(sorted_rows(table.to_numpy(float)[:, :n]), sorted_rows(expected))
    ranges = solution_ranges(lcp(M, q))
    np.testing.assert_allclose(ranges.highest, expected.max(axis=0), atol=1e-9)


def test_finds_the_nash_equilibria_that_support_enumeration_does():
    A, B = np.random.default_rng(4).random((2, 5, 5))

    def mix(payoffs, own, other):
        """The strategy on `other` against which just `own` are best responses, if there is one."""
        x = np.zeros(5)
        x[list(other)] = np.linalg.solve(payoffs[np.ix_(own, other)], np.ones(len(own)))
        return x / x.sum() if x.min() >= 0 and (payoffs @ x).max() < 1 + 1e-9 else None

    supports = [list(combinations(range(5), size)) for size in range(1, 6)]
    mixes = [(mix(B.T, j, i), mix(A, i, j)) for alike in supports for i in alike for j in alike]
    expected = [np.append(x, y) for x, y in mixes if x is not None and y is not None]
    table = equilibria(bimatrix(A, B))
    assert table.attrs["complete"] and len(expected) > 1
    np.testing.assert_allclose(sorted_rows(table.to_numpy(float)[:, :10]), sorted_rows(expected))


def test_a_large_degenerate_model_has_the_same_components_in_any_order():
    rng = np.random.default_rng(5)
    M = rng.integers(-1, 2, (20, 20))
    q = rng.integers(0, 2, 20)
    order = rng.permutation(20)
    first, second = equilibria(lcp(M, q)), equilibria(lcp(M[np.ix_(order, order)], q[order]))
    assert first.attrs["complete"] and second.attrs["complete"]
    assert sorted(first.isolated) == sorted(second.isolated) and first.isolated.nunique() == 2
    ours, theirs = (table[table.isolated].to_numpy(float)[:, :20] for table in (first, second))
    np.testing.assert_allclose(sorted_rows(ours[:, order]), sorted_rows(theirs))


def test_a_price_between_two_costs_is_one_continuum():
    m = merit_order()
    table = equilibria(m, outputs=[m.price])
    assert table.columns.tolist() == ["price", "isolated"] and table.attrs["complete"] is True
    assert 10 <= table.price.item() <= 25 and not table.isolated.item()
    ranges = solution_ranges(m, outputs=[m.price, m.output, "revenue"])
    assert ranges.index.tolist() == ["price", "output[10]", "output[25]", "revenue"]
    np.testing.assert_allclose(ranges, [[10, 25], [50, 50], [0, 0], [500, 1250]], atol=1e-9)
    assert all(variable.value is None for variable in m.component_data_objects(pyo.Var))
    assert solution_ranges(merit_order(100)).loc["price"].tolist() == pytest.approx([25, np.inf])
    assert equilibria(merit_order(70)).isolated.item()


def test_an_output_that_is_nonlinear_in_what_varies_is_refused():
    m = merit_order()
    m.root = pyo.Expression(expr=pyo.sqrt(m.output[25]) + m.price / m.output[10])
    m.square = pyo.Expression(expr=m.output[10] * (m.price - 15) ** 2)
    np.testing.assert_allclose(solution_ranges(m, [m.root]), [[0.2, 0.5]])
    with pytest.raises(ModelError, match=r"square.*nonlinear in quantities that differ"):
        solution_ranges(m, [m.square])


@pytest.mark.parametrize("seed", range(12))
def test_ranges_of_a_program_with_ties(seed):
    """With a quadratic term, the optima are those of the LP that holds its argument fixed."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 2, (4, 6)).astype(float)
    b = A @ rng.integers(0, 3, 6)
    cost = rng.integers(-1, 2, 6) * 1.0
    squared = rng.integers(0, 2, 6) * (seed % 2)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(6), bounds=(0, 3))
    x = np.array(list(m.x.values()))
    m.rows = pyo.Constraint(range(4), rule=lambda m, i: A[i] @ x <= b[i] + 0 * x.sum())
    square = sum(int(a * c) * u * v for a, u in zip(squared, x) for c, v in zip(squared, x))  # noqa: B905
    m.cost = pyo.Objective(expr=cost @ x + square)
    table = equilibria(m)
    ranges = solution_ranges(m, [m.x, m.cost])
    point = table.to_numpy(float)[0, :6]
    gradient = cost + 2 * (squared @ point) * squared
    assert linprog(gradient, A, b, bounds=(0, 3)).fun == pytest.approx(gradient @ point, abs=1e-7)
    same = np.array([cost, squared])
    for j, unit in enumerate(np.eye(6)):
        if A[:, j].any() or cost[j] or squared[j]:
            ends = [s * linprog(s * unit, A, b, same, same @ point, (0, 3)).fun for s in (1, -1)]
            assert ranges.iloc[j].tolist() == pytest.approx(ends, abs=1e-7)
    assert ranges.lowest["cost"] == ranges.highest["cost"]
    assert table.isolated.item() == (ranges.lowest == ranges.highest).all()


def test_multipliers_that_are_not_unique_leave_an_equilibrium_isolated():
    m = pyo.ConcreteModel()
    m.firm = Agent()
    m.firm.x, m.firm.y = pyo.Var(), pyo.Var()
    m.firm.limits = pyo.Constraint([1, 2, 3], rule=lambda b, k: b.x + k * b.y <= 0)
    m.firm.loss = pyo.Objective(expr=(m.firm.x - 1) ** 2 + (m.firm.y - 2) ** 2)
    table = equilibria(m)
    assert table.attrs["complete"] and table.to_numpy(float).round(9).tolist() == [[0, 0, 1]]


def test_weighted_pairs_and_logarithms_fix_their_sides():
    """One buyer spends 6 on a good from two sellers, at a cost of 2."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None))
    program = m.clone()
    m.price = pyo.Var()
    m.profit = Complementarity([0, 1], rule=lambda m, j: complements(m.x[j] >= 0, m.price <= 2))
    total = sum(m.x.values())
    m.spend = WeightedComplementarity(expr=weighted_complements(m.price >= 0, total >= 0, 6))
    np.testing.assert_allclose(solution_ranges(m), [[0, 3], [0, 3], [2, 2]], atol=1e-8)
    total = sum(program.x.values())
    program.loss = pyo.Objective(expr=2 * total - 6 * pyo.log(total))
    np.testing.assert_allclose(solution_ranges(program), [[0, 3], [0, 3]], atol=1e-8)


def test_weighted_pairs_that_are_not_monotone_are_searched():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.pair = WeightedComplementarity(expr=weighted_complements(m.x >= 0, m.x <= 3, 2))
    table = equilibria(m)
    assert table.x.tolist() == pytest.approx([1, 2]) and not table.attrs["complete"]
    with pytest.raises(ModelError, match=r"weighted pairs.*equilibria\(model\)"):
        solution_ranges(m)


def test_a_monotone_market_is_recognised_whatever_its_rows_are_multiplied_by():
    """Demand depends on the last period's price, so no scaling makes the matrix symmetric."""
    periods = 1100
    slopes = np.random.default_rng(0).uniform(1, 2, periods).tolist()
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, periods - 1)
    m.sales, m.price = pyo.Var(m.t), pyo.Var(m.t)
    m.profit = Complementarity(
        m.t, rule=lambda m, t: complements(m.sales[t] >= 0, 1e3 * (1 - m.price[t]) >= 0)
    )
    m.demand = pyo.Constraint(
        m.t,
        rule=lambda m, t: (
            m.price[t] + 0.3 * m.price[(t - 1) % periods] + slopes[t] * m.sales[t] == 9
        ),
    )
    table = equilibria(m, [m.sales])
    assert table.attrs["complete"] and table.isolated.item()
    np.testing.assert_allclose(table.to_numpy(float)[0, :-1], 7.7 / np.array(slopes))


def test_a_model_too_large_to_enumerate_is_searched_and_has_no_ranges():
    m = lcp(-np.eye(400), np.ones(400))
    table = equilibria(m, most=2)
    assert len(table) == 2 and not table.attrs["complete"] and table.isolated.all()
    assert np.isin(table.to_numpy(float).round(9), [0, 1]).all()
    with pytest.raises(ModelError, match=r"too large.*more than \d+ limits"):
        solution_ranges(m)


def test_a_market_that_is_monotone_only_without_its_demand_variables():
    """Each of 12 regions supplies the others at one cost, so only prices are determined."""
    m = pyo.ConcreteModel()
    m.r = pyo.RangeSet(0, 11)
    m.flow, m.price, m.demand = pyo.Var(m.r, m.r), pyo.Var(m.r), pyo.Var(m.r)

    @m.Constraint(m.r)
    def demands(m, j):
        return m.demand[j] == 80 - m.price[j] + 0.1 * m.price[(j + 1) % 12]

    m.markets = Complementarity(
        m.r, rule=lambda m, j: complements(m.price[j] >= 0, sum(m.flow[:, j]) >= m.demand[j])
    )
    m.routes = Complementarity(
        m.r,
        m.r,
        rule=lambda m, i, j: complements(m.flow[i, j] >= 0, sum(m.flow[i, :]) >= m.price[j]),
    )
    assert "convex set" in equilibria(m).attrs["message"]
    ranges = solution_ranges(m, [m.price[0], m.flow[0, 1]])
    np.testing.assert_allclose(ranges, [[80 / 1.9, 80 / 1.9], [0, 80 / 1.9]], atol=1e-7)


@pytest.mark.parametrize("has_agent", [False, True])
def test_a_plant_whose_cost_equals_the_price_may_run_at_any_level(has_agent):
    m = pyo.ConcreteModel()
    m.firm = Agent() if has_agent else pyo.Block()
    m.firm.output = output = pyo.Var([5, 10], bounds=(0, 50))
    m.firm.profit = pyo.Objective(expr=sum((10 - c) * output[c] for c in output), sense="maximize")
    m.cost = pyo.Expression(expr=output[5] * (5 - output[10]))
    m.unused = pyo.Var(bounds=(1, None), initialize=3)
    table = equilibria(m)
    assert not table.isolated.item() and "output[10]" in table.attrs["message"]
    ranges = solution_ranges(m, [output, m.cost, m.unused])
    np.testing.assert_allclose(ranges, [[50, 50], [0, 50], [-2250, 250], [1, np.inf]])
    output[10].fix(0)
    assert equilibria(m).isolated.item()


def test_a_tiny_plant_that_ties_with_a_huge_one():
    m = pyo.ConcreteModel()
    m.price, m.output = pyo.Var(), pyo.Var([1e-4, 1e6])
    m.profit = Complementarity(
        [1e-4, 1e6], rule=lambda m, k: complements(pyo.inequality(0, m.output[k], k), 10 - m.price)
    )
    m.clearing = pyo.Constraint(expr=sum(m.output.values()) == 5e5)
    np.testing.assert_allclose(solution_ranges(m, [m.output[1e-4]]), [[0, 1e-4]], atol=1e-10)


def test_a_fixed_variables_pair_that_fails_is_reported():
    m = merit_order()
    m.output[25].fix(20)
    assert "profit[25]" in equilibria(m).attrs["message"]
    with pytest.warns(UserWarning, match=r"drops out.*profit\[25\]"):
        assert solution_ranges(m).loc["price"].tolist() == [10, 10]


def test_side_conditions_remove_equilibria():
    m = coordination()
    assert equilibria(m).x.tolist() == [0, 0.5, 1]
    m.side = pyo.Constraint(expr=m.x >= 0.2)
    assert equilibria(m).x.tolist() == [0.5, 1]
    assert solution_ranges(m).loc["x"].tolist() == [0.5, 1]
    market = merit_order()
    market.price.setub(11)
    assert solution_ranges(market).loc["price"].tolist() == pytest.approx([10, 11])


def test_a_bound_is_a_limit_only_if_asked_for_or_if_nothing_else_solves_the_model():
    m = coordination()
    m.x.setlb(0.2)
    table = equilibria(m)
    assert table.x.tolist() == [0.5, 1] and "bounds_as_limits" in table.attrs["message"]
    assert equilibria(m, bounds_as_limits=True).x.tolist() == [0.2, 0.5, 1]
    m.x.bounds = (0.2, 0.3)
    table = equilibria(m)
    assert table.x.tolist() == [0.2] and "tighter limits" in table.attrs["message"]
    with pytest.warns(UserWarning, match="tighter limits"):
        assert solution_ranges(m).loc["x"].tolist() == [0.2, 0.2]


@pytest.mark.parametrize("m", [merit_order(101), lcp([[-1, 2], [2, -5]], [-1, 1.5])])
def test_a_model_without_an_equilibrium(m):
    table = equilibria(m)
    assert table.empty and table.attrs["complete"] and table.columns[-1] == "isolated"
    with pytest.raises(ModelError, match="no equilibrium"):
        solution_ranges(m)


def test_an_objective_does_not_choose_but_a_leader_is_refused():
    m = coordination()
    m.isolated = pyo.Objective(expr=m.x**2)
    assert equilibria(m, [m.isolated])["isolated (output)"].tolist() == [0, 0.25, 1]
    m.tax = pyo.Var(bounds=(0, 1))
    m.isolated.expr += m.tax
    for function in (equilibria, solution_ranges):
        with pytest.raises(ModelError, match="fix the leader's variables"):
            function(m)


def test_a_limit_ends_the_list_and_its_claim():
    m = lcp(-np.eye(3), np.ones(3))
    assert equilibria(m, most=8).attrs["complete"]
    table = equilibria(m, most=7)
    assert len(table) == 7 and table.isolated.all()
    assert not table.attrs["complete"] and "most=7" in table.attrs["message"]
    table = equilibria(m, time_limit=0)
    assert not table.attrs["complete"] and "time_limit" in table.attrs["message"]
    with pytest.warns(UserWarning, match="time_limit"):
        assert solution_ranges(m, time_limit=0).isna().all(axis=None)
    table = equilibria(merit_order(), callback=lambda _: True)
    assert not table.attrs["complete"] and "interrupted" in table.attrs["message"]


def test_ranges_over_a_million_equilibria():
    ranges = solution_ranges(lcp(-np.eye(20), np.arange(1, 21)))
    np.testing.assert_allclose(ranges, np.column_stack([np.zeros(20), np.arange(1, 21)]))


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"most": 0}, "most must be"),
        ({"most": 2.5}, "most must be"),
        ({"time_limit": "1"}, "time_limit must be"),
        ({"outputs": ["prize"]}, "Did you mean 'price'"),
        ({"toll": 1e-9}, "toll"),
        ({"x0": [1]}, "initial values"),
    ],
)
def test_bad_arguments(arguments, match):
    with pytest.raises(ModelError, match=match):
        equilibria(merit_order(), **arguments)
