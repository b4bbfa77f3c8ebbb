"""The outcome of one solve in Pyomo's terms, from which either interface makes its results."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition

_STATISTICS = ("residual", "iterations", "factorizations", "backend", "method", "linear_solver")


@dataclass(slots=True)
class Answer:
    """Unlike Pyomo's `Results`, this takes no time to make."""

    termination_condition: TerminationCondition
    solution_status: SolutionStatus
    status: str
    """Our own name for the outcome."""
    result: Any
    """The `Result`, with the message and the work of all solves."""
    loader: Any
    variables: int
    conditions: int
    sense: float | None
    """That of the objective, if there is one."""
    is_loadable: bool
    is_local: bool
    objective: float | None = None
    bound: float | None = None
    log: str = ""
    timer: Any = None
    wall_time: float = 0.0

    @property
    def statistics(self) -> dict[str, Any]:
        return {name: getattr(self.result, name) for name in _STATISTICS}

    def as_results(self) -> Results:
        """Make the results of Pyomo's newer interface."""
        results = Results()
        results.termination_condition = self.termination_condition
        results.solution_status = self.solution_status
        results.solution_loader = self.loader
        results.incumbent_objective = self.objective
        results.objective_bound = self.bound
        results.solver_log = self.log or self.result.message
        info = results.extra_info
        info.status = self.status
        info.message = self.result.message
        for name, value in self.statistics.items():
            info[name] = value
        info.is_loadable = self.is_loadable
        info.is_local = self.is_local
        timing = results.timing_info
        timing.start_timestamp = datetime.now(UTC) - timedelta(seconds=self.wall_time)
        timing.wall_time = self.wall_time
        timing.solve_time = self.result.solve_time
        timing.timer = self.timer
        return results
