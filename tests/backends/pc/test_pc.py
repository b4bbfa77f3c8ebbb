import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import wlcp_plugin as wl
from examples.benchmarks import families, judge, random_problems

INF = np.inf
seeds, orders = st.integers(0, 2**32), st.integers(1, 25)
storages = pytest.mark.parametrize("storage", [np.array, sp.csr_array])


def solved(problem, **options):
    result = wl.solve(problem, **options)
    assert result.status == "solved", result.message
    assert judge.residual(problem, result.x) <= 1e-8
    return result


def with_one_solution(seed, n, kind):
    rng = np.random.default_rng(seed)
    M = random_problems.monotone_matrix(rng, n) + 0.1 * np.eye(n)
    return rng, random_problems.planted(rng, M, kind)


@storages
@pytest.mark.parametrize(
    ("q", "weight", "lower", "upper", "x"),
    [
        (-4, 0, 0, INF, 2),
        (4, 0, 1, INF, 1),
        (-4, 0, -INF, 1, 1),
        (4, 0, -INF, INF, -2),
        (-4, 0, 0, 1, 1),
        (-4, 0, 0, 3, 2),
        (-4, 0, 7, 7, 7),
        (-2, 4, 0, INF, 2),
        (0, 12, -INF, 1, -2),
    ],
)
def test_each_kind_of_row(storage, q, weight, lower, upper, x):
    for n in (1, 5):
        problem = wl.WLCP(storage(2 * np.eye(n)), [q] * n, weight, lower, upper)
        assert_allclose(solved(problem).x, x, rtol=1e-13)


@pytest.mark.parametrize("kind", random_problems.MONOTONE)
@settings(max_examples=60)
@given(seeds, orders)
def test_monotone_problems_with_a_planted_solution_are_solved(kind, seed, n):
    rng = np.random.default_rng(seed)
    M = random_problems.monotone_matrix(rng, n, kind == "singular")
    solved(random_problems.planted(rng, M, kind))


@given(seeds, orders, st.sampled_from(["plain", "degenerate", "weighted"]))
def test_order_and_units_do_not_change_the_solution(seed, n, kind):
    rng, p = with_one_solution(seed, n, kind)
    order = rng.permutation(n)
    rows, columns = 10 ** rng.uniform(-2, 2, (2, n)) * 10.0 ** rng.choice([-6, 0, 6], (2, 1))
    M = rows[:, None] * sp.csr_array(p.M).toarray() * columns
    vectors = (rows * p.q, rows / columns * p.weights, p.lower / columns, p.upper / columns)
    other = wl.WLCP(M[np.ix_(order, order)], *(vector[order] for vector in vectors))
    assert_allclose(solved(other).x * columns[order], solved(p).x[order], atol=1e-8)


@given(seeds, orders, st.sampled_from([0, 1e-3, 1, 1e9]), st.sampled_from(["plain", "weighted"]))
def test_any_start_leads_to_the_same_solution(seed, n, distance, kind):
    rng, problem = with_one_solution(seed, n, kind)
    x = solved(problem).x
    assert_allclose(solved(problem, x0=x + distance * rng.standard_normal(n)).x, x, atol=1e-8)


@settings(max_examples=40)
@given(seeds, st.integers(2, 25), st.sampled_from([1, 1e-3, 1e-6]))
def test_infeasible_problems_come_with_a_certificate(seed, n, margin):
    problem = random_problems.infeasible(np.random.default_rng(seed), n, margin)
    result = wl.solve(problem)
    assert result.status == "infeasible"
    assert judge.refutes(problem, result.certificate)


@settings(max_examples=40)
@given(seeds, st.integers(2, 6), st.booleans())
def test_small_indefinite_problems_and_games_are_solved(seed, n, game):
    rng = np.random.default_rng(seed)
    if game:
        solved(random_problems.bimatrix_game(rng, n))
    else:
        solved(random_problems.planted(rng, rng.standard_normal((n, n)), "plain"))


@pytest.mark.parametrize("margin", [0.1, 1e-6])
def test_a_large_sparse_problem_is_refuted(margin):
    M = families.obstacle(30).M
    q = np.random.default_rng(0).standard_normal(900)
    problem = wl.WLCP(M - sp.diags_array(M.sum(axis=1)), q - q.mean() - margin)
    assert judge.refutes(problem, wl.solve(problem).certificate)


@pytest.mark.parametrize("seed", range(3))
def test_scaling_and_a_remote_limit_do_not_hide_infeasibility(seed):
    rng = np.random.default_rng(seed)
    part = random_problems.infeasible(rng, 110, 1.0)
    rows, columns = 2.0 ** rng.integers(-3, 4, (2, 110))
    M = sp.block_diag([rows[:, None] * part.M * columns, sp.eye_array(1)]).toarray()
    problem = wl.WLCP(M, np.append(rows * part.q, 1e9))
    result = wl.solve(problem)
    assert judge.refutes(problem, result.certificate)


def test_a_weight_with_no_interior_is_infeasible():
    assert wl.solve(wl.WLCP([[1, -1], [-1, 1]], [0, 0], 1.0)).status == "infeasible"


