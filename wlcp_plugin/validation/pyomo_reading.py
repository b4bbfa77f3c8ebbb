"""A Pyomo model read a second time, with none of the solver's readers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core import expr
from pyomo.core.base.block import Block, BlockData
from pyomo.environ import Constraint, Objective, Var
from pyomo.mpec.complementarity import ComplementarityData

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.saturation import NEGLIGIBLE, UNDERFLOW, Derivatives
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Complementarities, Constraints, Model, Variables
from wlcp_plugin.validation.boxes import ClaimedBox, verified_pairing
from wlcp_plugin.validation.check import finite_or_zero
from wlcp_plugin.validation.graph import ONE, Evaluation, Graph, GraphBuilder, entries
from wlcp_plugin.validation.ours import AgentData, OurPyomoSolver, SharedConstraint, matched_members
from wlcp_plugin.validation.worker import Clock

NO_AGENT = -1
# Pyomo's mpec.* transformations restate a pair in components of these names, declared inside it.
_RESTATEMENTS = "bc bv c ccon ccon_l ccon_u complements e v ve expr1 expr2 expr3".split()  # noqa: SIM905


class ComponentLists:
    """The active `pairs`, `constraints`, `objectives` and `agents` in a block and below it."""

    def __init__(self, model: Any) -> None:
        self._model = model
        found = {id(model): model}
        _collect(model, found)
        # A Reference may lead into an agent that is deactivated.
        active = [item for item in found.values() if self._agent_or_model(item).active]
        self._blocks = [item for item in active if isinstance(item, BlockData)]
        self.agents = [block for block in self._blocks if isinstance(block, AgentData)]
        self._numbers = {id(agent): k for k, agent in enumerate(self.agents)}
        # A pair whose rule returned `Skip` has no sides.
        self.pairs = [block for block in self._blocks if hasattr(block, "_args")]
        self.constraints = [c for c in active if c.ctype is Constraint and c.body is not None]
        self.objectives = [item for item in active if item.ctype is Objective]

    def owner(self, item: Any) -> int:
        """Return the number of a component's agent, `NO_AGENT`, or `len(agents)` if it is
        shared."""
        if self.agents and isinstance(item.parent_component(), SharedConstraint):
            return len(self.agents)
        return self._numbers.get(id(self._agent_or_model(item)), NO_AGENT)

    def choosers(self) -> dict[int, int]:
        """Map the id of each variable that an agent declares or `chooses` to that agent's
        number."""
        found = {id(v): k for k, agent in enumerate(self.agents) for v in agent._chosen()}
        for block in self._blocks:
            owner = self.owner(block)
            if owner != NO_AGENT:
                for variable in block.component_objects(Var, descend_into=False):
                    if not variable.is_reference():
                        found |= dict.fromkeys(map(id, variable.values()), owner)
        return found

    def dual_variables(self) -> list[tuple[Any, int]]:
        """List each unfixed dual variable, with the place of its constraint or else -1."""
        if not self.agents:
            return []
        named = [declaration for agent in self.agents for declaration in agent._duals]
        for block in self._blocks:
            for component in block.component_objects(Constraint, descend_into=False):
                if isinstance(component, SharedConstraint) and component._dual:
                    named.append((component, component._dual[0]))
        places = {id(constraint): k for k, constraint in enumerate(self.constraints)}
        found: dict[int, tuple[Any, int]] = {}
        for declaration in named:
            for constraint, variable in matched_members(*declaration):
                if id(constraint) in places or id(variable) not in found:
                    found[id(variable)] = variable, places.get(id(constraint), -1)
        return [(variable, k) for variable, k in found.values() if not variable.fixed]

    def _agent_or_model(self, item: Any) -> Any:
        while not (item is None or item is self._model or isinstance(item, AgentData)):
            item = item.parent_block()
        return self._model if item is None else item


def _collect(block: Any, found: dict[int, Any]) -> None:
    """Add all that is active below the block. The keys are ids, as a Reference repeats members."""
    ignored = _RESTATEMENTS if isinstance(block, ComplementarityData) else ()
    for component in block.component_objects(active=True, descend_into=False):
        is_wanted = issubclass(component.ctype, Block | Constraint | Objective)
        for item in component.values() if is_wanted and component.local_name not in ignored else ():
            if item.active and id(item) not in found:
                found[id(item)] = item
                if isinstance(item, BlockData):
                    _collect(item, found)


class _Range(NamedTuple):
    """The condition lower <= body <= upper."""

    body: Any
    lower: float = -math.inf
    upper: float = math.inf


class Condition(NamedTuple):
    """A pair, lower <= body <= upper ⟂ second, or a constraint, whose `second` is None."""

    component: Any
    body: Any
    lower: float
    upper: float
    second: Any = None

    @property
    def name(self) -> str:
        is_side = self.second is None and hasattr(self.component, "_args")
        return f"the inequality of {self.component.name}" if is_side else self.component.name


class AgentProblem(NamedTuple):
    """One agent's problem in its own variables, with every other fixed.

    The graph's first row is the cost. The limits are those of its other rows, and then the bounds.
    """

    graph: Graph
    columns: Indices
    """The places of its variables in a point of the whole model."""
    lower: Vector
    upper: Vector


class NamedDuals(NamedTuple):
    """The dual variables."""

    columns: Indices
    rows: Indices
    """Each one's place among the `agent_constraints`, or -1 if its constraint is not in force."""
    senses: Vector
    """The factors that make them the multipliers of minimisations."""


