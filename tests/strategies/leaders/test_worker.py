"""Whatever a library does, it prints nothing, keeps to the threads, and can be stopped."""

import os
import signal
import threading

import psutil
import pyomo.environ as pyo
import pytest

from tests.pyomo.models import attempt, model
from tests.strategies.leaders.models import local_optimum, optimum, taxed_market
from wlcp_plugin.strategies.leaders import duality, nlp, worker

# Its one step prints, asks for a value, and then takes ten minutes without releasing the GIL.
ENDLESS_POUNCE = """
import ctypes, os

class Problem:
    def __init__(self, n, m, functions, *limits):
        self.functions = functions

    def add_option(self, name, value):
        pass

    def solve(self, start):
        os.write(1, b"noise"), os.write(2, b"noise")
        self.functions.objective(start)
        ctypes.PyDLL(None).sleep(600)
"""


def program():
    """Its objective is not convex, so POUNCE solves it."""
    m = model("x", "y", initialize=1)
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**4 <= 1)
    m.goal = pyo.Objective(expr=pyo.sin(m.x) - m.y + 6 * m.x)
    return m


def children():
    return {child.pid for child in psutil.Process().children()}


@pytest.fixture
def endless_pounce(monkeypatch, tmp_path):
    if os.name != "posix":
        pytest.skip("It calls the C library's sleep.")
    (tmp_path / "pounce.py").write_text(ENDLESS_POUNCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(worker, "_idle", [])
    before = children()
    yield
    assert children() <= before


@pytest.mark.usefixtures("endless_pounce")
def test_the_time_limit_ends_a_step_that_prints_and_never_ends(capfd):
    assert attempt(program(), timelimit=0.5).solver.termination_condition == "maxTimeLimit"
    assert capfd.readouterr() == ("", "")


@pytest.mark.usefixtures("endless_pounce")
def test_ctrl_c_ends_such_a_step(monkeypatch):
    arguments = threading.main_thread().ident, signal.SIGINT
    press = threading.Timer(0.1, signal.pthread_kill, arguments)
    monkeypatch.setattr(nlp._Callbacks, "values", lambda *_: (press.start(), None))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert attempt(program()).solver.termination_condition == "userInterrupt"
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("build", "step"),
    [(taxed_market, "cancellation.null_space_projection"), (program, "branches._by_newton")],
)
def test_the_time_limit_ends_a_step_of_our_own(monkeypatch, build, step):
    attempt(build())  # The limit must not go on starting the worker.
    released = threading.Event()
    monkeypatch.setattr(f"{duality.__package__}.{step}", lambda *_: released.wait(600))
    results = attempt(build(), timelimit=0.3)
    released.set()
    assert results.solver.termination_condition == "maxTimeLimit"


def test_an_error_in_one_of_pounces_callbacks_is_raised(monkeypatch):
    monkeypatch.setattr(nlp._Callbacks, "hessian", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        attempt(program())


def test_the_libraries_get_the_limit_on_threads_and_print_nothing(monkeypatch, capfd):
    monkeypatch.setenv("RAYON_NUM_THREADS", "8")
    monkeypatch.setattr(worker, "_idle", [])
    local_optimum(program(), threads=1)
    (used,) = worker._idle
    assert psutil.Process(used._process.pid).environ()["RAYON_NUM_THREADS"] == "1"
    assert capfd.readouterr() == ("", "")


def test_a_worker_is_kept_for_the_next_solve_and_replaced_if_it_has_died():
    optimum(taxed_market())
    process = worker._idle[-1]._process
    optimum(taxed_market())
    assert worker._idle[-1]._process is process
    process.kill()
    process.wait()
    optimum(taxed_market())
