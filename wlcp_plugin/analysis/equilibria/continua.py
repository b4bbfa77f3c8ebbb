"""Whether a solution of a nonlinear model is isolated, and whether two lie on one continuum.

A singular Jacobian does not tell: x³ = 0 has one, and rounding hides that of (x - y)² = 0. So both
tests look for the other solutions themselves.
"""

import numpy as np

from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.model.residuals import violations

# Distances are relative to a variable's value, plus this share of its size at the start.
_SIZE_FLOOR = 1e-2
# Rounding spreads a root of multiplicity 5 over the first distance, and one of multiplicity 3 over
# less than the second, which a continuum must exceed.
_BLUR = 2e-3
_SHORTEST_CONTINUUM = 5e-5
_PROBE_STEP = 0.03
_PROBES = 4
# Between two distinct solutions, some residual rises this many times above theirs, and rounding.
_RISE = 10.0
_ROUNDING = 1e-13
# A chord is cut at this share of its length. Three solutions are unlikely to be spaced so.
_CUT = 0.414
# A cut fails if one part is longer than this share of the chord, as it is across a gap.
_MIN_PROGRESS = 0.9
# A chord's bend is the distance from its cut to the solutions, as a share of its length. The chord
# follows them if that is negligible, or if it is small and has twice in a row shrunk to this share.
# On a smooth curve the bend shrinks with the chord, and across a gap it grows.
_NEGLIGIBLE_BEND = 1e-8
_SMALL_BEND = 0.1
_BEND_SHARE = 0.75
# A corner keeps its bend, and is passed once the chord is this short, less than any continuum.
_CORNER = 2e-5
# Distances overlook what happens next to zero, where the rays of prices without a numéraire all but
# meet. So a straight or short chord must also keep within this residual, at these shares of it.
_CHORD_RESIDUAL = 1e-6
_CHORD_SHARES = (1e-12, 1e-9, 1e-6, 1e-3, _CUT)
_MAX_CUTS = 100


class Continua:
    """The tests for one model. Its points have multipliers, which count in no distance."""

    def __init__(self, solver: CandidateSolver, sizes: Vector) -> None:
        self._solver = solver
        self._model = solver.formulation.square
        self._floor = _SIZE_FLOOR * sizes
        self._n = len(sizes)

    def distances(self, z: Vector, others: Matrix) -> Vector:
        """The largest relative difference of a variable, for one other point or for each row."""
        x = z[: self._n]
        others = others[..., : self._n]
        sizes = np.maximum(np.abs(x), np.abs(others)) + self._floor
        return np.max(np.abs(others - x) / sizes, axis=-1, initial=0.0)

    def are_same(self, first: Vector, second: Vector) -> bool:
        """Whether two solutions are one within its error, or differ only in their multipliers."""
        distance = self.distances(first, second)
        return bool(distance <= _ROUNDING or (distance <= _BLUR and self.is_flat(first, second)))

    def is_flat(self, first: Vector, second: Vector) -> bool:
        """Whether the conditions hold between two solutions about as well as at them."""
        allowed = self._at_ends(first, second) + _ROUNDING
        return bool((self._residuals(first + _CUT * (second - first)) <= allowed).all())

    def is_isolated(self, z: Vector) -> bool:
        """Project nearby points on the solutions, and see whether they land beside z."""
        rng = np.random.default_rng(0)
        sizes = np.abs(z)
        sizes[: self._n] += self._floor
        moves = _PROBE_STEP * sizes * rng.uniform(-1, 1, (_PROBES // 2, len(z)))
        # z may be at the end of a continuum, so each move is made both ways.
        return not any(self._leads_away(z, move) for move in (*moves, *-moves))

    def are_joined(self, first: Vector, second: Vector) -> bool:
        """Whether a path of solutions is found between two, by cutting their chord recursively."""
        chords = [(first, second, (0.0, 0.0))]
        for _ in range(_MAX_CUTS):
            start, end, (earlier, last) = chords.pop()
            if not (self.distances(start, end) <= _CORNER and self._holds_along(start, end)):
                cut = start + _CUT * (end - start)
                found = self._solver.projection(cut)
                if found is None:
                    return False
                sizes = np.abs(cut[: self._n]) + self._floor
                moves = np.array([end - start, found - start, end - found, found - cut])
                length, *parts, offset = np.linalg.norm(moves[:, : self._n] / sizes, axis=1)
                if not max(parts) < _MIN_PROGRESS * length:
                    return False
                bend = offset / length
                if bend <= _NEGLIGIBLE_BEND:
                    follows = self._holds_along(start, end)
                else:
                    is_shrinking = bend <= _BEND_SHARE * last <= _BEND_SHARE**2 * earlier
                    follows = is_shrinking and bend <= _SMALL_BEND
                if not follows:
                    chords += [(start, found, (last, bend)), (found, end, (last, bend))]
            if not chords:
                return True
        return False

    def _leads_away(self, z: Vector, move: Vector) -> bool:
        """What a projection leaves of a random move lies along the continuum, if there is one.

        Among many variables that is little, so it is lengthened and projected again.
        """
        other = self._solver.projection(z + move)
        if other is not None and _ROUNDING < self.distances(z, other) <= _BLUR:
            stretch = _PROBE_STEP / self.distances(z, other)
            other = self._solver.projection(z + stretch * (other - z))
        if other is None or self.distances(z, other) <= _SHORTEST_CONTINUUM:
            return False
        return self.are_joined(z, other)

    def _holds_along(self, start: Vector, end: Vector) -> bool:
        """Whether the residuals stay small on a chord, even right next to its ends."""
        allowed = self._at_ends(start, end) + _CHORD_RESIDUAL
        points = (
            a + share * (b - a) for a, b in ((start, end), (end, start)) for share in _CHORD_SHARES
        )
        return all((self._residuals(z) <= allowed).all() for z in points)

    def _at_ends(self, start: Vector, end: Vector) -> Vector:
        """The residuals that two solutions' own errors could explain."""
        return _RISE * np.maximum(self._residuals(start), self._residuals(end))

    def _residuals(self, z: Vector) -> Vector:
        return violations(self._model, self._model.extend(z)).residuals
