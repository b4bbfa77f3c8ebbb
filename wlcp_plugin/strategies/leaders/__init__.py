"""A leader's problem: an objective with a choice, over followers' conditions or over none.

search         the limits, the log, the check, and the best points
global_search  linear constraints: branch and bound, helped by `heuristics` and `rays`
cancellation   strong duality, for a convex objective in `duality`, and for `duality_gap`
local          any other problem: homotopies from several starts
branches       the exact finish of both; `neighbours` and `second_order` test its points
convexity      the proof that a program is convex, which makes further starts needless
followers      better responses of agents that are not convex, and the cuts that they give
scip           SCIP's problem, after `scaling`, `big_m` and `gap_rows`
nlp, highs     POUNCE's problem, and HiGHS's
worker         the process in which those three run, whose program is `host`
polyhedron     the linear constraints, as SCIP and HiGHS get them
libraries      whether those three are installed, and how our own long steps keep to the limits
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from wlcp_plugin.backends.dispatch import SHARED_OPTIONS, STOPPED, check_option_names
from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core import log
from wlcp_plugin.core.arrays import Indices
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.options import LeaderOptions, Options
from wlcp_plugin.core.result import Status
from wlcp_plugin.diagnosis.conflict import linear_relaxation
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.leader import count_choices
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.names import counted
from wlcp_plugin.model.solution import Solution, Termination
from wlcp_plugin.strategies import judgement
from wlcp_plugin.strategies.attempt import attempt_program
from wlcp_plugin.strategies.leaders.branches import UnboundedError, duals_as_written
from wlcp_plugin.strategies.leaders.global_search import search_linear_mpec
from wlcp_plugin.strategies.leaders.libraries import GRACE_SECONDS, interruptibly, require_libraries
from wlcp_plugin.strategies.leaders.local import search_locally
from wlcp_plugin.strategies.leaders.search import Candidate, Search
from wlcp_plugin.strategies.leaders.worker import borrowed_worker
from wlcp_plugin.strategies.retries import require_no_x0
from wlcp_plugin.strategies.solver import BackendRunner


def solve_leader(
    formulation: Formulation, options: dict[str, Any], aims: LeaderOptions, budget: Budget
) -> Solution:
    """Solve a leader's problem: globally if it is linear-quadratic and the `aims` ask for that, and
    otherwise locally.

    `options` are those of `wlcp_plugin.solve`, whose limits the `budget` holds.
    """
    source = formulation.source
    solver = BackendRunner(options, budget)
    require_no_x0(options, source)
    check_option_names(options.get("backend", "pc"), options)
    shared = Options(
        **{name: options[name] for name in SHARED_OPTIONS & options.keys() - {"backend"}}
    )
    require_libraries(formulation.objective.name, formulation.reason)
    with borrowed_worker(budget) as worker:
        search = Search(formulation, shared, aims, worker)
        solution = _outcome(search)
    solver.count(solution.result)
    count = _choices(formulation, solution, budget)
    choices = {"objective": formulation.objective.name, "choices": counted(count, "choice")}
    failing = judgement.failing_dropped_pairs(formulation, solution, shared.tol)
    solution = judgement.by_dropped_pairs(formulation, solution, failing)
    kind = Kind.leaders_choices if count else Kind.choice_among_solutions
    solution = solution.noting(Finding(kind, details=choices))
    return solver.finish(replace(solution, x=solution.x[: source.n]), source.syntax)


def _choices(formulation: Formulation, solution: Solution, budget: Budget) -> int:
    """Count the leader's degrees of freedom, for the message.

    At a feasible point the count takes factorisations, which must not outlast the limit.
    """
    if solution.is_feasible and solution.verdict is not Termination.interrupted:
        briefly = Budget(budget.seconds_left + GRACE_SECONDS)
        with suppress(Stop):
            return interruptibly(lambda: count_choices(formulation, solution.x), budget=briefly)
    return count_choices(formulation, None)


def _outcome(search: Search) -> Solution:
    """Run the search, and turn whatever ends it into a solution."""
    if search.options.verbose:
        mpec = search.mpec
        counts = mpec.n, len(mpec.constraints.body), len(mpec.products)
        log.print_leader_header(*counts, search.options.tol)
    try:
        _search(search)
        return _concluded(search, None)
    except UnboundedError as proof:
        return _unsolved(search, Termination.unbounded, _direction(search, proof.moving))
    except Stop as stop:
        return _concluded(search, stop.status)
    except KeyboardInterrupt:
        return _concluded(search, Status.interrupted)


def _direction(search: Search, moving: Indices) -> Finding:
    """Name the modeller's own variables on a ray, without the multipliers and slack variables."""
    source = search.formulation.source
    return Finding(Kind.unbounded, moving[moving < source.n], source.variables.name)


