"""What `validate` needs from a problem, and how a WLCP, an MCP and any model provide it."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.dispatch import solve
from wlcp_plugin.core.arrays import Mask, Matrix, Vector, as_vector
from wlcp_plugin.core.certificate import proves_infeasible
from wlcp_plugin.core.errors import unknown_name
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Result
from wlcp_plugin.core.saturation import Derivatives, of_black_box
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Complementarities, Constraints, Model, Variables
from wlcp_plugin.validation.check import Judgement, judge
from wlcp_plugin.validation.isolation import Conditions, Question, optimal_set
from wlcp_plugin.validation.nonlinear import judge_nonlinear, lost_constant
from wlcp_plugin.validation.optimality import Gradient, judge_optimality
from wlcp_plugin.validation.peers import (
    BUILT_IN,
    ONLY_LINEAR,
    Claim,
    Peer,
    Point,
    call_peer,
    clarabel_peer,
    highs_peer,
    ipopt_peer,
    is_infeasible,
    lemke_peer,
)
from wlcp_plugin.validation.worker import Clock

_NAME = "x[{}]".format

WLCP_PEERS: dict[str, Callable[[WLCP], Peer]] = {
    "clarabel": clarabel_peer,
    "lemke": lemke_peer,
    "highs": lambda problem: highs_peer(_as_conditions(problem, Affine(problem.M, problem.q))),
}


class Subject(Protocol):
    """A problem to validate. Its methods raise `OutOfTime` if its clock runs out."""

    default_peers: tuple[str, ...] = BUILT_IN
    pairs: int = 0
    """How many either-or conditions a mixed-integer program would have."""

    def solve(self, **options: Any) -> tuple[Claim, str]:
        """Return our own answer and message."""

    def point(self, x: Any) -> Point:
        """Read an answer, in any form that the user may give it."""

    def judge(self, x: Point, tol: float) -> Judgement:
        """Check a point. Call it with floating-point warnings off, as any point may come."""

    def peer(self, choice: Any) -> Peer:
        """Make a peer. Raise NotImplementedError if it does not apply, ImportError if missing."""

    def is_infeasible(self) -> bool:
        """Tell whether it can be shown, without a peer, that there is no solution."""
        return False

    def other_solutions(self, x: Point, found: Judgement, tol: float) -> Question | None:
        """Describe the solutions near a valid point, if they can be searched."""


class _ProblemSubject(Subject):
    """What a WLCP and an MCP share. A point is the vector x."""

    _problem: Any
    _certificate: Vector | None = None

    def solve(self, **options: Any) -> tuple[Claim, str]:
        result = solve(self._problem, **options)
        self._certificate = result.certificate
        return result.x if result.status == "solved" else result.status, result.message

    def point(self, x: Any) -> Vector:
        return _as_point(self._problem.n, x)


class WLCPSubject(_ProblemSubject):
    """The problem lower <= x <= upper ⟂ Mx + q."""

    def __init__(self, problem: WLCP, clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        self._conditions = _as_conditions(problem, Affine(problem.M, problem.q))
        self.pairs = int((np.isfinite(problem.lower) | np.isfinite(problem.upper)).sum())

    def judge(self, x: Vector, tol: float) -> Judgement:
        return judge(self._conditions, x, tol, self._clock)

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        conditions = Conditions(lambda _: self._conditions, True, x, len(x))
        return Question(conditions, lambda y: self.judge(y, tol).passes(tol), _NAME)

    def is_infeasible(self) -> bool:
        if self._certificate is None:
            return is_infeasible(self._conditions, self._clock)
        return proves_infeasible(self._problem, self._certificate)

    def peer(self, choice: Any) -> Peer:
        problem = self._problem
        if callable(choice):
            return Peer(partial(call_peer, choice, problem, partial(_as_point, problem.n)))
        if choice not in BUILT_IN:
            raise unknown_name("peer", choice, BUILT_IN)
        if not problem.n:
            raise NotImplementedError("The problem has no unknowns.")
        return WLCP_PEERS[choice](problem)


class MCPSubject(_ProblemSubject):
    """The problem lower <= x <= upper ⟂ F(x)."""

    default_peers = ("ipopt",)

    def __init__(self, problem: MCP, clock: Clock, x0: Any) -> None:
        self._problem = problem
        self._clock = clock
        self._start = as_vector("x0", 0.0 if x0 is None else x0, problem.n)

    def judge(self, x: Vector, tol: float) -> Judgement:
        return judge_nonlinear(self, x, tol, self._clock)

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        conditions = Conditions(self.conditions, False, x, len(x))
        return Question(conditions, lambda y: self.judge(y, tol).passes(tol), _NAME)

    def conditions(self, x: Vector) -> Model:
        """Linearise at the point within the bounds that is nearest to x."""
        self._clock.tick()
        problem = self._problem
        inside = np.clip(np.nan_to_num(x), problem.lower, problem.upper)
        jacobian = sp.csr_array(problem.jacobian(inside))
        jacobian.data[~np.isfinite(jacobian.data)] = 0.0
        s = np.where(problem.lower == problem.upper, 0.0, problem.function(inside))
        return _as_conditions(problem, Affine(jacobian, s - jacobian @ inside))

    def derivatives(self, x: Vector) -> tuple[Derivatives, Mask]:
        """The first side of each pair is its variable, and the second its row of F."""
        problem = self._problem
        n = problem.n
        inside = np.clip(x, problem.lower, problem.upper)
        significant, is_saturated, _ = of_black_box(problem, inside, problem.jacobian(inside))
        derivatives = Derivatives(
            sp.vstack([sp.eye_array(n, dtype=bool), significant], format="csr"),
            lambda rows, columns: is_saturated(rows[rows >= n] - n, columns),
        )
        return derivatives, np.repeat([False, True], n)

    def peer(self, choice: Any) -> Peer:
        problem = self._problem
        if callable(choice):
            return Peer(partial(call_peer, choice, problem, partial(_as_point, problem.n)))
        if choice in BUILT_IN:
            raise NotImplementedError(ONLY_LINEAR)
        if choice != "ipopt":
            raise unknown_name("peer", choice, self.default_peers)
        return ipopt_peer(problem, self._start)


def _as_point(n: int, x: Any) -> Vector:
    return as_vector("x", x.x if isinstance(x, Result) else x, n, broadcast=False, finite=False)


def _as_conditions(problem: WLCP | MCP, s: Affine) -> Model:
    n = problem.n
    none = np.zeros(0)
    x = Affine(sp.eye_array(n), np.zeros(n))
    return Model(
        Variables(np.full(n, -np.inf), np.full(n, np.inf), _NAME),
        Complementarities(x, s, problem.lower, problem.upper, problem.weights, "row {}".format),
        Constraints(Affine.empty(n), none, none, str),
    )


class ModelSubject(Subject):
    """A model that is judged by its second `reading`, and solved by a solver of `ours`.

    The reading is a `PyomoReading` or a `CvxpyReading`. Both have these members:

        conditions(x)   The pairs, constraints and bounds as a `Model`, linearised at x.
        is_program      Whether there is an objective to optimise.
        has_leader      Whether that objective is a leader's instead.
        is_smooth       Whether the conditions are linear, and any objective has a gradient.
        objective(x)    The function to minimise.
        gradient(x)     Its gradient.

    Only a Pyomo model can be a nonlinear equilibrium, so only its reading has `derivatives`.
    """

    has_every_condition = True
    """Whether the reading's `conditions` are all those of a solution, so `highs` can take them."""

    def __init__(self, reading: Any, ours: Any, clock: Clock) -> None:
        self._reading = reading
        self._ours = ours
        self._clock = clock
        self._linear = reading.conditions(None)
        self.pairs = len(self._linear.pairs)

    @abstractmethod
    def peer_on_copy(self, choice: Any) -> Peer | None:
        """Make a user's peer or a solver of the framework, or None if it takes a WLCP or an MCP."""

    @abstractmethod
    def objective_forms(self) -> Matrix:
        """Return a convex objective's linear part as a row, and rows on which the rest depends."""

    def our_point(self, answer: Any) -> Vector:
        """Read an answer in the form in which `ours` gives it."""
        return self.point(answer)

    def solve(self, **options: Any) -> tuple[Claim, str]:
        answer, message = self._ours.solve(**options)
        return answer if isinstance(answer, str) else self.our_point(answer), message

    def judge(self, x: Vector, tol: float) -> Judgement:
        reading = self._reading
        clock = self._clock
        if not np.isfinite(x).all():
            return judge(self._linear, x, tol, None)
        if reading.has_leader:  # Its conditions are not square.
            expansion = reading.conditions(x)
            found = judge(expansion, x, tol, None)
            if found.passes(tol):
                return found._replace(doubt=lost_constant(reading, expansion, x))
            return found
        if not reading.is_program and reading.is_smooth:
            return judge(self._linear, x, tol, clock)
        if not reading.is_program:
            return judge_nonlinear(reading, x, tol, clock)
        conditions = reading.conditions(x)
        found = judge(conditions, x, tol, None)
        objective = reading.objective(x)
        if found.residual > tol:
            return found
        if not np.isfinite(objective):
            return found._replace(residual=np.inf, fault=f"the objective: it is {objective}")
        gradient = Gradient(conditions, reading.gradient, x, reading.is_smooth)
        found = found._replace(objective=objective, objective_size=gradient.size, is_unproved=True)
        return judge_optimality(gradient, found, tol, clock) if reading.is_smooth else found

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        reading = self._reading
        name = self._linear.variables.name
        if not reading.is_program:
            at = (lambda _: self._linear) if reading.is_smooth else reading.conditions
            conditions = Conditions(at, reading.is_smooth, x, len(x))
            return Question(conditions, lambda y: self.judge(y, tol).passes(tol), name)
        if not reading.is_smooth:
            return None
        conditions = optimal_set(self._linear, x, self.objective_forms(), found.duals, tol)
        return Question(conditions, partial(self._is_as_good, found, tol), name)

    def _is_as_good(self, optimum: Judgement, tol: float, y: Vector) -> bool:
        """Tell whether a point of a program is feasible, and has the objective of the optimum."""
        reading = self._reading
        limits = self._linear if reading.is_smooth else reading.conditions(y)
        is_feasible = judge(limits, y, tol, None).passes(tol)
        excess = abs(reading.objective(y) - optimum.objective)
        return is_feasible and excess <= tol * optimum.objective_size

    def is_infeasible(self) -> bool:
        return is_infeasible(self._linear, self._clock)

    @cached_property
    def _translated(self) -> Any:
        return self._ours.translated()

    def peer(self, choice: Any) -> Peer:
        peer = self.peer_on_copy(choice)
        if peer is not None:
            return peer
        if not len(self._linear.variables):
            raise NotImplementedError("The model has no unknowns.")
        if choice == "highs" and self.has_every_condition:
            if not self._reading.is_smooth:
                raise NotImplementedError("A mixed-integer linear program cannot express products.")
            return highs_peer(self._linear)
        problem, to_model, start = self._translated

        def translate_back(claim: Claim) -> Claim:
            if not isinstance(claim, str):
                return self.our_point(to_model(claim))
            no_optimum = self._reading.is_program and claim == "infeasible"
            return "infeasible_or_unbounded" if no_optimum else claim

        peer = ipopt_peer(problem, start) if choice == "ipopt" else WLCP_PEERS[choice](problem)
        return peer._replace(translate_back=translate_back)
