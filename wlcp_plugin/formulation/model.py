"""What a framework hands over: affine conditions on one vector x, with their names."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector

if TYPE_CHECKING:
    from wlcp_plugin.formulation.tape import Tape

Namer: TypeAlias = Callable[[int], str]


@dataclass(frozen=True, slots=True)
class Affine:
    """The expressions `matrix @ x + constant`. Any sparse format will do; a CSR copy is kept."""

    matrix: Matrix
    constant: Vector

    def __post_init__(self) -> None:
        matrix = sp.csr_array(self.matrix, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        object.__setattr__(self, "matrix", matrix)

    @classmethod
    def _of_clean(cls, matrix: Matrix, constant: Vector) -> "Affine":
        """Small models spend most of their time on the copying and tidying that this leaves out."""
        rows = object.__new__(cls)
        object.__setattr__(rows, "matrix", matrix)
        object.__setattr__(rows, "constant", constant)
        return rows

    @classmethod
    def empty(cls, n: int) -> "Affine":
        return cls(sp.csr_array((0, n)), np.zeros(0))

    @classmethod
    def of_columns(cls, columns: Indices, n: int) -> "Affine":
        """Each of these variables, out of n, by itself."""
        count = len(columns)
        entries = np.ones(count), columns, np.arange(count + 1)
        return cls(sp.csr_array(entries, (count, n)), np.zeros(count))

    @classmethod
    def stack(cls, *parts: "Affine") -> "Affine":
        matrix = sp.vstack([part.matrix for part in parts], format="csr")
        return cls._of_clean(matrix, np.concatenate([part.constant for part in parts]))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices) -> "Affine":
        return Affine._of_clean(self.matrix[rows], self.constant[rows])

    def __call__(self, x: Vector) -> Vector:
        return self.matrix @ x + self.constant

    def times(self, factors: Vector) -> "Affine":
        return Affine(sp.diags_array(factors) @ self.matrix, factors * self.constant)

    def minus(self, amounts: Vector) -> "Affine":
        return Affine._of_clean(self.matrix, self.constant - amounts)

    def with_numbers(self, entries: Vector, constant: Vector) -> "Affine":
        """Other numbers on the same pattern. No entry may be zero."""
        matrix = copy(self.matrix)
        matrix.data = entries
        return Affine._of_clean(matrix, constant)

    def reaches(self, n: int) -> Mask:
        """The expressions that have an entry beyond the first n columns."""
        beyond = np.append(0, np.cumsum(self.matrix.indices >= n))
        return np.diff(beyond[self.matrix.indptr]) > 0

    def cut(self, n: int) -> "Affine":
        return self if n == self.matrix.shape[1] else Affine(self.matrix[:, :n], self.constant)

    def widened(self, at: int, extra: int) -> "Affine":
        """With so many empty columns put in before the column `at`."""
        matrix, shape = self.matrix, (len(self), self.matrix.shape[1] + extra)
        columns = matrix.indices + np.intp(extra) * (matrix.indices >= at)
        return Affine(sp.csr_array((matrix.data, columns, matrix.indptr), shape), self.constant)

    def size(self, x: Vector) -> Vector:
        """The sum of the magnitudes of each expression's terms."""
        return self.with_numbers(np.abs(self.matrix.data), np.abs(self.constant))(np.abs(x))

    @property
    def lengths(self) -> Indices:
        """The number of variables in each expression."""
        return np.diff(self.matrix.indptr)

    def bare(self) -> tuple[Indices, Vector]:
        """For each expression with exactly one variable, that and its coefficient; else -1, 1."""
        rows = np.flatnonzero(self.lengths == 1)
        variable, coefficient = np.full(len(self), -1), np.ones(len(self))
        variable[rows] = self.matrix.indices[self.matrix.indptr[rows]]
        coefficient[rows] = self.matrix.data[self.matrix.indptr[rows]]
        return variable, coefficient

    def bounds(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The bounds that these limits put on the variable of each bare expression."""
        coefficient = self.bare()[1]
        # Adding zero turns -0.0 into 0.0.
        ends = [(limit - self.constant) / coefficient + 0.0 for limit in (lower, upper)]
        return np.where(coefficient > 0, *ends), np.where(coefficient > 0, *ends[::-1])


@dataclass(frozen=True, slots=True)
class Variables:
    """The entries of x and their declared bounds, which are infinite where there are none."""

    lower: Vector
    upper: Vector
    name: Namer

    def __len__(self) -> int:
        return len(self.lower)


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


@dataclass(frozen=True, slots=True)
class Pairs:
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

    def __getitem__(self, rows: Indices) -> "Pairs":
        return Pairs(
            self.first[rows],
            self.second[rows],
            self.lower[rows],
            self.upper[rows],
            self.weights[rows],
            lambda k: self.name(int(rows[k])),
        )

    def followed_by(self, other: "Pairs") -> "Pairs":
        return Pairs(
            Affine.stack(self.first, other.first),
            Affine.stack(self.second, other.second),
            np.append(self.lower, other.lower),
            np.append(self.upper, other.upper),
            np.append(self.weights, other.weights),
            lambda k: self.name(k) if k < len(self) else other.name(k - len(self)),
        )


@dataclass(frozen=True, slots=True)
class Conditions:
    """An equilibrium. Inequality constraints and the variables' bounds are only checked.

    With a `tape`, all but the first `n` variables stand for the values of its operations.
    """

    variables: Variables
    pairs: Pairs
    constraints: Constraints
    tape: "Tape | None" = None
    redundant: tuple[int, ...] = ()
    """The equations that are only checked, since there are too many."""
    derived: int = 0
    """So many pairs, the last ones, are agents' optimality conditions, and hold as they stand."""

    @property
    def n(self) -> int:
        return len(self.variables) if self.tape is None else self.tape.n

    @property
    def is_equation(self) -> Mask:
        unlimited = np.isinf(self.pairs.lower) & np.isinf(self.pairs.upper)
        return np.append(unlimited, self.constraints.is_equation)

    @property
    def is_derived(self) -> Mask:
        count = len(self.pairs)
        numbers = np.arange(count + len(self.constraints.body))
        return (count - self.derived <= numbers) & (numbers < count)

    def extend(self, x: Vector) -> Vector:
        return x if self.tape is None else self.tape.extend(x)

    def guess(self) -> Vector:
        """For a variable with no value: 0, or 1 in a nonlinear term, within its bounds."""
        x, n = np.zeros(self.n), self.n
        if self.tape is not None:
            x[self.tape.pattern[n:].indices] = 1.0
        return np.clip(x, self.variables.lower[:n], self.variables.upper[:n])

    def involved(self, magnitudes: Matrix) -> Matrix:
        """For these rows, positive entries at the first n variables that they depend on."""
        return magnitudes if self.tape is None else magnitudes @ self.tape.pattern

    def linearized(self, x: Vector) -> "Conditions":
        if self.tape is None:
            return self
        point = self.tape.extend(x)
        slopes = self.tape.jacobian(point)
        with np.errstate(all="ignore"):
            levels = point - slopes @ x
            return self._with_rows(lambda rows: Affine(rows.matrix @ slopes, rows(levels)))

    def simplified(self) -> "Conditions":
        """Without the tape, unless a condition needs it."""
        sides = self.pairs.first, self.pairs.second, self.constraints.body
        if self.tape is not None and any(side.reaches(self.n).any() for side in sides):
            return self
        return self._with_rows(lambda rows: rows.cut(self.n))

    def anonymous(self) -> "Conditions":
        tape = copy(self.tape)
        if tape is not None:
            tape.describe = str
        variables, pairs = replace(self.variables, name=str), replace(self.pairs, name=str)
        constraints = replace(self.constraints, name=str)
        return replace(self, variables=variables, pairs=pairs, constraints=constraints, tape=tape)

    def _with_rows(self, change: Callable[[Affine], Affine]) -> "Conditions":
        variables, pairs, n = self.variables, self.pairs, self.n
        return Conditions(
            Variables(variables.lower[:n], variables.upper[:n], variables.name),
            replace(pairs, first=change(pairs.first), second=change(pairs.second)),
            replace(self.constraints, body=change(self.constraints.body)),
            redundant=self.redundant,
            derived=self.derived,
        )

    def name(self, k: int) -> str:
        """Conditions are numbered through the pairs and then the constraints."""
        count = len(self.pairs)
        return self.pairs.name(k) if k < count else self.constraints.name(k - count)


@dataclass(frozen=True, slots=True)
class Agents:
    """Each minimises its goal over the variables that it owns, and takes the others as given."""

    goals: Affine
    owner: Indices
    """Each variable's agent, or -1."""
    constraints: Constraints
    holder: Indices
    """Each constraint's agent; `len(goals)` if it binds all whose variables it holds."""
    name: Namer


@dataclass(frozen=True, slots=True)
class Logarithms:
    """The sum of weights * log(arguments), with positive weights."""

    arguments: Affine
    weights: Vector
    name: Namer

    def starting_slopes(self, x: Vector) -> Vector:
        """The weights over the arguments, of which any that is not positive counts as 1."""
        arguments = self.arguments(x)
        return self.weights / np.where(arguments > 0, arguments, 1.0)


@dataclass(frozen=True, slots=True)
class Program:
    """Minimise offset + cost'x + x'(hessian)x / 2 - logarithms, within constraints and bounds.

    The Hessian is sparse, symmetric and positive semidefinite, with both triangles stored.
    """

    variables: Variables
    constraints: Constraints
    cost: Vector
    hessian: Matrix
    logarithms: Logarithms
    offset: float = 0.0

    @property
    def objective_scale(self) -> float:
        """The largest coefficient in the objective, leaving out its constant."""
        parts = self.cost, sp.csr_array(self.hessian).data, self.logarithms.weights
        return float(np.abs(np.concatenate(parts)).max(initial=0.0))

    def objective(self, x: Vector) -> float:
        """The value at x; infinite outside the domain of a logarithm."""
        arguments = self.logarithms.arguments(x)
        if (arguments <= 0).any():
            return np.inf
        polynomial = self.offset + x @ (self.cost + self.hessian @ x / 2)
        return float(polynomial - self.logarithms.weights @ np.log(arguments))
