"""`wlcp_pc` in Pyomo's newer solver interface, `pyomo.contrib.solver`."""

import ast
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

from pyomo.common.config import Bool, ConfigValue
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError
from pyomo.opt import OptSolver

from wlcp_plugin._imports import collector_paused
from wlcp_plugin._version import __version__
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.pyomo.answer import Answer


class Call(NamedTuple):
    """The settings of one solve."""

    config: Any
    """Pyomo's own. This may be the solver's lasting object, which must not be changed."""
    given_options: dict[str, Any]
    options: dict[str, Any]
    """The given options, as `wlcp_plugin.solve` takes them."""
    streams: list[Any]
    """Where the log goes, besides the `logfile`."""
    logfile: Any
    notes: list[str]
    """Warnings on the options."""


class Config(SolverConfig):
    """Pyomo's settings for a solve, and `warmstart`, `logfile` and `rel_gap`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.declare(
            "warmstart",
            ConfigValue(None, Bool, "Start from the variables' values; by default, with pc."),
        )
        self.declare("logfile", ConfigValue(None, description="A file to write the log to."))
        self.declare(
            "rel_gap",
            ConfigValue(None, description="The relative gap within which a leader is optimal."),
        )


class Solver(SolverBase):
    """Solves equilibrium models, leaders' problems over them, and smooth programs.

    `solver_options` are the options of `wlcp_plugin.solve`, or those of PATH or Ipopt.
    """

    CONFIG = Config()

    def __init__(self, **settings: Any) -> None:
        options = as_options(settings.pop("solver_options", None))
        super().__init__(**settings, solver_options=options)

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", __version__)[:3]))

    @entry_point
    def solve(self, model: Any, **settings: Any) -> Results:
        call = self._configure(settings)
        answer = self._run(model, call)
        message = answer.result.message
        if answer.solution_status is not SolutionStatus.optimal:
            if call.config.raise_exception_on_nonoptimal_result:
                raise NoOptimalSolutionError(f"{message} {NoOptimalSolutionError.default_message}")
            if call.config.load_solutions and not answer.is_loadable:
                raise NoFeasibleSolutionError(
                    f"{message} {NoFeasibleSolutionError.default_message}"
                )
        results = answer.as_results()
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = call.config(preserve_implicit=True)
        results.solver_config.solver_options.set_value(call.given_options)
        return results

    def _run(self, model: Any, call: Call) -> Answer:
        """Solve, and load the answer only if it is a solution."""
        started = perf_counter()
        answer, remarks = _loaded("solving").solve(self, model, call)
        answer.wall_time = perf_counter() - started
        for note in (*call.notes, *remarks):
            warnings.warn(note, stacklevel=4)
        return answer

    def _configure(self, settings: dict[str, Any]) -> Call:
        """Combine the solver's own settings with those that hold for one call."""
        own = as_options(settings.pop("solver_options", None))
        if "timelimit" in settings:
            settings["time_limit"] = settings.pop("timelimit")
        for name in settings:
            if name not in self.config:
                raise unknown_name("argument of solve:", name, self.config.keys())
        try:
            config = self.config(settings, preserve_implicit=True) if settings else self.config
        except ValueError as error:
            raise ModelError(f"solve was given a bad argument: {error}") from error
        lasting = as_options(self.config.solver_options)
        translated = _loaded("foreign_options").TranslatedOptions(lasting, own)
        options = translated.options
        if "time_limit" in settings or "time_limit" not in options:
            options["time_limit"] = config.time_limit
        gap = getattr(config, "rel_gap", None)  # A pickled solver may lack it.
        if gap is not None and ("rel_gap" in settings or "rel_gap" not in options):
            options["rel_gap"] = gap
        logfile = translated.logfile or config.logfile
        streams = [] if translated.is_quiet else list(config.tee)
        if streams or logfile is not None:
            options.setdefault("verbose", True)
        return Call(config, lasting | own, options, streams, logfile, translated.warnings())


@cache
def _loaded(module: str) -> Any:
    """Every `pyomo` command imports this module, so the numerical code loads on first use."""
    with collector_paused():
        return import_module(f"wlcp_plugin.pyomo.{module}")


def as_options(options: Any) -> dict[str, Any]:
    """Read options from a mapping or a string like "tol=1e-9 max_iter=50", and parse numbers."""
    if isinstance(options, str):
        try:
            options = OptSolver._options_string_to_dict(options)
        except ValueError as error:
            raise ModelError(str(error)) from error
    if not isinstance(options, Mapping | None):
        raise ModelError(f"options must be a dict or a string, not {options!r}.")
    parsed = {}
    for name, value in (options or {}).items():
        if isinstance(value, str) and not str(name).endswith("file"):
            with suppress(ValueError, SyntaxError):
                value = ast.literal_eval(value)
        parsed["time_limit" if name == "timelimit" else name] = value
    return parsed
