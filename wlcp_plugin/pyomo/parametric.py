"""One reading and one formulation of a Pyomo model, which serve for any values of some inputs."""

from functools import cached_property
from itertools import compress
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
        self._follows_zeros = True

    @property
    def is_refillable(self) -> bool:
        """Whether the latest reading follows the inputs."""
        return self._traced is not None and self.reading is self._traced.reading

    def move_to(self, values: Vector) -> None:
        """Give the inputs these values, and take the variables' present values as the start."""
        self._given = dict(zip(map(id, self._inputs), values.tolist(), strict=True))
        self.source = self._model_at(values)

    def formulate(self, budget: Budget, near: Vector | None = None) -> Formulation:
        """Formulate the `source`, whose solution is expected `near` a point."""
        adapter = PyomoAdapter(self.reading, self._given)
        self._like = formulate(self.source, adapter, near, budget, self._like)
        return self._like

    def _model_at(self, values: Vector) -> Model:
        try:
            found = self._traced_at(values)
        except ModelError:
            if not self._inputs:
                raise
            found = None
        if found is not None and not found.has_foldable_operations():
            self.reading = found.reading
            return found.model
        # With plain numbers more may be possible, such as an external function of a Param.
        self.reading = Reading(self._block, given=self._unlike_their_own(values))
        return self.reading.model

    def _traced_at(self, values: Vector) -> "_TracedReading":
        """Refill the traced reading, or else make another."""
        found = self._traced
        self._traced = None
        if found is None or not found.move_to(values):
            found = _TracedReading(self._block, self._inputs, values, self._follows_zeros)
        if found.has_foldable_operations() and found.follows_a_zero(values):
            self._follows_zeros = False
            found = _TracedReading(self._block, self._inputs, values, follows_zeros=False)
        self._traced = found
        return found

    def _unlike_their_own(self, values: Vector) -> dict[int, float]:
        """The values that the model does not hold. Pyomo says best what is wrong with its own."""
        own = np.array([as_float(source._value) for source in self._inputs], dtype=np.float64)
        differs = (values != own) & ~(np.isnan(values) & np.isnan(own))
        return {id(self._inputs[k]): float(values[k]) for k in differs.nonzero()[0]}


class _TracedReading:
    """A reading whose numbers are known as functions of the inputs, and its latest `model`.

    Unless it `follows_zeros`, it serves only while the inputs that were zero stay so.
    """

    model: Model

    def __init__(self, block: Any, inputs: list[Any], values: Vector, follows_zeros: bool) -> None:
        self._is_followed = (values != 0) | follows_zeros
        self._inputs = list(compress(inputs, self._is_followed))
        zeros = dict.fromkeys(map(id, compress(inputs, ~self._is_followed)), 0.0)
        given = zeros | traced(self._inputs, values[self._is_followed])
        self.reading = Reading(block, given=given)
        self._adopt_assembly()

    def follows_a_zero(self, values: Vector) -> bool:
        return not values[self._is_followed].all()

    def move_to(self, values: Vector) -> bool:
        """Refill the `model`, or return False if a reading at these values would go otherwise."""
        if np.count_nonzero(values[~self._is_followed]):
            return False
        if self._inputs and not self._parameters.move_to(values[self._is_followed]):
            return False
        model = self.reading.refilled()
        if model is None:
            # A number has become zero, or has ceased to be.
            self.reading.reassemble()
            self._adopt_assembly()
        else:
            if model.tape is not self.model.tape:
                self._has_trivial_power = _has_trivial_power(model)
            self.model = model
        return True

    def has_foldable_operations(self) -> bool:
        """Whether plain numbers would leave fewer operations, as in (0·x)·y, 0·log(x) or x¹.

        The model might then be of another kind, such as a linear one.
        """
        return self._has_vanished_terms or self._has_trivial_power

    def _adopt_assembly(self) -> None:
        self.model = self.reading.model
        self._has_vanished_terms = bool(self._inputs) and _has_vanished_terms(self.model)
        self._has_trivial_power = bool(self._inputs) and _has_trivial_power(self.model)

    @cached_property
    def _parameters(self) -> ParameterMap:
        return ParameterMap(self.reading.reader, self._inputs)


def _has_vanished_terms(model: Model) -> bool:
    """Whether a zero coefficient has left an operation unused, or an argument constant.

    A plain zero also removes undefined data, which in an objective are refused later, if at all.
    """
    objective = model.objective
    if isinstance(objective, Objective) and not is_defined(objective.row):
        return True
    tape = model.tape
    if not tape:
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
    return bool((is_foldable | ~is_used[tape.n :]).any())


def _has_trivial_power(model: Model) -> bool:
    """Whether any exponent is the constant 0 or 1."""
    tape = model.tape
    if not tape:
        return False
    rows = tape.starts[tape.graph.is_named("pow")] + 1
    exponents = tape.arguments.constant[rows[tape.arguments.lengths[rows] == 0]]
    return bool(((exponents == 0) | (exponents == 1)).any())
