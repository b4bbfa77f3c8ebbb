"""One market, however it is written, has one answer and takes the same fast path."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.mpec import ComplementarityList
from pytest import approx

from tests.pyomo.models import solve, values
from wlcp_plugin.linalg.symmetry import symmetrizer
from wlcp_plugin.pyomo import to_wlcp

REGIONS = 12
ROADS = [(i, (i + hop) % REGIONS) for i in range(REGIONS) for hop in (1, -1, 3, -3)]


class Market:
    """Trade on a ring, with its equilibrium planted: a third of the roads are used."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.price = rng.uniform(5, 10, REGIONS)
        used = rng.random(len(ROADS)) < 1 / 3
        self.shipped = np.where(used, rng.uniform(1, 2, len(ROADS)), 0.0)
        self.congestion, self.slope = rng.uniform(0.1, 1, len(ROADS)), rng.uniform(1, 2, REGIONS)
        origin, destination = np.array(ROADS).T
        self.cost = self.price[destination] - self.price[origin] - self.congestion * self.shipped
        self.cost += np.where(used, 0.0, rng.uniform(0.5, 1, len(ROADS)))
        arrivals = np.bincount(destination, self.shipped) - np.bincount(origin, self.shipped)
        self.demand = self.slope * self.price + arrivals


class Writer:
    """Writes the market with the chosen habits, each applied to a random part of it."""

    def __init__(self, market, habits, seed, money=1.0, mass=1.0):
        self.habits, self.rng = habits, np.random.default_rng(seed)
        self.m = m = pyo.ConcreteModel()
        m.x, m.p, m.defined = pyo.Var(range(len(ROADS))), pyo.Var(range(REGIONS)), pyo.VarList()
        m.pairs, m.equations = ComplementarityList(), pyo.ConstraintList()
        self.pairs, self.equations = [], []
        for k, (i, j) in enumerate(ROADS):
            carriage = money * (market.cost[k] + market.congestion[k] * m.x[k] / mass)
            self.pair(m.x[k], self.named(carriage, "subtotals") + m.p[i] - m.p[j])
        for r in range(REGIONS):
            net = sum(
                m.x[k] * ((j == r) - (i == r)) for k, (i, j) in enumerate(ROADS) if r in (i, j)
            )
            supply = mass * market.slope[r] * m.p[r] / money
            demand = self.named(mass * market.demand[r], "subtotals")
            excess = self.named(supply, "subtotals") + self.named(net, "subtotals") - demand
            if self.does("equations"):
                self.equations.append(excess)
            else:
                self.pair(m.p[r], excess)
        self.named(sum(m.x.values()), "report")
        for k in self.rng.permutation(len(self.pairs)):
            m.pairs.add(self.pairs[k])
        for k in self.rng.permutation(len(self.equations)):
            m.equations.add(self.rng.choice([-1, 1]) * self.scale() * self.equations[k] == 0)

    def does(self, habit):
        return habit in self.habits and self.rng.random() < 0.7

    def scale(self):
        return 10 ** self.rng.uniform(-3, 3) if self.does("scaling") else 1.0

    def named(self, expression, habit):
        if not self.does(habit):
            return expression
        variable = self.m.defined.add()
        self.equations.append(variable - expression)
        return variable

    def pair(self, variable, condition):
        if self.does("no bare variable"):
            variable = variable - self.named(0.0, "no bare variable")
        sides = [self.scale() * side >= 0 for side in (variable, self.named(condition, "slacks"))]
        self.pairs.append(tuple(sides[::-1] if self.does("swapping") else sides))


HABITS = ["equations", "scaling", "swapping", "slacks", "subtotals", "report", "no bare variable"]


def assert_solves_on_the_fast_path(market, m, money=1.0, mass=1.0):
    solve(m)
    assert values(m.p) / money == approx(market.price, rel=1e-10)
    assert values(m.x) / mass == approx(market.shipped, rel=1e-9, abs=1e-12)
    assert symmetrizer(to_wlcp(m).M) is not None


@settings(max_examples=30)
@given(habits=st.sets(st.sampled_from(HABITS)), seed=st.integers(0, 10**6))
def test_equivalent_writings(habits, seed):
    market = Market(seed)
    assert_solves_on_the_fast_path(market, Writer(market, habits, seed).m)


@pytest.mark.parametrize("habits", [[], ["equations"], HABITS])
@pytest.mark.parametrize(
    ("money", "mass"), [(1e6, 1), (1e-6, 1), (1e6, 1e-6), (1e-6, 1e-6), (1e6, 1e6)]
)
def test_millions_and_millionths(money, mass, habits):
    market = Market(0)
    assert_solves_on_the_fast_path(market, Writer(market, habits, 0, money, mass).m, money, mass)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("money", "mass"), [(1e9, 1), (1, 1e9)])
def test_slacks_and_subtotals_of_billions_cancel_exactly(money, mass, seed):
    market = Market(seed)
    m = Writer(market, ["slacks", "subtotals", "scaling"], seed, money, mass).m
    assert_solves_on_the_fast_path(market, m, money, mass)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_a_change_of_variables_that_leaves_none_bare(seed):
    rng, n = np.random.default_rng(seed), 5
    factor, twist = rng.standard_normal((2, n, n))
    M = factor @ factor.T + np.eye(n) + twist - twist.T
    mixing, y = np.linalg.qr(rng.standard_normal((n, n)))[0], rng.standard_normal(n)
    units, m = 10.0 ** rng.choice([-6, 0, 6], n), pyo.ConcreteModel()
    m.y, m.pairs = pyo.Var(range(n)), ComplementarityList()
    # Each side is its planted value plus a move, which is zero at the only solution.
    moves = mixing @ np.array([m.y[j] / units[j] - y[j] for j in range(n)])
    for move, response, slack in zip(moves, M @ moves, rng.uniform(-1, 1, n), strict=True):
        sides = move + max(slack, 0), response + max(-slack, 0)
        m.pairs.add(tuple(10 ** rng.uniform(-3, 3) * side >= 0 for side in sides))
    solve(m)
    assert values(m.y) / units == approx(y, abs=1e-8)
