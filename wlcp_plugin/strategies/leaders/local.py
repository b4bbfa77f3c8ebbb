"""A local optimum of any smooth MPEC. Two homotopies each lead to a branch, from several starts."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.model.model import Model
from wlcp_plugin.strategies.leaders.branches import descend, solve_convex_program
from wlcp_plugin.strategies.leaders.polyhedron import extremes
from wlcp_plugin.strategies.leaders.search import Candidate, Search

# The barrier leaves both sides of a degenerate pair near the root of the tolerance.
_TOL = 1e-10
# A pair whose sides are both this large may yet go either way, and the wrong branch be infeasible.
_COMPLEMENTARY = 1e-6
# An integer is whole within this.
_WHOLE = 1e-5
_PENALTIES = 100.0 ** np.arange(6)
_MAX_PRODUCTS = 100.0 ** -np.arange(6)
# A start costs more on a larger problem, which gets `_UNKNOWNS_TO_RESTART` / n more of them.
_MAX_RESTARTS = 8
_UNKNOWNS_TO_RESTART = 2000
# So many runs that end at the best value make a better one unlikely.
_ENOUGH = 4
# Beyond so many unknowns the fourth run is the dearest, and three will do.
_LARGE = 500
# Restarts end after so many programs have run off below the known optimum without converging.
# They are unbounded away from the feasible set, and each takes hundreds of steps to show it.
_MAX_RUNAWAYS = 3
# The search ends after so many of POUNCE's steps if an optimum is known, and later if none is.
_MAX_STEPS = 5000
# The most nonlinear programs in a search among integers.
_MAX_NODES = 200
# The followers' cuts change at most so often. They converge quadratically, if they converge.
_MAX_REVISIONS = 20

Homotopy = Callable[[Search, Vector, Vector, Vector], Vector | None]


def search_locally(search: Search, convex: Quadratic | None = None) -> None:
    """Start again and again, until the best local optimum has been reached several times.

    A convex program has no other local optimum to find.
    """
    if search.is_convex:
        solve_convex_program(search)
        if search.best_optimum is not None:
            return
    enough = _ENOUGH - 1 if search.mpec.n > _LARGE else _ENOUGH
    values: list[float] = []
    for start in _starts(search):
        for homotopy in (_penalised, _relaxed) if len(search.mpec.products) else (_plain,):
            values += _optimal_values(search, homotopy, start, convex)
            best = search.best_optimum
            if best is not None and search.is_convex:
                return
            confirmations = [v for v in values if best and search.is_same(v, best.value)]
            if len(confirmations) >= enough or _has_worked_enough(search):
                return


def _optimal_values(
    search: Search, homotopy: Homotopy, start: Vector, convex: Quadratic | None
) -> list[float]:
    """Run the homotopy from the start, and return the objective values at which it ends.

    Where a follower can gain, it goes on with a new cut.
    """
    values = []
    starts = [start]
    while starts:
        for x in _among_integers(search, homotopy, starts.pop()):
            found = _finished(search, x, convex)
            if found is not None:
                values.append(found.value)
        if search.revisions < _MAX_REVISIONS:
            starts += search.revise_cuts()
    return values


def _finished(search: Search, x: Vector, convex: Quadratic | None) -> Candidate | None:
    """The local optimum near x, which may be the one that is known."""
    return search.best_optimum if _has_known_value(search, x) else descend(search, x, convex)


def _has_known_value(search: Search, x: Vector) -> bool:
    """Whether x is as good as the best optimum.

    The objective only rises as a homotopy goes on, so from here it would lead to no better one.
    """
    best = search.best_optimum
    return best is not None and search.is_same(search.mpec.value(x), best.value)


def _starts(search: Search) -> Iterator[Vector]:
    """The model's own values, and then seeded random points around them."""
    mpec = search.mpec
    rng = np.random.default_rng(0)
    yield search.start
    z = mpec.invert(search.start)
    lower = mpec.invert(mpec.lower)
    upper = mpec.invert(mpec.upper)
    reach = 1.0 + np.abs(z)
    for k in range(min(_MAX_RESTARTS, _UNKNOWNS_TO_RESTART // mpec.n)):
        radius = reach * 10.0 ** (k % 3)
        yield mpec.apply(rng.uniform(np.maximum(lower, z - radius), np.minimum(upper, z + radius)))


def _among_integers(search: Search, homotopy: Homotopy, start: Vector) -> Iterator[Vector]:
    """The homotopy's points with whole integers, by depth-first branch and bound.

    Its relaxations are solved only locally, so it proves nothing.
    """
    mpec = search.mpec
    # Rounding an integer must not move a row either, as it would through a big M.
    columns = sp.coo_array(mpec.constraints.body.matrix[:, mpec.integers])
    weights = extremes(columns.col, columns.data, len(mpec.integers))[1].clip(1)
    nodes = [(mpec.lower, mpec.upper, start)]
    for _ in range(_MAX_NODES):
        if not nodes or _has_worked_enough(search):
            return
        lower, upper, start = nodes.pop()
        x = homotopy(search, lower, upper, start)
        if x is None:
            continue
        fractions = np.abs(x - x.round())[mpec.integers]
        errors = weights * fractions
        is_promising = search.best is None or search.is_below(mpec.value(x), search.best.value)
        if (errors if is_promising else fractions).max(initial=0.0) <= _WHOLE:
            yield x
        elif is_promising:
            j = mpec.integers[errors.argmax()]
            raised = lower.copy()
            lowered = upper.copy()
            raised[j] = np.ceil(x[j])
            lowered[j] = np.floor(x[j])
            children = [(raised, upper, x), (lower, lowered, x)]
            nodes += children if x[j] % 1 < 0.5 else children[::-1]


def _plain(search: Search, lower: Vector, upper: Vector, x: Vector) -> Vector | None:
    answer = search.solve_nlp("interior point", search.mpec.program(lower, upper), x, _TOL, False)
    return None if answer.is_locally_infeasible else answer.x


def _penalised(search: Search, lower: Vector, upper: Vector, x: Vector) -> Vector | None:
    """Add ever larger multiples of the pairs' products to the objective."""
    programs = (search.mpec.program(lower, upper, penalty=p * search.unit) for p in _PENALTIES)
    return _follow(search, "penalty", programs, x)


def _relaxed(search: Search, lower: Vector, upper: Vector, x: Vector) -> Vector | None:
    """Scholtes's relaxation: allow ever smaller products."""
    programs = (search.mpec.program(lower, upper, most_product=most) for most in _MAX_PRODUCTS)
    return _follow(search, "relaxation", programs, x)


def _follow(search: Search, method: str, programs: Iterator[Model], start: Vector) -> Vector | None:
    """Solve each program from the last solution, until one is complementary."""
    x = None
    for program in programs:
        answer = search.solve_nlp(method, program, start if x is None else x, _TOL, False)
        if answer.has_converged:
            x = answer.x
            if _is_complementary(search, x) or _has_known_value(search, x):
                break
        elif _has_run_away(search, answer.x):
            search.runaways += 1
            if search.runaways >= _MAX_RUNAWAYS:
                return None
        # A failure need not be the end, since too small a penalty leaves a program unbounded.
        if _has_worked_enough(search):
            break
    return x


def _has_run_away(search: Search, x: Vector) -> bool:
    """Whether the objective has fallen below the known optimum by more than its own size.

    Among integers that says nothing, as many nodes are infeasible. Without pairs, a start has just
    one program, and so costs little.
    """
    best = search.best_optimum
    if best is None or search.mpec.integers.size or not len(search.mpec.products):
        return False
    return search.mpec.value(x) < best.value - search.size(best.value)


def _has_worked_enough(search: Search) -> bool:
    if search.proved is not None or search.runaways >= _MAX_RUNAWAYS:
        return True
    patience = 1 if search.best_optimum else 2 if search.best else 4
    return search.nlp_steps > patience * _MAX_STEPS


def _is_complementary(search: Search, x: Vector) -> bool:
    return bool(search.mpec.pair_errors(x).max(initial=0.0) <= _COMPLEMENTARY)
