"""`fisher_model`, and the agreement of every route to a market's prices."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.mpec import ComplementarityList, complements
from pytest import approx

from tests.markets.economics import UTILITIES, random_market, worst_error
from tests.pyomo.models import solve, values
from wlcp_plugin import FisherMarket, ModelError
from wlcp_plugin.cvxpy import WLCP_PC
from wlcp_plugin.pyomo import WeightedComplementarity, fisher_model, weighted_complements

RNG = np.random.default_rng(0)
V, BUDGETS, SUPPLIES = RNG.random((7, 5)), RNG.uniform(0.1, 1.1, 7), RNG.uniform(0.5, 2, 5)
BUYERS, GOODS = map(range, V.shape)
DICTS = {"ann": {"tea": 2, "jam": 1}, "bob": {"tea": 0, "jam": 3}, "cy": {"jam": 1}}


def answer(m):
    solve(m)
    allocation = [pyo.value(amount) for amount in m.allocation.values()]
    return SimpleNamespace(
        prices=values(m.price), allocation=np.reshape(allocation, (len(m.buyers), -1))
    )


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("kind", ["uniform", "integer", "all equal", "sparse", "identical buyers"])
def test_the_model_solves_to_an_equilibrium(kind, utility):
    for seed in range(3):
        market = (*random_market(kind, seed, 8, 6), utility)
        m = fisher_model(FisherMarket(*market))
        assert worst_error(answer(m), *market) <= 1e-8
        utilities = [pyo.value(m.utility[i]) for i in m.buyers]
        assert utilities == approx(FisherMarket(*market).solve().utilities, rel=1e-7)


@pytest.mark.parametrize("utility", UTILITIES)
def test_params_can_be_edited(utility):
    valuations, budgets, supplies = V.copy(), BUDGETS.copy(), SUPPLIES.copy()
    valuations[0, 1] = 0
    m = fisher_model(FisherMarket(valuations, budgets, supplies, utility))
    solve(m)
    m = m.clone()
    m.valuation[0, 1] = valuations[0, 1] = 5.0
    m.budget[2] = budgets[2] = 3.0
    m.budget[3] = budgets[3] = 0.0
    m.supply[4] = supplies[4] = 0.2
    assert worst_error(answer(m), valuations, budgets, supplies, utility) <= 1e-8


@pytest.mark.parametrize("utility", UTILITIES)
def test_idle_buyers_and_unwanted_goods(utility):
    m = fisher_model(FisherMarket(sp.csr_array([[3, 0], [0, 0]]), [2, 0], utility=utility))
    solve(m)
    assert list(m.pairs) == [(0, 0)]
    assert values(m.price) == approx([2, 0])


@pytest.mark.parametrize(
    "valuations",
    [
        DICTS,
        pd.DataFrame(DICTS).T.fillna(0),
        {(name, 1): {(2, good): v for good, v in row.items()} for name, row in DICTS.items()},
        {"ann": {("tea", 1): 2, 7: 1}, ("bob", 2): {7: 3}},
        {("ann",): {("tea",): 2, ("jam", (1, 2)): 1}},
    ],
)
def test_labels_become_the_sets(valuations):
    market = FisherMarket(valuations)
    m = fisher_model(market)
    solve(m)
    prices = dict(market.solve().prices)
    assert {good: m.price[good].value for good in prices} == approx(prices)


def test_a_dict_market_has_the_pairs_that_were_written():
    m = fisher_model(FisherMarket(DICTS))
    assert list(m.pairs) == [(buyer, good) for buyer, row in DICTS.items() for good in row]


def test_only_a_market_is_taken():
    with pytest.raises(ModelError, match="takes a FisherMarket, not a dict"):
        fisher_model(DICTS)


def by_hand(style, cap=None):
    """The prices, if buyer 0 may take at most `cap` units in all."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(BUYERS, GOODS, domain=pyo.NonNegativeReals)
    m.u = pyo.Var(BUYERS, domain=pyo.NonNegativeReals)
    m.utility = pyo.Constraint(
        BUYERS, rule=lambda m, i: m.u[i] == sum(V[i, j] * m.x[i, j] for j in GOODS)
    )
    taken = sum(m.x[0, :])
    if style == "logarithm":
        m.supply = pyo.Constraint(GOODS, rule=lambda m, j: sum(m.x[:, j]) <= SUPPLIES[j])
        m.cap = pyo.Constraint(expr=taken <= cap if cap else pyo.Constraint.Skip)
        welfare = sum(BUDGETS[i] * pyo.log(m.u[i]) for i in BUYERS)
        m.welfare = pyo.Objective(expr=welfare, sense=pyo.maximize)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        solve(m)
        return [m.dual[m.supply[j]] for j in GOODS]

    m.p, m.beta, m.toll = pyo.Var(GOODS), pyo.Var(BUYERS, domain=pyo.NonNegativeReals), pyo.Var()
    m.pairs = ComplementarityList()
    for j in GOODS:
        m.pairs.add(complements(m.p[j] >= 0, sum(m.x[:, j]) <= SUPPLIES[j]))
        for i in BUYERS:
            cost = m.p[j] + (m.toll if cap and i == 0 else 0)
            m.pairs.add(complements(m.x[i, j] >= 0, cost >= V[i, j] * m.beta[i]))
    if cap:
        m.pairs.add(complements(m.toll >= 0, taken <= cap))
    if style == "product":
        m.spends = pyo.Constraint(BUYERS, rule=lambda m, i: m.u[i] * m.beta[i] == BUDGETS[i])
    else:
        m.spends = WeightedComplementarity(
            BUYERS, rule=lambda m, i: weighted_complements(m.beta[i] >= 0, m.u[i] >= 0, BUDGETS[i])
        )
    solve(m)
    return values(m.p)


