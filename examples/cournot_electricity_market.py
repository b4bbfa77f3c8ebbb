"""Two generators compete in quantities on a three-node network with a congested line.

Each firm chooses its sales at every node and its output, taking its rival's sales and the
transmission fees as given. The fees are the rents of the lines that a shipment loads.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin  # noqa: F401  (registers the solver)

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
m.lines, m.directions = pyo.Set(initialize=list(LINE_LIMIT)), pyo.Set(initialize=[1, -1])
m.sales = pyo.Var(m.firms, m.nodes)
m.output = pyo.Var(m.firms)
m.value_at_city = pyo.Var(m.firms, doc="what one more MW at the City is worth to a firm")
m.rent = pyo.Var(m.lines, m.directions)


@m.Expression(m.nodes)
def price(m: pyo.Model, node: str) -> object:
    return INTERCEPT[node] - SLOPE[node] * sum(m.sales[:, node])


@m.Expression(m.nodes)
def fee_to_city(m: pyo.Model, node: str) -> object:
    return sum(way * LOADING[line][node] * m.rent[line, way] for line, way in m.rent)


@m.Expression(m.lines)
def flow(m: pyo.Model, line: str) -> object:
    injected = sum(LOADING[line][SITE[firm]] * m.output[firm] for firm in m.firms)
    return injected - sum(LOADING[line][node] * m.sales[firm, node] for firm, node in m.sales)


def selling(m: pyo.Model, firm: str, node: str) -> tuple:
    marginal_revenue = m.price[node] - SLOPE[node] * m.sales[firm, node]
    value_here = m.value_at_city[firm] - m.fee_to_city[node]
    return complements(m.sales[firm, node] >= 0, value_here >= marginal_revenue)


def generating(m: pyo.Model, firm: str) -> tuple:
    loss = MARGINAL_COST[firm] + m.fee_to_city[SITE[firm]] - m.value_at_city[firm]
    return complements(pyo.inequality(0, m.output[firm], CAPACITY[firm]), loss)


def congestion(m: pyo.Model, line: str, way: int) -> tuple:
    return complements(m.rent[line, way] >= 0, way * m.flow[line] <= LINE_LIMIT[line])


m.selling = Complementarity(m.firms, m.nodes, rule=selling)
m.generating = Complementarity(m.firms, rule=generating)
m.congestion = Complementarity(m.lines, m.directions, rule=congestion)
m.balance = pyo.Constraint(m.firms, rule=lambda m, firm: m.output[firm] == sum(m.sales[firm, :]))

pyo.assert_optimal_termination(pyo.SolverFactory("wlcp_pc").solve(m))

print(f"{'Node':<12}{'$/MWh':>8}" + "".join(f"{firm + ' MW':>10}" for firm in m.firms))
for node in m.nodes:
    sales = "".join(f"{m.sales[firm, node]():>10.1f}" for firm in m.firms)
    print(f"{node:<12}{m.price[node]():>8.2f}{sales}")
print(f"\n{'Line':<12}{'MW':>8}{'Limit':>10}{'Rent':>10}")
for line in m.lines:
    rent = m.rent[line, 1]() + m.rent[line, -1]()
    print(f"{line:<12}{m.flow[line]():>8.1f}{LINE_LIMIT[line]:>10.1f}{rent:>10.2f}")
