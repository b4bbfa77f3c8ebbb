"""Search for the equilibria of a nonlinear model, by Newton's method from many starts.

Newton's method is drawn to unstable equilibria as it is to stable ones.
"""

from dataclasses import dataclass

import numpy as np

from wlcp_plugin.analysis.equilibria.continua import Continua
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.analysis.equilibria.starts import Starts
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.solution import Solution

# The search ends after so many starts without a new solution, and at least so many times as many
# as it took to find the last one.
_MIN_IDLE_STARTS = 200
_IDLE_RATIO = 2
# A new point is compared with so many of the nearest known ones.
_NEIGHBOURS = 3
# If so many points of a continuum have led to no other, later ones are not tried.
_ENOUGH_POINTS = 20


@dataclass(eq=False)
class Component:
    """An isolated equilibrium or a continuum, and the points of it that have been found."""

    points: list[Vector]
    is_isolated: bool
    needs_tighter_limits: bool
    """Whether a pair holds only if a bound tightens its limit."""


class Search:
    """The state of one search, which is valid whenever `Stop` ends it."""

    def __init__(self, solver: CandidateSolver) -> None:
        self._solver = solver
        self._starts = Starts(solver.formulation)
        self._continua = Continua(solver, self._starts.sizes)
        self._stationary: list[Vector] = []
        """The solutions of the conditions that have failed a further check."""
        self.components: list[Component] = []

    @property
    def starts(self) -> int:
        return self._starts.count

    def run(self, first: Solution, most: int) -> None:
        """Search until no more turn up, or more than `most` have. `first` is a single solve's."""
        formulation = self._solver.formulation
        if first.is_solved:
            game = formulation.game
            x = first.x[: formulation.source.n]
            self._add(x if game is None else game.apply(x, first.duals), first)
        last_success = 0
        while self.starts - last_success < max(_MIN_IDLE_STARTS, _IDLE_RATIO * last_success):
            if len(self.components) > most:
                return
            known = [component.points[0] for component in self.components]
            # Far along a continuum, the tolerance would blur it into its neighbours.
            may_be_far = all(component.is_isolated for component in self.components)
            x = self._starts.next(known + self._stationary, may_be_far)
            start = formulation.with_multipliers(x)
            assert start is not None
            self._consider(self._solver.solve_near(start))
            if len(self.components) > len(known):
                last_success = self.starts

    def representative(self, component: Component) -> Vector:
        """The point that is nearest to the initial values."""
        return self._nearest(self._starts.given, component.points)[0]

    def _consider(self, solution: Solution) -> None:
        if not solution.is_solved or self._is_known(solution.x):
            return
        judged = self._solver.judged(solution)
        if judged.is_solved and judged.x is solution.x:
            self._add(judged.x, judged)
            return
        self._stationary.append(solution.x)
        if judged.is_solved and not self._is_known(judged.x):
            self._add(judged.x, judged)

    def _is_known(self, z: Vector) -> bool:
        known = [point for component in self.components for point in component.points]
        return any(
            self._continua.are_same(z, other)
            for other in self._nearest(z, known + self._stationary)
        )

    def _nearest(self, z: Vector, points: list[Vector]) -> list[Vector]:
        if not points:
            return []
        order = self._continua.distances(z, np.array(points)).argsort()
        return [points[k] for k in order[:_NEIGHBOURS]]

    def _add(self, z: Vector, solution: Solution) -> None:
        """Record a new point, which may join continua that were taken for separate."""
        joined = self._continua_through(z)
        if not joined:
            is_isolated = self._continua.is_isolated(z)
            self.components.append(Component([z], is_isolated, solution.has(Kind.tighter_limits)))
            return
        kept, *others = joined
        kept.is_isolated = False
        kept.points += [z, *(point for other in others for point in other.points)]
        self.components = [component for component in self.components if component not in others]

    def _continua_through(self, z: Vector) -> list[Component]:
        """The known components to which a path of solutions leads from z."""
        continua = self._continua
        nearest = {found: self._nearest(z, found.points)[0] for found in self.components}
        joined = []
        for found in sorted(
            nearest, key=lambda found: continua.distances(z, nearest[found]).item()
        ):
            may_join = not found.is_isolated or continua.is_flat(z, nearest[found])
            if may_join and continua.are_joined(z, nearest[found]):
                joined.append(found)
                if len(found.points) >= _ENOUGH_POINTS:
                    break
        return joined
