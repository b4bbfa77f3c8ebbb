"""A cheap first guess at the active set of a dense problem, by Douglas-Rachford splitting.

One factorisation of M + I serves every sweep, and for a dense matrix a sweep costs far less than
a factorisation. The sweeps converge for any monotone M, if only linearly.
"""

import numpy as np

from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Vector

_RELAXATION = 1.6


def splitting_estimate(work: Workspace) -> Vector:
    """An estimate of x - s, which lies beyond a bound just where x rests on it."""
    problem = work.problem
    work.system.factor(np.ones(problem.n))
    v = reflected = problem.nearest
    for _ in range(min(10 + problem.n // 20, 40)):
        x = work.system.solve_roughly(v - problem.q)
        reflected = x + x - v
        v = v + _RELAXATION * (problem.clip(reflected) - x)
    return reflected
