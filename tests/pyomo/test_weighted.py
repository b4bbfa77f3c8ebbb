"""`WeightedComplementarity`, products, and Fisher markets written by hand."""

import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from tests.pyomo.models import attempt, model, pair, solve, values
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import WeightedComplementarity, to_wlcp, weighted_complements


def root_rule(m, i):
    return weighted_complements(m.x[i] >= 0, m.x[i] >= 0, m.w[i])


def scalar_rule(m):
    return weighted_complements(m.y >= 0, m.y >= 0, m.scalar_weight)


def roots(kind=pyo.ConcreteModel):
    m = kind()
    m.w = pyo.Param([1, 2], initialize={1: 4, 2: 9}, mutable=True)
    m.scalar_weight = pyo.Param(initialize=16, mutable=True)
    m.x, m.y = pyo.Var([1, 2]), pyo.Var()
    m.c = WeightedComplementarity([1, 2], rule=root_rule)
    m.d = WeightedComplementarity(rule=scalar_rule)
    return m


@pytest.mark.parametrize(
    "make",
    [
        roots,
        lambda: roots().clone(),
        lambda: pickle.loads(pickle.dumps(roots())),
        lambda: roots(pyo.AbstractModel).create_instance(),
    ],
)
def test_weights_survive_copying_and_stay_mutable(make):
    m = make()
    assert m.scalar_weight.parent_block() is m
    m.w[2], m.scalar_weight = 25, 36
    solve(m)
    assert (*values(m.x), m.y.value) == approx((2, 5, 6))


def test_pprint_shows_the_weight():
    text = io.StringIO()
    roots().pprint(text)
    assert "Weight" in text.getvalue()
    assert ": scalar_weight :" in text.getvalue()
    assert "w[2] :" in text.getvalue()


def test_pyomos_own_tools_cannot_drop_the_weight(tmp_path):
    m = roots()
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m)
    assert not list(m.component_objects(pyo.Constraint))
    with pytest.raises(ValueError, match="WeightedComplementarity"):
        m.write(str(tmp_path / "model.nl"))
    with pytest.raises(ModelError, match="d has a weight"):
        m.d.to_standard_form()
    with pytest.raises(ValueError, match="expected 2-tuple"):
        m.plain = Complementarity(expr=weighted_complements(m.y >= 0, m.y >= 0, 1))


@pytest.mark.parametrize(
    "sides",
    [
        lambda x, y: (x >= 1, x + 2 >= 0),
        lambda x, y: (2 - 2 * x <= 0, -x / 2 <= 1),
        lambda x, y: (x + y >= 2, x - y >= -3),
        lambda x, y: (-x - y <= -2, x >= -2),
        lambda x, y: (x + y >= 2, -x <= 2),
    ],
)
def test_the_product_of_the_slacks_is_the_weight(sides):
    m = model("x", "y")
    m.one = pyo.Constraint(expr=m.y == 1)
    m.c = WeightedComplementarity(expr=weighted_complements(*sides(m.x, m.y), 10))
    solve(m)
    assert m.x.value == approx(3)


def test_plain_pairs_skips_and_additions():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2])
    m.c = WeightedComplementarity([1, 2, 3])
    m.c.add(1, complements(m.x[1] >= 0, m.x[1] >= 2))
    m.c[2] = weighted_complements(m.x[2] >= 0, m.x[2] >= 0, 9)
    m.none = WeightedComplementarity([1], rule=lambda m, i: WeightedComplementarity.Skip)
    solve(m)
    assert values(m.x) == approx([2, 3])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (lambda x: (x >= 0, x >= 0, -1), "The weight of c is -1"),
        (lambda x: (x >= 0, x >= 0, float("inf")), "The weight of c is inf"),
        (lambda x: (x >= 0, x >= 0, float("nan")), "c has a coefficient or constant that is NaN"),
        (lambda x: (x >= 0, x >= 0, x), "The weight of c must be constant"),
        (lambda x: (pyo.inequality(0, x, 1), x, 1), "a range takes no weight"),
        (lambda x: (x == 1, x, 1), "a range takes no weight"),
    ],
)
def test_bad_weights(arguments, expected):
    m = model("x")
    m.c = WeightedComplementarity(expr=weighted_complements(*arguments(m.x)))
    with pytest.raises(ModelError, match=expected):
        attempt(m)


@pytest.mark.parametrize(
    "product",
    [
        lambda u, b: u * b == 12,
        lambda u, b: 12 - b * u == 0,
        lambda u, b: -2 * u * b == -24,
        lambda u, b: u * b / 4 == 3,
        lambda u, b: (u + 1) * (2 * b) == 32,
        lambda u, b: u * (u + 1) == 12,
        lambda u, b: (-u) * b == -12,
    ],
)
def test_a_product_is_a_weighted_pair(product):
    m = model("u", "b", domain=pyo.NonNegativeReals)
    m.link = pyo.Constraint(expr=m.b == m.u + 1)
    m.budget = pyo.Constraint(expr=product(m.u, m.b))
    solve(m)
    assert (m.u.value, m.b.value) == approx((3, 4))


