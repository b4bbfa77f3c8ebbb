"""Leaders' problems: the public sets, random linear ones, and a strategic bidder."""

import gzip
import json
import math
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from energy import Network
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog
from trees import evaluator

from wlcp_plugin.pyomo import Agent


class Stored:
    """An MPEC, or a problem with a `leader` and a `follower`, in the expression trees of `trees`.

    A constraint is [lower, tree, upper], and a pair [lower, tree, upper, other].
    """

    def __init__(self, path: Path) -> None:
        self._data = data = json.loads(gzip.decompress(path.read_bytes()))
        self.name, self.n, self.best = data["name"], data["n"], data["best"]
        self._leader, self._follower = data.get("leader", data), data.get("follower")
        self._sense = -1 if data.get("sense") == "maximize" else 1

    def model(self) -> pyo.ConcreteModel:
        data, m = self._data, pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n), bounds=lambda _, j: (data["lower"][j], data["upper"][j]))
        for x, start in zip(m.x.values(), data.get("start", ()), strict=False):
            x.set_value(start, skip_validation=True)
        for j in data.get("integer", ()):
            m.x[j].domain = pyo.Integers
        m.shared, trees = pyo.Expression(pyo.NonNegativeIntegers), data.get("shared", [])
        value = evaluator(m.x, trees, pyo, {}, lambda e: m.shared.add(len(m.shared), e))
        levels = [(m, self._leader)]
        if self._follower:
            m.follower = Agent()
            m.follower.chooses([m.x[j] for j in self._follower["variables"]])
            levels.append((m.follower, self._follower))
        for block, level in levels:
            block.goal = pyo.Objective(expr=value([level["objective"]])[0], sense=self._sense)
            block.rows = pyo.ConstraintList()
            for lower, tree, upper in level["constraints"]:
                body = value([tree])[0]
                block.rows.add(body == lower if lower == upper else (lower, body, upper))
        m.pair = Complementarity(range(len(pairs := data.get("pairs", []))))
        for k, (lower, tree, upper, other) in enumerate(pairs):
            a, b = value([tree, other])
            if upper is None or lower is None:
                m.pair[k] = (a >= lower, b >= 0) if upper is None else (a <= upper, b <= 0)
            else:
                m.pair[k] = complements(pyo.inequality(lower, a, upper), b)
        return m

    def assess(self, m: pyo.ConcreteModel) -> tuple[float, float]:
        """How far the objective falls short of the best known, and the worst absolute violation.

        The shortfall is relative to the best value plus 0.01. No follower's optimality is tested.
        """
        data, x = self._data, np.array([v.value or 0.0 for v in m.x.values()], float)
        rows = [[data["lower"][j], ["x", j], data["upper"][j]] for j in range(self.n)]
        rows += self._leader["constraints"] + (self._follower or {}).get("constraints", [])
        lower, trees, upper, others = zip(
            *([*row, 0.0] for row in rows), *data.get("pairs", []), strict=True
        )
        lower, upper = (
            np.fmax(np.array(lower, float), -np.inf),
            np.fmin(np.array(upper, float), np.inf),
        )
        with np.errstate(all="ignore"):
            value = evaluator(x, data.get("shared", []), np, {"^": np.float_power})
            first, second = np.array(value(trees), float), np.array(value(others), float)
            errors = np.clip(second, first - upper, first - lower)
            errors = np.append(errors, (x - x.round())[data.get("integer", [])])
            shortfall = self._sense * (value([self._leader["objective"]])[0] - self.best)
        violation = np.nan_to_num(np.abs(errors), nan=np.inf).max()
        return float(shortfall / (abs(self.best) + 0.01)), float(violation)


