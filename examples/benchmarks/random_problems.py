"""Seeded random problems that are awkward on purpose."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from wlcp_plugin import WLCP

MONOTONE = ("plain", "degenerate", "singular", "badly scaled", "huge bounds", "weighted")
KINDS = (*MONOTONE, "indefinite", "bimatrix game", "infeasible", "barely infeasible")


@dataclass(frozen=True)
class Case:
    kind: str
    problem: WLCP
    expected: Literal["solved", "infeasible"] | None
    """None where no method is guaranteed to succeed."""


def random_case(seed: int, largest: int = 40) -> Case:
    rng = np.random.default_rng(seed)
    kind, n = KINDS[seed % len(KINDS)], int(rng.integers(2, largest + 1))
    if kind == "bimatrix game":
        return Case(kind, bimatrix_game(rng, n), None)
    if kind.endswith("infeasible"):
        margin = 1.0 if kind == "infeasible" else 10 ** rng.uniform(-6, -3)
        return Case(kind, infeasible(rng, n, margin), "infeasible")
    if kind == "indefinite":
        return Case(kind, planted(rng, rng.standard_normal((n, n)), kind), None)
    return Case(kind, planted(rng, monotone_matrix(rng, n, kind == "singular"), kind), "solved")


def monotone_matrix(rng: Generator, n: int, singular: bool = False) -> np.ndarray:
    """Semidefinite plus skew: symmetric, skew, of saddle-point form, or none of these."""
    density = rng.choice([1.0, min(1.0, 3 / n)])

    def entries(rows: int, columns: int) -> np.ndarray:
        return rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)

    factor, twist = entries(n, int(rng.integers(0, n + 1))), entries(n, n)
    form = rng.choice(["symmetric", "saddle", "general"])
    M = factor @ factor.T
    if form == "saddle":
        first = rng.random(n) < 0.5
        M *= np.equal.outer(first, first)
        twist *= np.outer(first, ~first)
    if form != "symmetric":
        M += twist - twist.T
    if singular:
        copies = rng.integers(0, max(1, n // 2), n)
        M = M[np.ix_(copies, copies)]
    return M


def planted(rng: Generator, M: np.ndarray, kind: str) -> WLCP:
    """A problem with rows of every kind, built around a solution."""
    n = len(M)
    shares = rng.dirichlet([2, 0.5, 0.5, 0.5, 0.1]) if rng.random() < 0.7 else [1, 0, 0, 0, 0]
    row = rng.choice(["lower", "upper", "free", "box", "fixed"], n, p=shares)
    x = rng.standard_normal(n)
    room, push = rng.uniform(0.1, 2, (2, n)), rng.uniform(0.1, 2, n)
    side = np.where(row == "upper", -1, np.where(row == "lower", 1, rng.choice([-1, 1], n)))
    resting = (rng.random(n) < 0.5) & (row != "free") | (row == "fixed")
    weighted = np.isin(row, ["lower", "upper"]) & (kind == "weighted")
    weighted &= rng.random(n) < rng.choice([0.3, 1.0])
    if kind == "degenerate":
        push *= rng.random(n) < 0.5
    s = side * push * (resting | weighted)
    near = np.where(resting & ~weighted, 0.0, room[0])
    far = np.where(row == "box", room[1], np.where(row == "fixed", 0.0, np.inf))
    near[row == "free"] = np.inf
    if kind == "huge bounds":
        huge = 10 ** rng.uniform(6, 20, (2, n))
        near, far = np.where(np.isinf(near), huge[0], near), np.where(np.isinf(far), huge[1], far)
    lower, upper = x - np.where(side > 0, near, far), x + np.where(side > 0, far, near)
    weights = np.where(weighted, room[0] * push, 0.0)
    q = s - M @ x
    if kind == "badly scaled":
        rows, columns = 10 ** rng.uniform(-3, 3, (2, n)) * 10 ** rng.uniform(-3, 3, (2, 1))
        M, q, lower, upper = rows[:, None] * M * columns, rows * q, lower / columns, upper / columns
    return WLCP(sp.csr_array(M) if rng.random() < 0.3 else M, q, weights, lower, upper)


def bimatrix_game(rng: Generator, n: int) -> WLCP:
    rows = int(rng.integers(1, n))
    M = np.zeros((n, n))
    M[:rows, rows:] = rng.uniform(1, 10, (rows, n - rows))
    M[rows:, :rows] = rng.uniform(1, 10, (n - rows, rows))
    return WLCP(M, -np.ones(n))


def infeasible(rng: Generator, n: int, margin: float) -> WLCP:
    """A monotone LCP with y >= 0, M'y = 0 and q'y = -margin. Whole numbers keep M'y exact."""
    y = (rng.random(n) < 0.5).astype(float)
    y[0] = 1.0
    # Every column of this basis is orthogonal to y.
    basis = np.eye(n)[:, 1:] - np.outer(np.eye(n)[0], y[1:])
    factor = rng.integers(-2, 3, (n - 1, int(rng.integers(0, n))))
    twist = rng.integers(-2, 3, (n - 1, n - 1)) * rng.integers(0, 2)
    M = basis @ (factor @ factor.T + twist - twist.T) @ basis.T
    q = rng.uniform(0, 1, n) * (1 - y) - M @ rng.uniform(0, 1, n)
    q[0] -= q @ y + margin
    return WLCP(M, q)
