"""A term that is recognised as convex lies below its chords."""

import numpy as np
import pyomo.environ as pyo
import pytest

from wlcp_plugin.expressions.convexity import is_convex
from wlcp_plugin.pyomo.reading.expressions import Reader

EXPONENTS = (-3, -2, -1.5, -1, -0.5, 0.5, 1.5, 2, 3, 4)


def tape_of(terms):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var()
    reader = Reader(pins=False)
    for term in [m.x, m.y, *terms(m.x, m.y)]:
        reader.row(m, term)
    return reader.finish()[1]


def random_terms(x, y):
    rng = np.random.default_rng(0)

    def linear():
        variables = [x, x, x, y, x - 2 * y, x * y][rng.integers(6)]
        return rng.normal() * variables + 3 * rng.normal()

    for p in EXPONENTS * 30:
        yield (rng.normal() * linear() ** p + rng.normal()) * linear()
        yield linear() * linear() ** p
        yield linear() / linear()
        yield linear() ** p / linear()
        yield rng.normal() / linear()
        yield linear() * linear() ** y
        yield linear() * [pyo.exp, pyo.log, pyo.sqrt, pyo.sin][rng.integers(4)](linear())


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("bounds", [(0.0, 3.0), (-4.0, 1.0), (0.5, np.inf), (-np.inf, np.inf)])
def test_chords(bounds, sign):
    tape = tape_of(random_terms)
    lower, upper = (np.full(2, bound) for bound in bounds)
    found = is_convex(tape, np.arange(len(tape)), np.full(len(tape), sign), lower, upper)
    a, b = np.random.default_rng(0).uniform(*np.clip(bounds, -20, 20), (2, 2, 300))
    at_a, at_b, between = (sign * tape.extend(x)[2:][found] for x in (a, b, (a + b) / 2))
    is_defined = np.isfinite(at_a) & np.isfinite(at_b)
    chords = (at_a + at_b) / 2 + 1e-10 * (np.abs(at_a) + np.abs(at_b))
    assert (between <= chords)[is_defined].all()
    assert found.sum() >= 50


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda q: q * (40 * (q + 3) ** -0.6 - 2), True),
        (lambda q: q * (q + 3) ** -1.5, False),
        (lambda q: q / (q + 3), True),
        (lambda q: pyo.log(q + 1), True),
        (lambda q: q**3, False),
    ],
    ids=["elastic demand", "inelastic demand", "contest", "logarithm", "cube"],
)
def test_revenues_that_are_concave(term, expected):
    tape = tape_of(lambda x, _: [term(x)])
    outermost = tape.graph.by_depth[-1]
    bounds = np.zeros(2), np.full(2, np.inf)
    assert is_convex(tape, outermost, -np.ones(1), *bounds).tolist() == [expected]