class RandomLinear:
    """The leader minimises c'(x, y) subject to G(x, y) <= g, and the follower d'y subject to
    A(x, y) <= b. Small integer data make ties common, and so are both kinds of no solution."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.leaders, followers, rows = rng.integers(1, 4), rng.integers(1, 4), rng.integers(1, 5)
        n = self.leaders + followers
        self.c, self.d = rng.integers(-5, 6, n), rng.integers(-5, 6, followers)
        self.A, self.b = rng.integers(-5, 6, (rows, n)), rng.integers(-3, 12, rows)
        self.G = rng.integers(-5, 6, (rng.integers(0, 3), n))
        self.g = rng.integers(-3, 12, len(self.G))
        self.lower = np.where(rng.random(n) < 0.8, 0, -np.inf)
        self.upper = np.where(rng.random(n) < 0.4, rng.integers(1, 10, n), np.inf)
        self.c[0], self.d[0] = self.c[0] or 1, self.d[0] or 1

    def model(self) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.c)), bounds=lambda _, j: (self.lower[j], self.upper[j]))
        x, m.follower = list(m.x.values()), Agent()
        m.follower.chooses(x[self.leaders :])
        d = np.append(np.zeros(self.leaders), self.d)
        for block, cost, A, b in ((m, self.c, self.G, self.g), (m.follower, d, self.A, self.b)):
            block.goal = pyo.Objective(expr=_inner(cost, x))
            block.rows = pyo.ConstraintList()
            for row, limit in zip(A, b.tolist(), strict=True):
                block.rows.add(_inner(row, x) <= limit)
        return m

    def by_enumeration(self) -> float:
        """The optimal value, which is inf if there is no feasible point and -inf if no minimum.

        A response is optimal if its cost is a nonnegative combination of the normals of some active
        limits, and then of no more than it has variables (Carathéodory's theorem).
        """
        own, n = np.eye(len(self.c))[self.leaders :], len(self.d)
        limits = np.concatenate([self.b, -self.lower[-n:], self.upper[-n:]])
        rows, limits = np.vstack([self.A, -own, own])[limits < np.inf], limits[limits < np.inf]
        feasible = {
            "A_ub": np.vstack([self.A, self.G]),
            "b_ub": np.append(self.b, self.g),
            "bounds": np.c_[self.lower, self.upper],
            # HiGHS's presolve calls some unbounded programs infeasible.
            "options": {"presolve": False},
        }
        best = math.inf
        for active in (list(c) for k in range(n) for c in combinations(range(len(rows)), k + 1)):
            normals = rows[active, self.leaders :].T
            weights = np.linalg.lstsq(normals, -self.d)[0]
            if np.abs(normals @ weights + self.d).max() < 1e-9 and weights.min() > 1e-9:
                face = feasible | {"A_eq": rows[active], "b_eq": limits[active]}
                if linprog(0 * self.c, **face).success:
                    found = linprog(self.c, **face)
                    best = min(best, found.fun if found.success else -math.inf)
        return best


def _inner(coefficients: np.ndarray, x: list[Any]) -> Any:
    return sum((a * v for a, v in zip(coefficients.tolist(), x, strict=True) if a), 0 * x[0])


def bidder(buses: int, hours: int, seed: int = 0) -> pyo.ConcreteModel:
    """A firm bids a quarter of the plants into a DC market, and must keep their ramps within 30%.

    The operator is an agent who takes the nodal prices as given. The profit is price × quantity.
    """
    net, rng, m = Network.ring(buses, seed), np.random.default_rng(seed), pyo.ConcreteModel()
    N, T, P = range(buses), range(hours), range(len(net.capacity))
    own = rng.choice(len(P), len(P) // 4, replace=False).tolist()
    cost, size = net.cost * rng.uniform(0.8, 1.2, len(P)), net.capacity / 100
    demand = np.outer(net.load / 100, 0.7 + 0.2 * np.sin(2 * np.pi * np.arange(hours) / hours))
    m.bid, m.price = pyo.Var(own, T, bounds=(0, 300)), pyo.Var(N, T)
    m.output = pyo.Var(P, T, bounds=lambda _, p, t: (0, size[p]))
    m.served = pyo.Var(N, T, bounds=lambda _, n, t: (0, demand[n, t]))
    m.angle, m.operator = pyo.Var(N[1:], T), Agent()
    m.operator.chooses(m.output, m.served, m.angle)
    m.operator.lines, worth = pyo.ConstraintList(), rng.uniform(150, 250, buses)
    surplus = {index: -served for index, served in m.served.items()}
    for (p, t), output in m.output.items():
        surplus[net.plant_bus[p], t] += output
    for line, t in np.ndindex(len(net.limit), hours):
        i, j, limit = net.origin[line], net.destination[line], net.limit[line] / 100
        angles = [m.angle[n, t] if n else 0 for n in (i, j)]
        flow = net.susceptance[line] / 1000 * (angles[0] - angles[1])
        m.operator.lines.add((-limit, flow, limit))
        surplus[i, t], surplus[j, t] = surplus[i, t] - flow, surplus[j, t] + flow
    m.balance = pyo.Constraint(N, T, rule=lambda _, n, t: surplus[n, t] == 0)
    welfare = sum(worth[n] * m.served[n, t] + m.price[n, t] * surplus[n, t] for n, t in surplus)
    welfare -= sum((m.bid[p, t] if p in own else cost[p]) * m.output[p, t] for p, t in m.output)
    m.operator.welfare = pyo.Objective(expr=welfare, sense=pyo.maximize)
    m.ramp = pyo.Constraint(own, T[1:])
    for p, t in m.ramp.index_set():
        m.ramp[p, t] = (-0.3 * size[p], m.output[p, t] - m.output[p, t - 1], 0.3 * size[p])
    margins = ((m.price[net.plant_bus[p], t] - cost[p]) * m.output[p, t] for p, t in m.bid)
    m.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)
    return m
