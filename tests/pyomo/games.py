"""Small models of agents whose equilibria are known."""

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.pyomo import Agent, SharedConstraint

COSTS = np.array([10.0, 20.0, 25.0, 70.0])
TASTES = np.array([[2.0, 1.0, 0.5], [1.0, 3.0, 1.0], [1.0, 1.0, 4.0], [3.0, 1.0, 1.0]])
BUDGETS = np.array([1.0, 2.0, 3.0, 4.0])
SHARES = np.array([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
ENDOWMENTS = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 4.0]])


def with_suffixes(m):
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def maximise(expression):
    return pyo.Objective(expr=expression, sense=pyo.maximize)


def lone(objective, start=None, bounds=(None, None), size=1):
    """One agent, who minimises a function of its variables."""
    m = with_suffixes(pyo.ConcreteModel())
    m.a = Agent()
    m.a.x = pyo.Var(range(size), bounds=bounds, initialize=start)
    m.a.goal = pyo.Objective(expr=objective(*m.a.x.values()))
    return m


def cournot(price=lambda total: 100 - 2 * total, money=1.0):
    m = with_suffixes(pyo.ConcreteModel())
    m.cost = pyo.Param(range(4), initialize=dict(enumerate(COSTS)), mutable=True)
    m.q = pyo.Var(range(4), domain=pyo.NonNegativeReals)
    m.price = pyo.Expression(expr=price(sum(m.q.values())))
    m.firm = Agent(range(4))
    for f, firm in m.firm.items():
        firm.chooses(m.q[f])
        firm.profit = maximise(money * (m.price - m.cost[f]) * m.q[f])
    return m


def price_takers():
    """Supply p/2 + min(p - 1, 3) meets demand 20 - p, at p = 34/3."""
    m = with_suffixes(pyo.ConcreteModel())
    m.price, m.capacity = pyo.Var(), pyo.Param(initialize=3.0, mutable=True)
    m.old, m.new, m.buyer = Agent(), Agent(), Agent()
    for agent in (m.old, m.new, m.buyer):
        agent.q = pyo.Var(domain=pyo.NonNegativeReals)
    m.old.profit = maximise(m.price * m.old.q - m.old.q**2)
    m.new.loss = pyo.Objective(expr=m.new.q + m.new.q**2 / 2 - m.price * m.new.q)
    m.new.limit = pyo.Constraint(expr=m.new.q <= m.capacity)
    m.buyer.surplus = maximise((20 - m.buyer.q / 2 - m.price) * m.buyer.q)
    m.clearing = Complementarity(expr=complements(m.price >= 0, m.old.q + m.new.q >= m.buyer.q))
    return m


def fisher(with_budgets):
    """Consumers either keep to a budget, or weigh their utility's logarithm against its cost."""
    m, goods = with_suffixes(pyo.ConcreteModel()), range(TASTES.shape[1])
    m.price = pyo.Var(goods, domain=pyo.NonNegativeReals)
    m.consumer = Agent(range(len(BUDGETS)))
    for i, consumer in m.consumer.items():
        consumer.x = x = pyo.Var(goods, domain=pyo.NonNegativeReals)
        utility = pyo.log(sum(TASTES[i, j] * x[j] for j in goods))
        spent = sum(m.price[j] * x[j] for j in goods)
        consumer.goal = maximise(utility if with_budgets else BUDGETS[i] * utility - spent)
        if with_budgets:
            consumer.budget = pyo.Constraint(expr=spent <= BUDGETS[i])
    m.clearing = Complementarity(
        goods, rule=lambda m, j: complements(m.price[j] >= 0, sum(m.consumer[:].x[j]) <= 1)
    )
    return m


def exchange(utility="log", budget="<=", markets="equations", numeraire="fixed"):
    m, goods = with_suffixes(pyo.ConcreteModel()), range(3)
    m.price = pyo.Var(goods, domain=pyo.NonNegativeReals)
    m.consumer = Agent(range(2))
    for i, consumer in m.consumer.items():
        consumer.x = x = pyo.Var(goods, domain=pyo.NonNegativeReals)
        consumer.utility = maximise(
            sum(SHARES[i, j] * pyo.log(x[j]) for j in goods)
            if utility == "log"
            else pyo.prod(x[j] ** SHARES[i, j] for j in goods)
        )
        excess = sum(m.price[j] * (x[j] - ENDOWMENTS[i, j]) for j in goods)
        consumer.budget = pyo.Constraint(expr=excess <= 0 if budget == "<=" else excess == 0)
    spare = [ENDOWMENTS[:, j].sum() - sum(m.consumer[:].x[j]) for j in goods]
    if markets == "equations":
        m.clearing = pyo.Constraint(goods, rule=lambda m, j: spare[j] == 0)
    else:
        m.clearing = Complementarity(
            goods, rule=lambda m, j: complements(m.price[j] >= 0, spare[j] >= 0)
        )
    if numeraire == "fixed":
        m.price[0].fix(1.0)
    elif numeraire == "sum":
        m.level = pyo.Constraint(expr=sum(m.price.values()) == 1)
    return m


def exchange_prices():
    """With Cobb-Douglas demand, the markets are linear in the prices."""
    excess = SHARES.T @ ENDOWMENTS - np.diag(ENDOWMENTS.sum(axis=0))
    return np.append(1.0, np.linalg.solve(excess[1:, 1:], -excess[1:, 0]))


def river_basin():
    """Haurie and Krawczyk's three polluters, with two monitoring stations."""
    linear, quadratic, emitted = (0.10, 0.12, 0.15), (0.01, 0.05, 0.01), (0.50, 0.25, 0.75)
    reaching = ((6.5, 5.0, 5.5), (4.583, 6.250, 3.750))
    m = with_suffixes(pyo.ConcreteModel())
    m.limit = pyo.Param(initialize=100.0, mutable=True)
    m.x = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.firm = Agent(range(3))
    for j, firm in m.firm.items():
        firm.chooses(m.x[j])
        margin = 3 - 0.01 * sum(m.x.values()) - linear[j] - quadratic[j] * m.x[j]
        firm.profit = maximise(margin * m.x[j])
    m.pollution = SharedConstraint(
        range(2),
        rule=lambda m, s: sum(reaching[s][j] * emitted[j] * m.x[j] for j in m.x) <= m.limit,
    )
    return m
