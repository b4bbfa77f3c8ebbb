"""The values and declared bounds of the unknowns."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.model.records import Variables
from wlcp_plugin.pyomo.reading.constants import EVALUATION_ERRORS, Constants


def values_of(variables: Iterable[Any]) -> Vector:
    """The variables' values, with NaN where they have none."""
    values = [math.nan if variable._value is None else variable._value for variable in variables]
    return np.fromiter(values, np.float64, len(values))


def bounds_of(variable: Any, constants: Constants) -> tuple[Any, Any]:
    try:
        return constants.bounds(variable)
    except EVALUATION_ERRORS as error:
        raise ModelError(f"A bound of {variable.name} is not a number: {error}") from error


class Declarations:
    """What the model declares of its unknowns: bounds, domains and initial values."""

    def __init__(self, variables: list[Any], constants: Constants) -> None:
        self._variables = list(variables)
        self._constants = constants
        self.records = constants.new_buffer(2)
        """Each variable's lower and upper bound."""
        of_domains: dict[int, tuple[Any, Any]] = {}
        domains = {}
        numbers = self.records.numbers
        for variable in variables:
            key = id(variable._domain)
            has_own_bound = variable._lb is not None or variable._ub is not None
            if not has_own_bound and key in of_domains:
                numbers += of_domains[key]
                continue
            lower, upper = bounds_of(variable, constants)
            ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
            numbers += ends
            domains[key] = variable
            if not has_own_bound:
                of_domains[key] = ends
        self._keys = list(map(id, variables))
        kinds = {key for key, variable in domains.items() if not variable.is_continuous()}
        found = enumerate(variables) if kinds else ()
        self._discrete = {j: str(v.domain) for j, v in found if id(v._domain) in kinds}
        self._integers = [j for j in self._discrete if variables[j].is_integer()]

    @property
    def lower(self) -> Vector:
        return self.records.fields[0]

    @property
    def upper(self) -> Vector:
        return self.records.fields[1]

    def have_equal_bounds(self) -> bool:
        """Whether any variable's bounds are equal, on which the reading then relies."""
        numbers = self.records.numbers
        return not all(map(self._constants.differ, numbers[::2], numbers[1::2]))

    def variables(self, tape: Tape) -> Variables:
        """With the present bounds and values, and a column without bounds for each operation."""
        variables = self._variables
        n = len(self._variables)
        free = np.full(len(tape), np.inf)
        lower = np.concatenate([self.lower, -free])
        upper = np.concatenate([self.upper, free])
        initial = values_of(variables)
        whole = self._integers
        if whole:
            lower[whole] = np.ceil(lower[whole])
            upper[whole] = np.floor(upper[whole])
            # An integer that no condition involves keeps its value, which must stay a whole number.
            initial[whole] = initial[whole].round()

        def name(j: int) -> str:
            return variables[j].name if j < n else tape.describe(j - n)

        return Variables(lower, upper, name, initial, self._keys, self._discrete, whole)
