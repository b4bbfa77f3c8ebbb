"""The iterates are those of the published formulas."""

import numpy as np
import pytest

import wlcp_plugin as wl
from tests.backends.paper.cases import (
    BACKENDS,
    assert_solves,
    centred_on_ones,
    monotone_matrix,
    small_problem,
)

TRANSFORMATIONS = {
    "identity": lambda t: t,
    "sqrt": np.sqrt,
    "t_minus_sqrt": lambda t: t - np.sqrt(t),
    "sqrt_ratio": lambda t: np.sqrt(t) / (2 * (1 + np.sqrt(t))),
}


def transcription(problem, backend, phi, theta, tol):
    """The gap, t and δ of each iteration, from system (2.6) with a complex-step φ'."""
    M, w, n = problem.M, problem.weights, problem.n
    x, s, t = np.ones(n), np.ones(n), 1.0

    def move(rhs, length):
        jacobian = np.block([[-M, np.eye(n)], [np.diag(s), np.diag(x)]])
        change = length * np.linalg.solve(jacobian, np.concatenate([np.zeros(n), rhs]))
        return x + change[:n], s + change[n:]

    while np.linalg.norm(x * s - w) > tol:
        if backend == "full_newton":
            t *= 1 - theta
        target = t + (1 - t) * w
        ratio = x * s / target
        x, s = move(target * (phi(1.0) - phi(ratio)) / (phi(ratio + 1e-30j).imag * 1e30), 1.0)
        if backend == "pc_short_step":
            x, s = move(-2 * x * s, theta * t)
            t *= 1 - 2 * theta
        yield np.linalg.norm(x * s - w), t, np.linalg.norm(1 - np.sqrt(x * s / (t + (1 - t) * w)))


@pytest.mark.parametrize("direction", TRANSFORMATIONS)
@pytest.mark.parametrize("backend", BACKENDS)
def test_history_matches_a_direct_transcription(backend, direction):
    problem = small_problem()
    result = wl.solve(problem, backend, theta=0.15, direction=direction, x0=1, tol=1e-5)
    expected = list(transcription(problem, backend, TRANSFORMATIONS[direction], 0.15, 1e-5))
    recorded = [(entry.gap, entry.t, entry.delta) for entry in result.history]
    np.testing.assert_allclose(recorded, expected, rtol=1e-7, atol=1e-12)
    assert_solves(problem, result, 1e-5)


def test_the_defaults_are_the_papers():
    default = wl.solve(small_problem(), "pc_short_step", x0=1)
    explicit = wl.solve(small_problem(), "pc_short_step", x0=1, theta=0.1, direction="sqrt")
    assert [e.gap for e in default.history] == [e.gap for e in explicit.history]


def test_a_small_weight_is_met_by_steps_that_are_not_counted():
    problem = centred_on_ones(monotone_matrix(4), [1e-6, 0.5, 0.5, 0.5])
    result = wl.solve(problem, "pc_short_step", x0=1, tol=1e-5)
    before, last = result.history[-2:]
    assert last.gap <= 1e-5 < before.gap
    assert last.residual > 0.1
    assert result.factorizations > 2 * result.iterations
    assert_solves(problem, result, 1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_leaving_the_orthant_suggests_a_theta_that_works(backend):
    problem = centred_on_ones(np.eye(8) - np.tri(8, k=-1), 0.01)
    result = wl.solve(problem, backend, theta=0.49, x0=1)
    assert result.status == "stalled"
    assert "positive orthant. Try a theta smaller than 0.49, or backend='pc'" in result.message
    assert_solves(problem, wl.solve(problem, backend, theta=0.05, x0=1))


def test_a_direction_outside_its_domain_is_reported():
    # The predictor divides xs by 10, and the target hardly moves.
    problem = wl.WLCP([[0.0]], [1.0], 0.9)
    result = wl.solve(problem, "pc_short_step", theta=0.45, direction="t_minus_sqrt", x0=1)
    assert result.status == "stalled"
    assert "v <= 1/2" in result.message


def test_a_singular_system_is_reported():
    result = wl.solve(wl.WLCP([[-1.0]], [2.0], 0.5), "pc_short_step", x0=1)
    assert result.status == "stalled"
    assert "singular" in result.message


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_loop_ends_when_tol_is_out_of_reach(backend):
    result = wl.solve(small_problem(), backend, x0=1, tol=1e-30)
    assert result.status == "stalled"
    assert "larger tol" in result.message
    assert result.residual < 1e-12


@pytest.mark.parametrize("backend", BACKENDS)
def test_limits_stop_the_loop(backend):
    problem = small_problem()
    limited = wl.solve(problem, backend, max_iter=3, theta=1e-20)
    assert (limited.status, limited.iterations) == ("iteration_limit", 3)
    assert wl.solve(problem, backend, time_limit=0).status == "time_limit"
    stopped = wl.solve(problem, backend, callback=lambda entry: entry.iteration == 2)
    assert (stopped.status, stopped.iterations) == ("interrupted", 2)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        *(({"theta": bad}, "between 0 and 0.5") for bad in (0, 0.5, np.nan, "safe", None, [0.1])),
        ({"theta": 1e-20}, "over a million iterations"),
        ({"theta": "theory", "kappa": 1e9}, "over a million iterations"),
        *(({"kappa": bad}, "kappa must be") for bad in (-1, np.inf, "1")),
        ({"direction": "sqr"}, "Did you mean 'sqrt'"),
        ({"direction": ["sqrt"]}, "Unknown direction"),
    ],
)
def test_bad_options_are_refused(options, text):
    with pytest.raises(wl.ModelError, match=text):
        wl.solve(small_problem(), "pc_short_step", **options)


def test_full_newton_takes_a_theta_up_to_one():
    assert_solves(small_problem(), wl.solve(small_problem(), "full_newton", theta=0.6))
    with pytest.raises(wl.ModelError, match="between 0 and 1"):
        wl.solve(small_problem(), "full_newton", theta=1)
