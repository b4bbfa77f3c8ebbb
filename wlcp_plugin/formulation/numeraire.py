"""What follows from a numéraire, a price that is fixed only to set the price level.

The other conditions are then homogeneous in it, which they are not in a given world price or a
closed route. In a closed economy, Walras's law makes one market redundant. So the numéraire's
market must clear although its pair drops out, and no count of conditions may rely on it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.diagnosis.dependences import implied_conditions
from wlcp_plugin.diagnosis.homogeneity import degrees, elasticities, have_degree
from wlcp_plugin.diagnosis.refusals import unless_refused
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.boxes import Boxes
from wlcp_plugin.formulation.classification import as_equilibrium
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.linalg.rank import dependence
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Complementarities
from wlcp_plugin.model.structure import Structure

# A floor such as 1e-6 on a price or an input breaks Walras's law by its level times its slack. A
# market may miss by so many times that, as rows have scales of their own; but by no larger share.
_FLOOR_MARGIN = 10.0
_MAX_FROM_FLOORS = 1e-3
# A market is written in quantities or in values, so its degree is 0 or 1 to within this.
_MARKET_DEGREE_TOL = 1e-2
# Reports, such as a welfare change that is computed from a real income, are followed so deep.
_REPORT_DEPTH = 10


class UnclearedMarket(NamedTuple):
    """The dropped `pair` of a numéraire, which misses by `excess`, a `share` of its terms."""

    pair: int
    name: str
    numeraire: str
    excess: float
    share: float


class ReleasedEconomy(NamedTuple):
    """An equilibrium's conditions, those that drop out too, with fixed variables as unknowns."""

    model: Model
    x: Vector
    is_unknown: Mask
    """The modeller's unfixed variables."""
    is_multiplier: Mask
    released: Indices
    places: Indices
    """The column of each of the modeller's unfixed variables."""

    @classmethod
    def of(
        cls, formulation: Formulation, z: Vector, pairs: Indices | None
    ) -> "ReleasedEconomy | None":
        """Release the fixed variables of these pairs, or else all.

        The result is None if all are fixed at zero, or can only be constants.
        """
        source = formulation.source
        found = formulation.adapter.with_fixed_as_unknowns(pairs)
        if found is None or (pairs is not None and (found.columns < 0).all()):
            return None
        other, released = found
        places = other.variables.places_in(source.variables)
        agents = other.agents
        if agents is not None:
            agents = replace(agents, owner=np.where(places >= 0, agents.owner, -1))
        variables = replace(other.variables, discrete={})
        other = replace(other, variables=variables, agents=agents, objective=None, fixed_sides=None)
        relaxed = unless_refused(as_equilibrium, other)
        if relaxed is None:
            return None
        model = relaxed.model
        assert variables.initial is not None
        x = np.ones(model.n)
        x[: other.n] = np.where(places >= 0, np.append(z, 0.0)[places], variables.initial)
        is_unknown = np.pad(places >= 0, (0, model.n - other.n))
        is_multiplier = np.arange(model.n) >= other.n
        ours = source.variables.places_in(other.variables)[: source.n]
        return cls(model, np.nan_to_num(x), is_unknown, is_multiplier, released, ours)

    def degrees(self, conditions: Mask, with_released: bool = True) -> Vector:
        """A scaling under which these conditions are homogeneous, apart from variables' limits."""
        model = self.model
        count = len(self.model.pairs)
        boxes = Boxes.of(model)
        limits = model.constraints
        slacks = _slacks(boxes.pairs)
        chosen = np.flatnonzero(conditions[:count])
        weighted = chosen[boxes.pairs.weights[chosen] > 0]
        equations = np.flatnonzero(conditions[count:] & limits.is_equation)
        rows = Affine.stack(
            boxes.pairs.second[chosen],
            slacks[chosen[boxes.own[chosen] < 0]],
            limits.body[equations].minus(limits.lower[equations]),
        )
        among = self.is_unknown | self.is_multiplier
        among[self.released[self.released >= 0]] = with_released
        return degrees(model, rows, (slacks[weighted], boxes.pairs.second[weighted]), self.x, among)

    def without_reports(self) -> Mask:
        """Mark all conditions but those that only define a variable that no other uses."""
        model = self.model
        structure = Structure.of(self.model)
        incidence = 1.0 * (structure.incidence != 0)
        is_constraint = structure.conditions >= len(model.pairs)
        kept = np.ones(len(structure.conditions), dtype=bool)
        for _ in range(_REPORT_DEPTH):
            occurs_once = (incidence.T @ kept == 1) & self.is_unknown[structure.unknowns]
            kept &= ~(is_constraint & (incidence @ occurs_once > 0))
        return np.isin(np.arange(len(model.is_equation)), structure.conditions[kept])


