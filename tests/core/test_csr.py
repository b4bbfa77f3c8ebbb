"""The unchecked operations agree with dense arithmetic, and give matrices that SciPy accepts."""

import numpy as np
import pytest
import scipy.sparse as sp

from wlcp_plugin.core import csr


def integers(rng, shape):
    return rng.integers(-2, 3, shape) * (rng.random(shape) < 0.5) * 1.0


def assert_is(matrix, expected):
    assert type(matrix) is sp.csr_array
    assert vars(sp.csr_array((1, 1))).keys() <= vars(matrix).keys()
    matrix.check_format(full_check=True)
    assert matrix.has_canonical_format
    assert np.array_equal(matrix.toarray(), expected)
    assert np.array_equal(matrix @ np.ones(matrix.shape[1]), expected.sum(axis=1))


@pytest.mark.parametrize("shape", [(0, 0), (0, 3), (3, 0), (1, 1), (7, 5), (12, 30), (300, 200)])
def test_operations_agree_with_dense_ones(shape):
    rng = np.random.default_rng(shape)
    height, width = shape
    A = integers(rng, shape)
    B = integers(rng, shape)
    C = integers(rng, (width, 4))
    a = csr.of_dense(A)
    b = sp.csr_array(B)
    factors = rng.integers(1, 4, height) * 1.0
    assert_is(a, A)
    assert_is(csr.empty(*shape), 0 * A)
    assert_is(csr.transposed(b), B.T)
    assert_is(csr.add(a, b), A + B)
    assert_is(csr.product(a, sp.csr_array(C)), A @ C)
    assert_is(csr.stack([a, b, a]), np.vstack([A, B, A]))
    assert_is(csr.scale_rows(a, factors), factors[:, None] * A)
    assert_is(csr.keep_entries(b, b.data > 0), np.maximum(B, 0))
    for shared, expected in zip(
        csr.shared_entries(a, b), (A * (B != 0), B * (A != 0)), strict=True
    ):
        assert_is(shared, expected)
    places = np.hstack([np.nonzero(A), np.nonzero(B)])
    pattern, positions = csr.pattern_of(*places, shape)
    assert_is(pattern, (A != 0) | (B != 0))
    assert np.array_equal(np.array(pattern.nonzero())[:, positions], places)
    assert csr.add(a, b).nnz == np.count_nonzero(A + B)
    assert np.array_equal(csr.transposed_times(a, factors), A.T @ factors)
    repeated = rng.integers(-height, height, 2 * height)
    for rows in (repeated, rng.random(height) < 0.5, slice(1, None)):
        assert_is(csr.take_rows(b, rows), B[rows])
    mask = rng.random(width) < 0.5
    for columns in (mask, np.flatnonzero(mask), slice(2)):
        assert_is(csr.take_columns(b, columns), B[:, columns])
    assert_is(csr.selection(np.flatnonzero(mask), width), np.eye(width)[mask])
    rows, columns = np.nonzero(A)
    twice = rng.permutation(np.tile(np.arange(len(rows)), 2))
    entries = A[rows, columns][twice], rows[twice], columns[twice]
    assert_is(csr.of_entries(*entries, shape), 2 * A)
    assert csr.has_same_pattern(a, sp.csr_array(2 * A))
    assert csr.has_same_pattern(a, b) == np.array_equal(A != 0, B != 0)
