"""Find linear dependences among conditions, whatever their units.

For an equilibrated A and δ = `RANK_TOL`, let x minimise ‖b - Ax‖² + δ²‖x‖². The residual b - Ax
keeps the share δ² / (σ² + δ²) of b along a left singular vector whose singular value is σ. So it is
the projection of b on the null space of A', where singular values below δ count as zero.

A small or full matrix gets a dense QR. Any other gets conjugate gradients, preconditioned by sparse
factors without pivoting, and factors with pivoting only if those do not converge.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.core.tolerances import EPS
from wlcp_plugin.linalg.balance import equilibrated
from wlcp_plugin.linalg.least_squares import RANK_TOL, damped_factors
from wlcp_plugin.linalg.matrices import dot
from wlcp_plugin.linalg.pseudoinverse import ShiftedNormalEquations

_Projection: TypeAlias = Callable[[Vector], Vector]

# An entry of the projected standard normal vector below this is the projection's own error.
_PROJECTION_ERROR = 1e-5
# A product with such a vector below this is zero: √eps.
_ORTHOGONAL = 1.5e-8
# A dense QR is faster than sparse factors if [[0, A], [A', 0]] is this small, or this full.
_MAX_DENSE_ORDER = 400
_MIN_DENSE_SHARE = 0.05
# The columns in a block of LAPACK's QR.
_BLOCK = 32
# Conjugate gradients take a few steps, and one or two more for each singular value in (δ, √λ).
_MAX_STEPS = 40


def dependence(matrix: Matrix, projector: "Projector | None" = None) -> Vector:
    """Measure how strongly each row of a CSR matrix takes part in a combination that vanishes.

    That is the projection of a standard normal vector on the null space of the transpose.
    Matrices with one pattern may share a `projector`.
    """
    entries = _without_empty_columns(csr.without_zeros(matrix))
    m, n = entries.shape
    if not n:
        return np.ones(m)
    A = equilibrated(_best_storage(entries))
    sample = np.random.default_rng(0).standard_normal(m)
    part = np.abs((projector or Projector()).project(A, [sample], _PROJECTION_ERROR)[0])
    return np.where(part > _PROJECTION_ERROR, part, 0.0)


def are_spanned(matrix: Matrix, chosen: Indices) -> Mask:
    """Tell which of the `chosen` rows of a CSR matrix are combinations of the other rows.

    Such a row is orthogonal to the null space of those. In doubt, the answer is no.
    """
    entries = equilibrated(matrix)
    others = csr.take_rows(entries, np.delete(np.arange(matrix.shape[0]), chosen))
    A = _best_storage(csr.transposed(others))
    # Among many rows, one could be nearly orthogonal to a single random vector by chance.
    samples = np.random.default_rng(0).standard_normal((2, A.shape[0]))
    vectors = np.transpose(Projector().project(A, list(samples), 0.0))
    return (np.abs(csr.take_rows(entries, chosen) @ vectors) <= _ORTHOGONAL).all(axis=1)


def _without_empty_columns(matrix: Matrix) -> Matrix:
    is_used = np.zeros(matrix.shape[1], dtype=bool)
    is_used[matrix.indices] = True
    return matrix if is_used.all() else csr.take_columns(matrix, is_used)


def _best_storage(matrix: Matrix) -> Matrix:
    order = sum(matrix.shape)
    is_dense = order <= _MAX_DENSE_ORDER or 2 * matrix.nnz >= _MIN_DENSE_SHARE * order**2
    return matrix.toarray() if is_dense else matrix


class Projector:
    """Projects on the null space of A', and keeps the analysis of the last sparse pattern."""

    def __init__(self) -> None:
        self._normal: ShiftedNormalEquations | None = None

    def project(self, A: Matrix, vectors: list[Vector], negligible: float) -> list[Vector]:
        """Project each vector. One that gets shorter than `negligible` may be left at that."""

        def projected(project: _Projection) -> list[Vector]:
            # The second projection removes what the damping let through.
            return [project(project(vector)) for vector in vectors]

        if isinstance(A, np.ndarray):
            return projected(_by_qr(A))
        if self._normal is None or not csr.has_same_pattern(A, self._normal.pattern):
            self._normal = ShiftedNormalEquations(A)
        try:
            self._normal.factor(A)
            return projected(_by_conjugate_gradients(A, self._normal, negligible))
        except LinAlgError:
            return projected(_by_pivoting(A))


def _by_qr(A: Matrix) -> _Projection:
    """With [δI; A] = QR, the residual is (0, b) less its parts along the first n columns of Q."""
    n = A.shape[1]
    damping = np.zeros((n, n), order="F")
    np.fill_diagonal(damping, RANK_TOL)
    _, V, T, _ = lapack.dtpqrt(0, min(n, _BLOCK), damping, A, overwrite_a=True)
    zeros = np.zeros((n, 1))

    def project(b: Vector) -> Vector:
        beyond = lapack.dtpmqrt(0, V, T, zeros, b[:, None], trans="T")[1]
        return lapack.dtpmqrt(0, V, T, zeros, beyond)[1][:, 0]

    return project


def _by_pivoting(A: Matrix) -> _Projection:
    """Project by factors with pivoting.

    This is stable for any A, but may fill in a hundred times as much as unpivoted factors.
    """
    m, n = A.shape
    factors = damped_factors(A)
    return lambda b: factors.solve(np.append(RANK_TOL * b, np.zeros(n)))[:m]


def _by_conjugate_gradients(
    A: Matrix, normal: ShiftedNormalEquations, negligible: float
) -> _Projection:
    """Project by flexible CGLS, preconditioned with A'A + λI, or raise LinAlgError."""
    m, n = A.shape
    stacked = csr.stack([A, csr.selection(np.arange(n), n, np.full(n, RANK_TOL))])
    transpose = csr.transposed(stacked)
    magnitudes = absolute(transpose)

    def project(b: Vector) -> Vector:
        residual = np.concatenate([b, np.zeros(n)])  # (b - Ax, -δx)
        earlier: list[tuple[Vector, Vector]] = []
        for _ in range(_MAX_STEPS):
            # No later step or projection could lengthen the residual.
            if dot(residual, residual) <= negligible**2:
                return residual[:m]
            gradient = transpose @ residual
            direction = normal.solve(gradient)
            # For the gradient g, the residual's error is at most √(λ g'(A'A + λI)⁻¹g) / δ.
            # No step can take that root below the rounding error of g.
            terms = magnitudes @ np.abs(residual)
            error = normal.shift**2 * abs(dot(gradient, direction))
            if error <= EPS**2 * (1.0 + dot(terms, terms)):
                return residual[:m]
            image = stacked @ direction
            for other, other_image in earlier:
                direction -= dot(other_image, image) * other
            # If the images were combined instead, cancellation would carry them out of the range.
            image = stacked @ direction
            length = np.sqrt(dot(image, image))
            earlier.append((direction / length, image / length))
            residual -= dot(image, residual) / length**2 * image
        raise LinAlgError("Conjugate gradients did not converge.")

    return project
