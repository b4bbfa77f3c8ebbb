"""Judge a point against affine conditions. This shares nothing with the solver's own check."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from wlcp_plugin.core.arrays import Mask, Vector
from wlcp_plugin.formulation.model import Conditions, Namer
from wlcp_plugin.validation.measures import EXACT, Measures, Slacks
from wlcp_plugin.validation.optimality import Gradient, optimality_errors, units_in_program
from wlcp_plugin.validation.subject import CLOSE, Judgement

# Entries below each of these shares of their unit are tried as zeros.
_NOISE_LEVELS = (0.0, *np.logspace(-15, -3, 13))


def judge(
    conditions: Conditions, x: Vector, tol: float, gradient: Gradient | None = None
) -> Judgement:
    """The residual of x, whose entries count as zeros where that helps and changes next to nothing.

    With the `gradient` of a smooth objective, x must also minimise that.
    """
    slacks, name = Slacks(conditions), conditions.variables.name
    if not (finite := np.isfinite(x)).all():
        return Judgement(np.inf, name(int(finite.argmin())), lambda _: np.inf)
    residual, fault, best = np.inf, "", None
    # Each test of optimality takes a linear program.
    enough = EXACT if gradient is None else tol
    with np.errstate(all="ignore"):
        units = slacks.units(x) if gradient is None else units_in_program(slacks, x, gradient)
        for measures in _cleaned(slacks, x, units):
            moved = np.abs(x - measures.x) / measures.units
            if best is not None and (residual <= enough or moved.max() >= residual):
                break
            found = max(_worst(measures.errors(), slacks.name), _worst(moved, name))
            if gradient is not None and found[0] < residual:
                errors = optimality_errors(gradient, measures)
                found = max(found, _worst(errors, lambda j: f"the optimality of {name(j)}"))
            if best is None or found[0] < residual:
                (residual, fault), best = found, measures
        assert best is not None
        if (
            gradient is None
            and EXACT < residual <= tol
            and (drift := best.drift(units)) > CLOSE * tol
        ):
            residual, fault = drift, "the distance to an exact solution"
    return Judgement(residual, fault, partial(_distance, x, units))


def _worst(errors: Vector, name: Namer) -> tuple[float, str]:
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    return (float(errors.max()), name(int(errors.argmax()))) if errors.any() else (0.0, "")


def _distance(x: Vector, units: Vector, other: Vector) -> float:
    with np.errstate(all="ignore"):
        return _worst(np.abs(x - other) / np.maximum(units, np.abs(other)), str)[0]


def _cleaned(slacks: Slacks, x: Vector, units: Vector) -> Iterator[Measures]:
    """The point, and then the point with more and more of its smallest entries set to zero."""
    zeros = -1
    for level in _NOISE_LEVELS:
        noise: Mask = np.abs(x) <= level * units
        if noise.sum() > zeros:
            zeros = noise.sum()
            yield Measures(slacks, np.where(noise, 0.0, x), units)
