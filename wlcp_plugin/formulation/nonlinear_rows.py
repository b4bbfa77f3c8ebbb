"""The values and derivatives of a square system's rows, when its model has a tape."""

from functools import cached_property

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector, absolute, own_sizes
from wlcp_plugin.core.saturation import NEGLIGIBLE, Derivatives
from wlcp_plugin.expressions.sparse import FactoredJacobian, Product, checked_product, in_pattern
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.square import SquareSystem

_ONE = np.ones(1)


class _Plan:
    """What depends only on the sparsity patterns of the system and the tape."""

    def __init__(self, system: SquareSystem, tape: Tape) -> None:
        self._n = n = len(system.rows)
        self.is_nonlinear = system.rows.reaches(n)
        self.row_of_entry = csr.entry_rows(system.rows.matrix)
        unknowns = system.unknown_of_variables()
        self.variables = (unknowns >= 0).nonzero()[0]
        """The model's variables that some unknown stands for."""
        self.unknowns = unknowns[self.variables]
        self._shared = tape.pattern.shared
        local = tape.pattern.local
        # The columns of the shared subexpressions follow those of the unknowns.
        extra = local.shape[1] - tape.n
        self._places = np.concatenate([unknowns, np.arange(n, n + extra)])
        self._first_shared = tape.n
        # The derivative of the rows' columns is the identity, and then the tape's local factor.
        # The identity's 1 is put after that factor's entries.
        count = len(local.data)
        positions = csr.take_rows(csr.with_values(local, np.arange(count)), slice(tape.n, None))
        identity = csr.selection(np.arange(n), n + extra, np.full(n, count))
        columns = csr.stack([identity, self.in_unknowns(positions, n + extra)])
        self.local = Product(system.rows.matrix, columns, count + 1)

    def in_unknowns(self, matrix: Matrix, width: int) -> Matrix:
        """Move each variable's column to its unknown's, or drop it if it has none."""
        places = self._places[matrix.indices]
        moved = csr.of(matrix.data, places, matrix.indptr, (matrix.shape[0], width))
        return csr.keep_entries(moved, places >= 0)

    def gradients(self, shared: Matrix) -> Matrix:
        """Return those of the shared subexpressions, in the unknowns."""
        return self.in_unknowns(csr.take_rows(shared, slice(self._first_shared, None)), self._n)

    def expanded(self, local: Matrix, shared: Matrix) -> Matrix:
        identity = csr.selection(np.arange(self._n), self._n)
        return checked_product(local, csr.stack([identity, self.gradients(shared)]))

    @cached_property
    def places(self) -> tuple[Indices, Indices, Indices, Indices]:
        """Split the local factor into two dense matrices: in the unknowns, and in the rest.

        For each, return the entries that it takes, and their places in the flattened matrix.
        """
        n = self._n
        local = self.local.pattern
        rows = csr.entry_rows(local)
        direct = (local.indices < n).nonzero()[0]
        indirect = (local.indices >= n).nonzero()[0]
        indirect_places = rows[indirect] * (local.shape[1] - n) + local.indices[indirect] - n
        return direct, rows[direct] * n + local.indices[direct], indirect, indirect_places

    @cached_property
    def pattern(self) -> Matrix:
        if self._shared is None:
            return self.local.pattern
        pattern = self.expanded(self.local.pattern, self._shared)
        pattern.sort_indices()
        return pattern


