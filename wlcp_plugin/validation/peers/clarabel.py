"""The peer Clarabel. Only the worker imports CVXPY for it."""

from functools import partial
from importlib import import_module
from typing import Any

from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.markets.data import MarketData
from wlcp_plugin.validation.subjects import Claim, Peer

_import_conic = partial(import_module, "wlcp_plugin.validation.peers.conic")


def clarabel_peer(problem: WLCP | MarketData) -> Peer:
    return Peer(partial(_solve, problem), _import_conic)


def _solve(problem: Any) -> Claim:
    conic = _import_conic()
    return (conic.solve_wlcp if isinstance(problem, WLCP) else conic.solve_eisenberg_gale)(problem)
