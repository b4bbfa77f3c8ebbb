"""The second check of a point. Of the solver's own it shares only the rule in `core.saturation`.

`conditions`, `nonlinear` and `market` ask whether each condition holds, and `optimality` whether a
feasible point is optimal. Each shows a fault, or leaves a doubt, or passes the point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

CLOSE = 100.0
"""Points within this multiple of the tolerance are the same solution. A residual of tol may
move a point by the condition number times tol, and this allows for a moderate one."""


class Judgement(NamedTuple):
    """What the check found at one point."""

    residual: float
    """The largest relative error that can be shown."""
    fault: str
    """Where that is, and the evidence."""
    distance: Callable[[Any], float]
    """The largest relative difference of another point from this one."""
    doubt: str = ""
    """Why the point cannot be passed, although the residual may be small."""
    objective: float | None = None
    """The value to minimise, at a feasible point of a program."""
    objective_size: float = 0.0
    """The size against which a difference of objectives is measured."""
    is_unproved: bool = False
    """Whether only a comparison of objectives can tell if the point is optimal."""
    was_searched: bool = False
    """Whether a search for a better choice of a leader has run, and found none."""
    gains: dict[str, float] | None = None
    """What each agent could gain by deviating."""
