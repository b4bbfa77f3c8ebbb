"""A solution's conditions to first order, in its variables and in the changes of some inputs."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.formulation.boxes import Boxes
from wlcp_plugin.formulation.gradients import Influence, lagrangian_gradients
from wlcp_plugin.formulation.model import (
    Affine,
    Agents,
    Conditions,
    Namer,
)
from wlcp_plugin.formulation.tape import Tape
from wlcp_plugin.formulation.violations import sizes_in

# A side this small beside its terms is zero, for all that a solver can tell.
_ZERO = 1e-7
_LEAST_UNITS = 1e-2


class Ranges(NamedTuple):
    """Expressions and their limits. Each limit is a row, since it may change with the inputs."""

    body: Affine
    lower: Affine
    upper: Affine

    def select(self, rows: Indices) -> "Ranges":
        return Ranges(*(part[rows] for part in self))

    def nearer_gap(self, point: Vector) -> tuple[Affine, Vector, Mask]:
        """Each gap to the nearer limit; 1 for the lower, else -1; and where there is none."""
        above, below = (
            self.body(point) - self.lower.constant,
            self.upper.constant - self.body(point),
        )
        signs, count = np.where(below < above, -1.0, 1.0), len(above)
        is_free = np.isinf(self.lower.constant) & np.isinf(self.upper.constant)
        limit = Affine.stack(self.lower, self.upper)[np.arange(count) + count * (signs < 0)]
        level = np.where(is_free, 1.0, self.body.constant - limit.constant)
        return Affine(self.body.matrix - limit.matrix, level).times(signs), signs, is_free

    def parting(self) -> Matrix:
        """The rows by which limits that are equal move apart."""
        is_equal = np.flatnonzero(self.lower.constant == self.upper.constant)
        return (self.upper.matrix - self.lower.matrix)[is_equal]


@dataclass(frozen=True, slots=True)
class Perturbed:
    """A model whose tape has, after its variables, one for the change in each input."""

    tape: Tape
    bounds: Ranges
    first: Ranges
    second: Affine
    weights: Affine
    pair_name: Namer
    equations: Ranges
    agents: Agents | None
    limits: Ranges | None
    """The agents' constraints."""
    variable_name: Namer


class Tangent(NamedTuple):
    """Derivatives in the tape's variables, and then in the agents' multipliers."""

    held: Matrix
    """The rows that stay zero."""
    sides: tuple[Matrix, Matrix]
    """Of the pairs whose two sides are both zero. One of each stays so."""
    name: Namer
    """Of those pairs."""
    ties: Matrix
    """For the held rows and then those pairs, the variables in either side."""
    parting: Matrix


def boxed(model: Perturbed, written: Conditions, x: Vector) -> Perturbed:
    """Where a variable rests on a bound that is tighter than its pair, that is the pair's limit."""
    boxes, count = Boxes.of(written), len(model.second)
    bounds, own = model.bounds, boxes.own[:count]
    at = np.flatnonzero(boxes.changed[:count])
    level, low, high = x[own[at]], bounds.lower.constant[own[at]], bounds.upper.constant[own[at]]
    with np.errstate(invalid="ignore"):
        at = at[np.isclose(level, low, _ZERO, _ZERO**2) | np.isclose(level, high, _ZERO, _ZERO**2)]
    if not at.size:
        return model
    first, chosen = model.first, np.arange(count)
    limit = Affine.stack(first.lower, first.upper)[at + count * np.isinf(first.lower.constant[at])]
    past = Affine(first.body[at].matrix - limit.matrix, first.body.constant[at] - limit.constant)
    others = Affine.stack(model.second[at], past)[
        np.arange(len(at)) + len(at) * boxes.is_turned[at]
    ]
    chosen[at] = count + np.arange(len(at))
    return replace(
        model,
        first=Ranges(
            *(
                Affine.stack(a, b)[chosen]
                for a, b in zip(first, bounds.select(own[at]), strict=True)
            )
        ),
        second=Affine.stack(model.second, others.times(np.sign(boxes.pairs.first.bare()[1][at])))[
            chosen
        ],
    )


