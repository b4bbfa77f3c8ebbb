"""Price an American put, stepping back from expiry with one warm-started solve a step.

The put is worth at least its payoff and at most its strike. Between those bounds it follows the
Black-Scholes equation, here in implicit finite differences.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import wlcp_plugin  # noqa: F401  (registers the solver)

STRIKE, RATE, VOLATILITY, YEARS = 100.0, 0.05, 0.2, 1.0
HIGHEST_SPOT, STEPS = 200, 50

m = pyo.ConcreteModel()
m.spots = pyo.RangeSet(0, HIGHEST_SPOT)
m.interior = pyo.RangeSet(1, HIGHEST_SPOT - 1)
m.payoff = pyo.Param(m.spots, initialize=lambda m, s: max(STRIKE - s, 0.0))
m.later = pyo.Param(m.spots, initialize=m.payoff, mutable=True)
m.put = pyo.Var(m.spots, initialize=m.payoff)
m.put[0].fix()
m.put[HIGHEST_SPOT].fix()


def hold_or_exercise(m: pyo.Model, s: int) -> tuple:
    below, here, above = m.put[s - 1], m.put[s], m.put[s + 1]
    diffusion = (VOLATILITY * s) ** 2 / 2 * (above - 2 * here + below)
    drift = RATE * s * (above - below) / 2
    cost_of_holding = (here - m.later[s]) * STEPS / YEARS + RATE * here - diffusion - drift
    return complements(pyo.inequality(m.payoff[s], here, STRIKE), cost_of_holding)


m.hold_or_exercise = Complementarity(m.interior, rule=hold_or_exercise)

solver, factorizations = pyo.SolverFactory("wlcp_pc"), 0
for _ in range(STEPS):
    m.later.store_values(m.put.extract_values())
    results = solver.solve(m, warmstart=True)
    pyo.assert_optimal_termination(results)
    factorizations += results.solver.factorizations

print(f"{'Spot':>6}{'Payoff':>9}{'Put':>9}")
for s in range(70, 131, 10):
    print(f"{s:>6}{m.payoff[s]:>9.2f}{m.put[s]():>9.2f}")
boundary = max(s for s in m.spots if m.put[s]() == m.payoff[s] > 0)
print(f"\nExercise at a spot of {boundary} or less.")
print(f"{STEPS} steps took {factorizations} factorizations.")
