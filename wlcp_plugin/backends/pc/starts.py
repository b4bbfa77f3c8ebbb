"""Whether the user's start says enough about a solution to be worth following."""

import numpy as np

from wlcp_plugin.core.arrays import Vector

_PROMISING_SHARE = 0.3
# After a large shock the slacks are large too, yet what was well off its bound is likely to stay off.
SLACK_WEIGHT = 1e-3


def is_promising(errors: Vector, forces: Vector, diagonal: Vector) -> bool:
    """Whether the start's errors are small beside the `forces` that act at zero.

    A negative diagonal shows that the problem is not monotone. It may then have several solutions,
    of which the start chooses one, so any start is followed.
    """
    forces = np.abs(forces)
    # A few vast limits must not excuse the errors in all the other rows.
    ranked = np.sort(forces)
    cap = 10 * ranked[-1 - np.count_nonzero(ranked) // 2] or np.inf
    excess = np.minimum(np.abs(errors), cap) - _PROMISING_SHARE * np.minimum(forces, cap)
    return bool(excess.sum() <= 0 or diagonal[diagonal.argmin()] < 0)
