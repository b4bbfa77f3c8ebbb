"""A linear or mixed-integer program, solved by HiGHS.

SciPy's copy of HiGHS cannot be interrupted, and prints a line when it has to repair a point.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Mask, Matrix, Vector
from wlcp_plugin.core.interrupts import imported
from wlcp_plugin.strategies.leaders.libraries import interruptibly

_MOST_NODES = 200


class Polyhedron(NamedTuple):
    """The points within `bounds` whose `matrix @ x` is within `ranges`."""

    matrix: Matrix
    ranges: tuple[Vector, Vector]
    bounds: tuple[Vector, Vector]

    def minimiser(
        self, cost: Vector, seconds: float, integers: Mask | None = None
    ) -> Vector | None:
        """None if there is none, or no time. With `integers`, the best point of a short search."""
        library, columns = imported("highspy"), sp.csc_array(self.matrix)
        highs, (m, n) = library.Highs(), columns.shape
        options = {"output_flag": False, "threads": 1, "mip_max_nodes": _MOST_NODES}
        for option in (options | {"time_limit": float(seconds)}).items():
            highs.setOptionValue(*option)
        kinds = np.zeros(n, np.int32) if integers is None else integers.astype(np.int32)
        form = int(library.MatrixFormat.kColwise), int(library.ObjSense.kMinimize), 0.0
        entries = columns.indptr, columns.indices, columns.data
        highs.passModel(n, m, columns.nnz, *form, cost, *self.bounds, *self.ranges, *entries, kinds)
        highs.HandleUserInterrupt = True
        interruptibly(highs.run, highs.cancelSolve)
        is_optimal = highs.getModelStatus() == library.HighsModelStatus.kOptimal
        is_feasible = highs.getInfo().primal_solution_status == library.kSolutionStatusFeasible
        is_found = is_optimal or (kinds.any() and is_feasible)
        return np.array(highs.getSolution().col_value) if is_found else None
