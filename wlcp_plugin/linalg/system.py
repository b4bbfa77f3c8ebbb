"""The Newton system (M + diag(d)) x = rhs that every backend solves."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Literal

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.core.arrays import absolute
from wlcp_plugin.core.tolerances import ROUNDING, TINY
from wlcp_plugin.linalg.dense import DenseSystem
from wlcp_plugin.linalg.matrices import (
    MAX_SMALL_ORDER,
    Array,
    Matrix,
    largest_size,
    multiply,
    scaled,
    storage_for_solving,
)
from wlcp_plugin.linalg.schur import SparseSystem
from wlcp_plugin.linalg.symmetry import symmetrizer

# Iterative refinement takes at most so many steps. It stops sooner, as stagnant, if a step leaves
# more than this share of the residual.
_MAX_REFINEMENTS = 8
_STAGNATION = 0.3
# A residual this many times its tolerance prompts a test of the factors' stability.
_TOLERABLE_MISS = 30.0
# They fail it if one solve leaves a relative residual above this.
_UNSTABLE = 1e-4
# Before pivoting starts, a floor under the regularisation rises by this factor at a time, from just
# above rounding errors to about √eps.
_FLOOR_GROWTH = 100
_MIN_FLOOR = 1e-13
_MAX_FLOOR = 1e-8
# Up to this order, pivoting is cheap, so it is the first remedy even in a speculative solve.
_MAX_CHEAP_PIVOTING_ORDER = 1000
# A larger regularisation may spoil this many factorisations before pivoting replaces it. That
# happens near the end of a path, which often needs no more.
_MAX_OVERREGULARIZED = 3


class NewtonSystem:
    """This analyses M once, then factors and solves for one diagonal after another.

    `free` marks the rows whose diagonal term may stay zero. `row_scales` is the result of
    `symmetrizer(M)`, for a caller who has it already. `before_factoring` is called before every
    numeric factorisation, including a repeat with pivoting. `unknowns` is the size of the problem
    that M comes from, if that is not its order.
    """

    def __init__(
        self,
        M: Matrix,
        free: Array | None = None,
        row_scales: Array | Literal["unknown"] | None = "unknown",
        before_factoring: Callable[[], None] = lambda: None,
        unknowns: int | None = None,
    ) -> None:
        self._unknowns = M.shape[0] if unknowns is None else unknowns
        self._free = np.zeros(M.shape[0], dtype=bool) if free is None else free
        self._before_factoring = before_factoring
        self._floor = 0.0
        self._speculative = False
        self._pivoting = False
        self._is_exact = False
        self._is_overregularized = False
        self._n_overregularized = 0
        # The latest sparse system with and without pivoting, whose analysis outlives `update`.
        self._analyzed: dict[bool, SparseSystem] = {}
        self.name = ""
        """The latest factorisation, as a result reports it."""
        self.update(M, row_scales)

    def update(self, M: Matrix, row_scales: Array | Literal["unknown"] | None = "unknown") -> None:
        """Take another matrix. If it has the same pattern, that is not analysed again."""
        M = storage_for_solving(M)
        self._M = M
        r = None
        # Symmetry halves the arithmetic, which is the least of a small system's costs.
        if M.shape[0] > MAX_SMALL_ORDER:
            r = symmetrizer(M) if isinstance(row_scales, str) else row_scales
        self._symmetric = r is not None
        self._matrix = M
        if r is not None and (r != 1).any():
            # Splitting r between rows and columns keeps the entries at their sizes.
            self._columns = 1.0 / np.sqrt(np.abs(r))
            self._signs = np.sign(r)
            self._rows = self._signs / self._columns
            self._matrix = scaled(M, self._rows, self._columns)
        self._systems: dict[bool, DenseSystem | SparseSystem] = {}

    def _new_system(self) -> DenseSystem | SparseSystem:
        if isinstance(self._matrix, np.ndarray):
            return DenseSystem(self._matrix, self._symmetric)
        previous = self._analyzed.get(self._pivoting)
        if previous is not None and previous.suits(self._matrix, self._symmetric):
            previous.take_values(self._matrix)
            return previous
        system = SparseSystem(
            self._matrix, self._symmetric, self._pivoting, self._free, self._unknowns, previous
        )
        self._analyzed[self._pivoting] = system
        return system

    @property
    def _can_regularize(self) -> bool:
        """A large system gets more regularisation first, as pivoting takes ten times as long."""
        is_large = len(self._free) > _MAX_CHEAP_PIVOTING_ORDER and not self._is_exact
        return is_large and bool(np.min(self._regularization) < _MAX_FLOOR)

    @property
    def _can_stabilize(self) -> bool:
        if self._pivoting or isinstance(self._matrix, np.ndarray):
            return False
        return self._can_regularize or not self._speculative

    @np.errstate(all="ignore")
    def factor(
        self, d: Array, regularization: Array | float = 0.0, fixed: Array | None = None
    ) -> None:
        """Factor M + diag(d + regularization); `solve` refines the regularisation away.

        The unknowns marked `fixed` are zero, and their rows are ignored.
        """
        self._wanted = regularization
        if self._floor:
            regularization = np.maximum(regularization, self._floor)
        self._d = d
        self._regularization = regularization
        self._fixed = fixed
        self._n_overregularized += self._is_overregularized
        self._is_overregularized = False
        self._before_factoring()
        diagonal = d + regularization
        if self._matrix is not self._M:
            diagonal *= self._signs
        if self._pivoting not in self._systems:
            self._systems[self._pivoting] = self._new_system()
        self._system = self._systems[self._pivoting]
        try:
            self._system.factor(diagonal, fixed)
            self.name = self._system.name
        except LinAlgError:
            if not self._can_stabilize:
                raise
            self._stabilize()

    def _stabilize(self, must_pivot: bool = False) -> None:
        """Factor again, and from now on, with more regularisation or else with pivoting."""
        if self._can_regularize and not must_pivot:
            raised = _FLOOR_GROWTH * np.max(self._regularization)
            self._floor = min(max(raised, _MIN_FLOOR), _MAX_FLOOR)
        else:
            self._pivoting = True
            self._floor = 0.0
        self.factor(self._d, self._wanted, self._fixed)

    @contextmanager
    def local_stabilization(self, speculative: bool) -> Iterator[None]:
        """Pivoting or regularisation that starts in this block ends with it. Factor again after.

        A `speculative` block does not pay for pivoting a large system: with a wrong guess, the
        matrix is so singular that one factorisation can cost more than a whole solve.
        """
        pivoting = self._pivoting
        floor = self._floor
        was_speculative = self._speculative
        self._speculative = speculative and len(self._free) > _MAX_CHEAP_PIVOTING_ORDER
        yield
        self._pivoting = pivoting
        self._floor = floor
        self._speculative = was_speculative

    @contextmanager
    def exactly(self) -> Iterator[None]:
        """In this block the regularisation is the caller's own, even if that needs pivoting."""
        with self.local_stabilization(speculative=False):
            self._floor = 0.0
            self._is_exact = True
            yield
            self._is_exact = False

    @np.errstate(all="ignore")
    def solve(self, rhs: Array, tolerance: Array | float | None = None) -> Array:
        """Refine until no row's residual exceeds its `tolerance`, or the residual stagnates.

        The default asks for all the accuracy there is.
        """
        if self._fixed is not None:
            rhs = np.where(self._fixed, 0.0, rhs)
        if tolerance is None:
            tolerance = ROUNDING * largest_size(rhs) + TINY
        x, error = self._refine(rhs, tolerance)
        # Where refinement fails, factor again, unless the fault is in the caller's matrix.
        if not error <= _TOLERABLE_MISS and self._can_stabilize:
            if self._is_unstable(rhs, tolerance):
                self._stabilize()
                return self.solve(rhs, tolerance)
            if not self._speculative and self._floor > np.min(self._wanted):
                self._is_overregularized = True
                if self._n_overregularized >= _MAX_OVERREGULARIZED:
                    self._stabilize(must_pivot=True)
                    return self.solve(rhs, tolerance)
        if not math.isfinite(error):
            raise LinAlgError("The matrix is singular.")
        return x

    def solve_roughly(self, rhs: Array) -> Array:
        """Solve with the factors of the regularised matrix, and do not refine."""
        if self._matrix is self._M:
            return self._system.solve(rhs)
        return self._columns * self._system.solve(self._rows * rhs)

    def _is_unstable(self, rhs: Array, tolerance: Array | float) -> bool:
        """Tell whether the factors are too poor to refine with, the regularisation aside."""
        x = self.solve_roughly(rhs)
        intended = self._regularization * x
        error = np.abs(self._residual(x, rhs) - intended)
        if not error.max() <= _UNSTABLE * np.abs(rhs).max() + ROUNDING * np.abs(x).max():
            return True
        error -= ROUNDING * (multiply(absolute(self._M), np.abs(x)) + np.abs(self._d * x))
        return bool((error / tolerance).max() > np.abs(intended / tolerance).max())

    def _refine(self, rhs: Array, tolerance: Array | float) -> tuple[Array, float]:
        """Return the solution, and its worst residual as a multiple of the tolerance."""
        x = self.solve_roughly(rhs)
        residual = self._residual(x, rhs)
        error = largest_size(residual / tolerance)
        for _ in range(_MAX_REFINEMENTS):
            if not error > 1:
                break
            better = x + self.solve_roughly(residual)
            new_residual = self._residual(better, rhs)
            previous = error
            new_error = largest_size(new_residual / tolerance)
            if new_error < error:
                x = better
                residual = new_residual
                error = new_error
            if not new_error < _STAGNATION * previous:
                break
        return x, error

    def _residual(self, x: Array, rhs: Array) -> Array:
        residual = rhs - multiply(self._M, x) - self._d * x
        if self._fixed is not None:
            residual[self._fixed] = 0.0
        return residual
