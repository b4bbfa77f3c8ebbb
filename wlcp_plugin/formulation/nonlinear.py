"""A nonlinear equilibrium's conditions as an MCP, and the way back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Matrix, Vector, all_finite
from wlcp_plugin.core.mcp import MCP, Sides, Singularities
from wlcp_plugin.core.saturation import Derivatives
from wlcp_plugin.expressions.singularities import find_singularities
from wlcp_plugin.formulation.nonlinear_rows import NonlinearRows
from wlcp_plugin.formulation.square import SquareSystem
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing


class _TapeMCP(MCP):
    """The square system, whose rows are affine in its unknowns and in the tape's operations."""

    def __init__(
        self, model: Model, system: SquareSystem | None, like: "_TapeMCP | None" = None
    ) -> None:
        assert model.tape is not None
        system = system or SquareSystem(model)
        self._model = model
        self._system = system
        self._tape = model.tape
        n = len(system.rows)
        super().__init__(self.function, n, self.jacobian, *system.limits(n))
        make_rows = NonlinearRows if like is None else like._rows.refilled
        self._rows: NonlinearRows = make_rows(system, self._tape)

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the names, which would take the whole of the user's model along.
        return type(self), (self._model.anonymous(), None)

    def _value(self, x: Vector) -> Vector:
        return self._system.rows(self._rows.extended(x)[1])

    def _derivative(self, x: Vector, value: Callable[[Vector], Vector]) -> Matrix:
        return self._rows.jacobian(x)

    def _domain(self) -> tuple[Vector, Vector]:
        """Return the bounds within which the functions are to be evaluated.

        Declared bounds may be all that keeps a logarithm or a power defined.
        """
        variables = self._model.variables
        in_tape = np.zeros(self._model.n, dtype=bool)
        in_tape[self._tape.variables] = True
        floor, ceiling = (
            self._system.of_unknowns(np.where(in_tape, bound[: self._model.n], free), free)
            for bound, free in ((variables.lower, -np.inf), (variables.upper, np.inf))
        )
        ceiling = np.minimum(np.maximum(ceiling, self.lower), self.upper)
        return np.minimum(np.maximum(floor, self.lower), ceiling), ceiling

    def _sides(self) -> Sides:
        return self._rows

    def _singularities(self) -> Singularities:
        variables, values, is_pole = find_singularities(self._tape)
        unknowns = self._system.unknown_of_variables()[variables]
        kept = unknowns >= 0
        return Singularities(unknowns[kept], values[kept], is_pole[kept])

    def _significant_derivatives(self, x: Vector, jacobian: Matrix) -> Derivatives | None:
        return self._rows.significant_derivatives(x, jacobian)

    def _row_name(self, i: int) -> str:
        return self._system.row_name(i)

    def _describe_undefined(self, x: Vector) -> str:
        point = self._rows.extended(x)[0]
        n = self._model.n
        used = self._system.rows.matrix[:, self.n :].indices
        k = self._tape.first_undefined(point, used)
        if k is None:
            return "Their terms overflow."
        values = listing(
            np.sort(self._tape.pattern[[n + k]].expanded().indices),
            lambda j: f"{self._model.variables.name(j)} = {point[j]:g}",
        )
        return f"{self._tape.describe(k)} is {point[n + k]}{f' at {values}' if values else ''}."


class NonlinearForm:
    """The MCP of a square system whose model has a tape."""

    def __init__(self, system: SquareSystem, like: "NonlinearForm | None" = None) -> None:
        self.model = system.model
        self.system = system
        self.invert = system.invert
        self.problem: _TapeMCP = _TapeMCP(system.model, system, like.problem if like else None)

    def refilled(self, model: Model) -> "NonlinearForm":
        """Build the form of a model that differs only in its numbers."""
        return NonlinearForm(self.system.refilled(model), self)

    def apply(self, x: Vector) -> Vector:
        """Map x to the unknowns. An undefined side gets a finite value, which a start needs."""
        z = self.system.apply(x)
        return z if all_finite(z) else np.nan_to_num(z, nan=1.0, posinf=1.0, neginf=-1.0)
