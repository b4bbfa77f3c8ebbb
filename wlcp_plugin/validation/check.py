"""Whether affine conditions hold at a point, each to within `tol` of its own size.

Every other check builds on this one, and like it shows a fault, leaves a doubt or passes the point.
The checks use none of the solver's residuals. They share with it the records of `model`, the rule
in `core.saturation`, the graph routines of `core.matching`, and the scaling and LU of `linalg`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.least_squares import quasi_definite
from wlcp_plugin.linalg.superlu import sparse_lu
from wlcp_plugin.model.model import Model
from wlcp_plugin.validation.worker import Clock

CLOSE = 100.0
"""Points within this multiple of the tolerance are the same solution. A residual of tol may
move a point by the condition number times tol, and this allows for a moderate one."""

# The relative rounding error of a row's value: a few times the machine epsilon.
ROUNDING = 1e-15
# Terms may exceed the constants that they balance by this factor before they count as diverging.
GROWTH = 100.0
# A row within this share of its terms is active, and a term below this share of its row is minor.
# It is far above any tolerance, so that an inexact point is classified as the exact one would be.
_SMALL_SHARE = 1e-3
# Units pass through at most this many rows without a constant, which bounds the work.
_MAX_PASSES = 10

# A relative error of a few hundred roundings, which is as exact as a computed point can be.
EXACT = 1e-13
# With the rows scaled to 1, singular values below this are treated as zero.
_DAMPING = 1e-9
# The factors of a larger matrix could take more time and memory than the solve did.
_MAX_ENTRIES_TO_FACTOR = 500_000
# Up to this size, they take less time than another process would take to start.
_MAX_ENTRIES_IN_PROCESS = 100_000


class Judgement(NamedTuple):
    """What the check found at one point."""

    residual: float
    """The largest relative error that can be shown."""
    fault: str
    """Where that is, and the evidence."""
    distance: Callable[[Any], float]
    """The largest relative difference of another point from this one."""
    doubt: str = ""
    """Why the point cannot be passed, although the residual may be small."""
    objective: float | None = None
    """The value to minimise, at a feasible point of a program."""
    objective_size: float = 0.0
    """The size against which a difference of objectives is measured."""
    is_unproved: bool = False
    """Whether only a comparison of objectives can tell if the point is optimal."""
    was_searched: bool = False
    """Whether a search for a better choice of a leader has run, and found none."""
    gains: dict[str, float] | None = None
    """What each agent could gain by deviating."""
    duals: Vector | None = None
    """The multipliers that show a point or agents' choices to be optimal: of the constraints, and
    then the bounds. They are positive at a lower limit, and zero if they are negligible."""

    def passes(self, tol: float) -> bool:
        return self.residual <= tol and not self.doubt


class Slacks:
    """The `rows` body − lower, then upper − body, and then the pairs' second sides.

    There are `count` bodies: the pairs' first sides, the constraints, and the variables. The row of
    an infinite limit is the constant 1, and is not `limited`.
    """

    def __init__(self, conditions: Model) -> None:
        self._conditions = conditions
        variables = conditions.variables
        pairs = conditions.pairs
        constraints = conditions.constraints
        n = len(variables)
        body = Affine.stack(pairs.first, constraints.body, Affine.of_columns(np.arange(n), n))
        lower = np.concatenate([pairs.lower, constraints.lower, variables.lower])
        upper = np.concatenate([pairs.upper, constraints.upper, variables.upper])
        above = _distances(body, lower, 1.0)
        below = _distances(body, upper, -1.0)
        self.rows = Affine.stack(above, below, pairs.second)
        self.weights = pairs.weights
        self.count = len(body)
        self.limited = np.concatenate([lower > -np.inf, upper < np.inf])
        self.equation = lower == upper

    def name(self, k: int) -> str:
        variables = self._conditions.variables
        j = k - self.count + len(variables)
        if j < 0:
            return self._conditions.name(k)
        return f"the bounds [{variables.lower[j]:g}, {variables.upper[j]:g}] of {variables.name(j)}"

    def sides(self, values: Vector) -> tuple[Vector, Vector, Vector]:
        """Split the rows into each condition's two distances and its second side, or 0 for none."""
        above, below, second = np.split(values, [self.count, 2 * self.count])
        return above, below, np.pad(second, (0, self.count - len(second)))


