"""Find the constraints that set products of nonnegative linear factors to zero.

A sum of such products is at most zero just if each product is zero. A row is taken as it was
written, or as one product that was multiplied out, or else as `strong_duality` finds it. Each sign
must be proved from the model's bounds and linear rows.
"""

from collections import Counter
from functools import cached_property

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.matching import connected_parts
from wlcp_plugin.expressions import quadratics
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.quadratics import Products
from wlcp_plugin.formulation.signs import (
    LinearRows,
    implied_bounds,
    least_values,
    proved_signs,
)
from wlcp_plugin.formulation.slacks import ONE, Factor, Slacks
from wlcp_plugin.formulation.strong_duality import products_of
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints
from wlcp_plugin.model.residuals import undefined_rows

# A row is factorised as a dense matrix, so its size is limited.
_MAX_MONOMIALS = 5000
# A duality gap has a few monomials for each entry of the linear rows. A much longer row is none.
_MAX_MONOMIALS_PER_ENTRY = 20
# The longest rows are searched first. After so many more failures than successes, the rest are
# taken to be ordinary constraints too.
_MAX_FAILURES = 10
# Rows of one length are mostly one constraint over an index, so fewer failures speak for them all.
_MAX_FAILURES_OF_A_LENGTH = 2


class ProductRows:
    """Finds the constraints of a model that mean pairs. Each kind is sought only when asked for.

    In each result, the `rows` are numbers of constraints, and both factors are nonnegative.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @cached_property
    def in_equations(self) -> Products | None:
        """The equations that set one product to zero. As pairs, they leave the count as it is."""
        tape = self._model.tape
        limits = self._model.constraints
        if not (tape and self._quadratic.size):
            return None
        # Every equilibrium comes here, so most rows must be passed over cheaply. Multiplied out,
        # (x - a)(y - b) has no other variable, and has a constant only if it has both linear terms.
        is_other = np.arange(len(self._model.variables)) < tape.n
        is_other[tape.variables] = False
        is_candidate = limits.is_equation & (csr.marks(limits.body.matrix) @ is_other == 0)
        is_candidate &= (limits.body.constant == limits.lower) | (limits.body.lengths > 2)
        numbers = self._quadratic[is_candidate[self._quadratic]]
        if not numbers.size:
            return None
        terms = self._terms(numbers, limits.lower)
        is_single = np.bincount(terms.rows)[terms.rows] == 1
        if not is_single.any():
            return None
        singles = terms.select(np.flatnonzero(is_single))
        return self._joined([self._signed(singles, numbers, 1.0, -1.0)])

    @cached_property
    def in_quadratic_rows(self) -> Products | None:
        """Those, and the inequalities, sums and strong-duality rows, which add conditions."""
        limits = self._model.constraints
        left = self._quadratic
        parts: list[Products] = []
        for sign, limit in ((1.0, limits.upper), (-1.0, limits.lower)):
            numbers = left[np.isfinite(limit[left])]
            if numbers.size:
                parts.append(self._signed(self._terms(numbers, limit), numbers, sign))
                left = np.setdiff1d(left, parts[-1].rows)
        return self._joined([*parts, *self._searched(left)])

    @cached_property
    def in_any_rows(self) -> Products | None:
        """Those, and strong-duality rows that are linear, as when the leader's choice is fixed."""
        if self._model.tape is None:
            return None
        quadratic = self.in_quadratic_rows
        limits = self._model.constraints
        body = limits.body
        is_linear = (body.lengths > 1) & ~body.reaches(self._model.n) & ~undefined_rows(body)
        is_candidate = is_linear & (limits.lower <= limits.upper)
        if quadratic is None:
            return self._joined(self._searched(np.flatnonzero(is_candidate)))
        is_paired = np.zeros(len(self._model.variables))
        is_paired[Affine.stack(quadratic.first, quadratic.second).matrix.indices] = 1.0
        is_candidate &= csr.marks(body.matrix) @ is_paired == 0
        return self._joined([quadratic, *self._searched(np.flatnonzero(is_candidate))])

    @cached_property
    def _quadratic(self) -> Indices:
        """The quadratic constraints whose limits are in order."""
        tape = self._model.tape
        limits = self._model.constraints
        if not (tape and len(limits.body)):
            return np.zeros(0, dtype=np.intp)
        is_quadratic = quadratics.are_quadratic(tape, limits.body)
        return np.flatnonzero(is_quadratic & (limits.lower <= limits.upper))

    @cached_property
    def _known(self) -> Constraints:
        """The constraints that hold at any solution. The model's own come first."""
        model = self._model
        if model.agents is None:
            return model.constraints
        return model.constraints.followed_by(model.agents.constraints)

    @cached_property
    def _bounds(self) -> tuple[Vector, Vector]:
        return implied_bounds(self._model.variables, certain_pairs(self._model), self._known)

    @cached_property
    def _linear_rows(self) -> LinearRows:
        return LinearRows.of(self._known, self._model.n)

    @cached_property
    def _slacks(self) -> Slacks:
        model = self._model
        # The rows on one variable are among the slacks, so these bounds leave them out.
        no_rows = model.constraints[np.zeros(0, dtype=np.intp)]
        bounds = implied_bounds(model.variables, certain_pairs(model), no_rows)
        return Slacks(self._linear_rows, *bounds)

    def _written(self, numbers: Indices, limit: Vector) -> Products:
        """The terms of these constraints less their limits. Its `rows` are places in `numbers`."""
        assert self._model.tape is not None
        rows = self._model.constraints.body[numbers].minus(limit[numbers])
        return quadratics.as_products(self._model.tape, rows)

    def _terms(self, numbers: Indices, limit: Vector) -> Products:
        """The same, with one term for each row that is a product multiplied out."""
        terms = self._written(numbers, limit)
        is_sum = np.bincount(terms.rows) > 1
        if not is_sum.any():
            return terms
        with np.errstate(all="ignore"):
            is_sum &= quadratics.may_factorise(terms, len(numbers))
        if not is_sum.any():
            return terms
        is_small = quadratics.monomial_counts(terms, len(numbers)) <= _MAX_MONOMIALS
        sums = np.flatnonzero(is_sum & is_small)
        factors = map(quadratics.factorised, quadratics.multiplied_out(terms, sums))
        found = [
            (row, pair)
            for row, pair in zip(sums.tolist(), factors, strict=True)
            if pair is not None
        ]
        products = self._from_factors([row for row, _ in found], [pair for _, pair in found])
        others = np.flatnonzero(~np.isin(terms.rows, products.rows))
        return Products.stack(terms.select(others), products)

    def _signed(self, terms: Products, numbers: Indices, *signs: float) -> Products:
        """The rows of which every term is proved to have the same one of these signs."""
        count = len(terms.rows)
        factors = Affine.stack(terms.first, terms.second)
        with np.errstate(all="ignore"):
            proofs = proved_signs(factors, *self._bounds, self._linear_rows)
        # A constant term may be a weight or a tolerance, so its row stays as it is.
        is_usable = terms.first.lengths + terms.second.lengths > 0
        is_usable &= ~(undefined_rows(terms.first) | undefined_rows(terms.second))
        is_plus, is_minus = (proof.reshape(2, count) & is_usable for proof in proofs)
        of_first, of_second = np.zeros((2, count))
        for sign in signs:
            is_like = is_plus[1] if sign > 0 else is_minus[1]
            is_unlike = is_minus[1] if sign > 0 else is_plus[1]
            first = np.where(is_plus[0] & is_like, 1.0, np.where(is_minus[0] & is_unlike, -1.0, 0))
            is_whole = np.bincount(terms.rows, first == 0)[terms.rows] == 0
            of_first[is_whole] = first[is_whole]
            of_second[is_whole] = sign * first[is_whole]
        first_factors = terms.first.times(of_first)
        found = Products(numbers[terms.rows], first_factors, terms.second.times(of_second))
        return found.select(np.flatnonzero(of_first))

    def _searched(self, numbers: Indices) -> list[Products]:
        """The strong-duality rows among these, and the sums of products that are multiplied out."""
        if not numbers.size:
            return []
        body = self._model.constraints.body
        rows: list[int] = []
        products: list[tuple[Factor, Factor]] = []
        paired: set[int] = set()
        lengths = body.lengths
        failures: Counter[int] = Counter()  # Less the successes, by the length of the row.
        for row in numbers[np.argsort(-lengths[numbers], kind="stable")].tolist():
            if failures[lengths[row]] >= _MAX_FAILURES_OF_A_LENGTH:
                continue
            if row in self._quadratic:
                found = self._search(row, {row, *rows})
            elif paired.isdisjoint(body[np.array([row])].matrix.indices.tolist()):
                found = self._search_linear(row, {row, *rows})
            else:
                continue  # It is a primal or dual row of a follower whose gap has been found.
            paired.update(v for first, second in found for v in first | second)
            rows += [row] * len(found)
            products += found
            failures[lengths[row]] += -1 if found else 1
            if failures.total() >= _MAX_FAILURES:
                break
        return [self._from_factors(rows, products)]

    def _search_linear(self, row: int, replaced: set[int]) -> list[tuple[Factor, Factor]]:
        """Search a linear row only if it is the one link between two sets of rows, as a duality
        gap is between the primal rows and the dual rows."""
        linear = self._linear_rows
        others = linear.slacks[np.flatnonzero(linear.sources != row)]
        part_of_rows, part_of_variables = np.split(connected_parts(others.matrix)[1], [len(others)])
        variables = self._model.constraints.body[np.array([row])].matrix.indices
        if len(np.intersect1d(part_of_variables[variables], part_of_rows)) < 2:
            return []
        found = self._search(row, replaced)
        # A row that only holds variables at their bounds, or repeats another, has no product.
        has_product = any(first.keys() != {ONE} for first, _ in found)
        return found if has_product else []

    def _search(self, row: int, replaced: set[int]) -> list[tuple[Factor, Factor]]:
        """The factors of the products that one constraint means, or none."""
        limits = self._model.constraints
        entries = self._linear_rows.slacks.matrix.nnz + self._model.n
        for sign, limit in ((1.0, limits.upper), (-1.0, limits.lower)):
            if not np.isfinite(limit[row]):
                continue
            terms = self._written(np.array([row]), limit)
            if quadratics.monomial_counts(terms, 1)[0] > _MAX_MONOMIALS_PER_ENTRY * entries:
                continue
            (monomials,) = quadratics.multiplied_out(terms, np.zeros(1, dtype=np.intp))
            if not np.isfinite(monomials.coefficients).all():
                continue
            signed = monomials._replace(coefficients=sign * monomials.coefficients)
            found = products_of(signed, replaced, self._slacks)
            if found is not None:
                return found
        return []

    def _from_factors(self, rows: list[int], products: list[tuple[Factor, Factor]]) -> Products:
        width = len(self._model.variables)
        first = quadratics.from_coefficients([first for first, _ in products], width)
        second = quadratics.from_coefficients([second for _, second in products], width)
        return Products(np.array(rows, dtype=np.intp), first, second)

    def _joined(self, parts: list[Products]) -> Products | None:
        if not any(part.rows.size for part in parts):
            return None
        found = _with_linear_parts_split(Products.stack(*parts), *self._bounds)
        rows, first, second = found.select(found.rows.argsort(kind="stable"))
        return Products(rows, _as_sides(first, *self._bounds), _as_sides(second, *self._bounds))


