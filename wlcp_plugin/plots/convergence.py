"""The history of a solve."""

from typing import TYPE_CHECKING, Any

import numpy as np

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.result import Result
from wlcp_plugin.markets.equilibrium import Equilibrium
from wlcp_plugin.plots import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = {"residual": "residual", "gap": "gap ‖xs − w‖", "t": "t", "delta": "proximity δ"}
_MOST_MARKERS = 40
# A logarithmic axis has no room for an exact zero.
_FLOOR = 1e-17


def plot_convergence(result: Result | Equilibrium, ax: Any = None) -> "Figure":
    """Draw the residual, the gap, t and δ by iteration, on `ax` or a new figure, and return it."""
    if not isinstance(result, Result | Equilibrium):
        raise ModelError(
            f"plot_convergence takes a Result or a market's equilibrium, not {result!r:.200}."
        )
    if ax is None:
        _, ax = pyplot().subplots(figsize=(7, 4.5), layout="constrained")
    count = len(result.history)
    for field, label in _CURVES.items():
        values = np.array([getattr(entry, field) for entry in result.history], dtype=float)
        if np.isfinite(values).any():
            marker = "." if count <= _MOST_MARKERS else ""
            ax.plot(np.arange(1, count + 1), np.maximum(values, _FLOOR), marker=marker, label=label)
    final = np.clip(result.residual, _FLOOR, 1e100)
    ax.plot(count, final, "k*", markersize=10, label=f"answer, {result.residual:.1e}")
    ax.set(
        yscale="log",
        xlim=(-0.5, 1.03 * count + 0.5),
        xlabel="iteration",
        title=f"Status: {result.status}, after {count:,} iteration{'' if count == 1 else 's'}",
    )
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.grid(alpha=0.3)
    ax.legend(loc="lower left")
    return ax.figure
