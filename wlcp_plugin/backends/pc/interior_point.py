"""The interior-point loop of `pc`: when to step, to try the exact finish, and to give up."""

from contextlib import suppress
from copy import copy
from functools import cache

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.monitor import Outcome
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.active_set import solve_on_active_set
from wlcp_plugin.backends.pc.path import HomogeneousPath, Path, suits_homogeneous_model
from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.linalg.matrices import largest_size


def follow_path(
    work: Workspace, x0: Vector | None = None, cautious: bool = False
) -> Outcome | None:
    """Follow the weighted path to a solution or a certificate, or else return None."""
    path = Path(work)
    if not path.n_pairs:
        return solve_on_active_set(work, work.problem.nearest, *path.guess(), max_idle_steps=1)
    progress = _PathProgress()
    restarts = 0
    allowed_restarts = cache(lambda: 0 if cautious else _allowed_restarts(work))
    finish = _Finish(work, path)
    midway = None
    work.has_refused_size = False
    with suppress(LinAlgError):
        work.monitor.check_limits()
        if x0 is None:
            path.start_cold(cautious)
        else:
            path.start_warm(x0)
        while not (progress.stalled or finish.converged):
            # 1. Take a step.
            work.monitor.check_limits()
            step = path.advance()
            work.linearize_at(path.x)
            residual = work.record("interior point", path.x, path.t, step)
            progress.update(path, step)
            must_restart = progress.blocked and restarts < allowed_restarts()

            # 2. Try for an exact solution, and then for a certificate along the step.
            outcome = finish.attempt(residual, progress.stalled and not must_restart)
            if outcome is None and (must_restart or progress.may_be_infeasible):
                outcome = work.certificate_along(path.move)
            if outcome is not None:
                return outcome

            # 3. If the start was too near the bounds, restart. The homogeneous model needs no
            # guess at the solution's size, but it does not allow weights.
            if must_restart:
                restarts += 1
                progress = _PathProgress()
                if work.problem.weighted.size:
                    path.start_wider()
                else:
                    path = HomogeneousPath(work, path)
                    finish.follow(path)
                midway = None

            # 4. If x has drifted too far along a ray of solutions, go back and shorten the rays.
            elif work.has_refused_size and midway is not None:
                path = midway
                path.holds_until = settings.DRIFT_SHRINKAGE * path.t
                progress = _PathProgress()
                finish.follow(path)
                midway = None
            elif path.t > settings.DRIFT_RETURN_GAP and _can_shorten_rays(path):
                midway = copy(path)
    return finish.best_iterate()


def _can_shorten_rays(path: Path) -> bool:
    """Rays are shortened once, and not in the homogeneous model, which cannot hold its errors."""
    return path.holds_until == np.inf and not isinstance(path, HomogeneousPath)


def _allowed_restarts(work: Workspace) -> int:
    """Return how often a blocked path may start again.

    A nonlinear problem's short steps come from its curvature, which a restart makes worse.
    """
    if work.problem.weighted.size and not work.is_nonlinear:
        return settings.MAX_WIDENINGS
    return 1 if suits_homogeneous_model(work) else 0


class _Finish:
    """Tries the exact finish once the guess has settled, and keeps the best iterate in reserve."""

    def __init__(self, work: Workspace, path: Path) -> None:
        self._work = work
        self._least_error = work.monitor.tol
        self._best: Vector | None = None
        self.follow(path)

    def follow(self, path: Path) -> None:
        """Begin to watch another path. The best iterate stays in reserve."""
        self._path = path
        self._threshold = settings.FINISH_FIRST_ERROR
        self._guess = np.full(self._work.problem.n, -1)

    @property
    def converged(self) -> bool:
        return self._best is not None and self._least_error < ROUNDING

    def attempt(self, residual: float, last_chance: bool) -> Outcome | None:
        """Run the finish if it is due. `residual` is the iterate's, in the user's units."""
        work = self._work
        path = self._path
        at_lower, at_upper = path.guess()
        changes = np.count_nonzero(at_lower != self._guess)
        self._guess = at_lower
        allowed = settings.FINISH_SETTLED_CHANGES + settings.FINISH_SETTLED_SHARE * path.n_pairs
        settled = changes <= allowed
        if not (settled or last_chance or residual <= work.monitor.tol):
            return None
        x = work.problem.clip(path.x)
        error = work.error(x)
        if error <= self._least_error and work.accepts(x):
            self._best = x
            self._least_error = error
        if not (self.converged or (error < self._threshold and (settled or last_chance))):
            return None
        self._threshold = settings.FINISH_RETRY_SHARE * error
        with work.system.local_stabilization(speculative=not (last_chance or self.converged)):
            idle = settings.FINISH_LAST_IDLE_STEPS if last_chance else 0
            return solve_on_active_set(work, path.x, at_lower, at_upper, max_idle_steps=idle)

    def best_iterate(self) -> Outcome | None:
        """Fall back on the best iterate that passed the check, if any did."""
        self._work.monitor.method = "interior point"
        return None if self._best is None else self._work.conclude(self._best)


class _PathProgress:
    """Watches the step lengths, the gap and the infeasibility."""

    def __init__(self) -> None:
        self.blocked = False
        """The start was too near the bounds."""
        self.stalled = False
        """The steps have become tiny, have long made no progress, or lead to infinity."""
        self.may_be_infeasible = False
        self._diverging_move = settings.DIVERGING_MOVE
        self._short_steps = 0
        self._tiny_steps = 0
        self._idle_steps = 0
        self._t = 1.0
        self._infeasibility = 1.0

    def update(self, path: Path, step: float) -> None:
        """Take note of the step that the path has just taken."""
        self._short_steps = self._short_steps + 1 if step < settings.BLOCKED_STEP else 0
        self._tiny_steps = self._tiny_steps + 1 if step < settings.STALLED_STEP else 0
        self._idle_steps += 1
        is_infeasible = path.infeasibility > settings.NEGLIGIBLE_INFEASIBILITY
        if path.t < 0.5 * self._t or (
            is_infeasible and path.infeasibility < 0.5 * self._infeasibility
        ):
            self._t = min(self._t, path.t)
            self._infeasibility = path.infeasibility
            self._idle_steps = 0

        is_short = self._short_steps >= settings.BLOCKED_STEP_COUNT
        has_stagnated = (
            self._tiny_steps >= settings.STALLED_STEP_COUNT
            or self._idle_steps > settings.MAX_IDLE_STEPS
            or not path.t > settings.MIN_RELATIVE_GAP
        )
        length = step * largest_size(path.move)
        is_diverging = length > self._diverging_move
        if is_diverging:
            self._diverging_move = settings.DIVERGING_GROWTH * length
        is_lost = has_stagnated or (
            isinstance(path, HomogeneousPath)
            and largest_size(path.x) > settings.HOMOGENEOUS_MAX_SIZE
        )
        self.blocked = is_short and is_infeasible
        self.stalled = is_lost
        self.may_be_infeasible = is_lost or is_diverging
