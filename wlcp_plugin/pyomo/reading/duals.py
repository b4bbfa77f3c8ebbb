"""Find the variables that are the duals of agents' constraints, and refuse any that cannot be."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.pyomo.agents import SharedConstraint, is_deleted, matched_members, members_of
from wlcp_plugin.pyomo.reading.components import Components


class Dual(NamedTuple):
    """A scalar variable, and the constraint whose dual it is."""

    variable: Any
    constraint: Any
    """None if it is deactivated or skipped, which makes the variable zero."""


class _Declaration(NamedTuple):
    """A constraint and its dual variable as they were named, indexed or not."""

    constraint: Any
    variable: Any
    is_current: bool
    """Whether the constraint is still in the model."""


def dual_variables(components: Components) -> dict[int, Dual]:
    """Return the dual variables by their ids.

    One that is fixed is left out if its constraint is not in force, as when a tax replaces a cap.
    """
    declarations = list(_declarations(components))
    if not declarations:
        return {}
    groups = components.shared, *(player.constraints for player in components.players)
    in_force = {id(constraint) for group in groups for constraint in group}
    found: dict[int, Dual] = {}
    for declaration in (d for d in declarations if d.is_current):
        for constraint, variable in matched_members(declaration.constraint, declaration.variable):
            if id(constraint) in in_force:
                dual = Dual(variable, constraint)
                _require_free(dual, found.get(id(variable)))
                found[id(variable)] = dual
            elif not variable.fixed:
                found.setdefault(id(variable), Dual(variable, None))
    for declaration in (d for d in declarations if not d.is_current):
        _require_successor(declaration, found)
    for dual in found.values():
        _require_continuous(dual.variable)
    for player in components.players:
        _require_unchosen(player.block, found)
    return found


def _declarations(components: Components) -> Iterator[_Declaration]:
    """Yield those of the agents, and then those of the shared constraints."""
    for player in components.players:
        agent = player.block
        model = agent.model()
        for constraint, variable in agent._duals:
            is_current = all(member.model() is model for member in members_of(constraint))
            if is_current:
                _require_own(constraint, agent)
            if not is_deleted(variable):
                yield _Declaration(constraint, variable, is_current)
    for constraint in components.shared_with_duals:
        if components.players:
            yield _Declaration(constraint, constraint._dual[0], True)
        elif constraint.active:
            raise ModelError(
                f"{constraint.name} has the dual variable {constraint._dual[0].name}, but the "
                "model has no active Agent for it to bind. Move the objective and its variables "
                "into an Agent, or leave out dual= and use the Suffix `dual`."
            )


def _require_own(constraint: Any, agent: Any) -> None:
    """Refuse a constraint that lies in another block than the agent, and is not shared."""
    for member in members_of(constraint):
        if isinstance(member.parent_component(), SharedConstraint):
            continue
        block = member.parent_block()
        while block is not None and block is not agent:
            block = block.parent_block()
        if block is None:
            raise ModelError(
                f"{agent.name} names a dual variable for {member.name}, which is not one of its "
                "constraints. Call dual_variable on the agent that declares it. A constraint "
                "outside the agents has a dual only if it is a SharedConstraint."
            )


def _require_successor(declaration: _Declaration, found: dict[int, Dual]) -> None:
    """A constraint that was declared anew must not leave its price at zero without a word."""
    deleted = declaration.constraint
    for member in members_of(declaration.variable):
        if not (member.fixed or id(member) in found):
            raise ModelError(
                f"{member.name} is the dual variable of {deleted.name}, which has been deleted or "
                f"replaced. Call dual_variable for the new constraint, or fix {member.name}."
            )


def _require_continuous(variable: Any) -> None:
    if not variable.is_continuous():
        raise ModelError(
            f"The dual variable {variable.name} has the discrete domain {variable.domain}. "
            "Relax its domain."
        )


def _require_unchosen(agent: Any, found: dict[int, Dual]) -> None:
    for variable in agent._chosen():
        if id(variable) in found:
            raise ModelError(
                f"{variable.name} is a dual variable, which every agent takes as given, but "
                f"{agent.name} chooses it. Leave it out of chooses()."
            )


def _require_free(dual: Dual, earlier: Dual | None) -> None:
    """Refuse a variable that is fixed, or is the dual of another constraint already."""
    variable, constraint = dual
    if variable.fixed:
        raise ModelError(
            f"{variable.name} is fixed, but it is the dual variable of {constraint.name}, which "
            f"determines it. Unfix it. To set the price instead, deactivate {constraint.name} and "
            "put the payments into the agents' objectives."
        )
    other = None if earlier is None else earlier.constraint
    if other is not None and other is not constraint:
        raise ModelError(
            f"{variable.name} is the dual variable of both {other.name} and {constraint.name}. "
            "Give each a variable of its own. For one price that several agents face, write one "
            "SharedConstraint."
        )
