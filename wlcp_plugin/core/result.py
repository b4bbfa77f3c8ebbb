"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum

from wlcp_plugin.core.arrays import Vector


class Status(StrEnum):
    """How a solve ended. Each member equals its name as a string."""

    solved = "solved"
    infeasible = "infeasible"
    iteration_limit = "iteration_limit"
    time_limit = "time_limit"
    stalled = "stalled"
    interrupted = "interrupted"


@dataclass(frozen=True, slots=True, kw_only=True)
class Iteration:
    """One entry of a result's history."""

    iteration: int
    """Counted from 1."""
    method: str
    residual: float
    """The worst row's residual, on the original data."""
    gap: float
    """The Euclidean distance of the complementarity products from the weights."""
    time: float
    """Seconds since the solve began."""
    t: float | None = None
    """The position on the weighted path, from 1 at its start to 0 at the solution."""
    delta: float | None = None
    """The proximity to the path, for the backends that measure it."""
    step: float | None = None
    """The step length."""
    mean_error: float | None = None
    """The rows' mean residual, with x relative to its mean size. It falls long before the worst."""

    def __getattr__(self, name: str) -> None:
        # An entry that an earlier release pickled has none.
        if name != "mean_error":
            raise AttributeError(name)


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class Result:
    """The answer to a WLCP. Unless the status is `solved`, `x` is the best point seen."""

    status: Status
    x: Vector = field(repr=False)
    s: Vector = field(repr=False)
    """Mx + q."""
    residual: float
    iterations: int
    message: str
    history: tuple[Iteration, ...] = field(default=(), repr=False)
    backend: str = ""
    method: str = ""
    """The method that produced `x`."""
    linear_solver: str = field(default="", repr=False)
    factorizations: int = field(default=0, repr=False)
    solve_time: float = field(default=0.0, repr=False)
    """In seconds."""
    certificate: Vector | None = field(default=None, repr=False)
    """If the status is `infeasible`, the multipliers of the rows that contradict each other."""
