"""`equilibria` and `solution_ranges`, beside what a modeller would otherwise write."""

import math
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import families
import numpy as np
import pyomo.environ as pyo
from energy import Electricity, Network
from general_equilibria import values
from pyomo.mpec import Complementarity, complements
from race import Race, Stopwatch, timed
from routes import OURS
from scipy.optimize import linprog, root

from timing.pyomo_models import SECONDS
from wlcp_plugin.pyomo import equilibria, solution_ranges

# The bases are solved so many at a time, which keeps them in the cache.
_BATCH = 4096
_RESTARTS = 200


def races(is_quick: bool) -> Iterator[Race]:
    yield _indefinite(10)
    yield _transport(10)
    if is_quick:
        return
    yield _indefinite(20)
    yield _bimatrix(10)
    yield _kojima_shindo()
    yield _transport(40)
    yield from _electricity(Electricity(Network.corridor(100), 24))


def _model(n: int, function: Any) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n))
    rows = function(np.array(list(m.x.values())))
    m.pairs = Complementarity(range(n), rule=lambda m, i: complements(m.x[i] >= 0, rows[i] >= 0))
    return m


def _points(m: pyo.ConcreteModel) -> np.ndarray:
    return equilibria(m, most=1000).drop(columns="isolated").to_numpy()


def _distance(known: np.ndarray, found: np.ndarray) -> float:
    """The Hausdorff distance of two lists of points, which must be equally long."""
    if len(found) != len(known):
        return math.inf
    gaps = np.abs(known[:, None] - found).max(axis=2) / (1 + np.abs(known).max(axis=1))[:, None]
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def _indefinite(n: int) -> Race:
    problem = families.indefinite(n)
    M = np.array(problem.M)
    q = problem.q

    def by_bases() -> np.ndarray:
        found = []
        for first in range(0, 2**n, _BATCH):
            numbers = np.arange(first, min(first + _BATCH, 2**n))
            is_basic = (numbers[:, None] >> np.arange(n)) % 2 == 1
            matrices = np.where(is_basic[:, :, None], M, np.eye(n))
            x = np.linalg.solve(matrices, (-q * is_basic)[:, :, None])[:, :, 0]
            found.append(x[(np.minimum(x, x @ M.T + q) > -1e-9).all(axis=1)])
        return np.concatenate(found)

    known = by_bases()
    error = partial(_distance, known)
    m = _model(n, lambda x: M @ x + q)
    return Race(
        f"`equilibria`: indefinite, {n} pairs, {len(known)} equilibria",
        timed(partial(_points, m), error),
        {"NumPy, on every basis": timed(by_bases, error)},
    )


def _bimatrix(n: int) -> Race:
    """The check needs QuantEcon's list. Without it, each row is only checked to be a solution."""
    problem, A, B = families.bimatrix(n)
    M = np.array(problem.M)
    m = _model(2 * n, lambda x: M @ x + problem.q)
    title = f"`equilibria`: bimatrix game, {n} by {n}"
    if not find_spec("quantecon"):
        return Race(
            title, timed(partial(_points, m), lambda x: abs(np.minimum(x, x @ M.T - 1)).max())
        )
    from quantecon.game_theory import NormalFormGame, Player, vertex_enumeration

    def by_vertices() -> np.ndarray:
        game = NormalFormGame([Player(A), Player(B.T)])
        return np.array([np.concatenate(profile) for profile in vertex_enumeration(game)])

    known = by_vertices()

    def error(points: np.ndarray) -> float:
        halves = np.split(points, 2, axis=1)
        return _distance(known, np.hstack([half / half.sum(axis=1)[:, None] for half in halves]))

    peers = {"QuantEcon's vertex enumeration": timed(by_vertices, error)}
    return Race(title, timed(partial(_points, m), error), peers)


def _kojima_shindo() -> Race:
    def function(x: np.ndarray) -> list[Any]:
        a, b, c, d = x
        return [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]

    def fischer_burmeister(x: np.ndarray) -> np.ndarray:
        s = np.array(function(x))
        return x + s - np.hypot(x, s)

    def by_restarts() -> np.ndarray:
        found = []
        for start in np.random.default_rng(0).lognormal(size=(_RESTARTS, 4)):
            x = root(fischer_burmeister, start).x
            is_new = not any(np.allclose(x, other, atol=1e-4) for other in found)
            if is_new and np.abs(fischer_burmeister(x)).max() < 1e-8:
                found.append(x)
        return np.array(found)

    error = partial(_distance, np.array([[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]]))
    return Race(
        "`equilibria`: Kojima and Shindo, nonlinear, 4 pairs",
        timed(partial(_points, _model(4, function)), error),
        {f"SciPy's `root` from {_RESTARTS} starts": timed(by_restarts, error)},
    )


def _transport(places: int) -> Race:
    """Whole costs make many ties. The outputs are 100 flows."""
    cost = np.random.default_rng(0).integers(1, 6, places**2).astype(float)
    ones = np.ones(places)
    A = np.vstack([np.kron(np.eye(places), ones), np.kron(ones, np.eye(places))])
    b = np.full(len(A), 10.0)
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(range(places**2), bounds=(0, None))
    flows = np.array(list(m.flow.values()))
    m.totals = pyo.Constraint(range(len(A)), rule=lambda _, i: flows[A[i] > 0].sum() == b[i])
    m.cost = pyo.Objective(expr=cost @ flows)

    def on_the_optimal_face() -> np.ndarray:
        is_tied = linprog(cost, A_eq=A, b_eq=b).lower.marginals < 1e-9
        ranges = np.zeros((100, 2))
        for j in np.flatnonzero(is_tied[:100]):
            unit = (np.arange(places**2) == j)[is_tied]
            ranges[j] = [s * linprog(s * unit, A_eq=A[:, is_tied], b_eq=b).fun for s in (1, -1)]
        return ranges

    known = on_the_optimal_face()

    def error(ranges: Any) -> float:
        return np.abs(np.asarray(ranges) - known).max()

    return Race(
        f"`solution_ranges`: 100 flows of a transport problem, {places**2:,} variables",
        timed(partial(solution_ranges, m, list(flows[:100])), error),
        {"SciPy's HiGHS, on the optimal face": timed(on_the_optimal_face, error)},
    )


def _electricity(market: Electricity) -> Iterator[Race]:
    """A town's elastic demand determines its price, so the check is a single solve's prices."""
    m = market.model()
    solved = m.clone()
    OURS.solve(OURS.new_solver(), solved, SECONDS)
    buys = np.argwhere(values(solved.bought) > 1e-6)[:100]
    places = [(int(market.towns[town]), int(hour)) for town, hour in buys]
    prices = [m.price[place] for place in places]
    known = np.array([solved.price[place].value for place in places])

    def error(found: np.ndarray) -> float:
        return np.abs(found - known).max() / known.max()

    def single_solve(watch: Stopwatch) -> float:
        other = m.clone()
        with watch:
            OURS.solve(OURS.new_solver(), other, SECONDS)
        return error(np.array([other.price[place].value for place in places]))

    def error_of_list(table: Any) -> float:
        return error(table.to_numpy(float)[:, :-1]) if table.attrs["complete"] else math.inf

    size = f"electricity market, {m.nvariables():,} variables"
    peers = {"Our own solve": single_solve}
    yield Race(f"`equilibria`: {size}", timed(partial(equilibria, m, prices), error_of_list), peers)
    ranges = timed(partial(solution_ranges, m, prices), lambda table: error(table.to_numpy().T))
    yield Race(f"`solution_ranges`: 100 prices of the {size}", ranges, peers)
