"""Solve one model at one set of inputs after another, each from the last solution."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.log import announcing
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Variables
from wlcp_plugin.model.solution import NO_START, Solution, Start, Termination
from wlcp_plugin.strategies.conditions import FEW_ITERATIONS, WITHOUT_PROOF
from wlcp_plugin.strategies.retries import takes_start
from wlcp_plugin.strategies.solve import solve_formulation
from wlcp_plugin.strategies.solver import budget_of

# Continuation gives up on a step below this share of the way, or after so many steps.
_MIN_STEP = 1e-3
_MAX_STEPS = 80
_STOPPED = (Termination.interrupted, Termination.time_limit)
_DEPEND_ON_START = (*WITHOUT_PROOF, Termination.iteration_limit, Termination.only_stationary)

Parametric: TypeAlias = Callable[[Vector, Budget, Callable[[Model], Vector | None]], Formulation]
"""Formulates a model at some inputs. The last argument gives a point near a model's solution."""


class _Anchor(NamedTuple):
    """A solved scenario, from which the next one starts."""

    inputs: Vector
    variables: Variables
    solution: Solution


class ScenarioSolver:
    """`base` holds the model's own values of the inputs.

    A scenario is solved from the last solution, then by continuation, then as a single solve is.
    """

    def __init__(self, formulate: Parametric, base: Vector) -> None:
        self._formulate = formulate
        self._base = base
        self._anchor: _Anchor | None = None
        self._latest: tuple[Vector, Formulation] | None = None
        self._may_anchor_at_base = bool(np.isfinite(base).all())

    def formulation(self, inputs: Vector, budget: Budget) -> Formulation:
        """Formulate the model at these inputs, unless that was the last thing done."""
        if self._latest is None or self._latest[0] is not inputs:
            # Even a refusal changes the reading from which the outputs are taken.
            self._latest = None
            formulation = self._formulate(inputs, budget, lambda model: self._start(model).x)
            self._latest = inputs, formulation
        return self._latest[1]

    @entry_point
    def solve(self, inputs: Vector, options: dict[str, Any]) -> Solution:
        """Solve one scenario. The time limit is for all of it, and `max_iter` for each solve."""
        self._goal = inputs
        self._options = options
        budget = budget_of(options | {"max_iter": None})
        with announcing(options.get("verbose")):
            formulation = self.formulation(inputs, budget)
        if formulation.has_leader:
            return self._attempt(inputs, budget)  # Its search takes the model's own start.
        if formulation.is_nonlinear and self._anchor is None and self._may_anchor_at_base:
            self._anchor_if_base_is_solved(budget)
        is_near = self._anchor is not None and takes_start(formulation, options)
        is_nonlinear = formulation.is_nonlinear
        first_budget = budget.part(FEW_ITERATIONS if is_nonlinear and is_near else None)
        solution = self._attempt(inputs, first_budget)
        if solution.verdict not in _DEPEND_ON_START:
            return solution
        reached = self._by_continuation(budget) if is_nonlinear else None
        if reached is not None:
            return reached
        return self._attempt(inputs, budget, from_anchor=False) if is_near else solution

    def _anchor_if_base_is_solved(self, budget: Budget) -> None:
        """A calibrated model starts at the solution for its own inputs, which one check shows."""
        if (self._goal != self._base).any():
            with suppress(ModelError):
                self._attempt(self._base, budget.part(0))

    def _attempt(self, inputs: Vector, budget: Budget, from_anchor: bool = True) -> Solution:
        """Solve once at these inputs. If that succeeds, the solution becomes the anchor."""
        formulation = self.formulation(inputs, budget)
        start = NO_START
        budget = budget.part(self._options.get("max_iter"))
        if takes_start(formulation, self._options):
            start = self._start(formulation.source) if from_anchor else NO_START
            start = Start(formulation.initial_point()) if start.x is None else start
        solution = solve_formulation(formulation, self._options, start, budget)
        if solution.is_solved:
            self._anchor = _Anchor(inputs, formulation.source.variables, solution)
        return solution

    def _by_continuation(self, budget: Budget) -> Solution | None:
        """Move the inputs from the anchor's to the goal, in steps that halve after a failure."""
        goal = self._goal
        if self._anchor is None and self._may_anchor_at_base and (goal != self._base).any():
            self._may_anchor_at_base = False
            with suppress(ModelError):
                solution = self._attempt(self._base, budget)
                if solution.verdict in _STOPPED:
                    return solution
        anchor = self._anchor
        if anchor is None:
            return None
        moves = np.flatnonzero(goal != anchor.inputs)
        change = goal[moves] - anchor.inputs[moves]
        done = 0.0
        step = 0.5
        for _ in range(_MAX_STEPS if moves.size and np.isfinite(change).all() else 0):
            inputs = goal.copy()
            share = min(done + step, 1.0)
            inputs[moves] -= (1.0 - share) * change
            try:
                solution = self._attempt(inputs, budget.part(FEW_ITERATIONS))
            except ModelError:
                break
            if solution.verdict in _STOPPED:
                return solution
            if solution.is_solved and share == 1:
                return solution.noting(Finding(Kind.by_continuation))
            if solution.is_solved:
                done = share
                step = 1.5 * step
            else:
                step = (share - done) / 2
                if step < _MIN_STEP:
                    break
        # The way may have led to the edge of what can be solved, which is a poor start.
        self._anchor = anchor
        return None

    def _start(self, model: Model) -> Start:
        anchor = self._anchor
        if anchor is None:
            return NO_START
        variables = model.variables
        x = anchor.solution.x
        if variables.keys is not anchor.variables.keys:
            assert variables.initial is not None
            places = variables.places_in(anchor.variables)
            x = np.where(places < 0, np.nan_to_num(variables.initial), np.append(x, 0.0)[places])
        return Start(x, anchor.solution.duals, anchor.solution.log_derivatives)
