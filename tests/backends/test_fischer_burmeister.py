"""The Fischer-Burmeister equations, against their definition."""

import numpy as np
from pytest import approx

from wlcp_plugin.backends.fischer_burmeister import FischerBurmeister, phi

INF = np.inf


def test_phi_is_its_definition_without_the_cancellation():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    assert phi(a, b, a**2)[0] == approx(a + b - np.sqrt(3 * a**2 + b**2))
    assert phi(np.array([1e200, 0]), np.array([1e-30, 0]), None)[0] == approx([1e-30, 0], abs=1e-45)


def test_the_derivatives_for_every_kind_of_bounds():
    equations = FischerBurmeister(np.array([0, -INF, 0, -INF]), np.array([INF, 2, 2, INF]))
    x, units, s, weights = np.random.default_rng(1).uniform(0.2, 1.5, (4, 4))
    values, in_x, in_s = equations.linearized(x, units, s, weights)
    h = 1e-7
    assert equations.values(x, units, s, weights) == approx(values)
    assert equations.values(x + h * units, units, s, weights) - values == approx(h * in_x, rel=1e-5)
    assert equations.values(x, units, s + h, weights) - values == approx(h * in_s, rel=1e-5)
