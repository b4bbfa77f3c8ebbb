"""Equilibration: the problem in units where its entries, and its solution, are of order 1."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from wlcp_plugin.backends.pc import settings
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import (
    Indices,
    Mask,
    Matrix,
    Vector,
    absolute,
    largest,
    with_short_indices,
)
from wlcp_plugin.core.equations import align_equations
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.linalg.balance import balancing_scales, equilibrating_scales, two_sided_scales
from wlcp_plugin.linalg.matrices import (
    as_csr,
    best_storage,
    multiply,
    multiply_transposed,
    row_maxima,
    scaled,
    smallest,
    storage_for_solving,
    stored_values,
    take_rows,
    transposed,
)
from wlcp_plugin.linalg.symmetry import symmetrizer


class ScaledProblem:
    """The WLCP in the unknowns x / columns, with its rows multiplied by `rows`.

    The column scales are powers of two, so that a variable at its bound maps back exactly.
    """

    def __init__(self, problem: WLCP) -> None:
        self.n = problem.n
        self.free = np.isinf(problem.lower) & np.isinf(problem.upper)
        M = best_storage(problem.M)
        q = problem.q
        self._order, signs = align_equations(M, self.free)
        if np.count_nonzero((self._order != np.arange(self.n)) | (signs < 0)):
            q = signs * q[self._order]
            M = scaled(take_rows(M, self._order), signs, np.ones(self.n))
        symmetric = symmetrizer(M)
        nearest = np.minimum(np.maximum(0.0, problem.lower), problem.upper)
        slack = q + multiply(M, nearest)
        magnitudes = absolute(M)
        if symmetric is None and _has_unsymmetric_pattern(magnitudes):
            rows, self._columns = two_sided_scales(magnitudes, np.abs(slack))
        else:
            rows, self._columns = _symmetric_scales(problem, magnitudes, symmetric, slack, nearest)
        self.weighted = problem.weights.nonzero()[0]
        if self.weighted.size:
            _scale_isolated(problem, magnitudes, np.abs(q), rows, self._columns)
        balance = rows / self._columns
        self.balance = balance
        self.rows = rows * signs
        self.M: Matrix = storage_for_solving(scaled(M, rows, self._columns))
        self.magnitudes: Matrix = absolute(self.M)
        self.row_scales = None if symmetric is None else symmetric / balance * balance[0]
        """The r for which diag(r) @ M is symmetric, if there is one."""
        self.q = rows * q
        self.weights = balance * problem.weights
        self.lower = self.scaled_point(problem.lower)
        self.upper = self.scaled_point(problem.upper)
        self.nearest = self.scaled_point(nearest)
        """The point within the bounds that is nearest to zero."""
        self.fixed = self.lower == self.upper
        self.base_size = 1.0 + np.abs(self.q)

    def update(self, problem: WLCP) -> None:
        """Take other data, in the same scales."""
        M = take_rows(storage_for_solving(problem.M), self._order)
        self.M = scaled(M, self.rows, self._columns)
        self.q = self.scaled_slack(problem.q)
        self.magnitudes = absolute(self.M)
        self.base_size = 1.0 + np.abs(self.q)

    def scaled_slack(self, s: Vector) -> Vector:
        return self.rows * s[self._order]

    def scaled_point(self, x: Vector) -> Vector:
        return x / self._columns

    def scaled_start(self, x0: Vector) -> Vector:
        return self.clip(self.scaled_point(x0))

    def start(self, x0: Vector | None) -> tuple[Vector | None, bool]:
        """Return the user's start, unless it is the same as none, and whether it is promising."""
        x = self.nearest if x0 is None else self.scaled_start(x0)
        if not np.count_nonzero(x != self.nearest):
            return None, False
        s = self.slack(x)
        at_zero = np.abs(self.slack(self.nearest)) + np.sqrt(self.weights)
        s[self.weighted] -= self.weights[self.weighted] / self.weighted_distances(x)
        errors = np.minimum(np.abs(x - self.clip(x - s)), settings.START_MAX_ROW_ERROR)
        at_zero = np.minimum(at_zero, settings.START_MAX_ROW_ERROR)
        return x, is_promising(errors, at_zero, self.M.diagonal() * ~self.free)

    def original_point(self, x: Vector) -> Vector:
        return self.clip(x) * self._columns

    def original_multipliers(self, y: Vector) -> Vector:
        original = np.empty(self.n)
        original[self._order] = y * self.rows
        return original / max(np.abs(original).max(), np.finfo(np.float64).tiny)

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def slack(self, x: Vector) -> Vector:
        return multiply(self.M, x) + self.q

    def size(self, x: Vector) -> Vector:
        """Return the size of the terms in each row, against which its error is measured."""
        return self.base_size + multiply(self.magnitudes, np.abs(x))

    def strongly_active(self, level: float) -> Mask:
        """Mark the unweighted variables that are active at `nearest` by a slack above `level`."""
        s = self.slack(self.nearest)
        on_bound = self.nearest == np.where(s > 0, self.lower, self.upper)
        return on_bound & (np.abs(s) > level) & (self.weights == 0)

    def weighted_distances(self, x: Vector) -> Vector:
        """Return each weighted variable minus its one bound, which may be an upper one."""
        lower = self.lower[self.weighted]
        return x[self.weighted] - np.where(np.isfinite(lower), lower, self.upper[self.weighted])


