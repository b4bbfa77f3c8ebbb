"""A leader's problem in the standard form of an MPEC, and the smooth programs that come from it."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.derivatives import TapeBuilder
from wlcp_plugin.expressions.sharing import without_repeats
from wlcp_plugin.expressions.singularities import domain_of_roots
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.linalg.balance import symmetric_scales
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints, Objective, Variables

# Variables up to this size need no scaling.
_ORDINARY = 1e3


class MPEC:
    """The reduction to: minimise `objective`, within the bounds and `constraints`, with `sides`
    that are complementary.

    Each side is the distance of one variable from a bound. Of k pairs, pair i has the sides i and
    k + i. A side that was an expression gets a slack variable, and a pair with two limits becomes
    two pairs. A weighted pair is an equation. The model's own variables come first.
    """

    def __init__(self, model: Model, integers: Indices) -> None:
        assert isinstance(model.objective, Objective) and model.tape is not None
        self.model = model
        self.integers = integers
        self._objective = model.objective
        self.sense = model.objective.sense
        sides, weights, equations, boxes = _one_limit_each(model.pairs, model.n)
        variable = sides.bare()[0]
        self._boxes = model.pairs.second[boxes]
        given = model.n + len(boxes)
        defined = np.flatnonzero((variable < 0) | (variable >= given))
        self.n = given + len(defined)
        count = len(weights)
        builder = TapeBuilder(model.tape, self.n - model.n, count)

        def lifted(rows: Affine, variables: int = model.n) -> Affine:
            return rows.widened(variables + len(model.tape or ()), count).widened(
                variables, self.n - variables
            )

        self._definitions = sides[defined]
        sides = lifted(sides, given)
        slacks = builder.columns(np.arange(given, self.n))
        order = np.arange(2 * count)
        definitions = Affine(sides[defined].matrix - slacks.matrix, sides.constant[defined])
        order[defined] = 2 * count + np.arange(len(defined))
        sides = Affine.stack(sides, slacks)[order]
        halves = np.split(np.arange(2 * count), 2)
        products = builder.add("prod", [sides[half] for half in halves], np.zeros(count, np.intp))
        weighted = np.flatnonzero(weights)
        plain = np.flatnonzero(weights == 0)
        self.sides = sides[np.append(plain, count + plain)].cut(self.n)
        added = lifted(equations), definitions, products[weighted].minus(weights[weighted])
        zeros = np.zeros(sum(map(len, added)))
        constraints = replace(model.constraints, body=lifted(model.constraints.body)).followed_by(
            Constraints(Affine.stack(*added), zeros, zeros, lambda _: "a pair")
        )
        self.tape, (self.objective, self.products, body) = without_repeats(
            builder.finish(), lifted(model.objective.row), products[plain], constraints.body
        )
        self.lower, upper = _bounds(model, sides.cut(self.n), self.tape)
        self.upper = np.maximum(self.lower, upper)
        self.has_crossed_bounds = not np.allclose(self.upper, upper, rtol=1e-9, atol=1e-12)
        self.offset = float(self.objective.constant[0])
        """The objective's constant term, before any rewriting by strong duality."""
        # The products come from no operation of the model, and no message needs these names.
        self.tape.describe = str
        self.constraints = replace(constraints, body=body)

    def apply(self, z: Vector) -> Vector:
        """The point within the bounds that is nearest to z and to the values of its sides."""
        n = self.model.n
        z = np.clip(z, self.lower[:n], self.upper[:n])
        point = self.model.extend(z)
        with np.errstate(all="ignore"):
            excess = np.maximum(-self._boxes(point), 0.0)
            slacks = self._definitions(np.concatenate([z, excess, point[n:]]))
        x = np.nan_to_num(np.concatenate([z, excess, slacks]), posinf=0.0, neginf=0.0)
        return np.clip(x, self.lower, self.upper)

    def invert(self, x: Vector) -> Vector:
        return x[: self.model.n]

    def value(self, x: Vector) -> float:
        with np.errstate(all="ignore"):
            return float(self.objective(self.tape.extend(x))[0])

    def distances(self, x: Vector) -> Vector:
        """A row of the first sides, and a row of the second."""
        return self.sides(x).reshape(2, -1)

    def pair_errors(self, x: Vector) -> Vector:
        """The smaller side of each pair."""
        return self.distances(x).min(axis=0)

    @property
    def binaries(self) -> Indices:
        integers = self.integers
        return integers[(self.lower[integers] >= 0) & (self.upper[integers] <= 1)]

    @cached_property
    def equations(self) -> Affine:
        """The rows that must be zero, if the constraints are linear."""
        rows = np.flatnonzero(self.constraints.is_equation)
        return self.constraints.body[rows].minus(self.constraints.lower[rows]).cut(self.n)

    @cached_property
    def quadratic(self) -> patterns.Quadratic | None:
        """The objective, if it is at most quadratic and the constraints are linear."""
        if self.constraints.body.reaches(self.n).any():
            return None
        form, others = patterns.quadratic_part(self.tape, self.objective)
        return None if others.size else form

    @cached_property
    def scales(self) -> Vector:
        """Powers of two near the variables' sizes, as far as the linear terms and the limits show.

        An absolute tolerance is too loose on too large a scale, so these err on the small side.
        """
        body = self.constraints.body.cut(self.n)
        limits = self.constraints
        ends = np.where(np.isfinite(limits.lower), limits.lower, limits.upper) - body.constant
        rows = sp.hstack([body.matrix, np.nan_to_num(ends, posinf=0.0)[:, None]])
        fitted = symmetric_scales(sp.block_array([[None, rows.T], [rows, None]]))
        scales = fitted[: self.n] / fitted[self.n]
        reach = np.fmax(-self.lower, self.upper)
        scales = np.minimum(scales, np.where(reach > 0, reach, np.inf))
        scales = np.minimum(scales, np.maximum(scales / _ORDINARY, 1.0))
        scales[self.integers] = 1.0
        return np.exp2(np.log2(scales).round())

    def largest_term(self, form: patterns.Quadratic) -> float:
        """At a point whose entries have the sizes `scales`."""
        scaling = sp.diags_array(self.scales)
        terms = np.append(form.cost * self.scales, (scaling @ form.hessian @ scaling).data)
        return float(np.abs(terms).max(initial=0.0))

    def smaller_sides(self, x: Vector) -> Mask:
        """For each side, whether it is the one of its pair to be zero on the branch nearest x."""
        variable, ends = self.zeros_of_sides
        is_possible = (self.lower[variable] <= ends) & (ends <= self.upper[variable])
        first, second = np.where(is_possible, self.sides(x), np.inf).reshape(2, -1)
        return np.append(first <= second, first > second)

    def bounds_with(self, zero: Mask, x: Vector | None = None) -> tuple[Vector, Vector]:
        """The bounds that fix these sides at zero, and any integers at the values nearest x."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        variable, ends = self.zeros_of_sides
        lower[variable[zero]] = upper[variable[zero]] = ends[zero]
        if x is not None:
            lower[self.integers] = upper[self.integers] = x[self.integers].round()
        return lower, upper

    def onto_branch(self, x: Vector) -> Vector:
        """The point with the smaller side of each pair at exactly zero, and whole integers."""
        return x.clip(*self.bounds_with(self.smaller_sides(x), x))

    @cached_property
    def zeros_of_sides(self) -> tuple[Indices, Vector]:
        """Each side's variable, and the value at which that makes it zero."""
        variable, coefficient = self.sides.bare()
        return variable, -self.sides.constant / coefficient + 0.0

    def program(
        self, lower: Vector, upper: Vector, penalty: float = 0.0, most_product: float | None = None
    ) -> Model:
        """The smooth program without the pairs, whose products are penalised or limited instead."""
        objective = self.objective
        constraints = self.constraints
        count = len(self.products)
        if penalty:
            total = sp.csr_array(np.full((1, count), penalty)) @ self.products.matrix
            objective = Affine(objective.matrix + total, objective.constant)
        if most_product is not None:
            limits = np.full(count, -np.inf), np.full(count, most_product)
            constraints = constraints.followed_by(Constraints(self.products, *limits, str))
        free = np.full(len(self.tape), np.inf)
        name = self.model.variables.name
        variables = Variables(
            np.append(lower, -free),
            np.append(upper, free),
            lambda j: name(j) if j < self.model.n else "the side of a pair",
        )
        objective_record = replace(self._objective, row=objective, is_placeholder=False)
        program = Model(
            variables,
            Complementarities.none(len(variables)),
            constraints,
            self.tape,
            objective_record,
        )
        return with_constants(program, self.integers[(lower == upper)[self.integers]], lower)


