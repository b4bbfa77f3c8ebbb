"""`validate`: read the subject, get the answer and the peers' answers, and check them all."""

import sys
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from time import perf_counter
from typing import Any

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.mcp import MCP
from wlcp_plugin.core.options import DEFAULT_TOL, Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.fisher import FisherMarket
from wlcp_plugin.validation import isolation
from wlcp_plugin.validation.market import MarketSubject
from wlcp_plugin.validation.peers import BUILT_IN, NO_SOLUTION, Peer
from wlcp_plugin.validation.report import Report
from wlcp_plugin.validation.subjects import MCPSubject, Subject, WLCPSubject
from wlcp_plugin.validation.verdicts import Attempt, compare, unread
from wlcp_plugin.validation.worker import Clock, OutOfTime, Reply

_MIXED_INTEGER = ("highs", "mpec_minlp")
# Branch and bound may take time exponential in the pairs, and would use up the whole limit.
_MAX_PAIRS = 100


@entry_point
def validate(
    subject: Any,
    against: Any = None,
    x: Any = None,
    *,
    tol: float = 1e-6,
    time_limit: float | None = 60.0,
    bounds_as_limits: bool = False,
    **options: Any,
) -> Report:
    """Check an answer, and compare it with those of other solvers. The subject is not changed.

    Args:
        subject: A WLCP, an MCP, a FisherMarket, a Pyomo model, a `cvxpy.Problem` or a
            `ComplementarityProblem`.
        against: A peer, a list of peers, or a dict that names them. A peer is "clarabel", "highs",
            "lemke", "ipopt", a solver of the model's own framework, or a function that takes a copy
            of the subject and returns an answer. By default, all that are installed and apply.
        x: The answer to check, in place of ours. For a WLCP, a vector or a Result. For a market,
            (prices, allocation) or an Equilibrium. For a model, a mapping from variables to
            values, or the model itself for the values now in it.
        tol: The largest relative residual that counts as valid.
        time_limit: The most seconds for all of it.
        bounds_as_limits: For a model, as for its solve.
        options: For our own solve, such as `backend`.
    """
    Options(tol=tol, time_limit=time_limit)
    if bounds_as_limits not in (True, False):
        raise ModelError(f"bounds_as_limits must be True or False, not {bounds_as_limits!r}.")
    if x is not None and options:
        raise ModelError(f"With x given we do not solve, so {', '.join(options)} has no use.")
    started = perf_counter()
    clock = Clock(time_limit)
    try:
        adapted = _adapt(subject, clock, options.get("x0"), bounds_as_limits)
    except OutOfTime:
        return unread("wlcp" if x is None else "x")
    except RecursionError as error:
        raise ModelError(
            "An expression is nested too deeply for its framework, which Python limits to "
            f"{sys.getrecursionlimit():,} calls. Write it as a flat sum, or name its stages."
        ) from error
    peers = [
        (name, _find_peer(adapted, choice, by_default=against is None))
        for name, choice in _named(adapted.default_peers if against is None else against)
    ]
    if x is None:
        ours = _solve(adapted, tol, clock, options)
    else:
        ours = Attempt("x", "given", x=adapted.point(x))
    ours.check(adapted, tol)
    ours.ran_out_of_time = not clock.seconds_left
    attempts = _run_peers(adapted, peers, tol, clock)

    def on_isolation() -> str:
        assert ours.found is not None
        ask = partial(adapted.other_solutions, ours.x, ours.found, tol)
        return isolation.remark(ask, tol, perf_counter() - started, clock.seconds_left)

    return compare(ours, attempts, tol, on_isolation)


def _solve(subject: Subject, tol: float, clock: Clock, options: dict[str, Any]) -> Attempt:
    """Get our answer. A solve reports Ctrl-C and a callback's request alike, but only the first
    ends the validation."""
    callback = options.get("callback")
    started = perf_counter()
    asked_to_stop: object = False

    def watched(entry: Any) -> object:
        nonlocal asked_to_stop
        asked_to_stop = callback and callback(entry)
        return asked_to_stop

    options["callback"] = watched if callable(callback) else callback
    claim, message = subject.solve(
        tol=min(tol, DEFAULT_TOL), time_limit=clock.seconds_left, **options
    )
    ours = Attempt.of("wlcp", claim, perf_counter() - started, message)
    if ours.status in NO_SOLUTION and ours.status != "unbounded":
        ours.is_proved_infeasible = subject.is_infeasible()
    if ours.status == "interrupted" and not asked_to_stop:
        raise KeyboardInterrupt
    return ours


