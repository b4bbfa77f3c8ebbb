import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import WLCP_PC, to_wlcp


def projection(target=(3.0, -1.0, 0.5)):
    """The nearest point of {x >= 0, sum(x) <= 2}, which for the default target is (2, 0, 0)."""
    x, point = cp.Variable(3, name="x"), cp.Parameter(3, name="point", value=np.array(target))
    constraints = [x >= 0, (cp.sum(x) <= 2).set_label("budget")]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) - 2 * point @ x), constraints), x, point


def test_values_duals_and_statistics():
    problem, x, _ = projection()
    assert problem.solve(solver=WLCP_PC) == pytest.approx(-8, abs=1e-12)
    assert problem.status == cp.OPTIMAL
    assert problem.solution.opt_val == pytest.approx(-8, abs=1e-12)
    assert_allclose(x.value, [2, 0, 0], rtol=1e-13, atol=0)
    assert_allclose(problem.constraints[0].dual_value, [0, 4, 1], atol=1e-12)
    assert problem.constraints[1].dual_value == pytest.approx(2)
    stats = problem.solver_stats
    assert stats.solver_name == "WLCP_PC"
    assert stats.num_iters == len(stats.extra_stats.history) > 0
    assert min(stats.solve_time, stats.setup_time) >= 0
    assert stats.extra_stats.residual < 1e-12


def test_a_changed_parameter_is_solved_warm_from_the_cached_compilation():
    problem, x, point = projection()
    problem.solve(solver=WLCP_PC)
    compiled = problem._cache.param_prog
    point.value = np.array([3.0, -1.0, 1.5])
    factorizations = []
    for warm_start in (True, False):
        problem.solve(solver=WLCP_PC, warm_start=warm_start)
        assert_allclose(x.value, [1.75, 0, 0.25], atol=1e-12)
        factorizations.append(problem.solver_stats.extra_stats.factorizations)
    assert factorizations[0] <= min(factorizations[1], 2)
    assert problem._cache.param_prog is compiled


def test_parameters_take_a_problem_through_every_status():
    x, cap, slope = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Maximize(x), [slope * x <= cap])
    for values, status, value in [
        ((2, 6), cp.OPTIMAL, 3),
        ((2, -1), cp.INFEASIBLE, -np.inf),
        ((0, 1), cp.UNBOUNDED, np.inf),
        ((4, 2), cp.OPTIMAL, 0.5),
    ]:
        slope.value, cap.value = values
        assert problem.solve(solver=WLCP_PC) == pytest.approx(value)
        assert problem.status == status
        assert (x.value is None) == (status != cp.OPTIMAL)


def test_infeasibility_outranks_an_improving_ray_and_is_explained_in_the_users_names():
    x, y = cp.Variable(2, name="x"), cp.Variable(name="y")
    constraints = [(x >= [1, 2]).set_label("demand"), x[1] + x[0] <= 2]
    problem = cp.Problem(cp.Minimize(y), constraints)
    problem.solve(solver=WLCP_PC)
    assert problem.status == cp.INFEASIBLE
    message = problem.solver_stats.extra_stats.message
    assert "(x[1] + x[0] <= 2.0), demand[0], demand[1]" in message
    assert constraints[1].dual_value > 0
    assert_allclose(constraints[0].dual_value, [constraints[1].dual_value] * 2)


def test_an_unbounded_problem_names_what_moves():
    x = cp.Variable((2, 3), name="x", nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x[0] <= 1, x[1, :2] <= 1])
    problem.solve(solver=WLCP_PC)
    assert problem.solver_stats.extra_stats.message.endswith("moves: x[1, 2].")


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (lambda x: x <= np.array([np.inf, 1]), 1),
        (lambda x: x >= -np.inf, 0),
        (lambda x: x <= np.array([-np.inf, 1]), np.inf),
        (lambda x: cp.sum(x) == np.inf, np.inf),
    ],
)
def test_infinite_limits(constraint, value):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [constraint(x)])
    assert problem.solve(solver=WLCP_PC) == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.norm1(x - [1, 5, -2]),
        lambda x: cp.norm_inf(x - [1, 5, -2]),
        lambda x: cp.sum(cp.huber(x - [1, 5, -2])),
        lambda x: cp.sum_largest(x, 2) + cp.sum(cp.neg(x)),
        lambda x: cp.quad_form(x, np.eye(3) + 1) + cp.square(cp.pos(x[0] + 4)),
        lambda x: cp.quad_over_lin(x, 3) + cp.sum(cp.power(x, 1)),
        lambda x: cp.norm(np.ones(2)) * cp.max(x) + cp.exp(1),
    ],
)
def test_atoms_that_reduce_to_linear_or_quadratic_programs(objective):
    x = cp.Variable(3, bounds=[-1, 4])
    problem = cp.Problem(cp.Minimize(objective(x)), [cp.sum(x) == 2, cp.abs(x[0] - x[1]) <= 1])
    expected = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(solver=WLCP_PC) == pytest.approx(expected, abs=1e-6)