def uncleared_markets(
    formulation: Formulation, z: Vector, failing: Indices
) -> list[UnclearedMarket]:
    """Return the `failing` dropped pairs whose variable is a numéraire, and so must hold."""
    economy = ReleasedEconomy.of(formulation, z, failing) if failing.size else None
    if economy is None:
        return []
    model = economy.model
    columns = economy.released
    found = economy.degrees(economy.without_reports())
    of_fixed = found[np.unique(columns[columns >= 0])]
    markets = []
    for pair, column in zip(failing.tolist(), columns.tolist(), strict=True):
        degree = found[column] if column >= 0 else 0.0
        # Fixed prices that scale only together fix a relative price, as world prices do.
        if not degree or have_degree(of_fixed, degree).sum() > 1:
            continue
        if not (have_degree(found, degree) & economy.is_unknown).any():
            continue
        market = _opposite(model.pairs[np.array([pair])], column)
        with np.errstate(all="ignore"):
            relative, derivatives = elasticities(model, market, economy.x)
            own_degree = float((derivatives @ found / (relative * degree))[0])
            point = model.extend(economy.x)
            excess = abs(float(market(point)[0]))
            share = excess / float(market.size(point)[0])
        if min(abs(own_degree), abs(own_degree - 1)) * share > _MARKET_DEGREE_TOL:
            continue
        value = excess * abs(economy.x[column]) if own_degree < 0.5 else excess
        if share <= _MAX_FROM_FLOORS and value <= _FLOOR_MARGIN * _at_floors(formulation, z):
            continue
        numeraire = model.variables.name(column)
        markets.append(UnclearedMarket(pair, model.name(pair), numeraire, excess, share))
    return markets


def require_no_redundant_market(formulation: Formulation, z: Vector) -> None:
    """Raise if, at this solution, Walras's law leaves a square model an equation short."""
    model = formulation.square
    kept = formulation.kept_without_variable
    is_suspect = model.is_equation & ~model.is_derived & formulation.is_nonlinear
    is_suspect[kept] = True
    if model.redundant or not is_suspect.any():
        return
    # A condition whose terms all vanish, as λ·(x - y) = 0 does with λ = 0, is no market.
    point = model.extend(z)
    is_suspect &= np.append(model.pairs.second.size(point), model.constraints.body.size(point)) > 0
    implied = implied_conditions(model, point, is_suspect)
    if implied is None:
        return
    if np.isin(kept, implied.together).any() or _is_walras_law(formulation, z, implied.together):
        moving = implied.moving[implied.moving < formulation.source.n]
        moving = moving[formulation.unchosen[moving]]
        raise refusals.hidden_by_a_redundant_market(model, implied.chosen, moving)


def _is_walras_law(formulation: Formulation, z: Vector, dependent: Indices) -> bool:
    """Whether these dependent conditions are homogeneous, and something else fixes their scale.

    Without a numéraire, the price level alone is free, and any of the solutions will do.
    """
    economy = ReleasedEconomy.of(formulation, z, None)
    if economy is None:
        return False
    model = economy.model
    names = {formulation.model.name(k) for k in dependent.tolist()}
    is_dependent = np.array([model.name(k) in names for k in range(len(model.is_equation))])
    structure = Structure.of(model)
    involved = structure.unknowns[structure.incidence[is_dependent[structure.conditions]].indices]
    is_involved = np.isin(np.arange(model.n), involved)
    if economy.degrees(economy.without_reports(), with_released=False)[is_involved].any():
        return False
    scaling = economy.degrees(is_dependent) * is_involved
    if not (np.count_nonzero(scaling) > 1 and scaling[economy.is_unknown].any()):
        return False
    equations = np.flatnonzero(is_dependent & model.is_equation)
    return not _are_stationarity_conditions(model, equations, economy.x, scaling != 0)


def _are_stationarity_conditions(model: Model, equations: Indices, x: Vector, scaled: Mask) -> bool:
    """Whether the equations that hold `scaled` variables are linear in them, and dependent.

    So are a program's KKT conditions in its multipliers, if its optimum can slide or turn. Walras's
    law also takes in markets in quantities, or demands that are not linear in the prices.
    """

    def jacobian(point: Vector) -> Matrix:
        linear = model.linearized(point)
        return Affine.stack(linear.pairs.second, linear.constraints.body).matrix[equations]

    factors = np.where(scaled, np.random.default_rng(0).uniform(0.9, 1.1, len(x)), 1.0)
    here = jacobian(x)
    change = abs(jacobian(factors * x) - here)[:, scaled].sum()
    if not change <= ROUNDING * abs(here).sum():
        return False
    rows = here[np.flatnonzero(abs(here) @ scaled)][:, x != 0]
    return bool(dependence(rows).any())


def _slacks(pairs: Complementarities) -> Affine:
    """The first sides, measured from a finite limit if they have one."""
    limit = np.where(np.isfinite(pairs.lower), pairs.lower, pairs.upper)
    return pairs.first.minus(np.where(np.isfinite(limit), limit, 0.0))


def _opposite(pair: Complementarities, column: int) -> Affine:
    """The side of one pair that is not this variable."""
    return _slacks(pair) if pair.second.bare()[0][0] == column else pair.second


def _at_floors(formulation: Formulation, z: Vector) -> float:
    """Σ level × slack, over the variables that rest on a positive lower limit."""
    boxes = Boxes.of(formulation.model)
    point = formulation.model.extend(z)
    pairs = boxes.pairs
    floors = pairs.first.bounds(pairs.lower, pairs.upper)[0]
    slacks = pairs.second(point) * np.sign(pairs.first.bare()[1])
    has_floor = (boxes.own >= 0) & (floors > 0) & (slacks > 0) & (pairs.weights == 0)
    return float(floors[has_floor] @ slacks[has_floor])
