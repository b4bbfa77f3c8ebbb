"""The numbers of a compiled problem, at the present values of its Parameters.

CVXPY compiles each matrix to a tensor: a sparse map from the Parameters' entries, followed by a 1,
to the matrix's entries in column-major order. It builds and slices several sparse matrices each
time that it applies one, which takes as long as a small solve. Here each pattern is planned once.
"""

from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Matrix, Vector


class PlannedSolver(ConicSolver):
    """A conic solver that gets CVXPY's usual data, whose matrices may be CSR as well as CSC."""

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        # Without Parameters there is nothing to plan for, and without DPP there may be no tensors.
        if not (problem.parameters and isinstance(problem, ParamConeProg)):
            return super().apply(problem)
        program, data, inverse_data = self._prepare_data_and_inv_data(problem)
        if not hasattr(program, "tensors"):
            program.tensors = _Tensors(program)
        tensors = program.tensors
        parameters = _parameter_vector(program)
        cost = tensors.cost @ parameters
        data[settings.C] = cost[:-1]
        inverse_data[settings.OFFSET] = cost[-1]
        matrix, data[settings.B] = tensors.rows(parameters)
        data[settings.A] = csr.with_values(matrix, -matrix.data)
        if tensors.hessian is not None:
            data[settings.P] = tensors.hessian(parameters)[0]
        for key, tensor, constant in (
            (settings.LOWER_BOUNDS, program.lb_tensor, program.lower_bounds),
            (settings.UPPER_BOUNDS, program.ub_tensor, program.upper_bounds),
        ):
            data[key] = constant if tensor is None else tensor @ parameters
        return data, inverse_data


class _Tensors:
    """The planned tensors of one compiled problem. They hold no value of a Parameter."""

    def __init__(self, program: Any) -> None:
        n = program.x.size
        self.cost = csr.without_zeros(program.q.tocsr())
        self.rows = _MatrixTensor(program.A, program.constr_size, n)
        self.hessian = None if program.P is None else _MatrixTensor(program.P, n, n)


class _MatrixTensor:
    """The tensor of a matrix with n columns, which one more, of constants, may follow."""

    def __init__(self, tensor: Any, height: int, n: int) -> None:
        terms = tensor.tocoo()
        nonzero = np.flatnonzero(terms.data)
        columns, rows = np.divmod(terms.row[nonzero].astype(np.int64), max(height, 1))
        # The matrix's entries go row by row, and then come the constants.
        size = height * n
        keys = np.where(columns < n, rows * n + columns, size + rows)
        keys, places = np.unique(keys, return_inverse=True)
        shape = len(keys), terms.shape[1]
        self._map = csr.of_entries(terms.data[nonzero], places, terms.col[nonzero], shape)
        count = keys.searchsorted(size)
        self._constant_rows = keys[count:] - size
        pointers = keys.searchsorted(np.arange(height + 1) * n)
        self._pattern = csr.of(np.ones(count), keys[:count] % n, pointers, (height, n))

    def __call__(self, parameters: Vector) -> tuple[Matrix, Vector]:
        """Return the matrix, without its zeros, and the constants. Both are new."""
        values = self._map @ parameters
        pattern = self._pattern
        count = len(pattern.data)
        constants = np.zeros(pattern.shape[0])
        constants[self._constant_rows] = values[count:]
        matrix = csr.of(
            values[:count], pattern.indices.copy(), pattern.indptr.copy(), pattern.shape
        )
        return csr.without_zeros(matrix), constants


def _parameter_vector(program: Any) -> Vector:
    vector = np.ones(program.total_param_size + 1)
    for parameter in program.parameters:
        start = program.param_id_to_col[parameter.id]
        vector[start : start + parameter.size] = np.ravel(parameter.value, order="F")
    return vector
