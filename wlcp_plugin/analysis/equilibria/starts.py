"""Starts for the search, which are spread over the variables' ranges and around what is known."""

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.formulation.products import implied_bounds

# A start is scattered by factors of up to exp(±spread), with one of these spreads.
_SPREADS = (0.3, 1.0, 2.0, 4.0, 7.0)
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
        self._given = np.clip(model.guess()[:n] if given is None else given, self._lower, self._upper)
        widths = self._upper - self._lower
        self.sizes = np.where(self._given != 0, np.abs(self._given), 1.0)
        """The size of each variable's initial value, or 1 for a zero, but at most its range."""
        self.sizes = np.where(widths > 0, np.minimum(self.sizes, widths), self.sizes)
        self._is_range = widths <= _GUARD_RATIO * self.sizes
        self._has_range = np.isfinite(widths)
        self._rng = np.random.default_rng(0)

    def next(self, known: list[Vector]) -> Vector:
        """Draw a start, given the solutions so far."""
        rng = self._rng
        n = len(self._given)
        known = [z[:n] for z in known]
        # An unstable equilibrium tends to lie between two stable ones.
        if len(known) > 1 and rng.random() < 0.25:
            first, second = rng.choice(len(known), 2, replace=False)
            x = known[first] + rng.uniform(-0.5, 1.5) * (known[second] - known[first])
        else:
            is_around_known = known and rng.random() < 0.5
            x = self._scattered(known[rng.integers(len(known))] if is_around_known else self._given)
        return np.clip(x, self._lower, self._upper)

    def _scattered(self, centre: Vector) -> Vector:
        rng = self._rng
        n = len(centre)
        lower, upper = self._lower, self._upper
        factors = np.exp(rng.choice(_SPREADS) * rng.uniform(-1, 1, n))
        # A variable moves by a factor from zero, or from its bound if zero is not within its range.
        origin = np.clip(0.0, lower, upper)
        offsets = centre - origin
        inward = np.where(origin < upper, 1.0, -1.0)
        is_unset = np.abs(offsets) <= 1e-6 * self.sizes
        offsets = factors * np.where(is_unset, inward * self.sizes, offsets)
        may_flip = (lower < origin) & (origin < upper)
        offsets[may_flip & (rng.random(n) < rng.choice([0.0, 0.5]))] *= -1
        x = origin + offsets
        x = np.where(rng.random(n) < rng.choice([0.0, 0.0, 0.5]), np.where(may_flip, x, origin), x)
        is_uniform = self._is_range | self._has_range & (rng.random() < 0.2)
        shares = rng.uniform(-_OVERHANG, 1 + _OVERHANG, n)[is_uniform]
        x[is_uniform] = lower[is_uniform] + shares * (upper - lower)[is_uniform]
        return x
