"""A shortcut for strongly monotone conditions, whose solutions are isolated however degenerate.

Between two solutions, the sides a and b of a pair do not change the same way: Δa Δb <= 0. So with
the Jacobians A and B of all first and second sides, a move d along solutions has d'A'B d <= 0.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.linalg.sparse import factors_within
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.validation.isolation.settings import MIN_CURVATURE, SUPERLU_OPERATIONS_PER_SECOND


def is_strongly_monotone(pairs: Complementarities, movable: Mask, seconds: float) -> bool:
    """Tell whether A'B is positive definite in the `movable` variables, if there is time to."""
    if (pairs.first.lengths > 1).any():
        return False  # The product could be dense.
    first = csr.take_columns(pairs.first.matrix, movable)
    second = csr.take_columns(pairs.second.matrix, movable)
    if not (first.multiply(second).sum(axis=0) > 0).all():
        return False  # That is its diagonal.
    product = csr.product(csr.transposed(first), second)
    symmetric = csr.without_zeros(csr.add(product, csr.transposed(product)))
    if not factors_within(symmetric, SUPERLU_OPERATIONS_PER_SECOND * seconds):
        return False
    is_diagonal = csr.entry_rows(symmetric) == symmetric.indices
    entries = symmetric.data * np.where(is_diagonal, 1 - MIN_CURVATURE, 1.0)
    return not nonconvex_variables(csr.with_values(symmetric, entries)).size
