"""Local optima of one agent's constrained problem, by SLSQP from the samples."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import breadth_first_order

from wlcp_plugin.backends.monitor import check_budget
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.strategies.responses.problems import OwnProblems
from wlcp_plugin.strategies.responses.sampling import Samples

# SLSQP's time grows with the cube of its variables. Of more than this, it gets the nearest.
_MAX_VARIABLES = 50
# The search beyond an obstacle takes few steps, in fewer coordinates, and so can afford more.
_MAX_AROUND_OBSTACLE = 400
_STEPS_AROUND_OBSTACLE = 30
# It starts this multiple of the way from x to the optimum without inequalities. With round numbers,
# the exact mirror image at 2 can be the obstacle's centre, where its constraint has no gradient.
_REFLECTION = 1.97
# The relative step of the differences that give the objective's Hessian.
_DIFFERENCE = 1e-6
# The starts times the variables are at most `_WORK`, but there is always one.
_MAX_STARTS = 10
_WORK = 90
_OPTIONS = {"ftol": 1e-12, "maxiter": 60}
# SLSQP's first step has this length in its units. A longer one would leave the start's basin.
_FIRST_STEP = 0.1
# In units of the samples' spread: the least distance between starts, and the most from x.
_SPACING = 0.2
_FARTHEST = 30.0
# A move below this share of a variable's unit is SLSQP's rounding.
_NOISE = 1e-11
# SLSQP needs finite numbers. These turn it back from where a function is undefined.
_LARGE_VALUE = 1e20
_LARGE_SLOPE = 1e8


def local_optima(
    problems: OwnProblems, agent: int, samples: Samples, budget: Budget
) -> Iterator[Vector]:
    """Points at which only this agent has moved. They may be infeasible, or no better than x."""
    is_moved = samples.best != problems.x
    rows = problems.of_rows == agent
    is_binding = rows & ~problems.is_objective & ~problems.is_equation & (problems.weights != 0)
    if (is_binding & problems.rows.reaches(len(problems.x))).any():
        program = _AgentProgram(problems, agent, is_moved, budget, _MAX_AROUND_OBSTACLE)
        beyond = program.beyond_obstacles()
        if beyond is not None:
            y = problems.x.copy()
            y[program.variables] = beyond
            yield y
    program = _AgentProgram(problems, agent, is_moved, budget, _MAX_VARIABLES)
    variables = program.variables
    x = problems.x[program.variables]
    points = np.vstack([samples.best, samples.others])[:, variables]
    units = np.median(np.abs(points - x), axis=0) + np.abs(x)
    units[units == 0] = 1.0
    points = np.clip(points, x - _FARTHEST * units, x + _FARTHEST * units)
    points = points[np.append(0, program.most_promising(points))]
    is_left = np.ones(len(points), dtype=bool)

    def leave_out_near(y: Vector) -> None:
        is_left[(np.abs(points - y) <= _SPACING * (units + np.abs(y - x))).all(axis=1)] = False

    for _ in range(int(np.clip(_WORK // len(variables), 1, _MAX_STARTS))):
        start = points[is_left.argmax()]
        y = problems.x.copy()
        y[variables] = program.solve(start)
        yield y
        for seen in (x, start, y[variables]):
            leave_out_near(seen)
        if not is_left.any():
            return


def _nearest(incidence: Matrix, is_moved: Mask, is_free: Mask, count: int) -> Indices:
    """The free variables that constraints link to those moved, by breadth-first search."""
    n = len(is_free)
    links = incidence @ sp.diags_array(1.0 * is_free)
    # The search starts from one more row, which holds the first of those moved.
    first = is_moved & (np.cumsum(is_moved) <= count // 4)
    links = sp.vstack([links, sp.csr_array(1.0 * first[None])], format="csr")
    graph = sp.block_array([[None, links.T], [links, None]], format="csr")
    order = breadth_first_order(graph, graph.shape[0] - 1, return_predecessors=False)
    return np.sort(order[order < n][:count])


class _Functions:
    """The rows' values and Jacobian, computed once at each point, as SLSQP takes them."""

    def __init__(
        self, values: Callable[[Vector], Vector], jacobian: Callable[[Vector], Matrix]
    ) -> None:
        self._values = lru_cache(1)(lambda key: values(np.frombuffer(key)))
        self._jacobian = lru_cache(1)(lambda key: jacobian(np.frombuffer(key)))

    def of(self, rows: Mask | int) -> dict[str, Any]:
        return {
            "fun": lambda y: self._values(y.tobytes())[rows],
            "jac": lambda y: self._jacobian(y.tobytes())[rows],
        }


