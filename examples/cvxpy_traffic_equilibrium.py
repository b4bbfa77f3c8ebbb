"""Braess's paradox as a complementarity problem: opening a shortcut slows every driver down.

Drivers use a route only if no other is quicker, and a road's delay grows with its traffic.
"""

import cvxpy as cp
import numpy as np

from wlcp_plugin.cvxpy import ComplementarityProblem, complements

DRIVERS = 4000
ROUTES = ["north", "south", "shortcut"]
# A row for each road: home-A, A-work, home-B, B-work and A-B. A column for each route.
USES = np.array([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
MINUTES_PER_DRIVER = np.array([0.01, 0.0, 0.0, 0.01, 0.0])

minutes_when_empty = cp.Parameter(5)
flow, quickest = cp.Variable(len(ROUTES), name="flow"), cp.Variable(name="quickest")
minutes = USES.T @ (minutes_when_empty + cp.multiply(MINUTES_PER_DRIVER, USES @ flow))
problem = ComplementarityProblem(
    [complements(flow >= 0, minutes >= quickest), cp.sum(flow) == DRIVERS]
)

for shortcut_minutes in (60.0, 1.0):
    minutes_when_empty.value = np.array([0.0, 45.0, 45.0, 0.0, shortcut_minutes])
    result = problem.solve()
    print(f"\nWith a {shortcut_minutes:.0f}-minute shortcut ({result.status}):")
    for route, drivers, time in zip(ROUTES, flow.value, minutes.value, strict=True):
        print(f"{route:>10} {drivers:6.0f} drivers {time:6.1f} minutes")
