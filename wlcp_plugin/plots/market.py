"""A market's prices, above its allocation."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.result import Status
from wlcp_plugin.markets.equilibrium import Equilibrium
from wlcp_plugin.markets.pairs import Pairs
from wlcp_plugin.plots import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NUMBERS = 12
_MOST_NAMES = 30
_MOST_CELLS = 100
_LONGEST_NAME = 20
_LEAST_SHARE = 1e-6


def plot_market(equilibrium: Equilibrium) -> "Figure":
    """Draw the prices, and the share of each good that each buyer gets, and return the figure."""
    if not isinstance(equilibrium, Equilibrium):
        raise ModelError(
            f"plot_market takes what FisherMarket.solve() returns, not {equilibrium!r:.200}."
        )
    labels, prices = equilibrium._labels, equilibrium._point.prices
    amounts, supplies = equilibrium._point.allocation, equilibrium._supplies
    shares = amounts.values / np.where(supplies > 0, supplies, np.inf)[amounts.goods]
    held = amounts.with_values(shares).select(shares > _LEAST_SHARE)
    buyers, goods = _orders(held, prices)

    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, figsize=(8, 8), height_ratios=(1, 2.2), layout="constrained"
    )
    n, m = held.shape
    verdict = "" if equilibrium.status is Status.solved else f"NOT SOLVED ({equilibrium.status}): "
    figure.suptitle(f"{verdict}{n:,} buyers, {m:,} goods")
    _draw_prices(top, prices[goods])
    _draw_shares(bottom, held, buyers, goods)
    _name_ticks(bottom.yaxis, labels.buyers, buyers)
    if _name_ticks(bottom.xaxis, labels.goods, goods) > 60:
        bottom.tick_params(axis="x", labelrotation=90)
    bottom.set_xlabel("good" if m <= _MOST_NAMES else "goods, from the dearest to the cheapest")
    bottom.set_ylabel("buyer" if n <= _MOST_NAMES else "buyers, in the order of what they buy")
    return figure


def _orders(held: Pairs, prices: Vector) -> tuple[Indices, Indices]:
    """The user's order if every name can be shown, and otherwise one that brings out a pattern."""
    n, m = held.shape
    goods = np.arange(m) if m <= _MOST_NAMES else np.argsort(-prices, kind="stable")
    if n <= _MOST_NAMES:
        return np.arange(n), goods
    total = held.sum_by_buyer(held.values)
    moment = held.sum_by_buyer(held.values * np.argsort(goods)[held.goods])
    centre = np.divide(moment, total, out=np.full(n, np.inf), where=total > 0)
    return np.argsort(centre, kind="stable"), goods


def _draw_prices(ax: Any, prices: Vector) -> None:
    m = len(prices)
    if m > _MOST_NAMES:
        ax.stairs(prices, np.arange(m + 1) - 0.5, fill=True)
    else:
        bars = ax.bar(np.arange(m), prices)
        if m <= _MOST_NUMBERS:
            ax.bar_label(bars, fmt="%.3g")
    if prices.min() > 0 and prices.max() > 1e3 * prices.min():
        ax.set_yscale("log")
    ax.margins(y=0.15)
    ax.set_ylabel("price")


def _draw_shares(ax: Any, held: Pairs, buyers: Indices, goods: Indices) -> None:
    """Neighbours share a cell, showing their largest share, where each would get under a pixel."""
    n, m = held.shape
    cells = np.zeros((min(n, _MOST_CELLS), min(m, _MOST_CELLS)))
    rows = np.argsort(buyers)[held.buyers] * cells.shape[0] // n
    columns = np.argsort(goods)[held.goods] * cells.shape[1] // m
    np.maximum.at(cells, (rows, columns), held.values)
    largest = cells.max() or 1.0
    image = ax.imshow(
        np.ma.masked_equal(cells, 0.0),
        cmap="viridis_r",
        vmin=0.0,
        vmax=largest,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, m - 0.5, n - 0.5, -0.5),
    )
    merged = "" if cells.shape == held.shape else " (the largest in each cell)"
    ax.figure.colorbar(image, ax=ax, label=f"share of the good's supply{merged}")
    if max(n, m) <= _MOST_NUMBERS:
        for i, j in np.argwhere(cells):
            colour = "white" if cells[i, j] > 0.45 * largest else "black"
            ax.text(j, i, f"{cells[i, j]:.2g}", ha="center", va="center", color=colour)


def _name_ticks(axis: Any, names: Sequence[Hashable], order: Indices) -> int:
    """Name every position, or evenly spaced ones. Returns the width of the names side by side."""
    count = len(order) if len(order) <= _MOST_NAMES else _MOST_NUMBERS
    positions = np.linspace(0, len(order) - 1, count).round().astype(int)
    texts = [str(names[int(i)]) for i in order[positions]]
    texts = [t if len(t) <= _LONGEST_NAME else t[: _LONGEST_NAME - 1] + "…" for t in texts]
    axis.set_ticks(positions, texts, parse_math=False)
    return count * (max(map(len, texts)) + 1)
