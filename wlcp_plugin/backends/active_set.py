"""The exact finish: guess which variables rest on a bound, solve for the others, and repeat."""

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Mask, Vector

# An error this small beside the terms of its row is rounding.
EXACT = 1e-13
_REGULARIZATION = 1e-11
_MOST_STEPS = 30


def guess_from_point(work: Workspace, x: Vector) -> tuple[Mask, Mask]:
    """The variables that seem to rest on their lower and upper bounds, judged from x alone."""
    problem = work.problem
    trial = x - problem.slack(x)
    return trial <= problem.lower, trial >= problem.upper


def solve_on_active_set(
    work: Workspace, x: Vector, at_lower: Mask, at_upper: Mask, patience: int = 0
) -> Vector | None:
    """An exact solution, or None once the wrong guesses have failed to dwindle `patience` + 1 times.

    This is a semismooth Newton method. Where the solution is not unique, the regularisation
    picks the one nearest x.
    """
    problem = work.problem
    work.monitor.method = "active set"
    weighted = np.flatnonzero(problem.weights)
    unweighted = problem.weights == 0
    at_lower = (at_lower & unweighted) | problem.fixed
    at_upper = at_upper & unweighted & ~at_lower
    fewest_wrong, least_error = np.inf, np.inf
    for _ in range(_MOST_STEPS):
        work.monitor.check_limits()
        held = at_lower | at_upper
        x = np.where(at_lower, problem.lower, np.where(at_upper, problem.upper, x))
        try:
            x = _newton_step(work, x, held, weighted)
        except LinAlgError:
            return None
        work.record(x)
        s = problem.slack(x)
        noise = EXACT * problem.size(x)
        below, above = x < problem.lower - EXACT, x > problem.upper + EXACT
        release = np.where(at_lower, s < -noise, at_upper & (s > noise)) & ~problem.fixed
        wrong = np.count_nonzero(below | above | release)
        error = np.inf
        if not wrong:
            x = work.snap_to_bounds(x)
            error = work.error(x)
            if error <= 10 * EXACT and work.accepts(x):
                return x
        if not (wrong < 0.7 * fewest_wrong or error < 0.1 * least_error):
            patience -= 1
            if patience < 0 or not wrong:
                return x if error <= 100 * EXACT and work.accepts(x) else None
        fewest_wrong, least_error = min(fewest_wrong, wrong), min(least_error, error)
        at_lower, at_upper = (at_lower & ~release) | below, (at_upper & ~release) | above
    return None


def _newton_step(work: Workspace, x: Vector, held: Mask, weighted: Vector) -> Vector:
    """Solve s = 0 on the rows that are not held, and the linearised product on weighted rows."""
    problem = work.problem
    diagonal = np.zeros(problem.n)
    if weighted.size:
        weights, lower = problem.weights[weighted], problem.lower[weighted]
        sign = np.where(np.isfinite(lower), 1.0, -1.0)
        bound = np.where(sign > 0, lower, problem.upper[weighted])
        distance = sign * (x[weighted] - bound)
        distance = np.where(distance > 0, distance, np.sqrt(weights))
        x[weighted] = bound + sign * distance
    rhs = -problem.slack(x)
    if weighted.size:
        slack = -sign * rhs[weighted]
        diagonal[weighted] = np.where(slack > 0, slack, weights / distance) / distance
        rhs[weighted] += sign * weights / distance
    work.system.factor(diagonal, _REGULARIZATION, held)
    step = work.system.solve(rhs, 1e-15)
    if weighted.size:
        step[weighted] = sign * np.maximum(sign * step[weighted], -0.99 * distance)
        return x + step
    x = x + step
    # A large step leaves a rounding error of its own size, which the true slack reveals.
    return x + work.system.solve(-problem.slack(x), 1e-3)
