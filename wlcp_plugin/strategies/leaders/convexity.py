"""Prove from its form that a nonlinear program is convex, so that a stationary point is optimal."""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.expressions import convexity, patterns
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.linalg.inertia import nonconvex_variables


def is_convex(mpec: MPEC) -> bool:
    """Whether each term is convex, with the sign that its row's limits ask. False says nothing.

    The objective's quadratic terms need only be convex together.
    """
    if len(mpec.products) or mpec.integers.size:
        return False
    quadratic, others = patterns.quadratic_part(mpec.tape, mpec.objective)
    operations = [others]
    weights = [mpec.objective.matrix.toarray()[0, mpec.n + others]]
    entries = mpec.constraints.body.matrix
    for sign, limits in ((1.0, mpec.constraints.upper), (-1.0, mpec.constraints.lower)):
        is_limited = (entries.indices >= mpec.n) & np.isfinite(limits)[csr.entry_rows(entries)]
        operations.append(entries.indices[is_limited] - mpec.n)
        weights.append(sign * entries.data[is_limited])
    terms = np.concatenate(operations), np.concatenate(weights)
    if not convexity.is_convex(mpec.tape, *terms, mpec.lower, mpec.upper).all():
        return False
    return not nonconvex_variables(quadratic.hessian).size
