"""Whether a quadratic objective is convex, without which its KKT points need not be optimal."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from wlcp_plugin.core.arrays import Indices, Matrix

# Negative curvature this slight, beside a unit diagonal, comes from rounding the data.
_ROUNDING = 1e-9


def nonconvex_variables(hessian: Matrix) -> Indices:
    """Variables among which the curvature is negative; none if the Hessian is semidefinite."""
    diagonal = hessian.diagonal()
    used = abs(hessian).sum(axis=1) > 0
    if (flawed := used & (diagonal <= 0)).any():
        return np.flatnonzero(flawed)
    variables = np.flatnonzero(used)
    if not variables.size:
        return variables
    scale = sp.diags_array(diagonal[variables] ** -0.5)
    unit = scale @ hessian[variables][:, variables] @ scale
    if (abs(unit).sum(axis=1) <= 2.0).all():
        return variables[:0]
    shifted = sp.csc_matrix(unit + _ROUNDING * sp.eye_array(len(variables)))
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return variables
    # With the pivots on the diagonal, their signs are those of the eigenvalues.
    flawed = (factors.U.diagonal()[factors.perm_c] <= 0) | (factors.perm_r != factors.perm_c)
    component = connected_components(shifted, directed=False)[1]
    return variables[np.isin(component, component[flawed])]
