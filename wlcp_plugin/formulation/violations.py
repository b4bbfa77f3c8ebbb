"""Judge a point against a model's conditions as they were written, with no translation between."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.formulation.model import Affine, Conditions, Constraints, Namer, Pairs, Program

# A point smaller than this throughout may be nothing but rounding errors.
_LEAST_SCALE = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Violations:
    """Relative residuals: of the pairs, then the constraints, then the variables' bounds."""

    residuals: Vector
    name: Namer

    @property
    def largest(self) -> float:
        return float(self.residuals.max(initial=0.0))

    def above(self, tol: float) -> Indices:
        """The conditions that fail, worst first."""
        failed = np.flatnonzero(self.residuals > tol)
        return failed[np.argsort(-self.residuals[failed], kind="stable")]


def violations(model: Conditions | Program, x: Vector) -> Violations:
    limits = constraints_and_bounds(model)
    residuals = _limit_residuals(limits, x)
    if isinstance(model, Program):
        return Violations(residuals, limits.name)
    count = len(model.pairs)
    return Violations(
        np.concatenate([pair_residuals(model.pairs, x), residuals]),
        lambda k: model.pairs.name(k) if k < count else limits.name(k - count),
    )


def constraints_and_bounds(model: Conditions | Program) -> Constraints:
    """The constraints, followed by one for each variable."""
    constraints, variables = model.constraints, model.variables
    count, n = len(constraints.body), len(variables)

    def name(k: int) -> str:
        if k < count:
            return constraints.name(k)
        j = k - count
        return f"the bounds [{variables.lower[j]:g}, {variables.upper[j]:g}] of {variables.name(j)}"

    return Constraints(
        Affine.stack(constraints.body, Affine(sp.eye_array(n, format="csr"), np.zeros(n))),
        np.concatenate([constraints.lower, variables.lower]),
        np.concatenate([constraints.upper, variables.upper]),
        name,
    )


def pair_residuals(pairs: Pairs, x: Vector) -> Vector:
    """The residual of a WLCP's row, with each side measured against the size of its terms."""
    with np.errstate(all="ignore"):
        first, second = pairs.first(x), pairs.second(x)
        above, below = first - pairs.lower, first - pairs.upper
        size = 1.0 + pairs.first.size(x)
        slack = second / (1.0 + pairs.second.size(x))
        natural = np.abs(np.minimum(np.maximum(slack, below / size), above / size))
        has_lower = np.isfinite(pairs.lower)
        distance = np.where(has_lower, above, below)
        error = np.abs(distance * second - pairs.weights) / pairs.weights
        # Two factors of the wrong sign have a product of the right one.
        error = np.where((distance > 0) == has_lower, error, np.maximum(error, 1.0))
    return _nan_as_infinite(np.where(pairs.weights > 0, error, natural))


def _limit_residuals(constraints: Constraints, x: Vector) -> Vector:
    body = constraints.body
    with np.errstate(all="ignore"):
        value = body(x)
        nearest = np.clip(value, constraints.lower, constraints.upper)
        excess = np.maximum(constraints.lower - value, value - constraints.upper).clip(0.0)
        # Nothing enforces a side condition, so one written in small units must not pass unseen.
        scale = np.abs(x[np.isfinite(x)]).max(initial=_LEAST_SCALE)
        floor = np.minimum(1.0, abs(body.matrix) @ np.full(len(x), scale))
        floor[constraints.is_equation | (floor == 0)] = 1.0
        return _nan_as_infinite(excess / (floor + body.size(x) + np.abs(nearest)))


def _nan_as_infinite(residuals: Vector) -> Vector:
    return np.where(np.isnan(residuals), np.inf, residuals)
