"""The solutions of a linear model or a convex program, and how they can all be found."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.analysis.equilibria.polyhedron import Polyhedron
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver, unless_stopped
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.diagnosis.uniqueness import solution_invariants
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints, Variables
from wlcp_plugin.model.solution import Solution, Termination
from wlcp_plugin.strategies.conditions import solve_form

_PROOFS_OF_NONE = (
    Termination.infeasible,
    Termination.unbounded,
    Termination.infeasible_or_unbounded,
)


@dataclass(frozen=True, slots=True)
class NoSolution:
    """It is proved that there is none."""

    cause: Solution


@dataclass(frozen=True, slots=True)
class ConvexSet:
    """The solutions are one polyhedron, whose point has passed the check of a single solve."""

    polyhedron: Polyhedron


@dataclass(frozen=True, slots=True)
class Unsettled:
    """One solve has not settled the model, so its solutions must be enumerated or searched for."""

    first: Solution
    form: LinearForm | None = None
    """None if there is nothing to enumerate, as with weighted pairs."""


SolutionSet: TypeAlias = NoSolution | ConvexSet | Unsettled


def forms_to_settle(solver: CandidateSolver) -> list[LinearForm | None]:
    """The model's readings, as in a single solve. A second counts if the first has no solution.

    The first is as written, and in the second a bound may tighten a pair's limit. A program has
    only the reading None.
    """
    formulation = solver.formulation
    if formulation.is_program:
        return [None]
    are_limits = solver.runner().bounds_as_limits
    boxes, changed = with_boxes(formulation.square, keep_inequalities=not are_limits)
    models = [formulation.square]
    if changed.size:
        models = [boxes] if are_limits else [formulation.square, boxes]
    forms = [formulation.forms.of(model) for model in models]
    return [form for form in forms if isinstance(form, LinearForm)]


def solution_set(solver: CandidateSolver, form: LinearForm | None) -> SolutionSet:
    """Solve once, and see what that shows of all the solutions."""
    return _of_program(solver) if form is None else _of_equilibrium(solver, form)


def checked(solver: CandidateSolver, form: LinearForm, u: Vector) -> Solution:
    """Give a point of the form's extended LCP every check, after any step that it needs."""
    solution = solve_form(form, solver.brief_runner(), u[: form.model.n])
    return solver.judged(unless_stopped(solution))


def _of_equilibrium(solver: CandidateSolver, form: LinearForm) -> SolutionSet:
    start = solver.formulation.with_multipliers(solver.initial_point())
    solution = unless_stopped(solve_form(form, solver.runner(), start))
    if solution.verdict is Termination.infeasible:
        return NoSolution(solution)
    pairs = form.model.pairs
    weighted = np.flatnonzero(pairs.weights)
    enumerable = None if weighted.size else form
    solves_pairs = solution.verdict in (Termination.solved, Termination.side_condition_failed)
    invariants = _invariants(form) if solves_pairs else None
    if invariants is None:
        return Unsettled(solver.judged(solution), enumerable)

    invariants = _with_weighted_sides(invariants, pairs)
    lcp = ExtendedLCP.of(form.model)
    if solution.is_solved:
        solution = solver.judged(solution)
    else:
        u = Polyhedron.of_solutions(lcp, invariants, solution.x, solver.budget).feasible_point()
        if u is None:
            return NoSolution(solution)
        solution = checked(solver, form, u)
    if not solution.is_solved:
        return Unsettled(solution, enumerable)
    return ConvexSet(Polyhedron.of_solutions(lcp, invariants, solution.x, solver.budget))


def _of_program(solver: CandidateSolver) -> SolutionSet:
    solution = solver.single_solve()
    if solution.verdict in _PROOFS_OF_NONE:
        return NoSolution(solution)
    if not solution.is_solved:
        return Unsettled(solution)
    kkt = KKT(solver.formulation.model)
    z = kkt.apply(solution.x, solution.duals, solution.log_derivatives)
    conditions = _as_model(kkt.problem)
    hessian = Affine(kkt.objective.hessian, kkt.objective.cost)
    hessian = hessian.widened(kkt.model.n, len(z) - kkt.model.n)
    invariants = _with_weighted_sides(hessian.matrix, conditions.pairs)
    return ConvexSet(
        Polyhedron.of_solutions(ExtendedLCP.of(conditions), invariants, z, solver.budget)
    )


def _invariants(form: LinearForm) -> Matrix | None:
    """The `solution_invariants` in the model's variables.

    A demand system with a variable for each price or total may be monotone only without those.
    """
    invariants = solution_invariants(form.problem)
    if invariants is None:
        smaller = form.fully_substituted()
        invariants = None if smaller is form else solution_invariants(smaller.problem)
        form = smaller
    return None if invariants is None else csr.product(invariants, form.unknowns().matrix)


def _with_weighted_sides(invariants: Matrix, pairs: Complementarities) -> Matrix:
    """In a monotone problem, both sides of a weighted pair are the same in all solutions.

    If one rose the other would fall, and Σ Δx·Δs would be negative.
    """
    weighted = pairs[np.flatnonzero(pairs.weights)]
    return csr.stack([invariants, weighted.first.matrix, weighted.second.matrix])


def _as_model(problem: WLCP) -> Model:
    n = problem.n
    unknowns = Affine.of_columns(np.arange(n), n)
    slacks = Affine(problem.M, problem.q)
    pairs = Complementarities(unknowns, slacks, problem.lower, problem.upper, problem.weights, str)
    free = np.full(n, np.inf)
    return Model(
        Variables(-free, free, str), pairs, Constraints(Affine.empty(n), free[:0], free[:0], str)
    )
