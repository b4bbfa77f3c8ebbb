"""PATH's options, so that a script written for it runs with only the solver's name changed."""

from collections.abc import Collection
from typing import Any

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.options import is_number

# The keywords of the AMPL driver and of GAMS are not abbreviated.
_WHOLE_WORDS = """
    debug iterlim logfile maxfwd optfile outlev reslim sideineq sqwarn statusfile timing version
    wantsol
"""
_OF_PATH = """
    convergence_tolerance time_limit output major_iteration_limit cumulative_iteration_limit
    chen_lambda crash_iteration_limit crash_merit_function crash_method crash_minimum_dimension
    crash_nbchange_limit crash_perturb crash_searchtype factorization_library_name
    factorization_method gradient_searchtype gradient_step_limit infinity interrupt_limit
    lemke_rank_deficiency_iterations lemke_start lemke_start_type merit_function
    minor_iteration_limit nms nms_initial_reference_factor nms_maximum_watchdogs nms_memory_size
    nms_mstep_frequency nms_searchtype output_crash_iterations output_crash_iterations_frequency
    output_errors output_factorization_singularities output_final_degeneracy_statistics
    output_final_point output_final_point_statistics output_final_scaling_statistics
    output_final_statistics output_final_summary output_initial_point
    output_initial_point_statistics output_initial_scaling_statistics output_initial_statistics
    output_linear_model output_major_iterations output_major_iterations_frequency
    output_maximum_zero_listing output_minor_iterations output_minor_iterations_frequency
    output_model output_options output_preprocess_level output_restart_log output_time
    output_warnings preprocess proximal_perturbation restart_limit return_best_point
"""
_ITERATION_LIMITS = ("major_iteration_limit", "cumulative_iteration_limit", "iterlim")
_ANSWERS = dict.fromkeys(["yes", "true", "on", "1"], True) | dict.fromkeys(
    ["no", "false", "off", "0"], False
)
# PATH's tolerance is absolute and ours is relative, so its extremes would mean something else.
_TOLERANCES = 1e-12, 1e-2


def translate(options: dict[str, Any], ours: Collection[str]) -> tuple[dict[str, Any], list[str]]:
    """The options in our terms, and the names of those without effect. `ours` are left alone."""
    translated, kept, ignored = {}, {}, []
    for given, value in options.items():
        name = None if given in ours else _full_name(str(given).lower())
        if name is None:
            kept[given] = value
        elif name == "convergence_tolerance":
            if not (is_number(value) and value >= 0):
                raise ModelError(f"{given} must be a number, 0 or more, not {value!r}.")
            translated["tol"] = min(max(value, _TOLERANCES[0]), _TOLERANCES[1])
        elif name in ("time_limit", "reslim"):
            translated["time_limit"] = value
        elif name == "output":
            if str(value).lower() not in _ANSWERS:
                raise ModelError(f"{given} must be yes or no, not {value!r}.")
            translated["verbose"] = _ANSWERS[str(value).lower()]
        elif name == "logfile":
            translated["logfile"] = str(value)
        elif name in _ITERATION_LIMITS and value == 0:
            translated["max_iter"] = 0
        else:
            ignored.append(given)
    return translated | kept, ignored


def _full_name(given: str) -> str | None:
    """Each word of an option of PATH's own may be cut to its first three letters."""
    if given in _WHOLE_WORDS.split():
        return given
    words = given.split("_")
    for name in _OF_PATH.split():
        parts = name.split("_")
        if len(parts) == len(words) and all(
            len(word) >= 3 and part.startswith(word)
            for word, part in zip(words, parts, strict=True)
        ):
            return name
    return None
