"""A refilled game equals one that is derived afresh, and so do its tests of the agents."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.agents.curvature import Curvature
from wlcp_plugin.formulation.agents.game import Game
from wlcp_plugin.formulation.agents.own_derivatives import OwnDerivatives
from wlcp_plugin.pyomo import Agent, SharedConstraint
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.strategies.responses import ResponseSearch
from wlcp_plugin.strategies.solver import BackendRunner

COSTS = {
    "quadratic": lambda q, r: r() * q**2 + r() * q,
    "power": lambda q, r: r() * (q + r()) ** (1 + r()),
    "cubic": lambda q, r: 0.1 * r() * q**3 - 4 * r() * q**2 + 30 * r() * q,
    "logarithm": lambda q, r: q - r() * pyo.log(r() * q + r()),
    "nested": lambda q, r: pyo.exp(0.1 * r() * pyo.sqrt(q + r())) / (r() + q),
}


def market(seed, cost, demand, firms=3):
    """Firms with two plants each. The seed changes every number, and nothing else."""
    rng = np.random.default_rng(seed)

    def r():
        return rng.uniform(0.5, 1.5)

    m = pyo.ConcreteModel()
    m.q = pyo.Var(range(firms), range(2), bounds=lambda *_: (0.1 * r(), 20 * r()))
    total = sum(r() * q for q in m.q.values())
    if demand == "equation":
        m.p = pyo.Var()
        m.demand = pyo.Constraint(expr=m.p == 40 * r() - total)
    m.price = pyo.Expression(expr=40 * total ** -r() if demand == "isoelastic" else 40 - total)
    m.limit = SharedConstraint(expr=sum(r() * q for q in m.q.values()) <= 50 * r())
    m.firm = Agent(range(firms))
    for i, firm in m.firm.items():
        own = list(m.q[i, :])
        firm.chooses(own)
        firm.loss = pyo.Objective(expr=sum(COSTS[cost](q, r) - m.price * q for q in own))
        firm.capacity = pyo.Constraint(expr=own[0] + r() * own[1] <= 30 * r())
        firm.least = pyo.Constraint(expr=r() * own[0] >= 0.1 * r())
    return Reading(m).model


def refilled(game, source):
    tape = game.original.tape.with_arguments(source.tape.arguments)
    return game.refilled(replace(source, tape=tape))


def numbers(game):
    model = game.conditions
    pairs = model.pairs
    limits = model.constraints
    parts = [pairs.first, pairs.second, limits.body, game.gradient, game.rows]
    parts += [model.tape.arguments] if model.tape else []
    arrays = [pairs.lower, pairs.upper, pairs.weights, limits.lower, limits.upper]
    arrays += [model.variables.lower, model.variables.upper]
    for part in parts:
        arrays += [part.matrix.data, part.matrix.indices, part.matrix.indptr, part.constant]
    return [array.tolist() for array in arrays]


def verdicts(game, z):
    curvature = Curvature(game)
    failure = curvature.failure(z)
    formulation = SimpleNamespace(game=game, curvature=curvature)
    responses = ResponseSearch(formulation, 1e-8, BackendRunner({}).budget).at(z)
    found = [(response.agent, response.gain, response.values.tolist()) for response in responses]
    return curvature.may_be_nonconvex.tolist(), failure and failure.kind, found


@pytest.mark.parametrize("demand", ["linear", "isoelastic", "equation"])
@pytest.mark.parametrize("cost", COSTS)
def test_a_refill_equals_a_fresh_game(cost, demand):
    first = Game(market(0, cost, demand))
    before = numbers(first)
    game = first
    for seed in range(3):
        source = market(seed, cost, demand)
        game = refilled(game, source)
        fresh = Game(source)
        z = np.random.default_rng(seed).uniform(0.5, 2.0, fresh.conditions.n)
        z[fresh.n :] = 0.0
        assert numbers(game) == numbers(fresh)
        assert verdicts(game, z) == verdicts(fresh, z)
    assert numbers(first) == before


def single(objective, lower=0.5, upper=3.0):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(lower, upper))
    m.y = pyo.Var()
    m.agent = Agent()
    m.agent.chooses(m.x, m.y)
    m.agent.cost = pyo.Objective(expr=objective(m.x, m.y) + m.y**2)
    return Reading(m).model


@pytest.mark.parametrize(
    ("objective", "one", "other"),
    [
        (lambda t: lambda x, y: x**t, 2.0, 2.5),
        (lambda t: lambda x, y: x**2 + t * pyo.log(x), -1.0, 1.0),
        (lambda t: lambda x, y: x**2 + (x + y) * (t * y + x), -1.0, -0.5),
    ],
    ids=["an exponent", "the sign of a logarithm", "terms that cancel"],
)
def test_numbers_that_change_the_conditions_refuse_a_refill(objective, one, other):
    for old, new in ((one, other), (other, one)):
        assert refilled(Game(single(objective(old))), single(objective(new))) is None


def test_bounds_that_meet_or_vanish_refuse_a_refill():
    game = Game(single(lambda x, y: x**2))
    for upper in (0.5, None):
        assert refilled(game, single(lambda x, y: x**2, upper=upper)) is None


def test_a_refill_that_is_no_longer_convex_is_refused():
    game = Game(single(lambda x, y: x**2 + 0.5 * x * y))
    Curvature(game)
    with pytest.raises(ModelError, match="not convex"):
        Curvature(refilled(game, single(lambda x, y: x**2 + 5 * x * y)))


@pytest.mark.parametrize("firms", [3, 30])
def test_own_derivatives_are_those_of_differences(firms):
    game = Game(market(0, "nested", "isoelastic", firms))
    tape = game.conditions.tape
    assert (tape.pattern.shared is not None) == (firms == 30)
    z = np.random.default_rng(0).uniform(0.5, 2.0, tape.n)
    steps = 1e-6 * np.eye(tape.n)
    ends = [game.gradient(tape.extend(z[:, None] + side * steps)) for side in (1, -1)]
    whole = (ends[0] - ends[1]) / 2e-6
    own = OwnDerivatives(game)
    hessian, normals = own.parts(
        own.entries(game.gradient.matrix.data, tape.jacobian(tape.extend(z)))
    )
    is_own = own.owner[:, None] == own.owner
    assert hessian.toarray() == pytest.approx(whole[:, game.chosen] * is_own, abs=1e-6)
    summed = np.eye(len(game.rows))[own.limits].T @ normals.toarray()
    assert summed == pytest.approx(whole[:, game.n :].T, abs=1e-6)
