"""Each of CVXPY's affine atoms means in a complementarity problem what it means in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from numpy.testing import assert_allclose

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import ComplementarityProblem, complements, to_wlcp

C = np.array([[1.0, -2.0, 3.0], [-4.0, 5.0, 6.0]])
V, A, S, T = (4,), (2, 3), (4, 4), (2, 3, 2)


def alike(shape, function):
    """A case that reads the same in both libraries."""
    return shape, lambda x: function(cp, x), lambda x: function(np, x)


def wrapped(wrap):
    return S, wrap, lambda x: x


CASES = {
    "arithmetic": alike(A, lambda _, x: 1 - x / C + 2 * x[0, 0]),
    "multiply": alike(A, lambda m, x: m.multiply(C, x)),
    "matmul": alike(A, lambda _, x: C.T @ x @ C.T),
    "slice": alike(S, lambda _, x: x[::-1, 1::2]),
    "fancy index": alike(A, lambda _, x: x[[1, 0, 1], [2, 2, 0]] + x[C > 0][1:]),
    "transpose": alike(T, lambda m, x: m.transpose(x, axes=(1, 2, 0))),
    "swapaxes": alike(T, lambda m, x: m.swapaxes(x, 0, 1)),
    "moveaxis": alike(T, lambda m, x: m.moveaxis(x, [0], [2])),
    "reshape": alike(A, lambda m, x: m.reshape(x, (3, 2), order="C")),
    "squeeze": alike((2, 1, 2), lambda m, x: m.squeeze(x)),
    "broadcast_to": alike(V, lambda m, x: m.broadcast_to(x, (2, 4))),
    "sum": alike(T, lambda m, x: m.sum(x, axis=(0, 2))),
    "mean": alike(A, lambda m, x: m.mean(x, axis=1)),
    "cumsum": alike(V, lambda m, x: m.cumsum(x)),
    "cumsum down": alike(A, lambda m, x: m.cumsum(x, axis=0)),
    "cumsum across": alike(A, lambda m, x: m.cumsum(x + C, axis=-1)),
    "cumsum flat": alike(A, lambda m, x: m.cumsum(x, axis=None)),
    "cumsum in 3D": alike(T, lambda m, x: m.cumsum(x, axis=1)),
    "cumsum of one": alike((1, 3), lambda m, x: m.cumsum(x, axis=0)),
    "cumsum nested": alike(V, lambda m, x: m.cumsum(m.cumsum(x)[::-1]) + m.cumsum(x)),
    "diff": alike(S, lambda m, x: m.diff(x, 2, axis=1)),
    "hstack": alike(A, lambda m, x: m.hstack([x, C])),
    "vstack": alike(A, lambda m, x: m.vstack([C, x])),
    "stack": alike(A, lambda m, x: m.stack([C, x], axis=1)),
    "concatenate": alike(A, lambda m, x: m.concatenate([x, C], axis=1)),
    "diag of a vector": alike(V, lambda m, x: m.diag(x, 1)),
    "diag of a matrix": alike(S, lambda m, x: m.diag(x, -1)),
    "trace": alike(S, lambda m, x: m.trace(x)),
    "kron": alike(A, lambda m, x: m.kron(C, x) + 2 * m.kron(x, C)),
    "outer": alike(V, lambda m, x: m.outer(C[0], x)),
    "vdot": alike(A, lambda m, x: m.vdot(C, x)),
    "einsum": alike(T, lambda m, x: m.einsum("ij,ijk->kj", C, x)),
    "convolve": alike(V, lambda m, x: m.convolve(C[0], x)),
    "conj": alike(A, lambda m, x: m.conj(x)),
    "real": alike(A, lambda m, x: m.real(x)),
    "imag": alike(A, lambda m, x: m.imag(x) + x),
    "parts of complex data": alike(A, lambda m, x: m.real(2j * m.conj(3j * x)) + m.imag(1j * x)),
    "power of one": alike(V, lambda m, x: m.power(x, 1)),
    "mean of one": (V, lambda x: cp.geo_mean(x, [0, 1, 0, 0]), lambda x: x[1]),
    "conv": (V, lambda x: cp.conv(C[0], x), lambda x: np.convolve(C[0], x)),
    "bmat": (A, lambda x: cp.bmat([[x, C], [C, -x]]), lambda x: np.block([[x, C], [C, -x]])),
    "vec": (A, lambda x: cp.vec(x, order="F"), lambda x: x.T.ravel()),
    "upper_tri": (S, cp.upper_tri, lambda x: x[np.triu_indices(4, 1)]),
    "vec_to_upper_tri": ((3,), cp.vec_to_upper_tri, lambda x: np.array([x[:2], [0, x[2]]])),
    "partial_trace": (S, lambda x: cp.partial_trace(x, (2, 2)), lambda x: x[:2, :2] + x[2:, 2:]),
    "partial_transpose": (
        S,
        lambda x: cp.partial_transpose(x, (2, 2)),
        lambda x: x.reshape(2, 2, 2, 2).swapaxes(0, 2).reshape(S),
    ),
    **{wrap.__name__: wrapped(wrap) for wrap in cp.atoms.affine.wraps.Wrap.__subclasses__()},
}

pytestmark = pytest.mark.filterwarnings("ignore:conv is deprecated")


def descendants(kind):
    return {found for child in kind.__subclasses__() for found in (child, *descendants(child))}


def test_the_cases_cover_every_affine_atom():
    used = {kind for shape, atom, _ in CASES.values() for kind in atom(cp.Variable(shape)).atoms()}
    unused = {kind.__name__ for kind in descendants(AffAtom) - used}
    assert unused == {"BinaryOperator", "UnaryOperator", "Wrap", "cumprod"}  # Three are abstract.
    with pytest.raises(wl.ModelError, match="not real and affine"):
        ComplementarityProblem([cp.cumprod(cp.Variable(3)) == 1])


@pytest.mark.parametrize("name", CASES)
def test_an_atom_in_a_pair_an_equation_and_a_side_condition(name):
    shape, atom, reference = CASES[name]
    point = np.random.default_rng(0).normal(size=shape)
    x, margin = cp.Variable(shape), cp.Parameter(value=1e-3)
    expression = atom(x)
    expected = np.reshape(reference(point), expression.shape)
    y, z = cp.Variable(expression.shape), cp.Variable(expression.shape)
    pair = complements(y >= 0, y >= expression)
    problem = ComplementarityProblem(
        [pair, z == expression, x == point, expression <= expected + margin]
    )
    assert (result := problem.solve()).status == "solved"
    assert_allclose(y.value, np.maximum(expected, 0), atol=1e-9)
    assert_allclose(z.value, expected, atol=1e-9)
    assert wl.solve(to_wlcp(problem)).x == pytest.approx(result.x, abs=1e-9)
    assert wl.validate(problem, [], x={x: point, y: np.maximum(expected, 0), z: expected}).ok
    assert not wl.validate(problem, [], x={x: point, y: y.value, z: expected + 0.01}).ok
    margin.value = -1e-3
    assert problem.solve().status != "solved"


def test_running_totals_of_parameters_and_of_bounded_variables():
    demand, made = cp.Parameter(3), cp.Variable(3, bounds=[0, 2], name="made")
    problem = ComplementarityProblem([complements(made, cp.cumsum(made) - cp.cumsum(demand))])
    for demand.value, expected in (([1, 3, 0], [1, 2, 1]), ([3, 0, -2], [2, 1, 0])):
        assert problem.solve().status == "solved"
        assert_allclose(made.value, expected, atol=1e-9)
    assert to_wlcp(problem).column_names == ("made[0]", "made[1]", "made[2]")
    assert [row.verdict for row in wl.validate(problem, "highs").rows] == ["valid", "agrees"]


def test_running_totals_too_long_for_memory_are_refused():
    with pytest.raises(wl.ModelError, match=r"cumsum.* cp.diff\(s\)"):
        ComplementarityProblem([cp.cumsum(cp.Variable(10**6)) == 1])


def test_a_nonlinear_term_times_zero_is_not_misread():
    x = cp.Variable(2)
    with pytest.raises(wl.ModelError, match="affine"):
        ComplementarityProblem([x + 0 * cp.abs(x) == 1]).solve()
