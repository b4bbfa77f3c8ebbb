"""Copies and pickles of solved problems. A fault here can abort the interpreter."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import WLCP_PC, ComplementarityProblem, complements, to_wlcp


def equilibrium(x, target):
    return ComplementarityProblem([complements(x, cp.cumsum(x - target))])


def program(x, target):
    return cp.Problem(cp.Minimize(cp.norm1(x - target)), [cp.sum(x) <= 20])


def nash_welfare(x, target):
    return cp.Problem(cp.Maximize(cp.geo_mean(x)), [x <= target])


def solve(problem):
    problem.solve(solver=WLCP_PC) if isinstance(problem, cp.Problem) else problem.solve()


def solved(build):
    """For a positive target that rises, each problem has x = min(target, cap)."""
    cap, target = cp.Parameter(value=2.0), cp.Parameter(2, value=[1.0, 3.0])
    x = cp.Variable(2, bounds=[0, 2 * cap])
    solve(problem := build(x, target))
    return problem, x, target


def pickled(item):
    return pickle.loads(pickle.dumps(item))


builds = pytest.mark.parametrize("build", [equilibrium, program, nash_welfare])


@builds
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, pickled, lambda item: copy.deepcopy(pickled(copy.deepcopy(item)))]
)
def test_a_copy_and_its_original_go_their_own_ways(build, duplicate):
    problem, x, target = solved(build)
    twin, y, aim = duplicate((problem, x, target))
    assert twin.status == problem.status and y.value == approx([1, 3])
    aim.value = [2.0, 5.0]
    solve(twin)
    assert y.value == approx([2, 4]) and x.value == approx([1, 3])
    assert wl.validate(twin, [], x=twin).rows[0].residual < 1e-9
    target.value = [0.5, 1.0]
    solve(problem)
    assert y.value == approx([2, 4]) and x.value == approx([0.5, 1])


@builds
def test_a_shallow_copy_shares_the_variables(build):
    problem, x, target = solved(build)
    target.value = [2.0, 5.0]
    solve(copy.copy(problem))
    assert x.value == approx([2, 4])


def test_a_copy_has_its_own_duals():
    problem, _, target = solved(nash_welfare)
    twin, aim = copy.deepcopy((problem, target))
    aim.value = [0.25, 1.0]
    solve(twin)
    assert twin.constraints[0].dual_value == approx([1, 0.25])
    assert problem.constraints[0].dual_value == approx(np.sqrt([3, 1 / 3]) / 2)


@pytest.mark.parametrize(("first", "second"), [(WLCP_PC, cp.SCIPY), (cp.SCIPY, WLCP_PC)])
def test_a_copy_may_change_solver(first, second):
    x = cp.Variable(2)
    problem = program(x, cp.Parameter(2, value=[1.0, 3.0]))
    problem.solve(solver=first)
    twin, y = copy.deepcopy((problem, x))
    y.value = None
    assert wl.validate(twin, "clarabel").rows[1].verdict == "agrees"
    twin.solve(solver=second)
    assert y.value == approx([1, 3])


def test_pickles_in_a_fresh_process():
    """Each is loaded where CVXPY is about to give out the ids that the pickle holds."""
    script = """
import pickle, sys
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from wlcp_plugin.cvxpy import WLCP_PC
found = []
for stored, next_id in pickle.load(sys.stdin.buffer):
    ID_COUNTER.count = next_id
    problem, x, target = pickle.loads(stored)
    target.value = [2.0, 5.0]
    problem.solve(**({"solver": WLCP_PC} if hasattr(problem, "value") else {}))
    found.append(x.value)
pickle.dump(found, sys.stdout.buffer)
"""
    cases = [solved(build) for build in (equilibrium, program, nash_welfare)]
    cases += [(copy.copy(problem), x, target) for problem, x, target in cases[1:]]  # Unsolved.
    jobs = [(pickle.dumps(case), case[1].id - back) for case in cases for back in range(0, 40, 2)]
    output = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(jobs))
    assert np.array(pickle.loads(output)) == approx(np.tile([2, 4], (len(jobs), 1)))


def test_objects_that_share_an_id_are_refused():
    x, p = cp.Variable(name="x"), cp.Parameter(name="p", value=1.0)
    floor = x >= 1
    ceiling = cp.constraints.Inequality(x, cp.Constant(2), floor.id)
    with pytest.raises(wl.ModelError, match="x and x for one object"):
        ComplementarityProblem([x == 1, pickled(x) == 2])
    with pytest.raises(wl.ModelError, match="p and p for one object"):
        solve(cp.Problem(cp.Minimize(x), [x >= p + pickled(p)]))
    with pytest.raises(wl.ModelError, match="for one object"):
        to_wlcp(cp.Problem(cp.Minimize(x), [floor, ceiling]))