class PyomoReading:
    """The second reading of a Pyomo model. A point has an entry for each of `variables`.

    The solver has accepted the model by then, so nothing here looks for malformed input. `dropped`
    are the pairs that, it says, drop out with a fixed variable. They are left out only if each has
    a side whose variables are all fixed, and enough conditions remain. Its `boxes`, by the id of
    their pair, are verified too.
    """

    def __init__(
        self,
        model: Any,
        tick: Callable[[], None],
        dropped: Iterable[Any] = (),
        boxes: Mapping[int, ClaimedBox] | None = None,
        has_leader: bool = False,
        bounds_as_limits: bool = False,
    ) -> None:
        components = ComponentLists(model)
        self._tick = tick
        self._builder = GraphBuilder()
        self.has_leader = has_leader
        self.agents = components.agents
        left_out = {id(pair): pair for pair in dropped if any(map(_is_fixed_side, pair._args))}
        self._pairs = [self._pair(pair) for pair in components.pairs if id(pair) not in left_out]
        self._read_constraints(components)
        self._read_costs(components)
        self._duals = components.dual_variables()
        self._read_rows()
        choosers = components.choosers() | {id(variable): NO_AGENT for variable, _ in self._duals}
        is_square = has_leader or self._has_enough_conditions(left_out.values(), choosers)
        if left_out and not is_square:
            self._pairs += map(self._pair, left_out.values())
            self._read_rows()
        self.chooser = np.array([choosers.get(id(v), NO_AGENT) for v in self.variables], np.intp)
        """Each variable's agent, as a position in `agents`, or `NO_AGENT`."""
        self._bounds = _limits(variable.bounds for variable in self.variables)
        self._weights = np.array([self._number(getattr(p[0], "weight", 0)) for p in self._pairs])
        self._ranges = _limits((pair.lower, pair.upper) for pair in self._pairs)
        self.is_smooth = not self._is_nonlinear[self._condition_rows].any()
        has_objective = self._incidence[self._cost_row].nnz > 0 and not has_leader
        # An objective is a placeholder too in a square system of nonlinear equations.
        self.is_program = has_objective and (self.is_smooth or not is_square)

        boxes = boxes or {}
        keys = [id(pair.component) for pair in self._pairs]
        claims = {k: boxes[key] for k, key in enumerate(keys) if key in boxes}
        labels = list(map(id, self.variables))
        self._pairing = verified_pairing(
            self._written(None), claims, labels, bounds_as_limits, self.chooser != NO_AGENT
        )

    def _read_constraints(self, components: ComponentLists) -> None:
        self.constraints = [
            Condition(constraint, *_bounded(constraint)) for constraint in components.constraints
        ]
        owners = list(map(components.owner, components.constraints))
        self.constraints += [c for pair in components.pairs for c in self._beside_equation(pair)]
        owners += [NO_AGENT] * (len(self.constraints) - len(owners))
        self._owners = np.array(owners, dtype=np.intp)
        self._constraint_limits = _limits((c.lower, c.upper) for c in self.constraints)

    def _read_costs(self, components: ComponentLists) -> None:
        """List what each agent minimises, and last what the model as a whole does."""
        costs = defaultdict(list)
        self._senses = np.ones(len(self.agents))
        for objective in components.objectives:
            cost = expr.ProductExpression((int(objective.sense), objective.expr))
            owner = components.owner(objective)
            costs[owner].append(cost)
            if owner != NO_AGENT:
                self._senses[owner] = int(objective.sense)
        # Among pairs or agents, an objective that is no leader's is a placeholder.
        if not self.has_leader and (components.pairs or self.agents):
            costs[NO_AGENT] = []
        self._costs = [expr.SumExpression(costs[k]) for k in (*range(len(self.agents)), NO_AGENT)]

    def _read_rows(self) -> None:
        """Make the graph of the first sides, the second sides, the constraints and the costs.

        The dual variables come last, as they are unknowns even if nothing else holds them.
        """
        rows = [pair.body for pair in self._pairs] + [pair.second for pair in self._pairs]
        rows += [constraint.body for constraint in self.constraints]
        self._condition_rows = np.arange(len(rows))
        self._constraint_rows = np.arange(2 * len(self._pairs), len(rows))
        self._agent_rows = len(rows) + np.arange(len(self.agents))
        self._cost_row = np.array([len(rows) + len(self.agents)])
        rows += [*self._costs, *(variable for variable, _ in self._duals)]
        graph = self._builder.finish([self._term(row) for row in rows])
        self._is_nonlinear = graph.degrees > 1
        linear = np.flatnonzero(~self._is_nonlinear)
        nonlinear = np.flatnonzero(self._is_nonlinear)
        at_zero = graph.evaluate(np.zeros(len(graph.columns)))
        coefficients = _spread(graph.jacobian(at_zero, linear), ~self._is_nonlinear)
        incidence = _spread(graph.incidence(nonlinear), self._is_nonlinear) + (coefficients != 0)
        is_used = incidence.sum(axis=0) > 0
        graph.keep_columns(is_used)
        self.variables = [self._builder.variables[leaf] for leaf in graph.columns.tolist()]
        self._incidence = incidence[:, is_used]
        constants = np.where(self._is_nonlinear, 0.0, graph.values(at_zero)[:, 0])
        self._linear_rows = Affine(coefficients[:, is_used], constants)
        self._graph = graph
        self._evaluate_bytes = lru_cache(2)(lambda key: graph.evaluate(np.frombuffer(key)))

    def _term(self, expression: Any) -> tuple[float, int]:
        self._tick()
        return self._builder.read(expression)

    def _number(self, expression: Any) -> float:
        return self._builder.constant_of(self._term(expression))

    def _has_enough_conditions(self, left_out: Iterable[Any], choosers: dict[int, int]) -> bool:
        """Tell whether a pair or an equation was read for each variable that no agent chooses.

        A variable that is by itself a side of a pair that is left out needs one too.
        """
        alone = [v for pair in left_out for side in pair._args for v in _lone_variable(side)]
        unknowns = {id(v) for v in (*self.variables, *alone) if not _is_fixed(v)} - choosers.keys()
        is_equation = np.equal(*self._constraint_limits) & (self._owners == NO_AGENT)
        return len(self._pairs) + is_equation.sum() >= len(unknowns)

    def _pair(self, pair: Any) -> Condition:
        """Read any of the ways to write a pair."""
        for side in pair._args:
            if isinstance(side, expr.EqualityExpression):
                return Condition(pair, *_Range(0.0), _difference(*side.args))
        left, right = pair._args
        one = self._range(left)
        other = self._range(right)
        if one is not None and other is not None:
            if other.lower == -math.inf and other.upper == math.inf:
                one, other = other, one
            # The second side is positive at the first one's lower limit, and negative at its upper.
            ends = (other.upper, other.body) if other.lower == -math.inf else other[:2]
            second = _difference(*(ends[::-1] if one.lower == -math.inf else ends))
            return Condition(pair, *one, second)
        if one is not None:
            return Condition(pair, *one, right)
        if other is not None:
            return Condition(pair, *other, left)
        is_variable = hasattr(left, "is_variable_type") and left.is_variable_type()
        variable, free = (left, right) if is_variable else (right, left)
        return Condition(pair, *_range_of(variable, *variable.bounds), free)

    def _beside_equation(self, pair: Any) -> list[Condition]:
        """Return the inequality of `complements(a == b, x >= 0)`, unless x is fixed."""
        if not any(isinstance(side, expr.EqualityExpression) for side in pair._args):
            return []
        relations = expr.InequalityExpression, expr.RangedExpression
        sides = [side for side in pair._args if isinstance(side, relations)]
        ranges = [self._range(side) for side in sides if not _is_fixed_side(side)]
        return [Condition(pair, *found) for found in ranges if found]

    def _range(self, side: Any) -> _Range | None:
        """Read a side of a pair as a range, or return None if it is no inequality."""
        if isinstance(side, bool | np.bool_):  # Python has already compared two numbers.
            return _Range(1.0 if side else -1.0, lower=0.0)
        if isinstance(side, expr.RangedExpression):
            lower, body, upper = side.args
            return _range_of(body, self._number(lower), self._number(upper))
        if not isinstance(side, expr.InequalityExpression):
            return None
        smaller, larger = side.args
        low = self._term(smaller)
        high = self._term(larger)
        if self._builder.constant_of(high) - self._builder.constant_of(low) == math.inf:
            return _Range(0.0)
        if high[1] == ONE and expr.is_potentially_variable(smaller):
            return _Range(smaller, upper=high[0])
        if low[1] == ONE:
            return _Range(larger, lower=low[0])
        return _Range(_difference(larger, smaller), lower=0.0)

    def pairs(self) -> Iterator[Condition]:
        """Yield the pairs that hold in a solution, with any bounds that are their limits."""
        pairing = self._pairing
        for k, pair in enumerate(self._pairs):
            if pairing.order[k] != k:
                second = _difference(pair.body, float(pairing.offsets[k]))
                pair = pair._replace(body=pair.second, second=second)
            yield pair._replace(lower=float(pairing.lower[k]), upper=float(pairing.upper[k]))

    def occurrences(self, is_included: Mask) -> Indices:
        """Count each variable's sides and bodies, among these of the pairs and the constraints."""
        rows = np.append(is_included[: len(self._pairs)], is_included)
        return self._incidence[np.flatnonzero(rows)].sum(axis=0)

    def have_unfixed_variables(self) -> Mask:
        """Tell which of the pairs and then the constraints have a variable that is not fixed."""
        count = len(self._pairs)
        is_unfixed = np.array([not variable.fixed for variable in self.variables], dtype=bool)
        found = self._incidence[self._condition_rows] @ is_unfixed
        found[count : 2 * count] |= found[:count]
        return found[count:]

    def conditions(self, x: Vector | None) -> Model:
        """Linearise the conditions at x. With no x, return linear conditions that they imply."""
        written = self._written(x)
        pairs = self._pairing.apply(written.pairs)
        if x is not None:
            return replace(written, pairs=pairs)
        # A nonlinear expression is read as 0, within limits that 0 satisfies. What its pair says
        # about the other side's limits and sign still holds.
        in_first, in_second = np.split(self._is_nonlinear[self._pairing.order], 2)
        ranges = np.array([pairs.lower, pairs.upper])
        lower, upper = np.where(in_first & np.isfinite(ranges), 0.0, ranges)
        second = pairs.second.minus(np.where(in_second, pairs.second.constant, 0.0))
        weights = np.where(in_first | in_second, 0.0, pairs.weights)
        pairs = replace(pairs, second=second, lower=lower, upper=upper, weights=weights)
        in_body = self._is_nonlinear[self._constraint_rows]
        lower, upper = np.where(in_body, [[-np.inf], [np.inf]], self._constraint_limits)
        constraints = replace(written.constraints, lower=lower, upper=upper)
        return Model(written.variables, pairs, constraints)

    def _written(self, x: Vector | None) -> Model:
        count = len(self._pairs)
        rows = self._expansions(self._condition_rows, x)
        first, second, body = (rows[k] for k in np.split(self._condition_rows, [count, 2 * count]))
        lower, upper = self._ranges
        pairs = Complementarities(
            first, second, lower, upper, self._weights, lambda k: self._pairs[k].name
        )
        lower, upper = self._constraint_limits
        constraints = Constraints(body, lower, upper, lambda k: self.constraints[k].name)
        variables = Variables(self._bounds[0], self._bounds[1], lambda j: self.variables[j].name)
        return Model(variables, pairs, constraints)

    def derivatives(self, x: Vector) -> tuple[Derivatives, Mask]:
        """Return what rounding leaves of the conditions' Jacobian, and which rows are nonlinear."""
        rows = np.append(self._pairing.order, self._constraint_rows)
        jacobian, _, saturated, sizes = self._graph.rounding(self._evaluate(x), rows)
        jacobian = Affine(jacobian, sizes).matrix
        jacobian.data[~np.isfinite(jacobian.data)] = 0.0
        jacobian.eliminate_zeros()
        is_price = (self.chooser == NO_AGENT) & (x != 0) & bool(self.agents)
        return Derivatives.of(jacobian, saturated, sizes, x, is_price), self._is_nonlinear[rows]

    def objective(self, x: Vector) -> float:
        return float(self._graph.values(self._evaluate(x))[self._cost_row[0], 0])

    def gradient(self, x: Vector) -> Vector:
        gradient = self._graph.gradients(self._evaluate(x), self._cost_row)[:, 0]
        return finite_or_zero(gradient) if math.isfinite(self.objective(x)) else gradient

    def agent_constraints(self, x: Vector) -> tuple[Model, Vector]:
        """Linearise the agents' constraints and bounds in the variables of the agents that each one
        binds, with every other fixed at x. Also return each one's terms in all the variables."""
        conditions = self.conditions(x)
        rows = np.flatnonzero(self._owners != NO_AGENT)
        constraints = conditions.constraints[rows]
        matrix = self._controlled(constraints.body.matrix, self._owners[rows])
        bounds = np.where(self.chooser != NO_AGENT, self._bounds, [[-np.inf], [np.inf]])
        limits = Model(
            Variables(bounds[0], bounds[1], conditions.variables.name),
            conditions.pairs[rows[:0]],
            replace(constraints, body=Affine(matrix, constraints.body(x) - matrix @ x)),
        )
        return limits, constraints.body.size(x)

    def by_constraint(self, numbers: Vector) -> dict[int, float]:
        """Map the id of each of the `agent_constraints` to its entry among the first of these."""
        rows = np.flatnonzero(self._owners != NO_AGENT).tolist()
        keys = (id(self.constraints[k].component) for k in rows)
        return dict(zip(keys, numbers.tolist(), strict=False))

    def pseudo_gradient(self, x: Vector) -> Vector:
        """Differentiate each agent's cost in its own variables. Other entries are 0."""
        jacobian = self._values_and_jacobian(self._agent_rows, x)[1]
        return self._controlled(jacobian, np.arange(len(self.agents))).sum(axis=0)

    @cached_property
    def duals(self) -> NamedDuals:
        column = {id(variable): j for j, variable in enumerate(self.variables)}
        columns = np.array([column[id(variable)] for variable, _ in self._duals], np.intp)
        numbers = np.array([k for _, k in self._duals], np.intp)
        senses = np.ones(len(numbers))
        for place, k in enumerate(numbers.tolist()):
            if k >= 0:
                senses[place] = self._senses[self._first_agent(k)]
        places = np.flatnonzero(self._owners != NO_AGENT).searchsorted(numbers)
        return NamedDuals(columns, np.where(numbers >= 0, places, -1), senses)

    def _first_agent(self, constraint: int) -> int:
        """Return a constraint's agent, or the first that a shared one binds."""
        if self._owners[constraint] < len(self.agents):
            return self._owners[constraint]
        bound = self.chooser[entries(self._incidence, self._constraint_rows[constraint])]
        return min(bound[bound != NO_AGENT].tolist(), default=0)

    def normals(self, places: Indices, x: Vector) -> Matrix:
        """Differentiate these of the `agent_constraints` in the variables that they bind."""
        numbers = np.flatnonzero(self._owners != NO_AGENT)[places]
        jacobian = self._expansions(self._constraint_rows[numbers], x).matrix
        return self._controlled(jacobian, self._owners[numbers])

    def agent_problems(self, x: Vector) -> Iterator[AgentProblem]:
        """Yield each agent's problem, given the other variables' values in x."""
        chosen = np.flatnonzero(self.chooser != NO_AGENT)
        places = self.chooser[chosen], chosen
        own = sp.csr_array((np.ones(len(chosen), bool), places), (len(self.agents), len(x)))
        binds = own @ self._controlled(self._incidence[self._constraint_rows], self._owners).T
        binds.sort_indices()
        constraints = [entries(binds, k) for k in range(len(self.agents))]
        rows = [
            np.append(cost, self._constraint_rows[numbers])
            for cost, numbers in zip(self._agent_rows, constraints, strict=True)
        ]
        for k, graph in enumerate(self._graph.restrictions(self._evaluate(x), rows, own)):
            columns = entries(own, k)
            limits = self._constraint_limits[:, constraints[k]], self._bounds[:, columns]
            yield AgentProblem(graph, columns, *np.hstack(limits))

    def saturated_choices(self, x: Vector, is_binding: Mask) -> Mask:
        """Find the variables with a saturated derivative, and no reliable one, in their agent's
        cost and in these of the `agent_constraints`."""
        binding = np.flatnonzero(self._owners != NO_AGENT)[is_binding]
        rows = np.append(self._agent_rows, self._constraint_rows[binding])
        owners = np.append(np.arange(len(self.agents)), self._owners[binding])
        rounding = self._graph.rounding(self._evaluate(x), rows)
        is_reliable = abs(rounding.jacobian) - NEGLIGIBLE * rounding.magnitudes > UNDERFLOW
        has_reliable = self._controlled(is_reliable, owners).sum(axis=0) > 0
        return (self._controlled(rounding.saturated, owners).sum(axis=0) > 0) & ~has_reliable

    def _controlled(self, matrix: Matrix, owners: Indices) -> Matrix:
        """Keep the entries whose variable is chosen by the row's owner, or by anyone if shared."""
        kept = sp.csr_array(matrix, copy=True)
        owner = np.repeat(owners, np.diff(kept.indptr))
        chooser = self.chooser[kept.indices]
        is_controlled = (chooser != NO_AGENT) & ((owner == chooser) | (owner == len(self.agents)))
        kept.data[~is_controlled] = 0
        kept.eliminate_zeros()
        return kept

    def _evaluate(self, x: Vector) -> Evaluation:
        self._tick()
        return self._evaluate_bytes(np.asarray(x, float).tobytes())

    def _values_and_jacobian(self, rows: Indices, x: Vector) -> tuple[Vector, Matrix]:
        at = self._evaluate(x)
        values = self._graph.values(at)[rows, 0]
        jacobian = self._graph.jacobian(at, rows)
        # A square root has a value at zero, but no derivative.
        is_defined = np.repeat(np.isfinite(values), np.diff(jacobian.indptr))
        jacobian.data = np.where(is_defined, finite_or_zero(jacobian.data), jacobian.data)
        return values, jacobian

    def _expansions(self, rows: Indices, x: Vector | None) -> Affine:
        """Return the first-order Taylor expansions at x. With no x, a nonlinear row becomes 0."""
        linear = self._linear_rows[rows]
        is_nonlinear = self._is_nonlinear[rows]
        if x is None or not is_nonlinear.any():
            return linear
        values, jacobian = self._values_and_jacobian(rows[is_nonlinear], x)
        constants = linear.constant.copy()
        jacobian.sort_indices()
        constants[is_nonlinear] = values - jacobian @ x
        return Affine(linear.matrix + _spread(jacobian, is_nonlinear), constants)


