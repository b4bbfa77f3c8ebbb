"""Agents' problems as optimality conditions, and their duals from the solution."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector, absolute
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.agents.optimality import OptimalityConditions
from wlcp_plugin.formulation.agents.rivals import without_rivals
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Agents, Complementarities, Constraints, Objective, Variables

# An estimate of a multiplier at a poor start is no better than 1, unless it is so many decades off.
_FAR_DECADES = 2.0

Plan = TypeVar("Plan")


class Game:
    """The reduction that replaces each agent by its KKT conditions, which gives `conditions`.

    Those are the `original` model's own, a pair for each choice, one for each multiplier, and one
    without limits, which is an equation, for each dual variable. The multipliers are further
    variables: those of the limits, and then those of the logarithms, whose pairs are weighted. A
    point z holds the original variables x and then these.

    The objective of a `leader` stays in the conditions.
    """

    def __init__(self, original: Model, leader: Objective | None = None) -> None:
        assert original.tape is not None and original.agents is not None
        self.n = original.n
        self._leader = leader
        self._plans: dict[Hashable, Any] = {}
        optimality = OptimalityConditions(original.tape, original.agents, original.variables)
        self.influence = optimality.influence
        self.chosen = optimality.chosen
        self.holders = optimality.holders
        self._enforced = optimality.enforced
        self._adopt(original, optimality)
        sides = [*map(optimality.lifted, self._written()), optimality.gradient]
        self._tape, columns = optimality.tape.serving(*sides)
        self._patterns = [side.in_columns(columns) for side in sides]
        """Those of the `_written` rows and the gradient, in the columns of `conditions`."""
        self._dual_pairs = self._pairs_of_duals() if len(self.agents.duals) else None
        self._assemble(self._tape)

    def refilled(self, original: Model) -> "Game | None":
        """Return the game of a model that differs from this one's only in its numbers.

        Its conditions have the same patterns, and it shares all plans. It is None if the numbers
        call for other conditions, as when an exponent is 2 no longer, or if there is a leader.
        """
        assert original.tape is not None and original.agents is not None
        if self._leader is not None:
            return None
        optimality = self._optimality.refilled(original.tape, original.agents, original.variables)
        if optimality is None:
            return None
        other = copy(self)
        other._adopt(original, optimality)
        arguments = optimality.tape.arguments[self._tape.sources]
        arguments = self._tape.arguments.with_numbers(arguments.matrix.data, arguments.constant)
        other._assemble(self._tape.with_arguments(arguments))
        derived = other.conditions.pairs.second.matrix
        return other if csr.has_same_pattern(derived, self.conditions.pairs.second.matrix) else None

    def planned(self, make: Callable[..., Plan], *details: Hashable) -> Plan:
        """Return `make(self, *details)`, which must keep only what all refills have in common.

        The latest result of each `make` is kept, for this game and its refills.
        """
        latest = self._plans.get(make)
        if latest is None or latest[0] != details:
            latest = self._plans[make] = details, make(self, *details)
        return latest[1]

    def _adopt(self, original: Model, optimality: OptimalityConditions) -> None:
        assert original.agents is not None
        self.original = original
        self.agents = original.agents
        self._optimality = optimality
        self.multipliers = optimality.multipliers
        self.logarithms = optimality.logarithms
        self.rows = optimality.rows
        self._checked = original.constraints
        if len(self._enforced) < len(self.agents.holder):
            idle = _as_inequalities(self.agents.constraints.without(self._enforced))
            self._checked = self._checked.followed_by(idle)

    def _written(self) -> list[Affine]:
        """The rows that pass into the conditions as they are."""
        pairs = self.original.pairs
        leader = self._leader
        goal = Affine.empty(len(self.original.variables)) if leader is None else leader.row
        return [pairs.first, pairs.second, self._checked.body, self.rows, goal]

    def _assemble(self, tape: Tape) -> None:
        original = self.original
        leader = self._leader
        parts = [*self._written(), self._optimality.gradient]
        first, second, body, rows, goal, gradient = (
            pattern.with_numbers(part.matrix.data, part.constant)
            for pattern, part in zip(self._patterns, parts, strict=True)
        )
        self.gradient = gradient
        """Each choice's reduced gradient, in the columns of `conditions`."""
        checked = replace(self._checked, body=body)
        stated = self._defined_where_fixed(gradient, tape)
        # In a linear model, `substitution` eliminates the prices instead.
        if len(tape) and leader is None:
            stated = self._without_rivals(stated, checked, tape.n)
        derived = self._pairs(Affine.stack(stated, rows))
        if self._dual_pairs is not None:
            derived = derived.followed_by(self._dual_pairs)
        self.conditions = Model(
            self._variables(tape),
            replace(original.pairs, first=first, second=second).followed_by(derived),
            checked,
            tape if len(tape) or leader else None,
            leader and replace(leader, row=goal),
            derived=len(derived),
            duals=len(self.agents.duals),
            structures=original.structures,
        )

    def _variables(self, tape: Tape) -> Variables:
        declared = self.original.variables
        free = np.full(tape.n + len(tape) - self.n, np.inf)

        def name(j: int) -> str:
            if j >= tape.n:
                return tape.describe(j - tape.n)
            return declared.name(j) if j < self.n else self._multiplier_name(j)

        lower = declared.lower[: self.n]
        upper = declared.upper[: self.n]
        return Variables(np.concatenate([lower, -free]), np.concatenate([upper, free]), name)

    def _defined_where_fixed(self, gradient: Affine, tape: Tape) -> Affine:
        """Set to zero the gradient of each fixed choice at which it is undefined.

        A choice that its bounds fix may have no derivative, as a root at zero, and needs none.

        The others keep theirs, without which the matrix would lose its symmetry.
        """
        lower, upper = self.multipliers.lower, self.multipliers.upper
        is_fixed = (lower == upper)[self.chosen]
        if not (len(tape) and is_fixed.any()):
            return gradient
        z = np.random.default_rng(0).uniform(0.5, 1.0, tape.n)
        z[: self.n] = np.clip(z[: self.n], lower, upper)
        with np.errstate(all="ignore"):
            is_flawed = is_fixed & ~np.isfinite(gradient(tape.extend(z)))
        return gradient.times(np.where(is_flawed, 0.0, 1.0))

    def _without_rivals(self, gradient: Affine, constraints: Constraints, n: int) -> Affine:
        linear = (constraints.is_equation & ~constraints.body.reaches(n)).nonzero()[0]
        if not linear.size:
            return gradient
        owner = np.append(self.agents.owner, np.full(gradient.matrix.shape[1] - self.n, -1))
        equations = constraints.body[linear].minus(constraints.lower[linear])
        return without_rivals(gradient, owner[self.chosen], owner, equations)

    def _pairs(self, second: Affine) -> Complementarities:
        chosen = self.chosen
        multipliers = self.multipliers
        weights = self.logarithms.weights
        own = np.concatenate([chosen, self.n + np.arange(len(self.rows))])

        def name(k: int) -> str:
            if k >= len(chosen):
                return self._row_name(k - len(chosen))
            agent = self.agents.name(int(self.agents.owner[chosen[k]]))
            return f"{agent}'s choice of {self.original.variables.name(int(chosen[k]))}"

        return Complementarities(
            Affine.of_columns(own, second.matrix.shape[1]),
            second,
            np.concatenate([multipliers.lower[chosen], multipliers.sign_bounds, 0.0 * weights]),
            np.concatenate([multipliers.upper[chosen], np.full(len(self.rows), np.inf)]),
            np.concatenate([np.zeros(len(own) - len(weights)), weights]),
            name,
        )

    def _pairs_of_duals(self) -> Complementarities:
        variables = self.agents.duals.variables
        tape = self._tape
        equations = self._optimality.dual_equations(self.senses()).widened(tape.n, len(tape))
        free = np.full(len(variables), np.inf)
        name = self.original.variables.name
        return Complementarities(
            Affine.of_columns(variables, tape.n + len(tape)),
            equations,
            -free,
            free,
            np.zeros(len(variables)),
            lambda k: f"the dual variable {name(int(variables[k]))}",
        )

    def _multiplier_name(self, j: int) -> str:
        """Name column j after a dual variable, if it is that variable or its negative."""
        if self._dual_pairs is not None:
            definitions = self._dual_pairs.second
            entries = np.flatnonzero(definitions.matrix.indices == j)
            rows = definitions.matrix.indptr.searchsorted(entries, side="right") - 1
            if entries.size and definitions.lengths[rows[0]] == 2:
                name = self.original.variables.name(int(self.agents.duals.variables[rows[0]]))
                return name if definitions.matrix.data[entries[0]] < 0 else f"-{name}"
        return f"the multiplier of {self._row_name(j - self.n)}"

    def _row_name(self, k: int) -> str:
        if k < len(self.multipliers):
            return self.multipliers.limits.name(int(self.multipliers.sources[k]))
        return self.logarithms.name(k - len(self.multipliers))

    @property
    def has_nonlinear_constraints(self) -> bool:
        return bool(self.multipliers.rows.reaches(self.n).any())

    @property
    def absorbed(self) -> Indices:
        """The agents' constraints that have become bounds."""
        return self._enforced[self.multipliers.is_bound[: len(self._enforced)]]

    @property
    def has_dual_variable(self) -> Mask:
        """For each multiplier of a limit, whether a dual variable gives its value."""
        is_priced = np.zeros(len(self.multipliers.limits.body), dtype=bool)
        is_priced[: len(self._enforced)] = np.isin(self._enforced, self.agents.duals.constraints)
        return is_priced[self.multipliers.sources]

    def senses(self) -> Vector:
        """The sense of each constraint's agent; for a shared one, of the first that it binds."""
        agents = self.agents
        holder = self.agents.holder.copy()
        shared = np.flatnonzero(holder == len(agents.objectives))
        if shared.size:
            rows = agents.constraints.body[shared].matrix
            involved = self.original.involved(absolute(rows))
            bound = agents.owner[involved.indices]
            np.minimum.at(holder, shared[csr.entry_rows(involved)[bound >= 0]], bound[bound >= 0])
        return np.append(agents.senses, agents.senses[0])[holder]

    def apply(self, x: Vector, duals: Vector | None = None) -> Vector:
        """Extend x to a point z, with the multipliers that the duals give, or else with guesses.

        `duals` are those of the agents' constraints, as in a `Solution`. A dual variable's value
        overrides them, and a guess too unless it is zero.
        """
        if duals is None:
            multipliers = self._guessed_multipliers(x)
        else:
            multipliers = self.multipliers.from_duals(duals[self._enforced])
        if self._dual_pairs is not None:
            given = self._multipliers_in(x)
            is_given = given != 0 if duals is None else self.has_dual_variable
            multipliers = np.where(is_given, given, multipliers)
        of_logarithms = self.logarithms.weights
        if of_logarithms.size:
            with np.errstate(all="ignore"):
                of_logarithms = self.logarithms.derivatives(self.original.extend(x))
        return np.concatenate([x, multipliers, of_logarithms])

    def _multipliers_in(self, x: Vector) -> Vector:
        """The multipliers that the dual variables give, and zero for the others."""
        named = self.agents.duals
        # The last entry takes those whose constraint is not in force.
        values = np.zeros(len(self.agents.holder) + 1)
        values[named.constraints] = x[named.variables]
        return self.multipliers.from_duals((self.senses() * values[:-1])[self._enforced])

    def _guessed_multipliers(self, x: Vector) -> Vector:
        """Guess 0 for a linear constraint, and for any other g, 1, or |∇f| / |∇g| if far from 1.

        The scale of an objective f, such as a CES function with a large exponent, may be 1e±10.
        """
        count = len(self.multipliers)
        tape = self.conditions.tape
        guesses = self.conditions.guess()[self.n :][:count]
        if tape is None or not guesses.any():
            return guesses
        with np.errstate(all="ignore"):
            point = tape.extend(np.append(x, np.zeros(tape.n - self.n)))
            jacobian = tape.jacobian(point).of(self.gradient.matrix)
            normals = csr.take_columns(jacobian, slice(self.n, self.n + count))
            normals = absolute(normals)
            squares = np.bincount(normals.indices, normals.data**2, count)
            ratios = csr.transposed_times(normals, np.abs(self.gradient(point))) / squares
            decades = np.abs(np.log10(ratios))
        return guesses * np.where(np.isfinite(decades) & (decades > _FAR_DECADES), ratios, 1.0)

    def invert(self, z: Vector) -> Vector:
        return z[: self.n]

    def duals(self, z: Vector, tol: float) -> tuple[Vector, Vector]:
        """Return the duals of the agents' constraints and of the bounds, as in a `Solution`."""
        point = self.conditions.extend(z)
        gradient, noise = np.zeros((2, self.n))
        gradient[self.chosen] = self.gradient(point)
        noise[self.chosen] = tol * (1.0 + self.gradient.size(point))
        duals = np.zeros(len(self.agents.holder))
        x = z[: self.n]
        multipliers = z[self.n :]
        duals[self._enforced], costs = self.multipliers.duals(multipliers, gradient, x, noise)
        return duals, costs


def with_objective_as_agent(model: Model) -> Model:
    """A program as a game of one agent, who chooses everything under all the constraints."""
    objective = model.objective
    limits = model.constraints
    assert isinstance(objective, Objective)
    owner, holder = (np.zeros(count, np.intp) for count in (model.n, len(limits.body)))
    sense = np.array([objective.sense])
    agent = Agents(objective.row, owner, limits, holder, lambda _: objective.name, sense)
    return replace(model, constraints=limits[holder[:0]], objective=None, agents=agent)


def _as_inequalities(constraints: Constraints) -> Constraints:
    """Split each constraint into its lower and its upper limit.

    An equation would determine a variable, where these are only to be checked.
    """
    free = np.full(len(constraints.body), np.inf)
    return replace(constraints, upper=free).followed_by(replace(constraints, lower=-free))
