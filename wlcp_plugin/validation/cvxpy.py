"""A CVXPY problem as the subject of a validation, read from CVXPY's own values and gradients."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms import GeoMean
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from wlcp_plugin.core.arrays import Matrix, Vector, as_vector
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.cvxpy.ids import first_free_id, reserve_ids
from wlcp_plugin.cvxpy.names import entry_names, quote, title
from wlcp_plugin.cvxpy.pairs import EQUALITIES, Complements
from wlcp_plugin.cvxpy.problem import ComplementarityProblem
from wlcp_plugin.cvxpy.trees import nodes, rewritten
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.model import Complementarities, Constraints, Model, Variables
from wlcp_plugin.validation.boxes import ClaimedBox, verified_pairing
from wlcp_plugin.validation.conic import solve_with
from wlcp_plugin.validation.ours import OurCvxpySolver
from wlcp_plugin.validation.peers import BUILT_IN, Claim, Peer, call_peer
from wlcp_plugin.validation.subjects import ModelSubject
from wlcp_plugin.validation.worker import Clock

PROBLEM_TYPES = (cp.Problem, ComplementarityProblem)

# The differentiable atoms among those that the solver accepts in an objective.
_SMOOTH = (cp.log, cp.quad_over_lin, Power, QuadForm, GeoMean)
# CVXPY has no gradient for the first two, and none at zero for the others, even if they are affine.
_WITHOUT_GRADIENT = (cp.real, cp.imag, GeoMean, Power)
# The relative step of a finite difference, for an atom without a gradient. It is piecewise linear,
# so the step need only be short enough to stay on one piece and long enough to outweigh rounding.
_STEP = 1e-6


class CvxpySubject(ModelSubject):
    """A `cvxpy.Problem` or a `ComplementarityProblem`."""

    def __init__(self, problem: Any, clock: Clock, bounds_as_limits: bool) -> None:
        # The same expressions, without the compilation and the solver that the problem may hold.
        if isinstance(problem, cp.Problem):
            _require_real(problem)
            self._problem = cp.Problem(problem.objective, problem.constraints)
        else:
            self._problem = ComplementarityProblem(problem._conditions)
        ours = OurCvxpySolver(self._problem, bounds_as_limits)
        reading = CvxpyReading(self._problem, clock.tick)
        if not reading.is_program and reading.has_bounds:
            claims, labelled = ours.boxes()
            reading.take_boxes(claims, self.point(labelled), bounds_as_limits)
        super().__init__(reading, ours, clock)

    def point(self, x: Any) -> Vector:
        return _point(variables_of(self._problem), x)

    def objective_forms(self) -> Matrix:
        return self._reading.objective_forms()

    def peer_on_copy(self, choice: Any) -> Peer | None:
        if not callable(choice):
            solvers = cp.settings.SOLVERS if self._reading.is_program else ()
            known = {*BUILT_IN, *map(str.lower, solvers)}
            if not isinstance(choice, str) or choice.lower() not in known:
                raise unknown_name("peer", choice, known)
            if not self._reading.is_program:
                return None
            if choice == "lemke":
                raise NotImplementedError("A program goes to CVXPY's own solvers.")
            if choice.upper() not in cp.installed_solvers():
                raise ImportError(f"CVXPY cannot find the solver {choice.upper()}.")
            choice = partial(_solve, choice.upper())
        return Peer(partial(_hand_to, choice, self._problem, first_free_id()))


def _require_real(problem: Any) -> None:
    for leaf in (*problem.variables(), *problem.parameters(), *problem.constants()):
        if leaf.is_complex():
            raise ModelError(
                f"validate checks real problems only, and {quote(leaf)} is complex. "
                "Write its real and imaginary parts separately."
            )


def _hand_to(peer: Callable[[Any], Any], problem: Any, free_id: int) -> Claim:
    """Call a peer in the worker. Pickling keeps the ids, so they must not be used again."""
    reserve_ids(free_id)
    variables = variables_of(problem)
    for variable in variables:
        variable.save_value(None)
    return call_peer(peer, problem, partial(_point, variables))


def _point(variables: list[Any], x: Any) -> Vector:
    if isinstance(x, PROBLEM_TYPES) and len(variables_of(x)) == len(variables):
        values = [v.value_sparse if v.sparse_idx else v.value for v in variables_of(x)]
    elif isinstance(x, Mapping):
        values = _in_order(variables, x)
    elif len(variables) == 1 and not isinstance(x, PROBLEM_TYPES):
        values = [x]
    else:
        raise ModelError(
            "For a CVXPY problem, x is the problem with its values, or a mapping from "
            f"variables or their names to values, not this {type(x).__name__}."
        )
    return np.concatenate([np.zeros(0), *map(_given_entries, variables, values)])


def _in_order(variables: list[Any], x: Mapping[Any, Any]) -> list[Any]:
    """List the values that x gives the variables, as objects or by name, with None for none."""
    ids = [variable.id for variable in variables]
    names = [variable.name() for variable in variables]
    values = [None] * len(names)
    for key, given in x.items():
        known, sought = (ids, key.id) if isinstance(key, cp.Variable) else (names, key)
        if known.count(sought) != 1:
            raise ModelError(f"x names {key}, which is not one variable of the problem.")
        values[known.index(sought)] = given
    return values


def _solve(solver: str, problem: Any) -> Any:
    try:
        problem.get_problem_data(solver)
    except cp.SolverError as error:
        raise NotImplementedError(str(error)) from error
    return solve_with(problem, solver) or problem


def _given_entries(variable: Any, value: Any) -> Vector:
    name = variable.name()
    if value is None:
        raise ModelError(f"The answer has no value for {name}.")
    value = np.asarray(value.toarray() if sp.issparse(value) else value)
    if np.squeeze(value).shape != tuple(length for length in variable.shape if length != 1):
        raise ModelError(f"{name} has the shape {variable.shape}, but its value has {value.shape}.")
    return as_vector(name, value.ravel(order="F"), variable.size, finite=False)


def variables_of(problem: Any) -> list[Any]:
    """Return the variables of a `cvxpy.Problem` or a `ComplementarityProblem`."""
    if isinstance(problem, cp.Problem):
        return problem.variables()
    conditions = problem._conditions
    parts = ((c.first, c.second) if isinstance(c, Complements) else [c] for c in conditions)
    return list({v.id: v for sides in parts for side in sides for v in side.variables()}.values())


class CvxpyReading:
    """The second reading of a CVXPY problem. A point holds every entry of each variable, in
    column-major order.

    The expressions are copied onto plain variables, whose attributes become constraints.
    """

    def __init__(self, problem: Any, tick: Callable[[], None]) -> None:
        self.has_leader = False
        self._tick = tick
        self.is_program = isinstance(problem, cp.Problem)
        variables = variables_of(problem)
        objective = getattr(problem, "objective", cp.Minimize(0))
        cost = (1.0 if isinstance(objective, cp.Minimize) else -1.0) * objective.expr
        conditions = problem.constraints if self.is_program else problem._conditions
        self._plain = [cp.Variable(variable.shape) for variable in variables]
        self._stand_ins = dict(zip(map(id, variables), self._plain, strict=True))
        self._ends = np.cumsum([0, *(variable.size for variable in variables)])
        lower, upper = (_joined([_bound(v, side) for v in variables]) for side in (0, 1))
        name = entry_names([v.shape for v in variables], lambda k: variables[k].name())
        self._variables = Variables(lower, upper, name)
        self.has_bounds = bool(np.isfinite([lower, upper]).any())
        self._pairs = self._read_pairs([c for c in conditions if isinstance(c, Complements)])
        self._constraints = [c for c in conditions if not isinstance(c, Complements)]
        self._constraints += [c for variable in variables for c in _structure(variable)]
        for node in nodes([cost]):
            # CVXPY takes the mean of one entry for that entry, whatever its sign.
            if isinstance(node, GeoMean) and len(node.w) > 1 and not node.is_constant():
                self._constraints += [c.set_label("the domain of geo_mean") for c in node._domain()]
        self._bodies = [self._slack(constraint) for constraint in self._constraints]
        self._cost = self._copy(cost)
        self.is_smooth = _is_smooth(self._cost) and all(body.is_affine() for body in self._bodies)

    def take_boxes(
        self, claims: dict[int, ClaimedBox], labels: Vector, bounds_as_limits: bool
    ) -> None:
        """Make bounds the limits of pairs, as far as the solver's claims are verified."""
        written = self.conditions(None)
        pairing = verified_pairing(written, claims, labels.astype(int).tolist(), bounds_as_limits)
        self._pairs = pairing.apply(written.pairs)

    def conditions(self, x: Vector | None) -> Model:
        """Linearise the conditions at x. With no x, return linear conditions that they imply."""
        constraints = self._constraints
        bodies = self._bodies
        sizes = [body.size for body in bodies]
        rows = self._stack([self._affine(body, x) for body in bodies])
        is_equation = np.repeat([isinstance(c, EQUALITIES) for c in constraints], sizes)
        lower = -rows.constant
        name = entry_names([body.shape for body in bodies], lambda k: title(constraints[k]))
        body = Affine(rows.matrix, np.zeros(len(rows)))
        limits = Constraints(body, lower, np.where(is_equation, lower, np.inf), name)
        return Model(self._variables, self._pairs, limits)

    def objective(self, x: Vector) -> float:
        self._load(x)
        return float(np.ravel(self._cost.value)[0])

    def gradient(self, x: Vector) -> Vector:
        return self._jacobian(self._cost, x).toarray().ravel()

    def objective_forms(self) -> Matrix:
        """Return the coefficients of the cost's linear part, and of its other atoms' arguments."""
        forms = [_linear_part(self._cost)]
        for node in nodes([self._cost]):
            if isinstance(node, QuadForm):
                forms.append(node.args[1] @ cp.vec(node.args[0], order="F"))
            elif node.args and not (node.is_affine() or node.is_atom_affine()):
                forms += node.args
        varying = (form for form in forms if form.is_affine() and not form.is_constant())
        return self._stack([self._affine(form, None) for form in varying]).matrix

    def _read_pairs(self, pairs: list[Any]) -> Complementarities:
        first = self._stack([self._side(pair.first, pair.shape) for pair in pairs])
        second = self._stack([self._side(pair.second, pair.shape) for pair in pairs])
        # An inequality with an infinite limit is never tight, which leaves the other an equation.
        both = Affine.stack(first, second)
        k = len(first)
        swapped = np.isinf(second.constant)
        first, second = (both[np.arange(k) + k * side] for side in (swapped, ~swapped))
        unlimited = np.isinf(first.constant)
        lower = np.where(unlimited, -np.inf, 0.0)
        upper = np.full(k, np.inf)
        weights = [np.broadcast_to(getattr(p.weight, "value", p.weight), p.shape) for p in pairs]
        # A first side that is no inequality is a variable, whose bounds are the pair's limits.
        is_variable = [isinstance(pair.first, cp.Expression) for pair in pairs]
        boxed = np.flatnonzero(np.repeat(is_variable, [weight.size for weight in weights]))
        own = first[boxed].bare()[0]
        lower[boxed] = self._variables.lower[own]
        upper[boxed] = self._variables.upper[own]
        first = Affine(first.matrix, np.where(unlimited, 0.0, first.constant))
        name = entry_names([pair.shape for pair in pairs], lambda k: repr(pairs[k]))
        return Complementarities(first, second, lower, upper, _joined(weights), name)

    def _side(self, side: Any, shape: tuple[int, ...]) -> Affine:
        slack = self._slack(side)
        rows = np.broadcast_to(np.arange(slack.size).reshape(slack.shape, order="F"), shape)
        return self._affine(slack, None)[rows.ravel(order="F")]

    def _slack(self, side: Any) -> Any:
        """Return what an inequality says is nonnegative, or an equality zero, in plain
        variables."""
        slack = self._copy(side if isinstance(side, cp.Expression) else side.expr)
        return -slack if isinstance(side, cp.constraints.Inequality | cp.NonPos) else slack

    def _copy(self, expression: Any) -> Any:
        return rewritten(expression.tree_copy(dict(self._stand_ins)), _in_shape)

    def _affine(self, expression: Any, x: Vector | None) -> Affine:
        """Return the first-order Taylor expansion at x. With no x, what is nonlinear becomes 0."""
        self._tick()
        if expression.is_affine():
            x = np.zeros(self._ends[-1])
        elif x is None:
            shape = expression.size, self._ends[-1]
            return Affine(sp.csr_array(shape), np.zeros(expression.size))
        self._load(x)
        values = _entries(expression)
        matrix = self._jacobian(expression, x)
        return Affine(matrix, values - matrix @ x)

    def _jacobian(self, expression: Any, x: Vector) -> Any:
        """Return CVXPY's Jacobian at x if it has one, and otherwise take forward differences."""
        self._load(x)
        varying = (node for node in nodes([expression]) if not node.is_constant())
        if not (expression.is_affine() and any(isinstance(n, _WITHOUT_GRADIENT) for n in varying)):
            # CVXPY has no gradient for some piecewise-linear atoms, and a broken one for others.
            with suppress(NotImplementedError, ValueError):
                return self._cvxpy_jacobian(expression)
        used = {variable.id for variable in expression.variables()}
        is_used = np.repeat([v.id in used for v in self._plain], np.diff(self._ends))
        matrix = sp.lil_array((len(x), expression.size))
        values = _entries(expression)
        step = 1.0 if expression.is_affine() else _STEP * (np.abs(x).max() or 1.0)
        for j in np.flatnonzero(is_used):
            self._tick()
            self._load(x + step * (np.arange(len(x)) == j))
            # An infinite limit stays infinite, and has no derivative.
            with np.errstate(invalid="ignore"):
                matrix[j] = np.where(np.isinf(values), 0.0, _entries(expression) - values) / step
        return matrix.T

    def _cvxpy_jacobian(self, expression: Any) -> Any:
        gradients = {variable.id: block for variable, block in expression.grad.items()}
        blocks = [sp.csr_array((0, expression.size))]
        for variable in self._plain:
            shape = variable.size, expression.size
            block = gradients.get(variable.id, sp.csr_array(shape))
            if not sp.issparse(block):
                block = np.full(shape, np.nan) if block is None else np.reshape(block, shape)
            blocks.append(sp.csr_array(block))
        return sp.vstack(blocks).T

    def _stack(self, parts: list[Affine]) -> Affine:
        return Affine.stack(Affine.empty(self._ends[-1]), *parts)

    def _load(self, x: Vector) -> None:
        for variable, start in zip(self._plain, self._ends, strict=False):
            variable.save_value(x[start : start + variable.size].reshape(variable.shape, order="F"))


