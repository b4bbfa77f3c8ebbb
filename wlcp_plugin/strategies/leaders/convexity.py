"""Prove from its form that a nonlinear program is convex, so that a stationary point is optimal.

A sum is convex if each term is. The terms that are recognised are exponentials, logarithms, roots
and powers of affine expressions, and in the objective also a convex quadratic.
"""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.inertia import nonconvex_variables

_CURVATURES = {"exp": 1.0, "log": -1.0, "log10": -1.0, "sqrt": -1.0}


def is_convex(mpec: MPEC) -> bool:
    """Whether the problem is shown to be convex. False says nothing."""
    if len(mpec.products) or mpec.integers.size:
        return False
    curvatures = np.append(np.zeros(mpec.n), _curvatures(mpec))
    limits = mpec.constraints
    entries = limits.body.matrix
    rows = csr.entry_rows(entries)
    signs = entries.data * curvatures[entries.indices]
    # A row with an upper limit must be convex, and one with a lower limit concave.
    suits_upper = (signs > 0) | (limits.upper[rows] == np.inf)
    suits_lower = (signs < 0) | (limits.lower[rows] == -np.inf)
    if not (suits_upper & suits_lower)[entries.indices >= mpec.n].all():
        return False
    quadratic, others = patterns.quadratic_part(mpec.tape, mpec.objective)
    signs = mpec.objective.matrix.toarray().ravel() * curvatures
    if not (signs[mpec.n + others] > 0).all():
        return False
    return not nonconvex_variables(quadratic.hessian).size


def _curvatures(mpec: MPEC) -> Vector:
    """Return 1 for each operation that is convex on a convex domain, -1 if concave, or else 0."""
    tape = mpec.tape
    curvatures = np.zeros(len(tape))
    for name, curvature in _CURVATURES.items():
        curvatures[tape.names == name] = curvature
    powers = np.flatnonzero(tape.names == "pow")
    exponents = tape.argument(powers, 1)
    p = exponents.constant
    # A fractional power has no negative base in its domain, and an even one is convex across zero.
    has_one_branch = (p % 1 != 0) | ((p > 0) & (p % 2 == 0))
    has_one_branch |= _is_nonnegative(tape.argument(powers, 0).cut(mpec.n), mpec)
    is_known = has_one_branch & (exponents.lengths == 0)
    curvatures[powers] = np.where(is_known, np.sign(p * (p - 1)), 0.0)
    curvatures[tape.argument(np.arange(len(tape)), 0).reaches(mpec.n)] = 0.0
    return curvatures


def _is_nonnegative(rows: Affine, mpec: MPEC) -> Mask:
    """Mark the rows that are nonnegative throughout the variables' bounds."""
    entries = rows.matrix
    ends = np.where(entries.data > 0, mpec.lower[entries.indices], mpec.upper[entries.indices])
    least = np.bincount(csr.entry_rows(entries), entries.data * ends, len(rows))
    return least + rows.constant >= 0
