"""What solving a market returns."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.result import Iteration, Status
from wlcp_plugin.markets.check import Assessment, Errors
from wlcp_plugin.markets.data import MarketData

# The rows printed of each table, so that a large market still fits a screen.
_MAX_ROWS = 10


class Equilibrium:
    """Prices and an allocation, in the kind of table that the valuations came in.

    Unless the status is `solved`, they are the best point seen and not an equilibrium.
    """

    def __init__(
        self,
        data: MarketData,
        point: Assessment,
        status: Status,
        message: str,
        history: tuple[Iteration, ...],
        solve_time: float,
    ) -> None:
        # Not the valuations, which a sweep would otherwise send back with every answer.
        self._labels = data.labels
        self._budgets = data.budgets
        self._supplies = data.supplies
        self._point = point
        self.status = status
        self.message = message
        self.errors: Errors = point.errors
        self.history = history
        """The iterations, over all rounds."""
        self.solve_time = solve_time
        """In seconds."""

    @cached_property
    def prices(self) -> Any:
        """The price of one unit of each good."""
        return self._labels.vector(self._point.prices, self._labels.goods, "price")

    @cached_property
    def allocation(self) -> Any:
        """The amount of each good (column) that each buyer (row) gets."""
        return self._labels.table(self._point.allocation)

    @cached_property
    def utilities(self) -> Any:
        """Each buyer's utility, which for a quasi-linear buyer includes the money kept."""
        return self._labels.vector(self._point.utilities, self._labels.buyers, "utility")

    @cached_property
    def spending(self) -> Any:
        """The money that each buyer spends."""
        return self._labels.vector(self._point.spending, self._labels.buyers, "spending")

    @property
    def residual(self) -> float:
        """The worst of the `errors`."""
        return self._point.residual

    @property
    def iterations(self) -> int:
        return len(self.history)

    def __repr__(self) -> str:
        n, m = self._point.allocation.shape
        return f"Equilibrium({self.status}, {n:,} buyers, {m:,} goods, error {self.residual:.1e})"

    def __str__(self) -> str:
        point = self._point
        errors = self.errors
        labels = self._labels
        sold = point.allocation.sum_by_good(point.allocation.values)
        by_good = {"price": point.prices, "sold": sold, "supply": self._supplies}
        by_buyer = {"utility": point.utilities, "spent": point.spending, "budget": self._budgets}
        tables = _table("good", labels.goods, by_good), _table("buyer", labels.buyers, by_buyer)
        verdict = (
            f"Errors: budgets {errors.budgets:.0e}, clearing {errors.clearing:.0e}, "
            f"optimality {errors.optimality:.0e}"
        )
        return "\n\n".join([f"Status: {self.status}. {self.message}", *tables, verdict])


def _table(owner: str, names: Sequence[Hashable], columns: dict[str, Vector]) -> str:
    shown = [str(name) for name in names[:_MAX_ROWS]]
    width = max(map(len, [owner, *shown]))
    lines = [owner.ljust(width) + "".join(f"{title:>13}" for title in columns)]
    for name, row in zip(shown, np.column_stack(list(columns.values())), strict=False):
        lines.append(name.ljust(width) + "".join(f"{value:13.6g}" for value in row))
    if len(names) > _MAX_ROWS:
        lines.append(f"... and {len(names) - _MAX_ROWS:,} more")
    return "\n".join(lines)
