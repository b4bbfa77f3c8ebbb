"""`solution_table`: how each condition stands at the values now in the model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core import Suffix
from pyomo.core.expr import EqualityExpression

from wlcp_plugin.analysis import table as tabulation
from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.pyomo.analysis.frames import data_frame
from wlcp_plugin.pyomo.reading.constants import as_float
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.pyomo.reading.pairs import is_variable
from wlcp_plugin.pyomo.reading.variables import bounds_of, values_of
from wlcp_plugin.strategies.solver import takes_bounds_as_limits

_COLUMNS = ["lower", "level", "upper", "marginal", "residual"]

_Line = tuple[str, tuple[Any, ...]]


@entry_point
def solution_table(model: Any, *, bounds_as_limits: bool = False) -> Any:
    """A DataFrame with a row for each condition, at the values now in the model, solved or not.

    Its columns are the condition's `variable`, that variable's `lower`, `level` and `upper`, the
    `marginal`, which is the value of the condition's other side, and the `residual`, which is zero
    where the condition holds. All are in the model's own units.

    `bounds_as_limits` is as for a solve.
    """
    bounds_as_limits = takes_bounds_as_limits({"bounds_as_limits": bounds_as_limits})
    reading = Reading(model)
    suffix = model.component("dual")
    duals = None
    formulation = tabulation.formulated(reading.model, reading.adapter)
    x = values_of(reading.variables)
    if isinstance(suffix, Suffix) and len(suffix):
        duals = np.array([suffix.get(row, 0.0) for row in reading.constraints], dtype=float)
    with np.errstate(all="ignore"):
        z = tabulation.with_best_multipliers(formulation, x, duals)
        lines = list(_of_market(reading, formulation, z, bounds_as_limits))
        lines += _of_agents(reading, formulation, z)
    lines += _of_broken_bounds(reading, formulation.used, x, lines)
    numbers = np.array([line[1:] for _, line in lines], dtype=float).reshape(-1, len(_COLUMNS))
    variables = {"variable": [line[0] for _, line in lines]}
    return data_frame(numbers + 0.0, [name for name, _ in lines], _COLUMNS, variables, "condition")


def _of_market(
    reading: Reading, formulation: Formulation, z: Vector, bounds_as_limits: bool
) -> Iterator[_Line]:
    """The lines of the conditions outside any agent, the pairs and then the constraints."""
    model = formulation.model
    game = formulation.game
    given = np.flatnonzero(formulation.unchosen)
    lines = list(_named(reading, tabulation.of_conditions(model, z, given, bounds_as_limits)))
    pairs = len(model.pairs) - model.derived
    count = len(model.pairs)
    limits = len(model.constraints.body if game is None else game.original.constraints.body)
    found = [(model.name(k), lines[k]) for k in (*range(pairs), *range(count, count + limits))]
    marginals = tabulation.dropped_marginals(formulation, z)
    errors = tabulation.dropped_residuals(formulation, z)
    dropped = set(formulation.dropped.tolist())
    for k, marginal, error in zip(formulation.dropped.tolist(), marginals, errors, strict=True):
        pair = reading.pairs.owners[k]
        variable = reading.pairs.fixed_variable(pair)
        level = reading.reader.constants.of_variable(variable)
        found.insert(k, (pair.name, (variable.name, level, level, level, marginal, error)))
    for k, (pair, (name, line)) in enumerate(zip(reading.pairs.owners, found, strict=False)):
        yield name, line if k in dropped else _with_stated_partner(reading, pair, line)
    yield from found[len(reading.pairs.owners) :]


def _with_stated_partner(reading: Reading, pair: Any, line: tuple[Any, ...]) -> tuple[Any, ...]:
    """`complements(f == 0, x)` says which variable the equation is for."""
    for equation, partner in (pair._args, pair._args[::-1]):
        if equation.__class__ is EqualityExpression and is_variable(partner):
            lower, upper = np.array(bounds_of(partner, reading.reader.constants), dtype=float)
            box = np.fmax(lower, -np.inf), as_float(partner.value), np.fmin(upper, np.inf)
            return partner.name, *box, line[4], np.maximum(abs(line[4]), _excess(*box))
    return line


def _of_broken_bounds(reading: Reading, used: Mask, x: Vector, lines: list[_Line]) -> list[_Line]:
    """A declared bound gets a line of its own if it fails, and no other line shows that."""
    shown = {line[0] for _, line in lines if _excess(*line[1:4]) > 0}
    lower = reading.declared.lower
    upper = reading.declared.upper
    found = []
    for j in np.flatnonzero(used & ((x < lower) | (x > upper))):
        name = reading.variables[j].name
        if name not in shown:
            box = lower[j], x[j], upper[j]
            found.append((f"the bounds of {name}", (name, *box, np.nan, _excess(*box))))
    return found


def _excess(lower: float, level: float, upper: float) -> float:
    return max(lower - level, level - upper)


def _of_agents(reading: Reading, formulation: Formulation, z: Vector) -> Iterator[_Line]:
    """The marginals are the reduced costs and the duals, with Pyomo's signs."""
    game = formulation.game
    if game is None:
        return
    choices, limits = tabulation.of_agents(game, z)
    senses = formulation.senses()
    choices = choices._replace(marginal=choices.marginal * senses[1][game.chosen])
    limits = limits._replace(marginal=limits.marginal * senses[0])
    first = len(game.original.pairs)
    names = map(game.conditions.name, range(first, first + len(game.chosen)))
    yield from zip(names, _named(reading, choices), strict=True)
    yield from zip((row.name for row in reading.constraints), _named(reading, limits), strict=True)
    for line in _named(reading, tabulation.of_dual_variables(game, z)):
        yield f"the dual variable {line[0]}", line


def _named(reading: Reading, lines: tabulation.Lines) -> Iterator[tuple[Any, ...]]:
    variables = reading.variables
    names = [variables[j].name if 0 <= j < len(variables) else None for j in lines.variable]
    return zip(names, *(column.tolist() for column in lines[1:]), strict=True)
