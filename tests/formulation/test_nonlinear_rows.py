"""The dense and the sparse Jacobian of a square system agree with differences, also on a refill."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

from wlcp_plugin.formulation.nonlinear_rows import NonlinearRows
from wlcp_plugin.formulation.square import SquareSystem
from wlcp_plugin.pyomo.reading.model import Reading


def logit_market(n, slope):
    """With many goods, the shares' denominator is a shared subexpression."""
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(n))
    m.total = pyo.Expression(expr=1 + sum(pyo.exp(-slope * p) for p in m.p.values()))
    m.clears = Complementarity(
        range(n),
        rule=lambda m, j: complements(
            m.p[j] >= 0, slope * m.p[j] ** 1.5 >= (1 + j) * pyo.exp(-slope * m.p[j]) / m.total
        ),
    )
    return Reading(m).model


@pytest.mark.parametrize("n", [3, 60])
def test_jacobians_of_refilled_rows(n):
    first = logit_market(n, 0.5)
    second = logit_market(n, 0.8)
    z, a, b = np.random.default_rng(0).uniform(0.5, 2.0, (3, n))
    system = SquareSystem(first)
    old = NonlinearRows(system, first.tape)
    before = old.dense_jacobian(z)
    rows = old.refilled(system.refilled(second), first.tape.with_arguments(second.tape.arguments))
    fresh = NonlinearRows(SquareSystem(second), second.tape)

    def weighted(z):
        positive, negative = fresh.values(z)
        return a * positive - b * negative

    differences = np.array([weighted(z + h) - weighted(z - h) for h in 1e-6 * np.eye(n)]).T / 2e-6
    assert rows.dense_jacobian(z, a, b) == approx(differences, abs=1e-7)
    assert rows.jacobian(z, a, b).toarray() == approx(differences, abs=1e-7)
    assert rows.dense_jacobian(z) == approx(fresh.jacobian(z).toarray())
    assert rows.nnz == fresh.jacobian(z).nnz
    assert (old.dense_jacobian(z + 0.0) == before).all()
