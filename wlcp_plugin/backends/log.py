"""The iteration log that `verbose=True` prints."""

from wlcp_plugin._version import __version__
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.result import Iteration, Result


def print_header(problem: WLCP, backend: str, tol: float) -> None:
    print(f"wlcp-plugin {__version__}: {problem}, backend {backend}, tol {tol:g}")
    print(f"iter {'residual':>9} {'gap':>9} {'t':>9} {'step':>6} {'seconds':>8}  method")


def print_iteration(entry: Iteration) -> None:
    t = "" if entry.t is None else f"{entry.t:.2e}"
    step = "" if entry.step is None else f"{entry.step:.3f}"
    print(
        f"{entry.iteration:4d} {entry.residual:9.2e} {entry.gap:9.2e} {t:>9} {step:>6} "
        f"{entry.time:8.3f}  {entry.method}",
        flush=True,
    )


def print_footer(result: Result) -> None:
    print(f"Status: {result.status}. {result.message}")
    if result.linear_solver:
        print(f"Linear algebra: {result.linear_solver}; factorizations: {result.factorizations}")
