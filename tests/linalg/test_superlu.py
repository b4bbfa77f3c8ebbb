"""No matrix may crash SuperLU, or make its BLAS print."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import wlcp_plugin as wl
from wlcp_plugin.core.matching import largest_matching
from wlcp_plugin.linalg import superlu
from wlcp_plugin.linalg.superlu import sparse_lu


@pytest.fixture
def factored(monkeypatch):
    """The matrices that reach SuperLU."""
    seen, spilu = [], superlu.spilu
    monkeypatch.setattr(superlu, "spilu", lambda A, **k: seen.append(A) or spilu(A, **k))
    return seen


@pytest.mark.parametrize("pivoting", [True, False])
def test_nothing_is_dropped(pivoting):
    rng = np.random.default_rng(0)
    A = sp.random_array((300, 300), density=0.02, rng=rng) + 4 * sp.eye_array(300)
    A = sp.diags_array(10 ** rng.uniform(-6, 6, 300)) @ A
    x = rng.uniform(1, 2, 300)
    assert sparse_lu(A, pivoting=pivoting).solve(A @ x) == pytest.approx(x, rel=1e-9)


@pytest.mark.parametrize(
    "rows", [[[1, np.nan], [0, 1]], [[np.inf, 0], [0, 1]], [[1, 1, 1], [1, 0, 0], [1, 0, 0]]]
)
def test_a_matrix_without_factors_never_gets_there(rows, factored):
    stored_zeros = sp.csr_array(np.ones_like(rows, dtype=float))
    stored_zeros.data[:] = np.ravel(rows)
    with pytest.raises(np.linalg.LinAlgError):
        sparse_lu(stored_zeros)
    assert not factored and stored_zeros.nnz == np.size(rows)


def factor_matrices_that_cancel():
    """Each has full structural rank, but rows or columns of equal pattern, so pivots cancel."""
    refused = 0
    for seed in range(400):
        rng = np.random.default_rng(seed)
        n = rng.integers(5, 200)
        A = (rng.random((n, n)) < rng.uniform(0.5, 4) / n) * rng.choice([-1.0, 1.0], (n, n))
        A[np.arange(n), rng.permutation(n)] = 1
        for _ in range(rng.integers(1, n // 2 + 1)):
            i, j = rng.integers(0, n, 2)
            lines = A if rng.random() < 0.5 else A.T
            lines[i] = lines[j] = np.sign(lines[i] + 1.5 * lines[j])
        A = sp.csr_array(A * 10.0 ** rng.choice([-150, 0, 150], (n, n)))
        for ordering, pivoting in (("COLAMD", True), ("NATURAL", False)):
            try:
                sparse_lu(A, ordering, pivoting)
            except np.linalg.LinAlgError:
                refused += 1
    assert refused > 100


def test_a_pivot_that_cancels_corrupts_no_memory():
    program = f"import {__name__} as tests; tests.factor_matrices_that_cancel()"
    # This makes glibc spoil freed memory, so that a stray access shows.
    environment = os.environ | {"MALLOC_PERTURB_": "165", "PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, env=environment)
    assert (child.returncode, child.stdout, child.stderr) == (0, b"", b"")


def test_a_start_at_which_the_jacobian_is_structurally_singular(factored, capfd):
    """Many activities share few resources, and every cost is flat at zero."""
    rng = np.random.default_rng(1)
    use = sp.random_array((250, 70), density=0.05, rng=rng)
    M = sp.block_array([[None, use], [-use.T, None]], format="csr")
    x = rng.uniform(1, 2, 320)
    q = -M @ x - x**3
    problem = wl.MCP(
        lambda x: M @ x + x**3 + q, 320, lambda x: M + sp.diags_array(3 * x**2), lower=-np.inf
    )
    assert wl.solve(problem, x0=0).x == pytest.approx(x)
    assert factored and all((largest_matching(A) >= 0).all() for A in factored)
    assert capfd.readouterr() == ("", "")
