"""WLCPs and markets as convex programs for Clarabel, which `validate` compares us with."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.data import MarketData, Utility

_TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-12}


def solve_with(problem: Any, solver: str = cp.CLARABEL) -> str | None:
    """Solve as exactly as the solver can. Returns the status, unless it found a point."""
    if solver == cp.CLARABEL:
        with suppress(cp.SolverError):
            problem.solve(solver=solver, **_TIGHT)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        problem.solve(solver=solver, warm_start=False)
    return None if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) else problem.status


def solve_monotone(problem: WLCP, symmetric_part: Matrix, *, is_symmetric: bool) -> Vector | str:
    """Minimise the sum of the pairs' products, each of which is at least its weight.

    A symmetric problem without weights is better posed as the minimum of its potential.
    """
    x, weights = cp.Variable(problem.n), problem.weights
    curvature = cp.quad_form(x, cp.psd_wrap(symmetric_part)) if symmetric_part.nnz else 0.0
    is_potential = is_symmetric and not weights.any()
    objective, slack = problem.q @ x + curvature / (1 + is_potential), problem.M @ x + problem.q
    constraints = []
    for sign, bounds in ((1.0, problem.lower), (-1.0, problem.upper)):
        if not (rows := np.flatnonzero(np.isfinite(bounds))).size:
            continue
        distance = sign * (x[rows] - bounds[rows])
        constraints.append(distance >= 0)
        if is_potential:
            continue
        push = cp.Variable(len(rows), nonneg=True)
        slack -= sign * sp.eye_array(problem.n, format="csc")[:, rows] @ push
        objective -= sign * bounds[rows] @ push
        if (weighted := np.flatnonzero(weights[rows])).size:
            a, b, root = distance[weighted], push[weighted], np.sqrt(weights[rows][weighted])
            constraints.append(cp.SOC(a + b, cp.vstack([a - b, 2 * root])))
    if not is_potential:
        constraints.append(slack == 0)
    status = solve_with(cp.Problem(cp.Minimize(objective), constraints))
    if is_potential and status == cp.UNBOUNDED:
        return cp.INFEASIBLE
    return status or x.value


def solve_eisenberg_gale(data: MarketData) -> tuple[Vector, Matrix] | str:
    """The prices and the allocation. Supplies, best valuations and the mean budget scale to 1."""
    pairs, money = data.valuations, data.budgets.mean() or 1.0
    (n, m), budgets = pairs.shape, data.budgets / money
    supplies = np.where(data.supplies > 0, data.supplies, 1.0)
    is_leontief, active = data.utility is Utility.leontief, np.flatnonzero(budgets)
    if not active.size:
        return np.zeros(m), sp.csr_array(pairs.shape)
    values = pairs.values * supplies[pairs.goods] ** (-1 if is_leontief else 1)
    best = pairs.max_by_buyer(values)
    best[best == 0] = money
    values = values / best[pairs.buyers]
    listed = np.flatnonzero(budgets[pairs.buyers])
    buyers, goods, cost = pairs.buyers[listed], pairs.goods[listed], 0.0
    if is_leontief:
        utilities = cp.Variable(n, nonneg=True)
        shares = cp.multiply(values[listed], utilities[buyers])
    else:
        shares = cp.Variable(len(listed), nonneg=True)
        utilities = _totals(buyers, n) @ cp.multiply(values[listed], shares)
    if data.utility is Utility.quasilinear:
        kept = cp.Variable(n, nonneg=True)
        utilities, cost = utilities + cp.multiply(money / best, kept), cp.sum(kept)
    clearing = _totals(goods, m) @ shares <= 1.0 * (data.supplies > 0)
    welfare = budgets[active] @ cp.log(utilities[active]) - cost
    if status := solve_with(cp.Problem(cp.Maximize(welfare), [clearing])):
        return status
    amounts = shares.value * data.supplies[goods]
    prices = clearing.dual_value * money / supplies
    return prices, sp.csr_array((amounts, (buyers, goods)), shape=pairs.shape)


def _totals(owners: Any, count: int) -> Matrix:
    entries = np.ones(len(owners)), (owners, np.arange(len(owners)))
    return sp.csr_array(entries, shape=(count, len(owners)))
