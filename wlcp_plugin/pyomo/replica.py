"""A private copy of a model, for `validate` to read, solve and hand to other solvers."""

import logging
import shutil
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.core.base.block import BlockData
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.environ import ComponentUID, Objective, SolverFactory, Var

from wlcp_plugin.core.arrays import Vector, as_vector
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.formulation.model import Conditions
from wlcp_plugin.pyomo.components import Components
from wlcp_plugin.pyomo.rereading import Rereading
from wlcp_plugin.pyomo.translation import Translation

# These rewrite the pairs for another solver: the first of its list that is installed.
_INNER_SOLVERS = {"mpec_minlp": ("highs", "glpk"), "mpec_nlp": ("ipopt",)}
_READ_PAIRS = ("path", "mpec_nlp", "mpec_minlp")
_ON_THE_WLCP = ("clarabel", "lemke")
_STATUSES = {
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "infeasible_or_unbounded",
}


class PyomoReplica:
    def __init__(self, model: Any) -> None:
        translated = Translation(model).formulation.model
        kept = set()
        if isinstance(translated, Conditions):
            kept = set(map(translated.pairs.name, range(len(translated.pairs))))
        self._model = _clone(model)
        self._reading = reading = Rereading(self._model, kept)
        self.conditions, self.objective = reading.conditions, reading.objective
        self.gradient = reading.gradient
        self.n, self.is_program = len(reading.variables), reading.is_program
        self.is_smooth = reading.is_linear
        self.default_solvers: tuple[str, ...] = _READ_PAIRS if reading.pair_names else ("ipopt",)
        self._names = [variable.name for variable in reading.variables]

    def copy(self) -> Any:
        model = _clone(self._model)
        # A solver that does nothing must not inherit a solution.
        for variable in model.model().component_data_objects(Var, descend_into=True):
            if not variable.fixed:
                variable.set_value(None)
        return model

    def point(self, x: Any) -> Vector:
        top = self._model.model()
        if isinstance(x, BlockData):
            found = (ComponentUID(name).find_component_on(x.model()) for name in self._names)
            values = [getattr(variable, "value", None) for variable in found]
        elif isinstance(x, Mapping):
            given = dict(_entries(x, top))
            values = [given.get(id(variable)) for variable in self._reading.variables]
        else:
            raise ModelError(
                "For a Pyomo model, x is the model with its values, or a mapping from variables "
                f"or their names to values, not a {type(x).__name__}."
            )
        for name, number in zip(self._names, values, strict=True):
            if number is None:
                raise ModelError(f"The answer has no value for {name}.")
        return as_vector("x", values, self.n, finite=False)

    def solve(self, **options: Any) -> tuple[Vector | str, str]:
        translation = Translation(self._model)
        answer = translation.solve(**options)
        solved = answer.verdict == "solved"
        return self._reorder(translation, answer.x) if solved else answer.verdict, answer.message

    def translation(self) -> tuple[WLCP, Callable[[Vector], Vector]]:
        translation = Translation(self._model)
        formulation = translation.formulation
        return formulation.problem, lambda z: self._reorder(translation, formulation.to_model(z))

    def _reorder(self, translation: Translation, x: Vector) -> Vector:
        values = dict(zip(map(id, translation.variables), x.tolist(), strict=True))
        return np.array([values.get(id(variable), 0.0) for variable in self._reading.variables])

    def solver(self, choice: Any) -> Callable[[Any], Any] | None:
        reading = self._reading
        if choice in _ON_THE_WLCP or (choice == "highs" and not self.is_program):
            return None
        if isinstance(choice, str) and (choice in SolverFactory or shutil.which(choice)):
            name = choice
        elif hasattr(choice, "solve"):
            name = choice.name
        else:
            raise unknown_name("peer", choice, {*_ON_THE_WLCP, *SolverFactory} - {"wlcp_pc"})
        if reading.weights.any():
            raise NotImplementedError("Pyomo's other solvers cannot read weighted pairs.")
        if name == "highs" and Translation(self._model).formulation.problem.weights.any():
            raise NotImplementedError("HiGHS takes no logarithms.")
        if isinstance(choice, LegacySolverWrapper):
            return partial(_solve, partial(_by_name, name, choice.options.value()), name)
        return partial(_solve, _maker(name) if isinstance(choice, str) else lambda: choice, name)


def _maker(name: str) -> Callable[[], Any]:
    """What builds the solver in the worker, since Pyomo's newer solvers cannot be pickled."""
    if name in _INNER_SOLVERS:
        if (inner := next(filter(_is_installed, _INNER_SOLVERS[name]), None)) is None:
            needed = " or ".join(_INNER_SOLVERS[name])
            raise ImportError(f"It needs {needed}, which Pyomo cannot find.")
        return partial(_by_name, name, {"solver": inner})
    if not _is_installed(name):
        raise ImportError(f"Pyomo cannot find the solver {name}.")
    if name in SolverFactory and not SolverFactory.get_class(name).__module__.startswith("pyomo."):
        return SolverFactory.get_class(name)  # The worker has not seen it registered.
    return partial(_by_name, name, {})


def _is_installed(name: str) -> bool:
    with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
        return bool(SolverFactory(name).available(exception_flag=False))


def _by_name(name: str, options: dict[str, Any]) -> Any:
    solver = SolverFactory(name)
    for option, setting in options.items():
        solver.options[option] = setting
    return solver


def _solve(make: Callable[[], Any], name: str, model: Any) -> Any:
    solver = make()
    if not hasattr(model, "solutions"):
        model.solutions = ModelSolutions(model)  # Pyomo expects it even of a block.
    if name != "path" and not Components(model).objectives:
        model.add_component("_constant_objective", Objective(expr=0.0))
    if name in _INNER_SOLVERS:
        # They load the values themselves, and their "infeasible" is only local or within a big M.
        solver.solve(model)
        return model
    results = solver.solve(model, load_solutions=False)
    if status := _STATUSES.get(str(results.solver.termination_condition)):
        return status
    if len(results.solution):
        model.solutions.load_from(results)
    return model


def _clone(block: Any) -> Any:
    """A clone of the block alone would share the variables that are declared outside it."""
    top = block.model().clone()
    if block is block.model():
        return top
    twin = ComponentUID(block).find_component_on(top)
    twin._kept_alive = (top,)  # A block refers to its parent only weakly.
    return twin


def _entries(x: Mapping[Any, Any], model: Any) -> Iterator[tuple[int, Any]]:
    """The id of each scalar variable of the model that x mentions, and its value."""
    for key, given in x.items():
        variable = model.find_component(key if isinstance(key, str) else ComponentUID(key))
        if getattr(variable, "ctype", None) is not Var:
            raise ModelError(f"x names {key}, which is not a variable of the model.")
        if not variable.is_indexed():
            yield id(variable), given
            continue
        if not hasattr(given, "items"):
            given = dict(zip(variable, as_vector(str(key), given, len(variable)), strict=True))
        for index, number in given.items():
            if index not in variable:
                raise ModelError(f"x names {key}[{index}], which is not a variable of the model.")
            yield id(variable[index]), number
