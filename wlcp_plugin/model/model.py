"""`Model`: all that an adapter reads from a user's model, and what each reduction makes of it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.graph import Graph
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.findings import Syntax
from wlcp_plugin.model.records import (
    Agents,
    Complementarities,
    Constraints,
    ConvexObjective,
    Objective,
    Variables,
)


class FixedSides(NamedTuple):
    """The pairs of which one side has variables, all of them fixed. Such a pair may drop out."""

    numbers: Indices
    may_be_own: Mask
    """Whether that side is written as a pair's own variable is, such as `x >= 0`."""
    is_surely_own: Mask
    """Whether it can hardly be anything else: the variable alone, in a range, or `x >= 0`."""


class Pattern(NamedTuple):
    """Where a model's conditions have entries. The values in its matrices mean nothing."""

    sides: tuple[Matrix, ...]
    graph: Graph | None

    def equals(self, other: "Pattern") -> bool:
        """Tapes count as equal only if one is the other with new numbers."""
        has_same_tape = self.graph is other.graph
        return has_same_tape and all(map(csr.has_same_pattern, self.sides, other.sides))


@dataclass(frozen=True)
class Model:
    """An equilibrium, a game, a program or a leader's problem. Reductions make new ones.

    In an equilibrium, the pairs and the equations determine the variables. The inequalities and
    the bounds are *side conditions*, which are only checked. A program enforces them too.
    """

    variables: Variables
    pairs: Complementarities
    constraints: Constraints
    tape: Tape | None = None
    """The nonlinear terms. All but the first `n` columns are the values of its operations."""
    objective: Objective | ConvexObjective | None = None
    agents: Agents | None = None
    fixed_sides: FixedSides | None = None
    syntax: Syntax = field(default_factory=Syntax)
    redundant: tuple[int, ...] = ()
    """The conditions that are only checked, since there are too many."""
    derived: int = 0
    """So many pairs, the last ones, are agents' optimality conditions."""
    duals: int = 0
    """So many of those, the last ones, are equations that each define a dual variable."""
    structures: list[Any] = field(default_factory=list, compare=False, repr=False)
    """What `Structure.of` has found lately. Reductions pass it on, as most keep the pattern."""

    @classmethod
    def of_program(
        cls, variables: Variables, constraints: Constraints, objective: ConvexObjective
    ) -> "Model":
        return cls(
            variables, Complementarities.none(len(variables)), constraints, objective=objective
        )

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.variables) if self.tape is None else self.tape.n

    @property
    def is_program(self) -> bool:
        """Whether it is an optimisation problem with linear constraints, and no pairs or agents."""
        if self.objective is None or getattr(self.objective, "is_placeholder", False):
            return False
        return not self.constraints.body.reaches(self.n).any()

    @property
    def convex_objective(self) -> ConvexObjective:
        """That of a program, once it is formulated."""
        assert isinstance(self.objective, ConvexObjective)
        return self.objective

    def name(self, k: int) -> str:
        """Name condition k. *Conditions* are numbered through the pairs, then the constraints."""
        count = len(self.pairs)
        return self.pairs.name(k) if k < count else self.constraints.name(k - count)

    @property
    def is_equation(self) -> Mask:
        """For each condition, whether it is an equation, as a pair without limits is."""
        unlimited = np.isinf(self.pairs.lower) & np.isinf(self.pairs.upper)
        return np.concatenate([unlimited, self.constraints.is_equation])

    @property
    def is_derived(self) -> Mask:
        """For each condition, whether it is an agent's optimality condition."""
        count = len(self.pairs)
        numbers = np.arange(count + len(self.constraints.body))
        return (count - self.derived <= numbers) & (numbers < count)

    @property
    def dual_variables(self) -> Indices:
        """The variables that the last `duals` pairs define, which are their first sides."""
        return self.pairs.first.bare()[0][len(self.pairs) - self.duals :]

    @property
    def all_rows(self) -> list[Affine]:
        """The expressions of all the pairs, constraints, agents and objectives."""
        rows = [self.pairs.first, self.pairs.second, self.constraints.body]
        if self.agents is not None:
            rows += [self.agents.objectives, self.agents.constraints.body]
        if isinstance(self.objective, Objective):
            rows.append(self.objective.row)
        return rows

    @cached_property
    def pattern(self) -> "Pattern":
        sides = self.pairs.first, self.pairs.second, self.constraints.body
        graph = None if self.tape is None else self.tape.graph
        return Pattern(tuple(side.matrix for side in sides), graph)

    def has_form_of(self, other: "Model") -> bool:
        """Whether the conditions differ only in numbers that decide nothing in a reduction."""
        if self.redundant != other.redundant or self.derived != other.derived:
            return False
        return self.pattern.equals(other.pattern) and self._traits == other._traits

    @cached_property
    def _traits(self) -> bytes:
        """Encode the numbers' signs, which of them are finite, and which limits are met."""
        pairs = self.pairs
        first = pairs.first
        entries = [side.matrix.data for side in (first, pairs.second, self.constraints.body)]
        of_pairs = [first.constant, pairs.second.constant, pairs.lower, pairs.upper, pairs.weights]
        numbers = np.concatenate(entries + of_pairs)
        traits = [
            numbers == 0,
            np.isfinite(numbers),
            np.concatenate(entries) > 0,
            first.constant == pairs.lower,
            first.constant == pairs.upper,
            self.constraints.is_equation,
        ]
        return np.concatenate(traits).tobytes()

    def constraints_and_bounds(self) -> Constraints:
        return self.constraints.followed_by(self.variables.as_constraints())

    def extend(self, x: Vector) -> Vector:
        """Append the values of the tape's operations to x, which gives every column a value."""
        return x if self.tape is None else self.tape.extend(x)

    def guess(self) -> Vector:
        """Return the default start: 0, or 1 for a variable in a nonlinear term, within bounds."""
        x = np.zeros(self.n)
        n = self.n
        if self.tape is not None:
            x[self.tape.variables] = 1.0
        return np.minimum(np.maximum(x, self.variables.lower[:n]), self.variables.upper[:n])

    def involved(self, magnitudes: Matrix) -> Matrix:
        """Map rows of magnitudes over all columns to rows that mark their variables."""
        return magnitudes if self.tape is None else self.tape.pattern.of(magnitudes)

    def variables_in(self, *parts: Affine) -> Mask:
        """The variables that any of these rows depends on."""
        is_reached = np.zeros(len(self.variables), dtype=bool)
        for part in parts:
            is_reached[part.matrix.indices] = True
        n = self.n
        if self.tape is None or not is_reached[n:].any():
            return is_reached[:n]
        gradients = self.tape.pattern
        is_used = csr.transposed_times(gradients.local, is_reached) > 0
        if gradients.shared is None:
            return is_used
        return csr.transposed_times(gradients.shared, is_used) > 0

    def linearized(self, x: Vector) -> "Model":
        """The conditions' first-order Taylor expansion at x."""
        if self.tape is None:
            return self
        point = self.tape.extend(x)
        jacobian = self.tape.jacobian(point)
        with np.errstate(all="ignore"):
            intercepts = point - jacobian @ x
            return self._without_tape(
                lambda rows: Affine(jacobian.of(rows.matrix), rows(intercepts))
            )

    def simplified(self) -> "Model":
        """Drop the tape, unless a condition needs it."""
        sides = self.pairs.first, self.pairs.second, self.constraints.body
        if self.tape is None or (
            len(self.tape) and any(side.reaches(self.n).any() for side in sides)
        ):
            return self
        return self._without_tape(lambda rows: rows.cut(self.n))

    def anonymous(self) -> "Model":
        """The conditions without their names, which refer to the whole of the user's model."""
        tape = copy(self.tape)
        if tape is not None:
            tape.describe = str
        variables = replace(self.variables, name=str)
        pairs = replace(self.pairs, name=str)
        constraints = replace(self.constraints, name=str)
        return Model(
            variables, pairs, constraints, tape, redundant=self.redundant, derived=self.derived
        )

    def _without_tape(self, change: Callable[[Affine], Affine]) -> "Model":
        variables = self.variables
        pairs = self.pairs
        n = self.n
        return replace(
            self,
            variables=replace(variables, lower=variables.lower[:n], upper=variables.upper[:n]),
            pairs=replace(pairs, first=change(pairs.first), second=change(pairs.second)),
            constraints=replace(self.constraints, body=change(self.constraints.body)),
            tape=None,
        )
