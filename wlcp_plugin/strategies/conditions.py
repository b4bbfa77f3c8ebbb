"""Solve an equilibrium's pairs and equations: with or without bounds as limits, with one redundant
equation or another, and within the side conditions.

A start z of None leaves the choice to the backend, or for a nonlinear model to `Model.guess`.
"""

from dataclasses import replace

import numpy as np

from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.result import Status
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.forms import Form, form_of
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.formulation.nonlinear import NonlinearForm
from wlcp_plugin.formulation.redundancy import without_surplus
from wlcp_plugin.formulation.signs import implied_bounds
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import failing_pairs, have_root_next_to_limit
from wlcp_plugin.model.solution import Solution, Termination
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.attempt import attempt, report
from wlcp_plugin.strategies.auxiliary import within_side_conditions
from wlcp_plugin.strategies.solver import BackendRunner

# From near a solution, Newton's method needs few iterations or fails.
FEW_ITERATIONS = 30
WITHOUT_PROOF = (Termination.stalled, Termination.side_condition_failed)
# Each choice of the redundant equations costs a whole solve.
_MAX_CHOICES = 4


def solve_conditions(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve the pairs and equations. Return the model that was solved, and the solution.

    That model is `formulation.square`, or the same with variables' bounds as its pairs' limits.
    """
    solve = _boxes_then_written if formulation.is_nonlinear else _written_then_boxes
    return solve(formulation, solver, z)


def _written_then_boxes(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve a linear model as it was written, and failing that with bounds as limits."""
    first = _solve_varying_redundant(formulation.form_as_written, solver, z)
    if first.verdict in (Termination.solved, Termination.interrupted, Termination.time_limit):
        return formulation.square, first
    boxes, changed = with_boxes(formulation.square)
    second = _solve_if_accepted(formulation.forms.of(boxes), solver, z) if changed.size else first
    if second is None:
        return boxes, first
    if first.verdict is Termination.infeasible and not second.is_solved:
        # Only the first certificate is in the rows of the WLCP that `to_wlcp` shows.
        return boxes, replace(second, result=first.result)
    if second.is_solved or first.verdict is not Termination.iteration_limit:
        return _preferring_written(formulation, boxes, changed, second, solver, [])
    return boxes, first


def _boxes_then_written(
    formulation: Formulation, solver: BackendRunner, z: Vector | None
) -> tuple[Model, Solution]:
    """Solve a nonlinear model with bounds as limits, and only then as it was written.

    Bounds come first because, if one binds, the model as written fails only after every method.
    """
    boxes, changed = with_boxes(formulation.square)
    solution = _solve_if_accepted(formulation.forms.of(boxes), solver, z) if changed.size else None
    if solution is not None:
        return _preferring_written(formulation, boxes, changed, solution, solver, [z])
    return formulation.square, _solve_varying_redundant(formulation.form_as_written, solver, z)


def _preferring_written(
    formulation: Formulation,
    boxes: Model,
    changed: Indices,
    solution: Solution,
    solver: BackendRunner,
    starts: list[Vector | None],
) -> tuple[Model, Solution]:
    """Given a solution of `boxes`, seek one at which the `changed` pairs hold as written.

    The search begins at that solution, and then at the other `starts`. If it finds none, a bound
    may still tighten a pair's limit, but may make its inequality false only with
    `bounds_as_limits`.

    A bound that other conditions imply takes a share of their price. The solution then has the
    right quantities, and is a step or two from the right prices.
    """
    if not (solution.is_solved and changed.size):
        return boxes, solution
    written = formulation.square
    pairs = formulation.square.pairs[changed]
    near = solution.x
    failed = failing_pairs(pairs, written, near, solver.tol, boxes.pairs[changed])
    if failed.size:
        failed = failed[~have_root_next_to_limit(boxes.pairs[changed[failed]], written, near)]
    if not failed.size:
        return boxes, solution
    if not solver.is_out_of_iterations:
        other = _solve_briefly(formulation.form_as_written, solver, near, starts)
        if other is not None:
            return written, other
    if solver.bounds_as_limits:
        return boxes, solution.noting(Finding(Kind.bounds_as_limits, failed, pairs.name))
    # Without that option, a bound may tighten a pair's limit, but must keep both inequalities true.
    tightened, narrower = with_boxes(written, keep_inequalities=True)
    gave_way = changed[failed]
    broken = gave_way[failing_pairs(tightened.pairs[gave_way], written, solution.x, solver.tol)]
    if not broken.size:
        return boxes, solution.noting(Finding(Kind.tighter_limits, failed, pairs.name))
    if narrower.size and not solver.is_out_of_iterations:
        brief = solver.with_iteration_limit(FEW_ITERATIONS)
        within = _solve_if_accepted(form_of(tightened), brief, solution.x)
        if within is not None and within.is_solved:
            return _preferring_written(formulation, tightened, narrower, within, solver, [])
    finding = judgement.broken_by_bounds(formulation, broken)
    return boxes, Solution(
        Termination.side_condition_failed, solution.x, solution.result, (finding,)
    )


def _solve_briefly(
    form: Form, solver: BackendRunner, near: Vector, starts: list[Vector | None]
) -> Solution | None:
    """Take a few iterations from `near`, and then from each other start, until one solves."""
    near = _after_newton_step(form, solver.with_iteration_limit(2 * FEW_ITERATIONS), near)
    for start in (near, *starts):
        solution = solve_form(form, solver.with_iteration_limit(FEW_ITERATIONS), start)
        if solution.is_solved:
            return solution
    return None


def _after_newton_step(form: Form, solver: BackendRunner, x: Vector) -> Vector:
    """One Josephy-Newton step from x, or x if it fails. The backend would drop a rougher start."""
    if not isinstance(form, NonlinearForm):
        return x
    z = form.apply(x)
    with np.errstate(all="ignore"):
        linear = System(form.problem).linearized(z)
    if linear is None or not solver.accepts_problem(linear, z):
        return x
    result = solver(linear, z)
    return form.invert(result.x) if result.status is Status.solved else x


def _solve_if_accepted(form: Form, solver: BackendRunner, z: Vector | None) -> Solution | None:
    return _solve_varying_redundant(form, solver, z) if solver.accepts(form, z) else None


def _solve_varying_redundant(form: Form, solver: BackendRunner, z: Vector | None) -> Solution:
    """Solve a form. On failure, retry with other conditions set aside as redundant.

    They are chosen among those that are dependent at the best point.
    """
    model = form.model
    solution = solve_form(form, solver, z)
    tried = {form.model.redundant}
    while model.redundant and solution.verdict in WITHOUT_PROOF and len(tried) < _MAX_CHOICES:
        x = solution.x if np.isfinite(solution.x).all() else None
        other = without_surplus(model, solver.budget, x, {k for choice in tried for k in choice})
        if not other.redundant or other.redundant in tried:
            break
        tried.add(other.redundant)
        retry = solve_form(form_of(other), solver, z)
        # That a pair which was set aside fails says less than that an equation does.
        is_of_equations = other.is_equation[list(other.redundant)].all()
        if retry.verdict not in ((Termination.stalled,) if is_of_equations else WITHOUT_PROOF):
            model = other
            solution = retry
    if solution.is_solved and model.redundant:
        return solution.noting(Finding(Kind.redundant, model.redundant, model.name))
    return solution


def solve_form(form: Form, solver: BackendRunner, z: Vector | None) -> Solution:
    """Solve a form, and retry if it stalls or breaks a side condition.

    A linear one is solved again without substitution, or moved to another solution on its active
    set. A nonlinear one is solved again within its simple inequalities.
    """
    solution = attempt(form, solver, z)
    if not isinstance(form, LinearForm):
        return _within_simple_inequalities(form.model, solution, solver)
    if solution.verdict is Termination.stalled and form.substitution.steps:
        is_close = solution.result.status is Status.solved and np.isfinite(solution.x).all()
        solution = attempt(form.without_substitution(), solver, solution.x if is_close else None)
    if solution.verdict is not Termination.side_condition_failed:
        return solution
    x = within_side_conditions(form.model, solution.x, solver)
    if x is None:
        return solution
    findings = report(solution.result), Finding(Kind.moved_within_side_conditions)
    return Solution(Termination.solved, x, solution.result, findings)


def _within_simple_inequalities(
    model: Model, solution: Solution, solver: BackendRunner
) -> Solution:
    """If a nonlinear model's solution breaks an inequality on one variable, seek another root with
    that inequality as a bound. The start is the solution's mirror image in the bound."""
    if not solution.has(Kind.broken_inequality, Kind.broken_by_agents) or solver.is_spent:
        return solution
    lower, upper = implied_bounds(model.variables, model.pairs[np.arange(0)], model.constraints)
    within = np.clip(solution.x, lower[: model.n], upper[: model.n])
    if (lower > upper).any() or np.array_equal(within, solution.x):
        return solution
    bounded = replace(model, variables=replace(model.variables, lower=lower, upper=upper))
    other = attempt(
        form_of(bounded), solver.with_iteration_limit(2 * FEW_ITERATIONS), 2 * within - solution.x
    )
    return other if other.is_solved else solution
