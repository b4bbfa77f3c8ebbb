"""Compare the answer under test with those of the peers."""

import math
from dataclasses import dataclass

from wlcp_plugin.validation.report import Report, Row, Verdict
from wlcp_plugin.validation.subject import CLOSE, NO_SOLUTION, Judgement, Point, Subject

_SKIPPED = (Verdict.not_applicable, Verdict.not_installed)


@dataclass(slots=True)
class Attempt:
    solver: str
    status: str
    time: float | None = None
    message: str = ""
    x: Point | None = None
    is_independent: bool = True
    """False for a peer that was given our translation of a model."""
    residual: float = math.inf
    fault: str = ""


def compare(subject: Subject, ours: Attempt, peers: list[Attempt], tol: float) -> Report:
    judged = [(a, subject.judge(a.x, tol)) for a in (ours, *peers) if a.x is not None]
    _set_residuals(judged, tol)
    judgement = None if ours.x is None else judged[0][1]
    verdict, note = (
        _judge_status(subject, ours, peers, tol)
        if judgement is None
        else _judge_solution(ours, judgement, peers, tol)
    )
    rows = [_row(ours, verdict, note, None)]
    for peer in peers:
        distance = None if judgement is None or peer.x is None else judgement.distance(peer.x)
        rows.append(_row(peer, *_judge_peer(peer, ours, verdict, distance, tol), distance))
    headline = "OK" if verdict is Verdict.valid else "NOT OK"
    return Report(tuple(rows), f"{headline}. {note} {_describe_peers(rows[1:])}".rstrip())


def _set_residuals(judged: list[tuple[Attempt, Judgement]], tol: float) -> None:
    """Where optimality cannot be checked, the best feasible point is the standard."""
    feasible = [j for _, j in judged if j.objective is not None and j.residual <= tol]
    best = min(feasible, key=lambda j: j.objective or 0.0, default=None)
    for attempt, judgement in judged:
        attempt.residual, attempt.fault = judgement.residual, judgement.fault
        if best is not None and best.objective is not None and judgement.objective is not None:
            excess = judgement.objective - best.objective
            size = max(judgement.objective_size, best.objective_size, excess)
            if excess > attempt.residual * size:
                attempt.residual, attempt.fault = excess / size, "the objective"


def _judge_solution(
    ours: Attempt, judgement: Judgement, peers: list[Attempt], tol: float
) -> tuple[Verdict, str]:
    if not ours.residual <= tol:
        return Verdict.wrong, f"The answer is wrong: {_shortfall(ours, tol)}"
    if judgement.objective is not None and not any(peer.residual <= tol for peer in peers):
        return Verdict.unconfirmed, "The answer is feasible, but no peer confirms its optimality."
    return Verdict.valid, "The answer passes the check."


def _judge_status(
    subject: Subject, ours: Attempt, peers: list[Attempt], tol: float
) -> tuple[Verdict, str]:
    if ours.status not in NO_SOLUTION:
        return Verdict.failed, f"There is no answer to validate. {ours.message}"
    claim = f"The answer '{ours.status}'"
    if solvers := [peer.solver for peer in peers if peer.residual <= tol]:
        return Verdict.wrong, f"{claim} is wrong: {solvers[0]} found a solution to within {tol:g}."
    if ours.status != "unbounded" and subject.is_infeasible():
        return Verdict.valid, f"{claim} passes the check."
    if any(peer.is_independent and peer.status == ours.status for peer in peers):
        return Verdict.valid, f"{claim} rests on a peer's word."
    return Verdict.unconfirmed, f"{claim} could not be confirmed in the problem's own terms."


def _judge_peer(
    peer: Attempt, ours: Attempt, our_verdict: Verdict, distance: float | None, tol: float
) -> tuple[Verdict, str]:
    if peer.status in _SKIPPED:
        return Verdict(peer.status), peer.message
    if peer.x is None:
        statuses = {peer.status, ours.status}
        compatible = statuses <= set(NO_SOLUTION) and statuses != {"infeasible", "unbounded"}
        if compatible and our_verdict is not Verdict.wrong:
            return Verdict.agrees, ""
        if peer.status in NO_SOLUTION and our_verdict is Verdict.wrong and ours.x is not None:
            return Verdict.refutes, ""
        return Verdict.failed, peer.message or f"It reported '{peer.status}'."
    is_close = our_verdict is Verdict.valid and distance is not None and distance <= CLOSE * tol
    if is_close and peer.residual <= CLOSE * tol:
        return Verdict.agrees, ""
    if not peer.residual <= tol:
        return Verdict.inexact, f"Its point fails the check: {_shortfall(peer, tol)}"
    if our_verdict is Verdict.valid:
        return Verdict.different, "The solution is not unique."
    return Verdict.refutes if our_verdict is Verdict.wrong else Verdict.valid, ""


def _shortfall(attempt: Attempt, tol: float) -> str:
    return f"the residual is {attempt.residual:.1e} (tol {tol:g}), in {attempt.fault}."


def _row(attempt: Attempt, verdict: Verdict, note: str, distance: float | None) -> Row:
    status = "" if verdict in _SKIPPED else attempt.status
    residual = None if attempt.x is None else attempt.residual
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
        if names := [row.solver for row in rows if row.verdict is verdict]:
            sentences.append(f"{opening}: {', '.join(names)}.")
    return " ".join(sentences) or "No peer gave an answer that could be used."
