"""Apply the check to a model's conditions as they were written, with no translation between."""

from dataclasses import dataclass

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector, absolute
from wlcp_plugin.core.check import ROUNDING_SHARE, residuals
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities

# A point smaller than this throughout may be nothing but rounding errors.
_MIN_SCALE = 1e-6
# The second pass reaches a total whose own terms are all zero.
_UNIT_PASSES = 2
# A side without variables has no units to go by, and may be the rounding left by fixed values.
_CONSTANT_FLOOR = 1e-3
# A variable this near its limit, relatively, is still near when a million times as far.
_NEXT_TO_LIMIT = 1e-9
# A residual below this meets any attainable tolerance as it is.
_EXACT = 1e-14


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

    def finding(self, tol: float) -> tuple[Finding, ...]:
        """Report the conditions that fail, worst first, or nothing if none does."""

        def name(k: int) -> str:
            return f"{self.name(k)} ({self.residuals[k]:.1e})"

        failed = self.above(tol)
        return (Finding(Kind.largest_residuals, failed, name),) if failed.size else ()


def violations(model: Model, point: Vector, enforced: Indices | None = None) -> Violations:
    """Compute each condition's relative residual at a `point` that has a value for every column.

    The `enforced` conditions have been solved, so they may miss by what the rounding of x explains.
    """
    constraints = model.constraints
    variables = model.variables
    count = len(model.pairs)
    errors = np.zeros(len(constraints.body) + len(variables))
    # An operation has no bounds, and may be undefined in a branch that is not taken.
    errors[: len(constraints.body) + model.n] = _constraint_residuals(model, point)

    def name(k: int) -> str:
        j = k - count - len(constraints.body)
        return model.name(k) if j < 0 else variables.bounds_name(j)

    found = np.concatenate([pair_residuals(model.pairs, point), errors])
    if enforced is not None and model.tape is not None and (found[enforced] > _EXACT).any():
        found[enforced] = np.minimum(found, _within_rounding(model, point, len(found)))[enforced]
    return Violations(found, name)


def _constraint_residuals(model: Model, point: Vector) -> Vector | float:
    """The residuals of the constraints, and then of the bounds of the variables."""
    constraints = model.constraints
    body = constraints.body
    n = model.n
    x = point[:n]
    lower = np.concatenate([constraints.lower, model.variables.lower[:n]])
    upper = np.concatenate([constraints.upper, model.variables.upper[:n]])
    with np.errstate(all="ignore"):
        values = np.concatenate([body(point), x]) if len(body) else x
    is_outside = (values < lower) | (values > upper)
    if np.isfinite(values).all() and not is_outside.any():
        return 0.0
    is_enforced = lower == upper
    count = len(model.pairs)
    is_enforced[[k - count for k in model.redundant if k >= count]] = False
    floor = np.ones(len(lower))
    if (is_outside & ~is_enforced).any():
        # Nothing enforces a side condition, so one written in small units must not pass unseen.
        units = typical_sizes(model, point)
        floor = np.minimum(1.0, np.concatenate([absolute(body.matrix) @ units, units[:n]]))
        floor[is_enforced | (floor == 0)] = 1.0
    with np.errstate(all="ignore"):
        terms = np.concatenate([body.size(point), np.abs(x)])
    return limit_residuals(values, floor + terms, lower, upper)


def _within_rounding(model: Model, point: Vector, count: int) -> Vector:
    """The conditions' residuals relative to `_steep_sizes`, followed by infinite ones."""
    limits = model.constraints
    sizes = _steep_sizes(model, point)
    with np.errstate(all="ignore"):
        values = limits.body(point)
        terms = 1.0 + limits.body.size(sizes)
    of_limits = limit_residuals(values, terms, limits.lower, limits.upper)
    found = np.append(pair_residuals(model.pairs, point, sizes=sizes), of_limits)
    return np.append(found, np.full(count - len(found), np.inf))


def _steep_sizes(model: Model, point: Vector) -> Vector:
    """Each column's magnitude, plus the share of its derivatives that `core.check` credits."""
    if model.tape is None:
        return point
    with np.errstate(all="ignore"):
        steepness = model.tape.jacobian(point, magnitudes=True) @ np.abs(point[: model.n])
        return np.abs(point) + ROUNDING_SHARE * np.nan_to_num(steepness, posinf=0.0)


def failing_pairs(
    pairs: Complementarities,
    model: Model,
    x: Vector,
    tol: float,
    boxes: Complementarities | None = None,
) -> Indices:
    """Those of these pairs, which the model does not enforce, that fail in their own units.

    If their `boxes` were solved instead, a pair that misses as a box too has not given way to a
    limit. It may miss by what the rounding of x explains.
    """
    point = model.extend(x)
    units = typical_sizes(model, point)
    has_failed = pair_residuals(pairs, point, units) > tol
    if boxes is not None and has_failed.any():
        has_given_way = pair_residuals(boxes, point, units) <= tol
        errors = pair_residuals(pairs, point, units, _steep_sizes(model, point))
        has_failed &= has_given_way | (errors > tol)
    return np.flatnonzero(has_failed)


