"""A smooth nonlinear program, solved by POUNCE, a port of the interior-point solver Ipopt."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.interrupts import imported
from wlcp_plugin.expressions.hessian import Hessian
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.strategies.leaders.libraries import interruptibly

# Relaxed bounds could take an iterate outside a function's domain.
_OPTIONS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "max_iter": 300}
_COLD = {"mu_strategy": "adaptive"}
# From near a solution, the iterate must not be pushed back from its bounds.
_WARM = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "bound_mult_init_val": 1e-3}
# Ipopt's return codes.
_CONVERGED, _LOCALLY_INFEASIBLE = (0, 1), 2


class Answer(NamedTuple):
    """Where POUNCE ended."""

    x: Vector
    duals: Vector
    reduced_costs: Vector
    """These two have the signs of a `Solution`'s."""
    has_converged: bool
    is_locally_infeasible: bool
    steps: int


def solve_nlp(
    program: Model, hessian: Hessian, start: Vector, budget: Budget, tol: float, is_warm: bool
) -> Answer:
    """`hessian` is that of the program's tape."""
    callbacks, limits, n = _Callbacks(program, hessian, budget), program.constraints, program.n
    lower, upper = program.variables.lower[:n], program.variables.upper[:n]
    # POUNCE refuses more equations than unknowns, and with as many it ignores the objective. But
    # some may be redundant, so idle variables make up the number.
    idle = max(int(limits.is_equation.sum() + 1 - (lower < upper).sum()), 0)
    bounds = {"lb": np.append(lower, -np.ones(idle)), "ub": np.append(upper, np.ones(idle))}
    ranges = {"cl": limits.lower, "cu": limits.upper}
    seconds = float(np.clip(budget.seconds_left, 1e-3, 1e20))
    options = _OPTIONS | (_WARM if is_warm else _COLD) | {"tol": tol, "max_wall_time": seconds}

    def run() -> tuple[Vector, dict[str, Any]]:
        problem = imported("pounce").Problem(
            n + idle, len(limits.body), callbacks, **bounds, **ranges
        )
        for option in options.items():
            problem.add_option(*option)
        with np.errstate(all="ignore"):
            return problem.solve(np.append(start.clip(lower, upper), np.zeros(idle)))

    x, info = interruptibly(run, callbacks.stop)
    x = np.nan_to_num(np.asarray(x)[:n]).clip(lower, upper)
    costs = _finite(info["mult_x_L"] - info["mult_x_U"])[:n]
    duals, status = -_finite(info["mult_g"]), info["status"]
    return Answer(
        x, duals, costs, status in _CONVERGED, status == _LOCALLY_INFEASIBLE, callbacks.steps
    )


class _Callbacks:
    """The program's functions, under the names that POUNCE calls. Idle variables are ignored."""

    def __init__(self, program: Model, hessian: Hessian, budget: Budget) -> None:
        assert program.tape is not None and isinstance(program.objective, Objective)
        self._tape, self._hessian, self._budget = program.tape, hessian, budget
        self._goal, self._body = program.objective.row, program.constraints.body
        self._cost = self._goal.matrix.toarray().ravel()
        self._jacobian_places = _Places(self._tape.pattern.of(abs(self._body.matrix)))
        self._hessian_places = _Places(sp.tril(hessian.pattern))
        self._x, self._is_stopped = np.zeros(0), False
        self.steps = 0

    def _point(self, x: Vector) -> Vector:
        if not np.array_equal(x, self._x):
            self._x, self._extended = x.copy(), self._tape.extend(x)
        return self._extended

    def objective(self, x: Vector) -> float:
        return float(self._goal(self._point(x))[0])

    def gradient(self, x: Vector) -> Vector:
        gradient = self._tape.adjoints(self._point(x), self._cost)[: self._tape.n]
        return np.append(_finite(gradient), np.zeros(len(x) - len(gradient)))

    def constraints(self, x: Vector) -> Vector:
        return self._body(self._point(x))

    def jacobianstructure(self) -> tuple[Any, Any]:
        return self._jacobian_places.structure

    def jacobian(self, x: Vector) -> Vector:
        return self._jacobian_places(self._tape.jacobian(self._point(x)).of(self._body.matrix))

    def hessianstructure(self) -> tuple[Any, Any]:
        return self._hessian_places.structure

    def hessian(self, x: Vector, multipliers: Vector, of_objective: float) -> Vector:
        self.steps += 1
        weights = of_objective * self._cost + multipliers @ self._body.matrix
        return self._hessian_places(self._hessian(x, weights))

    def intermediate(self, *_: Any, **__: Any) -> bool:
        """Whether to go on."""
        return not self._is_stopped and self._budget.seconds_left > 0

    def stop(self) -> None:
        self._is_stopped = True


class _Places:
    """A sparsity pattern, which picks its entries from a matrix that may lack some."""

    def __init__(self, pattern: Matrix) -> None:
        entries = sp.coo_array(pattern)
        self.structure = entries.row, entries.col

    def __call__(self, matrix: Matrix) -> Vector:
        return _finite(matrix[self.structure]) if self.structure[0].size else np.zeros(0)


def _finite(derivatives: Vector) -> Vector:
    """A variable that is fixed may have no derivative, as under a root at zero, and needs none."""
    return np.nan_to_num(derivatives, posinf=0.0, neginf=0.0)
