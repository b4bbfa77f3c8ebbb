"""A market as plain arrays, in the user's units and order."""

from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.markets.labels import Labels
from wlcp_plugin.markets.pairs import Pairs


class Utility(StrEnum):
    """The family of the buyers' utility functions."""

    linear = "linear"
    quasilinear = "quasilinear"
    leontief = "leontief"
    ces = "ces"


@dataclass(frozen=True, eq=False)
class MarketData:
    """A market's checked data, in the user's units and order."""

    valuations: Pairs
    """The positive ones; `valuations.matrix()` is a `csr_array`."""
    budgets: Vector
    supplies: Vector
    utility: Utility
    labels: Labels
    elasticity: float | None = None
    """Of substitution, for CES utilities."""

    @cached_property
    def wanted(self) -> Mask:
        """The goods that some buyer with money values."""
        valuations = self.valuations
        return valuations.sum_by_good(valuations.of_buyers(self.budgets)) > 0
