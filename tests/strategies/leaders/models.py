"""Leaders' problems with known answers."""

import pyomo.environ as pyo

from tests.pyomo.models import attempt, model, pair
from wlcp_plugin.pyomo import Agent


def taxed_market(money=1):
    """The quantity is (8 - tax) / 2, so the revenue is largest at a tax of 4."""
    m = model("q", "p", "tax")
    m.tax.bounds, m.demand = (0, 10 * money), pyo.Param(initialize=10.0, mutable=True)
    m.profit = pair(m.q >= 0, money * (2 + m.q) + m.tax >= m.p)
    m.clearing = pair(m.p >= 0, m.q >= m.demand - m.p / money)
    m.revenue = pyo.Objective(expr=m.tax * m.q, sense=pyo.maximize)
    return m


def taxed_cournot(price=lambda total: 100 - total):
    """With linear demand each firm sells (90 - tax) / 3, so the revenue is largest at 45."""
    m = model("tax", bounds=(0, 100))
    m.q = pyo.Var([0, 1], domain=pyo.NonNegativeReals)
    m.firm, total = Agent([0, 1]), sum(m.q.values())
    for f, firm in m.firm.items():
        firm.chooses(m.q[f])
        firm.profit = pyo.Objective(expr=(price(total) - 10 - m.tax) * m.q[f], sense=pyo.maximize)
    m.revenue = pyo.Objective(expr=m.tax * total, sense=pyo.maximize)
    return m


def optimum(m, claim="optimal", **settings):
    results = attempt(m, **settings)
    assert results.solver.termination_condition == claim, results.solver.message
    return results


def local_optimum(m, **settings):
    return optimum(m, "locallyOptimal", **settings)
