"""One solve of a Pyomo model: read it, hand it to the strategy, and load the solution."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.core import Suffix
from pyomo.core.staleflag import StaleFlagManager

from wlcp_plugin.core.log import announcing
from wlcp_plugin.diagnosis.messages import warnings_among
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.records import Objective
from wlcp_plugin.model.solution import NO_START, Solution, Start
from wlcp_plugin.pyomo.answer import Answer
from wlcp_plugin.pyomo.environment import environment, timed
from wlcp_plugin.pyomo.kept import kept_model
from wlcp_plugin.pyomo.loader import Loader
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.pyomo.solver import Call
from wlcp_plugin.strategies.retries import takes_start
from wlcp_plugin.strategies.solve import solve_formulation
from wlcp_plugin.strategies.solver import budget_of

_OUTCOMES = {
    "solved": (TerminationCondition.convergenceCriteriaSatisfied, SolutionStatus.optimal),
    "infeasible": (TerminationCondition.provenInfeasible, SolutionStatus.noSolution),
    "unbounded": (TerminationCondition.unbounded, SolutionStatus.noSolution),
    "infeasible_or_unbounded": (
        TerminationCondition.infeasibleOrUnbounded,
        SolutionStatus.noSolution,
    ),
    "side_condition_failed": (TerminationCondition.locallyInfeasible, SolutionStatus.infeasible),
    "only_stationary": (TerminationCondition.unknown, SolutionStatus.unknown),
    "iteration_limit": (TerminationCondition.iterationLimit, SolutionStatus.unknown),
    "time_limit": (TerminationCondition.maxTimeLimit, SolutionStatus.unknown),
    "stalled": (TerminationCondition.minStepLength, SolutionStatus.unknown),
    "interrupted": (TerminationCondition.interrupted, SolutionStatus.unknown),
}
# At these, a leader's best feasible point is the answer that was asked for.
_LIMITS = ("time_limit", "iteration_limit")
# A warm start needs duals, which a model without a Suffix cannot hold. They are kept by solver and
# model, so that no other model's solve changes a start. Constraints are known by their ids, so that
# no model is kept alive; a stale entry only makes a poor guess.
_LAST_SOLVES: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def solve(solver: Any, model: Any, call: Call) -> tuple[Answer, list[str]]:
    """Read the model, solve it and load the solution. Return the answer and any warnings.

    Only a solution is loaded into the model, or at a limit a leader's best feasible point.
    """
    config = call.config
    options = call.options
    timer = config.timer or HierarchicalTimer()
    with (
        environment(call) as log,
        announcing(options.get("verbose")),
        kept_model(solver, model) as kept,
    ):
        with timed(timer, "translate"):
            present = kept.as_it_is_now()
            reading = present.reading
            budget = budget_of(options)
            formulation = present.formulate(budget)
        last_solves = _LAST_SOLVES.setdefault(solver, WeakKeyDictionary())
        is_warm = (
            takes_start(formulation, options) if config.warmstart is None else config.warmstart
        )
        top = model.model() or model
        last_solve = last_solves.get(top, ({}, None))
        start = _start(model, reading, formulation, last_solve) if is_warm else NO_START
        with timed(timer, "solve"):
            solution = solve_formulation(formulation, options, start, budget)
    answer = _answer(model, reading, formulation, solution)
    answer.log = log.getvalue()
    answer.timer = timer
    if solution.duals is not None:
        duals = dict(zip(map(id, reading.constraints), solution.duals.tolist(), strict=True))
        last_solves[top] = duals, solution.log_derivatives
    if answer.is_loadable:
        StaleFlagManager.mark_all_as_stale()
        if config.load_solutions:
            with timed(timer, "load"):
                answer.loader.load_solution()
    return answer, warnings_among(solution.findings, formulation.source.syntax)


def _start(model: Any, reading: Reading, formulation: Formulation, last_solve: Any) -> Start:
    """Start from the model's values, with the duals of its Suffix or else of its last solve."""
    if not formulation.has_duals:
        return Start(formulation.initial_point())
    last_duals, log_derivatives = last_solve
    suffix = model.component("dual")
    given = suffix if isinstance(suffix, Suffix) else {}
    known = [
        last_duals.get(id(row)) if given.get(row) is None else sense * given[row]
        for row, sense in zip(reading.constraints, formulation.senses()[0].tolist(), strict=True)
    ]
    found = np.array(known, dtype=np.float64)
    duals = None if np.isnan(found).all() else np.nan_to_num(found)
    return Start(formulation.initial_point(), duals, log_derivatives)


def _answer(model: Any, reading: Reading, formulation: Formulation, solution: Solution) -> Answer:
    """Translate the solution into Pyomo's terms, and decide whether it may be loaded."""
    source = formulation.source
    objective = source.objective
    answer = Answer(
        *_OUTCOMES[solution.verdict],
        status=str(solution.verdict),
        result=solution.result,
        loader=Loader(model, reading, formulation, solution),
        variables=int(np.count_nonzero(formulation.used)),
        conditions=reading.conditions,
        sense=objective.sense if isinstance(objective, Objective) else None,
        is_loadable=solution.is_solved,
        is_local=solution.has(Kind.local_optimum, Kind.isolated_solution),
    )
    if solution.is_feasible and not solution.is_solved:
        answer.solution_status = SolutionStatus.feasible
        answer.is_loadable = solution.verdict in _LIMITS
    if isinstance(objective, Objective) and (solution.is_solved or solution.is_feasible):
        with np.errstate(all="ignore"):
            value = objective.sense * float(objective.row(source.extend(solution.x))[0])
        if np.isfinite(value):
            answer.objective = answer.bound = value
        if solution.bound is not None and not solution.has(Kind.global_optimum):
            answer.bound = objective.sense * solution.bound
    return answer
