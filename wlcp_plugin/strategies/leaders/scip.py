"""An MPEC with linear constraints and a quadratic objective, in the branch and bound of SCIP."""

from enum import Enum, auto
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.strategies.leaders.big_m import BigM
from wlcp_plugin.strategies.leaders.duality_gap import DualityGap
from wlcp_plugin.strategies.leaders.gap_rows import GapRows, is_narrow, is_well_scaled
from wlcp_plugin.strategies.leaders.polyhedron import Polyhedron, extremes, least, typical
from wlcp_plugin.strategies.leaders.scaling import HUGE, ORDINARY, Scaling
from wlcp_plugin.strategies.leaders.search import GAP, Search
from wlcp_plugin.strategies.leaders.worker import plain_rows

_SETTINGS: dict[str, Any] = {
    # On thousands of pairs this part of presolve takes minutes, and ignores the time limit.
    "constraints/SOS1/maxtightenbds": 0,
    # Branches are finished exactly by our own methods.
    "nlp/disable": True,
    # It would round the costs to whole multiples of one number, and a small margin with them.
    "misc/scaleobj": False,
    # These take the floor's row for the objective itself, and lose a small margin in it.
    "constraints/linear/detectcutoffbound": False,
    "constraints/linear/detectlowerbound": False,
    "constraints/linear/detectpartialobjective": False,
    # Its LP solver cannot meet a tighter tolerance.
    "constraints/nonlinear/tightenlpfeastol": False,
}
# Whatever combines rows compares numbers relatively, and beside a huge one loses the small ones.
_ONLY_BRANCHING: dict[str, Any] = {
    "presolving/maxrounds": 0,
    "conflict/enable": False,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 0,
}
# No point has room to spare in a duality gap's row, and dual reductions on it can cut off optima.
_NO_DUAL_REDUCTIONS: dict[str, Any] = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
}
# Where that row spans many decades, any other presolve may do so too.
_NO_PRESOLVE: dict[str, Any] = {"presolving/maxrounds": 0}
# SCIP takes a smaller coefficient for zero.
_EPSILON = 1e-9
# The rounding of an agent's larger cost reaches SCIP's tolerance, and may hide all its responses.
# A limit of that size is harmless, since it stands for infinity and is never reached.
_LARGEST_CONSTANT = 1e9
# SCIP takes a slope below 1e-7 for zero, so a typical cost is raised to the first of these, unless
# the largest would pass the second, whose rounding is that tolerance.
_TYPICAL_COST = 1e4
_LARGEST_COST = 1e9


class ScipForm(Enum):
    """The ways to give SCIP a problem, in the order in which they are tried."""

    relaxed = auto()
    """Without the huge bounds, limits and costs, which spoil its numerics and seldom matter."""
    whole = auto()
    """With them, and without presolve."""
    strict = auto()
    """The same, with a tighter tolerance."""


