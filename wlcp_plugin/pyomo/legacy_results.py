"""The `SolverResults` of Pyomo's classic interface.

To declare and set their entries one by one takes a tenth of a small re-solve. So each section is a
copy of a blank one, and its entries go by the names under which Pyomo prints them.
"""

from functools import cache
from typing import Any

from pyomo.contrib.solver.common.results import (
    legacy_solver_status_map,
    legacy_termination_condition_map,
)
from pyomo.core import maximize, minimize
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition
from pyomo.opt.results.container import MapContainer, ScalarData
from pyomo.opt.results.problem import ProblemInformation
from pyomo.opt.results.solver import SolverInformation

from wlcp_plugin.pyomo.answer import Answer

# Pyomo would call these errors, and then refuse to load the best point.
_REJECTED_POINT = frozenset({"side_condition_failed", "only_stationary"})
_FINISHED_WITHOUT_SOLUTION = _REJECTED_POINT | {
    "infeasible",
    "unbounded",
    "infeasible_or_unbounded",
    "stalled",
}


def legacy_results(solver_name: str, model: Any, answer: Answer) -> SolverResults:
    results = SolverResults()
    results.solver.insert(_section(SolverInformation, _on_solver(solver_name, answer)))
    results.problem.insert(_section(ProblemInformation, _on_problem(model.name, answer)))
    results._smap_id = None
    return results


def _on_solver(name: str, answer: Answer) -> dict[str, Any]:
    status = legacy_solver_status_map[answer.termination_condition]
    if answer.status in _FINISHED_WITHOUT_SOLUTION:
        status = SolverStatus.warning
    condition = legacy_termination_condition_map[answer.termination_condition]
    if answer.status in _REJECTED_POINT:
        condition = TerminationCondition.other
    if answer.is_local:
        condition = TerminationCondition.locallyOptimal
    if answer.status == "interrupted":
        condition = TerminationCondition.userInterrupt
    entries = {
        "Name": name,
        "Status": status,
        "Message": answer.result.message,
        "Wallclock time": answer.wall_time,
        "Termination condition": condition,
        "Termination message": answer.result.message,
        "Time": answer.result.solve_time,
    }
    for statistic, value in answer.statistics.items():
        entries[statistic.replace("_", " ").capitalize()] = value
    return entries


def _on_problem(name: str, answer: Answer) -> dict[str, Any]:
    entries = {
        "Name": name,
        "Number of objectives": int(answer.sense is not None),
        "Number of constraints": answer.conditions,
        "Number of variables": answer.variables,
    }
    if answer.sense is not None:
        entries["Sense"] = minimize if answer.sense > 0 else maximize
    if answer.objective is not None and answer.bound is not None:
        entries["Lower bound"] = min(answer.objective, answer.bound)
        entries["Upper bound"] = max(answer.objective, answer.bound)
    return entries


def _section(kind: type, entries: dict[str, Any]) -> Any:
    section = _copy_of(_blank(kind, *entries))
    for name, value in entries.items():
        dict.__getitem__(section, name).value = value
    return section


@cache
def _blank(kind: type, *names: str) -> Any:
    """Make a section in which these entries are declared and shown."""
    section = kind()
    for name in names:
        section[name] = None
    return section


def _copy_of(section: Any) -> Any:
    """Do as `deepcopy` would, without its overhead."""
    copy: Any = dict.__new__(type(section))
    vars(copy).update(vars(section))
    for name, entry in dict.items(section):
        if isinstance(entry, MapContainer):
            own = _copy_of(entry)
        else:
            own = object.__new__(ScalarData)
            own.__dict__ = vars(entry).copy()
        dict.__setitem__(copy, name, own)
    return copy
