"""The interior-point loop of `pc`: when to step, to try the exact finish, and to give up."""

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.backends.active_set import solve_on_active_set
from wlcp_plugin.backends.monitor import Outcome
from wlcp_plugin.backends.path import Path
from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Vector

_SHORT_STEP = 0.3
_SHORT_STEPS_BEFORE_WIDENING = 3
_MOST_WIDENINGS = 2
_MOST_IDLE_STEPS = 20


def follow_path(
    work: Workspace, x0: Vector | None = None, cautious: bool = False
) -> Outcome | None:
    """Follow the weighted path to a solution or a certificate; None if it leads to neither."""
    problem, path = work.problem, Path(work)
    if not path.n_pairs:
        return None
    progress, best, least_error = (
        _Progress(0 if cautious else _MOST_WIDENINGS),
        None,
        work.monitor.tol,
    )
    finish_below, guess = 1e-4, None
    try:
        work.monitor.check_limits()
        path.start_cold(cautious) if x0 is None else path.start_warm(x0)
        while not progress.stalled:
            work.monitor.check_limits()
            step = path.advance()
            x = problem.clip(path.x)
            work.record("interior point", x, path.t, step)
            progress.update(path, step)

            size = problem.size(x)
            errors = problem.errors(x, problem.slack(x), size)
            error = errors.max()
            if error <= least_error and work.accepts(x, errors, size):
                best, least_error = (x, size), error
            converged = least_error < 1e-14

            previous, guess = guess, path.guess()
            settled = (
                previous is not None
                and np.count_nonzero(previous[0] != guess[0]) <= 2 + 0.01 * path.n_pairs
            )
            if converged or (error < finish_below and (settled or progress.stalled)):
                outcome = solve_on_active_set(
                    work, path.x, *guess, 2 * progress.stalled, path.regularization
                )
                if outcome is not None:
                    return outcome
                finish_below = 1e-2 * error
            if converged:
                break

            if progress.cramped or progress.stalled:
                if (outcome := work.refute(path.move)) is not None:
                    return outcome
            if progress.cramped:
                path.start_wider()
                progress = _Progress(progress.widenings_left - 1)
    except LinAlgError:
        pass
    if best is None:
        return None
    work.monitor.method = "interior point"
    return work.conclude(*best)


class _Progress:
    """Watches the steps for signs that the start was too near the bounds, or the path is lost."""

    def __init__(self, widenings_left: int) -> None:
        self.widenings_left = widenings_left
        self.cramped = self.stalled = False
        self._short = self._negligible = self._idle = 0
        self._t, self._infeasibility = 1.0, 1.0

    def update(self, path: Path, step: float) -> None:
        self._short = self._short + 1 if step < _SHORT_STEP else 0
        self._negligible = self._negligible + 1 if step < 1e-4 else 0
        self._idle += 1
        if path.t < 0.5 * self._t or 1e-12 < path.infeasibility < 0.5 * self._infeasibility:
            self._t, self._infeasibility, self._idle = min(self._t, path.t), path.infeasibility, 0
        self.cramped = (
            self._short >= _SHORT_STEPS_BEFORE_WIDENING
            and self.widenings_left > 0
            and path.infeasibility > 1e-12
        )
        lost = self._negligible >= 4 or self._idle > _MOST_IDLE_STEPS or not path.t > 1e-45
        self.stalled = lost and not self.cramped