def through_cvxpy(utility, cap=None, solver=WLCP_PC):
    x, kept = cp.Variable(V.shape, nonneg=True), cp.Variable(len(V), nonneg=True)
    u = cp.min(x / V, axis=1) if utility == "leontief" else cp.sum(cp.multiply(V, x), axis=1)
    keeps_money = utility == "quasilinear"
    welfare = BUDGETS @ cp.log(u + kept) - cp.sum(kept) if keeps_money else BUDGETS @ cp.log(u)
    constraints = [cp.sum(x, axis=0) <= SUPPLIES] + ([cp.sum(x[0]) <= cap] if cap else [])
    cp.Problem(cp.Maximize(welfare), constraints).solve(solver=solver)
    return constraints[0].dual_value


@pytest.mark.parametrize("style", ["weighted", "product", "logarithm"])
def test_a_market_written_by_hand_has_the_same_prices(style):
    assert by_hand(style) == approx(FisherMarket(V, BUDGETS, SUPPLIES).solve().prices, rel=1e-9)


@pytest.mark.parametrize("utility", UTILITIES)
def test_cvxpy_gives_the_same_prices(utility):
    prices = FisherMarket(V, BUDGETS, SUPPLIES, utility).solve().prices
    assert through_cvxpy(utility) == approx(prices, rel=1e-9)
    assert through_cvxpy(utility, solver=cp.CLARABEL) == approx(prices, abs=1e-3)


def test_every_route_agrees_under_an_extra_constraint():
    cap, prices = 0.1, through_cvxpy("linear", 0.1)
    assert prices == approx(through_cvxpy("linear", cap, cp.CLARABEL), abs=1e-3)
    assert prices != approx(through_cvxpy("linear"), abs=1e-2)
    for style in ("weighted", "product", "logarithm"):
        assert by_hand(style, cap) == approx(prices, rel=1e-9)

    m = fisher_model(FisherMarket(V, BUDGETS, SUPPLIES))
    m.toll, m.cap = pyo.Var(), ComplementarityList()
    m.cap.add(complements(m.toll >= 0, sum(m.allocation[0, :]) <= cap))
    for j in m.goods:
        m.cost[0, j] += m.toll
    assert answer(m).prices == approx(prices, rel=1e-9)


@pytest.mark.parametrize("utility", ["linear", "quasilinear"])
def test_the_cheapest_of_prices_over_ten_decades_is_right(utility):
    market = FisherMarket(V * np.logspace(-5, 5, len(GOODS)), BUDGETS, SUPPLIES, utility)
    assert answer(fisher_model(market)).prices == approx(market.solve().prices, rel=1e-6, abs=0)
