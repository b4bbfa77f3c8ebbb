"""A convex set of solutions, and the extremes of linear functions on it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.linalg import LinAlgError

from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, absolute
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.matching import connected_parts
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.balance import two_sided_scales
from wlcp_plugin.linalg.rank import Projector, dependence
from wlcp_plugin.model.active_set import Accuracy, is_at
from wlcp_plugin.model.residuals import sizes_in

# A side that is wrongly taken for positive would hide solutions, and one wrongly taken for zero
# admits only points within `tol`. So this errs further towards zero than `active_set.EXACT`.
_ACCURACY = Accuracy(1e-9, 1e-2)
# Each round of presolve goes one equation further. It only saves time, so it may stop early.
_PRESOLVE_ROUNDS = 20
# In scaled units, a function is constant if a standard normal move changes it by less than this.
_UNMOVED = 1e-10
# So many such moves are tried, and ratios of the changes are compared to so many digits.
_NULL_MOVES = 3
_PROPORTIONAL_DIGITS = 9
# HiGHS's tolerances are absolute, in scaled units. A shorter move than this is none.
_LP_TOL = 1e-9
_INFEASIBLE = 2
_UNBOUNDED = 3


class Polyhedron:
    """The points u at which `equations` are zero and `sides` are nonnegative, around a `point`.

    The methods work on the move d = u - point. They raise `Stop` at the time limit, and LinAlgError
    if a linear program fails.
    """

    def __init__(self, equations: Affine, sides: Affine, point: Vector, budget: Budget) -> None:
        self._equations = equations
        self._sides = sides
        self.point = point
        self._budget = budget

    @classmethod
    def of_face(
        cls, lcp: ExtendedLCP, is_zero: Mask, point: Vector, budget: Budget, *more: Affine
    ) -> "Polyhedron":
        """The feasible points at which these sides are zero, and any `more` rows too."""
        equations = Affine.stack(lcp.equations, lcp.sides[np.flatnonzero(is_zero)], *more)
        return cls(equations, lcp.sides[np.flatnonzero(~is_zero)], point, budget)

    @classmethod
    def of_solutions(
        cls, lcp: ExtendedLCP, invariants: Matrix, x: Vector, budget: Budget
    ) -> "Polyhedron":
        """All solutions, given one x of the pairs and equations, and `solution_invariants`."""
        point = lcp.lifted(x)
        is_zero = np.zeros(len(lcp.sides), dtype=bool)
        is_zero[lcp.opposites] = ~lcp.zero_sides(x, _ACCURACY)[: 2 * lcp.pairs]
        changes = Affine(invariants, -(invariants @ x)).widened(len(x), len(point) - len(x))
        return cls.of_face(lcp, is_zero, point, budget, changes)

    def feasible_point(self) -> Vector | None:
        """Return a point of the polyhedron, or None if it is empty. `point` need not lie in it."""
        rows = Affine.stack(self._equations, self._sides)
        program = _Program.scaled(
            rows.matrix, self._values(rows), rows.size(self.point), len(self._equations)
        )
        found = program.minimum(np.zeros(len(self.point)), self._budget)
        return None if found.status == _INFEASIBLE else self.point + program.units * found.x

    def is_single_in(self, n: int) -> bool:
        """Whether the first n unknowns are constant. Ranks settle that unless it is degenerate."""
        if not self._free_among(n, self._equations.matrix).size:
            return True
        is_tight = self._values(self._sides) <= 0
        tight = csr.take_rows(self._sides.matrix, is_tight)
        if self._free_among(n, csr.stack([self._equations.matrix, tight])).size:
            return False
        # A random function is constant on a polyhedron only if all its variables are.
        program = self._program
        weights = np.random.default_rng(0).uniform(1, 2, len(self._unfixed)) / program.units
        gradient = np.zeros((1, len(self.point)))
        gradient[0, self._unfixed] = weights * (self._unfixed < n)
        return not self.changes(csr.of_dense(gradient)).any()

    def changes(self, gradients: Matrix) -> Matrix:
        """The least and the greatest of gradient·d, as two columns with a row for each gradient."""
        changes = np.zeros((gradients.shape[0], 2))
        costs = csr.take_columns(gradients, self._unfixed)
        if not costs.nnz:
            return changes
        program = self._program
        costs = csr.with_values(costs, costs.data * program.units[costs.indices])
        sizes = absolute(costs) @ np.ones(costs.shape[1])
        responses = costs @ program.null_moves
        may_change = (np.abs(responses) > _UNMOVED * sizes[:, None]).any(axis=1)
        # Functions whose responses are proportional, as an area's prices are, share their programs.
        known: dict[bytes, Vector] = {}
        for k in np.flatnonzero(may_change):
            scale = responses[k, np.abs(responses[k]).argmax()]
            key = (responses[k] / scale).round(_PROPORTIONAL_DIGITS).tobytes()
            if key not in known:
                cost = csr.take_rows(costs, np.array([k]))
                ends = program.extremes(cost.indices, cost.data / sizes[k], self._budget)
                known[key] = ends * (sizes[k] / scale)
            changes[k] = np.sort(scale * known[key])
        return changes

    def _values(self, rows: Affine) -> Vector:
        """The rows at the point, with exact zeros."""
        is_zero = is_at(rows, 0.0, self.point, self._units, _ACCURACY)
        return np.where(is_zero, 0.0, rows(self.point))

    @cached_property
    def _units(self) -> Vector:
        return sizes_in(Affine.stack(self._equations, self._sides), self.point)

    @cached_property
    def _unfixed(self) -> Indices:
        """The unknowns that are left once equations of one unknown have fixed theirs, in turn."""
        marks = csr.marks(self._equations.matrix)
        is_unfixed = np.ones(len(self.point))
        for _ in range(_PRESOLVE_ROUNDS):
            is_singleton = marks @ is_unfixed == 1
            if not is_singleton.any():
                break
            is_unfixed[csr.transposed_times(marks, 1.0 * is_singleton) > 0] = 0.0
        return np.flatnonzero(is_unfixed)

    def _free_among(self, n: int, equations: Matrix) -> Indices:
        """Those of the first n unknowns that are not zero in the null space of these equations."""
        unfixed = self._unfixed
        if not (unfixed < n).any():
            return unfixed[:0]
        is_free = dependence(csr.transposed(csr.take_columns(equations, unfixed))) > 0
        return unfixed[is_free & (unfixed < n)]

    @cached_property
    def _program(self) -> "_Program":
        """The conditions on the moves of the unfixed unknowns, which d = 0 satisfies exactly."""
        rows = Affine.stack(self._equations, self._sides)
        values = np.maximum(self._values(rows), 0.0)
        values[: len(self._equations)] = 0.0
        matrix = csr.take_columns(rows.matrix, self._unfixed)
        kept = np.flatnonzero(csr.row_lengths(matrix))
        equations = int(np.searchsorted(kept, len(self._equations)))
        # The slacks, and not the point, say how long a move may be.
        return _Program.scaled(csr.take_rows(matrix, kept), values[kept], values[kept], equations)


class _Program:
    """matrix·y + values is zero in so many first rows and nonnegative in the rest; d = units·y."""

    def __init__(self, matrix: Matrix, values: Vector, equations: int, units: Vector) -> None:
        self._matrix = matrix
        self._values = values
        self._equations = equations
        self.units = units
        self._subprograms: dict[bytes, tuple[Indices, _Program]] = {}

    @classmethod
    def scaled(cls, matrix: Matrix, values: Vector, sizes: Vector, equations: int) -> "_Program":
        """Scale the conditions so that their entries, and these `sizes` of them, are near 1."""
        row_scales, units = two_sided_scales(absolute(matrix), sizes)
        matrix = csr.with_values(matrix, matrix.data * units[matrix.indices])
        return cls(csr.scale_rows(matrix, row_scales), row_scales * values, equations, units)

    @cached_property
    def null_moves(self) -> Matrix:
        """Random moves that keep the equations, as columns."""
        samples = np.random.default_rng(0).standard_normal((_NULL_MOVES, len(self.units)))
        if not self._equations:
            return samples.T
        transposed = csr.transposed(csr.take_rows(self._matrix, slice(self._equations)))
        return np.transpose(Projector().project(transposed, list(samples), 0.0))

    def extremes(self, columns: Indices, costs: Vector, budget: Budget) -> Vector:
        """The least and the greatest of costs·y[columns], where y = 0 is feasible."""
        kept, program = self._subprogram(columns)
        cost = np.zeros(len(kept))
        cost[kept.searchsorted(columns)] = costs
        ends = np.zeros(2)
        for end, sign in enumerate((1.0, -1.0)):
            found = program.minimum(sign * cost, budget)
            if found.status == _INFEASIBLE:
                raise LinAlgError("HiGHS has lost the feasible point.")
            least = -np.inf if found.status == _UNBOUNDED else found.fun
            ends[end] = sign * least if least < -_LP_TOL else 0.0
        return ends

    def minimum(self, cost: Vector, budget: Budget) -> Any:
        """Return SciPy's result, which is an optimum or says that there is none."""
        check_budget(budget)
        count = self._equations
        found = scipy.optimize.linprog(
            cost,
            A_ub=-self._matrix[count:],
            b_ub=self._values[count:],
            A_eq=self._matrix[:count],
            b_eq=-self._values[:count],
            bounds=(None, None),
            method="highs-ds",
            options={
                "time_limit": budget.seconds_left,
                "primal_feasibility_tolerance": _LP_TOL,
                "dual_feasibility_tolerance": _LP_TOL,
            },
        )
        if not (found.success or found.status in (_INFEASIBLE, _UNBOUNDED)):
            check_budget(budget)
            raise LinAlgError(found.message)
        return found

    @cached_property
    def _parts(self) -> list[Indices]:
        """The connected part of each row, and that of each column."""
        return np.split(connected_parts(self._matrix)[1], [self._matrix.shape[0]])

    def _subprogram(self, columns: Indices) -> tuple[Indices, "_Program"]:
        """The columns that are connected to these, and the conditions on them."""
        of_rows, of_columns = self._parts
        parts = np.unique(of_columns[columns])
        if parts.tobytes() not in self._subprograms:
            rows = np.flatnonzero(np.isin(of_rows, parts))
            kept = np.flatnonzero(np.isin(of_columns, parts))
            matrix = csr.take_columns(csr.take_rows(self._matrix, rows), kept)
            equations = int(np.searchsorted(rows, self._equations))
            program = _Program(matrix, self._values[rows], equations, self.units[kept])
            self._subprograms[parts.tobytes()] = kept, program
        return self._subprograms[parts.tobytes()]
