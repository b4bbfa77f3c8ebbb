"""Record all that a reading of a Pyomo block depends on, to tell later what has been edited.

Pyomo's expressions are immutable, apart from their leaves and named Expressions. So every edit
replaces an object that a component holds, and a comparison of identities finds it. Pyomo's own
detector of changes takes longer than a reading, and raises on a `Complementarity`.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, compress
from operator import attrgetter, is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Expression, Objective, Param, RangeSet, Var
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.base.indexed_component import ActiveIndexedComponent
from pyomo.core.base.param import ParamData
from pyomo.core.base.units_container import _PyomoUnit
from pyomo.core.base.var import VarData
from pyomo.core.expr import ExpressionBase, ExternalFunctionExpression
from pyomo.core.expr.numvalue import NumericConstant
from pyomo.mpec.complementarity import Complementarity

from wlcp_plugin.pyomo.agents import AgentData, SharedConstraint, members_of
from wlcp_plugin.pyomo.reading.constants import as_float
from wlcp_plugin.pyomo.weighted import WeightedComplementarity

_IMMUTABLE = (NumericConstant, _PyomoUnit, np.generic, *native_types)
_WATCHABLE = (VarData, ParamData, NamedExpressionData)


class Snapshot:
    """The state of a block, and of the `outsiders`, which it uses but does not hold.

    It holds on to every object that it records, so that none can be replaced by one of equal id.
    """

    def __init__(self, block: Any, outsiders: Sequence[Any] = ()) -> None:
        self.data: list[Any] = []
        """The mutable Params and the fixed variables."""
        self._members: list[Any] = []
        self._settings: list[Any] = []
        self._expressions: list[Any] = []
        self._domains: list[Any] = []
        self._is_opaque = False
        self._add_blocks([block])
        if outsiders:
            self._add_variables([item for item in outsiders if isinstance(item, VarData)])
            self._add_parameters([item for item in outsiders if isinstance(item, ParamData)])
            self._add_named([item for item in outsiders if isinstance(item, NamedExpressionData)])
        numbers = map(as_float, map(attrgetter("_value"), self.data))
        self.values = np.fromiter(numbers, np.float64, len(self.data))
        """The values of the `data`, with NaN for what is no number."""

    @property
    def size(self) -> int:
        """The number of variables, conditions and other members of components."""
        return len(self._members)

    def has_form_of(self, other: "Snapshot") -> bool:
        """Whether nothing differs but the values of variables and Params."""
        return all(map(_are_identical, self._records(), other._records()))

    def missing(self) -> list[Any] | None:
        """Find the variables, Params and Expressions that are used but not recorded.

        The result is None if something could change unseen, as an external function or the members
        of a domain can. This walks every expression, so it takes about as long as a reading.
        """
        if self._is_opaque or not all(issubclass(k, RangeSet) for k in _types(self._domains)):
            return None
        seen = set(map(id, self._members))
        found: list[Any] = []
        nodes = self._expressions
        while nodes:
            level = dict(zip(map(id, nodes), nodes, strict=True))
            nodes = [node for key, node in level.items() if key not in seen]
            seen.update(level)
            arguments: list[Any] = []
            for kind in _types(nodes):
                if issubclass(kind, _IMMUTABLE):
                    continue
                alike = [node for node in nodes if type(node) is kind]
                if issubclass(kind, _WATCHABLE):
                    found += alike
                    if issubclass(kind, NamedExpressionData):
                        arguments += map(attrgetter("expr"), alike)
                elif issubclass(kind, ExpressionBase) and not _is_external(kind):
                    arguments += chain.from_iterable(map(attrgetter("args"), alike))
                else:
                    return None
            nodes = arguments
        return found

    def _records(self) -> tuple[list[Any], ...]:
        return self._members, self._settings, self._expressions, self._domains

    def _add_blocks(self, blocks: list[Any]) -> None:
        self._add_switchable(blocks)
        for block in filter(attrgetter("_decl_order"), blocks):
            # Pyomo makes a new entry of this list for each component that is added or deleted.
            self._settings += block._decl_order
            for component, _ in block._decl_order:
                if component is not None:
                    self._add_component(component)
            if isinstance(block, AgentData):
                self._settings += block._chosen()
                for constraint, variable in block._duals:
                    self._settings.append(constraint)
                    self._add_dual(variable)

    def _add_dual(self, variable: Any) -> None:
        """Record its members as expressions, since they may be declared outside the block."""
        self._expressions += members_of(variable)

    def _add_component(self, component: Any) -> None:
        self._settings.append(component.ctype)
        if isinstance(component, ActiveComponent):
            self._settings.append(component.active)
        if not isinstance(component, Var | Param | Expression | ActiveIndexedComponent):
            return
        if component.is_reference() or not isinstance(component._data, dict):
            # A variable is recorded where it is declared, or else as an outsider.
            self._is_opaque |= isinstance(component, ActiveComponent)
            return
        if isinstance(component, Param) and not component.mutable:
            self._members.append(component)
            # A bound or a weight may hold a scalar one itself, which can be constructed again.
            self._settings.append(getattr(component, "_value", None))
            return
        members = list(component._data.values())
        if isinstance(component, Var):
            self._add_variables(members)
        elif isinstance(component, Param):
            self._add_parameters(members)
        elif isinstance(component, Expression):
            self._add_named(members)
        elif isinstance(component, Block):
            self._add_blocks(members)
            self._add_sides(component, members)
        else:
            self._add_switchable(members)
        if isinstance(component, Constraint):
            self._expressions += map(attrgetter("_expr"), members)
            if isinstance(component, SharedConstraint) and component._dual:
                self._add_dual(component._dual[0])
        elif isinstance(component, Objective):
            self._add_named(members)
            self._settings += map(attrgetter("sense"), members)

    def _add_switchable(self, members: list[Any]) -> None:
        self._members += members
        self._settings += map(attrgetter("_active"), members)

    def _add_variables(self, variables: list[Any]) -> None:
        are_fixed = list(map(attrgetter("_fixed"), variables))
        self._members += variables
        self._settings += are_fixed
        self._domains += map(attrgetter("_domain"), variables)
        self._expressions += map(attrgetter("_lb"), variables)
        self._expressions += map(attrgetter("_ub"), variables)
        self.data += compress(variables, are_fixed)

    def _add_parameters(self, parameters: list[Any]) -> None:
        self._members += parameters
        self.data += parameters

    def _add_named(self, expressions: list[Any]) -> None:
        self._members += expressions
        self._expressions += map(attrgetter("expr"), expressions)

    def _add_sides(self, component: Any, members: list[Any]) -> None:
        if isinstance(component, Complementarity):
            for pair in members:
                self._expressions += getattr(pair, "_args", (None,))
        if isinstance(component, WeightedComplementarity):
            for pair in members:
                self._expressions += getattr(pair, "_weight", ())


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))


def _types(objects: Iterable[Any]) -> set[type]:
    return set(map(type, objects))


def _is_external(kind: type) -> bool:
    return issubclass(kind, ExternalFunctionExpression)
