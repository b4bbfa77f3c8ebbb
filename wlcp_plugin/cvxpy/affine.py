"""Read CVXPY's affine expressions as matrices, and move values between variables and vectors."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.cvxpy.ids import claim, forget_compiled_forms
from wlcp_plugin.cvxpy.names import entry_names, quote
from wlcp_plugin.cvxpy.tensors import PlannedSolver
from wlcp_plugin.cvxpy.trees import rewritten
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.model.records import Constraints, Variables

_UNSUPPORTED_ATTRIBUTES = ("integer", "boolean", "complex", "imag", "hermitian", "PSD", "NSD")
# About what CVXPY's compilation holds for each coefficient.
_BYTES_PER_COEFFICIENT = 200


class _Compiler(PlannedSolver):
    """Stands in for a solver, so that CVXPY compiles a problem and keeps its bounds apart."""

    BOUNDED_VARIABLES = True
    import_solver = solve_via_data = cite = None

    def name(self) -> str:
        return "WLCP_COMPILER"

    def can_solve(self, problem_form: Any) -> bool:
        # CVXPY would ask for a cone for any nonlinear function of constants.
        return True


class AffineReader:
    """Compiles expressions once, and reads their matrices for the Parameters' current values."""

    def __init__(self, expressions: Sequence[Any]) -> None:
        self._nodes = claim(expressions)
        found = {v.id: v for expression in expressions for v in expression.variables()}
        self.variables = list(found.values())
        for variable in self.variables:
            _require_continuous(variable)
        self._rows = sum(expression.size for expression in expressions)
        # Reading the variables too shows which column each entry has, if it has one: a symmetric
        # or sparse variable has fewer columns than entries. CVXPY compiles nothing without any.
        listed = self.variables or [cp.Variable()]
        self._listed = listed
        equations = [cp.Zero(_rewrite_atoms(item)) for item in (*expressions, *self._listed)]
        self._problem = cp.Problem(cp.Minimize(0), equations)
        self._compiler = _Compiler()
        self._name = entry_names([v.shape for v in listed], lambda k: listed[k].name())
        self._starts = csr.pointers_of(np.array([variable.size for variable in listed]))

    @cached_property
    def _settings(self) -> dict[str, Any]:
        """How CVXPY is to compile the problem, which does not depend on the Parameters' values."""
        problem = self._problem
        # CVXPY's default is the fastest on many small expressions, but warns where it cannot run.
        has_default = problem._supports_cpp() and problem._max_ndim() <= 2
        backend = None if has_default else cp.COO_CANON_BACKEND
        return {"ignore_dpp": not problem.is_dpp(), "canon_backend": backend}

    def read(self) -> tuple[Affine, Variables]:
        """Return the expressions' entries, in column-major order, and their unknowns."""
        require_values(self._problem.parameters())
        forget_compiled_forms(self._nodes)
        data = self._problem.get_problem_data(self._compiler, **self._settings)[0]
        forget_compiled_forms(self._nodes)
        rows = Affine(data["A"], -data["b"])
        if len(rows) != self._rows + self._starts[-1]:
            raise ModelError(
                "CVXPY calls these conditions affine, but compiles them with constraints of its "
                "own. Remove any nonlinear term that is multiplied by zero."
            )
        self._column: Indices = rows[np.arange(self._rows, len(rows))].bare()[0]
        n = rows.matrix.shape[1]
        self._n = n
        entry = np.zeros(n + 1, dtype=np.intp)
        entry[self._column] = np.arange(len(self._column))
        name = self._name
        lower = np.full(n, -np.inf) if data["lower_bounds"] is None else data["lower_bounds"]
        upper = np.full(n, np.inf) if data["upper_bounds"] is None else data["upper_bounds"]
        return rows[np.arange(self._rows)], Variables(lower, upper, lambda j: name(int(entry[j])))

    def point(self) -> Vector:
        """Return the variables' values in the columns of the last `read`, or NaN for none."""
        x = np.empty(self._n + 1)
        x[self._column] = np.concatenate([_entries(variable) for variable in self._listed])
        return x[:-1]

    def load(self, x: Vector | None) -> None:
        """Give the variables these values, or none."""
        entries = np.append(np.zeros(self._n) if x is None else x, 0.0)[self._column]
        for variable, (start, end) in zip(self._listed, pairwise(self._starts), strict=True):
            value = entries[start:end].reshape(variable.shape, order="F")
            if variable.attributes["diag"]:
                value = sp.diags_array(value.diagonal())
            # As CVXPY's own solves do: the setter of `value` rejects a rounding error at a bound.
            variable.save_value(None if x is None else value)


