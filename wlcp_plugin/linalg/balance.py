"""Diagonal scalings of a matrix.

| Function | Method | For |
|---|---|---|
| `balancing_scales` | Least squares on log(Mᵢⱼ / Mⱼᵢ) | Rows whose units hide a monotone matrix |
| `equilibrating_scales` | Ruiz, to powers of two | A WLCP, which must stay monotone |
| `equilibrated` | Ruiz, on [[0, A], [A', 0]], then exactly | The rank of a rectangular matrix |
| `symmetric_scales` | Ruiz, from geometric means | Results that no unit may change |
| `two_sided_scales` | Curtis and Reid | A WLCP with no symmetry |

The limit of Ruiz's iteration depends on the units that it starts from, which is why its three uses
are not interchangeable.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import absolute, largest
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.matrices import (
    Array,
    Matrix,
    as_csr,
    dot,
    largest_size,
    multiply,
    row_maxima,
    scaled,
    smallest,
    transposed,
)
from wlcp_plugin.linalg.sparse import sparse_factor

# Each pass of Ruiz's iteration about halves the logarithms of the norms, so twelve do for any range
# of floats. It stops sooner once all norms are within a factor of 1: a loose one for scales that
# are then rounded or finished, and otherwise a tight one.
_MAX_RUIZ_PASSES = 12
_LOOSE_FACTOR = 4.0
_TIGHT_FACTOR = 1.01
# Geometric means converge more slowly, as a pass reaches only a row's neighbours.
_GEOMETRIC_PASSES = 20

# Exact balance is kept if its scales span at most this factor, as it then cannot have compounded.
_MAX_EXACT_SPAN = 16
# Otherwise a few steps of conjugate gradients balance a row against its near neighbours. They stop
# once no scale would change by more than about 5%.
_MAX_BALANCING_STEPS = 20
_BALANCING_TOL = 0.05
# A change of scales has compounded if it spans this factor, and is smooth: the mean square of its
# differences between neighbours is below this share of its variance.
_MIN_COMPOUNDED_SPAN = 100
_MAX_COMPOUNDED_ROUGHNESS = 0.1

# Curtis and Reid's fit is rounded to powers of two, so conjugate gradients need not be accurate.
_MAX_FITTING_STEPS = 200
_FITTING_TOL = 1e-6
# Up to this many exponents, one factorisation is faster. Its regularisation is below that accuracy.
_MAX_FACTORED_ORDER = 600
_FITTING_REGULARIZATION = 1e-10
# With exponents up to this, a product of three scales stays finite.
_MAX_EXPONENT = 300


def balancing_scales(magnitudes: Matrix, symmetrizer: Array | None) -> Array:
    """Find positive row scales that make |M[i, j]| and |M[j, i]| nearly equal.

    They undo a scaling of the rows that hides a monotone matrix. Exact balance is not always
    wanted: along a convection term it compounds exponentially. So, unless M has the two-block
    form of an economic model, rows are balanced against their near neighbours only.
    """
    if symmetrizer is not None:
        exact = np.abs(symmetrizer)
        if smallest(symmetrizer) < 0 or largest(exact) <= _MAX_EXACT_SPAN * smallest(exact):
            return exact
    n = magnitudes.shape[0]
    sums = multiply(magnitudes, np.ones(n))
    by_sums = -np.log(np.where(sums > 0, sums, 1.0))
    logs = by_sums.copy()
    pattern, excess = _symmetric_entries(magnitudes)
    neighbours = multiply(pattern, np.ones(n))
    degree = np.maximum(neighbours, 1.0)
    # Conjugate gradients on the least-squares problem in the logarithms of the scales.
    residual = multiply(pattern, logs) - neighbours * logs - excess
    direction = np.zeros(n)
    previous = 1.0
    for _ in range(_MAX_BALANCING_STEPS):
        correction = residual / degree
        if largest_size(correction) < _BALANCING_TOL:
            break
        progress = dot(residual, correction)
        direction = correction + progress / previous * direction
        image = degree * direction - multiply(pattern, direction)
        step = progress / dot(direction, image)
        previous = progress
        logs += step * direction
        residual -= step * image
    if _compounds(logs - by_sums, pattern, degree):
        logs = by_sums
    return np.exp(logs - logs.mean())


def _compounds(change: Array, pattern: Matrix, degree: Array) -> bool:
    """Tell whether small changes between neighbours add up to decades across the problem."""
    if np.ptp(change) < math.log(_MIN_COMPOUNDED_SPAN):
        return False
    change = change - change.mean()
    roughness = 2 * dot(change, degree * change - multiply(pattern, change)) / degree.sum()
    return roughness < _MAX_COMPOUNDED_ROUGHNESS * dot(change, change) / len(change)


def _symmetric_entries(magnitudes: Matrix) -> tuple[Matrix, Array]:
    """Mark where M and M' are both nonzero, and sum log(M / M') there along each row."""
    if isinstance(magnitudes, np.ndarray):
        present = magnitudes > 0
        both = present & present.T
        logs = np.log(np.where(both, magnitudes, 1.0))
        return both.astype(np.float64), logs.sum(axis=1) - logs.sum(axis=0)
    own, opposite = csr.shared_entries(magnitudes, csr.transposed(magnitudes))
    rows = csr.entry_rows(own)
    sums = np.bincount(rows, np.log(own.data) - np.log(opposite.data), own.shape[0])
    return csr.with_values(own, np.ones(len(rows))), sums


def _ruiz(maxima: Callable[[Array], Array], scales: Array, within: float) -> Array:
    """Improve scales d until each row of diag(d) S diag(d) has a largest entry near 1.

    S is symmetric and nonnegative, and maxima(d) is the largest entry in each row of S diag(d).
    Each pass divides a row and its column by the square root of their largest entry.
    """
    for _ in range(_MAX_RUIZ_PASSES):
        norms = scales * maxima(scales)
        norms[norms == 0] = 1.0
        scales = scales / np.sqrt(norms)
        if not len(norms) or (1 / within < smallest(norms) and largest(norms) < within):
            break
    return scales


def equilibrating_scales(magnitudes: Matrix, balance: Array, start: Array | None = None) -> Array:
    """Find powers of two, c, for which diag(c * balance) @ M @ diag(c) has entries up to about 1.

    The iteration begins at `start`. Rows and columns scale alike, so M stays monotone.
    """
    transpose = transposed(magnitudes)

    def maxima(scales: Array) -> Array:
        of_rows = balance * row_maxima(magnitudes, scales)
        return np.maximum(of_rows, row_maxima(transpose, balance * scales))

    scales = _ruiz(maxima, np.ones(len(balance)) if start is None else start, _LOOSE_FACTOR)
    return np.exp2(np.rint(np.log2(scales)))


def equilibrated(matrix: Matrix) -> Matrix:
    """Scale a dense or CSR matrix so that each row and column has a largest entry of 1.

    Once Ruiz's iteration has come near, one division of the rows and one of the columns finish.
    """
    m, n = matrix.shape
    magnitudes = absolute(matrix)
    transpose = transposed(magnitudes)

    def maxima(scales: Array) -> Array:
        of_rows = row_maxima(magnitudes, scales[m:])
        return np.concatenate([of_rows, row_maxima(transpose, scales[:m])])

    columns = _ruiz(maxima, np.ones(m + n), _LOOSE_FACTOR)[m:]
    rows = _reciprocals(row_maxima(magnitudes, columns))
    columns = _reciprocals(row_maxima(transpose, rows))
    return scaled(matrix, rows, columns)


def _reciprocals(sizes: Array) -> Array:
    return 1.0 / np.where(sizes > 0, np.maximum(sizes, TINY), 1.0)


def symmetric_scales(matrix: Matrix) -> Array:
    """Find scales d for which diag(d) @ matrix @ diag(d) has entries up to 1, if it is symmetric.

    The first passes divide by each row's geometric mean, which removes the units.
    """
    magnitudes = absolute(_nonzero_entries(matrix))
    n = matrix.shape[0]
    rows = csr.entry_rows(magnitudes)
    counts = np.diff(magnitudes.indptr).clip(1)
    logs = np.log(magnitudes.data)
    log_scales = np.zeros(n)
    for _ in range(_GEOMETRIC_PASSES):
        means = np.bincount(rows, logs, n) / counts
        logs -= (means[rows] + means[magnitudes.indices]) / 2
        log_scales -= means / 2
    return _ruiz(lambda scales: row_maxima(magnitudes, scales), np.exp(log_scales), _TIGHT_FACTOR)


def _nonzero_entries(matrix: Matrix) -> Matrix:
    entries = sp.csr_array(matrix, dtype=np.float64, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def two_sided_scales(magnitudes: Matrix, constants: Array) -> tuple[Array, Array]:
    """Find row scales, and powers of two for the columns, that bring entries and constants near 1.

    This is Curtis and Reid's least-squares fit of the logarithms. It assumes no structure, and
    the scaled matrix does not depend on the units of any row or column.
    """
    m, n = magnitudes.shape
    entries = csr.without_zeros(as_csr(magnitudes))
    has_constant = constants.nonzero()[0]
    # The unknowns are the exponents of the rows, of the columns and of the column of constants.
    rows = np.concatenate([csr.entry_rows(entries), has_constant])
    columns = m + np.concatenate([entries.indices, np.full(len(has_constant), n)])
    logs = np.log2(np.concatenate([entries.data, constants[has_constant]]))
    ends = np.concatenate([rows, columns])
    size = m + n + 1
    links = csr.of_entries(np.ones(len(ends)), ends, np.concatenate([columns, rows]), (size, size))
    degree = csr.row_lengths(links).astype(np.float64)
    wanted = -np.bincount(ends, np.concatenate([logs, logs]), size)
    fit = _solve_normal_equations(links, degree, wanted)
    scales = np.exp2(np.rint(np.clip(fit[m:-1] - fit[-1], -_MAX_EXPONENT, _MAX_EXPONENT)))
    norms = row_maxima(magnitudes, scales)
    return 1 / np.where(norms > 0, norms, np.where(constants > 0, constants, 1.0)), scales


def _solve_normal_equations(links: Matrix, degree: Array, wanted: Array) -> Array:
    """Solve the singular system (D + links) x = wanted for the least x'Dx. D holds the degrees."""
    weights = np.maximum(degree, 1.0)
    nodes = np.arange(len(degree))
    if len(degree) <= _MAX_FACTORED_ORDER:
        diagonal = degree + _FITTING_REGULARIZATION * weights
        normal = csr.add(links, csr.selection(nodes, len(nodes), diagonal))
        factor = sparse_factor(normal, symmetric=True, pivoting=False, unknowns=len(nodes))
        factor.factor(normal.data)
        return factor.solve(wanted)
    normal = csr.add(links, csr.selection(nodes, len(nodes), degree))
    jacobi = sp.diags_array(1 / weights)
    return cg(normal, wanted, rtol=_FITTING_TOL, maxiter=_MAX_FITTING_STEPS, M=jacobi)[0]
