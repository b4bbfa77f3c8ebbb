"""`equilibria` and `solution_ranges`: is it the only equilibrium, and if not, what differs?"""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from pyomo.common.gc_manager import PauseGC

from wlcp_plugin.analysis.equilibria import ranges
from wlcp_plugin.analysis.equilibria.listing import cause_of, list_equilibria
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.pyomo.analysis.frames import data_frame
from wlcp_plugin.pyomo.analysis.names import Catalogue
from wlcp_plugin.pyomo.analysis.outputs import Outputs
from wlcp_plugin.pyomo.analysis.scenarios import check_options
from wlcp_plugin.pyomo.reading.model import Reading


@entry_point
def equilibria(
    model: Any, outputs: Any = None, most: int = 100, time_limit: float | None = 60, **options: Any
) -> Any:
    """List the model's equilibria, as a DataFrame with a row for each. The model is not changed.

    The columns are the outputs and `isolated`, which is False for a row that stands for a
    continuum. `attrs["complete"]` is True only if it is proved that there are no others, and
    `attrs["message"]` says why. At a limit, or on Ctrl-C, the table has what was found so far.

    Args:
        outputs: Vars, Expressions or Objectives, or their names. By default, all Vars.
        most: The most rows to find.
        time_limit: The most seconds for the whole search, or None for no limit.
        options: Those of `wlcp_plugin.solve`, and `bounds_as_limits`, for every solve.
    """
    if not isinstance(most, Integral) or isinstance(most, bool) or most < 1:
        raise ModelError(f"most must be a whole number, 1 or more, not {most!r}.")
    shown, reading, solver = _prepared(model, outputs, time_limit, options)
    listing = list_equilibria(solver, int(most))
    evaluate = Outputs(shown, [])
    numbers = np.empty((len(listing.equilibria), len(shown)))
    for row, equilibrium in enumerate(listing.equilibria):
        numbers[row] = evaluate(reading, np.zeros(0), equilibrium.x)
    is_isolated = np.array([found.is_isolated for found in listing.equilibria], dtype=bool)
    # Single precision keeps rounding errors from deciding the order.
    with np.errstate(over="ignore"):
        order = np.lexsort([~is_isolated, *numbers.T[::-1].astype(np.float32)])
    names = [output.name for output in shown]
    columns = [f"{name} (output)" if name == "isolated" else name for name in names]
    table = data_frame(numbers[order], None, columns)
    table["isolated"] = is_isolated[order]
    table.attrs.update(complete=listing.is_complete, message=listing.message)
    return table


@entry_point
def solution_ranges(
    model: Any, outputs: Any = None, time_limit: float | None = 60, **options: Any
) -> Any:
    """Find each output's range over all equilibria of a linear model or a convex program.

    The DataFrame has a row for each output, and the columns `lowest` and `highest`, which may be
    infinite. At the time limit they are NaN, with a warning. The model is not changed.

    Args:
        outputs: Vars, Expressions or Objectives, or their names. By default, all Vars.
        time_limit: The most seconds for everything except reading the model, or None for no limit.
        options: Those of `wlcp_plugin.solve`, and `bounds_as_limits`, for every solve.
    """
    shown, reading, solver = _prepared(model, outputs, time_limit, options)
    functions = Outputs(shown, []).as_functions(reading, solver.formulation)
    try:
        numbers = ranges.solution_ranges(solver, functions) + 0.0
    except (Stop, LinAlgError) as error:
        warnings.warn(f"The ranges are not known, and are NaN. {cause_of(error)}", stacklevel=3)
        numbers = np.full((len(shown), 2), np.nan)
    for warning in solver.warnings:
        warnings.warn(warning, stacklevel=3)
    return data_frame(numbers, [output.name for output in shown], ["lowest", "highest"])


def _prepared(
    model: Any, outputs: Any, time_limit: float | None, options: dict[str, Any]
) -> tuple[list[Any], Reading, CandidateSolver]:
    """Check the arguments, and return the outputs, the model's reading and its solver."""
    check_options(options | {"time_limit": time_limit})
    with PauseGC():
        catalogue = Catalogue(model)
        shown = catalogue.variables() if outputs is None else catalogue.outputs(outputs, "outputs")
        reading = Reading(model)
    budget = Budget(time_limit)
    formulation = formulate(reading.model, reading.adapter, budget=budget)
    if formulation.has_leader:
        raise ModelError(
            f"The objective {formulation.objective.name} makes the model a leader's problem or a "
            "general program, whose optima cannot be listed. A program must have linear "
            "constraints, and an objective of linear, convex quadratic and logarithmic terms. For "
            "the followers' equilibria, fix the leader's variables and deactivate the objective."
        )
    if formulation.idle_objective is not None:
        # All the conditions' solutions are wanted, whichever of them the objective would choose.
        source = replace(reading.model, objective=None)
        formulation = formulate(source, reading.adapter, budget=budget)
    return shown, reading, CandidateSolver(formulation, options, budget)
