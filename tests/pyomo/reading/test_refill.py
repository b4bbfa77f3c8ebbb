"""A reading that is refilled with other numbers equals a fresh reading at those numbers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import ComplementarityList, complements

from wlcp_plugin.pyomo import Agent, WeightedComplementarity
from wlcp_plugin.pyomo.analysis.parameters import ParameterMap, traced
from wlcp_plugin.pyomo.reading.model import Reading

SIZE = 4


def random_model(rng, kind):
    """A model with inputs in coefficients, constants, limits and bounds; and those inputs."""
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=lambda *_: rng.uniform(1, 2), mutable=True)
    m.held = pyo.Var()
    m.held.fix(1.5)
    m.x = pyo.Var(range(SIZE), initialize=1, bounds=(0, 10 * m.p[0]))
    inputs = [*m.p.values(), m.held]

    def number():
        a, b = (inputs[k] for k in rng.integers(len(inputs), size=2))
        return [rng.uniform(1, 2), a, 2 * a + 1, a * b, 1 / a, a**b][rng.integers(6)]

    def term(depth):
        if depth == 0:
            return shared[rng.integers(len(shared))]
        a = term(depth - 1)
        b = term(rng.integers(depth))
        forms = [number() * a + b, a / number() + number(), number() * (a + b)]
        if kind != "linear":
            forms += [a * b, pyo.log(a + number()), a ** number(), number() / a]
        return forms[rng.integers(len(forms))]

    shared = list(m.x.values())
    m.named = pyo.Expression(range(3))
    for k in range(3):
        m.named[k] = term(2)
        shared.append(m.named[k])
    m.pairs = ComplementarityList()
    m.pairs.add(complements(m.x[0] >= 0, term(3) >= number()))
    m.pairs.add(complements(pyo.inequality(-number(), m.x[1], number()), term(3)))
    m.limit = pyo.Constraint(expr=pyo.inequality(-m.p[1], term(2), 99 * m.p[2]))
    if kind == "agents":
        m.firm = Agent()
        m.firm.chooses(m.x[2], m.x[3])
        m.firm.cost = pyo.Objective(expr=term(3))
        m.firm.cap = pyo.Constraint(expr=term(2) <= 9 * m.p[0])
    else:
        m.goal = pyo.Objective(expr=term(2), sense=pyo.maximize)
    return m, inputs


def numbers(model, x):
    """All that a model says at the point x, which is given by the variables' keys."""
    variables = model.variables
    order = np.argsort(variables.keys)
    point = model.extend(np.array([x[key] for key in variables.keys]))
    pairs = model.pairs
    found = [variables.lower[order], variables.upper[order], variables.initial[order]]
    found += [pairs.first(point), pairs.second(point), pairs.lower, pairs.upper, pairs.weights]
    tables = [model.constraints]
    if model.agents is None:
        found.append(model.objective.row(point))
    else:
        found.append(model.agents.objectives(point))
        tables.append(model.agents.constraints)
    for table in tables:
        found += [table.body(point), table.lower, table.upper]
    return np.concatenate(found)


def traced_reading(m, inputs):
    values = np.array([source.value for source in inputs], dtype=float)
    reading = Reading(m, given=traced(inputs, values))
    return reading, ParameterMap(reading.reader, inputs)


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "agents"])
@pytest.mark.parametrize("seed", range(10))
def test_a_refilled_reading_equals_a_fresh_one(kind, seed):
    rng = np.random.default_rng(seed)
    m, inputs = random_model(rng, kind)
    reading, parameters = traced_reading(m, inputs)
    x = {id(variable): rng.uniform(1, 2) for variable in m.x.values()}
    as_read = numbers(reading.model, x)
    for _ in range(2):
        values = rng.uniform(1, 2, len(inputs))
        for source, value in zip(inputs, values, strict=True):
            source.set_value(value)
        m.x[0].value = rng.random()
        assert parameters.move_to(values)
        expected = numbers(Reading(m).model, x)
        np.testing.assert_allclose(numbers(reading.refilled(), x), expected, rtol=1e-10)
    np.testing.assert_array_equal(numbers(reading.model, x), as_read)


@pytest.mark.parametrize(
    ("before", "after", "term"),
    [
        (1.0, 0.0, lambda p, x: p * x),
        (0.0, 1.0, lambda p, x: p * x),
        (2.0, 1.0, lambda p, x: p * x - x),
        (1.0, 2.0, lambda p, x: p * x - x),
        (1.0, 0.0, lambda p, x: p * pyo.log(x)),
        (1.0, 0.0, lambda p, x: x / p),
        (1.0, -1.0, lambda p, x: x + pyo.log(p)),
        (1.0, 0.0, lambda p, x: pyo.Expr_if(p >= 0.5, x, 2 * x)),
    ],
)
def test_a_change_of_form_is_not_refilled(before, after, term):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=before, mutable=True)
    m.x = pyo.Var(range(2))
    m.row = pyo.Constraint(expr=m.x[0] + term(m.p, m.x[1]) == 1)
    reading, parameters = traced_reading(m, [m.p])
    assert not parameters.move_to(np.array([after])) or reading.refilled() is None


def test_what_keeps_its_numbers_is_shared():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(2), initialize=1, mutable=True)
    m.x = pyo.Var(range(2))
    m.pairs = ComplementarityList()
    m.pairs.add(complements(m.x[0] >= 0, m.p[0] * m.x[0] >= pyo.exp(m.p[1] * m.x[1])))
    m.row = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
    reading, parameters = traced_reading(m, list(m.p.values()))
    old = reading.model
    assert parameters.move_to(np.array([2.0, 1.0]))
    new = reading.refilled()
    assert new.pairs.second.matrix.data.tolist() == [2, -1]
    assert new.pairs.second.matrix.indices is old.pairs.second.matrix.indices
    assert new.pairs.first is old.pairs.first
    assert new.constraints is old.constraints and new.tape is old.tape
    assert parameters.move_to(np.array([1.0, 2.0]))
    new = reading.refilled()
    assert new.tape.arguments.matrix.data.tolist() == [2]
    assert new.pairs is old.pairs and new.tape.graph is old.tape.graph


def test_a_weight_that_a_range_cannot_take_is_not_refilled():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var()
    m.pair = WeightedComplementarity(expr=(pyo.inequality(0, m.x, 1), m.x - 2, m.p))
    reading, parameters = traced_reading(m, [m.p])
    assert not parameters.move_to(np.array([1.0])) or reading.refilled() is None


def test_an_infinite_limit_survives_a_refill():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(2), initialize={0: 1, 1: np.inf}, mutable=True)
    m.x = pyo.Var()
    m.pair = ComplementarityList()
    m.pair.add(complements(m.x <= m.p[1], m.x >= m.p[0]))
    reading, parameters = traced_reading(m, list(m.p.values()))
    assert parameters.move_to(np.array([3.0, np.inf]))
    pairs = reading.refilled().pairs
    assert pairs.second.constant.tolist() == [-3]
    assert (pairs.lower[0], pairs.upper[0]) == (-np.inf, np.inf)
