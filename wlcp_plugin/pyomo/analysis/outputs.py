"""The values of some outputs, at a solution that is not loaded into the model."""

from typing import Any

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.pyomo.analysis.parameters import Formulas
from wlcp_plugin.pyomo.reading.model import Reading


class Outputs:
    """Vars, Expressions and Objectives, as functions of the inputs and of a solution."""

    def __init__(self, outputs: list[Any], inputs: list[Any]) -> None:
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

    def over_variables(self, reading: Reading) -> tuple[Affine, Tape, Affine]:
        """Without inputs: the outputs' rows, their tape, and its variables in the reading's."""
        self._find_columns(reading)
        is_solved = np.zeros(len(self._leaves), dtype=bool)
        is_solved[self._solved] = True
        shape = len(is_solved), reading.model.n
        places = csr.of(
            np.ones(len(self._columns)), self._columns, csr.pointers_of(is_solved), shape
        )
        leaves = Affine.adopt(places, np.where(is_solved, 0.0, self._leaves))
        formulas = self._formulas
        return formulas.rows, formulas.tape, leaves[formulas.sources]

    def _find_columns(self, reading: Reading) -> None:
        leaves = self._formulas.others
        pinned = {id(variable): value for variable, value in reading.pinned}
        column = {id(variable): j for j, variable in enumerate(reading.variables)}
        columns = np.array([column.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
        self._leaves = np.array([pinned.get(id(leaf), leaf.value) for leaf in leaves], dtype=float)
        self._solved = np.flatnonzero(columns >= 0)
        self._columns = columns[self._solved]
        self._reading = reading
