"""Models whose start is far from the size of their solution, or has a singular Jacobian."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

import wlcp_plugin as wl
from examples.benchmarks.trees import TreeProblem

RISING = (
    lambda u, library: library.log(u),
    lambda u, library: u,
    lambda u, library: u**3,
    lambda u, library: -(u**-0.7),
    lambda u, library: library.sqrt(u),
)


def solve(m):
    results = pyo.SolverFactory("wlcp_pc").solve(m)
    pyo.assert_optimal_termination(results)
    return results.solver


def monotone(seed, n=10):
    """Return strongly monotone rows, as a function of u and a library, their caps and solution."""
    rng = np.random.default_rng(seed)
    twist = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.4)
    M = twist - twist.T + 0.05 * np.eye(n)
    solution = rng.uniform(0.3, 2, n)
    is_capped = np.arange(n) % 4 == 1

    def terms(u, library):
        return [RISING[i % 5](u[i], library) + sum(M[i] * u) for i in range(n)]

    q = -1.0 * is_capped - np.array(terms(solution, np))
    caps = np.where(is_capped, solution, np.inf)
    return (lambda u, library: q + terms(u, library)), caps, solution


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1e-7, 1e-3, 1e4, 5e7])
def test_a_monotone_model_is_solved_from_ones_in_any_unit(seed, unit):
    rows, caps, solution = monotone(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(caps)), initialize=1)
    s = rows(np.array([x / unit for x in m.x.values()]), pyo)
    limits = [pyo.inequality(0, m.x[i], cap * unit) for i, cap in enumerate(caps)]
    m.pair = Complementarity(m.x.index_set(), rule=lambda _, i: complements(limits[i], 9e4 * s[i]))
    assert solve(m).iterations < 60
    assert [x.value / unit for x in m.x.values()] == approx(solution, rel=1e-8)


@pytest.mark.parametrize("unit", [1e-7, 5e7])
def test_so_is_a_function_of_arrays(unit):
    rows, caps, solution = monotone(0)
    result = wl.solve(wl.MCP(lambda x: rows(x / unit, np), len(caps), upper=caps * unit), x0=1)
    assert result.status == "solved"
    assert result.x / unit == approx(solution, rel=1e-8)


@pytest.mark.parametrize("heat", [4.5e4, 5.5e4, 7e4])
def test_two_phases_that_start_alike(heat):
    """With equal compositions and enthalpies, no equation tells the liquid from the vapour."""
    parts = (0, 1)

    def pressure(i, temperature, library):
        return library.exp((20.8, 20.9)[i] - (3400, 3720)[i] / temperature)

    def enthalpy(i, temperature, is_vapour):
        return (4e4, 2e4)[i] + (33e3, 38e3)[i] * is_vapour + (140, 160)[i] * (temperature - 298)

    m = pyo.ConcreteModel()
    m.T = pyo.Var(initialize=330, bounds=(0, None))
    m.flow = pyo.Var(parts, initialize=0.5)
    m.share = pyo.Var(parts, parts, initialize=0.5, bounds=(0, 1))
    m.h = pyo.Var(parts, parts)
    m.H = pyo.Var(parts)
    m.rules = pyo.ConstraintList()
    for k in parts:
        m.rules.add(sum(m.flow[phase] * m.share[phase, k] for phase in parts) == 0.5)
        m.rules.add(1e5 * m.share[1, k] == m.share[0, k] * pressure(k, m.T, pyo))
        m.rules.add(sum(m.share[k, :]) == 1)
        m.rules.add(m.H[k] == sum(m.share[k, i] * m.h[k, i] for i in parts))
        for i in parts:
            m.rules.add(m.h[k, i] == enthalpy(i, m.T, k))
    m.rules.add(sum(m.flow[k] * m.H[k] for k in parts) == heat)
    assert solve(m).iterations < 40

    # Raoult's law gives both phases in closed form at this temperature.
    K = np.array([pressure(i, m.T.value, np) for i in parts]) / 1e5
    liquid = np.array([1 - K[1], K[0] - 1]) / (K[0] - K[1])
    vapour = (0.5 - liquid[0]) / (K[0] * liquid[0] - liquid[0])
    moles = (1 - vapour) * liquid, vapour * K * liquid
    assert m.flow[1].value == approx(vapour)
    assert sum(moles[k][i] * enthalpy(i, m.T.value, k) for k in parts for i in parts) == approx(
        heat
    )


@pytest.mark.parametrize("name", ["chenery", "otpop", "ps3_f", "sambal", "ship", "stdcge"])
def test_optimality_conditions_whose_multipliers_start_at_zero(data_dir, name):
    problem = TreeProblem(data_dir / "kkt" / f"{name}.json.gz")
    m = problem.model(problem.starts[0])
    assert solve(m).iterations < 150
    assert problem.residual([x.value for x in m.x.values()]) <= 1e-6


def test_a_warm_start_takes_few_jacobians():
    points = []

    def jacobian(x):
        points.append(x)
        return np.diag(3 * x**2) + 0.5

    solution = np.array([1.0, 2.0, 0.0])
    q = [0, 0, 1] - solution**3 - 1.5
    problem = wl.MCP(lambda x: x**3 + 0.5 * x.sum() + q, 3, jacobian)
    assert wl.solve(problem, x0=1.01 * solution).x == approx(solution, abs=1e-14)
    assert len(points) <= 3


@pytest.mark.parametrize(("large", "is_solved"), [(4e6, True), (4e16, False)])
def test_a_value_that_rounding_decides_is_no_solution(large, is_solved):
    """Beside 4e16, floats cannot tell the smaller of that and 385 from 380."""
    m = pyo.ConcreteModel()
    m.x, m.smaller, m.y = (pyo.Var(initialize=start) for start in (large, 380, 760))
    m.rules = pyo.ConstraintList()
    m.rules.add(m.x == large)
    m.rules.add(2 * m.smaller == m.x + 385 - pyo.sqrt((m.x - 385) ** 2 + 1e-6))
    m.rules.add(m.y == 2 * m.smaller)
    results = pyo.SolverFactory("wlcp_pc").solve(m, options={"max_iter": 30})
    assert pyo.check_optimal_termination(results) == is_solved
    assert not is_solved or m.y.value == approx(770)


def solutions_of(rows, start):
    """Solve two equations in Pyomo and as a function of arrays, and list the x of each success."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var((0, 1), initialize=dict(enumerate(start)))
    m.c = pyo.Constraint((0, 1), rule=lambda m, i: rows(m.x[0], m.x[1], pyo)[i] == 0)
    results = pyo.SolverFactory("wlcp_pc").solve(m, options={"max_iter": 250})
    found = [m.x[0].value] if pyo.check_optimal_termination(results) else []
    result = wl.solve(wl.MCP(lambda x: rows(*x, np), 2, lower=-np.inf), x0=start, max_iter=250)
    return [*found, result.x[0]] if result.status == "solved" else found


