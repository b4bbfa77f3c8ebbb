"""A Pyomo model as a WLCP. Nothing here changes the model."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from wlcp_plugin.backends.dispatch import solve
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Result
from wlcp_plugin.formulation.answer import Answer, Verdict
from wlcp_plugin.formulation.diagnosis import listing
from wlcp_plugin.formulation.kkt import KKT
from wlcp_plugin.formulation.model import Conditions, Constraints, Pairs, Program
from wlcp_plugin.formulation.named import NamedWLCP
from wlcp_plugin.formulation.pairing import Pairing
from wlcp_plugin.formulation.run import Run
from wlcp_plugin.formulation.violations import pair_residuals, typical_sizes
from wlcp_plugin.pyomo.components import Components
from wlcp_plugin.pyomo.constraints import ConstraintTable, oriented_products
from wlcp_plugin.pyomo.expressions import Columns, Reader, values_of
from wlcp_plugin.pyomo.fixed import dropped_pairs
from wlcp_plugin.pyomo.objective import ObjectiveTerms
from wlcp_plugin.pyomo.pairs import PairTable

# A dropped pair that the others imply carries the errors of them all.
_DROPPED_SLACK = 100.0
# How a backend, which knows no names, points into the WLCP.
_POSITION = re.compile(r"\b(x0?\[|row |equation )\d")


def to_wlcp(model: Any) -> NamedWLCP:
    """The WLCP that `wlcp_pc` would solve, with `row_names` and `column_names` from the model."""
    return NamedWLCP.of(Translation(model).formulation)


class Translation:
    """A point x holds a value for each of `variables`, and duals one for each of `constraints`."""

    def __init__(self, model: Any, tick: Callable[[], None] = lambda: None) -> None:
        """`tick` is called before each component is read, and may raise to end the reading."""
        self.dropped: list[Any] = []
        """The pairs that drop out because their variable is fixed."""
        self.warnings: list[str] = []
        """After a solve, what the modeller may have meant differently."""
        with PauseGC():
            components, reader = Components(model), Reader()
            self._pairs, self._constraints = PairTable(reader), ConstraintTable(reader)
            for pair in components.pairs:
                tick()
                self._pairs.read(pair)
            for constraint in components.constraints:
                tick()
                self._constraints.read(constraint)
            self.conditions = len(components.pairs) + len(components.constraints)
            self.has_pairs = bool(self._pairs.owners or self._constraints.products)
            self._objective = self._read_objective(reader, components.objectives)
            self._columns = Columns(reader)
            self.variables, self.constraints = self._columns.variables, self._constraints.owners
            self.has_objective = self._objective is not None
            self.sense = 1.0 if self._objective is None else self._objective.sense
            self._dropped: Pairs | None = None
            linear = self._constraints.to_constraints(self._columns)
            self.formulation: Pairing | KKT = (
                Pairing(self._conditions(linear))
                if self.has_pairs or self._objective is None
                else KKT(self._program(linear, self._objective))
            )

    def _read_objective(self, reader: Reader, objectives: list[Any]) -> ObjectiveTerms | None:
        if self.has_pairs:
            for objective in objectives:
                parts = reader.linear(objective.expr, objective)
                if parts.linear or parts.nonlinear is not None:
                    raise self._objective_with_pairs(objective)
        terms = [ObjectiveTerms(reader, objective) for objective in objectives]
        real = [term for term in terms if not term.is_constant]
        if len(real) > 1:
            names = listing(range(len(real)), lambda k: real[k].owner.name)
            raise ModelError(f"The model has several objectives: {names}. Deactivate all but one.")
        return next(iter(real + terms), None)

    def _objective_with_pairs(self, objective: Any) -> ModelError:
        pair = (self._pairs.owners or self._constraints.products)[0]
        return ModelError(
            f"The model has both the objective {objective.name} and complementarity conditions, "
            f"such as {pair.name}, which makes it an MPEC. Deactivate the objective to solve for "
            "the equilibrium, or use the solver mpec_nlp or mpec_minlp."
        )

    def _program(self, constraints: Constraints, objective: ObjectiveTerms) -> Program:
        columns = self._columns
        linear, hessian = objective.linear(columns), objective.hessian(columns)
        logarithms = objective.logarithms(columns)
        self.used = _used(
            linear.matrix, hessian, logarithms.arguments.matrix, constraints.body.matrix
        )
        cost, offset = linear.matrix.toarray().ravel(), linear.constant[0]
        return Program(columns.declared(self.used), constraints, cost, hessian, logarithms, offset)

    def _conditions(self, constraints: Constraints) -> Conditions:
        pairs = self._pairs.to_pairs(self._columns)
        products = self._constraints.to_products(self._columns)
        sides = (pairs.first, pairs.second, products.first, products.second, constraints.body)
        self.used = _used(*(side.matrix for side in sides))
        variables = self._columns.declared(self.used)
        candidates = np.array(self._pairs.with_fixed_side, dtype=np.intp)
        if len(products):
            certain = pairs[np.delete(np.arange(len(pairs)), candidates)]
            pairs = pairs.followed_by(oriented_products(products, variables, certain, constraints))
        model = Conditions(variables, pairs, constraints)
        dropped = dropped_pairs(model, candidates)
        if not dropped.size:
            return model
        self.dropped = [self._pairs.owners[k] for k in dropped]
        self._dropped, pairs = pairs[dropped], pairs[np.delete(np.arange(len(pairs)), dropped)]
        self.used = _used(pairs.first.matrix, pairs.second.matrix, constraints.body.matrix)
        return replace(model, variables=self._columns.declared(self.used), pairs=pairs)

    def solve(
        self,
        start: Vector | None = None,
        duals: Vector | None = None,
        slopes: Vector | None = None,
        **options: Any,
    ) -> Answer:
        """Takes a warm start, as `KKT.solve` does, and the options of `wlcp_plugin.solve`."""
        if "x0" in options:
            raise ModelError("A model takes no x0. Set its variables and pass warmstart=True.")
        run = Run(_solve, options)
        if isinstance(self.formulation, KKT):
            if slopes is not None and len(slopes) != len(self.formulation.model.logarithms.weights):
                slopes = None
            return run.finish(self.formulation.solve(run, start, run.tol, duals, slopes))
        answer = self.formulation.solve(run, start, run.tol)
        self.warnings = list(self._warnings(answer, run.tol))
        return run.finish(replace(answer, message=" ".join([answer.message, *self.warnings])))

    def point(self) -> Vector:
        """The values now in the model; NaN where a variable has none."""
        idle = self.formulation.model.variables.lower
        return np.where(self.used, values_of(self.variables), idle)

    def slopes(self, x: Vector) -> Vector:
        """The derivative of each logarithm in the objective, at a solution."""
        if not isinstance(self.formulation, KKT):
            return np.zeros(0)
        logarithms = self.formulation.model.logarithms
        return logarithms.weights / logarithms.arguments(x)

    def objective(self, x: Vector) -> float | None:
        """The objective's value, in its own sense; None if the model has none."""
        if isinstance(self.formulation, KKT):
            return self.sense * self.formulation.model.objective(x)
        if self._objective is None:
            return None
        return self.sense * float(self._objective.linear(self._columns).constant[0])

    def _warnings(self, answer: Answer, tol: float) -> Iterator[str]:
        if ignored := self._pairs.ignored_inequalities:
            yield (
                "An equality is paired with an inequality in "
                f"{listing(ignored, lambda k: self._pairs.owners[k].name)}. As always in Pyomo, "
                "the equality holds and the inequality is ignored. To let the variable's bounds "
                "decide, as in GAMS, write complements(inequality(lower, x, upper), expression)."
            )
        if self._dropped is not None and answer.verdict is Verdict.solved:
            assert isinstance(self.formulation, Pairing)
            units = typical_sizes(self.formulation.model, answer.x)
            residuals = pair_residuals(self._dropped, answer.x, units)
            failed = np.flatnonzero(residuals > _DROPPED_SLACK * tol)
            if failed.size:
                yield (
                    "A pair drops out when its variable is fixed, and these do not hold at the "
                    f"solution: {listing(failed, self._dropped.name)}."
                )


def _solve(problem: WLCP, **options: Any) -> Result:
    try:
        return solve(problem, **options)
    except ModelError as error:
        if not _POSITION.search(str(error)):
            raise
        raise ModelError(
            f"{error} Here x and its rows are those of to_wlcp(model), which has their names, "
            "and x0 is the warm start."
        ) from error


def _used(*matrices: Matrix) -> Mask:
    used = np.zeros(matrices[0].shape[1], dtype=bool)
    for matrix in matrices:
        used[matrix.indices] = True
    return used
