"""`WLCP_PC`, the solver that `problem.solve(solver=WLCP_PC)` runs."""

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.log import announcing
from wlcp_plugin.cvxpy.chain import extend_next_chain
from wlcp_plugin.cvxpy.geo_mean import OPTIMUM_IS_ZERO, sole_mean, warn_if_rounded
from wlcp_plugin.cvxpy.program import SUPPORTED_CONES, ConeProgram
from wlcp_plugin.cvxpy.refusal import refuse_conic_terms
from wlcp_plugin.cvxpy.tensors import PlannedSolver
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.solution import NO_START, Solution, Termination
from wlcp_plugin.strategies.retries import solve_model, takes_start

_STATUSES = {
    Termination.solved: cp.OPTIMAL,
    Termination.infeasible: cp.INFEASIBLE,
    Termination.unbounded: cp.UNBOUNDED,
    Termination.infeasible_or_unbounded: settings.INFEASIBLE_OR_UNBOUNDED,
    Termination.iteration_limit: cp.USER_LIMIT,
    Termination.time_limit: cp.USER_LIMIT,
    Termination.interrupted: cp.USER_LIMIT,
}


@dataclass(frozen=True, slots=True)
class _ConeSolution:
    """A solution in the rows and columns of CVXPY's cone program."""

    status: str
    statistics: dict[str, Any]
    value: float = 0.0
    primal: Vector | None = None
    dual: Vector | None = None


class ConeSolver(PlannedSolver):
    """Solves linear, convex quadratic and weighted-logarithm programs through their KKT systems.

    The keyword arguments of `problem.solve` are the options of `wlcp_plugin.solve`.
    """

    SUPPORTED_CONSTRAINTS = SUPPORTED_CONES
    EXP_CONE_ORDER = (0, 1, 2)

    def name(self) -> str:
        return "WLCP_PC"

    def __repr__(self) -> str:
        return self.name()

    def __reduce__(self) -> str:
        # CVXPY keys its compilation cache on the instance, so a copy must be the same one.
        return self.name()

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@misc{wlcp_plugin, title = {wlcp-plugin}, note = {Python package}}"

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """Return True, or raise with the reason, since CVXPY would give none for False.

        `ConeProgram` refuses what slips by.
        """
        problem = problem_form._problem
        mean = None
        if not problem_form._gp:
            mean = sole_mean(problem.objective)
            refuse_conic_terms(problem, mean)
        if mean is not None:
            warn_if_rounded(mean)
        extend_next_chain(problem, mean)
        return True

    @entry_point
    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _ConeSolution:
        started = perf_counter()
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        program = ConeProgram(data)
        cache = {} if solver_cache is None else solver_cache
        with announcing(verbose):
            formulation = formulate(program.model, program)
            is_warm = warm_start and takes_start(formulation, options)
            previous = cache.get(self.name()) if is_warm else None
            start = NO_START if previous is None else program.warm_start(*previous)
            answer = solve_model(formulation, options | {"verbose": verbose}, start)
        if answer.verdict not in _STATUSES:
            raise cp.SolverError(f"WLCP_PC failed. {answer.result.message}")
        statistics = {
            settings.SOLVE_TIME: answer.result.solve_time,
            settings.SETUP_TIME: perf_counter() - started - answer.result.solve_time,
            settings.NUM_ITERS: answer.result.iterations,
            settings.EXTRA_STATS: answer.result,
            OPTIMUM_IS_ZERO: answer.has(Kind.zero_mean),
        }
        solution = _cone_solution(data, program, answer, statistics)
        if answer.is_solved and not answer.has(Kind.zero_mean):
            # The user's variables get views of these arrays, and may be written to.
            cache[self.name()] = np.array(solution.primal), np.array(solution.dual)
        return solution

    def invert(self, solution: _ConeSolution, inverse_data: Any) -> Any:
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = {}
        if solution.dual is not None:
            duals = get_dual_values(solution.dual, extract_dual_value, constraints)
        if solution.primal is None:
            return failure_solution(solution.status, solution.statistics, duals)
        value = solution.value + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: solution.primal}
        return CvxpySolution(solution.status, value, primal, duals, solution.statistics)


WLCP_PC = ConeSolver()


def _cone_solution(
    data: dict[str, Any], program: ConeProgram, answer: Solution, statistics: dict[str, Any]
) -> _ConeSolution:
    solution = _ConeSolution(_STATUSES[answer.verdict], statistics)
    if answer.farkas is not None:
        ray = np.zeros(len(data["b"]))
        ray[: program.linear_rows] = answer.farkas[: program.linear_rows]
        return replace(solution, dual=ray)
    if solution.status not in settings.SOLUTION_PRESENT:
        return solution
    primal = program.primal(answer.x)
    value = data["c"] @ primal + answer.x @ (program.objective.hessian @ answer.x) / 2
    # Left unset, the duals of an earlier solve would pass for this one's.
    unknown = np.full(len(data["b"]), np.nan)
    dual = unknown if answer.duals is None else program.dual(answer.x, answer.duals)
    return replace(solution, value=float(value), primal=primal, dual=dual)
