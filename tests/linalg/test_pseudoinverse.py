"""Least squares of any rank, with and without pivoting."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from wlcp_plugin.linalg.pseudoinverse import Pseudoinverse


@pytest.mark.parametrize("smallest", [0.1, 1e-8, 0.0])
@pytest.mark.parametrize("blocks", [2, 300])
def test_consistent_equations_are_met_whatever_the_singular_values(blocks, smallest):
    gaps = np.append(np.ones(blocks - 1), smallest)
    A = sp.csr_array(sp.block_diag([[[1.0, 0.5], [1.0, 0.5 + gap], [0.0, gap]] for gap in gaps]))
    inverse = Pseudoinverse(A)
    for transposed, matrix in enumerate((A, A.T)):
        targets = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], 3))
        assert_allclose(matrix @ inverse.solve(targets, bool(transposed)), targets, atol=1e-13)
