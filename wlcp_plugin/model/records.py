"""The parts of a `Model`. Rows are affine in the variables, and then in the tape's operations.

Each name is a function of an index, since only the few that a message shows are ever needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine, Namer


@dataclass(frozen=True, slots=True)
class Variables:
    """The columns of a model and their declared bounds, which are infinite where there are none."""

    lower: Vector
    upper: Vector
    name: Namer
    initial: Vector | None = None
    """The values that the user gave the variables, with NaN for none."""
    keys: Sequence[int] = ()
    """What identifies each variable in another reading of the same model."""
    discrete: Mapping[int, str] = field(default_factory=dict)
    """The domain of each variable that is not continuous. Only a leader may choose one."""
    integers: Sequence[int] = ()
    """Those of them that may be any whole number within their bounds."""

    def __len__(self) -> int:
        return len(self.lower)

    def places_in(self, other: "Variables") -> Indices:
        """The column of each of these variables in another reading, or -1."""
        place = {key: j for j, key in enumerate(other.keys)}
        return np.array([place.get(key, -1) for key in self.keys], dtype=np.intp)

    def as_constraints(self) -> "Constraints":
        """The bounds, as one constraint for each column."""
        rows = Affine.of_columns(np.arange(len(self)), len(self))
        return Constraints(rows, self.lower, self.upper, self.bounds_name)

    def bounds_name(self, j: int) -> str:
        return f"the bounds [{self.lower[j]:g}, {self.upper[j]:g}] of {self.name(j)}"


@dataclass(frozen=True, slots=True)
class Constraints:
    """lower <= body <= upper. Equal limits make an equation."""

    body: Affine
    lower: Vector
    upper: Vector
    name: Namer

    @property
    def is_equation(self) -> Mask:
        return self.lower == self.upper

    def __getitem__(self, rows: Indices) -> "Constraints":
        limits = self.lower[rows], self.upper[rows]
        return Constraints(self.body[rows], *limits, lambda k: self.name(int(rows[k])))

    def followed_by(self, other: "Constraints") -> "Constraints":
        count = len(self.body)
        return Constraints(
            Affine.stack(self.body, other.body),
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
            lambda k: self.name(k) if k < count else other.name(k - count),
        )

    def without(self, rows: Indices) -> "Constraints":
        return self[np.delete(np.arange(len(self.body)), rows)]


@dataclass(frozen=True, slots=True)
class Complementarities:
    """`first` lies within its limits and complements `second`, as x does s in a WLCP.

    Two nonnegative sides have the limits 0 and infinity. A weight is >= 0, and is positive only
    where exactly one limit is finite. With no finite limit, the pair is the equation second = 0.
    """

    first: Affine
    second: Affine
    lower: Vector
    upper: Vector
    weights: Vector
    name: Namer

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def second_limits(self) -> tuple[Vector, Vector]:
        """What the limits of the first sides imply for the signs of the second."""
        least = np.where(np.isfinite(self.upper), -np.inf, 0.0)
        return least, np.where(np.isfinite(self.lower), np.inf, 0.0)

    def __getitem__(self, rows: Indices) -> "Complementarities":
        sides = (self.first[rows], self.second[rows])
        limits = (self.lower[rows], self.upper[rows])
        return Complementarities(
            *sides, *limits, self.weights[rows], lambda k: self.name(int(rows[k]))
        )

    def followed_by(self, other: "Complementarities") -> "Complementarities":
        return Complementarities(
            Affine.stack(self.first, other.first),
            Affine.stack(self.second, other.second),
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
            np.append(self.weights, other.weights),
            lambda k: self.name(k) if k < len(self) else other.name(k - len(self)),
        )

    def marks(self) -> Matrix:
        """Return a row for each pair, which is positive in the columns of either side."""
        return csr.add(csr.marks(self.first.matrix), csr.marks(self.second.matrix))

    def face_limits(self, x: Vector) -> tuple[Vector, Vector]:
        """Limits on the first sides and then the second, within which each pair holds as at x.

        A first side is at a limit if the projection in the natural residual would put it there.
        """
        first = self.first(x)
        second = self.second(x)
        trial = first - second / (1.0 + self.second.size(x)) * (1.0 + self.first.size(x))
        at_lower = trial <= self.lower
        at_upper = trial >= self.upper
        lower = [np.where(at_upper, self.upper, self.lower), np.where(at_upper, -np.inf, 0.0)]
        upper = [np.where(at_lower, self.lower, self.upper), np.where(at_lower, np.inf, 0.0)]
        weighted = self.weights > 0
        low, high = (np.where(weighted, [first, second], limit) for limit in (lower, upper))
        return low.ravel(), high.ravel()

    def without(self, rows: Indices) -> "Complementarities":
        return self[np.delete(np.arange(len(self)), rows)] if rows.size else self

    @classmethod
    def none(cls, columns: int) -> "Complementarities":
        rows = Affine.empty(columns)
        limits = np.zeros(0)
        return cls(rows, rows, limits, limits, limits, str)


@dataclass(frozen=True, slots=True)
class DualVariables:
    """Variables that equal the duals of agents' constraints, in the sense of the written objective.

    No agent owns one.
    """

    variables: Indices
    constraints: Indices
    """Each one's constraint, or -1 if that is not in force, which makes the variable zero."""

    def __len__(self) -> int:
        return len(self.variables)

    @classmethod
    def none(cls) -> "DualVariables":
        return cls(np.zeros(0, np.intp), np.zeros(0, np.intp))


