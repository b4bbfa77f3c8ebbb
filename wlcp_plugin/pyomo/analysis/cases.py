"""Read a table of scenarios: which inputs each one changes, and to what."""

import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.pyomo.analysis.names import Catalogue
from wlcp_plugin.pyomo.constants import as_float

_ROLE = "A scenario"


class Case(NamedTuple):
    places: Indices
    values: Vector
    fault: str
    """Why the values cannot be used, if they cannot."""


class Cases:
    """`inputs` are all that any scenario changes, and `labels` index the scenarios."""

    def __init__(self, catalogue: Catalogue, scenarios: Any) -> None:
        self._catalogue = catalogue
        self.inputs: list[Any] = []
        self._place: dict[int, int] = {}
        self._found: dict[Any, Any] = {}
        self.labels: Any = None
        pandas = sys.modules.get("pandas")
        if pandas is not None and isinstance(scenarios, pandas.DataFrame):
            self.labels, keys = scenarios.index, list(scenarios.columns)
            for key in keys:
                self._find(key)
            rows: Iterable[Any] = (
                zip(keys, row, strict=True) for row in scenarios.to_numpy(dtype=object)
            )
        else:
            if isinstance(scenarios, Mapping) and all(map(_is_mapping, scenarios.values())):
                self.labels, scenarios = list(scenarios), scenarios.values()
            elif isinstance(scenarios, str | Mapping) or not isinstance(scenarios, Iterable):
                raise _not_a_table(scenarios)
            rows = map(_entries, scenarios)
        self.cases = [self._case(row) for row in rows]

    def _find(self, key: Any) -> Any:
        known = key if isinstance(key, str) else id(key)
        if known not in self._found:
            component = self._found[known] = self._catalogue.find(key, _ROLE)
            if not component.is_indexed():
                self._catalogue.inputs(component, _ROLE)
        return self._found[known]

    def _case(self, row: Iterable[tuple[Any, Any]]) -> Case:
        values, fault = {}, ""
        for source, value in self._settings(row):
            if (place := self._place.setdefault(id(source), len(self.inputs))) == len(self.inputs):
                self.inputs.append(source)
            if place in values:
                raise ModelError(f"{_ROLE} gives {source.name} two values.")
            values[place] = as_float(value)
            fault = fault or _fault(source, value, values[place])
        return Case(np.array(list(values), np.intp), np.array(list(values.values())), fault)

    def _settings(self, row: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
        """An indexed component takes one value for all its members, or a value by index."""
        for key, given in row:
            component = self._find(key)
            if not component.is_indexed():
                yield component, given
                continue
            for index, value in (
                given.items() if _is_mapping(given) else ((i, given) for i in component)
            ):
                if index not in component:
                    raise ModelError(
                        f"{_ROLE} names {component.name}[{index}], which the model does not have."
                    )
                yield self._find(component[index]), value


def _is_mapping(value: Any) -> bool:
    """A pandas Series will do."""
    return hasattr(value, "items")


def _entries(scenario: Any) -> Any:
    if not _is_mapping(scenario):
        raise _not_a_table(scenario)
    return scenario.items()


def _not_a_table(given: Any) -> ModelError:
    return ModelError(
        "scenarios must be a DataFrame or a list of dicts from names to values, such as "
        f"[{{'tax': 10}}, {{'tax': 20}}], but this {type(given).__name__} is not one of those."
    )


def _fault(source: Any, given: Any, number: float) -> str:
    if math.isnan(number):
        return f"The scenario gives {source.name} the value {given!r}, which is not a number."
    if source.is_parameter_type() and number not in (domain := source.parent_component().domain):
        return (
            f"The scenario gives {source.name} the value {number:g}, outside its domain {domain}."
        )
    return ""
