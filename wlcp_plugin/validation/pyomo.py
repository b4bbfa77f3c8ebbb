"""A Pyomo model as the subject of a validation, with or without agents and a leader.

The model is only read. Peers get a copy of it by pickle.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.environ import ComponentUID, Var

from wlcp_plugin.core.arrays import Indices, Matrix, Vector, as_vector, own_sizes
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.model.model import Model
from wlcp_plugin.validation import choices
from wlcp_plugin.validation.check import CLOSE, Judgement
from wlcp_plugin.validation.duals import judge_duals
from wlcp_plugin.validation.isolation import Conditions, Question
from wlcp_plugin.validation.nonlinear import SATURATED
from wlcp_plugin.validation.optimality import Gradient, judge_optimality
from wlcp_plugin.validation.ours import kkt_model, listing
from wlcp_plugin.validation.peers import BUILT_IN, ONLY_LINEAR, Claim, Peer, call_peer
from wlcp_plugin.validation.pyomo_peers import READ_PAIRS, pyomo_solver, solver_name
from wlcp_plugin.validation.pyomo_reading import PyomoReading, read
from wlcp_plugin.validation.responses import MAX_NONLINEAR_VARIABLES, Response, best_response
from wlcp_plugin.validation.subjects import ModelSubject
from wlcp_plugin.validation.worker import Clock, OutOfTime

# A relative step that is long enough for curvature to show, and too short to leave a region of
# saturation by much.
_NEARBY = 1e-3

# Each of the two searches for a leader gets this share of the time that is left, and at most so
# many seconds.
_SEARCH_SHARE = 0.3
_MAX_SECONDS = 20.0
# At a degenerate optimum, a point may gain as much as the root of its infeasibility.
_EXACT = 1e-10


class PyomoSubject(ModelSubject):
    """A Pyomo model or block. A point has an entry for each variable of the second reading."""

    _reading: PyomoReading

    def __init__(self, model: Any, reading: PyomoReading, ours: Any, clock: Clock) -> None:
        super().__init__(reading, ours, clock)
        self._model = _Unknowns(model, reading.variables, keeps_start=ours.is_mcp)
        linear_peers = (*BUILT_IN, *(READ_PAIRS if self.pairs else ("ipopt",)))
        self.default_peers = ("ipopt", "path") if ours.is_mcp else linear_peers

    def point(self, x: Any) -> Vector:
        return self._model.point(x)

    def our_point(self, answer: dict[int, float]) -> Vector:
        """Read our answer, in which a variable that the solver has not seen counts as 0."""
        return np.array([answer.get(id(variable), 0.0) for variable in self._model.variables])

    def judge(self, x: Vector, tol: float) -> Judgement:
        """Check the conditions, and the numéraire's market, whose pair the reading leaves out."""
        found = super().judge(x, tol)
        if not found.residual <= tol:
            return found
        for market in self._ours.uncleared_markets(self._values(x)):
            if market.share > tol:
                fault = f"{market.name}, the numéraire's market: it is off by {market.excess:.3g}"
                return found._replace(residual=market.share, fault=fault)
        return found

    def _values(self, x: Vector) -> dict[int, float]:
        """Write a point as an answer of ours."""
        return dict(zip(map(id, self._model.variables), x.tolist(), strict=True))

    def objective_forms(self) -> Matrix:
        place = {id(variable): j for j, variable in enumerate(self._ours.variables)}
        forms = self._ours.objective_forms()
        forms.resize(forms.shape[0], len(place) + 1)  # For those that it takes as constants.
        return forms[:, [place.get(id(variable), len(place)) for variable in self._model.variables]]

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        if self._reading.is_program and not self._ours.is_program:
            return None
        question = super().other_solutions(x, found, tol)
        return question and question._replace(advice=_advice(question.conditions))

    def _by_optimality(
        self, x: Vector, duals: dict[int, float] | None, passes: Callable[[Vector], bool]
    ) -> Question:
        """Describe the solutions by our KKT conditions, whose points `passes` gets as its own."""
        values = self._values(x)
        conditions = self._ours.optimality(values, duals)
        variables = self._ours.variables

        def passes_ours(z: Vector) -> bool:
            moved = dict(zip(map(id, variables), z.tolist(), strict=False))
            return passes(self.our_point(values | moved))

        return Question(conditions, passes_ours, lambda j: variables[j].name, _advice(conditions))

    def peer_on_copy(self, choice: Any) -> Peer | None:
        if self._ours.is_mcp and choice in BUILT_IN:
            raise NotImplementedError(ONLY_LINEAR)
        built_in = ("ipopt",) if self._ours.is_mcp else BUILT_IN
        if choice in built_in and not (choice == "highs" and self._reading.is_program):
            return None
        if callable(choice):
            return Peer(partial(self._model.hand_to, choice))
        is_linear = not self._ours.is_mcp
        if solver_name(choice) == "highs" and is_linear and self._translated.problem.weights.any():
            raise NotImplementedError("HiGHS takes no logarithms.")
        return self._solver_peer(choice)

    def _solver_peer(self, choice: Any) -> Peer:
        if self._linear.pairs.weights.any():
            raise NotImplementedError("Pyomo's other solvers cannot read weighted pairs.")
        solver = pyomo_solver(choice, self._reading, self._ours.bounds_as_limits)
        return Peer(partial(self._model.hand_to, solver))


