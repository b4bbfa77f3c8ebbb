"""Recognise the operations that a reduction can treat exactly: products, squares and logarithms.

`products`, `squares` and `logarithms` take numbers of operations. Each returns a mask of those
of its kind whose arguments are linear in the variables, and those arguments.
"""

import math
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape


class Quadratic(NamedTuple):
    """constant + cost'x + x'(hessian)x / 2, with both triangles of the Hessian stored."""

    constant: float
    cost: Vector
    hessian: Matrix


def products(tape: Tape, operations: Indices) -> tuple[Mask, Affine, Affine]:
    """Recognise a * b, and return a and b."""
    found = _with_linear_arguments(tape, operations, "prod")
    return found, tape.argument(operations[found], 0), tape.argument(operations[found], 1)


def squares(tape: Tape, operations: Indices) -> tuple[Mask, Affine]:
    """Recognise a ** 2, and return a."""
    found = _is_square(tape, operations)
    return found, tape.argument(operations[found], 0)


def is_quadratic(tape: Tape, operations: Indices) -> Mask:
    """Mark the products and the squares."""
    return _with_linear_arguments(tape, operations, "prod") | _is_square(tape, operations)


def quadratic_part(tape: Tape, row: Affine) -> tuple[Quadratic, Indices]:
    """Split a row into its terms of degree up to two, and the operations of its other terms."""
    n = tape.n
    entries = row.matrix.toarray().ravel()
    terms = np.flatnonzero(entries[n:])
    weights = entries[n + terms]
    is_product, left, right = products(tape, terms)
    is_square, base = squares(tape, terms)
    # Σ w (a'x + α)(b'x + β) has the Hessian Σ w (ab' + ba') and the cost Σ w (βa + αb).
    factors = np.append(weights[is_product], weights[is_square])
    left = Affine.stack(left, base).cut(n).times(factors)
    right = Affine.stack(right, base).cut(n)
    half = csr.product(csr.transposed(left.matrix), right.matrix)
    cost = entries[:n] + csr.transposed_times(left.matrix, right.constant)
    cost += csr.transposed_times(right.matrix, left.constant)
    constant = float(row.constant[0] + left.constant @ right.constant)
    hessian = csr.add(half, csr.transposed(half))
    return Quadratic(constant, cost, hessian), terms[~(is_product | is_square)]


def logarithms(tape: Tape, operations: Indices) -> tuple[Mask, Affine, Vector]:
    """Recognise log(a) / c, and return a and c, which is not 1 for another base than e."""
    natural, decimal = (_with_linear_arguments(tape, operations, f) for f in ("log", "log10"))
    found = natural | decimal
    return found, tape.argument(operations[found], 0), np.where(decimal, math.log(10), 1.0)[found]


def _is_square(tape: Tape, operations: Indices) -> Mask:
    found = _with_linear_arguments(tape, operations, "pow")
    exponents = tape.starts[operations[found]] + 1
    arguments = tape.arguments
    found[found] = (arguments.lengths[exponents] == 0) & (arguments.constant[exponents] == 2)
    return found


def _with_linear_arguments(tape: Tape, operations: Indices, name: str) -> Mask:
    return (tape.names[operations] == name) & ~tape.graph.is_nested[operations]
