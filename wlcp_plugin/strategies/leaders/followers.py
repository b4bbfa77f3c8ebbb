"""Followers that may not be convex, whose optimality conditions are necessary but not sufficient.

A point counts only if no follower has a better response there. A better response ŷ of a follower
who minimises f gives the value-function cut of Blankenship and Falk,

    f(x, y) <= f(x, ŷ),

where y are the variables that the response moves, and x all others. It removes the point, and
keeps every point at which ŷ is feasible and the follower is at its best. So a local optimum under
the cuts, at which no follower can gain, is a local optimum of the bilevel program, provided that
the ŷ of each active cut stays feasible nearby.

It need not, if a constraint g(x, y) >= 0 links it to x. Such a cut is moved: ŷ becomes the
follower's nearby local optimum at the current point x₀, with the multipliers λ. By the envelope
theorem, that optimum's value is to first order the right side of

    f(x, y) <= f(x, ŷ) - λ'(g(x, ŷ) - g(x₀, ŷ)).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.derivatives import Hessian
from wlcp_plugin.expressions.entries import HessianEntries
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities, Constraints, Objective, Variables
from wlcp_plugin.strategies.leaders.nlp import solve_nlp
from wlcp_plugin.strategies.leaders.worker import Worker
from wlcp_plugin.strategies.responses import BetterResponse, ResponseSearch

# A cut or a constraint is active within this share of its terms.
_ACTIVE = 1e-6
_NLP_TOL = 1e-10


class Cut(NamedTuple):
    """The agent's objective is at most `ceiling`, in which these variables have these values."""

    agent: int
    variables: Indices
    values: Vector
    ceiling: Affine
    origin: Vector | None = None
    """x₀, if the cut has been moved there."""


class Followers:
    """The tests of the agents at a point z of the formulation's model, and the cuts so far."""

    def __init__(self, formulation: Formulation, tol: float, worker: Worker) -> None:
        self._formulation = formulation
        self._worker = worker
        self._search = ResponseSearch(formulation, tol, worker.budget)
        self._cuts: list[Cut] = []
        self.fault: Finding | None = None
        """Why a point at which all conditions hold was no optimum for an agent."""

    def are_at_local_optima(self, z: Vector) -> bool:
        """Apply the agents' second-order test. The first failure is kept as the `fault`."""
        curvature = self._formulation.curvature
        fault = None if curvature is None else curvature.failure(z)
        self.fault = self.fault or fault
        return fault is None

    def better_responses(self, z: Vector) -> list[BetterResponse]:
        """Seek the agents' better responses at z. The first of them becomes the `fault`."""
        responses = self._search.at(z)
        if responses:
            self.fault = replace(self._search.finding(responses[0]), kind=Kind.followers_response)
        return responses

    def has_stale_cut(self, z: Vector) -> bool:
        """Whether an active cut may remove feasible points next to z."""
        game = self._formulation.game
        return game is not None and any(_is_stale(game, cut, z[: game.n]) for cut in self._cuts)

    def revised_model(self, z: Vector, responses: list[BetterResponse]) -> Model:
        """Move the cuts that are stale at z, add one for each response, and give the model them."""
        game = self._formulation.game
        assert game is not None
        x = game.invert(z)
        moved = (
            _moved(game, cut, x, self._worker) if _is_stale(game, cut, x) else cut
            for cut in self._cuts
        )
        self._cuts = [cut for cut in moved if cut is not None]
        self._cuts += [
            Cut(agent, variables, values, _objective(game, agent))
            for agent, _, variables, values in responses
        ]
        model = self._formulation.model
        for cut in self._cuts:
            model = _with_cut(model, game, cut)
        return model


def after(responses: Sequence[BetterResponse | Cut], z: Vector) -> Vector:
    """The point once the agents have made these responses."""
    moved = z.copy()
    for response in responses:
        moved[response.variables] = response.values
    return moved


def _objective(game: Game, agent: int) -> Affine:
    return game.agents.objectives[np.array([agent])]


def _is_stale(game: Game, cut: Cut, x: Vector) -> bool:
    with np.errstate(all="ignore"):
        if not _is_active(game, cut, x):
            return False
        if cut.origin is None:
            return not _stays_feasible(game, cut, x)
        return not np.allclose(x, cut.origin, _ACTIVE, _ACTIVE)


def _is_active(game: Game, cut: Cut, x: Vector) -> bool:
    objective = _objective(game, cut.agent)
    point = game.original.extend(x)
    slack = cut.ceiling(game.original.extend(after([cut], x))) - objective(point)
    return not slack[0] > _ACTIVE * (1.0 + objective.size(point)[0])


