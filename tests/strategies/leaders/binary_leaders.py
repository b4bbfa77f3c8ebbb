"""Leaders with binary choices over linear followers, with their optima by brute force."""

import math
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog
from scipy.sparse.csgraph import shortest_path

from tests.pyomo.models import pair
from wlcp_plugin.pyomo import Agent


def inner(coefficients, variables):
    terms = zip(np.asarray(coefficients).tolist(), variables, strict=True)
    return sum(a * v for a, v in terms)


class RandomBinary:
    """The follower minimises (d + Dz)'y subject to Ay <= b + Bz, where row 0 may be an equation.

    Small integer data make ties common, and leave multipliers unbounded. `money` scales the
    follower's costs, and `volume` its quantities.
    """

    def __init__(self, seed, money=1.0, volume=1.0):
        rng = np.random.default_rng(seed)
        k, n, rows = rng.integers(2, 6, 3)
        self.money = money
        self.volume = volume
        self.d = rng.integers(-4, 5, n)
        self.D = rng.integers(-3, 4, (n, k)) * (rng.random((n, k)) < rng.choice([0, 0.3]))
        self.A = rng.integers(-2, 4, (rows, n))
        self.A[:, 0] += self.A[:, 0] == 0
        self.b = rng.integers(0, 9, rows)
        self.B = rng.integers(-4, 5, (rows, k)) * (rng.random((rows, k)) < 0.4)
        self.equations = int(rng.random() < 0.3)
        self.lower = np.where(rng.random(n) < 0.85, 0, -np.inf)
        self.upper = np.where(rng.random(n) < 0.6, rng.integers(1, 6, n), np.inf)
        self.c = -self.d if rng.random() < 0.5 else rng.integers(-4, 5, n)
        self.fees = rng.integers(-2, 3, k)
        self.budget = int(rng.integers(1, k + 1))

    def model(self):
        m = pyo.ConcreteModel()
        m.z = pyo.Var(range(len(self.fees)), domain=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.z.values()) <= self.budget)
        m.follower = follower = Agent()
        bounds = self.volume * np.c_[self.lower, self.upper]
        follower.y = pyo.Var(range(len(self.d)), bounds=lambda _, j: tuple(bounds[j]))
        y = list(follower.y.values())
        z = list(m.z.values())
        follower.rows = pyo.ConstraintList()
        for i, b in enumerate(self.b.tolist()):
            excess = inner(self.A[i], y) - self.volume * (b + inner(self.B[i], z))
            follower.rows.add(excess == 0 if i < self.equations else excess <= 0)
        costs = [d + inner(row, z) for d, row in zip(self.d.tolist(), self.D, strict=True)]
        follower.cost = pyo.Objective(expr=self.money * inner(costs, y))
        m.goal = pyo.Objective(expr=inner(self.c / self.volume, y) + inner(self.fees, z))
        return m

    def best(self):
        choices = np.array(list(product((0, 1), repeat=len(self.fees))))
        return min(self._value(z) for z in choices if z.sum() <= self.budget)

    def _value(self, z):
        """The leader's objective at the best for it among the follower's optima."""
        cost = self.d + self.D @ z
        limits = self.b + self.B @ z
        rows = np.vstack([self.A, -self.A[: self.equations]])
        limits = np.append(limits, -limits[: self.equations])
        # HiGHS's presolve calls some unbounded programs infeasible.
        settings = {"bounds": np.c_[self.lower, self.upper], "options": {"presolve": False}}
        response = linprog(cost, rows, limits, **settings)
        if not response.success:
            return math.inf
        optima = np.vstack([rows, cost]), np.append(limits, response.fun)
        found = linprog(self.c, *optima, **settings)
        return found.fun + self.fees @ z if found.success else -math.inf


