"""Reproduce the numerical section of the paper that `pc_short_step` implements.

L. Zhang, X. Chi, S. Zhang and Y. Yang, "A predictor-corrector interior-point algorithm for
P*(κ)-weighted linear complementarity problems", AIMS Mathematics, 2023.

Prints Example 1 and Tables 1 to 3, and draws Figures 1 to 4 if it is given a folder.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import wlcp_plugin as wl

TOL = 1e-5
QUICK_ORDER = 100

# The iteration counts that the paper prints, by the order n.
EXAMPLE_1 = 52
TABLE_1 = {10: 114, 100: 126, 300: 133, 600: 136, 900: 138, 1200: 149}
TABLE_2_THETAS = (0.05, 0.10, 0.15, 0.20, 0.25)
TABLE_2 = {
    100: (129, 62, 36, 28, 18),
    300: (134, 64, 37, 29, 19),
    500: (135, 65, 39, 30, 21),
    700: (137, 66, 40, 32, 22),
    900: (138, 68, 42, 34, 23),
}
TABLE_3 = {20: (57, 60), 100: (60, 63), 200: (62, 65), 400: (63, 66), 600: (70, 81)}

Runs = dict[int, wl.Result]


def centred_on_ones(M: Any, weights: float | None = None) -> wl.WLCP:
    """The problem with q = e - Me, which makes x = s = e strictly feasible."""
    n = M.shape[0]
    random_weights = np.random.default_rng(0).random(n)
    return wl.WLCP(M, 1 - M @ np.ones(n), random_weights if weights is None else weights)


def example_1() -> wl.WLCP:
    return centred_on_ones(np.array([[2, 1, 1, 1], [1, 2, 0, 1], [1, 0, 1, 2], [-1, -1, -2, 0]]))


def example_2(n: int) -> wl.WLCP:
    """The text says q = -e, but Table 1 matches q = e - Me."""
    triangle = np.eye(n) + 2 * np.tri(n, k=-1)
    return centred_on_ones(triangle @ triangle.T)


def example_3(n: int) -> wl.WLCP:
    bands = [2.0, -4.0, 6.0, -4.0, 2.0]
    return centred_on_ones(sp.diags_array(bands, offsets=range(-2, 3), shape=(n, n)))


def example_4(n: int) -> wl.WLCP:
    A = np.random.default_rng(0).random((n, n))
    return centred_on_ones(A.T @ A, weights=0.5)


def run(problem: wl.WLCP, theta: float, backend: str = "pc_short_step") -> wl.Result:
    return wl.solve(problem, backend, theta=theta, x0=np.ones(problem.n), tol=TOL)


def count(result: wl.Result, published: int | None = None) -> str:
    ours = str(result.iterations if result.status == "solved" else result.status)
    return ours if published is None else f"{ours} ({published})"


def pc_count(problem: wl.WLCP) -> str:
    return count(wl.solve(problem, tol=TOL))


def print_row(*cells: object) -> None:
    print("".join(f"{cell:>13}" for cell in cells), flush=True)


def print_table_1(orders: list[int]) -> Runs:
    print("\nTable 1: Example 2, theta = 0.05")
    print_row("n", "short step", "gap", "delta", "pc")
    runs = {}
    for n in orders:
        problem = example_2(n)
        runs[n] = result = run(problem, 0.05)
        last = result.history[-1]
        gap, delta = f"{last.gap:.2e}", f"{last.delta:.2e}"
        print_row(n, count(result, TABLE_1[n]), gap, delta, pc_count(problem))
    return runs


def print_table_2(orders: list[int]) -> Runs:
    print("\nTable 2: Example 3")
    print_row("n", *(f"theta {theta:.2f}" for theta in TABLE_2_THETAS), "pc")
    runs = {}
    for n in orders:
        problem = example_3(n)
        results = [run(problem, theta) for theta in TABLE_2_THETAS]
        print_row(n, *map(count, results, TABLE_2[n]), pc_count(problem))
        runs[n] = results[TABLE_2_THETAS.index(0.1)]
    return runs


def print_table_3(orders: list[int]) -> Runs:
    print("\nTable 3: Example 4. Full Newton stands in for the paper's Algorithm 2")
    print_row("", "short step", "full Newton", "full Newton")
    print_row("n", "theta 0.10", "theta 0.10", "theta 0.20", "pc")
    runs = {}
    for n in orders:
        problem = example_4(n)
        runs[n] = run(problem, 0.1)
        published = map(count, (runs[n], run(problem, 0.1, "full_newton")), TABLE_3[n])
        print_row(n, *published, count(run(problem, 0.2, "full_newton")), pc_count(problem))
    return runs


def draw(path: Path, title: str, runs: Runs, with_delta: bool) -> None:
    from matplotlib.figure import Figure

    panels = {"gap": "gap ‖xs − w‖"} | ({"delta": "proximity δ"} if with_delta else {})
    figure = Figure(figsize=(5.5 * len(panels), 4), layout="constrained")
    figure.suptitle(title)
    for position, (field, label) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), position, xlabel="iteration", ylabel=label)
        for n, result in runs.items():
            values = [getattr(entry, field) for entry in result.history]
            axes.semilogy(range(1, len(values) + 1), values, label=f"n = {n}")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"only orders up to {QUICK_ORDER}")
    parser.add_argument("--output", type=Path, help="the folder for the figures (needs matplotlib)")
    arguments = parser.parse_args()

    def orders(table: dict[int, Any]) -> list[int]:
        return [n for n in table if n <= QUICK_ORDER or not arguments.quick]

    print(f"Iterations to reach a gap of {TOL:g}. The paper's counts are in brackets.")
    first = run(example_1(), 0.1)
    print("\nExample 1, theta = 0.1")
    print_row("n", "short step", "pc")
    print_row(4, count(first, EXAMPLE_1), pc_count(example_1()))
    print(f"x = {first.x.round(4)}, s = {first.s.round(4)}")
    figures = [
        (0.1, {4: first}),
        (0.05, print_table_1(orders(TABLE_1))),
        (0.1, print_table_2(orders(TABLE_2))),
        (0.1, print_table_3(orders(TABLE_3))),
    ]
    if arguments.output is None:
        print("\nPass --output FOLDER to draw Figures 1 to 4.")
        return
    arguments.output.mkdir(parents=True, exist_ok=True)
    for number, (theta, runs) in enumerate(figures, start=1):
        title = f"Figure {number}: Example {number}, θ = {theta}"
        draw(arguments.output / f"figure_{number}.png", title, runs, with_delta=number <= 2)
    print(f"\nFigures 1 to 4 are in {arguments.output}.")


if __name__ == "__main__":
    main()