def have_root_next_to_limit(boxes: Complementarities, model: Model, x: Vector) -> Mask:
    """The pairs whose variable is next to a limit at which the other side tends to infinity, with
    the opposite sign. They hold in between, where there may be no float.

    The side must change as much over the last three decades of the distance as over the three
    before, which a logarithm just does.
    """
    own = boxes.first.bare()[0]
    limits = boxes.first.bounds(boxes.lower, boxes.upper)
    limit = np.where(np.abs(x[own] - limits[0]) < np.abs(x[own] - limits[1]), *limits)
    distance = x[own] - limit
    sides = []
    is_near = np.abs(distance) < _NEXT_TO_LIMIT * np.abs(limit)
    with np.errstate(all="ignore"):
        for factor in (1.0, 1e3, 1e6):
            farther = x.copy()
            farther[own[is_near]] = (limit + factor * distance)[is_near]
            sides.append(boxes.second(model.extend(farther)))
        last, before = np.diff(sides, axis=0) * np.sign(sides[0])
        return is_near & (before > 0) & (last > 0.9 * before)


def pair_residuals(
    pairs: Complementarities, x: Vector, units: Vector | None = None, sizes: Vector | None = None
) -> Vector:
    """The residual of a WLCP's row, with each side measured against the size of its terms.

    A size is at least 1, unless the variables' `units` show that the side is written in less.
    The `sizes` of the columns are by default their magnitudes.
    """
    if not len(pairs):
        return np.zeros(0)
    sizes = x if sizes is None else sizes
    first_floor, second_floor = (
        1.0 if units is None else _floor(side, units) for side in (pairs.first, pairs.second)
    )
    with np.errstate(all="ignore"):
        first = pairs.first(x)
        second = pairs.second(x)
        # A weight is in the units of the product, so its sides stay as they are.
        size = np.where(pairs.weights > 0, 1.0, first_floor + pairs.first.size(sizes))
        above = (first - pairs.lower) / size
        below = (first - pairs.upper) / size
        errors = residuals(
            above, below, second, second_floor + pairs.second.size(sizes), pairs.weights
        )
    return _nan_as_infinite(errors)


def limit_residuals(values: Vector, terms: Vector, lower: Vector, upper: Vector) -> Vector:
    """The violation of lower <= values <= upper, relative to `terms` plus the clipped value."""
    with np.errstate(all="ignore"):
        size = terms + np.abs(np.minimum(np.maximum(values, lower), upper))
        above = (values - lower) / size
        below = (values - upper) / size
        return _nan_as_infinite(residuals(above, below, np.zeros(len(values)), 1.0))


def typical_sizes(model: Model, x: Vector) -> Vector:
    """For each variable, a positive size at which it would be as large as its rows' other terms.

    This finds that a price is in millionths even where it is zero and the quantities are large.
    """
    constraints = model.constraints
    equations = np.flatnonzero(constraints.is_equation)
    balances = constraints.body[equations].minus(constraints.lower[equations])
    return sizes_in(Affine.stack(model.pairs.first, model.pairs.second, balances), x)


def sizes_in(rows: Affine, x: Vector) -> Vector:
    """size_j = max_i Σ_k |a_ik| size_k / |a_ij|, starting from |x| and capped at max |x|."""
    sizes = np.where(np.isfinite(x), np.abs(x), 0.0)
    largest = _largest(x)
    magnitudes = absolute(rows.matrix)
    levels = np.abs(rows.constant)
    lengths = rows.lengths
    for _ in range(_UNIT_PASSES):
        with np.errstate(all="ignore"):
            rivals = (magnitudes @ sizes + levels).repeat(lengths) / magnitudes.data
        np.maximum.at(sizes, rows.matrix.indices, np.fmin(rivals, largest))
    return np.where(sizes > 0, sizes, largest)


def _floor(side: Affine, units: Vector) -> Vector:
    return np.where(side.lengths, np.minimum(absolute(side.matrix) @ units, 1.0), _CONSTANT_FLOOR)


def _largest(x: Vector) -> float:
    return float(np.abs(x[np.isfinite(x)]).max(initial=_MIN_SCALE))


def _nan_as_infinite(residuals: Vector) -> Vector:
    return np.where(np.isnan(residuals), np.inf, residuals)


def undefined_rows(rows: Affine) -> Mask:
    """Those with a coefficient or a constant that is not finite."""
    flawed = ~np.isfinite(rows.constant)
    is_finite = np.isfinite(rows.matrix.data)
    if not is_finite.all():
        flawed[csr.entry_rows(rows.matrix)[~is_finite]] = True
    return flawed
