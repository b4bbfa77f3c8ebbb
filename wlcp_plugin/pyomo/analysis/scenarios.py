"""`solve_scenarios`: one model, solved for each row of a table."""

import math
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pyomo.common.gc_manager import PauseGC

from wlcp_plugin.analysis.scenarios import ScenarioSolver
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.log import announcing
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.diagnosis.messages import message
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.model import Model
from wlcp_plugin.pyomo.analysis.cases import Case, Cases
from wlcp_plugin.pyomo.analysis.frames import data_frame
from wlcp_plugin.pyomo.analysis.names import Catalogue, current_values
from wlcp_plugin.pyomo.analysis.outputs import Outputs
from wlcp_plugin.pyomo.parametric import ParametricModel
from wlcp_plugin.pyomo.reading.model import SYNTAX
from wlcp_plugin.strategies.solver import budget_of, takes_bounds_as_limits, without_model_options
from wlcp_plugin.sweeps.job import INTERRUPTED, Failure, Job, JobResult, failure, run_on
from wlcp_plugin.sweeps.sweep import Progress, check_arguments

# Several batches for each worker even out the load.
_BATCHES_PER_WORKER = 3
# A batch costs one reading of the model, so it is smaller than this only to give each worker one.
_MIN_BATCH_SIZE = 16
# The progress advances only when a batch ends, and Ctrl-C loses the batches under way.
_MAX_BATCH_SIZE = 200


@entry_point
def solve_scenarios(
    model: Any,
    scenarios: Any,
    outputs: Any = None,
    executor: Executor | None = None,
    progress: bool | Callable[[int, int], object] = True,
    **options: Any,
) -> Any:
    """Solve the model for each scenario, and return a DataFrame with a row for each.

    Its columns are `status`, `message` and the outputs, which are NaN unless the status is
    `solved`. Ctrl-C returns what has been solved so far. The model is not changed.

    Args:
        scenarios: A DataFrame or a list of dicts, from the names of mutable Params or fixed Vars
            to values. Whatever a scenario leaves out has the model's own value.
        outputs: Vars, Expressions or Objectives, or their names. By default, all Vars.
        executor: Any `concurrent.futures.Executor`. It is left running. None solves here.
        progress: Whether to show a bar on stderr, or a function to call with (done, total).
        options: Those of the model's own solve, for every scenario.
    """
    check_options(options, executor, progress)
    with PauseGC():
        catalogue = Catalogue(model)
        read = Cases(catalogue, scenarios)
        shown = catalogue.variables() if outputs is None else catalogue.outputs(outputs, "outputs")
        cases = read.cases
        arguments = (model, read.inputs, current_values(read.inputs), shown)
        study = _Study(*arguments)
    table = _Table(len(cases), len(shown), progress)
    with closing(table.progress), suppress(KeyboardInterrupt):
        _require_solvable(study, cases, options)
        if executor is None:
            for index, row in enumerate(_Batch(b"", cases, options).rows(study)):
                table.add(index, row)
        else:
            _distribute(executor, _pickled(arguments), cases, options, table)
    return table.frame(read.labels, [output.name for output in shown])


def check_options(options: dict[str, Any], executor: Any = None, progress: Any = False) -> None:
    """Raise once, before any solve of a model, on a mistake that would make every solve fail."""
    check_arguments(executor, progress, without_model_options(options))
    takes_bounds_as_limits(options)
    if "x0" in options:
        raise ModelError("A model takes no x0. Give its variables initial values instead.")


class _Study:
    """A model with its `inputs`, their `base` values and its `outputs`, ready for any scenario."""

    def __init__(self, block: Any, inputs: list[Any], base: Vector, outputs: list[Any]) -> None:
        self.model = ParametricModel(block, inputs)
        self.outputs = Outputs(outputs, inputs)
        self.base = base
        self.solver = ScenarioSolver(self._formulate, base)

    def _formulate(
        self, values: Vector, budget: Budget, near: Callable[[Model], Vector | None]
    ) -> Formulation:
        self.model.move_to(values)
        return self.model.formulate(budget, near(self.model.source))

    def values(self, case: Case) -> Vector:
        values = self.base.copy()
        values[case.places] = case.values
        return values


class _ScenarioRow(NamedTuple):
    """The outcome of one scenario."""

    status: str
    message: str
    outputs: Vector | None = None
    stops_sweep: bool = False


