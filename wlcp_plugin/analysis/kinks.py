"""Make each kink that a solution lies on a variable, whose effect can then be traced."""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.singularities import find_kinks
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.residuals import sizes_in

# The error that is assumed in an entry of a solution is the sum of three parts. They are relative
# to the entry itself, to the size that its rows suggest for it, and to the largest entry. Larger
# values would report kinks that are only near; smaller ones would miss some that the solver hit.
_ERROR_OF_VALUE = 1e-7
_ERROR_OF_SCALE = 1e-9
_ERROR_OF_LARGEST = 1e-12


def with_kink_variables(
    rows: Affine, tape: Tape, x: Vector, n: int
) -> tuple[Affine, Tape, Affine, Namer]:
    """Add a variable for each kink at x, which perturbs the operations that the kink affects.

    An output that responds to this variable has no derivative across the kink. The first n entries
    of x are a computed solution, and the rest are exact.

    Returns the rows, the tape and the switching functions over the longer point, and the kinks'
    names. An index beyond the kinks names a term whose derivative is infinite.
    """
    point = tape.extend(x)
    errors = _ERROR_OF_VALUE * np.abs(np.nan_to_num(point, posinf=0.0, neginf=0.0))
    errors[:n] += _ERROR_OF_SCALE * sizes_in(rows, point)[:n]
    errors[:n] += _ERROR_OF_LARGEST * np.abs(x).max(initial=0.0)
    switches, affected, operations = find_kinks(tape, point, errors)
    count = len(operations)
    describe = tape.describe

    def name(k: int) -> str:
        return describe(int(operations[k])) if k < count else "a term with an infinite derivative"

    if not count:
        return rows, tape, switches, name

    def perturbed(part: Affine) -> Affine:
        variables = part.matrix[:, : tape.n]
        terms = part.matrix[:, tape.n :]
        return Affine(sp.hstack([variables, terms @ affected, terms]), part.constant)

    longer = Tape(perturbed(tape.arguments), tape.names, tape.starts, tape.counts, describe)
    return perturbed(rows), longer, perturbed(switches), name
