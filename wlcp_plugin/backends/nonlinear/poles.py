"""Judge a point that lies next to a singularity, where s or its derivative is infinite.

Two kinds are solutions. A firm with a Cobb-Douglas technology that shuts down has no marginal
products, and does right if they stay below the prices on some way to zero. A producer with the
marginal cost -log(1 - x) may run nearer to capacity than a float can show. But x ⊥ 1/x has no
solution, since it would minimise log x. The difference is whether (x - c)·s(x) → 0 as x tends to
the singularity c. Below, J is the Jacobian of s.
"""

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.check import ROUNDING_SHARE, residuals
from wlcp_plugin.core.options import DEFAULT_TOL
from wlcp_plugin.core.tolerances import EPS
from wlcp_plugin.linalg.matrices import multiply


def point_near_limit(system: System, limit: Vector, x: Vector) -> Vector | None:
    """Find a point to stand for a `limit` of x at which s is undefined, or return None.

    The variables that are singular at zero take a tiny share of their values instead, and xᵢ·sᵢ
    must tend to zero on the way.
    """
    is_singular = (limit != x) & (system.nearest_singularities(x).centres == 0) & system.is_paired
    nearer = np.where(is_singular, settings.POLE_APPROACH * x, limit)
    is_fit = is_singular.any() and system.is_defined(nearer)
    return nearer if is_fit and _products_vanish(system, nearer, x, 0.0, is_singular) else None


def is_false_root(system: System, x: Vector, tol: float, error: float) -> bool:
    """Whether x passes the check only because a singularity lies next to it.

    `error` is the relative backward error of x.
    """
    return (
        _fails_near_known_pole(system, x)
        or _steep_row_keeps_sign(system, x, tol)
        or _fails_at_pole_on_bound(system, x, tol, error)
    )


def _fails_near_known_pole(system: System, x: Vector) -> bool:
    """Whether a row has no root near x, where some xⱼ is near a known pole cⱼ.

    With dⱼ = xⱼ - cⱼ for those variables and xⱼ for the others, row i is in doubt if

        |sᵢ| > POLE_SLIGHT_ERROR · (Σⱼ |Jᵢⱼ dⱼ| + termsᵢ).

    It then holds if sᵢ changes sign as those variables move by their uncertainty, either way. It
    also holds if xᵢ is on the bound that the sign of sᵢ calls for, and dᵢ·sᵢ → 0 at the pole.
    """
    singularities = system.nearest_singularities(x)
    if not singularities.variables.size:
        return False
    poles = singularities.centres
    distances = x - poles
    near = singularities.is_pole & (np.abs(distances) < settings.POLE_NEAR_DISTANCE * np.abs(x))
    if not np.count_nonzero(near):
        return False
    uncertainty = settings.SOLUTION_UNCERTAINTY * np.abs(x)
    farther = system.clip(np.where(near, x + np.sign(distances) * uncertainty, x))
    room = settings.MAX_EDGE_APPROACH * np.abs(distances)
    towards = np.sign(distances) * np.minimum(uncertainty, room)
    nearer = system.clip(np.where(near, x - towards, x))
    s = system.function(x)
    is_on_bound = np.where(s > 0, x - system.lower, system.upper - x) <= uncertainty
    sizes = multiply(system.magnitudes(x), np.abs(np.where(near, distances, x)))
    slight = settings.POLE_SLIGHT_ERROR * (sizes + system.terms(x))
    is_in_doubt = (np.abs(s) > slight) & system.is_unweighted
    for other in (farther, nearer):
        is_in_doubt &= ~(s * system.function(other) <= 0)
    # Where a row does not depend on these variables, the other tests apply.
    if (is_in_doubt & ~is_on_bound & (system.function(farther) != s)).any():
        return True
    return not _products_vanish(system, x, farther, poles, near & is_in_doubt)


def _steep_row_keeps_sign(system: System, x: Vector, tol: float) -> bool:
    """Whether a row passes the check only by its derivative, and has no root near x.

    The check excuses a share of Σⱼ |Jᵢⱼ xⱼ|, for the rounding of x. Next to a singularity, known or
    not, that is any error at all. So if the residual exceeds `tol` without that excuse, then

        sᵢ(x) · sᵢ(x - h · sign(sᵢ Jᵢ) · |x|) <= 0

    must hold for some h between the machine's precision and a few times that share of `tol`.
    """
    s = system.function(x)
    above = x - system.lower
    below = x - system.upper
    errors = residuals(above, below, s, 1.0 + system.terms(x))
    is_in_doubt = (errors > max(tol, DEFAULT_TOL)) & system.is_unweighted
    if not np.count_nonzero(is_in_doubt):
        return False
    transpose = system.jacobian(x).T
    growth = settings.POLE_SEARCH_GROWTH
    reach = growth**2 * ROUNDING_SHARE * max(tol, DEFAULT_TOL)
    shares = EPS * growth ** np.arange(np.log(reach / EPS) / np.log(growth))
    while is_in_doubt.any():
        # One direction serves most rows. Where they disagree, it is that of the first.
        is_first = np.arange(system.n) == is_in_doubt.argmax()
        own = multiply(transpose, np.where(is_first, 1 / s, 0.0))
        common = multiply(transpose, np.where(is_in_doubt, 1 / s, 0.0))
        downhill = -np.sign(np.where(own, own, common)) * np.abs(x)
        for share in shares:
            is_in_doubt &= ~(s * system.function(system.clip(x + share * downhill)) <= 0)
        if (is_in_doubt & is_first).any():
            return True
    return False


def _fails_at_pole_on_bound(system: System, x: Vector, tol: float, error: float) -> bool:
    """Whether a variable is at a bound b on which its own row has a pole, as x ⊥ 1/x is at 0.

    The pole need not be known: its distance is about |sᵢ / Jᵢᵢ|. If that is at most 2·|xᵢ - b|,
    plus rounding, then the pole is on the bound, and the pair fails unless (xᵢ - b)·sᵢ → 0 there.
    """
    s = system.function(x)
    slopes = system.jacobian(x).diagonal()
    is_falling = (slopes < 0.0) & system.is_unweighted
    if not np.count_nonzero(is_falling):
        return False
    gaps = np.where(s > 0, x - system.lower, system.upper - x)
    is_on_bound = (gaps <= tol) & (np.abs(s) > tol * (1.0 + system.terms(x))) & ~system.fixed
    is_on_bound &= is_falling
    if not np.count_nonzero(is_on_bound):
        return False
    share = settings.POLE_ROUNDING + settings.ERROR_PER_STEP * error
    noise = share * system.sensitivities(x)
    is_steep = is_on_bound & (np.abs(s) <= 2 * gaps * -slopes + noise)
    if not is_steep.any():
        return False
    inwards = np.where(is_steep, s / -slopes, 0.0)
    nearer, farther = (system.clip(x + factor * inwards) for factor in settings.POLE_TEST_DISTANCES)
    return not _products_vanish(system, nearer, farther, x, is_steep)


def _products_vanish(
    system: System, nearer: Vector, farther: Vector, centres: Vector | float, among: Mask
) -> bool:
    """Test (x - c)·s(x) → 0 at the singularities c: it must halve from `farther` to `nearer`."""
    small, large = (np.abs((y - centres) * system.function(y))[among] for y in (nearer, farther))
    noise = settings.POLE_SLIGHT_ERROR * np.abs((nearer - centres) * system.terms(nearer))[among]
    return bool((small <= 0.5 * large + noise).all())
