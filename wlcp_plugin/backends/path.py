"""One long predictor-corrector step along the weighted path, from any positive point.

Each finite bound is a pair (y, z): y stands for the distance of x from the bound and z for the
bound's share of the slack. Neither needs to be true of x until the end.
"""

from dataclasses import dataclass

import numpy as np

from wlcp_plugin.backends.workspace import Workspace
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.linalg.matrices import dot

import os

P = lambda k, v: float(os.environ.get(k, v))
_REGULARIZATION = P("REG", 1e-10)
_MOST_CORRECTORS = int(P("COR", 2))


@dataclass(slots=True)
class Direction:
    x: Vector
    y: Vector
    z: Vector
    reach: float
    """The longest step that keeps y and z positive."""


class Path:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._problem = problem = work.problem
        self._held = problem.fixed if problem.fixed.any() else None
        lower = np.flatnonzero(np.isfinite(problem.lower) & ~problem.fixed)
        upper = np.flatnonzero(np.isfinite(problem.upper) & ~problem.fixed)
        self._rows = np.concatenate([lower, upper])
        self._n_lower = len(lower)
        self._standard = len(lower) == problem.n and not len(upper)
        self._signs = np.concatenate([np.ones(len(lower)), -np.ones(len(upper))])
        self._bounds = np.concatenate([problem.lower[lower], -problem.upper[upper]])
        self._weights = problem.weights[self._rows]
        self._any_weights = self._weights.any()
        self.n_pairs = len(self._rows)

    def _to_pairs(self, x: Vector) -> Vector:
        return x if self._standard else self._signs * x.take(self._rows)

    def _to_rows(self, values: Vector, signed: bool = True) -> Vector:
        if self._standard:
            return values
        return np.bincount(self._rows, self._signs * values if signed else values, self._problem.n)

    def start(self, damping: float = 1.0) -> None:
        """Start from a least-squares point, shifted inside the bounds."""
        problem, system = self._problem, self._work.system
        nearest = problem.clip(np.zeros(problem.n))
        system.factor(np.where(problem.free, 0.0, damping), 1e-8, self._held)
        self.x = nearest + system.solve(-problem.slack(nearest), 1e-6)
        y = self._to_pairs(self.x) - self._bounds
        z = self._to_pairs(problem.slack(self.x))
        moved = np.abs(self._to_pairs(self.x - nearest))
        typical = max(np.sqrt(np.mean(np.square(moved))), 1e-4)
        y_shift = max(-1.5 * y.min(), typical)
        z_shift = y_shift * damping
        self.y = y + y_shift
        self.z = np.maximum(z, 0.0) + z_shift
        # A distant bound starts with a small multiplier, or its product would dwarf the others.
        ceiling = 10 * (y_shift + moved) * self.z
        self.z = np.minimum(self.z, ceiling / self.y)
        shortfall = np.sqrt(np.maximum(self._weights / (self.y * self.z), 1.0))
        self.y *= shortfall
        self.z *= shortfall
        self.first_gap = self.gap = max(self._gap(self.y * self.z), 1e-300)
        self.infeasibility = 1.0

    def _gap(self, products: Vector) -> float:
        return float((np.abs(products - self._weights) if self._any_weights else products).mean())

    def advance(self) -> float:
        """Take one step and return its length."""
        y, z, problem = self.y, self.z, self._problem
        self._ratio = z / y
        self._work.system.factor(self._to_rows(self._ratio, False), _REGULARIZATION, self._held)
        products = y * z
        slack_error = problem.slack(self.x) - self._to_rows(z)
        distance_error = self._to_pairs(self.x) - self._bounds - y

        predictor = self._direction(self._weights - products, slack_error, distance_error, 1e-4)
        self._vanishing = predictor.y * self._ratio < predictor.z
        step = min(1.0, predictor.reach)
        predicted = self._gap((y + step * predictor.y) * (z + step * predictor.z))
        centring = min(1.0, predicted / max(self.gap, 1e-300)) ** 3
        target = np.maximum(self._weights, centring * self.gap)

        curvature = predictor.y * predictor.z
        if step < 0.1:
            curvature *= step
        change = target - products - curvature
        direction = self._direction(change, slack_error, distance_error, 1e-10)
        for _ in range(_MOST_CORRECTORS):
            if direction.reach > 0.8:
                break
            trial = min(1.0, 1.5 * direction.reach + 0.2)
            reached = (y + trial * direction.y) * (z + trial * direction.z)
            pull = np.maximum(np.clip(reached, 0.1 * target, 10 * target) - reached, -10 * target)
            better = self._direction(change + pull, slack_error, distance_error, 1e-10)
            if better.reach < 1.05 * direction.reach:
                break
            direction, change = better, change + pull

        step = min(1.0, direction.reach * max(0.99, 1 - max(centring, 1e-4)))
        self.last_move = direction.x
        self.x = self.x + step * direction.x
        self.y, self.z = y + step * direction.y, z + step * direction.z
        self.gap = self._gap(self.y * self.z)
        self.infeasibility *= 1 - step
        return step

    def _direction(
        self, change: Vector, slack_error: Vector, distance_error: Vector, accuracy: float
    ) -> Direction:
        """The Newton direction that removes both errors and changes the products by `change`."""
        pushed = change / self.y
        rhs = self._to_rows(pushed - self._ratio * distance_error) - slack_error
        dx = self._work.system.solve(rhs, accuracy)
        dy = self._to_pairs(dx) + distance_error
        dz = pushed - self._ratio * dy
        fastest = -min((dy / self.y).min(), (dz / self.z).min())
        return Direction(dx, dy, dz, 1.0 / fastest if fastest > 1e-300 else np.inf)

    def guess(self) -> tuple[Mask, Mask]:
        """The variables that seem bound for their lower and upper bounds.

        These are the pairs whose y the predictor shrank faster than their z, in any units.
        """
        at_lower, at_upper = np.zeros((2, self._problem.n), dtype=bool)
        at_lower[self._rows[: self._n_lower]] = self._vanishing[: self._n_lower]
        at_upper[self._rows[self._n_lower :]] = self._vanishing[self._n_lower :]
        return at_lower, at_upper
