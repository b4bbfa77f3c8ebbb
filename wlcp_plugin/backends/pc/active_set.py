"""The exact finish: the primal-dual active-set method, on the scaled problem.

Each step fixes the active variables at their bounds, solves s = 0 on the other rows, and exchanges
every index whose sign is wrong. That is a semismooth Newton method on the natural residual. This is
the general version, for weights and singular matrices. The version in `dense` skips the scaling
and the analysis, and gives up at the first difficulty.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Outcome
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.scaling import ScaledProblem
from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Mask, Matrix, Vector, largest
from wlcp_plugin.core.tolerances import EPS, ROUNDING
from wlcp_plugin.linalg.matrices import largest_size, multiply, multiply_transposed


class _Guess(NamedTuple):
    """The variables that are taken to be active at each of their bounds."""

    at_lower: Mask
    at_upper: Mask

    @property
    def active(self) -> Mask:
        return self.at_lower | self.at_upper

    def imposed_on(self, problem: ScaledProblem, x: Vector) -> Vector:
        """Return x with the active variables on their bounds."""
        return np.where(self.at_lower, problem.lower, np.where(self.at_upper, problem.upper, x))

    def exchanged(self, released: Mask, below: Mask, above: Mask) -> "_Guess":
        """Free the `released` variables, and fix those that went `below` or `above` a bound."""
        return _Guess((self.at_lower & ~released) | below, (self.at_upper & ~released) | above)


def solve_on_active_set(
    work: Workspace,
    x: Vector,
    at_lower: Mask,
    at_upper: Mask,
    *,
    max_idle_steps: int = 0,
    exchanges: bool = True,
) -> Outcome | None:
    """Find an exact solution or a certificate from a guess at the active set, or return None.

    Args:
        x: The start. The regularisation is a proximal term, so where the solution is not unique,
            it picks the one nearest x.
        at_lower, at_upper: The guess.
        max_idle_steps: How many steps may make too little progress before the method gives up.
        exchanges: Whether to correct a wrong guess, rather than give up.
    """
    problem = work.problem
    unweighted = problem.weights == 0
    at_lower = at_lower | problem.fixed
    guess = _Guess(at_lower & unweighted, at_upper & ~at_lower & unweighted)
    regularization = settings.FINISH_FIRST_REGULARIZATION
    fewest_wrong = np.inf
    least_error = np.inf
    idle_steps = 0
    nearly_exact = None
    has_refined = False
    for _ in range(settings.FINISH_MAX_STEPS):
        # 1. Fix the active variables, and solve the other rows.
        work.monitor.check_limits()
        x = guess.imposed_on(problem, x)
        try:
            unclipped = _newton_step(work, x, guess.active, regularization)
        except LinAlgError:
            break
        x = _without_noise(work, unclipped)
        work.linearize_at(x)
        work.record("active set", x)
        errors, sizes = work.checker.slack_errors(x)
        error = largest(errors)

        # 2. If the point is nearly exact in scaled units, check it in the user's.
        if error <= min(_attainable_error(x), least_error):
            if work.accepts(x):
                if error <= ROUNDING:
                    return work.conclude(x)
                nearly_exact = x
            else:
                outcome = work.certificate_along(x - problem.nearest)
                if outcome is None and not has_refined and _small_rows_are_inexact(work, x):
                    has_refined = True
                    # So little regularisation may need pivoting, which a nearly exact x is worth.
                    with work.system.exactly():
                        outcome = _refine_small_rows(work, x, guess)
                if outcome is not None:
                    return outcome

        # 3. Find the wrong signs: an active variable's slack, or an inactive one beyond its bound.
        s = problem.slack(unclipped) / sizes
        released = np.where(guess.at_lower, s < -ROUNDING, guess.at_upper & (s > ROUNDING))
        released &= ~problem.fixed
        outside = np.abs(unclipped - problem.clip(unclipped)) > ROUNDING
        wrong = int(np.count_nonzero(released | outside))
        if wrong and not exchanges:
            break

        # 4. Give up without progress, unless only the regularisation keeps the error up.
        is_linear = not problem.weighted.size or error < settings.FINISH_NOISE_ERROR
        is_damped = not wrong and error > ROUNDING and is_linear
        has_fewer_wrong = wrong < settings.FINISH_WRONG_SIGN_DECREASE * fewest_wrong
        if has_fewer_wrong or error < settings.FINISH_ERROR_DECREASE * least_error:
            fewest_wrong = min(fewest_wrong, wrong)
            least_error = min(least_error, error)
        elif not is_damped or regularization <= settings.FINISH_HARMLESS_REGULARIZATION:
            idle_steps += 1
        if idle_steps > max_idle_steps:
            break

        # 5. Exchange the wrong indices, or lower the regularisation if there are none.
        guess = guess.exchanged(released, unclipped < problem.lower, unclipped > problem.upper)
        if is_damped:
            regularization *= settings.FINISH_REGULARIZATION_DECREASE
            regularization = max(regularization, settings.FINISH_MIN_REGULARIZATION)
    if nearly_exact is None:
        return work.certificate_along(x - problem.nearest)
    return work.conclude(nearly_exact)


def _attainable_error(x: Vector) -> float:
    """Return the least scaled error that can be expected at x.

    A solve spreads the rounding of the largest entry, which the scaling may have misjudged.
    """
    rounding = 4 * EPS * largest_size(x)
    return min(max(rounding, settings.FINISH_NEARLY_EXACT), settings.FINISH_NOISE_ERROR)


def _user_sizes(problem: ScaledProblem, x: Vector) -> Vector:
    """Return the rows' sizes as the user's check has them, but in scaled units."""
    return np.abs(problem.rows) + np.abs(problem.q) + multiply(problem.magnitudes, np.abs(x))


def _small_rows_are_inexact(work: Workspace, x: Vector) -> bool:
    """Whether errors that are negligible in scaled units are not so in the user's."""
    errors, sizes = work.checker.slack_errors(x)
    user_error = (errors * sizes / _user_sizes(work.problem, x)).max()
    return bool(user_error > settings.SMALL_ROW_MIN_EXCESS * max(errors.max(), ROUNDING))


