"""Solvers of matrices. Each prepares its own input, untimed, and returns the call to time."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from families import QuadraticProgram

import wlcp_plugin as wl


class Answer(NamedTuple):
    x: np.ndarray
    claims_solved: bool


Call = Callable[[], Answer]
Subject = wl.WLCP | QuadraticProgram


def ours(subject: Subject) -> Call:
    problem = subject if isinstance(subject, wl.WLCP) else subject.kkt()

    def call() -> Answer:
        result = wl.solve(problem)
        return Answer(result.x, result.status == "solved")

    return call


def by_piqp(subject: Subject, tolerance: float | None = None) -> Call:
    import piqp

    qp = QuadraticProgram.of(subject)
    dense = isinstance(subject, wl.WLCP) and not sp.issparse(subject.M)
    convert = (lambda matrix: matrix.toarray(order="F")) if dense else sp.csc_matrix
    limited = qp.from_below | qp.from_above
    equations = (convert(qp.A[qp.equal]), qp.low[qp.equal]) if qp.equal.any() else (None, None)
    limits = (convert(qp.A[limited]), qp.low[limited], qp.high[limited])
    data = (convert(qp.P), qp.c, *equations, *(limits if limited.any() else (None,) * 3))

    def call() -> Answer:
        solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
        if tolerance is not None:
            solver.settings.eps_abs = solver.settings.eps_rel = tolerance
            solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = tolerance
        solver.setup(*data, qp.lower, qp.upper)
        status = solver.solve()
        return Answer(np.array(solver.result.x), status == piqp.PIQP_SOLVED)

    return call


def by_clarabel(subject: Subject, tolerance: float | None = None) -> Call:
    qp = QuadraticProgram.of(subject)
    identity = sp.eye_array(len(qp.c), format="csr")
    floor = np.isfinite(qp.lower)
    ceiling = np.isfinite(qp.upper)
    blocks = [
        (qp.A[qp.equal], qp.low[qp.equal]),
        (-qp.A[qp.from_below], -qp.low[qp.from_below]),
        (qp.A[qp.from_above], qp.high[qp.from_above]),
        (-identity[floor], -qp.lower[floor]),
        (identity[ceiling], qp.upper[ceiling]),
    ]
    A = sp.csc_matrix(sp.vstack([rows for rows, _ in blocks]))
    b = np.concatenate([limits for _, limits in blocks])
    P = sp.csc_matrix(sp.triu(qp.P))
    equations = int(qp.equal.sum())
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(b) - equations)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tolerance is not None:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance

    def call() -> Answer:
        solution = clarabel.DefaultSolver(P, qp.c, A, b, cones, settings).solve()
        return Answer(np.array(solution.x), str(solution.status) == "Solved")

    return call


def by_lemke(problem: wl.WLCP) -> Call:
    from quantecon.optimize import lcp_lemke

    M = np.array(problem.M)
    q = np.array(problem.q)
    lcp_lemke(np.eye(2), -np.ones(2))  # Compile before the clock starts.

    def call() -> Answer:
        solution = lcp_lemke(M, q)
        return Answer(solution.z, solution.success)

    return call


_PEERS = {"PIQP": by_piqp, "Clarabel": by_clarabel, "QuantEcon Lemke": by_lemke}


def installed(*names: str) -> dict[str, Callable[..., Call]]:
    """Return those of these peers whose library is installed."""
    return {name: _PEERS[name] for name in names if find_spec(name.split()[0].lower())}
