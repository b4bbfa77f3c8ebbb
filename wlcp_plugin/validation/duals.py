"""Whether the dual variables of a Pyomo model are multipliers of their constraints.

Multipliers need not be unique, so they are not compared with any others. Values y are valid if each
has the sign of a limit that binds, and the agents' choices are stationary for the Lagrangian
f - y'g under their remaining constraints.
"""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.validation.check import Judgement, reciprocal
from wlcp_plugin.validation.optimality import Gradient, judge_optimality
from wlcp_plugin.validation.ours import listing
from wlcp_plugin.validation.pyomo_reading import NO_AGENT, NamedDuals, PyomoReading
from wlcp_plugin.validation.worker import Clock


def judge_duals(
    reading: PyomoReading, gradient: Gradient, found: Judgement, tol: float, clock: Clock
) -> Judgement:
    """Add to what was `found` at a point where the agents' `gradient` has some multipliers."""
    x = gradient.measures.x
    columns, rows, senses = reading.duals
    name = gradient.conditions.variables.name
    y = senses * x[columns]
    is_in_force = rows >= 0
    # A positive multiplier needs the lower limit to bind, and a negative one the upper.
    gaps = np.ones(len(y))
    gaps[is_in_force] = _relative_gaps(gradient, y[is_in_force], rows[is_in_force])
    units = np.ones(len(y))
    units[is_in_force] = _units(reading.normals(rows[is_in_force], x), gradient.terms)
    errors = np.minimum(gaps, np.abs(y) / units)
    worst = int(errors.argmax())
    if errors[worst] > tol:
        j = columns[worst]
        fault = f"the dual variable {name(j)}: it is {x[j]:.3g}, but no limit of that sign binds"
        return found._replace(residual=float(errors[worst]), fault=fault)

    # If a constraint has several dual variables, its first counts, and the others must equal it.
    _, firsts, constraint = np.unique(rows, return_index=True, return_inverse=True)
    errors = np.abs(y - y[firsts[constraint]]) / np.maximum(np.abs(y), units) * is_in_force
    worst = int(errors.argmax())
    if errors[worst] > tol:
        other = columns[firsts[constraint[worst]]]
        fault = f"the dual variable {name(columns[worst])}: it differs from {name(other)}"
        return found._replace(residual=float(errors[worst]), fault=fault)

    counted = firsts[is_in_force[firsts]]
    # One whose limit is slack has been found negligible, and counts as zero.
    factors = senses * (gaps <= tol)
    duals = NamedDuals(columns[counted], rows[counted], factors[counted])
    lagrangian = _lagrangian_gradient(reading, gradient, duals)
    found = judge_optimality(lagrangian, found._replace(is_unproved=True), tol, clock)
    if found.is_unproved:
        doubt = "the dual variables could not be shown to balance the agents' gradients"
        return found._replace(is_unproved=False, doubt=found.doubt or doubt)
    return found


def _lagrangian_gradient(reading: PyomoReading, gradient: Gradient, duals: NamedDuals) -> Gradient:
    """Differentiate f - y'g, and leave out the constraints g, whose multipliers are the `duals`."""
    x = gradient.measures.x
    limits = gradient.conditions
    name = limits.variables.name

    def value_at(point: Vector) -> Vector:
        y = duals.senses * point[duals.columns]
        return reading.pseudo_gradient(point) - reading.normals(duals.rows, point).T @ y

    def name_with_duals(j: int) -> str:
        involved = reading.normals(duals.rows, x)[:, [j]].nonzero()[0]
        names = listing(duals.columns[involved], name)
        return f"{name(j)}, at the value of the dual variable {names}" if names else name(j)

    lower = limits.constraints.lower.copy()
    upper = limits.constraints.upper.copy()
    lower[duals.rows] = -np.inf
    upper[duals.rows] = np.inf
    relaxed = replace(limits, constraints=replace(limits.constraints, lower=lower, upper=upper))
    is_given = reading.chooser == NO_AGENT
    lagrangian = Gradient(relaxed, value_at, x, True, is_given, gradient.whole_terms)
    lagrangian.name = name_with_duals
    return lagrangian


def _relative_gaps(gradient: Gradient, y: Vector, rows: Indices) -> Vector:
    """Measure each constraint's distance from the limit that its multiplier's sign stands for."""
    measures = gradient.measures
    slacks = measures.slacks
    sides = rows + slacks.count * (y < 0)
    assert gradient.slack_sizes is not None
    gaps = (measures.values[sides] * reciprocal(gradient.slack_sizes[sides])).clip(0.0, 1.0)
    return np.where(slacks.limited[sides], gaps, 1.0)


def _units(normals: Matrix, terms: Vector) -> Vector:
    """Find the least multiplier that would outweigh the `terms` of some gradient, or else 1."""
    shares = abs(normals).multiply(np.where(terms > 0, reciprocal(terms), 0.0))
    return reciprocal(shares.max(axis=1).toarray())
