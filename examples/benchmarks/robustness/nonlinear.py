"""Nonlinear equilibria through Pyomo: the public sets, and large models after large shocks."""

import multiprocessing
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import public
import pyomo.environ as pyo
from general_equilibria import Case, Geography, Growth, Trade
from hard_games import Crossing, Gas, Pricing, Risk, Shutdowns
from race import Stopwatch
from routes import (
    IPOPT,
    IPOPT_LIMITS,
    IPOPT_ON_TREES,
    IPOPT_PENALTY,
    OURS,
    PATH,
    conditions,
    error_of,
    installed,
    with_products,
)
from trees import TreeCase, TreeProblem

from robustness.tally import tally, verdict

SHOCK_COLUMNS = ("Model", "Variables", "`wlcp_pc`", "Factorisations", "Peer")

_ACCURACY = 1e-6
_SECONDS = 30
_SEEDS = 5
# With its defaults, Ipopt would seldom reach that accuracy.
_TIGHT = {"tol": 1e-10, "bound_relax_factor": 0}
_LIMITING = replace(IPOPT_LIMITS, form=lambda case: with_products(conditions(case), False, 1e-12))
_IPOPT = {"program": [IPOPT], "products": [IPOPT_PENALTY, _LIMITING], "trees": IPOPT_ON_TREES}
_PEERS = {form: [replace(r, options=_TIGHT) for r in routes] for form, routes in _IPOPT.items()}
_PEERS["pairs"] = [PATH]

_SHOCKS: dict[str, Callable[[int], Case]] = {
    "Armington trade, 30 regions × 30 goods: a tariff of 100%, and fuel capped at a fifth": partial(
        Trade, 30, 30, 1.0, 0.2
    ),
    "Ramsey growth, 300 periods × 10 sectors, a mild shock": partial(Growth, 300, 10, 1.1, 0.1),
    "The same, with stocks off by a factor of 3 and a tax of 50%": partial(
        Growth, 300, 10, 3.0, 0.5
    ),
    "Geography, 500 places, a dense Jacobian: a border makes trade 5 times as dear": partial(
        Geography, 500, 5.0, 0.5
    ),
    "Gas at three times the usual demand, with producers near capacity": partial(
        Gas, 5, 15, 6, 3.0, False
    ),
    "The same written with agents": partial(Gas, 5, 15, 6, 3.0, True),
    "Bertrand prices under mixed logit demand, 200 products": partial(Pricing, 200, 10, 50),
    "4 vehicles that must avoid each other, 50 steps": partial(Crossing, 4, 50),
    "Rival firms with constant returns, most of which shut down": partial(Shutdowns, 20, 3, 1.0),
    "Investment under CVaR, 100 scenarios": partial(Risk, 100, 6, 5),
}


def _ours(case: Case) -> tuple[str, int]:
    """Return the verdict and the factorisations."""
    m = case.model()
    results = OURS.new_solver().solve(m, timelimit=2 * _SECONDS)
    is_claimed = pyo.check_optimal_termination(results)
    return verdict(is_claimed, error_of(case, m) <= _ACCURACY), results.solver.factorizations


def _peer_is_right(form: str, k: int, case: Case) -> bool:
    return _PEERS[form][k].run(case, _SECONDS, Stopwatch()) <= _ACCURACY


def _peer(form: str, case: Case) -> str:
    """Return the verdict on the best of the routes to a peer."""
    for k in range(len(_PEERS[form])):
        # Pyomo may take far longer to rewrite a model than the peer is given to solve it.
        with multiprocessing.Pool(1) as pool:
            result = pool.apply_async(_peer_is_right, (form, k, case))
            result.wait(2 * _SECONDS)
            if result.ready() and result.get():
                return "right"
    return "failed"


def _peers(cases: list[Case], **forms: str) -> str:
    return ". ".join(
        f"{name}: {tally(_peer(form, case) for case in cases)}"
        for name, form in forms.items()
        if installed(*_PEERS[form])
    )


def public_sets() -> Iterator[tuple[str, ...]]:
    cases = _starts("mcp")
    if cases:
        yield _public_row("The starts of `mcp`", cases, _peers(cases, Ipopt="trees", PATH="pairs"))
        yield _public_row("The starts times random factors from 1/2 to 2", _scattered(cases), "")
    cases = _starts("kkt")
    if cases:
        title = "`kkt`: many are not convex, and some may have no solution"
        yield _public_row(title, cases, _peers(cases, PATH="pairs"))


def _public_row(title: str, cases: list[TreeCase], peers: str) -> tuple[str, ...]:
    return title, tally(_ours(case)[0] for case in cases), peers


def _starts(folder: str) -> list[TreeCase]:
    problems = map(TreeProblem, public.files(f"{folder}/*.json.gz"))
    return [TreeCase(problem, start) for problem in problems for start in problem.starts]


def _scattered(cases: list[TreeCase]) -> list[TreeCase]:
    """Draw three starts near each, or one if it is large, and keep those where F is defined."""
    rng = np.random.default_rng(0)
    kept = []
    for case in cases:
        problem = case.problem
        for _ in range(3 if problem.n < 10_000 else 1):
            start = case.start * 2 ** rng.uniform(-1, 1, problem.n)
            if problem.residual(np.clip(start, problem.lower, problem.upper)) < np.inf:
                kept.append(TreeCase(problem, start))
    return kept


def shocks() -> Iterator[tuple[str, ...]]:
    """We get every seed. A peer gets the first, and Ipopt as a program if there is one."""
    for title, build in _SHOCKS.items():
        cases = [build(seed) for seed in range(_SEEDS)]
        verdicts, factorizations = zip(*map(_ours, cases), strict=True)
        size = f"{cases[0].model().nvariables():,}"
        spread = " to ".join(map(str, sorted({min(factorizations), max(factorizations)})))
        form = "products" if cases[0].program() is None else "program"
        yield title, size, tally(verdicts), spread, _peers(cases[:1], Ipopt=form, PATH="pairs")
