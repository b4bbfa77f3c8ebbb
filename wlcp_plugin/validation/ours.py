"""All that `validate` asks of the solver about a Pyomo or CVXPY model.

No other module of this package imports the solver's readers, formulations or Pyomo components.
Points from here are checked, and dropped pairs and boxes are verified. The rest can only find fault
with an answer, or decides what a peer gets.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.formulation.agents.game import with_objective_as_agent
from wlcp_plugin.formulation.boxes import Boxes, with_boxes
from wlcp_plugin.formulation.classification import as_equilibrium, as_leader, formulate
from wlcp_plugin.formulation.forms import Form, form_of
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.nonlinear import NonlinearForm
from wlcp_plugin.formulation.numeraire import UnclearedMarket, uncleared_markets
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.model.solution import Start, Termination
from wlcp_plugin.pyomo.agents import AgentData, SharedConstraint, matched_members
from wlcp_plugin.pyomo.derivation import kkt_model
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.strategies.auxiliary import with_multipliers
from wlcp_plugin.strategies.responses import ResponseSearch
from wlcp_plugin.strategies.retries import takes_start
from wlcp_plugin.strategies.solve import solve_formulation
from wlcp_plugin.strategies.solver import BackendRunner
from wlcp_plugin.validation.boxes import ClaimedBox
from wlcp_plugin.validation.isolation import Conditions
from wlcp_plugin.validation.worker import Clock

# These pass through to the rest of the package.
__all__ = ["AgentData", "SharedConstraint", "kkt_model", "listing", "matched_members"]


class Translated(NamedTuple):
    """Our WLCP or MCP of a model, for a peer that takes nothing else."""

    problem: Any
    to_model: Callable[[Vector], Any]
    """From a solution of the problem to an answer in the form that `solve` returns."""
    start: Any = None
    """The initial point of an MCP."""


class OurPyomoSolver:
    """The solver's view of a Pyomo model. Raises `ModelError` if it refuses the model.

    An answer is a dict from the ids of variables to their values.
    """

    def __init__(self, model: Any, clock: Clock, bounds_as_limits: bool) -> None:
        self._options = {"bounds_as_limits": bounds_as_limits}
        self._clock = clock
        self.bounds_as_limits = bounds_as_limits
        reading = Reading(model, clock.tick)
        formulation = _formulated(reading, self._options, clock)
        self._reading = reading
        self._formulation = formulation
        self.has_leader = formulation.has_leader
        self.is_program = formulation.is_program
        self.dropped: list[Any] = [reading.pairs.owners[k] for k in formulation.dropped]
        """The pairs that it leaves out because a variable is fixed."""
        self.is_mcp: bool = formulation.is_nonlinear
        """Whether `translated` gives an MCP, and not a WLCP."""
        self.pairs_with_agents = len(formulation.game.conditions.pairs) if formulation.game else 0
        """For a model of agents, the number of pairs including their optimality conditions."""

    def boxes(self) -> dict[int, ClaimedBox]:
        """Return the pairs, by their ids, whose limits it takes from a variable's bounds."""
        formulation = self._formulation
        # A leader's bounds are its constraints, unless the user says otherwise.
        if formulation.is_program or (self.has_leader and not self._options["bounds_as_limits"]):
            return {}
        model = formulation.model if self.has_leader else formulation.square
        owners = self._reading.pairs.owners
        variables = self._reading.variables
        numbers = formulation.kept
        return {
            id(owners[numbers[k]]): box._replace(variable=id(variables[box.variable]))
            for k, box in _boxes(model, self._options).items()
            if numbers[k] < len(owners)
        }

    def redundant(self) -> set[str]:
        """Name the conditions that it sets aside to make an equilibrium square."""
        square = self._formulation.square
        return set(map(square.name, square.redundant))

    def solve(self, **options: Any) -> tuple[Any, str]:
        """Return the answer, or else the status as a string, and the message."""
        formulation = self._formulation
        start = Start(formulation.initial_point() if takes_start(formulation, options) else None)
        found = solve_formulation(formulation, options | self._options, start)
        return self._answer(found.x) if found.is_solved else found.verdict, found.result.message

    def translated(self) -> Translated:
        formulation = self._formulation
        start = None
        model = formulation.model
        form = KKT(model) if formulation.is_program else _form(formulation, self._options)
        if isinstance(form, NonlinearForm):
            x = formulation.with_multipliers(formulation.initial_point())
            start = form.apply(form.model.guess() if x is None else x)
        return Translated(form.problem, lambda z: self._answer(form.invert(z)), start)

    def uncleared_markets(self, values: dict[int, float]) -> list[UnclearedMarket]:
        """Return the dropped pairs that fail at this answer, although their variable is a
        numéraire."""
        formulation = self._formulation
        if not formulation.dropped.size:
            return []
        x = np.array([values.get(id(variable), 0.0) for variable in self._reading.variables])
        z = x if formulation.game is None else formulation.game.apply(x)
        failing = formulation.failing_dropped_pairs(z, DEFAULT_TOL)
        return uncleared_markets(formulation, z, failing)

    def better_responses(self, values: dict[int, float]) -> dict[int, float]:
        """Return the choices at which, our search says, their agents would do better than here."""
        formulation = self._formulation
        variables = self._reading.variables
        assert formulation.game is not None and formulation.curvature is not None
        if not formulation.curvature.may_be_nonconvex.any():
            return {}
        x = np.array([values.get(id(variable), 0.0) for variable in variables])
        budget = Budget(self._clock.seconds_left)
        z = with_multipliers(formulation.game, x, BackendRunner({}, budget))
        try:
            responses = ResponseSearch(formulation, DEFAULT_TOL, budget).at(z)
        except Stop:
            return {}
        return {
            id(variables[j]): value
            for response in responses
            for j, value in zip(response.variables, response.values, strict=True)
        }

    @property
    def has_convex_agents(self) -> bool:
        """Whether the agents' optimality conditions are known to be sufficient."""
        curvature = self._formulation.curvature
        return curvature is not None and not curvature.may_be_nonconvex.any()

    @property
    def variables(self) -> list[Any]:
        """Those of its columns."""
        return self._reading.variables

    def objective_forms(self) -> Matrix:
        """Return a convex program's cost, its Hessian's rows and its logarithms' arguments."""
        objective = self._formulation.model.convex_objective
        hessian = csr.take_rows(objective.hessian, csr.row_lengths(objective.hessian) > 0)
        return csr.stack(
            [csr.of_dense(objective.cost[None]), hessian, objective.logarithms.arguments.matrix]
        )

    def optimality(self, values: dict[int, float], duals: dict[int, float] | None) -> Conditions:
        """Return the KKT conditions of the agents, or of a program as one agent, at an answer.

        `duals` has the multipliers of constraints by their ids. If it is None, they are fitted.
        """
        formulation = self._formulation
        if formulation.game is None:
            formulation = as_equilibrium(with_objective_as_agent(formulation.source))
        game = formulation.game
        assert game is not None
        model = with_boxes(formulation.model, not self.bounds_as_limits)[0]
        # A variable that nothing determines has no value in the answer, and has equal bounds.
        given = [values.get(id(variable), np.nan) for variable in self.variables]
        x = np.where(formulation.used, np.nan_to_num(given), model.guess()[: game.n])
        if duals is None:
            z = with_multipliers(game, x, BackendRunner({}, Budget(self._clock.seconds_left)))
        else:
            z = game.apply(x, np.array([duals.get(id(c), 0.0) for c in self._reading.constraints]))

        def linearized(point: Vector) -> Model:
            self._clock.tick()
            return model.linearized(point)

        return Conditions(linearized, model.simplified().tape is None, z, game.n)

    def _answer(self, x: Vector) -> dict[int, float]:
        """Give the variables their values, and leave out any multipliers that follow them."""
        values = dict(zip(map(id, self._reading.variables), x.tolist(), strict=False))
        return values | {id(variable): value for variable, value in self._reading.pinned}


