"""Starts for the search, which are spread over the variables' ranges and around what is known."""

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.signs import implied_bounds

# A start is scattered by factors of up to exp(±spread). These take turns, the near ones first.
_NEAR_SPREADS = (0.3, 1.0, 2.0, 3.0)
_FAR_SPREADS = (7.0, 16.0)
# In one start in three, half of the variables are at their bounds.
_SHARES_AT_BOUNDS = (0.0, 0.0, 0.5)
# In every other start, half of the variables that may change their sign do so.
_SHARES_OF_SIGN_CHANGES = (0.0, 0.5)
# A value below this share of the variable's size says nothing about its scale.
_NEGLIGIBLE = 1e-6
# A variable with two bounds is drawn from a range this much wider, and so is often on a bound.
_OVERHANG = 0.1
# Bounds further apart than so many times a variable's size are taken for guards, not for its range.
_GUARD_RATIO = 1e3


class Starts:
    """A seeded sequence of starts, without multipliers."""

    def __init__(self, formulation: Formulation) -> None:
        model = formulation.model
        n = formulation.source.n
        bounds = implied_bounds(model.variables, model.pairs, model.constraints)
        self._lower, self._upper = (bound[:n] for bound in bounds)
        given = formulation.initial_point()
        given = model.guess()[:n] if given is None else given
        self.given = np.clip(given, self._lower, self._upper)
        widths = self._upper - self._lower
        sizes = np.where(self.given != 0, np.abs(self.given), 1.0)
        self.sizes = np.where(widths > 0, np.minimum(sizes, widths), sizes)
        """The size of each variable's initial value, or 1 for a zero, but at most its range."""
        self._has_range = np.isfinite(widths)
        self._has_guards = widths > _GUARD_RATIO * self.sizes
        self.count = 0
        """How many starts have been drawn."""
        self._rng = np.random.default_rng(0)

    def next(self, known: list[Vector], may_be_far: bool) -> Vector:
        """Draw a start, given the solutions so far."""
        rng = self._rng
        known = [z[: len(self.given)] for z in known]
        spreads = _NEAR_SPREADS + _FAR_SPREADS if may_be_far else _NEAR_SPREADS
        spread = spreads[self.count % len(spreads)]
        self.count += 1
        kind = rng.integers(4)
        if kind == 0 and len(known) > 1:
            # An unstable equilibrium tends to lie between two stable ones.
            first, second = (known[k] for k in rng.choice(len(known), 2, replace=False))
            x = first + rng.uniform(-0.5, 1.5) * (second - first)
        elif kind == 1 and known:
            x = self._scattered(known[rng.integers(len(known))], spread)
        else:
            x = self._scattered(self.given, spread)
        return np.clip(x, self._lower, self._upper)

    def _scattered(self, centre: Vector, spread: float) -> Vector:
        """Multiply each variable's distance from zero, or from its bound if that is nearer."""
        rng = self._rng
        n = len(centre)
        lower = self._lower
        upper = self._upper
        origin = np.clip(0.0, lower, upper)
        offsets = centre - origin
        is_unset = np.abs(offsets) <= _NEGLIGIBLE * self.sizes
        offsets = np.where(is_unset, np.where(origin < upper, self.sizes, -self.sizes), offsets)
        offsets *= np.exp(spread * rng.uniform(-1, 1, n))
        is_signed = (lower < origin) & (origin < upper)
        offsets[is_signed & (rng.random(n) < rng.choice(_SHARES_OF_SIGN_CHANGES))] *= -1
        offsets[~is_signed & (rng.random(n) < rng.choice(_SHARES_AT_BOUNDS))] = 0.0
        x = origin + offsets

        # A variable with two bounds is drawn from between them, but seldom if they are guards.
        drawn = np.flatnonzero(self._has_range & (~self._has_guards | (spread == _FAR_SPREADS[0])))
        shares = rng.uniform(-_OVERHANG, 1 + _OVERHANG, len(drawn))
        x[drawn] = lower[drawn] + shares * (upper - lower)[drawn]
        return x
