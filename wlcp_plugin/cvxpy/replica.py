"""Copies of a problem, for `validate` to read, solve and hand to other solvers."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from wlcp_plugin.core.arrays import Vector, as_vector
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.cvxpy.conic import solve_with
from wlcp_plugin.cvxpy.export import to_wlcp
from wlcp_plugin.cvxpy.problem import ComplementarityProblem
from wlcp_plugin.cvxpy.rereading import Rereading
from wlcp_plugin.cvxpy.solver import WLCP_PC
from wlcp_plugin.formulation.pairing import Pairing

PROBLEM_TYPES = (cp.Problem, ComplementarityProblem)

_BUILT_IN = ("clarabel", "highs", "lemke")


class CvxpyReplica:
    default_solvers: tuple[str, ...] = ()

    def __init__(self, problem: Any) -> None:
        self.is_program = isinstance(problem, cp.Problem)
        # The same expressions, without the compilation and the solver that the problem may hold.
        if self.is_program:
            self._problem = cp.Problem(problem.objective, problem.constraints)
            sense = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
            cost, conditions = sense * problem.objective.expr, problem.constraints
        else:
            self._problem = ComplementarityProblem(problem._conditions)
            cost, conditions = cp.Constant(0.0), problem._conditions
        to_wlcp(self._problem)
        self._first_free_id = ID_COUNTER.count
        self._variables = _variables(self._problem)
        reading = Rereading(cost, conditions, self._variables)
        self.conditions, self.objective = reading.conditions, reading.objective
        self.gradient, self.is_smooth = reading.gradient, reading.is_smooth
        self.n = sum(variable.size for variable in self._variables)

    def copy(self) -> Any:
        # `deepcopy` would leave stale ids in CVXPY's caches. Pickling keeps the ids, so a worker
        # must not hand them out again.
        ID_COUNTER.count = max(ID_COUNTER.count, self._first_free_id)
        problem = cloudpickle.loads(cloudpickle.dumps(self._problem))
        for variable in _variables(problem):
            variable.save_value(None)
        return problem

    def point(self, x: Any) -> Vector:
        variables = self._variables
        if isinstance(x, PROBLEM_TYPES) and len(_variables(x)) == len(variables):
            values = [v.value_sparse if v.sparse_idx else v.value for v in _variables(x)]
        elif isinstance(x, Mapping):
            values = self._in_order(x)
        elif len(variables) == 1 and not isinstance(x, PROBLEM_TYPES):
            values = [x]
        else:
            raise ModelError(
                "For a CVXPY problem, x is the problem with its values, or a mapping from "
                f"variables or their names to values, not this {type(x).__name__}."
            )
        return np.concatenate([np.zeros(0), *map(_entries, variables, values)])

    def _in_order(self, x: Mapping[Any, Any]) -> list[Any]:
        ids = [variable.id for variable in self._variables]
        names = [variable.name() for variable in self._variables]
        values = [None] * len(names)
        for key, given in x.items():
            known, sought = (ids, key.id) if isinstance(key, cp.Variable) else (names, key)
            if known.count(sought) != 1:
                raise ModelError(f"x names {key}, which is not one variable of the problem.")
            values[known.index(sought)] = given
        return values

    def solve(self, **options: Any) -> tuple[Vector | str, str]:
        problem = self.copy()
        if not self.is_program:
            result = problem.solve(**options)
            return self.point(
                problem
            ) if result.status == "solved" else result.status, result.message
        # Unlike `problem.solve`, this raises and warns about nothing that the report will say.
        data, chain, inverse = problem.get_problem_data(WLCP_PC, ignore_dpp=True)
        try:
            verbose = options.pop("verbose", False)
            solution = chain.invert(WLCP_PC.solve_via_data(data, False, verbose, options), inverse)
        except cp.SolverError as error:
            return "stalled", str(error)
        result = solution.attr[cp.settings.EXTRA_STATS]
        if solution.status == cp.OPTIMAL:
            problem.unpack(solution)
            return self.point(problem), result.message
        return (
            result.status if solution.status == cp.USER_LIMIT else solution.status,
            result.message,
        )

    def translation(self) -> tuple[WLCP, Callable[[Vector], Vector]]:
        problem = self.copy()
        pairing = Pairing(problem._reader.read())

        def to_model(z: Vector) -> Vector:
            problem._reader.affine.load(pairing.to_model(z))
            return self.point(problem)

        return pairing.problem, to_model

    def solver(self, choice: Any) -> Callable[[Any], Any] | None:
        known = {*_BUILT_IN, *(name.lower() for name in cp.settings.SOLVERS if self.is_program)}
        if not isinstance(choice, str) or choice.lower() not in known:
            raise unknown_name("peer", choice, known)
        if not self.is_program:
            return None
        if choice == "lemke":
            raise NotImplementedError("A program goes to CVXPY's own solvers.")
        if choice.upper() not in cp.installed_solvers():
            raise ImportError(f"CVXPY cannot find the solver {choice.upper()}.")
        return partial(_solve, choice.upper())


def _solve(solver: str, problem: Any) -> Any:
    try:
        problem.get_problem_data(solver)
    except cp.SolverError as error:
        raise NotImplementedError(str(error)) from error
    return solve_with(problem, solver) or problem


def _variables(problem: Any) -> list[Any]:
    return (
        problem.variables() if isinstance(problem, cp.Problem) else problem._reader.affine.variables
    )


def _entries(variable: Any, value: Any) -> Vector:
    name = variable.name()
    if value is None:
        raise ModelError(f"The answer has no value for {name}.")
    value = np.asarray(value.toarray() if sp.issparse(value) else value)
    if np.squeeze(value).shape != tuple(length for length in variable.shape if length != 1):
        raise ModelError(f"{name} has the shape {variable.shape}, but its value has {value.shape}.")
    return as_vector(name, value.ravel(order="F"), variable.size, finite=False)
