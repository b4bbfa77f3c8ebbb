"""A problem that is solved again must read as a fresh one does, whatever its Parameters become."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from wlcp_plugin.cvxpy import WLCP_PC, ComplementarityProblem, complements


def redraw(parameters, rng):
    """Give each Parameter entries of every sign that it allows, a third of them zero.

    Half of the time the zeros stay where they are, so that what a solve has planned still applies.
    """
    keeps_zeros = rng.random() < 0.5
    for parameter in parameters:
        if keeps_zeros and parameter.value is not None:
            value = parameter.value * rng.uniform(0.2, 3, parameter.shape)
        else:
            value = rng.normal(size=parameter.shape) * (rng.random(parameter.shape) < 2 / 3)
        parameter.value = np.abs(value) if parameter.is_nonneg() else value


@pytest.mark.parametrize("has_logarithms", [False, True])
def test_a_program_agrees_with_a_fresh_one_that_clarabel_solves(has_logarithms):
    rng = np.random.default_rng(0)
    matrix, limit, cost = cp.Parameter((2, 3)), cp.Parameter(2), cp.Parameter(3)
    curvature, room, weight = (cp.Parameter(shape, nonneg=True) for shape in (3, 3, ()))
    x = cp.Variable(3)
    objective = cost @ x + curvature @ cp.square(x) + cp.sum(limit)
    if has_logarithms:
        objective -= weight * cp.log(x[0] + 2)
    problem = cp.Problem(cp.Minimize(objective), [matrix @ x <= limit, x >= -1, x <= room])
    statuses = set()
    for _ in range(25):
        redraw(problem.parameters(), rng)
        fresh = cp.Problem(problem.objective, problem.constraints)
        value = fresh.solve(solver=cp.CLARABEL, ignore_dpp=True)
        assert problem.solve(solver=WLCP_PC) == pytest.approx(value, abs=1e-6)
        assert problem.status == fresh.status
        if problem.status == cp.OPTIMAL:
            assert problem.solution.opt_val == pytest.approx(value, abs=1e-6)
        statuses.add(problem.status)
    assert statuses == {cp.OPTIMAL, cp.INFEASIBLE}


def test_a_hessian_that_loses_its_convexity_is_refused():
    x, hessian = cp.Variable(2), cp.Parameter((2, 2), symmetric=True, value=[[2, 1], [1, 2]])
    objective = cp.quad_form(x, cp.psd_wrap(hessian)) - cp.sum(x)
    problem = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1])
    assert problem.solve(solver=WLCP_PC) == pytest.approx(-1 / 6)
    hessian.value = np.array([[2.0, 3.0], [3.0, 2.0]])
    for _ in range(2):
        with pytest.raises(cp.SolverError, match="not convex"):
            problem.solve(solver=WLCP_PC)


@pytest.mark.parametrize("warm_start", [False, True])
def test_conditions_hold_for_the_present_values(warm_start):
    rng = np.random.default_rng(1)
    twist, q, floor = cp.Parameter((3, 3)), cp.Parameter(3), cp.Parameter()
    weight = cp.Parameter(nonneg=True)
    # CVXPY would compile afresh if a Parameter multiplied a variable that has one in its bounds.
    x, y = cp.Variable(3, bounds=[0, 1]), cp.Variable(bounds=[floor, np.inf])
    slack = x + twist @ x - twist.T @ x + q
    other = y + q[0] * x[0]
    problem = ComplementarityProblem([complements(x, slack), complements(y, other, weight)])
    for _ in range(40):
        redraw([twist, q, floor, weight], rng)
        assert problem.solve(warm_start=warm_start).status == "solved"
        assert_allclose(x.value, np.clip(x.value - slack.value, 0, 1), atol=1e-7)
        above = y.value - floor.value
        assert min(above, other.value) >= -1e-7
        assert above * other.value == pytest.approx(weight.value, abs=1e-7)


def test_an_equation_that_was_redundant_counts_once_it_is_not():
    x, total = cp.Variable(2), cp.Parameter(value=4.0)
    problem = ComplementarityProblem([cp.sum(x) == 2, 2 * cp.sum(x) == total, x[0] == 3 * x[1]])
    for value, is_solved in ((4.0, True), (5.0, False), (4.0, True)):
        total.value = value
        assert (problem.solve().status == "solved") == is_solved
    assert_allclose(x.value, [1.5, 0.5])
