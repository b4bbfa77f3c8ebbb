"""A smooth nonlinear program, solved by POUNCE, a port of the interior-point solver Ipopt."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.entries import HessianEntries, JacobianEntries, finite
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.strategies.leaders.worker import Worker

# Relaxed bounds could take an iterate outside a function's domain.
_OPTIONS = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "max_iter": 300}
_COLD = {"mu_strategy": "adaptive"}
# From near a solution, the iterate must not be pushed back from its bounds.
_WARM = {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6, "bound_mult_init_val": 1e-3}
# Ipopt's return codes.
_CONVERGED = (0, 1)
_LOCALLY_INFEASIBLE = 2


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
    worker: Worker,
    program: Model,
    hessian: HessianEntries,
    start: Vector,
    tol: float,
    is_warm: bool,
    **settings: float,
) -> Answer:
    """`hessian` is that of the program's tape. The `settings` are further options of POUNCE's."""
    callbacks = _Callbacks(program, hessian)
    limits = program.constraints
    n = program.n
    lower = program.variables.lower[:n]
    upper = program.variables.upper[:n]
    # POUNCE refuses more equations than unknowns, and with as many it ignores the objective. But
    # some may be redundant, so idle variables make up the number.
    idle = max(int(limits.is_equation.sum() + 1 - (lower < upper).sum()), 0)
    seconds = float(np.clip(worker.budget.seconds_left, 1e-3, 1e20))
    options = _OPTIONS | (_WARM if is_warm else _COLD) | {"tol": tol, "max_wall_time": seconds}
    with np.errstate(all="ignore"):
        x, status, multipliers, costs = worker.call(
            "pounce",
            callbacks,
            bounds=(np.append(lower, -np.ones(idle)), np.append(upper, np.ones(idle))),
            ranges=(limits.lower, limits.upper),
            structures=callbacks.structures,
            start=np.append(start.clip(lower, upper), np.zeros(idle)),
            options=options | settings,
        )
    return Answer(
        x=np.nan_to_num(np.asarray(x)[:n]).clip(lower, upper),
        duals=-finite(multipliers),
        reduced_costs=finite(costs)[:n],
        has_converged=status in _CONVERGED,
        is_locally_infeasible=status == _LOCALLY_INFEASIBLE,
        steps=callbacks.steps,
    )


class _Callbacks:
    """The program's functions, under the names that the host calls. Idle variables are ignored."""

    def __init__(self, program: Model, hessian: HessianEntries) -> None:
        assert program.tape is not None and isinstance(program.objective, Objective)
        self._tape = program.tape
        self._hessian = hessian
        self._rows = Affine.stack(program.objective.row, program.constraints.body)
        self._transposed = self._rows.matrix.T
        self._jacobian = JacobianEntries(self._tape.pattern, self._rows.matrix)
        rows, columns = self._jacobian.structure
        self._in_objective = columns[rows == 0]
        self.structures = (rows[rows > 0] - 1, columns[rows > 0]), hessian.structure
        self._x = np.zeros(0)
        self._extended = np.zeros(0)
        self.steps = 0

    def _point(self, x: Vector) -> Vector:
        if not np.array_equal(x, self._x):
            self._x = x
            self._extended = self._tape.extend(x)
        return self._extended

    def evaluate(self, names: tuple[str, ...], x: Vector) -> list[object]:
        """Answer several callbacks at one point."""
        return [getattr(self, name)(x) for name in names]

    def values(self, x: Vector) -> tuple[float, Vector]:
        """Of the objective, and of the constraints."""
        values = self._rows(self._point(x))
        return float(values[0]), values[1:]

    def derivatives(self, x: Vector) -> tuple[Vector, Vector]:
        """The objective's gradient, and the entries of the constraints' Jacobian."""
        entries = self._jacobian(self._tape.jacobian(self._point(x)))
        count = len(self._in_objective)
        gradient = np.zeros(len(x))
        gradient[self._in_objective] = entries[:count]
        return gradient, entries[count:]

    def hessian(self, x: Vector, multipliers: Vector, of_objective: float) -> Vector:
        self.steps += 1
        return self._hessian(x, self._transposed @ np.append(of_objective, multipliers))
