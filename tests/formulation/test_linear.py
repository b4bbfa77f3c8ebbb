import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.formulation.records import affine, constraints, solve, variables
from wlcp_plugin.formulation.forms import form_of
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.formulation.square import SquareSystem
from wlcp_plugin.formulation.substitution import Substitution, aliases
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.model.residuals import violations


def nonnegative_pairs(first, second, weights=0.0):
    lower, upper, weights = (np.full(len(first), value) for value in (0.0, np.inf, weights))
    return Complementarities(first, second, lower, upper, weights, "pair{}".format)


def planted(rng, n, mixing):
    """A strongly monotone problem with every kind of row, in variables x such that z = Tx."""
    root, twist = rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < 0.3)
    M = root @ root.T + twist - twist.T + np.eye(n)
    z, s = rng.normal(size=n), rng.normal(size=n) * (rng.random(n) < 0.6)
    weighted = (rng.random(n) < 0.4) & (s != 0)
    room = np.where(rng.random((2, n)) < 0.5, np.inf, rng.uniform(0.5, 2, (2, n)))
    room[:, weighted] = np.inf
    lower = z - np.where(s > 0, 1.0 * weighted, room[0])
    upper = z + np.where(s < 0, 1.0 * weighted, room[1])
    T = np.diag(rng.choice([-3.0, 0.5, 1.0], n)) + np.tril(rng.random((n, n)) < mixing, -1)
    T = T[:, rng.permutation(n)]
    sides = affine(T), affine(M @ T, s - M @ z)
    pairs = Complementarities(*sides, lower, upper, weighted * np.abs(s), "pair{}".format)
    model = Model(variables(n), pairs, constraints(np.zeros((0, n)), 0, 0))
    return model, np.linalg.solve(T, z)


@settings(max_examples=60)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 12), mixing=st.sampled_from([0, 0.1, 0.5]))
def test_planted_solutions(seed, n, mixing):
    model, x = planted(np.random.default_rng(seed), n, mixing)
    form = form_of(model)
    assert form.invert(form.apply(x)) == approx(x, rel=1e-6, abs=1e-8)
    answer = solve(model)
    assert answer.verdict == "solved"
    assert answer.x == approx(x, rel=1e-6, abs=1e-8)
    assert violations(model, x + 0.01 * np.arange(1, n + 1)).largest > 1e-6


def test_slacks_are_substituted():
    M, q, identity = np.array([[2.0, -1.0], [1.0, 3.0]]), np.array([-1.0, 4.0]), np.eye(4)
    pairs = nonnegative_pairs(affine(identity[:2]), affine(identity[2:]))
    definitions = constraints(np.hstack([-M, np.eye(2)]), q, q)
    form = form_of(model := Model(variables(4), pairs, definitions))
    assert np.array_equal(form.problem.M.toarray(), M)
    assert np.array_equal(form.problem.q, q)
    assert solve(model).x == approx([0.5, 0, 0, 4.5])


def test_an_answer_that_substitution_spoils_is_solved_again():
    # Recovering x1 from its definition cancels twelve digits, which its pair cannot spare.
    pairs = nonnegative_pairs(affine([[1.0, 0.0]]), affine([[0.0, 1.0]]), 0.3)
    model = Model(variables(2), pairs, constraints([[1e4, -1.0]], 1e8, 1e8))
    answer = solve(model)
    assert answer.verdict == "solved"
    assert answer.x.prod() == approx(0.3, rel=1e-8)


@pytest.mark.parametrize("x", [[-1.0, -1.0], [np.nan, 1.0], [2.0, 0.0], [np.inf, 0.0]])
def test_points_that_break_a_weighted_pair(x):
    pairs = nonnegative_pairs(affine([[1.0, 0.0]]), affine([[0.0, 1.0]]), 1.0)
    model = Model(variables(2), pairs, constraints(np.zeros((0, 2)), 0, 0))
    assert violations(model, np.array([2.0, 0.5])).largest == 0
    assert violations(model, np.array(x)).residuals[0] >= 1


def with_subtotals(a, b):
    """The pair x ⊥ u + v - 6, where u = a·x + y and v = b·x, and the pair y ⊥ y - 1."""
    pairs = nonnegative_pairs(affine(np.eye(2, 4)), affine([[0, 0, 1, 1], [0, 1, 0, 0]], [-6, -1]))
    return Model(variables(4), pairs, constraints([[a, 1, -1, 0], [b, 0, 0, -1]], 0, 0))


@pytest.mark.parametrize("first", [(2.0, -1.0), (1.0, -1.0)])
@pytest.mark.parametrize("second", [(5.0, -3.0), (3.0, -3.0)])
def test_a_refill_is_right_whichever_entries_cancel(first, second):
    system = SquareSystem(with_subtotals(*first))
    form = LinearForm(system, Substitution.none(system.rows, 2).substituting(aliases))
    before = form.problem.M.toarray()
    assert before.tolist() == [[sum(first), 1], [0, 1]]
    refilled = form.refilled(with_subtotals(*second))
    a, b = second
    x = np.array([2, 3, 2 * a + 3, 2 * b])
    slacks = refilled.problem.M @ refilled.apply(x) + refilled.problem.q
    assert slacks[:2] == approx([x[2] + x[3] - 6, 2])
    assert refilled.invert(refilled.apply(x)) == approx(x)
    assert np.array_equal(form.problem.M.toarray(), before)
