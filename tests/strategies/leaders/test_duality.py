"""The proofs that rest on strong duality, against brute force."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import nnls

from tests.pyomo.models import attempt
from tests.strategies.leaders.binary_leaders import Bystanders, RandomBinary, Roads, inner
from tests.strategies.leaders.models import optimum, taxed_cournot
from wlcp_plugin.pyomo import Agent


class Cournot:
    """One tax on the emissions of four firms in six markets. A firm's cost grows with its total."""

    def __init__(self, seed, crowding, weight_of_consumers):
        rng = np.random.default_rng(seed)
        self.intercepts = rng.uniform(60, 120, 6)
        self.slopes = rng.uniform(0.5, 2, 6)
        self.costs = rng.uniform(5, 40, (4, 6))
        self.emissions = rng.uniform(0.7, 1.3, 4)
        self.crowding = crowding
        self.weight = weight_of_consumers

    def goal(self, tax, sales):
        surplus = inner(self.slopes / 2, sales.sum(axis=0) ** 2)
        return tax * inner(self.emissions, sales.sum(axis=1)) + self.weight * surplus

    def model(self):
        m = pyo.ConcreteModel()
        m.tax = pyo.Var(bounds=(0, 100))
        m.sales = pyo.Var(range(4), range(6), bounds=(0, None))
        sales = np.array(list(m.sales.values()), dtype=object).reshape(4, 6)
        prices = self.intercepts - self.slopes * sales.sum(axis=0)
        m.firm = Agent(range(4))
        for f, firm in m.firm.items():
            firm.chooses(list(sales[f]))
            total = sum(sales[f])
            spent = float(self.emissions[f]) * m.tax * total + self.crowding * total**2
            profit = sum((prices - self.costs[f]) * sales[f]) - spent
            firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        m.goal = pyo.Objective(expr=self.goal(m.tax, sales), sense=pyo.maximize)
        return m

    def value(self, tax):
        """The equilibrium minimises the game's potential, which is a least-squares problem."""
        hessian = np.kron(np.eye(4) + 1, np.diag(self.slopes))
        hessian += 2 * self.crowding * np.kron(np.eye(4), np.ones((6, 6)))
        margins = self.intercepts - self.costs - tax * self.emissions[:, None]
        root = np.linalg.cholesky(hessian)
        sales = nnls(root.T, np.linalg.solve(root, margins.ravel()))[0]
        return self.goal(tax, sales.reshape(4, 6))


@pytest.mark.parametrize(("seed", "crowding", "weight"), [(0, 0, 0), (1, 0.2, 0), (2, 0, 0.5)])
def test_a_tax_on_cournot_firms_in_several_markets(seed, crowding, weight):
    case = Cournot(seed, crowding, weight)
    seen = []
    optimum(m := case.model(), options={"callback": seen.append})
    assert m.goal() == approx(case.value(m.tax()))
    assert m.goal() >= max(map(case.value, np.linspace(0, 100, 500))) * (1 - 1e-6)
    # Only a convex objective's branches are finished by this method.
    assert "active set" in {entry.method for entry in seen}


@pytest.mark.parametrize(("closes", "budget"), list(product((True, False), (1, 2))))
def test_an_attack_on_roads_is_proved_in_a_few_steps(closes, budget):
    case = Roads(budget, budget, closes, unit=28.7562209)
    optimum(m := case.model(), options={"max_iter": 12})
    hit = [r for r, variable in m.hit.items() if variable.value]
    assert m.goal() == approx(case.best())
    assert m.goal() == approx(case.value(hit))


@pytest.mark.parametrize("seed", range(24))
def test_binary_choices_over_a_random_linear_follower(seed):
    money, volume = [(1, 1), (1e4, 1e-2), (1e-3, 1e4)][seed % 3]
    case = RandomBinary(seed, money, volume)
    best = case.best()
    results = attempt(m := case.model())
    expected = {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
    assert results.solver.termination_condition == expected
    if expected == "optimal":
        assert m.goal() == approx(best, abs=1e-6)


@pytest.mark.parametrize("seed", [68, 88, 102])
def test_a_duality_gap_over_many_decades_cuts_off_no_point(seed):
    case = Bystanders(seed)
    optimum(m := case.model())
    assert m.goal() == approx(case.best())


def test_rounding_in_a_huge_cost_does_not_prove_infeasibility():
    results = attempt(Bystanders(50).model(), options={"max_iter": 30})
    assert results.solver.termination_condition != "infeasible"


def test_a_bound_that_stands_for_infinity_leaves_infeasibility_proved():
    m = taxed_cournot()
    m.q.setub(1e12)
    m.tax.setub(30)
    m.target = pyo.Constraint(expr=m.q[0] <= 10)  # Each firm sells at least 20.
    optimum(m, "infeasible", options={"max_iter": 10})


def market_for_a_bidder(hours, capacities):
    """The first plant costs 10, and chooses its offer in the first hour alone."""
    costs = 10 + 5 * np.arange(len(capacities))
    demand = [100, *np.random.default_rng(0).uniform(70, 150, hours - 1)]
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, None))
    m.price = pyo.Var(range(hours))
    m.operator = Agent(range(hours))
    for t, agent in m.operator.items():
        agent.output = pyo.Var(range(len(costs)), bounds=lambda _, p: (0, capacities[p]))
        output = list(agent.output.values())
        markup = (m.offer - 10) * output[0] if t == 0 else 0
        agent.cost = pyo.Objective(expr=inner(costs, output) + markup)
        agent.balance = pyo.Constraint(expr=sum(output) == demand[t])
        agent.dual_variable(agent.balance, m.price[t])
    margins = ((m.price[t] - 10) * m.operator[t].output[0] for t in m.price)
    m.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)
    return m, demand


def test_hours_that_a_bidder_cannot_move_need_no_branching():
    m, demand = market_for_a_bidder(24, [30] * 6)
    optimum(m, options={"max_iter": 4})
    # In the first hour it sells 30 at 25, or else 10 at 30. Later, the merit order sets the price.
    later = sum(30 * 5 * (load // 30) for load in demand[1:])
    assert m.profit() == approx(30 * 15 + later)


def test_a_pivotal_bidders_ray_is_named_by_the_models_own_variables():
    m, _ = market_for_a_bidder(1, [60, 60])
    message = optimum(m, "unbounded").solver.message
    assert set(message.split("moves: ")[1].split(". ")[0].split(", ")) == {"offer", "price[0]"}
    assert message.count("price[0]") == 1
