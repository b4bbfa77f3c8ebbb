"""Seek a better response for each agent that may not be convex, over the whole of its range.

At a solution x of the optimality conditions, an agent has the Lagrangian L = f - Σ λ·g. Any
feasible y has L(y) <= f(y), and L(x) = f(x). So a better response has L(y) < L(x). `sampling` looks
for such points within the bounds alone, for all agents at once. If one breaks a constraint,
`constrained` solves that agent's own problem from there.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.copies import UnilateralTape
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Finding, Kind
from wlcp_plugin.strategies.responses.blocks import Partition
from wlcp_plugin.strategies.responses.constrained import local_optima
from wlcp_plugin.strategies.responses.problems import OwnProblems
from wlcp_plugin.strategies.responses.sampling import below_the_lagrangian


class BetterResponse(NamedTuple):
    """An agent would gain by giving these of its variables these values."""

    agent: int
    gain: float
    variables: Indices
    values: Vector


class ResponseSearch:
    """The search for the agents of one formulation, at any number of points."""

    def __init__(self, formulation: Formulation, tol: float, budget: Budget) -> None:
        self._formulation = formulation
        self._tol = tol
        self._budget = budget

    def at(self, z: Vector) -> list[BetterResponse]:
        """The better responses that are found, the largest gain first.

        z solves the optimality conditions. Raises `Stop` at the time limit.
        """
        game = self._formulation.game
        curvature = self._formulation.curvature
        if game is None or curvature is None or not curvature.may_be_nonconvex.any():
            return []
        deviations = game.planned(_Deviations, *curvature.may_be_nonconvex.nonzero()[0].tolist())
        with np.errstate(all="ignore"):
            found = list(self._responses(deviations, deviations.problems(game, z)))
        return sorted(found, key=lambda response: -response.gain)

    def finding(self, response: BetterResponse) -> Finding:
        game = self._formulation.game
        assert game is not None
        name = game.original.variables.name

        def choice(k: int) -> str:
            return f"{name(int(response.variables[k]))} = {response.values[k]:.6g}"

        gain = "without limit" if response.gain == np.inf else f"{response.gain:.3g}"
        details = {"agent": game.agents.name(response.agent), "gain": gain}
        return Finding(Kind.better_response, range(len(response.values)), choice, details)

    def _responses(
        self, deviations: "_Deviations", problems: OwnProblems
    ) -> Iterator[BetterResponse]:
        blocks = deviations.partition.doubtful_blocks(problems)
        if blocks is None:
            return
        samples = below_the_lagrangian(blocks, problems.x, self._tol, self._budget)
        if samples is None:
            return
        gains = problems.gains(samples.best, self._tol)
        for agent in np.unique(problems.owners[: len(problems.x)][samples.best != problems.x]):
            gain = gains[agent]
            y = samples.best
            if not gain:
                for other in local_optima(problems, agent, samples, self._budget):
                    other_gain = problems.gains(other, self._tol)[agent]
                    if other_gain > gain:
                        gain = other_gain
                        y = other
            if gain:
                moved = np.flatnonzero((problems.owners[: len(y)] == agent) & (y != problems.x))
                yield BetterResponse(int(agent), float(gain), deviations.choices[moved], y[moved])


class _Deviations:
    """What depends on neither the point nor the numbers: these agents' `UnilateralTape`."""

    def __init__(self, game: Game, *agents: int) -> None:
        assert game.original.tape is not None
        self._agents = np.array(agents)
        count = len(game.agents.objectives)
        # The last entry stands for all agents together, and for nobody.
        is_searched = np.zeros(count + 1, dtype=bool)
        is_searched[self._agents] = True
        self.choices = is_searched[game.agents.owner].nonzero()[0]
        # A shared constraint has a row for each agent that it binds.
        entries = game.influence.on(game.multipliers.rows)
        limits = csr.entry_rows(entries)
        holders = game.holders[limits]
        moved_by = entries.indices
        is_bound = is_searched[moved_by] & ((holders == moved_by) | (holders == count))
        self._limits = limits[is_bound]
        self._of_rows = np.concatenate([self._agents, moved_by[is_bound]])
        self._sources = np.concatenate([self._agents, count + self._limits])
        self._tape = UnilateralTape(
            game.original.tape, game.influence, self.choices, self._rows(game), self._of_rows
        )
        self.partition = Partition(self._tape.pattern)

    def problems(self, game: Game, z: Vector) -> OwnProblems:
        assert game.original.tape is not None
        choices = self.choices
        count = len(self._agents)
        tape, rows = self._tape.given(game.original.tape, self._rows(game), z[: game.n])
        multipliers = game.multipliers
        is_equation = multipliers.sign_bounds[self._limits] < 0
        return OwnProblems(
            tape,
            self._tape.owners,
            rows,
            self._of_rows,
            is_objective=np.arange(len(rows)) < count,
            is_equation=np.concatenate([np.zeros(count, bool), is_equation]),
            weights=np.concatenate([np.ones(count), -z[game.n + self._limits]]),
            x=z[choices],
            lower=multipliers.lower[choices],
            upper=multipliers.upper[choices],
        )

    def _rows(self, game: Game) -> Affine:
        return Affine.stack(game.agents.objectives, game.multipliers.rows)[self._sources]
