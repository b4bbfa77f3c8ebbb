"""`kkt_model`: the agents' optimality conditions, written out as a plain Pyomo model."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, NonNegativeReals, Param, Reals, Suffix, Var
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.constraint import IndexedConstraint, ScalarConstraint
from pyomo.mpec import Complementarity, complements

from wlcp_plugin.core.arrays import Indices
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.formulation.agents.optimality import OptimalityConditions
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.model.records import Agents, Constraints, Objective
from wlcp_plugin.pyomo.agents import Agent, SharedConstraint
from wlcp_plugin.pyomo.copies import copy_of
from wlcp_plugin.pyomo.reading.components import Components, owners
from wlcp_plugin.pyomo.reading.constants import CurrentValues
from wlcp_plugin.pyomo.reading.constraints import numbered_duals
from wlcp_plugin.pyomo.reading.duals import Dual, dual_variables
from wlcp_plugin.pyomo.reading.expressions import Reader
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.pyomo.writing import Writer, never_bare


class _Limit(NamedTuple):
    """One side of an agent's constraint, or an equation."""

    constraint: Any
    relation: Any
    """None for an equation."""
    suffix: str = ""


@entry_point
def kkt_model(model: Any) -> Any:
    """A copy of the model in which plain Blocks and Complementarity conditions replace the agents.

    Variables keep their names, and Params stay mutable. Each agent's block gains `optimality`,
    indexed by the names of its variables, and a constraint `c` gains `c_multiplier` and `c_pair`.
    The equations in `dual_variables` tie each dual variable to its multiplier.
    """
    reading = Reading(model)
    formulation = formulate(reading.model, reading.adapter)
    objective = formulation.source.objective
    if model.parent_block() is not None:
        raise ModelError(
            f"kkt_model copies a whole model, and {model.name} is a part of one. Pass its model(), "
            "with the other agents deactivated."
        )
    if formulation.game is None and isinstance(objective, Objective) and objective.row.lengths[0]:
        raise ModelError(
            f"kkt_model derives the conditions of agents, and {objective.name} is in "
            "none. Move it, with its variables and constraints, into an Agent."
        )
    with PauseGC():
        copy = copy_of(model)
        if formulation.game is not None:
            senses = zip(reading.constraints, formulation.senses()[0].tolist(), strict=True)
            _add_conditions(copy, {c.name: sense for c, sense in senses})
        _make_plain(copy)
    return copy


