"""Least-squares solutions with an equilibrated sparse A of any rank, and with its transpose.

Singular values below δ = `RANK_TOL` count as zero. Factors of [[δI, A], [A', -δI]] need pivoting,
which may fill them in completely if A has a dense row. Factors without pivoting need a far larger
shift √λ, and so only precondition an iteration, which is slow on singular values in (δ, √λ).
"""

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.linalg.least_squares import damped_factors, quasi_definite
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
        self._pivoted = None
        if A.nnz and sum(A.shape) > _MAX_PIVOTED_ORDER:
            self._unpivoted = ShiftedNormalEquations(A)
            self._steps = self._steps_without_pivoting()
        if A.nnz and not self._steps:
            self._pivoted = damped_factors(A)
            self._steps = _PIVOTED_STEPS

    def solve(self, targets: Matrix, transposed: bool = False) -> Matrix:
        """Return A⁺·targets, or the same with A' in place of A."""
        matrix = self._matrices[transposed]
        solution = np.zeros((matrix.shape[1], targets.shape[1]))
        for _ in range(self._steps):
            solution += self._correction(targets - matrix @ solution, transposed)
        return solution

    def _correction(self, residuals: Matrix, transposed: bool) -> Matrix:
        if self._pivoted is None:
            gradients = self._matrices[not transposed] @ residuals
            return np.transpose([self._unpivoted.solve(g, transposed) for g in gradients.T])
        m, n = self._matrices[0].shape
        parts = slice(m), slice(m, None)
        rhs = np.zeros((m + n, residuals.shape[1]), order="F")
        rhs[parts[transposed]] = residuals
        return self._pivoted.solve(rhs)[parts[not transposed]]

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
            error = rng.standard_normal((matrix.shape[1], 1))
            rounding = ROUNDING * (abs(matrix) @ np.abs(error)).max()
            steps = 0
            while not np.abs(matrix @ error).max() <= rounding:
                if steps == _MAX_UNPIVOTED_STEPS:
                    return 0
                error -= self._correction(matrix @ error, transposed)
                steps += 1
            needed = max(needed, steps)
        return needed