@dataclass(frozen=True, slots=True)
class Agents:
    """Each minimises its objective over the variables that it owns, and takes the rest as given."""

    objectives: Affine
    """One row for each agent."""
    owner: Indices
    """Each variable's agent, or -1."""
    constraints: Constraints
    holder: Indices
    """Each constraint's agent; `len(objectives)` for a shared constraint."""
    name: Namer
    senses: Vector
    """1 for an agent whose objective was written to be minimised, and -1 if it has been negated."""
    duals: DualVariables = field(default_factory=DualVariables.none)


@dataclass(frozen=True, slots=True)
class Objective:
    """An objective outside any agent, as one `row` to minimise."""

    row: Affine
    name: str
    sense: float
    """1 if it was written to be minimised, and -1 if it has been negated."""
    term: Namer
    """Each operation of the tape, as it was written."""
    is_placeholder: bool
    """Whether the model is read as an equilibrium, as with pairs or agents, and so is no program.
    The objective may still turn out to be a leader's."""


@dataclass(frozen=True, slots=True)
class Logarithms:
    """The sum of weights * log(arguments), with positive weights."""

    arguments: Affine
    weights: Vector
    name: Namer

    def derivatives(self, x: Vector) -> Vector:
        """weights / arguments. For a start, an argument that is not positive counts as 1."""
        arguments = self.arguments(x)
        return self.weights / np.where(arguments > 0, arguments, 1.0)

    @classmethod
    def none(cls, columns: int) -> "Logarithms":
        return cls(Affine.empty(columns), np.zeros(0), str)


@dataclass(frozen=True, slots=True)
class ConvexObjective:
    """cost'x + x'(hessian)x / 2 - logarithms, to be minimised.

    The Hessian is sparse, symmetric and positive semidefinite, with both triangles stored.
    """

    cost: Vector
    hessian: Matrix
    logarithms: Logarithms

    @classmethod
    def of_projection(cls, cost: Vector) -> "ConvexObjective":
        """Half the squared distance from -cost, which has a minimum over any closed convex set."""
        return cls(cost, sp.eye_array(len(cost), format="csr"), Logarithms.none(len(cost)))

    @property
    def largest_coefficient(self) -> float:
        parts = self.cost, self.hessian.data, self.logarithms.weights
        return float(np.abs(np.concatenate(parts)).max(initial=0.0))

    def times(self, factor: float) -> "ConvexObjective":
        if factor == 1:
            return self
        logarithms = replace(self.logarithms, weights=factor * self.logarithms.weights)
        return ConvexObjective(factor * self.cost, factor * self.hessian, logarithms)