def linear_constraints(rows: Affine, is_equation: Mask, name: Namer) -> Constraints:
    """Return the constraints row == 0 or, where it is no equation, row >= 0.

    A row's constant may be infinite. If that makes the constraint impossible, it becomes 0 >= 1 or
    0 == 1.
    """
    lower = -rows.constant
    impossible = (lower == np.inf) | (is_equation & (lower == -np.inf))
    body = rows.with_numbers(rows.matrix.data, np.zeros(len(rows)))
    if impossible.any():
        body = body.times(1.0 - impossible)
        lower[impossible] = 1.0
    return Constraints(body, lower, np.where(is_equation, lower, np.inf), name)


def require_values(parameters: Sequence[Any]) -> None:
    for parameter in parameters:
        if (parameter.value_sparse if parameter.sparse_idx else parameter.value) is None:
            raise ModelError(f"The Parameter {parameter.name()} has no value.")


def _require_continuous(variable: Any) -> None:
    for attribute in _UNSUPPORTED_ATTRIBUTES:
        if variable.attributes[attribute] is not False:
            raise ModelError(
                f"The variable {variable.name()} is declared {attribute}. A complementarity "
                "problem takes only real, continuous variables, with or without bounds."
            )


def _entries(variable: Any) -> Vector:
    """Return a variable's values in column-major order, or NaN if it has none."""
    value = variable.value_sparse if variable.sparse_idx else variable.value
    if value is None:
        return np.full(variable.size, np.nan)
    return np.ravel(value.toarray() if sp.issparse(value) else value, order="F")


def _rewrite_atoms(expression: Any) -> Any:
    """Rewrite the affine atoms that CVXPY does not compile to one row for each entry.

    These are `cumsum`, and `real` or `imag` of a real argument.
    """
    return rewritten(expression, _rewrite_atom)


def _rewrite_atom(node: Any) -> Any:
    if isinstance(node, cp.cumsum) and node.variables():
        return _running_totals(node)
    # CVXPY compiles these two only in a problem that has complex data.
    if isinstance(node, cp.real | cp.imag) and not node.args[0].is_complex():
        return node.args[0] if isinstance(node, cp.real) else 0 * node.args[0]
    return node


def _running_totals(atom: Any) -> Any:
    """Write `cumsum` as (I ⊗ L ⊗ I)·vec(x), where L is the lower triangle of ones.

    CVXPY would add variables and equations for it.
    """
    (terms,) = atom.args
    order = "F"
    shape = terms.shape
    axis = atom.axis
    if axis is None or not shape:
        order = "C"
        shape = (terms.size,)
        axis = 0
    axis %= len(shape)
    require_memory(
        _BYTES_PER_COEFFICIENT * terms.size * shape[axis] / 2,
        quote(atom),
        "Give the totals a variable s of their own, with s[0] == x[0] and cp.diff(s) == x[1:].",
    )
    triangle = sp.csr_array(np.tri(shape[axis], dtype=bool), dtype=np.float64)
    before = sp.eye_array(prod(shape[:axis]))
    after = sp.eye_array(prod(shape[axis + 1 :]))
    matrix = sp.kron(after, sp.kron(triangle, before, format="csr"), format="csc")
    return cp.reshape(matrix @ cp.vec(terms, order=order), atom.shape, order="F")
