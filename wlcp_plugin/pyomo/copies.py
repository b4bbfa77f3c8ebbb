"""Copy a model, or refuse one that Pyomo would try to copy for ever."""

import sys
from typing import Any

from pyomo.core import Block, Constraint, Expression, Objective
from pyomo.core.expr import ExpressionBase, LinearExpression
from pyomo.mpec import Complementarity

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.pyomo.weighted import WeightedComplementarity

_CALLS_A_LEVEL = 9
_PAIRS = (Complementarity, WeightedComplementarity)


def copy_of(model: Any) -> Any:
    limit, kinds = sys.getrecursionlimit() // _CALLS_A_LEVEL, (Constraint, Expression, Objective)
    for part in model.component_data_objects((*kinds, *_PAIRS), descend_into=(Block, *_PAIRS)):
        if _is_deeper(getattr(part, "_args", ()) if part.ctype in _PAIRS else [part.expr], limit):
            raise ModelError(
                f"{part.name} is nested more than {limit} levels deep, and Pyomo cannot copy it. "
                "Write it as a flat sum, or name its stages as Expressions."
            )
    return model.clone()


def _is_deeper(level: Any, limit: int) -> bool:
    for _ in range(limit):
        nodes = {id(node): node for node in level if isinstance(node, ExpressionBase)}.values()
        level = [a for node in nodes if node.__class__ is not LinearExpression for a in node.args]
        if not level:
            return False
    return True
