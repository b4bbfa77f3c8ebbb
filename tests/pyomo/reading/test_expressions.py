"""Nothing is misread, however it is written."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import wlcp_plugin as wl
from tests.pyomo.models import attempt, market, model, pair, solve, values
from wlcp_plugin.pyomo import to_wlcp
from wlcp_plugin.pyomo.reading.expressions import Reader
from wlcp_plugin.pyomo.reading.model import Reading


@pytest.mark.parametrize(
    "thrice",
    [
        lambda m: (m.two + 1) * m.x,
        lambda m: m.x * (m.held**2 - 1),
        lambda m: (6 * m.x + 1) / m.held - 0.5,
        lambda m: 3 * m.x ** (m.two - 1) + m.x ** (m.two - 2) - 1,
        lambda m: 3 * m.x + (m.two - 2) * pyo.log(m.x) + (m.two - 2) * m.x * m.x,
        lambda m: pyo.Expr_if(m.two >= 1, 3 * m.x, m.x**2 / (m.two - 2)),
        lambda m: m.named + m.named - (m.named - 2 * m.x) + 1 - m.held,
        lambda m: np.float32(1.5) * m.x * np.int64(2),
        lambda m: m.outside(m.two, 1) * m.x,
    ],
)
def test_ways_to_write_a_linear_term(thrice):
    m = model("x", "held")
    m.held.fix(2)
    m.two = pyo.Param(initialize=2, mutable=True)
    m.named = pyo.Expression(expr=m.held * (m.x + 1) / 2)
    m.outside = pyo.ExternalFunction(lambda a, b: a + b)
    m.c = pair(m.x >= 0, thrice(m) >= 12)
    problem = to_wlcp(m)
    assert (problem.M[0, 0], problem.q[0]) == approx((3, -12))


def test_logarithms_nested_thousands_deep():
    m, utility = pyo.ConcreteModel(), 0
    m.c = pyo.Var(range(3000))
    for c in m.c.values():
        utility = pyo.log(c) + 0.999 * utility
    m.goal = pyo.Objective(expr=utility, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=sum(m.c.values()) <= 1)
    solve(m)
    weights = 0.999 ** np.arange(3000)[::-1]
    assert values(m.c) == approx(weights / weights.sum())


@pytest.mark.parametrize("has_pairs", [True, False])
@pytest.mark.parametrize(
    "term",
    [
        lambda p, z: p * z,
        lambda p, z: p * pyo.exp(z),
        lambda p, z: z - z,
        lambda p, z: (p * z) ** 2,
    ],
)
def test_a_variable_with_zero_coefficients_obeys_its_bounds(has_pairs, term):
    m = model("x", "z", bounds=(0, 2), initialize=7)
    m.zero = pyo.Param(initialize=0, mutable=True)
    if has_pairs:
        m.c = pair(m.x >= 0, m.x + term(m.zero, m.z) >= 1)
    else:
        m.goal = pyo.Objective(expr=(m.x - 1) ** 2 + term(m.zero, m.z))
    solve(m)
    assert (m.x.value, m.z.value) == approx((1, 2))
    m.z.setlb(3)
    assert attempt(m).solver.termination_condition == "infeasible"


@pytest.mark.parametrize("standard_form", [False, True])
def test_scaled_variables_in_pairs_are_refused(standard_form):
    m = market()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.q] = 10
    if standard_form:
        pyo.TransformationFactory("mpec.standard_form").apply_to(m)
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m, rename=not standard_form)
    with pytest.raises(wl.ModelError, match=r"core\.scale_model has scaled .*q, but"):
        attempt(scaled)


def test_scaling_that_leaves_the_pairs_alone_is_harmless():
    m = market()
    m.total = pyo.Var()
    m.add = pyo.Constraint(expr=m.total == m.q + m.p)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.total], m.scaling_factor[m.add] = 100, 0.1
    scaled = pyo.TransformationFactory("core.scale_model").create_using(m)
    solve(scaled)
    assert scaled.scaled_total.value == approx(1000)


def test_sums_and_constants_nested_thousands_deep():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3000))
    m.held = pyo.Var(range(3000), initialize=1)
    m.held.fix()
    unknown = constant = 0
    for x, held in zip(m.x.values(), m.held.values(), strict=True):
        unknown = 0.999 * unknown + x + held
        constant = 0.999 * constant + held
    m.row = pyo.Constraint(expr=constant * unknown == 0)
    reading = Reading(m)
    body = reading.model.constraints.body
    weights = 0.999 ** np.arange(3000)[::-1]
    order = [variable.index() for variable in reading.variables]
    assert body.matrix.toarray()[0] == approx(weights.sum() * weights[order])
    assert body.constant == approx([weights.sum() ** 2])


def test_bounds_are_read_as_pyomo_gives_them():
    m = pyo.ConcreteModel()
    m.p = pyo.Param([0, 1], initialize={0: -0.5, 1: np.inf}, mutable=True)
    m.x = pyo.VarList()
    domains = pyo.Reals, pyo.NonNegativeReals, pyo.NonPositiveReals, pyo.UnitInterval
    lowers = None, -np.inf, -1, 0.25, m.p[0], -m.p[1]
    uppers = None, np.inf, 0.5, np.float64(2), m.p[1], 1 - m.p[0]
    for domain, lower, upper in product(domains, lowers, uppers):
        variable = m.x.add()
        variable.domain = domain
        variable.bounds = lower, upper
    m.row = pyo.Constraint(expr=sum(m.x.values()) == 0)
    variables = Reading(m).model.variables
    expected = np.array([variable.bounds for variable in m.x.values()], dtype=float)
    assert variables.lower.tolist() == np.nan_to_num(expected[:, 0], nan=-np.inf).tolist()
    assert variables.upper.tolist() == np.nan_to_num(expected[:, 1], nan=np.inf).tolist()


def test_later_rows_keep_the_columns_of_earlier_ones():
    m = model("x", "y", "held")
    m.held.fix(5)
    reader = Reader(pins=False)
    first = reader.row(m, 2 * m.y + m.held + pyo.exp(m.y))
    reader.finish()
    second = reader.row(m, 3 * m.x + 4 * m.held + m.y)
    rows = reader.finish()[0][np.array([first, second])]
    assert [variable.name for variable in reader.variables] == ["y", "x"]
    assert rows.matrix.toarray().tolist() == [[2, 0, 1], [1, 3, 0]]
    assert rows.constant.tolist() == [5, 20]
