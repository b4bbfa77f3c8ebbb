"""Translate the options of PATH and Ipopt, so that their scripts need only our solver's name."""

from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

from wlcp_plugin.backends.dispatch import SHARED_OPTIONS
from wlcp_plugin.backends.registry import backend_options
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.options import is_number
from wlcp_plugin.pyomo.foreign_names import DRIVERS, IPOPT, PATH
from wlcp_plugin.strategies.solver import MODEL_OPTIONS

# Pyomo writes options with the first prefix to Ipopt's options file. Those with the second hold
# for Ipopt's restoration phase only.
_FILE_PREFIX = "OF_"
_RESTORATION_PREFIX = "resto."
_ALSO_OURS = ("tol", "max_iter")
_TOLERANCES = ("convergence_tolerance", "convtol", "tol")
_TIME_LIMITS = ("time_limit", "reslim", "timelim", "max_cpu_time", "max_wall_time")
# Another method's iterations say nothing about ours, so only a limit of 0 carries over.
_ITERATION_LIMITS = (
    *("major_iteration_limit", "cumulative_iteration_limit", "iterlim"),
    *("majiterlim", "cumuliterlim", "max_iter", "maxit"),
)
# The relative gap, as Gurobi, CPLEX, GLPK, HiGHS, GAMS, CBC and SCIP call it.
_GAPS = ("mipgap", "mip_gap", "mip_rel_gap", "optcr", "ratiogap", "limits/gap")
_YES = ("yes", "true", "on", "1")
_NO = ("no", "false", "off", "0")
# The others scale their residuals differently, and Ipopt settles for less where it cannot reach
# its tolerance. For us, a tighter one would fail on rounding and a looser one accept a poor point.
_MIN_TOL = 1e-12
_MAX_TOL = 1e-2


class TranslatedOptions:
    """Sets of our, PATH's or Ipopt's options, in our terms. A later set overrides an earlier."""

    def __init__(self, *sets: dict[str, Any]) -> None:
        self.options: dict[str, Any] = {}
        """For `wlcp_plugin.solve`."""
        self.logfile: str | None = None
        self.is_quiet = False
        """Whether to print nothing in spite of `tee`."""
        self._ignored: list[str] = []
        self._notes: list[str] = []
        merged = {name: value for given in sets for name, value in given.items()}
        self._backend = merged.get("backend", "pc")
        of_backend = backend_options(self._backend)
        if of_backend is None:  # The backend takes any option.
            of_backend = frozenset(merged)
        ours = SHARED_OPTIONS | MODEL_OPTIONS | of_backend
        names = {key: self._full_name(key, ours) for key in merged if key not in ours}
        appends = [merged[key] for key, name in names.items() if name == "file_append"]
        self._appends = any(str(value).lower() in _YES for value in appends)
        for given in sets:
            translated: dict[str, Any] = {}
            for key, value in given.items():
                if key in names:
                    self._translate(key, names[key], value, translated)
            self.options |= translated
            # Within a set, our own options win.
            self.options |= {key: value for key, value in given.items() if key in ours}
        if any(name in IPOPT or name in _ALSO_OURS for name in names.values()):
            self._take_tol_as_ipopts()

    def warnings(self) -> list[str]:
        """Return at most one warning, which lists all that was ignored or changed."""
        ignored = ", ".join(dict.fromkeys(self._ignored))
        note = f"These options of PATH or Ipopt have no effect on wlcp_pc: {ignored}."
        notes = [note, *self._notes] if ignored else self._notes
        return [" ".join(notes)] if notes else []

    def _full_name(self, given: Any, ours: Collection[str]) -> str:
        """Return the full name of this option of PATH or Ipopt. Raises if it is neither's."""
        text = str(given)
        if text.lower() in _GAPS:
            return "rel_gap"
        name = _ipopt_name(text) or _path_name(text.lower())
        if name:
            return name
        prefix = _FILE_PREFIX if text.upper().startswith(_FILE_PREFIX) else ""
        known = [*IPOPT, *_ALSO_OURS] if prefix else [*ours, *PATH, *DRIVERS, *IPOPT]
        close = get_close_matches(text[len(prefix) :].lower(), known, n=1)
        hint = f" Did you mean {prefix + close[0]!r}?" if close else ""
        raise ModelError(
            f"Unknown option for the backend {self._backend!r}: {given!r}.{hint} The choices are: "
            f"{', '.join(sorted(ours))}. The options of PATH and Ipopt are accepted too."
        )

    def _translate(self, given: str, name: str, value: Any, translated: dict[str, Any]) -> None:
        if name in _TOLERANCES:
            translated["tol"] = _clipped(_nonnegative(given, value))
        elif name in _TIME_LIMITS:
            if value is not None:
                seconds = _nonnegative(given, value)
                translated["time_limit"] = min(seconds, translated.get("time_limit", seconds))
        elif name == "rel_gap":
            translated[name] = _nonnegative(given, value)
        elif name in _ITERATION_LIMITS and value == 0:
            translated["max_iter"] = 0
        elif name == "output":
            if str(value).lower() not in _YES + _NO:
                raise ModelError(f"{given} must be yes or no, not {value!r}.")
            translated["verbose"] = str(value).lower() in _YES
        elif name in ("print_level", "outlev"):
            # Pyomo shows another solver's output only with `tee`, so a level can only silence it.
            self.is_quiet = value == 0
        elif name == "logfile" or (name == "output_file" and value and not self._appends):
            self.logfile = str(value)
        else:
            self._ignored.append(given)

    def _take_tol_as_ipopts(self) -> None:
        """Among Ipopt's options, `tol` was meant for Ipopt, so it is clipped like the others."""
        tol: Any = self.options.get("tol")
        if is_number(tol) and tol > 0 and _clipped(tol) != tol:
            self.options["tol"] = _clipped(tol)
            self._notes.append(f"With options of Ipopt, tol={tol:g} counts as {_clipped(tol):g}.")


def _ipopt_name(given: str) -> str | None:
    """Return Ipopt's name for this option, in lower case and without Pyomo's prefix, or None."""
    name = given.removeprefix(_FILE_PREFIX).lower()
    bare = name.removeprefix(_RESTORATION_PREFIX)
    has_prefix = len(bare) < len(given)
    return name if bare in IPOPT or (has_prefix and bare in _ALSO_OURS) else None


def _path_name(given: str) -> str | None:
    """Return PATH's name for this option, or None. Each word may be cut to three letters."""
    if given in DRIVERS:
        return given
    words = given.split("_")
    if min(map(len, words)) < 3:
        return None
    for name in PATH:
        parts = name.split("_")
        if len(parts) == len(words) and all(map(str.startswith, parts, words)):
            return name
    return None


def _nonnegative(given: str, value: Any) -> float:
    if not (is_number(value) and value >= 0):
        raise ModelError(f"{given} must be a number, 0 or more, not {value!r}.")
    return value


def _clipped(tol: float) -> float:
    return min(max(tol, _MIN_TOL), _MAX_TOL)
