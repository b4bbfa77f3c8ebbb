"""Three regions trade their own varieties of a good, and one of them levies a tariff.

Consumers have CES preferences over the varieties, and labour makes goods one for one. The model is
calibrated so that all prices are 1 at the benchmark, where the solver starts.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin  # noqa: F401

REGIONS = ["North", "East", "South"]
# What each region (row) sells to each region (column) at the benchmark.
SALES = [[70, 12, 8], [10, 45, 5], [10, 3, 27]]
ELASTICITY = 4.0


def trade_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.regions = pyo.Set(initialize=REGIONS)
    sales = {(i, j): SALES[a][b] for a, i in enumerate(REGIONS) for b, j in enumerate(REGIONS)}
    labour = {i: sum(sales[i, j] for j in REGIONS) for i in REGIONS}
    share = {(i, j): sales[i, j] / labour[j] for i, j in sales}
    m.tariff = pyo.Param(m.regions, m.regions, initialize=0.0, mutable=True)
    m.wage, m.price_index = pyo.Var(m.regions, initialize=1), pyo.Var(m.regions, initialize=1)
    m.income = pyo.Var(m.regions, initialize=labour)

    @m.Expression(m.regions, m.regions)
    def price(m: pyo.Model, i: str, j: str) -> object:
        return m.wage[i] * (1 + m.tariff[i, j])

    @m.Expression(m.regions)
    def welfare(m: pyo.Model, j: str) -> object:
        return m.income[j] / m.price_index[j]

    @m.Expression(m.regions, m.regions)
    def demand(m: pyo.Model, i: str, j: str) -> object:
        return share[i, j] * m.welfare[j] * (m.price_index[j] / m.price[i, j]) ** ELASTICITY

    @m.Constraint(m.regions)
    def cost_of_living(m: pyo.Model, j: str) -> object:
        basket = sum(share[i, j] * m.price[i, j] ** (1 - ELASTICITY) for i in REGIONS)
        return m.price_index[j] == basket ** (1 / (1 - ELASTICITY))

    @m.Constraint(m.regions)
    def budget(m: pyo.Model, j: str) -> object:
        revenue = sum(m.tariff[i, j] * m.wage[i] * m.demand[i, j] for i in REGIONS)
        return m.income[j] == m.wage[j] * labour[j] + revenue

    def labour_market(m: pyo.Model, i: str) -> tuple:
        return complements(m.wage[i] >= 0, labour[i] >= sum(m.demand[i, j] for j in REGIONS))

    m.labour_market = Complementarity(m.regions, rule=labour_market)
    m.wage["South"].fix(1)  # The numéraire. By Walras's law its market clears all the same.
    return m


def main() -> None:
    m, solver = trade_model(), pyo.SolverFactory("wlcp_pc")
    pyo.assert_optimal_termination(solver.solve(m, options={"max_iter": 0}))
    print("The benchmark replicates.")
    before = {j: pyo.value(m.welfare[j]) for j in REGIONS}

    m.tariff["East", "North"] = m.tariff["South", "North"] = 0.25
    pyo.assert_optimal_termination(solver.solve(m))
    print(f"With a tariff of 25% in the North:\n{'region':8}{'wage':>8}{'welfare':>10}")
    for j in REGIONS:
        print(f"{j:8}{m.wage[j].value:8.3f}{pyo.value(m.welfare[j]) / before[j] - 1:+10.2%}")


if __name__ == "__main__":
    main()
