"""A minimisation's limits as bounds and as rows with multipliers, and its duals from those."""

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.model.records import Constraints


class Multipliers:
    """Splits constraints into bounds on single variables, and rows that each get a multiplier.

    A row is >= 0 or == 0. The constraints, `limits`, end with the n variables' declared bounds.
    With n = 0, every constraint becomes a row. So do those that are numbered in `as_rows`.
    """

    def __init__(self, limits: Constraints, n: int, as_rows: Indices | None = None) -> None:
        self.limits = limits
        variable, self._coefficient = limits.body.bare()
        if as_rows is not None:
            variable[as_rows] = -1
        lower, upper = limits.body.bounds(limits.lower, limits.upper)
        bare = np.flatnonzero((variable >= 0) & (variable < n))
        self.lower_source = _tightest(bare, variable, -lower, n)
        self.upper_source = _tightest(bare, variable, upper, n)
        self.lower = lower[self.lower_source]
        self.upper = upper[self.upper_source]
        # Crossed bounds stay constraints, so that the solver can prove the conflict.
        crossed = self.lower > self.upper
        self.lower[crossed] = -np.inf
        self.upper[crossed] = np.inf
        general = np.ones(len(variable), dtype=bool)
        general[bare] = crossed[variable[bare]]

        self.is_bound = ~general
        from_below = np.flatnonzero(general & np.isfinite(limits.lower))
        from_above = np.flatnonzero(general & np.isfinite(limits.upper) & ~limits.is_equation)
        self.sources = np.concatenate([from_below, from_above])
        """The limit that each row comes from."""
        self.signs = np.concatenate([np.ones(len(from_below)), -np.ones(len(from_above))])
        """1 for a lower limit or an equation, and -1 for an upper limit."""
        limit = np.concatenate([limits.lower[from_below], limits.upper[from_above]])
        self.rows = limits.body[self.sources].minus(limit).times(self.signs)
        self.sign_bounds = np.where(limits.is_equation[self.sources], -np.inf, 0.0)
        """The multipliers' lower bounds: 0, or -inf for an equation."""

    def __len__(self) -> int:
        return len(self.sources)

    def has_same_form(self, other: "Multipliers") -> bool:
        """Whether the same limits have rows, and the same bounds are finite or equal."""
        return self._form() == other._form()

    def _form(self) -> list[bytes]:
        bounds = np.isfinite(self.lower), np.isfinite(self.upper), self.lower == self.upper
        rows = self.is_bound, self.sources, self.signs, self.sign_bounds
        return [array.tobytes() for array in (*bounds, *rows)]

    def from_duals(self, duals: Vector | None) -> Vector:
        """Map duals to the rows' multipliers, clipped to their signs.

        `duals` are those of the first limits, as in a `Solution`. The rest count as zero.
        """
        known = np.zeros(len(self.limits.body))
        if duals is not None:
            known[: len(duals)] = duals
        return np.maximum(self.signs * known[self.sources], self.sign_bounds)

    def duals(
        self, multipliers: Vector, gradient: Vector, x: Vector | None, noise: Vector | float = 0.0
    ) -> list[Vector]:
        """Map the multipliers to the duals of the constraints, and those of the declared bounds.

        Each variable's reduced `gradient` goes to the nearer of its limits, unless x is off its
        bounds and the gradient within `noise`. A Farkas proof has no x, and may use either.
        """
        duals = np.zeros(len(self.limits.body))
        nearer = np.zeros(len(gradient))
        if x is not None:
            above = x - self.lower
            below = self.upper - x
            nearer = 1.0 * (above > below) - (above < below)
            is_noise = (above > 0) & (below > 0) & (np.abs(gradient) <= noise)
            gradient = np.where(is_noise, 0.0, gradient)
        for source, active in (
            (self.lower_source, (gradient > 0) & np.isfinite(self.lower) & (nearer <= 0)),
            (self.upper_source, (gradient < 0) & np.isfinite(self.upper) & (nearer >= 0)),
        ):
            duals[source[active]] = gradient[active] / self._coefficient[source[active]]
        np.add.at(duals, self.sources, self.signs * multipliers[: len(self)])
        count = len(duals) - len(gradient)
        return [duals[:count] + 0.0, duals[count:] + 0.0]


def _tightest(rows: Indices, variable: Indices, limit: Vector, n: int) -> Indices:
    """For each variable, the first of its rows with the least limit. Every variable has a row."""
    least = np.full(n, np.inf)
    source = np.full(n, len(variable))
    np.minimum.at(least, variable[rows], limit[rows])
    rows = rows[limit[rows] == least[variable[rows]]]
    np.minimum.at(source, variable[rows], rows)
    return source
