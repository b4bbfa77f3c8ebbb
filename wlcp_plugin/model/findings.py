"""What a solve finds out, as data. `diagnosis.messages` has the sentence for each kind."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from wlcp_plugin.core.arrays import Indices
from wlcp_plugin.expressions.affine import Namer


class Kind(Enum):
    """The kinds of finding."""

    # How the solve ended.
    solver_report = auto()
    interrupted = auto()
    spoilt_by_rounding = auto()
    start_is_no_solution = auto()
    no_time_for_isolation = auto()
    objective_has_a_choice = auto()
    largest_residuals = auto()
    imbalance = auto()
    may_lack_an_equation = auto()
    # Why there is no solution.
    no_solution = auto()
    false_condition = auto()
    conflict = auto()
    unbounded = auto()
    infeasible_or_unbounded = auto()
    # Why a solution of the pairs and equations is none of the model.
    broken_bound = auto()
    broken_bound_of_dual = auto()
    broken_by_a_bound = auto()
    numeraire_fails = auto()
    broken_inequality = auto()
    broken_by_agents = auto()
    broken_redundant_equation = auto()
    # Of agents.
    unbounded_agent = auto()
    infinite_derivative = auto()
    undefined_objective = auto()
    negative_curvature = auto()
    better_response = auto()
    may_be_shared = auto()
    # Of a leader's problem.
    global_optimum = auto()
    optimum_within_gap = auto()
    local_optimum = auto()
    leaders_choices = auto()
    choice_among_solutions = auto()
    best_feasible_point = auto()
    gap = auto()
    no_feasible_point = auto()
    no_optimum_found = auto()
    no_feasible_branch = auto()
    no_bound = auto()
    gap_remains = auto()
    followers_response = auto()
    # How a solution was reached.
    redundant = auto()
    moved_within_side_conditions = auto()
    by_continuation = auto()
    by_convex_rounds = auto()
    by_best_responses = auto()
    bounds_as_limits = auto()
    zero_mean = auto()
    # What the modeller may have meant differently. These are also given as warnings.
    tighter_limits = auto()
    dropped_pair_fails = auto()
    unique_solution = auto()
    isolated_solution = auto()


@dataclass(frozen=True, slots=True, eq=False)
class Finding:
    """One thing that was found, about the conditions, variables or agents with these `numbers`."""

    kind: Kind
    numbers: Indices | Sequence[int] = ()
    name: Namer = str
    details: Mapping[str, Any] = field(default_factory=dict)
    """Whatever else its sentence needs."""


class Syntax(NamedTuple):
    """The advice that depends on the user's framework."""

    warm_start: str = "Ask for a warm start instead."
    bounded_pair: str = "a pair in which the bounds of {name} decide"
    """A variable's `name`, within `lower` and `upper`, paired with a `condition`."""
    priced_inequality: str = "a pair of the multiplier and the inequality of {name}"
    """A multiplier paired with the inequality of that `name`."""