@storages
@pytest.mark.parametrize("cost", [1e-12, 1, 1e12])
@pytest.mark.parametrize("demand", [1e-6, 1e6])
def test_prices_and_quantities_in_any_units(storage, cost, demand):
    problem = wl.WLCP(storage([[0, 0, -1], [0, 0, -1], [1, 1, 0]]), [cost, 2 * cost, -demand])
    assert_allclose(solved(problem).x, [demand, 0, cost], rtol=1e-12)


@pytest.mark.parametrize("limit", [1e6, 1e12, 1e20, 1e30])
def test_a_limit_that_stands_for_infinity_changes_nothing(limit):
    market = families.spatial_market(4)
    identity = sp.eye_array(market.n)
    M = sp.block_array([[market.M, identity], [-identity, None]])
    result = solved(wl.WLCP(M, np.concatenate([market.q, np.full(market.n, limit)])))
    assert_allclose(result.x[market.n - 16 : market.n], solved(market).x[-16:], rtol=1e-12)
    assert_array_equal(result.x[market.n :], 0)
    assert result.iterations < 25


@pytest.mark.parametrize(
    ("family", "size"),
    [
        (families.obstacle, 40),
        (families.drift, 40),
        (families.spatial_market, 20),
        (families.fathi, 150),
        (families.dense_monotone, 150),
    ],
)
def test_answers_are_exact_and_row_scaling_costs_few_iterations(family, size):
    problem = family(size)
    plain, scaled = solved(problem), solved(families.with_scaled_rows(problem))
    assert max(plain.residual, scaled.residual) < 1e-13
    assert np.all((plain.x == 0) | (np.abs(plain.s) < 1e-11))
    assert scaled.iterations <= 1.5 * plain.iterations <= 40


@settings(max_examples=40)
@given(seeds, orders, st.sampled_from([1e-6, 1, 1e6]), st.sampled_from([1e-6, 1, 1e6]))
def test_mixed_equations_in_any_units(seed, n, x_unit, s_unit):
    rng = np.random.default_rng(seed)
    mixing = 10 ** rng.uniform(-3, 3, (n, 1)) * np.linalg.qr(rng.standard_normal((n, n)))[0]
    P = mixing @ (random_problems.monotone_matrix(rng, n) + np.eye(n)) / x_unit
    x, s = x_unit * rng.uniform(0.5, 2, n), s_unit * rng.uniform(0.5, 2, n)
    Q = -mixing / s_unit
    problem = wl.WLCP.from_horizontal(P, Q, None, P @ x + Q @ s, x * s)
    assert_allclose(solved(problem).x, np.concatenate([x, s]), rtol=1e-8)


def test_independent_parts_have_units_of_their_own():
    part = families.spatial_market(3)
    both = wl.WLCP(sp.block_diag([part.M, part.M]), np.concatenate([1e6 * part.q, 1e-6 * part.q]))
    assert_allclose(solved(both).x[-9:], 1e-6 * solved(part).x[-9:], rtol=1e-10)


def test_strong_convection_is_not_mistaken_for_row_scaling():
    laplacian, drift = families.obstacle(60), families.drift(60)
    assert solved(wl.WLCP(laplacian.M + 15 * (drift.M - laplacian.M), laplacian.q)).iterations < 30


def test_an_exact_start_is_kept():
    matrix = families.csizmadia(100)
    assert_array_equal(solved(wl.WLCP(matrix.M, matrix.q, 1.0), x0=np.ones(100)).x, 1)


@pytest.mark.parametrize("n", [50, 200, 400])
def test_csizmadias_matrix(n):
    solved(families.csizmadia(n))


def test_a_warm_start_after_a_small_change_takes_few_factorisations():
    market = families.spatial_market(30)
    changed = wl.WLCP(market.M, market.q * np.linspace(1, 1.001, market.n))
    assert solved(changed, x0=solved(market).x).factorizations <= 4


def test_a_sparse_problem_too_large_to_be_dense():
    n = 200_000
    M = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    x = np.arange(n) % 3.0
    assert_allclose(solved(wl.WLCP(M, (x == 0) - M @ x)).x, x, rtol=1e-12)


@pytest.mark.parametrize(
    ("family", "size"),
    [(families.obstacle, 40), (families.spatial_market, 20), (families.dense_monotone, 150)],
)
def test_a_useless_start_costs_one_factorisation_at_most(family, size):
    problem = family(size)
    cold = solved(problem).factorizations
    for x0 in (np.zeros(problem.n), np.ones(problem.n), np.random.default_rng(0).random(problem.n)):
        assert solved(problem, x0=x0).factorizations <= cold + 1


@storages
def test_no_iteration_is_needed_to_confirm_a_start(storage):
    problem = wl.WLCP(storage(np.eye(3) + np.eye(3, k=1) / 3), [-2, -4, -3])
    assert solved(problem, x0=[1, 3, 3 + 1e-10], max_iter=0).iterations == 0
    assert wl.solve(problem, x0=[1, 3, 3.001], max_iter=0).status == "iteration_limit"


