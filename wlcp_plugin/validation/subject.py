"""What `validate` needs from each kind of problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

Point: TypeAlias = Any
"""An answer in the subject's own canonical form, which is a vector except for a market."""
Claim: TypeAlias = Point | str
"""A solution, or a status that says why there is none."""

BUILT_IN = ("clarabel", "highs", "lemke")
NO_SOLUTION = ("infeasible", "unbounded", "infeasible_or_unbounded")
CLOSE = 100.0
"""Points within this multiple of the tolerance are the same solution."""


class Judgement(NamedTuple):
    residual: float
    fault: str
    """Where the residual is largest."""
    distance: Callable[[Point], float]
    """The largest relative difference of another point from this one."""
    objective: float | None = None
    """Set if optimality cannot be checked, so that the residual covers feasibility alone."""
    objective_size: float = 0.0


@dataclass(frozen=True, slots=True)
class Peer:
    solve: Callable[[], Claim]
    """Runs in the worker, as does `prepare` before the clock starts."""
    prepare: Callable[[], Any] | None = None
    translate_back: Callable[[Claim], Claim] | None = None
    """Set if the peer is given our translation, and so cannot vouch that there is no solution."""


class Subject(Protocol):
    default_peers: tuple[str, ...]
    pairs: int
    """How many either-or conditions a mixed-integer program would have."""

    def solve(self, **options: Any) -> tuple[Claim, str]:
        """Our own answer and message."""

    def point(self, x: Any) -> Point:
        """Read an answer, in any form that the user may give it."""

    def judge(self, x: Point, tol: float) -> Judgement: ...

    def is_infeasible(self) -> bool:
        """Whether it can be shown, without a peer, that there is no solution."""

    def peer(self, choice: Any) -> Peer:
        """Raises NotImplementedError if it does not apply, and ImportError if it is missing."""


def own_peer(function: Callable[[Any], Any], problem: Any, point: Callable[[Any], Point]) -> Claim:
    """Call a user's peer, and read its answer."""
    answer = function(problem)
    if answer is None:
        raise RuntimeError("It returned None, where an answer was expected.")
    return str(answer) if isinstance(answer, str) else point(answer)
