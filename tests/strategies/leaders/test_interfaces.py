"""A leader's problem has the limits, the log and the tools of any other."""

import _thread
import pickle
import sys
import threading
from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pytest import approx

import wlcp_plugin as wl
from tests.interrupts import interrupted, moments, process_state
from tests.pyomo.models import attempt, market, printed, solve
from tests.strategies.leaders.models import optimum, taxed_cournot, taxed_market
from wlcp_plugin.pyomo import kkt_model, sensitivities, solution_table, solve_scenarios, to_wlcp
from wlcp_plugin.strategies.leaders import global_search
from wlcp_plugin.strategies.leaders.libraries import interruptibly


def nonlinear():
    return taxed_cournot(lambda total: 100 * pyo.exp(-total / 50))


BOTH = pytest.mark.parametrize("build", [taxed_market, nonlinear])


@BOTH
def test_the_log_has_a_line_for_each_iteration_and_nothing_else_is_printed(build, capfd):
    solve(build())
    assert capfd.readouterr() == ("", "")
    seen = []
    results = solve(build(), tee=True, options={"callback": seen.append})
    lines = capfd.readouterr().out.splitlines()
    assert (
        len(seen) == results.solver.iterations == sum(line[:4].strip().isdigit() for line in lines)
    )
    assert "leader's problem" in lines[0] and lines[-1].startswith("Status: solved.")


@BOTH
@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({"max_iter": 0}, "maxIterations"),
        ({"time_limit": 0}, "maxTimeLimit"),
        ({"callback": lambda _: True}, "userInterrupt"),
    ],
)
def test_limits(build, options, ending):
    before = printed(m := build())
    assert attempt(m, options=options).solver.termination_condition == ending
    assert printed(m) == before


@pytest.mark.parametrize("options", [{"tolerance": 1}, {"tol": -1}, {"x0": [1]}, {"backend": "?"}])
def test_bad_options_are_refused(options):
    with pytest.raises(wl.ModelError):
        attempt(taxed_market(), options=options)


def test_ctrl_c_anywhere_leaves_the_old_values_or_the_answer():
    solve(taxed_market())
    state, first = process_state(), taxed_market()
    for moment in moments(lambda: attempt(first), 25):
        m = taxed_market()
        outcome = interrupted(lambda m=m: attempt(m), moment)
        if not isinstance(outcome, KeyboardInterrupt):
            assert outcome.solver.termination_condition in ("userInterrupt", "optimal")
        assert (m.tax.value, m.q.value) in ((None, None), approx((4, 2)))
        assert process_state() == state


@BOTH
@pytest.mark.parametrize("kind", [ZeroDivisionError, wl.ModelError])
def test_an_error_in_a_callback_reaches_the_user(build, kind):
    def callback(_):
        raise kind("of the callback")

    with pytest.raises(kind, match="of the callback"):
        attempt(build(), options={"callback": callback})


def test_the_callback_is_heard_however_long_branch_and_bound_goes_on():
    limits = list(islice(global_search._node_limits(1000), 100))
    assert 0 < np.diff(limits).min() <= np.diff(limits).max() <= 500


def test_ctrl_c_stops_a_library():
    stopped = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        interruptibly(lambda: (_thread.interrupt_main(), stopped.wait(60)), stopped.set)
    assert stopped.is_set()


@pytest.mark.parametrize("library", ["pounce", "pyscipopt"])
def test_a_missing_library_is_named_by_its_extra(monkeypatch, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(wl.ModelError, match=r"wlcp-plugin\[mpec\].*not square") as caught:
        attempt(taxed_market())
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), ImportError)
    m = market()
    m.goal, m.small = pyo.Objective(expr=m.q), pyo.Constraint(expr=m.q * m.q <= 1)
    assert attempt(m).solver.termination_condition == "other"


def test_the_newer_interface():
    results = NewFactory("wlcp_pc").solve(m := taxed_market())
    assert results.incumbent_objective == results.objective_bound == approx(8) == m.revenue()
    results = NewFactory("wlcp_pc").solve(m := nonlinear())
    assert results.incumbent_objective == approx(m.revenue()) and results.objective_bound > 1e300


def test_scenarios():
    m = taxed_market()
    table = solve_scenarios(
        m, [{"demand": d} for d in (10, 14, 30)], [m.tax, m.revenue], None, False
    )
    assert table.tax.tolist() == approx([4, 6, 10]) and table.revenue.tolist() == approx(
        [8, 18, 90]
    )
    assert table.message.str.contains("global optimum").all() and m.tax.value is None


@pytest.mark.parametrize("build", [taxed_market, taxed_cournot, nonlinear])
def test_the_table_shows_the_followers_conditions(build):
    solve(m := build())
    table = solution_table(m)
    assert len(table) == 2 and table.residual.max() < 1e-9
    m.tax.value += 1
    assert solution_table(m).residual.max() > 0.9


@pytest.mark.parametrize("tool", [to_wlcp, lambda m: sensitivities(m, [m.q], [m.demand])])
def test_what_needs_a_square_system_refuses(tool):
    solve(m := taxed_market())
    with pytest.raises(wl.ModelError, match=r"leader's problem.*fix the leader's variables"):
        tool(m)
    m.tax.fix(), m.revenue.deactivate()
    tool(m)


def test_the_followers_conditions_can_be_written_out():
    optimum(m := kkt_model(taxed_cournot()))
    assert m.tax() == approx(45)
