"""An MCP during one solve: its bounds, and its values and derivatives at the latest points."""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from wlcp_plugin.backends.fischer_burmeister import FischerBurmeister
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.singularities import SingularityFinder, short_of_poles
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector, absolute, all_finite, own_sizes
from wlcp_plugin.core.mcp import MCP, Internals, Sides
from wlcp_plugin.core.problem import WLCP, adopted_wlcp
from wlcp_plugin.core.saturation import UNDERFLOW, undecided_rows
from wlcp_plugin.linalg.matrices import as_dense, dot, multiply, stored_values

_T = TypeVar("_T")


@dataclass(slots=True)
class _Values:
    """s at one point. Its `sides`, and their sum `terms`, are filled in when they are asked for."""

    s: Vector
    is_defined: bool
    sides: Matrix | None = None
    terms: Vector | None = None


class _Derivatives(NamedTuple):
    """The Jacobian at one point, as the problem gives it and as `System` does."""

    given: Matrix
    jacobian: Matrix
    magnitudes: Matrix
    sensitivities: Vector


class System:
    """An MCP with its latest evaluations cached, since the methods and the check repeat them.

    Every iterate stays between `floor` and `ceiling`, which may be tighter than the bounds. The
    Jacobians of a problem that `is_dense` are ndarrays. No array that is returned may be changed.
    The caller silences NumPy's warnings.
    """

    def __init__(self, problem: MCP) -> None:
        self.problem = problem
        self.n = problem.n
        structure = Internals.of(problem)
        self.structure = structure
        self.is_dense = self.n <= settings.DENSE_ORDER or _is_full(structure.sides, self.n)
        self.row_name = structure.row_name
        singularities = structure.singularities
        self.lower, self.upper = short_of_poles(singularities, problem.lower, problem.upper)
        self.floor, self.ceiling = short_of_poles(singularities, *structure.domain)
        self.weights = problem.weights
        self.is_unweighted = self.weights == 0.0
        self.has_weights = bool(np.count_nonzero(self.weights))
        self.is_paired = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.fixed = self.lower == self.upper
        self.fischer_burmeister = FischerBurmeister(self.lower, self.upper)
        finder = SingularityFinder(singularities, self.fixed, self.floor, self.ceiling)
        self.nearest_singularities = finder.nearest
        self._unknown_terms = np.zeros(self.n)
        self._latest_values: dict[bytes, _Values] = {}
        self._latest_derivatives: dict[bytes, _Derivatives] = {}

    def function(self, x: Vector) -> Vector:
        return self._values(x).s

    def is_defined(self, x: Vector) -> bool:
        return self._values(x).is_defined

    def sides(self, x: Vector) -> Matrix:
        """Return the two `Sides` of s as the rows of an array. The problem must have them."""
        values = self._values(x)
        if values.sides is None:
            assert self.structure.sides is not None
            values.sides = np.asarray(self.structure.sides.values(x))
        return values.sides

    def terms(self, x: Vector) -> Vector:
        """Return the size of the terms that add up to s, or zero where they are unknown."""
        if self.structure.sides is None:
            return self._unknown_terms
        values = self._values(x)
        if values.terms is None:
            sides = self.sides(x)
            values.terms = sides[0] + sides[1]
        return values.terms

    def jacobian(self, x: Vector) -> Matrix:
        """Return a finite Jacobian J, whatever the true derivative is."""
        return self._derivatives(x).jacobian

    def magnitudes(self, x: Vector) -> Matrix:
        """Return |J|."""
        return self._derivatives(x).magnitudes

    def sensitivities(self, x: Vector) -> Vector:
        """Return |J||x|, which is how far each row can move if x changes by its own size."""
        return self._derivatives(x).sensitivities

    def jacobian_in_full_pattern(self, x: Vector) -> Matrix:
        """Return J without stored zeros, which would hide the symmetry of a sparse pattern."""
        jacobian = self.jacobian(x)
        if isinstance(jacobian, np.ndarray) or jacobian.data.all():
            return jacobian
        return self._mended(x, jacobian, jacobian.data != 0.0)

    def linearized(self, x: Vector) -> WLCP | None:
        """Return the WLCP of s(x) + J(x)(· - x), or None if its data overflow."""
        M = self.jacobian_in_full_pattern(x)
        q = self.function(x) - multiply(M, x)
        return adopted_wlcp(M, q, self.weights, self.lower, self.upper) if all_finite(q) else None

    def clip(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.floor), self.ceiling)

    def move(self, x: Vector, target: Vector) -> Vector:
        """Clip the target to the domain. If s is undefined on its edge, stop short of that."""
        moved = self.clip(target)
        if self.is_defined(moved):
            return moved
        share = settings.MAX_EDGE_APPROACH
        return target.clip(x - share * (x - self.floor), x + share * (self.ceiling - x))

    def saturated_rows(self, x: Vector) -> Indices:
        """Find the rows that hold at x through floating point alone, by `saturation`'s rule."""
        derivatives = self.structure.significant_derivatives(x, self._derivatives(x).given)
        if derivatives is None:
            return np.zeros(0, dtype=np.intp)
        significant = derivatives.significant
        if self.has_weights:
            # A weighted row moves with its own variable, through its product.
            own = csr.selection(np.arange(self.n), self.n, ~self.is_unweighted)
            significant = csr.add(significant, own)
            derivatives = derivatives._replace(significant=significant)
        inside = (self.lower < x) & (x < self.upper)
        # A row may owe its sign to a variable that is only noise, such as a share of -1e-19.
        sizes = self.terms(x) + multiply(self.magnitudes(x), own_sizes(x))
        is_zero = np.abs(self.function(x)) <= settings.SOLUTION_UNCERTAINTY * sizes + UNDERFLOW
        degenerate = is_zero & ~inside & ~self.fixed
        at = (inside | degenerate).nonzero()[0]
        rows = undecided_rows(derivatives, at, at)
        if rows.size or not np.count_nonzero(degenerate):
            return rows
        # Where both sides of a pair are zero, what is lost may move its variable either way.
        at = (inside | degenerate & significant.diagonal()).nonzero()[0]
        return undecided_rows(derivatives, at, at)

    def _values(self, x: Vector) -> _Values:
        key = x.tobytes()
        values = self._latest_values.get(key)
        if values is None:
            values = self._evaluate(x)
            _remember(self._latest_values, key, values, settings.CACHED_VALUES)
        return values

    def _evaluate(self, x: Vector) -> _Values:
        s = self.structure.value(x)
        if math.isfinite(dot(s, x)):
            return _Values(s, True)
        # The row of a fixed variable says nothing, so it may be undefined.
        s = np.where(self.fixed & ~np.isfinite(s), 0.0, s)
        return _Values(s, all_finite(s) and all_finite(x))

    def _derivatives(self, x: Vector) -> _Derivatives:
        key = x.tobytes()
        derivatives = self._latest_derivatives.get(key)
        if derivatives is None:
            derivatives = self._differentiate(x)
            _remember(self._latest_derivatives, key, derivatives, settings.CACHED_JACOBIANS)
        return derivatives

    def _differentiate(self, x: Vector) -> _Derivatives:
        given = self._given_jacobian(x)
        jacobian = given
        if not all_finite(stored_values(given)):
            # An infinite entry would keep its variable from moving.
            jacobian = self._mended(x, given, np.isfinite(stored_values(given)))
        if self.is_dense:
            jacobian = as_dense(jacobian)
        magnitudes = absolute(jacobian)
        return _Derivatives(given, jacobian, magnitudes, multiply(magnitudes, np.abs(x)))

    def _given_jacobian(self, x: Vector) -> Matrix:
        structure = self.structure
        if structure.sides is not None and self.is_dense:
            return structure.sides.dense_jacobian(x)
        return structure.derivative(x, self.function)

    def _mended(self, x: Vector, jacobian: Matrix, is_usable: Matrix) -> Matrix:
        """Replace the stored entries that are not usable by finite ones from a perturbed point."""
        shift = settings.JACOBIAN_PERTURBATION * own_sizes(x)
        shift *= 1.0 + np.arange(len(x)) / len(x)
        moved = np.where(x + shift < self.ceiling, x + shift, x - shift)
        near = self._given_jacobian(self.clip(moved))
        entries = stored_values(near)
        entries = np.where(np.isfinite(entries), entries, 0.0)
        if isinstance(near, np.ndarray):
            is_alike = isinstance(jacobian, np.ndarray)
            return np.where(is_usable, jacobian, entries) if is_alike else entries
        if not isinstance(jacobian, np.ndarray) and csr.has_same_pattern(jacobian, near):
            entries = np.where(is_usable, jacobian.data, entries)
        return csr.with_values(near, entries)


def _is_full(sides: Sides | None, n: int) -> bool:
    return sides is not None and sides.nnz >= settings.DENSE_SHARE * n * n


def _remember(cache: dict[bytes, _T], key: bytes, value: _T, capacity: int) -> None:
    """Add an entry to a cache, and drop the oldest if that is full."""
    if len(cache) == capacity:
        del cache[next(iter(cache))]
    cache[key] = value
