"""`Formulation`: a model of a known kind, after the reductions that every attempt shares."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.formulation.agents.curvature import Curvature
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.fixed import has_variable_alone, with_unused_held
from wlcp_plugin.formulation.forms import Form, Forms
from wlcp_plugin.formulation.redundancy import without_surplus
from wlcp_plugin.model.adapter import Adapter
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective, Variables
from wlcp_plugin.model.residuals import failing_pairs
from wlcp_plugin.model.structure import Structure

# A dropped pair that the others imply carries the errors of them all.
_DROPPED_SLACK = 100.0


def varying_objective(source: Model) -> Objective | None:
    """Return the objective, or None if equations x == number fix it, as they do a dummy."""
    objective = source.objective
    limits = source.constraints
    if not isinstance(objective, Objective):
        return None
    constants = limits.body.bare()[0][limits.is_equation]
    variables = np.flatnonzero(source.variables_in(objective.row))
    return None if np.isin(variables, constants).all() else objective


def without_pairs(
    stated: Model, dropped: Indices, declared: Variables, used: Mask, keeps_tape: bool
) -> Model:
    """Remove the dropped pairs, and give equal bounds to the variables that are not `used`."""
    model = replace(stated, pairs=stated.pairs.without(dropped))
    model = with_unused_held(model, declared, used)
    return model if keeps_tape else model.simplified()


class ModelKind(Enum):
    """What a model asks for, which decides how it is solved."""

    convex_program = auto()
    """Linear constraints, and an objective of convex quadratics and weighted logarithms."""
    equilibrium = auto()
    """A pair or an equation for each variable, once agents have become optimality conditions."""
    leader = auto()
    """Any other objective that has a choice. All its constraints and bounds are enforced."""


@dataclass(eq=False)
class Formulation:
    """`formulation.classification` makes one from a model that an adapter has read."""

    kind: ModelKind
    source: Model
    """The model as it was read."""
    adapter: Adapter
    model: Model
    """What is to be solved: with agents' optimality conditions, and without the dropped pairs."""
    with_dropped_pairs: Model
    """The same before any pair is dropped."""
    used: Mask
    """The source's variables that something determines."""
    dropped: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """The pairs that drop out because their variable is fixed."""
    game: Game | None = None
    near: Vector | None = None
    """A point near the solution, which shows what is redundant. By default, the initial values."""
    budget: Budget = field(default_factory=Budget)
    """It limits the search for redundant equations."""
    reason: str = ""
    """For a leader, a sentence on why the model is of neither other kind."""
    redundant: tuple[int, ...] | None = None
    """What an earlier formulation of the same form set aside to become square, if there was one."""
    had_time: bool = True
    """False if the budget ran out, so that any equations may have been set aside."""
    forms: Forms = field(default_factory=Forms)
    product_rows: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """For each pair that a product with the value zero has become, the source's constraint."""

    @property
    def is_program(self) -> bool:
        return self.kind is ModelKind.convex_program

    @property
    def has_leader(self) -> bool:
        return self.kind is ModelKind.leader

    @property
    def objective(self) -> Objective:
        """The leader's objective, over the source's columns."""
        assert isinstance(self.source.objective, Objective)
        return self.source.objective

    @cached_property
    def integers(self) -> Indices:
        """The leader's integer variables."""
        return np.array([j for j in self.source.variables.integers if self.used[j]], np.intp)

    @property
    def is_nonlinear(self) -> bool:
        return self.model.tape is not None

    @property
    def is_linear_without_weights(self) -> bool:
        """Whether the solutions are a union of polyhedra, which a leader can search completely."""
        return not (self.is_nonlinear or self.model.pairs.weights.any())

    @cached_property
    def idle_objective(self) -> Objective | None:
        """The objective of a model that is no program, unless it is constant.

        It is idle while the model is solved as an equilibrium, and matters only if that has several
        solutions.
        """
        return None if self.source.is_program else varying_objective(self.source)

    @property
    def kept(self) -> Indices:
        """For each pair of `model`, its number in `with_dropped_pairs`, and in the source."""
        return np.delete(np.arange(len(self.with_dropped_pairs.pairs)), self.dropped)

    @property
    def kept_without_variable(self) -> Indices:
        """The pairs of `model` that read as a fixed variable's, and stay only to make it square."""
        fixed = self.source.fixed_sides
        if fixed is None or len(fixed.numbers) == len(self.dropped):
            return self.dropped[:0]
        kept = np.flatnonzero(np.isin(self.kept, fixed.numbers[fixed.may_be_own]))
        return kept[~has_variable_alone(self.model.pairs[kept])]

    def failing_dropped_pairs(self, z: Vector, tol: float) -> Indices:
        """Return the dropped pairs that do not hold at z, a point of `model`."""
        if not self.dropped.size:
            return self.dropped
        stated = self.with_dropped_pairs
        # If only these pairs are nonlinear, `model` lacks their columns.
        model = self.model if self.model.tape is stated.tape else stated
        return self.dropped[
            failing_pairs(stated.pairs[self.dropped], model, z, _DROPPED_SLACK * tol)
        ]

    @property
    def has_duals(self) -> bool:
        """Whether a solution has duals, as those of agents and of smooth programs do.

        An equilibrium has none, since its prices are among its variables.
        """
        has_pairs = len(self.with_dropped_pairs.pairs) > 0
        if self.has_leader:
            return self.game is not None or not (has_pairs or self.integers.size)
        is_equilibrium = has_pairs or self.is_nonlinear
        if isinstance(self.source.objective, Objective) and not self.source.is_program:
            is_equilibrium = is_equilibrium or self.source.objective.row.lengths[0]
        return self.game is not None or not is_equilibrium

    @property
    def is_program_with_products(self) -> bool:
        """Whether all its pairs come from products. Its optimum may then have duals, or may not."""
        has_own_pairs = len(self.source.pairs) > 0 or self.game is not None
        return self.product_rows.size > 0 and not (has_own_pairs or self.integers.size)

    def senses(self) -> tuple[Vector, Vector]:
        """The objective sense, ±1, of the owner of each constraint and of each variable.

        A shared constraint has that of the first agent in it, and a variable without an owner 0.
        """
        game = self.game
        if game is None:
            sense = getattr(self.source.objective, "sense", 1.0)
            return np.full(len(self.source.constraints.body), sense), np.full(self.source.n, sense)
        return game.senses(), np.append(game.agents.senses, 0.0)[game.agents.owner]

    def initial_point(self) -> Vector | None:
        """The initial values, with a guess for each that is missing. None if all are."""
        values = self.source.variables.initial
        if values is None:
            return None
        known = np.isfinite(values) & self.used
        if not known.any():
            return None
        if known.all():
            return values.copy()
        return np.where(known, values, self.model.guess()[: len(values)])

    def with_multipliers(self, x: Vector | None) -> Vector | None:
        """A point of `model`: x, followed in a game by a guess for each multiplier."""
        return x if x is None or self.game is None else self.game.apply(x)

    @property
    def indifferent(self) -> Mask:
        """The variables that may take any of several values, since all their coefficients are 0."""
        stated = self.with_dropped_pairs
        dropped = stated.pairs[self.dropped]
        n = self.source.n
        declared = self.source.variables
        is_in_dropped_pair = stated.variables_in(dropped.first, dropped.second)[:n]
        return ~self.used & ~is_in_dropped_pair & (declared.lower[:n] < declared.upper[:n])

    @property
    def unchosen(self) -> Mask:
        """The variables that the modeller's conditions determine: neither choices nor duals."""
        if self.game is None:
            return self.used
        unchosen = self.used & (self.game.agents.owner < 0)
        unchosen[self.game.agents.duals.variables] = False
        return unchosen

    @property
    def square(self) -> Model:
        """The equilibrium with any equations too many set aside. Raises its `imbalance`, if any."""
        model, error = self._nearest_square
        if error is not None:
            raise error
        return model

    @property
    def imbalance(self) -> ModelError | None:
        """The refusal of an equilibrium that has too few conditions, or too many."""
        return self._nearest_square[1]

    @cached_property
    def _nearest_square(self) -> tuple[Model, ModelError | None]:
        """The model with its redundant equations set aside, and the error if it is not square."""
        model = self.model
        game = self.game
        if self.redundant is not None:
            return replace(model, redundant=self.redundant), None
        if game is not None:
            error = refusals.underdetermined(model, Structure.of(model), self.unchosen)
            if error is not None:
                return model, error
        near = self.with_multipliers(self.initial_point() if self.near is None else self.near)
        # At a solution, Walras's law may show only among pairs, which are not set aside at first.
        for x in (None,) if model.tape is None or near is None else (near, None):
            square = without_surplus(model, self.budget, x)
            structure = Structure.of(square)
            if structure.is_square:
                self.had_time = self.budget.seconds_left > 0
                return square, None
        if game is not None:
            return model, refusals.overdetermined(model, structure, self.unchosen, game.agents)
        return model, refusals.not_square(square, structure)

    @cached_property
    def curvature(self) -> Curvature | None:
        return None if self.game is None else Curvature(self.game)

    @cached_property
    def form_as_written(self) -> Form:
        """The form of an equilibrium's conditions as they were written."""
        return self.forms.of(self.square)

    def without_optimality(self) -> Model:
        """The pairs and constraints that the modeller of a game wrote."""
        assert self.game is not None
        original = self.game.original
        constraints = original.constraints.followed_by(self.game.agents.constraints)
        return replace(
            original, pairs=original.pairs.without(self.dropped), constraints=constraints
        )
