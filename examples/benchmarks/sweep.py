"""The speed-up of `solve_many` on a process pool and on a local Dask cluster.

python examples/benchmarks/sweep.py [--scenarios 24] [--side 70] [--workers 2] [--repeats 3]
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from time import perf_counter

import numpy as np
from families import spatial_market

import wlcp_plugin as wl


def scenarios(count: int, side: int) -> list[wl.WLCP]:
    """The spatial market, with each cost and each demand moved by up to a fifth."""
    base, rng = spatial_market(side), np.random.default_rng(0)
    return [wl.WLCP(base.M, base.q * rng.uniform(0.8, 1.2, base.n)) for _ in range(count)]


def executors(workers: int) -> Iterator[tuple[str, Executor | None]]:
    yield "one after another", None
    with ThreadPoolExecutor(workers) as threads:
        yield f"{workers} threads", threads
    with ProcessPoolExecutor(workers, get_context("spawn")) as processes:
        yield f"{workers} processes", processes
    if find_spec("distributed"):
        import dask
        from distributed import Client

        # By default Dask has malloc return every freed array to the system, at a page fault each.
        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=workers, threads_per_worker=1, **local) as client:
            yield f"Dask, {workers} workers", client.get_executor()


def timed_sweep(problems: list[wl.WLCP], executor: Executor | None) -> tuple[float, float]:
    """The seconds that a sweep takes, and its worst residual."""
    started = perf_counter()
    results = wl.solve_many(problems, executor, progress=False)
    seconds = perf_counter() - started
    for result in results:
        if result.status != "solved":
            raise RuntimeError(result.message)
    return seconds, max(result.residual for result in results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=24)
    parser.add_argument("--side", type=int, default=70, help="side of the grid of regions")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="the median run counts")
    arguments = parser.parse_args()
    problems = scenarios(arguments.scenarios, arguments.side)
    print(f"{len(problems)} spatial markets of {problems[0].n:,} pairs; times in seconds.")
    print("The first sweep on each executor also starts its workers or loads their code.")
    print(f"{'executor':<20}{'first':>8}{'later':>8}{'speed-up':>10}{'residual':>10}")
    serial = None
    for name, executor in executors(arguments.workers):
        first, *runs = (timed_sweep(problems, executor) for _ in range(1 + arguments.repeats))
        later, residual = np.median(runs, axis=0)
        serial = serial or later
        print(f"{name:<20}{first[0]:8.2f}{later:8.2f}{serial / later:10.2f}{residual:10.1e}")


if __name__ == "__main__":
    main()
