"""Share a cluster's machines among three teams, by selling them for tokens.

At the equilibrium prices, every team spends its tokens on the machines that give it the most work
for a token, and every machine is taken.
"""

import pyomo.environ as pyo

import wlcp_plugin as wl
from wlcp_plugin.pyomo import fisher_model

# The jobs a day that each team gets from one machine. A machine left out is of no use to it.
JOBS = {
    "vision": {"cpu": 2, "gpu": 40, "memory": 3},
    "search": {"cpu": 10, "gpu": 20, "memory": 24},
    "billing": {"cpu": 8, "memory": 12},
}
TOKENS = {"vision": 500, "search": 700, "billing": 300}
MACHINES = {"cpu": 50, "gpu": 10, "memory": 20}

market = wl.FisherMarket(JOBS, budgets=TOKENS, supplies=MACHINES)
equilibrium = market.solve()
print(equilibrium, end="\n\n")
for team, bundle in equilibrium.allocation.items():
    print(f"{team:<8}", ", ".join(f"{n:.1f} {kind}" for kind, n in bundle.items() if n > 0))

# The same market as a Pyomo model, which can be edited and solved again.
model = fisher_model(market)
solver = pyo.SolverFactory("wlcp_pc")
print(f"\n{'GPUs':>4}" + "".join(f"{kind + ' price':>14}" for kind in model.goods))
for gpus in (10, 20, 40):
    model.supply["gpu"] = gpus
    pyo.assert_optimal_termination(solver.solve(model, warmstart=True))
    print(f"{gpus:>4}" + "".join(f"{model.price[kind].value:14.2f}" for kind in model.goods))
