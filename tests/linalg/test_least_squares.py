"""Least squares and Ruiz's scaling, in dense and in sparse arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from wlcp_plugin.linalg.balance import equilibrated
from wlcp_plugin.linalg.least_squares import damped_solution, null_space_projection


def with_repeated_rows(n):
    rows = sp.random_array((n // 2, n), density=4 / n, rng=np.random.default_rng(0))
    return sp.vstack([rows, rows], format="csr")


@pytest.mark.parametrize("n", [20, 300])
def test_a_projection_agrees_with_the_pseudoinverse(n):
    A = with_repeated_rows(n)
    x = np.random.default_rng(1).normal(size=n)
    expected = x - np.linalg.pinv(A.toarray(), rtol=1e-12) @ (A @ x)
    assert_allclose(null_space_projection(A, x), expected, atol=1e-9)


@pytest.mark.parametrize(("n", "damping"), [(20, 1e-14), (20, 0.1), (300, 0.1), (500, 0.1)])
def test_a_damped_solution_is_stationary_in_its_free_unknowns(n, damping):
    A = with_repeated_rows(n)
    b = np.random.default_rng(1).normal(size=n)
    fixed = np.arange(n) % 3 == 0
    x = damped_solution(A, b, damping, fixed)
    assert_allclose(
        np.where(fixed, x, A.T @ (A @ x - b) + damping * x), 0, atol=1e-13 / damping**0.5
    )


def test_equilibration_undoes_any_units():
    rng = np.random.default_rng(2)
    A = rng.normal(size=(30, 20)) * np.outer(*(10 ** rng.uniform(-30, 30, k) for k in (30, 20)))
    magnitudes = abs(equilibrated(A))
    assert_allclose(magnitudes.max(axis=0), 1, rtol=0.05)
    assert_allclose(magnitudes.max(axis=1), 1, rtol=0.05)
