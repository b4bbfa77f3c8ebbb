"""`CandidateSolver`: the solves of one search, each with the checks of a single solve."""

from functools import cached_property
from typing import Any

from wlcp_plugin.backends.monitor import Stop, check_budget
from wlcp_plugin.backends.nonlinear import nearest_solution
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.options import Options
from wlcp_plugin.core.result import Status
from wlcp_plugin.diagnosis.messages import message
from wlcp_plugin.formulation.boxes import with_boxes
from wlcp_plugin.formulation.forms import Form, form_of
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.nonlinear import NonlinearForm
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.conditions import solve_conditions
from wlcp_plugin.strategies.games import with_best_responses
from wlcp_plugin.strategies.retries import solve_model, takes_start
from wlcp_plugin.strategies.solver import BackendRunner

# Newton's method needs about 60 iterations for a triple root. A run that fails mostly ends sooner.
_MAX_ITERATIONS = 80


class CandidateSolver:
    """All solves share the `budget`'s time, and each has `max_iter` to itself.

    A solve that is interrupted, or that reaches the time limit, raises `Stop`.
    """

    def __init__(self, formulation: Formulation, options: dict[str, Any], budget: Budget) -> None:
        self.formulation = formulation
        self.budget = budget
        self._options = options
        self.warnings: list[str] = []
        """What the modeller may have meant differently, as a single solve would warn."""

    def runner(self) -> BackendRunner:
        check_budget(self.budget)
        return BackendRunner(self._options, self.budget.part(self._options.get("max_iter")))

    def brief_runner(self) -> BackendRunner:
        return self.runner().without_fallbacks().with_iteration_limit(_MAX_ITERATIONS)

    def initial_point(self) -> Vector | None:
        """The model's own values, if a single solve would start from them."""
        takes_values = takes_start(self.formulation, self._options)
        return self.formulation.initial_point() if takes_values else None

    def single_solve(self) -> Solution:
        """Solve with every retry. The solution's x has no multipliers."""
        start = Start(self.initial_point())
        budget = self.runner().budget
        return self._noted(
            unless_stopped(solve_model(self.formulation, self._options, start, budget))
        )

    def solve_near(self, z: Vector) -> Solution:
        """Take a few steps from z on the conditions alone. The solution's x has its multipliers."""
        return unless_stopped(solve_conditions(self.formulation, self.brief_runner(), z)[1])

    def projection(self, z: Vector) -> Vector | None:
        """Return a solution of the conditions that is about the nearest to z, or None."""
        form = self._boxes
        if isinstance(form, NonlinearForm):
            options = Options(self.runner().tol, time_limit=self.budget.seconds_left)
            nearest = nearest_solution(form.problem, form.apply(z), options)
            if nearest is None:
                return None
            z = form.invert(nearest)
        solution = self.solve_near(z)
        return solution.x if solution.is_solved else None

    @cached_property
    def _boxes(self) -> Form:
        """The form that has the solutions of every reading of the variables' bounds."""
        return form_of(with_boxes(self.formulation.square)[0])

    def judged(self, solution: Solution) -> Solution:
        """Apply the further checks to a solution of the conditions.

        If an agent has a better response, the result may be another equilibrium.
        """
        formulation = self.formulation
        runner = self.runner()
        solution = judgement.as_game(formulation, solution, runner.tol)
        solution = unless_stopped(with_best_responses(formulation, runner, solution))
        failing = judgement.failing_dropped_pairs(formulation, solution, runner.tol)
        return self._noted(judgement.by_dropped_pairs(formulation, solution, failing))

    def message(self, solution: Solution) -> str:
        return message(solution.findings, self.formulation.source.syntax)

    def warn_of_tighter_limits(self) -> None:
        self.warnings.append(
            "The pairs hold only with variables' bounds as tighter limits, so that neither side is "
            "tight. To say so, write each such bound as its pair's limit."
        )

    def _noted(self, solution: Solution) -> Solution:
        """Warn of the first solution at which a fixed variable's pair fails."""
        failing = [found for found in solution.findings if found.kind is Kind.dropped_pair_fails]
        if solution.is_solved and failing and not self.warnings:
            self.warnings.append(message(failing, self.formulation.source.syntax))
        return solution


def unless_stopped(solution: Solution) -> Solution:
    if solution.verdict in (Termination.interrupted, Termination.time_limit):
        raise Stop(Status(solution.verdict))
    return solution