def _advice(conditions: Conditions) -> str:
    is_linear = conditions.is_linear and not conditions.at(conditions.x).pairs.weights.any()
    return "solution_ranges finds how far each can move." if is_linear else ""


class _Unknowns:
    """A block and its unknowns. They are pickled together, so no name has to identify them."""

    def __init__(self, block: Any, variables: list[Any], keeps_start: bool) -> None:
        self._keeps_start = keeps_start
        self._top = block.model()
        self.block = block
        self.variables = variables

    def hand_to(self, peer: Callable[[Any], Any]) -> Claim:
        """Call a peer in the worker, on a copy. One that does nothing must not inherit a solution,
        so values are cleared, or moved by 1% where a nonlinear solver needs them as its start."""
        for variable in self._top.component_data_objects(Var, descend_into=True):
            if not variable.fixed:
                start = variable.value if self._keeps_start else None
                variable.set_value(start and 1.01 * start, skip_validation=True)
        return call_peer(peer, self.block, self.point)

    def point(self, x: Any) -> Vector:
        if isinstance(x, BlockData):
            values = [getattr(_counterpart(v, x.model()), "value", None) for v in self.variables]
        elif isinstance(x, Mapping):
            given = dict(self._entries(x))
            values = [given.get(id(variable)) for variable in self.variables]
        else:
            raise ModelError(
                "For a Pyomo model, x is the model with its values, or a mapping from variables "
                f"or their names to values, not a {type(x).__name__}."
            )
        for variable, number in zip(self.variables, values, strict=True):
            if number is None:
                raise ModelError(f"The answer has no value for {variable.name}.")
        return as_vector("x", values, len(values), finite=False)

    @cached_property
    def _by_name(self) -> dict[str, Any]:
        """Pyomo cannot find a variable by its own name if an index is, say, a date."""
        return {variable.name: variable for variable in self._top.component_data_objects(Var)}

    def _entries(self, x: Mapping[Any, Any]) -> Iterator[tuple[int, Any]]:
        """Yield the id and the value of each scalar variable of the model that x mentions."""
        variable: Any
        for key, given in x.items():
            if not isinstance(key, str):
                variable = _counterpart(key, self._top) if hasattr(key, "ctype") else None
            elif key in self._by_name:
                variable = self._by_name[key]
            else:
                variable = self._top.find_component(key)
            if getattr(variable, "ctype", None) is not Var:
                raise ModelError(f"x names {key}, which is not a variable of the model.")
            if not variable.is_indexed():
                yield id(variable), given
                continue
            if not hasattr(given, "items"):
                given = dict(zip(variable, as_vector(str(key), given, len(variable)), strict=True))
            for index, number in given.items():
                if index not in variable:
                    raise ModelError(f"x names {key}[{index}], which the model does not have.")
                yield id(variable[index]), number


