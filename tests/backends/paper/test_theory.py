"""Theorem 12 on matrices whose handicap is known."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import wlcp_plugin as wl
from tests.backends.paper.cases import (
    BACKENDS,
    assert_solves,
    centred_on_ones,
    monotone_matrix,
    small_problem,
)


def twist(kappa):
    return np.array([[0, 1 + 4 * kappa], [-1, 0]])


def shear(kappa):
    return np.array([[1, 0], [-2 * np.sqrt(1 + 4 * kappa), 1]])


MATRICES = {
    "monotone": (monotone_matrix(9), 0.0),
    "skew": (twist(0), 0.0),
    "twist": (twist(1), 1.0),
    "shear": (shear(0.75), 0.75),
    "blocks": (block_diag(twist(0.25), shear(0.25), monotone_matrix(2)), 0.25),
}


@pytest.mark.parametrize("name", ["twist", "shear"])
def test_the_handicaps_are_as_stated(name):
    M, kappa = MATRICES[name]
    angles = np.linspace(0.01, np.pi - 0.01, 2000)
    x = np.array([np.cos(angles), np.sin(angles)])
    terms = x * (M @ x)
    needed = (-terms.clip(max=0).sum(axis=0) / terms.clip(min=0).sum(axis=0) - 1) / 4
    assert needed.max() == pytest.approx(kappa, rel=1e-3)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_theoretical_step_stays_interior_and_within_the_bound(backend, name, monkeypatch):
    M, kappa = MATRICES[name]
    problem = centred_on_ones(M, np.linspace(0.6, 0.9, len(M)))
    iterates, record = [], wl.Monitor.record

    def keep(monitor, x, **details):
        iterates.append(x)
        return record(monitor, x, **details)

    monkeypatch.setattr(wl.Monitor, "record", keep)
    result = wl.solve(problem, backend, theta="theory", kappa=kappa, x0=1, tol=1e-3)
    assert_solves(problem, result, 1e-3)
    assert np.min(iterates) > 0 and np.min(iterates @ M.T + problem.q) > 0
    assert result.history[-1].gap <= 1e-3
    if backend == "pc_short_step":
        assert result.iterations <= wl.iteration_bound(problem, 1, kappa=kappa, tol=1e-3)
        spread = (1 + 4 * kappa) / 0.6
        assert all(entry.delta <= entry.t / (2 * spread) for entry in result.history)


def test_with_small_weights_lemma_10_fails_but_the_bound_holds():
    problem = centred_on_ones(monotone_matrix(2), 0.1)
    result = wl.solve(problem, "pc_short_step", theta="theory", x0=1, tol=1e-3)
    assert_solves(problem, result, 1e-3)
    assert result.iterations <= wl.iteration_bound(problem, 1, tol=1e-3)
    assert any(entry.delta > entry.t / (2 * 10) for entry in result.history)
    # This is all that Lemma 8 needs for the next iterate to be positive.
    assert all(entry.delta < 1 / np.sqrt(3 * 10) for entry in result.history)


def test_the_step_and_the_bound_follow_the_formulas():
    # 1 + 4κ' = 3 / 0.5 and √n = 2, so θ = (2 - t) / 96.
    problem = centred_on_ones(np.eye(4), 0.5)
    result = wl.solve(problem, "pc_short_step", theta="theory", kappa=0.5, x0=1, max_iter=2)
    first = 1 - 2 / 96
    expected = [first, first * (1 - 2 * (2 - first) / 96)]
    assert [entry.t for entry in result.history] == pytest.approx(expected)
    # 48 log((17/96 + 1) / 1e-5) = 560.4
    assert wl.iteration_bound(problem, np.ones(4), kappa=0.5, tol=1e-5) == 562


def test_the_bound_covers_the_start_that_the_backend_finds():
    problem = centred_on_ones(monotone_matrix(3), [2, 3, 4])
    result = wl.solve(problem, "pc_short_step", theta="theory", tol=1e-3)
    assert_solves(problem, result, 1e-3)
    assert result.iterations <= wl.iteration_bound(problem, tol=1e-3) < 3 * result.iterations


def test_the_theory_needs_positive_weights():
    problem = centred_on_ones(np.eye(2), [0.5, 0])
    with pytest.raises(wl.ModelError, match="row 1 has none"):
        wl.solve(problem, "pc_short_step", theta="theory")
    with pytest.raises(wl.ModelError, match="row 1 has none"):
        wl.iteration_bound(problem)


@pytest.mark.parametrize(
    ("problem", "options", "text"),
    [
        (np.eye(2), {}, "takes a WLCP"),
        (small_problem(), {"kappa": -1}, "kappa"),
        (small_problem(), {"tol": 0}, "tol"),
        (small_problem(), {"x0": -1}, "strictly feasible"),
        (wl.WLCP([[0]], [-1], 1), {}, "no strictly feasible start"),
    ],
)
def test_the_bound_refuses_bad_input(problem, options, text):
    with pytest.raises(wl.ModelError, match=text):
        wl.iteration_bound(problem, **options)
