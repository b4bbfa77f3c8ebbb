"""The choices that a leader's followers leave to it."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.matching import connected_parts, largest_matching, surplus_rows
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.diagnosis.dependences import implied_conditions
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.records import Objective
from wlcp_plugin.model.structure import Structure

# Implied equations that share variables take a factorisation each, and serve only a message.
_MAX_IMPLIED = 10


def require_relevant_choices(model: Model) -> None:
    """Refuse followers that lack a condition, if what is left free cannot affect the objective.

    The variables that can move are the under-determined part of the Dulmage-Mendelsohn
    decomposition, and those that only inequalities or the objective hold.
    """
    structure = Structure.of(model)
    undetermined = structure.unknowns[surplus_rows(structure.incidence.T)[0]]
    if not (len(model.pairs) and undetermined.size):
        return
    can_move = ~np.isin(np.arange(model.n), structure.unknowns)
    can_move[undetermined] = True
    assert isinstance(model.objective, Objective)
    sides = abs(model.pairs.first.matrix) + abs(model.pairs.second.matrix)
    rows = sp.vstack([abs(model.objective.row.matrix), sides, abs(model.constraints.body.matrix)])
    links = model.involved(sp.csr_array(rows)) @ sp.diags_array(1.0 * can_move)
    part = connected_parts(links)[1]
    if part[0] not in part[links.shape[0] + undetermined]:
        raise refusals.not_square(model, structure)


def count_choices(formulation: Formulation, z: Vector | None) -> int:
    """Count the variables that are left once each pair and each equation has determined one.

    A feasible point z shows the equations that others imply, as by Walras's law.
    """
    model = formulation.model
    while z is not None and len(model.redundant) < _MAX_IMPLIED:
        implied = implied_conditions(model, model.extend(z), model.is_equation & ~model.is_derived)
        if implied is None:
            break
        model = replace(model, redundant=(*model.redundant, *implied.chosen.tolist()))
    determined = largest_matching(Structure.of(model).incidence) >= 0
    multipliers = model.n - formulation.source.n
    return max(int(formulation.used.sum()) + multipliers - int(determined.sum()), 0)