def _add_conditions(model: Any, senses_by_name: dict[str, float]) -> None:
    """The sense of each constraint's agent makes an equation's multiplier equal to its dual."""
    components = Components(model)
    players = components.players
    duals = dual_variables(components)
    chosen = owners(components.players, duals)
    reader = Reader(pins=False, inputs=_inputs(model))
    objectives = [reader.cost_row(player.objective) for player in players]
    senses = [int(player.objective.sense) for player in players]
    groups = *(player.constraints for player in players), components.shared
    constraints = [(c, k) for k, group in enumerate(groups) for c in group if c.body is not None]
    members = [c for c, _ in constraints]
    of_members = np.array([senses_by_name.get(c.name, 1.0) for c in members])
    scales = np.where([c.equality for c in members], of_members, 1.0)
    numbers = [
        reader.row(c, c.body, scale=s) for c, s in zip(members, scales.tolist(), strict=True)
    ]
    for dual in duals.values():
        reader.note_variables(dual.variable)
    for component in (*components.pairs, *components.constraints):
        for side in getattr(component, "_args", None) or (component.body,):
            reader.note_variables(side)
    rows, tape = reader.finish()
    variables = reader.variables
    is_free = [leaf.is_variable_type() and not leaf.fixed for leaf in variables]
    owner = np.where(is_free, [chosen.get(id(leaf), -1) for leaf in variables], -1).astype(np.intp)
    holders = np.array([holder for _, holder in constraints], np.intp)
    lower, upper = np.array([_nominal_limits(c) for c, _ in constraints]).reshape(-1, 2).T
    bodies = Constraints(rows[np.array(numbers, np.intp)], lower, upper, str)
    costs = rows[np.array(objectives)]
    names = [player.block.name for player in players]
    numbered = numbered_duals(duals, variables, members)
    agents = Agents(costs, owner, bodies, holders, names.__getitem__, np.array(senses), numbered)
    optimality = OptimalityConditions(tape, agents)
    sources = optimality.enforced[optimality.multipliers.sources].tolist()
    limits = [
        _limit(constraints[k][0], sign)
        for k, sign in zip(sources, optimality.multipliers.signs, strict=True)
    ]
    value = CurrentValues()
    order = np.argsort(sources, kind="stable")
    multipliers = _add_multipliers(model, limits, order, _known_duals(model, duals), value)
    writer = Writer([*variables, *multipliers, *reader.nodes], optimality.tape)
    choices: list[list[tuple[Any, Any]]] = [[] for _ in players]
    for j, derivative in zip(optimality.chosen, writer.write(optimality.gradient), strict=True):
        choices[owner[j]].append((variables[j], derivative))
    for player, derivatives in zip(players, choices, strict=True):
        player.objective.deactivate()
        _add_optimality(player.block, derivatives, value)
    if duals:
        # An equation's row has its sense already.
        equations = optimality.dual_equations(of_members * scales)
        _add_definitions(model, duals, writer.write(equations))
    # The multipliers are variables now, and a mixed-integer solver would fail to fill these.
    for name in ("dual", "rc"):
        if isinstance(model.component(name), Suffix):
            model.del_component(name)


def _add_definitions(model: Any, duals: dict[int, Dual], bodies: list[Any]) -> None:
    names = [dual.variable.name for dual in duals.values()]
    equations = {name: body == 0 for name, body in zip(names, bodies, strict=True)}
    component = Constraint(names, rule=equations)
    model.add_component(unique_component_name(model, "dual_variables"), component)


def _inputs(model: Any) -> set[int]:
    """Whatever the copy's owner may change later must not be folded into numbers."""
    params = (p for p in model.component_objects(Param, descend_into=True) if p.mutable)
    found = {id(member) for param in params for member in param.sparse_values()}
    return found | {id(v) for v in model.component_data_objects(Var) if v.fixed}


def _nominal_limits(constraint: Any) -> tuple[float, float]:
    """Say only which limits there are, since their values may be Params and play no part."""
    if constraint.equality:
        return 0.0, 0.0
    has_lower = constraint.lb is not None and constraint.lb > -math.inf
    has_upper = constraint.ub is not None and constraint.ub < math.inf
    return 0.0 if has_lower else -math.inf, 1.0 if has_upper else math.inf


def _limit(constraint: Any, sign: float) -> _Limit:
    """The `sign` is 1 for an equation or a lower limit, and -1 for an upper one."""
    if constraint.equality:
        return _Limit(constraint, None)
    low, body, high = constraint.to_bounded_expression()
    if sign > 0:
        return _Limit(constraint, never_bare(body) >= low)
    is_range = math.isfinite(_nominal_limits(constraint)[0])
    return _Limit(constraint, never_bare(body) <= high, "_upper" if is_range else "")


def _known_duals(model: Any, named: dict[int, Dual]) -> dict[int, float]:
    """The values in the Suffix and in the dual variables, by the id of their constraint."""
    suffix = model.component("dual")
    found = {id(c): dual for c, dual in suffix.items()} if isinstance(suffix, Suffix) else {}
    for variable, constraint in named.values():
        if variable.value is not None:
            found[id(constraint)] = variable.value
    return found


