"""The outputs whose ranges are wanted, as functions of the model's variables."""

from typing import NamedTuple

from wlcp_plugin.core.arrays import Mask, Matrix
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape


class Functions(NamedTuple):
    """The outputs, as `rows` over the columns of a `tape`."""

    rows: Affine
    tape: Tape
    variables: Affine
    """The tape's variables in terms of the model's."""
    room: Matrix
    """How far each of them can fall and rise by itself, as one that no condition holds can."""
    is_objective: Mask
    """The outputs that are a program's objective, which is the same at all its solutions."""
