"""Whether a solution of a nonlinear model is isolated, and whether two lie on one continuum.

A singular Jacobian does not tell: x³ = 0 has one, and rounding hides that of (x - y)² = 0. So both
tests look for the other solutions themselves.
"""

import numpy as np

from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.model.residuals import violations

# Distances are shares of the variables' sizes, to which this share of their start's size is added.
_SIZE_FLOOR = 1e-2
# Rounding spreads a root of multiplicity 5 over this distance.
_BLUR = 2e-3
# A probe goes so far, and a continuum must be longer than the blur to be seen.
_PROBE_STEP = 0.03
_PROBES = 4
# Between two distinct solutions, some residual rises this many times above theirs, and rounding.
_RISE = 10.0
_ROUNDING = 1e-13
# No three solutions are likely to be spaced in these ratios.
_SHARES = (0.382, 0.707)
# A bisection fails if a part is longer than this share of the whole, as across a gap.
_MIN_PROGRESS = 0.9
# A curve is followed until a chord's midpoint is within this share of its length from the curve,
# and the share has fallen so much since the last bisection. It halves on a smooth curve, and doubles
# across a gap.
_NEARLY_STRAIGHT = 0.1
_STRAIGHTENING = 0.7
_MAX_BISECTIONS = 60


class Continua:
    """The tests for one model. Its points have multipliers, which are in no distance."""

    def __init__(self, solver: CandidateSolver, sizes: Vector) -> None:
        self._solver = solver
        self._model = solver.formulation.square
        self._floor = _SIZE_FLOOR * sizes
        self._n = len(sizes)

    def distances(self, z: Vector, others: Vector) -> Vector:
        """The largest relative difference of a variable, for one other point or for each row."""
        x = z[: self._n]
        others = others[..., : self._n]
        sizes = np.maximum(np.abs(x), np.abs(others)) + self._floor
        return np.max(np.abs(others - x) / sizes, axis=-1, initial=0.0)

    def are_same(self, first: Vector, second: Vector) -> bool:
        """Whether two solutions are one, within its error, or differ only in their multipliers."""
        distance = self.distances(first, second)
        return bool(distance <= _ROUNDING or distance <= _BLUR and self._is_flat(first, second))

    def is_isolated(self, z: Vector) -> bool:
        """Solve again from nearby points, and see whether that leads along a continuum.

        The first move is random. What a solve leaves of it lies along the continuum, if there is
        one, and is lengthened for a second solve.
        """
        rng = np.random.default_rng(0)
        sizes = np.abs(z)
        sizes[: self._n] += self._floor
        for probe in range(_PROBES):
            # Every other move is the opposite of the last, as z may be at the end of a continuum.
            move = -move if probe % 2 else _PROBE_STEP * sizes * rng.uniform(-1, 1, len(z))
            other = self._solution_near(z + move)
            distance = 0.0 if other is None else float(self.distances(z, other))
            if other is not None and _ROUNDING < distance <= _BLUR:
                other = self._solution_near(z + (other - z) * (_PROBE_STEP / distance))
            if other is not None and self.distances(z, other) > _BLUR and self.are_joined(z, other):
                return False
        return True

    def are_joined(self, first: Vector, second: Vector) -> bool:
        """Whether a path of solutions is found between two, by bisection."""
        chords = [(first, second, 0.0)]
        for _ in range(_MAX_BISECTIONS):
            start, end, last_bend = chords.pop()
            if not self._is_flat(start, end):
                middle = 0.5 * (start + end)
                found = self._solution_near(middle)
                if found is None:
                    return False
                length = self._length(start, end, middle)
                longer = max(self._length(point, found, middle) for point in (start, end))
                if not longer < _MIN_PROGRESS * length:
                    return False
                bend = self._length(middle, found, middle) / length
                is_straight = bend <= min(_NEARLY_STRAIGHT, _STRAIGHTENING * last_bend)
                if not (is_straight or self.distances(start, end) <= 0.1 * _BLUR):
                    chords += [(start, found, bend), (found, end, bend)]
            if not chords:
                return True
        return False

    def _length(self, start: Vector, end: Vector, scale: Vector) -> float:
        """The Euclidean distance, in the variables' sizes at one point."""
        sizes = np.abs(scale[: self._n]) + self._floor
        return float(np.linalg.norm((end - start)[: self._n] / sizes))

    def _is_flat(self, first: Vector, second: Vector) -> bool:
        """Whether the conditions hold between two solutions about as well as at them."""
        allowed = _RISE * np.maximum(self._residuals(first), self._residuals(second)) + _ROUNDING
        between = (first + share * (second - first) for share in _SHARES)
        return all((self._residuals(z) <= allowed).all() for z in between)

    def _residuals(self, z: Vector) -> Vector:
        return violations(self._model, self._model.extend(z)).residuals

    def _solution_near(self, z: Vector) -> Vector | None:
        solution = self._solver.solve_near(z)
        return solution.x if solution.is_solved else None
