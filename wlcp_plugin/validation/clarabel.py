"""The peer Clarabel. Only the worker imports CVXPY for it."""

from functools import partial
from importlib import import_module

import scipy.sparse as sp

from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.formulation.convexity import nonconvex_variables
from wlcp_plugin.markets.data import MarketData
from wlcp_plugin.validation.scaling import rescaled
from wlcp_plugin.validation.subject import Claim, Peer

_ROUNDING = 1e-13
_import_cvxpy = partial(import_module, "wlcp_plugin.cvxpy.conic")


def clarabel_peer(problem: WLCP) -> Peer:
    return Peer(partial(_solve, problem), _import_cvxpy)


def market_peer(data: MarketData) -> Peer:
    return Peer(partial(_solve_market, data), _import_cvxpy)


def _solve(original: WLCP) -> Claim:
    from wlcp_plugin.cvxpy.conic import solve_monotone

    problem, units = rescaled(original)
    M = problem.M
    noise = _ROUNDING * (abs(M) + abs(M.T))
    symmetric = sp.csr_array((M + M.T).multiply(abs(M + M.T) > noise)) / 2
    if nonconvex_variables(symmetric).size:
        raise NotImplementedError("The problem is not monotone.")
    answer = solve_monotone(problem, symmetric, is_symmetric=not (abs(M - M.T) > noise).nnz)
    return answer if isinstance(answer, str) else units * answer


def _solve_market(data: MarketData) -> Claim:
    from wlcp_plugin.cvxpy.conic import solve_eisenberg_gale

    return solve_eisenberg_gale(data)
