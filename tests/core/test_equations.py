import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from wlcp_plugin.core.equations import align_equations


def saddle(rng, n, m, density):
    """[[A, -B'], [B, 0]] with A positive definite, and no empty row in B."""
    root = rng.normal(size=(n, n)) * (rng.random((n, n)) < density / 2)
    B = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    B[np.arange(m), np.arange(m)] = rng.uniform(1, 2, m)
    return np.block([[root @ root.T + np.eye(n), -B.T], [B, np.zeros((m, m))]])


def disguised(rng, M, free):
    """M with its equations shuffled and flipped, and the factor and origin of each row."""
    origin = np.arange(len(M))
    origin[free] = rng.permutation(origin[free])
    factors = 10 ** rng.uniform(-4, 4, len(M)) * np.where(free, rng.choice([-1, 1], len(M)), 1)
    return factors[:, None] * M[origin], factors, origin


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    density=st.sampled_from([0.3, 0.6, 1.0]),
    free_share=st.sampled_from([0.0, 0.5]),
    storage=st.sampled_from([np.array, sp.csr_array]),
)
def test_recovers_a_saddle_point_matrix(seed, density, free_share, storage):
    rng = np.random.default_rng(seed)
    M = saddle(rng, 20, 8, density)
    free = np.concatenate([rng.random(20) < free_share, np.ones(8, dtype=bool)])
    written, factors, origin = disguised(rng, M, free)
    order, signs = align_equations(storage(written), free)
    assert np.array_equal(origin[order], np.arange(28))
    assert (signs * factors[order] > 0).all()


def test_equations_that_differ_only_in_signs():
    rng = np.random.default_rng(0)
    B = rng.choice([-1.0, 1.0], (6, 30))
    M = np.block([[np.eye(30), -B.T], [B, np.zeros((6, 6))]])
    free = np.arange(36) >= 30
    written, factors, origin = disguised(rng, M, free)
    order, signs = align_equations(written, free)
    assert np.array_equal(origin[order], np.arange(36))
    assert (signs * factors[order] > 0).all()


def test_signs_carry_along_a_chain_without_a_diagonal():
    M = np.eye(12, k=1) - np.eye(12, k=-1)
    free = np.arange(12) > 0
    written, factors, _ = disguised(np.random.default_rng(1), M, free)
    order, signs = align_equations(written, free)
    assert np.allclose((signs / np.abs(factors[order]))[:, None] * written[order], M)


@pytest.mark.parametrize("upper", [-1.0, 0.0])
def test_a_shuffled_difference_scheme_gets_its_diagonal_back(upper):
    M = 3 * np.eye(200) - np.eye(200, k=-1) + upper * np.eye(200, k=1) - 0.5 * np.eye(200, k=-7)
    free = np.ones(200, dtype=bool)
    written, _, origin = disguised(np.random.default_rng(2), M, free)
    order, signs = align_equations(sp.csr_array(written), free)
    assert np.array_equal(origin[order], np.arange(200))
    assert (signs * written[order].diagonal() > 0).all()


def test_a_nearly_symmetric_matrix_keeps_its_mates():
    rng = np.random.default_rng(3)
    M = saddle(rng, 40, 10, 0.2)
    M[45, :40][np.flatnonzero(M[45, :40] == 0)[0]] = 1.0
    free = np.arange(50) >= 40
    written, factors, origin = disguised(rng, M, free)
    order, signs = align_equations(written, free)
    assert np.array_equal(origin[order], np.arange(50))
    assert (signs * factors[order] > 0).all()


@pytest.mark.parametrize("free", [np.zeros(28, dtype=bool), np.arange(28) >= 10])
def test_an_aligned_matrix_is_left_alone(free):
    rng = np.random.default_rng(4)
    M = saddle(rng, 20, 8, 1.0)
    for rows in (np.ones(28), rng.uniform(0.1, 10, 28)):
        order, signs = align_equations(rows[:, None] * M, free)
        assert np.array_equal(order, np.arange(28))
        assert (signs == 1).all()


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 8))
def test_any_matrix_gets_a_permutation_of_its_free_rows(seed, n):
    rng = np.random.default_rng(seed)
    M = rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < rng.random()) * 1.0
    free = rng.random(n) < 0.7
    order, signs = align_equations(M, free)
    assert sorted(order) == list(range(n))
    assert np.array_equal(order[~free], np.flatnonzero(~free))
    assert (signs[~free] == 1).all()
    assert (np.abs(signs) == 1).all()
