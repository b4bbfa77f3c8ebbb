"""The strategy: every retry around a model's solve, in the order in which they are tried.

`solve_model` lists the steps in order, and `_equilibrium` and `_one_form` retry within each. All of
them spend from the solver's one budget. A step that finds a point must come before the steps that
judge it. Other methods and other starts for one MCP are not here, but in `backends.nonlinear`.

A start z of None leaves the choice to the backend, or for a nonlinear model to `Model.guess`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.result import Status
from wlcp_plugin.diagnosis.conflict import linear_relaxation
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.formulation import Form, Formulation, form_of, formulate
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.formulation.nonlinear import NonlinearForm
from wlcp_plugin.formulation.redundancy import without_surplus
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import ConvexObjective
from wlcp_plugin.model.residuals import failing_pairs, hold_short_of_a_pole
from wlcp_plugin.model.solution import NO_START, Solution, Start, Verdict
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.attempt import attempt, attempt_program, report
from wlcp_plugin.strategies.auxiliary import with_multipliers, within_side_conditions
from wlcp_plugin.strategies.convex_rounds import by_convex_rounds
from wlcp_plugin.strategies.solver import Solver

# From near a solution, Newton's method needs few iterations or fails.
_BRIEFLY = 30
# Each choice of the redundant equations costs a whole solve.
_MOST_CHOICES = 4
# A weight of this share keeps a point feasible and optimal to rounding, and its logarithms defined.
_INWARD_SHARE = 1e-12
_WITHOUT_PROOF = (Verdict.stalled, Verdict.side_condition_failed)
_DEPEND_ON_START = (*_WITHOUT_PROOF, Verdict.iteration_limit, Verdict.only_stationary)


def takes_start(formulation: Formulation, options: dict[str, Any]) -> bool:
    """Whether to use the initial values unasked. Other backends may need a special start."""
    return formulation.is_nonlinear or options.get("backend", "pc") == "pc"


def require_no_x0(options: dict[str, Any], source: Model) -> None:
    if "x0" in options:
        raise ModelError(f"A model takes no x0. {source.syntax.warm_start}")


def solve_model(
    formulation: Formulation, options: dict[str, Any], start: Start, budget: Budget | None = None
) -> Solution:
    """`options` are those of `wlcp_plugin.solve`. Their limits hold, unless a `budget` is given."""
    source = formulation.source
    require_no_x0(options, source)
    solver = Solver(options, budget)
    if formulation.is_program:
        return solver.finish(_program(KKT(formulation.model), solver, start), source.syntax)
    only_checks = solver.is_out_of_iterations
    z = _with_fitted_multipliers(formulation, solver, start)
    if only_checks and z is not None:
        model, solution = _conditions(formulation, solver, z)
        solution = judgement.as_start(model, z, solution, solver.tol)
        solution = judgement.as_game(formulation, solution, solver.tol)
    else:
        solve = _conditions if formulation.game is None else _game
        solution = _proved_infeasible(formulation, *solve(formulation, solver, z), solver)
    solution = _with_equal_bounds_as_unknowns(formulation, solution, solver, is_warm=z is not None)
    return solver.finish(judgement.with_remarks(formulation, solution, solver), source.syntax)


def _with_fitted_multipliers(
    formulation: Formulation, solver: Solver, start: Start
) -> Vector | None:
    """Where agents may start at an equilibrium, find the multipliers that would show it."""
    game, (x, duals, _) = formulation.game, start
    if game is None or x is None:
        return x
    is_worthwhile = solver.is_out_of_iterations or (duals is None and x.any())
    if is_worthwhile and judgement.is_nearly_feasible(formulation, x, solver.tol):
        return with_multipliers(game, x, solver.aside())
    return game.apply(x, duals)


def _game(formulation: Formulation, solver: Solver, z: Vector | None) -> tuple[Model, Solution]:
    """A solve, and convex rounds if it fails or ends where an agent is merely stationary.

    Where agents have nonlinear constraints, the rounds do better than the backend's fallbacks.
    """
    game, stages = formulation.game, [solver]
    assert game is not None
    if formulation.is_nonlinear and game.has_nonlinear_constraints:
        stages.insert(0, solver.without_fallbacks())

    def judged(solver: Solver, start: Vector | None) -> tuple[Model, Solution]:
        model, solution = _conditions(formulation, solver, start)
        return model, judgement.as_game(formulation, solution, solver.tol)

    def finish(start: Vector) -> Solution:
        return judged(solver.without_fallbacks().briefly(_BRIEFLY), start)[1]

    for stage in stages:
        model, solution = judged(stage, z)
        is_stationary = solution.has(Kind.negative_curvature)
        has_failed = formulation.is_nonlinear and solution.verdict is Verdict.stalled
        if is_stationary or (has_failed and stage is stages[0]):
            start = solution.x if is_stationary else model.guess() if z is None else z
            with suppress(ModelError):  # A published backend may refuse the convex games.
                if found := by_convex_rounds(game, model, solver, start, is_stationary, finish):
                    return model, found.noting(Finding(Kind.by_convex_rounds))
        if solution.verdict not in _WITHOUT_PROOF:
            break
    return model, solution


def _conditions(
    formulation: Formulation, solver: Solver, z: Vector | None
) -> tuple[Model, Solution]:
    """A solution of the pairs and equations, and the model whose limits they had."""
    solve = _boxes_then_written if formulation.is_nonlinear else _written_then_boxes
    return solve(formulation, solver, z)


def _written_then_boxes(
    formulation: Formulation, solver: Solver, z: Vector | None
) -> tuple[Model, Solution]:
    """A linear model as it was written, and failing that with its variables' bounds as limits."""
    first = _equilibrium(formulation.form_as_written, solver, z)
    if first.verdict in (Verdict.solved, Verdict.interrupted, Verdict.time_limit):
        return formulation.square, first
    boxes, changed = with_boxes(formulation.square)
    with suppress(ModelError):  # A published backend takes no boxes.
        second = _equilibrium(form_of(boxes), solver, z) if changed.size else first
        if first.verdict is Verdict.infeasible and not second.is_solved:
            # Only the first certificate is in the rows of the WLCP that `to_wlcp` shows.
            return boxes, replace(second, result=first.result)
        if second.is_solved or first.verdict is not Verdict.iteration_limit:
            return _preferring_written(formulation, boxes, changed, second, solver, [])
    return boxes, first


