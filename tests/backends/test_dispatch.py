import time
from importlib import invalidate_caches

import numpy as np
import pytest
from numpy.testing import assert_allclose

import wlcp_plugin as wl
from examples.benchmarks import families, judge
from wlcp_plugin.backends import registry
from wlcp_plugin.backends.dispatch import accepts
from wlcp_plugin.core import budget

SMALL = wl.WLCP([[2, 1], [1, 2]], [-4, -5])
NO_SOLUTION = wl.WLCP([[1, -1], [-1, 1]], [-1, -1])
MARKET = families.spatial_market(9)


@pytest.fixture(autouse=True)
def private_registry(monkeypatch):
    monkeypatch.setattr(registry, "_loaded", {})


def solve_with(backend, problem=SMALL, **options):
    wl.register_backend("mine", backend)
    return wl.solve(problem, "mine", **options)


def test_a_backend_gets_its_own_options_and_its_answer_is_checked():
    def scaled(problem, monitor, *, factor=1.0):
        return wl.Outcome(factor * np.linalg.solve(problem.M, -problem.q))

    assert solve_with(scaled).status == "solved"
    assert solve_with(scaled, factor=1 + 1e-6).status == "stalled"
    assert "mine" in wl.available_backends()


@pytest.mark.parametrize(
    ("problem", "outcome"),
    [
        (SMALL, wl.Outcome(np.zeros(2))),
        (SMALL, wl.Outcome(np.full(2, np.nan))),
        (SMALL, wl.Outcome(np.ones(3))),
        (SMALL, wl.Outcome("solved")),
        (SMALL, wl.Outcome(certificate=np.ones(2))),
        (SMALL, wl.Outcome()),
        (NO_SOLUTION, wl.Outcome(np.full(2, 1e14))),
    ],
)
def test_false_claims_are_not_believed(problem, outcome):
    result = solve_with(lambda problem, monitor: outcome, problem)
    assert result.status == "stalled"
    assert "'mine'" in result.message
    assert np.isfinite(result.x).all()


def test_a_backend_cannot_loosen_the_tolerance_or_edit_the_problem():
    def lax(problem, monitor):
        monitor.tol = 0.9
        with pytest.raises(ValueError, match="read-only"):
            problem.q[:] = 0
        return wl.Outcome(np.zeros(2))

    assert solve_with(lax).status == "stalled"


def test_an_entry_point_supplies_a_backend(tmp_path, monkeypatch):
    (tmp_path / "guesser.py").write_text(
        "import wlcp_plugin\ndef guess(problem, monitor): return wlcp_plugin.Outcome([1, 2])"
    )
    (info := tmp_path / "guesser-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: guesser\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[wlcp_plugin.backends]\nguess = guesser:guess\nbroken = guesser:missing\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    invalidate_caches()
    assert wl.solve(SMALL, "guess").status == "solved"
    with pytest.raises(wl.ModelError, match="'broken' could not be loaded"):
        wl.solve(SMALL, "broken")


def test_built_in_names_are_reserved():
    with pytest.raises(wl.ModelError, match="built in"):
        wl.register_backend("pc", print)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "pc_shortstep"}, "Did you mean 'pc_short_step'"),
        ({"maxiter": 3}, "Did you mean 'max_iter'"),
        ({"theta": 0.1}, "Unknown option for the backend 'pc'"),
        ({"tol": 0}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iter": 2.5}, "max_iter must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"x0": [1, 2, 3]}, "x0 must have 2"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is NaN"),
        ({"callback": 3}, "callback must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(wl.ModelError, match=message):
        wl.solve(SMALL, **options)


def press_ctrl_c(entry):
    if entry.iteration == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iter": 3}, "iteration_limit"),
        ({"callback": lambda entry: entry.iteration == 3}, "interrupted"),
        ({"callback": press_ctrl_c}, "interrupted"),
    ],
)
def test_a_stopped_solve_returns_its_best_point(options, status):
    result = wl.solve(MARKET, **options)
    assert (result.status, result.iterations) == (status, 3)
    assert result.residual == min(entry.residual for entry in result.history)
    assert result.residual == pytest.approx(judge.residual(MARKET, result.x))
    assert_allclose(result.s, MARKET.M @ result.x + MARKET.q)


