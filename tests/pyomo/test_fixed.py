"""Pairs whose variable is fixed."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity
from pytest import approx

from tests.pyomo.models import market, model, pair, solve, values


def two_suppliers(clearing):
    m = model("p")
    m.x = pyo.Var([1, 3])
    m.profit = Complementarity([1, 3], rule=lambda m, cost: (m.x[cost] >= 0, cost >= m.p))
    m.clearing = clearing(m.p, m.x[1] + m.x[3])
    return m


CLEARINGS = [
    lambda p, supply: pair(p >= 0, supply >= 10),
    lambda p, supply: pyo.Constraint(expr=supply == 10),
]


@pytest.mark.parametrize("clearing", CLEARINGS)
def test_closing_an_unused_route_changes_nothing(clearing):
    m = two_suppliers(clearing)
    m.x[3].fix(0)
    solve(m)
    assert (m.p.value, *values(m.x)) == approx((1, 10, 0))


@pytest.mark.parametrize("clearing", CLEARINGS)
def test_closing_a_profitable_route_warns_and_reopening_restores_it(clearing):
    m = two_suppliers(clearing)
    m.x[1].fix(0)
    with pytest.warns(UserWarning, match=r"do not hold at the solution: profit\[1\]\."):
        solve(m)
    assert (m.p.value, *values(m.x)) == approx((3, 0, 10))
    m.x[1].unfix()
    solve(m)
    assert (m.p.value, *values(m.x)) == approx((1, 10, 0))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("price_first", [False, True])
def test_a_numeraire_drops_its_own_pair_and_no_other(reverse, price_first):
    m = model("x", "p")
    sides = {"profit": (m.x >= 0, m.p <= 3), "clearing": (m.p >= 0, m.x >= 10)}
    for name in sorted(sides, reverse=price_first):
        m.add_component(name, pair(*sides[name][:: -1 if reverse else 1]))
    m.p.fix(1)
    with pytest.warns(UserWarning, match="solution: clearing"):
        solve(m)
    assert m.x.value == 0


def test_walras_law_makes_the_numeraires_market_clear():
    m = model("make", "wage", "price")
    m.profit = pair(m.make >= 0, 2 * m.wage >= m.price)
    m.goods = pair(m.price >= 0, m.make >= 5)
    m.labour = pair(m.wage >= 0, 2 * m.make <= 10)
    m.wage.fix(1)
    solve(m)
    assert (m.make.value, m.price.value) == approx((5, 2))


def test_a_fixed_variable_that_serves_as_a_parameter_drops_nothing():
    m = model("x", "y", "price")
    m.price.fix(1)
    m.a = pair(m.x >= 2, m.price <= 3)
    m.b = pair(m.y >= 0, m.y >= m.x)
    solve(m)
    assert (m.x.value, m.y.value) == approx((2, 2))


@pytest.mark.parametrize(
    "clearing",
    [
        lambda m: (m.q == 10 - m.p, m.p),
        lambda m: (pyo.inequality(0, m.p, 20), m.q + m.p - 10),
        lambda m: (m.q + m.p >= 10, 2 * m.p >= 1),
    ],
)
def test_a_fixed_price_drops_a_pair_of_any_kind(clearing):
    m = market()
    m.clearing.set_value(clearing(m))
    m.p.fix(5)
    with pytest.warns(UserWarning, match="solution: clearing"):
        solve(m)
    assert m.q.value == approx(3)


def test_a_region_with_all_its_routes_closed():
    m = market()
    m.far_price, m.out, m.back = pyo.Var(), pyo.Var(), pyo.Var()
    m.export = pair(m.out >= 0, m.p + 100 >= m.far_price)
    m.reimport = pair(m.back >= 0, m.far_price + 100 >= m.p)
    m.far_balance = pyo.Constraint(expr=m.out == m.back)
    m.out.fix(0)
    m.back.fix(0)
    solve(m)
    assert (m.q.value, m.p.value) == approx((4, 6))


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_a_dropped_pair_is_judged_in_its_own_units(unit):
    m = market(unit)
    m.p.fix(6 * unit)
    solve(m)
    m.p.fix(5.9 * unit)
    with pytest.warns(UserWarning, match="solution: clearing"):
        solve(m)
    m.p.unfix()
    m.q.fix(3.9)
    with pytest.warns(UserWarning, match="solution: profit"):
        solve(m)
