"""What a fresh process loads, and that Pyomo finds the solver in every order of imports."""

import pickle
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import wlcp_plugin  # noqa: F401

HEAVY = [
    "cvxpy",
    "matplotlib",
    "numba",
    "pandas",
    "pyomo",
    "scipy.optimize",
    "scipy.stats",
    "tqdm",
    "wlcp_plugin.strategies.leaders",
    "wlcp_plugin.validation",
]

MATRICES = """
import wlcp_plugin as wl
assert wl.solve(wl.WLCP([[2.0, 1.0], [1.0, 2.0]], [-1.0, 1.0])).status == "solved"
cubic = wl.MCP(lambda x: x**3 - 8, 1, lambda x: [3 * x**2])
assert wl.solve(cubic, x0=[1.0]).status == "solved"
"""
CVXPY = """
import cvxpy as cp
from wlcp_plugin.cvxpy import WLCP_PC, ComplementarityProblem, complements
x = cp.Variable(2)
assert cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1]).solve(solver=WLCP_PC) > 1.9
assert ComplementarityProblem([complements(x >= 0, x >= 1)]).solve().status == "solved"
"""
PYOMO = """
from pyomo.mpec import Complementarity
from wlcp_plugin.pyomo import Agent
for power in (1, 3):
    pair = pyo.ConcreteModel()
    pair.x = pyo.Var(initialize=1)
    pair.c = Complementarity(expr=(pair.x >= 0, pair.x**power >= 8))
    game = pyo.ConcreteModel()
    game.firm = Agent()
    game.firm.x = x = pyo.Var(bounds=(0, None), initialize=1)
    game.firm.cost = pyo.Objective(expr=x ** (power + 1) - 8 * x)
    for model in (pair, game):
        pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(model))
"""
PYOMO_USES_SCIPY = """
from pyomo.common.dependencies import scipy, scipy_available
assert scipy_available and scipy.stats.norm.cdf(0) == 0.5
"""
BOTH_FACTORIES = """
from pyomo.contrib.solver.common.factory import SolverFactory as Newer
from pyomo.opt import SolverFactory
assert SolverFactory("wlcp_pc").available() and Newer("wlcp_pc").available()
"""


def loads_none_of(modules):
    return (
        "\nimport gc, sys\n"
        f"loaded = sys.modules.keys() & {modules}\n"
        "assert gc.isenabled() and not loaded, loaded\n"
    )


def loads_only(*frameworks):
    return loads_none_of([name for name in HEAVY if name not in frameworks])


def run(script):
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    "script",
    [
        MATRICES + loads_only() + BOTH_FACTORIES,
        CVXPY + loads_only("cvxpy"),
        "import wlcp_plugin, pyomo.environ as pyo" + PYOMO + loads_only("pyomo"),
        "import pyomo.environ as pyo, wlcp_plugin" + PYOMO + loads_only("pyomo") + PYOMO_USES_SCIPY,
    ],
    ids=["matrices", "cvxpy", "before pyomo", "after pyomo"],
)
def test_a_small_solve_loads_nothing_heavy_that_it_does_not_need(script):
    run(script)


@pytest.mark.parametrize(
    "imports",
    [
        "import wlcp_plugin",
        "import pyomo, wlcp_plugin",
        "import wlcp_plugin; wlcp_plugin.pyomo.Agent",
        "import wlcp_plugin, importlib.util; importlib.util.find_spec('pyomo')",
        "import pickle; pickle.loads({solver})",
    ],
)
def test_the_solver_is_registered_in_any_order_and_without_numerical_code(imports):
    imports = imports.format(solver=pickle.dumps(type(pyo.SolverFactory("wlcp_pc"))))
    own_loader = "import pyomo; assert type(pyomo.__spec__.loader).__name__ == 'SourceFileLoader'"
    run(imports + BOTH_FACTORIES + own_loader + loads_none_of(["cvxpy", "numpy", "scipy"]))


def test_the_users_settings_of_the_collector_stay():
    before = "import gc; gc.disable(); gc.freeze(); import wlcp_plugin; wlcp_plugin.WLCP"
    run(before + "; assert gc.get_freeze_count() and not gc.isenabled()")
