"""The global optimum of an MPEC with linear constraints and a linear or quadratic objective."""

import math

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.result import Status
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.strategies.leaders.branches import descend
from wlcp_plugin.strategies.leaders.duality import convex_equivalent
from wlcp_plugin.strategies.leaders.heuristics import improve, search_by_lps
from wlcp_plugin.strategies.leaders.local import search_locally
from wlcp_plugin.strategies.leaders.rays import seek_ray
from wlcp_plugin.strategies.leaders.scip import Scaling, Tree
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
_MOST_TREES = 8
# The first run of SCIP has so many nodes, and each further run half as many more.
_FIRST_NODES = 100
# A nonconvex objective of unbounded variables may never get a bound. It has so many nodes to.
_NODES_FOR_A_BOUND = 5000


def search_globally(search: Search, objective: Quadratic) -> None:
    """`search.bound` ends at the best value, or infinite if there is none.

    Should SCIP prove nothing, the local search has the last word.
    """
    seconds = search.budget.seconds_left
    clock = Budget(_DEFAULT_SECONDS if seconds == math.inf else (1 - _RESERVE) * seconds)
    convex: Quadratic | None = objective
    if nonconvex_variables(objective.hessian).size:
        convex = convex_equivalent(search.mpec, objective, clock)
    objective = convex or objective
    if len(search.mpec.products) > _FEW_PAIRS:
        search_by_lps(search, objective, convex, clock)
        is_small = search.mpec.n <= _SMALL and not search.mpec.integers.size
        if objective.hessian.count_nonzero() and is_small:
            search_locally(search, convex)
    for _ in range(_MOST_TREES):
        needs_another = _branch_and_bound(search, objective, convex, clock)
        if search.best is None:
            _seek_feasibility(search, convex, clock)
            needs_another = search.best is not None
        if not needs_another:
            break
    else:
        search.best_optimum = None  # The objective falls on and on.
        return
    if search.bound == -math.inf or (search.best is None and search.bound < math.inf):
        search_locally(search, convex)


def _branch_and_bound(
    search: Search, objective: Quadratic, convex: Quadratic | None, clock: Budget
) -> bool:
    """Run SCIP, and make its better points exact.

    Returns whether the best point has left the range that this tree's scaling suits.
    """
    mpec, last, is_improved = search.mpec, np.zeros(0), False
    search.check_limits()
    scaling = Scaling.at(search, search.best and search.best.x)
    tree, known_bound = Tree(mpec, objective, (mpec.lower, mpec.upper), scaling), search.bound
    if search.best is not None:
        tree.suggest(search.best.x)
    nodes = _FIRST_NODES
    while True:
        search.check_limits()
        size = search.size(mpec.offset if search.best is None else search.best.value)
        status, x, known = tree.run(nodes, clock.seconds_left, size), tree.x, search.best_optimum
        search.record("branch and bound", x)
        if x is not None and not np.array_equal(x, last):
            if known is None or search.is_below(mpec.value(x), known.value):
                _finish(search, x, convex)
            last = x
        if (best := search.best) is not None and not scaling.suits(search, best.x):
            search.bound = known_bound
            seek_ray(search, best.x)
            return True
        is_believed = status not in ("failed", "infeasible")
        search.bound = max(known_bound, tree.bound) if is_believed else known_bound
        if status == "timelimit":
            raise Stop(Status.time_limit)
        is_lost = convex is None and search.bound == -math.inf and nodes > _NODES_FOR_A_BOUND
        if status != "totalnodelimit" or is_lost:
            return False
        if not is_improved and best is not None:
            improve(search, objective, convex, Budget(clock.seconds_left * _FOR_IMPROVING))
            tree.suggest(search.x)
            is_improved = True
        nodes += nodes // 2


def _finish(search: Search, x: Vector, convex: Quadratic | None) -> None:
    """If SCIP's point leads to nothing as good, it may pass the check as it is."""
    found = descend(search, x, convex)
    if found is None or search.is_below(search.mpec.value(x), found.value):
        search.offer(search.mpec.onto_branch(x))


def _seek_feasibility(search: Search, convex: Quadratic | None, clock: Budget) -> None:
    """An objective's range can mislead SCIP, so only a search without one shows infeasibility."""
    mpec = search.mpec
    nothing = Quadratic(mpec.offset, np.zeros(mpec.n), sp.csr_array((mpec.n, mpec.n)))
    search.check_limits()
    tree = Tree(mpec, nothing, (mpec.lower, mpec.upper), Scaling.at(search, None))
    status, x = tree.run(-1, clock.seconds_left, search.unit), tree.x
    search.record("branch and bound", x)
    if status == "timelimit":
        raise Stop(Status.time_limit)
    if status == "infeasible":
        search.bound = math.inf
    elif x is not None:
        _finish(search, x, convex)
