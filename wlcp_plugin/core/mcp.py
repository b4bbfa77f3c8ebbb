"""A nonlinear complementarity problem, given by functions of arrays."""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple, Protocol

import cloudpickle
import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, all_finite, own_sizes
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.core.problem import BoundedProblem, read_limits
from wlcp_plugin.core.saturation import Derivatives, is_significant_in_black_box, of_black_box

# How plain Python says that a point lies outside a function's domain.
_UNDEFINED = (ValueError, ArithmeticError)
# The relative step of a forward difference: √eps balances its truncation and rounding errors.
_DIFFERENCE = 1.5e-8


class Singularities(NamedTuple):
    """Values of single variables at which a term has no derivative, as 0 is for log x or √x."""

    variables: Indices
    values: Vector
    is_pole: Mask
    """Whether the term itself is infinite there, and stands in no branch of a condition."""


class Sides(Protocol):
    """s = P - N, where P sums the positive terms of each row, and -N the others."""

    @property
    def is_nonlinear(self) -> Mask:
        """The rows that have a nonlinear term."""

    @property
    def nnz(self) -> int:
        """The number of entries that the sparse Jacobian stores."""

    def values(self, x: Vector) -> tuple[Vector, Vector]:
        """Return P and N."""

    def jacobian(self, x: Vector, a: Vector | None = None, b: Vector | None = None) -> Matrix:
        """Return the derivative of a·P - b·N, or by default that of s, as CSR."""

    def dense_jacobian(self, x: Vector, a: Vector | None = None, b: Vector | None = None) -> Matrix:
        """Return the same as an ndarray."""


class MCP(BoundedProblem):
    """A `WLCP` in which s = function(x) takes the place of Mx + q.

    Args:
        function: Takes an array of n numbers and returns n numbers. Where it is undefined it may
            return NaN, or raise ValueError or ArithmeticError. It is called only within the bounds.
        jacobian: Returns its n × n derivative, dense or sparse. None takes finite differences.
    """

    _function: Callable[[Vector], Any]
    _jacobian: Callable[[Vector], Any] | None

    def __init__(
        self,
        function: Callable[[Vector], Any],
        n: int,
        jacobian: Callable[[Vector], Any] | None = None,
        weights: Any = 0.0,
        lower: Any = 0.0,
        upper: Any = np.inf,
    ) -> None:
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            role, given = ("jacobian", jacobian) if callable(function) else ("function", function)
            raise ModelError(f"{role} must be a function of x, not a {type(given).__name__}.")
        if not isinstance(n, Integral) or isinstance(n, bool) or n < 0:
            raise ModelError(f"n must be the number of unknowns, not {n!r}.")
        if jacobian is None:
            what = f"Taking differences in {n:,} unknowns"
            require_memory(40.0 * n * n, what, "Pass a jacobian that returns a sparse matrix.")
        self._function = function
        self._jacobian = jacobian
        self._weights, self._lower, self._upper = read_limits(int(n), weights, lower, upper)

    def function(self, x: Any) -> Vector:
        """Return s at x, with NaN where it is undefined."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return self._value(np.asarray(x, dtype=np.float64))

    def jacobian(self, x: Any) -> Matrix:
        """Return the derivative of s at x, as an ndarray or a `csr_array`."""
        x = np.asarray(x, dtype=np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return self._derivative(x, self._value)

    def _differences(self, x: Vector, s: Vector) -> Matrix:
        """Estimate the Jacobian by one-sided differences, where s is the function's value at x.

        Each variable moves to the side on which it has more room, and to the other if that fails.
        """
        wanted = _DIFFERENCE * own_sizes(x)
        up = np.minimum(wanted, self._upper - x)
        down = -np.minimum(wanted, x - self._lower)
        goes_up = up >= -down
        slopes = self._slopes(x, s, x + np.where(goes_up, up, down))
        if not all_finite(slopes):
            has_failed = ~np.isfinite(slopes[:, np.isfinite(s)]).all(axis=1)
            targets = np.where(has_failed, x + np.where(goes_up, down, up), x)
            slopes[targets != x] = self._slopes(x, s, targets)[targets != x]
        return np.ascontiguousarray(slopes.T)

    def _slopes(self, x: Vector, s: Vector, targets: Vector) -> Matrix:
        """Return in row j the slope of s as xⱼ alone moves to its target, or 0 if it is there."""
        steps = targets - x
        slopes = np.zeros((self.n, self.n))
        for j in steps.nonzero()[0].tolist():
            point = x.copy()
            point[j] = targets[j]
            slopes[j] = _call("function", self._function, point, s.shape) - s
        steps[steps == 0.0] = 1.0
        slopes /= steps[:, None]
        return slopes

    def __getstate__(self) -> bytes:
        # Unlike pickle, cloudpickle takes lambdas and closures to the workers of a sweep.
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    def __repr__(self) -> str:
        return f"MCP(n={self.n:,}, {np.count_nonzero(self._weights):,} weighted)"

    # A model's translation knows more, and overrides these.

    def _value(self, x: Vector) -> Vector:
        """Return `function(x)`, for a caller who has silenced NumPy's warnings."""
        return _call("function", self._function, x.copy(), self._lower.shape)

    def _derivative(self, x: Vector, value: Callable[[Vector], Vector]) -> Matrix:
        """Return `jacobian(x)` likewise. `value` gives s at x, which the caller may have kept."""
        if self._jacobian is None:
            return self._differences(x, value(x))
        return _call("jacobian", self._jacobian, x.copy(), 2 * self._lower.shape)

    def _domain(self) -> tuple[Vector, Vector]:
        """Return bounds that every iterate respects."""
        return self._lower, self._upper

    def _sides(self) -> Sides | None:
        """Split s into its sides, or return None if its terms are unknown."""
        return None

    def _singularities(self) -> Singularities:
        """List the singularities that are known."""
        return Singularities(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0, dtype=bool))

    def _significant_derivatives(self, x: Vector, jacobian: Matrix) -> Derivatives | None:
        """Find what floating point has left of the `jacobian`, or None if that decides no row."""
        # With such a diagonal, whichever rows bind are structurally regular in their variables.
        is_significant = is_significant_in_black_box(jacobian.diagonal(), x)
        if np.count_nonzero(is_significant) == len(x):
            return None
        return of_black_box(self, x, jacobian)

    def _row_name(self, i: int) -> str:
        return f"row {i}"

    def _describe_undefined(self, x: Vector) -> str:
        shown = np.array2string(x, threshold=8, precision=6)
        try:
            with np.errstate(all="ignore"):
                self._function(x.copy())
        except _UNDEFINED as error:
            return f"At x = {shown}, the function raised {error!r}."
        s = self.function(x)
        i = int(np.isfinite(s).argmin())
        return f"At x = {shown}, row {i} is {s[i]}."