def _with_linear_parts_split(products: Products, lower: Vector, upper: Vector) -> Products:
    """A linear term whose least value is zero holds each of its variables at a bound. That is one
    condition for each, as when several multipliers have slacks that are fixed and positive."""
    _, first, second = products
    is_linear = (first.lengths == 0) & (first.constant > 0) & (second.lengths > 1)
    is_split = is_linear & (least_values(second, lower, upper) == 0)
    if not is_split.any():
        return products
    split = products.select(np.flatnonzero(is_split))
    matrix = split.second.matrix
    terms = csr.entry_rows(matrix)
    bounds = np.where(matrix.data > 0, lower[matrix.indices], upper[matrix.indices])
    distances = Affine.of_columns(matrix.indices, matrix.shape[1]).minus(bounds).times(matrix.data)
    singles = Products(split.rows[terms], split.first[terms], distances)
    return Products.stack(products.select(np.flatnonzero(~is_split)), singles)


def _as_sides(factors: Affine, lower: Vector, upper: Vector) -> Affine:
    """Scale each factor so that 1 lies among its coefficients, since a product's own scale must not
    loosen the check. One that is a variable's distance from its bound becomes exactly that."""
    entries = factors.matrix.data
    rows = csr.entry_rows(factors.matrix)
    smallest = np.full(len(factors), np.inf)
    largest = np.zeros(len(factors))
    np.minimum.at(smallest, rows, np.abs(entries))
    np.maximum.at(largest, rows, np.abs(entries))
    scales = np.where(factors.lengths > 0, np.clip(1.0, smallest, largest), 1.0)
    sides = factors.with_numbers(entries / scales[rows], factors.constant / scales)
    variable, sign = sides.bare()
    is_distance = (variable >= 0) & (least_values(sides, lower, upper) == 0)
    bound = np.where(sign > 0, lower[variable], upper[variable])
    return Affine.adopt(sides.matrix, np.where(is_distance, -sign * bound, sides.constant) + 0.0)


def certain_pairs(model: Model) -> Complementarities:
    """The pairs that cannot drop out, whose limits therefore settle signs."""
    fixed = model.fixed_sides
    return model.pairs if fixed is None else model.pairs.without(fixed.numbers)
