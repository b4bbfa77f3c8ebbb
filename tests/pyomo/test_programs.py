"""Optimisation models, solved through their KKT systems."""

import inspect
import math
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import wlcp_plugin as wl
from tests.pyomo.models import attempt, model, solve
from wlcp_plugin.pyomo import to_wlcp
from wlcp_plugin.pyomo.solver import Solver

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)  # Pyomo's own marks.
    from pyomo.contrib.solver.tests.solvers import test_solvers as pyomos


def pyomos_tests(case, solver):
    """The undecorated tests of this class that Pyomo runs on the named solver."""
    names = [name for name in vars(case) if name.endswith(f"_{solver}")]
    return [(case, inspect.getclosurevars(vars(case)[name]).nonlocals["func"]) for name in names]


# We take the tests that HiGHS takes, except those that need integer variables.
NOT_FOR_US = ("test_domain_with_integers", "test_with_gdp", "test_node_limit")
PYOMOS_TESTS = [
    pytest.param(case, test, id=f"{case.__name__}.{test.__name__}")
    for kind in (pyomos.TestDualSignConvention, pyomos.TestSolvers)
    for case, test in pyomos_tests(kind, "highs")
    if test.__name__ not in NOT_FOR_US
]


def test_pyomos_tests_are_found():
    assert sum("DualSign" in test.id for test in PYOMOS_TESTS) == 8
    assert len(PYOMOS_TESTS) > 35


@pytest.mark.parametrize(("case", "test"), PYOMOS_TESTS)
def test_pyomos_own(case, test, monkeypatch):
    monkeypatch.setattr(pyomos, "dual_solvers", [("wlcp_pc", Solver)])
    takes_presolve = "use_presolve" in inspect.signature(test).parameters
    test(case(), "wlcp_pc", Solver, *[None] * takes_presolve)


def program(*names, **options):
    m = model(*names, **options)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("sense", [1, -1])
def test_a_quadratic_program_with_cross_terms(sense):
    m = program("x", "y", "z", bounds=(0, None))
    cost = m.x**2 + m.x * m.y + m.y**2 + 10 * m.z + 1
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    m.need = pyo.Constraint(expr=m.x + m.y + m.z >= 2)
    results = solve(m)
    assert (m.x.value, m.y.value, m.z.value) == approx((1, 1, 0))
    assert (m.dual[m.need], m.rc[m.x], m.rc[m.z]) == approx((3 * sense, 0, 7 * sense))
    assert results.problem.lower_bound == approx(4 * sense)


@pytest.mark.parametrize("floor", [None, 0, 1e-6])
@pytest.mark.parametrize(
    "utility",
    [
        lambda x, y: pyo.log(x) + 3 * pyo.log(y),
        lambda x, y: 2 * (pyo.log(5 * x) / 2 + pyo.log(y) * 1.5),
        lambda x, y: -(-pyo.log(x) - pyo.log(y) - 2 * pyo.log(y)) + 0 * pyo.log(x + y),
        lambda x, y: math.log(10) * pyo.log10(x) + 3 * pyo.log(y),
    ],
)
def test_cobb_douglas_demand(utility, floor):
    m = program("x", "y", bounds=(floor, None))
    m.named = pyo.Expression(expr=utility(m.x, m.y))
    m.utility = pyo.Objective(expr=m.named, sense=pyo.maximize)
    m.budget = pyo.Constraint(expr=m.x + 2 * m.y <= 8)
    results = solve(m)
    assert (m.x.value, m.y.value, m.dual[m.budget]) == approx((2, 3, 0.5))
    assert (m.rc[m.x], m.rc[m.y]) == approx((0, 0))
    assert results.problem.lower_bound == approx(pyo.value(m.utility))


def test_logarithms_beside_a_quadratic_and_a_bound():
    m = program("x", "y")
    m.y.setub(1)
    m.f = pyo.Objective(expr=m.x**2 - 4 * pyo.log(m.x + 1) - pyo.log(3 - m.y) - 2 * m.y)
    solve(m)
    assert (m.x.value, m.y.value, m.rc[m.y]) == approx((1, 1, -1.5))


def test_a_logarithm_whose_coefficient_is_zero_is_a_constant():
    m = program("x", "y", bounds=(0, 1))
    m.taste = pyo.Param(initialize=0, mutable=True)
    m.f = pyo.Objective(expr=pyo.log(m.x) + 3 * pyo.log(2 + m.taste * m.y), sense=pyo.maximize)
    assert solve(m).problem.upper_bound == approx(3 * math.log(2))
    assert m.x.value == approx(1)


