"""A convex program's optimality conditions as a WLCP, and its duals from the solution."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.certificate import proves_infeasible
from wlcp_plugin.core.check import residuals
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Result, Status
from wlcp_plugin.formulation import diagnosis
from wlcp_plugin.formulation.answer import Answer, Solver, Verdict
from wlcp_plugin.formulation.model import Affine, Constraints, Program
from wlcp_plugin.formulation.violations import constraints_and_bounds

# The solver was not asked for `tol` in the objective's own units, so a near miss there will do.
_OWN_UNITS_SLACK = 10.0


class _Bounds:
    """Each variable's tightest bounds, from the constraints that involve it alone."""

    def __init__(self, limits: Constraints, n: int) -> None:
        variable, self._coefficient = limits.body.bare()
        lower, upper = limits.body.bounds(limits.lower, limits.upper)
        bare = np.flatnonzero(variable >= 0)
        self.lower_source = _tightest(bare, variable, -lower, n)
        self.upper_source = _tightest(bare, variable, upper, n)
        self.lower, self.upper = lower[self.lower_source], upper[self.upper_source]
        # Crossed bounds stay constraints, so that the solver can prove the conflict.
        crossed = self.lower > self.upper
        self.lower[crossed], self.upper[crossed] = -np.inf, np.inf
        self.absorbed = np.zeros(len(variable), dtype=bool)
        self.absorbed[bare] = ~crossed[variable[bare]]

    def duals(self, slack: Vector, x: Vector | None) -> Vector:
        """Hand each variable's reduced gradient to the constraint that holds it in place.

        A proof of infeasibility has no x, and may use either bound.
        """
        duals = np.zeros(len(self.absorbed))
        lean = np.zeros(len(slack)) if x is None else self._lean(x)
        for source, held in (
            (self.lower_source, (slack > 0) & np.isfinite(self.lower) & (lean <= 0)),
            (self.upper_source, (slack < 0) & np.isfinite(self.upper) & (lean >= 0)),
        ):
            duals[source[held]] = slack[held] / self._coefficient[source[held]]
        return duals

    def _lean(self, x: Vector) -> Vector:
        """Negative where x is nearer its lower bound, and positive where nearer its upper."""
        above, below = x - self.lower, self.upper - x
        return np.select([above > below, above < below], [1.0, -1.0])


def _tightest(rows: Indices, variable: Indices, limit: Vector, n: int) -> Indices:
    """For each variable, the first of its rows with the least limit. Every variable has a row."""
    least, source = np.full(n, np.inf), np.full(n, len(variable))
    np.minimum.at(least, variable[rows], limit[rows])
    rows = rows[limit[rows] == least[variable[rows]]]
    np.minimum.at(source, variable[rows], rows)
    return source


