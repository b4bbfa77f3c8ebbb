"""Write an answer back into the model, or hand it over in Pyomo's containers."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import compress
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoDualsError, NoReducedCostsError, NoSolutionError
from pyomo.core.staleflag import StaleFlagManager

from wlcp_plugin.core.interrupts import complete

if TYPE_CHECKING:
    from wlcp_plugin.formulation.formulation import Formulation
    from wlcp_plugin.model.solution import Solution
    from wlcp_plugin.pyomo.reading.model import Reading

_WITHOUT_A_POINT = ("infeasible", "unbounded", "infeasible_or_unbounded")


class Loader(SolutionLoader):
    """Holds the solution or, after a limit or a stall, the best point seen."""

    def __init__(
        self, model: Any, reading: "Reading", formulation: "Formulation", solution: "Solution"
    ) -> None:
        self._pyomo_model = model
        self._reading = reading
        self._formulation = formulation
        self._solution = solution
        has_found_duals = formulation.is_program_with_products and solution.duals is not None
        self.has_duals = solution.is_solved and (formulation.has_duals or has_found_duals)

    def get_number_of_solutions(self) -> int:
        return 0 if self._solution.verdict in _WITHOUT_A_POINT else 1

    def point(self) -> tuple[list[Any], list[float]]:
        """The variables, and their values."""
        if not self.get_number_of_solutions():
            raise self._missing(NoSolutionError)
        pinned = self._reading.pinned
        return (
            self._reading.variables + [variable for variable, _ in pinned],
            (self._solution.x + 0.0).tolist() + [value for _, value in pinned],
        )

    def values(self) -> Iterator[tuple[Any, float]]:
        return zip(*self.point(), strict=True)

    def load_solution(self) -> None:
        complete(super().load_solution)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        complete(partial(self._load_vars, vars_to_load))

    def _load_vars(self, vars_to_load: Sequence[Any] | None) -> None:
        chosen = self.values() if vars_to_load is None else self.get_vars(vars_to_load).items()
        for variable, value in chosen:
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def load_import_suffixes(self) -> None:
        if self.has_duals:
            super().load_import_suffixes()
        else:
            self._collect_and_clear_import_suffixes()

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _select(ComponentMap(self.values()), vars_to_load)

    def duals(self) -> list[tuple[Any, float]]:
        if not self.has_duals:
            raise self._missing(NoDualsError)
        return list(_rates(self._reading.constraints, self._senses[0], self._solution.duals))

    def reduced_costs(self) -> list[tuple[Any, float]]:
        if not self.has_duals:
            raise self._missing(NoReducedCostsError)
        reading = self._reading
        solution = self._solution
        costs = []
        if reading.pinned and self._formulation.game is None:
            costs = reading.pinned_costs(solution.x, solution.duals)
        return costs + list(_rates(reading.variables, self._senses[1], solution.reduced_costs))

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        return _select(dict(self.duals()), cons_to_load)

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _select(ComponentMap(self.reduced_costs()), vars_to_load)

    @cached_property
    def _senses(self) -> tuple[Any, Any]:
        return self._formulation.senses()

    def _missing(self, error: Any) -> Exception:
        """One of Pyomo's errors, with the reason."""
        reason = self._solution.result.message
        formulation = self._formulation
        if error is not NoSolutionError and not formulation.has_duals:
            if not (formulation.has_leader and formulation.is_program_with_products):
                reason = "An equilibrium has no duals: its prices are among its variables."
            elif self._solution.is_solved:
                reason = "No multipliers were found, as may be if both factors of a product are 0."
        return error(f"{error.default_message} {reason}")


def _rates(components: list[Any], senses: Any, rates: Any) -> Iterator[tuple[Any, float]]:
    """Pair each component with its dual, in the sense in which its objective was written.

    Components of sense 0, which no agent owns, are left out. If `rates` is None, all duals are 0.
    """
    signed = (senses * (0.0 if rates is None else rates) + 0.0).tolist()
    return compress(zip(components, signed, strict=True), senses.tolist())


def _select(values: Any, keys: Sequence[Any] | None) -> Any:
    if keys is None:
        return values
    return type(values)((key, values[key]) for key in keys if key in values)
