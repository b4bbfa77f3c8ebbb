"""Find where a tape has no derivative: at poles and roots, and at kinks and jumps."""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.mcp import Singularities
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.operations import OPERATIONS, Kink
from wlcp_plugin.expressions.tape import Tape

_POLES = ("log", "log10", "1/+")
# If one of these is zero or infinite, then so is one of its factors.
_MONOMIALS = ("prod", "div", "pow", "sqrt")


def find_singularities(tape: Tape) -> Singularities:
    """Find where an argument with one variable vanishes under a logarithm, a division or a root.

    The search goes on through products and powers, so it finds both variables of log(x * y).
    """
    graph = tape.graph
    operation = graph.operations
    position = graph.positions
    names = tape.names[operation]
    arguments = tape.arguments
    is_power = names == "pow"
    is_base = is_power & (position == 0)
    bases = is_base.nonzero()[0]
    exponents = np.full(len(operation), np.nan)
    exponents[bases] = arguments.constant[bases + 1]
    is_pole = graph.is_named(*_POLES)[operation] | (exponents < 0)
    is_pole |= (names == "div") & (position == 1)
    is_singular = is_pole | (names == "sqrt") | (exponents < 1) & (exponents != 0)
    is_factor = graph.is_named(*_MONOMIALS)[operation] & (is_base | ~is_power)
    column, coefficient = arguments.bare()
    is_multiple = (column >= tape.n) & (arguments.constant == 0)
    for marked in (is_pole, is_singular):
        reached = marked & is_multiple
        while reached.any():
            is_inner = np.zeros(len(tape), dtype=bool)
            is_inner[column[reached] - tape.n] = True
            factors = is_inner[operation] & is_factor & ~marked
            marked |= factors
            reached = factors & is_multiple
    found = np.flatnonzero(is_singular & (column >= 0) & (column < tape.n))
    # Adding zero turns -0.0 into 0.0.
    values = -arguments.constant[found] / coefficient[found] + 0.0
    is_pole &= ~_in_branches(tape, operation, (names == "Expr_if") & (position > 0))[operation]
    return Singularities(column[found], values, is_pole[found])


def domain_of_roots(tape: Tape) -> tuple[Vector, Vector]:
    """The bounds outside which a root, or a fractional power, of one variable is undefined."""
    operation = tape.graph.operations
    position = tape.graph.positions
    names = tape.names[operation]
    arguments = tape.arguments
    bases = np.flatnonzero((names == "pow") & (position == 0))
    is_root = names == "sqrt"
    is_root[bases] = (arguments.lengths[bases + 1] == 0) & (arguments.constant[bases + 1] % 1 > 0)
    is_root &= ~_in_branches(tape, operation, (names == "Expr_if") & (position > 0))[operation]
    column = arguments.bare()[0]
    found = np.flatnonzero(is_root & (column >= 0) & (column < tape.n))
    low, high = arguments[found].bounds(np.zeros(len(found)), np.full(len(found), np.inf))
    lower = np.full(tape.n, -np.inf)
    upper = np.full(tape.n, np.inf)
    np.maximum.at(lower, column[found], low)
    np.minimum.at(upper, column[found], high)
    return lower, upper


def _in_branches(tape: Tape, operation: Indices, is_branch: Mask) -> Mask:
    """Mark the operations that these arguments need. A condition may guard against their poles."""
    is_needed = np.zeros(len(tape), dtype=bool)
    reached = is_branch
    while reached.any():
        columns = tape.arguments.matrix[np.flatnonzero(reached)].indices
        is_new = np.zeros(len(tape), dtype=bool)
        is_new[columns[columns >= tape.n] - tape.n] = True
        reached = (is_new & ~is_needed)[operation]
        is_needed |= is_new
    return is_needed


def find_kinks(tape: Tape, point: Vector, errors: Vector) -> tuple[Affine, Matrix, Indices]:
    """Find the kinks that the extended point lies on, if each entry may be off by its `errors`.

    Returns each kink's switching function, without its constant: the row whose change leaves the
    kink. Then a matrix, operations by kinks, that is nonzero where a kink affects an operation.
    Then the operation that each kink belongs to.
    """
    operation = tape.graph.operations
    position = tape.graph.positions
    with np.errstate(all="ignore"):
        values = tape.arguments(point)
        sizes = abs(tape.arguments.matrix) @ errors
        # An argument is at a kink where it equals its rival argument or, if it has none, a level.
        is_step = _has(tape, Kink.AT_INTEGER)[operation]
        level = np.where(is_step, np.round(values), 0.0)
        rival = np.full(len(values), -1)
        compares = _has(tape, Kink.AT_PREVIOUS)[operation] & (position > 0)
        rival[compares] = np.flatnonzero(compares) - 1
        competes = _has(tape, Kink.AT_SELECTED)[operation]
        winners = np.flatnonzero(competes & (values == point[tape.n + operation]))
        selected = np.full(len(tape), -1)
        selected[operation[winners]] = winners
        competes &= selected[operation] != np.arange(len(values))
        rival[competes] = selected[operation[competes]]
        gaps = np.abs(values - np.where(rival < 0, level, values[rival]))
        is_tied = (gaps <= sizes + np.where(rival < 0, 0.0, sizes[rival])) & np.isfinite(gaps)
    can_kink = is_step | compares | competes | _has(tape, Kink.AT_ZERO)[operation]
    found = np.flatnonzero(is_tied & can_kink)
    rivals = tape.arguments[rival[found]].times((rival[found] >= 0).astype(float))
    switches = Affine(tape.arguments[found].matrix - rivals.matrix, np.zeros(len(found)))
    own = Affine.of_columns(operation[found], len(tape)).matrix.T.tocsr()
    # A comparison is piecewise constant, and acts through the branches that it selects.
    branching = np.flatnonzero(_has(tape, Kink.WITH_CONDITION))
    conditions = abs(tape.argument(branching, 0).matrix[:, tape.n :])
    inherited = sp.eye_array(len(tape), format="csc")[:, branching] @ conditions @ own
    return switches, own + inherited, operation[found]


def _has(tape: Tape, kink: Kink) -> Mask:
    """Mark the operations whose records name this kind of kink."""
    return tape.graph.is_named(*(name for name, op in OPERATIONS.items() if op.kink is kink))
