"""The entries of a Jacobian or a Hessian in a fixed pattern, as an NLP solver asks for them.

It asks hundreds of times, so the sparse products are planned once. With shared subexpressions, or
with so many terms that a plan would be large, they are left to SciPy.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.expressions.derivatives import Hessian
from wlcp_plugin.expressions.sparse import FactoredJacobian, Product

# A plan of more terms would take over 100 MB to make.
_MAX_TERMS = 1_000_000


class JacobianEntries:
    """Of `rows` that are linear in the extended point, for the Jacobians with this `pattern`.

    `structure` has each entry's row and column.
    """

    def __init__(self, pattern: FactoredJacobian, rows: Matrix) -> None:
        self._rows = rows
        self._plan = _Gradients.of(pattern, rows)
        places = pattern.of(abs(rows)) if self._plan is None else self._plan.pattern
        self.structure = csr.entry_rows(places), places.indices

    def __call__(self, jacobian: FactoredJacobian) -> Vector:
        if self._plan is None:
            return _picked(jacobian.of(self._rows), self.structure)
        return finite(self._plan.of_local @ jacobian.local.data)


class HessianEntries:
    """Of the lower triangle. `structure` has each entry's row and column."""

    def __init__(self, hessian: Hessian) -> None:
        self._hessian = hessian
        self._plan = _SumOfProducts.of(hessian)
        places = (
            sp.tril(hessian.pattern, format="csr") if self._plan is None else self._plan.pattern
        )
        self.structure = csr.entry_rows(places), places.indices

    def __call__(self, x: Vector, weights: Vector) -> Vector:
        """Evaluate them for `weights` @ the extended point."""
        if self._plan is None:
            return _picked(self._hessian(x, weights), self.structure)
        return self._plan.entries(*self._hessian.factors(x, weights))


class _Gradients(NamedTuple):
    """The pattern of some rows' gradients, and the map to its entries from a local factor's."""

    pattern: Matrix
    of_local: Matrix

    @classmethod
    def of(cls, pattern: FactoredJacobian, rows: Matrix) -> "_Gradients | None":
        local = pattern.local
        if pattern.shared is not None or csr.row_lengths(local)[rows.indices].sum() > _MAX_TERMS:
            return None
        product = Product(rows, _positions(local), local.nnz)
        return cls(product.pattern, product.entries.matrix(rows.data))


class _SumOfProducts:
    """The plan of the lower triangle of Σ weights[i] ∇left[i] ∇right[i]'."""

    def __init__(self, left: _Gradients, right: _Gradients) -> None:
        transposed = csr.transposed(_positions(left.pattern))
        self._terms = transposed.indices
        self._left = csr.take_rows(left.of_local, transposed.data)
        self._right = right.of_local
        product = Product(
            transposed, _positions(right.pattern), right.pattern.nnz, np.greater_equal
        )
        self._sums = product.entries
        self.pattern = product.pattern

    @classmethod
    def of(cls, hessian: Hessian) -> "_SumOfProducts | None":
        left = _Gradients.of(hessian.longer.pattern, hessian.partials)
        right = _Gradients.of(hessian.longer.pattern, hessian.arguments)
        if left is None or right is None:
            return None
        terms = csr.row_lengths(left.pattern).astype(np.int64) @ csr.row_lengths(right.pattern)
        return cls(left, right) if terms <= _MAX_TERMS else None

    def entries(self, jacobian: FactoredJacobian, weights: Vector) -> Vector:
        local = jacobian.local.data
        with np.errstate(all="ignore"):
            left = finite(weights.take(self._terms) * (self._left @ local))
        return finite(self._sums.matrix(left) @ finite(self._right @ local))


def finite(derivatives: Vector) -> Vector:
    """A variable that is fixed may have no derivative, as under a root at zero, and needs none."""
    is_finite = np.isfinite(derivatives)
    return derivatives if is_finite.all() else np.where(is_finite, derivatives, 0.0)


def _positions(pattern: Matrix) -> Matrix:
    return csr.with_values(pattern, np.arange(pattern.nnz))


def _picked(matrix: Matrix, structure: tuple[Indices, Indices]) -> Vector:
    """These entries of a matrix that may lack some."""
    return finite(matrix[structure]) if structure[0].size else np.zeros(0)
