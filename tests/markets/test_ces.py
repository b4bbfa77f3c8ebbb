"""CES and Cobb-Douglas markets, checked by each buyer's first-order conditions."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx

import wlcp_plugin as wl
from wlcp_plugin.markets import ces_newton
from wlcp_plugin.pyomo import fisher_model

RNG = np.random.default_rng(0)
VALUES = RNG.uniform(0.1, 1, (7, 5)) * (RNG.random((7, 5)) < 0.8)
BUDGETS, SUPPLIES = RNG.uniform(1, 100, 7), RNG.uniform(0.5, 2, 5)


def market(sigma, values=VALUES):
    return wl.FisherMarket(values, BUDGETS, SUPPLIES, "ces", sigma)


@pytest.mark.parametrize("sigma", [0.05, 0.5, 0.999, 1, 3, 40])
def test_every_buyer_equates_marginal_utility_per_unit_of_money(sigma):
    found = market(sigma).solve()
    assert found.status == "solved", found.message
    x, prices = found.allocation, found.prices
    assert x.sum(axis=0) == approx(SUPPLIES) and x @ prices == approx(BUDGETS)
    for v, bundle in zip(VALUES, x, strict=True):
        bought = v > 0
        assert np.ptp(np.log(v[bought] / prices[bought]) - np.log(bundle[bought]) / sigma) < 1e-8
        assert not bundle[~bought].any()


def test_utilities_and_the_closed_form_of_cobb_douglas():
    found = wl.FisherMarket(VALUES, BUDGETS, SUPPLIES, "cobb-douglas").solve()
    shares = VALUES / VALUES.sum(axis=1, keepdims=True)
    assert found.prices == approx(BUDGETS @ shares / SUPPLIES)
    assert found.utilities == approx((found.allocation**shares).prod(axis=1))
    found = market(3).solve()
    assert found.utilities == approx((VALUES * found.allocation ** (2 / 3)).sum(axis=1) ** 1.5)


def test_a_large_elasticity_nears_the_linear_market():
    linear = wl.FisherMarket(VALUES, BUDGETS, SUPPLIES).solve()
    assert market(1e4).solve().prices == approx(linear.prices, rel=2e-3)


def test_idle_buyers_unwanted_goods_sparse_input_and_a_start():
    values = sp.csr_array([[1.0, 2, 0, 0], [2, 1, 0, 0], [0, 0, 1, 0]])
    idle = wl.FisherMarket(values, [1, 1, 0], utility="ces", elasticity=2)
    found = idle.solve()
    assert found.prices == approx([1, 1, 0, 0]) and found.utilities[2] == 0
    assert idle.solve(x0=[5, 0.1, 1, 1]).prices == approx(found.prices)
    solved = fisher_model(idle)
    pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(solved))
    assert solved.price[0].value == approx(1)


@pytest.mark.parametrize("sigma", [0.4, 1, 3])
def test_validation_and_the_pyomo_model(sigma):
    report, found = wl.validate(market(sigma)), market(sigma).solve()
    assert [row.verdict for row in report.rows] == ["valid", "agrees"], report
    assert not wl.validate(market(sigma), [], x=market(1.01 * sigma).solve()).ok
    m = fisher_model(market(sigma))
    m.budget[0], m.supply[1] = 3 * BUDGETS[0], 0.5 * SUPPLIES[1]
    pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(m))
    budgets, supplies = ([pyo.value(v) for v in p.values()] for p in (m.budget, m.supply))
    found = wl.FisherMarket(VALUES, budgets, supplies, "ces", sigma).solve()
    assert [price.value for price in m.price.values()] == approx(found.prices)
    assert [pyo.value(utility) for utility in m.utility.values()] == approx(found.utilities)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"utility": "ces"}, "needs one positive, finite elasticity"),
        ({"utility": "ces", "elasticity": 0}, "'leontief' and 'linear'"),
        ({"elasticity": 2}, "Only the utility 'ces'"),
        ({"utility": "ces", "elasticity": 2, "supplies": [1, 0]}, "good 1 has a supply of 0"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(wl.ModelError, match=message):
        wl.FisherMarket([[1, 2]], **arguments)


@pytest.mark.parametrize("sigma", [0.05, 4, 60])
@pytest.mark.parametrize(
    ("shape", "density"), [((80, 80), 1), ((300, 3), 1), ((3, 300), 1), ((300, 300), 0.01)]
)
def test_markets_of_any_shape_clear_without_the_backend(shape, density, sigma):
    rng = np.random.default_rng(1)
    values = rng.lognormal(0, 1, shape) * (rng.random(shape) < density) + np.eye(*shape)
    budgets = rng.lognormal(0, 1, shape[0])
    found = wl.FisherMarket(values, budgets, utility="ces", elasticity=sigma).solve()
    assert {entry.method for entry in found.history} == {"inexact Newton"}
    ratios = values / found.prices
    wanted = (ratios / ratios.max(axis=1, keepdims=True)) ** sigma
    assert (budgets / (wanted @ found.prices)) @ wanted == approx(1, rel=1e-9)


@pytest.mark.parametrize("sigma", [0.3, 1, 8])
def test_another_backend_finds_the_same_prices(sigma):
    found = market(sigma).solve(backend="pc_short_step")
    assert found.status == "solved"
    assert "inexact Newton" not in {entry.method for entry in found.history}
    assert found.prices == approx(market(sigma).solve().prices)


def test_the_backend_takes_over_where_inexact_steps_fall_short(monkeypatch):
    monkeypatch.setattr(ces_newton, "_MAX_STEPS", 1)
    found = market(8).solve()
    assert found.status == "solved"
    assert found.history[0].method == "inexact Newton" != found.history[-1].method
    assert [entry.iteration for entry in found.history] == list(range(1, found.iterations + 1))


def test_limits_the_callback_and_the_log(capsys):
    hard = market(40)
    stopped = hard.solve(max_iter=2)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", 2)
    assert hard.solve(time_limit=0).status == "time_limit"
    stopped = hard.solve(callback=lambda entry: entry.iteration == 3)
    assert (stopped.status, stopped.iterations) == ("interrupted", 3)
    with pytest.raises(ZeroDivisionError):
        hard.solve(callback=lambda _: 1 / 0)
    found = hard.solve(verbose=True)
    assert capsys.readouterr().out.count("inexact Newton") == found.iterations
    assert hard.solve(x0=found, max_iter=0).status == "solved"


def test_buyers_may_list_their_goods_in_any_order():
    rows = {"ann": {"tea": 1.0, "jam": 3.0}, "bob": {"jam": 1.0, "tea": 2.0}}
    found = wl.FisherMarket(rows, utility="ces", elasticity=2).solve()
    in_order = wl.FisherMarket([[1, 3], [2, 1]], utility="ces", elasticity=2).solve()
    assert [found.prices["tea"], found.prices["jam"]] == approx(in_order.prices)
    assert {entry.method for entry in found.history} == {"inexact Newton"}