def read(model: Any, clock: Clock, bounds_as_limits: bool) -> tuple[PyomoReading, OurPyomoSolver]:
    """Have the solver read a model, which it may refuse, and then read it again."""
    with PauseGC():
        ours = OurPyomoSolver(model, clock, bounds_as_limits)
        claims = ours.dropped, ours.boxes(), ours.has_leader
        # Expressions are evaluated at zero, where they may be undefined.
        with np.errstate(all="ignore"):
            return PyomoReading(model, clock.tick, *claims, bounds_as_limits), ours


def _spread(matrix: Matrix, is_given: Mask) -> Matrix:
    """Put the rows of a CSR matrix in these places, with empty rows between them."""
    lengths = np.zeros(len(is_given), dtype=np.intp)
    lengths[is_given] = np.diff(matrix.indptr)
    parts = matrix.data, matrix.indices, np.append(0, np.cumsum(lengths))
    return sp.csr_array(parts, shape=(len(is_given), matrix.shape[1]))


def _limits(ranges: Iterable[Sequence[Any]]) -> Matrix:
    """Return a row of lower limits above a row of upper ones. Pyomo's None becomes infinite."""
    lower, upper = np.array(list(ranges), dtype=float).reshape(-1, 2).T
    return np.array([np.fmax(lower, -np.inf), np.fmin(upper, np.inf)])


