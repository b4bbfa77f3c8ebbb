"""Starts, weights and kinds of row beyond those of the paper's examples."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import wlcp_plugin as wl
from tests.backends.paper.cases import BACKENDS, assert_solves, monotone_matrix

every_backend = pytest.mark.parametrize("backend", BACKENDS)


@every_backend
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 15),
    storage=st.sampled_from([np.array, sp.csr_array]),
)
def test_every_covered_row_with_mixed_weights(backend, seed, n, storage):
    rng = np.random.default_rng(seed)
    lower_only, upper_only, _free, fixed = rng.integers(4, size=n) == np.arange(4)[:, None]
    bound, sign = 5 * rng.standard_normal(n), 1.0 * lower_only - upper_only
    x, s = bound + sign * rng.uniform(0.1, 3, n), sign * rng.uniform(0.1, 3, n) + fixed
    M = monotone_matrix(n, seed)
    problem = wl.WLCP(
        storage(M),
        s - M @ x,
        weights=abs(sign) * rng.uniform(0.1, 5, n) * rng.integers(2, size=n),
        lower=np.where(lower_only | fixed, bound, -np.inf),
        upper=np.where(upper_only | fixed, bound, np.inf),
    )
    assert_solves(problem, wl.solve(problem, backend))


@every_backend
def test_a_degenerate_pair_is_followed_past_the_papers_stop(backend):
    result = wl.solve(wl.WLCP([[2, 1], [1, 2]], [-2, -1]), backend)
    assert result.status == "solved"
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-7)
    assert result.history[-2].gap < 1e-8


@pytest.mark.parametrize(("decades", "size"), [(6, 1.0), (0, 1e6)])
def test_the_start_suits_the_units(decades, size):
    rng = np.random.default_rng(0)
    rows, M = np.logspace(-decades / 2, decades / 2, 12), monotone_matrix(12)
    problem = wl.WLCP(rows[:, None] * M, size * rows * (rng.random(12) - M @ rng.random(12)))
    assert_solves(problem, wl.solve(problem, "pc_short_step"))


@every_backend
def test_a_transport_problem_with_a_redundant_equation(backend):
    A = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])
    cost, b = np.arange(12.0) ** 2 % 7 + 1, np.array([30, 20, 50, 25, 25, 10, 40])
    M = np.block([[np.zeros((12, 12)), -A.T], [A, np.zeros((7, 7))]])
    problem = wl.WLCP(M, np.r_[cost, -b], lower=np.r_[np.zeros(12), np.full(7, -np.inf)])
    result = wl.solve(problem, backend)
    assert_solves(problem, result)
    assert cost @ result.x[:12] == pytest.approx(linprog(cost, A_eq=A, b_eq=b).fun)


@every_backend
def test_infeasibility_is_proved(backend):
    assert wl.solve(wl.WLCP([[0, 1], [-1, 0]], [1, -1], 1.0), backend).status == "infeasible"


@every_backend
def test_a_problem_without_interior_is_sent_to_pc(backend):
    problem = wl.WLCP([[1, -1], [-1, 1]], [-1, 1])
    result = wl.solve(problem, backend)
    assert result.status == "stalled"
    assert "no strictly feasible start" in result.message and "'pc'" in result.message
    assert wl.solve(problem).status == "solved"


@every_backend
def test_a_box_is_refused(backend):
    with pytest.raises(wl.ModelError, match=r"x\[1\] lies in \[0, 3\]. Use backend='pc'"):
        wl.solve(wl.WLCP(np.eye(2), [1, 1], upper=[np.inf, 3]), backend)


def one_row_of_each_kind():
    lower, upper = [1, -np.inf, -np.inf, 7], [np.inf, 0, np.inf, 7]
    return wl.WLCP(np.eye(4), [-2, 1, -5, 0], [2, 0, 0, 0], lower, upper)


def test_a_start_is_given_in_the_problems_own_variables():
    result = wl.solve(one_row_of_each_kind(), "pc_short_step", x0=[4, -2, 5, 7])
    np.testing.assert_allclose(result.x, [3, -1, 5, 7], rtol=1e-7)


@pytest.mark.parametrize(
    ("x0", "fault"),
    [
        ([1, -2, 5, 7], r"x0\[0\] is 1, which is not strictly inside"),
        ([4, 0.5, 5, 7], r"x0\[1\] is 0.5, which is not strictly inside"),
        ([1.5, -2, 5, 7], r"row 0 of M·x0 \+ q is -0.5, which is not positive"),
        ([4, -0.5, 5, 7], r"row 1 of M·x0 \+ q is 0.5, which is not negative"),
        ([2.5, -2, 5, 7], "row 0 has the product 0.75 and the weight 2"),
        ([4, -2, 6, 7], "equation 2 fails"),
        ([4, -2, 5, 8], r"x0\[3\] is not at its fixed value"),
    ],
)
def test_a_bad_start_is_refused_with_the_remedy(x0, fault):
    with pytest.raises(wl.ModelError, match=f"{fault}.*Leave x0 out.*'pc'"):
        wl.solve(one_row_of_each_kind(), "pc_short_step", x0=x0)
