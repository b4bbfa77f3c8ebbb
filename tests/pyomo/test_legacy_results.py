"""The classic results are as if Pyomo had made them entry by entry, and share nothing."""

import pyomo.environ as pyo
from pyomo.opt import SolverResults

import wlcp_plugin  # noqa: F401


def solved(level):
    m = pyo.ConcreteModel(name="plant")
    m.x = pyo.Var(bounds=(0, level))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return pyo.SolverFactory("wlcp_pc").solve(m)


def test_they_print_as_results_that_are_set_by_name():
    found = solved(3)
    expected = SolverResults()
    expected.problem.name = "plant"
    expected.problem.lower_bound = expected.problem.upper_bound = 3.0
    expected.problem.number_of_objectives = expected.problem.number_of_variables = 1
    expected.problem.number_of_constraints = 0
    expected.problem.sense = pyo.maximize
    names = ["name", "status", "message", "wallclock_time", "termination_condition"]
    names += ["termination_message", "time", "residual", "iterations", "factorizations"]
    for name in [*names, "backend", "method", "linear_solver"]:
        setattr(expected.solver, name, getattr(found.solver, name))
    assert str(found) == str(expected)


def test_a_change_to_one_leaves_the_next_alone():
    first = solved(3)
    first.solver.statistics.black_box.number_of_iterations = 99
    first.problem.number_of_nonzeros = 99
    assert "99" not in str(solved(4).problem)
    assert solved(4).solver.statistics.black_box.number_of_iterations != 99
    assert first.problem.upper_bound == 3
