"""Problems that are given as matrices or as functions of arrays, alone and in sweeps."""

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from multiprocessing import get_context

import families
import judge
import numpy as np
import public
import scipy.optimize
import scipy.sparse as sp
import solvers
from families import QuadraticProgram
from race import Race, over_a_set, timed
from regional import Spatial

import wlcp_plugin as wl

_SPARSE_PEERS = "PIQP", "Clarabel"
_DENSE_PEERS = "PIQP", "QuantEcon Lemke"


def matrices(is_quick: bool) -> Iterator[Race]:
    yield _lcp("Dense monotone", families.dense_monotone(20), _DENSE_PEERS)
    yield _spatial(5)
    yield _games(10)
    if is_quick:
        return
    yield _games(100)
    yield _lcp("Dense monotone", families.dense_monotone(1000), _DENSE_PEERS)
    # Lemke's method takes 2^n pivots on this one.
    yield _lcp("Fathi", families.fathi(1200), ("PIQP",))
    yield _lcp("Obstacle", families.obstacle(150), _SPARSE_PEERS)
    yield _lcp("Obstacle with drift", families.drift(60), _SPARSE_PEERS)
    yield _spatial(100)
    programs = [_program(*case) for case in families.maros_meszaros(public.files(families.OPTIMA))]
    if programs:
        yield over_a_set("Maros-Meszaros QPs", programs)


def _race(
    title: str,
    ours: solvers.Subject,
    theirs: solvers.Subject,
    peers: tuple[str, ...],
    error: Callable[[np.ndarray], float],
) -> Race:
    def run(call: solvers.Call) -> Callable:
        return timed(call, lambda answer: error(answer.x))

    runs = {name: run(prepare(theirs)) for name, prepare in solvers.installed(*peers).items()}
    return Race(title, run(solvers.ours(ours)), runs)


def _lcp(title: str, problem: wl.WLCP, peers: tuple[str, ...]) -> Race:
    error = partial(judge.residual, problem)
    return _race(f"{title}, {problem.n:,} pairs", problem, problem, peers, error)


def _spatial(side: int) -> Race:
    market = Spatial(side)
    title = f"Spatial market, {market.problem.n:,} pairs"
    error = partial(judge.residual, market.problem)
    race = _race(title, market.problem, market.separable(), _SPARSE_PEERS, error)
    return replace(race, peers={f"{name}, on the program": run for name, run in race.peers.items()})


def _program(program: QuadraticProgram, optimum: float) -> Race:
    return _race("", program, program, ("PIQP",), partial(program.error, optimum))


def _games(strategies: int) -> Race:
    races = [_game(*families.bimatrix(strategies, seed)) for seed in range(9)]
    return over_a_set(f"Bimatrix games of {strategies} strategies", races)


def _game(problem: wl.WLCP, A: np.ndarray, B: np.ndarray) -> Race:
    def regret(weights: list[np.ndarray]) -> float:
        x, y = (part.clip(0) / part.clip(0).sum() for part in weights)
        return max((A @ y).max() - x @ A @ y, (x @ B).max() - x @ B @ y, 0.0)

    ours = timed(partial(wl.solve, problem), lambda result: regret(np.split(result.x, 2)))
    if not find_spec("quantecon"):
        return Race("", ours)
    from quantecon.game_theory import NormalFormGame, Player, lemke_howson

    game = NormalFormGame([Player(A), Player(B.T)])
    theirs = timed(partial(lemke_howson, game, capping=200), regret)
    return Race("", ours, {"QuantEcon Lemke-Howson": theirs})


def functions(is_quick: bool) -> Iterator[Race]:
    yield _oligopoly(5, has_jacobian=True)
    yield _oligopoly(5, has_jacobian=False)
    if is_quick:
        return
    yield _oligopoly(200, has_jacobian=True)
    yield _reaction(100)


def _natural_residual(function: Callable, x: np.ndarray) -> float:
    return float(np.abs(np.minimum(x, function(x))).max())