def _counterpart(component: Any, model: Any) -> Any:
    """Return the component of `model`, which may be a copy, that has the same name."""
    is_own = component.model() is model
    return component if is_own else ComponentUID(component).find_component_on(model)


class AgentsSubject(PyomoSubject):
    """A generalised Nash equilibrium problem, with any conditions that clear its markets."""

    has_every_condition = False

    def __init__(self, model: Any, reading: PyomoReading, ours: Any, clock: Clock) -> None:
        super().__init__(model, reading, ours, clock)
        self.pairs = ours.pairs_with_agents
        self._passed: list[Judgement] = []
        if not ours.is_mcp:
            self.default_peers = (*BUILT_IN, "path")

    def judge(self, x: Vector, tol: float) -> Judgement:
        """The markets must clear, the agents' KKT conditions hold, and no best response gain."""
        if not np.isfinite(x).all():
            return super().judge(x, tol)
        found, gradient = self._judge_stationarity(x, tol)
        # A peer's copy of a point that has passed needs no second round of best responses.
        if any(passed.distance(x) <= CLOSE * tol for passed in self._passed):
            return found
        found = self._with_gains(found, x, gradient, tol)
        if found.passes(tol):
            self._passed.append(found)
        return found

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        def passes(y: Vector) -> bool:
            other, gradient = self._judge_stationarity(y, tol)
            if other.passes(tol) and not self._ours.has_convex_agents:
                other = self._with_gains(other, y, gradient, tol)
            return other.passes(tol)

        assert found.duals is not None
        return self._by_optimality(x, self._reading.by_constraint(found.duals), passes)

    def _judge_stationarity(self, x: Vector, tol: float) -> tuple[Judgement, Gradient]:
        """Check all but the best responses."""
        found = super().judge(x, tol)
        reading = self._reading
        limits, terms = reading.agent_constraints(x)
        gradient = Gradient(limits, reading.pseudo_gradient, x, True, reading.chooser < 0, terms)
        if found.residual <= tol:
            found = judge_optimality(gradient, found._replace(is_unproved=True), tol, self._clock)
        if found.is_unproved:
            doubt = "no multipliers were found that balance the agents' gradients"
            found = found._replace(is_unproved=False, doubt=found.doubt or doubt)
        if found.residual <= tol and reading.duals.columns.size:
            found = judge_duals(reading, gradient, found, tol, self._clock)
        names = self._saturated_choices(limits, gradient, x, tol) if found.residual <= tol else ""
        if names:
            doubt = f"the derivative in the choice of {names} is zero {SATURATED}"
            found = found._replace(doubt=doubt)
        return found, gradient

    def _saturated_choices(self, limits: Model, gradient: Gradient, x: Vector, tol: float) -> str:
        """Return the variables that their agent's problem depends on, but not in floating point."""
        reading = self._reading
        constraints = limits.constraints
        bounds = limits.variables
        above, below, _ = gradient.measures.slacks.sides(gradient.measures.relative)
        # A constraint on one variable is a bound, which says nothing about the derivative.
        is_tight = np.minimum(above, below)[: len(constraints.body)] <= tol
        binding = is_tight & (constraints.body.lengths > 1) | constraints.is_equation
        is_lost = reading.saturated_choices(x, binding) & (bounds.lower < bounds.upper)
        # At an optimum a derivative is zero too, but not a little way off.
        for step in (_NEARBY, -_NEARBY):
            if is_lost.any():
                near = x + step * np.where(is_lost, own_sizes(x), x / 2)
                is_lost &= reading.saturated_choices(near.clip(bounds.lower, bounds.upper), binding)
        return listing(np.flatnonzero(is_lost), bounds.name)

    def _with_gains(self, found: Judgement, x: Vector, gradient: Gradient, tol: float) -> Judgement:
        """Add each agent's gain from its best response: its term of the Nikaido-Isoda function."""
        reading = self._reading
        gains = {}
        worst = tol
        try:
            responses = self._best_responses(x)
        except OutOfTime:
            return found._replace(doubt="the agents' problems could not be solved again in time")
        for agent, (own, best) in zip(reading.agents, responses, strict=True):
            # The gain is measured against the size of the terms of the agent's own objective.
            name = agent.name
            terms = gradient.terms[own]
            extent = np.maximum(np.abs(x[own]), np.abs(best.values))
            least = (terms * gradient.measures.units[own])[terms > 0].min(initial=np.inf)
            size = max(terms @ extent, least if least < np.inf else 0.0, best.evidence)
            share = best.evidence / size if best.evidence > 0 else 0.0
            is_real = share > max(tol, CLOSE * best.infeasibility)
            gains[name] = float(best.gain if is_real or best.gain != np.inf else 0.0)
            if is_real and share > worst:
                amount = "without limit" if best.gain == np.inf else f"{best.gain:.3g}"
                fault = f"the choices of {name}: {best.solver} finds that it could gain {amount}"
                worst = share
                found = found._replace(residual=max(share, found.residual), fault=fault)
            if np.isnan(best.gain):
                doubt = f"the problem of {name} could not be solved again"
                if len(own) > MAX_NONLINEAR_VARIABLES:
                    doubt += f", being nonlinear in more than {MAX_NONLINEAR_VARIABLES:,} variables"
                found = found._replace(doubt=doubt)
        return found._replace(gains=gains)

    def _best_responses(self, x: Vector) -> list[tuple[Indices, Response]]:
        """Return the places of each agent's variables in x, and its best response."""
        values = self._values(x)
        hints = self.our_point(values | self._ours.better_responses(values))
        return [
            (problem.columns, best_response(problem, x, hints, self._clock))
            for problem in self._reading.agent_problems(x)
        ]


