"""The entry to the strategies, for a model of any kind."""

from dataclasses import replace
from typing import Any

from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.options import LeaderOptions
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.classification import as_leader, formulate
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies.conditions import WITHOUT_PROOF
from wlcp_plugin.strategies.retries import solve_model
from wlcp_plugin.strategies.solver import budget_of, takes_bounds_as_limits, without_model_options

_MAY_BE_FOR_REDUNDANCY = (*WITHOUT_PROOF, Termination.infeasible)


def solve_formulation(
    formulation: Formulation, options: dict[str, Any], start: Start, budget: Budget | None = None
) -> Solution:
    """Solve by the strategy for the model's kind.

    Only a solve shows whether the objective of a square model has a choice. If it may have one,
    that model is solved again as a leader's.
    """
    budget = budget or budget_of(options)
    if formulation.has_leader:
        return _solve_leader(formulation, options, budget)
    solution = solve_model(formulation, options, start, budget)
    if formulation.redundant and solution.verdict in _MAY_BE_FOR_REDUNDANCY:
        # What was redundant at other numbers may not be so now, and the model not be square.
        fresh = formulate(formulation.source, formulation.adapter, formulation.near, budget)
        if fresh.has_leader or fresh.square.redundant != formulation.redundant:
            return solve_formulation(fresh, options, start, budget)
    if formulation.idle_objective is None or solution.has(Kind.numeraire_fails):
        return solution

    def solve_as_leader(reason: str, tightens_limits: bool = False) -> Solution:
        leader = as_leader(formulation.source, formulation.adapter, reason, formulation.dropped)
        return _solve_leader(leader, options, budget, tightens_limits)

    if solution.verdict is Termination.not_isolated:
        return solve_as_leader(solution.detail(Kind.objective_has_a_choice, "text"))
    is_linear = formulation.is_linear_without_weights
    if is_linear and solution.has(Kind.isolated_solution):
        reason = "The conditions may have several solutions, and it must get the best."
        return solve_as_leader(reason, solution.has(Kind.tighter_limits))

    # A leader enforces inequalities, and its search of linear conditions is complete.
    has_stalled = is_linear and solution.verdict is Termination.stalled
    breaks_an_inequality = solution.verdict is Termination.side_condition_failed
    if not (has_stalled or breaks_an_inequality):
        return solution
    from wlcp_plugin.strategies.leaders.libraries import are_installed

    if not are_installed():
        return solution
    other = solve_as_leader("")
    is_infeasible = other.verdict is Termination.infeasible
    says_less = is_infeasible and solution.has(Kind.broken_by_a_bound)
    return solution if says_less or other.verdict is Termination.stalled else other


def _solve_leader(
    leader: Formulation, options: dict[str, Any], budget: Budget, tightens_limits: bool = False
) -> Solution:
    """Solve a leader's problem.

    Bounds are the leader's constraints, unless they are to be limits of the followers' pairs.
    """
    # The leaders' methods are slow to import, and most models have no leader.
    from wlcp_plugin.strategies.leaders import solve_leader

    are_limits = takes_bounds_as_limits(options)
    if are_limits or tightens_limits:
        leader = replace(leader, model=with_boxes(leader.model, not are_limits)[0])
    return solve_leader(
        leader, without_model_options(options), LeaderOptions.among(options), budget
    )
