"""A Pyomo or CVXPY model as the subject of a validation."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.formulation.model import Conditions
from wlcp_plugin.validation.check import judge
from wlcp_plugin.validation.highs import Patterns, highs_peer
from wlcp_plugin.validation.measures import Slacks
from wlcp_plugin.validation.optimality import units_in_program
from wlcp_plugin.validation.subject import BUILT_IN, Claim, Judgement, Peer, own_peer
from wlcp_plugin.validation.wlcp_subject import WLCP_PEERS


class Replica(Protocol):
    """A model, read a second time without our translation, that hands out copies of itself."""

    n: int
    is_program: bool
    is_smooth: bool
    """Whether a gradient and linear constraints decide optimality."""
    default_solvers: tuple[str, ...]

    def conditions(self, x: Vector | None = None) -> Conditions:
        """Whatever is nonlinear is linearised at x; with no x, only its implications are kept."""

    def objective(self, x: Vector) -> float:
        """The function to minimise."""

    def gradient(self, x: Vector) -> Vector: ...

    def copy(self) -> Any:
        """A copy of the model without values."""

    def point(self, x: Any) -> Vector: ...

    def solve(self, **options: Any) -> tuple[Claim, str]: ...

    def translation(self) -> tuple[WLCP, Callable[[Vector], Vector]]:
        """Our WLCP, and the map from its points to the model's."""

    def solver(self, choice: Any) -> Callable[[Any], Any] | None:
        """A solver of the framework as a user's peer would call it, or None for a built-in name."""


class ModelSubject:
    def __init__(self, replica: Replica) -> None:
        self._replica, self._linear = replica, replica.conditions()
        self.solve, self.point = replica.solve, replica.point
        self.default_peers = (*BUILT_IN, *replica.default_solvers)
        self.pairs = len(self._linear.pairs)

    def judge(self, x: Vector, tol: float) -> Judgement:
        replica = self._replica
        if not np.isfinite(x).all():
            return judge(self._linear, x, tol)
        with np.errstate(all="ignore"):
            conditions = replica.conditions(x)
            if not replica.is_program:
                return judge(conditions, x, tol)
            if replica.is_smooth:
                return judge(conditions, x, tol, replica.gradient)
            judgement, objective = judge(conditions, x, tol), replica.objective(x)
            if not np.isfinite(objective):
                return judgement._replace(residual=np.inf, fault="the objective")
            # Unlike the objective's value, this is blind to a constant term.
            units = units_in_program(Slacks(conditions), x, replica.gradient)
            size = np.abs(np.nan_to_num(replica.gradient(x))) @ units
        return judgement._replace(objective=objective, objective_size=float(size))

    def is_infeasible(self) -> bool:
        return Patterns(self._linear).is_infeasible()

    def peer(self, choice: Any) -> Peer:
        replica = self._replica
        if (function := choice if callable(choice) else replica.solver(choice)) is not None:
            return Peer(partial(_run_on_copy, function, replica))
        if not replica.n:
            raise NotImplementedError("The model has no unknowns.")
        problem, to_model = replica.translation()
        if choice == "highs" and not problem.weights.any() and replica.is_smooth:
            return highs_peer(self._linear)
        if choice == "highs":
            raise NotImplementedError("A mixed-integer linear program cannot express products.")

        def translate_back(claim: Claim) -> Claim:
            if not isinstance(claim, str):
                return to_model(claim)
            no_optimum = replica.is_program and claim == "infeasible"
            return "infeasible_or_unbounded" if no_optimum else claim

        peer = WLCP_PEERS[choice](problem)
        return Peer(peer.solve, peer.prepare, translate_back)


def _run_on_copy(function: Callable[[Any], Any], replica: Replica) -> Claim:
    return own_peer(function, replica.copy(), replica.point)
