"""Plot the equilibria of Krugman's core-periphery model against the cost of trade.

    python examples/core_periphery.py [figure.png]    # needs matplotlib: pip install ".[plot]"

Two regions each have half of the farmers. Manufacturing workers move to the higher real wage. With
dear trade they spread evenly, with cheap trade they gather in one region, and in between either
may happen.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.pyomo import equilibria, solve_scenarios

SIGMA = 5.0  # The elasticity of substitution between varieties.
MU = 0.4  # Manufactures' share of spending.
TRADE_COSTS = [1.45, 1.5, 1.55, 1.6, 1.635, 1.66, 1.69, 1.72, 1.75, 1.775, 1.8, 1.85, 1.9, 1.95]


def core_periphery(trade_cost: float) -> pyo.ConcreteModel:
    """So many units must be sent for one to arrive in the other region."""
    m = pyo.ConcreteModel()
    m.regions = pyo.Set(initialize=["North", "South"])
    m.share = pyo.Var(initialize=0.5)  # Of the workers, in the North.
    m.income = pyo.Var(m.regions, initialize=0.5)
    m.price_index = pyo.Var(m.regions, initialize=1)
    m.wage = pyo.Var(m.regions, initialize=1)
    workers = {"North": m.share, "South": 1 - m.share}

    def freeness(r: str, s: str) -> float:
        return 1.0 if r == s else trade_cost ** (1 - SIGMA)

    @m.Constraint(m.regions)
    def earnings(m: pyo.ConcreteModel, r: str) -> object:
        return m.income[r] == MU * workers[r] * m.wage[r] + (1 - MU) / 2

    @m.Constraint(m.regions)
    def prices(m: pyo.ConcreteModel, r: str) -> object:
        supply = sum(workers[s] * freeness(r, s) * m.wage[s] ** (1 - SIGMA) for s in m.regions)
        return m.price_index[r] == supply ** (1 / (1 - SIGMA))

    @m.Constraint(m.regions)
    def zero_profit(m: pyo.ConcreteModel, r: str) -> object:
        market = (m.income[s] * freeness(r, s) * m.price_index[s] ** (SIGMA - 1) for s in m.regions)
        return m.wage[r] == sum(market) ** (1 / SIGMA)

    real_wage = {r: m.wage[r] * m.price_index[r] ** -MU for r in m.regions}
    m.advantage = pyo.Expression(expr=real_wage["North"] - real_wage["South"])
    m.migration = Complementarity(expr=complements(pyo.inequality(0, m.share, 1), -m.advantage))
    return m


def are_stable(m: pyo.ConcreteModel, shares: pd.Series) -> np.ndarray:
    """Whether a few workers who moved towards the middle, or else north, would want to return."""
    moves = np.where(shares > 0.5, -1e-4, 1e-4)
    moved = m.clone()
    moved.share.fix()
    moved.migration.deactivate()
    scenarios = pd.DataFrame({"share": shares + moves})
    after = solve_scenarios(moved, scenarios, outputs=[moved.advantage], progress=False)
    return after.advantage.to_numpy() * moves < 0


def main() -> None:
    tables = []
    for trade_cost in TRADE_COSTS:
        m = core_periphery(trade_cost)
        table = equilibria(m, outputs=[m.share])
        print(f"At a trade cost of {trade_cost:.3f}, the North has", *table.share.round(3))
        tables.append(table.assign(trade_cost=trade_cost, stable=are_stable(m, table.share)))
    found = pd.concat(tables)

    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for label, is_stable, fill in (("stable", True, "C0"), ("unstable", False, "white")):
        rows = found[found.stable == is_stable]
        axes.scatter(rows.trade_cost, rows.share, facecolors=fill, edgecolors="C0", label=label)
    axes.set_title("Equilibria of the core-periphery model")
    axes.set_xlabel("Trade cost (units sent for each that arrives)")
    axes.set_ylabel("The North's share of manufacturing")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    target = sys.argv[1] if sys.argv[1:] else "core_periphery.png"
    figure.savefig(target, dpi=150)
    print(f"\nWrote {target}")


if __name__ == "__main__":
    main()
