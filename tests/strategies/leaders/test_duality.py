"""The proofs that rest on strong duality, against brute force."""

import math
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import nnls

from tests.pyomo.models import attempt
from tests.strategies.leaders.binary_leaders import RandomBinary, Roads, inner
from tests.strategies.leaders.models import optimum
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