def _boxes_then_written(
    formulation: Formulation, solver: Solver, z: Vector | None
) -> tuple[Model, Solution]:
    """Bounds as limits first: if one binds, the model as written fails only after every method."""
    boxes, changed = with_boxes(formulation.square)
    if changed.size:
        with suppress(ModelError):  # A published backend takes no boxes.
            solution = _equilibrium(form_of(boxes), solver, z)
            return _preferring_written(formulation, boxes, changed, solution, solver, [z])
    return formulation.square, _equilibrium(formulation.form_as_written, solver, z)


def _preferring_written(
    formulation: Formulation,
    boxes: Model,
    changed: Indices,
    solution: Solution,
    solver: Solver,
    starts: list[Vector | None],
) -> tuple[Model, Solution]:
    """If pairs gave way to bounds, seek a point at which they hold: from there, or other `starts`.

    A bound that other conditions imply takes a share of their price. The solution then has the
    right quantities, and is a step or two from the right prices.
    """
    if not (solution.is_solved and changed.size):
        return boxes, solution
    written, pairs, near = formulation.square, formulation.square.pairs[changed], solution.x
    failed = failing_pairs(pairs, written, near, solver.tol, boxes.pairs[changed])
    if failed.size:
        failed = failed[~hold_short_of_a_pole(boxes.pairs[changed[failed]], written, near)]
    if not failed.size:
        return boxes, solution
    if not solver.is_out_of_iterations:
        near = _after_newton_step(formulation.form_as_written, solver.briefly(2 * _BRIEFLY), near)
        for start in (near, *starts):
            other = _one_form(formulation.form_as_written, solver.briefly(_BRIEFLY), start)
            if other.is_solved:
                return written, other
    return boxes, solution.noting(Finding(Kind.bounds_as_limits, failed, pairs.name))


def _after_newton_step(form: Form, solver: Solver, x: Vector) -> Vector:
    """One Josephy-Newton step from x, or x if it fails. The backend would drop a rougher start."""
    z = form.apply(x)
    if isinstance(form, NonlinearForm) and (linear := System(form.problem).linearized(z)):
        with suppress(ModelError):  # A published backend takes no such start.
            if (result := solver(linear, z)).status is Status.solved:
                return form.invert(result.x)
    return x


def _equilibrium(form: Form, solver: Solver, z: Vector | None) -> Solution:
    """Solve; on failure, set other equations aside, which are redundant at the best point."""
    model, solution, tried = form.model, _one_form(form, solver, z), {form.model.redundant}
    while model.redundant and solution.verdict in _WITHOUT_PROOF and len(tried) < _MOST_CHOICES:
        x = solution.x if np.isfinite(solution.x).all() else None
        other = without_surplus(model, x, {k for choice in tried for k in choice})
        if not other.redundant or other.redundant in tried:
            break
        tried.add(other.redundant)
        retry = _one_form(form_of(other), solver, z)
        # That a pair which was set aside fails says less than that an equation does.
        is_of_equations = other.is_equation[list(other.redundant)].all()
        if retry.verdict not in ((Verdict.stalled,) if is_of_equations else _WITHOUT_PROOF):
            model, solution = other, retry
    if solution.is_solved and model.redundant:
        return solution.noting(Finding(Kind.redundant, model.redundant, model.name))
    return solution