def _oligopoly(firms: int, has_jacobian: bool) -> Race:
    """Cournot firms with quadratic costs face the price 100·(Σx)^-0.9."""
    cost = np.random.default_rng(0).uniform(2, 10, firms)
    start = np.ones(firms)

    def loss(x: np.ndarray) -> np.ndarray:
        total = x.sum()
        return cost + 0.2 * x - 100 * total**-0.9 * (1 - 0.9 * x / total)

    def jacobian(x: np.ndarray) -> np.ndarray:
        total = x.sum()
        fall = 90 * total**-1.9
        return (0.2 + fall) * np.eye(firms) + fall * (1 - 1.9 * x[:, None] / total)

    def equations(x: np.ndarray) -> np.ndarray:
        """Return Fischer and Burmeister's function, which is zero just at a solution."""
        s = loss(x)
        return x + s - np.hypot(x, s)

    def derivative(x: np.ndarray) -> np.ndarray:
        s = loss(x)
        radius = np.hypot(x, s)
        return np.diag(1 - x / radius) + (1 - s / radius)[:, None] * jacobian(x)

    def error(result: wl.Result | scipy.optimize.OptimizeResult) -> float:
        return _natural_residual(loss, result.x)

    problem = wl.MCP(loss, firms, jacobian if has_jacobian else None)
    root = partial(scipy.optimize.root, equations, start, jac=derivative if has_jacobian else None)
    return Race(
        f"Oligopoly, {firms} firms, {'with' if has_jacobian else 'without'} a Jacobian",
        timed(partial(wl.solve, problem, x0=start), error),
        {
            f"MINPACK's {method}, on Fischer-Burmeister": timed(partial(root, method=method), error)
            for method in ("hybr", "lm")
        },
    )


def _reaction(side: int) -> Race:
    """The obstacle problem with the term exp(x) - 1, which keeps it a convex program."""
    linear = families.obstacle(side)
    rate = 1 / side**2
    start = np.zeros(linear.n)

    def gradient(x: np.ndarray) -> np.ndarray:
        return linear.M @ x + linear.q + rate * np.expm1(x)

    def hessian(x: np.ndarray) -> sp.sparray:
        return linear.M + sp.diags_array(rate * np.exp(x))

    def energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        slope = linear.M @ x
        reaction = np.expm1(x)
        value = x @ (slope / 2 + linear.q) + rate * (reaction - x).sum()
        return value, slope + linear.q + rate * reaction

    def error(result: wl.Result | scipy.optimize.OptimizeResult) -> float:
        return _natural_residual(gradient, result.x)

    bounds = scipy.optimize.Bounds(0, np.inf)
    minimize = partial(scipy.optimize.minimize, energy, start, jac=True, bounds=bounds)
    return Race(
        f"Obstacle with a reaction, {linear.n:,} pairs",
        timed(partial(wl.solve, wl.MCP(gradient, linear.n, hessian), x0=start), error),
        {"L-BFGS-B, on the program": timed(minimize, error)},
    )


def sweeps(is_quick: bool) -> Iterator[Race]:
    problems = [families.dense_monotone(20, seed) for seed in range(100)]
    error = partial(_worst_residual, problems)
    loops = {}
    for name, prepare in solvers.installed(*_DENSE_PEERS).items():
        calls = list(map(prepare, problems))
        loops[f"{name}, in a loop"] = timed(lambda calls=calls: [call() for call in calls], error)
    sweep = partial(wl.solve_many, problems, progress=False)
    yield Race("100 dense problems of 20 pairs", timed(sweep, error), loops)
    if not is_quick:
        yield from _on_a_pool(Spatial(50), 8)


def _on_a_pool(market: Spatial, count: int) -> Iterator[Race]:
    """Each demand moves by up to a fifth. The workers start before the runs that count."""
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (count, len(market.demand)))
    demands = factors * market.demand
    problems = [wl.WLCP(market.problem.M, np.append(market.cost, -demand)) for demand in demands]
    programs = [replace(market.separable(), low=demand) for demand in demands]
    error = partial(_worst_residual, problems)
    title = f"{count} spatial markets of {market.problem.n:,} pairs"
    sweep = partial(wl.solve_many, problems, progress=False)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for where, executor, apply in (("in turn", None, map), ("on 2 processes", pool, pool.map)):
            peers = {
                f"{name}, on the programs": timed(partial(_each, apply, prepare, programs), error)
                for name, prepare in solvers.installed("PIQP").items()
            }
            yield Race(f"{title}, {where}", timed(partial(sweep, executor), error), peers)


def _each(apply: Callable, prepare: Callable, programs: list) -> list[solvers.Answer]:
    return list(apply(partial(_answer, prepare), programs))


def _answer(prepare: Callable, program: QuadraticProgram) -> solvers.Answer:
    return prepare(program)()


def _worst_residual(problems: list[wl.WLCP], answers: list) -> float:
    points = (getattr(answer, "x", None) for answer in answers)  # A `Failure` has none.
    return max(map(judge.residual, problems, points))
