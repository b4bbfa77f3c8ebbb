"""Shortcuts for monotone conditions, which spare a degenerate answer the search over its pairs.

Between two solutions, the sides a and b of a pair do not change the same way: Δa Δb <= 0. So with
the Jacobians A and B of all first and second sides, and S = A'B + B'A, a move d along solutions has
d'S d <= 0. If S is positive definite, there is none. If it is semidefinite, then S d = 0, and under
these equations no pair can grow on both sides.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, absolute
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.linalg.sparse import factors_within
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.validation.check import EXACT
from wlcp_plugin.validation.isolation.settings import MIN_CURVATURE, SUPERLU_OPERATIONS_PER_SECOND


def is_strongly_monotone(pairs: Complementarities, movable: Mask, seconds: float) -> bool:
    """Tell whether S can be shown to be positive definite in the `movable` variables."""
    diagonal = pairs.first.matrix.multiply(pairs.second.matrix).sum(axis=0)
    if not (diagonal[movable] > 0).all():
        return False
    symmetric = _symmetric_part(pairs, movable, seconds)
    if symmetric is None:
        return False
    is_diagonal = csr.entry_rows(symmetric) == symmetric.indices
    entries = symmetric.data * np.where(is_diagonal, 1 - MIN_CURVATURE, 1.0)
    return not nonconvex_variables(csr.with_values(symmetric, entries)).size


def invariants(pairs: Complementarities, movable: Mask, seconds: float) -> Matrix:
    """Return S in the `movable` variables if it is shown to be semidefinite, or else no rows."""
    symmetric = _symmetric_part(pairs, movable, seconds)
    if symmetric is None or nonconvex_variables(symmetric).size:
        return csr.empty(0, len(movable))
    return csr.product(symmetric, csr.selection(np.flatnonzero(movable), len(movable)))


def _symmetric_part(pairs: Complementarities, movable: Mask, seconds: float) -> Matrix | None:
    """Return S, or None if it could be dense or would take too long to factor."""
    if (pairs.first.lengths > 1).any():
        return None
    first, second = (csr.take_columns(side.matrix, movable) for side in (pairs.first, pairs.second))
    product = csr.product(csr.transposed(first), second)
    symmetric = csr.add(product, csr.transposed(product))
    terms = absolute(product) + absolute(product).T
    # What is left of a skew-symmetric part is rounding.
    symmetric = csr.without_zeros(symmetric.multiply(abs(symmetric) > EXACT * terms).tocsr())
    return symmetric if factors_within(symmetric, SUPERLU_OPERATIONS_PER_SECOND * seconds) else None
