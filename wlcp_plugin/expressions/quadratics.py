"""Quadratic rows as sums of products of affine factors: multiplied out, or factorised.

With z = (x, 1), an affine function is a'z, and a quadratic one is z'Hz / 2. The product of a'z and
b'z has H = ab' + ba'.
"""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape

# A determinant below this share of its terms may be zero. It only selects rows for the exact test.
_SINGULAR = 1e-10
# Three directions for the test of rank. Any will do whose entries bear no relation to the data.
_FREQUENCIES = np.sqrt([2.0, 3.0, 5.0])


class Products(NamedTuple):
    """Terms first·second. Each belongs to one of the `rows`, which is the sum of its terms."""

    rows: Indices
    first: Affine
    second: Affine

    def select(self, terms: Indices) -> "Products":
        return Products(self.rows[terms], self.first[terms], self.second[terms])

    @classmethod
    def stack(cls, *parts: "Products") -> "Products":
        rows, first, second = zip(*parts, strict=True)
        return cls(np.concatenate(rows), Affine.stack(*first), Affine.stack(*second))


class Monomials(NamedTuple):
    """Terms coefficient·z[i]·z[j], with repeats. The constant 1 has the index -1."""

    i: Indices
    j: Indices
    coefficients: Vector


def are_quadratic(tape: Tape, rows: Affine) -> Mask:
    """Mark the rows that have products or squares of linear terms, and no other operation."""
    is_other = np.zeros(rows.matrix.shape[1])
    is_other[tape.n :] = ~patterns.is_quadratic(tape, np.arange(len(tape)))
    return rows.reaches(tape.n) & (csr.marks(rows.matrix) @ is_other == 0)


def as_products(tape: Tape, rows: Affine) -> Products:
    """The terms of rows that are at most quadratic. A row's linear part is a product with 1."""
    n = tape.n
    matrix = rows.matrix
    is_operation = matrix.indices >= n
    operations = matrix.indices[is_operation] - n
    starts = tape.starts[operations]
    is_product = tape.names[operations] == "prod"
    first = tape.arguments[starts]
    second = tape.arguments[starts + is_product].times(matrix.data[is_operation])
    products = Products(csr.entry_rows(matrix)[is_operation], first, second)
    linear = Affine.adopt(csr.keep_entries(matrix, ~is_operation), rows.constant)
    numbers = np.flatnonzero((linear.lengths > 0) | (linear.constant != 0))
    ones = Affine.adopt(csr.empty(len(numbers), matrix.shape[1]), np.ones(len(numbers)))
    return Products.stack(products, Products(numbers, ones, linear[numbers]))


def may_factorise(terms: Products, count: int) -> Mask:
    """Mark those of so many rows whose H has at most rank 2 in three directions, as a product's."""
    width = terms.first.matrix.shape[1]
    directions = np.sin(np.arange(2.0, width + 3.0)[:, None] ** 2 * _FREQUENCIES)
    a, b = (side.matrix @ directions[:-1] for side in (terms.first, terms.second))
    a += terms.first.constant[:, None] * directions[-1]
    b += terms.second.constant[:, None] * directions[-1]
    half = np.zeros((count, 3, 3))
    np.add.at(half, terms.rows, a[:, :, None] * b[:, None, :])
    projected = half + half.transpose(0, 2, 1)
    return np.abs(np.linalg.det(projected)) <= _SINGULAR * np.abs(projected).max(axis=(1, 2)) ** 3


def monomial_counts(terms: Products, count: int) -> Vector:
    """The most monomials that each of so many rows has when it is multiplied out."""
    sizes = (terms.first.lengths + 1.0) * (terms.second.lengths + 1.0)
    return np.bincount(terms.rows, sizes, count).astype(np.float64)


