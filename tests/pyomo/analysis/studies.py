"""Models with a Param in every place, and what separate solves say about them."""

import numpy as np
import pyomo.environ as pyo

from tests.pyomo import games
from tests.pyomo.models import attempt, model, pair
from wlcp_plugin.pyomo import WeightedComplementarity, weighted_complements


def with_params(m, **values):
    for name, value in values.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    return m


def linear():
    m = model("q", "p", "r", "u", "v", "total")
    with_params(m, tax=0.0, cost=2.0, cap=3.0, demand=20.0, budget=6.0, size=2.0, floor=1.0)
    m.shift = pyo.Var(initialize=0.5)
    m.shift.fix()
    m.r.bounds = (0, m.cap + 1)
    m.supply = pyo.Expression(expr=m.q + m.r / m.size + np.float64(0.5) * m.shift)
    m.first = pair(pyo.inequality(0, m.q, m.cap), m.cost * (1 + m.tax) + m.q - m.p)
    m.second = pair(m.r >= 0, m.cost**2 + m.tax * m.supply + m.r >= (1 - m.tax) * m.p)
    m.clearing = pair(m.p >= m.floor, m.supply >= m.demand - m.p)
    m.spend = WeightedComplementarity(expr=weighted_complements(m.u >= 0, m.v >= 0, m.budget))
    m.tie = pyo.Constraint(expr=m.v - m.u - m.p / 10 == m.floor)
    m.sum = pyo.Constraint(expr=m.size * m.total == m.u + m.supply)
    m.revenue = pyo.Expression(expr=m.tax * m.p * m.r + pyo.sqrt(m.cost * m.q))
    return m


def nonlinear():
    m = with_params(model("q", "p"), elasticity=1.0, scale=40.0, tax=0.0, regime=1.0)
    cost = pyo.Expr_if(m.regime >= 0.5, 2 + m.q, pyo.exp(m.q / 4))
    m.profit = pair(m.q >= 0, cost + m.tax * m.q**2 >= m.p)
    m.clearing = pair(m.p >= 0, m.q >= m.scale / m.p**m.elasticity)
    m.spending = pyo.Expression(expr=m.p * m.q)
    return m


def program():
    m = with_params(model("x", "y", "z", bounds=(0, None)), a=1.0, b=0.0, income=8.0, power=2.0)
    m.z.setub(m.a / 4)
    m.utility = games.maximise(
        m.a * pyo.log(m.x) + 3 * pyo.log(m.y + m.b) + m.z - m.b * m.x**m.power
    )
    m.budget = pyo.Constraint(expr=m.x + (2 + m.b) * m.y + m.z <= m.income)
    return m


def agents():
    m = with_params(games.price_takers(), tax=0.0, quota=7.0, power=2.0)
    m.old.profit.expr = (m.price - m.tax) * m.old.q - m.old.q**m.power - m.tax * m.old.q**2
    m.limit = games.SharedConstraint(expr=m.old.q + (1 + m.tax) * m.new.q <= m.quota)
    return m


def consumers():
    m = games.exchange("product", markets="pairs")
    with_params(m, tariff=0.0, share=0.2)
    x = m.consumer[0].x
    m.consumer[0].utility.expr = m.share * pyo.log(x[0]) + pyo.log(x[1] - m.tariff) + pyo.log(x[2])
    return m


def separately(build, scenario, names, **settings):
    """The named quantities after a solve of their own; NaN if that fails."""
    m = build()
    for name, value in scenario.items():
        m.find_component(name).value = value
    results = attempt(m, load_solutions=False, **settings)
    if not pyo.check_optimal_termination(results):
        return np.full(len(names), np.nan)
    m.solutions.load_from(results)
    return np.array([pyo.value(m.find_component(name)) for name in names])
