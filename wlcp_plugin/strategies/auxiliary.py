"""Small programs that serve the strategy: they find multipliers, or another solution."""

import numpy as np
import scipy
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.model.active_set import APPROXIMATE, is_at
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Constraints, ConvexObjective, Variables
from wlcp_plugin.model.residuals import limit_residuals, typical_sizes, undefined_rows, violations
from wlcp_plugin.strategies.attempt import attempt_program
from wlcp_plugin.strategies.solver import BackendRunner

# The search is a courtesy, and must not hold up the report of a failure for long.
_SEARCH_SECONDS = 10.0


def with_multipliers(game: Game, x: Vector, solver: BackendRunner) -> Vector:
    """Extend x by the multipliers that fit the agents' gradients there best, in least squares.

    They are the duals of the projection of the gradients onto the cone of feasible moves. Those
    that have a dual variable keep its value.
    """
    z = game.apply(x, np.zeros(len(game.agents.holder)))
    model = game.conditions.linearized(z)
    limits = game.multipliers
    count = len(game.chosen)
    own = model.pairs[np.arange(len(model.pairs) - model.derived, len(model.pairs))]
    if undefined_rows(own.second).any():
        return z
    choices = own[np.arange(count)]
    rows = own.second[count + np.arange(len(limits))]
    at = z, typical_sizes(model, z), APPROXIMATE
    is_active = (rows(z) <= 0) | is_at(rows, 0.0, *at) | (limits.sign_bounds < 0)
    active = np.flatnonzero(is_active & ~game.has_dual_variable)
    if not active.size:
        return z
    at_lower, at_upper = (is_at(choices.first, end, *at) for end in (choices.lower, choices.upper))
    normals = Affine(-choices.second.matrix[:, game.n + active].T, np.zeros(len(active)))
    projection = Model.of_program(
        Variables(np.where(at_lower, 0.0, -np.inf), np.where(at_upper, 0.0, np.inf), str),
        Constraints(
            normals, normals.constant, np.where(limits.sign_bounds[active], 0.0, np.inf), str
        ),
        ConvexObjective.of_projection(choices.second(z)),
    )
    duals = attempt_program(KKT(projection), solver).duals
    if duals is not None:
        z[game.n + active] = duals
    if solver.is_interrupted:
        raise KeyboardInterrupt
    return z


def within_side_conditions(model: Model, x: Vector, solver: BackendRunner) -> Vector | None:
    """Seek a solution of a linear model that meets its side conditions, on the active set of x.

    Where prices are not unique, x may break a bound that other solutions keep.
    """
    if not x.size:
        return None
    limits = model.constraints_and_bounds()
    body = Affine.stack(model.pairs.first, model.pairs.second, limits.body)
    lower, upper = map(np.append, model.pairs.face_limits(x), (limits.lower, limits.upper))
    # The tolerances of HiGHS are absolute, so it gets the model in units of its own size.
    units = typical_sizes(model, x)
    scale = abs(body.matrix) @ units
    scale[scale == 0] = 1.0
    matrix = body.times(1.0 / scale).matrix @ sp.diags_array(units)
    ends = [(limit - body.constant) / scale for limit in (lower, upper)]
    rows = scipy.optimize.LinearConstraint(matrix, *ends)
    options = {"time_limit": min(solver.budget.seconds_left, _SEARCH_SECONDS)}
    free = scipy.optimize.Bounds(-np.inf, np.inf)
    found = scipy.optimize.milp(0.0 * units, constraints=rows, bounds=free, options=options).x
    if found is None:
        return None
    found = np.clip(found * units, model.variables.lower, model.variables.upper) + 0.0
    errors = limit_residuals(body(found), np.minimum(scale, 1.0) + body.size(found), lower, upper)
    return found if max(errors.max(), violations(model, found).largest) <= solver.tol else None
