"""Read constraints, and the agents' objectives and constraints."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression
from pyomo.mpec.complementarity import ComplementarityData

from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.records import Agents, Constraints, DualVariables
from wlcp_plugin.pyomo.reading.components import Components, with_ticks
from wlcp_plugin.pyomo.reading.constants import NUMBERS, PLAIN_NUMBERS
from wlcp_plugin.pyomo.reading.duals import Dual
from wlcp_plugin.pyomo.reading.expressions import Reader
from wlcp_plugin.pyomo.reading.messages import not_a_number


class ConstraintTable:
    """The constraints read so far. `owners` holds the component that each one comes from."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.records = reader.constants.new_buffer(3)
        """For each constraint: its row and its limits."""
        self.owners: list[Any] = []

    def read(self, constraints: list[Any]) -> None:
        for constraint in constraints:
            relation: Any = getattr(constraint, "_expr", None)
            kind = type(relation)
            if kind is EqualityExpression or kind is InequalityExpression:
                # Pyomo's own method copies or extends a sum to subtract from it.
                left, right = relation.args
                is_equation = kind is EqualityExpression
                if type(right) in NUMBERS or not _may_vary(right):
                    self._add(constraint, right if is_equation else None, left, None, right)
                elif type(left) in NUMBERS or not _may_vary(left):
                    self._add(constraint, left, right, None, left if is_equation else None)
                else:
                    self._add(constraint, 0 if is_equation else None, left, right, 0)
                continue
            # For a range, Pyomo's own method would walk the limits.
            is_range = kind is RangedExpression
            low, body, high = relation.args if is_range else constraint.to_bounded_expression()
            if body is not None:
                self._add(constraint, low, body, None, high)

    def read_side(self, pair: Any, inequality: Any) -> None:
        """The inequality that stands beside an equation in a pair."""
        if inequality.__class__ is RangedExpression:
            low, body, high = inequality.args
            self._add(pair, low, body, None, high)
            return
        smaller, larger = inequality.args
        if not _may_vary(smaller):
            self._add(pair, smaller, larger, None, None)
        elif not _may_vary(larger):
            self._add(pair, None, smaller, None, larger)
        else:
            self._add(pair, None, smaller, larger, 0)

    def _add(self, constraint: Any, low: Any, left: Any, right: Any, high: Any) -> None:
        """Read low <= left - right <= high, with None for what is absent."""
        reader = self._reader
        lower = -math.inf if low is None else low
        upper = math.inf if high is None else high
        is_plain = type(lower) in PLAIN_NUMBERS and type(upper) in PLAIN_NUMBERS
        if not (is_plain and lower < math.inf and upper > -math.inf):
            lower = reader.number(constraint, lower, "lower limit")
            upper = reader.number(constraint, upper, "upper limit")
            if lower == math.inf or upper == -math.inf:
                raise not_a_number(constraint)
        # A row's `minus` is read first, and the variables are numbered from left to right.
        row = (
            reader.row(constraint, left)
            if right is None
            else reader.row(constraint, right, left, -1.0)
        )
        self.records.numbers += row, lower, upper
        self.owners.append(constraint)

    def to_constraints(self, rows: Affine) -> Constraints:
        owners = self.owners
        table = self.records.fields.copy()
        numbers = table[0].astype(np.intp)
        body = self._reader.require_numbers(rows[numbers], numbers)
        return Constraints(body, table[1], table[2], lambda k: _name(owners[k]))


def _name(owner: Any) -> str:
    is_pair = isinstance(owner, ComplementarityData)
    return f"the inequality of {owner.name}" if is_pair else owner.name


def _may_vary(side: Any) -> bool:
    return hasattr(side, "is_potentially_variable") and side.is_potentially_variable()


class PlayerTable:
    """`constraints` are each player's in turn, and then the shared ones."""

    def __init__(
        self,
        reader: Reader,
        components: Components,
        chosen: dict[int, int],
        duals: dict[int, Dual],
        tick: Callable[[], None],
    ) -> None:
        self._reader = reader
        self._players = components.players
        self._chosen = chosen
        self._duals = duals
        self.constraints = ConstraintTable(reader)
        self._ends = [0]
        objectives = [player.objective for player in self._players]
        self._senses = np.array([o._sense for o in objectives], dtype=np.float64)
        self.objective_rows = np.array([reader.cost_row(o) for o in objectives], np.intp)
        for members in (*(player.constraints for player in self._players), components.shared):
            for constraints in with_ticks(members, tick):
                self.constraints.read(constraints)
            self._ends.append(len(self.constraints.owners))
        for dual in duals.values():
            reader.note_variables(dual.variable)

    def to_agents(self, rows: Affine) -> Agents | None:
        reader, players = self._reader, self._players
        if not players:
            return None
        return Agents(
            reader.require_numbers(rows[self.objective_rows], self.objective_rows),
            np.array([self._chosen.get(id(v), -1) for v in reader.variables], np.intp),
            self.constraints.to_constraints(rows),
            np.repeat(np.arange(len(players) + 1), np.diff(self._ends)),
            lambda k: players[k].block.name,
            self._senses,
            numbered_duals(self._duals, reader.variables, self.constraints.owners),
        )


def numbered_duals(
    duals: dict[int, Dual], variables: list[Any], constraints: list[Any]
) -> DualVariables:
    """Find the places of the dual variables and of their constraints in these lists."""
    if not duals:
        return DualVariables.none()
    column = {id(variable): j for j, variable in enumerate(variables)}
    row = {id(constraint): k for k, constraint in enumerate(constraints)}
    return DualVariables(
        np.array([column[key] for key in duals], np.intp),
        np.array([row.get(id(dual.constraint), -1) for dual in duals.values()], np.intp),
    )
