"""Whether a valid answer lies on a continuum of solutions, and what moves along it.

Each subject gives `Conditions`. Unless their `monotonicity` rules one out, `search` seeks a second
solution near the answer, on the `face` where the same conditions bind. At a degenerate answer,
`cone` first finds those that can stop binding. The subject's own check must pass the new point.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import MAX_NAMES, listing
from wlcp_plugin.model.records import Constraints
from wlcp_plugin.validation.check import Slacks
from wlcp_plugin.validation.isolation import settings
from wlcp_plugin.validation.isolation.face import TermMeasures
from wlcp_plugin.validation.isolation.search import Conditions, Neighbour, neighbours
from wlcp_plugin.validation.worker import OutOfTime

__all__ = ["Conditions", "Question", "optimal_set", "remark"]

# So many names are looked at, to show a member of each indexed variable that moves.
_SAMPLED_NAMES = 500


class Question(NamedTuple):
    """What a subject supplies for the search."""

    conditions: Conditions
    passes: Callable[[Vector], bool]
    """Whether its own check takes another solution of the conditions."""
    name: Namer
    advice: str = ""


def remark(ask: Callable[[], Question | None], tol: float, spent: float, left: float) -> str:
    """Say that the answer is not isolated, or return "" if that could not be shown.

    The validation has `spent` so many seconds, and has so many `left`.
    """
    seconds = min(max(settings.TIME_SHARE * spent, settings.MIN_SECONDS), left)
    # The verdict stands, whether or not there is time and memory for this.
    with suppress(OutOfTime, LinAlgError, ModelError), np.errstate(all="ignore"):
        question = ask() if left else None
        if question is None:
            return ""
        for found in neighbours(question.conditions, tol, seconds):
            if question.passes(found.x):
                return _sentence(question, found)
    return ""


def _sentence(question: Question, found: Neighbour) -> str:
    names = listing(_one_of_each_first(found.moving, question.name), question.name)
    sentences = [f"It is not isolated: a solution nearby passes too, and differs in {names}."]
    rates = found.tangent[found.moving] / found.x[found.moving]
    if len(rates) > 1 and np.allclose(rates, rates[0], rtol=settings.UNBALANCED / 10, atol=0.0):
        sentences.append("These scale together, as prices do if no numéraire is fixed.")
    return " ".join([*sentences, question.advice]).rstrip()


def _one_of_each_first(moving: Indices, name: Namer) -> Indices:
    """Reorder a list that is too long to show, so that it starts with a member of each family."""
    if len(moving) <= MAX_NAMES:
        return moving
    firsts: dict[str, int] = {}
    for j in moving[:: 1 + len(moving) // _SAMPLED_NAMES].tolist():
        label = name(j)
        firsts.setdefault(label.partition("[")[0] + label.rpartition("]")[2], j)
    leading = list(firsts.values())
    return np.append(leading, moving[~np.isin(moving, leading)])


def optimal_set(
    limits: Model, x: Vector, constant: Matrix, duals: Vector | None, tol: float
) -> Conditions:
    """Describe the optima of a convex program with linear `limits`, without its multipliers.

    They are the feasible points at which the `constant` rows are as at the optimum x. Those are
    the objective's linear part, and the forms in which it is strictly convex.
    """
    ranges = limits.constraints_and_bounds()
    values = ranges.body(x)
    slacks = Slacks(limits)
    above, below, _ = slacks.sides(TermMeasures(slacks, x).relative)
    # A limit with a multiplier binds at every optimum. To say so spares the search its program.
    is_held = ranges.is_equation if duals is None else ranges.is_equation | (duals != 0)
    # The limits that bind are moved to x, whose own error would otherwise leave no exact solution.
    lower = np.where(is_held | (above <= tol), values, ranges.lower)
    upper = np.where(is_held | (below <= tol), values, ranges.upper)
    count = len(limits.constraints.body)
    constraints = replace(limits.constraints, lower=lower[:count], upper=upper[:count])
    levels = constant @ x
    forms = Constraints(Affine(constant, np.zeros(len(levels))), levels, levels, str)
    variables = replace(limits.variables, lower=lower[count:], upper=upper[count:])
    model = Model(variables, limits.pairs, constraints.followed_by(forms))
    return Conditions(lambda _: model, True, x, len(x))
