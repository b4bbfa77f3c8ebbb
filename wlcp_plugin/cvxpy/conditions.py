"""Read the pairs and constraints of a `ComplementarityProblem` as a `Model`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.cvxpy.affine import AffineReader, linear_constraints
from wlcp_plugin.cvxpy.names import entry_names, title
from wlcp_plugin.cvxpy.pairs import EQUALITIES, Complements, slack
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.records import Complementarities, Constraints, Variables


class ConditionReader:
    """Compiles the conditions once, and reads a `Model` for the Parameters' current values.

    `affine` moves values between CVXPY's variables and the points of that model.
    """

    def __init__(self, pairs: Sequence[Complements], constraints: Sequence[Any]) -> None:
        self._pairs = pairs
        sides = [slack(side) for pair in pairs for side in (pair.first, pair.second)]
        bodies = [slack(constraint) for constraint in constraints]
        self.affine = AffineReader(sides + bodies)

        start = 0
        spread = []
        for k, side in enumerate(sides):
            rows = start + np.arange(side.size).reshape(side.shape, order="F")
            spread.append(np.broadcast_to(rows, pairs[k // 2].shape))
            start += side.size
        self._first = _joined(spread[::2], np.intp)
        self._second = _joined(spread[1::2], np.intp)
        self._bodies = start + np.arange(sum(body.size for body in bodies))
        self._uses_bounds = _joined([np.full(p.shape, p.uses_bounds) for p in pairs], bool)
        is_equation = np.array([isinstance(c, EQUALITIES) for c in constraints], dtype=bool)
        self._is_equation = np.repeat(is_equation, [body.size for body in bodies])
        self._pair_name = entry_names([pair.shape for pair in pairs], lambda k: repr(pairs[k]))
        self._name = entry_names([body.shape for body in bodies], lambda k: title(constraints[k]))

    def read(self) -> Model:
        """Return the conditions for the Parameters' present values."""
        rows, variables = self.affine.read()
        is_crossed = ~(variables.lower <= variables.upper)
        _refuse(is_crossed, variables.name, "These variables have bounds that are crossed or NaN")
        bodies = rows[self._bodies]
        _require_numbers(bodies, ~np.isnan(bodies.constant), self._name)
        constraints = linear_constraints(bodies, self._is_equation, self._name)
        pairs = self._read_pairs(rows, variables)
        if any(variable.attributes["symmetric"] for variable in self.affine.variables):
            pairs, constraints = _without_repeats(pairs, constraints)
        return Model(variables, pairs, constraints)

    def _read_pairs(self, rows: Affine, variables: Variables) -> Complementarities:
        name = self._pair_name
        uses_bounds = self._uses_bounds
        # An inequality with an infinite limit is never tight. It goes first, and has no limit.
        swapped = ~uses_bounds & (rows.constant[self._second] == np.inf)
        first = rows[np.where(swapped, self._second, self._first)]
        second = rows[np.where(swapped, self._first, self._second)]
        unlimited = ~uses_bounds & (first.constant == np.inf)
        first = first.with_numbers(first.matrix.data, np.where(unlimited, 0.0, first.constant))
        for side in (first, second):
            _require_numbers(side, np.isfinite(side.constant), name)

        variable, coefficient = first.bare()
        _refuse(
            uses_bounds & ((variable < 0) | (coefficient != 1) | (first.constant != 0)),
            name,
            "Without inequalities, the first side must be a variable or a slice of one, whose "
            "bounds decide. It is not in",
        )
        lower = np.where(uses_bounds, variables.lower[variable], np.where(unlimited, -np.inf, 0.0))
        upper = np.where(uses_bounds, variables.upper[variable], np.inf)
        weights = _joined([pair.weights() for pair in self._pairs], np.float64)
        _refuse(
            (weights > 0) & (np.isfinite(lower) == np.isfinite(upper)),
            name,
            "A positive weight needs exactly one finite bound, but there are two or none in",
        )
        return Complementarities(first, second, lower, upper, weights, name)


def _joined(arrays: Sequence[Any], dtype: type) -> Any:
    """Return the arrays end to end, each in column-major order. There may be none."""
    return np.concatenate([np.zeros(0, dtype), *(array.ravel(order="F") for array in arrays)])


def _refuse(is_bad: Mask, name: Namer, complaint: str) -> None:
    if is_bad.any():
        raise ModelError(f"{complaint}: {listing(np.flatnonzero(is_bad), name)}.")


def _require_numbers(rows: Affine, has_good_constant: Mask, name: Namer) -> None:
    is_bad = ~has_good_constant
    is_bad[csr.entry_rows(rows.matrix)[~np.isfinite(rows.matrix.data)]] = True
    _refuse(is_bad, name, "These conditions have data that are NaN or infinite")


def _without_repeats(
    pairs: Complementarities, constraints: Constraints
) -> tuple[Complementarities, Constraints]:
    """Drop repeated conditions: one on a symmetric matrix states each off-diagonal entry twice.

    Rows are compared by their values at a random point.
    """
    probe = np.random.default_rng(0).standard_normal(pairs.first.matrix.shape[1])
    sides = (pairs.first, pairs.second)
    keys = [key for side in sides for key in (side.matrix @ probe, side.constant)]
    pairs = pairs[_distinct(*keys, pairs.lower, pairs.upper, pairs.weights)]
    kept = _distinct(constraints.body(probe), constraints.lower, constraints.upper)
    return pairs, constraints[kept]


def _distinct(*keys: Vector) -> Indices:
    """Return the first row with each combination of keys, in the original order."""
    return np.sort(np.unique(np.column_stack(keys), axis=0, return_index=True)[1])