def _refine_small_rows(work: Workspace, x: Vector, guess: _Guess) -> Outcome | None:
    """Make each row of a nearly exact x hold relative to its own terms, however small.

    The equations of a degenerate problem are singular, and rounding makes them inconsistent. A
    uniform regularisation spreads that error evenly, so a row with small terms, as where prices
    are near zero, gets the rounding error of the largest. A regularisation in proportion to each
    row's terms leaves the error in the rows that caused it.

    That usually takes one step. But small rows may also hold a near tie that the path could not
    resolve. The step along it is long, so a ratio test finds the pair that must change sides.
    """
    problem = work.problem
    regularization = settings.FINISH_FIRST_REGULARIZATION
    sizes = np.minimum(_user_sizes(problem, x), 1.0)
    for _ in range(settings.SMALL_ROW_MAX_STEPS):
        work.monitor.check_limits()
        x = guess.imposed_on(problem, x)
        by_row = np.maximum(regularization * sizes, settings.SMALL_ROW_MIN_REGULARIZATION)
        try:
            target = _newton_step(work, x, guess.active, by_row)
        except LinAlgError:
            break
        before = np.maximum(_margins(problem, x, guess), 0.0)
        after = _margins(problem, target, guess)
        ratios = np.where(after < -ROUNDING * sizes, before / (before - after), np.inf)
        step = min(ratios.min(), 1.0)
        x = problem.clip(x + step * (target - x))
        # What is noise relative to the largest values may be a term that a small row needs.
        cleaned = _without_noise(work, x)
        if work.accepts(cleaned):
            x = cleaned
        work.linearize_at(x)
        work.record("active set", x)
        if work.error(x) <= work.monitor.tol and work.accepts(x):
            return work.conclude(x)
        if step == 1.0:
            if regularization == settings.SMALL_ROW_TIE_REGULARIZATION:
                break
            regularization = settings.SMALL_ROW_TIE_REGULARIZATION
        below, above, released = ratios <= step
        guess = guess.exchanged(released, below, above)
    return None


def _margins(problem: ScaledProblem, x: Vector, guess: _Guess) -> Matrix:
    """Stack what must stay nonnegative: x - lower, upper - x, and the active slacks."""
    s = np.where(guess.at_lower, 1.0, -1.0) * problem.slack(x)
    s[problem.fixed | ~guess.active] = np.inf
    return np.stack([x - problem.lower, problem.upper - x, s])


def _without_noise(work: Workspace, x: Vector) -> Vector:
    """Clip x, and put each variable on a bound or on zero if only noise keeps it from there.

    In the user's units, a row whose terms are all such noise can be far from holding.
    """
    problem = work.problem
    x = problem.clip(x)
    rest = np.where(x - problem.lower < np.abs(x), problem.lower, problem.nearest)
    rest = np.where(problem.upper - x < np.abs(x - rest), problem.upper, rest)
    effects = np.maximum(multiply_transposed(problem.magnitudes, np.ones(problem.n)), 1.0)
    distances = np.where(problem.weights > 0, np.inf, np.abs(x - rest) * effects)
    error = work.error(x)
    if error < settings.FINISH_NOISE_ERROR:
        noise = max(settings.FINISH_NOISE_FACTOR * error, settings.FINISH_MIN_NOISE)
        cleaned = np.where(distances < noise, rest, x)
        if work.error(cleaned) <= max(2 * error, ROUNDING):
            return cleaned
    return np.where(distances < ROUNDING, rest, x)


def _newton_step(
    work: Workspace, x: Vector, active: Mask, regularization: Vector | float
) -> Vector:
    """Solve s = 0 on the inactive rows, and the linearised product on the weighted rows."""
    problem = work.problem
    rows = problem.weighted
    diagonal = np.zeros(problem.n)
    if not rows.size:
        work.system.factor(diagonal, regularization, active)
        tolerance = settings.FINISH_SOLVE_TOLERANCE
        x = x + work.system.solve(-problem.slack(x), tolerance * problem.size(x))
        # A large step leaves a rounding error of its own size, which the true slack reveals.
        # The rounding of large rows is left alone, or it would spread to small ones.
        s = problem.slack(x)
        s[np.abs(s) <= tolerance * (problem.size(x) - 1.0)] = 0.0
        return x + work.system.solve_roughly(-s)

    weights = problem.weights[rows]
    inward = np.where(np.isfinite(problem.lower[rows]), 1.0, -1.0)
    x = problem.clip(x)
    x[rows] += inward * np.sqrt(weights) * (problem.weighted_distances(x) == 0)
    distance = problem.weighted_distances(x)
    s = problem.slack(x)
    wanted = weights / distance
    diagonal[rows] = np.where(s[rows] * inward > 0, s[rows], wanted) / distance
    s[rows] -= wanted
    work.system.factor(diagonal, regularization, active)
    step = work.system.solve(-s, settings.FINISH_WEIGHTED_SOLVE_TOLERANCE * problem.size(x))
    step[rows] = distance * np.maximum(step[rows] / distance, -settings.FINISH_MAX_APPROACH)
    return x + step
