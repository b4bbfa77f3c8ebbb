import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from examples.benchmarks import families
from wlcp_plugin.linalg import schur
from wlcp_plugin.linalg.matrices import scaled
from wlcp_plugin.linalg.symmetry import symmetrizer
from wlcp_plugin.linalg.system import NewtonSystem


def market(buyers, goods):
    values = sp.diags_array(np.random.default_rng(0).uniform(0.1, 1, buyers * goods))
    utility = sp.kron(sp.eye_array(buyers), np.ones((1, goods))) @ values
    B = sp.vstack([utility, -sp.kron(np.ones((1, buyers)), sp.eye_array(goods))])
    return sp.block_array([[None, -B.T], [B, None]], format="csr")


def crowded_factor(n):
    factor = sp.csr_array(np.random.default_rng(0).random((n, n)) < 4 / n, dtype=float)
    return sp.csr_array(factor @ factor.T).sorted_indices()


STRUCTURES = {
    "dense Cholesky": lambda: families.fathi(110).M,
    "dense LU": lambda: families.dense_monotone(30).M,
    "sparse LDL' (qdldl)": lambda: families.obstacle(15).M,
    "sparse LDL' (feral)": lambda: crowded_factor(2000),
    "sparse LU (SuperLU)": lambda: families.drift(16).M,
    "Schur complement, then sparse LDL' (qdldl)": lambda: families.spatial_market(15).M,
    "Schur complement, then dense Cholesky": lambda: market(60, 30),
}


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("share_fixed", [0, 0.3])
@pytest.mark.parametrize("is_large", [False, True])
def test_each_structure_gets_its_factorisation_and_the_right_answer(name, share_fixed, is_large):
    M, rng = STRUCTURES[name](), np.random.default_rng(1)
    n = M.shape[0]
    system = NewtonSystem(M, unknowns=10**6 if is_large else n)
    for _ in range(2):
        d, fixed = rng.uniform(0.1, 10, n), rng.random(n) < share_fixed
        x = rng.standard_normal(n) * ~fixed
        system.factor(d, 1e-9, fixed)
        assert_allclose(system.solve(M @ x + d * x), x, atol=1e-9)
    assert system.name == (re.sub(r"\(\w+\)", "(compiled)", name) if is_large else name)


@pytest.mark.parametrize("build", [families.spatial_market, families.drift])
def test_one_analysis_serves_new_values_in_the_same_pattern(build, monkeypatch):
    M, rng = build(16).M, np.random.default_rng(0)
    system, d = NewtonSystem(M), np.ones(M.shape[0])
    system.factor(d)
    monkeypatch.setattr(schur.SparseSystem, "__init__", lambda *_: pytest.fail("Analysed again."))
    for _ in range(2):
        scales, x = rng.uniform(0.5, 2, (2, len(d)))
        system.update(other := scaled(M, scales, scales))
        system.factor(d)
        assert_allclose(system.solve(other @ x + x), x, atol=1e-9)


@pytest.mark.parametrize("dense", [False, True])
def test_symmetry_is_found_behind_signs_and_scales(dense):
    M, rng = families.spatial_market(4).M, np.random.default_rng(0)
    n = M.shape[0]
    M = sp.csr_array(sp.diags_array(rng.choice([-1, 1], n) * 10 ** rng.uniform(-6, 6, n)) @ M)
    M.sort_indices()
    product = symmetrizer(M.toarray() if dense else M)[:, None] * M.toarray()
    assert_allclose(product, product.T, rtol=1e-12)


def test_a_rotation_is_not_symmetric_under_any_scaling():
    assert symmetrizer(families.drift(5).M) is None


@pytest.mark.parametrize("n", [4, 300])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("unknowns", [None, 10**6])
def test_a_zero_diagonal_is_pivoted_around(n, symmetric, unknowns):
    M = sp.csr_array(np.roll(np.eye(n), n // 2 if symmetric else 1, axis=1))
    system, x = NewtonSystem(M, unknowns=unknowns), np.arange(float(n))
    system.factor(np.zeros(n))
    assert_allclose(system.solve(M @ x), x, atol=1e-14)


def test_a_singular_matrix_is_reported():
    with pytest.raises(LinAlgError):
        NewtonSystem(np.ones((3, 3))).factor(np.zeros(3))
