"""Names for the entries of CVXPY's variables and constraints, as the user wrote them."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from math import prod
from typing import Any, TypeAlias

import numpy as np

from wlcp_plugin.expressions.affine import Namer

Shape: TypeAlias = tuple[int, ...]

# Long constants, and CVXPY's wrapper around a broadcast scalar, would crowd out the rest.
_LONG_ARRAY = re.compile(r"\[[-+\d\s.einfa\[\]]{20,}\]")
_PROMOTED = re.compile(r"Promote\(([^(),]+), \([\d, ]*\)\)")
# Characters in a quotation, so that it fits a line of a message.
_MAX_QUOTE_LENGTH = 70


def quote(item: Any) -> str:
    """Return an expression or a constraint as CVXPY prints it, on one short line."""
    text = _PROMOTED.sub(r"\1", _LONG_ARRAY.sub("[...]", str(item)))
    text = " ".join(text.split()).replace(" + -0.0 ", " ")
    return text if len(text) <= _MAX_QUOTE_LENGTH else f"{text[: _MAX_QUOTE_LENGTH - 3]}..."


def title(constraint: Any) -> str:
    """Return a constraint's label if it has one, and otherwise its text."""
    return constraint.label or f"({quote(constraint)})"


def entry_names(shapes: Sequence[Shape], block_name: Namer) -> Namer:
    """Name the entries of arrays that are laid end to end, each in column-major order."""
    starts = [0, *accumulate(map(prod, shapes))]
    # To make a `functools.cache` takes several times as long, and most names are never asked for.
    remembered: dict[int, str] = {}

    def name(k: int) -> str:
        block = bisect_right(starts, k) - 1
        index = np.unravel_index(k - starts[block], shapes[block], order="F")
        if block not in remembered:
            remembered[block] = block_name(block)
        return f"{remembered[block]}{list(map(int, index)) or ''}"

    return name