class Tree:
    """A search that can be continued. Each pair is an SOS1 constraint, which needs no big M.

    SCIP's variables are the MPEC's, those of `BigM`, each side that is no variable yet, those of
    any `GapRows`, the objective's shortfall from the floor, and its quadratic part. The next tree
    of the same `name` replaces this one.
    """

    def __init__(
        self,
        search: Search,
        name: str,
        objective: Quadratic,
        bounds: tuple[Vector, Vector],
        scaling: Scaling,
        form: ScipForm = ScipForm.relaxed,
        gap: DualityGap | None = None,
    ) -> None:
        mpec = search.mpec
        self._worker = search.worker
        self._name = name
        self._scaling = scaling
        self._suggestion: Vector | None = None
        self.x: Vector | None = None
        """The best point, which is feasible only within SCIP's tolerances."""
        self.bound = -np.inf
        """No feasible point has a lower objective."""

        reach = scaling.reach if form is ScipForm.relaxed else np.inf
        is_integer = np.isin(np.arange(mpec.n), mpec.integers)
        given = Polyhedron.of(mpec)._replace(bounds=bounds).in_units(scaling.variables)
        self._big_m = BigM(given, is_integer, reach)
        region = _within_reach(_with_scaled_rows(self._big_m.region), reach)
        # An integer is not scaled, so over a wide range a coefficient that SCIP drops would count.
        wide = mpec.integers[(mpec.upper - mpec.lower)[mpec.integers] > ORDINARY]
        self._has_lost_a_term = bool((np.abs(region.matrix[:, wide].data) < _EPSILON).any())
        region, pairs = self._with_sides(region, *mpec.zeros_of_sides)
        multipliers = np.arange(search.formulation.source.n, mpec.model.n)
        self._has_inexact_equation = _has_huge_constant(region, multipliers)
        self._gap_rows: GapRows | None = None
        if gap is not None:
            region, pairs = self._with_gap(region, pairs, gap)

        self._objective = _scaled(objective, scaling)
        if form is ScipForm.relaxed:
            self._objective = _with_capped_costs(self._objective, given.bounds)
        # With its variables' linear terms, the quadratic part is flat near an optimum. Its tangents
        # are then not so steep that SCIP discards them as ineffective.
        is_curved = np.diff(sp.csr_array(self._objective.hessian).indptr) > 0
        self._slopes = np.where(is_curved, self._objective.cost, 0.0)
        region, cost = self._with_floor(region)
        self._weight = _weight(self._objective)

        settings = _SETTINGS
        if form is not ScipForm.relaxed or _is_wide(region):
            settings = settings | _ONLY_BRANCHING
        if gap is not None and self._gap_rows is not None:
            settings = settings | _NO_DUAL_REDUCTIONS
            if not is_narrow(gap, scaling.variables):
                settings = settings | _NO_PRESOLVE
        if form is ScipForm.strict:
            settings = settings | {"numerics/feastol": 1e-9}
        half = sp.coo_array(self._objective.hessian / 2)
        if half.nnz:  # A quadratic objective is bounded only by cuts.
            settings = {k: v for k, v in settings.items() if not k.startswith("separating")}
        self._worker.call(
            "new_tree",
            name=name,
            cost=self._weight * cost,
            rows=plain_rows(region.matrix),
            ranges=region.ranges,
            bounds=region.bounds,
            is_integer=np.isin(np.arange(len(cost)), mpec.integers),
            pairs=pairs.tolist(),
            indicators=[] if self._gap_rows is None else self._gap_rows.indicators.tolist(),
            products=list(zip(half.data.tolist(), half.row, half.col, strict=True)),
            slopes=[(self._slopes[j], j) for j in np.flatnonzero(self._slopes)],
            settings=settings,
        )

    def _with_sides(
        self, region: Polyhedron, variables: Any, ends: Vector
    ) -> tuple[Polyhedron, Matrix]:
        """With a variable for each side that is zero where the side is; and the pairs of those."""
        n = region.matrix.shape[1]
        ends = ends / self._scaling.variables[variables]
        shifted = np.flatnonzero(ends)
        signs = np.where(self._big_m.region.bounds[0][variables] >= ends, 1.0, -1.0)[shifted]
        self._sides = Affine.of_columns(variables[shifted], n).minus(ends[shifted]).times(signs)
        columns = variables.copy()
        columns[shifted] = n + np.arange(len(shifted))
        indicators = np.arange(n - 2 * self._big_m.count, n)
        pairs = np.hstack([columns.reshape(2, -1), indicators.reshape(2, -1)]).T
        rows = sp.hstack([self._sides.matrix, -sp.eye_array(len(shifted))])
        limits = -self._sides.constant
        return _extended(region, rows, (limits, limits), np.zeros(len(shifted))), pairs

    def _with_gap(
        self, region: Polyhedron, pairs: Matrix, gap: DualityGap
    ) -> tuple[Polyhedron, Matrix]:
        """With the gap in the place of the pairs that it implies, unless that is not safe."""
        if not is_well_scaled(gap, self._scaling.variables):
            return region, pairs
        self._gap_rows = rows = GapRows(gap, region, self._scaling.variables)
        others = np.delete(pairs, np.flatnonzero(gap.implies), axis=0)
        extended = _extended(region, rows.matrix, rows.ranges, rows.lower)
        return extended, np.vstack([others, rows.pairs])

    def _with_floor(self, region: Polyhedron) -> tuple[Polyhedron, Vector]:
        """With the last two variables, and the cost whose minimum is at least the floor."""
        cost = np.zeros(region.matrix.shape[1] + 2)
        cost[: len(self._objective.cost)] = self._objective.cost - self._slopes
        lowest = least(cost[:-2], *region.implied_bounds())
        is_bounded = lowest > -np.inf and not self._objective.hessian.nnz
        # The row is in units of a typical cost, in which its terms can cancel to the tolerance.
        unit = max(typical(cost), 1.0)
        cost[-2:] = unit, 1.0
        limits = np.array([-np.inf if is_bounded else self._floor / unit]), np.array([np.inf])
        row = sp.csr_array(cost[None] / unit)
        return _extended(region, row, limits, np.array([0.0, -np.inf])), cost

    @property
    def _floor(self) -> float:
        return self._scaling.floor / self._scaling.objective - self._objective.constant

    def suggest(self, x: Vector) -> None:
        """A feasible point above the floor, by which the next run prunes."""
        x = x / self._scaling.variables
        point = self._big_m.apply(x)
        point = np.append(point, self._sides(point))
        if self._gap_rows is not None:
            point = self._gap_rows.apply(point)
        last = 0.0, x @ self._objective.hessian @ x / 2 + self._slopes @ x
        self._suggestion = np.append(point, last)

    def run(self, nodes: int, seconds: float, size: float) -> str:
        """Go on until the tree has had so many nodes, or for so long, or until the gap is
        negligible beside `size`. Returns SCIP's status, or "failed"."""
        unit = self._scaling.objective
        limits = {
            "limits/totalnodes": nodes,
            "limits/absgap": GAP / 10 * size / unit * self._weight,
        }
        status, point, bound = self._worker.call(
            "grow_tree", name=self._name, point=self._suggestion, seconds=seconds, settings=limits
        )
        self._suggestion = None
        if point is not None:
            self.x = self._scaling.variables * point[: len(self._scaling.variables)]
        if self._has_lost_a_term or (status == "infeasible" and self._has_inexact_equation):
            return "failed"
        bound /= self._weight
        # At the floor, or within SCIP's tolerance of it, the bound says nothing.
        is_believed = status != "infeasible" and bound > self._floor + 1
        self.bound = unit * (bound + self._objective.constant) if is_believed else -np.inf
        return status


