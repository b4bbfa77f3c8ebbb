"""Wheat prices and trade among four regions.

Wheat moves along a road only if the price gap pays for the carriage, and a region's price is
positive only if none of its wheat is left over.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin  # noqa: F401  (registers the solver)

# Tonnes supplied and demanded at a price p are supply_slope * p and demand - demand_slope * p.
SUPPLY_SLOPE = {"Plains": 6.0, "Valley": 4.0, "Port": 1.0, "Capital": 0.5}
DEMAND = {"Plains": 400.0, "Valley": 500.0, "Port": 700.0, "Capital": 1100.0}
DEMAND_SLOPE = {"Plains": 1.0, "Valley": 1.0, "Port": 2.0, "Capital": 2.5}
CARRIAGE = {
    ("Plains", "Valley"): 15.0,
    ("Plains", "Port"): 30.0,
    ("Plains", "Capital"): 45.0,
    ("Valley", "Port"): 35.0,
    ("Valley", "Capital"): 25.0,
    ("Port", "Capital"): 20.0,
}

m = pyo.ConcreteModel()
m.regions = pyo.Set(initialize=list(DEMAND))
m.roads = pyo.Set(initialize=list(CARRIAGE))
m.price = pyo.Var(m.regions)
m.shipped = pyo.Var(m.roads)
m.supply = pyo.Expression(m.regions, rule=lambda m, r: SUPPLY_SLOPE[r] * m.price[r])
m.demand = pyo.Expression(m.regions, rule=lambda m, r: DEMAND[r] - DEMAND_SLOPE[r] * m.price[r])


def no_arbitrage(m: pyo.Model, origin: str, destination: str) -> tuple:
    delivered_cost = m.price[origin] + CARRIAGE[origin, destination]
    return complements(m.shipped[origin, destination] >= 0, delivered_cost >= m.price[destination])


def market_clears(m: pyo.Model, region: str) -> tuple:
    imports = sum(m.shipped[road] for road in m.roads if road[1] == region)
    exports = sum(m.shipped[road] for road in m.roads if road[0] == region)
    available = m.supply[region] + imports - exports
    return complements(m.price[region] >= 0, available >= m.demand[region])


m.no_arbitrage = Complementarity(m.roads, rule=no_arbitrage)
m.market_clears = Complementarity(m.regions, rule=market_clears)

results = pyo.SolverFactory("wlcp_pc").solve(m)
pyo.assert_optimal_termination(results)

print(f"{'Region':<10}{'Price':>10}{'Supply':>10}{'Demand':>10}")
for r in m.regions:
    print(f"{r:<10}{m.price[r]():>10.2f}{m.supply[r]():>10.1f}{m.demand[r]():>10.1f}")
print(f"\n{'Road':<20}{'Carriage':>10}{'Price gap':>10}{'Shipped':>10}")
for origin, destination in m.roads:
    road, gap = (origin, destination), m.price[destination]() - m.price[origin]()
    print(f"{' to '.join(road):<20}{CARRIAGE[road]:>10.2f}{gap:>10.2f}{m.shipped[road]():>10.1f}")
print(f"\n{results.solver.message}")
