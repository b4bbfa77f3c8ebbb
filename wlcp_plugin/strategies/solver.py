"""`BackendRunner`: runs the backend for all the solves of one model."""

from copy import copy
from dataclasses import replace
from typing import Any

from wlcp_plugin.backends.dispatch import accepts, solve_subproblem
from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError, PositionalError
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.core.options import DEFAULT_TOL, LEADER_OPTIONS, LeaderOptions, Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Result, Status
from wlcp_plugin.diagnosis.messages import message
from wlcp_plugin.formulation.forms import Form
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.model.findings import Finding, Kind, Syntax
from wlcp_plugin.model.solution import Solution, Termination

MODEL_OPTIONS = LEADER_OPTIONS | {"bounds_as_limits"}
"""The options that only a model takes, which no backend gets."""


def takes_bounds_as_limits(options: dict[str, Any]) -> bool:
    choice = options.get("bounds_as_limits", False)
    if choice not in (True, False):
        raise ModelError(f"bounds_as_limits must be True or False, not {choice!r}.")
    return bool(choice)


def without_model_options(options: dict[str, Any]) -> dict[str, Any]:
    """Keep only the options that `wlcp_plugin.solve` takes. A leader's are checked as they go."""
    LeaderOptions.among(options)
    return {name: value for name, value in options.items() if name not in MODEL_OPTIONS}


def budget_of(options: dict[str, Any]) -> Budget:
    """The limits among the options of `wlcp_plugin.solve`, or ModelError if they are no limits."""
    names = options.keys() & {"tol", "time_limit", "max_iter"}
    limits = Options(**{name: options[name] for name in names})
    return Budget(limits.time_limit, limits.max_iter)


class BackendRunner:
    """Runs the backend with the options of `wlcp_plugin.solve`, and totals the work.

    All solves but those of `auxiliary` spend from the one `budget`.
    """

    def __init__(self, options: dict[str, Any], budget: Budget | None = None) -> None:
        self.budget = budget or budget_of(options)
        self.tol = options.get("tol", DEFAULT_TOL)
        self.bounds_as_limits = takes_bounds_as_limits(options)
        self._options = without_model_options(options)
        self._results = list[Result]()
        self._has_fallbacks = True

    def with_iteration_limit(self, iterations: int) -> "BackendRunner":
        """Return a runner that shares this one's budget and totals, with a limit of its own."""
        other = copy(self)
        other.budget = self.budget.part(iterations)
        return other

    def without_fallbacks(self) -> "BackendRunner":
        """Return a runner that shares them too, and gives an MCP only its first method."""
        other = copy(self)
        other._has_fallbacks = False
        return other

    def auxiliary(self) -> "BackendRunner":
        """Return a runner of `pc` that prepares a start. It takes time, but no iterations count."""
        return BackendRunner({}, Budget(self.budget.seconds_left))

    @property
    def is_out_of_iterations(self) -> bool:
        return not self.budget.iterations_left

    @property
    def is_spent(self) -> bool:
        """Whether no further solve could take a step."""
        return self.is_out_of_iterations or self.is_interrupted or not self.budget.seconds_left

    @property
    def is_interrupted(self) -> bool:
        return any(result.status is Status.interrupted for result in self._results)

    def accepts(self, form: Form | KKT, x: Vector | None) -> bool:
        """Whether the backend takes this form and start. A published one takes no boxes."""
        return self.accepts_problem(form.problem, None if x is None else form.apply(x))

    def accepts_problem(self, problem: WLCP | MCP, x0: Vector | None) -> bool:
        return accepts(self._options, problem, x0)

    def __call__(self, problem: WLCP | MCP, x0: Vector | None) -> Result:
        """Run the backend, and charge the budget. After an interrupt, it gets no iterations."""
        budget = self.budget.part(0) if self.is_interrupted else self.budget
        options: dict[str, Any] = self._options | budget.as_options()
        try:
            result = solve_subproblem(problem, self._has_fallbacks, x0=x0, **options)
        except PositionalError as error:
            raise ModelError(
                f"{error} Here x and its rows are those of to_wlcp(model), which has their names, "
                "and x0 is the warm start."
            ) from error
        self.count(result)
        budget.spend(result.iterations)
        return result

    def count(self, result: Result) -> None:
        """Add a solve's work to the totals."""
        self._results.append(result)

    def finish(self, solution: Solution, syntax: Syntax) -> Solution:
        """Put the message and the work of all solves into the result, and end the log."""
        if self.is_interrupted and solution.verdict is not Termination.interrupted:
            stopped = replace(solution.result, status=Status.interrupted, certificate=None)
            findings = (Finding(Kind.interrupted),)
            solution = Solution(Termination.interrupted, solution.x, stopped, findings)
        result = replace(
            solution.result,
            message=message(solution.findings, syntax),
            iterations=sum(result.iterations for result in self._results),
            factorizations=sum(result.factorizations for result in self._results),
            solve_time=sum(result.solve_time for result in self._results),
        )
        if self._options.get("verbose"):
            log.print_footer(solution.verdict, result)
        return replace(solution, result=result)