class Roads:
    """An attacker closes or delays `budget` roads of a grid, to lengthen four trips the most.

    No trip may be cut off.
    """

    def __init__(self, seed, budget, closes=True, side=4, unit=1.0):
        self.budget = budget
        self.closes = closes
        self.nodes = side * side
        grid = np.arange(self.nodes).reshape(side, side)
        self.tails = np.append(grid[:, :-1], grid[:-1])
        self.heads = np.append(grid[:, 1:], grid[1:])
        times = np.random.default_rng(seed).integers(2, 10, (2, len(self.tails)))
        self.length, self.delay = unit * times
        self.trips = list(product((0, 1), (self.nodes - 1, self.nodes - 2)))

    def model(self):
        m = pyo.ConcreteModel()
        roads = range(len(self.tails))
        m.hit = pyo.Var(roads, domain=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.hit.values()) <= self.budget)
        m.driver = Agent(self.trips)
        for (origin, end), driver in m.driver.items():
            driver.flow = pyo.Var(roads, bounds=(0, None))
            flows = list(driver.flow.values())
            driver.rows = pyo.ConstraintList()
            for node in range(self.nodes):
                signs = 1 * (self.tails == node) - (self.heads == node)
                driver.rows.add(inner(signs, flows) == (node == origin) - (node == end))
            time = inner(self.length, flows)
            for r in roads:
                if self.closes:
                    driver.rows.add(flows[r] <= 1 - m.hit[r])
                else:
                    time += float(self.delay[r]) * m.hit[r] * flows[r]
            driver.time = pyo.Objective(expr=time)
        m.goal = pyo.Objective(expr=sum(d.time.expr for d in m.driver.values()), sense=pyo.maximize)
        return m

    def value(self, hit):
        lengths = self.length.copy()
        lengths[hit] += math.inf if self.closes else self.delay[hit]
        graph = np.full((self.nodes, self.nodes), math.inf)
        graph[self.tails, self.heads] = lengths
        distances = shortest_path(graph)
        return sum(distances[trip] for trip in self.trips)

    def best(self):
        attacks = combinations(range(len(self.tails)), self.budget)
        return max(filter(math.isfinite, (self.value(list(hit)) for hit in attacks)))


class Bystanders:
    """Three linear followers whom the leader cannot move, beside a market that it may tax.

    Each follower may break its rows at a `penalty`. Its data span many decades, and it has ties.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.money = 10.0 ** rng.choice([0, 0, -3, 4])
        self.volume = 10.0 ** rng.choice([0, 0, -2, 4])
        penalty = 10.0 ** rng.choice([2, 4, 6])
        self.followers = [self._follower(rng, penalty) for _ in range(3)]

    @staticmethod
    def _follower(rng, penalty):
        n = rng.integers(4, 9)
        k = rng.integers(3, 7)
        rows = rng.integers(-4, 6, (k, n)) * (rng.random((k, n)) < 0.5)
        rows = np.hstack([rows * rng.uniform(0.5, 1.5, (k, n)), -np.eye(k)])
        limits = rng.integers(-5, 15, k)
        cost = np.append(rng.integers(-4, 5, n) * rng.choice([1, 1, 1, 1e-3], n), [penalty] * k)
        upper = np.append(rng.integers(1, 10, n) * rng.choice([1, 1, 1, 1e3], n), [np.inf] * k)
        harm = np.append(rng.integers(-9, 10, n), rng.integers(0, 20, k))
        return rows, limits, cost, upper, harm

    def model(self):
        money = self.money
        volume = self.volume
        m = pyo.ConcreteModel()
        m.follower = Agent(range(3))
        total = 0
        for agent, data in zip(m.follower.values(), self.followers, strict=True):
            rows, limits, cost, upper, harm = data
            agent.x = pyo.Var(
                range(len(cost)), bounds=dict(enumerate((0, u) for u in volume * upper))
            )
            x = list(agent.x.values())
            agent.cost = pyo.Objective(expr=money * inner(cost, x))
            agent.rows = pyo.ConstraintList()
            for row, limit in zip(rows, limits, strict=True):
                agent.rows.add(inner(row, x) <= volume * limit)
            total += money * inner(harm, x)
        m.tax = pyo.Var(bounds=(0, 10 * money))
        m.sales = pyo.Var()
        m.market = pair(m.sales >= 0, m.sales / volume * money + m.tax >= 8 * money)
        m.is_taxed = pyo.Var(domain=pyo.Binary)
        m.law = pyo.Constraint(expr=m.tax <= 10 * money * m.is_taxed)
        m.goal = pyo.Objective(expr=total + money * volume * m.is_taxed - m.tax * m.sales)
        return m

    def best(self):
        """The tax yields 16 and costs 1. A follower's optimal face is that of its multipliers."""
        total = -15.0
        for rows, limits, cost, upper, harm in self.followers:
            own = linprog(cost, rows, limits, bounds=np.c_[0 * cost, upper])
            is_tight = own.ineqlin.marginals < -1e-8
            lowest = np.where(own.upper.marginals < -1e-8, upper, 0.0)
            highest = np.where(own.lower.marginals > 1e-8, 0.0, upper)
            face = rows[is_tight], limits[is_tight], np.c_[lowest, highest]
            total += linprog(harm, rows, limits, *face).fun
        return self.money * self.volume * total
