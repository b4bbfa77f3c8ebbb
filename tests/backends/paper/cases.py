"""Problems for the published methods, and a check that owes nothing to the solver."""

import numpy as np

import wlcp_plugin as wl

BACKENDS = ["pc_short_step", "full_newton"]


def monotone_matrix(n, seed=0):
    rng = np.random.default_rng(seed)
    factor, twist = rng.standard_normal((n, n // 2 + 1)), rng.standard_normal((n, n))
    return factor @ factor.T + twist - twist.T


def centred_on_ones(M, weights):
    """x = s = e is strictly feasible."""
    return wl.WLCP(M, 1 - M.sum(axis=1), weights)


def small_problem():
    return centred_on_ones(monotone_matrix(5), np.linspace(0.1, 0.9, 5))


def assert_solves(problem, result, tol=1e-6):
    assert result.status == "solved", result.message
    x, s = result.x, problem.M @ result.x + problem.q
    assert (problem.lower <= x).all() and (x <= problem.upper).all()
    weighted = problem.weights > 0
    bound = np.where(np.isfinite(problem.lower), problem.lower, problem.upper)[weighted]
    products = (x[weighted] - bound) * s[weighted]
    np.testing.assert_allclose(products, problem.weights[weighted], rtol=tol)
    size = 1 + abs(problem.q) + abs(problem.M) @ abs(x)
    projected = np.clip(x - s / size, problem.lower, problem.upper)
    np.testing.assert_allclose(x[~weighted], projected[~weighted], atol=tol)
