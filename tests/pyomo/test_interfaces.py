"""Pyomo's conventions, in the legacy interface, the newer one and on the command line."""

import gc
import io
import json
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError
from pytest import approx
from threadpoolctl import threadpool_info

import wlcp_plugin as wl
from tests.pyomo.models import attempt, chain, infeasible_market, market, model, solve, values
from wlcp_plugin.pyomo import to_wlcp

FACTORIES = pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])


def stops_early(results):
    return results.solver.termination_condition == "maxIterations"


@FACTORIES
def test_both_factories(factory):
    with factory("wlcp_pc") as solver:
        assert solver.available()
        assert ".".join(map(str, solver.version())) == wl.__version__
        assert solver.name == "wlcp_pc"
        m = market()
        pyo.assert_optimal_termination(pickle.loads(pickle.dumps(solver)).solve(m))
    assert (m.q.value, m.p.value) == approx((4, 6))
    assert not m.q.stale


def test_the_legacy_results():
    results = pickle.loads(pickle.dumps(solve(market())))
    assert (results.solver.name, results.solver.status) == ("wlcp_pc", "ok")
    assert results.solver.message.startswith("Solved by")
    assert results.solver.residual < 1e-12
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (2, 2)
    assert "Termination condition: optimal" in str(results)


def test_the_newer_results():
    m = market()
    results = NewFactory("wlcp_pc").solve(m, load_solutions=False)
    assert results.solution_status is SolutionStatus.optimal
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert m.q.value is None
    results.solution_loader.load_vars()
    assert m.q.value == approx(4)
    with pytest.raises(NoDualsError, match="An equilibrium has no duals"):
        results.solution_loader.get_duals()
    with pytest.raises(NoOptimalSolutionError, match="conflict: clearing, capacity"):
        NewFactory("wlcp_pc").solve(infeasible_market())


@pytest.mark.parametrize(
    "configure",
    [
        lambda solver: solver.options.update({"max_iter": 1}),
        lambda solver: solver.options.__setitem__("max_iter", "1"),
        lambda solver: setattr(solver.options, "max_iter", 1),
        lambda solver: setattr(solver, "options", {"max_iter": 1}),
        lambda solver: solver.set_options("max_iter=1 tol=1e-9"),
        lambda solver: solver.set_options({"max_iter": 1}),
    ],
)
def test_options_on_the_solver_last_and_can_be_overridden(configure):
    solver = pyo.SolverFactory("wlcp_pc")
    configure(solver)
    assert stops_early(solver.solve(chain(), options={"tol": 1e-9}))
    assert not stops_early(solver.solve(chain(), options={"max_iter": 100}))
    assert stops_early(solver.solve(chain()))
    assert not stops_early(attempt(chain()))


def test_updating_the_options_keeps_the_others():
    solver = pyo.SolverFactory("wlcp_pc", options={"max_iter": 1})
    solver.options.update({"tol": 1e-9})
    assert stops_early(solver.solve(chain()))


@pytest.mark.parametrize(
    "arguments", [{"options": {"max_iter": 1}}, {"options": "max_iter=1"}, {"max_iter": 1}]
)
def test_options_in_the_constructor(arguments):
    assert stops_early(pyo.SolverFactory("wlcp_pc", **arguments).solve(chain()))


@pytest.mark.parametrize(
    ("arguments", "condition"),
    [
        ({"options": {"max_iter": 1}}, "maxIterations"),
        ({"options": "max_iter=1"}, "maxIterations"),
        ({"options_string": "max_iter=1"}, "maxIterations"),
        ({"timelimit": 0}, "maxTimeLimit"),
        ({"options": {"time_limit": "0"}}, "maxTimeLimit"),
        ({"options": {"callback": lambda iteration: True}}, "userInterrupt"),
    ],
)
def test_options_of_one_call_do_not_leak(arguments, condition):
    solver, m = pyo.SolverFactory("wlcp_pc"), chain()
    results = solver.solve(m, **arguments)
    assert (results.solver.status, results.solver.termination_condition) == ("aborted", condition)
    assert m.x[0].value is None
    pyo.assert_optimal_termination(solver.solve(m))


def test_options_in_the_newer_interface():
    solver = NewFactory("wlcp_pc", solver_options={"max_iter": 1}, load_solutions=False)
    solver.config.raise_exception_on_nonoptimal_result = False
    for settings, condition in [
        ({"solver_options": "max_iter=100"}, TerminationCondition.convergenceCriteriaSatisfied),
        ({"time_limit": 0}, TerminationCondition.maxTimeLimit),
        ({"timelimit": 0}, TerminationCondition.maxTimeLimit),
        ({"solver_options": {"tol": 1e-9}, "threads": 1}, TerminationCondition.iterationLimit),
    ]:
        assert solver.solve(chain(), **settings).termination_condition is condition


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"options": {"toll": 1}}, "Did you mean 'tol'"),
        ({"options": {"tol": "tight"}}, "tol must be a number"),
        ({"options": {"backend": "simplex"}}, "Unknown backend 'simplex'"),
        ({"options": {"x0": [1, 1]}}, "warmstart=True"),
        ({"options": "tol"}, "option=value"),
        ({"options": 3}, "must be a dict or a string"),
        ({"warmstrat": True}, "Did you mean 'warmstart'"),
        ({"timelimit": -1}, "time_limit"),
    ],
)
def test_bad_options(arguments, expected):
    with pytest.raises(wl.ModelError, match=expected):
        attempt(market(), **arguments)


