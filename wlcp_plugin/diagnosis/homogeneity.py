"""Whether a model's conditions are homogeneous, as an economy's are in its prices.

A function f is homogeneous of degree k under the scaling x_j → t^(d_j) x_j if, at every x,

    Σ_j d_j x_j ∂f/∂x_j = k f(x)        (Euler's theorem).

Two points eliminate k and leave one linear equation in the degrees d. A few random points give
enough of them, and need not be a solution.
"""

from itertools import pairwise

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.least_squares import damped_solution
from wlcp_plugin.linalg.matrices import reduce_rows
from wlcp_plugin.model.active_set import gradients
from wlcp_plugin.model.model import Model

_POINTS = 4
# Each entry of a point moves by up to this share. More would often leave a function's domain.
_SPREAD = 0.1
# A term whose share of its row is below about the root of this, such as a guard of 1e-9, is lost.
_DAMPING = 1e-12
# Degrees are of order 1. These are the least that counts, and the most by which equal ones differ.
MIN_DEGREE = 1e-3
_SAME_DEGREE = 1e-5


def degrees(
    model: Model, rows: Affine, products: tuple[Affine, Affine], x: Vector, among: Mask
) -> Vector:
    """A random scaling of the variables `among` under which each of the `rows` is homogeneous.

    The `products` of two rows must keep their values. The degree is zero for a variable that takes
    part in no such scaling, or is zero at x.
    """
    rng = np.random.default_rng(0)
    points = x * (1.0 + _SPREAD * rng.uniform(-1.0, 1.0, (_POINTS, len(x))))
    equations = []
    with np.errstate(all="ignore"):
        samples = [elasticities(model, rows, y) for y in points]
        for (f, of_f), (g, of_g) in pairwise(samples):
            equations.append(_combination(f, of_g, -g, of_f))
        if len(products[0]):
            (f, of_f), (g, of_g) = (elasticities(model, side, points[0]) for side in products)
            equations.append(_combination(f, of_g, g, of_f))
    # A variable that is only noise, such as an unemployment of 1e-17, would fit any degree.
    of_first = samples[0][1]
    influence = np.bincount(of_first.indices, np.abs(of_first.data), len(x))
    is_noise = (influence > 0) & (influence < np.sqrt(_DAMPING))
    varies = among & (x != 0) & ~is_noise
    matrix = csr.take_columns(csr.stack(equations), varies)
    found = rng.uniform(0.5, 1.5, matrix.shape[1])
    # This projects on the null space. The second pass removes what the damping let through.
    for _ in range(2 if matrix.nnz else 0):
        found -= damped_solution(matrix, matrix @ found, _DAMPING, np.zeros(len(found), bool))
    everywhere = np.zeros(len(x))
    everywhere[varies] = np.where(np.abs(found) > MIN_DEGREE, found, 0.0)
    return everywhere


def have_degree(found: Vector, degree: float) -> Mask:
    return np.abs(found - degree) <= _SAME_DEGREE * abs(degree)


def elasticities(model: Model, rows: Affine, x: Vector) -> tuple[Vector, Matrix]:
    """The rows' values, and their derivatives in log x, both as shares of the rows' terms."""
    point = model.extend(x)
    (jacobian,) = gradients(model, point, rows)
    jacobian = csr.keep_entries(jacobian, x[jacobian.indices] != 0)
    jacobian = csr.with_values(jacobian, jacobian.data * x[jacobian.indices])
    sizes = rows.size(point) + _row_sums(jacobian, np.abs(jacobian.data)) + TINY
    return rows(point) / sizes, csr.scale_rows(jacobian, 1.0 / sizes)


def _combination(a: Vector, first: Matrix, b: Vector, second: Matrix) -> Matrix:
    """Row by row, a·first + b·second with (a, b) of length 1. An undefined row says nothing."""
    length = np.hypot(a, b) + np.sqrt(_DAMPING)
    rows = csr.add(csr.scale_rows(first, a / length), csr.scale_rows(second, b / length))
    return csr.take_rows(rows, np.isfinite(_row_sums(rows, rows.data)))


def _row_sums(matrix: Matrix, values: Vector) -> Vector:
    return reduce_rows(np.add, matrix, values, 0.0)