def is_promising(errors: Vector, at_zero: Vector, diagonal: Vector) -> bool:
    """Whether the start's errors are small relative to the slacks `at_zero`.

    A negative diagonal shows that the problem is not monotone. It may then have several solutions,
    of which the start chooses one, so any start is followed.
    """
    excess = np.abs(errors) - settings.START_MAX_ERROR_SHARE * np.abs(at_zero)
    return bool(smallest(diagonal) < 0 or np.add.reduce(excess) <= 0)


def _symmetric_scales(
    problem: WLCP, magnitudes: Matrix, symmetric: Vector | None, slack: Vector, nearest: Vector
) -> tuple[Vector, Vector]:
    """Find row and column scales that make |M| nearly symmetric and keep M monotone if it is."""
    balance = balancing_scales(magnitudes, symmetric)
    columns = equilibrating_scales(magnitudes, balance)
    sizes = _SolutionScale(problem, slack, nearest, balance)
    if symmetric is not None and smallest(symmetric) < 0:
        for _ in range(settings.SCALING_MAX_BLOCK_PASSES):
            factors = sizes.block_units(magnitudes, columns, symmetric > 0)
            if factors is None:
                break
            columns = equilibrating_scales(magnitudes, balance, columns * factors)
    unit = sizes.units(magnitudes, columns, is_symmetric=symmetric is not None)
    return columns * balance / unit, columns * unit


def _scale_isolated(
    problem: WLCP, magnitudes: Matrix, constants: Vector, rows: Vector, columns: Vector
) -> None:
    """Bring a weighted variable with an empty row and column, and its slack, near 1."""
    ones = np.ones(problem.n)
    alone = (multiply(magnitudes, ones) == 0) & (problem.weights > 0) & (constants > 0)
    if alone.any():
        alone &= multiply_transposed(magnitudes, ones) == 0
        rows[alone] = 1 / constants[alone]
        columns[alone] = np.exp2(np.rint(np.log2(problem.weights[alone] / constants[alone])))


def _has_unsymmetric_pattern(magnitudes: Matrix) -> bool:
    """Whether the patterns of M and M' differ much, as when equations have been combined."""
    differences = 2 * len(one_sided_entries(magnitudes)[0])
    present = np.count_nonzero(stored_values(magnitudes))
    return bool(differences > settings.SCALING_MAX_UNSYMMETRIC_SHARE * present)


def one_sided_entries(magnitudes: Matrix) -> tuple[Indices, Indices]:
    """Return the i and j for which M[j, i] is zero, and M[i, j] is not even negligible."""
    transpose = transposed(magnitudes)
    ones = np.ones(magnitudes.shape[0])
    if isinstance(magnitudes, np.ndarray):
        rows, columns = ((magnitudes > 0) & (transpose == 0)).nonzero()
        sizes = magnitudes[rows, columns]
    else:
        positions = csr.with_values(magnitudes, np.arange(len(magnitudes.data)))
        is_alone = np.ones(len(magnitudes.data), dtype=bool)
        is_alone[csr.shared_entries(positions, transpose)[0].data] = False
        rows = csr.entry_rows(magnitudes)[is_alone]
        columns = magnitudes.indices[is_alone]
        sizes = magnitudes.data[is_alone]
    others = np.minimum(row_maxima(magnitudes, ones)[rows], row_maxima(transpose, ones)[columns])
    counts = sizes > settings.SCALING_NEGLIGIBLE_ENTRY * others
    return rows[counts], columns[counts]


