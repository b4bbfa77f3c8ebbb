"""Whether a feasible point minimises a convex function, judged without the solver's duals.

With the gradient g, and the constraints Ad + s >= 0 on a move d, HiGHS solves min gᵀd, as a step of
the Frank-Wolfe method does. Nothing that it says is taken on trust: its multipliers y must satisfy
the KKT conditions g = Aᵀy and yᵀs = 0, or its move must be seen to be feasible and to do better.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, minres

from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.matching import connected_parts
from wlcp_plugin.model.model import Model
from wlcp_plugin.validation.check import Judgement, Measures, Slacks, errors, reciprocal
from wlcp_plugin.validation.scaling import EXACT_LP, MAX_LP_ENTRIES_IN_PROCESS, equilibrate, typical
from wlcp_plugin.validation.worker import Clock

# The relative step of a finite difference of gradients, which leaves it about ten digits.
_STEP = 1e-6
# The share of cancelling terms that counts in a size. At the default tol, an error of 1e-11 of them
# passes, which allows for their rounding.
_CANCELLED_SHARE = 1e-5
# A price of zero still carries an error, so it has this size relative to the largest price.
_MIN_PRICE = 1e-3
# Of MINRES, each of which costs a gradient. Stopping early can only leave a point unproved.
_MAX_ITERATIONS = 30
# The rounding error of HiGHS's multipliers, relative to the largest.
_LP_ROUNDING = 1e-14
# A bound on a move must lie well outside HiGHS's tolerance. Otherwise it could bind in place of a
# constraint, and take its multiplier.
_MIN_REACH = 1e-8
# On an ill-conditioned program, a move that is any less feasible can gain much by that alone.
_FEASIBLE = 1e-10


class Gradient:
    """The `value` of g at x, the size of each entry's `terms`, and the objective's `size`.

    For agents, `given` marks the variables that nobody chooses. Their pseudo-gradient is that of no
    single function, and depends on prices that carry errors of their own. So do their constraints,
    whose `whole_terms` include those in the prices.
    """

    def __init__(
        self,
        conditions: Model,
        g: Callable,
        x: Vector,
        is_smooth: bool,
        given: Mask | None = None,
        whole_terms: Vector | float = 0.0,
    ) -> None:
        self.conditions = conditions
        self.whole_terms = whole_terms
        measures = Measures(Slacks(conditions), x)
        self.measures = measures
        self.has_potential = given is None
        cancelled = np.zeros(measures.slacks.count)
        cancelled[: len(conditions.constraints.body)] = _CANCELLED_SHARE * whole_terms
        self.slack_sizes = measures.sizes + np.tile(cancelled, 2) if given is not None else None
        self.name = conditions.variables.name
        self.value = g(x)
        # At a minimum the terms cancel, so a finite difference shows their size. An entry without a
        # constant may be all noise, and far along a ray the terms would hide any error.
        scale = np.where(g(np.zeros(len(x))) == 0, measures.units, np.abs(x))
        self._function = g
        self._scale = np.minimum(scale, measures.plausible)
        if given is not None:
            self._scale[given] = np.abs(x[given]) + _MIN_PRICE * np.abs(x[given]).max(initial=0.0)
        step = self._scale * np.random.default_rng(0).uniform(-1, 1, len(x))
        response = (g(x + _STEP * is_smooth * step) - self.value) / _STEP
        parts = np.nan_to_num(np.abs([self.value, g(x / 2), response]), posinf=0.0)
        self.terms = parts.max(axis=0)
        least = (self.terms * measures.units)[self.terms > 0].min(initial=1.0)
        # Terms that cancel make an objective no larger, but for their rounding.
        self.net_terms = parts[0] + (_CANCELLED_SHARE if self.has_potential else 1.0) * self.terms
        self.size = float(max(self.net_terms @ np.abs(x), least))
        self.extent = float(max(self.terms @ np.abs(x), least))

    def after_newton_step(self, errors: Vector, tol: float) -> Vector:
        """Return the errors in the gradient after a Newton step Hd = −errors, cut to `tol` in each
        entry.

        MINRES finds it, with finite differences of the gradient for the products with H.
        """
        x = self.measures.x
        scale = self._scale

        def hessian_times(move: Vector) -> Vector:
            length = np.abs(move).max() / _STEP or 1.0
            return scale * (self._function(x + scale * move / length) - self.value) * length

        hessian = LinearOperator((len(x), len(x)), hessian_times, dtype=float)
        move = minres(hessian, -scale * errors, rtol=1e-10, maxiter=_MAX_ITERATIONS)[0]
        return errors + self._function(x + scale * move.clip(-tol, tol)) - self.value


def judge_optimality(gradient: Gradient, found: Judgement, tol: float, clock: Clock) -> Judgement:
    """Add to what was `found` at a feasible point, or leave it as it is if nothing can be shown."""
    measures = gradient.measures
    slacks = gradient.measures.slacks
    g = gradient.value
    limits = np.flatnonzero(slacks.limited)
    normals = slacks.rows.matrix[limits]
    slack = measures.values[limits].clip(0.0)
    if not np.isfinite(g).all():
        return found
    rows, columns = equilibrate(normals)
    x_scale = typical(measures.x / columns)
    rows = rows / x_scale
    columns = columns * x_scale
    cost_scale = typical(gradient.terms * columns)
    scaled = sp.diags_array(rows) @ normals @ sp.diags_array(columns)
    # Each variable may move until it matters as much as the whole objective.
    reach = np.maximum(gradient.extent / (gradient.terms * columns), _MIN_REACH)
    bounds = np.outer(reach, [-1.0, 1.0])
    program = g * columns / cost_scale, -scaled, rows * slack
    options = EXACT_LP | {"time_limit": clock.seconds_left}
    solve = partial(linprog, *program, bounds=bounds, options=options)
    best = clock.call(solve, scaled.nnz > MAX_LP_ENTRIES_IN_PROCESS)
    if best is None or not best.success:
        return found

    y = (-best.ineqlin.marginals).clip(0.0)
    noise = _LP_ROUNDING * y.max(initial=0.0) * abs(scaled).sum(axis=0) * cost_scale / columns
    y *= rows * cost_scale
    imbalance = g - normals.T @ y
    sizes = gradient.net_terms + abs(normals).T @ y

    def unbalanced(errors: Vector) -> float:
        return ((np.abs(errors) - noise).clip(0.0) * reciprocal(sizes)).max(initial=0.0)

    # Curvature excuses an error only if a short step really removes it; along a valley none does.
    is_small = (np.abs(imbalance) <= noise + tol * (sizes + gradient.terms)).all()
    error = unbalanced(imbalance)
    if error > tol and is_small:
        error = unbalanced(gradient.after_newton_step(imbalance, tol))
    error = max(error, found.residual, y @ slack / gradient.size)

    def shares(of: Vector) -> Vector:
        """The largest share that each multiplier's term has in these sizes."""
        weighted = abs(normals) @ sp.diags_array(reciprocal(of + noise / tol))
        return weighted.max(axis=1).toarray() * y if len(g) else y

    if gradient.slack_sizes is not None:
        # A small agent's error would be lost in yᵀs, so check complementary slackness row by row.
        multipliers = shares(sizes)
        relative_slack = slack * reciprocal(gradient.slack_sizes[limits])
        error = max(error, np.minimum(multipliers, relative_slack.clip(0.0, 1.0)).max(initial=0.0))
    if error <= tol:
        significant = np.zeros(2 * slacks.count)
        significant[limits] = y * (shares(sizes + gradient.terms) > tol)
        duals = significant[: slacks.count] - significant[slacks.count :]
        return found._replace(residual=float(error), is_unproved=False, duals=duals)

    move = best.x * columns
    gain = -(g @ move) / max(gradient.extent, gradient.terms @ np.abs(move))
    if not gradient.has_potential:
        gain, move = _best_component(gradient, normals, move)
    excess = errors(Measures(slacks, measures.x + move)).max(initial=0.0)
    if not (gain > tol and excess <= max(2 * found.residual, _FEASIBLE)):
        return found
    j = int((g * move).argmin())
    direction = "raises" if move[j] > 0 else "lowers"
    fault = f"the optimality of {gradient.name(j)}: a feasible move that {direction} it does better"
    return found._replace(residual=float(gain), fault=fault, objective=None, is_unproved=False)


def _best_component(gradient: Gradient, normals: Matrix, move: Vector) -> tuple[float, Vector]:
    """Of the parts of a move that share no constraint, return that of the largest relative gain."""
    component = connected_parts(abs(normals).T)[1][: len(move)]
    sizes = gradient.terms * np.maximum(gradient.measures.units, np.abs(move))
    gains = np.bincount(component, -gradient.value * move) / np.bincount(component, sizes + 1e-300)
    return float(gains.max()), move * (component == gains.argmax())
