"""Share a cluster's resources among teams by the Eisenberg-Gale program, for two sets of budgets.

The duals of the supply constraints are the prices at which every team buys its favourite bundle.
"""

import cvxpy as cp
import numpy as np

from wlcp_plugin.cvxpy import WLCP_PC

TEAMS, RESOURCES = ["Search", "Vision", "Billing"], ["CPU", "GPU", "Disk"]
VALUE = np.array([[5.0, 3.0, 2.0], [1.0, 9.0, 1.0], [4.0, 0.0, 5.0]])

budgets = cp.Parameter(len(TEAMS), nonneg=True)
share = cp.Variable(VALUE.shape, nonneg=True)
utility = cp.sum(cp.multiply(VALUE, share), axis=1)
supply = cp.sum(share, axis=0) <= 1
problem = cp.Problem(cp.Maximize(budgets @ cp.log(utility)), [supply])

for scenario in ([100.0, 100.0, 100.0], [250.0, 100.0, 100.0]):
    budgets.value = np.array(scenario)
    problem.solve(solver=WLCP_PC)
    print(f"\n{problem.status:<10}{'budget':>8}", *(f"{name:>8}" for name in RESOURCES))
    for team, budget, bundle in zip(TEAMS, scenario, share.value, strict=True):
        print(f"{team:<10}{budget:8.0f}", *(f"{part:8.1%}" for part in bundle))
    print(f"{'price':<18}", *(f"{price:8.2f}" for price in supply.dual_value))
