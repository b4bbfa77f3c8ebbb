"""Whether a point that meets an agent's optimality conditions is that agent's optimum.

This is the second-order necessary condition: the Hessian of the agent's Lagrangian, in its own
variables, is positive semidefinite on the null space of its strongly active constraints.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.singularities import find_singularities
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.agents.own_derivatives import OwnDerivatives
from wlcp_plugin.linalg.inertia import SLIGHT, nonconvex_along, nonconvex_variables
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.names import listing

# A multiplier's term below this share of the gradient's terms may be the solver's error.
_NEGLIGIBLE = 1e-7
# A second derivative below this share of its terms is what their cancellation leaves.
_CANCELLED = 1e-10
# The test is repeated this far to either side, as a share of the variable's size. The size of a
# variable near zero is `_MIN_SCALE`, or less if its gradient changes faster.
_SHIFT = 1e-4
_MIN_SCALE = 1e-2
# Next to a ridge of equally good points the curvature is negative, by about the shift.
_SLIGHT_NEARBY = 1e-2


class _Structure:
    """What the patterns of a game say about its agents' curvature."""

    def __init__(self, game: Game) -> None:
        self.derivatives = derivatives = OwnDerivatives(game)
        owner = derivatives.owner
        count = len(game.agents.objectives)
        limits = len(game.multipliers)
        is_equation = np.zeros(len(game.rows), dtype=bool)
        is_equation[:limits] = game.multipliers.sign_bounds < 0
        hessian, normals = derivatives.parts(derivatives.of_nonlinear_terms())
        self.is_nonquadratic = np.bincount(owner[hessian.indices], hessian.data, count) > 0
        """For each agent, whether its Hessian varies."""
        of_entries = derivatives.limits[csr.entry_rows(normals)]
        varies = np.bincount(of_entries, normals.data, len(is_equation)) > 0
        self.is_linear_equation = (is_equation & ~varies)[derivatives.limits]
        """For each normal, whether it is the constant one of an equation."""
        # A logarithm, or an equation whose coefficients are unknowns, may restore convexity.
        self.may_be_convex = np.zeros(count, dtype=bool)
        of_normals = owner[normals.indices]
        self.may_be_convex[of_normals[is_equation[of_entries] & (normals.data > 0)]] = True
        self.may_be_convex[game.holders[limits:]] = True
        has_equation = np.zeros(count, dtype=bool)
        has_equation[of_normals[(is_equation & ~varies)[of_entries]]] = True
        self.has_equation = has_equation[owner]
        """For each choice, whether its agent has a linear equation."""


def _directions(game: Game) -> Vector:
    """The share of `_SHIFT` by which each choice moves."""
    return np.random.default_rng(0).uniform(0.5, 1.0, len(game.chosen))


