"""The lowest and highest value of some outputs over all solutions of a linear model."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.analysis.equilibria import linear
from wlcp_plugin.analysis.equilibria.enumeration import Face, size_refusal, solution_faces
from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.analysis.equilibria.functions import Functions
from wlcp_plugin.analysis.equilibria.polyhedron import Polyhedron
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.analysis.equilibria.tableau import Tableau
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.linear import LinearForm

# Each face has its own rounding errors, so ends that differ by less than this share are the same.
_SAME_VALUE = 1e-10
_ADVICE = "equilibria(model) searches for its equilibria, and lists them."


def solution_ranges(solver: CandidateSolver, outputs: Functions) -> Matrix:
    """Return the lowest and the highest value of each output, as two columns.

    Raises ModelError if there is no solution or they cannot all be found, and `Stop` at a limit.
    """
    if solver.formulation.is_nonlinear:
        raise ModelError(
            "solution_ranges takes a linear model or a convex program, but this model's conditions "
            f"are nonlinear. {_ADVICE}"
        )
    reason = ""
    for k, form in enumerate(linear.forms_to_settle(solver)):
        found = linear.solution_set(solver, form)
        if isinstance(found, linear.NoSolution):
            reason = solver.message(found.cause)
            continue
        ranges = _over_solutions(solver, found, outputs)
        if ranges is not None:
            if k:
                solver.warn_of_tighter_limits()
            return ranges
    raise ModelError(f"The model has no equilibrium, so there are no ranges. {reason}".strip())


def _over_solutions(
    solver: CandidateSolver, found: linear.ConvexSet | linear.Unsettled, outputs: Functions
) -> Matrix | None:
    """Return the ranges for one reading of the model, or None if it has no solution."""
    if isinstance(found, linear.ConvexSet):
        return _on_polyhedron(found.polyhedron, outputs)
    if found.form is not None:
        ranges = _Enumerated(solver, found.form, outputs).ranges()
        if ranges is None and found.first.is_solved:
            raise LinAlgError("The enumeration has missed a solution.")
        return ranges
    if not found.first.is_solved:
        raise ModelError(f"The model was not solved. {solver.message(found.first)}")
    raise ModelError(
        "The model has weighted pairs and is not shown to be monotone, which makes it nonlinear. "
        + _ADVICE
    )


def _on_polyhedron(polyhedron: Polyhedron, outputs: Functions) -> Matrix:
    """Find the ranges, or raise ModelError if an output is not linear on the polyhedron."""
    tape = outputs.tape
    n = outputs.variables.matrix.shape[1]
    variables = outputs.variables.widened(n, len(polyhedron.point) - n)
    point = tape.extend(variables(polyhedron.point))
    rows = outputs.rows.times(np.where(outputs.is_objective, 0.0, 1.0))
    jacobian = tape.jacobian(point)

    def changes(of: Affine) -> Matrix:
        gradients = jacobian.of(of.matrix)
        # A root of a constant zero has an infinite derivative, which nothing multiplies.
        gradients = csr.keep_entries(gradients, np.isfinite(gradients.data))
        rising = csr.keep_entries(gradients, gradients.data > 0)
        falling = csr.keep_entries(gradients, gradients.data < 0)
        by_themselves = rising @ outputs.room + falling @ outputs.room[:, ::-1]
        return by_themselves + polyhedron.changes(csr.product(gradients, variables.matrix))

    operations = _operations_in(rows, tape)
    if operations.size:
        places = csr.ranges(tape.starts[operations], tape.counts[operations])
        varies = np.zeros(len(tape.arguments), dtype=bool)
        varies[places] = changes(tape.arguments[places]).any(axis=1)
        _require_linear(tape, varies)
    with np.errstate(all="ignore"):
        return outputs.rows(point)[:, None] + changes(rows)


def _operations_in(rows: Affine, tape: Tape) -> Indices:
    """The operations that these rows depend on."""
    is_used = np.zeros(tape.n + len(tape), dtype=bool)
    is_used[rows.matrix.indices] = True
    return np.flatnonzero(tape.graph.needed_by(is_used)[tape.n :])


def _require_linear(tape: Tape, varies: Mask) -> None:
    """An operation is linear in the one factor or numerator that varies, and in nothing else."""
    count = np.add.reduceat(varies, tape.starts, dtype=np.intp)
    is_scaling = tape.graph.is_named("sum", "prod", "prod0")
    is_scaling |= tape.graph.is_named("div") & varies[tape.starts]
    nonlinear = np.flatnonzero(count > is_scaling)
    if nonlinear.size:
        raise ModelError(
            f"{tape.describe(int(nonlinear[0]))} is nonlinear in quantities that differ between "
            "the equilibria. Ask for the ranges of those quantities instead."
        )


class _Enumerated:
    """The ranges over the faces of a model that is not monotone."""

    def __init__(self, solver: CandidateSolver, form: LinearForm, outputs: Functions) -> None:
        self._solver = solver
        self._form = form
        self._outputs = outputs
        self._lcp = ExtendedLCP.of(form.model)
        self._ranges = np.tile([np.inf, -np.inf], (len(outputs.rows), 1))
        self._has_solution = False

    def ranges(self) -> Matrix | None:
        """Return None if there is no solution."""
        refusal = size_refusal(self._lcp)
        if refusal:
            raise ModelError(
                "The model is not shown to be monotone, and is too large for its equilibria to be "
                f"enumerated: {refusal}. {_ADVICE}"
            )
        for face in solution_faces(self._lcp, self._solver.budget, self._may_widen):
            self._widen(face)
        if not self._has_solution:
            return None
        lowest, highest = self._ranges.T
        is_determined = np.isclose(lowest, highest, _SAME_VALUE, 0.0)
        return np.column_stack([lowest, np.where(is_determined, lowest, highest)])

    def _widen(self, face: Face) -> None:
        solution = linear.checked(self._solver, self._form, face.point)
        if not solution.is_solved:
            reason = self._solver.message(solution)
            raise ModelError(f"Not every solution of the pairs passes the check. {reason}")
        outputs = self._outputs
        chosen = np.arange(len(outputs.rows))
        if face.moves.any() and self._is_bounding:
            chosen = np.unique(np.fromiter(self._widened_outputs(face.tableau), np.intp))
            outputs = outputs._replace(
                rows=outputs.rows[chosen], is_objective=outputs.is_objective[chosen]
            )
        polyhedron = Polyhedron.of_face(self._lcp, face.is_zero, face.point, self._solver.budget)
        lowest, highest = _on_polyhedron(polyhedron, outputs).T
        self._ranges[chosen, 0] = np.minimum(self._ranges[chosen, 0], lowest)
        self._ranges[chosen, 1] = np.maximum(self._ranges[chosen, 1], highest)
        self._has_solution = True

    @property
    def _is_bounding(self) -> bool:
        """Whether the search is branch and bound, which takes a solution and plain outputs."""
        outputs = self._outputs
        return self._has_solution and not (len(outputs.tape) or outputs.room.any())

    def _may_widen(self, relaxation: Tableau) -> bool:
        return not self._is_bounding or any(True for _ in self._widened_outputs(relaxation))

    def _widened_outputs(self, tableau: Tableau) -> Iterator[int]:
        """Yield an output for each end of its range so far that the tableau's points can pass."""
        gradients, constants = self._in_unknowns
        lowest, highest = self._ranges.T
        gradients = np.vstack([-gradients, gradients])
        constants = np.concatenate([lowest - constants, constants - highest])
        # The end that the present point passes by most needs no pivot.
        for k in np.argsort(-(gradients @ tableau.point() + constants)):
            if np.isfinite(constants[k]) and tableau.may_be_positive(gradients[k], constants[k]):
                yield k % len(lowest)

    @cached_property
    def _in_unknowns(self) -> tuple[Matrix, Vector]:
        """The dense gradients and the constants of linear outputs."""
        rows = self._outputs.rows
        variables = self._outputs.variables
        n = variables.matrix.shape[1]
        gradients = rows.matrix @ variables.widened(n, self._lcp.unknowns - n).matrix
        return gradients.toarray(), rows(variables.constant)
