"""Check the equilibrium of a small power market against other solvers, then catch a wrong one."""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin as wl

COST = {"hydro": 5.0, "gas": 40.0, "oil": 90.0}
CAPACITY = {"hydro": 30.0, "gas": 50.0, "oil": 40.0}

m = pyo.ConcreteModel()
m.output = pyo.Var(list(COST))
m.price = pyo.Var()


def dispatch(m: pyo.Model, plant: str) -> tuple:
    return complements(pyo.inequality(0, m.output[plant], CAPACITY[plant]), COST[plant] - m.price)


m.dispatch = Complementarity(list(COST), rule=dispatch)
m.balance = Complementarity(expr=complements(m.price >= 0, sum(m.output[:]) >= 140 - m.price))

print(wl.validate(m, against=["clarabel", "highs", "mpec_minlp"]), end="\n\n")

# Supply meets demand here, but the gas plant would gain by running at capacity.
guess = {"output": {"hydro": 30, "gas": 40, "oil": 0}, "price": 70}
print(wl.validate(m, against="highs", x=guess))
