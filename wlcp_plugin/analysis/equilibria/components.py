"""The equilibria of a linear model, one for each connected component of its solutions."""

from dataclasses import dataclass
from typing import NamedTuple

from wlcp_plugin.analysis.equilibria import linear
from wlcp_plugin.analysis.equilibria.enumeration import Face, solution_faces
from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.diagnosis.uniqueness import free_variables
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.model.active_set import APPROXIMATE
from wlcp_plugin.model.solution import Solution

SPOILT = "Rounding errors spoilt the search. Bring any very large numbers nearer to the others."


class Equilibrium(NamedTuple):
    """A point that has passed the check of a single solve. It may have multipliers at its end."""

    x: Vector
    is_isolated: bool


@dataclass(eq=False)
class _Component:
    """Faces that are joined by common points, and one of their points that passes the check."""

    faces: list[Face]
    x: Vector


class Enumeration:
    """The state of one enumeration, which is valid whenever `Stop` ends it."""

    def __init__(self, solver: CandidateSolver, form: LinearForm, lcp: ExtendedLCP) -> None:
        self._solver = solver
        self._form = form
        self._lcp = lcp
        self._components: list[_Component] = []
        self.is_exhausted = False
        self.doubt = ""
        """Why even an exhausted search may have missed an equilibrium, if it may."""

    def run(self, most: int) -> None:
        """Enumerate them all, unless there prove to be more than `most`."""
        for face in solution_faces(self._lcp, self._solver.budget):
            self._add(face)
            if len(self._components) > most:
                return
        self.is_exhausted = True

    def equilibria(self, first: Solution, most: int) -> list[Equilibrium]:
        """One for each component. The `first` solve's is among them, unless there are too many."""
        components = self._components
        faces = [face for component in components for face in component.faces]
        if first.is_solved and not self._contains(faces, first.x):
            self.doubt = SPOILT
            components = [*components, _Component([], first.x)]
        return [Equilibrium(c.x, self._is_isolated(c)) for c in components[:most]]

    def _add(self, face: Face) -> None:
        joined = [c for c in self._components if any(map(face.meets, reversed(c.faces)))]
        if joined:
            kept, *others = joined
            kept.faces += [*(known for other in others for known in other.faces), face]
            self._components = [c for c in self._components if c not in others]
            return
        solution = linear.checked(self._solver, self._form, face.point)
        if not solution.is_solved:
            self.doubt = self._solver.message(solution)
        elif not self._contains([face], solution.x):
            self.doubt = SPOILT
        else:
            self._components.append(_Component([face], solution.x))

    def _contains(self, faces: list[Face], x: Vector) -> bool:
        zero_sides = self._lcp.zero_sides(x, APPROXIMATE)
        return any(face.contains(zero_sides) for face in faces)

    def _is_isolated(self, component: _Component) -> bool:
        n = self._solver.formulation.source.n
        if any(face.moves[:n].any() for face in component.faces):
            return False
        if self.is_exhausted and not self.doubt:
            return True
        # A face that has not been found may lead away from the point.
        free = free_variables(self._form.model, component.x, self._solver.budget)
        return free is not None and not (free < n).any()
