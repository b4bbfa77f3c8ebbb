import cvxpy as cp
import numpy as np
import pytest

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import ComplementarityProblem, complements
from wlcp_plugin.cvxpy.affine import AffineReader

PEERS = ["clarabel", "highs"]


def verdicts(report):
    return [row.verdict for row in report.rows]


def equilibrium():
    """The solution is x = (0.5, 0), y = 1."""
    x, y = cp.Variable(2, name="x"), cp.Variable(name="y", bounds=[0, 1])
    q = cp.Parameter(2, value=[-1.0, 3.0])
    pairs = [complements(x >= 0, np.array([[2, 1], [-1, 2]]) @ x + q >= 0), complements(y, y - 2)]
    return ComplementarityProblem(pairs), x, y


def test_a_solved_problem_is_unchanged():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 1])), [x[0] + 2 * x[1] <= 3])
    problem.solve(solver=cp.SCS, eps=0.1, max_iters=1000)

    def state():
        dual = problem.constraints[0].dual_value
        return list(x.value), dual, problem.status, problem.value, problem.solver_stats

    before = state()
    assert verdicts(wl.validate(problem, PEERS)) == ["valid", "agrees", "agrees"]
    assert state() == before
    assert wl.validate(problem, [], x=[2.6, 0.2]).ok
    assert "optimality" in wl.validate(problem, [], x={x: [2.598, 0.201]}).summary


def test_a_complementarity_problem():
    problem, x, y = equilibrium()
    assert verdicts(wl.validate(problem, PEERS)) == ["valid", "agrees", "agrees"]
    assert problem.status is None and x.value is None
    assert not wl.validate(problem, [], x={"x": [0.5, 0], y: 0.5}).ok
    with pytest.raises(wl.ModelError, match="no value for x"):
        wl.validate(problem, [], x=problem)
    with pytest.raises(wl.ModelError, match="shape"):
        wl.validate(problem, [], x={x: [1, 2, 3], y: 1})
    problem.solve()
    assert wl.validate(problem, [], x=problem).ok


def test_a_faulty_translation_is_caught(monkeypatch):
    read = AffineReader.read

    def misread(reader):
        rows, variables = read(reader)
        return rows.minus(0.1 * rows.constant), variables

    monkeypatch.setattr(AffineReader, "read", misread)
    assert verdicts(wl.validate(equilibrium()[0], "highs")) == ["wrong", "refutes"]


def test_an_eisenberg_gale_program():
    rng, x = np.random.default_rng(0), cp.Variable((4, 3), nonneg=True)
    utilities = cp.sum(cp.multiply(rng.random((4, 3)), x), axis=1)
    problem = cp.Problem(cp.Maximize(np.arange(1, 5) @ cp.log(utilities)), [cp.sum(x, axis=0) <= 1])
    assert verdicts(wl.validate(problem, PEERS)) == ["valid", "agrees", "not applicable"]
    assert not wl.validate(problem, [], x=np.full((4, 3), 0.25)).ok
    assert not wl.validate(problem, [], x=np.zeros((4, 3))).ok


def test_a_symmetric_variable():
    X, target = cp.Variable((2, 2), symmetric=True), np.array([[1, 0], [2, 1]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)))
    assert wl.validate(problem, [], x=np.ones((2, 2))).ok
    assert not wl.validate(problem, [], x=target).ok


def test_a_nonsmooth_objective_needs_a_peer():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(1e6 + cp.norm1(x - 1)), [x[0] + 2 * x[1] <= 1])
    assert verdicts(wl.validate(problem, "highs")) == ["valid", "agrees"]
    assert verdicts(wl.validate(problem, "highs", x=[0.9, 0.05])) == ["wrong", "refutes"]
    assert verdicts(wl.validate(problem, [], x=[0.9, 0.05])) == ["unconfirmed"]


def test_infeasible_and_unbounded():
    x = cp.Variable()
    assert wl.validate(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), []).ok
    unbounded = cp.Problem(cp.Minimize(x), [x <= 0])
    assert verdicts(wl.validate(unbounded, "clarabel")) == ["valid", "agrees"]
    assert verdicts(wl.validate(unbounded, [])) == ["unconfirmed"]


def test_a_users_peer_and_a_solver_by_name():
    def osqp(copy):
        copy.solve(solver=cp.OSQP, eps_abs=1e-10, eps_rel=1e-10)
        return copy

    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2, nonneg=True) - [1, -1])))
    assert verdicts(wl.validate(problem, [osqp, "SCS"])) == ["valid", "agrees", "agrees"]


@pytest.mark.parametrize("size", [1e7, 1e12, 1e18])
def test_a_point_far_along_a_ray_is_no_optimum(size):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.square(x[0] - x[1]) - x[0]))
    assert not wl.validate(problem, [], x=[size + 0.5, size]).ok


def test_a_logarithm_that_balances_a_square():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x) - cp.log(x)))
    assert wl.validate(problem, [], x=0.5**0.5).ok
    assert not wl.validate(problem, [], x=0.707).ok


@pytest.mark.parametrize("cost", [lambda y: y, lambda y: (y + 1) ** 2, lambda y: cp.abs(y + 1)])
def test_a_variable_that_is_small_beside_the_others_still_counts_in_the_objective(cost):
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cost(y)), [x == 1e9, y <= x])
    assert wl.validate(problem, "highs", x={x: 1e9, y: 1e-9}).ok
    assert not wl.validate(problem, "highs", x={x: 1e9, y: 100}).ok


@pytest.mark.parametrize("is_complex", [True, False])
def test_complex_variables_or_data_are_refused(is_complex):
    z = cp.Variable(2, complex=is_complex)
    with pytest.raises(wl.ModelError, match="is complex"):
        wl.validate(cp.Problem(cp.Minimize(cp.sum_squares(z - 1j))), [])


def test_an_expression_too_deep_for_cvxpy_is_refused():
    x = stock = cp.Variable()
    for _ in range(150):
        stock = 1.0001 * (stock + 0.001)
    problem = cp.Problem(cp.Minimize(stock), [x >= 0])
    with pytest.raises(wl.ModelError, match="nested too deeply"):
        wl.validate(problem, [])


@pytest.mark.parametrize("largest", [cp.norm_inf, lambda x: cp.cummax(x)[-1]])
def test_atoms_without_a_gradient(largest):
    x = cp.Variable(3)
    for problem in (
        cp.Problem(cp.Minimize(largest(x)), [cp.sum(x) == 3]),
        cp.Problem(cp.Maximize(cp.sum(x)), [largest(x) <= 1]),
    ):
        assert wl.validate(problem, "clarabel", x=[1, 1, 1]).ok
        assert not wl.validate(problem, "clarabel", x=[1.5, 1, 0.5]).ok
