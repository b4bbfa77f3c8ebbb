"""`wlcp_pc` in the interface that `pyomo.environ.SolverFactory` and `pyomo solve` use.

Pyomo's wrapper supplies the attributes. Its `solve` is replaced, as it leaks options from one call
to the next, rejects several standard arguments and loses solutions that have no objective value.
"""

import logging
from functools import cached_property
from typing import Any

from pyomo.common.config import ConfigDict
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import (
    legacy_solution_status_map,
)
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.core import SymbolMap, Var
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.opt import Solution, SolverResults
from pyomo.opt.results.solution import SolutionSet

from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.pyomo.answer import Answer
from wlcp_plugin.pyomo.legacy_results import legacy_results
from wlcp_plugin.pyomo.solver import Solver, as_options

_STRICT = "raise_exception_on_nonoptimal_result"
_logger = logging.getLogger("pyomo.solvers.wlcp_pc")

# These concern the files and executables that other solvers need.
_WITHOUT_EFFECT = frozenset(
    {"executable", "file_determinism", "keepfiles", "solnfile", "solver_io", "suffixes", "validate"}
)


class LegacySolver(LegacySolverWrapper, Solver):
    """The solver that `pyomo.environ.SolverFactory` returns, with Pyomo's classic results."""

    _is_strict = False  # For a pickle that lacks it.

    def __init__(self, **settings: Any) -> None:
        settings = _in_new_names(settings)
        # Pyomo hides an error raised here behind "unknown solver", so `solve` checks the names.
        for name in list(settings):
            if name not in self.CONFIG and name != "name":
                settings["solver_options"][name] = settings.pop(name)
        super().__init__(**settings)
        self._on_command_line = False
        self._is_strict = settings.get(_STRICT, False)

    def __setattr__(self, name: str, value: Any) -> None:
        replaces_options = name == "options" and name in self.__dict__
        super().__setattr__(name, as_options(value) if replaces_options else value)

    def set_options(self, options: Any) -> None:
        # `pyomo solve` is recognised by its passing a part of its own configuration.
        self._on_command_line |= isinstance(options, ConfigDict) and "timelimit" in options
        for name, value in as_options(options).items():
            if value is not None:
                self.options[name] = value

    def warm_start_capable(self) -> bool:
        return True

    @entry_point
    def solve(self, model: Any, *, report_timing: bool = False, **settings: Any) -> SolverResults:
        """Solve the model. If that fails, say why in the results and leave the model as it was.

        The one exception is a leader's problem at a limit, whose best feasible point is loaded.
        """
        strict = settings.get(_STRICT, self._is_strict)
        call = self._configure(_in_new_names(settings))
        answer = self._run(model, call)
        legacy = legacy_results(self.name, model, answer)
        message = answer.result.message
        is_solved = answer.status == "solved"
        loads = call.config.load_solutions
        if strict and not is_solved:
            raise NoOptimalSolutionError(message)
        with PauseGC():
            if is_solved and loads:
                _remember_in_model(model, answer)
                if self._on_command_line:
                    _give_values_to_unused(model)
            elif self._on_command_line:
                object.__setattr__(legacy.solution, "__class__", _NoSolutions)
            elif answer.loader.get_number_of_solutions():
                _attach_solution(legacy, answer, call.config.symbolic_solver_labels)
        if loads and not is_solved:
            loaded = "a point that may not be optimal" if answer.is_loadable else "no values"
            _logger.warning("wlcp_pc loaded %s into %s. %s", loaded, model.name, message)
        if report_timing:
            print(answer.timer)
        return legacy


# This makes `wlcp_pc` known to both of Pyomo's solver factories.
SolverFactory.register(
    "wlcp_pc", doc="Linear, nonlinear and weighted complementarity problems, and convex programs"
)(Solver, LegacySolver)


class _NoSolutions(SolutionSet):
    """`pyomo solve --summary` asks for the first solution even if there is none."""

    def __call__(self, index: int = 1) -> Solution:
        return Solution()


class _StoredSolution(ModelSolution):
    """Makes its entries on first use. They are seldom read, and take a tenth of reading's time."""

    def __init__(self, answer: Answer) -> None:
        loader = answer.loader
        status = legacy_solution_status_map(answer)
        self._metadata = {"status": status, "message": answer.result.message, "gap": None}
        self._point = loader.point()
        self._costs = loader.reduced_costs() if loader.has_duals else []
        self._duals = loader.duals() if loader.has_duals else []

    @cached_property
    def _entry(self) -> dict[str, dict[int, Any]]:
        """The variables and the constraints, each by id and with what Pyomo stores about it."""
        variables = {id(v): (v, {"Value": value}) for v, value in zip(*self._point, strict=True)}
        for variable, cost in self._costs:
            variables[id(variable)][1]["Rc"] = cost
        rows = {id(row): (row, {"Dual": dual}) for row, dual in self._duals}
        return {"objective": {}, "variable": variables, "constraint": rows, "problem": {}}

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a clone of the model gets Pyomo's own class."""
        return ModelSolution, (), self.__getstate__()


def _in_new_names(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the same arguments under the names of the newer interface."""
    given = {
        "time_limit" if name == "timelimit" else name: value
        for name, value in settings.items()
        if value is not None and name not in _WITHOUT_EFFECT
    }
    options: dict[str, Any] = {}
    for name in ("solver_options", "options", "options_string"):
        options |= as_options(given.pop(name, None))
    return given | {"solver_options": options}


def _remember_in_model(model: Any, answer: Answer) -> None:
    """Leave what `load_from` would, for `model.solutions.store_to` and so for `pyomo solve`."""
    if hasattr(model, "solutions"):
        model.solutions.clear(clear_symbol_maps=False)
        model.solutions.solutions.append(_StoredSolution(answer))
        model.solutions.index = 0


def _give_values_to_unused(model: Any) -> None:
    """Give each variable a value, without which `pyomo solve` fails to write its results."""
    for variable in model.component_data_objects(Var):
        if variable.value is None:
            lower, upper = variable.bounds
            variable.set_value(max(lower or 0, 0) + min(upper or 0, 0), skip_validation=True)


def _attach_solution(legacy: SolverResults, answer: Answer, has_names: bool) -> None:
    """Put the point in the results, for `model.solutions.load_from`."""
    solution = Solution()
    symbols = SymbolMap()
    solution.status = legacy_solution_status_map(answer)
    solution.message = answer.result.message
    stored = _StoredSolution(answer)._entry
    for table, kind in ((solution.variable, "variable"), (solution.constraint, "constraint")):
        for component, entry in stored[kind].values():
            symbol = component.name if has_names else None
            symbol = symbol or f"x{len(symbols.bySymbol) + 1}"
            symbols.addSymbol(component, symbol)
            table[symbol] = entry
    legacy.solution.insert(solution)
    legacy._smap = symbols
    legacy._smap_id = id(symbols)
