"""Reading takes time linear in the distinct nodes, however the expressions share them."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList
from pytest import approx

from tests.interrupts import calls
from tests.pyomo.models import model, pair, solve, values
from wlcp_plugin import ModelError
from wlcp_plugin.pyomo import solution_table, to_wlcp
from wlcp_plugin.pyomo.reading.model import Reading


def recursion(n, step, condition, is_named=True):
    """n conditions, each on one stage of a recursion that starts from the variable `start`."""
    m = model("start", initialize=1)
    m.x, m.stage = pyo.Var(range(n)), pyo.Expression(range(n))
    m.one, m.zero = (pyo.Param(initialize=value, mutable=True) for value in (1, 0))
    m.first, m.pairs = pyo.Constraint(expr=m.start == 1), ComplementarityList()
    m.limits, stage = pyo.ConstraintList(), m.start + 0 * m.one
    for t in range(n):
        m.stage[t] = stage = step(m, stage)
        stage = m.stage[t] if is_named else stage
        made = condition(m, m.x[t], stage)
        (m.pairs if isinstance(made, tuple) else m.limits).add(made)
    return m


def growth(m, stage):
    return 0.5 * stage + 0.5 * stage**0.3


def above(m, x, stage):
    return x >= 0, x >= stage


def with_fixed_start(m):
    m.start.fix()
    return m


def shared_sum(n):
    m = recursion(n, lambda m, stage: stage, above)
    m.given = pyo.Var(range(n), initialize=1)
    m.given.fix()
    total, m.y = sum(m.given.values()), pyo.Var(range(n))
    for y in m.y.values():
        m.limits.add(total == y)
    return m


def shared_bounds(n):
    m = recursion(n, lambda m, stage: stage, above)
    limit = m.one
    for x in m.x.values():
        x.setub(limit := growth(m, limit))
    return m


MODELS = {
    "nonlinear": lambda n: recursion(n, growth, above),
    "multiples": lambda n: recursion(n, lambda m, stage: m.one * stage, above),
    "unnamed": lambda n: recursion(n, lambda m, stage: 0.999 * stage, above, is_named=False),
    "vanished": lambda n: recursion(n, growth, lambda m, x, s: (x >= 0, x + m.zero * s >= 1)),
    "partners": lambda n: recursion(n, growth, lambda m, x, s: (x == 1, s)),
    "fixed sides": lambda n: with_fixed_start(
        recursion(n, growth, lambda m, x, s: (x >= 1, s <= 2))
    ),
    "ranges": lambda n: with_fixed_start(
        recursion(n, growth, lambda m, x, s: pyo.inequality(s, x, 2))
    ),
    "a long sum": shared_sum,
    "bounds": shared_bounds,
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_work_of_reading_is_linear(kind):
    models = [MODELS[kind](n) for n in (50, 100, 200)]
    Reading(models[0])
    small, medium, large = (len(calls(lambda m=m: Reading(m))) for m in models)
    assert large - medium < 2.1 * (medium - small)


@pytest.mark.parametrize("kind", ["multiples", "vanished", "fixed sides", "a long sum"])
def test_shared_nodes_are_read_rightly(kind):
    solve(m := MODELS[kind](40))
    assert values(m.x) == approx(1)
    assert solution_table(m).residual.max() < 1e-9


def test_an_error_quotes_only_the_beginning():
    m = recursion(60, growth, above)
    m.goal = pyo.Objective(expr=pyo.sin(m.stage[59]))
    m.pairs.deactivate()
    with pytest.raises(ModelError, match=r"nonlinear term sin\(\(0\.5\*\(0\.5\*.*\.\.\.\. wlcp_pc"):
        to_wlcp(m)


def test_a_missing_value_is_found_behind_shared_nodes():
    m = with_fixed_start(recursion(60, growth, above))
    m.missing, m.y = pyo.Param(mutable=True), pyo.Var()
    m.last = pair(m.y >= 0, m.y >= m.stage[59] + m.missing)
    with pytest.raises(ModelError, match="last uses the Param missing, which has no value"):
        to_wlcp(m)