def _range_of(body: Any, lower: float | None, upper: float | None) -> _Range:
    return _Range(body, *_limits([(lower, upper)])[:, 0].tolist())


def _bounded(constraint: Any) -> _Range:
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    return _Range(body, -math.inf if lower is None else lower, math.inf if upper is None else upper)


def _difference(a: Any, b: Any) -> Any:
    """Return a − b without copying either, as Pyomo's operator would."""
    if b.__class__ in (int, float):
        return expr.SumExpression([a, -b]) if b else a
    return expr.SumExpression([a, expr.NegationExpression((b,))])


def _variables_in(root: Any) -> list[Any]:
    """List an expression's variables, fixed or not. Pyomo's own search is not safe in threads."""
    seen = {}
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if id(node) not in seen and hasattr(node, "is_expression_type"):
            seen[id(node)] = node
            waiting += node.args if node.is_expression_type() else ()
    return [node for node in seen.values() if node.is_variable_type()]


def _is_fixed(variable: Any) -> bool:
    return variable.fixed or variable.lb == variable.ub is not None


def _is_fixed_side(side: Any) -> bool:
    """Tell whether a side has variables, and all are fixed. An equation never drops out."""
    variables = [] if isinstance(side, expr.EqualityExpression) else _variables_in(side)
    return bool(variables) and all(map(_is_fixed, variables))


def _lone_variable(side: Any) -> list[Any]:
    """Return [x] for a side such as x or x >= 0, and otherwise nothing."""
    terms = side.args if isinstance(side, expr.RelationalExpression) else (side,)
    if any(isinstance(term, expr.ExpressionBase) for term in terms):
        return []
    variables = _variables_in(side)
    return variables if len(variables) == 1 else []
