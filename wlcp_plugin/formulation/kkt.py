"""A convex program's Karush-Kuhn-Tucker conditions as a WLCP, and its duals from the solution."""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector, absolute
from wlcp_plugin.core.problem import adopted_wlcp
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.multipliers import Multipliers
from wlcp_plugin.linalg.matrices import as_csr
from wlcp_plugin.model.model import Model


class KKT:
    """The reduction of a program to the WLCP [[hessian, -B'], [B, 0]] in x and the multipliers.

    B holds the equations, each finite limit of the other constraints, and the arguments of the
    logarithms, whose multipliers are weighted pairs. A constraint on one variable becomes a bound.
    The logarithm of a variable that is otherwise unbounded becomes a weight on that variable's row.
    The objective is multiplied by `scale`.
    """

    def __init__(self, model: Model, scale: float = 1.0) -> None:
        self.model = model
        self._scale = scale
        n = model.n
        objective = model.convex_objective if scale == 1 else model.convex_objective.times(scale)
        self.objective = objective
        self._limits = model.constraints_and_bounds()
        multipliers = Multipliers(self._limits, n)
        self._multipliers = multipliers
        lower = multipliers.lower.copy()
        upper = multipliers.upper.copy()
        weights = np.zeros(n)
        self._logarithms = self._place_logarithms(lower, upper, weights)
        rows = multipliers.rows
        if self._logarithms.size:
            rows = Affine.stack(rows, objective.logarithms.arguments[self._logarithms])
        floor, row_weights = np.zeros((2, len(rows)))
        floor[: len(multipliers)] = multipliers.sign_bounds
        row_weights[len(multipliers) :] = objective.logarithms.weights[self._logarithms]
        self.problem = adopted_wlcp(
            _saddle_point_matrix(as_csr(objective.hessian), rows.matrix),
            np.concatenate([objective.cost, rows.constant]),
            np.concatenate([weights, row_weights]),
            np.concatenate([lower, floor]),
            np.concatenate([upper, np.full(len(rows), np.inf)]),
        )

    def _place_logarithms(self, lower: Vector, upper: Vector, weights: Vector) -> Indices:
        """Turn logarithms of single variables into weights, and return the other logarithms.

        A logarithm qualifies if its domain lies within its variable's bounds. The three arrays are
        changed in place.
        """
        arguments = self.objective.logarithms.arguments
        if not len(arguments):
            self._weighted = self._placed = np.zeros(0, dtype=np.intp)
            return self._placed
        variable = arguments.bare()[0]
        low, high = arguments.bounds(np.zeros(len(arguments)), np.full(len(arguments), np.inf))
        bare = np.flatnonzero(variable >= 0)
        fits = bare[(lower[variable[bare]] <= low[bare]) & (high[bare] <= upper[variable[bare]])]
        self._weighted, first = np.unique(variable[fits], return_index=True)
        self._placed = placed = fits[first]
        lower[self._weighted] = low[placed]
        upper[self._weighted] = high[placed]
        weights[self._weighted] = self.objective.logarithms.weights[placed]
        return np.delete(np.arange(len(arguments)), placed)

    def apply(
        self, x: Vector, duals: Vector | None = None, log_derivatives: Vector | None = None
    ) -> Vector:
        """Map the fields of a `Start` to a point of the WLCP. The duals default to zero.

        After a change of weights, the old derivatives of the logarithms keep the old solution's
        ties, and so make a far better start than the new.
        """
        logarithms = self.objective.logarithms
        if log_derivatives is None or len(log_derivatives) != len(logarithms.weights):
            log_derivatives = logarithms.derivatives(x)
        of_logarithms = np.maximum(log_derivatives[self._logarithms], 0.0)
        return np.concatenate([x, self._multipliers.from_duals(duals), of_logarithms])

    def invert(self, z: Vector) -> Vector:
        return z[: self.model.n]

    def term_sizes(self, z: Vector) -> Vector:
        return np.abs(self.problem.q) + absolute(self.problem.M) @ np.abs(z)

    def duals(self, z: Vector, s: Vector, tol: float | None) -> list[Vector]:
        """Return the duals of the constraints and bounds. Without `tol`, z is a certificate."""
        n = self.model.n
        gradient = s[: self.model.n].copy()
        gradient[self._weighted] = 0.0  # What is left there is the logarithm's own gradient.
        at = (None,) if tol is None else (z[:n], tol * self.term_sizes(z)[:n])
        return [part / self._scale for part in self._multipliers.duals(z[n:], gradient, *at)]

    def conditions_of(self, rows: Indices, lower: Indices, upper: Indices) -> Indices:
        """What these rows and bounds of the WLCP come from, as `condition_name` numbers them."""
        sources = np.array([self._multipliers.lower_source, self._multipliers.upper_source])
        sources[:, self._weighted] = len(self._limits.body) + self._placed
        of_rows = np.append(self._multipliers.sources, len(self._limits.body) + self._logarithms)
        return np.concatenate([of_rows[rows - self.model.n], sources[0, lower], sources[1, upper]])

    def condition_name(self, k: int) -> str:
        """Counted through the constraints, the bounds and the logarithms."""
        count = len(self._limits.body)
        return self._limits.name(k) if k < count else self.objective.logarithms.name(k - count)

    def row_name(self, i: int) -> str:
        row = i - self.model.n
        if row < 0:
            return f"optimality of {self.model.variables.name(i)}"
        if row < len(self._multipliers):
            return self._limits.name(int(self._multipliers.sources[row]))
        return self.objective.logarithms.name(int(self._logarithms[row - len(self._multipliers)]))

    def column_name(self, j: int) -> str:
        variables = self.model.variables
        return variables.name(j) if j < len(variables) else f"multiplier of {self.row_name(j)}"


def _saddle_point_matrix(hessian: Matrix, B: Matrix) -> Matrix:
    """Return [[hessian, -B'], [B, 0]]."""
    m, n = B.shape
    multipliers = n + csr.entry_rows(B)
    return csr.of_entries(
        np.concatenate([hessian.data, -B.data, B.data]),
        np.concatenate([csr.entry_rows(hessian), B.indices, multipliers]),
        np.concatenate([hessian.indices, multipliers, B.indices]),
        (n + m, n + m),
    )
