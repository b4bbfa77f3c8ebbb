"""Solve one LCP with Siconos. Debian installs it for the system's Python, so it runs there."""

import json
import resource
import sys
from time import perf_counter

import numpy as np
import siconos.numerics as numerics


def main(path: str, method: str, tolerance: str) -> None:
    data = np.load(path)
    problem, times = numerics.LCP(data["M"], data["q"]), []
    while len(times) < 200 and sum(times) < 2:
        options = numerics.SolverOptions(getattr(numerics, f"SICONOS_LCP_{method}"))
        options.dparam[numerics.SICONOS_DPARAM_TOL] = float(tolerance)
        options.iparam[numerics.SICONOS_IPARAM_MAX_ITER] = 100_000 if method == "LEMKE" else 1000
        x, s = np.zeros((2, len(data["q"])))
        started = perf_counter()
        failed = numerics.linearComplementarity_driver(problem, x, s, options)
        times.append(perf_counter() - started)
    iterations = int(options.iparam[numerics.SICONOS_IPARAM_ITER_DONE])
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([x.tolist(), iterations, not failed, float(np.median(times)), peak]))


if __name__ == "__main__":
    main(*sys.argv[1:])