class _SolutionScale:
    """Estimates the solution's size from the weights, the bounds and the slacks at `nearest`.

    Equilibrating the matrix leaves that size open.
    """

    def __init__(self, problem: WLCP, slack: Vector, nearest: Vector, balance: Vector) -> None:
        self._balance = balance
        self._slack = np.abs(slack) * balance
        self._roots = np.sqrt(problem.weights * balance)
        self._holds = nearest == np.where(slack > 0, problem.lower, problem.upper)
        self._widths = problem.upper - problem.lower

    def units(self, magnitudes: Matrix, columns: Vector, is_symmetric: bool) -> Vector | float:
        """Find a factor of the column scales for each independent part, to bring x near 1."""
        sizes = np.maximum(columns * self._slack, self._roots)
        violations = np.where(self._holds, self._roots, sizes)
        common = _typical(sizes, violations) or 1.0
        if isinstance(magnitudes, np.ndarray) and magnitudes[0].all():
            return _power_of_two(common)
        # In a symmetric pattern, the strong components are the same, and need no transpose.
        graph = with_short_indices(as_csr(magnitudes))
        count, part = connected_components(graph, directed=is_symmetric, connection="strong")
        if count == 1:
            return _power_of_two(common)
        worst = np.zeros(count)
        np.maximum.at(worst, part, violations)
        # A part in which every row holds needs no unit but to keep its slacks modest.
        ceiling = settings.SCALING_REMOTE_SIZE * np.where(worst > 0, worst, common)[part]
        floor = np.maximum(settings.SCALING_NEGLIGIBLE_SIZE * worst[part], ROUNDING * common)
        counted = np.flatnonzero((sizes > floor) & (sizes <= ceiling))
        counted = counted[np.lexsort((sizes[counted], part[counted]))]
        members = np.bincount(part[counted], minlength=count)
        middles = csr.pointers_of(members)[:-1] + members // 2
        medians = np.full(count, common)
        medians[members > 0] = sizes[counted[middles[members > 0]]]
        return np.exp2(np.floor(np.log2(medians)))[part]

    def block_units(self, magnitudes: Matrix, columns: Vector, first: Mask) -> Vector | None:
        """Find factors that bring two blocks, such as prices and quantities, near each other.

        Scaling one block up and the other down leaves the entries between them as they are, so
        the matrix cannot tell that prices are in millionths. The answer is None unless even the
        low estimate of one block is far above the high estimate of the other.
        """
        one = self._block_range(columns, first)
        other = self._block_range(columns, ~first)
        # A block's own entries pass its size on to its slacks, which the other block must match.
        slacks_of_one = self._own_entries(magnitudes, columns, first) * one
        slacks_of_other = self._own_entries(magnitudes, columns, ~first) * other
        one = np.maximum(one, slacks_of_other)
        other = np.maximum(other, slacks_of_one)
        # If only one block has an estimate, the other follows from x·s = weight.
        root = _median(self._roots)
        if root and one.any() and not other.any():
            other = root**2 / one[::-1]
        elif root and other.any() and not one.any():
            one = root**2 / other[::-1]
        excess = 1.0
        if one.all() and other.all():
            excess = max(1.0, one[0] / other[1]) / max(1.0, other[0] / one[1])
        if 1 / settings.SCALING_MAX_BLOCK_RATIO < excess < settings.SCALING_MAX_BLOCK_RATIO:
            return None
        factor = _power_of_two(math.sqrt(excess))
        return np.where(first, factor, 1 / factor)

    def _own_entries(self, magnitudes: Matrix, columns: Vector, block: Mask) -> float:
        """Return the typical size of the scaled entries whose row and column are in the block."""
        return _median((columns * self._balance * row_maxima(magnitudes, columns * block))[block])

    def _block_range(self, columns: Vector, block: Mask) -> Vector:
        """Return a low and a high size for a block, from its bounds and the other's constants."""
        sizes = (columns * self._slack)[~block]
        is_boxed = block & (self._widths < settings.SCALING_INFINITE_WIDTH)
        widths = _median((self._widths / columns)[is_boxed])
        violations = sizes * ~self._holds[~block]
        typical = _typical(sizes, violations) or widths
        high = max(typical, widths, _median(sizes))
        if violations.any() or not sizes.any():
            return np.array([typical, high])
        # These constants are costs. Their median may be a penalty that is seldom paid, such as the
        # value of lost load at every bus and hour, and their minimum that of a unit which never
        # sets a price. The prices lie between, so the low size is the geometric mean of the two.
        costs = sizes[sizes > settings.SCALING_NEGLIGIBLE_SIZE * high]
        least = costs.min(initial=typical)
        return np.array([math.sqrt(least * typical), high])


def _typical(sizes: Vector, violations: Vector) -> float:
    """Return the median of the sizes that are neither negligible nor remote."""
    worst = largest(violations) or sizes.min(initial=np.inf, where=sizes > 0)
    floor = settings.SCALING_NEGLIGIBLE_SIZE * worst
    ceiling = settings.SCALING_REMOTE_SIZE * worst
    return _median(sizes[(sizes > floor) & (sizes <= ceiling)])


def _median(sizes: Vector) -> float:
    """Return the median of the positive sizes, or 0 if there are none."""
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return 0.0
    middle = len(sizes) // 2
    sizes.partition(middle)
    return sizes.item(middle)


def _power_of_two(value: float) -> float:
    return math.ldexp(1.0, math.frexp(value)[1] - 1)
