"""An MCP in percentage changes, in which neither its rows nor its variables have units.

A nonlinear row s = P - N, whose positive terms sum to P, is read as log(P / N), which has the same
sign. A variable that stands under a logarithm, a root or a division moves by a factor. Products of
powers, of which economic models are made, are then linear.
"""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.backends.nonlinear import settings
from wlcp_plugin.backends.nonlinear.singularities import is_on_pole
from wlcp_plugin.backends.nonlinear.system import System
from wlcp_plugin.backends.nonlinear.units import Units, half_terms
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector, all_finite
from wlcp_plugin.linalg.matrices import largest_size, multiply, stored_values


class NewtonEquations(NamedTuple):
    """The equations' `values`, whose derivative in the step is

    diag(in_step) + diag(in_rows / row_sizes) @ jacobian @ diag(column_scales).
    """

    values: Vector
    in_step: Vector
    in_rows: Vector
    jacobian: Matrix
    row_sizes: Vector | float
    column_scales: Vector


class RelativeForm:
    """The Fischer-Burmeister equations in percentage changes from the point x.

    A step d takes a variable to c + (x - c)·exp(d), if c is its nearest singularity, and any
    other to x + d·unit.
    """

    def __init__(self, system: System, x: Vector, units: Units) -> None:
        self._system = system
        self.x = x
        self._units = units.at(x)
        self._scale_variables()
        self._scale_rows(units.signed)
        self._own_weights = None
        if system.has_weights:
            self._own_weights = system.weights / (self._sizes * self._units)
        self._latest_rows: tuple[Vector, Vector] | None = None

    def _scale_variables(self) -> None:
        x = self.x
        self.singularities = self._system.nearest_singularities(x)
        self._logarithmic = self.singularities.variables
        self.steps = self._units
        """The derivative of each variable in its step."""
        self._reach = self._units
        if self._logarithmic.size:
            at = self._logarithmic
            self._centres = self.singularities.centres[at]
            distances = x[at] - self._centres
            self._directions = np.sign(distances)
            self.steps = self._units.copy()
            self.steps[at] = np.abs(distances)
            is_pole = self.singularities.is_pole
            self._reach = np.where(is_pole, np.minimum(self.steps, self._units), self._units)

    def _scale_rows(self, signed: Mask | None) -> None:
        system = self._system
        magnitudes = system.magnitudes(self.x)
        least = settings.RELATIVE_MIN_SIZE * multiply(magnitudes, self._reach)
        sizes = np.maximum(half_terms(system, self.x), least)
        if signed is not None:
            signed_terms = multiply(magnitudes, self._reach * signed)
            sizes = np.maximum(sizes, 0.5 * signed_terms)
        self._sizes = np.where(sizes > 0.0, sizes, 1.0)
        self._is_ratio = None
        if system.structure.sides is None:
            return
        sides = system.sides(self.x)
        smaller = np.minimum(sides[0], sides[1])
        self._tangent_below = settings.RELATIVE_TANGENT_SHARE * smaller
        is_ratio = (self._tangent_below > 0.0) & (np.maximum(sides[0], sides[1]) >= self._sizes)
        is_ratio &= system.structure.sides.is_nonlinear & system.is_unweighted
        if signed is not None:
            # The ratio has a kink where a term changes sides.
            is_ratio &= signed_terms <= settings.RELATIVE_MAX_SIGNED_SHARE * smaller
        if np.count_nonzero(is_ratio):
            self._is_ratio = is_ratio

    def shortened(self, step: Vector) -> Vector:
        """Cut the step of each variable that would change by too large a factor."""
        at = self._logarithmic
        longest = settings.RELATIVE_MAX_LOG_STEP
        if not at.size or largest_size(step[at]) <= longest:
            return step
        step = step.copy()
        step[at] = step[at].clip(-longest, longest)
        return step

    def length_in_units(self, step: Vector) -> float:
        """Return the largest change of a variable to first order, as a share of its unit."""
        return largest_size(step * self.steps / self._units if self._logarithmic.size else step)

    def vanishing(self, step: Vector) -> Indices:
        """Find the variables that the step, if linear, takes over halfway to their singularity."""
        at = self._logarithmic
        return at[self._directions * step[at] < -0.5] if at.size else at

    def is_short(self, step: Vector) -> bool:
        """Whether the step hardly changes any distance from a singularity other than zero.

        Such a distance may be far below the variable's size, and still needs its own digits.
        """
        at = self._logarithmic
        if not at.size:
            return True
        changes = np.abs(step[at[self._centres != 0.0]])
        return not np.count_nonzero(changes > settings.RELATIVE_SHORT_STEP)

    def moved(self, step: Vector, origin: Vector | None = None) -> Vector:
        """Return the point that a step from x or another `origin` leads to, whatever the bounds."""
        origin = self.x if origin is None else origin
        moves = self.steps * step
        if self._logarithmic.size:
            at = self._logarithmic
            # Unlike c + (x - c)·exp(d), this keeps the digits of a short step.
            moves[at] = (origin[at] - self._centres) * np.expm1(self._directions * step[at])
        return origin + moves

    def moved_by_factors(self, step: Vector) -> Vector:
        """Move as `moved` does to first order, but every positive variable by a factor.

        That arc keeps a product such as a price times a multiplier, which a straight line leaves.
        """
        x = self.x
        moved = self.moved(step)
        is_positive = (self._system.floor == 0.0) & (x > 0.0)
        is_positive[self._logarithmic] = False
        longest = settings.RELATIVE_MAX_LOG_STEP
        shares = np.minimum(np.maximum((moved - x) / x, -longest), longest)
        return np.where(is_positive, x * np.exp(shares), moved)

    def weights(self, smoothing: float) -> Vector:
        """Return the products at which the pairs aim: their own weights, or else `smoothing`."""
        weights = np.zeros(len(self.x)) + smoothing
        if self._logarithmic.size:
            # Smoothing would ask a variable that has nearly vanished to grow by a huge factor.
            weights[self._logarithmic] = 0.0
        if self._own_weights is None:
            return weights
        return np.where(self._own_weights > 0.0, self._own_weights, weights)

    def errors(self, y: Vector) -> Vector:
        """Evaluate the equations at y, without smoothing."""
        return self.equations(y, self._own_weights)

    def equations(self, y: Vector, weights: Vector | None) -> Vector:
        """Evaluate the smoothed equations at y."""
        return self._system.fischer_burmeister.values(y, self._units, self.rows(y), weights)

    def linearized(self, weights: Vector) -> NewtonEquations:
        """Return the smoothed equations at x, and their derivative in the step."""
        system = self._system
        x = self.x
        equations = system.fischer_burmeister
        values, in_x, in_rows = equations.linearized(x, self._units, self.rows(x), weights)
        if self._logarithmic.size:
            in_x *= self.steps / self._units
        if self._is_ratio is not None:
            sides = system.structure.sides
            assert sides is not None
            differentiate = sides.dense_jacobian if system.is_dense else sides.jacobian
            factors = 1.0 / np.where(self._is_ratio, system.sides(x), self._sizes)
            jacobian = differentiate(x, factors[0], factors[1])
            if all_finite(stored_values(jacobian)):
                return NewtonEquations(values, in_x, in_rows, jacobian, 1.0, self.steps)
        jacobian = system.jacobian(x)
        return NewtonEquations(values, in_x, in_rows, jacobian, self._sizes, self.steps)

    def rows(self, y: Vector) -> Vector:
        """Return s at y, without its units."""
        if self._latest_rows is not None and self._latest_rows[0] is y:
            return self._latest_rows[1]
        rows = self._system.function(y) / self._sizes
        if self._is_ratio is not None:
            ratios = self._system.sides(y) / self._tangent_below
            logarithms = np.where(ratios > 1.0, np.log(ratios), ratios - 1.0)
            rows = np.where(self._is_ratio, logarithms[0] - logarithms[1], rows)
        self._latest_rows = y, rows
        return rows

    def on_active_bounds(self, y: Vector) -> Vector:
        """Put each variable of y on the bound that it is nearer to than its row is to zero.

        A singularity is left out, since s may be undefined there.
        """
        system = self._system
        rows = self.rows(y) * system.is_unweighted if system.has_weights else self.rows(y)
        above = (y - system.lower) / self._units
        below = (system.upper - y) / self._units
        exact = np.where(above < rows, system.lower, np.where(below < -rows, system.upper, y))
        if not self._logarithmic.size:
            return system.clip(exact)
        return np.where(is_on_pole(exact, self.singularities.centres), y, system.clip(exact))
