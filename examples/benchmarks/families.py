"""The benchmark problems. Each function returns a WLCP, and the random ones are seeded."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from wlcp_plugin import WLCP

OPTIMA = "maros_meszaros/optima.csv"


def _grid_problem(side: int, operator: sp.sparray) -> WLCP:
    """A membrane under a unit load, in terms of its height above the obstacle."""
    points = np.arange(1, side + 1) / (side + 1)
    obstacle = np.outer(np.sin(9.2 * points), np.sin(9.3 * points)).ravel() ** 3
    return WLCP(operator, operator @ obstacle - 1.0 / (side + 1) ** 2)


def _laplacian(side: int) -> sp.sparray:
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))


def obstacle(side: int) -> WLCP:
    return _grid_problem(side, _laplacian(side))


def drift(side: int) -> WLCP:
    """The obstacle problem in a rotating flow, which no scaling of the rows makes symmetric."""
    points = np.arange(1, side + 1) / (side + 1) - 0.5
    slope = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(side, side)) / (side + 1)
    speed = sp.diags_array(40 * points)
    return _grid_problem(side, _laplacian(side) + sp.kron(speed, slope) - sp.kron(slope, speed))


def spatial_market(side: int) -> WLCP:
    """Regions on a grid with linear excess supply and roads both ways, half of them congested."""
    rng = np.random.default_rng(0)
    regions = np.arange(side * side).reshape(side, side)
    here = np.concatenate([regions[:, :-1].ravel(), regions[:-1].ravel()])
    there = np.concatenate([regions[:, 1:].ravel(), regions[1:].ravel()])
    origin, destination = np.concatenate([here, there]), np.concatenate([there, here])
    roads = len(origin)
    at = sp.eye_array(regions.size, format="csc")
    inflow = at[:, destination] - at[:, origin]
    congestion = rng.uniform(0.1, 1.0, roads) * (rng.random(roads) < 0.5)
    supply_slope = rng.uniform(0.5, 2.0, regions.size)
    M = sp.block_array(
        [[sp.diags_array(congestion), -inflow.T], [inflow, sp.diags_array(supply_slope)]]
    )
    cost, demand = rng.uniform(0.1, 1.0, roads), rng.uniform(1.0, 10.0, regions.size)
    return WLCP(M, np.concatenate([cost, -demand]))


def fathi(n: int) -> WLCP:
    triangle = np.eye(n) + 2 * np.tri(n, k=-1)
    return WLCP(triangle @ triangle.T, -np.ones(n))


def dense_monotone(n: int, seed: int = 0) -> WLCP:
    """A positive semidefinite matrix of rank n/2 plus a skew one."""
    rng = np.random.default_rng(seed)
    factor, twist = rng.standard_normal((n, n // 2)), rng.standard_normal((n, n))
    return WLCP(factor @ factor.T / n + (twist - twist.T) / np.sqrt(n), rng.standard_normal(n))


def with_scaled_rows(problem: WLCP, decades: float = 4.0) -> WLCP:
    rows = 10 ** np.random.default_rng(1).uniform(-decades / 2, decades / 2, problem.n)
    M = sp.diags_array(rows) @ problem.M
    return WLCP(M, rows * problem.q, rows * problem.weights, problem.lower, problem.upper)


def csizmadia(n: int) -> WLCP:
    """A P-matrix whose handicap grows exponentially with n."""
    M = np.eye(n) - np.tri(n, k=-1)
    return WLCP(M, 1 - M.sum(axis=1), 0.5)


def bimatrix(n: int, seed: int = 0, ties: bool = False) -> tuple[WLCP, np.ndarray, np.ndarray]:
    """The problem and both payoffs. Each half of a solution, once normalised, is a strategy."""
    rng = np.random.default_rng(seed)
    A, B = rng.integers(0, 10, (2, n, n)).astype(float) if ties else rng.random((2, n, n))
    losses = sp.block_array([[None, A.max() + 1 - A], [(B.max() + 1 - B).T, None]]).toarray()
    return WLCP(losses, -np.ones(2 * n)), A, B


def indefinite(n: int, seed: int = 0, interior: bool = False) -> WLCP:
    rng = np.random.default_rng(seed)
    M, positive = rng.standard_normal((n, n)), interior | (rng.random(n) < 0.5)
    return WLCP(M, rng.random(n) * ~positive - M @ (rng.uniform(0.1, 1.1, n) * positive))


def siconos(path: Path) -> WLCP:
    with np.load(path) as data:
        return WLCP(data["M"], data["q"], lower=data["lower"], upper=data["upper"])


@dataclass
class QuadraticProgram:
    """Minimise x'Px/2 + c'x + constant subject to low <= Ax <= high and lower <= x <= upper."""

    P: sp.csr_array
    c: np.ndarray
    constant: float
    A: sp.csr_array
    low: np.ndarray
    high: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def __post_init__(self) -> None:
        self.equal = self.low == self.high
        self.from_below = np.isfinite(self.low) & ~self.equal
        self.from_above = np.isfinite(self.high) & ~self.equal

    @classmethod
    def read(cls, path: Path) -> "QuadraticProgram":
        """A Maros-Meszaros file, in which the last rows of A are the bounds."""
        data = scipy.io.loadmat(path, spmatrix=False)
        P, A = (sp.csr_array(data[name].astype(float)) for name in "PA")
        c, constant, low, high = (data[name].astype(float).ravel() for name in "qrlu")
        low[low <= -9e19], high[high >= 9e19] = -np.inf, np.inf
        k = len(low) - len(c)
        return cls(P, c, constant.item(), A[:k], low[:k], high[:k], low[k:], high[k:])

    @classmethod
    def read_mps(cls, path: Path) -> "QuadraticProgram":
        """A linear program, as Netlib's are stored."""
        import highspy

        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        lp, n = highs.getLp(), highs.getNumCol()
        entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        A = sp.csc_array(entries, shape=(lp.num_row_, n)).tocsr()
        limits = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
        return cls(sp.csr_array((n, n)), np.array(lp.col_cost_), lp.offset_, A, *limits)

    @classmethod
    def of(cls, subject: "WLCP | QuadraticProgram") -> "QuadraticProgram":
        """A monotone LCP as min x'Mx/2 + q'x if M is symmetric, else as min x's with s >= 0."""
        if not isinstance(subject, WLCP):
            return subject
        M, q = sp.csr_array(subject.M), np.array(subject.q)
        bounds = np.array(subject.lower), np.array(subject.upper)
        if (M != M.T).nnz == 0:
            return cls(M, q, 0.0, M[:0], q[:0], q[:0], *bounds)
        return cls(sp.csr_array(M + M.T), q, 0.0, M, -q, np.full(len(q), np.inf), *bounds)

    def objective(self, point: np.ndarray) -> float:
        x = point[: len(self.c)]
        return float(x @ (self.P @ x) / 2 + self.c @ x + self.constant)

    def error(self, optimum: float, point: np.ndarray) -> float:
        return abs(self.objective(point) - optimum) / (1 + abs(optimum))

    def kkt(self) -> WLCP:
        """The mixed LCP in x and the multipliers of the equations and of both kinds of limit."""
        B = sp.vstack([self.A[self.equal], self.A[self.from_below], -self.A[self.from_above]])
        b = np.concatenate(
            [self.low[self.equal], self.low[self.from_below], -self.high[self.from_above]]
        )
        floor = np.where(np.arange(len(b)) < self.equal.sum(), -np.inf, 0.0)
        return WLCP(
            sp.block_array([[self.P, -B.T], [B, None]]),
            np.concatenate([self.c, -b]),
            lower=np.concatenate([self.lower, floor]),
            upper=np.concatenate([self.upper, np.full(len(b), np.inf)]),
        )


def maros_meszaros(tables: list[Path]) -> list[tuple[QuadraticProgram, float]]:
    """Read each program that these tables name, with its optimum."""
    return [
        (QuadraticProgram.read(table.with_name(f"{row['name']}.mat")), float(row["optimum"]))
        for table in tables
        for row in csv.DictReader(table.read_text().splitlines())
    ]
