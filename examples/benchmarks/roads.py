"""Wardrop's traffic equilibrium with flows by origin, as conditions and as Beckmann's program."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.mpec import Complementarity, complements
from scipy.sparse.csgraph import dijkstra


@dataclass(frozen=True)
class Roads:
    """A link takes free_time * (1 + delay * (flow / capacity)^4). The zones are the first nodes."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    delay: np.ndarray
    trips: np.ndarray
    """From each zone to each node."""

    @classmethod
    def grid(cls, side: int, zones: int, seed: int) -> "Roads":
        """Two-way streets between zones at random crossings, with about a third over capacity."""
        rng = np.random.default_rng(seed)
        nodes = rng.permutation(side * side).reshape(side, side)
        ends = np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])
        count, trips = 2 * len(ends[0]), np.zeros((zones, side * side))
        trips[:, :zones] = rng.lognormal(0, 1, (zones, zones)) * (1 - np.eye(zones))
        trips *= 700 * count / (side * trips.sum())
        capacity, free_time = rng.choice([500, 1000, 2000.0], count), rng.uniform(0.5, 2, count)
        links = np.append(*ends), np.append(*ends[::-1])
        return cls(*links, capacity, free_time, np.full(count, 0.15), trips)

    def model(self) -> pyo.ConcreteModel:
        """Each used link lies on a quickest route. There are no initial values."""
        (zones, nodes), A, m = self.trips.shape, range(len(self.tail)), pyo.ConcreteModel()
        usable = list(np.ndindex(zones, len(A)))
        reached = [(o, n) for o in range(zones) for n in range(nodes) if n != o]
        m.flow, m.part, m.arrival = pyo.Var(A), pyo.Var(usable), pyo.Var(reached)
        m.time = pyo.Expression(A)
        for a in A:
            congestion = self.delay[a] * (m.flow[a] / self.capacity[a]) ** 4
            m.time[a] = self.free_time[a] * (1 + congestion)
        m.route, m.balance = Complementarity(usable), Complementarity(reached)
        inflow, total = dict.fromkeys(np.ndindex(zones, nodes), 0), dict.fromkeys(A, 0)
        for (o, a), part in m.part.items():
            start, end = (m.arrival[o, n] if n != o else 0 for n in (self.tail[a], self.head[a]))
            m.route[o, a] = complements(part >= 0, start + m.time[a] >= end)
            inflow[o, self.head[a]] += part
            inflow[o, self.tail[a]] -= part
            total[a] += part
        for index, arrival in m.arrival.items():
            m.balance[index] = complements(arrival >= 0, inflow[index] >= self.trips[index])
        m.total = pyo.Constraint(A, rule=lambda _, a: m.flow[a] == total[a])
        return m

    def gap(self, flow: np.ndarray) -> float:
        """The share by which the time travelled differs from that on the quickest routes."""
        zones, nodes = self.trips.shape
        time = self.free_time * (1 + self.delay * (flow / self.capacity) ** 4)
        network = sp.csr_matrix((time, (self.tail, self.head)), (nodes, nodes))
        least = (dijkstra(network, indices=range(zones)) * self.trips).sum()
        return abs(time @ flow / least - 1)

    def beckmann(self) -> Callable[[], np.ndarray]:
        """A call that gives the flows by Clarabel, which gets them in thousands of vehicles."""
        import cvxpy as cp

        (zones, nodes), capacity, trips = self.trips.shape, self.capacity / 1e3, self.trips / 1e3
        trips[range(zones), range(zones)] -= trips.sum(axis=1)
        at = sp.eye_array(nodes, format="csc")
        balance = sp.kron(sp.eye_array(zones), at[:, self.head] - at[:, self.tail], format="csc")
        totals = sp.kron(np.ones((1, zones)), sp.eye_array(len(capacity)), format="csc")
        parts, flow = cp.Variable(totals.shape[1], nonneg=True), cp.Variable(len(capacity))
        congestion = self.free_time * self.delay * capacity / 5 @ cp.power(flow / capacity, 5)
        rules = [balance @ parts == trips.ravel(), totals @ parts == flow]
        program = cp.Problem(cp.Minimize(self.free_time @ flow + congestion), rules)

        def solve() -> np.ndarray:
            program.solve(solver=cp.CLARABEL)
            return 1e3 * flow.value

        return solve
