"""`solve` on an MCP."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import wlcp_plugin as wl

INF = np.inf


def solved(problem, **options):
    result = wl.solve(problem, **options)
    assert result.status == "solved", result.message
    return result


def free(function, jacobian=None):
    return wl.MCP(function, 1, jacobian, lower=-INF)


def planted(n, storage=np.array):
    """A strictly monotone problem with every kind of row, and its solution."""
    rng = np.random.default_rng(n)
    twist = sp.diags_array([rng.random(n - 1)], offsets=[1])
    M, kind = (twist - twist.T).toarray(), np.arange(n) % 6
    x = np.array([0, 1.5, -1, 2, 0.5, 1])[kind]
    s = np.array([1, 0, 0, -1, 4, 7])[kind]
    q = s - M @ x - x**3 - np.exp(x)
    problem = wl.MCP(
        lambda x: M @ x + x**3 + np.exp(x) + q,
        n,
        storage and (lambda x: storage(M + np.diag(3 * x**2 + np.exp(x)))),
        weights=2.0 * (kind == 4),
        lower=np.array([0, 0, -INF, -1, 0, 1])[kind],
        upper=np.array([INF, INF, INF, 2, INF, 1])[kind],
    )
    return problem, x


@pytest.mark.parametrize("storage", [np.array, sp.coo_matrix, None])
@pytest.mark.parametrize("start", [None, 5, -30])
def test_every_kind_of_row(storage, start):
    problem, x = planted(12, storage)
    result = solved(problem, x0=start)
    assert result.x == approx(x, abs=1e-10)
    assert result.s == approx(problem.function(x), abs=1e-9)


@pytest.mark.parametrize("backend", ["pc_short_step", "full_newton"])
def test_another_backend_solves_the_linearisations(backend):
    problem = wl.MCP(lambda x: x**2 + 1, 2, weights=[2, 10])
    assert solved(problem, backend=backend, theta=0.2).x == approx([1, 2], rel=1e-9)


def test_a_backend_of_ones_own_gets_wlcps():
    seen = []

    def exact(problem, monitor):
        seen.append(type(problem))
        return wl.Outcome(np.linalg.solve(problem.M, -problem.q))

    wl.register_backend("exact", exact)
    assert solved(free(lambda x: x**3 - 8), backend="exact", x0=3).x == approx(2)
    assert set(seen) == {wl.WLCP}


@pytest.mark.parametrize(
    ("problem", "start", "x"),
    [
        (wl.MCP(lambda x: np.log(x) - 1, 1), 0, math.e),
        (free(lambda x: math.log(x[0] - 1000)), 0, 1001),
        (free(lambda x: float(x[0]) ** 0.5 - 3), -4, 9),
        (wl.MCP(lambda x: np.sqrt(x) - 2, 1, lambda x: 0.5 / np.sqrt(x)), 0, 4),
        (wl.MCP(lambda x: np.sqrt(x) + 1, 1, lambda x: 0.5 / np.sqrt(x)), 5, 0),
        (free(lambda x: np.exp(x) - 1e6), -20, math.log(1e6)),
        (free(lambda x: math.exp(x[0]) - 2), 1000, math.log(2)),
        (free(lambda x: x**3 - 8), 0, 2),
        (free(np.arctan), 10, 0),
        (wl.MCP(lambda x: (x - 1) ** 2 - 1.01, 1), 0, 1 + 1.01**0.5),
        (free(lambda x: 1e-12 * (x**2 - 4)), 10, 2),
        (free(lambda x: 1e12 * (x**2 - 2)), 10, 2**0.5),
        (wl.MCP(lambda x: (1e9 * x) ** 2 - 4, 1), 1e-9, 2e-9),
        (free(lambda x: np.exp(x + 0.1) - np.exp(0.1) * (1 + 2e-16)), 0, 0),
    ],
)
def test_awkward_starts_and_units(problem, start, x):
    assert solved(problem, x0=start).x == approx(x, rel=1e-9, abs=1e-14)


def test_a_multiple_root():
    assert solved(free(lambda x: (x - 1) ** 4, lambda x: 4 * (x - 1) ** 3), x0=3).x == approx(1)


def test_the_function_is_called_only_within_the_bounds_and_cannot_spoil_x():
    def function(x):
        assert ((x >= 0) & (x <= 1)).all()
        s = np.exp(x) - [5, 0.1, 2]
        x[:] = np.nan
        return s

    assert solved(wl.MCP(function, 3, upper=1), x0=[9, 9, -9]).x == approx([1, 0, math.log(2)])


@pytest.mark.parametrize(
    ("function", "derivative", "start"),
    [
        (lambda x: np.exp(-x), None, 1),
        (lambda x: np.exp(-x), lambda x: -np.exp(-x), 50),
        (lambda x: np.exp(-x), lambda x: -np.exp(-x), 800),
        (lambda x: 1 / x, lambda x: -1 / x**2, 800),
        (lambda x: -np.exp(-(x**2)), None, 1),
        (lambda x: -np.exp(-(x**2)), lambda x: 2 * x * np.exp(-(x**2)), 50),
        (lambda x: x**2 + 1e-3, None, 1),
        (lambda x: x**2 + 1e-3, lambda x: 2 * x, 50),
    ],
)
def test_no_solution_is_a_stall(function, derivative, start):
    result = wl.solve(free(function, derivative), x0=start)
    assert result.status == "stalled" and result.certificate is None


def test_a_function_that_is_nowhere_defined():
    result = wl.solve(free(lambda x: math.log(-1 - x[0] ** 2)))
    assert (
        result.status == "stalled"
        and "At x = [0.], the function raised ValueError" in result.message
    )


def test_limits_callbacks_and_the_log(capsys):
    problem = planted(12)[0]

    def interrupt(_):
        raise KeyboardInterrupt

    assert wl.solve(problem, max_iter=2).iterations == 2
    assert wl.solve(problem, max_iter=2).status == "iteration_limit"
    assert wl.solve(problem, time_limit=0).status == "time_limit"
    for callback in (lambda _: True, interrupt):
        assert wl.solve(problem, callback=callback).status == "interrupted"
    result = solved(problem, verbose=True)
    assert capsys.readouterr().out.count(", worst in row") == result.iterations
    assert solved(problem, x0=result.x * (1 + 1e-12), max_iter=0).iterations == 0


def test_a_large_problem_follows_one_path():
    n = 3000
    M = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    x = np.maximum(np.sin(np.arange(n) / 50), 0)
    q = (x == 0) - M @ x - x**3
    problem = wl.MCP(lambda x: M @ x + x**3 + q, n, lambda x: M + sp.diags_array(3 * x**2))
    result = solved(problem)
    assert result.x == approx(x, abs=1e-9)
    assert result.history[0].method == "interior point" and result.factorizations < 40
    assert solved(problem, x0=1.001 * x).factorizations < 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((None, 2), "function must be a function"),
        ((abs, 2, "x"), "jacobian must be a function"),
        ((abs, 2.5), "n must be"),
        ((abs, 2, None, -1), "must not be negative"),
        ((lambda x: x[:1], 2), r"shape \(2,\), but it returned the shape \(1,\)"),
        ((lambda x: None, 2), "returned a NoneType"),
        ((lambda x: x - 1, 2, lambda x: np.eye(3)), r"jacobian must return .* \(3, 3\)"),
        ((abs, 10**6), "Pass a jacobian"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(wl.ModelError, match=message):
        wl.solve(wl.MCP(*arguments))


def test_a_mistake_in_the_function_is_not_hidden():
    with pytest.raises(IndexError):
        wl.solve(wl.MCP(lambda x: x[5], 1))


def test_sweeps_and_pickles():
    problems = [wl.MCP(lambda x, k=k: x**2 - k, 1) for k in (4, 9)]
    results = wl.solve_many(pickle.loads(pickle.dumps(problems)), progress=False)
    assert [result.x[0] for result in results] == approx([2, 3])


def test_a_row_that_vanishes_at_infinity_is_not_hidden_by_a_sound_one():
    problem = wl.MCP(lambda x: [x[0] ** 2 - 2, np.exp(-x[1])], 2, lower=-np.inf)
    result = wl.solve(problem, x0=[1, 50])
    assert result.status == "stalled" and "vanish only at infinity" in result.message


def test_a_plateau_is_a_solution_unless_it_is_an_underflow():
    plateau = wl.solve(free(lambda x: max(0.0, 3 - x[0]) ** 2), x0=800)
    assert plateau.status == "solved" and plateau.x[0] == 800
    assert wl.solve(free(lambda x: math.exp(-x[0])), x0=800, max_iter=20).status != "solved"
