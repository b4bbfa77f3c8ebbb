"""A solution's conditions to first order, in its variables and in the changes of some inputs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.analysis.linearization import LinearizedConditions
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.sparse import FactoredJacobian
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.agents.optimality import OptimalityConditions
from wlcp_plugin.formulation.boxes import Boxes
from wlcp_plugin.model.active_set import APPROXIMATE, relative_gap
from wlcp_plugin.model.records import Agents
from wlcp_plugin.model.residuals import sizes_in

# The values may come from another solver.
_ACTIVE_TOL, _SIZE_FLOOR = APPROXIMATE
# A slack that so small a change in an input uses up is no more than rounding.
_SUDDEN = 1e-14
# The relative error assumed in a solution, which is the default tolerance.
_UNCERTAINTY = 1e-8
# A move to a neighbouring solution: far above that error, and short enough to stay on the tangent.
_SHORT_WAY = 1e-4


class Ranges(NamedTuple):
    """Expressions and their limits. Each limit is a row, since it may change with the inputs."""

    body: Affine
    lower: Affine
    upper: Affine

    def select(self, rows: Indices) -> "Ranges":
        return Ranges(*(part[rows] for part in self))

    def keeping(self, has_lower: Mask, has_upper: Mask) -> "Ranges":
        """The ranges with only these limits. The others become infinite."""
        lower, upper = (
            Affine(limit.times(kept.astype(float)).matrix, np.where(kept, limit.constant, end))
            for limit, kept, end in (
                (self.lower, has_lower, -np.inf),
                (self.upper, has_upper, np.inf),
            )
        )
        return Ranges(self.body, lower, upper)

    def nearer_gap(self, point: Vector) -> tuple[Affine, Vector, Mask]:
        """Each gap to the nearer limit; 1 for the lower, else -1; and where there is none."""
        above = self.body(point) - self.lower.constant
        below = self.upper.constant - self.body(point)
        signs = np.where(below < above, -1.0, 1.0)
        is_free = np.isinf(self.lower.constant) & np.isinf(self.upper.constant)
        return self.gap(signs), signs, is_free

    def gap(self, signs: Vector) -> Affine:
        """Each gap to the lower limit if its sign is 1, else to the upper. Without limits, ±1."""
        count = len(signs)
        is_free = np.isinf(self.lower.constant) & np.isinf(self.upper.constant)
        limit = Affine.stack(self.lower, self.upper)[np.arange(count) + count * (signs < 0)]
        level = np.where(is_free, 1.0, self.body.constant - limit.constant)
        return Affine(csr.subtract(self.body.matrix, limit.matrix), level).times(signs)

    def widening(self) -> Matrix:
        """The rows by which limits that are equal move apart."""
        is_equal = np.flatnonzero(self.lower.constant == self.upper.constant)
        return csr.subtract(self.upper[is_equal].matrix, self.lower[is_equal].matrix)


@dataclass(frozen=True, slots=True)
class Perturbed:
    """A model whose tape has, after its variables, one for the change in each input."""

    tape: Tape
    bounds: Ranges
    first: Ranges
    second: Affine
    weights: Affine
    pair_name: Namer
    equations: Ranges
    agents: Agents | None
    limits: Ranges | None
    """The agents' constraints."""
    senses: Vector
    """The sense of each one's agent, which gives a dual variable its sign."""
    variable_name: Namer
    outputs: Affine
    switches: Affine
    """Of the kinks in the tape, each of which has a variable too, after those of the inputs."""
    product_pairs: int = 0
    """So many of the last pairs come from products, whose zeros no bound can replace."""

    def pairs_at_bounds(self, boxes: Boxes, x: Vector) -> Indices:
        """The pairs whose own variable rests on a bound that is tighter than the pair."""
        at = np.flatnonzero(boxes.changed[: len(self.second) - self.product_pairs])
        own = boxes.own[at]
        bounds = self.bounds
        with np.errstate(invalid="ignore"):
            limits = np.array([bounds.lower.constant[own], bounds.upper.constant[own]])
            return at[np.isclose(x[own], limits, _ACTIVE_TOL, _ACTIVE_TOL**2).any(axis=0)]

    def with_bounds_as_limits(self, boxes: Boxes, at: Indices) -> "Perturbed":
        """Each pair `at` becomes lower <= x <= upper ⊥ its other side, with x its own variable."""
        first = self.first
        count = len(self.second)
        finite = at + count * np.isinf(first.lower.constant[at])
        body = first.body[at]
        limit = Affine.stack(first.lower, first.upper)[finite]
        past = Affine(body.matrix - limit.matrix, body.constant - limit.constant)
        sides = Affine.stack(self.second[at], past)
        signs = np.sign(boxes.pairs.first.bare()[1][at])
        others = sides[np.arange(len(at)) + len(at) * boxes.is_turned[at]].times(signs)
        chosen = np.arange(count)
        chosen[at] = count + np.arange(len(at))
        parts = map(Affine.stack, first, self.bounds.select(boxes.own[at]))
        second = Affine.stack(self.second, others)
        return replace(self, first=Ranges(*parts).select(chosen), second=second[chosen])

    def with_optimality(self, duals: Vector) -> tuple["Perturbed", Vector]:
        """Pairs in place of the agents, and the values of the new variables, their multipliers."""
        agents = self.agents
        assert agents is not None and self.limits is not None
        optimality = OptimalityConditions(self.tape, agents)
        chosen, lifted = optimality.chosen, optimality.lifted
        signs = optimality.multipliers.signs
        sources = optimality.enforced[optimality.multipliers.sources]
        is_equation = agents.constraints.is_equation[sources]
        limits = self.limits.select(sources).keeping(signs > 0, (signs < 0) | is_equation)

        def name(k: int) -> str:
            j = k - len(self.second)
            if j < 0:
                return self.pair_name(k)
            if j < len(chosen):
                return f"the bound of {self.variable_name(int(chosen[j]))}"
            return agents.constraints.name(int(sources[j - len(chosen)]))

        longer = optimality.tape
        multipliers = Affine.of_columns(np.arange(self.tape.n, longer.n), longer.n + len(longer))
        derived = Affine.stack(optimality.gradient, multipliers.times(signs))
        equations = Ranges(*map(lifted, self.equations))
        if len(agents.duals):
            of_duals = optimality.dual_equations(self.senses).widened(longer.n, len(longer))
            zeros = of_duals.times(np.zeros(len(of_duals)))
            equations = Ranges(*map(Affine.stack, equations, (of_duals, zeros, zeros)))
        return replace(
            self,
            tape=longer,
            first=Ranges(*map(lifted, self.first, self.bounds.select(chosen), limits)),
            second=Affine.stack(lifted(self.second), derived),
            weights=Affine.stack(lifted(self.weights), derived.times(np.zeros(len(derived)))),
            pair_name=name,
            equations=equations,
            outputs=lifted(self.outputs),
            switches=lifted(self.switches),
        ), optimality.multipliers.from_duals(duals[optimality.enforced])


