"""Commuters from two suburbs choose their routes into town, until no one can gain by changing.

A road's time grows with the fourth power of its traffic. No routes are listed: each driver takes a
road only if it lies on a quickest way to town.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin  # noqa: F401

# Minutes on an empty road, and its capacity in vehicles an hour.
ROADS = {
    ("Hill", "Bridge"): (6, 1800),
    ("Hill", "Ring"): (9, 2500),
    ("Vale", "Bridge"): (7, 1200),
    ("Vale", "Ring"): (5, 1500),
    ("Ring", "Bridge"): (2, 1000),
    ("Bridge", "Town"): (5, 2200),
    ("Ring", "Town"): (11, 3000),
}
COMMUTERS = {"Hill": 3200, "Vale": 2400, "Bridge": 0, "Ring": 0}


def road_model() -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.roads, m.places = pyo.Set(initialize=list(ROADS)), pyo.Set(initialize=list(COMMUTERS))
    m.toll = pyo.Param(m.roads, initialize=0.0, mutable=True)  # in minutes
    m.flow, m.time_to_town = pyo.Var(m.roads), pyo.Var(m.places)

    @m.Expression(m.roads)
    def minutes(m: pyo.Model, here: str, there: str) -> object:
        empty, capacity = ROADS[here, there]
        return empty * (1 + 0.15 * (m.flow[here, there] / capacity) ** 4)

    def quickest(m: pyo.Model, here: str, there: str) -> tuple:
        onward = m.time_to_town[there] if there in m.places else 0
        cost = m.minutes[here, there] + m.toll[here, there] + onward
        return complements(m.flow[here, there] >= 0, cost >= m.time_to_town[here])

    @m.Constraint(m.places)
    def everyone_moves_on(m: pyo.Model, place: str) -> object:
        return sum(m.flow[place, :]) == COMMUTERS[place] + sum(m.flow[:, place])

    m.quickest = Complementarity(m.roads, rule=quickest)
    return m


def main() -> None:
    m, solver = road_model(), pyo.SolverFactory("wlcp_pc")
    for toll in (0, 3):
        m.toll["Bridge", "Town"] = toll
        pyo.assert_optimal_termination(solver.solve(m))
        hours = sum(pyo.value(m.flow[road] * m.minutes[road]) for road in ROADS) / 60
        print(f"With a bridge toll worth {toll} minutes, commuters drive for {hours:.0f} hours")
        for road in ROADS:
            name, minutes = " to ".join(road), pyo.value(m.minutes[road])
            print(f"  {name:16}{m.flow[road].value:7.0f} vehicles{minutes:7.1f} min")


if __name__ == "__main__":
    main()
