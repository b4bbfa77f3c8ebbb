"""Whether the user's start says enough about a solution to be worth following."""

import numpy as np

from wlcp_plugin.core.arrays import Vector

_PROMISING_SHARE = 0.3
# A large shock makes large slacks, yet what was well off its bound is likely to stay off.
SLACK_WEIGHT = 1e-3


def is_promising(errors: Vector, forces: Vector, diagonal: Vector) -> bool:
    """Whether the start's errors are small beside the `forces` that act at zero.

    A negative diagonal shows that the problem is not monotone. It may then have several solutions,
    of which the start chooses one, so any start is followed.
    """
    excess = np.abs(errors) - _PROMISING_SHARE * np.abs(forces)
    return bool(diagonal[diagonal.argmin()] < 0 or np.add.reduce(excess) <= 0)
