"""Read an objective: linear, quadratic and weighted-logarithm terms."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.expr import SumExpression, UnaryFunctionExpression

from wlcp_plugin.core.arrays import Matrix
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.convexity import nonconvex_variables
from wlcp_plugin.formulation.diagnosis import listing
from wlcp_plugin.formulation.model import Affine, Logarithms
from wlcp_plugin.pyomo.expressions import Columns, Reader, Rows, as_floats, not_a_number, quote

_LOGARITHMS = {"log": 1.0, "log10": 1.0 / math.log(10.0)}


class ObjectiveTerms:
    """The terms of the function to minimise, which is `sense` times the objective."""

    def __init__(self, reader: Reader, objective: Any) -> None:
        self._reader = reader
        self.owner = objective
        self.sense = 1.0 if objective.is_minimizing() else -1.0
        parts = reader.quadratic(objective.expr, objective)
        self._constant = parts.constant
        self._quadratic = parts.quadratic or {}
        self._logarithms = [] if parts.nonlinear is None else list(self._logs(parts.nonlinear))
        self._linear, self._arguments = Rows(), Rows()
        self._linear.append((parts.linear, self._constant))
        for _, logarithm in self._logarithms:
            self._arguments.append(reader.affine(logarithm.arg(0), objective))
        self.is_constant = not (parts.linear or self._quadratic or self._logarithms)

    def linear(self, columns: Columns) -> Affine:
        return self._linear.to_affine(columns, lambda _: self.owner).times(np.array([self.sense]))

    def hessian(self, columns: Columns) -> Matrix:
        coefficients = self.sense * as_floats(list(self._quadratic.values()))
        if not np.isfinite(coefficients).all():
            raise not_a_number(self.owner)
        rows, cols = (columns.of(key[side] for key in self._quadratic) for side in (0, 1))
        half = sp.csr_array((coefficients, (rows, cols)), shape=(len(columns), len(columns)))
        hessian = half + half.T
        if (flawed := nonconvex_variables(hessian)).size:
            raise self._not_convex(f"its quadratic terms in {listing(flawed, columns.name)}")
        return hessian

    def logarithms(self, columns: Columns) -> Logarithms:
        terms, owner = self._logarithms, self.owner
        weights = -self.sense * np.array([weight for weight, _ in terms])
        if not np.isfinite(weights).all():
            raise not_a_number(owner)
        if (weights < 0).any():
            raise self._not_convex(f"the sign of {quote(terms[weights.argmin()][1])}")
        arguments = self._arguments.to_affine(columns, lambda _: owner)
        return Logarithms(arguments, weights, lambda k: f"{quote(terms[k][1])} in {owner.name}")

    def _logs(self, expression: Any, weight: float = 1.0) -> Iterator[tuple[float, Any]]:
        multiple, factors = self._reader.factors(expression, self.owner)
        term = factors[0] if len(factors) == 1 else None
        if not weight * multiple:
            return
        if not factors:
            # What zero coefficients leave of a term such as log(2 + a * x).
            self._constant += weight * multiple
        elif isinstance(term, SumExpression):
            for arg in term.args:
                yield from self._logs(arg, weight * multiple)
        elif (
            isinstance(term, UnaryFunctionExpression)
            and term.getname() in _LOGARITHMS
            and term.arg(0).polynomial_degree() == 1
        ):
            yield weight * multiple * _LOGARITHMS[term.getname()], term
        else:
            raise ModelError(
                f"The objective {self.owner.name} has the nonlinear term {quote(expression)}. "
                "It may hold linear and quadratic terms, and logarithms of linear expressions."
            )

    def _not_convex(self, cause: str) -> ModelError:
        shape = "convex, as a minimised" if self.sense > 0 else "concave, as a maximised"
        return ModelError(
            f"The objective {self.owner.name} is not {shape} one must be, because of {cause}. "
            "wlcp_pc does not solve nonconvex programs."
        )