def _search(search: Search) -> None:
    """Run the method that suits the problem. It leaves its points and its bound in `search`."""
    quadratic = search.mpec.quadratic
    if search.mpec.has_crossed_bounds:
        # A nonlinear agent may have an optimum at which its conditions fail.
        if quadratic is not None or search.formulation.game is None:
            search.bound = math.inf
        return
    search.offer(search.start)
    if quadratic is not None:
        search_linear_mpec(search, quadratic)
    elif search.best is not None or not _conflict(search):
        search_locally(search)


def _concluded(search: Search, stop: Status | None) -> Solution:
    """Decide the verdict from the best points and the bound. `stop` cut the search short."""
    best = search.best
    optimum = search.best_optimum
    proved = search.proved
    if stop is not Status.interrupted:
        if proved is not None:
            has_gap = search.is_below(search.bound, proved.value)
            kind = Kind.optimum_within_gap if has_gap else Kind.global_optimum
            return _solved(search, proved, kind)
        # A limit that only cuts further starts short does not void a local optimum.
        if optimum is not None and not search.seeks_proof:
            return _solved(search, optimum, Kind.local_optimum)
    if stop is not None:
        report = Finding(Kind.solver_report, details={"text": STOPPED[stop]})
        return _unsolved(search, Termination(stop), report, *_progress(search))
    if best is not None:
        cause = _why_no_proof(search) if search.seeks_proof else Kind.no_optimum_found
        return _unsolved(search, Termination.stalled, Finding(cause), *_progress(search))
    if search.followers.fault is not None:
        return _unsolved(search, Termination.only_stationary, search.followers.fault)
    conflict = _conflict(search)
    if conflict:
        return _unsolved(search, Termination.infeasible, *conflict)
    if search.bound == math.inf:
        findings = Finding(Kind.no_solution), Finding(Kind.no_feasible_branch)
        return _unsolved(search, Termination.infeasible, *findings)
    return _unsolved(search, Termination.stalled, *_progress(search))


def _why_no_proof(search: Search) -> Kind:
    return Kind.no_bound if search.bound == -math.inf else Kind.gap_remains


def _solved(search: Search, optimum: Candidate, kind: Kind) -> Solution:
    formulation = search.formulation
    z = search.mpec.invert(optimum.x)
    result = search.result(Status.solved, optimum.x)
    duals = None
    costs = None
    if formulation.game is not None:
        duals, costs = formulation.game.duals(z, search.options.tol)
    elif formulation.has_duals and optimum.duals:
        duals, costs = optimum.duals
    elif formulation.is_program_with_products and search.budget.seconds_left:
        with suppress(Stop):
            duals, costs = duals_as_written(search, optimum.x) or (None, None)
    findings: tuple[Finding, ...] = (Finding(kind, details={"residual": result.residual}),)
    if kind is Kind.optimum_within_gap:
        findings += (_gap(search, optimum.value),)
    bound = optimum.value if kind is Kind.global_optimum else search.bound
    return Solution(
        Termination.solved, z, result, findings, duals, costs, is_feasible=True, bound=bound
    )


def _unsolved(search: Search, verdict: Termination, *findings: Finding) -> Solution:
    result = search.result(Status.__members__.get(verdict, Status.stalled), search.x)
    is_feasible = search.best is not None and verdict is not Termination.unbounded
    z = search.mpec.invert(search.x)
    bound = search.bound if is_feasible else None
    return Solution(verdict, z, result, findings, is_feasible=is_feasible, bound=bound)


def _progress(search: Search) -> tuple[Finding, ...]:
    """Report the best value and its gap, or the largest residuals if no point is feasible."""
    if search.best is None:
        worst = search.violations(search.x).finding(search.options.tol)
        return Finding(Kind.no_feasible_point), *worst
    value = search.best.value
    point = Finding(Kind.best_feasible_point, details={"value": search.mpec.sense * value})
    return (point,) if search.bound == -math.inf else (point, _gap(search, value))


def _gap(search: Search, value: float) -> Finding:
    """Report the bound, and its distance as a share of the value, unless that is zero."""
    size = abs(value) or search.unit
    gap = max(value - search.bound, 0.0) / size
    return Finding(Kind.gap, details={"bound": search.mpec.sense * search.bound, "gap": gap})


def _conflict(search: Search) -> tuple[Finding, ...]:
    """Name the modeller's linear conditions that are proved unable to hold together, if any."""
    formulation = search.formulation
    model = formulation.model if formulation.game is None else formulation.without_optimality()
    solver = BackendRunner({}, Budget(search.budget.seconds_left))
    test = attempt_program(KKT(linear_relaxation(model)), solver)
    if solver.is_interrupted:
        raise KeyboardInterrupt
    return test.findings if test.farkas is not None else ()
