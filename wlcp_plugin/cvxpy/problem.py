"""`ComplementarityProblem`: an equilibrium written in CVXPY's expressions."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import complete, entry_point
from wlcp_plugin.core.log import announcing
from wlcp_plugin.core.result import Result, Status
from wlcp_plugin.cvxpy.conditions import ConditionReader
from wlcp_plugin.cvxpy.names import quote
from wlcp_plugin.cvxpy.pairs import EQUALITIES, INEQUALITIES, Complements
from wlcp_plugin.diagnosis.messages import warnings_among
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.model.findings import Syntax
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies.solve import solve_formulation
from wlcp_plugin.strategies.solver import budget_of

_SYNTAX = Syntax(
    bounded_pair="complements({name}, {condition}), in which the variable's bounds decide",
    priced_inequality="complements(multiplier >= 0, <the inequality>)",
)


class ComplementarityProblem:
    """A square system of pairs from `complements` and affine equalities.

    Plain inequalities, and declared bounds that no pair uses, are side conditions: the solution
    is checked against them, but they determine nothing.
    """

    def __init__(self, conditions: Iterable[Any]) -> None:
        if isinstance(conditions, cp.Expression) or not isinstance(conditions, Iterable):
            raise ModelError(
                f"ComplementarityProblem takes a list of conditions, not {quote(conditions)}."
            )
        self._conditions = tuple(conditions)
        for k, condition in enumerate(self._conditions):
            if not isinstance(condition, (Complements, *EQUALITIES, *INEQUALITIES)):
                raise ModelError(
                    f"Condition {k} is a {type(condition).__name__}: {quote(condition)}. Each must "
                    "come from complements(...), or be an affine equality or inequality."
                )
        self._reader = ConditionReader(
            [c for c in self._conditions if isinstance(c, Complements)],
            [c for c in self._conditions if not isinstance(c, Complements)],
        )
        self._status: Status | None = None
        self._last: Formulation | None = None

    @property
    def status(self) -> Status | None:
        """How the last solve ended; None before the first."""
        return self._status

    @entry_point
    def solve(self, *, warm_start: bool = False, **options: Any) -> Result:
        """Solve, and give the variables their values. Unless the status is `solved`, they get None.

        The result's message uses the problem's own names, and its `x` and `s` follow `to_wlcp`.

        Args:
            warm_start: Start from the variables' present values.
            options: Those of `wlcp_plugin.solve`, such as `backend`, `tol` and `verbose`; and
                `bounds_as_limits`.
        """
        source = self._read(warm_start)
        budget = budget_of(options)
        with announcing(options.get("verbose")):
            formulation = formulate(source, budget=budget, like=self._last)
            self._last = formulation
            start = Start(formulation.initial_point())
            solution = solve_formulation(formulation, options, start, budget)
        # A broken side condition has no `Status` of its own.
        is_broken = solution.verdict is Termination.side_condition_failed
        status = Status.stalled if is_broken else Status(solution.verdict)
        complete(partial(self._load, solution, status))
        for warning in warnings_among(solution.findings, _SYNTAX):
            warnings.warn(warning, stacklevel=3)
        # The solution may come from another solve than that of `to_wlcp`'s problem, or from none.
        form = formulation.form_as_written
        assert isinstance(form, LinearForm)
        with np.errstate(all="ignore"):
            x = form.apply(solution.x)
            s = form.problem.M @ x + form.problem.q
        return replace(solution.result, status=status, x=x, s=s)

    def _read(self, with_values: bool = False) -> Model:
        model = self._reader.read()
        initial = self._reader.affine.point() if with_values else None
        variables = replace(model.variables, initial=initial)
        return replace(model, variables=variables, syntax=_SYNTAX)

    def _load(self, solution: Solution, status: Status) -> None:
        self._reader.affine.load(solution.x if solution.is_solved else None)
        self._status = status

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._conditions,), {"_status": self._status}

    def __repr__(self) -> str:
        shown = (c if isinstance(c, Complements) else quote(c) for c in self._conditions)
        return f"ComplementarityProblem([{', '.join(map(str, shown))}])"
