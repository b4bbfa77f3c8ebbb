import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import wlcp_plugin as wl

N = 150


def assignment(costs, floor=0.0):
    """The KKT system of the assignment problem, with every shipment shifted by `floor`."""
    ones, eye = np.ones((1, N)), sp.eye_array(N)
    B = sp.vstack([sp.kron(eye, ones), sp.kron(ones, eye)])
    q = np.concatenate([costs.ravel(), np.full(2 * N, -1.0 - N * floor)])
    lower = np.concatenate([np.full(N * N, floor), np.full(2 * N, -np.inf)])
    return wl.WLCP(sp.block_array([[None, -B.T], [B, None]]), q, lower=lower)


def assert_cheapest(result, costs, floor=0.0):
    assert result.status == "solved"
    shipments = result.x[: N * N] - floor
    assert_allclose(costs.ravel() @ shipments, costs[linear_sum_assignment(costs)].sum())


@pytest.mark.parametrize("floor", [0.0, 0.25])
def test_a_few_rounds_find_the_cheapest_assignment_cold_and_warm(floor):
    costs = np.random.default_rng(0).random((N, N))
    cold = wl.solve(assignment(costs, floor))
    warm = wl.solve(assignment(costs, floor), x0=cold.x)
    for result in (cold, warm):
        assert_cheapest(result, costs, floor)
        assert result.method == "sifting"
    assert warm.iterations == 1


def test_an_infeasible_working_set_is_not_an_infeasible_problem():
    rank = np.arange(N) / N
    costs = rank[:, None] + rank + 0.01 * np.random.default_rng(0).random((N, N))
    assert_cheapest(wl.solve(assignment(costs)), costs)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_limits_hold(limit, status):
    costs = np.random.default_rng(0).random((N, N))
    assert wl.solve(assignment(costs), **limit).status == status
