"""The part of the Jacobian of agents' gradients that the second-order test reads."""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.sparse import FactoredJacobian, Product, checked_product, in_pattern
from wlcp_plugin.formulation.agents.game import Game


class OwnDerivatives:
    """Each agent's Hessian in its own choices, and the normals of its limits.

    The normals are the derivatives of its gradient in the multipliers. Those in its rivals' choices
    are never formed, since in an aggregative game they fill the whole matrix. Only patterns are
    kept, so this serves every refill of the game.
    """

    def __init__(self, game: Game) -> None:
        model = game.conditions
        n = model.n
        size = len(game.chosen)
        self.owner = game.agents.owner[game.chosen]
        """The agent of each choice."""
        self._common = len(game.agents.objectives)
        # A column is an agent's, or nobody's (-1), or else common to all: a multiplier's, or a
        # shared subexpression's.
        tape = model.tape
        pattern = tape.pattern if tape else FactoredJacobian(csr.selection(np.arange(n), n))
        self._holder = np.full(pattern.local.shape[1], self._common)
        self._holder[: game.n] = game.agents.owner
        self._n = n
        count = len(pattern.local.data)
        positions = csr.with_values(pattern.local, np.arange(count))
        self._local = Product(game.gradient.matrix, positions, count, self._is_read)
        whole = self._local.pattern
        if pattern.shared is not None:
            whole = self._expanded(whole, pattern.shared)
            whole.sort_indices()
        self._whole = whole
        rows = csr.entry_rows(whole)
        positions = csr.with_values(whole, np.arange(len(rows)))
        self._hessian = csr.take_columns(positions, game.chosen)
        across = (whole.indices >= game.n).nonzero()[0]
        keys = (whole.indices[across] - game.n) * np.int64(self._common) + self.owner[rows[across]]
        distinct = np.unique(keys)
        places = distinct.searchsorted(keys), rows[across]
        self._normals = csr.of_entries(across, *places, (len(distinct), size))
        self.limits: Indices = distinct // self._common
        """The multiplier of each normal. A shared limit has a normal for each agent."""
        self._pattern = pattern
        self._is_linear = game.gradient.matrix.indices < n

    def entries(self, coefficients: Vector, jacobian: FactoredJacobian) -> Vector:
        """Differentiate the gradients with these coefficients, given the tape's Jacobian."""
        local = self._local.entries.matrix(coefficients) @ jacobian.local.data
        if jacobian.shared is None:
            return local
        kept = csr.without_zeros(csr.with_values(self._local.pattern, local))
        return in_pattern(self._expanded(kept, jacobian.shared), self._whole).data

    def of_linear_terms(self, coefficients: Vector) -> Vector:
        """Return the `entries` for the gradients' linear terms alone."""
        return self.entries(np.where(self._is_linear, coefficients, 0.0), self._pattern)

    def of_nonlinear_terms(self) -> Vector:
        """Return `entries` that are positive where the gradients' nonlinear terms contribute."""
        return self.entries(1.0 * ~self._is_linear, self._pattern)

    def parts(self, entries: Vector) -> tuple[Matrix, Matrix]:
        """Return the Hessians as one matrix in the choices, and the normals. Both store zeros."""
        hessian = csr.with_values(self._hessian, entries[self._hessian.data])
        return hessian, csr.with_values(self._normals, entries[self._normals.data])

    def _is_read(self, rows: Indices, columns: Indices) -> Mask:
        holders = self._holder[columns]
        return (holders == self.owner[rows]) | (holders == self._common)

    def _expanded(self, local: Matrix, shared: Matrix) -> Matrix:
        """Multiply the two factors, so that a row meets only its own and the common columns.

        For that, each row of `shared` is split into a row for each holder of its columns.
        """
        classes = np.int64(self._common + 1)
        shared = csr.keep_entries(shared, self._holder[shared.indices] >= 0)
        keys = csr.entry_rows(shared) * classes + self._holder[shared.indices]
        distinct = np.append(np.unique(keys), np.iinfo(np.int64).max)
        shape = len(distinct), self._n
        split = csr.of_entries(shared.data, distinct.searchsorted(keys), shared.indices, shape)
        wanted = (local.indices * classes + self._common).repeat(2)
        wanted[::2] += self.owner[csr.entry_rows(local)] - self._common
        places = distinct.searchsorted(wanted)
        twice = csr.of(local.data.repeat(2), places, 2 * local.indptr, (local.shape[0], shape[0]))
        return checked_product(csr.keep_entries(twice, distinct[places] == wanted), split)
