"""The solvers under test. Each prepares its own input, untimed, and returns the call to time."""

import json
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from families import QuadraticProgram

import wlcp_plugin as wl

SYSTEM_PYTHON = "/usr/bin/python3"
TOLERANCE = 1e-9


@dataclass(frozen=True)
class Answer:
    x: np.ndarray | None
    iterations: int
    claims_solved: bool
    seconds: float | None = None
    """Set by a solver that runs in another process and times itself there."""
    peak_bytes: int | None = None


Call = Callable[[], Answer]
Subject = wl.WLCP | QuadraticProgram


def ours(subject: Subject) -> Call:
    problem = subject if isinstance(subject, wl.WLCP) else subject.kkt()

    def call() -> Answer:
        result = wl.solve(problem)
        return Answer(result.x, result.iterations, result.status == "solved")

    return call


def piqp(subject: Subject) -> Call:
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
        solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = TOLERANCE
        solver.setup(*data, qp.lower, qp.upper)
        solved = solver.solve() == piqp.PIQP_SOLVED
        return Answer(np.array(solver.result.x), solver.result.info.iter, solved)

    return call


def clarabel(subject: Subject) -> Call:
    import clarabel

    qp = QuadraticProgram.of(subject)
    identity = sp.eye_array(len(qp.c), format="csr")
    floor, ceiling = np.isfinite(qp.lower), np.isfinite(qp.upper)
    blocks = [
        (qp.A[qp.equal], qp.low[qp.equal]),
        (-qp.A[qp.from_below], -qp.low[qp.from_below]),
        (qp.A[qp.from_above], qp.high[qp.from_above]),
        (-identity[floor], -qp.lower[floor]),
        (identity[ceiling], qp.upper[ceiling]),
    ]
    A, b = sp.csc_matrix(sp.vstack([A for A, _ in blocks])), np.concatenate([b for _, b in blocks])
    P, equations = sp.csc_matrix(sp.triu(qp.P)), int(qp.equal.sum())
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(b) - equations)]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE

    def call() -> Answer:
        solution = clarabel.DefaultSolver(P, qp.c, A, b, cones, settings).solve()
        return Answer(np.array(solution.x), solution.iterations, str(solution.status) == "Solved")

    return call


def quantecon_lemke(problem: wl.WLCP) -> Call:
    from quantecon.optimize import lcp_lemke

    M, q = np.array(problem.M), np.array(problem.q)
    lcp_lemke(np.eye(2), -np.ones(2))  # Compile before the clock starts.

    def call() -> Answer:
        solution = lcp_lemke(M, q)
        return Answer(solution.z, solution.num_iter, solution.success)

    return call


def _siconos(method: str) -> Callable[[wl.WLCP], Call]:
    def prepare(problem: wl.WLCP) -> Call:
        def call() -> Answer:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "problem.npz")
                np.savez(path, M=problem.M, q=problem.q)
                worker = Path(__file__).with_name("siconos_worker.py")
                command = [SYSTEM_PYTHON, "-I", str(worker), str(path), method, str(TOLERANCE)]
                output = subprocess.run(command, capture_output=True, check=True, text=True).stdout
            x, *rest = json.loads(output.splitlines()[-1])
            return Answer(np.array(x), *rest)

        return call

    return prepare


SOLVERS: dict[str, Callable[..., Call]] = {
    "wlcp_pc": ours,
    "PIQP": piqp,
    "Clarabel": clarabel,
    "QuantEcon Lemke": quantecon_lemke,
    "Siconos Lemke": _siconos("LEMKE"),
    "Siconos Newton-FB": _siconos("NEWTON_FB_FBLSA"),
}


@cache
def is_installed(name: str) -> bool:
    if not name.startswith("Siconos"):
        return name == "wlcp_pc" or find_spec(name.split()[0].lower()) is not None
    command = [SYSTEM_PYTHON, "-I", "-c", "import siconos.numerics"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(command, capture_output=True).returncode
    )
