"""The ways to solve a `Case` through Pyomo: each is a solver, and the form of model it gets."""

import math
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from subprocess import TimeoutExpired
from typing import Any

import pyomo.environ as pyo
from general_equilibria import Case
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.mpec import Complementarity
from race import Stopwatch

from wlcp_plugin.pyomo import kkt_model

# Where Ipopt constrains a pair's product, this is its limit.
_PRODUCT_LIMIT = 1e-8


@dataclass(frozen=True)
class Route:
    name: str
    is_installed: bool
    new_solver: Callable[[], Any]
    form: Callable[[Case], pyo.ConcreteModel]
    options: dict[str, Any] = field(default_factory=dict)

    def solve(self, solver: Any, m: pyo.ConcreteModel, seconds: float) -> bool:
        """Return whether the solver claims a solution."""
        with suppress(ApplicationError, PyomoException, TimeoutExpired, ValueError):
            results = solver.solve(m, options=dict(self.options), timelimit=seconds)
            return pyo.check_optimal_termination(results)
        return False

    def run(self, case: Case, seconds: float, watch: Stopwatch) -> float:
        """Time a new solver on a new model, and return the error.

        A peer's point counts even if it claims no solution.
        """
        m = self.form(case)
        solver = self.new_solver()
        with watch:
            is_claimed = self.solve(solver, m, seconds)
        return error_of(case, m) if is_claimed or not self.is_ours else math.inf

    @property
    def is_ours(self) -> bool:
        return self.name == "wlcp_pc"


def error_of(case: Case, m: pyo.ConcreteModel) -> float:
    """Return the case's own error, which is infinite where its formulas are undefined."""
    with suppress(ValueError, ArithmeticError, TypeError):
        return case.error(m)
    return math.inf


def _ipopt_executable() -> str | None:
    """Find Ipopt, or else its port POUNCE, whose script would add Python's start to every time."""
    pounce = find_spec("pounce")
    ports = Path(pounce.origin).parent.glob("bin/pounce*") if pounce else ()
    return shutil.which("ipopt") or next(map(str, ports), None)


def with_products(m: pyo.ConcreteModel, is_penalty: bool, limit: float = _PRODUCT_LIMIT) -> Any:
    """Rewrite the pairs in place as products that are minimised, or else limited."""
    pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=limit)
    constraints = m.component_data_objects(pyo.Constraint, active=True)
    products = [c for c in constraints if c.local_name.startswith("ccon")] if is_penalty else []
    if next(m.component_data_objects(pyo.Objective, active=True), None) is None:
        m.penalty = pyo.Objective(expr=sum(product.body for product in products))
    for product in products:
        product.deactivate()
    return m


def conditions(case: Case) -> pyo.ConcreteModel:
    """Return the model with its agents' conditions derived, which a peer cannot do."""
    return kkt_model(case.model())


def square_conditions(case: Case) -> pyo.ConcreteModel:
    """Return the conditions without a numéraire's pair, as PATH needs them."""
    m = conditions(case)
    for pair in m.component_data_objects(Complementarity, active=True):
        if pair._args[0].is_fixed():
            pair.deactivate()
    return m


IPOPT_EXECUTABLE = _ipopt_executable()
_ipopt = partial(
    Route,
    is_installed=IPOPT_EXECUTABLE is not None,
    new_solver=partial(pyo.SolverFactory, "ipopt", executable=IPOPT_EXECUTABLE),
)
_wlcp_pc = partial(Route, "wlcp_pc", True, partial(pyo.SolverFactory, "wlcp_pc"))

OURS = _wlcp_pc(lambda case: case.model())
OURS_ON_PROGRAM = _wlcp_pc(lambda case: case.program())
PATH = Route(
    "PATH", bool(shutil.which("pathampl")), partial(pyo.SolverFactory, "path"), square_conditions
)
HIGHS = Route(
    "HiGHS, on the program",
    bool(find_spec("highspy")),
    partial(pyo.SolverFactory, "highs"),
    lambda case: case.program(),
)
IPOPT = _ipopt("Ipopt, on the program", form=lambda case: case.program())
IPOPT_PENALTY = _ipopt(
    "Ipopt, minimising products", form=lambda case: with_products(conditions(case), True)
)
IPOPT_LIMITS = _ipopt(
    "Ipopt, limiting products", form=lambda case: with_products(conditions(case), False)
)
IPOPT_ON_TREES = (
    _ipopt(IPOPT_PENALTY.name, form=lambda case: case.products(True)),
    _ipopt(IPOPT_LIMITS.name, form=lambda case: case.products(False)),
)
WITHOUT_PROGRAM = PATH, IPOPT_PENALTY, IPOPT_LIMITS


def installed(*routes: Route) -> list[Route]:
    return [route for route in routes if route.is_installed]
