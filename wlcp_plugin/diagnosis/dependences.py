"""The conditions that others imply at a solution, although a count takes them as independent."""

from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector, absolute
from wlcp_plugin.core.matching import connected_parts
from wlcp_plugin.linalg.rank import dependence
from wlcp_plugin.model.active_set import binding_conditions, gradients
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.structure import Structure


class Implied(NamedTuple):
    """Linear dependences among the binding conditions, which leave variables free to move."""

    chosen: Indices
    """One condition for each dependence."""
    together: Indices
    """All the conditions that take part."""
    moving: Indices


def implied_conditions(model: Model, point: Vector, is_suspect: Mask) -> Implied | None:
    """The dependences at an extended point that involve a suspect condition, if any.

    A dependence counts only if its conditions hold a variable that can move. That leaves out the
    ties of a degenerate solution, where conditions on prices leave quantities free, or the reverse.
    """
    structure = Structure.of(model)
    conditions = structure.conditions
    binding = binding_conditions(model, point)
    if len(conditions) < len(binding):
        binding = binding[conditions]
    (rows,) = gradients(model, point, binding)
    if not np.isfinite(rows.data).all():
        return None
    shares = dependence(rows)
    if not shares[is_suspect[conditions]].any():
        return None
    rows = csr.take_columns(rows, structure.unknowns)
    is_moving = dependence(csr.transposed(rows)) > 0
    holds_moving = absolute(rows) @ is_moving > 0
    dependent = np.flatnonzero(shares)
    part = connected_parts(csr.take_rows(rows, dependent))[1][: len(dependent)]
    chosen = []
    together = []
    for members in (dependent[part == k] for k in np.unique(part[holds_moving[dependent]])):
        suspects = members[is_suspect[conditions[members]]]
        if suspects.size:
            # A suspect pair is one whose variable is fixed, and so the likeliest to be left over.
            is_pair = ~model.is_equation[conditions[suspects]]
            chosen.append(suspects[np.lexsort((shares[suspects], is_pair))[-1]])
            together += members.tolist()
    if not chosen:
        return None
    return Implied(conditions[chosen], conditions[together], structure.unknowns[is_moving])
