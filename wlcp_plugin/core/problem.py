"""The one problem form that every model is translated into."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import (
    Matrix,
    Vector,
    all_finite,
    as_matrix,
    as_vector,
    with_short_indices,
)
from wlcp_plugin.core.errors import ModelError


class BoundedProblem:
    """The weights and bounds that a `WLCP` and an `MCP` both have."""

    __slots__ = ()
    _weights: Vector
    _lower: Vector
    _upper: Vector

    @property
    def weights(self) -> Vector:
        return self._weights

    @property
    def lower(self) -> Vector:
        return self._lower

    @property
    def upper(self) -> Vector:
        return self._upper

    @property
    def n(self) -> int:
        """The number of unknowns."""
        return len(self._weights)


class WLCP(BoundedProblem):
    """Find x, with s = Mx + q, such that row by row:

    ===========  ==========================================================
    Bounds of x  Condition
    ===========  ==========================================================
    lower only   x >= lower, s >= 0, (x - lower) * s = weight
    upper only   x <= upper, s <= 0, (upper - x) * -s = weight
    none         s = 0
    both         s >= 0 at lower, s <= 0 at upper, s = 0 between
    ===========  ==========================================================

    Equal bounds fix x. `M` is an array, a nested list or any SciPy sparse matrix. `weights`,
    `lower` and `upper` are vectors or scalars. The problem keeps read-only copies of its data.
    """

    __slots__ = ("_M", "_lower", "_q", "_upper", "_weights")

    def __init__(
        self, M: Any, q: Any, weights: Any = 0.0, lower: Any = 0.0, upper: Any = np.inf
    ) -> None:
        self._M = as_matrix("M", M)
        n = self._M.shape[0]
        if self._M.shape != (n, n):
            raise ModelError(f"M must be square, but its shape is {self._M.shape}.")
        self._q = as_vector("q", q, n, broadcast=False)
        self._weights, self._lower, self._upper = read_limits(n, weights, lower, upper)
        entries = self._M if isinstance(self._M, np.ndarray) else self._M.data
        for array in (entries, self._q):
            array.flags.writeable = False

    @classmethod
    def from_horizontal(cls, P: Any, Q: Any, R: Any, a: Any, weights: Any = 0.0) -> "WLCP":
        """Potra's form: Px + Qs + Ry = a, xs = weights, x >= 0, s >= 0, y free.

        P and Q are (n + m) × n and R is (n + m) × m, or None if there is no y.
        The unknowns of the WLCP, and so `result.x`, are x, s and y, one after the other.
        """
        P = as_matrix("P", P)
        Q = as_matrix("Q", Q)
        rows, n = P.shape
        if R is None or (isinstance(R, list | tuple) and not R):
            R = np.zeros(0)
        if isinstance(R, np.ndarray) and R.ndim == 1:
            R = R[:, None] if R.size else np.zeros((rows, 0))
        R = as_matrix("R", R)
        if Q.shape != P.shape:
            raise ModelError(f"P and Q must have the same shape, not {P.shape} and {Q.shape}.")
        if R.shape != (rows, rows - n):
            raise ModelError(
                "The system must be square: with P of shape (n + m, n), R must have shape "
                f"(n + m, m). P has shape {P.shape} and R has shape {R.shape}."
            )
        equations = sp.hstack([sp.csr_array(block) for block in (P, Q, R)])
        M = sp.vstack([sp.eye_array(n, n + rows, k=n), equations]) if n else equations
        return cls(
            M if any(map(sp.issparse, (P, Q, R))) else M.toarray(),
            np.concatenate([np.zeros(n), -as_vector("a", a, rows, broadcast=False)]),
            np.concatenate([as_vector("weights", weights, n), np.zeros(rows)]),
            lower=np.concatenate([np.zeros(n), np.full(rows, -np.inf)]),
        )

    @property
    def M(self) -> Matrix:
        """The matrix: an ndarray if it was given dense, otherwise a `csr_array`."""
        return self._M

    @property
    def q(self) -> Vector:
        return self._q

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy is read-only too.
        return type(self), (self._M, self._q, self._weights, self._lower, self._upper)

    def __repr__(self) -> str:
        storage = f"{self._M.nnz:,} nonzeros" if sp.issparse(self._M) else "dense"
        return f"WLCP(n={self.n:,}, {storage}, {np.count_nonzero(self._weights):,} weighted)"


def adopted_wlcp(M: Matrix, q: Vector, weights: Vector, lower: Vector, upper: Vector) -> WLCP:
    """Make a WLCP that shares the package's own arrays, which must not change afterwards.

    They are floats of the right shapes, and M is an array or a `csr_array`. Whatever needs more
    than a look goes to the constructor, which converts it, or names the entry that is at fault.
    """
    is_dense = isinstance(M, np.ndarray)
    is_stored_well = M.flags.c_contiguous if is_dense else M.has_canonical_format
    is_finite = all_finite(M if is_dense else M.data) and all_finite(q) and all_finite(weights)
    # The widths are NaN where both bounds are the same infinity.
    with np.errstate(all="ignore"):
        has_room = np.count_nonzero(upper - lower >= 0) == len(q)
    if not (is_stored_well and is_finite and has_room):
        return WLCP(M, q, weights, lower, upper)
    if np.count_nonzero(weights):
        _check_weights(weights, lower, upper)
    if is_dense:
        M = _read_only(M)
    else:
        M = with_short_indices(csr.without_zeros(csr.with_values(M, _read_only(M.data))))
    problem = object.__new__(WLCP)
    problem._M = M
    problem._q = _read_only(q)
    problem._weights = _read_only(weights)
    problem._lower = _read_only(lower)
    problem._upper = _read_only(upper)
    return problem


def _read_only(array: Vector) -> Vector:
    view = array.view()
    view.setflags(write=False)
    return view


def read_limits(n: int, weights: Any, lower: Any, upper: Any) -> tuple[Vector, Vector, Vector]:
    """Make read-only copies of these, once they are seen to fit together."""
    weights = as_vector("weights", weights, n)
    lower = as_vector("lower", lower, n, finite=False)
    upper = as_vector("upper", upper, n, finite=False)
    _check_bounds(lower, upper)
    if weights.any():
        _check_weights(weights, lower, upper)
    for array in (weights, lower, upper):
        array.flags.writeable = False
    return weights, lower, upper


def _check_bounds(lower: Vector, upper: Vector) -> None:
    empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        i = empty.argmax()
        raise ModelError(
            f"The bounds of x[{i}] are crossed or leave it no finite value: "
            f"lower[{i}] is {lower[i]} and upper[{i}] is {upper[i]}."
        )


def _check_weights(weights: Vector, lower: Vector, upper: Vector) -> None:
    if weights.min() < 0:
        i = weights.argmin()
        raise ModelError(f"weights[{i}] is {weights[i]}; a weight must not be negative.")
    misplaced = (weights > 0) & (np.isfinite(lower) == np.isfinite(upper))
    if misplaced.any():
        i = misplaced.argmax()
        raise ModelError(
            f"weights[{i}] is {weights[i]}, but x[{i}] has the bounds [{lower[i]}, {upper[i]}]. "
            "A positive weight needs exactly one finite bound."
        )
