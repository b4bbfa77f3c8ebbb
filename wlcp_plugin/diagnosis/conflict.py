"""Which of a model's conditions cannot hold together."""

from dataclasses import replace

import numpy as np
import scipy
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.certificate import COLUMN_SUM_TOL
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import MAX_NAMES, counted
from wlcp_plugin.model.records import Constraints, ConvexObjective, Variables

# With more rows than this, the share of them with the largest multipliers is tried alone first.
_MANY_ROWS = 2000
_HEAVY_SHARE = 0.3
# The search only shortens a list of names, so it must not hold up the report for long.
_SEARCH_SECONDS = 2.0


def smallest_conflict(
    problem: WLCP, certificate: Vector, budget: Budget
) -> tuple[Indices, Indices, Indices]:
    """The rows, the lower bounds and the upper bounds that a valid certificate cannot do without.

    A certificate may mix several conflicts. A vertex of the set of certificates holds only one,
    an irreducible infeasible subsystem (Gleeson and Ryan).
    """
    rows = np.flatnonzero(certificate)
    terms = (sp.diags_array(certificate[rows]) @ sp.csr_array(problem.M[rows])).T.tocsr()
    column_sums = terms.sum(axis=1)
    size = abs(terms).sum(axis=1)
    bounded = np.flatnonzero(np.abs(column_sums) > COLUMN_SUM_TOL * size)
    bounds = np.where(column_sums > 0, problem.upper, problem.lower)[bounded]
    gains = np.concatenate([certificate[rows] * problem.q[rows], column_sums[bounded] * bounds])
    needed = np.ones(len(gains), dtype=bool)
    if gains.sum() < 0:
        # The unknowns are multiples of the certificate's own terms, so all ones is feasible.
        cancel = sp.hstack([terms, sp.diags_array(-column_sums).tocsc()[:, bounded]], format="csr")
        involved = np.flatnonzero(size)
        cancel = sp.diags_array(1.0 / size[involved]) @ cancel[involved]
        equations = sp.vstack([cancel, sp.csr_array(gains[None] / gains.sum())], format="csc")
        weights = abs(terms).sum(axis=0)
        # A path's certificate involves nearly every row, but most often the heavy ones suffice.
        for share in (_HEAVY_SHARE, 1.0) if len(rows) > _MANY_ROWS else (1.0,):
            is_light = weights < np.quantile(weights, 1 - share)
            tried = np.flatnonzero(np.append(~is_light, np.ones(len(bounded), dtype=bool)))
            vertex = scipy.optimize.linprog(
                np.ones(len(tried)),
                A_eq=equations[:, tried],
                b_eq=np.append(np.zeros(len(involved)), 1.0),
                options={"time_limit": min(budget.seconds_left, _SEARCH_SECONDS)},
            )
            if vertex.success:
                needed = np.bincount(tried, vertex.x, len(gains)) > 0
                break
    bounded = bounded[needed[len(rows) :]]
    is_lower = column_sums[bounded] < 0
    return rows[needed[: len(rows)]], bounded[is_lower], bounded[~is_lower]


def conflict_findings(conditions: Indices, name: Namer) -> tuple[Finding, Finding]:
    """Report that there is no solution, and name each of the conflicting conditions once."""
    distinct = conditions[np.sort(np.unique(conditions, return_index=True)[1])]
    # Both sides of a pair may take part, under one name.
    shown = {name(k): k for k in distinct[: 2 * MAX_NAMES].tolist()}
    distinct = np.append(list(shown.values()), distinct[2 * MAX_NAMES :]).astype(np.intp)
    kind = Kind.false_condition if len(distinct) == 1 else Kind.conflict
    return Finding(Kind.no_solution), Finding(kind, distinct, name)


def linear_relaxation(model: Model) -> Model:
    """The program of the point nearest zero that meets each linear inequality and equation.

    It leaves out complementarity, so if it is infeasible then the model is.
    """
    pairs = model.pairs
    limits = model.constraints
    n = model.n
    count = len(model.pairs)
    least, most = pairs.second_limits
    everything = Constraints(
        Affine.stack(pairs.first, pairs.second, limits.body),
        np.concatenate([pairs.lower, least, limits.lower]),
        np.concatenate([pairs.upper, most, limits.upper]),
        lambda k: model.name(k if k < count else k - count),
    )
    linear = everything[np.flatnonzero(~everything.body.reaches(n))]
    return Model.of_program(
        Variables(model.variables.lower[:n], model.variables.upper[:n], model.variables.name),
        replace(linear, body=linear.body.cut(n)),
        ConvexObjective.of_projection(np.zeros(n)),
    )


def side_findings(model: Model, point: Vector, failed: Indices) -> tuple[Finding, ...]:
    """Report the side conditions, or the redundant equations, that fail at the point.

    `failed` counts through the pairs, the constraints and then the bounds, worst first.
    """
    surplus = [k for k in failed.tolist() if k in model.redundant]
    if surplus:
        details = {"surplus": counted(len(model.redundant), "equation")}
        found = Finding(Kind.broken_redundant_equation, surplus, model.name, details)
        return (found, Finding(Kind.may_be_shared)) if model.derived else (found,)
    limits = model.constraints_and_bounds()
    failed = failed - len(model.pairs)
    values = limits.body(point)
    worst = int(failed[0])
    excess = np.maximum(limits.lower - values, values - limits.upper)
    variable = worst - len(model.constraints.body)
    if variable < 0:
        kind = Kind.broken_by_agents if model.derived else Kind.broken_inequality
        details = {"name": limits.name(worst)}
    else:
        is_dual = variable in model.dual_variables
        kind = Kind.broken_bound_of_dual if is_dual else Kind.broken_bound
        name = model.variables.name(variable)
        details = range_details(name, limits.lower[worst], limits.upper[worst])
    return (Finding(kind, failed, lambda k: f"{limits.name(k)} (by {excess[k]:.3g})", details),)


def range_details(name: str, lower: float, upper: float) -> dict[str, str]:
    """What `Syntax.bounded_pair` needs to show a variable within these limits."""
    ends = {"lower": lower, "upper": upper}
    details = {key: f"{end:.12g}" if np.isfinite(end) else "None" for key, end in ends.items()}
    return details | {"name": name, "condition": "<its condition>"}
