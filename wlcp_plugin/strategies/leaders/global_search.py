"""The global optimum of an MPEC with linear constraints and a linear or quadratic objective."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.result import Status
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.strategies.leaders.branches import descend
from wlcp_plugin.strategies.leaders.duality import convex_equivalent
from wlcp_plugin.strategies.leaders.duality_gap import DualityGap, duality_gap
from wlcp_plugin.strategies.leaders.gap_rows import is_narrow, is_well_scaled
from wlcp_plugin.strategies.leaders.heuristics import improve, search_briefly, search_by_lps
from wlcp_plugin.strategies.leaders.local import search_locally
from wlcp_plugin.strategies.leaders.rays import seek_ray
from wlcp_plugin.strategies.leaders.scaling import Scaling
from wlcp_plugin.strategies.leaders.scip import ScipForm, Tree
from wlcp_plugin.strategies.leaders.search import Search

# Branch and bound may take time exponential in the pairs, so it has a limit if the user sets none.
_DEFAULT_SECONDS = 600.0
# This share of the time is kept for making SCIP's last point exact.
_RESERVE = 0.05
# If SCIP does not end at once, up to this share of the time goes to improving the best point.
_FOR_IMPROVING = 0.7
# SCIP alone solves a problem of no more pairs sooner than a first point can be found for it.
_FEW_PAIRS = 30
# Up to so many variables, the homotopies are quick, and on a quadratic objective do better.
_SMALL = 1000
# Each tree reaches a hundred times as far as the last, or more.
_MAX_TREES = 8
# The first run of SCIP has so many nodes, and each further run half as many more.
_FIRST_NODES = 100
# The callback and `rel_gap` are heard only between runs, so a run's nodes times the variables are
# at most this, which takes about a second.
_WORK_OF_A_RUN = 500_000
# A nonconvex objective of unbounded variables may never get a bound, so it gets only this many
# nodes in which to find one.
_NODES_FOR_A_BOUND = 5000


def search_linear_mpec(search: Search, objective: Quadratic) -> None:
    """Rewrite the problem by strong duality, and seek a global optimum or else a local one."""
    mpec = search.mpec
    seconds = search.budget.seconds_left
    clock = Budget(_DEFAULT_SECONDS if seconds == math.inf else (1 - _RESERVE) * seconds)
    convex: Quadratic | None = objective
    hessian = objective.hessian
    if hessian.nnz and search.within_limits(lambda _: nonconvex_variables(hessian)).size:
        convex = convex_equivalent(mpec, objective, search.worker, clock)
    objective = convex or objective
    search.duality_gap = _useful_gap(search, clock)
    if search.seeks_proof:
        _search_globally(search, objective, convex, clock)
    else:
        _search_without_proof(search, objective, convex, clock)


def _useful_gap(search: Search, clock: Budget) -> DualityGap | None:
    """Binary choices gain most from a duality gap. Without them, its row must be a safer one."""
    mpec = search.mpec
    has_binaries = mpec.binaries.size > 0
    if len(mpec.products) <= (0 if has_binaries else _FEW_PAIRS):
        return None
    gap = duality_gap(mpec, search.worker, clock)
    if gap is None:
        return None
    is_fit = is_well_scaled if has_binaries else is_narrow
    return gap if is_fit(gap, mpec.scales) else None


def _suits_homotopies(search: Search, objective: Quadratic) -> bool:
    is_small = search.mpec.n <= _SMALL and not search.mpec.integers.size
    return is_small and objective.hessian.count_nonzero() > 0


def _search_without_proof(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> None:
    """Find good points by heuristics, and go on from the best to a local optimum."""
    has_integers = search.mpec.integers.size > 0
    suits_homotopies = _suits_homotopies(search, objective)
    if search.pairs_to_branch_on > (_FEW_PAIRS if has_integers else 0):
        search_by_lps(search, objective, convex, clock)
    if has_integers or (search.best is None and len(search.mpec.products)):
        # Where the homotopies follow, SCIP need only show that there is a point.
        aim = _constant_term(search.mpec) if suits_homotopies else objective
        status = search_briefly(search, aim, convex, clock)
        if status == "infeasible" and search.best is None:
            _seek_feasibility(search, convex, ScipForm.relaxed, clock)
    if search.bound == math.inf:
        return
    if search.best is None or suits_homotopies:
        search_locally(search, convex)
    best = search.best
    optimum = search.best_optimum
    if best is not None and (optimum is None or search.is_below(best.value, optimum.value)):
        seek_ray(search, best.x)
        descend(search, best.x, convex)


def _search_globally(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> None:
    """Find good points by heuristics, and prove the best of them optimal by branch and bound.

    `search.bound` ends near the best value, or infinite if there is none, unless SCIP fails.
    """
    if search.pairs_to_branch_on > _FEW_PAIRS:
        _search_by_heuristics(search, objective, convex, clock)
    if search.proved is not None:
        return
    is_proved = _run_scip(search, objective, convex, clock)
    if is_proved:
        return
    known = search.best
    search_locally(search, convex)
    if search.best is not known:
        _run_scip(search, objective, convex, clock)  # The better point gives better units.


def _search_by_heuristics(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> None:
    search_by_lps(search, objective, convex, clock)
    if _suits_homotopies(search, objective):
        search_locally(search, convex)


def _run_scip(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> bool:
    """Run SCIP, and return whether it has proved an optimum or infeasibility.

    Give SCIP any duality gap, and then the pairs in each form. It gets a new tree whenever the best
    point needs other units.
    """
    attempts: list[tuple[ScipForm, DualityGap | None]] = [(form, None) for form in ScipForm]
    if search.duality_gap is not None:
        attempts.insert(0, (ScipForm.relaxed, search.duality_gap))
    has_skipped_heuristics = search.pairs_to_branch_on <= _FEW_PAIRS < len(search.mpec.products)
    for form, gap in attempts:
        for _ in range(_MAX_TREES):
            needs_another = _branch_and_bound(search, objective, convex, form, gap, clock)
            if search.best is None:
                # SCIP must fail on the pairs too, before it is asked whether there is any point.
                if gap is None:
                    _seek_feasibility(search, convex, form, clock)
                elif has_skipped_heuristics:
                    _search_by_heuristics(search, objective, convex, clock)
                needs_another = search.best is not None
            if not needs_another:
                break
        if search.proved or search.bound == math.inf:
            return True
    return False


def _branch_and_bound(
    search: Search,
    objective: Quadratic,
    convex: Quadratic | None,
    form: ScipForm,
    gap: DualityGap | None,
    clock: Budget,
) -> bool:
    """Run SCIP, and make its better points exact.

    Returns whether a better point needs another tree: it has left the range that this tree's
    scaling suits, or has disproved its bound.
    """
    mpec = search.mpec
    last = np.zeros(0)
    is_improved = False
    search.check_limits()
    point = None if search.best is None else search.best.x
    scaling = Scaling.at(search, point, is_fine=form is ScipForm.whole)
    ends = mpec.lower, mpec.upper
    tree = Tree(search, "whole", objective, ends, scaling, form, gap)
    known_bound = search.bound
    if search.best is not None:
        tree.suggest(search.best.x)
    for nodes in _node_limits(mpec.n):
        search.check_limits()
        size = search.size(mpec.offset if search.best is None else search.best.value)
        status = tree.run(nodes, clock.seconds_left, size)
        x = tree.x
        known = search.best_optimum
        search.record("branch and bound", x)
        if x is not None and not np.array_equal(x, last):
            if known is None or search.is_below(mpec.value(x), known.value):
                _finish(search, x, convex)
            last = x
        best = search.best
        is_suited = best is None or scaling.suits(search, best.x)
        bounds = [known_bound, tree.bound] if is_suited and best is not None else [known_bound]
        search.bound = max(
            (bound for bound in bounds if best is None or not search.is_below(best.value, bound)),
            default=-math.inf,
        )
        if best is not None and not is_suited:
            seek_ray(search, best.x)
            return True
        if status == "timelimit":
            raise Stop(Status.time_limit)
        has_no_bound = convex is None and tree.bound == -math.inf and nodes > _NODES_FOR_A_BOUND
        if status != "totalnodelimit" or has_no_bound or search.proved:
            if search.proved is None:
                return False
            _seek_far_point(search, objective, convex, scaling, clock)
            return search.proved is None
        if not is_improved and best is not None:
            improve(search, objective, convex, Budget(clock.seconds_left * _FOR_IMPROVING))
            tree.suggest(search.x)
            is_improved = True
    return False


def _node_limits(variables: int) -> Iterator[int]:
    """Yield without end the numbers of nodes at which SCIP's runs stop."""
    nodes = _FIRST_NODES
    most = max(_FIRST_NODES, _WORK_OF_A_RUN // variables)
    while True:
        yield nodes
        nodes += min(nodes // 2, most)


def _seek_far_point(
    search: Search, objective: Quadratic, convex: Quadratic | None, used: Scaling, clock: Budget
) -> None:
    """Test a proof in the `used` units by a short search in units of the variables' ranges.

    SCIP takes a tiny slope for zero, so its bound may be wrong by that slope times a range. A tiny
    margin on a huge volume shows only in units of the volume.
    """
    mpec = search.mpec
    scaling = used.for_ranges(mpec)
    if np.array_equal(scaling.variables, used.variables):
        return
    tree = Tree(search, "whole", objective, (mpec.lower, mpec.upper), scaling, ScipForm.whole)
    tree.suggest(search.x)
    tree.run(_FIRST_NODES, clock.seconds_left, search.size(mpec.value(search.x)))
    if tree.x is not None and search.is_below(mpec.value(tree.x), mpec.value(search.x)):
        _finish(search, tree.x, convex)


def _finish(search: Search, x: Vector, convex: Quadratic | None) -> None:
    """Make SCIP's point exact on its branch. If that gives nothing as good, offer it rounded."""
    mpec = search.mpec
    found = descend(search, x, convex)
    if found is not None and not search.is_below(mpec.value(x), found.value):
        return
    # Rounding to a huge bound that SCIP was not given could gain from the check's tolerance alone.
    rounded = mpec.onto_branch(x)
    if found is None or search.is_same(mpec.value(rounded), mpec.value(x)):
        search.offer(rounded)


def _constant_term(mpec: MPEC) -> Quadratic:
    """An objective for which any feasible point is optimal."""
    return Quadratic(mpec.offset, np.zeros(mpec.n), sp.csr_array((mpec.n, mpec.n)))


def _seek_feasibility(
    search: Search, convex: Quadratic | None, form: ScipForm, clock: Budget
) -> None:
    """Run SCIP without the objective, to find a point or to prove that there is none.

    An objective's range can mislead SCIP, so only a search without one shows infeasibility.
    """
    mpec = search.mpec
    nothing = _constant_term(mpec)
    tree = Tree(search, "whole", nothing, (mpec.lower, mpec.upper), Scaling.at(search, None), form)
    for nodes in _node_limits(mpec.n):
        search.check_limits()
        status = tree.run(nodes, clock.seconds_left, search.unit)
        search.record("branch and bound", tree.x)
        if status != "totalnodelimit":
            break
    x = tree.x
    if status == "timelimit":
        raise Stop(Status.time_limit)
    if status == "infeasible":
        search.bound = math.inf
    elif x is not None:
        _finish(search, x, convex)
