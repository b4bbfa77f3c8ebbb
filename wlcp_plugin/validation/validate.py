"""`validate`."""

import sys
from collections.abc import Iterable, Mapping
from time import perf_counter
from typing import Any

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.options import DEFAULT_TOL, Options
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.fisher import FisherMarket
from wlcp_plugin.validation import worker
from wlcp_plugin.validation.market_subject import MarketSubject
from wlcp_plugin.validation.model_subject import ModelSubject
from wlcp_plugin.validation.report import Report
from wlcp_plugin.validation.subject import BUILT_IN, Claim, Peer, Subject
from wlcp_plugin.validation.verdicts import Attempt, compare
from wlcp_plugin.validation.wlcp_subject import WLCPSubject

_MIXED_INTEGER = ("highs", "mpec_minlp")
_MOST_PAIRS = 100


def validate(
    subject: Any,
    against: Any = None,
    x: Any = None,
    *,
    tol: float = 1e-6,
    time_limit: float | None = 60.0,
    **options: Any,
) -> Report:
    """Check an answer, and compare it with those of other solvers. The subject is not changed.

    Args:
        subject: A WLCP, a FisherMarket, a Pyomo model, a `cvxpy.Problem` or a
            `ComplementarityProblem`.
        against: A peer, a list of peers, or a dict that names them. A peer is "clarabel", "highs",
            "lemke", a solver of the model's own framework, or a function that takes a copy of the
            subject and returns an answer. By default, all that are installed and apply.
        x: The answer to check, in place of ours. For a WLCP, a vector or a Result. For a market,
            (prices, allocation) or an Equilibrium. For a model, a mapping from variables to
            values, or the model itself for the values now in it.
        tol: The largest relative residual that counts as valid.
        time_limit: The most seconds for each solver.
        options: For our own solve, such as `backend`.
    """
    Options(tol=tol, time_limit=time_limit)
    if x is not None and options:
        raise ModelError(f"With x given we do not solve, so {', '.join(options)} has no use.")
    adapted = _adapt(subject)
    peers = [
        (name, _find_peer(adapted, choice, by_default=against is None))
        for name, choice in _named(adapted.default_peers if against is None else against)
    ]
    if x is None:
        started = perf_counter()
        claim, message = adapted.solve(tol=min(tol, DEFAULT_TOL), time_limit=time_limit, **options)
        ours = _attempt("wlcp", claim, perf_counter() - started)
        ours.message = message
        if ours.status == "interrupted" and "callback" not in options:
            raise KeyboardInterrupt
    else:
        ours = Attempt("x", "given", x=adapted.point(x))
    return compare(adapted, ours, [_run(name, peer, time_limit) for name, peer in peers], tol)


def _adapt(subject: Any) -> Subject:
    if isinstance(subject, WLCP):
        return WLCPSubject(subject)
    if isinstance(subject, FisherMarket):
        return MarketSubject(subject)
    if any(kind.__module__.startswith("pyomo.") for kind in type(subject).__mro__):
        from wlcp_plugin.pyomo.replica import PyomoReplica

        return ModelSubject(PyomoReplica(subject))
    # Whoever holds a CVXPY problem has imported CVXPY already.
    if "cvxpy" in sys.modules:
        from wlcp_plugin.cvxpy.replica import PROBLEM_TYPES, CvxpyReplica

        if isinstance(subject, PROBLEM_TYPES):
            return ModelSubject(CvxpyReplica(subject))
    raise ModelError(
        "validate takes a WLCP, a FisherMarket, a Pyomo model or a CVXPY problem, "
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


def _find_peer(subject: Subject, choice: Any, *, by_default: bool) -> Peer | worker.Reply:
    """The peer, or the reason why it will not run."""
    if isinstance(choice, str) and choice.lower() in BUILT_IN:
        choice = choice.lower()
    if isinstance(choice, str) and choice.lower() == "wlcp_pc":
        raise ModelError("wlcp_pc is our own solver, so it cannot be a peer.")
    try:
        peer = subject.peer(choice)
        if by_default and choice in _MIXED_INTEGER and subject.pairs > _MOST_PAIRS:
            raise NotImplementedError(
                f"{subject.pairs:,} pairs are too many for a mixed-integer program. "
                "Name it in `against` to try all the same."
            )
    except (NotImplementedError, ImportError) as error:
        return worker.reply_to(error)
    return peer


def _run(name: str, peer: Peer | worker.Reply, time_limit: float | None) -> Attempt:
    if not isinstance(peer, Peer):
        return Attempt(name, peer.status, message=peer.value)
    reply = worker.run(peer.solve, peer.prepare, float("inf") if time_limit is None else time_limit)
    if reply.status != "returned":
        return Attempt(name, reply.status, reply.time, " ".join(reply.value.split()))
    if peer.translate_back is None:
        return _attempt(name, reply.value, reply.time)
    attempt = _attempt(name, peer.translate_back(reply.value), reply.time)
    attempt.is_independent = False
    return attempt


def _attempt(name: str, claim: Claim, time: float | None) -> Attempt:
    if isinstance(claim, str):
        return Attempt(name, str(claim), time)
    return Attempt(name, "solved", time, x=claim)
