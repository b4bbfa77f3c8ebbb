"""Seeded bilevel programs, with the follower's optimality written in each of the usual ways."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements
from pyomo.repn import generate_standard_repn
from scipy.optimize import linprog


def multiplied_out(first, second):
    """The product of two linear expressions, as a sum of monomials."""
    terms = generate_standard_repn(first * second, quadratic=True)
    return terms.to_expression()


# Each takes the pairs (multiplier, slack) and the duality gap, and returns constraints.
FORMS = {
    "equations": lambda pairs, gap: [a * b == 0 for a, b in pairs],
    "inequalities": lambda pairs, gap: [b * a / 3 <= 0 for a, b in pairs],
    "negated": lambda pairs, gap: [1e-7 * (a * (-b)) >= 0 for a, b in pairs],
    "multiplied out": lambda pairs, gap: [multiplied_out(a, 0.7 * b) == 0 for a, b in pairs],
    "sum": lambda pairs, gap: [sum(a * b for a, b in pairs) == 0],
    "sum multiplied out": lambda pairs, gap: [sum(multiplied_out(a, b) for a, b in pairs) <= 0],
    "strong duality": lambda pairs, gap: [-0.3 * gap == 0],
    "weak duality reversed": lambda pairs, gap: [gap <= 0],
}


class Bilevel:
    """The follower minimises (c + Cx)'y + y'Qy/2 with Ay >= b + Bx, Gy = h and low <= y <= high.

    The leader minimises a linear cost over 0 <= x <= 3. Small whole numbers make many ties.
    """

    def __init__(self, seed, n=3, m=2, is_quadratic=False, density=0.7):
        rng = np.random.default_rng(seed)

        def sparse(*shape):
            return rng.integers(-3, 4, shape) * (rng.random(shape) < density)

        self.low = rng.integers(-2, 3, n) * (seed % 3 == 0)
        self.high = self.low + rng.integers(2, 6, n)
        inside = self.low + 1
        self.A, self.B, self.C = sparse(m, n), sparse(m, 2), sparse(n, 2)
        self.A[np.arange(m), rng.integers(n, size=m)] = 1
        self.C[0, 0] = 1
        self.G = np.ones((seed % 2, n), dtype=int)
        self.b = self.A @ inside - rng.integers(0, 3, m)
        self.h = self.G @ inside
        self.c = rng.integers(-4, 5, n)
        root = sparse(n, n) * is_quadratic
        self.Q = root.T @ root
        self.cost = rng.integers(-5, 6, 2 + n)
        self.rng_seed = seed

    def model(self, form=None, explicit=True, slacks=False, scaled=False):
        """Without `explicit` multipliers of the lower bounds, the dual rows are inequalities."""
        rng = np.random.default_rng(self.rng_seed)
        n, k = len(self.c), len(self.b)
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(0, 3))
        m.y = pyo.Var(range(n), bounds=lambda m, j: (int(self.low[j]), None))
        m.price = pyo.Var(range(len(self.h)))
        m.dual, m.slack = (pyo.Var(range(k), bounds=(0, None)) for _ in range(2))
        m.floor, m.rent = (pyo.Var(range(n), bounds=(0, None)) for _ in range(2))
        x, y, price, dual = (list(v.values()) for v in (m.x, m.y, m.price, m.dual))
        rows, pairs = [], []

        def dot(numbers, variables):
            return sum(float(a) * v for a, v in zip(numbers, variables, strict=True) if a)

        def scale():
            return float(rng.uniform(0.1, 10)) if scaled else 1

        gap = -dot(self.h, price)
        for i in range(k):
            side = float(self.b[i]) + dot(self.B[i], x)
            slack = dot(self.A[i], y) - side
            rows.append(scale() * (slack - m.slack[i]) == 0 if slacks else -scale() * slack <= 0)
            pairs.append((dual[i], m.slack[i] if slacks else slack))
            gap -= side * dual[i]
        rows += [scale() * (dot(g, y) - float(h)) == 0 for g, h in zip(self.G, self.h, strict=True)]
        for j in range(n):
            low, high = float(self.low[j]), float(self.high[j])
            slope = float(self.c[j]) + dot(self.C[j], x) + dot(self.Q[j], y)
            reduced = slope - dot(self.A[:, j], dual) - dot(self.G[:, j], price) + m.rent[j]
            rows.append(
                scale() * (reduced - m.floor[j]) == 0 if explicit else scale() * reduced >= 0
            )
            rows.append(scale() * (y[j] - high) <= 0)
            floor = m.floor[j] if explicit else reduced
            pairs += [(floor, y[j] - low), (m.rent[j], high - y[j])]
            gap += slope * y[j] + high * m.rent[j] - low * floor
        m.rows = pyo.ConstraintList()
        m.pairs = ComplementarityList()
        if form is None:
            for a, b in pairs:
                m.pairs.add(complements(a >= 0, b >= 0))
        else:
            rows += FORMS[form](pairs, gap)
        for place in rng.permutation(len(rows)):
            m.rows.add(rows[place])
        m.loss = pyo.Objective(expr=dot(self.cost, x + y))
        return m

    def optimum(self):
        """Solve a linear program for each choice of the active constraints."""
        n, k, e = len(self.c), len(self.b), len(self.h)
        eye = np.eye(n)
        # The unknowns are x, y, the multipliers of the inequalities, and those of the equations.
        normals = np.vstack([self.A, eye, -eye])
        count = len(normals)
        of_x = np.vstack([self.B, np.zeros((2 * n, 2))])
        slacks = np.hstack([-of_x, normals, np.zeros((count, count + e))])
        limits = np.concatenate([self.b, self.low, -self.high])
        stationary = np.hstack([self.C, self.Q, -normals.T, -self.G.T])
        balances = np.hstack([np.zeros((e, 2)), self.G, np.zeros((e, count + e))])
        cost = np.append(self.cost, np.zeros(count + e))
        best = np.inf
        for active in map(np.array, product([False, True], repeat=count)):
            if (active[k : k + n] & active[k + n :]).any():
                continue
            signs = [(0, None if is_active else 0) for is_active in active]
            bounds = [(0, 3)] * 2 + [(None, None)] * n + signs + [(None, None)] * e
            equations = np.vstack([stationary, balances, slacks[active]])
            levels = np.concatenate([-self.c, self.h, limits[active]])
            found = linprog(cost, -slacks, -limits, equations, levels, bounds)
            best = min(best, found.fun if found.success else np.inf)
        return best
