"""Iterations and memory on the obstacle problem, over two decades of size."""

import sys
from collections.abc import Iterator
from pathlib import Path

import families
import judge
import loky
import psutil

import wlcp_plugin as wl

COLUMNS = ("Pairs", "Iterations", "Residual", "Peak MB")


def sizes() -> Iterator[tuple[str, ...]]:
    for side in (100, 316, 1000):
        # Unlike those of multiprocessing, this worker does not import run.py and every peer.
        with loky.ProcessPoolExecutor(1) as pool:
            yield pool.submit(_row, side).result()


def _row(side: int) -> tuple[str, ...]:
    problem = families.obstacle(side)
    result = wl.solve(problem)
    residual = judge.residual(problem, result.x)
    return (
        f"{problem.n:,}",
        str(result.iterations),
        f"{residual:.0e}",
        f"{_peak_bytes() / 1e6:,.0f}",
    )


def _peak_bytes() -> int:
    """Return the most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would count the parent's memory too.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
