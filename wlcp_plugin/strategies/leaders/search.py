"""`Search`: what the methods for a leader's problem share. It has the limits, the log, and the best
points, each of which has passed the check."""

import math
from collections.abc import Callable
from functools import cached_property
from threading import Event
from time import perf_counter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from wlcp_plugin.backends.monitor import Stop, check_budget
from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.options import LeaderOptions, Options
from wlcp_plugin.core.result import Iteration, Result, Status
from wlcp_plugin.expressions.derivatives import Hessian
from wlcp_plugin.expressions.entries import HessianEntries
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.mpec import MPEC, with_constants
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.residuals import Violations, violations
from wlcp_plugin.model.solution import Solution
from wlcp_plugin.strategies.leaders import convexity
from wlcp_plugin.strategies.leaders.duality_gap import DualityGap
from wlcp_plugin.strategies.leaders.followers import Followers, after
from wlcp_plugin.strategies.leaders.libraries import interruptibly
from wlcp_plugin.strategies.leaders.nlp import Answer, solve_nlp
from wlcp_plugin.strategies.leaders.worker import Worker
from wlcp_plugin.strategies.responses import BetterResponse

_T = TypeVar("_T")
# Objectives that differ by less than this share are the same.
GAP = 1e-6
# So are points that differ by less than this share, as far as the followers' responses go.
_SAME_POINT = 1e-10

Duals: TypeAlias = tuple[Vector | None, Vector | None]
"""Those of a branch's constraints and of its bounds, as in a `Solution`."""


class Candidate(NamedTuple):
    """A feasible point of the MPEC."""

    x: Vector
    value: float
    duals: Duals | None
    """None unless it is shown to be an optimum on its branch."""


class _Revision(NamedTuple):
    """A point that is no answer until the followers' cuts have changed."""

    point: Candidate
    responses: list[BetterResponse]
    """Empty if it is only that a cut is stale."""


