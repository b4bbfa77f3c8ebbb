"""The Jacobian of a tape as a product of two sparse matrices, which is far smaller than itself."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.sparse import FEWER_LINKS

# An entry has a value and an index, and is copied several times on its way to a solver.
_BYTES_PER_ENTRY = 100


@dataclass(frozen=True, slots=True)
class FactoredJacobian:
    """The matrix `local @ shared`, with a row for each entry of the extended point.

    A *shared subexpression*, such as the denominator of logit shares, depends on many variables
    and has many users. To copy its gradient into each of them would take the product of the two
    numbers. So `local` treats it as one more variable, in a column after the true ones, and
    `shared` has the gradient of each of `local`'s columns. It is None if it is the identity.
    """

    local: Matrix
    shared: Matrix | None = None

    def __getitem__(self, rows: Any) -> "FactoredJacobian":
        return FactoredJacobian(self.local[rows], self.shared)

    def __matmul__(self, right: Matrix) -> Matrix:
        product = checked_product if sp.issparse(right) else operator.matmul
        return product(self.local, right if self.shared is None else product(self.shared, right))

    def of(self, rows: Matrix) -> Matrix:
        """The Jacobian of rows that are linear in the extended point."""
        return FactoredJacobian(rows @ self.local, self.shared).expanded()

    def expanded(self) -> Matrix:
        """The product itself."""
        return self.local if self.shared is None else checked_product(self.local, self.shared)


def checked_product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right for CSR matrices, or ModelError if that may not fit in memory."""
    terms = np.append(0, np.cumsum(np.diff(right.indptr)[left.indices]))
    entries = np.minimum(np.diff(terms[left.indptr]), right.shape[1]).sum(dtype=float)
    require_memory(_BYTES_PER_ENTRY * entries, "The derivatives of the conditions", FEWER_LINKS)
    return left @ right
