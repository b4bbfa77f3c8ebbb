"""Weigh the evidence. An answer is `wrong` only for a fault shown, or a peer's better point."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wlcp_plugin.validation.check import CLOSE, Judgement
from wlcp_plugin.validation.peers import NO_SOLUTION, Claim, Point
from wlcp_plugin.validation.report import Report, Row, Verdict
from wlcp_plugin.validation.subjects import Subject
from wlcp_plugin.validation.worker import OutOfTime

_SKIPPED = (Verdict.not_applicable, Verdict.not_installed)
_MORE_TIME = "No fault was found until then. Raise time_limit for a verdict."


@dataclass(slots=True)
class Attempt:
    """One solver's answer, and what the check `found` at its point `x`, if it has one."""

    solver: str
    status: str
    time: float | None = None
    message: str = ""
    x: Point | None = None
    is_independent: bool = True
    """False for a peer that was given our translation of a model."""
    found: Judgement | None = None
    is_proved_infeasible: bool = False
    ran_out_of_time: bool = False
    """Whether the time limit came before its check had ended."""

    @classmethod
    def of(cls, solver: str, claim: Claim, time: float | None, message: str = "") -> "Attempt":
        status, x = (str(claim), None) if isinstance(claim, str) else ("solved", claim)
        return cls(solver, status, time, message, x)

    def check(self, subject: Subject, tol: float) -> None:
        try:
            with np.errstate(all="ignore"):
                self.found = None if self.x is None else subject.judge(self.x, tol)
        except OutOfTime:
            self.message = "The time limit ended the check of its point."

    def passes(self, tol: float) -> bool:
        return self.found is not None and self.found.passes(tol)


def unread(solver: str) -> Report:
    """Return the report on a model that there was no time to read."""
    note = f"The time limit was reached while the model was read. {_MORE_TIME}"
    row = Row(solver, Verdict.unconfirmed, "time_limit", None, None, None, note)
    return Report((row,), f"NOT OK. {note}")


def compare(ours: Attempt, peers: list[Attempt], tol: float, remark: Callable[[], str]) -> Report:
    """Give the verdicts. The summary adds a `remark` on an answer that is a valid point."""
    _compare_objectives([ours, *peers])
    verdict, note = (_judge_status if ours.x is None else _judge_solution)(ours, peers, tol)
    late = ", ".join(peer.solver for peer in peers if peer.status == "time_limit")
    if verdict is Verdict.unconfirmed and ours.ran_out_of_time:
        note = f"The time limit ended the check of the answer. {_MORE_TIME}"
    elif verdict is Verdict.unconfirmed and late and not (ours.found and ours.found.doubt):
        note += f" The time limit stopped {late}. {_MORE_TIME}"
    rows = [_row(ours, verdict, note, None)]
    for peer in peers:
        distance = None if ours.found is None or peer.x is None else ours.found.distance(peer.x)
        rows.append(_row(peer, *_judge_peer(peer, ours, verdict, distance, tol), distance))
    headline = "OK" if verdict is Verdict.valid else "NOT OK"
    has_valid_point = verdict is Verdict.valid and ours.x is not None
    parts = f"{headline}.", note, remark() if has_valid_point else "", _describe_peers(rows[1:])
    summary = " ".join(filter(None, parts))
    return Report(tuple(rows), summary, (ours.found and ours.found.gains) or {})


def _compare_objectives(attempts: list[Attempt]) -> None:
    """Where optimality is unproved, the best feasible point is the standard."""
    feasible = [(a, a.found) for a in attempts if a.found and a.found.objective is not None]
    if not feasible:
        return
    name, best = min(((a.solver, f) for a, f in feasible), key=lambda e: e[1].objective or 0.0)
    for attempt, found in feasible:
        excess = (found.objective or 0.0) - (best.objective or 0.0)
        size = max(found.objective_size, best.objective_size, excess)
        # The best point may owe its lead to being a little infeasible.
        if found.is_unproved and excess > max(found.residual, CLOSE * best.residual) * size:
            fault = f"the objective: {name} has a feasible point that is {excess:.3g} better"
            attempt.found = found._replace(residual=excess / size, fault=fault)


