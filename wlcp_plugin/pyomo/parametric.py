"""One reading and one formulation of a Pyomo model, which serve for any values of some inputs."""

from functools import cached_property
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.pyomo.analysis.parameters import ParameterMap, traced
from wlcp_plugin.pyomo.reading.constants import as_float
from wlcp_plugin.pyomo.reading.expressions import is_defined
from wlcp_plugin.pyomo.reading.model import PyomoAdapter, Reading


class ParametricModel:
    """The model is read again only if the inputs' values change its form, not just its numbers.

    The inputs are Params and fixed variables. Nothing else may change, except the start.
    """

    source: Model
    """The model at the latest values."""
    reading: Reading
    """Where that comes from."""

    def __init__(self, block: Any, inputs: list[Any]) -> None:
        self._block = block
        self._inputs = inputs
        self._traced: _TracedReading | None = None
        self._like: Formulation | None = None

    @property
    def is_refillable(self) -> bool:
        """Whether the latest reading follows the inputs."""
        return self._traced is not None

    def move_to(self, values: Vector) -> None:
        """Give the inputs these values, and take the variables' present values as the start."""
        self._given = dict(zip(map(id, self._inputs), values.tolist(), strict=True))
        self.source = self._model_at(values)

    def formulate(self, budget: Budget, near: Vector | None = None) -> Formulation:
        """Formulate the `source`, whose solution is expected `near` a point."""
        like = self._like
        self._like = None
        if like is not None and not self.source.pattern.equals(like.source.pattern):
            like = None
        adapter = PyomoAdapter(self.reading, self._given)
        formulation = formulate(self.source, adapter, near, budget, like)
        # At the time limit, any equations are set aside as redundant.
        self._like = formulation if budget.seconds_left else None
        return formulation

    def _model_at(self, values: Vector) -> Model:
        """Refill the reading; failing that, read the model so that it follows the inputs."""
        reading = self._traced
        self._traced = None
        try:
            model = None if reading is None else reading.refilled(values)
            if reading is None or model is None:
                reading = _TracedReading(self._block, self._inputs, values)
                model = None if reading.has_foldable_operations() else reading.reading.model
        except ModelError:
            if not self._inputs:
                raise
            model = None
        if reading is None or model is None:
            # With plain numbers more may be possible, such as an external function of a Param.
            self.reading = Reading(self._block, given=self._unlike_their_own(values))
            return self.reading.model
        self._traced = reading
        self.reading = reading.reading
        return model

    def _unlike_their_own(self, values: Vector) -> dict[int, float]:
        """The values that the model does not hold. Pyomo says best what is wrong with its own."""
        own = np.array([as_float(source._value) for source in self._inputs], dtype=np.float64)
        differs = (values != own) & ~(np.isnan(values) & np.isnan(own))
        return {id(self._inputs[k]): float(values[k]) for k in differs.nonzero()[0]}


class _TracedReading:
    """A reading whose numbers are known as functions of the inputs."""

    def __init__(self, block: Any, inputs: list[Any], values: Vector) -> None:
        self.reading = Reading(block, given=traced(inputs, values))
        self._inputs = inputs

    def refilled(self, values: Vector) -> Model | None:
        """Return the model at these values, or None if a new reading would have another form."""
        if self._inputs and not self._parameters.move_to(values):
            return None
        model = self.reading.refilled()
        if model is not None:
            return None if self._inputs and _has_trivial_power(model) else model
        # A number has become zero, or has ceased to be.
        self.reading.reassemble()
        return None if self.has_foldable_operations() else self.reading.model

    def has_foldable_operations(self) -> bool:
        """Whether plain numbers would leave fewer operations, as in (0·x)·y, 0·log(x) or x¹.

        The model might then be of another kind, such as a linear one. A plain zero also removes
        undefined data, which in an objective are refused only later, if at all.
        """
        model = self.reading.model
        tape = model.tape
        objective = model.objective
        if self._inputs and isinstance(objective, Objective) and not is_defined(objective.row):
            return True
        if not (self._inputs and tape):
            return False
        is_constant = tape.arguments.lengths == 0
        has_constant_first = is_constant[tape.starts]
        has_constant_last = is_constant[tape.starts + tape.counts - 1]
        is_foldable = np.logical_and.reduceat(is_constant, tape.starts)
        is_foldable |= has_constant_first & tape.graph.is_named("prod", "Expr_if")
        is_foldable |= has_constant_last & tape.graph.is_named("prod", "div")
        is_used = np.zeros(len(model.variables), dtype=bool)
        for rows in (*model.all_rows, tape.arguments):
            is_used[rows.matrix.indices] = True
        is_foldable |= ~is_used[tape.n :]
        return bool(is_foldable.any()) or _has_trivial_power(model)

    @cached_property
    def _parameters(self) -> ParameterMap:
        return ParameterMap(self.reading.reader, self._inputs)


def _has_trivial_power(model: Model) -> bool:
    """Whether any exponent is the constant 0 or 1."""
    tape = model.tape
    if not tape:
        return False
    rows = tape.starts[tape.graph.is_named("pow")] + 1
    exponents = tape.arguments.constant[rows[tape.arguments.lengths[rows] == 0]]
    return bool(((exponents == 0) | (exponents == 1)).any())
