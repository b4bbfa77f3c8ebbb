"""A model whose objective has a choice: a leader's problem, over followers that may be none."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.matching import largest_matching
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.fixed import with_unused_held
from wlcp_plugin.formulation.formulation import Formulation, formulate
from wlcp_plugin.formulation.products import with_weighted_pairs
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.model.structure import Structure


def formulate_with_leader(source: Model, near: Vector | None = None) -> Formulation:
    """`formulate`, except that it takes a leader's problem too."""
    try:
        return formulate(source, near=near)
    except refusals.LeaderError as refusal:
        return LeaderFormulation(source, refusal.reason)


class LeaderFormulation(Formulation):
    """`model` has the objective, and each agent's optimality conditions. It need not be square,
    and all its constraints and bounds are enforced.

    `reason` is a sentence on why the source is neither an equilibrium nor a convex program.
    """

    def __init__(self, source: Model, reason: str) -> None:
        objective, fixed, agents = source.objective, source.fixed_sides, source.agents
        assert isinstance(objective, Objective) and fixed is not None
        if undefined_rows(objective.row).any():
            raise ModelError(f"{objective.name} has a coefficient that is not a finite number.")
        self.source, self.reason, self.is_program, self.game = source, reason, False, None
        self.objective = objective
        # No count of conditions shows whose pair a fixed variable is, so its form must decide.
        self.dropped = fixed.numbers[fixed.looks_owned]
        kept = source.pairs.without(self.dropped)
        rows = [kept.first, kept.second, source.constraints.body, objective.row]
        if agents is not None:
            rows += agents.objectives, agents.constraints.body
        fixed.require_defined(self.dropped, *rows[2:])
        self.used = source.variables_in(*rows)
        refusals.require_continuous_followers(source, kept, self.used)
        self.integers = np.array([j for j in source.variables.integers if self.used[j]], np.intp)
        model = with_unused_held(source, source.variables, self.used)
        model = with_weighted_pairs(model, kept, only_zero=True)
        if agents is not None:
            agents = replace(agents, owner=np.where(self.used, agents.owner, -1))
            self.game = Game(replace(model, agents=agents), objective)
            model = self.game.conditions
        self.with_dropped_pairs = model
        self.model = replace(model, pairs=model.pairs.without(self.dropped))
        _ = self.curvature  # This refuses a quadratic agent that is not convex.

    @property
    def has_duals(self) -> bool:
        """Those of the agents' constraints, or else those of a smooth nonlinear program."""
        return self.game is not None or not (
            len(self.with_dropped_pairs.pairs) or self.integers.size
        )

    @cached_property
    def choices(self) -> int:
        """How many variables are left once each pair and each equation has determined one."""
        determined = largest_matching(Structure.of(self.model).incidence) >= 0
        multipliers = self.model.n - self.source.n
        return max(int(self.used.sum()) + multipliers - int(determined.sum()), 0)