def _adapt(subject: Any, clock: Clock, x0: Any, bounds_as_limits: bool) -> Subject:
    if isinstance(subject, MCP):
        return MCPSubject(subject, clock, x0)
    if isinstance(subject, WLCP):
        return WLCPSubject(subject, clock)
    if isinstance(subject, FisherMarket):
        return MarketSubject(subject)
    if any(kind.__module__.startswith("pyomo.") for kind in type(subject).__mro__):
        pyomo = import_module("wlcp_plugin.validation.pyomo")
        return pyomo.subject_of(subject, clock, bounds_as_limits)
    # Whoever holds a CVXPY problem has imported CVXPY already.
    if "cvxpy" in sys.modules:
        cvxpy = import_module("wlcp_plugin.validation.cvxpy")
        if isinstance(subject, cvxpy.PROBLEM_TYPES):
            return cvxpy.CvxpySubject(subject, clock, bounds_as_limits)
    raise ModelError(
        "validate takes a WLCP, an MCP, a FisherMarket, a Pyomo model or a CVXPY problem, "
        f"not a {type(subject).__name__}."
    )


def _named(against: Any) -> list[tuple[str, Any]]:
    if isinstance(against, Mapping):
        return [(str(name), choice) for name, choice in against.items()]
    is_one = isinstance(against, str) or not isinstance(against, Iterable)
    return [(_name(choice), choice) for choice in ([against] if is_one else against)]


def _name(choice: Any) -> str:
    if isinstance(choice, str):
        return choice
    return getattr(choice, "__name__", None) or str(getattr(choice, "name", type(choice).__name__))


def _find_peer(subject: Subject, choice: Any, *, by_default: bool) -> Peer | Reply:
    """Return the peer, or the reason why it will not run."""
    if isinstance(choice, str) and choice.lower() in BUILT_IN:
        choice = choice.lower()
    if isinstance(choice, str) and choice.lower() == "wlcp_pc":
        raise ModelError("wlcp_pc is our own solver, so it cannot be a peer.")
    try:
        peer = subject.peer(choice)
        if by_default and choice in _MIXED_INTEGER and subject.pairs > _MAX_PAIRS:
            raise NotImplementedError(
                f"{subject.pairs:,} pairs are too many for a mixed-integer program. "
                "Name it in `against` to try all the same."
            )
    except (NotImplementedError, ImportError) as error:
        return Reply.of_error(error)
    return peer


def _run_peers(
    subject: Subject, peers: list[tuple[str, Peer | Reply]], tol: float, clock: Clock
) -> list[Attempt]:
    """Run the peers in turn. One that outlasts its share of the time runs on with the rest."""
    attempts = {}
    jobs = {}

    def receive(k: int, reply: Reply) -> None:
        name, peer = peers[k]
        if not (isinstance(peer, Peer) and reply.status == "returned"):
            attempts[k] = Attempt(name, reply.status, reply.time, " ".join(reply.value.split()))
            return
        claim = reply.value if peer.translate_back is None else peer.translate_back(reply.value)
        attempts[k] = Attempt.of(name, claim, reply.time)
        attempts[k].is_independent = peer.translate_back is None
        attempts[k].check(subject, tol)

    with ExitStack() as running:
        for k, (_, peer) in enumerate(peers):
            if not isinstance(peer, Peer):
                receive(k, peer)
                continue
            try:
                jobs[k] = running.enter_context(clock.start(peer.solve, peer.prepare))
            except OutOfTime:
                receive(k, Reply("time_limit", "No time was left for it."))
                continue
            share = clock.seconds_left / sum(isinstance(later, Peer) for _, later in peers[k:])
            reply = jobs[k].poll(share)
            if reply:
                receive(k, reply)
        for k in sorted(jobs.keys() - attempts.keys()):
            receive(k, jobs[k].finish(clock.seconds_left))
    return [attempts[k] for k in range(len(peers))]
