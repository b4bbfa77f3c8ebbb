"""A model's solves end together."""

import itertools
import warnings

import pyomo.environ as pyo
import pytest
import scipy.optimize

from tests.pyomo import games
from tests.pyomo.models import attempt, market, model, pair
from wlcp_plugin.backends import dispatch
from wlcp_plugin.core import budget


def unbounded():
    m = model("x", "y")
    m.goal, m.limit = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x <= m.y)
    return m


def with_side_condition():
    m = market()
    m.cap = pyo.Constraint(expr=m.p <= 1)
    return m


def with_equal_bounds():
    m = market()
    m.p.bounds = 5, 5
    return m


@pytest.mark.parametrize("build", [unbounded, with_side_condition, with_equal_bounds])
def test_ctrl_c_in_a_later_solve_is_not_lost(build, monkeypatch):
    judge, count = dispatch._judge, itertools.count()

    def interrupt_the_second(*arguments):
        if next(count) == 1:
            raise KeyboardInterrupt
        return judge(*arguments)

    monkeypatch.setattr(dispatch, "_judge", interrupt_the_second)
    assert attempt(build()).solver.termination_condition == "userInterrupt"


def without_a_root():
    m = model("x")
    m.c = pyo.Constraint(expr=m.x**2 == -1)
    return m


def at_a_maximum():
    return games.lone(lambda x: x - pyo.exp(x), 0.0)


@pytest.mark.parametrize("build", [unbounded, with_side_condition, without_a_root, at_a_maximum])
def test_the_log_of_a_failure_never_says_solved(build, capsys):
    results = attempt(build(), tee=True)
    log = capsys.readouterr().out
    assert "solved" not in log.lower() and log.count("Status: ") == 1
    assert results.solver.message in log


def with_a_conflict():
    m = model("x")
    m.low, m.high = pyo.Constraint(expr=m.x == 1), pyo.Constraint(expr=m.x == 2)
    return m


def with_an_idle_objective():
    """Its pair is degenerate, so a search must show that the objective has no choice."""
    m = model("x")
    m.best, m.goal = pair(m.x >= 0, 2 * m.x >= 0), pyo.Objective(expr=m.x)
    return m


@pytest.mark.parametrize(
    ("build", "search"),
    [
        (with_a_conflict, "linprog"),
        (with_side_condition, "milp"),
        (with_an_idle_objective, "milp"),
    ],
)
def test_a_diagnosis_gets_only_the_time_that_is_left(build, search, monkeypatch):
    limits, original = [], getattr(scipy.optimize, search)

    def recording(*arguments, options, **others):
        limits.append(options["time_limit"])
        return original(*arguments, options=options, **others)

    # Only the solves move this clock, by 99.5 seconds in all.
    now, judge = [0.0], dispatch._judge
    monkeypatch.setattr(budget, "perf_counter", lambda: now[0])
    monkeypatch.setattr(dispatch, "_judge", lambda *a: (judge(*a), now.__setitem__(0, 99.5))[0])
    monkeypatch.setattr(scipy.optimize, search, recording)
    with warnings.catch_warnings(action="ignore"):
        attempt(build(), timelimit=100)
    assert limits and set(limits) == {0.5}