def subject_of(model: Any, clock: Clock, bounds_as_limits: bool) -> PyomoSubject:
    """Adapt any Pyomo model, with a leader or agents or neither."""
    reading, ours = read(model, clock, bounds_as_limits)
    followers = (AgentsSubject if reading.agents else PyomoSubject)(model, reading, ours, clock)
    return LeaderSubject(model, reading, ours, clock, followers) if ours.has_leader else followers


class LeaderSubject(PyomoSubject):
    """An answer must pass as a solution of the `followers`, and no better choice be found."""

    def __init__(
        self, model: Any, reading: PyomoReading, ours: Any, clock: Clock, followers: PyomoSubject
    ) -> None:
        super().__init__(model, reading, ours, clock)
        self._followers = followers
        self._has_followers = bool(self.pairs or reading.agents)
        self.default_peers = ("mpec_nlp",) if self._has_followers else ("ipopt",)
        self._has_solved = False
        self._was_searched = False
        self._is_unbounded = False
        self._proposals: list[Vector] | None = None

    def solve(self, **options: Any) -> tuple[Claim, str]:
        self._has_solved = True
        return super().solve(**options)

    def peer(self, choice: Any) -> Peer:
        if callable(choice):
            return Peer(partial(self._model.hand_to, choice))
        if choice in ("clarabel", "lemke") or (
            self._has_followers and choice in ("highs", "ipopt")
        ):
            raise NotImplementedError("It cannot take a leader's problem.")
        return self._solver_peer(choice)

    def judge(self, x: Vector, tol: float) -> Judgement:
        found = self._feasible(x, tol)
        reading = self._reading
        if found.objective is None or found.doubt:
            return found
        margin = CLOSE * tol * found.objective_size
        for y in sorted(self._other_choices(x), key=reading.objective):
            gain = found.objective - reading.objective(y)
            if not gain > margin:
                break
            other = self._feasible(y, tol, _EXACT)
            if other.objective is not None and not other.doubt:
                j = int((np.abs(y - x) / (1.0 + np.abs(x))).argmax())
                choice = f"another choice, with {reading.variables[j].name} = {y[j]:.6g}"
                fault = f"the objective: {choice}, is {gain:.3g} better"
                share = gain / max(found.objective_size, gain)
                return found._replace(residual=share, fault=fault, objective=None)
        if self._is_unbounded:
            return found._replace(doubt="wlcp_pc finds that the objective has no optimum")
        return found._replace(was_searched=self._was_searched)

    def other_solutions(self, x: Vector, found: Judgement, tol: float) -> Question | None:
        """Only a smooth program has conditions that its optima satisfy."""
        if self._has_followers or any(v.is_integer() for v in self._reading.variables):
            return None
        question = self._by_optimality(x, None, partial(self._is_as_good, found, tol))
        return question._replace(advice="")

    def _feasible(self, x: Vector, tol: float, within: float = np.inf) -> Judgement:
        """Judge a point, which gets an objective only if every condition holds, and those outside
        the agents do so `within` this too."""
        reading = self._reading
        found = super().judge(x, tol)
        if found.residual > within:
            return found
        found = self._followers.judge(x, tol)
        if found.residual > tol:
            return found
        for variable, value in zip(reading.variables, x.tolist(), strict=True):
            error = abs(value - round(value))
            if variable.is_integer() and error > tol:
                fault = f"the domain of {variable.name}: {value:.6g} is no whole number"
                return found._replace(residual=error, fault=fault)
        value = reading.objective(x)
        if not np.isfinite(value):
            return found._replace(residual=np.inf, fault=f"the objective: it is {value}")
        # At a stationary point, only the change over a finite move gives the objective a size.
        change = np.nan_to_num(
            reading.objective(x + 0.1 * (1.0 + np.abs(x))) - value, posinf=0.0, neginf=0.0
        )
        terms = np.nan_to_num(np.abs(reading.gradient(x) * x), posinf=0.0).sum()
        size = abs(change) + float(terms) + tol * abs(value)
        return found._replace(objective=value, objective_size=size, is_unproved=True)

    def _other_choices(self, x: Vector) -> list[Vector]:
        """List points from SLSQP, and from our solver unless the answer under test is its own."""
        if self._proposals is None:
            self._proposals = self._by_slsqp(x) if len(x) <= choices.MAX_UNKNOWNS else []
            if not self._has_solved:
                claim = super().solve(time_limit=self._seconds())[0]
                if isinstance(claim, str) and claim == "interrupted":
                    raise KeyboardInterrupt
                self._is_unbounded = isinstance(claim, str) and claim == "unbounded"
                self._proposals += [] if isinstance(claim, str) else [claim]
            self._was_searched = bool(self._proposals)
        return [y for y in self._proposals if np.isfinite(self._reading.objective(y))]

    def _seconds(self) -> float:
        return min(_SEARCH_SHARE * self._clock.seconds_left, _MAX_SECONDS)

    def _by_slsqp(self, x: Vector) -> list[Vector]:
        has_agents = bool(self._reading.agents)
        work = partial(_propose, self._model, self._ours.dropped, has_agents, x, self._seconds())
        with self._clock.start(work) as job:
            reply = job.finish(self._clock.seconds_left)
        return reply.value if reply.status == "returned" else []


def _propose(
    model: Any, dropped: list[Any], has_agents: bool, x: Vector, seconds: float
) -> list[Vector]:
    """Seek other choices in the worker, on a copy. The agents' multipliers are unknowns too."""
    clock = Clock(seconds)
    proposals = []
    for variable, value in zip(model.variables, x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)

    def search(block: Any) -> None:
        reading = PyomoReading(block, clock.tick, has_leader=True)
        start = np.array([variable.value or 0.0 for variable in reading.variables])
        for y in choices.other_choices(reading, start, clock.tick):
            for variable, value in zip(reading.variables, y.tolist(), strict=True):
                variable.set_value(value, skip_validation=True)
            proposals.append(model.point(block))

    with suppress(OutOfTime, ModelError), np.errstate(all="ignore"):
        for pair in dropped:
            pair.deactivate()
        search(kkt_model(model.block) if has_agents else model.block)
    return proposals