def with_constants(model: Model, variables: Indices, x: Vector) -> Model:
    """The model with the linear terms of these variables as numbers, at their values in x.

    Tolerances are relative to a row's terms. In a <= b + M(1 - y) at y = 1, those of M cancel, and
    must not excuse an error in a and b.
    """
    if not variables.size:
        return model

    def split(rows: Affine) -> tuple[Affine, Vector]:
        """The rest of each row, and the numbers that are taken out of it."""
        terms = rows.matrix[:, variables]
        numbers = np.where(np.diff(terms.indptr), rows.constant + terms @ x[variables], 0.0)
        is_kept = ~np.isin(np.arange(rows.matrix.shape[1]), variables)
        constant = np.where(np.diff(terms.indptr), 0.0, rows.constant)
        return Affine(rows.matrix @ sp.diags_array(1.0 * is_kept), constant), numbers

    limits = model.constraints
    body, numbers = split(limits.body)
    limits = replace(limits, body=body, lower=limits.lower - numbers, upper=limits.upper - numbers)
    pairs = model.pairs
    first, numbers = split(pairs.first)
    pairs = replace(pairs, first=first, lower=pairs.lower - numbers, upper=pairs.upper - numbers)
    second, numbers = split(pairs.second)
    return replace(model, constraints=limits, pairs=replace(pairs, second=second.minus(-numbers)))


