"""Problems whose answers give their place away, and callbacks that a worker can import."""

import os

import scipy.linalg  # noqa: F401  (so that its BLAS is loaded, and counted)
from threadpoolctl import threadpool_info, threadpool_limits

import wlcp_plugin as wl


def numbered(count):
    """Problem k has the solution x = [k + 1]."""
    return [wl.WLCP([[2]], [-2 * (k + 1)]) for k in range(count)]


def answers(results):
    return [round(float(r.x[0]), 9) if r.status == "solved" else r.status for r in results]


def blas_threads():
    # SCS, which CVXPY loads, ships a BLAS that has no threads.
    pools = [pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled"]
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def allow_two_blas_threads():
    threadpool_limits(2)


def require_one_blas_thread(iteration):
    if blas_threads() != {1}:
        raise RuntimeError(f"BLAS has {blas_threads()} threads")


class Faulty(wl.FisherMarket):
    def __init__(self, error):
        self.error = error

    def solve(self, **options):
        raise self.error


class Fatal(wl.FisherMarket):
    """Ends its process without a word, as running out of memory does."""

    def __init__(self):
        pass

    def solve(self, **options):
        os._exit(1)
