"""Mehrotra's predictor-corrector method with Gondzio's corrections, on the weighted path.

Each finite bound is a pair (y, z) > 0: y stands for the distance of x from the bound and z for its
multiplier. With E holding ±1 for each lower or upper bound b, the path solves

    Mx + q = E'z,    Ex - b = y,    y * z = max(weight, μ)

as the gap μ falls to zero, so each product settles on its weight as μ passes it. The two linear
equations need not hold until the end. Newton's system reduces to M + E' diag(z / y) E.
"""

import math
from dataclasses import dataclass

import numpy as np

from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.scaling import one_sided_entries
from wlcp_plugin.backends.pc.workspace import Workspace
from wlcp_plugin.core.arrays import Mask, Vector, largest
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.matrices import as_slice, dot, largest_size, multiply, smallest


@dataclass(slots=True)
class _Direction:
    """A Newton direction."""

    x: Vector
    y: Vector
    z: Vector
    max_step: float
    """The longest step that keeps y and z positive."""


class Path:
    """The primal-dual iterate (x, y, z). One of the `start` methods must come first."""

    x: Vector
    move: Vector
    """The direction of the last step."""
    infeasibility: float
    """The share of the start's linear errors that remains."""
    holds_until = math.inf
    """Above this relative gap, steps leave the infeasibility as it is."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._system = work.system
        problem = work.problem
        self._problem = problem
        fixed = problem.fixed
        has_lower = problem.lower > -np.inf
        has_upper = problem.upper < np.inf
        self._fixed = fixed if np.count_nonzero(fixed) else None
        self._unbounded = ~(has_lower | has_upper)
        lower = (has_lower & ~fixed).nonzero()[0]
        upper = (has_upper & ~fixed).nonzero()[0]
        self._rows = np.concatenate([lower, upper])
        self._lower = as_slice(lower)
        self._upper = as_slice(upper)
        self._n_lower = len(lower)
        self._n_bounds = len(self._rows)
        self._standard = len(lower) == problem.n and not len(upper)
        self._is_weighted = problem.weighted.size > 0
        self._signs = np.concatenate([np.ones(len(lower)), -np.ones(len(upper))])
        self._bounds = np.concatenate([problem.lower[lower], -problem.upper[upper]])
        self._weights = problem.weights[self._rows]
        self._regularization = settings.PATH_MAX_REGULARIZATION
        self._vanishing = np.zeros(len(self._rows), dtype=bool)
        self.n_pairs = len(self._rows)

    def start_cold(self, cautious: bool) -> None:
        """Start from the solution of (M + D) x = -q, shifted inside the bounds as Mehrotra does.

        D is 1 for a bounded variable. In a `cautious` start it makes the system diagonally
        dominant, which keeps x near the bounds.
        """
        problem = self._problem
        damping = np.where(self._unbounded, 0.0, 1.0)
        if cautious:
            row_sums = multiply(problem.magnitudes, np.ones(problem.n))
            damping *= 1.0 + settings.CAUTIOUS_DOMINANCE * row_sums
        self._system.factor(damping, settings.COLD_REGULARIZATION, self._fixed)
        slack = problem.slack(problem.nearest)
        slack[problem.strongly_active(settings.MAX_START_SLACK)] = 0.0
        move = self._system.solve(-slack, settings.COLD_TOLERANCE)
        x = problem.nearest + move
        moves = self._to_pairs(move)
        spread = math.sqrt(dot(moves, moves) / self.n_pairs)
        violation = largest(self._bounds - self._to_pairs(x))
        shift = max(settings.COLD_SHIFT_FACTOR * violation, spread, settings.MIN_SHIFT)
        self._start(x, shift, shift * damping.take(self._rows))

    def start_warm(self, x: Vector) -> None:
        """Start near x, as far inside the bounds as its natural residual is large."""
        problem = self._problem
        error = largest_size(x - problem.clip(x - problem.slack(x)))
        shift = max(error, settings.MIN_SHIFT)
        self._start(x, shift, shift)

    def start_wider(self) -> None:
        """Start again, so far from the bounds that the last direction would have had room."""
        wanted = self._last_direction
        y_room = max(largest_size(self.x - self._problem.nearest), largest_size(wanted.y), 1.0)
        z_room = max(largest_size(wanted.z), 1.0)
        self._start(self.x, settings.WIDENING * y_room, settings.WIDENING * z_room)

    def _start(self, x: Vector, y_shift: float, z_shift: float | Vector) -> None:
        """Start with y and z at these shifts from the distances and slacks at x."""
        y = self._to_pairs(x) - self._bounds + y_shift
        y = np.maximum(y, y_shift / settings.MAX_SHIFT_RATIO)
        if self._work.is_nonlinear:
            x = self._inside(x, y_shift)
            y = self._to_pairs(x) - self._bounds
        z = np.maximum(self._to_pairs(self._problem.slack(x)), 0.0) + z_shift
        # A distant bound starts with a small multiplier, or its product would dwarf the others.
        moved = np.abs(self._to_pairs(x - self._problem.nearest))
        z *= np.minimum(1.0, settings.MAX_START_DISTANCE_RATIO * (y_shift + moved) / y)
        # Likewise, a huge slack starts its variable close to the bound.
        shrinkage = np.minimum(1.0, settings.MAX_START_SLACK * z_shift / z)
        y *= shrinkage
        # Each product must start at its weight or above, so it is multiplied by growth².
        growth = np.sqrt(np.maximum(self._weights / (y * z), 1.0))
        if self._work.is_nonlinear:
            # The function is evaluated at x, whose distances y must not outgrow. So only z grows.
            self.y = y
            self.z = z * growth**2
        else:
            is_tiny = shrinkage < settings.MIN_START_SHRINKAGE
            x = x.copy()
            x[self._rows[is_tiny]] = (self._signs * (self._bounds + y))[is_tiny]
            self.y = y * growth
            self.z = z * growth
        self.x = x
        self.gap = self._measure_gap(self.y * self.z)
        self._first_gap = max(self.gap, dot(self.y, self.z) / self.n_pairs)
        self.infeasibility = 1.0

    def _inside(self, x: Vector, shift: float) -> Vector:
        """Move x inside its bounds, where alone a nonlinear problem has a value."""
        problem = self._problem
        widths = problem.upper - problem.lower
        room = np.minimum(shift, settings.MAX_SHIFT_IN_BOX * widths)
        inside = np.clip(x, problem.lower + room, problem.upper - room)
        self._work.linearize_at(inside)
        return inside

    @property
    def t(self) -> float:
        """The share of the start's gap that remains."""
        return self.gap / self._first_gap

    def advance(self) -> float:
        """Take one step, and return its length."""
        y = self.y
        z = self.z
        products = y * z
        self._linearize()

        # 1. The predictor aims at the solution. If it would cut the gap by r, the centring is r³.
        self._repair = 1.0
        predictor = self._direction(self._weights - products, refine=False)
        self._vanishing = predictor.y * self._ratio < predictor.z
        step = min(1.0, predictor.max_step)
        predicted = self._measure_gap((y + step * predictor.y) * (z + step * predictor.z))
        centring = min(1.0, predicted / max(self.gap, TINY)) ** 3

        # 2. The corrector aims at the path, with Mehrotra's second-order term.
        target = np.maximum(self._weights, centring * self.gap)
        self._repair = self._share_to_repair(centring)
        trust = step if step < settings.PATH_SHORT_STEP else 1.0
        second_order = predictor.y * predictor.z * trust
        direction = self._corrector(target - products - second_order, target)
        step = self._step_along(direction, centring)

        # 3. If a product far below its target blocks that step, try a more modest target.
        if step < settings.PATH_SHORT_STEP:
            modest = np.maximum(self._weights, 0.5 * self.gap)
            modest = np.minimum(modest, settings.PATH_PRODUCT_RANGE * products)
            safer = self._corrector(modest - products, modest)
            longer = self._step_along(safer, centring)
            if longer > step:
                direction = safer
                step = longer

        # 4. Move.
        step = self._work.safe_step(self.x, direction.x, step)
        self.move = direction.x
        self._last_direction = direction
        self.x = self.x + step * direction.x
        self.y = y + step * direction.y
        self.z = z + step * direction.z
        self.gap = self._measure_gap(self.y * self.z)
        self.infeasibility *= 1 - step * self._repair

        # 5. The regularisation must disturb the next step less than the errors that it removes.
        harmless = 1.0 / max(largest_size(direction.x / self._tolerance), TINY)
        harmless = max(harmless, settings.PATH_MIN_REGULARIZATION)
        self._regularization = min(harmless, settings.PATH_MAX_REGULARIZATION)
        return step

    def guess(self) -> tuple[Mask, Mask]:
        """Guess which variables are active at their lower and at their upper bounds.

        This is Tapia's indicator, which has no units: the predictor shrank y faster than z.
        """
        at_lower = self._problem.fixed.copy()
        at_upper = np.zeros(self._problem.n, dtype=bool)
        at_lower[self._lower] = self._vanishing[: self._n_lower]
        if self._n_bounds > self._n_lower:
            at_upper[self._upper] = self._vanishing[self._n_lower : self._n_bounds]
        return at_lower, at_upper

    def _share_to_repair(self, centring: float) -> float:
        """Choose the share of the infeasibility that a full step is to remove.

        If it vanished long before the gap, x would drift out along any ray of solutions. There
        y is the gap over a z that only the infeasibility keeps from zero, so x comes back along the
        ray if the gap falls while the infeasibility is held.
        """
        if self.t > self.holds_until:
            return 0.0
        kept = settings.PATH_MIN_INFEASIBILITY * centring * self.t
        kept /= max(self.infeasibility, TINY)
        return 1.0 - min(kept, settings.PATH_MAX_KEPT_INFEASIBILITY)

    def _linearize(self) -> None:
        """Factor Newton's matrix, and find the residuals of the two linear equations."""
        self._work.linearize_at(self.x)
        self._ratio = self.z / self.y
        diagonal = self._to_rows(self._signs * self._ratio)
        self._system.factor(diagonal, self._regularization, self._fixed)
        self._slack_error = self._problem.slack(self.x) - self._to_rows(self.z)
        if self._fixed is not None:
            self._slack_error[self._fixed] = 0.0
        self._distance_error = self._to_pairs(self.x) - self._bounds - self.y
        self._errors_in_rhs = self._to_rows(self._ratio * self._distance_error) + self._slack_error
        floor = settings.PATH_ERROR_PER_GAP * min(self.gap, 1.0) / (1.0 + largest_size(self.x))
        floor += settings.PATH_MIN_ERROR
        size = self._problem.size(self.x)
        error = max(largest_size(self._slack_error / size), floor)
        self._tolerance = settings.PATH_SOLVE_ACCURACY * error * size

    def _step_along(self, direction: _Direction, centring: float) -> float:
        """Choose the step length by a fraction-to-the-boundary rule."""
        margin = min(settings.PATH_MAX_MARGIN, max(centring, settings.PATH_MIN_MARGIN))
        margin += settings.PATH_SHORT_STEP_MARGIN * max(0.0, 1 - direction.max_step)
        step = min(1.0, direction.max_step * (1 - margin))
        if self.infeasibility < settings.PATH_MIN_INFEASIBILITY * self.t:
            # Only the gap is left to close, and steps that let it grow can cycle.
            for _ in range(settings.PATH_MAX_HALVINGS):
                products = (self.y + step * direction.y) * (self.z + step * direction.z)
                wanted = (1 - settings.PATH_SUFFICIENT_DECREASE * step) * self.gap
                if self._measure_gap(products) < wanted:
                    break
                step /= 2
        return step

    def _corrector(self, change: Vector, target: Vector) -> _Direction:
        """Solve for `change`, and add Gondzio's corrections while they lengthen the step."""
        direction = self._direction(change)
        for _ in range(settings.PATH_MAX_CORRECTIONS):
            if direction.max_step > settings.PATH_LONG_STEP:
                break
            lowest = (1 / settings.PATH_PRODUCT_RANGE) * target
            highest = settings.PATH_PRODUCT_RANGE * target
            trial = settings.PATH_TRIAL_FACTOR * direction.max_step + settings.PATH_TRIAL_INCREMENT
            trial = min(1.0, trial)
            reached = (self.y + trial * direction.y) * (self.z + trial * direction.z)
            projected = np.minimum(np.maximum(reached, lowest), highest)
            correction = np.maximum(projected - reached, -highest)
            better = self._direction(change + correction)
            if better.max_step < settings.PATH_MIN_CORRECTION_GAIN * direction.max_step:
                break
            direction = better
            change = change + correction
        return direction

    def _direction(self, change: Vector, refine: bool = True) -> _Direction:
        dx, dy, dz = self._newton(change, self._repair, refine)
        fastest = -min(smallest(dy / self.y), smallest(dz / self.z))
        return _Direction(dx, dy, dz, 1.0 / fastest if fastest > TINY else np.inf)

    def _newton(self, change: Vector, repair: float, refine: bool) -> tuple[Vector, Vector, Vector]:
        """Find the move that removes a share of both errors and adds `change` to the products."""
        change_in_z = change / self.y
        rhs = self._to_rows(change_in_z) - repair * self._errors_in_rhs
        dx = self._system.solve(rhs, self._tolerance) if refine else self._system.solve_roughly(rhs)
        dy = self._to_pairs(dx) + repair * self._distance_error
        return dx, dy, change_in_z - self._ratio * dy

    def _measure_gap(self, products: Vector) -> float:
        """Return μ, the mean distance of the products from their weights."""
        if self._is_weighted:
            products = np.abs(products - self._weights)
        return float(np.add.reduce(products)) / self.n_pairs

    def _to_pairs(self, x: Vector) -> Vector:
        """Return E @ x."""
        if self.n_pairs == self._n_lower:
            return x[self._lower]
        pairs = np.empty(self.n_pairs)
        pairs[: self._n_lower] = x[self._lower]
        pairs[self._n_bounds :] = 0.0
        np.negative(x[self._upper], out=pairs[self._n_lower : self._n_bounds])
        return pairs

    def _to_rows(self, values: Vector) -> Vector:
        """Return E' @ values."""
        if self._standard:
            return values
        sums = np.zeros(self._problem.n)
        sums[self._lower] = values[: self._n_lower]
        if self._n_bounds > self._n_lower:
            sums[self._upper] -= values[self._n_lower : self._n_bounds]
        return sums


