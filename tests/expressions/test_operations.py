"""One record is all that the package needs to evaluate and differentiate an operation."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.special import erf

from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.derivatives import with_partials
from wlcp_plugin.expressions.operations import MAX_NEW_OPERATIONS, OPERATIONS, Kink, _smooth, _step
from wlcp_plugin.expressions.singularities import find_kinks
from wlcp_plugin.expressions.tape import Tape


def tape_of(name, arity=1):
    rows = Affine.of_columns(np.arange(arity), arity + 1)
    return Tape(rows, np.array([name]), np.array([0]), np.array([arity]), str)


def symbolic_derivative(tape, x, position=0):
    longer, rows = with_partials(tape, np.arange(tape.n) == position)
    assert len(longer) <= 1 + MAX_NEW_OPERATIONS
    return rows(longer.extend(x))[position]


@pytest.mark.parametrize("name", [name for name, record in OPERATIONS.items() if record.symbolic])
def test_symbolic_and_numeric_derivatives_agree(name):
    formulas = OPERATIONS[name].symbolic
    tape = tape_of(name, len(formulas))
    x = np.array([0.3, 0.7, 0.4])[: tape.n] + (name == "acosh")
    numeric = tape.jacobian(tape.extend(x)).expanded().toarray()[-1]
    for position in (k for k, formula in enumerate(formulas) if formula):
        assert symbolic_derivative(tape, x, position) == approx(numeric[position])


def test_a_new_smooth_operation(monkeypatch):
    record = _smooth(erf, lambda f, a: 2 / math.sqrt(math.pi) * np.exp(-(a**2)), limit=1.0)
    monkeypatch.setitem(OPERATIONS, "erf", record)
    tape, x = tape_of("erf"), np.array([0.5])
    expected = (erf(0.5 + 1e-6) - erf(0.5 - 1e-6)) / 2e-6
    assert tape.jacobian(tape.extend(x)).expanded()[1, 0] == approx(expected)
    assert symbolic_derivative(tape, x) == approx(expected)
    assert [tape.saturation(at).exposed.expanded()[1, 0] for at in (x, 20 * x)] == [0, 1]


def test_a_new_operation_with_a_jump(monkeypatch):
    monkeypatch.setitem(OPERATIONS, "sign", _step(np.sign, Kink.AT_ZERO))
    tape = tape_of("sign")
    found = [
        find_kinks(tape, tape.extend(np.array([x])), np.zeros(2))[2].tolist() for x in (0.0, 1.0)
    ]
    assert found == [[0], []]
