"""The errors of affine conditions at a point, measured so that their units do not matter.

Each condition's error is set against the terms of that condition alone, so nothing passes for
being written in small numbers.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.formulation.model import Affine, Conditions
from wlcp_plugin.formulation.violations import constraints_and_bounds
from wlcp_plugin.validation.scaling import reciprocal

EPS = float(np.finfo(np.float64).eps)
# A row this near zero is binding, and a term this small beside a row's largest is incidental.
_SLIGHT = 1e-3
# Terms may exceed the constants that call for them by this factor before they count as diverging.
GROWTH = 100.0
_MOST_LINKS = 10
EXACT = 1e-13
_DAMPING = 1e-9
_MOST_ENTRIES_TO_FACTOR = 500_000


class Slacks:
    """The conditions as rows to compare with zero: the distances from the lower limits, those from
    the upper limits, and the second sides of the pairs. A row without a limit is always 1.
    """

    def __init__(self, conditions: Conditions) -> None:
        pairs, limits = conditions.pairs, constraints_and_bounds(conditions)
        limited = Affine.stack(pairs.first, limits.body)
        lower, upper = np.append(pairs.lower, limits.lower), np.append(pairs.upper, limits.upper)
        self.rows = Affine.stack(
            _distances(limited, lower, 1.0), _distances(limited, upper, -1.0), pairs.second
        )
        self.weights = pairs.weights
        self.count = len(limited)
        self.limited = np.concatenate([lower > -np.inf, upper < np.inf])
        self.equation = lower == upper
        self._names = pairs.name, limits.name

    def name(self, k: int) -> str:
        pairs = len(self.weights)
        return self._names[0](k) if k < pairs else self._names[1](k - pairs)

    def units(self, x: Vector) -> Vector:
        """Each variable's natural size: the least at which it would dominate a row.

        A row without a constant may be all noise, so it only passes on the units of its variables.
        """
        rows, magnitudes = self.rows, abs(self.rows.matrix)
        units = _reach(magnitudes, np.where(rows.constant, rows.size(x), 0.0))
        # A huge bound or a tiny coefficient must not make a variable's every value negligible.
        ceiling = np.abs(x).max(initial=units.min(initial=1.0))
        for _ in range(_MOST_LINKS):
            if (known := np.isfinite(units)).all():
                break
            sizes = magnitudes @ np.where(known, np.minimum(units, ceiling), 0.0)
            units = np.where(known, units, _reach(magnitudes, sizes))
        # Variables that no constant reaches are measured against 1, however large the others are.
        units = np.where(np.isfinite(units), units, _reach(magnitudes, np.ones(len(rows))))
        return np.clip(units, np.abs(x), ceiling)

    def split(self, values: Vector) -> list[Vector]:
        return np.split(values, [self.count, 2 * self.count])


class Measures:
    """The rows at one point."""

    def __init__(self, slacks: Slacks, x: Vector, units: Vector) -> None:
        self.slacks, self.x = slacks, x
        rows, magnitudes = slacks.rows, abs(slacks.rows.matrix)
        self.values, self.sizes = rows(x), rows.size(x)
        self.units = np.minimum(units, _reach(magnitudes, self.sizes))
        # Data have rounding errors too: a constant of 1e-17 need not be matched.
        norms, matched = magnitudes.sum(axis=1), np.abs(self.values) <= _SLIGHT * self.sizes
        called_for = np.abs(rows.constant * reciprocal(norms))[matched].max(initial=0.0)
        self.explained = min(np.abs(x).max(initial=0.0), GROWTH * called_for)
        """How much of the largest entry the constants of the binding rows account for."""
        scale = norms * self.explained
        is_noise = (self.sizes <= EXACT * scale) & (np.abs(self.values) <= EPS * scale)
        # Nor need the far tail of a decaying solution be right to its own last digits.
        entries, least = magnitudes.tocoo(), np.where(rows.lengths, np.inf, 0.0)
        np.minimum.at(least, entries.row, entries.data * units[entries.col])
        sizes = np.maximum(self.sizes, _SLIGHT * least)
        self.relative = np.where(is_noise, 0.0, self.values * reciprocal(sizes))
        self.relative[np.isinf(sizes)] = np.nan

    def errors(self) -> Vector:
        """The error of each pair, constraint and bound."""
        slacks, inflation = self.slacks, self._inflation()
        rounding = np.where(inflation > 1, np.copysign(EPS, self.relative), 0.0)
        above, below, second = slacks.split(((self.relative + rounding) * inflation).clip(-1, 1))
        errors = np.maximum(-np.minimum(above, below), 0.0)
        n = len(second)
        has_limit = slacks.limited.reshape(2, -1)[:, :n]
        nearest = np.where(second > 0, above[:n], below[:n])
        weights = slacks.weights
        mismatch = np.minimum(np.abs(second), np.abs(nearest))
        above, below, second = slacks.split(self.values)
        distance = np.where(has_limit[0], above[:n], below[:n])
        product = distance * np.where(has_limit[0], second, -second)
        unequal = np.where(distance > 0, np.abs(product - weights) / weights, 1.0)
        errors[:n] = np.maximum(errors[:n], np.where(weights > 0, unequal, mismatch))
        return errors

    def _inflation(self) -> Vector:
        """By what factor each row's terms outgrow all the data that could explain them.

        A diverging point hides any error behind huge terms that cancel. An honest large value is
        tied, through the leading terms of binding rows, to a constant of its own size.
        """
        slacks, rows = self.slacks, self.slacks.rows
        binding = np.abs(self.relative) <= _SLIGHT
        terms = (abs(rows.matrix) @ sp.diags_array(np.abs(self.x))).tocoo()
        largest = np.zeros(len(rows))
        np.maximum.at(largest, terms.row, terms.data)
        leading = terms.data > _SLIGHT * largest[terms.row]
        per_size = np.where(binding, reciprocal(self.sizes), 0.0)
        shares = np.abs(rows.constant) * per_size

        weighted = np.flatnonzero(slacks.weights)
        above, below, second = slacks.split(np.abs(self.relative))
        sides = 2 * slacks.count + weighted
        clearance = np.minimum(np.minimum(above, below)[weighted], second[weighted])
        binding[sides], shares[sides] = True, clearance

        links, nodes = leading & binding[terms.row], len(rows) + len(self.x)
        edges = terms.data[links], (terms.row[links], len(rows) + terms.col[links])
        groups, group = connected_components(sp.coo_array(edges, (nodes, nodes)), directed=False)
        explained = np.zeros(groups)
        np.maximum.at(explained, group[: len(rows)], shares)
        # An incidental term acts as a constant, as far as its own variable is explained.
        trusted = np.minimum(GROWTH * explained, 1.0)[group[len(rows) + terms.col]]
        rest = np.bincount(terms.row, terms.data * trusted * ~leading, len(rows))
        np.maximum.at(explained, group[: len(rows)], rest * per_size)
        share = explained[group[: len(rows)]]
        return np.where(share > 0, np.maximum(1.0, 1.0 / (GROWTH * share)), 1.0)

    def drift(self, units: Vector) -> float:
        """How far the point must move to hold exactly; ill-conditioning makes that far."""
        slacks, rows = self.slacks, self.slacks.rows
        above, below, second = slacks.split(self.relative)
        n = len(second)
        at_limit = np.minimum(above, below)[:n] <= np.abs(second)
        held = np.append(at_limit & (slacks.weights == 0), slacks.equation[n:])
        nearer = above <= below
        tight = np.concatenate([held & nearer, held & ~nearer, ~at_limit | (slacks.weights > 0)])
        values = np.where(self.relative == 0, 0.0, self.values)
        values[2 * slacks.count + np.flatnonzero(slacks.weights)] = 0.0
        matrix = rows.matrix[np.flatnonzero(tight)] @ sp.diags_array(units)
        if not 0 < matrix.nnz <= _MOST_ENTRIES_TO_FACTOR:
            return 0.0
        scales = reciprocal(abs(matrix).sum(axis=1))
        matrix = sp.diags_array(scales) @ matrix
        m, n = matrix.shape
        # Damped least squares, which ignores the directions in which the solution is not unique.
        system = sp.block_array(
            [[_DAMPING * sp.eye_array(n), matrix.T], [matrix, -_DAMPING * sp.eye_array(m)]]
        )
        step = splu(sp.csc_matrix(system)).solve(np.append(np.zeros(n), scales * values[tight]))
        return float(np.abs(step[:n]).max())


def _reach(magnitudes: Matrix, sizes: Vector) -> Vector:
    """The least value at which each variable's term is as large as a row of positive size."""
    entries, least = magnitudes.tocoo(), np.full(magnitudes.shape[1], np.inf)
    np.minimum.at(
        least, entries.col, np.where(sizes > 0, sizes, np.inf)[entries.row] / entries.data
    )
    return least


def _distances(expressions: Affine, limits: Vector, sign: float) -> Affine:
    finite = np.isfinite(limits)
    rows = expressions.minus(np.where(finite, limits, 0.0)).times(sign * finite)
    return Affine(rows.matrix, np.where(finite, rows.constant, -sign * np.sign(limits)))