def _one_form(form: Form, solver: Solver, z: Vector | None) -> Solution:
    """A linear model gets two more chances: without substitution, and at another solution."""
    solution = attempt(form, solver, z)
    if not isinstance(form, LinearForm):
        return solution
    if solution.verdict is Verdict.stalled and form.substitution.steps:
        is_close = solution.result.status is Status.solved and np.isfinite(solution.x).all()
        solution = attempt(form.without_substitution(), solver, solution.x if is_close else None)
    if solution.verdict is not Verdict.side_condition_failed:
        return solution
    if (x := within_side_conditions(form.model, solution.x, solver)) is None:
        return solution
    findings = report(solution.result), Finding(Kind.moved_within_side_conditions)
    return Solution(Verdict.solved, x, solution.result, findings)


def _proved_infeasible(
    formulation: Formulation, model: Model, solution: Solution, solver: Solver
) -> Solution:
    """After a failure, seek a conflict among the linear conditions that the modeller wrote."""
    failures = _WITHOUT_PROOF if formulation.is_nonlinear else (Verdict.side_condition_failed,)
    if formulation.game is not None:
        model = formulation.without_optimality()
        if solution.verdict is Verdict.infeasible and solution.result.certificate is not None:
            failures, solution = (solution.verdict,), solution.noting(Finding(Kind.unbounded_agent))
    if solution.verdict in failures:
        with suppress(ModelError):  # A published backend may refuse the question.
            if (test := attempt_program(KKT(linear_relaxation(model)), solver)).farkas is not None:
                return replace(solution, verdict=test.verdict, findings=test.findings)
    return solution


def _with_equal_bounds_as_unknowns(
    formulation: Formulation, solution: Solution, solver: Solver, is_warm: bool
) -> Solution:
    """If variables with equal bounds lost their pairs, seek a point at which those hold too."""
    source, game = formulation.source, formulation.game
    failing = judgement.failing_dropped_pairs(formulation, solution, solver.tol)
    if source.variants.unpinned is None or not (failing or solution.verdict in _WITHOUT_PROOF):
        return solution
    with suppress(ModelError):
        other = formulate(source.variants.unpinned(), as_agent=game is not None)
        z = other.with_multipliers(other.initial_point()) if is_warm else None
        found = judgement.as_game(other, _one_form(other.form_as_written, solver, z), solver.tol)
        if found.is_solved:
            ours = source.variables.places_in(other.source.variables)
            if game is None or found.reduced_costs is None:
                return replace(found, x=found.x[ours])
            z = game.apply(found.x[ours], found.duals)
            return replace(found, x=z, reduced_costs=found.reduced_costs[ours])
    return solution


def _program(form: KKT, solver: Solver, start: Start) -> Solution:
    """A program, with a second look at a tiny objective, a missing optimum, and its logarithms."""
    model, variants = form.model, form.model.variants
    solution = attempt_program(form, solver, start)
    if solution.is_solved and judgement.fails_in_own_units(form, solution.result, solver.tol):
        scale = 2.0 ** (1 - math.frexp(form.objective.largest_coefficient)[1])
        solution = attempt_program(KKT(model, scale), solver)
    if solution.verdict is Verdict.infeasible_or_unbounded:
        # With this objective, there is an optimum whenever there is a feasible point.
        nearest = ConvexObjective.of_projection(np.zeros(model.n))
        nearest = replace(nearest, logarithms=form.objective.logarithms)
        test = attempt_program(KKT(replace(model, objective=nearest)), solver)
        solution = judgement.by_feasibility(model, solution, test)
    if (
        solution.is_solved
        and variants.rewarding_zeros
        and (inner := variants.rewarding_zeros(solution.x))
    ):
        # A framework evaluates 0 * log(0) as NaN, so move a little towards an interior point.
        if (inside := _program(KKT(inner), solver, NO_START)).is_solved:
            solution = replace(solution, x=solution.x + _INWARD_SHARE * (inside.x - solution.x))
    elif solution.verdict is Verdict.infeasible and variants.closed_domain:
        # No feasible point has a positive geometric mean, so any is optimal. Duals need not exist.
        proof, solution = solution, _program(KKT(variants.closed_domain()), solver, NO_START)
        if solution.is_solved:
            findings = Finding(Kind.zero_mean), *proof.findings[1:]
            solution = replace(solution, findings=findings, duals=None)
    return solution


def solve_scenario(
    attempt_from: Callable[[Budget, bool], Solution],
    by_continuation: Callable[[Budget, int], Solution | None],
    budget: Budget,
    is_nonlinear: bool,
    is_near: bool,
) -> Solution:
    """From the last scenario's solution if one `is_near`; then in steps; then as a single solve.

    `attempt_from` calls `solve_model`, from that solution or else from the model's own values.
    """
    solution = attempt_from(budget.part(_BRIEFLY if is_nonlinear and is_near else None), True)
    if solution.verdict not in _DEPEND_ON_START:
        return solution
    if is_nonlinear and (reached := by_continuation(budget, _BRIEFLY)) is not None:
        return reached
    return attempt_from(budget, False) if is_near else solution
