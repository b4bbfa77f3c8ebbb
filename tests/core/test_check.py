from types import SimpleNamespace

import numpy as np
import pytest

from wlcp_plugin import WLCP
from wlcp_plugin.core.certificate import proves_infeasible
from wlcp_plugin.core.check import Checker

INF = np.inf


@pytest.mark.parametrize(
    ("q", "bounds", "weight", "x", "residual"),
    [
        (1, (0, INF), 0, 0, 0),
        (1, (0, INF), 0, 0.1, 0.1),
        (-3, (0, INF), 0, 0, 3 / 4),
        (-3, (0, INF), 0, 2, 1 / 6),
        (1, (0, INF), 0, -1, 1),
        (-3, (-INF, 1), 0, 1, 0),
        (-3, (-INF, INF), 0, 4, 1 / 8),
        (-3, (0, 2), 0, 2, 0),
        (-3, (5, 5), 0, 5, 0),
        (0, (0, INF), 4, 2, 0),
        (0, (0, INF), 4, 1, 3 / 4),
        (0, (0, INF), 4, -2, 1),
        (0, (-INF, 0), 4, -2, 0),
        (0, (-INF, 0), 4, 2, 1),
        (0, (0, INF), 0, np.nan, INF),
        (0, (0, INF), 0, INF, INF),
    ],
)
def test_residual_of_each_kind_of_row(q, bounds, weight, x, residual):
    checker = Checker(WLCP([[1]], [q], weight, *bounds))
    assert checker.residual(np.array([x], dtype=float)) == pytest.approx(residual)


@pytest.mark.parametrize("size", [1e9, 1e15, 1e100])
def test_divergence_does_not_pass_for_a_solution(size):
    checker, x = Checker(WLCP([[1, -1], [-1, 1]], [-1, -1])), np.full(2, size)
    assert checker.residual(x) < 1e-8
    assert not checker.accepts(x, 1e-8)


def test_a_solution_that_is_truly_large_passes():
    checker = Checker(WLCP([[1, 0], [-1, 3]], [-1e13, 0]))
    assert checker.accepts(np.array([1e13, 1e13 / 3]), 1e-8)


@pytest.mark.parametrize("tie", [0, 1])
def test_a_limit_with_room_to_spare_does_not_excuse_divergence(tie):
    problem = WLCP([[1, -1, tie], [-1, 1, 0], [-tie, 0, 1]], [-1, -1, 1e20])
    assert not Checker(problem).accepts(np.array([1e14, 1e14, 0]), 1e-8)


def test_growth_along_a_chain_is_not_divergence():
    problem = WLCP(np.eye(15) - 10 * np.eye(15, k=-1), -np.ones(15))
    assert Checker(problem).accepts(np.cumsum(10.0 ** np.arange(15)), 1e-8)


def test_a_point_that_changed_in_place_is_judged_afresh():
    checker, x = Checker(WLCP([[1]], [-1])), np.ones(1)
    assert checker.accepts(x, 1e-8)
    x[0] = 2
    assert not checker.accepts(x, 1e-8)


@pytest.mark.parametrize(
    ("q", "data", "y", "proves"),
    [
        ([-1, -1], {}, [1, 1], True),
        ([-1, -1], {}, [1, 0.5], False),
        ([-1, -1], {}, [0, 0], False),
        ([-1, -1], {}, [np.nan, 1], False),
        ([-1, -1], {"upper": 5}, [1, 1], False),
        ([1, 1], {}, [-1, -1], False),
        ([1, 1], {"lower": -INF}, [-1, -1], True),
        ([-1, 1], {}, [1, 1], False),
        ([-1, 1], {"weights": 1}, [1, 1], True),
        ([-0.1 - 0.2, 0.3], {}, [1, 1], False),
    ],
)
def test_certificates(q, data, y, proves):
    problem = WLCP([[1, -1], [-1, 1]], q, **data)
    assert proves_infeasible(problem, np.array(y, dtype=float)) == proves


@pytest.mark.parametrize(
    ("function", "derivative", "weight", "x", "accepted"),
    [
        (lambda x: x**2 - 2, lambda x: 2 * x, 0, 2**0.5, True),
        (lambda x: 1e12 * (x**2 - 2), lambda x: 2e12 * x, 0, 2**0.5, True),
        (lambda x: x**2 - 2, lambda x: 2 * x, 0, 1.4142, False),
        (lambda x: x**2, lambda x: 2 * x, 8, 2, True),
        (lambda x: x**2, lambda x: 2 * x, 8, 0, False),
        (lambda x: x**0.5 + 1, lambda x: 0.5 / x**0.5, 0, 0, True),
        (lambda x: np.sin(x) + 2, np.cos, 0, 1e10, False),
        (lambda x: -np.log(x), lambda x: -1 / x, 0, 0, False),
    ],
)
def test_a_nonlinear_slack(function, derivative, weight, x, accepted):
    pair = WLCP([[0]], [0], weight)
    limits = {"lower": pair.lower, "upper": pair.upper, "weights": pair.weights}
    problem = SimpleNamespace(
        function=function,
        sensitivities=lambda x: abs(derivative(x) * x),
        terms=np.zeros_like,
        **limits,
    )
    assert Checker(problem).accepts(np.array([x], dtype=float), 1e-8) == accepted
