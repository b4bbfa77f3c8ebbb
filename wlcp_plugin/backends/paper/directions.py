"""The search directions of section 2.1, one for each transformation φ of xs / w(t) = e."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from wlcp_plugin.backends.paper.newton import StepError
from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import unknown_name

Direction: TypeAlias = Callable[[Vector], Vector]
"""The paper's p = (φ(e) - φ(v²)) / (v φ'(v²)), as a function of v."""


def _t_minus_sqrt(v: Vector) -> Vector:
    if not (v > 0.5).all():
        raise StepError("reached v <= 1/2, where the direction 't_minus_sqrt' is not defined")
    return 2 * (v - v**2) / (2 * v - 1)


_DIRECTIONS: dict[str, Direction] = {
    "identity": lambda v: 1 / v - v,  # φ(t) = t
    "sqrt": lambda v: 2 * (1 - v),  # φ(t) = √t
    "t_minus_sqrt": _t_minus_sqrt,  # φ(t) = t - √t
    "sqrt_ratio": lambda v: 1 - v**2,  # φ(t) = √t / (2(1 + √t))
}


def find_direction(name: object) -> Direction:
    if not isinstance(name, str) or name not in _DIRECTIONS:
        raise unknown_name("direction", name, _DIRECTIONS)
    return _DIRECTIONS[name]


def centring(p: Direction, xs: Vector, target: Vector) -> Vector:
    """The right-hand side of (2.7), unscaled: sΔx + xΔs = w(t) v p."""
    v = np.sqrt(xs / target)
    return target * v * p(v)


def proximity(xs: Vector, target: Vector) -> float:
    """δ = ‖e - v‖, equation (2.8)."""
    return float(np.sqrt(np.square(1 - np.sqrt(xs / target)).sum()))