class _Batch(Job):
    """Some scenarios for one worker, which gets the pickled arguments of a `_Study`."""

    def __init__(self, study: bytes, cases: Sequence[Case], options: dict[str, Any]) -> None:
        super().__init__(options)
        self._study = study
        self._cases = cases
        self.finished: list[_ScenarioRow] = []
        """If the worker is a thread, the caller sees this fill."""

    def run(self) -> JobResult:
        with PauseGC():
            _top, arguments = pickle.loads(self._study)
            study = _Study(*arguments)
        for row in self.rows(study):
            self.finished.append(row)
        return JobResult(self.finished)

    def rows(self, study: _Study) -> Iterator[_ScenarioRow]:
        for case in self._cases:
            row = self._row(study, case)
            yield row
            if row.stops_sweep or self.abandoned:
                return

    def _row(self, study: _Study, case: Case) -> _ScenarioRow:
        if case.fault:
            return _ScenarioRow("error", case.fault)
        try:
            values = study.values(case)
            solution = study.solver.solve(values, self.start_solve())
            outputs = None
            if solution.is_solved:
                outputs = study.outputs(study.model.reading, values, solution.x)
        except KeyboardInterrupt:
            return _ScenarioRow(str(INTERRUPTED.status), INTERRUPTED.message, stops_sweep=True)
        except ModelError as error:
            return _ScenarioRow("error", str(error))
        except Exception as error:
            return _ScenarioRow("error", failure(error).message)
        status = str(solution.verdict)
        return _ScenarioRow(
            status, message(solution.findings, SYNTAX), outputs, self.stops_sweep(status)
        )


class _Table:
    """The rows that have come in so far. The others count as interrupted."""

    def __init__(self, count: int, width: int, progress: Any) -> None:
        what = f"A table of {count:,} scenarios and {width:,} outputs"
        require_memory(8.0 * count * width, what, "Name fewer outputs.")
        self._numbers = np.full((count, width), np.nan)
        self._statuses = [str(INTERRUPTED.status)] * count
        self._messages = [INTERRUPTED.message] * count
        self.progress = Progress(count, progress)

    def keep(self, index: int, row: _ScenarioRow) -> None:
        if row.outputs is not None:
            self._numbers[index] = row.outputs
        self._statuses[index] = row.status
        self._messages[index] = row.message

    def add(self, index: int, row: _ScenarioRow) -> None:
        self.keep(index, row)
        if row.stops_sweep:
            raise KeyboardInterrupt
        self.progress.advance(row.status)

    def frame(self, labels: Any, names: list[str]) -> Any:
        columns = [f"{name} (output)" if name in ("status", "message") else name for name in names]
        texts = {"status": self._statuses, "message": self._messages}
        return data_frame(self._numbers, labels, columns, texts)


def _require_solvable(study: _Study, cases: list[Case], options: dict[str, Any]) -> None:
    """Raise if the model has the same fault at its own values, and first and last in the table."""
    ends = [study.values(case) for case in (*cases[:1], *cases[-1:]) if not case.fault]
    errors = []
    for values in (*ends, study.base) if ends else ():
        try:
            with announcing(options.get("verbose")):
                study.solver.formulation(values, budget_of(options))
        except ModelError as error:
            errors.append(error)
        else:
            return
    if len(set(map(str, errors))) == 1:
        raise errors[0]


def _pickled(study: tuple[Any, ...]) -> bytes:
    """Pickle the arguments of a `_Study`, for a worker."""
    try:
        with PauseGC():
            # Blocks know their parents only weakly, so the whole model must come along.
            return cloudpickle.dumps((study[0].model(), study))
    except RecursionError:
        raise ModelError(
            "An expression is nested too deeply to be sent to a worker, as Python allows only "
            f"{sys.getrecursionlimit():,} calls. Name its stages, or pass no executor."
        ) from None
    except Exception as error:
        raise ModelError(f"The model cannot be sent to a worker: {error}") from error


def _distribute(
    executor: Executor, study: bytes, cases: list[Case], options: dict[str, Any], table: _Table
) -> None:
    """Solve the cases in batches on the executor, and add their rows to the table."""
    size = _batch_size(len(cases), _worker_count(executor))
    # Each batch is known by the index of its first case.
    batches = {
        first: _Batch(study, cases[first : first + size], options)
        for first in range(0, len(cases), size)
    }
    unfinished = set(batches)

    def receive(first: int, result: JobResult) -> None:
        unfinished.remove(first)
        rows = result.value
        if isinstance(rows, Failure):
            rows = [_ScenarioRow(rows.status, rows.message)] * min(size, len(cases) - first)
        for index, row in enumerate(rows, first):
            table.add(index, row)

    try:
        run_on(executor, batches, receive)
    except KeyboardInterrupt:
        for first in unfinished:
            for index, row in enumerate(batches[first].finished.copy(), first):
                table.keep(index, row)
        raise


def _batch_size(cases: int, workers: int) -> int:
    per_worker = max(math.ceil(cases / workers), 1)
    size = max(math.ceil(per_worker / _BATCHES_PER_WORKER), _MIN_BATCH_SIZE)
    return min(size, per_worker, _MAX_BATCH_SIZE)


def _worker_count(executor: Any) -> int:
    """Return the size of a Dask cluster or a pool, which `Executor` has no public way to tell."""
    if hasattr(executor, "_client"):
        return sum(executor._client.nthreads().values()) or 1
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
