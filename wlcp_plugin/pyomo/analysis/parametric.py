"""One reading of a Pyomo model, which serves for any values of some inputs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.csr import ranges
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sharing import without_copies
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.formulation.formulation import Formulation, ModelKind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints
from wlcp_plugin.pyomo.analysis.parameters import Formulas, ParameterMap, traced
from wlcp_plugin.pyomo.reading.model import PyomoAdapter, Reading


class ParametricModel:
    """The model is read again only if the inputs' values change its form, not just its numbers."""

    def __init__(self, block: Any, inputs: list[Any], outputs: list[Any]) -> None:
        self._block = block
        self._inputs = inputs
        self._outputs = Formulas(outputs, outputs, inputs)
        self._traced: tuple[Reading, ParameterMap] | None = None
        self._refill: _Refill | None = None
        self._layout: tuple[Reading, Vector, Indices, Indices] | None = None

    def formulate(
        self, values: Vector, near: Callable[[Model], Vector | None], budget: Budget
    ) -> Formulation:
        """Formulate the model at these inputs, reusing the last reading if possible."""
        given = dict(zip(map(id, self._inputs), values.tolist(), strict=True))
        with suppress(ModelError):
            if self._traced is None or not self._traced[1].move_to(values):
                reading = Reading(self._block, given=traced(self._inputs, values))
                self._traced = (reading, ParameterMap(reading.reader, self._inputs))
                self._refill = None
            self._reading = reading = self._traced[0]
            adapter = PyomoAdapter(reading, given)
            source = None if self._refill is None else self._refill.source()
            if self._refill is not None and source is not None:
                return self._refill.formulation.refilled(source, adapter)
            self._refill = None
            source = reading.assemble(*reading.reader.finish())
            formulation = formulate(source, adapter, near(source), budget)
            is_equilibrium = formulation.kind is ModelKind.equilibrium
            if is_equilibrium and formulation.game is None and not reading.reader.nodes:
                self._refill = _Refill(reading, formulation)
            return formulation
        # With plain numbers, more may be possible, and an error is that of a single solve.
        self._reading = Reading(self._block, given=given)
        return formulate(self._reading.model, self._reading.adapter, budget=budget)

    def outputs(self, values: Vector, x: Vector) -> Vector:
        """Evaluate the outputs at x, a solution of the last formulation.

        A variable that is not in it keeps its own value.
        """
        if self._layout is None or self._layout[0] is not self._reading:
            leaves = self._outputs.others
            pinned = {id(v): at for v, at in self._reading.pinned}
            column = {id(variable): j for j, variable in enumerate(self._reading.variables)}
            columns = np.array([column.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
            standing = np.array([pinned.get(id(leaf), leaf.value) for leaf in leaves], dtype=float)
            solved = np.flatnonzero(columns >= 0)
            self._layout = self._reading, standing, solved, columns[solved]
        _, others, solved, columns = self._layout
        others[solved] = x[columns]
        return self._outputs(values, others) + 0.0


class _Refill:
    """A linear equilibrium whose coefficients keep their signs keeps its `formulation`."""

    def __init__(self, reading: Reading, formulation: Formulation) -> None:
        self._reading = reading
        self.formulation = formulation
        self._pattern = rows = self._rows()
        tables = *reading.pairs.records.fields[:2], reading.limits.records.fields[0]
        self._numbers = [numbers.astype(np.intp) for numbers in tables]
        self._entries = [ranges(rows.matrix.indptr[k], rows.lengths[k]) for k in self._numbers]

    def source(self) -> Model | None:
        """The model with the reading's present numbers, if the formulation suits those too."""
        reading = self._reading
        old = self.formulation.source
        rows = self._rows()
        lower, upper, weights = reading.pairs.records.fields[2:]
        least, most = reading.limits.records.fields[1:]
        if not (
            self._keeps_pattern(rows)
            and np.array_equal(least == most, old.constraints.is_equation)
            and np.array_equal(weights > 0, old.pairs.weights > 0)
            # Which pairs drop out depends on the sides that read like x >= 0.
            and np.array_equal(lower == 0, old.pairs.lower == 0)
            and np.array_equal(upper == 0, old.pairs.upper == 0)
        ):
            return None
        sides = old.pairs.first, old.pairs.second, old.constraints.body
        first, second, body = (
            side.with_numbers(rows.matrix.data[entries], rows.constant[numbers])
            for side, entries, numbers in zip(sides, self._entries, self._numbers, strict=True)
        )
        assert old.tape is not None
        return replace(
            old,
            variables=reading.declared.variables(old.tape),
            pairs=Complementarities(first, second, lower, upper, weights, old.pairs.name),
            constraints=Constraints(body, least, most, old.constraints.name),
        )

    def _rows(self) -> Affine:
        return without_copies(*self._reading.reader.as_read()[:3])[0]

    def _keeps_pattern(self, rows: Affine) -> bool:
        old = self._pattern.matrix
        new = rows.matrix
        return (
            np.array_equal(old.indptr, new.indptr)
            and np.array_equal(old.indices, new.indices)
            and np.array_equal(old.data > 0, new.data > 0)
            and np.array_equal(self._pattern.constant == 0, rows.constant == 0)
            and bool(np.isfinite(rows.constant).all() and np.isfinite(new.data).all())
        )