def suits_homogeneous_model(work: Workspace) -> bool:
    """Whether the problem is linear and unweighted, and looks monotone."""
    problem = work.problem
    if work.is_nonlinear or problem.weighted.size or problem.M.diagonal().min() < 0:
        return False
    if problem.row_scales is None:
        # In a monotone matrix, M[i, j] + M[j, i] is zero if either has no diagonal entry. Only
        # bounded variables are tested, as an equation may stand in any free row.
        rows, columns = one_sided_entries(problem.magnitudes)
        is_bounded = ~(problem.free | problem.fixed)
        is_flat = problem.M.diagonal() == 0
        if (is_bounded[rows] & is_bounded[columns] & (is_flat[rows] | is_flat[columns])).any():
            return False
        # An unsymmetric matrix without a negative entry is a game's, and is not monotone.
        return bool(problem.M.min() < 0)
    # Within each independent part, signs alone must make the matrix symmetric.
    scales = np.abs(problem.row_scales)
    weighted_sums = multiply(problem.magnitudes, scales)
    sums = multiply(problem.magnitudes, np.ones(problem.n))
    return bool(np.allclose(weighted_sums / scales, sums))


class HomogeneousPath(Path):
    """Andersen and Ye's homogeneous model of a monotone problem, which needs no large start.

    It continues from the iterate of `path`. One more pair (τ, κ), the last, multiplies q and the
    bounds by τ, and takes up the gap. Every step ends by dividing the point by τ. If there is no
    solution, τ vanishes and x diverges along a certificate.

    τ borders Newton's matrix, and is eliminated at the cost of one more solve in each step.
    """

    def __init__(self, work: Workspace, path: Path) -> None:
        super().__init__(work)
        # To the plain path, τ is a distance of 1 that no variable changes.
        self._rows = np.append(self._rows, 0)
        self._signs = np.append(self._signs, 0.0)
        self._bounds = np.append(self._bounds, -1.0)
        self._weights = np.append(self._weights, 0.0)
        self._standard = False
        self.n_pairs = self.n_pairs + 1
        self.x = path.x
        self.y = np.append(path.y, 1.0)
        self.z = np.append(path.z, path.gap)
        self.gap = path.gap
        self._first_gap = path.gap
        self.infeasibility = 1.0

    def advance(self) -> float:
        step = super().advance()
        tau = self.y[-1]
        self.x = self.x / tau
        self.y = self.y / tau
        self.z = self.z / tau
        self.gap = self.gap / tau**2
        self._first_gap = self._first_gap / tau**2
        self.move = self.x - self._problem.nearest
        return step

    def _share_to_repair(self, centring: float) -> float:
        return max(1.0 - centring, settings.HOMOGENEOUS_MIN_REPAIR)

    def _linearize(self) -> None:
        super()._linearize()
        products = self.y * self.z
        # A change of τ scales the point, and this direction undoes what that does to the products.
        dx, dy, dz = super()._newton(-2 * products, 1.0, refine=True)
        self._per_tau = self.x + dx, self.y + dy, self.z + dz
        self._total = float(products.sum())
        self._pivot = self._total - self._coupling(dx, dz)

    def _newton(self, change: Vector, repair: float, refine: bool) -> tuple[Vector, Vector, Vector]:
        dx, dy, dz = super()._newton(change, repair, refine)
        tau = (repair * self._total + change.sum() + self._coupling(dx, dz)) / self._pivot
        x, y, z = self._per_tau
        return dx + tau * x, dy + tau * y, dz + tau * z

    def _coupling(self, dx: Vector, dz: Vector) -> float:
        return dot(dx, self._slack_error) + dot(dz, self._distance_error)
