"""A factorisation that fails says so."""

import numpy as np
import pytest
import scipy.sparse as sp

from wlcp_plugin import ModelError
from wlcp_plugin.core import memory
from wlcp_plugin.linalg import libraries, sparse
from wlcp_plugin.linalg.libraries import QdldlFactor


def test_a_zero_pivot_in_a_refactorisation_is_an_error():
    matrix = sp.csr_array([[2.0, 1], [1, 2]])
    factor = QdldlFactor(matrix)
    factor.factor(matrix.data)
    with pytest.raises(np.linalg.LinAlgError):
        factor.factor(np.array([0.0, 1, 1, 0]))
    factor.factor(matrix.data)
    assert factor.solve(np.array([3.0, 3])) == pytest.approx([1, 1])


@pytest.mark.parametrize("symmetric", [True, False])
def test_an_analysis_that_cannot_fit_is_refused_before_it_starts(monkeypatch, symmetric):
    monkeypatch.setattr(memory, "available_memory", lambda: 2**26)
    monkeypatch.setattr(libraries.feral, "analyze", lambda *_, **__: pytest.fail("It could abort."))
    with pytest.raises(ModelError, match="symbolic analysis of 200,000 coupled unknowns"):
        sparse.sparse_factor(sp.eye_array(200_000, format="csr"), symmetric, True, 200_000)


def test_a_narrow_envelope_needs_no_analysis_in_any_order(monkeypatch):
    band = sp.diags_array([1.0, 1, 5, 1, 1], offsets=[-30, -1, 0, 1, 30], shape=(2000, 2000))
    order = np.random.default_rng(0).permutation(2000)
    matrix = sp.csr_array(band)[order][:, order].sorted_indices()
    monkeypatch.setattr(libraries.feral, "analyze", lambda *_, **__: pytest.fail("Analysed."))
    factor = sparse.sparse_factor(matrix, True, False, 2000)
    factor.factor(matrix.data)
    assert factor.solve(matrix @ np.ones(2000)) == pytest.approx(1)


def test_the_work_of_a_factorisation_is_foretold():
    """An arrow has a full envelope in a poor order, but no fill. A random graph fills in."""
    n = 2000
    rng = np.random.default_rng(0)
    arrow = sp.coo_array((np.ones(n), (np.arange(n), np.zeros(n, int))), (n, n))
    random = sp.coo_array((np.ones(4 * n), rng.integers(n, size=(2, 4 * n))), (n, n))
    for half, is_cheap in ((arrow, True), (random, False)):
        pattern = sp.csr_array(half + half.T + sp.eye_array(n))
        assert sparse.factors_within(pattern, 1e6) == is_cheap
        assert sparse.factors_within(pattern, 1e10)
