"""Dependences among rows, in dense and in sparse arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp

from wlcp_plugin.linalg.rank import Projector, are_spanned, dependence


def with_planted_sum(n, seed):
    """n independent rows in many units, and then a combination of the first three."""
    rng = np.random.default_rng(seed)
    rows = 4 * sp.eye_array(n) + sp.random_array((n, n), density=2 / n, rng=rng)
    rows = sp.vstack([rows, sp.csr_array([[1.0, -2.0, 0.5]]) @ rows.tocsr()[:3]])
    left, right = (sp.diags_array(10 ** rng.uniform(-3, 3, size)) for size in (n + 1, n))
    return sp.csr_array(left @ rows @ right)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [8, 600, 5000])
def test_just_the_planted_rows_are_dependent(n, seed):
    matrix = with_planted_sum(n, seed)
    assert np.flatnonzero(dependence(matrix)).tolist() == [0, 1, 2, n]
    assert not dependence(matrix[:n]).any()
    assert are_spanned(matrix, np.array([1, 5])).tolist() == [True, False]


def test_a_projector_serves_other_values_and_other_patterns():
    projector = Projector()
    matrix = with_planted_sum(600, 0)
    changed = matrix[:600].copy()
    changed.data *= np.random.default_rng(0).uniform(0.9, 1.1, changed.nnz)
    assert not dependence(matrix[:600], projector).any()
    assert not dependence(changed, projector).any()
    assert np.flatnonzero(dependence(matrix, projector)).tolist() == [0, 1, 2, 600]


def test_many_small_singular_values_are_no_dependence():
    """Conjugate gradients would take a step for each."""
    gaps = np.append(np.geomspace(3e-8, 1e-5, 299), 0.0)
    matrix = sp.csr_array(sp.block_diag([[[1.0, 1.0], [1.0, 1.0 + gap]] for gap in gaps]))
    assert np.flatnonzero(dependence(matrix)).tolist() == [598, 599]