class NonlinearRows:
    """The rows as functions of the unknowns z, and their `Sides`.

    Every Jacobian has the same sparsity pattern, so that one symbolic analysis serves them all.
    """

    def __init__(self, system: SquareSystem, tape: Tape, plan: _Plan | None = None) -> None:
        self._system = system
        self._tape = tape
        self._plan = plan or _Plan(system, tape)
        self.is_nonlinear = self._plan.is_nonlinear
        self._idle = system.invert(np.zeros(len(system.rows)))
        """The model's variables, of which those without an unknown keep these values."""
        self._latest: tuple[bytes, Vector, Vector] | None = None
        self._derivatives: tuple[Vector, FactoredJacobian] | None = None

    def refilled(self, system: SquareSystem, tape: Tape) -> "NonlinearRows":
        """Keep the plans, for a system and a tape that differ from these only in their numbers."""
        return NonlinearRows(system, tape, self._plan)

    @property
    def nnz(self) -> int:
        """The number of entries that the sparse Jacobian stores."""
        return len(self._plan.pattern.data)

    def extended(self, z: Vector) -> tuple[Vector, Vector]:
        """The model's extended point, and the values of the rows' columns."""
        key = z.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            x = self._idle.copy()
            x[self._plan.variables] = z[self._plan.unknowns]
            point = self._tape.extend(x)
            latest = self._latest = key, point, np.concatenate([z, point[len(x) :]])
        return latest[1:]

    def values(self, z: Vector) -> tuple[Vector, Vector]:
        """The sum of each row's positive terms, and the magnitude of the sum of the others."""
        terms = self._terms(z)
        constant = self._system.rows.constant
        rows = self._plan.row_of_entry
        positive = np.maximum(constant, 0.0)
        positive += np.bincount(rows, np.maximum(terms, 0.0), len(z))
        negative = np.maximum(-constant, 0.0)
        negative += np.bincount(rows, np.maximum(-terms, 0.0), len(z))
        return positive, negative

    def jacobian(self, z: Vector, a: Vector | None = None, b: Vector | None = None) -> Matrix:
        """That of the rows; or with their positive terms times a, and the others times b."""
        plan = self._plan
        entries, shared = self._factors(z, a, b)
        local = csr.with_values(plan.local.pattern, entries)
        if shared is None:
            return local
        # A branch that is not taken may be undefined.
        return in_pattern(plan.expanded(csr.without_zeros(local), shared), plan.pattern)

    def dense_jacobian(self, z: Vector, a: Vector | None = None, b: Vector | None = None) -> Matrix:
        """Return `jacobian` as a new ndarray."""
        plan = self._plan
        entries, shared = self._factors(z, a, b)
        n = len(z)
        if shared is None:
            return _dense(entries, plan.local.entries.keys, (n, n))
        gradients = plan.gradients(shared)
        direct, direct_places, indirect, indirect_places = plan.places
        uses = _dense(entries[indirect], indirect_places, (n, gradients.shape[0]))
        if not (np.isfinite(uses).all() and np.isfinite(gradients.data).all()):
            # A dense product would multiply these by zeros that are no entries.
            return self.jacobian(z, a, b).toarray()
        with np.errstate(all="ignore"):
            jacobian = np.dot(uses, gradients.toarray())
            np.add.at(jacobian.ravel(), direct_places, entries[direct])
        return jacobian

    def significant_derivatives(self, z: Vector, jacobian: Matrix) -> Derivatives | None:
        """Find what floating point has left of the `jacobian`, or None if no term saturates."""
        tape = self._tape
        rows = self._system.rows
        point, columns = self.extended(z)
        found = tape.saturation(point)
        terms = rows.size(columns)
        # How each row uses the operations, of which it may lose some in its own rounding.
        uses = csr.take_columns(rows.matrix, slice(len(z), None))
        uses = absolute(uses)
        shares = uses.data * np.abs(found.point[tape.n + uses.indices])
        is_lost = (shares > 0) & (shares < NEGLIGIBLE * terms[csr.entry_rows(uses)])
        lost_unknowns = self._lost_unknowns(z, terms)
        if not (is_lost.any() or found.is_exposed or lost_unknowns is not None):
            return None
        lost = csr.with_values(uses, 1.0 * is_lost)
        exposed = found.exposed[tape.n :].of(uses) + tape.pattern[tape.n :].of(lost)
        exposed = self._plan.in_unknowns(exposed, len(z))
        if lost_unknowns is not None:
            exposed = exposed + lost_unknowns
        return Derivatives.of(jacobian, exposed, terms + uses @ found.sizes[tape.n :], z)

    def _lost_unknowns(self, z: Vector, terms: Vector) -> Matrix | None:
        """Mark the linear terms that the rounding of their row hides, or return None if none is.

        Only unknowns that other rows use count. A mere balance of huge terms may be all noise.
        """
        matrix = self._system.rows.matrix
        sizes = np.full(matrix.shape[1], np.inf)
        sizes[: len(z)] = np.where(z == 0.0, np.inf, own_sizes(z))
        noise = NEGLIGIBLE * terms[self._plan.row_of_entry]
        is_lost = np.abs(matrix.data) * sizes[matrix.indices] < noise
        if not np.count_nonzero(is_lost):
            return None
        users = np.bincount(self._plan.pattern.indices, minlength=matrix.shape[1])
        is_lost &= users[matrix.indices] > 1
        return csr.take_columns(csr.with_values(matrix, 1.0 * is_lost), slice(len(z)))

    def _factors(
        self, z: Vector, a: Vector | None, b: Vector | None
    ) -> tuple[Vector, Matrix | None]:
        """Return the entries of the rows' local factor, and the tape's shared factor."""
        point = self.extended(z)[0]
        if self._derivatives is None or self._derivatives[0] is not point:
            self._derivatives = point, self._tape.jacobian(point)
        found = self._derivatives[1]
        of_columns = np.concatenate([found.local.data, _ONE])
        if a is None or b is None:
            return self._unweighted @ of_columns, found.shared
        # A term that is zero most likely has a variable that is about to turn positive.
        coefficients = self._system.rows.matrix.data
        terms = self._terms(z)
        is_positive = np.where(terms == 0, coefficients, terms) > 0
        row = self._plan.row_of_entry
        weighted = coefficients * np.where(is_positive, a[row], b[row])
        return self._plan.local.entries.matrix(weighted) @ of_columns, found.shared

    @cached_property
    def _unweighted(self) -> Matrix:
        return self._plan.local.entries.matrix(self._system.rows.matrix.data)

    def _terms(self, z: Vector) -> Vector:
        matrix = self._system.rows.matrix
        return matrix.data * self.extended(z)[1].take(matrix.indices)


def _dense(entries: Vector, places: Indices, shape: tuple[int, int]) -> Matrix:
    matrix = np.zeros(shape)
    matrix.ravel()[places] = entries
    return matrix