def _in_shape(node: Any) -> Any:
    """Reshape `upper_tri`, a column whose flat value NumPy would broadcast the wrong way."""
    return cp.reshape(node, node.shape, order="F") if isinstance(node, cp.upper_tri) else node


def _joined(arrays: list[Any]) -> Vector:
    return np.concatenate([np.zeros(0), *(array.ravel(order="F") for array in arrays)])


def _entries(expression: Any) -> Vector:
    value = expression.value
    return np.array(value.toarray() if sp.issparse(value) else value).ravel(order="F")


def _bound(variable: Any, side: int) -> Any:
    """Return the lower (0) or upper (1) bound of each entry."""
    bound: Any = (variable.bounds or (-np.inf, np.inf))[side]
    bound = bound.value if isinstance(bound, cp.Expression) else bound
    bound = np.broadcast_to(bound.toarray() if sp.issparse(bound) else bound, variable.shape)
    is_signed = any(variable.attributes[a] for a in (("nonneg", "pos"), ("nonpos", "neg"))[side])
    return (np.minimum if side else np.maximum)(bound, 0.0) if is_signed else bound


def _structure(variable: Any) -> Iterator[Any]:
    """Return the constraints that the attributes `symmetric`, `diag` and `sparsity` stand for."""
    if variable.attributes["symmetric"]:
        yield variable == variable.T
    if variable.attributes["diag"] or variable.sparse_idx is not None:
        absent = np.ones(variable.shape)
        absent[variable.sparse_idx or np.diag_indices(len(absent))] = 0.0
        yield cp.multiply(absent, variable) == 0


def _linear_part(expression: Any) -> Any:
    """Return the expression with zero in place of each atom that is not affine."""
    if expression.is_affine():
        return expression
    if expression.is_atom_affine():
        return expression.copy(list(map(_linear_part, expression.args)))
    return cp.Constant(np.zeros(expression.shape))


def _is_smooth(expression: Any) -> bool:
    if expression.is_affine():
        return True
    is_smooth = isinstance(expression, _SMOOTH) or expression.is_atom_affine()
    return is_smooth and all(map(_is_smooth, expression.args))