@pytest.mark.parametrize("problem", [SMALL, MARKET, families.csizmadia(5)])
@pytest.mark.parametrize(
    ("options", "status"), [({"time_limit": 0}, "time_limit"), ({"max_iter": 0}, "iteration_limit")]
)
def test_a_limit_of_zero_allows_no_factorisation(problem, options, status):
    result = wl.solve(problem, **options)
    assert (result.status, result.factorizations) == (status, 0)


def test_the_time_limit_ends_every_fallback(monkeypatch):
    """The clock jumps past the limit after each iteration in turn."""
    unsolvable = wl.WLCP([[0, 1], [0, 1]], [-1, 2])
    elapsed = [0.0]
    monkeypatch.setattr(budget, "perf_counter", lambda: time.perf_counter() + elapsed[0])
    full = wl.solve(unsolvable)
    assert full.status == "stalled"
    for last in range(1, full.iterations):

        def tick(entry, last=last):
            elapsed[0] = 100.0 * (entry.iteration >= last)

        elapsed[0] = 0.0
        result = wl.solve(unsolvable, time_limit=50, callback=tick)
        assert (result.status, result.iterations) == ("time_limit", last)


@pytest.mark.parametrize(("max_iter", "expected"), [(None, [np.inf] * 3), (2, [2, 1, 0])])
def test_a_backend_sees_the_iterations_left(monkeypatch, max_iter, expected):
    seen = []

    def idle(problem, monitor):
        for _ in range(3):
            seen.append(monitor.iterations_left())
            monitor.check_limits()
            monitor.record(np.zeros(problem.n))
        return wl.Outcome()

    monkeypatch.setattr(registry, "_loaded", {"idle": idle})
    wl.solve(SMALL, "idle", max_iter=max_iter)
    assert seen == expected


def test_the_log_has_a_line_for_each_iteration(capsys):
    wl.solve(MARKET)
    assert capsys.readouterr() == ("", "")
    result = wl.solve(MARKET, verbose=True)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[0]) for line in lines[2:-2]] == [*range(1, result.iterations + 1)]
    assert "Status: solved" in lines[-2]


@pytest.mark.parametrize("backend", ["pc_short_step", "full_newton"])
@pytest.mark.parametrize(
    ("data", "x0", "options", "is_accepted"),
    [
        ({}, None, {"tol": 1e-6}, True),
        ({}, [3.0, 3.0], {}, True),
        ({}, [0.0, 3.0], {}, False),
        ({"upper": 5.0}, None, {}, False),
        ({}, None, {"theta": "theory"}, False),
        ({"weights": 1.0}, None, {"theta": "theory", "max_iter": 1}, True),
    ],
)
def test_accepts_foretells_a_published_backends_refusal(backend, data, x0, options, is_accepted):
    problem = wl.WLCP(np.eye(2), [-1.0, -1.0], **data)
    assert accepts({}, problem, x0)
    assert accepts({"backend": backend, **options}, problem, x0) == is_accepted
    if is_accepted:
        wl.solve(problem, backend, x0=x0, **options)
    else:
        with pytest.raises(wl.ModelError, match="backend='pc'"):
            wl.solve(problem, backend, x0=x0, **options)


def test_an_mcp_is_accepted_by_its_bounds_whatever_its_start():
    options = {"backend": "pc_short_step"}
    assert accepts(options, wl.MCP(lambda x: x - 1, 1), np.zeros(1))
    assert not accepts(options, wl.MCP(lambda x: x - 1, 1, upper=2.0))


def test_a_users_backend_accepts_everything_unless_it_has_a_refusal(monkeypatch):
    def mine(problem, monitor, *, largest=10):
        return wl.Outcome()

    monkeypatch.setattr(registry, "_loaded", {})
    wl.register_backend("mine", mine)
    problem = wl.WLCP(np.eye(2), [-1.0, -1.0])
    assert accepts({"backend": "mine", "largest": 1}, problem)
    mine.refusal = lambda problem, x0, largest=10: "Too large." if problem.n > largest else None
    assert accepts({"backend": "mine"}, problem)
    assert not accepts({"backend": "mine", "largest": 1}, problem)