def tangent(model: Perturbed, x: Vector, duals: Vector | None) -> Tangent:
    """`x` has a value for each of the tape's variables, and `duals` are as in an `Answer`."""
    tape, first, second, weights = model.tape, model.first, model.second, model.weights
    equations, names = model.equations, [(len(second), model.pair_name)]
    if model.agents is not None and model.limits is not None and duals is not None:
        n, agents, width = tape.n, model.agents, tape.n + len(tape)
        influence = Influence(tape, agents.owner, len(agents.goals))
        binding = np.flatnonzero(influence.moves(model.limits.body, agents.holder))
        limits, chosen = model.limits.select(binding), np.flatnonzero(agents.owner >= 0)
        gradient, longer = lagrangian_gradients(
            influence, agents.goals, limits.body, agents.holder[binding], agents.name
        )
        room, tape, x = len(longer) - len(tape), longer, np.append(x, duals[binding])

        def fitted(*parts: Affine) -> Affine:
            return Affine.stack(*parts).widened(width, room).widened(n, len(binding))

        multipliers = Affine.of_columns(n + np.arange(len(binding)), tape.n + len(tape))
        first = Ranges(*map(fitted, first, model.bounds.select(chosen), limits))
        second = Affine.stack(fitted(second), gradient[chosen], multipliers)
        equations = Ranges(*map(fitted, equations))
        weights = Affine.stack(
            fitted(weights),
            Affine.stack(gradient[chosen], multipliers).times(np.zeros(len(second) - len(weights))),
        )
        names += [
            (len(chosen), lambda k: f"the bound of {model.variable_name(int(chosen[k]))}"),
            (len(binding), lambda k: agents.constraints.name(int(binding[k]))),
        ]
    point = tape.extend(x)
    slopes = tape.jacobian(point)
    gap, signs, is_free = first.nearer_gap(point)
    sides = gap, second.times(signs), equations.nearer_gap(point)[0]
    a, b, balances, changes = (sp.csr_array(rows.matrix @ slopes) for rows in (*sides, weights))
    is_fixed, is_weighted = first.lower.constant == first.upper.constant, weights.constant > 0
    near, flat = _shares(sides, (a, b, balances), point, x)
    is_plain = ~(is_free | is_fixed | is_weighted)
    is_kink = is_plain & (np.maximum(near, flat) <= _ZERO)
    holds_first = is_fixed | is_plain & (near < flat)
    of_first = np.where(is_weighted, sides[1](point), holds_first)
    of_second = np.where(is_weighted, gap(point), ~holds_first)
    rows = _times(of_first, a) + _times(of_second, b) - changes
    kinks, parting = np.flatnonzero(is_kink), sp.vstack([first.parting(), equations.parting()])
    others, both = np.flatnonzero(~is_kink), (a != 0) + (b != 0)
    return Tangent(
        sp.vstack([rows[others], balances], format="csr"),
        (a[kinks], b[kinks]),
        lambda k: _name(names, int(kinks[k])),
        1.0 * sp.vstack([both[others], balances != 0, both[kinks]], format="csr"),
        parting.tocsr()[:, : tape.n],
    )


def _times(factors: Vector, matrix: Matrix) -> Matrix:
    """A row that is not wanted may have slopes that are not finite."""
    diagonal = sp.diags_array(factors).tocsr()
    diagonal.eliminate_zeros()
    return diagonal @ matrix


def _shares(
    sides: tuple[Affine, ...], slopes: tuple[Matrix, ...], point: Vector, x: Vector
) -> list[Vector]:
    """The values of the pairs' two sides, beside the sizes that their terms have or could have."""
    tangents = []
    for rows, matrix in zip(sides, slopes, strict=True):
        finite = sp.csr_array(
            (np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0), matrix.indices, matrix.indptr),
            matrix.shape,
        )
        tangents.append(Affine(finite, np.nan_to_num(rows.size(point), posinf=0.0)))
    units = sizes_in(Affine.stack(*tangents), x)
    return [
        np.abs(rows(point)) / (linear.size(x) + _LEAST_UNITS * linear.size(units) + 1e-300)
        for rows, linear in zip(sides[:2], tangents, strict=False)
    ]


def _name(names: list[tuple[int, Namer]], k: int) -> str:
    (count, name), *rest = names
    return name(k) if k < count else _name(rest, k - count)
