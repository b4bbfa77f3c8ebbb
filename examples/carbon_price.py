"""Sweep a carbon price over an electricity market of agents, and plot prices and emissions.

    python examples/carbon_price.py [figure.png]    # needs matplotlib: pip install ".[plot]"

Each generator takes prices as given, and chooses how much capacity to add and how to run it.
The peak price falls for a while: new gas and wind displace coal, which then stands by for the peak.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.pyomo import Agent, sensitivities, solve_scenarios

HOURS = {"Night": 3500, "Day": 4500, "Peak": 760}
# Demand in GW is this, less 0.08 for each $/MWh.
DEMAND = {"Night": 42, "Day": 62, "Peak": 80}
WIND = {"Night": 0.40, "Day": 0.32, "Peak": 0.12}
# Fuel in $/MWh, CO2 in t/MWh, standing GW, and the yearly cost of the first new kW in $.
PLANTS = pd.DataFrame(
    [[24, 0.95, 38, 320], [46, 0.37, 24, 90], [0, 0.0, 15, 150]],
    index=["Coal", "Gas", "Wind"],
    columns=["fuel", "co2", "standing", "build"],
)


def generator(b: Agent, name: str) -> None:
    m = b.model()
    plant, available = PLANTS.loc[name], WIND if name == "Wind" else dict.fromkeys(HOURS, 1.0)
    b.built = pyo.Var(domain=pyo.NonNegativeReals)
    b.output = pyo.Var(m.periods, domain=pyo.NonNegativeReals)
    b.capacity = pyo.Constraint(
        m.periods, rule=lambda b, t: b.output[t] <= available[t] * (plant.standing + b.built)
    )
    # In millions of dollars a year. The best units run first, and the best sites are built first.
    cost = plant.fuel + plant.co2 * m.carbon_price
    margin = sum(HOURS[t] / 1e3 * (m.price[t] - cost - 0.1 * q) * q for t, q in b.output.items())
    b.profit = pyo.Objective(
        expr=margin - (plant.build + 0.6 * b.built) * b.built, sense=pyo.maximize
    )
    b.emissions = pyo.Expression(expr=plant.co2 * sum(HOURS[t] / 1e3 * b.output[t] for t in HOURS))


def clearing(m: pyo.Model, t: str) -> tuple:
    return complements(m.price[t] >= 0, sum(m.plant[:].output[t]) >= DEMAND[t] - 0.08 * m.price[t])


def market(carbon_price: pyo.Param | pyo.Var) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.periods, m.carbon_price = pyo.Set(initialize=list(HOURS)), carbon_price
    m.price = pyo.Var(m.periods)
    m.plant = Agent(list(PLANTS.index), rule=generator)
    m.clearing = Complementarity(m.periods, rule=clearing)
    m.emissions = pyo.Expression(expr=sum(m.plant[:].emissions))
    return m


if __name__ == "__main__":
    m = market(pyo.Param(initialize=0.0, mutable=True))
    pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(m))
    print("The effect of the first dollar a tonne:")
    print(sensitivities(m, of=[m.price, m.emissions], wrt=m.carbon_price).round(3), end="\n\n")

    scenarios = pd.DataFrame({"carbon_price": range(0, 151, 3)}).set_index(
        "carbon_price", drop=False
    )
    table = solve_scenarios(m, scenarios, outputs=[m.price, m.plant[:].emissions, m.emissions])
    print(table.drop(columns="message").iloc[::10].round(1).to_string())

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for t in reversed(HOURS):
        left.plot(table[f"price[{t}]"], label=t)
    emitted = [table[f"plant[{name}].emissions"] for name in ("Gas", "Coal")]
    right.stackplot(table.index, emitted, labels=["Gas", "Coal"], colors=["#e69f00", "#555555"])
    for axes, title, unit in (
        (left, "Electricity prices", "$/MWh"),
        (right, "Emissions", "Mt a year"),
    ):
        axes.set(
            title=title, xlabel="Carbon price, $/t", ylabel=unit, xlim=(0, 150), ylim=(0, None)
        )
        axes.legend(frameon=False, reverse=axes is right)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(target := sys.argv[1] if sys.argv[1:] else "carbon_price.png", dpi=150)
    print(f"\nWrote {target}")
