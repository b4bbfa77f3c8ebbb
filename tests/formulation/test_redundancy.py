"""The choice of the condition that Walras's law makes redundant."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, complements


@pytest.mark.parametrize("has_incomes", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_equation_that_fixes_the_price_level_is_not_set_aside(seed, has_incomes):
    rng = np.random.default_rng(seed)
    tastes, owned = rng.uniform(0.2, 1, (2, 3, 6)) ** 3
    sigma = rng.uniform(0.5, 2, (3, 1))

    def demand(prices, incomes):
        wanted = tastes * prices**-sigma
        return (incomes / (wanted @ prices)) @ wanted

    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(6), initialize=1)
    prices = np.array(list(m.p.values()))
    incomes = worth = owned @ prices
    if has_incomes:
        m.income = pyo.Var(range(3), initialize=3)
        m.budget = pyo.Constraint(range(3), rule=lambda m, i: m.income[i] == worth[i])
        incomes = np.array(list(m.income.values()))
    excess = owned.sum(axis=0) - demand(prices, incomes)
    m.market = Complementarity(range(6), rule=lambda m, j: complements(m.p[j] >= 0, excess[j] >= 0))
    m.level = pyo.Constraint(expr=prices.sum() == 6)

    report = pyo.SolverFactory("wlcp_pc").solve(m).solver
    found = np.array([price.value for price in prices])
    assert_allclose(demand(found, owned @ found), owned.sum(axis=0), rtol=1e-7)
    assert found.sum() == pytest.approx(6)
    assert "level" not in report.message
    assert report.iterations <= 20


@pytest.mark.parametrize("endowment", [1e-4, 1, 1e4, 1e8])
def test_prices_on_the_simplex_with_every_market_as_a_pair_in_any_units(endowment):
    """One Cobb-Douglas consumer owns as much of each good, so the prices are the budget shares."""
    shares = [0.3, 0.7]
    m = pyo.ConcreteModel()
    m.p = pyo.Var([0, 1], initialize=1)
    income = endowment * (m.p[0] + m.p[1])
    m.markets = Complementarity(
        [0, 1], rule=lambda m, g: complements(m.p[g] >= 0, endowment >= shares[g] * income / m.p[g])
    )
    m.simplex = pyo.Constraint(expr=m.p[0] + m.p[1] == 1)
    pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(m))
    assert_allclose([m.p[0].value, m.p[1].value], shares)
