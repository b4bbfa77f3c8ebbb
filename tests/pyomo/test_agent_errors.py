"""A stationary point is not passed off as an equilibrium, and a faulty model is refused by name."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

from tests.pyomo import games
from tests.pyomo.games import lone, maximise
from tests.pyomo.models import attempt, pair, solve, values
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import Agent, SharedConstraint


def refused(m, *words):
    with pytest.raises(ModelError) as caught:
        attempt(m)
    assert all(word in str(caught.value) for word in words), caught.value


def test_a_nonconvex_quadratic_agent():
    m = games.cournot()
    m.firm[2].profit.expr += 2.001 * m.q[2] ** 2
    refused(m, "firm[2] is not convex", "q[2]")
    refused(lone(lambda x, y: x * y, size=2, bounds=(0, 1)), "a is not convex")
    refused(lone(lambda x, y: (x - y) ** 2 - 1e-7 * (x + y) ** 2, size=2), "a is not convex")
    m = lone(lambda p, q: (4 - p) * q, size=2)
    m.a.demand = pyo.Constraint(expr=m.a.x[1] == 1e7 * (10 + m.a.x[0]))
    refused(m, "a is not convex")


@pytest.mark.parametrize(
    ("objective", "start"), [(lambda x: x - pyo.exp(x), 0.3), (lambda x: (x - 1) ** 3, 2)]
)
def test_a_stationary_point_of_an_agent_who_has_no_minimum(objective, start):
    results = attempt(lone(objective, start), load_solutions=False).solver
    assert results.termination_condition == "other"
    assert "a fails the second-order test" in results.message and "a.x[0]" in results.message


@pytest.mark.parametrize(
    ("objective", "start", "bounds", "minima"),
    [
        (pyo.cos, 0.1, (-4, 4), [-math.pi, math.pi]),
        (lambda x: x - pyo.sin(x), 0, (-1, 1), [-1]),
        (lambda x: -(x**4), 0, (-1, 1), [-1, 1]),
        (pyo.cos, 0, (0, 1), [1]),
        (lambda x: 1e-12 * pyo.cos(1e9 * x), 0, (0, 1e-9), [1e-9]),
        (lambda x: 3 * x - x**2 - pyo.log(x), 1, (0, 1.5), [0.5, 1.5]),
        (lambda x: x**4 - 2e6 * x**2, 0, (None, None), [-1e3, 1e3]),
    ],
)
def test_an_agent_is_moved_off_a_stationary_point(objective, start, bounds, minima):
    solve(m := lone(objective, start, bounds))
    assert any(m.a.x[0].value == approx(best, rel=1e-9, abs=0) for best in minima)


def test_many_agents_are_moved_off_their_stationary_points():
    m = pyo.ConcreteModel()
    m.x, m.firm = pyo.Var(range(40), initialize=0), Agent(range(40))
    for i, firm in m.firm.items():
        firm.chooses(m.x[i])
        firm.loss = pyo.Objective(expr=m.x[i] ** 4 - 2 * (1 + i) * m.x[i] ** 2)
    solve(m)
    assert values(m.x) ** 2 == approx(range(1, 41))


@pytest.mark.parametrize(
    ("objective", "start", "bounds", "best"),
    [
        (pyo.cos, 3, (-4, 4), 3.14159265),
        (pyo.cos, 0.99, (0.5, 1), 1),
        (lambda x: (x - 1) ** 4, 2, (None, None), 1),
        (lambda x: x**1.5 + x, 1, (0, None), 0),
        (lambda x: pyo.cos(1e9 * x), 3e-9, (0, 4e-9), 3.14159265e-9),
        (lambda x: 3 * x - x**2 - pyo.log(x), 0.4, (0, 0.9), 0.5),
    ],
)
def test_a_local_minimum_passes(objective, start, bounds, best):
    solve(m := lone(objective, start, bounds))
    assert m.a.x[0].value == approx(best, rel=1e-4, abs=1e-15)


@pytest.mark.parametrize("start", [-0.7, 0.7])
def test_the_curvature_of_a_constraint_counts(start):
    m = lone(lambda x, y: x + y, start, size=2)
    m.a.circle = pyo.Constraint(expr=m.a.x[0] ** 2 + m.a.x[1] ** 2 == 1)
    m.dual[m.a.circle] = start
    solve(m)
    assert values(m.a.x) == approx([-(0.5**0.5)] * 2)


def test_an_equation_with_prices_in_it_hides_no_saddle():
    m = lone(lambda x, y: x * x - 3 * y * y, size=2)
    m.p = pyo.Var()
    m.level, m.a.tie = (
        pyo.Constraint(expr=m.p == 1),
        pyo.Constraint(expr=m.p * m.a.x[0] == m.a.x[1]),
    )
    assert attempt(m, load_solutions=False).solver.termination_condition == "other"


def test_who_chooses_what():
    m = games.cournot()
    m.firm[3].chooses(m.q[1])
    refused(m, "q[1] is chosen by both firm[1] and firm[3]")
    m = games.price_takers()
    m.forgotten = pyo.Var(bounds=(0, 1))
    m.old.profit.expr -= m.forgotten
    refused(m, "No agent chooses forgotten,")
    m.clearing.set_value((m.price >= 0, m.old.q + m.forgotten >= m.buyer.q))
    refused(m, "No agent chooses forgotten,", "1 condition", "2 variables")
    m = games.price_takers()
    m.buyer.deactivate()
    refused(m, "No agent chooses buyer.q")
    m = games.price_takers()
    m.again = pair(m.old.q >= 0, m.old.q >= 1)
    refused(m, "old.q is chosen by old and paired in again")
    for wrong in (m.capacity, "price", 2 * m.price):
        with pytest.raises(ModelError, match="old can choose only variables"):
            m.old.chooses(wrong)


def test_the_shape_of_an_agent():
    m = games.price_takers()
    m.old.second = maximise(m.old.q)
    refused(m, "agent old has several objectives: old.profit, old.second")
    m.old.second.deactivate(), m.old.profit.deactivate()
    refused(m, "agent old has no active Objective")
    m.old.profit.activate()
    m.old.part = pyo.Block()
    m.old.part.inner = Agent()
    refused(m, "old.part.inner lies within the agent old")
    m.old.del_component("part")
    m.new.q.domain = pyo.NonNegativeIntegers
    refused(m, "agent new chooses new.q", "discrete")
    m.new.q.fix(1)
    m.old.switch = pair(m.old.q >= 0, m.price >= 1)
    refused(m, "old.switch is a complementarity condition within the agent old")
    refused(lone(lambda x: abs(x - 1)), "abs(a.x[0] - 1) in a.goal has a kink", "choices of a")


def test_a_kink_in_what_is_given_is_no_kink_to_the_agent():
    m = games.price_takers()
    m.old.profit.expr = abs(m.price) * m.old.q - pyo.Expr_if(m.price >= 1, m.old.q**2, m.old.q**4)
    solve(m)
    assert m.price.value == approx(34 / 3)


def test_an_objective_outside_the_agents():
    m = games.cournot()
    m.placeholder = pyo.Objective(expr=m.q[0])
    with pytest.warns(UserWarning, match="played no part"):
        solve(m)
    m.tax = pyo.Var()
    m.firm[0].profit.expr -= m.tax * m.q[0]
    assert "left 1 choice to placeholder" in solve(m).solver.message and m.q[0].value == 0


def test_failures_speak_of_agents():
    m = games.price_takers()
    m.new.least = pyo.Constraint(expr=m.new.q + m.new.q >= 7)
    results = attempt(m, load_solutions=False).solver
    assert results.termination_condition == "infeasible"
    assert all(name in results.message for name in ("new.least", "new.limit"))
    message = attempt(lone(lambda x: x), load_solutions=False).solver.message
    assert "a's choice of a.x[0]" in message and "without limit" in message

    m = games.cournot()
    m.cap = pyo.Constraint(expr=sum(m.q.values()) <= 20)
    message = attempt(m, load_solutions=False).solver.message
    assert "break cap" in message and "SharedConstraint" in message
    m.cap.deactivate()
    m.firm[0].wish = pyo.Constraint(expr=m.q[1] == 2)
    assert "break firm[0].wish" in attempt(m, load_solutions=False).solver.message
    m.firm[0].wish.deactivate()
    m.shared = SharedConstraint(expr=sum(m.q.values()) <= 20)
    solve(m)
    assert values(m.q).sum() == approx(20)


def test_slopes_that_are_infinite_on_a_bound(capfd):
    m = lone(lambda x, y: x - 10 * x**0.5 + (y - 1) ** 2, bounds=(0, None), size=2)
    m.a.night = pyo.Constraint(expr=m.a.x[0] <= 0)
    solve(m)
    assert values(m.a.x) == approx([0, 1])
    m = lone(lambda k, h: k + h - k**0.3 * h**0.7, bounds=(0, None), size=2)
    solve(m)
    assert values(m.a.x).max() < 1e-15 and not any(capfd.readouterr())


@pytest.mark.parametrize("edge", [0.0, 1.0])
@pytest.mark.parametrize("loss", [pyo.log, lambda x: -1 / x])
def test_a_loss_that_falls_without_limit_towards_a_bound_has_no_minimum(loss, edge):
    m = lone(lambda x: loss(x - edge), edge + 1, (edge, None))
    results = attempt(m, load_solutions=False)
    assert not pyo.check_optimal_termination(results)
    assert "1e-6" not in results.solver.message


@pytest.mark.parametrize("edge", [0.0, 1.0])
def test_a_root_has_its_minimum_on_the_bound(edge):
    solve(m := lone(lambda x: pyo.sqrt(x - edge), edge + 1, (edge, None)))
    assert m.a.x[0].value == approx(edge, abs=1e-12)