def test_symmetric_and_complex_variables():
    X, z = cp.Variable((2, 2), symmetric=True), cp.Variable(complex=True)
    distance = cp.sum_squares(X - np.array([[1, 2], [4, 3]])) + cp.real(z)
    cp.Problem(cp.Minimize(distance), [z == 1 + 2j]).solve(solver=WLCP_PC)
    assert_allclose(X.value, [[1, 3], [3, 3]])
    assert z.value == pytest.approx(1 + 2j)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iter": 0}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda _: True}, "interrupted"),
    ],
)
def test_a_limit_gives_the_best_point_and_no_stale_duals(options, status):
    problem, x, _ = projection()
    problem.solve(solver=WLCP_PC)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=WLCP_PC, warm_start=False, **options)
    assert problem.status == cp.USER_LIMIT
    assert problem.solver_stats.extra_stats.status == status
    assert np.isfinite(x.value).all()
    assert np.isnan(problem.constraints[1].dual_value)


def test_a_stall_raises_with_its_cause():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[0]), [x >= 0, cp.sum(x) <= 0])
    with pytest.raises(cp.SolverError, match=r"WLCP_PC failed.*strictly feasible"):
        problem.solve(solver=WLCP_PC, backend="pc_short_step")
    assert x.value is None


@pytest.mark.parametrize("backend", ["pc_short_step", "full_newton"])
def test_the_published_backends_solve_and_solve_again(backend):
    problem, x, _ = projection()
    for _ in range(2):
        problem.solve(solver=WLCP_PC, backend=backend, theta=0.2)
        assert problem.solver_stats.extra_stats.backend == backend
        assert_allclose(x.value, [2, 0, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 5}, "Did you mean 'max_iter'"),
        ({"tol": -1}, "tol must be"),
        ({"backend": "simplex"}, "Unknown backend"),
        ({"x0": [0, 0, 0]}, "warm start"),
    ],
)
def test_a_bad_option_is_named_and_forgotten(options, message):
    problem = projection()[0]
    with pytest.raises(wl.ModelError, match=message):
        problem.solve(solver=WLCP_PC, **options)
    assert problem.solve(solver=WLCP_PC, use_quad_obj=True) == pytest.approx(-8)


def test_only_a_verbose_solve_prints(capsys):
    problem = projection()[0]
    problem.solve(solver=WLCP_PC)
    assert not capsys.readouterr().out
    problem.solve(solver=WLCP_PC, solver_verbose=True)
    assert "residual" in capsys.readouterr().out


def test_copies_of_the_solver_are_the_solver():
    assert copy.deepcopy(WLCP_PC) is pickle.loads(pickle.dumps(WLCP_PC)) is WLCP_PC


def test_to_wlcp_names_the_kkt_system_and_leaves_the_problem_alone():
    problem, x, _ = projection()
    wlcp = to_wlcp(problem)
    assert x.value is None and problem._cache.key is None
    assert wlcp.column_names == ("x[0]", "x[1]", "x[2]", "multiplier of budget")
    assert wlcp.row_names[2:] == ("optimality of x[2]", "budget")
    assert_allclose(wlcp.M.toarray(), [[2, 0, 0, 1], [0, 2, 0, 1], [0, 0, 2, 1], [-1, -1, -1, 0]])
    assert_allclose(wlcp.q, [-6, 2, -1, 2])