@pytest.mark.parametrize("seed", range(6))
def test_dense_equations_of_which_one_is_redundant_may_come_in_any_order(seed):
    rng = np.random.default_rng(seed)
    B = rng.normal(size=(15, 40)) * 10 ** rng.uniform(-2, 2, 40)
    B[-1] = B[0] + B[1]
    b = B @ (100 * rng.random(40) * (rng.random(40) < 0.3))
    order = rng.permutation(15)
    M = np.block([[np.zeros((40, 40)), -B.T], [B[order], np.zeros((15, 15))]])
    lower = np.append(np.zeros(40), np.full(15, -np.inf))
    problem = wl.WLCP(M, np.append(rng.random(40), -b[order]), lower=lower)
    result = wl.solve(problem)
    assert judge.residual(problem, result.x) < 1e-10 and result.iterations <= 30


def transport(rng, sources, sinks):
    """A linear program whose costs are all equal to within a constant for each source."""
    shipped = np.kron(np.eye(sources), np.ones(sinks))
    received = np.kron(np.ones(sources), np.eye(sinks))
    B = sp.csr_array(np.vstack([-shipped, received]))
    costs = rng.uniform(1, 2, sources).repeat(sinks)
    q = np.concatenate([costs, np.full(sources, 1.3 * sinks / sources), -np.ones(sinks)])
    return wl.WLCP(sp.block_array([[None, -B.T], [B, None]]), q)


def test_a_right_active_set_costs_one_step_and_no_scaling(monkeypatch):
    problem = transport(np.random.default_rng(0), 4, 6)
    x = solved(problem).x
    monkeypatch.setattr("wlcp_plugin.backends.pc.workspace.ScaledProblem", None)
    assert solved(problem, x0=x).iterations == 0
    dearer = wl.WLCP(problem.M, problem.q * np.where(np.arange(problem.n) < 24, 1.01, 1.0))
    result = solved(dearer, x0=x)
    assert (result.iterations, result.factorizations) == (1, 1)
    # The shipments are not unique, and stay where they were.
    assert_allclose(result.x[:24], x[:24], atol=1e-7)
    assert_allclose(result.x[24:], 1.01 * x[24:], atol=1e-12)


@storages
def test_a_rough_start_chooses_among_solutions(storage):
    problem = wl.WLCP(storage([[1.0, 3.0], [3.0, 1.0]]), [-1, -1])
    for x0, x in ([50, 0], [1, 0]), ([0, 50], [0, 1]), ([50, 50], [0.25, 0.25]):
        assert_allclose(solved(problem, x0=x0).x, x)


@pytest.mark.parametrize("seed", range(4))
def test_coefficients_that_rounding_left_behind_change_nothing(seed):
    rng = np.random.default_rng(seed)
    problem = transport(rng, 5, 8)
    M = problem.M.toarray()
    M[40:, :10] += 1e-12 * (M[40:, :10] == 0) * (rng.random((13, 10)) < 0.3)
    result = solved(wl.WLCP(sp.csr_array(M), problem.q))
    assert_allclose(result.x[40:], solved(problem).x[40:], atol=1e-9)
    assert result.iterations <= 15


@pytest.mark.parametrize("seed", range(3))
def test_a_ray_of_solutions_is_not_followed_beyond_what_the_check_trusts(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 12))
    demands = A @ rng.random(12)
    # Two more variables cost nothing, are equal, and share only a row with room to spare.
    B = np.block([[A, np.zeros((6, 2))], [np.zeros(12), 1, -1], [np.ones(12), 1, 0]])
    M = sp.csr_array(np.block([[np.zeros((14, 14)), -B.T], [B, np.zeros((8, 8))]]))
    costs = rng.random(12)
    lower = np.concatenate([np.zeros(14), np.full(7, -np.inf), [0.0]])
    problem = wl.WLCP(M, np.concatenate([costs, [0, 0], -1e9 * demands, [0, 0]]), lower=lower)
    result = solved(problem)
    assert costs @ result.x[:12] == pytest.approx(1e9 * linprog(costs, None, None, A, demands).fun)
    assert result.iterations <= 16


@pytest.mark.parametrize("ties", [False, True])
def test_a_game_is_pivoted_first_in_any_order_and_units(ties):
    rng = np.random.default_rng(0)
    for seed in range(4):
        game, A, B = families.bimatrix(60, seed, ties)
        order = rng.permutation(120)
        rows = 10 ** rng.uniform(-3, 3, 120)
        result = solved(wl.WLCP(rows[:, None] * game.M[np.ix_(order, order)], -rows))
        x, y = (half / half.sum() for half in np.split(result.x[order.argsort()], 2))
        assert_allclose((x @ A @ y, x @ B @ y), ((A @ y).max(), (x @ B).max()))
        assert (result.method, result.iterations) == ("Lemke", 2)


def test_a_zero_sum_game_is_left_to_the_path():
    A = np.random.default_rng(0).uniform(1, 2, (40, 40))
    M = np.block([[0 * A, A], [3 - A.T, 0 * A]])
    assert solved(wl.WLCP(M, -np.ones(80))).history[0].method == "interior point"