class Internals(NamedTuple):
    """What an MCP knows beyond its public interface. `MCP`'s private methods document each part."""

    domain: tuple[Vector, Vector]
    sides: Sides | None
    singularities: Singularities
    significant_derivatives: Callable[[Vector, Matrix], Derivatives | None]
    row_name: Callable[[int], str]
    describe_undefined: Callable[[Vector], str]
    value: Callable[[Vector], Vector]
    derivative: Callable[[Vector, Callable[[Vector], Vector]], Matrix]
    has_jacobian: bool

    @classmethod
    def of(cls, mcp: MCP) -> "Internals":
        return cls(
            mcp._domain(),
            mcp._sides(),
            mcp._singularities(),
            mcp._significant_derivatives,
            mcp._row_name,
            mcp._describe_undefined,
            mcp._value,
            mcp._derivative,
            mcp._jacobian is not None,
        )


def _call(role: str, function: Callable[[Vector], Any], x: Vector, shape: tuple[int, ...]) -> Any:
    """Call the user's function, which may spoil x, and return a private copy of its answer."""
    try:
        found = function(x)
    except ModelError:
        raise
    except _UNDEFINED:
        undefined = np.full(shape[0], np.nan)
        return sp.diags_array(undefined).tocsr() if len(shape) == 2 else undefined
    if type(found) is np.ndarray and found.shape == shape and found.dtype == np.float64:
        return found.copy()
    return _as_numbers(role, found, shape)


def _as_numbers(role: str, found: Any, shape: tuple[int, ...]) -> Any:
    if sp.issparse(found) and found.shape == shape and len(shape) == 2:
        matrix = sp.csr_array(found, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        return matrix
    try:
        values = np.asarray(found)
    except ValueError:
        raise _wrong_answer(role, shape, f"a ragged {type(found).__name__}") from None
    if values.dtype.kind not in "biufc":
        size = f" of the shape {found.shape}" if sp.issparse(found) else ""
        raise _wrong_answer(role, shape, f"a {type(found).__name__}{size}")
    if values.shape != shape and values.squeeze().shape != tuple(k for k in shape if k != 1):
        raise _wrong_answer(role, shape, f"the shape {values.shape}")
    # Python's power of a negative number is complex.
    real = np.where(values.imag == 0, values.real, np.nan) if values.dtype.kind == "c" else values
    return np.array(real, dtype=np.float64, order="C").reshape(shape)


def _wrong_answer(role: str, shape: tuple[int, ...], answer: str) -> ModelError:
    return ModelError(f"{role} must return numbers of the shape {shape}, but it returned {answer}.")
