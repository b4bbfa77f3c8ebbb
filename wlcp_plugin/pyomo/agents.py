"""`Agent` and `SharedConstraint`: Pyomo components for the players of an equilibrium."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pyomo.core import Reference, Var
from pyomo.core.base.block import Block, BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import (
    Constraint,
    ConstraintData,
    IndexedConstraint,
    ScalarConstraint,
)
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData

from wlcp_plugin.core.errors import ModelError


class AgentData(BlockData):
    """One agent: a scalar `Agent`, or a member of an indexed one."""

    _choices: tuple[Any, ...] = ()
    _duals: tuple[tuple[Any, Any], ...] = ()
    """The constraint and the variable of each call of `dual_variable`."""

    def chooses(self, *variables: Any) -> None:
        """Make variables that are declared elsewhere this agent's own.

        Each argument is a Var, a member or a slice of one, or a collection of those.
        """
        # In a tuple, as a block takes any component assigned to it for a child of its own.
        self._choices = (*self._choices, tuple(_unpacked(self, variables, waits=True)))

    def _chosen(self) -> Iterator[Any]:
        """The variables that were named to `chooses`."""
        for choices in self._choices:
            yield from _unpacked(self, choices, waits=False)

    def dual_variable(self, constraint: Any, variable: Any) -> None:
        """Make the variable equal the dual of one of this agent's constraints, with Pyomo's sign.

        They are a Constraint and a Var with the same indices, or a member of each. Either may be a
        slice. No agent chooses the variable, even if it is declared in one: all take it as given.
        """
        constraint = _unsliced(constraint)
        variable = _unsliced(variable)
        if not isinstance(constraint, Constraint | ConstraintData):
            raise ModelError(
                f"{self.name}.dual_variable takes a constraint and then a variable, but was given "
                f"{_described(constraint)} as the constraint."
            )
        _require_variable(variable, f"The dual variable of {constraint.name}")
        self._duals = (*self._duals, (constraint, variable))


def _unsliced(item: Any) -> Any:
    """Turn a slice into a component that has its wildcards as indices, and its name."""
    if not isinstance(item, IndexedComponent_slice):
        return item
    reference = Reference(item)
    reference._name = str(item)
    return reference


def members_of(item: Any) -> Iterable[Any]:
    """Return the members of an indexed component, or else the item alone."""
    return item.values() if item.is_indexed() else (item,)


def is_deleted(item: Any) -> bool:
    """Tell whether a component or a member has been deleted from its block, or replaced there."""
    first = next(iter(members_of(item)), None)
    return first is not None and first.parent_block() is None


def _described(item: Any) -> str:
    return f"the {getattr(item, 'ctype', type(item)).__name__} {item}"


def _require_variable(item: Any, role: str) -> None:
    if not isinstance(item, Var | VarData):
        raise ModelError(f"{role} must be a Var or a member of one, not {_described(item)}.")


def matched_members(constraint: Any, variable: Any) -> Iterator[tuple[Any, Any]]:
    """Pair each member of a dual variable with its constraint, or with None if that was skipped.

    Nothing is paired once either has been deleted.
    """
    if is_deleted(constraint) or is_deleted(variable):
        return
    if constraint.is_indexed() != variable.is_indexed():
        indexed, single = sorted((constraint, variable), key=lambda item: not item.is_indexed())
        raise ModelError(
            f"{variable.name} cannot be the dual variable of {constraint.name}, as {indexed.name} "
            f"is indexed and {single.name} is not. Index them alike, or name a member of each."
        )
    if not constraint.is_indexed():
        is_skipped = isinstance(constraint, Constraint) and not len(constraint)
        yield None if is_skipped else constraint, variable
        return
    for having, lacking in ((constraint, variable), (variable, constraint)):
        for index in having:
            if index not in lacking.index_set():
                raise ModelError(
                    f"{variable.name} cannot be the dual variable of {constraint.name}, as "
                    f"{having.name} has the index {index!r} and {lacking.name} does not. Index "
                    "them alike, or name a member of each."
                )
    for index, member in constraint.items():
        yield member, variable[index]
    for index, member in variable.items():
        if index not in constraint:
            yield None, member


def _unpacked(agent: Any, items: Iterable[Any], waits: bool) -> Iterator[Any]:
    """With `waits`, a Var is kept whole, as an abstract model needs."""
    for item in items:
        if isinstance(item, Var):
            yield from (item,) if waits else item.values()
        elif isinstance(item, VarData):
            yield item
        elif isinstance(item, IndexedComponent_slice):
            yield from _unpacked(agent, item, waits)
        elif (
            isinstance(item, Iterable) and not isinstance(item, str) and not hasattr(item, "ctype")
        ):
            yield from _unpacked(agent, item.values() if isinstance(item, Mapping) else item, waits)
        else:
            raise ModelError(
                f"{agent.name} can choose only variables, but was given {_described(item)}."
            )


def _is_scalar(args: tuple[Any, ...]) -> bool:
    return not args or (len(args) == 1 and args[0] is UnindexedComponent_set)


@ModelComponentFactory.register("A player that solves an optimisation problem of its own.")
class Agent(Block):
    """A Block with one Objective. It chooses the Vars declared in it, under its Constraints.

    It takes every other variable as given, but for those named to `chooses`.
    """

    _ComponentDataClass = AgentData

    def __new__(cls, *args: Any, **kwargs: Any) -> "Agent":
        if cls is Agent:
            cls = ScalarAgent if _is_scalar(args) else IndexedAgent
        return super().__new__(cls)


class ScalarAgent(AgentData, Agent):
    """What `Agent()` makes. As in Pyomo, it is its own only member."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        Agent.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class IndexedAgent(Agent):
    """What `Agent(index)` makes."""


@ModelComponentFactory.register("Constraints that bind several agents at one multiplier.")
class SharedConstraint(Constraint):
    """A Constraint that binds every agent whose variables it holds, at one common multiplier.

    `dual` is a Var with the same indices, which then equals that multiplier, with Pyomo's sign.
    """

    _dual: tuple[Any, ...] = ()
    """The dual variable, if there is one."""

    def __init__(self, *args: Any, dual: Any = None, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if dual is not None:
            dual = _unsliced(dual)
            _require_variable(dual, "The dual of a SharedConstraint")
            self._dual = (dual,)

    def __new__(cls, *args: Any, dual: Any = None, **kwargs: Any) -> "SharedConstraint":
        if cls is SharedConstraint:
            cls = ScalarSharedConstraint if _is_scalar(args) else IndexedSharedConstraint
        return super().__new__(cls)


class ScalarSharedConstraint(SharedConstraint, ScalarConstraint):
    """What `SharedConstraint()` makes."""


class IndexedSharedConstraint(SharedConstraint, IndexedConstraint):
    """What `SharedConstraint(index)` makes."""
