"""Leaders' problems, judged by their own formulas. MPECs run beside Pyomo's `mpec_nlp` route.

    python examples/benchmarks/leaders.py [mpec|bilevel|random|bidders]...

A problem is right if no condition is violated by over 1e-6, and the best known value is reached.
"""

import logging
import math
import os
import shutil
import sys
import warnings
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from subprocess import TimeoutExpired

import pyomo.environ as pyo
from bilevel import RandomLinear, Stored, bidder
from nonlinear import pounce_executable
from pyomo.common.errors import ApplicationError
from pyomo_overhead import timed

DATA = Path(os.environ.get("WLCP_DATA", ""))
# The best known values have four to six digits.
VIOLATION, SHORTFALL, SECONDS = 1e-6, 1e-3, 20


def ours(problem: Stored) -> tuple[float, str, str]:
    """The seconds, the termination condition and the verdict."""
    m = problem.model()
    seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m, timelimit=SECONDS))
    claim = str(results.solver.termination_condition)
    if problem.best is None or claim in ("infeasible", "unbounded"):
        return seconds, claim, "right" if (claim, problem.best) == ("infeasible", None) else "FALSE"
    verdict = _verdict(problem, m)
    is_false = (claim, verdict) in (
        ("optimal", "worse"),
        ("optimal", "failed"),
        ("locallyOptimal", "failed"),
    )
    return seconds, claim, "FALSE" if is_false else verdict


def mpec_nlp(problem: Stored) -> tuple[float, str]:
    """What that solver does: one run of Ipopt with each product limited. It cannot be told which
    executable to use. The limit is tried at its default, and at one that the check would need."""
    runs = []
    for bound in (1e-7, 1e-12):
        m = problem.model()
        solver = pyo.SolverFactory("ipopt", executable=shutil.which("ipopt") or pounce_executable())
        pyo.TransformationFactory("mpec.simple_nonlinear").apply_to(m, mpec_bound=bound)
        seconds, options = float(SECONDS), {"max_wall_time": SECONDS}
        with suppress(ApplicationError, TimeoutExpired, ValueError):
            seconds = timed(partial(solver.solve, m, options=options, timelimit=SECONDS))[0]
        runs.append((seconds, _verdict(problem, m)))
        if runs[-1][1] == "right":
            break
    return runs[-1]


def _verdict(problem: Stored, m: pyo.ConcreteModel) -> str:
    shortfall, violation = problem.assess(m)
    return (
        "failed" if not violation <= VIOLATION else "right" if shortfall <= SHORTFALL else "worse"
    )


def mpec() -> None:
    """A part of MacMPEC."""
    own, claims, peers = Counter(), Counter(), Counter()
    for problem in map(Stored, sorted((DATA / "mpec").glob("*.json.gz"))):
        (seconds, claim, verdict), (peer_seconds, peer) = ours(problem), mpec_nlp(problem)
        own.update({verdict: 1, "seconds": round(seconds, 2)})
        peers.update({peer: 1, "seconds": round(peer_seconds, 2)})
        claims[claim] += 1
        print(
            f"{problem.name:16}{problem.n:6,}  {claim:15}{verdict:7}{seconds:6.2f} s   "
            f"mpec_nlp {peer:7}{peer_seconds:6.2f} s",
            flush=True,
        )
    print(f"wlcp_pc {dict(own)}, {dict(claims)}\nmpec_nlp {dict(peers)}")


def bilevel() -> None:
    """The problems of BASBLib whose follower is convex, written with `Agent`."""
    tally = Counter()
    for problem in map(Stored, sorted((DATA / "bilevel").glob("*.json.gz"))):
        seconds, claim, verdict = ours(problem)
        tally.update({verdict: 1, claim: 1, "seconds": round(seconds, 2)})
        print(f"{problem.name:16}{claim:15}{verdict:7}{seconds:6.2f} s", flush=True)
    print(dict(tally))


def random() -> None:
    """1,000 random linear bilevel programs, against the enumeration of their active sets."""
    tally = Counter()
    for problem in map(RandomLinear, range(1000)):
        results, best = (
            pyo.SolverFactory("wlcp_pc").solve(m := problem.model()),
            problem.by_enumeration(),
        )
        claim = str(results.solver.termination_condition)
        value = {"infeasible": math.inf, "unbounded": -math.inf}.get(claim, math.nan)
        value = m.goal() if claim == "optimal" else value
        tally[claim, "agrees" if math.isclose(value, best, abs_tol=1e-7) else "DIFFERS"] += 1
    print(dict(tally))


def bidders() -> None:
    """A strategic bidder whose profit is price × quantity, with 60 s."""
    for size in ((6, 4), (12, 12), (24, 24)):
        m = bidder(*size)
        seconds, results = timed(partial(pyo.SolverFactory("wlcp_pc").solve, m, timelimit=60))
        print(f"{size[0]} buses, {size[1]} hours: {seconds:.1f} s. {results.solver.message}")


def main() -> None:
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    sections = {section.__name__: section for section in (mpec, bilevel, random, bidders)}
    pyo.SolverFactory("wlcp_pc").solve(RandomLinear(0).model())  # Loads the numerical code.
    for name in sys.argv[1:] or sections:
        print(f"\n== {name}: {sections[name].__doc__}")
        if name in ("random", "bidders") or (DATA / name).is_dir():
            sections[name]()
        else:
            print(f"Skipped: set WLCP_DATA to a folder that holds {name}/.")


if __name__ == "__main__":
    main()
