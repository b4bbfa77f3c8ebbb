"""What `validate` needs from each kind of problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from wlcp_plugin.validation.check import Judgement

Point: TypeAlias = Any
"""An answer in the subject's own canonical form, which is a vector except for a market."""
Claim: TypeAlias = Point | str
"""A solution, or a status that says why there is none."""

BUILT_IN = ("clarabel", "highs", "lemke")
ONLY_LINEAR = "It takes linear problems only."
NO_SOLUTION = ("infeasible", "unbounded", "infeasible_or_unbounded")


@dataclass(frozen=True, slots=True)
class Peer:
    solve: Callable[[], Claim]
    """Runs in the worker, as does `prepare` before the clock starts."""
    prepare: Callable[[], Any] | None = None
    translate_back: Callable[[Claim], Claim] | None = None
    """Set if the peer is given our translation, and so cannot vouch that there is no solution."""


class Subject(ABC):
    """Its methods raise `OutOfTime` if the clock that it was given runs out."""

    default_peers: tuple[str, ...] = BUILT_IN
    pairs = 0
    """How many either-or conditions a mixed-integer program would have."""

    @abstractmethod
    def solve(self, **options: Any) -> tuple[Claim, str]:
        """Our own answer and message."""

    @abstractmethod
    def point(self, x: Any) -> Point:
        """Read an answer, in any form that the user may give it."""

    @abstractmethod
    def judge(self, x: Point, tol: float) -> Judgement: ...

    @abstractmethod
    def peer(self, choice: Any) -> Peer:
        """Raises NotImplementedError if it does not apply, and ImportError if it is missing."""

    def is_infeasible(self) -> bool:
        """Whether it can be shown, without a peer, that there is no solution."""
        return False


def own_peer(function: Callable[[Any], Any], problem: Any, point: Callable[[Any], Point]) -> Claim:
    """Call a user's peer, and read its answer."""
    answer = function(problem)
    if answer is None:
        raise RuntimeError("It returned None, where an answer was expected.")
    return str(answer) if isinstance(answer, str) else point(answer)
