"""Find every active component and its agent, and refuse those that cannot be translated."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.kernel.block import IBlock
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.model.names import listing
from wlcp_plugin.pyomo.agents import AgentData, SharedConstraint
from wlcp_plugin.pyomo.reading.traversal import Leaves

# What the mpec.* transformations, and so a solve with PATH, leave inside a pair to restate it.
_RESTATEMENTS = frozenset(
    {"bc", "bv", "c", "ccon", "ccon_l", "ccon_u", "complements", "e", "v", "ve"}
    | {"expr1", "expr2", "expr3"}
)
# Until a model is discretised, nothing ties these to the variables that they come from.
_UNDISCRETISED = frozenset({"DerivativeVar", "Integral"})
# Between two looks at the clock. They take about a millisecond to read.
_COMPONENTS_PER_TICK = 100


@dataclass(slots=True, eq=False)
class Player:
    """The components that belong to one `Agent`."""

    block: Any
    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    declared: list[Any] = field(default_factory=list)
    """The Vars in it, without References to others."""

    @property
    def objective(self) -> Any:
        if len(self.objectives) == 1:
            return self.objectives[0]
        names = listing(range(len(self.objectives)), lambda k: self.objectives[k].name)
        raise ModelError(
            f"The agent {self.block.name} has several objectives: {names}. Deactivate all but one."
            if names
            else f"The agent {self.block.name} has no active Objective, and needs exactly one."
        )

    def choices(self) -> Iterator[Any]:
        for component in self.declared:
            yield from component.values()
        yield from self.block._chosen()


def owners(players: list[Player], duals: Container[int]) -> dict[int, int]:
    """The number of each variable's player, by the variable's id. The `duals` have none."""
    found: dict[int, int] = {}
    for number, player in enumerate(players):
        for variable in player.choices():
            if id(variable) in duals:
                continue
            first = found.setdefault(id(variable), number)
            if first != number:
                raise ModelError(
                    f"The variable {variable.name} is chosen by both {players[first].block.name} "
                    f"and {player.block.name}. Give each a variable of its own, or let one of "
                    "them take it as given."
                )
    return found


class Components:
    """The active components of a block and all below it.

    `constraints` and `objectives` are those that neither belong to a player nor are `shared`.
    """

    def __init__(self, model: Any) -> None:
        require_concrete(model)
        self.pairs: list[Any] = []
        self.constraints: list[Any] = []
        self.objectives: list[Any] = []
        self.players: list[Player] = []
        self.shared: list[Any] = []
        self.shared_with_duals: list[Any] = []
        """The SharedConstraints that have a dual variable, whole, and whether active or not."""
        self._player_of: dict[int, Player] = {}
        self._root = model
        # A Reference shows members under a second name. Each is taken where it is first met.
        self._seen_members = {id(model)}
        self._seen_components: set[int] = set()
        self._scaled: list[Any] = []
        self._add_block(model)
        if not self.players:
            self.constraints = self.constraints + self.shared
            self.shared = []
        ancestor = model.parent_block()
        while ancestor is not None:
            self._note_scaling(ancestor)
            ancestor = ancestor.parent_block()
        for factors in self._scaled:
            _require_unscaled(self.pairs, factors)

    def _note_scaling(self, block: Any) -> None:
        factors = block.__dict__.get("component_scaling_factor_map")
        if factors:
            self._scaled.append(factors)

    def _player(self, block: Any) -> Player | None:
        """Whose block this is. A Reference may lead into an agent before the walk gets there."""
        while not isinstance(block, AgentData):
            if block is None or block is self._root:
                return None
            block = block.parent_block()
        if id(block) not in self._player_of:
            outer = None if block is self._root else self._player(block.parent_block())
            if outer is not None:
                raise ModelError(
                    f"The agent {block.name} lies within the agent {outer.block.name}. Agents "
                    "cannot be nested, as that would make three levels with a leader's. Declare "
                    "them side by side, and put a leader's objective outside them."
                )
            self._player_of[id(block)] = Player(block)
            self.players.append(self._player_of[id(block)])
        return self._player_of[id(block)]

    def _add_block(self, block: Any) -> None:
        is_pair = isinstance(block, ComplementarityData)
        if is_pair and hasattr(block, "_args"):
            self.pairs.append(block)
        if isinstance(block, AgentData):
            self._player(block)
        self._note_scaling(block)
        # This is the order of `component_objects`, which is slow to start for each small block.
        for component, _ in block._decl_order:
            if isinstance(component, SharedConstraint) and component._dual:
                self.shared_with_duals.append(component)
            if component is None or not component.active:
                continue
            if not (is_pair and component.local_name in _RESTATEMENTS):
                self._add_component(component)

    def _add_component(self, component: Any) -> None:
        kind = component.ctype
        if kind.__name__ in _UNDISCRETISED:
            raise ModelError(f"{component.name} is a {kind.__name__}: discretise the model first.")
        is_alias = hasattr(component, "is_reference") and component.is_reference()
        player = self._player(component.parent_block())
        if kind is Var and player is not None and not is_alias:
            player.declared.append(component)
        if kind is Suffix or not isinstance(component, ActiveComponent):
            return
        if is_alias:
            self._add_referenced(component)
        elif id(component) not in self._seen_components:
            self._seen_components.add(id(component))
            seen = self._seen_members
            # `values` follows the order of the index, and is slow to start.
            stored = component._data.values() if len(component._data) == 1 else component.values()
            members = [one for one in stored if one._active and id(one) not in seen]
            self._add_members(component, members, player)

    def _add_referenced(self, reference: Any) -> None:
        members = {
            id(member): member
            for member in reference.values()
            if member.active
            and id(member) not in self._seen_members
            and id(member.parent_component()) not in self._seen_components
        }
        self._seen_members.update(members)
        for member in members.values():
            holder = self._player(member.parent_block())
            if holder is None or holder.block.active:
                self._add_members(member.parent_component(), [member], holder)

    def _add_members(self, component: Any, members: list[Any], player: Player | None) -> None:
        kind = component.ctype
        if isinstance(component, SharedConstraint):
            self.shared += members
        elif kind is Constraint:
            (player or self).constraints.extend(members)
        elif kind is Objective:
            (player or self).objectives.extend(members)
        elif player is not None and isinstance(component, Complementarity) and members:
            raise ModelError(
                f"{component.name} is a complementarity condition within the agent "
                f"{player.block.name}, which would make it a leader too, with three levels under "
                "an objective. Declare the conditions that clear markets outside the agents."
            )
        elif issubclass(kind, Complementarity):
            for pair in members:
                if pair._decl:
                    self._add_block(pair)
                elif hasattr(pair, "_args"):
                    self.pairs.append(pair)
        elif kind is Block:
            for block in members:
                self._add_block(block)
        elif members:
            raise ModelError(
                f"{component.name} is a {kind.__name__}, which wlcp_pc cannot solve. It takes "
                "pairs, constraints and one objective. Deactivate or transform the component."
            )


def with_ticks(members: list[Any], tick: Callable[[], None]) -> Iterator[list[Any]]:
    """Yield the members a few at a time, each time after a call of `tick`."""
    for start in range(0, len(members), _COMPONENTS_PER_TICK):
        tick()
        yield members[start : start + _COMPONENTS_PER_TICK]


def _require_unscaled(pairs: list[Any], factors: Any) -> None:
    leaves = Leaves()
    for pair in pairs:
        for side in (*pair._args, getattr(pair, "weight", 0)):
            for variable in leaves.new_variables_in(side):
                if factors.get(variable, 1) != 1:
                    raise ModelError(
                        f"core.scale_model has scaled {variable.name}, but it does not rewrite "
                        f"pairs such as {pair.name}. Solve the unscaled model: wlcp_pc chooses its "
                        "own scales."
                    )


def require_concrete(model: Any) -> None:
    if isinstance(model, IBlock):
        raise ModelError(
            f"{model.name or 'The model'} is a pyomo.kernel block, which wlcp_pc cannot read. "
            "Write it as a pyomo.environ ConcreteModel."
        )
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model or block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model {model.name} is abstract. Call create_instance() first.")
    if not model.active:
        raise ModelError(f"The block {model.name} is deactivated. Call activate() first.")