class Measures:
    """The rows at one point: their `values`, and the `sizes` that make those `relative`.

    `terms` is |A||x| + |b| for the rows Ax + b, so that a relative value is essentially the
    componentwise backward error of Oettli and Prager. `units` has a natural size for each variable.
    """

    def __init__(self, slacks: Slacks, x: Vector) -> None:
        self.slacks = slacks
        self.x = x
        rows = slacks.rows
        magnitudes = abs(slacks.rows.matrix)
        self.units = _units(rows, x)
        self.terms = rows.size(x)
        values = rows(x)
        self._binding = np.abs(values) <= _SMALL_SHARE * self.terms
        norms = magnitudes.sum(axis=1)
        largest_constant = np.abs(rows.constant * reciprocal(norms))[self._binding].max(initial=0.0)
        self.plausible = GROWTH * (largest_constant or 1.0)
        """The largest value that the constants of the binding rows could account for."""
        noise = ROUNDING * (self.terms + norms * min(self.plausible, np.abs(x).max(initial=0.0)))
        self.values = np.sign(values) * np.maximum(np.abs(values) - noise, 0.0)
        """Without what rounding could explain, in a row's own terms or in the largest entry."""
        # A row whose terms are all but zero is measured against what they could be.
        least = np.nan_to_num(_min_product(sp.coo_array(magnitudes), self.units), posinf=0.0)
        shares = self._constant_shares()
        self.is_homogeneous = self._binding & (shares == 0) & (self.terms > 0)
        """The binding rows that no constant reaches, which hold all along the ray through x."""
        explained = np.where(shares > 0, np.minimum(GROWTH * shares, 1.0), 1.0)
        self.sizes = np.maximum(self.terms * explained, least - self.terms)
        self.relative = (self.values * reciprocal(self.sizes)).clip(-1.0, 1.0)
        self.relative[~np.isfinite(self.terms)] = np.nan

    def _constant_shares(self) -> Vector:
        """Find how much of each row's terms constants explain, as a diverging point hides errors
        in them.

        A large value is genuine if the leading terms of binding rows connect it to a constant of
        its own size, or to a weighted pair whose sides do not cancel. So each row gets the largest
        share that a constant has in its connected component.
        """
        slacks = self.slacks
        rows = self.slacks.rows
        binding = self._binding.copy()
        shares = np.abs(rows.constant) * reciprocal(self.terms) * binding
        weighted = np.flatnonzero(slacks.weights)
        uncancelled = np.min(slacks.sides(np.abs(self.values) * reciprocal(self.terms)), axis=0)
        second = 2 * slacks.count + weighted
        binding[second] = True
        shares[second] = uncancelled[weighted]

        terms = sp.coo_array(abs(rows.matrix) @ sp.diags_array(np.abs(self.x)))
        row = terms.row
        variable = len(rows) + terms.col
        parts = terms.data * reciprocal(self.terms)[row] * binding[row]
        leading = parts > _SMALL_SHARE
        nodes = len(rows) + len(self.x)
        edges = sp.coo_array((parts[leading], (row[leading], variable[leading])), (nodes, nodes))
        group = connected_components(edges, directed=False)[1]
        best = np.zeros(nodes)
        np.maximum.at(best, group[: len(rows)], shares)
        # A minor term acts as a constant, as far as its own variable is explained.
        trusted = np.minimum(GROWTH * best, 1.0)[group[variable]]
        np.maximum.at(best, group[row], parts * trusted * ~leading)
        return best[group[: len(rows)]]