class KKT:
    """The WLCP [[hessian, -B'], [B, 0]] in x and the multipliers of the rows B.

    B holds the equations, each finite limit of the other constraints, and the arguments of the
    logarithms, whose multipliers are weighted pairs. A constraint on one variable becomes a bound.
    The logarithm of a variable that is otherwise unbounded becomes a weight on that variable's row.
    """

    def __init__(self, model: Program) -> None:
        self.model = model
        n = len(model.variables)
        self._limits = limits = constraints_and_bounds(model)
        self._bounds = bounds = _Bounds(limits, n)
        general = ~bounds.absorbed
        from_below = np.flatnonzero(general & np.isfinite(limits.lower))
        from_above = np.flatnonzero(general & np.isfinite(limits.upper) & ~limits.is_equation)
        self._constraints = np.concatenate([from_below, from_above])
        self._signs = np.concatenate([np.ones(len(from_below)), -np.ones(len(from_above))])
        limit = np.concatenate([limits.lower[from_below], limits.upper[from_above]])
        lower, upper, weights = bounds.lower.copy(), bounds.upper.copy(), np.zeros(n)
        self._logarithms = self._place_logarithms(lower, upper, weights)
        self._rows = rows = Affine.stack(
            limits.body[self._constraints].minus(limit).times(self._signs),
            model.logarithms.arguments[self._logarithms],
        )
        floor, row_weights = np.zeros((2, len(rows)))
        floor[: len(limit)][limits.is_equation[self._constraints]] = -np.inf
        row_weights[len(limit) :] = model.logarithms.weights[self._logarithms]
        top = sp.hstack([sp.csr_array(model.hessian), -rows.matrix.T.tocsr()], format="csr")
        bottom = sp.hstack([rows.matrix, sp.csr_array((len(rows), len(rows)))], format="csr")
        self.problem = WLCP(
            sp.vstack([top, bottom], format="csr"),
            np.concatenate([model.cost, rows.constant]),
            np.concatenate([weights, row_weights]),
            np.concatenate([lower, floor]),
            np.concatenate([upper, np.full(len(rows), np.inf)]),
        )

    def _place_logarithms(self, lower: Vector, upper: Vector, weights: Vector) -> Indices:
        """Write what logarithms can into these bounds and weights, and return the others."""
        arguments = self.model.logarithms.arguments
        variable = arguments.bare()[0]
        low, high = arguments.bounds(np.zeros(len(arguments)), np.full(len(arguments), np.inf))
        bare = np.flatnonzero(variable >= 0)
        fits = bare[(lower[variable[bare]] <= low[bare]) & (high[bare] <= upper[variable[bare]])]
        self._weighted, first = np.unique(variable[fits], return_index=True)
        self._placed = placed = fits[first]
        lower[self._weighted], upper[self._weighted] = low[placed], high[placed]
        weights[self._weighted] = self.model.logarithms.weights[placed]
        return np.delete(np.arange(len(arguments)), placed)

    def row_name(self, i: int) -> str:
        row = i - len(self.model.variables)
        if row < 0:
            return f"optimality of {self.model.variables.name(i)}"
        return self._condition_name(int(self._conditions()[row]))

    def column_name(self, j: int) -> str:
        variables = self.model.variables
        return variables.name(j) if j < len(variables) else f"multiplier of {self.row_name(j)}"

    def _conditions(self) -> Indices:
        """What each row of B comes from, counted through constraints, bounds and logarithms."""
        return np.concatenate([self._constraints, len(self._limits.body) + self._logarithms])

    def _condition_name(self, k: int) -> str:
        count = len(self._limits.body)
        return self._limits.name(k) if k < count else self.model.logarithms.name(k - count)

    def to_problem(
        self, x: Vector, duals: Vector | None = None, slopes: Vector | None = None
    ) -> Vector:
        """`duals` are the constraints', as in an `Answer`. They default to zero.

        `slopes` are the logarithms' weights over their arguments. After a change of weights, the
        old slopes keep the old solution's ties, and so make a far better start than the new.
        """
        known = np.zeros(len(self._limits.body))
        if duals is not None:
            known[: len(duals)] = duals
        if slopes is None:
            arguments = self.model.logarithms.arguments(x)
            slopes = self.model.logarithms.weights / np.where(arguments > 0, arguments, 1.0)
        slopes = slopes[self._logarithms]
        multipliers = np.concatenate([self._signs * known[self._constraints], slopes])
        return np.concatenate([x, np.maximum(multipliers, self.problem.lower[len(x) :])])

    def to_model(self, z: Vector) -> Vector:
        return z[: len(self.model.variables)]

    def solve(
        self,
        solver: Solver,
        start: Vector | None = None,
        tol: float = DEFAULT_TOL,
        duals: Vector | None = None,
        slopes: Vector | None = None,
    ) -> Answer:
        """`start`, `duals` and `slopes` are a warm start, and `tol` is the solver's own."""
        x0 = None if start is None else self.to_problem(start, duals, slopes)
        result = solver(self.problem, x0)
        x = self.to_model(result.x)
        if result.status is Status.solved:
            if self._passes_only_because_small(result, tol):
                return self._solve_magnified(solver, tol)
            rates, costs = self._duals(result.x, self._binding_slack(result, tol), x)
            return Answer(Verdict.solved, x, result.message, result, rates, costs)
        if result.status is Status.infeasible:
            return self._explain_no_optimum(result, solver)
        worst = diagnosis.describe_worst_rows(self.problem, result.x, self.row_name, tol)
        return Answer(Verdict(result.status), x, f"{result.message} {worst}".strip(), result)

    def _size(self, z: Vector) -> Vector:
        return np.abs(self.problem.q) + abs(self.problem.M) @ np.abs(z)

    def _binding_slack(self, result: Result, tol: float) -> Vector:
        """The slack without the error left in it, which would price a bound that does not bind."""
        inside = (self.problem.lower < result.x) & (result.x < self.problem.upper)
        return np.where(inside & (np.abs(result.s) <= tol * self._size(result.x)), 0.0, result.s)

    def _passes_only_because_small(self, result: Result, tol: float) -> bool:
        """A row's size counts as at least 1, so any feasible point passes on tiny costs."""
        scale, problem = self.model.objective_scale, self.problem
        if not 0 < scale < 1:
            return False
        above, below = result.x - problem.lower, result.x - problem.upper
        errors = residuals(above, below, result.s, scale + self._size(result.x), problem.weights)
        return bool(errors[: len(self.model.variables)].max() > _OWN_UNITS_SLACK * tol)

    def _solve_magnified(self, solver: Solver, tol: float) -> Answer:
        """Solve with the objective's largest coefficient brought up to 1 or a little over."""
        model = self.model
        factor = 2.0 ** (1 - math.frexp(model.objective_scale)[1])
        logarithms = replace(model.logarithms, weights=factor * model.logarithms.weights)
        cost, hessian = factor * model.cost, factor * model.hessian
        magnified = replace(model, cost=cost, hessian=hessian, logarithms=logarithms)
        answer = KKT(magnified).solve(solver, None, tol)
        if answer.duals is None or answer.reduced_costs is None:
            return answer
        return replace(
            answer, duals=answer.duals / factor, reduced_costs=answer.reduced_costs / factor
        )

    def _duals(self, z: Vector, s: Vector, x: Vector | None) -> list[Vector]:
        n = len(self.model.variables)
        slack = s[:n].copy()
        slack[self._weighted] = 0.0  # What is left there is the logarithm's own gradient.
        duals = self._bounds.duals(slack, x)
        np.add.at(duals, self._constraints, self._signs * z[n : n + len(self._signs)])
        return np.split(duals + 0.0, [len(self.model.constraints.body)])

    def _explain_no_optimum(self, result: Result, solver: Solver) -> Answer:
        """A certificate shows only that there is no optimum, which can be for either reason."""
        assert result.certificate is not None
        if answer := self._infeasible(result, result.certificate):
            return answer
        # With this objective, there is an optimum whenever there is a feasible point.
        n = len(self.model.variables)
        nearest = KKT(replace(self.model, cost=np.zeros(n), hessian=sp.eye_array(n, format="csr")))
        test = solver(nearest.problem, None)
        if test.certificate is not None and (answer := self._infeasible(result, test.certificate)):
            return answer
        x = self.to_model(result.x)
        if test.status is not Status.solved:
            message = "The model is infeasible or unbounded."
            return Answer(Verdict.infeasible_or_unbounded, x, message, result)
        ray = np.abs(result.certificate[:n])
        moving = np.argsort(-ray, kind="stable")[: np.count_nonzero(ray)]
        message = (
            "The model is unbounded. The objective improves without limit along a direction "
            f"that moves: {diagnosis.listing(moving, self.model.variables.name)}."
        )
        return Answer(Verdict.unbounded, x, message, result)

    def _infeasible(self, result: Result, certificate: Vector) -> Answer | None:
        """The answer, if the certificate shows that some constraints conflict."""
        n = len(self.model.variables)
        y = np.concatenate([np.zeros(n), certificate[n:]])
        if not proves_infeasible(self.problem, y):
            return None
        rows, lower, upper = diagnosis.smallest_conflict(self.problem, y)
        sources = np.array([self._bounds.lower_source, self._bounds.upper_source])
        sources[:, self._weighted] = len(self._limits.body) + self._placed
        conditions = self._conditions()[rows - n], sources[0, lower], sources[1, upper]
        message = diagnosis.describe_conflict(np.concatenate(conditions), self._condition_name)
        farkas = self._duals(y, self.problem.M @ y, None)[0]
        return Answer(Verdict.infeasible, self.to_model(result.x), message, result, farkas=farkas)
