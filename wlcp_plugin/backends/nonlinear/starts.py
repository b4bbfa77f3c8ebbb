"""Points to start from, at which the function is defined."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.backends.monitor import Monitor
from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.core.arrays import Mask, Vector


def within_domain(system: System, x0: Vector | None) -> Vector:
    """Bring the user's start, or zero, into the domain. A variable on a pole moves well inside."""
    given = np.zeros(system.n) if x0 is None else x0
    x = system.clip(given)
    floor, ceiling = system.structure.domain
    is_on_pole = (given <= floor) & (floor < x) | (given >= ceiling) & (x < ceiling)
    return np.where(is_on_pole, _inside(system, 1.0), x) if np.count_nonzero(is_on_pole) else x


def defined_near(system: System, monitor: Monitor, x: Vector) -> Vector | None:
    """Change the variables of undefined rows until none is left, or else return None."""
    if system.is_defined(x):
        return x
    rng = np.random.default_rng(0)
    undefined = ~np.isfinite(system.function(x))
    for attempt in range(1 + len(settings.START_LEVELS) + settings.START_RANDOM_TRIES):
        if not undefined.any():
            return x
        monitor.check_time()
        if attempt == 0:
            # Most often, a variable was left at zero or on a bound.
            is_unset = (x == 0) | (x == system.floor) | (x == system.ceiling)
            wanted = np.where(is_unset, _inside(system, 1.0), x)
        elif attempt <= len(settings.START_LEVELS):
            wanted = _inside(system, settings.START_LEVELS[attempt - 1])
        else:
            count = 2 + attempt // settings.START_TRIES_PER_LEVEL
            levels = rng.choice(settings.START_LEVELS[:count], len(x))
            levels *= rng.uniform(0.5, 1.5, len(x))
            wanted = np.where(rng.random(len(x)) < 0.5, x, _inside(system, levels))
        trial = np.where(_involved(system, x, undefined), wanted, x)
        still = ~np.isfinite(system.function(trial))
        if still.sum() < undefined.sum():
            x = trial
            undefined = still
    return None if undefined.any() else x


def restarts(system: System, monitor: Monitor, start: Vector, count: int) -> Iterator[Vector]:
    """Yield ones, and then points that are scattered more and more widely around the start.

    The nearest keeps the start's zeros, which suit multipliers. The others have ones for them.
    """
    rng = np.random.default_rng(0)
    ones = _inside(system, 1.0)
    centre = np.where((start == 0) | (start == system.floor), ones, start)
    for k in range(count):
        spread = settings.RESTART_SPREAD * k
        around = start if k == 1 and np.count_nonzero(start) else centre
        x = system.clip(around * np.exp(spread * rng.uniform(-1, 1, len(start)))) if k else ones
        if (k + 1) % settings.RESTART_SIGN_PERIOD == 0:
            x = np.where((system.floor < -np.abs(x)) & (rng.random(len(x)) < 0.5), -x, x)
        defined = defined_near(system, monitor, x)
        if defined is not None:
            yield defined


def _inside(system: System, level: Vector | float) -> Vector:
    """Return `level` if that is inside the domain, or else a point about as far from its edge."""
    floor = system.floor
    ceiling = system.ceiling
    size = np.abs(level)
    room = np.minimum(size, (ceiling - floor) * size / (1 + size))
    from_edge = np.where(level <= floor, floor + room, ceiling - room)
    return np.where((floor < level) & (level < ceiling), level, from_edge)


def _involved(system: System, x: Vector, rows: Mask) -> Mask | bool:
    """Mark the variables in these rows, or all unless a sparse derivative shows which."""
    jacobian = system.problem.jacobian(x) if system.structure.has_jacobian else None
    if jacobian is None or not sp.issparse(jacobian):
        return True
    return np.bincount(jacobian[np.flatnonzero(rows)].indices, minlength=len(x)) > 0
