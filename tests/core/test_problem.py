import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import wlcp_plugin as wl
from wlcp_plugin.core.problem import adopted_wlcp

M, Q, X = [[2, 1], [1, 2]], [-4, -5], [1, 2]
FORMATS = ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"]
SPARSE = [getattr(sp, f"{name}_{kind}") for name in FORMATS for kind in ("array", "matrix")]


@pytest.mark.parametrize(
    "convert", [list, np.array, np.int8, np.float32, np.asfortranarray, *SPARSE]
)
def test_any_kind_of_matrix_will_do(convert):
    assert_allclose(wl.solve(wl.WLCP(convert(np.array(M)), Q)).x, X)


@pytest.mark.parametrize("q", [tuple(Q), [Q], [[-4], [-5]], sp.csr_array([[-4], [-5]])])
def test_any_kind_of_vector_will_do(q):
    assert_allclose(wl.solve(wl.WLCP(M, q)).x, X)


def test_duplicate_entries_add_up_without_overflow():
    matrix = sp.coo_array((np.int8([100, 100]), ([0, 0], [0, 0])))
    assert_allclose(wl.solve(wl.WLCP(matrix, [-400])).x, [2])


@pytest.mark.parametrize("empty", [[], np.zeros((0, 0)), sp.csr_array((0, 0))])
def test_no_unknowns(empty):
    result = wl.solve(wl.WLCP(empty, []))
    assert (result.status, result.x.shape, result.residual) == ("solved", (0,), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"M": [[1, 2, 3], [4, 5, 6]]}, r"M must be square.*\(2, 3\)"),
        ({"M": [1, 2]}, "M must be a matrix"),
        ({"M": [[1, 2], [3]]}, "M must be a rectangular"),
        ({"M": [[1, np.nan], [0, 1]]}, r"M\[0, 1\] is NaN"),
        ({"M": sp.csr_array([[1, 0], [np.inf, 1]])}, r"M\[1, 0\] is inf"),
        ({"M": np.eye(2) * 1j}, "M must hold real numbers.*complex"),
        ({"M": sp.eye_array(2) * 1j}, "complex"),
        ({"M": None}, "None"),
        ({"q": [1, 2, 3]}, "q must have 2 entries"),
        ({"q": ["a", "b"]}, "text"),
        ({"q": [1, np.inf]}, r"q\[1\] is inf"),
        ({"q": np.ma.array([1, 2], mask=[0, 1])}, "masked"),
        ({"weights": [1, -1]}, r"weights\[1\].*negative"),
        ({"weights": 1, "upper": [np.inf, 3]}, r"weights\[1\].*exactly one finite bound"),
        ({"weights": 1, "lower": -np.inf}, "exactly one finite bound"),
        ({"lower": [0, 2], "upper": 1}, r"x\[1\] are crossed"),
        ({"lower": np.inf}, "no finite value"),
        ({"upper": [1, np.nan]}, r"upper\[1\] is NaN"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(wl.ModelError, match=message):
        wl.WLCP(**{"M": M, "q": Q, **arguments})


def test_a_dense_matrix_beyond_memory_is_refused():
    with pytest.raises(wl.ModelError, match=r"GB of memory.*sparse"):
        wl.WLCP(np.broadcast_to(1.0, (10**6, 10**6)), np.ones(10**6))


def test_the_problem_neither_changes_nor_follows_the_users_arrays():
    matrix = sp.csr_array(([1.0, 2.0, 2.0, 1.0], [1, 0, 1, 0], [0, 2, 4]))
    q, x0 = np.array(Q, dtype=float), np.array([-3.0, 7.0])
    problem = wl.WLCP(matrix, q)
    q[:] = 0
    assert_allclose(wl.solve(problem, x0=x0).x, X)
    assert_array_equal(matrix.indices, [1, 0, 1, 0])
    assert_array_equal(x0, [-3, 7])


def test_copies_are_read_only_too():
    problem = wl.WLCP(M, Q, [0, 1])
    for twin in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert_array_equal(twin.weights, [0, 1])
        with pytest.raises(ValueError, match="read-only"):
            twin.q[0] = 1


@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
@pytest.mark.parametrize("m", [0, 3])
def test_horizontal_form(convert, m):
    n, rng = 6, np.random.default_rng(m)
    A, mixing = rng.standard_normal((m, n)), rng.standard_normal((n + m, n + m))
    P = mixing @ np.vstack([A, np.eye(n)])
    Q = mixing @ np.vstack([np.zeros((m, n)), -np.eye(n)])
    R = mixing @ np.vstack([np.zeros((m, m)), -A.T])
    x, s, y = rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n), rng.standard_normal(m)
    problem = wl.WLCP.from_horizontal(
        convert(P), convert(Q), R if m else None, P @ x + Q @ s + R @ y, x * s
    )
    assert_allclose(wl.solve(problem).x, np.concatenate([x, s, y]))


def test_a_horizontal_form_must_be_square():
    with pytest.raises(wl.ModelError, match="must be square"):
        wl.WLCP.from_horizontal(np.ones((3, 2)), np.ones((3, 2)), None, np.ones(3))


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("part", "value"), [(0, np.inf), (1, np.nan), (2, -1.0), (2, np.inf), (3, np.inf), (4, -1.0)]
)
def test_adopted_arrays_are_checked_and_stay_writable(storage, part, value):
    arrays = [np.array(a, float) for a in (M, Q, [0, 0], [0, 0], [np.inf, np.inf])]
    assert not adopted_wlcp(storage(arrays[0]), *arrays[1:]).q.flags.writeable
    arrays[part].flat[1] = value
    with pytest.raises(wl.ModelError, match=r"1\]"):
        adopted_wlcp(storage(arrays[0]), *arrays[1:])