def _one_limit_each(pairs: Complementarities, n: int) -> tuple[Affine, Vector, Affine, Indices]:
    """Nonnegative sides, the first ones and then the second, and the weights of their pairs; the
    rows that must be zero; and the pairs with two limits.

    For each of those, the sides have a new variable v after the n old ones, in

        0 <= first - lower ⟂ second + v >= 0,    0 <= upper - first ⟂ v >= 0.
    """
    has_room = pairs.lower < pairs.upper
    has_lower, has_upper = (np.isfinite(limit) & has_room for limit in (pairs.lower, pairs.upper))
    low, high, boxes = map(np.flatnonzero, (has_lower, has_upper, has_lower & has_upper))
    first, second = (side.widened(n, len(boxes)) for side in (pairs.first, pairs.second))
    excess = sp.csr_array(
        (np.ones(len(boxes)), (boxes, n + np.arange(len(boxes)))), second.matrix.shape
    )
    negated = second.times(np.where(has_lower, 0.0, -1.0))
    sides = Affine.stack(
        first[low].minus(pairs.lower[low]),
        first[high].minus(pairs.upper[high]).times(-np.ones(len(high))),
        Affine(second.matrix + excess, second.constant)[low],
        Affine(negated.matrix + excess, negated.constant)[high],
    )
    free = np.flatnonzero(has_room & ~has_lower & ~has_upper)
    pinned = np.flatnonzero(~has_room)
    equations = Affine.stack(pairs.second[free], pairs.first[pinned].minus(pairs.lower[pinned]))
    return sides, pairs.weights[np.append(low, high)], equations, boxes


def _bounds(model: Model, sides: Affine, tape: Tape) -> tuple[Vector, Vector]:
    """The declared bounds, tightened so that the sides are nonnegative and the roots defined.

    An interior-point method reaches the edge of a root's domain only if it knows that as a bound.
    """
    n = sides.matrix.shape[1]
    free = np.full(n - model.n, np.inf)
    zeros = np.zeros(len(sides))
    lower = np.append(model.variables.lower[: model.n], -free)
    upper = np.append(model.variables.upper[: model.n], free)
    variable = sides.bare()[0]
    low, high = sides.bounds(zeros, zeros + np.inf)
    np.maximum.at(lower, variable, low)
    np.minimum.at(upper, variable, high)
    low, high = domain_of_roots(tape)
    return np.maximum(lower, low), np.minimum(upper, high)