def _judge_solution(ours: Attempt, peers: list[Attempt], tol: float) -> tuple[Verdict, str]:
    found = ours.found
    if found is None:
        return Verdict.unconfirmed, ours.message
    if found.residual > tol:
        return Verdict.wrong, f"The answer is wrong: {_shortfall(found, tol)}"
    if found.doubt:
        return Verdict.unconfirmed, f"No condition can be shown to fail, but {found.doubt}."
    if not found.is_unproved:
        return Verdict.valid, "The answer passes the check."
    if found.was_searched:
        return Verdict.valid, "The answer is feasible, and a search found no better choice."
    if any(peer.passes(tol) for peer in peers):
        return Verdict.valid, "The answer is feasible, and as good as the best of a peer."
    return Verdict.unconfirmed, "The answer is feasible, but nothing confirms its optimality."


def _judge_status(ours: Attempt, peers: list[Attempt], tol: float) -> tuple[Verdict, str]:
    if ours.status not in NO_SOLUTION:
        return Verdict.failed, f"There is no answer to validate. {ours.message}"
    claim = f"The answer '{ours.status}'"
    for peer in peers:
        # A feasible point that may not be optimal does not show that the objective is bounded.
        is_optimal = peer.found is not None and not peer.found.is_unproved
        if peer.passes(tol) and (ours.status == "infeasible" or is_optimal):
            return Verdict.wrong, f"{claim} is wrong: {peer.solver} solved it to within {tol:g}."
    if ours.is_proved_infeasible:
        return Verdict.valid, f"{claim} passes the check."
    if any(peer.is_independent and peer.status == ours.status for peer in peers):
        return Verdict.valid, f"{claim} rests on a peer's word."
    return Verdict.unconfirmed, f"{claim} could not be confirmed in the problem's own terms."


def _judge_peer(
    peer: Attempt, ours: Attempt, our_verdict: Verdict, distance: float | None, tol: float
) -> tuple[Verdict, str]:
    if peer.status in _SKIPPED:
        return Verdict(peer.status), peer.message
    found = peer.found
    if found is None:
        statuses = {peer.status, ours.status}
        compatible = statuses <= set(NO_SOLUTION) and statuses != {"infeasible", "unbounded"}
        if compatible and our_verdict is not Verdict.wrong:
            return Verdict.agrees, ""
        if peer.status in NO_SOLUTION and our_verdict is Verdict.wrong and ours.x is not None:
            return Verdict.refutes, ""
        return Verdict.failed, peer.message or f"It reported '{peer.status}'."
    gap = np.inf if distance is None else distance
    if our_verdict is Verdict.valid and max(gap, found.residual) <= CLOSE * tol:
        return Verdict.agrees, ""
    if not peer.passes(tol):
        reason = _shortfall(found, tol) if found.residual > tol else f"{found.doubt}."
        return Verdict.inexact, f"Its point fails the check: {reason}"
    if our_verdict is Verdict.valid:
        return Verdict.different, "The solution is not unique."
    return Verdict.refutes if our_verdict is Verdict.wrong else Verdict.valid, ""


def _shortfall(found: Judgement, tol: float) -> str:
    return f"the residual is {found.residual:.1e} (tol {tol:g}), in {found.fault}."


def _row(attempt: Attempt, verdict: Verdict, note: str, distance: float | None) -> Row:
    status = "" if verdict in _SKIPPED else attempt.status
    residual = None if attempt.found is None else attempt.found.residual
    return Row(attempt.solver, verdict, status, attempt.time, residual, distance, note)


def _describe_peers(rows: list[Row]) -> str:
    if all(row.verdict in _SKIPPED for row in rows):
        return "No peer ran, so nothing was compared with another solver."
    sentences = []
    for verdict, opening in (
        (Verdict.agrees, "In agreement"),
        (Verdict.different, "With a different, valid solution"),
        (Verdict.refutes, "Refuted by"),
        (Verdict.valid, "With a valid solution"),
    ):
        names = [row.solver for row in rows if row.verdict is verdict]
        if names:
            sentences.append(f"{opening}: {', '.join(names)}.")
    return " ".join(sentences) or "No peer gave an answer that could be used."