class Perturbation:
    """The conditions that are active at x, which has a value for each of the tape's variables.

    `inputs` are the columns of the inputs' changes, and `kink_columns` those of the tape's kinks.
    """

    def __init__(self, model: Perturbed, x: Vector, inputs: Indices, kink_columns: Indices) -> None:
        self._model = model
        self._x = x
        self._tape = absorbing(model.tape)
        self.pair_name = model.pair_name
        self._unknowns = np.delete(np.arange(len(x)), np.append(inputs, kink_columns))
        self._columns = np.concatenate([self._unknowns, inputs, kink_columns])
        self._inputs = len(inputs)
        first = model.first
        point = self._tape.extend(x)
        gap, signs, is_free = first.nearer_gap(point)
        self._sides = sides = gap, model.second.times(signs), model.equations.nearer_gap(point)[0]
        chain = self._tape.jacobian(point)
        jacobians = [chain.of(rows.matrix) for rows in sides]
        first_gap, second_gap = _relative_gaps(sides, jacobians, point, x)
        is_fixed = first.lower.constant == first.upper.constant
        is_plain = ~(is_free | is_fixed | (model.weights.constant > 0))
        is_kink = is_plain & ~(np.maximum(first_gap, second_gap) > _ACTIVE_TOL)
        self._first_is_active = is_fixed | is_plain & (first_gap < second_gap)
        self.kinks = np.flatnonzero(is_kink)
        """The pairs whose two sides are both zero."""
        self._others = np.flatnonzero(~is_kink)

        slack = np.flatnonzero(is_plain & ~is_kink & self._first_is_active)
        rates = csr.take_columns(csr.take_rows(jacobians[1], slack), inputs)
        slacks = np.abs(sides[1](point))[slack].repeat(csr.row_lengths(rates))
        is_sudden = ~(_SUDDEN * np.abs(rates.data) < slacks)
        widening = csr.stack([first.widening(), model.equations.widening()])
        self.is_nonsmooth = np.zeros(len(inputs), dtype=bool)
        """The inputs that move equal limits apart, or use up a pair's slack at once."""
        self.is_nonsmooth[csr.take_columns(widening, inputs).indices] = True
        self.is_nonsmooth[rates.indices[is_sudden]] = True
        self.system = self._linearized(point, chain, jacobians)

    def patterns(self) -> tuple[Matrix, Matrix]:
        """The unknowns that each row of the system may depend on, and those of each output."""
        a, b, balances, outputs = (
            self._tape.pattern.of(abs(rows.matrix))[:, self._unknowns]
            for rows in (*self._sides, self._model.outputs)
        )
        both = a + b
        return sp.vstack([both[self._others], balances, both[self.kinks]], format="csr"), outputs

    def _linearized(
        self, point: Vector, chain: FactoredJacobian, of_sides: list[Matrix]
    ) -> LinearizedConditions:
        """A weighted pair a·b = w gives b·da + a·db = dw, and any other its active side."""
        model = self._model
        gap, second, _ = self._sides
        others = [chain.of(rows.matrix) for rows in (model.weights, model.switches, model.outputs)]
        a, b, balances, weights, switches, outputs = (
            csr.take_columns(rows, self._columns) for rows in (*of_sides, *others)
        )
        is_weighted = model.weights.constant > 0
        of_first = _times(a, np.where(is_weighted, second(point), self._first_is_active))
        of_second = _times(b, np.where(is_weighted, gap(point), ~self._first_is_active))
        rows = csr.add(csr.subtract(of_first, weights), of_second)
        active = csr.stack([csr.take_rows(rows, self._others), balances])
        first_sides, second_sides = (csr.take_rows(side, self.kinks) for side in (a, b))
        sizes = len(self._unknowns), self._inputs
        return LinearizedConditions(active, first_sides, second_sides, switches, outputs, *sizes)

    def nearby(self, direction: Vector | None) -> LinearizedConditions | None:
        """The system a short way along `direction`, or else at a random point within the solution's
        error. None for a linear model, whose system is the same everywhere."""
        if not len(self._tape):
            return None
        rng = np.random.default_rng(0)
        x = self._x.copy()
        values = self._x[self._unknowns]
        if direction is None:
            x[self._unknowns] *= 1 + _UNCERTAINTY * rng.uniform(-1, 1, len(values))
        else:
            sizes = np.abs(values)
            sizes += _SIZE_FLOOR * (sizes[direction != 0].max() or 1.0)
            x[self._unknowns] += _SHORT_WAY * direction / np.abs(direction / sizes).max()
        point = self._tape.extend(x)
        chain = self._tape.jacobian(point)
        return self._linearized(point, chain, [chain.of(rows.matrix) for rows in self._sides])


def absorbing(tape: Tape) -> Tape:
    """The tape with products in which 0·∞ and 0·NaN are 0, so that a zero change adds nothing."""
    names = np.where(tape.names == "prod", "prod0", tape.names)
    return Tape(tape.arguments, names, tape.starts, tape.counts, tape.describe)


def _times(matrix: Matrix, factors: Vector) -> Matrix:
    """Scale the rows. One that is not wanted may have derivatives that are not finite."""
    wanted = csr.keep_entries(matrix, (factors != 0).repeat(csr.row_lengths(matrix)))
    return csr.scale_rows(wanted, factors)


def _relative_gaps(
    sides: tuple[Affine, ...], jacobians: list[Matrix], point: Vector, x: Vector
) -> list[Vector]:
    """The values of the pairs' two sides, relative to the sizes that their terms could have."""
    tangents = []
    for rows, matrix in zip(sides, jacobians, strict=True):
        finite = csr.keep_entries(matrix, np.isfinite(matrix.data))
        tangents.append(Affine(finite, np.nan_to_num(rows.size(point), posinf=0.0)))
    units = sizes_in(Affine.stack(*tangents), x)
    return [relative_gap(sides[k](point), tangents[k], x, units, APPROXIMATE) for k in (0, 1)]
