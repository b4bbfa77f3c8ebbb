"""CVXPY's cone program as a `Model`, and the way back to its primal and dual vectors.

The cone program is: minimise c'x + x'Px / 2 with b - Ax in zero, nonnegative and exponential
cones, in that order. The cone (r, k, a) says that r <= k log(a / k). It is a weighted logarithm if
k is a positive constant and r is one variable, found nowhere else, that the cost rewards.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.cvxpy.affine import linear_constraints
from wlcp_plugin.cvxpy.chain import as_written
from wlcp_plugin.cvxpy.geo_mean import factor_names
from wlcp_plugin.cvxpy.names import entry_names, quote, title
from wlcp_plugin.cvxpy.refusal import unsupported
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.model.adapter import Adapter
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.records import Constraints, ConvexObjective, Logarithms, Variables
from wlcp_plugin.model.solution import NO_START, Start

SUPPORTED_CONES = (cp.Zero, cp.NonNeg, cp.ExpCone)

_TINY = np.finfo(np.float64).tiny


class ConeProgram(Adapter):
    """A compiled problem and its `model`, which lacks the variables r.

    `data` comes from `problem.get_problem_data(WLCP_PC)`. `mean` is the geometric mean that the
    logarithms stand for, or None.
    """

    def __init__(self, data: dict[str, Any]) -> None:
        self._source = data["param_prob"]
        written = as_written(data)
        self._written = written.constraints
        self.mean = written.mean
        self._require_supported_cones()
        self.linear_rows = data["dims"].zero + data["dims"].nonneg
        matrix = data["A"].tocsr()
        rows = Affine(csr.with_values(matrix, -matrix.data), data["b"])
        cost = data["c"]
        n = len(cost)
        hessian = _symmetric_part(data["P"].tocsr()) if "P" in data else csr.empty(n, n)
        self._read_cones(rows, cost, hessian)

        kept = self._kept
        unbounded = np.full(len(kept), np.inf)
        variables = Variables(-unbounded, unbounded, _chosen(_variable_names(self._source), kept))
        weights = (self._reward * self._scale)[self._weighted]
        logarithms = self._logarithms(self._weighted, weights)
        if self._hypograph.size:
            hessian = csr.take_columns(csr.take_rows(hessian, kept), kept)
        self._require_convex(hessian, variables.name)
        self.objective = ConvexObjective(cost[kept], hessian, logarithms)
        constraints = self._read_constraints(rows, data["dims"].zero)
        self.model = Model.of_program(variables, constraints, self.objective)

    def _read_cones(self, rows: Affine, cost: Vector, hessian: Matrix) -> None:
        """Read each exponential cone (r, k, a) as a weighted logarithm, or raise if it is none."""
        starts = np.arange(self.linear_rows, len(rows), 3)
        variables, coefficients = rows.bare()
        self._hypograph = variables[starts]
        self._coefficient = coefficients[starts]
        self._offset = rows.constant[starts]
        self._scale = rows.constant[starts + 1]
        arguments = rows[starts + 2]
        self._reward = -cost[self._hypograph] / self._coefficient
        uses = np.bincount(rows.matrix.indices, minlength=len(cost)) + csr.row_lengths(hessian)
        fits = (self._hypograph >= 0) & (uses[self._hypograph] == 1) & (self._reward >= 0)
        fits &= (rows.lengths[starts + 1] == 0) & (self._scale > 0)
        fits &= np.isfinite(self._offset + self._scale + arguments.constant)
        if not fits.all():
            raise self._not_a_logarithm(int(fits.argmin()))
        self._kept = (np.bincount(self._hypograph, minlength=len(cost)) == 0).nonzero()[0]
        self._arguments = self._in_kept_columns(arguments)
        self._weighted = self._reward.nonzero()[0]
        self._unweighted = (self._reward == 0).nonzero()[0]

    def _read_constraints(self, rows: Affine, equations: int) -> Constraints:
        """Return the linear rows, followed by a >= 0 for each logarithm that has no weight."""
        m = self.linear_rows
        if len(rows) > m:
            rows = rows[np.concatenate([np.arange(m), m + 3 * self._unweighted + 2])]
        body = self._in_kept_columns(rows)
        is_equation = np.arange(len(rows)) < equations
        return linear_constraints(body, is_equation, self._constraint_names())

    def _in_kept_columns(self, rows: Affine) -> Affine:
        if not self._hypograph.size:
            return rows
        return Affine.adopt(csr.take_columns(rows.matrix, self._kept), rows.constant)

    def _logarithms(self, cones: Indices, weights: Vector) -> Logarithms:
        return Logarithms(self._arguments[cones], weights, _chosen(self._logarithm_names(), cones))

    def with_idle_logarithms_weighted(self, x: Vector) -> Model | None:
        if not self._unweighted.size:
            return None
        arguments = self._arguments[self._unweighted]
        weights = self.objective.logarithms.weights
        is_zero = arguments(x) <= ROUNDING * arguments.size(x)
        zeros = self._unweighted[is_zero & (arguments.lengths > 0)]
        if not zeros.size:
            return None
        weights = np.append(weights, np.full(len(zeros), weights.min() if weights.size else 1.0))
        logarithms = self._logarithms(np.append(self._weighted, zeros), weights)
        return replace(self.model, objective=replace(self.objective, logarithms=logarithms))

    def without_geometric_mean(self) -> Model | None:
        if self.mean is None:
            return None
        arguments = self.objective.logarithms.arguments
        name = self.objective.logarithms.name
        domain = linear_constraints(arguments, np.zeros(len(arguments), dtype=bool), name)
        objective = replace(self.objective, logarithms=Logarithms.none(len(self._kept)))
        constraints = self.model.constraints.followed_by(domain)
        return replace(self.model, constraints=constraints, objective=objective)

    def primal(self, x: Vector) -> Vector:
        """Return the cone program's point, in which r = k log(a / k)."""
        if not self._hypograph.size:
            return x.copy()
        full = np.empty(len(self._kept) + len(self._hypograph))
        full[self._kept] = x
        values = self._scale * np.log(self._ratios(x))
        full[self._hypograph] = (values - self._offset) / self._coefficient
        return full

    def dual(self, x: Vector, duals: Vector) -> Vector:
        """Return the cone program's duals: those of the linear rows, then three for each cone."""
        if not self._hypograph.size:
            return duals.copy()
        ratios = self._ratios(x)
        reward = self._reward
        cones = np.column_stack([-reward, reward * (np.log(ratios) - 1), reward / ratios])
        cones[self._unweighted, 2] = duals[self.linear_rows :]
        return np.concatenate([duals[: self.linear_rows], cones.ravel()])

    def warm_start(self, primal: Vector, dual: Vector) -> Start:
        """Return an earlier solution, if it fits."""
        m = self.linear_rows
        cones = len(self._hypograph)
        # Without DPP, CVXPY compiles afresh for each value of the Parameters.
        if (len(primal), len(dual)) != (len(self._kept) + cones, m + 3 * cones):
            return NO_START
        of_logs = dual[m + 2 :: 3]
        duals = np.append(dual[:m], of_logs[self._unweighted])
        return Start(primal[self._kept], duals, of_logs[self._weighted])

    def _ratios(self, x: Vector) -> Vector:
        return np.maximum(self._arguments(x) / self._scale, _TINY)

    def _require_supported_cones(self) -> None:
        for constraint in self._source.constraints:
            if type(constraint) not in SUPPORTED_CONES:
                written = self._written.get(constraint.id)
                where = "a term" if written is None else f"the constraint {title(written)}"
                cone = type(constraint).__name__
                raise unsupported(f"{where} needs a cone of the kind {cone}.{self._hint()}")

    def _require_convex(self, hessian: Matrix, name: Namer) -> None:
        """Refuse a nonconvex Hessian, which CVXPY takes on trust if it is in `psd_wrap`.

        The compiled problem remembers the last one that passed, since few Parameters change it.
        """
        passed: Matrix = getattr(self._source, "convex_hessian", None)
        if passed is not None and csr.are_equal(passed, hessian):
            return
        flawed = nonconvex_variables(hessian)
        if flawed.size:
            raise unsupported(f"its quadratic terms in {listing(flawed, name)} are not convex.")
        self._source.convex_hessian = hessian

    def _not_a_logarithm(self, cone: int) -> Exception:
        return unsupported(
            f"the exponential cone of {self._logarithm_names()(cone)} is not a logarithm that the "
            f"objective rewards directly, with finite data.{self._hint()}"
        )

    def _hint(self) -> str:
        if not self._source.parameters:
            return ""
        return " If the term is a function of Parameters alone, pass ignore_dpp=True."

    def _logarithm_names(self) -> Namer:
        cones = self._source.constr_map[cp.ExpCone]

        def name(k: int) -> str:
            written = self._written.get(cones[k].id)
            return f"log({quote(cones[k].args[2])})" if written is None else title(written)

        names = entry_names([cone.args[2].shape for cone in cones], name)
        if self.mean is None:
            return names
        # The objective's cone comes first.
        factor = factor_names(self.mean)
        count = cones[0].args[2].size
        return lambda k: factor(k) if k < count else names(k)

    def _constraint_names(self) -> Namer:
        linear = self._source.constr_map[cp.Zero] + self._source.constr_map[cp.NonNeg]
        shapes = [constraint.shape for constraint in linear]
        row = entry_names(shapes, lambda k: title(self._written.get(linear[k].id, linear[k])))
        domain = _chosen(self._logarithm_names(), self._unweighted)
        m = self.linear_rows
        return lambda k: row(k) if k < m else domain(k - m)


def _variable_names(source: Any) -> Namer:
    variables = sorted(source.variables, key=lambda variable: source.var_id_to_col[variable.id])
    return entry_names([variable.shape for variable in variables], lambda k: variables[k].name())


def _chosen(name: Namer, indices: Indices) -> Namer:
    return lambda k: name(int(indices[k]))


def _symmetric_part(matrix: Matrix) -> Matrix:
    twice = csr.add(matrix, csr.transposed(matrix))
    return csr.with_values(twice, twice.data / 2)
