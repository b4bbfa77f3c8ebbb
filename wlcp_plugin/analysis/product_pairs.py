"""The pairs of a sum of products, or of a strong-duality row, as functions of the inputs.

Each factor is the slack of a constraint or a bound, and changes with the inputs as that slack does.
The row itself is left out. Its gradient depends on those of its pairs only at an exact solution, so
rounding would make it hide that a solution is not unique.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from wlcp_plugin.analysis.perturbation import Perturbed, Ranges
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.signs import LinearRows

# A factor that was multiplied out has the rounding of its factorisation.
_SAME = 1e-10
# The inputs move by this share: far above that, and too little to change a sign.
_MOVE = 1e-5
_ADVICE = "Write each condition with complements(), or as an equation of its own, a * b == 0."


def sums_among(formulation: Formulation) -> Indices:
    """The products whose row has several. A row with just one is differentiated as an equation."""
    rows = formulation.product_rows
    return np.flatnonzero(np.bincount(rows)[rows] > 1)


def nearby_values(values: Vector) -> Vector:
    """Values of the inputs at which no two numbers of the model are equal by chance."""
    sizes = np.where(values == 0, 1.0, np.abs(values))
    return values + _MOVE * sizes * np.random.default_rng(0).uniform(1.0, 2.0, len(values))


def with_pairs_of_sums(
    conditions: Perturbed, constraints: Ranges, formulation: Formulation, nearby: Formulation
) -> Perturbed:
    """Add the pairs of the sums, as they are found in the formulation at `nearby_values`."""
    source = nearby.source
    terms = sums_among(formulation)
    rows = formulation.product_rows[terms]
    has_same_rows = np.array_equal(formulation.product_rows, nearby.product_rows)
    if not (has_same_rows and source.n == formulation.source.n):
        changed = np.setdiff1d(rows, nearby.product_rows)
        name = source.constraints.name(int((changed if changed.size else rows)[0]))
        raise ModelError(
            f"{name} stands for complementarity conditions, but not for the same ones once the "
            f"inputs change, so sensitivities cannot differentiate it. {_ADVICE}"
        )
    pairs = nearby.with_dropped_pairs.pairs[len(source.pairs) + terms]
    factors = Affine.stack(pairs.first, pairs.second)
    known = LinearRows.of(source.constraints_and_bounds(), source.n)
    matches = _matching_slacks(factors, known.slacks)
    is_constant = factors.lengths == 0
    unmatched = np.tile(rows, 2)[(matches < 0) & ~is_constant]
    if unmatched.size:
        raise ModelError(
            f"{source.constraints.name(int(unmatched[0]))} has a factor that is the slack of no "
            f"single constraint or bound, so sensitivities cannot differentiate it. {_ADVICE}"
        )

    def constants(values: Vector) -> Affine:
        return Affine.adopt(csr.empty(len(values), constraints.body.matrix.shape[1]), values)

    limits = Ranges(*map(Affine.stack, constraints, conditions.bounds)).select(known.sources)
    slacks = limits.gap(known.signs)
    chosen = np.where(is_constant, len(slacks) + np.arange(len(factors)), matches)
    sides = Affine.stack(slacks, constants(factors.constant))
    of_first, of_second = np.split(chosen, 2)
    first = Ranges(sides[of_first], constants(pairs.lower), constants(pairs.upper))
    count = len(conditions.second)
    return replace(
        conditions,
        first=Ranges(*map(Affine.stack, conditions.first, first)),
        second=Affine.stack(conditions.second, sides[of_second]),
        weights=Affine.stack(conditions.weights, constants(pairs.weights)),
        pair_name=lambda k: conditions.pair_name(k) if k < count else pairs.name(k - count),
        product_pairs=len(pairs),
    )


def _matching_slacks(factors: Affine, slacks: Affine) -> Indices:
    """For each factor, the first slack of which it is a positive multiple, or -1."""
    by_variables = defaultdict(list)
    for k in range(len(slacks)):
        variables, numbers = _normalised(slacks, k)
        by_variables[variables].append((k, numbers))
    matches = np.full(len(factors), -1)
    for i in np.flatnonzero(factors.lengths).tolist():
        variables, numbers = _normalised(factors, i)
        same = (k for k, other in by_variables[variables] if np.allclose(numbers, other, _SAME, 0))
        matches[i] = next(same, -1)
    return matches


def _normalised(rows: Affine, k: int) -> tuple[tuple[int, ...], Vector]:
    """A row's variables in order, and its numbers as shares of its largest coefficient."""
    matrix = rows.matrix
    entries = np.arange(matrix.indptr[k], matrix.indptr[k + 1])
    entries = entries[matrix.indices[entries].argsort()]
    coefficients = matrix.data[entries]
    numbers = np.append(coefficients, rows.constant[k]) / np.abs(coefficients).max()
    return tuple(matrix.indices[entries].tolist()), numbers
