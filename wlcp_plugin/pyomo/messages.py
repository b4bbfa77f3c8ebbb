"""Errors about a component that cannot be read."""

import math
from typing import Any

from pyomo.common.errors import InvalidValueError
from pyomo.core.expr import identify_mutable_parameters, identify_variables

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.pyomo.constants import as_float

_LONGEST_QUOTE = 120


def quote(expression: Any) -> str:
    try:
        text = str(expression)
    except InvalidValueError:
        return "with a value that is missing or not a number"
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def whole_component(owner: Any) -> ModelError:
    return ModelError(
        f"{owner.name} uses a whole component where a number or a variable belongs. "
        "Is an index missing?"
    )


def not_a_number(owner: Any) -> ModelError:
    """The error for a component that cannot be evaluated, naming the input at fault if any is."""
    is_pair = hasattr(owner, "_args")
    expressions = (*owner._args, getattr(owner, "weight", 0)) if is_pair else (owner.expr,)
    for expression in expressions:
        fixed = [variable for variable in identify_variables(expression) if variable.fixed]
        for source in (*fixed, *identify_mutable_parameters(expression)):
            value = source(exception=False)
            if math.isnan(as_float(value)):
                kind = "fixed variable" if source.is_variable_type() else "Param"
                state = "has no value" if value is None else f"is {value}"
                return ModelError(f"{owner.name} uses the {kind} {source.name}, which {state}.")
    return ModelError(
        f"{owner.name} has a coefficient or constant that is NaN, infinite or undefined."
    )
