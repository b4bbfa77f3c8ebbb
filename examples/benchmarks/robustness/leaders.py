"""Leaders' problems, judged by their own formulas. MPECs run beside Pyomo's `mpec_nlp` route."""

import math
from collections.abc import Iterator

import public
import pyomo.environ as pyo
from bilevel import RandomLinear, Stored, bidder
from routes import IPOPT, OURS, with_products

from robustness.tally import tally

_VIOLATION = 1e-6
# The best known values have four to six digits.
_SHORTFALL = 1e-3
_SECONDS = 20


def outcomes() -> Iterator[tuple[str, str, str]]:
    problems = list(map(Stored, public.files("mpec/*.json.gz")))
    if problems:
        peer = f"`mpec_nlp`: {tally(map(_mpec_nlp, problems))}" if IPOPT.is_installed else ""
        yield "A part of MacMPEC", tally(map(_ours, problems)), peer
    problems = list(map(Stored, public.files("bilevel/*.json.gz")))
    if problems:
        yield "BASBLib's bilevel problems, written with `Agent`", tally(map(_ours, problems)), ""
    yield (
        "Random linear bilevel programs, against enumeration",
        tally(map(_random, range(1000))),
        "",
    )
    for buses, hours in ((6, 4), (12, 12), (24, 24)):
        results = OURS.new_solver().solve(bidder(buses, hours), timelimit=60)
        gap = results.problem.upper_bound / results.problem.lower_bound - 1
        outcome = f"`{results.solver.termination_condition}`, with a gap of {gap:.0%}"
        yield f"A bidder on {buses} buses for {hours} hours, with 60 s", outcome, ""


def _ours(problem: Stored) -> str:
    """Return the verdict on the point, or "wrong" if the claim about it is false."""
    m = problem.model()
    claim = str(OURS.new_solver().solve(m, timelimit=_SECONDS).solver.termination_condition)
    if problem.best is None or claim in ("infeasible", "unbounded"):
        return "right" if problem.best is None and claim == "infeasible" else "wrong"
    verdict = _verdict(problem, m)
    excluded = {"optimal": ("worse", "infeasible"), "locallyOptimal": ("infeasible",)}
    return "wrong" if verdict in excluded.get(claim, ()) else verdict


def _mpec_nlp(problem: Stored) -> str:
    """Do as that solver does, since it cannot be told which executable to use.

    It runs Ipopt once, with each product limited. The limit is tried at its default, and then at
    one that the check would need.
    """
    for limit in (1e-7, 1e-12):
        m = with_products(problem.model(), False, limit)
        IPOPT.solve(IPOPT.new_solver(), m, _SECONDS)
        verdict = _verdict(problem, m)
        if verdict == "right":
            break
    return verdict


def _verdict(problem: Stored, m: pyo.ConcreteModel) -> str:
    shortfall, violation = problem.assess(m)
    if not violation <= _VIOLATION:
        return "infeasible"
    return "right" if shortfall <= _SHORTFALL else "worse"


def _random(seed: int) -> str:
    problem = RandomLinear(seed)
    m = problem.model()
    claim = str(OURS.new_solver().solve(m).solver.termination_condition)
    limits = {"infeasible": math.inf, "unbounded": -math.inf}
    value = m.goal() if claim == "optimal" else limits.get(claim, math.nan)
    agrees = math.isclose(value, problem.by_enumeration(), abs_tol=1e-7)
    return f"rightly `{claim}`" if agrees else "wrong"
