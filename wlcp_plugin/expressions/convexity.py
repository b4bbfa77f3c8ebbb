"""Prove from their second derivatives that some terms of a tape are convex within bounds.

A term counts as convex if it is so wherever it is defined, and that set is convex. What is not
recognised may be convex all the same.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.expressions.tape import Tape


def is_convex(
    tape: Tape, operations: Indices, weights: Vector, lower: Vector, upper: Vector
) -> Mask:
    """Mark the operations that, times their weights, are convex within the variables' bounds."""
    matrix = tape.arguments.cut(tape.n).matrix
    ends = np.where(matrix.data > 0, lower[matrix.indices], upper[matrix.indices])
    least = np.bincount(csr.entry_rows(matrix), matrix.data * ends, len(tape.arguments))
    is_nonnegative = least + tape.arguments.constant >= 0
    found = weights * _curvatures(tape, operations, is_nonnegative) > 0
    is_binary = tape.graph.is_named("prod", "div")[operations]
    if is_binary.any():
        terms = operations[is_binary], weights[is_binary]
        found[is_binary] = _is_convex_product(tape, *terms, is_nonnegative, lower, upper)
    return found


def _has_one_branch(exponents: Vector, is_nonnegative: Mask) -> Mask:
    """Whether u^p is defined on one interval of the bases u, on which u^(p - 2) >= 0."""
    return is_nonnegative | (exponents % 1 != 0) | (exponents % 2 == 0) & (exponents > 0)


def _curvatures(tape: Tape, operations: Indices, is_nonnegative: Mask) -> Vector:
    """The sign of f'' for a power, root, exponential or logarithm of a linear term, or else 0."""
    names = tape.names[operations]
    first = tape.starts[operations]
    last = first + tape.counts[operations] - 1
    exponents = tape.arguments.constant[last]
    is_power = (names == "pow") & (tape.arguments.lengths[last] == 0)
    is_power &= _has_one_branch(exponents, is_nonnegative[first])
    signs = np.where(is_power, np.sign(exponents * (exponents - 1)), 0.0)
    signs += names == "exp"
    signs -= tape.graph.is_named("sqrt", "log", "log10")[operations]
    return signs * ~tape.graph.is_nested[operations]


def _is_convex_product(
    tape: Tape,
    operations: Indices,
    weights: Vector,
    is_nonnegative: Mask,
    lower: Vector,
    upper: Vector,
) -> Mask:
    """Recognise f = (k·u^p + c)·v and f = v / u, where u and v are linear in one variable.

    Such are a firm's revenue under isoelastic demand, and a share in a contest. Since

        f'' = k·p·u'·u^(p - 2)·(2·v'·u + (p - 1)·u'·v),

    the sign of f'' is that of a linear function, which is tested at the variable's bounds.
    """
    column, slope = tape.arguments.bare()
    level = tape.arguments.constant
    is_constant = tape.arguments.lengths == 0
    slope[is_constant] = 0.0
    first = tape.starts[operations]
    is_quotient = tape.names[operations] == "div"
    # The rows of the arguments k·u^p + c, v and u. Where the form is another, any row will do.
    is_power_first = (column[first] >= tape.n) & ~is_quotient
    factor = first + ~is_power_first
    v = first + is_power_first
    inner = np.maximum(column[factor] - tape.n, 0)
    exponent = tape.starts[inner] + tape.counts[inner] - 1
    has_power = (column[factor] >= tape.n) & (tape.names[inner] == "pow") & is_constant[exponent]
    u = np.where(is_quotient, factor, tape.starts[inner])
    p = np.where(is_quotient, -1.0, level[exponent])
    k = np.where(is_quotient, 1.0, slope[factor])
    variable = column[u]
    found = (is_quotient | has_power) & (variable >= 0) & (variable < tape.n)
    found &= (column[v] == variable) | is_constant[v]
    found &= _has_one_branch(p, is_nonnegative[u])
    scale = weights * k * p * slope[u]
    rise = scale * (p + 1) * slope[u] * slope[v]
    at_zero = scale * (2 * slope[v] * level[u] + (p - 1) * slope[u] * level[v])
    variable = variable * found
    lowest_at = np.where(rise > 0, lower[variable], np.where(rise < 0, upper[variable], 0.0))
    return found & (at_zero + rise * lowest_at >= 0)
