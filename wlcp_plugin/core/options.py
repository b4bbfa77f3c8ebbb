"""The options of every backend and those of a leader, with their defaults and their validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import CallbackFailure, ModelError
from wlcp_plugin.core.result import Iteration

DEFAULT_TOL = 1e-8


@dataclass(frozen=True, slots=True)
class Options:
    """The options that `solve` takes for any backend, checked when they are set."""

    tol: float = DEFAULT_TOL
    """The largest residual that counts as solved."""
    max_iter: int | None = None
    """None leaves it to the backend, which stops when it makes no more progress."""
    time_limit: float | None = None
    """In seconds."""
    x0: Vector | None = None
    verbose: bool = False
    callback: Callable[[Iteration], object] | None = None
    """Called after each iteration; returning True stops the solve."""

    def __post_init__(self) -> None:
        if not (is_number(self.tol) and 0 < self.tol < 1):
            raise ModelError(f"tol must be a number between 0 and 1, not {self.tol!r}.")
        limit: Any = self.max_iter
        if limit is not None and not (
            is_number(limit) and 0 <= limit < math.inf and limit % 1 == 0
        ):
            raise ModelError(f"max_iter must be a whole number, 0 or more, not {limit!r}.")
        limit = self.time_limit
        if limit is not None and not (is_number(limit) and limit >= 0):
            raise ModelError(f"time_limit must be a number of seconds, 0 or more, not {limit!r}.")
        if self.verbose not in (True, False, None):
            raise ModelError(f"verbose must be True or False, not {self.verbose!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function, not {self.callback!r}.")

    def callback_stops(self, entry: Iteration) -> bool:
        """Run the callback, if there is one. Whether it asks for the solve to end."""
        if self.callback is None:
            return False
        try:
            return asks_to_stop(self.callback(entry))
        except Exception as error:
            raise CallbackFailure(error) from error


@dataclass(frozen=True, slots=True)
class LeaderOptions:
    """How much less than a proof will do for a leader's problem. Other models ignore these."""

    rel_gap: float | None = None
    """A point counts as optimal if a bound is within this share of its objective."""
    global_search: bool = True
    """If False, a local optimum is sought even where a proof could be."""

    def __post_init__(self) -> None:
        gap = self.rel_gap
        if gap is not None and not (is_number(gap) and 0 <= gap < math.inf):
            raise ModelError(
                f"rel_gap must be a finite number, 0 or more, such as 0.01 for 1%, not {gap!r}."
            )
        if self.global_search not in (True, False):
            raise ModelError(f"global_search must be True or False, not {self.global_search!r}.")

    @classmethod
    def among(cls, options: dict[str, Any]) -> "LeaderOptions":
        """Pick them from all the options of a model's solve."""
        return cls(**{name: options[name] for name in options.keys() & LEADER_OPTIONS})


LEADER_OPTIONS = frozenset(option.name for option in fields(LeaderOptions))


def asks_to_stop(answer: object) -> bool:
    """Only True does, so that a callback may return what its last call did, such as a count."""
    return isinstance(answer, bool | np.bool_) and bool(answer)


def is_number(value: object) -> bool:
    # The concrete types come first because they are much the quicker test.
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)