def _units(rows: Affine, x: Vector) -> Vector:
    """Find each variable's natural size, the least at which it would dominate a row with a
    constant.

    A row without one may be all noise, so it only passes on the units of its variables.
    """
    magnitudes = abs(rows.matrix)
    per_term = sp.coo_array(magnitudes.T)
    per_term.data = 1.0 / per_term.data
    units = _min_product(per_term, np.where(rows.constant, rows.size(x), np.inf))
    # A huge bound or a tiny coefficient must not make a variable's every value negligible.
    ceiling = np.abs(x).max(initial=units.min(initial=1.0))
    for _ in range(_MAX_PASSES):
        known = np.isfinite(units)
        if known.all():
            break
        sizes = magnitudes @ np.where(known, np.minimum(units, ceiling), 0.0)
        units = np.where(known, units, _min_product(per_term, np.where(sizes > 0, sizes, np.inf)))
    # Variables that no constant reaches are measured against 1, however large the others are.
    units = np.where(np.isfinite(units), units, _min_product(per_term, np.ones(len(rows))))
    return np.clip(units, np.abs(x), ceiling)


def _min_product(entries: Matrix, factors: Vector) -> Vector:
    """Return the least product in each row of a COO matrix, which is infinite in an empty one."""
    least = np.full(entries.shape[0], np.inf)
    np.minimum.at(least, entries.row, entries.data * factors[entries.col])
    return least


def _distances(expressions: Affine, limits: Vector, sign: float) -> Affine:
    finite = np.isfinite(limits)
    rows = expressions.minus(np.where(finite, limits, 0.0)).times(sign * finite)
    return Affine(rows.matrix, np.where(finite, rows.constant, -sign * np.sign(limits)))


def finite_or_zero(numbers: Matrix) -> Matrix:
    return np.where(np.isfinite(numbers), numbers, 0.0)


def reciprocal(sizes: Vector) -> Vector:
    """Return 1 / size, and 1 where the size is zero."""
    return 1.0 / np.where(sizes > 0, sizes, 1.0)


def judge(conditions: Model, x: Vector, tol: float, clock: Clock | None) -> Judgement:
    """Check each condition at x. With a `clock`, x must also lie near an exact solution."""
    finite = np.isfinite(x)
    if not finite.all():
        j = int(finite.argmin())
        return Judgement(np.inf, f"{conditions.variables.name(j)}: it is {x[j]}", lambda _: np.inf)
    slacks = Slacks(conditions)
    with np.errstate(all="ignore"):
        measures = Measures(slacks, x)
        found = errors(measures)
        hidden_errors = _hidden_errors(measures)
        residual = found.max(initial=0.0)
        fault = ""
        doubt = ""
        if residual:
            fault = _evidence(slacks, x, int(found.argmax()))
        if hidden_errors.max(initial=0.0) > tol:
            name = slacks.name(int(hidden_errors.argmax()))
            doubt = f"the terms of {name} are so large that rounding could hide an error"
        elif clock and EXACT < residual <= tol:
            step = _distance_to_solution(measures, clock)
            if step is None:
                doubt = "the distance to an exact solution could not be measured in time"
            elif step > CLOSE * tol:
                doubt = f"the distance to an exact solution seems to be {step:.1e} of its size"
    return Judgement(float(residual), fault, partial(_distance, x, measures.units), doubt)


def errors(measures: Measures) -> Vector:
    """Return the relative error of each pair, constraint and bound.

    For a pair it is the natural residual, |mid(a − lower, a − upper, b)| with each of the three
    relative to its size. For a weighted pair it is |ab / weight − 1|, less rounding.
    """
    above, below, second = measures.slacks.sides(measures.relative)
    outside = -np.minimum(above, below)
    # A positive second side needs the first at its lower limit, and a negative one at its upper.
    complementarity = np.minimum(np.abs(second), np.where(second > 0, above, below))
    weighted = np.flatnonzero(measures.slacks.weights)
    error, noise = _products(measures)
    complementarity[weighted] = error - noise
    return np.nan_to_num(np.maximum(outside, complementarity).clip(0.0), nan=np.inf, posinf=np.inf)