@pytest.mark.parametrize(
    ("objective", "sense", "expected"),
    [
        (lambda x, y: x * y, 1, "It is not convex.*terms in x, y"),
        (lambda x, y: x**2 + 3 * x * y + y**2, 1, "It is not convex.*terms in x, y"),
        (lambda x, y: x**2 - y**2, -1, r"It is not concave.*terms in x\."),
        (lambda x, y: pyo.log(x) + y, 1, r"It is not convex.*log\(x\)"),
        (lambda x, y: x**3, 1, r"It has the nonlinear term x\*\*3"),
        (lambda x, y: x * pyo.log(x), 1, "It has the nonlinear term"),
        (lambda x, y: pyo.log(x * y), -1, "It has the nonlinear term"),
        (lambda x, y: math.nan * x**2, 1, "f has a coefficient"),
        (lambda x, y: math.nan * pyo.log(x), 1, "f has a coefficient"),
    ],
)
def test_objectives_that_make_no_wlcp(objective, sense, expected):
    m = model("x", "y", bounds=(1, 2))
    m.f = pyo.Objective(expr=objective(m.x, m.y), sense=sense)
    with pytest.raises(wl.ModelError, match=expected):
        to_wlcp(m)
    if "coefficient" in expected:
        with pytest.raises(wl.ModelError, match=expected):
            attempt(m)
    else:
        solve(m)
        corners = [sense * objective(x, y) for x in (1, 2) for y in (1, 2)]
        assert sense * m.f() == approx(min(corners), abs=1e-12)


def test_two_objectives():
    m = model("x", bounds=(1, 2))
    m.f, m.g = pyo.Objective(expr=m.x), pyo.Objective(expr=-m.x)
    with pytest.raises(wl.ModelError, match="several objectives: f, g"):
        attempt(m)


def test_a_constant_objective_asks_for_a_feasible_point():
    m = model("x", "y", bounds=(0, None))
    m.f, m.c = pyo.Objective(expr=0), pyo.Constraint(expr=m.x + m.y >= 3)
    solve(m)
    assert m.x.value + m.y.value >= 3 - 1e-9


@pytest.mark.parametrize(
    ("constraint", "objective", "condition", "expected"),
    [
        (lambda x, y: x + y <= -1, lambda x, y, z: x, "infeasible", "c, the bounds [0, inf] of x"),
        (lambda x, y: x <= -1, lambda x, y, z: x + y, "infeasible", "of x, c"),
        (lambda x, y: x + y <= -1, lambda x, y, z: -z, "infeasible", "c, the bounds [0, inf] of x"),
        (lambda x, y: x + y <= 0, lambda x, y, z: -pyo.log(x), "infeasible", "log(x) in f"),
        (lambda x, y: x + y <= 1, lambda x, y, z: x - z, "unbounded", "moves: z."),
        (lambda x, y: x + y <= 1, lambda x, y, z: x**2 - pyo.log(z), "unbounded", "moves: z."),
    ],
)
def test_infeasible_and_unbounded_are_told_apart(constraint, objective, condition, expected):
    m = program("x", "y", "z", bounds=(0, None))
    m.c = pyo.Constraint(expr=constraint(m.x, m.y))
    m.f = pyo.Objective(expr=objective(m.x, m.y, m.z))
    results = attempt(m)
    assert results.solver.termination_condition == condition
    assert expected in results.solver.message
    assert m.x.value is None
    assert not m.dual


@pytest.mark.parametrize("money", [1e-12, 1e-6, 1e6])
@pytest.mark.parametrize("mass", [1e-6, 1e6])
def test_a_program_in_any_units(money, mass):
    m = program("x", "y", "z", bounds=(0, None))
    m.cost = pyo.Objective(expr=money * (m.x + 2 * m.y + (m.z - mass) ** 2 / mass))
    m.need = pyo.Constraint(expr=m.x + m.y >= mass)
    solve(m)
    assert (m.x.value / mass, m.y.value / mass, m.z.value / mass) == approx((1, 0, 1))
    assert (m.dual[m.need] / money, m.rc[m.y] / money) == approx((1, 1))


def test_tiny_costs_do_not_make_every_feasible_point_optimal():
    def content_with_little(problem, monitor):
        dearest = [0.0, 1.0, 0.0]
        return wl.Outcome(dearest if monitor.accepts(np.array(dearest)) else wl.solve(problem).x)

    wl.register_backend("content_with_little", content_with_little)
    m = program("x", "y", bounds=(0, None))
    m.cost = pyo.Objective(expr=1e-10 * (m.x + 2 * m.y))
    m.need = pyo.Constraint(expr=m.x + m.y >= 1)
    solve(m, options={"backend": "content_with_little"})
    assert (m.x.value, m.y.value, 1e10 * m.dual[m.need], 1e10 * m.rc[m.y]) == approx((1, 0, 1, 1))