@pytest.mark.parametrize("backend", ["pc_short_step", "full_newton"])
def test_the_published_backends(backend):
    m, options = market(), {"backend": backend, "theta": 0.2, "direction": "identity"}
    results = solve(m, options=options)
    assert (m.q.value, m.p.value) == approx((4, 6))
    assert results.solver.method == backend
    assert results.solver.iterations < solve(m, options={"backend": backend}).solver.iterations
    m.profit.set_value((pyo.inequality(0, m.q, 3), 2 + m.q - m.p))
    with pytest.raises(wl.ModelError, match=r"x\[0\] lies in \[0, 3\].*to_wlcp\(model\)"):
        attempt(m, options=options)


@FACTORIES
def test_tee_and_logfile(factory, tmp_path, capsys):
    solver = factory("wlcp_pc")
    solver.solve(chain(), tee=True, logfile=tmp_path / "both.log")
    printed = capsys.readouterr().out
    assert "iter  residual" in printed
    assert "Status: solved" in printed
    assert (tmp_path / "both.log").read_text() == printed
    solver.solve(chain(), logfile=str(tmp_path / "quiet.log"))
    solver.solve(chain(), tee=(stream := io.StringIO()))
    assert not capsys.readouterr().out
    assert "Status: solved" in (tmp_path / "quiet.log").read_text()
    assert "Status: solved" in stream.getvalue()


def test_the_arguments_that_other_solvers_take(capsys):
    solver = pyo.SolverFactory("wlcp_pc", executable="pathampl", solver_io="nl")
    assert solver.warm_start_capable()
    extras = {"keepfiles": True, "symbolic_solver_labels": True, "suffixes": ["dual"]}
    pyo.assert_optimal_termination(solver.solve(market(), report_timing=True, **extras))
    assert "translate" in capsys.readouterr().out


def test_loading_later_without_an_objective():
    m = market()
    results = solve(m, load_solutions=False)
    assert m.q.value is None
    m.solutions.load_from(results)
    assert (m.q.value, m.p.value) == approx((4, 6))


@pytest.mark.parametrize(
    "copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))]
)
def test_the_model_remembers_its_solution(copy):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.f, m.c = pyo.Objective(expr=2 * m.x), pyo.Constraint(expr=m.x >= 1)
    results = solve(m)
    m.x.value = 7
    assert b"wlcp" not in pickle.dumps(m)
    (m := copy(m)).solutions.select(0)
    assert m.x.value == approx(1)
    m.solutions.store_to(results)
    assert results.solution[0].constraint["c"]["Dual"] == approx(2)


def test_loading_duals_later():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, None))
    m.f, m.c = pyo.Objective(expr=2 * m.x + 5 * m.y), pyo.Constraint(expr=m.x + m.y >= 1)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = solve(m, load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.c], m.rc[m.y]) == approx((1, 2, 3))


def test_the_best_point_at_a_limit_is_loaded_only_on_request():
    m = chain()
    results = attempt(m, options={"max_iter": 2})
    assert m.x[0].value is None
    m.solutions.load_from(results)
    best = values(m.x)
    solve(m)
    assert 1e-6 < abs(best - values(m.x)).max() < 100


def test_a_dual_suffix_does_no_harm(caplog):
    for m, optimal in (market(), True), (infeasible_market(), False):
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        results = attempt(m)
        assert pyo.check_optimal_termination(results) == optimal
    assert "loaded no values" in caplog.text
    with pytest.raises(RuntimeError, match="infeasible"):
        pyo.assert_optimal_termination(results)


def test_a_solve_changes_nothing_but_values():
    m, before, after = market(), io.StringIO(), io.StringIO()
    solve(m)
    m.pprint(before)
    solve(m)
    m.pprint(after)
    assert before.getvalue() == after.getvalue()
    assert pickle.loads(pickle.dumps(m.clone())).q.value == approx(4)


def test_resolving_after_a_parameter_changes():
    solver, m = pyo.SolverFactory("wlcp_pc"), market()
    for demand, expected in (10, (4, 6)), (20, (9, 11)), (1, (0, 1)):
        m.demand = demand
        solver.solve(m, warmstart=True)
        assert (m.q.value, m.p.value) == approx(expected)


def quadratic_chain():
    m = chain()
    m.c.deactivate()
    m.f = pyo.Objective(expr=sum((x - m.load_factor * (i % 7)) ** 2 for i, x in m.x.items()))
    m.rising = pyo.Constraint(range(59), rule=lambda m, i: m.x[i + 1] >= m.x[i] - 0.3)
    return m


