"""The market of cournot_electricity_market.py, written as each firm's own problem.

The lines are shared, and their multipliers are the rents that a shipment pays.
"""

import pyomo.environ as pyo

from wlcp_plugin.pyomo import Agent, SharedConstraint

# At each node, the price in $/MWh is intercept - slope * total sales in MW.
INTERCEPT = {"North": 70.0, "West": 80.0, "City": 120.0}
SLOPE = {"North": 0.20, "West": 0.16, "City": 0.10}
SITE = {"Hydro": "North", "Gas": "West"}
MARGINAL_COST = {"Hydro": 12.0, "Gas": 35.0}
CAPACITY = {"Hydro": 550.0, "Gas": 600.0}
LINE_LIMIT = {"North-City": 260.0, "West-City": 400.0, "North-West": 150.0}
# The share of a megawatt, injected at a node and withdrawn at the City, that each line carries.
LOADING = {
    "North-City": {"North": 2 / 3, "West": 1 / 3, "City": 0.0},
    "West-City": {"North": 1 / 3, "West": 2 / 3, "City": 0.0},
    "North-West": {"North": 1 / 3, "West": -1 / 3, "City": 0.0},
}

m = pyo.ConcreteModel()
m.nodes, m.firms = pyo.Set(initialize=list(SLOPE)), pyo.Set(initialize=list(SITE))
m.lines, m.dual = pyo.Set(initialize=list(LINE_LIMIT)), pyo.Suffix(direction=pyo.Suffix.IMPORT)
m.sales = pyo.Var(m.firms, m.nodes, domain=pyo.NonNegativeReals)
m.price = pyo.Expression(m.nodes, rule=lambda m, n: INTERCEPT[n] - SLOPE[n] * sum(m.sales[:, n]))


@m.Expression(m.lines)
def flow(m: pyo.Model, line: str) -> object:
    return sum((LOADING[line][SITE[f]] - LOADING[line][n]) * m.sales[f, n] for f, n in m.sales)


def generator(firm: Agent, f: str) -> None:
    firm.chooses(m.sales[f, :])
    firm.capacity = pyo.Constraint(expr=sum(m.sales[f, :]) <= CAPACITY[f])
    margins = ((m.price[n] - MARGINAL_COST[f]) * m.sales[f, n] for n in m.nodes)
    firm.profit = pyo.Objective(expr=sum(margins), sense=pyo.maximize)


m.firm = Agent(m.firms, rule=generator)
m.limit = SharedConstraint(m.lines, rule=lambda m, k: (-LINE_LIMIT[k], m.flow[k], LINE_LIMIT[k]))

pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(m))

print(f"{'Node':<12}{'$/MWh':>8}" + "".join(f"{firm + ' MW':>10}" for firm in m.firms))
for node in m.nodes:
    sales = "".join(f"{m.sales[firm, node]():>10.1f}" for firm in m.firms)
    print(f"{node:<12}{m.price[node]():>8.2f}{sales}")
print(f"\n{'Line':<12}{'MW':>8}{'Limit':>10}{'Rent':>10}")
for line in m.lines:
    rent = abs(m.dual[m.limit[line]])
    print(f"{line:<12}{m.flow[line]():>8.1f}{LINE_LIMIT[line]:>10.1f}{rent:>10.2f}")
