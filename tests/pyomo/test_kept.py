"""A solver that has solved a model before answers as a fresh one does, whatever was edited."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.mpec import Complementarity, ComplementarityList, complements
from pytest import approx

from wlcp_plugin import ModelError, available_backends
from wlcp_plugin.pyomo import (
    Agent,
    WeightedComplementarity,
    solve_scenarios,
    weighted_complements,
)
from wlcp_plugin.pyomo.reading.model import Reading

SIZE = 4
KINDS = ["linear", "nonlinear", "program", "quadratic agents", "nonlinear agents"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def readings(monkeypatch):
    """The blocks that have been read."""
    blocks = []
    read = Reading.__init__

    def counted(self, block, *args, **settings):
        blocks.append(block)
        read(self, block, *args, **settings)

    monkeypatch.setattr(Reading, "__init__", counted)
    return blocks


class EditedModel:
    """A strongly monotone model, which has at most one solution, and the ways to edit it."""

    def __init__(self, kind, seed):
        self.kind = kind
        self.rng = np.random.default_rng(seed)
        self.names = (f"added{k}" for k in count())
        self.other = other = pyo.ConcreteModel()
        other.level = pyo.Param(initialize=1.0, mutable=True)
        other.given = pyo.Var()
        other.given.fix(0.5)
        other.sum = pyo.Expression(expr=other.level + other.given)
        self.m = m = pyo.ConcreteModel()
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        m.demand = pyo.Param(range(SIZE), initialize=lambda *_: 4 + self.number(), mutable=True)
        m.link = pyo.Param(initialize=0.3, mutable=True)
        m.power = pyo.Param(initialize=2.0, mutable=True)
        m.top = pyo.Param(initialize=50.0, mutable=True)
        m.shift = pyo.Var()
        m.shift.fix(1.0)
        m.x = pyo.Var(range(SIZE), initialize=1.0, bounds=(0, m.top))
        m.extra = pyo.Expression(range(SIZE), initialize=0.0)
        m.part = pyo.Block()
        m.part.y = pyo.Var(initialize=1.0)
        m.part.tie = pyo.Constraint(expr=m.part.y == m.x[0] + m.shift)
        m.cap = pyo.Constraint(expr=m.x[1] <= 2 * m.top)
        if "agents" in kind:
            m.firm = Agent(range(2))
            for k, firm in m.firm.items():
                firm.chooses(m.x[2 * k], m.x[2 * k + 1])
                firm.cost = pyo.Objective(expr=self.cost(2 * k, 2 * k + 1))
                firm.limit = pyo.Constraint(expr=m.x[2 * k] + m.x[2 * k + 1] <= m.demand[k])
        elif kind == "program":
            m.cost = pyo.Objective(expr=self.cost(*range(SIZE)))
        else:
            m.pair = Complementarity(range(SIZE), rule=lambda _, i: self.pair(i))
            m.z = pyo.Var(initialize=1.0)
            m.weighted = WeightedComplementarity(expr=self.weighted(m.top / 50))

    def number(self):
        return float(self.rng.uniform(0.5, 2))

    def pick(self, items):
        items = list(items)
        return items[self.rng.integers(len(items))]

    def datum(self):
        other = self.other
        choices = [self.number(), self.m.shift, self.m.link, other.level, other.given, other.sum]
        return self.number() * self.pick(choices)

    def slope(self, i):
        m = self.m
        return m.link * m.x[(i + 1) % SIZE] + m.extra[i] + m.shift - m.demand[i]

    def pair(self, i):
        x = self.m.x[i]
        curve = (x + 1) ** self.m.power / 9 if self.kind == "nonlinear" else 0
        return complements(x >= 0, (1 + self.number()) * x + curve + self.slope(i) >= 0)

    def weighted(self, weight):
        return weighted_complements(self.m.z >= 0, self.m.z + self.m.x[0] >= 1, weight)

    def cost(self, *own):
        x = self.m.x
        total = sum((1 + self.number()) * x[i] ** 2 + x[i] * self.slope(i) for i in own)
        if self.kind == "nonlinear agents":
            total += sum((x[i] + 1) ** (self.m.power + 1) / 9 for i in own)
        return total

    def change_a_value(self):
        m = self.m
        changes = [
            (self.pick(m.demand.values()), self.pick([0, -1, 3 * self.number(), 5.5])),
            (m.link, self.pick([0, -0.2, 0.1, 0.25, 0.3])),
            (m.power, self.pick([0, 1, 1.5, 2, 2.5])),
            (m.top, self.pick([0, 0.5, 40, 50, 60])),
            (m.shift, self.pick([0, self.number(), self.number()])),
            (self.other.level, self.number()),
            (self.other.given, self.number()),
            (self.pick(m.x.values()), self.pick([None, 0, self.number()])),
        ]
        target, value = self.pick(changes)
        target.value = value

    def change_a_bound(self):
        x = self.pick(self.m.x.values())
        if self.rng.random() < 0.5:
            x.setlb(self.pick([0, 0, 1e-3, 1.5, self.m.link + 1]))
        else:
            x.setub(self.pick([None, 0, 0.4, self.m.top, 20 * self.other.level]))

    def change_a_domain(self):
        domains = [pyo.Reals, pyo.NonNegativeReals, pyo.NonPositiveReals, pyo.UnitInterval]
        self.pick([self.m.part.y, *self.m.x.values()]).domain = self.pick(domains + domains[:2] * 2)

    def fix_or_free(self):
        x = self.pick(self.m.x.values())
        if x.fixed:
            x.unfix()
        else:
            x.fix(self.pick([0, self.number()]))

    def switch(self):
        kinds = (pyo.Constraint, pyo.Block, WeightedComplementarity)
        component = self.pick(self.m.component_objects(kinds))
        item = self.pick([component, *component.values()])
        if item.active:
            item.deactivate()
        else:
            item.activate()

    def change_a_named_expression(self):
        if self.rng.random() < 0.2:
            self.other.sum.set_value(self.number() * self.other.level)
        elif self.rng.random() < 0.5:
            self.pick(self.m.extra.values()).set_value(self.datum())
        else:
            self.pick(self.m.extra.values()).expr += self.datum() / 4

    def change_a_condition(self):
        m = self.m
        i = int(self.rng.integers(SIZE))
        if self.rng.random() < 0.3:
            m.part.tie.set_value(m.part.y == self.number() * m.x[i] + self.datum())
        elif "agents" in self.kind:
            m.firm[i // 2].cost.expr += self.datum() * m.x[i]
        elif self.kind == "program":
            m.cost.set_value(-m.cost.expr)
            m.cost.sense = -m.cost.sense
        elif self.rng.random() < 0.3:
            m.weighted.set_value(self.weighted(self.datum() ** 2))
        else:
            m.pair[i] = self.pair(i)

    def add_or_delete(self):
        m = self.m
        added = [c for c in m.component_objects(descend_into=False) if "added" in c.name]
        if added and self.rng.random() < 0.6:
            component = self.pick(added)
            if component.ctype is pyo.Block or not len(component):
                m.del_component(component)
            elif self.rng.random() < 0.5:
                del component[self.pick(component.keys())]
            else:
                component.add(self.pick(m.x.values()) <= 1 + self.number())
        elif self.rng.random() < 0.5:
            m.add_component(next(self.names), block := pyo.Block())
            block.v = pyo.Var(initialize=1.0)
            block.rule = pyo.Constraint(expr=block.v == self.datum() + m.x[2])
        else:
            m.add_component(next(self.names), limits := pyo.ConstraintList())
            limits.add(self.pick(m.x.values()) <= 30)

    def change_a_choice(self):
        """The first firm takes on a variable, which so far nothing determined."""
        m = self.m
        if "agents" in self.kind:
            m.add_component(name := f"stock_{next(self.names)[5:]}", pyo.Var(initialize=1.0))
            m.firm[0].cost.expr += (m.component(name) - self.datum()) ** 2
            yield
            m.firm[0].chooses(m.component(name))
        yield

    def edits(self, length):
        """Edit the model, with runs of new values between other edits, and pause after each."""
        others = [
            self.change_a_bound,
            self.change_a_domain,
            self.fix_or_free,
            self.switch,
            self.change_a_named_expression,
            self.change_a_named_expression,
            self.change_a_condition,
            self.add_or_delete,
        ]
        for _ in range(length):
            draw = self.rng.random()
            if draw < 0.03:
                yield from self.change_a_choice()
            else:
                (self.pick(others) if draw < 0.35 else self.change_a_value)()
                yield


def outcome(solver, m):
    """Whether it is solved, or else the refusal, and then the values in the model."""
    try:
        results = solver.solve(m, options={"max_iter": 60})
    except ModelError as error:
        return str(error), {}
    status = "optimal" if pyo.check_optimal_termination(results) else "unsolved"
    values = {v.name: v.value for v in m.component_data_objects(pyo.Var)}
    return status, values | {"objective": results.problem.upper_bound}


def assert_edits_are_followed(kind, seed, length):
    edited = EditedModel(kind, seed)
    solver = pyo.SolverFactory("wlcp_pc")
    statuses = [outcome(solver, edited.m)[0]]
    for _ in edited.edits(length):
        expected_status, expected = outcome(pyo.SolverFactory("wlcp_pc"), edited.m.clone())
        status, values = outcome(solver, edited.m)
        assert status == expected_status
        assert values == approx(expected, abs=1e-6)
        statuses.append(status)
    return statuses


@pytest.mark.parametrize("kind", KINDS)
def test_any_edit_gives_the_answer_of_a_fresh_solver(kind):
    statuses = [status for seed in range(6) for status in assert_edits_are_followed(kind, seed, 12)]
    assert statuses.count("optimal") > len(statuses) / 2


def test_edits_on_a_fresh_seed():
    seed = np.random.SeedSequence().entropy
    print("seed", seed)
    assert assert_edits_are_followed(KINDS[seed % len(KINDS)], seed, 12)[0] == "optimal"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_new_values_need_no_new_reading(kind, factory, readings):
    m = EditedModel(kind, 0).m
    solver = factory("wlcp_pc")
    for step in range(4):
        m.demand[step] = 5 + step / 8
        m.link = 0.1 + step / 50
        m.shift.fix(1 + step / 10)
        solver.solve(m)
        assert m.part.y.value == approx(m.x[0].value + 1 + step / 10)
    assert readings == [m]


def echo(size=1):
    """x = level, for each index."""
    m = pyo.ConcreteModel()
    m.level = pyo.Param(range(size), initialize=1.0, mutable=True)
    m.x = pyo.Var(range(size))
    m.rule = pyo.Constraint(range(size), rule=lambda _, i: m.x[i] == m.level[i])
    # Its rule is a closure, so this component refers to the model strongly.
    m.sign = pyo.Constraint(rule=lambda _: m.x[0] >= 0)
    return m


def test_in_a_large_model_a_whole_param_is_followed_once_a_member_changes(readings):
    m = echo(300)
    solver = pyo.SolverFactory("wlcp_pc")
    for i in range(6):
        m.level[i] = 2 + i
        solver.solve(m)
        assert [x.value for x in m.x.values()] == approx([p.value for p in m.level.values()])
    assert len(readings) == 2


def test_a_block_follows_what_lies_outside_it(readings):
    m = echo()
    m.inner = pyo.Expression(expr=m.level[0])
    m.outer = pyo.Expression(expr=2 * m.inner)
    m.b = pyo.Block()
    m.b.rule = pyo.Constraint(expr=m.x[0] == m.outer)
    solver = pyo.SolverFactory("wlcp_pc")
    for level in (1, 2, 3, 4, 5):
        m.level[0] = level
        solver.solve(m.b)
        assert m.x[0].value == approx(2 * level)
    assert len(readings) == 2
    m.inner.set_value(7)
    solver.solve(m.b)
    assert m.x[0].value == approx(14)
    m.x[0].setub(3)
    assert not pyo.check_optimal_termination(solver.solve(m.b))


def test_what_may_change_unseen_is_read_again():
    table = {"level": 1.0}
    m = echo()
    m.lookup = pyo.ExternalFunction(lambda factor: factor * table["level"])
    m.rule[0] = m.x[0] == m.lookup(2.0)
    solver = pyo.SolverFactory("wlcp_pc")
    for table["level"] in (1.0, 2.0, 3.0):
        solver.solve(m)
        assert m.x[0].value == approx(2 * table["level"])


def test_a_param_that_loses_its_value_is_refused_and_may_get_another():
    m = echo()
    solver = pyo.SolverFactory("wlcp_pc")
    solver.solve(m)
    m.level[0] = float("nan")
    with pytest.raises(ModelError, match=r"level\[0\]"):
        solver.solve(m)
    m.level[0] = 4
    solver.solve(m)
    assert m.x[0].value == approx(4)


@pytest.mark.parametrize(
    ("formula", "level", "expected"),
    [
        (lambda p: pyo.Expr_if(p / 10 <= 0.3, 1, 2), 3, 1),
        (lambda p: 2 * pyo.Expr_if(p / 10 <= 0.3, 1, 2), 3, 2),
        (lambda p: pyo.floor(p / 49), 49, 1),
        (lambda p: pyo.ceil(p / 75), 525, 7),
        (lambda p: (1 - p / 49) ** 0.01, 49, 0),
    ],
)
def test_a_refill_rounds_as_pyomo_does_where_that_decides(formula, level, expected):
    m = echo()
    m.level[0] = 4
    m.shown = pyo.Expression(expr=formula(m.level[0]))
    m.rule[0] = m.x[0] == m.shown
    cases = [{"level[0]": 5}, {"level[0]": level}]
    table = solve_scenarios(m, cases, [m.x], progress=False)
    assert table["x[0]"].iloc[1] == approx(expected)
    solver = pyo.SolverFactory("wlcp_pc")
    for m.level[0] in (4, level):
        solver.solve(m)
    assert m.x[0].value == approx(expected)


def test_an_output_rounds_as_pyomo_does_at_a_step():
    m = echo()
    m.batches = pyo.Expression(expr=pyo.floor(m.level[0] / 49))
    table = solve_scenarios(m, [{"level[0]": 49}], [m.batches], progress=False)
    assert table["batches"].iloc[0] == 1


def test_a_coefficient_that_cancels_is_zero():
    m = echo()
    m.sign.deactivate()
    m.level[0] = 50
    m.rule[0] = (1 - m.level[0] / 49) * m.x[0] == 1
    solver = pyo.SolverFactory("wlcp_pc")
    solver.solve(m)
    m.level[0] = 49
    assert not pyo.check_optimal_termination(solver.solve(m))


def test_an_integer_reaches_a_bound_that_is_a_quotient():
    m = pyo.ConcreteModel()
    m.budget = pyo.Param(initialize=100, mutable=True)
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, m.budget / 49))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solver = pyo.SolverFactory("wlcp_pc")
    for m.budget.value, expected in ((100, 2), (49, 1), (147, 3)):
        solver.solve(m)
        assert m.x.value == approx(expected)


def test_bounds_that_meet_leave_an_objective_no_choice():
    m = echo(2)
    m.rule.deactivate()
    m.level[1] = 3
    m.x[1].bounds = m.level[0], m.level[1]
    m.curve = pyo.Constraint(expr=m.x[0] ** 3 + m.x[1] == 11)
    m.cost = pyo.Objective(expr=m.x[0])
    solver = pyo.SolverFactory("wlcp_pc")
    solver.solve(m)
    m.level[0] = 3
    assert "played no part" in solver.solve(m).solver.message
    assert m.x[0].value == approx(2)


@pytest.mark.parametrize(
    ("level", "reason"), [(None, r"No value .* level\[0\]"), (float("inf"), "non-finite lower")]
)
def test_a_flawed_bound_is_refused_with_its_reason(level, reason):
    m = echo()
    m.rule[0] = m.x[0] == 2
    m.x[0].setlb(m.level[0])
    m.level[0] = level
    with pytest.raises(ModelError, match=rf"A bound of x\[0\] .*{reason}"):
        pyo.SolverFactory("wlcp_pc").solve(m)


def test_a_zero_weight_removes_undefined_data_from_a_leaders_objective():
    m = echo(2)
    m.rule.deactivate()
    m.level[0] = m.level[1] = 0
    m.pair = Complementarity(expr=complements(m.x[0] >= 0, m.x[0] >= m.x[1]))
    m.cost = pyo.Objective(expr=(m.x[1] - 2) ** 2 + m.level[0] * (m.x[0] + pyo.log(m.level[1])))
    pyo.SolverFactory("wlcp_pc").solve(m)
    assert [m.x[0].value, m.x[1].value] == approx([2, 2])


def test_an_immutable_param_that_is_constructed_again_is_read_again():
    m = pyo.ConcreteModel()
    m.top = pyo.Param(initialize=3)
    m.x = pyo.Var()
    m.x.setub(m.top)
    m.pair = Complementarity(expr=complements(m.x, m.x - 5))
    solver = pyo.SolverFactory("wlcp_pc")
    solver.solve(m)
    # This is what Pyomo advises in place of `reconstruct`.
    m.top.clear()
    m.top._constructed = False
    m.top.construct({None: 4})
    solver.solve(m)
    assert m.x.value == approx(4)


def test_an_equation_that_stops_being_redundant_is_refused():
    m = echo(2)
    m.total = pyo.Constraint(expr=m.x[0] + m.x[1] == 2)
    m.free = pyo.Var(range(2))
    m.slope = pyo.Param(initialize=2.0, mutable=True)
    m.links = pyo.ConstraintList()
    m.links.add(m.free[0] + m.free[1] == 1)
    m.links.add(m.free[0] + m.slope * m.free[1] == 1)
    solver = pyo.SolverFactory("wlcp_pc")
    for level, slope in ((1, 2), (1, 3), (2, 3), (1, 1), (1, 2)):
        m.level[0] = level
        m.slope = slope
        expected = outcome(pyo.SolverFactory("wlcp_pc"), m.clone())
        assert outcome(solver, m)[0] == expected[0]


def test_earlier_results_keep_their_own_answer():
    m = EditedModel("quadratic agents", 0).m
    solver = NewFactory("wlcp_pc")
    first = solver.solve(m).solution_loader
    values = list(first.get_vars().values())
    duals = first.get_duals()
    m.demand[0] = 0.1
    assert solver.solve(m).solution_loader.get_duals() != duals
    assert list(first.get_vars().values()) == values
    assert first.get_duals() == duals


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
def test_a_solver_keeps_no_model_alive_nor_a_model_any_reading(factory, readings):
    solver = factory("wlcp_pc")
    m = echo()
    for _ in range(2):
        solver.solve(m)
    model = weakref.ref(m)
    readings.clear()
    del m
    gc.collect()
    assert model() is None

    m = echo()
    reading = weakref.ref(solver._run(m, solver._configure({})).loader._reading)
    gc.collect()
    assert reading() is not None
    del solver
    gc.collect()
    assert reading() is None


def test_nothing_that_is_kept_is_copied_with_a_model_or_a_solver():
    m = pyo.ConcreteModel()
    m.level = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var()
    m.pairs = ComplementarityList()
    m.pairs.add(complements(m.x >= 0, m.x >= m.level))
    solver = pyo.SolverFactory("wlcp_pc")
    attributes = set(vars(m))
    solver.solve(m)
    assert set(vars(m)) == attributes
    assert b"wlcp_plugin" not in pickle.dumps(m)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        copy.level = 5
        pickle.loads(pickle.dumps(solver)).solve(copy)
        copy.level = 6
        solver.solve(copy)
        assert (copy.x.value, m.x.value) == approx((6, 1))


def test_threads_share_a_solver():
    solver = pyo.SolverFactory("wlcp_pc")
    shared = echo(3)

    def loop(offset):
        m = echo(3)
        for step in range(15):
            m.level[1] = offset + step
            solver.solve(m)
            solver.solve(shared)
            assert [m.x[1].value, shared.x[1].value] == approx([offset + step, 1])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(loop, [10, 200, 3000, 40000]))


@pytest.mark.parametrize("backend", available_backends())
def test_every_backend_solves_again_what_it_solved_once(backend):
    m = pyo.ConcreteModel()
    m.level = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(2))
    m.s = pyo.Var(range(2))
    m.slack = pyo.Constraint(
        range(2), rule=lambda m, i: m.s[i] == 2 * m.x[i] + m.x[1 - i] + m.level
    )
    m.pair = WeightedComplementarity(
        range(2), rule=lambda m, i: weighted_complements(m.x[i] >= 0, m.s[i] >= 0, 2)
    )
    solver = pyo.SolverFactory("wlcp_pc", backend=backend)
    for level in (1.0, 1.5, 2.0):
        m.level = level
        expected = pyo.SolverFactory("wlcp_pc", backend=backend).solve(m.clone()).solver
        assert solver.solve(m).solver.iterations <= expected.iterations
        assert m.x[0].value * (3 * m.x[0].value + level) == approx(2, abs=1e-6)


def taxed():
    """x·(1 + tax·x) + x^power = 3 for each of three goods, of which the first has no tax."""
    m = pyo.ConcreteModel()
    m.tax = pyo.Param(range(3), initialize=[0.0, 0.1, 0.2], mutable=True)
    m.power = pyo.Param(initialize=1.0, mutable=True)
    m.x = pyo.Var(range(3), initialize=1.0)
    m.rule = pyo.Constraint(
        range(3), rule=lambda m, i: m.x[i] + m.tax[i] * m.x[i] * m.x[i] + m.x[i] ** m.power == 3
    )
    return m


def test_data_that_remove_terms_cost_no_reading_while_they_stay(readings):
    m = taxed()
    solver = pyo.SolverFactory("wlcp_pc")
    counts = []
    for index, tax in [(1, 0.1), (1, 0.2), (2, 0.3), (1, 0.4), (0, 0.5), (0, 0.6), (1, 0.7)]:
        m.tax[index] = tax
        readings.clear()
        solver.solve(m)
        counts.append(len(readings))
        assert [pyo.value(row.body) for row in m.rule.values()] == approx([3] * 3)
    assert counts[2:] == [0, 0, 1, 0, 0]


def test_scenarios_with_a_tax_that_stays_zero_share_a_reading(readings):
    taxes = np.linspace(0.1, 1, 8)
    scenarios = [{"tax[0]": 0.0, "tax[1]": tax} for tax in taxes]
    x = solve_scenarios(taxed(), scenarios, progress=False)["x[1]"].to_numpy()
    assert 2 * x + taxes * x**2 == approx(3)
    assert len(readings) == 2