def _products(measures: Measures) -> tuple[Vector, Vector]:
    """Return the error and the rounding of each weighted pair's product, as shares of its
    weight."""
    slacks = measures.slacks
    k = np.flatnonzero(slacks.weights)
    first = np.where(slacks.limited[k], k, slacks.count + k)
    second = 2 * slacks.count + k
    values = slacks.rows(measures.x)
    noise = ROUNDING * measures.terms
    a = values[first]
    b = np.where(slacks.limited[k], 1.0, -1.0) * values[second]
    rounding = (np.abs(a) * noise[second] + np.abs(b) * noise[first]) / slacks.weights[k]
    return np.abs(np.maximum(a, 0.0) * b / slacks.weights[k] - 1.0), rounding


def _hidden_errors(measures: Measures) -> Vector:
    """Bound the relative error that the rounding of each condition's own terms could hide."""
    per_row = ROUNDING * measures.terms * reciprocal(measures.sizes) * (measures.values == 0)
    hidden_errors = np.max(measures.slacks.sides(per_row), axis=0)
    hidden_errors[np.flatnonzero(measures.slacks.weights)] = _products(measures)[1]
    # The default tol is far above this; a tighter one asks for no more than rounding allows.
    return hidden_errors * (hidden_errors > EXACT)


def _distance_to_solution(measures: Measures, clock: Clock) -> float | None:
    """Measure a Gauss-Newton step onto the active conditions, in the variables' units.

    Ill-conditioning can make it long although the residual is small. None if time runs out.
    """
    slacks = measures.slacks
    above, below, second = slacks.sides(measures.relative)
    is_unweighted = np.pad(slacks.weights == 0, (0, slacks.count - len(slacks.weights)))
    at_limit = is_unweighted & (np.minimum(above, below) <= np.abs(second)) | slacks.equation
    at_lower = at_limit & (above <= below)
    at_upper = at_limit & (above > below)
    tight = np.flatnonzero(np.concatenate([at_lower, at_upper, ~at_limit[: len(slacks.weights)]]))
    values = measures.values.copy()
    values[2 * slacks.count + np.flatnonzero(slacks.weights)] = 0.0
    matrix = slacks.rows.matrix[tight] @ sp.diags_array(measures.units)
    if not 0 < matrix.nnz <= _MAX_ENTRIES_TO_FACTOR:
        return 0.0
    scales = reciprocal(abs(matrix).sum(axis=1))
    system = sp.diags_array(scales) @ matrix, scales * values[tight]
    return clock.call(partial(_least_squares, *system), matrix.nnz > _MAX_ENTRIES_IN_PROCESS)


def _least_squares(matrix: Matrix, values: Vector) -> float:
    """Return the largest entry of the d that minimises |Ad − b|² + δ²|d|² (Tikhonov
    regularisation).

    It solves the augmented system [[δI, Aᵀ], [A, −δI]] [d; r] = [0; b].
    """
    n = matrix.shape[1]
    factors = sparse_lu(quasi_definite(matrix.T.tocsr(), _DAMPING))
    return float(np.abs(factors.solve(np.append(np.zeros(n), values))[:n]).max())


def _evidence(slacks: Slacks, x: Vector, k: int) -> str:
    """Say how condition k fails, in its own units."""
    above, below, second = (side[k] for side in slacks.sides(slacks.rows(x)))
    limited = slacks.limited[[k, slacks.count + k]]
    slack = np.array([above, below])[limited].min(initial=np.inf)
    if not np.isfinite(above + below + second):
        return f"{slacks.name(k)}: it cannot be evaluated"
    if k >= len(slacks.weights) or not limited.any():
        return f"{slacks.name(k)}: it is off by {-slack if limited.any() else abs(second):.3g}"
    place = f"{abs(slack):.3g} {'inside' if slack >= 0 else 'beyond'} its limit"
    return f"{slacks.name(k)}: one side is {place}, and the other is {second:.3g}"


def _distance(x: Vector, units: Vector, other: Vector) -> float:
    with np.errstate(all="ignore"):
        differences = np.abs(x - other) / np.maximum(units, np.abs(other))
    return float(np.nan_to_num(differences, nan=np.inf, posinf=np.inf).max(initial=0.0))
