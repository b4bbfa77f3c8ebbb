"""`Reading`: a Pyomo model as a `Model`, and the components behind its columns and rows."""

from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.diagnosis.refusals import unless_refused
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.adapter import Adapter, Released
from wlcp_plugin.model.findings import Syntax
from wlcp_plugin.model.model import FixedSides, Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.records import Agents, Complementarities, Constraints, Objective
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.pyomo.reading.components import Components, owners, with_ticks
from wlcp_plugin.pyomo.reading.constants import Constants
from wlcp_plugin.pyomo.reading.constraints import ConstraintTable, PlayerTable
from wlcp_plugin.pyomo.reading.duals import dual_variables
from wlcp_plugin.pyomo.reading.expressions import Reader, is_defined
from wlcp_plugin.pyomo.reading.messages import quote
from wlcp_plugin.pyomo.reading.pairs import PairTable
from wlcp_plugin.pyomo.reading.refill import Refill
from wlcp_plugin.pyomo.reading.variables import Declarations

SYNTAX = Syntax(
    warm_start="Set its variables and pass warmstart=True.",
    bounded_pair="complements(inequality({lower}, {name}, {upper}), {condition})",
    priced_inequality="complements(multiplier >= 0, <the inequality of {name}>)",
)
_ADVICE_FOR_BLOCKS = (
    " Or, if a Block stands for a player or a follower, declare it as a wlcp_plugin.pyomo.Agent, "
    "which optimises its own objective. A leader's objective stays outside the agents."
)


class Reading:
    """Reads a block into `model`, whose columns are `variables` and whose duals are `constraints`.

    `tick` is called between components, and may raise to end the reading. Unless `pins` is off, an
    equilibrium takes a variable with equal bounds as fixed. `given` and `inputs` are for
    `Constants`. The pairs whose ids are `omitted` are not read.
    """

    def __init__(
        self,
        block: Any,
        tick: Callable[[], None] = lambda: None,
        pins: bool = True,
        given: Mapping[int, Any] | None = None,
        omitted: Container[int] = (),
        inputs: Container[int] = (),
    ) -> None:
        self.block = block
        self._given = given
        self._inputs = inputs
        self.again = partial(Reading, block, tick, False, omitted=omitted)
        """Reads the block again, with the variables whose bounds are equal as unknowns."""
        with PauseGC():
            components = Components(block)
            has_conditions = bool(components.pairs or components.players)
            self._is_equilibrium = has_conditions or not components.objectives
            if omitted:
                components.pairs = [pair for pair in components.pairs if id(pair) not in omitted]
            self.model = self._read(components, tick, pins and self._is_equilibrium, given)
            # Only nonlinear equations can show that an objective without pairs is a placeholder.
            is_late = not (self._is_equilibrium or self.model.is_program)
            if pins and is_late and self.declared.have_equal_bounds():
                self._is_equilibrium = True
                self.model = self._read(components, tick, True, given)

    def _read(
        self,
        components: Components,
        tick: Callable[[], None],
        pins: bool,
        given: Mapping[int, Any] | None,
    ) -> Model:
        duals = dual_variables(components)
        chosen = owners(components.players, duals)
        self.reader = reader = Reader(pins, chosen | duals, self._inputs, given)
        self.pairs = PairTable(reader)
        self.limits = ConstraintTable(reader)
        self.players = PlayerTable(reader, components, chosen, duals, tick)
        for pairs in with_ticks(components.pairs, tick):
            self.pairs.read(pairs)
        for constraints in with_ticks(components.constraints, tick):
            self.limits.read(constraints)
        for pair, inequality in self.pairs.side_conditions:
            self.limits.read_side(pair, inequality)
        self._objective_rows = [reader.cost_row(o) for o in components.objectives]
        rows, tape = self._finish()
        self.variables = list(reader.variables)
        self.pinned = reader.constants.pinned
        self.constraints = (self.players.constraints if components.players else self.limits).owners
        self.conditions = len(components.pairs) + len(components.constraints)
        self.conditions += len(self.players.constraints.owners)
        self.declared = Declarations(self.variables, reader.constants)
        return self.assemble(rows, tape)

    def _finish(self) -> tuple[Affine, Tape]:
        rows, tape = self.reader.finish()
        self._rows = rows
        self._refill: Refill | None = None
        self.objective_row = self._objective_row(rows)
        return rows, tape

    @property
    def adapter(self) -> "PyomoAdapter":
        return PyomoAdapter(self, self._given)

    def refilled(self) -> Model | None:
        """The model with the numbers that a `ParameterMap` has moved to, and the present start.

        It shares the sparsity patterns of `model`, which stays as it was read, and each part of it
        whose numbers are the same. The result is None if a pattern would change or data would be
        refused, which calls for `reassemble`.
        """
        if self._refill is None:
            self._refill = Refill(self, self._rows)
        return self._refill(self)

    def reassemble(self) -> None:
        """Build `model` anew from the numbers that a `ParameterMap` has moved to."""
        self.model = self.assemble(*self._finish())

    def parts(
        self, rows: Affine
    ) -> tuple[Complementarities, Constraints, Objective | None, Agents | None]:
        """The model's components, as some of the reader's rows."""
        objective = self._objective(rows)
        pairs = self.pairs.to_pairs(rows)
        constraints = self.limits.to_constraints(rows)
        return pairs, constraints, objective, self.players.to_agents(rows)

    def assemble(self, rows: Affine, tape: Tape) -> Model:
        """Build the `Model` from the rows and the tape, with no second look at the expressions."""
        pairs, constraints, objective, agents = self.parts(rows)
        candidates, may_be_own, is_surely_own = self.pairs.with_fixed_side(pairs)

        model = Model(
            self.declared.variables(tape),
            pairs,
            constraints,
            tape,
            objective,
            agents,
            FixedSides(candidates, may_be_own, is_surely_own),
            SYNTAX,
        )
        needed = [] if agents is None else [agents.objectives, agents.constraints.body]
        if objective is not None and model.is_program:
            needed.append(self.reader.require_numbers(objective.row, self.objective_row))
        self.require_defined(model, candidates, constraints.body, *needed)
        return model

    def require_defined(self, model: Model, dropped: Indices, *others: Affine) -> None:
        """Refuse undefined data in the pairs that are not dropped, and in the other rows' terms."""
        assert model.tape is not None
        self.pairs.require_numbers(model.pairs, ignored=dropped)
        if not is_defined(model.tape.arguments):
            kept = model.pairs.without(dropped)
            self._require_defined_arguments(model.tape, kept.first, kept.second, *others)

    def pinned_costs(self, x: Vector, duals: Vector | None) -> list[tuple[Any, float]]:
        """Each pinned variable of a program, and its reduced cost in the objective's own sense.

        That is the slope of the Lagrangian, in a reading that keeps those variables.
        """
        other = self.again()
        model = other.model
        if duals is None or not isinstance(model.objective, Objective):
            return [(variable, 0.0) for variable, _ in self.pinned]
        assert model.tape is not None
        values = dict(zip(map(id, self.variables), x.tolist(), strict=True))
        values |= {id(variable): value for variable, value in self.pinned}
        point = model.extend(np.array([values.get(id(v), 0.0) for v in other.variables]))
        of_rows = dict(zip(map(id, self.constraints), duals.tolist(), strict=True))
        multipliers = np.array([of_rows.get(id(row), 0.0) for row in other.constraints])
        weights = model.objective.row.matrix.toarray().ravel()
        weights -= multipliers @ model.constraints.body.matrix
        slopes = model.objective.sense * model.tape.adjoints(point, weights)[: model.n] + 0.0
        costs = dict(zip(map(id, other.variables), slopes.tolist(), strict=True))
        return [(variable, costs.get(id(variable), 0.0)) for variable, _ in self.pinned]

    def _objective_row(self, rows: Affine) -> Indices:
        """Return the row of the one objective that is not constant, or else of the first."""
        real = [row for row in self._objective_rows if rows.lengths[row]]
        if len(real) > 1:
            names = listing(real, lambda row: self.reader.owners[row].name)
            blocks = {id(self.reader.owners[row].parent_block()) for row in real}
            advice = _ADVICE_FOR_BLOCKS if len(blocks) > 1 else ""
            raise ModelError(
                f"The model has several objectives: {names}. Deactivate all but one.{advice}"
            )
        return np.array((real or self._objective_rows)[:1], dtype=np.intp)

    def _objective(self, rows: Affine) -> Objective | None:
        row = self._objective_row(rows)
        if not row.size:
            return None
        owner = self.reader.owners[row[0]]
        nodes = self.reader.nodes
        sense = float(owner.sense)
        is_placeholder = self._is_equilibrium
        return Objective(rows[row], owner.name, sense, lambda k: quote(nodes[k]), is_placeholder)

    def _require_defined_arguments(self, tape: Tape, *served: Affine) -> None:
        """Refuse undefined data in the operations that these rows need.

        An infinite constant is allowed, since a comparison may be with infinity.
        """
        finite = Affine(tape.arguments.matrix, np.clip(tape.arguments.constant, -1.0, 1.0))
        if undefined_rows(finite).any():
            is_idle = np.ones(len(tape), dtype=bool)
            is_idle[tape.serving(*served)[1][tape.n :] - tape.n] = False
            ignored = np.flatnonzero(np.repeat(is_idle, tape.counts))
            self.reader.require_numbers(finite, tape.sources, ignored)


