"""A game's conditions near a point, as those of agents with convex quadratic problems.

Newton's method is drawn to saddle points, and its linearisations need not be monotone. These
differ from them only in their derivatives, so a point that solves its own is still a solution.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import typical_sizes, undefined_rows
from wlcp_plugin.model.structure import Structure

# All these values are heuristics.
# The proximal term exceeds the least that would do by this factor.
_SAFETY = 1.2
# A constraint may stay as violated as it is if its multiplier rises by this factor.
_PRICE_OF_VIOLATION = 3.0
# One that holds may conflict with others too, so it counts as missing by this share of its terms.
_MIN_VIOLATION = 1e-2


def convexified(game: Game, model: Model, z: Vector) -> Model | None:
    """The linearisation of a `model` of the game's conditions at z, with three changes.

    In an agent's constraints, what others decide is frozen at z. That turns a quasi-variational
    inequality into a variational one, as when prices rank the scenarios of a risk measure.
    Negative curvature is outweighed by a proximal term. Violated constraints are elastic.
    It is None if the conditions have no derivative at z, or lose a variable there.
    """
    linear = model.linearized(z)
    sides = linear.pairs.first, linear.pairs.second, linear.constraints.body
    if any(undefined_rows(side).any() for side in sides):
        return None
    pairs = linear.pairs
    agents = game.agents
    chosen = game.chosen
    first_choice = len(pairs) - model.derived
    first_limit = first_choice + len(chosen)
    owner = np.append(agents.owner, np.full(model.n - game.n, -1))
    first_dual = first_limit + len(game.holders)
    holder = np.full(len(pairs), -1)
    holder[first_limit:first_dual] = game.holders
    entries = pairs.second.matrix.tocoo()
    is_shared = (holder[entries.row] == len(agents.objectives)) & (owner[entries.col] >= 0)
    is_limit = (holder[entries.row] >= 0) & (pairs.weights[entries.row] == 0)
    is_frozen = is_limit & ~is_shared & (holder[entries.row] != owner[entries.col])
    change = sp.coo_array((-entries.data * is_frozen, entries.coords), entries.shape).tocsr()

    hessian = pairs.second.matrix[first_choice:first_limit][:, chosen]
    weights = np.append(_proximal_weights(game, model, z, hessian), _elasticities(game, z))
    places = np.arange(first_choice, first_dual), np.append(chosen, np.arange(game.n, model.n))
    change += sp.csr_array((weights, places), change.shape)
    second = Affine(pairs.second.matrix + change, pairs.second.constant - change @ z)
    convex = replace(linear, pairs=replace(pairs, second=second))
    # A price leaves the linearisation if the multipliers of all the budgets are zero.
    return convex if Structure.of(convex).is_square else None


def _elasticities(game: Game, z: Vector) -> Vector:
    """For each multiplier, how much its constraint gives way as it rises.

    The linearisations of violated constraints may conflict. So each may stay as it is, at the
    price of a multiplier well above the present one, and above the ratio of its agent's objective
    to the constraint's terms.
    """
    point = game.original.extend(z[: game.n])
    count = len(game.multipliers)
    values = game.rows(point)
    sizes = game.rows.size(point)
    may_give = game.rows.reaches(game.n) & (np.arange(len(values)) < count)
    is_equation = np.append(game.multipliers.sign_bounds < 0, np.zeros(len(values) - count, bool))
    violations = np.where(is_equation, np.abs(values), np.maximum(-values, 0.0))
    violations = np.maximum(violations, _MIN_VIOLATION * sizes) * may_give
    objectives = game.agents.objectives.size(point)
    objectives = np.append(objectives, objectives.max())[game.holders]
    with np.errstate(all="ignore"):
        prices = np.maximum(np.abs(z[game.n :]), np.where(objectives > 0, objectives, 1.0) / sizes)
        return np.nan_to_num(violations / (_PRICE_OF_VIOLATION * prices), posinf=0.0)


def _proximal_weights(game: Game, model: Model, z: Vector, jacobian: Matrix) -> Vector:
    """For each choice, given the Jacobian of the agents' gradients in the choices.

    By Gershgorin's theorem, the first part makes the Jacobian's symmetric part positive definite.
    The second keeps a step near an inflection within the variable's size.
    """
    symmetric = sp.csr_array(jacobian + jacobian.T) / 2
    point = model.extend(z)
    diagonal = symmetric.diagonal()
    weights = np.zeros(len(game.chosen))
    if nonconvex_variables(symmetric).size:
        units = symmetric_scales(symmetric)
        radii = abs(symmetric) @ units / units - np.abs(diagonal)
        weights = _SAFETY * np.maximum(radii - diagonal, 0.0)
    is_varying = diagonal != game.gradient.matrix[:, game.chosen].diagonal()
    sizes = typical_sizes(model, point)[game.chosen]
    return np.maximum(weights, is_varying * np.abs(game.gradient(point)) / sizes - np.abs(diagonal))
