"""Replace the rivals' quantities in an agent's optimality condition by the price that they set.

A Cournot firm that faces a - b·Σq has the condition b·Σq + b·q - a + c. With the model's equation
p = a - b·Σq, that is b·q - p + c, as one would write it by hand. This form is sparser, and gives
the symmetric Jacobian of a potential game, which factors in half the time.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions.affine import Affine


def without_rivals(gradient: Affine, agents: Indices, owner: Indices, equations: Affine) -> Affine:
    """Each row, less the multiple of an equation that cancels all its rivals' choices, if any.

    The rows belong to these `agents`. The `owner` of a column is -1 if it is nobody's choice.
    """
    prices = csr.keep_entries(equations.matrix, owner[equations.matrix.indices] < 0)
    equations = equations[csr.row_lengths(prices).nonzero()[0]]
    rivals = _rivals(gradient.matrix, agents, owner)
    common = csr.product(csr.marks(rivals), csr.transposed(csr.marks(equations.matrix)))
    of_common = csr.entry_rows(common)
    candidates = csr.keep_entries(common, common.data == csr.row_lengths(rivals)[of_common])
    rows = csr.row_lengths(candidates).nonzero()[0]
    if not rows.size:
        return gradient
    chosen = candidates.indices[candidates.indptr[rows + 1] - 1]
    entries = rivals.indptr[rows]
    multiples = rivals.data[entries] / _at(equations.matrix, chosen, rivals.indices[entries])
    old = gradient[rows]
    change = equations[chosen].times(-multiples)
    shorter = csr.add(old.matrix, change.matrix)
    sizes = np.abs(_at(old.matrix, csr.entry_rows(shorter), shorter.indices))
    shorter = csr.keep_entries(shorter, np.abs(shorter.data) > ROUNDING * sizes)
    is_free = csr.row_lengths(_rivals(shorter, agents[rows], owner)) == 0
    places = np.arange(len(gradient))
    places[rows[is_free]] = len(gradient) + is_free.nonzero()[0]
    return Affine.stack(gradient, Affine.adopt(shorter, old.constant + change.constant))[places]


def _rivals(matrix: Matrix, agents: Indices, owner: Indices) -> Matrix:
    """The entries in the choices of other agents than their rows'."""
    owners = owner[matrix.indices]
    return csr.keep_entries(matrix, (owners >= 0) & (owners != agents[csr.entry_rows(matrix)]))


def _at(matrix: Matrix, rows: Indices, columns: Indices) -> Vector:
    """Return matrix[rows, columns], for a canonical matrix that has some entry."""
    width = np.int64(matrix.shape[1])
    keys = csr.entry_rows(matrix) * width + matrix.indices
    wanted = rows * width + columns
    places = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where(keys[places] == wanted, matrix.data[places], 0.0)
