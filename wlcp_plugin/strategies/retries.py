"""The strategy: every retry around a model's solve, in the order in which they are tried.

`solve_model` lists the steps, and `programs`, `conditions` and `games` retry within each. All of
them spend from the solver's one budget. A step that finds a point must come before the steps that
judge it. Other methods and other starts for one MCP are not here, but in `backends.nonlinear`.

A start z of None leaves the choice to the backend, or for a nonlinear model to `Model.guess`.
"""

from dataclasses import replace
from typing import Any

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.diagnosis.conflict import linear_relaxation
from wlcp_plugin.diagnosis.refusals import unless_refused
from wlcp_plugin.formulation.classification import formulate_without_leader
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.attempt import attempt_program
from wlcp_plugin.strategies.auxiliary import with_multipliers
from wlcp_plugin.strategies.conditions import WITHOUT_PROOF, solve_conditions, solve_form
from wlcp_plugin.strategies.games import solve_game, with_best_responses
from wlcp_plugin.strategies.programs import solve_program
from wlcp_plugin.strategies.solver import BackendRunner


def takes_start(formulation: Formulation, options: dict[str, Any]) -> bool:
    """Whether to use the initial values unasked. Other backends may need a special start."""
    return formulation.is_nonlinear or options.get("backend", "pc") == "pc"


def require_no_x0(options: dict[str, Any], source: Model) -> None:
    if "x0" in options:
        raise ModelError(f"A model takes no x0. {source.syntax.warm_start}")


def solve_model(
    formulation: Formulation, options: dict[str, Any], start: Start, budget: Budget | None = None
) -> Solution:
    """Solve a convex program or an equilibrium, with every retry, and judge the solution.

    `options` are those of `wlcp_plugin.solve`. Their limits hold, unless a `budget` is given.
    """
    source = formulation.source
    require_no_x0(options, source)
    solver = BackendRunner(options, budget)
    if formulation.is_program:
        solution = solve_program(formulation.model, formulation.adapter, solver, start)
        return solver.finish(solution, source.syntax)
    only_checks = solver.is_out_of_iterations
    z = _with_fitted_multipliers(formulation, solver, start)
    if only_checks and z is not None:
        model, solution = solve_conditions(formulation, solver, z)
        solution = judgement.as_start(model, z, solution, solver.tol)
        solution = judgement.as_game(formulation, solution, solver.tol)
        solution = with_best_responses(formulation, solver, solution)
    else:
        solve = solve_conditions if formulation.game is None else solve_game
        model, solution = solve(formulation, solver, z)
        solution = _with_proof_of_infeasibility(formulation, model, solution, solver)
    failing = judgement.failing_dropped_pairs(formulation, solution, solver.tol)
    if failing.size or solution.verdict in WITHOUT_PROOF:
        solution = _with_equal_bounds_as_unknowns(formulation, solution, solver, z is not None)
        failing = judgement.failing_dropped_pairs(formulation, solution, solver.tol)
    solution = judgement.require_enough_equations(formulation, solution)
    solution = judgement.by_dropped_pairs(formulation, solution, failing)
    solution = judgement.by_objective(formulation, solution, solver)
    return solver.finish(replace(solution, x=solution.x[: source.n]), source.syntax)


def _with_fitted_multipliers(
    formulation: Formulation, solver: BackendRunner, start: Start
) -> Vector | None:
    """Return the start, which for a game is extended by the agents' multipliers.

    Where x may be an equilibrium already, they are fitted to it by least squares.
    """
    game = formulation.game
    x, duals, _ = start
    if game is None:
        return x
    if x is None:
        is_guessed = formulation.is_nonlinear and not solver.is_out_of_iterations
        return game.apply(formulation.model.guess()[: game.n]) if is_guessed else None
    is_worthwhile = solver.is_out_of_iterations or (duals is None and x.any())
    if is_worthwhile and judgement.is_nearly_feasible(formulation, x, solver.tol):
        return with_multipliers(game, x, solver.auxiliary())
    return game.apply(x, duals)


def _with_proof_of_infeasibility(
    formulation: Formulation, model: Model, solution: Solution, solver: BackendRunner
) -> Solution:
    """After a failure, seek a conflict among the linear conditions that the modeller wrote."""
    failures = WITHOUT_PROOF if formulation.is_nonlinear else (Termination.side_condition_failed,)
    if formulation.game is not None:
        model = formulation.without_optimality()
        if solution.verdict is Termination.infeasible and solution.result.certificate is not None:
            failures = (solution.verdict,)
            solution = solution.noting(Finding(Kind.unbounded_agent))
    if solution.verdict not in failures:
        return solution
    relaxation = KKT(linear_relaxation(model))
    if not solver.accepts(relaxation, None):
        return solution
    test = attempt_program(relaxation, solver)
    if test.farkas is None:
        return solution
    return replace(solution, verdict=test.verdict, findings=test.findings)


def _with_equal_bounds_as_unknowns(
    formulation: Formulation, solution: Solution, solver: BackendRunner, is_warm: bool
) -> Solution:
    """If variables with equal bounds lost their pairs, seek a point at which those hold too."""
    source = formulation.source
    game = formulation.game
    model = formulation.adapter.with_equal_bounds_as_unknowns()
    if model is None:
        return solution
    other = unless_refused(formulate_without_leader, model, as_agent=game is not None)
    if other is None:
        return solution
    z = other.with_multipliers(other.initial_point()) if is_warm else None
    if not solver.accepts(other.form_as_written, z):
        return solution
    found = solve_form(other.form_as_written, solver, z)
    found = with_best_responses(other, solver, judgement.as_game(other, found, solver.tol))
    if not found.is_solved:
        return solution
    ours = source.variables.places_in(other.source.variables)
    if game is None or found.reduced_costs is None:
        return replace(found, x=found.x[ours])
    z = game.apply(found.x[ours], found.duals)
    return replace(found, x=z, reduced_costs=found.reduced_costs[ours])