@pytest.mark.parametrize(
    "rows",
    [
        lambda x, y, library: [x * y - x - 5, y**2 - 2 * y + 1],
        lambda x, y, library: [x * y - 3 * x - 0.1, y * y - 6 * y + 9],
        lambda x, y, library: [x * (y - 1) - 5, library.exp(y - 1) - y],
        lambda x, y, library: [x / (1 + x) - y, y - 1],
        lambda x, y, library: [library.exp(-x) + (y - 1) ** 2, y**3 - 1],
    ],
)
def test_the_error_of_one_variable_makes_no_solution_of_another_at_infinity(rows):
    assert solutions_of(rows, (1, 2)) == []


@pytest.mark.parametrize(
    ("rows", "x"),
    [
        (lambda x, y, library: [x * y - 5, y**2 - 2 * y + 1], 5),
        (lambda x, y, library: [1e-6 * (x - 3) + y - 1, y**2 - 2 * y + 1], 3),
        (lambda x, y, library: [x * (y - 1) - 5, y - 1 - 1e-8], 5e8),
        (lambda x, y, library: [x / (1 + x) - y, y - 1 + 1e-6], 1e6),
    ],
)
def test_a_variable_that_depends_strongly_on_another_is_still_found(rows, x):
    assert solutions_of(rows, (1, 2)) == approx([x, x], rel=0.01)
