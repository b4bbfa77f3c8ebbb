"""The tape's values and derivatives are those of Pyomo's own evaluation."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pyomo.core.expr import MaxExpression, MinExpression
from pytest import approx

from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.sharing import SAME, without_copies
from wlcp_plugin.pyomo.reading.expressions import Reader

FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh ceil floor"
TERMS = [
    *(lambda x, y, f=f: getattr(pyo, f)(x * y + 0.1) for f in FUNCTIONS.split()),
    lambda x, y: pyo.acosh(2 + x / y),
    lambda x, y: x**y + 2**x + y**-1.5 + (x - y) ** 3,
    lambda x, y: abs(x - y) * abs(y - x),
    lambda x, y: MaxExpression([x, y, 0.1]) * MinExpression([x * x, y]),
    lambda x, y: pyo.Expr_if(x <= y, x * y, pyo.log(x - y)) + pyo.Expr_if(x == y, 1, y),
    lambda x, y: (
        pyo.Expr_if(pyo.inequality(0.2, x, y, strict=True), x, y) * pyo.Expr_if(x > y, 2, 3)
    ),
]


def read(m, expressions):
    reader = Reader(pins=True)
    numbers = np.array([reader.row(m, expression) for expression in expressions])
    rows, tape = reader.finish()
    point = tape.extend(np.array([variable.value for variable in reader.variables]))
    return reader.variables, rows[numbers](point), tape.jacobian(point).of(rows[numbers].matrix)


@pytest.mark.parametrize("term", TERMS)
def test_each_operation(term):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.3), pyo.Var(initialize=0.7)
    m.shared = pyo.Expression(expr=term(m.x, m.y) + m.x)
    expressions = [m.shared * m.shared, 3 * m.shared - m.y, pyo.exp(m.shared / 9)]

    def evaluate():
        # Pyomo would evaluate a branch that is not taken, so the logarithm must not raise.
        with pytest.MonkeyPatch.context() as patch:
            for node in (n for n in nodes(m.shared) if getattr(n, "_name", "") == "log"):
                patch.setattr(node, "_fcn", lambda a: np.log(abs(a)))
            return np.array([pyo.value(expression) for expression in expressions])

    variables, values, slopes = read(m, expressions)
    assert values == approx(evaluate())
    for variable, column in zip(variables, slopes.toarray().T, strict=True):
        variable.value += 1e-6
        ahead = evaluate()
        variable.value -= 2e-6
        assert column == approx((ahead - evaluate()) / 2e-6, rel=1e-6, abs=1e-8)
        variable.value += 1e-6


def nodes(expression):
    yield expression
    for argument in getattr(expression, "args", ()):
        yield from nodes(argument)


def test_a_recursion_thousands_deep():
    m = pyo.ConcreteModel()
    m.x = stock = pyo.Var(initialize=1.0)
    level, slope = 1.0, 1.0
    for _ in range(3000):
        stock = pyo.sin(stock) + 0.001 * m.x
        level, slope = np.sin(level) + 0.001, np.cos(level) * slope + 0.001
    _, values, slopes = read(m, [stock])
    assert (values[0], slopes[0, 0]) == approx((level, slope))


def test_shared_rows_whose_chains_branch():
    n = 200
    uses = 0.5 * (sp.eye_array(n, k=-1) + sp.eye_array(n, k=-2))
    own, constant = np.eye(n, 2), np.arange(float(n))
    rows = Affine(sp.hstack([sp.csr_array(own), uses]), constant)
    found = without_copies(rows, np.full(n, SAME), np.arange(n))[0]
    expected = np.linalg.solve(np.eye(n) - uses, np.column_stack([own, constant]))
    assert np.allclose(np.column_stack([found.matrix.toarray(), found.constant]), expected)


def nested_logit(n):
    """Shares whose long denominators are shared, one within another, and an idle branch."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(0)
    m.p = pyo.Var(range(n), initialize=dict(enumerate(rng.uniform(1, 2, n))))
    appeal = [pyo.exp(-p) for p in m.p.values()]
    m.total = pyo.Expression(expr=1 + sum(appeal))
    m.outer = pyo.Expression(expr=sum((a / m.total) ** 0.5 for a in appeal))
    undefined = pyo.log(-m.outer)
    return m, [
        pyo.Expr_if(p > 0, p * a / m.outer, undefined * p)
        for p, a in zip(m.p.values(), appeal, strict=True)
    ]


def test_shared_subexpressions_keep_the_jacobian_exact_and_its_factors_small():
    m, rows = nested_logit(n := 120)
    reader = Reader(pins=True)
    numbers = np.array([reader.row(m, row) for row in rows])
    found, tape = reader.finish()
    order = [variable.index() for variable in reader.variables]
    x = np.array([variable.value for variable in reader.variables])
    jacobian = tape.jacobian(tape.extend(x))
    assert tape.arguments.matrix.nnz + jacobian.local.nnz + jacobian.shared.nnz < n * n / 2

    def by_hand(p):
        a = np.exp(-p)
        return p * a / np.sqrt(a / (1 + a.sum())).sum()

    steps = 1e-30j * np.eye(n)
    expected = np.array([by_hand(x + step).imag / 1e-30 for step in steps]).T[np.argsort(order)]
    assert jacobian.of(found[numbers].matrix).toarray() == approx(expected, abs=1e-14)


def test_saturation_shows_through_a_shared_subexpression():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), initialize=1.0)
    m.total = pyo.Expression(expr=sum(pyo.exp(-x) for x in m.x.values()))
    reader = Reader(pins=True)
    numbers = [reader.row(m, x / m.total) for x in m.x.values()]
    rows, tape = reader.finish()
    x = np.ones(60)
    assert tape.pattern.shared is not None
    assert not tape.saturation(x).exposed.of(rows[np.array(numbers)].matrix).toarray().any()
    x[7] = 800.0
    assert tape.saturation(x).exposed.of(rows[np.array(numbers)].matrix).toarray()[:, 7].all()


@pytest.mark.parametrize("term", TERMS)
def test_reverse_mode_at_many_points_agrees_with_forward_mode(term):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var()
    reader = Reader(pins=True)
    number = reader.row(m, term(m.x, m.y) * pyo.exp(m.x) + m.y)
    rows, tape = reader.finish()
    row = rows[np.array([number])].matrix
    points = np.random.default_rng(0).uniform(0.1, 0.9, (2, 5))
    gradients = tape.adjoints(tape.extend(points), row.toarray()[0])[:2]
    expected = [tape.jacobian(tape.extend(x)).of(row).toarray()[0] for x in points.T]
    assert approx(np.array(expected)) == gradients.T
