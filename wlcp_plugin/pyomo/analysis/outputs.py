"""The values of some outputs, at a solution that is not loaded into the model."""

from typing import Any

import numpy as np
from pyomo.core import Objective

from wlcp_plugin.analysis.equilibria.functions import Functions
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.pyomo.analysis.parameters import Formulas
from wlcp_plugin.pyomo.reading.model import Reading


class Outputs:
    """Vars, Expressions and Objectives, as functions of the inputs and of a solution."""

    def __init__(self, outputs: list[Any], inputs: list[Any]) -> None:
        self._outputs = outputs
        self._formulas = Formulas(outputs, outputs, inputs)
        self._reading: Reading | None = None

    def __call__(self, reading: Reading, inputs: Vector, x: Vector) -> Vector:
        """Evaluate them at x, whose columns are the reading's.

        A variable that is not in the reading keeps its own value.
        """
        if reading is not self._reading:
            self._find_columns(reading)
        self._leaves[self._solved] = x[self._columns]
        return self._formulas(inputs, self._leaves) + 0.0

    def as_functions(self, reading: Reading, formulation: Formulation) -> Functions:
        """The outputs as functions of the reading's variables. There must be no inputs."""
        self._find_columns(reading)
        formulas = self._formulas
        is_solved = np.zeros(len(self._leaves), dtype=bool)
        is_solved[self._solved] = ~formulation.indifferent[self._columns]
        columns = self._columns[is_solved[self._solved]]
        shape = len(is_solved), reading.model.n
        places = csr.of(np.ones(len(columns)), columns, csr.pointers_of(is_solved), shape)

        # Nothing but its bounds restricts any other variable.
        bounds = np.zeros((len(is_solved), 2))
        for k in np.flatnonzero(~is_solved).tolist():
            bounds[k] = _range_of(formulas.others[k])
        levels = np.clip(1.0, *bounds.T)
        variables = Affine.adopt(places, levels)[formulas.sources]
        room = (bounds - levels[:, None])[formulas.sources]
        is_objective = [output.ctype is Objective and output.active for output in self._outputs]
        is_optimal_value = np.array(is_objective, dtype=bool) & formulation.is_program
        return Functions(formulas.rows, formulas.tape, variables, room, is_optimal_value)

    def _find_columns(self, reading: Reading) -> None:
        leaves = self._formulas.others
        pinned = {id(variable): value for variable, value in reading.pinned}
        column = {id(variable): j for j, variable in enumerate(reading.variables)}
        columns = np.array([column.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
        self._leaves = np.array([pinned.get(id(leaf), leaf.value) for leaf in leaves], dtype=float)
        self._solved = np.flatnonzero(columns >= 0)
        self._columns = columns[self._solved]
        self._reading = reading


def _range_of(variable: Any) -> tuple[float, float]:
    if variable.fixed:
        return variable.value, variable.value
    lower, upper = variable.bounds
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