class _AgentProgram:
    """An agent's objective, which is its first row, and its constraints on the `variables`."""

    def __init__(
        self, problems: OwnProblems, agent: int, is_moved: Mask, budget: Budget, max_variables: int
    ) -> None:
        self._budget = budget
        numbers = np.flatnonzero(problems.of_rows == agent)
        tape, columns = problems.tape.serving(problems.rows[numbers])
        matrix = problems.rows.matrix[numbers][:, columns]
        incidence = tape.pattern.of(abs(matrix))[1:]
        is_free = (problems.owners[: tape.n] == agent) & (problems.lower < problems.upper)
        self.variables = variables = np.flatnonzero(is_free)
        if len(variables) > max_variables:
            self.variables = variables = _nearest(
                incidence, is_moved & is_free, is_free, max_variables
            )
        kept = np.append(0, 1 + np.flatnonzero(incidence[:, variables].sum(axis=1)))
        numbers = numbers[kept]
        rows = Affine(matrix[kept], problems.rows.constant[numbers])
        self._tape, self._rows = _in_variables(tape, rows, problems.x, variables)
        self._x = problems.x[variables]
        self._is_moved = is_moved[variables]
        self._lower = problems.lower[variables]
        self._upper = problems.upper[variables]
        self._weights = problems.weights[numbers]
        self._is_equation = problems.is_equation[numbers]
        self._is_inequality = ~self._is_equation & ~problems.is_objective[numbers]

    def most_promising(self, points: Matrix) -> Indices:
        """In turn: the feasible points by their objective, and all by their Lagrangian."""
        values: Matrix = self._rows(self._tape.extend(points.T)).T
        is_feasible = (values[:, self._is_inequality] >= 0).all(axis=1)
        by_objective = np.argsort(values[:, 0])
        lists = by_objective[is_feasible[by_objective]], np.argsort(values @ self._weights)
        turns = np.concatenate([np.arange(len(order)) / max(len(order), 1) for order in lists])
        return np.concatenate(lists)[np.argsort(turns, kind="stable")]

    def solve(self, start: Vector) -> Vector:
        """In the variables' units at the start, with each row scaled by how much it changes."""
        start = self._onto_equations(start)
        units = np.abs(start) + np.abs(self._x)
        units += 0.1 * units.max() or 1.0
        scales = np.abs(self._jacobian(start) * units).max(axis=1)
        scales = np.maximum(scales, np.abs(self._values(start) - self._values(self._x)))
        scales[scales == 0] = 1.0
        scales[0] /= _FIRST_STEP
        functions = _Functions(
            lambda y: self._values(y * units) / scales,
            lambda y: self._jacobian(y * units) * units / scales[:, None],
        )
        found = scipy.optimize.minimize(
            **functions.of(0),
            x0=start / units,
            method="SLSQP",
            bounds=scipy.optimize.Bounds(self._lower / units, self._upper / units),
            constraints=[
                {"type": "eq", **functions.of(self._is_equation)},
                {"type": "ineq", **functions.of(self._is_inequality)},
            ],
            options=_OPTIONS,
        )
        y = np.clip(found.x * units, self._lower, self._upper)
        for exact in (self._x, 0.0, self._lower, self._upper):
            y = np.where(np.abs(y - exact) <= _NOISE * units, exact, y)
        return y

    def beyond_obstacles(self) -> Vector | None:
        """Solve from the mirror image of x in the optimum without inequalities, if there is one.

        That optimum lies within what the binding constraints exclude, so the image lies on their
        other side. SLSQP works in w, with y = x + Bw, where the objective is g'w + w'w / 2.
        """
        is_linear = self._is_equation & ~self._rows.reaches(len(self._x))
        basis = self._conjugate_directions(null_space(self._jacobian(self._x)[is_linear]))
        if basis is None:
            return None
        gradient = self._jacobian(self._x)[0] @ basis
        length = np.linalg.norm(gradient)
        if not length:
            return None
        basis = basis * length
        is_bounded = np.isfinite(np.append(self._lower, self._upper))
        of_bounds = np.vstack([basis, -basis])[is_bounded]
        gaps = np.append(self._x - self._lower, self._upper - self._x)[is_bounded]
        scales = np.abs(self._jacobian(self._x) @ basis).max(axis=1)
        scales[scales == 0] = 1.0
        scales[0] = length**2
        functions = _Functions(
            lambda w: self._values(self._x + basis @ w) / scales,
            lambda w: self._jacobian(self._x + basis @ w) @ basis / scales[:, None],
        )
        # A path that changes sides at the obstacle has an image that does so too. A feasible detour
        # of the same cost, along the direction of least curvature, is then the better start.
        optimum = -gradient / length
        detour = (_REFLECTION - 1.0) * np.eye(1, len(gradient))[0]
        margins = functions.of(self._is_inequality)["fun"]
        detours = [w for w in (optimum + detour, optimum - detour) if (margins(w) >= 0).all()]
        found = scipy.optimize.minimize(
            **functions.of(0),
            x0=detours[0] if detours else _REFLECTION * optimum,
            method="SLSQP",
            constraints=[
                {"type": "eq", **functions.of(self._is_equation & ~is_linear)},
                {"type": "ineq", **functions.of(self._is_inequality)},
                {"type": "ineq", "fun": lambda w: gaps + of_bounds @ w, "jac": lambda _: of_bounds},
            ],
            options=_OPTIONS | {"maxiter": _STEPS_AROUND_OBSTACLE},
        )
        return np.clip(self._x + basis @ found.x, self._lower, self._upper)

    def _conjugate_directions(self, directions: Matrix) -> Matrix | None:
        """Return a basis B of this space with B'HB = I, if the objective's Hessian H allows one."""
        if not directions.size:
            return None
        step = _DIFFERENCE * (np.abs(self._x).max() or 1.0)
        points = np.vstack([self._x, self._x + step * directions.T])
        weights = self._rows.matrix[[0]].toarray()[0]
        gradients = self._tape.adjoints(self._tape.extend(points.T), weights)[: len(self._x)].T
        hessian = (gradients[1:] - gradients[0]) @ directions / step
        if not np.isfinite(hessian).all():
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        if curvatures[0] <= _DIFFERENCE * abs(curvatures[-1]):
            return None
        return directions @ axes / np.sqrt(curvatures)

    def _onto_equations(self, start: Vector) -> Vector:
        """One Gauss-Newton step in the variables that were not sampled, such as an output."""
        is_followed = self._is_equation | self._is_inequality & (self._weights != 0)
        matrix = self._jacobian(start)[is_followed] * ~self._is_moved
        step = np.linalg.lstsq(matrix, self._values(start)[is_followed])[0]
        return np.clip(start - step, self._lower, self._upper)

    def _point(self, y: Vector) -> Vector:
        check_budget(self._budget)
        return self._tape.extend(np.clip(y, self._lower, self._upper))

    def _values(self, y: Vector) -> Vector:
        rows = self._rows(self._point(y))
        worst = np.append(_LARGE_VALUE, np.full(len(rows) - 1, -_LARGE_VALUE))
        return np.where(np.isnan(rows), worst, np.clip(rows, -_LARGE_VALUE, _LARGE_VALUE))

    def _jacobian(self, y: Vector) -> Matrix:
        jacobian = self._tape.jacobian(self._point(y)).of(self._rows.matrix).toarray()
        return np.nan_to_num(jacobian, posinf=_LARGE_SLOPE, neginf=-_LARGE_SLOPE)


def _in_variables(tape: Tape, rows: Affine, x: Vector, variables: Indices) -> tuple[Tape, Affine]:
    """The tape and the rows in these variables alone, with the others as at x."""
    given = np.append(x, np.zeros(len(tape)))
    given[variables] = 0.0
    columns = np.append(variables, tape.n + np.arange(len(tape)))
    arguments, rows = (
        Affine(part.matrix[:, columns], part(given)) for part in (tape.arguments, rows)
    )
    return Tape(arguments, tape.names, tape.starts, tape.counts, str), rows
