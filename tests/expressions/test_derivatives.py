"""Gradients and Hessians are those that differences give, and convexity that of eigenvalues."""

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.linalg import null_space

from tests.pyomo.models import model
from wlcp_plugin.expressions import entries
from wlcp_plugin.expressions.derivatives import Hessian
from wlcp_plugin.expressions.lagrangians import Influence, LagrangianGradients
from wlcp_plugin.linalg.inertia import nonconvex_along
from wlcp_plugin.pyomo.reading.expressions import Reader
from wlcp_plugin.pyomo.writing import Writer

FUNCTIONS = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
TERMS = [
    *(lambda x, y, p, f=f: getattr(pyo, f)(x * y + p / 10) for f in FUNCTIONS.split()),
    lambda x, y, p: pyo.acosh(2 + x / y) / (p + x),
    lambda x, y, p: x**y + 2**x + y**-1.5 + (x - y) ** 3 + (x + p) ** 2 + y**p,
    lambda x, y, p: pyo.Expr_if(p <= 1, x * y, x / y) + pyo.Expr_if(p >= 1, x, abs(p) * y * y),
]


@pytest.mark.parametrize("term", TERMS)
def test_each_operation(term):
    m = model("x", "y", "p", "z")
    m.x.value, m.y.value, m.p.value, m.z.value = 0.3, 0.7, 0.4, 1.5
    shared = term(m.x, m.y, m.p) + m.x
    parts = [shared * shared, pyo.exp(shared / 9) * m.y, shared * m.p]
    reader = Reader(pins=False)
    numbers = np.array([reader.row(m, part) for part in parts])
    rows, tape = reader.finish()
    owner = np.array([{"x": 0, "y": 1, "p": -1}[v.name] for v in reader.variables])
    derived = LagrangianGradients(
        tape, Influence(tape, owner, 2), rows[numbers[:2]], rows[numbers[2:]], np.array([2]), str
    )
    gradient = derived.gradient()
    longer = derived.tape()
    found = gradient(longer.extend(np.array([v.value for v in (*reader.variables, m.z)])))
    written = Writer([*reader.variables, m.z, *reader.nodes], longer).write(gradient)
    assert [pyo.value(slope) for slope in written] == approx(found)
    for variable, agent, slope in zip(reader.variables, owner, found, strict=True):
        ends, start = [], variable.value
        for variable.value in (start + 1e-6, start - 1e-6, start):
            ends.append(pyo.value(parts[agent] - m.z * parts[2]))
        assert slope == approx((ends[0] - ends[1]) / 2e-6 * (agent >= 0), rel=1e-6, abs=1e-8)


def test_convexity_along_equations_in_any_units():
    verdicts = []
    for rng in map(np.random.default_rng, range(80)):
        n = rng.integers(2, 10)
        normals, mixed = rng.integers(-2, 3, (2, rng.integers(1, n), n))
        factor, dent = rng.integers(-2, 3, (rng.integers(n), n)), rng.integers(-1, 2, n)
        hessian = factor.T @ factor + normals.T @ mixed + mixed.T @ normals - np.outer(dent, dent)
        moves = null_space(normals)
        verdicts.append(np.linalg.eigvalsh(moves.T @ hessian @ moves).min() < -1e-9)
        units, scales = 10 ** rng.uniform(-5, 5, n), 10 ** rng.uniform(-5, 5, (len(normals), 1))
        given = map(sp.csr_array, (hessian * np.outer(units, units), scales * normals * units))
        assert bool(nonconvex_along(*given, np.zeros(len(normals))).size) == verdicts[-1]
    assert 20 < sum(verdicts) < 60


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, f: x * y + 3 * x,
        lambda x, y, f: f.exp(x * y) / (1 + y**2),
        lambda x, y, f: x**y + f.log(x + 2 * y) * f.sqrt(y),
        lambda x, y, f: abs(x * x - 3 * y) * f.sin(x),
    ],
)
def test_a_hessian_against_finite_differences(function, monkeypatch):
    m, reader = model("x", "y"), Reader(pins=False)
    number = reader.row(m, m.x + m.y + function(m.x, m.y, pyo))
    rows, tape = reader.finish()
    order = [next(j for j, v in enumerate(reader.variables) if v is u) for u in (m.x, m.y)]
    x, steps, hessian = np.array([0.7, 1.3]), 1e-4 * np.eye(2), Hessian(tape)
    found = hessian(x[order], rows.matrix[[number]].toarray()[0]).toarray()
    expected = [
        [
            sum(s * t * function(*(x + s * a + t * b), np) for s in (1, -1) for t in (1, -1)) / 4e-8
            for b in steps
        ]
        for a in steps
    ]
    assert found[order][:, order] == approx(np.array(expected), abs=1e-6)
    assert (hessian.pattern.toarray()[found != 0] > 0).all()
    weights = rows.matrix[[number]]
    for most_terms in (1000, 0):
        monkeypatch.setattr(entries, "_MAX_TERMS", most_terms)
        lower = entries.HessianEntries(hessian)
        values = lower(x[order], weights.toarray()[0])
        assert sp.coo_array((values, lower.structure), (2, 2)).toarray() == approx(np.tril(found))
        gradient = entries.JacobianEntries(tape.pattern, weights)
        jacobian = tape.jacobian(tape.extend(x[order]))
        assert gradient(jacobian) == approx(jacobian.of(weights).toarray()[gradient.structure])