def _moved(game: Game, cut: Cut, x: Vector, worker: Worker) -> Cut | None:
    """Move the cut to x, or return None if the agent has no other local optimum near ŷ."""
    model = game.original
    assert model.tape is not None and isinstance(model.objective, Objective)
    objective = _objective(game, cut.agent)
    limits = _constraints(game, cut)
    lower = np.append(x, model.variables.lower[game.n :])
    lower[cut.variables] = game.multipliers.lower[cut.variables]
    upper = np.append(x, model.variables.upper[game.n :])
    upper[cut.variables] = game.multipliers.upper[cut.variables]
    program = Model(
        Variables(lower, upper, str),
        Complementarities.none(len(lower)),
        limits,
        model.tape,
        replace(model.objective, row=objective),
    )
    hessian = HessianEntries(Hessian(model.tape))
    answer = solve_nlp(worker, program, hessian, after([cut], x), _NLP_TOL, True)
    if not answer.has_converged or np.allclose(answer.x, x, _ACTIVE, _ACTIVE):
        return None
    terms = sp.csr_array(answer.duals[None]) @ limits.body.matrix
    ceiling = Affine(objective.matrix - terms, objective.constant + terms @ model.extend(answer.x))
    return cut._replace(values=answer.x[cut.variables], ceiling=ceiling, origin=x)


def _constraints(game: Game, cut: Cut) -> Constraints:
    """The agent's own and the shared ones, if they hold a variable of the cut."""
    agents = game.agents
    involved = game.original.involved(abs(agents.constraints.body.matrix))
    is_relevant = involved[:, cut.variables].sum(axis=1) > 0
    is_relevant &= np.isin(agents.holder, [cut.agent, len(agents.objectives)])
    return agents.constraints[np.flatnonzero(is_relevant)]


def _stays_feasible(game: Game, cut: Cut, x: Vector) -> bool:
    """Whether each of the agent's constraints that links ŷ to other variables has slack at ŷ."""
    limits = _constraints(game, cut)
    is_other = ~np.isin(np.arange(game.n), cut.variables)
    is_linking = game.original.involved(abs(limits.body.matrix)) @ (1.0 * is_other) > 0
    point = game.original.extend(after([cut], x))
    values = limits.body(point)
    slacks = np.minimum(values - limits.lower, limits.upper - values)
    return bool((slacks > _ACTIVE * (1.0 + limits.body.size(point)))[is_linking].all())


def _with_cut(model: Model, game: Game, cut: Cut) -> Model:
    """The model with one more constraint. Its tape gets the operations of each side."""
    assert game.original.tape is not None
    objective = _objective(game, cut.agent)
    tape, columns = game.original.tape.serving(objective, cut.ceiling)
    objective, ceiling = (
        Affine(row.matrix[:, columns], row.constant) for row in (objective, cut.ceiling)
    )
    width = len(model.variables)
    model = _with_operations(model, tape, _renumbered(tape.arguments, game.n, width))
    at_y = _renumbered(objective, game.n, width)

    width = len(model.variables)
    arguments = _substituted(tape.arguments, cut)
    model = _with_operations(model, tape, _renumbered(arguments, game.n, width))
    at_response = _renumbered(_substituted(ceiling, cut), game.n, width)

    at_y = at_y.widened(width, len(tape))
    gain = Affine(at_y.matrix - at_response.matrix, at_y.constant - at_response.constant)
    name = f"the best response of {game.agents.name(cut.agent)}"
    row = Constraints(gain, np.array([-np.inf]), np.zeros(1), lambda _: name)
    return replace(model, constraints=model.constraints.followed_by(row))


def _renumbered(rows: Affine, n: int, width: int) -> Affine:
    """Renumber rows in n variables and some operations, so that those follow `width` columns."""
    return rows.widened(n, width - n)


def _substituted(rows: Affine, cut: Cut) -> Affine:
    """The rows at y = ŷ."""
    is_kept = ~np.isin(np.arange(rows.matrix.shape[1]), cut.variables)
    constant = rows.constant + rows.matrix[:, cut.variables] @ cut.values
    return Affine(rows.matrix @ sp.diags_array(1.0 * is_kept), constant)


def _with_operations(model: Model, operations: Tape, arguments: Affine) -> Model:
    """The model with these operations at the end of its tape, where they have these arguments."""
    tape = model.tape
    assert tape is not None and isinstance(model.objective, Objective)

    def widened(rows: Affine) -> Affine:
        return rows.widened(len(model.variables), len(operations))

    counts = np.append(tape.counts, operations.counts)
    names = np.append(tape.names, operations.names)
    rows = Affine.stack(widened(tape.arguments), arguments)
    free = np.full(len(operations), np.inf)
    variables = model.variables
    pairs = model.pairs
    return replace(
        model,
        tape=Tape(rows, names, np.cumsum(counts) - counts, counts, str),
        variables=replace(
            variables,
            lower=np.append(variables.lower, -free),
            upper=np.append(variables.upper, free),
        ),
        pairs=replace(pairs, first=widened(pairs.first), second=widened(pairs.second)),
        constraints=replace(model.constraints, body=widened(model.constraints.body)),
        objective=replace(model.objective, row=widened(model.objective.row)),
    )