def test_a_product_is_a_pair_only_if_its_signs_are_known():
    m = model("u", "b")
    m.constant = pyo.Param(initialize=12, mutable=True)
    m.link = pyo.Constraint(expr=m.b == m.u + 1)
    m.budget = pyo.Constraint(expr=m.u * m.b == m.constant)
    m.u.value, m.b.value = -5, -5
    solve(m)
    assert m.u.value == approx(-4)
    m.signs = pyo.Constraint([0, 1], rule=lambda m, k: (m.u, m.b)[k] >= 0)
    solve(m)
    assert m.u.value == approx(3)
    m.constant = 0
    solve(m)
    assert (m.u.value, m.b.value) == approx((0, 1))
    m.constant = -1
    with pytest.raises(ModelError, match="budget sets a product of nonnegative factors to a neg"):
        attempt(m)


def fisher(style, U, budgets, cap=None):
    """A linear market, in which buyer 0 may be allowed no more than `cap` of good 0."""
    buyers, goods = (range(n) for n in U.shape)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(buyers, goods, domain=pyo.NonNegativeReals)
    m.u, m.beta = (pyo.Var(buyers, domain=pyo.NonNegativeReals) for _ in range(2))
    m.p, m.rent = pyo.Var(goods, domain=pyo.NonNegativeReals), pyo.Var()
    utility = [sum(U[i, j] * m.x[i, j] for j in goods) for i in buyers]
    if "inline" not in style:
        m.utility = pyo.Constraint(buyers, rule=lambda m, i: m.u[i] == utility[i])
        utility = m.u
    m.clears = pyo.Constraint(goods, rule=lambda m, j: sum(m.x[i, j] for i in buyers) == 1)
    if "log" in style:
        welfare = sum(budgets[i] * pyo.log(utility[i]) for i in buyers)
        m.welfare = pyo.Objective(expr=welfare, sense=pyo.maximize)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.cap = pyo.Constraint(expr=pyo.Constraint.Skip if cap is None else m.x[0, 0] <= cap)
        return m
    if cap is not None:
        m.cap = pair(m.rent >= 0, m.x[0, 0] <= cap)

    def best_buy(m, i, j):
        rent = m.rent if cap is not None and i == j == 0 else 0
        return m.x[i, j] >= 0, m.p[j] + rent >= U[i, j] * m.beta[i]

    m.best_buy = Complementarity(buyers, goods, rule=best_buy)
    if "product" in style:
        m.spend = pyo.Constraint(buyers, rule=lambda m, i: utility[i] * m.beta[i] == budgets[i])
    else:
        m.spend = WeightedComplementarity(
            buyers, rule=lambda m, i: (utility[i] >= 0, m.beta[i] >= 0, budgets[i])
        )
    return m


def prices(m):
    return np.array([m.dual[c] for c in m.clears.values()]) if hasattr(m, "dual") else values(m.p)


STYLES = [
    f"{kind} {form}" for kind in ("pairs", "product", "log") for form in ("defined", "inline")
]


@pytest.mark.parametrize("style", STYLES)
def test_a_market_written_by_hand_is_an_equilibrium_and_takes_the_fast_path(style):
    rng = np.random.default_rng(0)
    U, budgets = rng.random((30, 25)), rng.uniform(0.1, 1.1, 30)
    m = fisher(style, U, budgets)
    assert "Schur" in solve(m).solver.linear_solver
    x, p = values(m.x).reshape(U.shape), prices(m)
    assert x.min() == 0
    assert x @ p == approx(budgets, rel=1e-10)
    assert x.sum(axis=0) == approx(1, rel=1e-10)
    assert (U * x).sum(axis=1) == approx(budgets * (U / p).max(axis=1), rel=1e-10)
    assert np.count_nonzero(to_wlcp(m).weights) == 30


@pytest.mark.parametrize("style", STYLES)
def test_a_market_with_an_extra_constraint(style):
    # Buyer 0 tops up to a utility of 1.25 with a quarter of good 1; buyer 1 gets the rest.
    m = fisher(style, np.array([[4.0, 1.0], [1.0, 1.0]]), [1.25, 1.5], cap=0.25)
    solve(m)
    assert values(m.x) == approx([0.25, 0.25, 0.75, 0.75])
    assert prices(m) == approx([1, 1])


@pytest.mark.parametrize("style", STYLES)
def test_a_warm_start_after_the_budgets_change_takes_few_factorisations(style):
    rng, holder = np.random.default_rng(0), pyo.ConcreteModel()
    U, budgets = rng.random((12, 10)), rng.uniform(0.1, 1.1, 12)
    holder.budgets = pyo.Param(range(12), initialize=dict(enumerate(budgets)), mutable=True)
    m, solver = fisher(style, U, holder.budgets), pyo.SolverFactory("wlcp_pc")
    solver.solve(m)
    budgets *= rng.uniform(0.999, 1.001, 12)
    holder.budgets.store_values(dict(enumerate(budgets)))
    assert solver.solve(m, warmstart=True).solver.factorizations <= 2
    assert values(m.x).reshape(U.shape) @ prices(m) == approx(budgets, rel=1e-10)