def multiplied_out(terms: Products, rows: Indices) -> list[Monomials]:
    """The monomials of each of these rows, which must increase."""
    wanted = np.flatnonzero(np.isin(terms.rows, rows))
    terms = terms.select(wanted[terms.rows[wanted].argsort(kind="stable")])
    first = _homogeneous(terms.first)
    second = _homogeneous(terms.second)
    term = csr.entry_rows(first)
    right = csr.row_entries(second, term)[0]
    left = np.arange(len(term)).repeat(csr.row_lengths(second)[term])
    i = first.indices[left] - 1
    j = second.indices[right] - 1
    coefficients = first.data[left] * second.data[right]
    ends = terms.rows[term[left]].searchsorted(rows, "right").tolist()
    parts = map(slice, [0, *ends], ends)
    return [Monomials(i[part], j[part], coefficients[part]) for part in parts]


def _homogeneous(factors: Affine) -> Matrix:
    """The factors' matrix, after a first column that holds their constants."""
    matrix = factors.matrix
    constants = np.flatnonzero(factors.constant)
    return csr.of_entries(
        np.append(factors.constant[constants], matrix.data),
        np.append(constants, csr.entry_rows(matrix)),
        np.append(np.zeros_like(constants), matrix.indices + 1),
        (len(factors), matrix.shape[1] + 1),
    )


def factorised(row: Monomials) -> tuple[dict[int, float], dict[int, float]] | None:
    """Two factors with variables whose product is the row, as their coefficients by index."""
    indices, places = np.unique(np.append(row.i, row.j), return_inverse=True)
    half, sizes = np.zeros((2, len(indices), len(indices)))
    np.add.at(half, tuple(places.reshape(2, -1)), row.coefficients)
    np.add.at(sizes, tuple(places.reshape(2, -1)), np.abs(row.coefficients))
    sizes = sizes + sizes.T
    H = _without_rounding(half + half.T, sizes)
    is_variable = indices >= 0
    b = _one_factor(H) if H[is_variable][:, is_variable].any() else None
    if b is None:
        return None
    # Row k of H is a[k]·b + b[k]·a, and its diagonal entry is 2·a[k]·b[k].
    k = np.abs(b).argmax()
    own = H[k, k] / (2 * b[k]) * b
    a = _without_rounding(H[k] - own, sizes[k]) / b[k]
    outer = np.outer(a, b)
    if _without_rounding(H - outer - outer.T, sizes + np.abs(outer) + np.abs(outer.T)).any():
        return None
    first, second = (dict(zip(indices[f != 0].tolist(), f[f != 0], strict=True)) for f in (a, b))
    return first, second


def _one_factor(H: Matrix) -> Vector | None:
    """If H = ab' + ba', then Hz is a multiple of a or b wherever z'Hz = 0."""
    diagonal = H.diagonal()
    is_plain = (diagonal == 0) & H.any(axis=1)
    if is_plain.any():
        return H[np.flatnonzero(is_plain)[-1]]
    # z has two entries, which solve a quadratic equation.
    discriminants = H**2 - np.outer(diagonal, diagonal)
    if not (discriminants > 0).any():
        return None
    i, j = np.unravel_index(discriminants.argmax(), H.shape)
    root = -(H[i, j] + np.copysign(np.sqrt(discriminants[i, j]), H[i, j])) / H[i, i]
    factor = _without_rounding(root * H[i] + H[j], np.abs(root * H[i]) + np.abs(H[j]))
    return factor if factor.any() else None


def _without_rounding(sums: Vector, sizes: Vector) -> Vector:
    return np.where(np.abs(sums) <= ROUNDING * sizes, 0.0, sums)


def from_coefficients(factors: list[dict[int, float]], width: int) -> Affine:
    """The affine functions with these coefficients by index."""
    rows = np.arange(len(factors)).repeat([len(factor) for factor in factors])
    indices = np.array([index for factor in factors for index in factor], dtype=np.intp)
    values = np.array([value for factor in factors for value in factor.values()], dtype=np.float64)
    is_variable = indices >= 0
    entries = values[is_variable], rows[is_variable], indices[is_variable]
    constant = np.array([factor.get(-1, 0.0) for factor in factors], dtype=np.float64)
    return Affine(csr.of_entries(*entries, (len(factors), width)), constant)
