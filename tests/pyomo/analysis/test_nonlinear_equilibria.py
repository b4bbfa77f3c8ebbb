"""`equilibria` on nonlinear models whose equilibria are known, or found by a scan."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from scipy.optimize import brentq

from examples.core_periphery import MU, SIGMA, are_stable, core_periphery
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import Agent, equilibria, solution_ranges


def equations(function, n=1):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    rows = function(*m.x.values())
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: rows[i] == 0)
    return m


def roots(function, grid):
    signs = np.sign([function(x) for x in grid])
    return [brentq(function, grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(signs))]


def income(prices, own):
    return 12 * prices[own] + prices[1 - own]


def excess_demand(prices, good, incomes=None):
    """Two CES consumers, each of whom owns much of the good that they prefer."""
    total = -13
    for own in (0, 1):
        weights = [4 if g == own else 1 for g in (0, 1)]
        spent = income(prices, own) if incomes is None else incomes[own]
        index = sum(weights[g] * prices[g] ** 0.8 for g in (0, 1))
        total += weights[good] * prices[good] ** -0.2 * spent / index
    return total


def exchange():
    m = pyo.ConcreteModel()
    m.p = pyo.Var([0, 1], initialize=1)
    m.income = pyo.Var([0, 1], initialize=13)
    m.incomes = pyo.Constraint([0, 1], rule=lambda m, h: m.income[h] == income(m.p, h))
    m.markets = Complementarity(
        [0, 1], rule=lambda m, g: complements(m.p[g] >= 0, excess_demand(m.p, g, m.income) <= 0)
    )
    return m


def test_kojima_and_shindo():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    a, b, c, d = m.x.values()
    rows = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    m.pairs = Complementarity(range(4), rule=lambda m, i: complements(m.x[i] >= 0, rows[i] >= 0))
    table = equilibria(m)
    expected = [[1, 0, 3, 0, True], [6**0.5 / 2, 0, 0, 0.5, True]]
    np.testing.assert_allclose(table.to_numpy(float), expected, atol=1e-8)
    assert table.attrs["complete"] is False and "nonlinear" in table.attrs["message"]
    assert a.value is None
    with pytest.raises(ModelError, match=r"nonlinear. equilibria\(model\)"):
        solution_ranges(m)


def test_kehoe():
    activities = np.array([[6, -1], [-1, 3], [-4, -1], [-1, -1]])
    endowments = np.array([5, 5, 40, 40])
    shares = np.array(
        [
            [0.52, 0.86, 0.5, 0.06],
            [0.4, 0.1, 0.2, 0.25],
            [0.04, 0.02, 0.2975, 0.0025],
            [0.04, 0.02, 0.0025, 0.6875],
        ]
    )
    m = pyo.ConcreteModel()
    m.p, m.y = pyo.Var(range(4), initialize=1), pyo.Var(range(2), initialize=1)
    p, y = np.array(list(m.p.values())), np.array(list(m.y.values()))
    surplus = endowments + activities @ y - shares @ (endowments * p) / p
    m.markets = Complementarity(range(4), rule=lambda m, g: complements(p[g] >= 0, surplus[g] >= 0))
    m.profits = Complementarity(
        range(2), rule=lambda m, k: complements(y[k] >= 0, activities[:, k] @ p <= 0)
    )
    m.p[0].fix(1)
    prices = equilibria(m, [m.p]).to_numpy(float)[:, :4]
    published = [[0.27514, 0.25, 0.30865, 0.16621], [0.25] * 4, [0.15942, 0.25, 0.03865, 0.55193]]
    np.testing.assert_allclose(prices / prices.sum(axis=1, keepdims=True), published, atol=1e-5)


@pytest.mark.parametrize("has_numeraire", [True, False])
def test_exchange_economy(has_numeraire):
    m = exchange()
    if has_numeraire:
        m.p[0].fix(1)
    table = equilibria(m)
    expected = roots(lambda p: excess_demand([1, p], 1), np.geomspace(1e-3, 2e3, 200))
    assert sorted(table["p[1]"] / table["p[0]"]) == pytest.approx(expected) and len(expected) == 3
    assert table.isolated.tolist() == [has_numeraire] * 3


@pytest.mark.parametrize(("trade_cost", "stable"), [(1.5, "+-+"), (1.7, "+-+-+"), (2.1, "+")])
def test_core_periphery(trade_cost, stable):
    freeness = np.where(np.eye(2), 1, trade_cost ** (1 - SIGMA))

    def advantage(share):
        workers = np.array([share, 1 - share])
        wages = np.ones(2)
        for _ in range(300):
            index = (freeness @ (workers * wages ** (1 - SIGMA))) ** (1 / (1 - SIGMA))
            income = MU * workers * wages + (1 - MU) / 2
            wages = (freeness @ (income * index ** (SIGMA - 1))) ** (1 / SIGMA)
        return np.subtract(*wages * index**-MU)

    corners = [0, 1] if advantage(1) > 0 else []
    m = core_periphery(trade_cost)
    shares = equilibria(m, [m.share]).share
    assert shares.tolist() == pytest.approx(
        sorted(corners + roots(advantage, np.linspace(0, 1, 8)))
    )
    assert are_stable(m, shares).tolist() == [sign == "+" for sign in stable]


def test_a_stationary_point_is_no_equilibrium_if_an_agent_can_do_better():
    """Of the nine stationary points, four are local optima for both, and two are global ones."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-2, 2))
    m.player = Agent([0, 1])
    for i, player in m.player.items():
        player.chooses(m.x[i])
        player.loss = pyo.Objective(expr=(m.x[i] ** 2 - 1) ** 2 - 0.4 * m.x[0] * m.x[1])
    expected = 1.1**0.5 * np.array([[-1, -1], [1, 1]])
    np.testing.assert_allclose(equilibria(m).to_numpy(float)[:, :2], expected)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: [x**3], [0]),
        (lambda x: [(x * x - 2 * x + 1) * (x - 3)], [1, 3]),
        (lambda x: [(x - 1) * (x - 1.0001)], [1, 1.0001]),
        (lambda x: [(x + 3e6) * (x - 1e-3) * (x - 1e6)], [-3e6, 1e-3, 1e6]),
    ],
)
def test_multiple_close_and_far_roots_are_each_listed_once_as_isolated(function, expected):
    table = equilibria(equations(function))
    assert table["x[0]"].tolist() == pytest.approx(expected, abs=1e-6) and table.isolated.all()