class Curvature:
    """Tests the agents at a point. A quadratic one must be convex, unless `is_local`."""

    def __init__(self, game: Game, is_local: bool = False) -> None:
        self._game = game
        structure = game.planned(_Structure)
        self._derivatives = structure.derivatives
        self._owner = structure.derivatives.owner
        nonconvex = self._nonconvex_quadratic_choices(structure)
        self.may_be_nonconvex = structure.is_nonquadratic.copy()
        """For each agent, whether its optimality conditions are not known to be sufficient."""
        self.may_be_nonconvex[self._owner[nonconvex]] = True
        refused = nonconvex[~structure.may_be_convex[self._owner[nonconvex]]]
        if refused.size and not is_local:
            agent, own = self._first_agent(refused)
            variables = listing(own, game.original.variables.name)
            raise ModelError(
                f"The problem of {agent} is not convex, because of its quadratic terms in "
                f"{variables}. A maximised objective must be concave in the agent's own variables, "
                "and a minimised one convex, or a stationary point need not be its best choice."
            )

    def failure(self, z: Vector) -> Finding | None:
        """Why a solution of the conditions is no equilibrium, if it is none."""
        game = self._game
        with np.errstate(all="ignore"):
            is_defined = np.isfinite(game.agents.objectives(game.original.extend(z[: game.n])))
            if not is_defined.all():
                agents = np.flatnonzero(~is_defined)
                return Finding(Kind.undefined_objective, agents, game.agents.name)
            nonconvex = self._negative_curvature_near(z)
            if not nonconvex.size:
                return None
        agent, own = self._first_agent(nonconvex)
        return Finding(Kind.negative_curvature, own, game.original.variables.name, {"agent": agent})

    def _nonconvex_quadratic_choices(self, structure: _Structure) -> Indices:
        game = self._game
        is_pinned = (game.multipliers.lower == game.multipliers.upper)[game.chosen]
        tested = ~structure.is_nonquadratic[self._owner] & ~is_pinned
        if not tested.any():
            return game.chosen[:0]
        entries = self._derivatives.of_linear_terms(game.gradient.matrix.data)
        hessian, normals = self._derivatives.parts(entries)
        # Equations cost the test some digits, so agents without any do not share it.
        nonconvex = nonconvex_variables(_among(hessian, tested & ~structure.has_equation))
        tested &= structure.has_equation
        if not tested.any():
            return nonconvex
        kept = structure.is_linear_equation.nonzero()[0]
        constrained = _negative_curvature(hessian, normals, kept, np.zeros(len(kept)), tested)
        return np.concatenate([nonconvex, constrained])

    def _negative_curvature_near(self, z: Vector) -> Indices:
        """The choices with negative reduced curvature at z, or next to it, as at an inflection."""
        game = self._game
        chosen = self._game.chosen
        if not self.may_be_nonconvex.any():
            return chosen[:0]
        point = game.conditions.extend(z)
        x = z[chosen]
        terms = game.gradient.size(point)
        gradient = game.gradient(point)
        lower = game.multipliers.lower[chosen]
        upper = game.multipliers.upper[chosen]
        hessian, normals = self._derivatives_at(point)
        active, inverse_curvature = self._strongly_active(z, normals, terms)
        scale = np.abs(x) + np.fmin(_MIN_SCALE, terms / np.abs(hessian.diagonal()))
        gaps = np.abs(np.where(gradient > 0, x - lower, upper - x))
        room = self._room(z)
        # A choice cannot reach a bound that is a singularity, and then has no size of its own.
        is_singular = (np.abs(gaps - room) <= room / 2) & np.isfinite(room) | (gaps == room)
        is_at_bound = gaps <= _NEGLIGIBLE * np.where(is_singular, 1 + scale, scale)
        is_at_bound = is_at_bound & (np.abs(gradient) > _NEGLIGIBLE * terms) | (lower == upper)
        is_free = self.may_be_nonconvex[self._owner] & ~is_at_bound
        shift = np.minimum(_SHIFT * scale, room / 2) * is_free
        shift *= game.planned(_directions)
        kept = active[self._derivatives.limits].nonzero()[0]
        inverse = inverse_curvature[self._derivatives.limits[kept]]
        near = np.concatenate([z[: game.n], z[game.n :] * active])
        for side, slight in ((0.0, SLIGHT), (1.0, _SLIGHT_NEARBY), (-1.0, _SLIGHT_NEARBY)):
            near[chosen] = np.minimum(np.maximum(x + side * shift, lower), upper)
            if side or (near != z).any():
                hessian, normals = self._derivatives_at(game.conditions.extend(near))
            sums = np.bincount(csr.entry_rows(hessian), np.abs(hessian.data), len(x))
            tested = is_free & np.isfinite(sums)
            nonconvex = _negative_curvature(hessian, normals, kept, inverse, tested, slight)
            if nonconvex.size:
                break
        return nonconvex

    def _room(self, z: Vector) -> Vector:
        """Each choice's distance from its nearest singularity, if it is not on that."""
        room = np.full(len(z), np.inf)
        tape = self._game.conditions.tape
        if tape is not None:
            variables, values, _ = find_singularities(tape)
            distances = np.abs(z[variables] - values)
            np.minimum.at(room, variables, np.where(distances > 0, distances, np.inf))
        return room[self._game.chosen]

    def _derivatives_at(self, point: Vector) -> tuple[Matrix, Matrix]:
        """The Hessians and normals at an extended point, less what is left of terms that cancel."""
        derivatives = self._derivatives
        coefficients = self._game.gradient.matrix.data
        tape = self._game.conditions.tape
        if tape is None:
            return derivatives.parts(derivatives.of_linear_terms(coefficients))
        jacobian, magnitudes = tape.jacobian_and_magnitudes(point)
        entries = derivatives.entries(coefficients, jacobian)
        sizes = derivatives.entries(np.abs(coefficients), magnitudes)
        return derivatives.parts(entries - entries * (np.abs(entries) < _CANCELLED * sizes))

    def _strongly_active(self, z: Vector, normals: Matrix, terms: Vector) -> tuple[Mask, Vector]:
        """The equations and the active rows with a positive multiplier; and each row's 1/curvature.

        A term -w log(a) has the multiplier y = w/a, and the curvature y²/w in a. A constraint
        allows no move at all, so its inverse curvature is zero.
        """
        game = self._game
        multipliers = z[self._game.n :]
        point = game.original.extend(z[: game.n])
        rows = self._derivatives.limits[csr.entry_rows(normals)]
        weighted = np.abs(normals.data * multipliers[rows])
        is_active = np.zeros(len(multipliers), dtype=bool)
        is_active[rows[weighted > _NEGLIGIBLE * terms[normals.indices]]] = True
        is_active &= game.rows(point) <= _NEGLIGIBLE * (1.0 + game.rows.size(point))
        limits = len(game.multipliers)
        inverse_curvature = np.zeros(len(multipliers))
        inverse_curvature[limits:] = game.logarithms.weights / multipliers[limits:] ** 2
        is_active[:limits] |= game.multipliers.sign_bounds < 0
        return is_active | (inverse_curvature > 0), inverse_curvature

    def _first_agent(self, nonconvex: Indices) -> tuple[str, Indices]:
        """The first agent that has such choices, and its own among them."""
        game = self._game
        agent = int(self._owner[nonconvex].min())
        own = game.chosen[nonconvex[self._owner[nonconvex] == agent]]
        return game.agents.name(agent), own


def _among(hessian: Matrix, is_tested: Mask) -> Matrix:
    """Keep only the nonzero entries in the rows and columns of these choices."""
    is_kept = is_tested[csr.entry_rows(hessian)] & is_tested[hessian.indices]
    return csr.keep_entries(hessian, is_kept & (hessian.data != 0))


def _negative_curvature(
    hessian: Matrix,
    normals: Matrix,
    kept: Indices,
    inverse_curvature: Vector,
    is_tested: Mask,
    slight: float = SLIGHT,
) -> Indices:
    """The tested choices that take part in a move of negative curvature, along the kept normals."""
    hessian = _among(hessian, is_tested)
    rows = csr.entry_rows(hessian)
    if np.count_nonzero(rows != hessian.indices):
        halves = np.concatenate([hessian.data, hessian.data]) / 2
        places = np.concatenate([rows, hessian.indices]), np.concatenate([hessian.indices, rows])
        hessian = csr.of_entries(halves, *places, hessian.shape)
    normals = csr.take_rows(normals, kept)
    normals = csr.keep_entries(normals, is_tested[normals.indices] & np.isfinite(normals.data))
    return nonconvex_along(hessian, normals, inverse_curvature, slight)
