"""Right optima are accepted, and worse points are not, however badly a program is scaled."""

import cvxpy as cp
import numpy as np
import pytest

import wlcp_plugin as wl
from examples.benchmarks.families import QuadraticProgram
from wlcp_plugin.validation import optimality
from wlcp_plugin.validation.worker import Clock


def planted(seed, m=6, n=12):
    """A program with coefficients over five decades, and its optimum."""
    rng = np.random.default_rng(seed)
    A = rng.choice([-1, 0, 1], (m, n)) * 10 ** rng.uniform(-5, 0, (m, n))
    best = (rng.random(n) < 0.4) * 10 ** rng.uniform(-1, 3, n)
    cost = A.T @ rng.normal(size=m) + rng.random(n) * (best == 0)
    x = cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cost @ x), [A @ x == A @ best]), best


def test_optima_over_five_decades():
    for seed in range(40):
        problem, best = planted(seed)
        assert wl.validate(problem, [], x=best).ok, seed
        assert wl.validate(problem, []).ok, seed


def test_a_tiny_cost_with_far_to_go_is_not_overlooked():
    x = cp.Variable(2, bounds=[0, np.array([1, 1e12])])
    problem = cp.Problem(cp.Maximize(x[0] + 1e-9 * x[1]))
    assert wl.validate(problem, [], x=[1, 1e12]).ok
    assert (
        "a feasible move that raises it does better" in wl.validate(problem, [], x=[1, 0]).summary
    )


def test_an_unfinished_check_proves_nothing_but_a_peer_may(monkeypatch):
    monkeypatch.setattr(Clock, "call", lambda *_: None)
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.sum(x) <= 1])
    for point, verdict in (([0, 1], "valid"), ([1, 0], "wrong")):
        assert wl.validate(problem, [], x=point).rows[0].verdict == "unconfirmed"
        assert wl.validate(problem, "highs", x=point).rows[0].verdict == verdict
    assert "highs has a feasible point that is 1 better" in str(
        wl.validate(problem, "highs", [1, 0])
    )


def test_the_linear_program_is_not_trusted(monkeypatch):
    solve = optimality.linprog

    def garbled(*args, **options):
        found = solve(*args, **options)
        found.x[:], found.ineqlin.marginals[:] = -np.sign(args[0]), -1.0
        return found

    monkeypatch.setattr(optimality, "linprog", garbled)
    problem, best = planted(0)
    assert wl.validate(problem, [], x=best).rows[0].verdict == "unconfirmed"


@pytest.mark.parametrize(
    "name", ["agg", "bore3d", "capri", "fffff800", "perold", "pilot4", "sierra"]
)
def test_netlib(data_dir, name):
    lp = QuadraticProgram.read_mps(data_dir / "netlib" / "feasible" / f"{name}.mps.gz")
    x = cp.Variable(len(lp.c), bounds=[lp.lower, lp.upper])
    rows = [(lp.A[k] @ x, k) for k in (np.isfinite(lp.low), np.isfinite(lp.high))]
    limits = [rows[0][0] >= lp.low[rows[0][1]], rows[1][0] <= lp.high[rows[1][1]]]
    problem, best = cp.Problem(cp.Minimize(lp.c @ x), limits), wl.solve(lp.kkt()).x[: len(lp.c)]
    assert wl.validate(problem, [], x=best).ok
    worse = lp.c @ x >= lp.c @ best + 1e-4 * np.abs(lp.c) @ np.abs(best)
    cp.Problem(problem.objective, [*limits, worse]).solve(solver=cp.HIGHS)
    assert not wl.validate(problem, [], x=x.value).ok


@pytest.mark.parametrize(
    ("cost", "point"),
    [
        (lambda x, y: 1e4 * (x - y) ** 2 + x, [100, 100]),
        (lambda x, y: 1e4 * (x - y) ** 2 - x, [100, 100]),
        (lambda x, y: (x - 3000) ** 2 + y, [3000, 3]),
    ],
)
def test_curvature_across_a_valley_excuses_no_slope_along_it(cost, point):
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost(x[0], x[1])))
    assert not wl.validate(problem, [], x=point).ok
    assert not wl.validate(problem, "clarabel", x=point).ok


def test_an_interior_optimum_may_be_rounded():
    x, A = cp.Variable(3), np.array([[2, 1, 0], [1, 3, 1], [0, 1, 4]])
    problem, best = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 7))), np.linalg.solve(A, [7] * 3)
    assert wl.validate(problem, [], x=best.round(7)).ok
    assert not wl.validate(problem, [], x=best.round(4)).ok


def test_a_peer_that_gains_by_being_infeasible_refutes_nothing():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.abs(x[1]) + x[0]), [x[0] >= x[2], x[2] >= 1])
    assert wl.validate(problem, lambda _: [1 - 2.8e-6, 0, 1 - 1.4e-6], x=[1, 0, 1]).ok


def test_an_optimum_at_zero_in_very_different_units():
    """The gradient (0, 2, 2, 2) points into the orthant, so the origin is optimal."""
    x = cp.Variable(4, nonneg=True)
    v = cp.multiply(x, [1e-2, 1e-3, 1e3, 1e-1])
    rows = np.array([[0, 0, 2e-3, 2e-3], [0, 10, 10, 10], [-1e3, 0, 2e3, 2e3]])
    least = np.array([-1e-3, 0, -1e3])
    squares = cp.sum_squares(np.array([[1, -1, 1, 1], [-1, -1, 1, 1]]) @ v)
    goal = cp.Minimize(2 * cp.sum(v[1:]) + squares / 2)
    assert wl.validate(cp.Problem(goal, [rows @ v >= least]), [], np.zeros(4)).ok