def _boxes(model: Model, options: dict[str, bool]) -> dict[int, ClaimedBox]:
    """Return the pairs that bounds change, by their numbers. A variable's label is its column."""
    boxes = Boxes.of(model, not options["bounds_as_limits"])
    lower, upper = boxes.pairs.first.bounds(boxes.pairs.lower, boxes.pairs.upper)
    changed = np.flatnonzero(boxes.changed).tolist()
    return {k: ClaimedBox(int(boxes.own[k]), lower[k], upper[k]) for k in changed}


def _form(formulation: Formulation, options: dict[str, bool]) -> Form:
    keep_inequalities = not options["bounds_as_limits"]
    return form_of(with_boxes(formulation.square, keep_inequalities)[0])


def _formulated(reading: Reading, options: dict[str, bool], clock: Clock) -> Formulation:
    """Formulate a model. Only a solve shows whether the objective of a square one has a choice."""
    formulation = formulate(reading.model, reading.adapter)
    if formulation.idle_objective and not formulation.has_leader:
        start = Start(formulation.initial_point())
        solution = solve_formulation(formulation, options, start, Budget(clock.seconds_left / 4))
        if solution.verdict is Termination.interrupted:
            raise KeyboardInterrupt
        if solution.has(Kind.leaders_choices, Kind.choice_among_solutions):
            return as_leader(reading.model, reading.adapter, "", formulation.dropped)
    return formulation