def _scaled(objective: Quadratic, scaling: Scaling) -> Quadratic:
    scales = sp.diags_array(scaling.variables)
    unit = scaling.objective
    hessian = scales @ objective.hessian @ scales
    return Quadratic(objective.constant / unit, scales @ objective.cost / unit, hessian / unit)


def _with_capped_costs(objective: Quadratic, bounds: tuple[Vector, Vector]) -> Quadratic:
    """An objective that is nowhere higher, and the same where no prohibitive cost is paid."""
    cheapest = np.where(objective.cost > 0, *bounds)
    cost = np.where(cheapest == 0, objective.cost.clip(-HUGE, HUGE), objective.cost)
    return objective._replace(cost=cost)


def _weight(objective: Quadratic) -> float:
    """The factor by which SCIP's objective is raised, so that a small margin is seen."""
    sizes = np.abs(np.append(objective.cost, objective.hessian.data))
    return max(min(_TYPICAL_COST / typical(sizes), _LARGEST_COST / max(sizes.max(), 1.0)), 1.0)


def _with_scaled_rows(region: Polyhedron) -> Polyhedron:
    """Each row's largest entry becomes 1, or more if its smallest would be among the tolerances."""
    entries = sp.coo_array(region.matrix)
    entries.eliminate_zeros()
    smallest, largest = extremes(entries.row, entries.data, entries.shape[0])
    sizes = np.where(largest > 0, (ORDINARY * smallest).clip(largest / HUGE, largest), 1.0)
    lower, upper = region.ranges
    matrix = sp.csr_array(sp.diags_array(1 / sizes) @ entries)
    return Polyhedron(matrix, (lower / sizes, upper / sizes), region.bounds)


def _within_reach(region: Polyhedron, reach: float) -> Polyhedron:
    """Without the bounds, and the limits of inequalities, that stand for infinity."""

    def near(lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        has_room = lower < upper
        return (
            np.where(has_room & (lower < -reach), -np.inf, lower),
            np.where(has_room & (upper > reach), np.inf, upper),
        )

    return Polyhedron(region.matrix, near(*region.ranges), near(*region.bounds))


def _extended(
    region: Polyhedron, rows: Matrix, ranges: tuple[Vector, Vector], lower: Vector
) -> Polyhedron:
    """With further rows, and further variables that have these `lower` bounds."""
    old = sp.hstack([region.matrix, sp.csr_array((region.matrix.shape[0], len(lower)))])
    return Polyhedron(
        sp.vstack([old, rows], format="csr"),
        (np.append(region.ranges[0], ranges[0]), np.append(region.ranges[1], ranges[1])),
        (
            np.append(region.bounds[0], lower),
            np.append(region.bounds[1], np.full(len(lower), np.inf)),
        ),
    )


def _has_huge_constant(region: Polyhedron, variables: Indices) -> bool:
    """Whether some equation in these variables has one."""
    lower, upper = region.ranges
    has_variable = csr.row_lengths(region.matrix[:, variables]) > 0
    return bool((np.abs(lower[has_variable & (lower == upper)]) > _LARGEST_CONSTANT).any())


def _is_wide(region: Polyhedron) -> bool:
    """Whether some number is so large that its relative tolerance would hide an ordinary one."""
    # The last row is the floor's, and holds the costs.
    lower, upper = (end[:-1] for end in region.ranges)
    used = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    numbers = np.concatenate([region.matrix[used].data, lower, upper, *region.bounds])
    return bool(np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0) >= HUGE)
