"""How each condition stands at a point, in the model's own units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.check import residuals
from wlcp_plugin.core.matching import largest_matching
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.boxes import Boxes
from wlcp_plugin.formulation.classification import as_equilibrium, formulate
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.numeraire import uncleared_markets
from wlcp_plugin.model.adapter import Adapter
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.model.residuals import violations
from wlcp_plugin.model.structure import Structure
from wlcp_plugin.strategies.auxiliary import with_multipliers
from wlcp_plugin.strategies.solver import BackendRunner


class Lines(NamedTuple):
    """The table's columns, for some conditions."""

    variable: Indices
    """-1 if the condition has none of its own. The next three are then those of its expression."""
    lower: Vector
    level: Vector
    upper: Vector
    marginal: Vector
    residual: Vector


def formulated(source: Model, adapter: Adapter) -> Formulation:
    """Formulate the model with all its optimality conditions, even if it cannot be solved."""
    if isinstance(source.objective, Objective) and source.objective.row.lengths[0]:
        found = refusals.unless_refused(formulate, source, adapter)
        if (
            found is not None
            and found.has_leader
            and (found.integers.size or not source.is_program)
        ):
            return found
    formulation = as_equilibrium(source, adapter)
    refusals.require_continuous(source, formulation.used)
    return formulation


def with_best_multipliers(formulation: Formulation, x: Vector, duals: Vector | None) -> Vector:
    """The given duals if they fit, since they may not be unique; else those that fit best."""
    game, model = formulation.game, formulation.model
    if game is None:
        return x
    z = None if duals is None else game.apply(x, formulation.senses()[0] * duals)
    if z is None or violations(model, model.extend(z)).largest > DEFAULT_TOL:
        z = with_multipliers(game, x, BackendRunner({}))
        if not np.isfinite(x[formulation.used]).all():
            z[game.n :] = np.nan
    return z


def dropped_marginals(formulation: Formulation, z: Vector) -> Vector:
    """For each pair that drops out, the value of the side that is not fixed."""
    pairs = formulation.with_dropped_pairs.pairs[formulation.dropped]
    point = formulation.with_dropped_pairs.extend(z)
    has_lower = np.isfinite(pairs.lower)
    slack = np.where(has_lower, pairs.first(point) - pairs.lower, pairs.upper - pairs.first(point))
    return np.where(pairs.first.lengths == 0, pairs.second(point), slack)


def dropped_residuals(formulation: Formulation, z: Vector) -> Vector:
    """For each pair that drops out: zero, unless it is a numéraire's market that fails."""
    errors = np.zeros(len(formulation.dropped))
    if np.isfinite(z[: formulation.source.n][formulation.used]).all():
        failing = formulation.failing_dropped_pairs(z, DEFAULT_TOL)
        for market in uncleared_markets(formulation, z, failing):
            errors[formulation.dropped == market.pair] = market.excess
    return errors


def of_conditions(model: Model, z: Vector, given: Indices, bounds_as_limits: bool) -> Lines:
    """A line for each pair and each constraint. An equation may take a `given` variable."""
    point = model.extend(z)
    boxes = Boxes.of(model, keep_inequalities=not bounds_as_limits)
    pairs = boxes.pairs
    limits = model.constraints
    own = boxes.own
    first = pairs.first(point)
    second = pairs.second(point)
    has_own = own >= 0
    ends = pairs.lower, pairs.upper
    lower, upper = np.where(has_own, pairs.first.bounds(*ends), ends)
    level = np.where(has_own, np.append(point, np.nan)[own], first)
    marginal = second * np.where(has_own, np.sign(pairs.first.bare()[1]), 1.0)
    distance = np.where(pairs.lower > -np.inf, first - pairs.lower, first - pairs.upper)
    outside = np.maximum(pairs.lower - first, first - pairs.upper)
    of_weighted = np.maximum(np.abs(distance * second - pairs.weights), outside)
    residual = np.where(pairs.weights > 0, of_weighted, _mismatch(lower, level, upper, marginal))
    values = limits.body(point)
    excess = np.where(limits.is_equation, values - limits.lower, np.nan)
    of_pairs = Lines(own, lower, level, upper, marginal, residual)
    ranges = (limits.lower, values, limits.upper)
    zeros = np.zeros(len(values))
    of_limits = Lines(np.full(len(values), -1), *ranges, excess, _mismatch(*ranges, zeros))
    lines = Lines._make(map(np.append, of_pairs, of_limits))
    equations, partners = _partners(model, own, given)
    lines.variable[equations] = partners
    of_variables = model.variables.lower, point, model.variables.upper
    for column, numbers in zip(lines[1:4], of_variables, strict=True):
        column[equations] = numbers[partners]
    broken = np.maximum(lines.lower - lines.level, lines.level - lines.upper)[equations]
    lines.residual[equations] = np.maximum(lines.residual[equations], broken)
    return lines