class OurCvxpySolver:
    """The solver's view of a CVXPY problem. Raises `ModelError` if it refuses the problem.

    An answer is a copy of the problem whose variables have values.
    """

    def __init__(self, problem: Any, bounds_as_limits: bool) -> None:
        self._options = {"bounds_as_limits": bounds_as_limits}
        # Only now, so that validating a Pyomo model does not import CVXPY.
        self._cp = import_module("cvxpy")
        self._adapter = import_module("wlcp_plugin.cvxpy")
        self._problem = problem
        self._adapter.to_wlcp(problem)

    def solve(self, **options: Any) -> tuple[Any, str]:
        """Return the answer, or else the status as a string, and the message."""
        problem = self._copy()
        cp = self._cp
        solver = self._adapter.WLCP_PC
        if not isinstance(problem, cp.Problem):
            result = problem.solve(**options, **self._options)
            return problem if result.status == "solved" else result.status, result.message
        # Unlike `problem.solve`, this raises and warns about nothing that the report will say.
        data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True)
        try:
            verbose = options.pop("verbose", False)
            solution = chain.invert(solver.solve_via_data(data, False, verbose, options), inverse)
        except cp.SolverError as error:
            return "stalled", str(error)
        result = solution.attr[cp.settings.EXTRA_STATS]
        if solution.status == cp.OPTIMAL:
            problem.unpack(solution)
            return problem, result.message
        status = result.status if solution.status == cp.USER_LIMIT else solution.status
        return status, result.message

    def translated(self) -> Translated:
        """Translate a `ComplementarityProblem`. A program goes to CVXPY's own solvers."""
        problem = self._copy()
        form = _form(formulate(problem._reader.read()), self._options)

        def to_model(z: Vector) -> Any:
            problem._reader.affine.load(form.invert(z))
            return problem

        return Translated(form.problem, to_model)

    def boxes(self) -> tuple[dict[int, ClaimedBox], Any]:
        """Return the pairs, by their numbers, whose limits it takes from a variable's bounds.

        The second result is an answer in which each entry of a variable has its label as its value.
        """
        problem = self._copy()
        reader = problem._reader
        square = formulate(reader.read()).square
        point = np.random.default_rng(0).random(square.n)

        def keys(pairs: Complementarities) -> list[tuple[float, ...]]:
            sides = pairs.first(point), pairs.second(point)
            return list(zip(*sides, pairs.lower, pairs.upper, strict=True))

        # The solver leaves out the pairs that only repeat others, as a symmetric variable's do.
        distinct = keys(square.pairs)
        boxes = {distinct[k]: box for k, box in _boxes(square, self._options).items()}
        written = keys(reader._read_pairs(*reader.affine.read())) if boxes else []
        reader.affine.load(np.arange(square.n, dtype=float))
        return {k: boxes[key] for k, key in enumerate(written) if key in boxes}, problem

    def _copy(self) -> Any:
        # `deepcopy` would leave marks on the user's expressions.
        return cloudpickle.loads(cloudpickle.dumps(self._problem))
