"""Least-squares solutions with an equilibrated sparse A of any rank, and with its transpose.

Singular values below δ = `RANK_TOL` count as zero. Factors of [[δI, A], [A', -δI]] need pivoting,
which may fill them in completely if A has a dense row. Factors without pivoting need a far larger
shift √λ, and so only precondition an iteration, which is slow on singular values in (δ, √λ).
"""

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.tolerances import EPS, ROUNDING
from wlcp_plugin.linalg.least_squares import damped_factors, quasi_definite
from wlcp_plugin.linalg.matrices import largest_size
from wlcp_plugin.linalg.sparse import sparse_factor

# Factors without pivoting have the rounding errors of A'A and AA'. With λ so many times those, a
# step of an iteration gains about three digits.
_ABOVE_ROUNDING = 25.0
# Up to this order, even full factors are cheap.
_MAX_PIVOTED_ORDER = 1000
# The steps of iterative refinement that remove the bias of δ, and the most to spend on that of λ.
_PIVOTED_STEPS = 3
_MAX_UNPIVOTED_STEPS = 12


class ShiftedNormalEquations:
    """A'A + λI and AA' + λI for a CSR matrix, through [[√λ·I, A], [A', -√λ·I]] without pivoting."""

    def __init__(self, pattern: Matrix) -> None:
        self.pattern = pattern
        augmented = quasi_definite(pattern, 1.0)
        unknowns = min(pattern.shape)
        self._factor = sparse_factor(augmented, symmetric=True, pivoting=False, unknowns=unknowns)
        self.shift = 0.0
        """√λ."""

    def factor(self, A: Matrix) -> None:
        """Factor for a matrix with this pattern, or raise LinAlgError."""
        squares = A.data**2
        of_rows = np.bincount(csr.entry_rows(A), squares)
        of_columns = np.bincount(A.indices, squares)
        largest = max(of_rows.max(initial=1.0), of_columns.max(initial=1.0))
        self.shift = np.sqrt(_ABOVE_ROUNDING * ROUNDING * largest)
        self._factor.factor(quasi_definite(A, self.shift).data)

    def solve(self, gradient: Vector, transposed: bool = False) -> Vector:
        """Return (A'A + λI)⁻¹·gradient, or the same with A' in place of A."""
        m, n = self.pattern.shape
        part = slice(m) if transposed else slice(m, None)
        rhs = np.zeros(m + n)
        rhs[part] = gradient / (self.shift if transposed else -self.shift)
        return self._factor.solve(rhs)[part]


class Pseudoinverse:
    """A⁺ for a CSR matrix, by iterated Tikhonov regularisation: x ← x + (A'A + λI)⁻¹A'(b - Ax).

    A large matrix is factored without pivoting, if that converges on a random right-hand side.
    """

    def __init__(self, A: Matrix) -> None:
        self._matrices = A, csr.transposed(A)
        self._steps = 0
        """The most steps that a solve without pivoting takes, or 0 if there is none."""
        if A.nnz and sum(A.shape) > _MAX_PIVOTED_ORDER:
            self._unpivoted = ShiftedNormalEquations(A)
            self._steps = self._steps_without_pivoting()
        self._pivoted = damped_factors(A) if A.nnz and not self._steps else None

    def solve(self, targets: Matrix, transposed: bool = False) -> Matrix:
        """Return A⁺·targets, or the same with A' in place of A."""
        matrix = self._matrices[transposed]
        solution = np.zeros((matrix.shape[1], targets.shape[1]))
        if self._steps:
            for k, target in enumerate(np.ascontiguousarray(targets.T)):
                solution[:, k] = self._without_pivoting(target, transposed)
        elif self._pivoted is not None:
            m, n = self._matrices[0].shape
            parts = slice(m), slice(m, None)
            rhs = np.zeros((m + n, targets.shape[1]), order="F")
            for _ in range(_PIVOTED_STEPS):
                rhs[parts[transposed]] = targets - matrix @ solution
                solution += self._pivoted.solve(rhs)[parts[not transposed]]
        return solution

    def _without_pivoting(self, target: Vector, transposed: bool) -> Vector:
        matrix = self._matrices[transposed]
        solution = np.zeros(matrix.shape[1])
        rounding = 4 * EPS * largest_size(target)  # That of the residual itself.
        residual = target
        for _ in range(self._steps):
            if largest_size(residual) <= rounding:
                break
            solution += self._correction(residual, transposed)
            residual = target - matrix @ solution
        return solution

    def _correction(self, residual: Vector, transposed: bool) -> Vector:
        return self._unpivoted.solve(self._matrices[not transposed] @ residual, transposed)

    def _steps_without_pivoting(self) -> int:
        """Count the steps that take a residual down to rounding with A and A', or return 0.

        A singular value σ in (δ, √λ) would leave a residual of about σ.
        """
        try:
            self._unpivoted.factor(self._matrices[0])
        except LinAlgError:
            return 0
        rng = np.random.default_rng(0)
        needed = 0
        for transposed in (False, True):
            matrix = self._matrices[transposed]
            error = rng.standard_normal(matrix.shape[1])
            rounding = ROUNDING * (abs(matrix) @ np.abs(error)).max()
            steps = 0
            while not np.abs(matrix @ error).max() <= rounding:
                if steps == _MAX_UNPIVOTED_STEPS:
                    return 0
                error -= self._correction(matrix @ error, transposed)
                steps += 1
            needed = max(needed, steps)
        return needed