@pytest.mark.parametrize("make", [chain, quadratic_chain])
def test_a_warm_start_takes_few_factorisations(make):
    solver, m = pyo.SolverFactory("wlcp_pc"), make()
    solver.solve(m)
    m.load_factor = 1.001
    warm = solver.solve(m, warmstart=True).solver.factorizations
    x = values(m.x)
    assert warm == 1 < solver.solve(m, warmstart=False).solver.factorizations
    assert x == approx(values(m.x))


def test_to_wlcp_shows_the_matrices_and_names():
    m = market()
    problem = pickle.loads(pickle.dumps(to_wlcp(m)))
    assert problem.M.toarray().tolist() == [[1, -1], [1, 1]]
    assert problem.q.tolist() == [2, -10]
    assert (problem.row_names, problem.column_names) == (("profit", "clearing"), ("q", "p"))
    assert wl.solve(problem).x == approx([4, 6])
    assert m.q.value is None


MODEL_FILE = """
import pyomo.environ as pyo
from pyomo.mpec import Complementarity

model = pyo.AbstractModel()
model.I = pyo.Set()
model.c = pyo.Param(model.I)
model.x = pyo.Var(model.I)
model.unused = pyo.Var()
model.pairs = Complementarity(model.I, rule=lambda m, i: (m.x[i] >= 0, m.x[i] >= m.c[i]))
"""


def test_the_command_line_needs_no_import(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "data.dat").write_text("set I := a b;\nparam c := a 3 b -1;\n")
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=wlcp_pc"]
    command += ["--solver-options=tol=1e-10 max_iter=50", "--stream-solver"]
    command += ["--results-format=json", "model.py", "data.dat"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "tol 1e-10" in run.stdout
    found = json.loads((tmp_path / "results.json").read_text())["Solution"][1]["Variable"]
    assert found["x[a]"] == approx({"Value": 3.0})


def run_command(folder, model, *arguments, **environment):
    (folder / "model.py").write_text(model)
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", *arguments]
    return subprocess.run(
        command, cwd=folder, capture_output=True, text=True, env=os.environ | environment
    )


SMALL_MODEL = """
import pyomo.environ as pyo
from pyomo.mpec import Complementarity
model = m = pyo.ConcreteModel()
m.x = pyo.Var(initialize=5)
m.pair = Complementarity(expr=(m.x >= 0, {} - m.x >= 0))
"""


@pytest.mark.parametrize(("limit", "shown"), [(5, ":   5.0 :"), (-1, "No solutions reported")])
def test_the_command_line_takes_a_start_and_paths_options_and_prints_a_summary(
    tmp_path, limit, shown
):
    arguments = "solve", "--solver=wlcp_pc", "--solver-options=con_tol=1e-7 nms=no", "--summary"
    run = run_command(tmp_path, SMALL_MODEL.format(limit), *arguments, "model.py")
    assert run.returncode == 0 and shown in run.stdout, run.stdout + run.stderr
    assert "no effect on wlcp_pc: nms." in run.stderr


def test_a_pyomo_that_we_cannot_use_keeps_its_command(tmp_path):
    breaks = "import pyomo.environ, pyomo.contrib.solver.common.base as b; del b.SolverBase"
    (tmp_path / "sitecustomize.py").write_text(breaks)
    run = run_command(tmp_path, "", "--version", PYTHONPATH=str(tmp_path))
    assert run.returncode == 0 and "wlcp_pc is not available" in run.stdout + run.stderr


def test_the_best_point_of_a_stall_can_be_loaded():
    wl.register_backend("near", lambda problem, monitor: wl.Outcome([4.0, 5.0]))
    m = market()
    m.solutions.load_from(attempt(m, options={"backend": "near"}))
    assert (m.q.value, m.p.value) == (4, 5)


def test_overlapping_solves_keep_their_logs_apart_and_leave_the_process_alone(tmp_path):
    before = sys.stdout, gc.isenabled(), threadpool_info()
    together, first_done = threading.Barrier(2), threading.Event()

    def run(n):
        def callback(entry):
            if entry.iteration == 1:
                together.wait(60)
                assert n == 40 or first_done.wait(60)

        solve(chain(n), logfile=tmp_path / f"{n}.log", threads=1, options={"callback": callback})
        first_done.set()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, (40, 50)))
    assert (sys.stdout, gc.isenabled()) == before[:2]
    assert [library for library in before[2] if library not in threadpool_info()] == []
    for n in (40, 50):
        log = (tmp_path / f"{n}.log").read_text()
        assert log.count("WLCP(n=") == log.count(f"WLCP(n={n},") == log.count("Status:") == 1


def test_the_solver_itself_may_be_told_to_raise():
    m = market()
    m.cap = pyo.Constraint(expr=m.p <= -1)
    with pytest.raises(NoOptimalSolutionError):
        pyo.SolverFactory("wlcp_pc", raise_exception_on_nonoptimal_result=True).solve(m)


def test_a_dual_of_none_is_no_start():
    m = model("x")
    m.low, m.goal = pyo.Constraint(expr=m.x >= 1), pyo.Objective(expr=m.x)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.low] = None
    solve(m)
    assert m.dual[m.low] == approx(1)


def test_a_file_name_is_never_a_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solve(market(), options={"output_file": "1_0"})
    assert [path.name for path in tmp_path.iterdir()] == ["1_0"]
