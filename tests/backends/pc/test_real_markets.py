"""Markets at realistic magnitudes, degenerate programs, games and indefinite problems."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.optimize import linprog

import wlcp_plugin as wl
from examples.benchmarks import families, judge
from examples.benchmarks.energy import Electricity, Network
from wlcp_plugin.cvxpy import WLCP_PC
from wlcp_plugin.pyomo import to_wlcp


@pytest.mark.parametrize(("seed", "weight", "dollar"), [(9, 8760, 1), (9, 1, 1e-3), (6, 365, 1)])
def test_weighted_hours(seed, weight, dollar):
    options = {"weight": weight, "dollar": dollar, "cournot": 0, "elastic": 0, "seed": seed}
    market = Electricity(Network.ring(12, seed), 24, **options)
    problem = to_wlcp(market.model())
    result = wl.solve(problem)
    assert result.status == "solved" and result.iterations <= 40
    assert judge.residual(problem, result.x) < 1e-10
    middle = result.history[2 * result.iterations // 3]
    assert middle.mean_error < 0.05 * result.history[0].mean_error
    assert pickle.loads(pickle.dumps(middle)) == middle
    assert market.program().solve(solver=WLCP_PC) == approx(market.program().solve(solver=cp.HIGHS))


def test_netlib_is_right_and_does_not_drift(data_dir):
    for path in (data_dir / "netlib/feasible").glob("*"):
        if path.name.startswith(("25fv47", "80bau3b", "ship12s", "standgub", "agg.")):
            lp = families.QuadraticProgram.read_mps(path)
            rows = sp.vstack([lp.A[lp.high < np.inf], -lp.A[lp.low > -np.inf]])
            limits = np.append(lp.high[lp.high < np.inf], -lp.low[lp.low > -np.inf])
            best = linprog(lp.c, rows, limits, bounds=np.column_stack([lp.lower, lp.upper])).x
            result = wl.solve(lp.kkt())
            assert result.status == "solved" and result.iterations <= 60, path.name
            assert lp.objective(result.x) == approx(lp.objective(best), rel=1e-8)
            assert np.abs(result.x[: len(best)]).max() < 100 * np.abs(best).max()


def test_netlibs_infeasible_programs_are_proved(data_dir):
    paths = list((data_dir / "netlib/infeasible").iterdir())
    problems = [families.QuadraticProgram.read_mps(path).kkt() for path in paths]
    assert paths and all(judge.refutes(p, wl.solve(p).certificate) for p in problems)


def test_the_path_itself_proves_a_large_dispatch_infeasible(monkeypatch):
    monkeypatch.setattr("wlcp_plugin.backends.pc.workspace.find_certificate", lambda *_: None)
    load = 1 + 0.25 * np.sin(np.arange(200) / 3.8)
    capacity = np.random.default_rng(0).dirichlet(np.ones(10))[:, None] * 0.99 * load.max()
    output = cp.Variable((10, 200), nonneg=True)
    rules = [cp.sum(output, axis=0) == load, output <= capacity]
    rules += [sign * cp.diff(output, axis=1) <= 0.15 * capacity for sign in (1, -1)]
    dispatch = cp.Problem(cp.Minimize(cp.sum(np.arange(10.0, 20) @ output)), rules)
    dispatch.solve(solver=WLCP_PC)
    assert dispatch.status == cp.INFEASIBLE and dispatch.solver_stats.num_iters <= 30


@pytest.mark.parametrize("ties", [False, True])
def test_games_end_in_best_responses(ties):
    for seed in range(8):
        problem, A, B = families.bimatrix(30, seed, ties)
        x, y = (half / half.sum() for half in np.split(wl.solve(problem).x, 2))
        assert (x @ A @ y, x @ B @ y) == approx(((A @ y).max(), (x @ B).max()))


@pytest.mark.parametrize(("n", "interior"), [(20, False), (100, True)])
def test_indefinite_problems(n, interior):
    for seed in range(10):
        problem = families.indefinite(n, seed, interior)
        assert judge.residual(problem, wl.solve(problem).x) < 1e-10
