"""Whether nonlinear conditions hold at a point, and not through floating point alone.

They are judged as affine conditions that have the same values there. The Jacobian only gives the
size against which an error is measured.
"""

from dataclasses import replace
from itertools import product
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Vector, own_sizes
from wlcp_plugin.core.saturation import UNDERFLOW, Derivatives, rows_on_a_tail, undecided_rows
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Constraints
from wlcp_plugin.validation.check import (
    ROUNDING,
    Judgement,
    Measures,
    Slacks,
    finite_or_zero,
    judge,
    reciprocal,
)
from wlcp_plugin.validation.worker import Clock

SATURATED = "only because a term underflows or is lost in rounding"

# A derivative must stay valid over this relative step, which is ten times the default tolerance.
_STEP = 1e-5
# The step of an entry that is zero, relative to the largest entry: a little above its rounding.
_MIN_STEP = 1e-14
# A point this near a multiple root passes: the solver's own tolerance brings it no nearer.
_NEAR_ROOT = 1e-9
# A row is tested for homogeneity at this multiple of the point, or at a smaller one of size 1.
_SHRINKAGE = 1 / 16


class Linearizable(Protocol):
    """Conditions that may be nonlinear."""

    def conditions(self, x: Vector) -> Model:
        """Return their first-order Taylor expansion at x."""

    def derivatives(self, x: Vector) -> tuple[Derivatives, Mask]:
        """Return what floating point leaves of their Jacobian, and which rows are nonlinear. The
        rows are the pairs' first sides, their second sides, and the constraints."""


def judge_nonlinear(problem: Linearizable, x: Vector, tol: float, clock: Clock) -> Judgement:
    here = problem.conditions(x)
    bounds = here.variables.lower, here.variables.upper
    step = _STEP * x + _MIN_STEP * (np.abs(x).max(initial=0.0) or 1.0)
    near = np.clip(x + step * np.random.default_rng(0).uniform(0.5, 1.0, len(x)), *bounds)
    there = problem.conditions(near)
    pairs = here.pairs
    constraints = here.constraints
    first = _safeguarded(pairs.first, there.pairs.first, pairs.lower, x, near)
    second = _safeguarded(pairs.second, there.pairs.second, np.zeros(len(pairs)), x, near)
    is_untrusted = abs(second.matrix - pairs.second.matrix).sum(axis=1) != 0
    second = second.minus(np.where(_bracketed(problem, here, x, is_untrusted), second(x), 0.0))
    body = _safeguarded(constraints.body, there.constraints.body, constraints.lower, x, near)
    pairs = replace(pairs, first=first, second=second)
    constraints = replace(constraints, body=body)
    linear = Model(here.variables, pairs, constraints)
    found = judge(linear, x, tol, clock)
    if not found.passes(tol):
        homogeneous = _without_false_constants(problem, linear, x, tol)
        if homogeneous is not None:
            linear = homogeneous
            found = judge(linear, x, tol, clock)
    if found.residual > tol:
        return found
    doubt = _saturated_condition(problem, here, x, tol) or lost_constant(problem, linear, x)
    return found._replace(doubt=doubt or found.doubt)


def _safeguarded(rows: Affine, others: Affine, limit: Vector, x: Vector, near: Vector) -> Affine:
    """Scale down the derivatives of the expansions at x where they would excuse a large error.

    As in a trust-region method, a row is trusted if it predicts its value at `near`, where its
    expansion is in `others`, to within half of the predicted change, plus rounding.
    """
    jacobian = abs(rows.matrix)
    values = rows(x)
    step = np.abs(near - x)
    is_nonlinear = abs(rows.matrix - others.matrix).sum(axis=1) > 0
    error = np.abs(others(near) - rows(near))
    is_trusted = error <= 0.5 * np.abs(rows.matrix @ (near - x)) + 1e-14 * rows.size(x)
    # Any other row keeps terms of at most 1, and at most 1,000 times its derivatives at `near`.
    decay = np.fmax((jacobian @ step) / (1e3 * abs(others.matrix) @ step + 1e-300), 1.0)
    kept = rows.times(np.where(is_trusted, 1.0, 1.0 / np.maximum(jacobian @ np.abs(x), decay)))
    # At a multiple root all the terms vanish together, so they are no measure of the error.
    negligible = _NEAR_ROOT * np.minimum(jacobian.sum(axis=1), _NEAR_ROOT**0.5)
    values = np.where(is_nonlinear & (np.abs(values - limit) <= negligible), limit, values)
    is_changed = is_nonlinear | ~is_trusted
    return Affine(kept.matrix, np.where(is_changed, values - kept.matrix @ x, rows.constant))


