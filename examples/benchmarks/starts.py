"""What a useless start costs: the median ratio of its time to a cold solve's, in alternating runs.

python examples/benchmarks/starts.py
"""

import statistics
from time import perf_counter

import families
import numpy as np

import wlcp_plugin as wl

PROBLEMS = [
    ("Obstacle", families.obstacle, 150),
    ("Drift", families.drift, 100),
    ("Spatial market", families.spatial_market, 100),
    ("Fathi", families.fathi, 1200),
    ("Dense monotone", families.dense_monotone, 1000),
    ("Dense monotone", families.dense_monotone, 20),
]


def seconds(problem: wl.WLCP, x0: np.ndarray | None) -> float:
    started = perf_counter()
    if (result := wl.solve(problem, x0=x0)).status != "solved":
        raise RuntimeError(result.message)
    return perf_counter() - started


def main() -> None:
    print(f"{'':16}{'pairs':>8}{'zeros':>8}{'ones':>8}{'random':>8}")
    for title, family, size in PROBLEMS:
        problem = family(size)
        repeats = int(np.clip(1 / seconds(problem, None), 5, 500))
        print(f"{title:16}{problem.n:8,}", end="")
        for x0 in (
            np.zeros(problem.n),
            np.ones(problem.n),
            np.random.default_rng(0).random(problem.n),
        ):
            ratios = [seconds(problem, x0) / seconds(problem, None) for _ in range(repeats)]
            print(f"{statistics.median(ratios):8.2f}", end="", flush=True)
        print()


if __name__ == "__main__":
    main()
