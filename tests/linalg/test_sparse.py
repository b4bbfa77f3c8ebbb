"""A factorisation that fails says so."""

import numpy as np
import pytest
import scipy.sparse as sp

from wlcp_plugin.linalg.sparse import SimplicialLDL


def test_a_zero_pivot_in_a_refactorisation_is_an_error():
    matrix = sp.csr_array([[2.0, 1], [1, 2]])
    factor = SimplicialLDL(matrix)
    factor.factor(matrix.data)
    with pytest.raises(np.linalg.LinAlgError):
        factor.factor(np.array([0.0, 1, 1, 0]))
    factor.factor(matrix.data)
    assert factor.solve(np.array([3.0, 3])) == pytest.approx([1, 1])