def test_a_circle_is_one_row_and_a_point_beside_it_another():
    table = equilibria(
        equations(lambda x, y: [(x * x + y * y - 1) * (x - 3), (x * x + y * y - 1) * (y - 2)], 2)
    )
    assert table.isolated.tolist() == [False, True]
    assert np.hypot(table["x[0]"], table["x[1]"]).tolist() == pytest.approx([1, 13**0.5])


def test_a_price_that_can_move_by_a_thousandth_is_not_isolated():
    m = pyo.ConcreteModel()
    m.price, m.output = pyo.Var(), pyo.Var([0, 1])
    costs = [10 + 1e-3 * m.output[0] ** 2, 12.51]
    m.profit = Complementarity(
        [0, 1],
        rule=lambda m, g: complements(pyo.inequality(0, m.output[g], 50), costs[g] - m.price),
    )
    m.clearing = pyo.Constraint(expr=sum(m.output.values()) == 50)
    assert equilibria(m).isolated.tolist() == [False]


def test_no_equilibrium_is_found_but_none_is_proved_absent():
    table = equilibria(equations(lambda x: [x * x + 1]))
    assert table.empty and not table.attrs["complete"] and "rows[0]" in table.attrs["message"]


def test_most_and_ctrl_c_end_a_search_with_what_it_has():
    m = equations(lambda x: [pyo.sin(x)])
    table = equilibria(m, most=3)
    assert len(table) == 3 and "most=3" in table.attrs["message"]
    calls = []

    def press_ctrl_c(_):
        calls.append(None)
        if len(calls) == 30:
            raise KeyboardInterrupt

    table = equilibria(m, callback=press_ctrl_c)
    assert "interrupted" in table.attrs["message"] and len(calls) == 30
    assert len(table) and np.abs(np.sin(table["x[0]"])).max() < 1e-8
