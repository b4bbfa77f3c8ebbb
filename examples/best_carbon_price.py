"""Find the carbon price that is best for the market of carbon_price.py, and plot it on a sweep.

    python examples/best_carbon_price.py [figure.png]    # needs: pip install ".[mpec,plot]"

The government is the leader. It counts the damage of emissions, but a dollar of its revenue is
worth more than a private one, since other taxes can then be lower. So the best price is not simply
the damage. Welfare has several local maxima, and the solver proves which is the highest.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
from carbon_price import DEMAND, HOURS, market

from wlcp_plugin.pyomo import solve_scenarios

DAMAGE = 45  # $/t
WORTH_OF_REVENUE = 1.25

m = market(pyo.Var(bounds=(0, 150)))
# In millions of dollars a year. The consumers' surplus is the triangle under their demand.
consumers = sum(HOURS[t] / 1e3 * (DEMAND[t] - 0.08 * m.price[t]) ** 2 / 0.16 for t in HOURS)
producers = sum(plant.profit.expr for plant in m.plant.values())
public = (WORTH_OF_REVENUE * m.carbon_price - DAMAGE) * m.emissions
m.welfare = pyo.Objective(expr=consumers + producers + public, sense=pyo.maximize)

results = pyo.SolverFactory("wlcp_pc").solve(m)
pyo.assert_optimal_termination(results)
best_price, best_welfare = m.carbon_price(), m.welfare()
print(results.solver.message)
print(f"The best carbon price is {best_price:.2f} $/t, with emissions of {m.emissions():.1f} Mt.")

# With the leader's choice fixed and its objective off, the model is the market alone.
m.carbon_price.fix(0)
m.welfare.deactivate()
scenarios = pd.DataFrame({"carbon_price": range(151)})
welfare = solve_scenarios(m, scenarios, outputs=[m.welfare], progress=False).welfare
gain, best_gain = (welfare - welfare[0]) / 1e3, (best_welfare - welfare[0]) / 1e3
print(f"It gains {best_gain:.4f} $bn a year. The best of the sweep gains {gain.max():.4f}.")

figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
axes.plot(gain, label="Sweep of the market")
axes.plot(best_price, best_gain, "o", color="#d55e00", label=f"Best price: {best_price:.1f} $/t")
axes.set(title="Welfare gain over no carbon price", xlabel="Carbon price, $/t", ylabel="$bn a year")
axes.set(xlim=(0, 150), ylim=(0, None))
axes.legend(frameon=False, loc="lower right")
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(target := sys.argv[1] if sys.argv[1:] else "best_carbon_price.png", dpi=150)
print(f"Wrote {target}")