def of_agents(game: Game, z: Vector) -> tuple[Lines, Lines]:
    """A line for each choice, and one for each constraint, with the signs of a minimisation."""
    x = z[: game.n]
    variables = game.original.variables
    limits = game.agents.constraints
    gradient = np.zeros(game.n)
    logarithms = game.logarithms
    point = game.original.extend(x)
    # Unlike a start, a table must show a logarithm that has no derivative.
    arguments = logarithms.arguments(point)
    derivatives = logarithms.weights / np.where(arguments < 0, np.nan, arguments)
    z = np.append(z[: len(z) - len(derivatives)], derivatives)
    gradient[game.chosen] = game.gradient(game.conditions.extend(z))
    duals = game.duals(z, 0.0)[0]
    # A constraint on one variable takes its share of that variable's reduced gradient.
    variable, coefficient = limits.body.bare()
    absorbed = game.absorbed
    np.subtract.at(gradient, variable[absorbed], (coefficient * duals)[absorbed])
    at = game.chosen
    box = variables.lower[at], x[at], variables.upper[at], gradient[at]
    ranges = limits.lower, limits.body(point), limits.upper, duals
    of_constraints = Lines(np.full(len(duals), -1), *ranges, _mismatch(*ranges))
    return Lines(game.chosen, *box, _mismatch(*box)), of_constraints


def of_dual_variables(game: Game, z: Vector) -> Lines:
    """A line for each dual variable. Its marginal is its excess over a dual of the right sign."""
    variables = game.original.variables
    named = game.agents.duals
    duals = np.append(game.senses() * game.duals(z, 0.0)[0], 0.0)
    at = named.variables
    excess = z[at] - duals[named.constraints]
    box = variables.lower[at], z[at], variables.upper[at]
    outside = _mismatch(*box, np.zeros(len(at)))
    return Lines(at, *box, excess, np.maximum(np.abs(excess), outside))


def _mismatch(lower: Vector, level: Vector, upper: Vector, marginal: Vector) -> Vector:
    return residuals(level - lower, level - upper, marginal, 1.0)


def _partners(model: Model, own: Indices, given: Indices) -> tuple[Indices, Indices]:
    """The equations that can be given a variable that no pair owns, and those variables.

    Match each equation to the variable whose column has the same sparsity pattern, as a market's
    price has. Any other equation gets one of its own variables.
    """
    structure = Structure.of(model)
    count = len(model.pairs)
    own = np.where(model.is_derived[:count], model.pairs.first.bare()[0], own)
    pattern = 1.0 * (structure.incidence != 0)
    conditions = structure.conditions
    rows = np.flatnonzero((model.is_equation & ~model.is_derived)[conditions])
    columns = np.flatnonzero(np.isin(structure.unknowns, np.setdiff1d(given, own)))
    owners = np.flatnonzero(np.append(own, -1)[np.minimum(conditions, count)] >= 0)
    holds = pattern[rows][:, np.searchsorted(structure.unknowns, own[conditions[owners]])]
    is_in = pattern[owners][:, columns]
    shared = (holds @ is_in).tocoo()
    is_alike = shared.data == holds.sum(axis=1)[shared.row]
    alike = sp.csr_array((is_alike, (shared.row, shared.col)), shared.shape)
    alike.eliminate_zeros()
    match = largest_matching(alike)
    left = np.flatnonzero(match < 0)
    spare = np.setdiff1d(np.arange(len(columns)), match)
    match[left] = np.append(spare, -1)[largest_matching(pattern[rows[left]][:, columns[spare]])]
    return conditions[rows[match >= 0]], structure.unknowns[columns[match[match >= 0]]]