class Search:
    """The state of one solve: the MPEC, the incumbent `best`, and the lower `bound`.

    An iteration is one whole subproblem: a linear or nonlinear program, or a run of SCIP.
    """

    def __init__(
        self, formulation: Formulation, options: Options, aims: LeaderOptions, worker: Worker
    ) -> None:
        self.formulation = formulation
        self.options = options
        self.worker = worker
        self.budget = worker.budget
        self._started = perf_counter()
        self.mpec = mpec = MPEC(formulation.model, formulation.integers)
        self.seeks_proof = aims.global_search and mpec.quadratic is not None
        """Whether only a bound will make a point an optimum."""
        self._rel_gap = aims.rel_gap or 0.0
        given = formulation.initial_point()
        z = formulation.model.guess()[: formulation.source.n] if given is None else given
        self.start = mpec.apply(z if formulation.game is None else formulation.game.apply(z))
        self.best: Candidate | None = None
        self.best_optimum: Candidate | None = None
        """The best that is shown to be a local optimum."""
        self.bound = -math.inf
        self.duality_gap: DualityGap | None = None
        self.followers = Followers(formulation, options.tol, worker)
        self.revisions = 0
        self._revision: _Revision | None = None
        self.factorizations = 0
        self.nlp_steps = 0
        self.runaways = 0
        """The programs of homotopies that have failed, far below the best optimum."""
        self._history: list[Iteration] = []
        self._nearest = math.inf, self.start
        size = np.abs(mpec.objective.matrix.data).max(initial=0.0)
        if mpec.quadratic is not None:
            size = min(size, mpec.largest_term(mpec.quadratic))
        self.unit = float(min(size, 1.0)) or 1.0
        """Below this size, the objective's tolerances are absolute."""

    def size(self, value: float) -> float:
        """Return the scale of an objective's tolerance. A constant counts only for rounding."""
        return self.unit + min(abs(value), abs(value - self.mpec.offset)) + 1e-8 * abs(value)

    def is_below(self, value: float, other: float) -> bool:
        """Whether the first objective is better by more than the tolerance."""
        return value + GAP * self.size(value) < other

    def is_same(self, value: float, other: float) -> bool:
        return abs(value - other) <= GAP * self.size(value)

    def violations(self, x: Vector) -> Violations:
        """Check x on the model's conditions.

        The integers count as constants, since residuals are relative to the terms of a row.
        """
        z = self.mpec.invert(x)
        nonzero = self.mpec.integers[z[self.mpec.integers] != 0]
        model = with_constants(self.formulation.model, nonzero, z)
        return violations(model, model.extend(z))

    def offer(self, x: Vector, duals: Duals | None = None) -> Candidate | None:
        """Check a point on the model as it was written, and keep it if it is the best so far."""
        is_whole = (x[self.mpec.integers] % 1 == 0).all()
        if not (is_whole and self.violations(x).largest <= self.options.tol):
            return None
        candidate = Candidate(x, self.mpec.value(x), duals)
        if not math.isfinite(candidate.value):
            return None
        is_best = self.best is None or candidate.value < self.best.value
        if not self._is_like_best(x):
            # The search for better responses is dear, so only a point that would be kept gets it.
            responses = self._seek_responses(candidate) if is_best else []
            if responses:
                return None
            if not self.followers.are_at_local_optima(self.mpec.invert(x)):
                return None
        if is_best:
            self.best = candidate
        if self.is_below(candidate.value, self.bound):
            self.bound = -math.inf  # The point disproves it.
        return candidate

    def accept_as_optimum(self, candidate: Candidate) -> None:
        """Keep a local optimum of the MPEC, if it is the best and is one without the cuts too."""
        known = self.best_optimum
        if known is not None and not self.is_below(candidate.value, known.value):
            return
        responses = [] if self._is_like_best(candidate.x) else self._seek_responses(candidate)
        if responses:
            return
        if self.followers.has_stale_cut(self.mpec.invert(candidate.x)):
            self._keep_revision(_Revision(candidate, []))
        else:
            self.best_optimum = candidate

    def _is_like_best(self, x: Vector) -> bool:
        """Whether the followers' tests, which the best point has passed, hold for x too."""
        return self.best is not None and np.allclose(x, self.best.x, _SAME_POINT, 0.0)

    def _seek_responses(self, candidate: Candidate) -> list[BetterResponse]:
        """Return the followers' better responses, and keep their cuts for `revise_cuts`."""
        responses = self.followers.better_responses(self.mpec.invert(candidate.x))
        # A gain without limit has no best response at which to cut.
        cuts = [response for response in responses if math.isfinite(response.gain)]
        if cuts:
            self._keep_revision(_Revision(candidate, cuts))
        return responses

    def _keep_revision(self, revision: _Revision) -> None:
        """Keep the revision for `revise_cuts`, unless one at a better point is waiting."""
        if self._revision is None or revision.point.value <= self._revision.point.value:
            self._revision = revision

    def revise_cuts(self) -> list[Vector]:
        """Change the cuts as the best point that failed for its followers asks, if one did.

        Returns the points from which to go on. The MPEC keeps its variables.
        """
        revision = self._revision
        self._revision = None
        if revision is None:
            return []
        point, responses = revision
        if self.best_optimum and not self.is_below(point.value, self.best_optimum.value):
            return []
        z = self.mpec.invert(point.x)
        self.mpec = MPEC(self.followers.revised_model(z, responses), self.formulation.integers)
        self.revisions += 1
        for of_old_tape in ("hessian", "_hessian_entries"):
            vars(self).pop(of_old_tape, None)
        return [self.mpec.apply(after(responses, z)), point.x] if responses else [point.x]

    @property
    def pairs_to_branch_on(self) -> int:
        """The number of pairs that the `duality_gap` does not imply."""
        implied = 0 if self.duality_gap is None else int(self.duality_gap.implies.sum())
        return len(self.mpec.products) - implied

    @cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.mpec.tape)

    @cached_property
    def _hessian_entries(self) -> HessianEntries:
        return HessianEntries(self.hessian)

    @cached_property
    def is_convex(self) -> bool:
        """Whether the problem is a program that is shown to be convex. It never gets cuts."""
        if self.formulation.game is not None:
            return False
        return self.within_limits(lambda _: convexity.is_convex(self.mpec))

    def solve_nlp(
        self,
        method: str,
        program: Model,
        start: Vector,
        tol: float,
        is_warm: bool,
        **settings: float,
    ) -> Answer:
        self.check_limits()
        answer = solve_nlp(
            self.worker, program, self._hessian_entries, start, tol, is_warm, **settings
        )
        self.nlp_steps += answer.steps
        if self.best_optimum is None and not self.seeks_proof:
            # Should no optimum ever be shown, as at a kink, the best point can still be reported.
            self.offer(self.mpec.onto_branch(answer.x))
        self.record(method, answer.x)
        return answer

    def within_limits(self, work: Callable[[dict[str, Any]], _T]) -> _T:
        """Run our own solver, with the options that `work` is given, which end it on Ctrl-C."""
        stopped = Event()
        options = {"tol": self.options.tol, "callback": lambda _: stopped.is_set()}
        return interruptibly(lambda: work(options), stopped.set, self.budget)

    def counted(self, solution: Solution) -> Solution:
        """Add a solve's factorisations to the total, and return its solution."""
        self.factorizations += solution.result.factorizations
        return solution

    @property
    def proved(self) -> Candidate | None:
        """A point whose value meets the bound, preferably one that is exact on its branch."""
        if not self.seeks_proof or self.best is None or not math.isfinite(self.bound):
            return None
        for point in (self.best_optimum, self.best):
            if point is None or self.is_below(self.best.value, point.value):
                continue
            if self._meets_bound(point.value):
                return point
        return None

    def _meets_bound(self, value: float) -> bool:
        """Whether the gap is negligible, or within `rel_gap` of any value that it encloses."""
        allowed = self._rel_gap * min(abs(value), abs(self.bound))
        return value - self.bound <= allowed or not self.is_below(self.bound, value)

    def check_limits(self) -> None:
        """Call this before each iteration."""
        if not self.budget.iterations_left:
            raise Stop(Status.iteration_limit)
        check_budget(self.budget)

    def record(self, method: str, x: Vector | None) -> None:
        """Add an iteration to the history and the log, and run the callback."""
        x = self.x if x is None else x
        residual = self.violations(x).largest
        with np.errstate(all="ignore"):
            gap = float(np.linalg.norm(self.mpec.distances(x).prod(axis=0)))
        if residual < self._nearest[0]:
            self._nearest = residual, x
        count = len(self._history) + 1
        time = perf_counter() - self._started
        entry = Iteration(iteration=count, method=method, residual=residual, gap=gap, time=time)
        self._history.append(entry)
        self.budget.spend(1)
        if self.options.verbose:
            best = math.inf if self.best is None else self.best.value
            sense = self.mpec.sense
            values = self.mpec.value(x), best, self.bound
            log.print_leader_iteration(entry, *(sense * value for value in values))
        if self.options.callback_stops(entry):
            raise Stop(Status.interrupted)

    @property
    def x(self) -> Vector:
        """The best feasible point, or else the one that is nearest to feasible."""
        return self._nearest[1] if self.best is None else self.best.x

    def result(self, status: Status, x: Vector) -> Result:
        return Result(
            status=status,
            x=x,
            s=x[:0],
            residual=self.violations(x).largest,
            iterations=len(self._history),
            message="",
            history=tuple(self._history),
            backend="pc",
            method=self._history[-1].method if self._history else "",
            factorizations=self.factorizations,
            solve_time=perf_counter() - self._started,
        )
