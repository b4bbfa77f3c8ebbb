"""Whole scripts in a new interpreter. Each prints the solution (1, 2) of one small problem."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
from race import Race, Run, timed
from routes import HIGHS, IPOPT_EXECUTABLE, PATH

_ARRAYS = """
import numpy as np
M = np.array([[2.0, 1.0], [1.0, 2.0]])
q = np.array([-4.0, -5.0])
"""
_WLCP = "import wlcp_plugin as wl; print(*wl.solve(wl.WLCP(M, q)).x)"
_PIQP = """
import piqp
solver = piqp.DenseSolver()
solver.setup(M, q, x_l=np.zeros(2))
solver.solve()
print(*solver.result.x)
"""
_CVXPY = """
import cvxpy as cp
{imports}
x = cp.Variable(2, nonneg=True)
cp.Problem(cp.Minimize(cp.quad_form(x, M / 2) + q @ x)).solve(solver={solver})
print(*x.value)
"""
_PYOMO = """
import pyomo.environ as pyo
{imports}
m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(0, None))
m.y = pyo.Var(bounds=(0, None))
{model}
pyo.SolverFactory({solver}).solve(m)
print(m.x.value, m.y.value)
"""
_PAIRS = """
from pyomo.mpec import Complementarity, complements
m.first = Complementarity(expr=complements(m.x >= 0, 2 * m.x + m.y >= 4))
m.second = Complementarity(expr=complements(m.y >= 0, m.x + 2 * m.y >= 5))
"""
_PROGRAM = "m.cost = pyo.Objective(expr=m.x**2 + m.x * m.y + m.y**2 - 4 * m.x - 5 * m.y)"


def _script(text: str) -> Run:
    def error(output: bytes) -> float:
        return float(np.abs(np.array(output.split()[-2:], dtype=float) - [1, 2]).max())

    return timed(partial(subprocess.check_output, [sys.executable, "-c", text]), error)


def _pyomo(model: str, solver: str, imports: str = "") -> Run:
    return _script(_PYOMO.format(imports=imports, model=model, solver=solver))


def _cvxpy(solver: str, imports: str = "") -> Run:
    return _script(_ARRAYS + _CVXPY.format(imports=imports, solver=solver))


def fresh_processes(is_quick: bool) -> Iterator[Race]:
    peers = {"PIQP": _script(_ARRAYS + _PIQP)} if find_spec("piqp") else {}
    yield Race("A matrix", _script(_ARRAYS + _WLCP), peers)

    peers = {}
    if PATH.is_installed:
        peers["PATH"] = _pyomo(_PAIRS, "'path'")
    if HIGHS.is_installed:
        peers[HIGHS.name] = _pyomo(_PROGRAM, "'highs'")
    if IPOPT_EXECUTABLE:
        ipopt = f"'ipopt', executable={IPOPT_EXECUTABLE!r}"
        peers["Ipopt, on the program"] = _pyomo(_PROGRAM, ipopt)
    yield Race("A Pyomo model", _pyomo(_PAIRS, "'wlcp_pc'", "import wlcp_plugin"), peers)

    ours = _cvxpy("WLCP_PC", "from wlcp_plugin.cvxpy import WLCP_PC")
    yield Race("A CVXPY problem", ours, {"Clarabel": _cvxpy("cp.CLARABEL")})
