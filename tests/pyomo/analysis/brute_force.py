"""Small linear models with ties, and all their solutions by one linear program for each case."""

from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

INF = np.inf
LIMITS = [(0, INF), (0, INF), (0, INF), (0, 2), (-INF, 1), (-INF, INF)]


class Problem:
    """lower <= x <= upper ⟂ Mx + q, and the side conditions Ax <= b."""

    def __init__(self, seed, n=4, is_monotone=False):
        rng = np.random.default_rng(seed)
        M = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < rng.choice([0.5, 1.0]))
        if is_monotone:
            factor = rng.integers(-1, 2, (n, rng.integers(0, 3)))
            M = np.triu(M, 1) - np.triu(M, 1).T + factor @ factor.T
        kinds = rng.integers(0, rng.choice([1, len(LIMITS)]), n)
        kinds[~(M.any(axis=0) & M.any(axis=1))] = 0
        self.M = M.astype(float)
        self.lower, self.upper = np.array([LIMITS[k] for k in kinds], dtype=float).T
        x = np.clip(rng.integers(-1, 3, n), self.lower, self.upper)
        slack = rng.integers(0, 2, n) * ((x == self.lower) * 1.0 - (x == self.upper))
        self.q = slack - M @ x if rng.random() < 0.8 else 1.0 * rng.integers(-2, 3, n)
        count = rng.choice([0, 0, 1])
        self.A = rng.choice([-1.0, 1.0], (count, n))
        self.b = 1.0 * rng.integers(0, 4, count)
        self.n = n

    def model(self, rows=1.0, units=1.0):
        """Row i is multiplied by rows[i], and m.y is x in other units."""
        rows, units = (np.broadcast_to(scales, self.n).tolist() for scales in (rows, units))
        m = pyo.ConcreteModel()
        m.y = pyo.Var(range(self.n))
        m.x = pyo.Expression(range(self.n), rule=lambda m, j: m.y[j] / units[j])

        def linear(coefficients):
            return sum(a * m.y[j] / units[j] for j, a in enumerate(coefficients.tolist()) if a)

        def pair(m, i):
            limits = (float(limit[i]) * units[i] for limit in (self.lower, self.upper))
            lower, upper = (limit if np.isfinite(limit) else None for limit in limits)
            side = rows[i] * (linear(self.M[i]) + float(self.q[i]))
            if lower is None and upper is None:
                return complements(side == 0, m.y[i])
            return complements(pyo.inequality(lower, m.y[i], upper), side + 0 * m.y[i])

        m.pairs = Complementarity(range(self.n), rule=pair)
        m.side = pyo.Constraint(
            range(len(self.b)), rule=lambda m, k: linear(self.A[k]) <= self.b[k]
        )
        return m

    def cases(self):
        """The cases that have a solution. In each, a variable is at a limit or its row is 0."""
        choices = [
            ["between", *["lower"] * int(lower > -INF), *["upper"] * int(upper < INF)]
            for lower, upper in zip(self.lower, self.upper, strict=True)
        ]
        return [case for case in product(*choices) if self.least(0, case) is not None]

    def least(self, cost, *cases):
        """The least of cost @ x over the points that belong to all these cases, or None."""
        lower, upper = self.lower.copy(), self.upper.copy()
        rows, limits = [self.A], [self.b]
        for case in map(np.array, cases):
            upper = np.where(case == "lower", np.minimum(upper, self.lower), upper)
            lower = np.where(case == "upper", np.maximum(lower, self.upper), lower)
            rows += [self.M[case != "lower"], -self.M[case != "upper"]]
            limits += [-self.q[case != "lower"], self.q[case != "upper"]]
        if (lower > upper).any():
            return None
        found = linprog(
            np.broadcast_to(cost, self.n),
            np.vstack(rows),
            np.concatenate(limits),
            bounds=np.column_stack([lower, upper]),
            options={"presolve": False},
        )
        return {0: found.fun, 2: None, 3: -INF}[found.status]

    def components(self):
        """For each connected set of solutions, its cases and the range of each variable."""
        cases = self.cases()
        meets = np.zeros((len(cases), len(cases)))
        for i, j in combinations(range(len(cases)), 2):
            meets[i, j] = self.least(0, cases[i], cases[j]) is not None
        count, labels = connected_components(meets, directed=False)
        found = []
        for label in range(count):
            own = [case for case, other in zip(cases, labels, strict=True) if other == label]
            ends = [
                [min(self.least(sign * unit, case) for case in own) for sign in (1, -1)]
                for unit in np.eye(self.n)
            ]
            found.append((own, np.array(ends) * [1, -1]))
        return found

    def holds_in(self, x, case):
        s = self.M @ x + self.q
        case = np.array(case)
        errors = [
            self.lower - x,
            x - self.upper,
            self.A @ x - self.b,
            (x - self.lower)[case == "lower"],
            (self.upper - x)[case == "upper"],
            s[case != "lower"],
            -s[case != "upper"],
        ]
        return np.concatenate(errors).max() <= 1e-7 * (1 + np.abs(x).max())


def compare(problem, table, ranges):
    """Assert that the two tables of m.x agree with brute force, and return its components."""
    components = problem.components()
    assert table.attrs["complete"] is True, table.attrs["message"]
    assert len(table) == len(components)
    points = table.drop(columns="isolated").to_numpy()
    for cases, ends in components:
        is_inside = [any(problem.holds_in(x, case) for case in cases) for x in points]
        assert sum(is_inside) == 1
        assert table.isolated[is_inside].item() == (ends[:, 1] - ends[:, 0] < 1e-7).all()
    if components:
        ends = np.array([ends for _, ends in components])
        expected = np.column_stack([ends[:, :, 0].min(axis=0), ends[:, :, 1].max(axis=0)])
        np.testing.assert_allclose(ranges().to_numpy(), expected, rtol=1e-7, atol=1e-7)
    return components
