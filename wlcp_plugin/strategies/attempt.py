"""One solve of one form, judged in the model's own terms. Nothing here tries again."""

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.certificate import proves_infeasible
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.result import Result, Status
from wlcp_plugin.diagnosis.conflict import conflict_findings, side_findings, smallest_conflict
from wlcp_plugin.diagnosis.refusals import imbalance
from wlcp_plugin.formulation.forms import Form
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.residuals import Violations, violations
from wlcp_plugin.model.solution import NO_START, Solution, Start, Termination
from wlcp_plugin.strategies.solver import BackendRunner


def attempt(form: Form, solver: BackendRunner, start: Vector | None) -> Solution:
    """Solve an equilibrium. Its conditions as they were written are held to the solver's `tol`."""
    model = form.model
    structure = form.system.structure
    tol = solver.tol
    if start is None and model.tape is not None:
        start = model.guess()
    result = solver(form.problem, None if start is None else form.apply(start))
    x = form.invert(result.x)
    point = model.extend(x)
    found = violations(model, point, structure.conditions)
    if result.status is Status.solved and found.largest <= tol:
        return Solution(Termination.solved, x, result, (report(result),))
    if isinstance(form, LinearForm):
        conflict = _conflict(form, result, found, solver)
        if conflict.size:
            findings: tuple[Finding, ...] = conflict_findings(conflict, found.name)
            return Solution(Termination.infeasible, x, result, findings)
    square = structure.conditions
    of_square = Violations(found.residuals[square], lambda i: found.name(int(square[i])))
    if result.status is Status.solved and of_square.largest <= tol:
        findings = side_findings(model, point, found.above(tol))
        return Solution(Termination.side_condition_failed, x, result, findings)
    if result.status in (Status.solved, Status.infeasible):
        verdict = Termination.stalled
        cause = Finding(Kind.spoilt_by_rounding)
    else:
        verdict = Termination(result.status)
        cause = report(result)
    solution = Solution(verdict, x, result, (cause, *of_square.finding(tol)))
    text = imbalance(model, structure) if verdict is Termination.stalled else ""
    if text:
        return solution.noting(Finding(Kind.imbalance, details={"text": text}))
    return solution


def report(result: Result) -> Finding:
    """Quote the backend's own message as a finding."""
    return Finding(Kind.solver_report, details={"text": result.message})


def _conflict(
    form: LinearForm, result: Result, found: Violations, solver: BackendRunner
) -> Indices:
    """Return the conditions that are proved unable to hold together, if any."""
    pairs = form.model.pairs
    limits = form.model.constraints
    lengths = np.append(pairs.first.lengths + pairs.second.lengths, limits.body.lengths)
    false_constants = np.flatnonzero(
        (lengths == 0) & (found.residuals[: len(lengths)] > solver.tol)
    )
    if false_constants.size or result.certificate is None:
        return false_constants[:1]
    # Substitution can lose digits, so the proof must hold without it.
    plain = form.without_substitution()
    y = form.multipliers_for(plain, result.certificate)
    if not proves_infeasible(plain.problem, y):
        return np.zeros(0, dtype=np.intp)
    return plain.conditions_of(*smallest_conflict(plain.problem, y, solver.budget))


def attempt_program(form: KKT, solver: BackendRunner, start: Start = NO_START) -> Solution:
    """Solve a program. A certificate of its WLCP alone shows only that there is no optimum."""
    result = solver(form.problem, None if start.x is None else form.apply(start.x, *start[1:]))
    x = form.invert(result.x)
    n = form.model.n
    if result.status is Status.solved:
        duals, reduced_costs = form.duals(result.x, result.s, solver.tol)
        derivatives = form.model.convex_objective.logarithms.derivatives(x)
        return Solution(
            Termination.solved, x, result, (report(result),), duals, reduced_costs, derivatives
        )
    if result.certificate is None:
        worst = Violations(Checker(form.problem).assess(result.x).rows, form.row_name)
        findings = report(result), *worst.finding(solver.tol)
        return Solution(Termination(result.status), x, result, findings)
    # Its part in the multipliers is a Farkas proof, if the constraints are what is at fault.
    y = np.append(np.zeros(n), result.certificate[n:])
    if not proves_infeasible(form.problem, y):
        finding = Finding(Kind.infeasible_or_unbounded)
        return Solution(Termination.infeasible_or_unbounded, x, result, (finding,))
    conflict = form.conditions_of(*smallest_conflict(form.problem, y, solver.budget))
    findings = conflict_findings(conflict, form.condition_name)
    farkas = form.duals(y, form.problem.M @ y, None)[0]
    return Solution(Termination.infeasible, x, result, findings, farkas=farkas)