def _without_false_constants(
    problem: Linearizable, linear: Model, x: Vector, tol: float
) -> Model | None:
    """Remove the constants of the homogeneous rows that hold, or return None if there are none.

    By Euler's theorem, such a row's expansion has a constant no larger than its error. If all rows
    are so, as without a numéraire, x would seem to have outgrown their constants by diverging. But
    a row with a true constant holds less well nearer the origin, and these hold just as well.
    """
    rows = _balances(linear)
    terms = rows.size(x)
    errors = _relative_errors(linear, x)
    is_suspect = (errors <= tol) & (rows.constant != 0) & (np.abs(rows.constant) < _STEP * terms)
    if not is_suspect.any():
        return None
    is_false = is_suspect & _hold_as_well(problem, x * _shrinkage(x), errors)
    if not is_false.any():
        return None
    # The coefficients take up the constant in proportion, which keeps the row's value at x.
    shares = np.where(is_false, rows.constant / (terms - np.abs(rows.constant)), 0.0)
    change = sp.diags_array(shares) @ abs(rows.matrix) @ sp.diags_array(np.sign(x))
    rows = Affine(rows.matrix + change, np.where(is_false, 0.0, rows.constant))
    count = len(linear.pairs)
    limits = linear.constraints
    body = rows[count + np.arange(len(limits.body))]
    levels = _levels(limits)
    constraints = Constraints(body, limits.lower - levels, limits.upper - levels, limits.name)
    return Model(
        linear.variables, replace(linear.pairs, second=rows[np.arange(count)]), constraints
    )


def lost_constant(problem: Linearizable, linear: Model, x: Vector) -> str:
    """Say which condition holds only since x has outgrown a term, if one does.

    At x = y = 1e16, the expansion of sqrt(xy) - y + 1 has no constant, so nothing shows that the
    point has diverged. Such a row holds farther out too, but fails nearer the origin.
    """
    rows = _balances(linear)
    if not (rows.constant == 0).any():
        return ""
    pairs = linear.pairs
    slacks = Slacks(linear)
    above, below, second = slacks.sides(Measures(slacks, x).is_homogeneous)
    is_suspect = np.append(second[: len(pairs)], (above + below)[len(pairs) : len(rows)]) > 0
    if not is_suspect.any():
        return ""
    # A function of arrays is evaluated only within the limits of its variables.
    is_involved = abs(pairs.first.matrix) @ (abs(rows.matrix).T @ is_suspect) > 0
    least = np.abs(np.clip(0.0, pairs.lower, pairs.upper)) * reciprocal(np.abs(pairs.first(x)))
    inner = x * least[is_involved].max(initial=_shrinkage(x))
    errors = _relative_errors(linear, x)
    is_lost = is_suspect & ~_hold_as_well(problem, inner, errors)
    if is_lost.any():
        is_lost &= _hold_as_well(problem, 2 * x, errors)
    return f"{linear.name(int(is_lost.argmax()))} holds {SATURATED}" if is_lost.any() else ""


def _shrinkage(x: Vector) -> float:
    """Choose a factor that takes x nearer the origin. As a power of 2, it adds no rounding."""
    return min(_SHRINKAGE, np.exp2(-np.log2(np.abs(x).max()).round()))


def _hold_as_well(problem: Linearizable, y: Vector, errors: Vector) -> Mask:
    """Find the `_balances` whose relative errors at y are hardly above these."""
    return _relative_errors(problem.conditions(y), y) <= 2 * errors + 10 * ROUNDING


def _relative_errors(linear: Model, x: Vector) -> Vector:
    rows = _balances(linear)
    return np.abs(rows(x)) * reciprocal(rows.size(x))


def _balances(linear: Model) -> Affine:
    """Return the pairs' second sides, and the constraints as distances from their `_levels`."""
    limits = linear.constraints
    return Affine.stack(linear.pairs.second, limits.body.minus(_levels(limits)))


def _levels(limits: Constraints) -> Vector:
    """Return each constraint's lower limit, or else its upper, or else zero."""
    return np.where(np.isfinite(limits.lower), limits.lower, finite_or_zero(limits.upper))


def _bracketed(problem: Linearizable, here: Model, x: Vector, is_untrusted: Mask) -> Mask:
    """Find the pairs whose second side rises steeply through zero within `_NEAR_ROOT` of x.

    Next to a pole, as of -log(1 - x), no float need make it small, and no derivative lasts.
    """
    pairs = here.pairs
    bounds = (here.variables.lower, here.variables.upper)
    own, sign = pairs.first.bare()
    values = pairs.second(x)
    has_own = np.flatnonzero((own >= 0) & (pairs.weights == 0))
    slopes = np.zeros(len(pairs))
    if has_own.size:
        slopes[has_own] = pairs.second.matrix[has_own, own[has_own]]
    reach = _NEAR_ROOT * np.abs(x[own])
    is_steep = (slopes * sign > 0) & (np.abs(values) < np.abs(slopes) * reach)
    # Only a side that is not trusted needs this, and only if it is not zero already.
    is_steep &= is_untrusted & (values != 0)
    if not is_steep.any():
        return is_steep
    moved = x.copy()
    moved[own[is_steep]] -= (np.sign(values * slopes) * reach)[is_steep]
    # A bound may be the pole itself.
    moved = np.clip(moved, *(x + 0.99 * (bound - x) for bound in bounds))
    changes_sign = values * problem.conditions(moved).pairs.second(moved) <= 0
    is_open = is_steep & ~changes_sign
    if not is_open.any():
        return is_steep
    ends = np.where(values * slopes < 0, bounds[1][own], bounds[0][own])
    is_open &= np.abs(ends - x[own]) <= reach
    return is_steep & (changes_sign | is_open & _diverges(problem, x, own, ends, is_open))