def _add_multipliers(
    model: Any, limits: list[_Limit], order: Indices, duals: dict[int, float], value: CurrentValues
) -> list[Any]:
    """Add one for each limit, in this order. An inequality becomes a pair; an equation stays."""
    families: dict[tuple[int, str], list[int]] = defaultdict(list)
    for k in order.tolist():
        families[id(limits[k].constraint.parent_component()), limits[k].suffix].append(k)
    multipliers: list[Any] = [None] * len(limits)
    for (_, suffix), members in families.items():
        component = limits[members[0]].constraint.parent_component()
        block = component.parent_block()
        name = component.local_name + suffix
        indices = [limits[k].constraint.index() for k in members]
        variable = Var(indices) if component.is_indexed() else Var()
        block.add_component(unique_component_name(block, f"{name}_multiplier"), variable)
        pairs = {}
        for k, index in zip(members, indices, strict=True):
            constraint, relation = limits[k].constraint, limits[k].relation
            multiplier = multipliers[k] = variable[index]
            multiplier.domain = Reals if relation is None else NonNegativeReals
            dual = duals.get(id(constraint))
            if dual is not None:
                multiplier.value = _initial_multiplier(relation, dual, value)
            if relation is not None:
                pairs[index] = complements(multiplier >= 0, relation)
                constraint.deactivate()
        _add_pairs(block, f"{name}_pair", pairs)
    return multipliers


def _initial_multiplier(relation: Any, dual: float, value: CurrentValues) -> float:
    """A range has one dual, which belongs to the side that is active."""
    if relation is None:
        return dual
    smaller, larger = map(value.of, relation.args)
    return abs(dual) if math.isclose(smaller, larger, rel_tol=1e-6, abs_tol=1e-6) else 0.0


def _add_optimality(block: Any, derivatives: list[tuple[Any, Any]], value: CurrentValues) -> None:
    """The derivatives are those of the objective that the agent minimises.

    Pyomo cannot hand PATH a pair with two limits, so a second bound gets a multiplier of its own.
    """
    capped = [v.name for v, _ in derivatives if v.has_lb() and v.has_ub()]
    rents = Var(capped, domain=NonNegativeReals)
    if capped:
        block.add_component(unique_component_name(block, "upper_multiplier"), rents)
    pairs = {}
    caps = {}
    for variable, derivative in derivatives:
        name = variable.name
        lower = variable.lower
        upper = variable.upper
        if variable.has_lb() and variable.has_ub():
            cap = never_bare(variable) <= upper
            caps[name] = complements(rents[name] >= 0, cap)
            rent = -value.of(derivative)
            if not math.isnan(rent):
                rents[name].value = _initial_multiplier(cap, max(rent, 0.0), value)
            variable.domain = Reals
            variable.bounds = (lower, None)
            derivative = derivative + rents[name]
        if variable.has_lb():
            pairs[name] = complements(variable >= lower, never_bare(derivative) >= 0)
        elif variable.has_ub():
            pairs[name] = complements(variable <= upper, never_bare(derivative) <= 0)
        else:
            pairs[name] = complements(never_bare(derivative) == 0, variable)
    _add_pairs(block, "optimality", pairs)
    _add_pairs(block, "upper_pair", caps)


def _add_pairs(block: Any, name: str, pairs: dict[Any, Any]) -> None:
    if not pairs:
        return
    component = Complementarity() if None in pairs else Complementarity(list(pairs))
    block.add_component(unique_component_name(block, name), component)
    for index, pair in pairs.items():
        component.add(index, pair)


def _make_plain(model: Any) -> None:
    for component in (model, *model.component_objects((Block, Constraint), descend_into=True)):
        is_indexed = component.is_indexed()
        if isinstance(component, SharedConstraint):
            component.__dict__.pop("_dual", None)
            component.__class__ = IndexedConstraint if is_indexed else ScalarConstraint
        elif isinstance(component, Agent):
            for member in component.values():
                member.__dict__.pop("_choices", None)
                member.__dict__.pop("_duals", None)
                object.__setattr__(member, "__class__", BlockData if is_indexed else ScalarBlock)
            if is_indexed:
                component.__class__ = IndexedBlock
