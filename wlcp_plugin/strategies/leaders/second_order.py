"""Whether a stationary point of a nonlinear MPEC is a local minimum.

It is if the second-order sufficient condition holds. Otherwise no derivative need show that it is
not: at the origin, (y - x²)(y - 2x²) rises along every line, and falls along y = 1.5x². So POUNCE
starts again from either side of the point, and must find nothing lower nearby.
"""

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.expressions.entries import finite
from wlcp_plugin.linalg.inertia import nonconvex_along
from wlcp_plugin.model.model import Model
from wlcp_plugin.strategies.leaders.neighbours import open_sides
from wlcp_plugin.strategies.leaders.nlp import Answer
from wlcp_plugin.strategies.leaders.search import Candidate, Search

# Over moves of the variables' own sizes, a slope or curvature counts from this share of the value.
_CLEAR = 1e-3
# A limit is active within this share of its terms.
_ACTIVE = 1e-6
# POUNCE starts so far from the point, and may go so far, relative to 1 + |x|.
_NUDGE = 0.05
_RADIUS = 0.5
_NLP_TOL = 1e-9
# A barrier hides any dip beside a limit that is shallower than its parameter, as that of x³ beside
# x >= -0.01. So the search nearby starts with this one, and counts a gain of this share.
_BARRIER = 1e-9
_SLIGHT = 1e-8


def lagrangian_slope(search: Search, program: Model, x: Vector, duals: Vector) -> Vector:
    """At a stationary point, these are the reduced costs."""
    tape = search.mpec.tape
    with np.errstate(all="ignore"):
        return tape.adjoints(tape.extend(x), _weights(search, program, duals))[: tape.n]


def _weights(search: Search, program: Model, duals: Vector) -> Vector:
    """Those of the extended point in the Lagrangian."""
    return search.mpec.objective.matrix.toarray().ravel() - duals @ program.constraints.body.matrix


def lower_point_nearby(search: Search, found: Candidate) -> tuple[Candidate, Answer] | None:
    """A feasible point that shows `found` to be no local minimum, if there seems to be one, and
    POUNCE's answer there. One that gains more than the objective's tolerance is preferred."""
    assert found.duals is not None and found.duals[0] is not None
    mpec = search.mpec
    x = found.x
    duals = found.duals[0]
    sizes = 1.0 + np.abs(x)
    least = _CLEAR * search.size(found.value)

    # A side stays at zero if its partner is positive, or if the objective clearly rises with it.
    zero = mpec.smaller_sides(x)
    program = mpec.program(*mpec.bounds_with(zero, x))
    slope = finite(lagrangian_slope(search, program, x, duals))
    rises = mpec.sides.matrix.sign() @ (slope * sizes) > least
    may_open = zero & open_sides(mpec, x) & ~rises
    lower, upper = mpec.bounds_with(zero & ~may_open, x)
    room = np.where(slope > 0, x - lower, upper - x)
    is_held = (lower == upper) | ((room <= _ACTIVE * sizes) & (np.abs(slope) * sizes > least))
    if search.within_limits(lambda _: _is_strict(search, program, x, duals, is_held, least)):
        return None

    switched = zero ^ np.tile(may_open.reshape(2, -1).any(axis=0), 2)
    slightly_lower = None
    rng = np.random.default_rng(0)
    nudge = _NUDGE * sizes * rng.uniform(0.5, 1.0, len(x)) * rng.choice([-1, 1], len(x))
    for sides in (zero, switched) if may_open.any() else (zero,):
        lower, upper = mpec.bounds_with(sides, x)
        low, high = ((x + side * _RADIUS * sizes).clip(lower, upper) for side in (-1, 1))
        nearby = mpec.program(low, high)
        for start in (x + nudge, x - nudge):
            answer = search.solve_nlp(
                "interior point nearby", nearby, start, _NLP_TOL, True, mu_init=_BARRIER
            )
            other = search.offer(answer.x)
            if other is not None and search.is_below(other.value, found.value):
                return other, answer
            if other is not None and other.value < found.value - _SLIGHT * search.size(found.value):
                slightly_lower = other, answer
    return slightly_lower


def _is_strict(
    search: Search, program: Model, x: Vector, duals: Vector, is_held: Mask, least: float
) -> bool:
    """Whether the Lagrangian's curvature exceeds `least` along every move that keeps the held
    variables, the equations, and the inequalities with a clear multiplier."""
    tape = search.mpec.tape
    limits = program.constraints
    free = np.flatnonzero(~is_held)
    sizes = 1.0 + np.abs(x)
    scaling = sp.diags_array(sizes, format="csr")[:, free]
    with np.errstate(all="ignore"):
        hessian = scaling.T @ search.hessian(x, _weights(search, program, duals)) @ scaling
        normals = tape.jacobian(tape.extend(x)).of(limits.body.matrix) @ scaling
    if not np.isfinite(np.append(hessian.data, normals.data)).all():
        return False
    is_kept = limits.is_equation | (np.abs(duals) * abs(normals).sum(axis=1) > least)
    kept = np.flatnonzero(is_kept)
    shifted = sp.csr_array(hessian - least * sp.eye_array(len(free)))
    return not nonconvex_along(shifted, sp.csr_array(normals)[kept], np.zeros(len(kept)), 0.0).size