def _diverges(problem: Linearizable, x: Vector, own: Indices, ends: Vector, among: Mask) -> Mask:
    """Return the pairs whose second side moves towards zero, and on without limit, as their `own`
    variable nears its end. It then has a root on the way, though perhaps at no float.

    The side must change as much over the last three decades of the distance as over the three
    before, which a logarithm just does.
    """
    sides = []
    for factor in (1.0, 1e3, 1e6):
        farther = x.copy()
        farther[own[among]] = ends[among] + factor * (x[own] - ends)[among]
        sides.append(problem.conditions(farther).pairs.second(farther))
    last, before = np.diff(sides, axis=0) * np.sign(sides[0])
    return (before > 0) & (last > 0.9 * before)


def _saturated_condition(problem: Linearizable, linear: Model, x: Vector, tol: float) -> str:
    """Say which condition holds at x only by saturation, if `core.saturation` finds one."""
    found, is_nonlinear = problem.derivatives(x)
    pairs = linear.pairs
    count = len(linear.pairs)
    slacks = Slacks(linear)
    measures = Measures(slacks, x)
    is_zero = (np.abs(measures.relative) <= tol) | (np.abs(measures.values) < UNDERFLOW)
    above, below, second_binds = (side[:count] > 0 for side in slacks.sides(is_zero))
    first_binds = (above | below) & (pairs.weights == 0)
    is_degenerate = first_binds & second_binds & (pairs.lower < pairs.upper)
    # An agent's budget that binds counts as an equation.
    from_below, from_above, _ = slacks.sides(is_zero)
    is_tight = (from_below + from_above > 0)[count : count + len(linear.constraints.body)]
    is_tight &= is_nonlinear[2 * count :]
    equations = 2 * count + np.flatnonzero(linear.constraints.is_equation | is_tight)
    variables = np.arange(len(x))
    numbers = np.arange(count)
    # A side is bare if it is affine in a single variable.
    bare = Affine.stack(pairs.first, pairs.second).bare()[0]
    first, second = np.where(is_nonlinear[: 2 * count], -1, bare).reshape(2, count)
    one_is_bare = (first >= 0) != (second >= 0)
    other = found.significant[numbers + count * (first >= 0)].tocoo()
    depends_on_bare = np.isin(numbers, other.row[other.col == np.maximum(first, second)[other.row]])
    names = np.append(numbers, np.arange(count + len(linear.constraints.body)))
    # Where both sides are zero, a saturated term may make either one slack. So try each as the
    # active one, except that a bare side is never preferred to a side that depends on its variable.
    for prefers_bare, otherwise_second in product((False, True), repeat=2):
        takes_bare = prefers_bare & ~depends_on_bare
        takes_second = np.where(one_is_bare, takes_bare == (second >= 0), otherwise_second)
        chosen = numbers + count * np.where(is_degenerate, takes_second, ~first_binds)
        undecided = undecided_rows(found, np.append(chosen, equations), variables)
        if undecided.size:
            return f"{linear.name(int(names[undecided[0]]))} holds {SATURATED}"
        if not is_degenerate.any():
            break
    binding = np.append(chosen[pairs.weights == 0], equations)
    on_tail = _on_tail(linear, x, binding)
    if not on_tail.size:
        return ""
    # In x·p = 0, the derivative in p is tiny only because of the noise in x.
    cleaned = np.where(np.abs(x) <= tol * own_sizes(x), 0.0, x)
    if not _on_tail(problem.conditions(cleaned), cleaned, binding).size:
        return ""
    return f"{linear.name(int(names[on_tail[0]]))} has a small error that only a long move can mend"


def _on_tail(linear: Model, x: Vector, binding: Indices) -> Indices:
    """Apply `rows_on_a_tail` to the `binding` rows, which are numbered as in `derivatives`."""
    pairs = linear.pairs
    constraints = linear.constraints
    rows = Affine.stack(pairs.first, pairs.second, constraints.body)[binding]
    limits = [
        np.concatenate([of_first, np.zeros(len(pairs)), constraints.lower])[binding]
        for of_first in (pairs.lower, pairs.upper)
    ]
    errors = np.abs(rows(x) - limits).min(axis=0)
    return binding[rows_on_a_tail(rows.matrix, own_sizes(x), errors)]
