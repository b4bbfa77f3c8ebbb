"""Complementary pivoting on a dense LCP: Lemke's method, and Lemke and Howson's for games.

The unknowns of w = Mz + q + cover · z[n] are numbered w, then z.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg.blas import dger

from wlcp_plugin.backends.pc import settings
from wlcp_plugin.core.arrays import Mask, Matrix, Vector, largest
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.core.tolerances import TINY
from wlcp_plugin.linalg.matrices import dot, largest_size


class _Tableau:
    """Each row gives one `basic` unknown: its last entry, less the others times the `nonbasic`."""

    def __init__(self, entries: Matrix, basic: list[int], nonbasic: list[int]) -> None:
        self._entries = np.array(entries, order="F")
        self.basic = basic.copy()
        self._nonbasic = nonbasic.copy()

    @property
    def values(self) -> Vector:
        return self._entries[:, -1]

    def pivot(self, entering: int, is_starting: bool) -> int | None:
        """Raise this unknown until another falls to zero, and return that one, or None on a ray."""
        place = self._nonbasic.index(entering)
        column = self._entries[:, place].copy()
        row = _leaving(column, self.values, is_starting)
        if row is None:
            return None
        self._entries[:, place] = 0.0
        self._entries[row, place] = 1.0
        pivot_row = self._entries[row] / column[row]
        self._entries = dger(-1.0, column, pivot_row, a=self._entries, overwrite_a=1)
        self._entries[row] = pivot_row
        leaving = self.basic[row]
        self.basic[row] = entering
        self._nonbasic[place] = leaving
        return leaving


def _leaving(column: Vector, values: Vector, is_starting: bool) -> int | None:
    """Choose the leaving row by the ratio test, or return None on a ray."""
    least = settings.LEMKE_MIN_PIVOT * largest_size(column)
    if is_starting:
        rows = ((values < 0) & (column < -least)).nonzero()[0]
        if rows.size:
            return int(rows[(values[rows] / column[rows]).argmax()])
    rows = (column > least).nonzero()[0]
    if not rows.size:
        return None
    return int(rows[(np.maximum(values[rows], 0.0) / column[rows]).argmin()])


def _follow(
    tableaux: Sequence[_Tableau], first: int, max_pivots: int, check_time: Callable[[], None]
) -> Vector | None:
    """Raise z[first], and then the complement of whatever falls to zero, until that pair holds.

    The tableaux take turns. A game has one for each player, as no pivot changes the other's.
    """
    n = sum(len(tableau.basic) for tableau in tableaux)
    entering = n + first
    last = (2 * n,) if first == n else (first, n + first)
    for count in range(max_pivots):
        check_time()
        # Lemke's start takes one pivot to make w nonnegative, and a game's takes two.
        leaving = tableaux[count % len(tableaux)].pivot(entering, count < len(last))
        if leaving is None:
            break
        if leaving in last:
            unknowns = np.zeros(2 * n + 1)
            for tableau in tableaux:
                unknowns[tableau.basic] = tableau.values
            return unknowns[n:-1]
        entering = (leaving + n) % (2 * n)
    return None


def _perturbed(q: Vector, rng: np.random.Generator) -> Vector:
    return q + settings.LEMKE_PERTURBATION * rng.uniform(0.1, 1.0, len(q))


def lemke(
    M: Matrix, q: Vector, covers: Sequence[Vector], check_time: Callable[[], None]
) -> Iterator[Vector]:
    """Yield solutions by Lemke's method and Lemke and Howson's, as exact as pivots leave them."""
    n = len(q)
    if not n:
        return
    rng = np.random.default_rng(0)
    starts = [(cover, n) for cover in covers]
    if M.min() >= 0:
        # In a game, Lemke's path ends in a ray, so Lemke-Howson paths follow.
        labels = rng.permutation(n)[: settings.LEMKE_MAX_LABELS]
        starts += [(np.zeros(n), label) for label in labels.tolist()]
    max_pivots = settings.LEMKE_BASE_PIVOTS + settings.LEMKE_PIVOTS_PER_ROW * n
    for cover, first in starts:
        entries = np.column_stack([-M, -cover / cover.max(initial=TINY), _perturbed(q, rng)])
        tableau = _Tableau(entries, list(range(n)), list(range(n, 2 * n + 1)))
        z = _follow([tableau], first, max_pivots, check_time)
        if z is not None:
            yield z


def solve_game(
    problem: WLCP, M: Matrix, is_first: Mask, check_time: Callable[[], None]
) -> Vector | None:
    """Seek an equilibrium of a bimatrix game at the end of a short Lemke-Howson path."""
    n = problem.n
    rng = np.random.default_rng(0)
    players = [is_first.nonzero()[0], (~is_first).nonzero()[0]]
    # A player's variables enter the rows of the other, which are scaled so that q is -1.
    sides = list(zip(players[::-1], players, strict=True))
    blocks = [M[rows][:, columns] / problem.q[rows, None] for rows, columns in sides]
    if _correlation(blocks[0], blocks[1].T) < settings.GAME_MIN_CORRELATION:
        return None
    starts = []
    for block, (rows, columns) in zip(blocks, sides, strict=True):
        entries = np.asfortranarray(np.column_stack([block, _perturbed(-np.ones(len(rows)), rng)]))
        starts.append((entries, rows.tolist(), (n + columns).tolist()))
    for label in rng.permutation(n)[: math.ceil(settings.GAME_LABEL_SHARE * n)].tolist():
        tableaux = [_Tableau(*start) for start in (starts if is_first[label] else starts[::-1])]
        z = _follow(tableaux, label, settings.GAME_MAX_PIVOTS, check_time)
        if z is not None:
            return z
    return None


def first_player(problem: WLCP, M: Matrix) -> Mask | None:
    """Mark one player's variables, or return None if the problem is no bimatrix game.

    In a game, M is [[0, A], [B, 0]] in some order, with A, B > 0 and q < 0.
    """
    if M[0, 0] or largest(problem.q) >= 0:
        return None
    if np.count_nonzero(problem.lower) or np.count_nonzero(problem.upper < np.inf):
        return None
    is_first = M[0] == 0
    is_game = not is_first.all() and (np.sign(M) == (is_first[:, None] != is_first)).all()
    return is_first if is_game else None


def _correlation(first: Matrix, second: Matrix) -> float:
    """Return the correlation of two players' costs, which is -1 in a zero-sum game."""
    one = (first - first.mean()).ravel()
    other = (second - second.mean()).ravel()
    return dot(one, other) / (np.sqrt(dot(one, one) * dot(other, other)) + TINY)