class PyomoAdapter(Adapter):
    """Answers the solver's questions on a reading, at the `given` values of its inputs."""

    def __init__(self, reading: Reading, given: Mapping[int, Any] | None) -> None:
        self._reading = reading
        self._given = given

    def require_defined(self, model: Model, dropped: Indices, *others: Affine) -> None:
        self._reading.require_defined(model, dropped, *others)

    def opposite_side(self, pair: int, variable: int, has_lower: bool) -> str:
        return self._reading.pairs.opposite_side(pair, self._reading.variables[variable], has_lower)

    def with_equal_bounds_as_unknowns(self) -> Model | None:
        if not self._reading.pinned:
            return None
        other = unless_refused(self._reading.again, given=self._given)
        return None if other is None else other.model

    def with_fixed_as_unknowns(self, pairs: Indices | None) -> Released | None:
        reading = self._reading
        pinned = [variable for variable, _ in reading.pinned]
        if pairs is None:
            wanted = [v for v in reading.block.model().component_data_objects(Var) if v.fixed]
            wanted += pinned
        else:
            wanted = [reading.pairs.fixed_variable(reading.pairs.owners[k]) for k in pairs]
        constants = Constants(True, (), (), self._given or {})
        levels = {id(v): constants.of_variable(v) for v in (*wanted, *pinned)}
        nonzero = {id(variable) for variable in wanted if levels[id(variable)]}
        if pairs is not None and not nonzero:
            return None
        other = unless_refused(reading.again, given=self._given, inputs=nonzero)
        if other is None:
            return None
        variables = other.model.variables
        initial = np.array([levels.get(key) for key in variables.keys], dtype=np.float64)
        column = {key: j for j, key in enumerate(variables.keys) if key in nonzero}
        columns = np.array([column.get(id(variable), -1) for variable in wanted], dtype=np.intp)
        return Released(
            replace(other.model, variables=replace(variables, initial=initial)), columns
        )
