"""Validate's own check, with no peer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wlcp_plugin as wl

SINGULAR = np.array([[1.0, -1.0], [-1.0, 1.0]])


def passes(problem, x):
    return wl.validate(problem, against=[], x=x).ok


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(-9, 9), st.integers(-9, 9))
def test_only_the_planted_solution_passes_in_any_units(seed, row_power, column_power):
    rng, n = np.random.default_rng(seed), 8
    A = rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.4)
    M = A @ A.T + A - A.T + np.eye(n)
    lower = np.array([0, 0, 0, -np.inf, -np.inf, -1, -1, 2])
    upper = np.array([np.inf, np.inf, 1e20, 1, np.inf, 1, 1, 2])
    x = np.array([0.5, 0, 0.7, 1, -0.3, 0.2, -1, 2])
    s = np.array([2, 1, 0, -1, 0, 0, 0.5, -3])
    weights = np.eye(n)[0]
    rows, units = (10.0 ** (p + rng.uniform(-3, 3, n)) for p in (row_power, column_power))
    bounds = lower * units, upper * units
    problem = wl.WLCP(
        rows[:, None] * M / units, rows * (s - M @ x), weights * rows * units, *bounds
    )
    assert passes(problem, units * (x + 1e-11 * rng.standard_normal(n)))
    assert not passes(problem, units * (x + 1e-3 * np.eye(n)[rng.integers(n)]))


@pytest.mark.parametrize("wrong", [[0, 0], [1e-6, 2.1e-6], [1e-6, 0]])
def test_a_wrong_x_in_millionths(wrong):
    problem = wl.WLCP(np.eye(2), [-1e-6, -2e-6])
    assert passes(problem, [1e-6, 2e-6])
    assert not passes(problem, wrong)


def test_millions_do_not_hide_a_chain_of_millionths():
    M = np.eye(4) - np.diag([0, 1, 1], -1)
    problem = wl.WLCP(M, [-1e6, -1e-6, 0, 0])
    assert passes(problem, [1e6, 1e-6, 1e-6, 1e-6])
    assert not passes(problem, [1e6, 1e-6, 1e-6, 1.1e-6])


@pytest.mark.parametrize("size", [1e6, 1e9, 1e12, 1e17, 1e150, 1e308, np.inf])
@pytest.mark.parametrize("q", [[-1, -1], [1, 1]])
@pytest.mark.parametrize("upper", [np.inf, 1e20])
def test_a_diverging_x(size, q, upper):
    assert not passes(wl.WLCP(SINGULAR, q, upper=upper), [size, size])


def test_large_data_elsewhere_do_not_excuse_a_diverging_x():
    M = np.eye(3)
    M[:2, :2] = SINGULAR
    assert not passes(wl.WLCP(M, [-1, -1, -1e9]), [1e9, 1e9, 1e9])
    assert passes(wl.WLCP(M, [-1, 1, -1e9]), [1e9 + 1, 1e9, 1e9])


def test_a_small_residual_far_from_the_solution():
    M = np.array([[1, 1], [1, 1 + 1e-7]])
    problem = wl.WLCP(M, -M @ [1, 1])
    assert passes(problem, [1, 1])
    assert "distance to an exact solution" in wl.validate(problem, [], x=[1.5, 0.5]).summary


def test_a_decaying_solution_may_be_rounded():
    M = 4 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
    q = -np.eye(40)[0]
    assert passes(wl.WLCP(M, q), np.linalg.solve(M, -q).round(12))


def test_two_negative_factors_are_no_weighted_pair():
    problem = wl.WLCP([[1]], [0], weights=4)
    assert passes(problem, [2])
    assert not passes(problem, [-2])


def test_siconos(data_dir):
    files = sorted((data_dir / "siconos").glob("*.npz"))
    for file in files:
        with np.load(file) as data:
            problem = wl.WLCP(data["M"], data["q"], 0, data["lower"], data["upper"])
            if "x" in data:
                assert passes(problem, data["x"]), file.name
                assert not passes(problem, data["x"] - 0.01 - abs(data["x"]).max()), file.name
    assert files


def test_large_data_elsewhere_do_not_lend_units_to_a_block_without_constants():
    problem = wl.WLCP(np.eye(2), [-1e9, 0])
    assert passes(problem, [1e9, 1e-9])
    assert not passes(problem, [1e9, 100])


@pytest.mark.parametrize("coefficient", [1e9, -1e9])
def test_without_constants_a_small_x_with_a_large_slack_is_not_zero(coefficient):
    assert passes(wl.WLCP([[1]], [0]), [1e-8])
    assert passes(wl.WLCP([[coefficient]], [0]), [0])
    assert not passes(wl.WLCP([[coefficient]], [0]), [1e-8])


def test_diverging_terms_of_many_sizes_do_not_explain_each_other():
    direction = np.array([1, 1, 2.0**-12])
    M = np.array([[1, -1 - 2.0**-12, 1], [-1, 1 + 2.0**-12, -1], [0, 0, 0]])
    assert not (M @ direction).any()
    assert not wl.validate(wl.WLCP(M, [-1, -1, 0]), x=2.0**60 * direction, against=[]).ok


def test_a_fault_comes_with_its_numbers():
    report = wl.validate(wl.WLCP([[2]], [-1]), [], x=[3])
    assert "row 0: one side is 3 inside its limit, and the other is 5" in report.summary


def test_what_rounding_could_hide_is_unconfirmed():
    report = wl.validate(wl.WLCP(SINGULAR, [-1, -1]), [], x=[1e17, 1e17])
    assert report.rows[0].verdict == "unconfirmed"
