"""Make the linearisation of nonlinear conditions a fair measure of their errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.formulation.model import Affine, Conditions

_PROBE = 1e-5
_NEGLIGIBLE_MOVE = 1e-9


def linearized(conditions_at: Callable[[Vector], Conditions], x: Vector) -> Conditions:
    here = conditions_at(x)
    near = x * (1 + _PROBE * np.random.default_rng(0).uniform(0.5, 1.0, len(x)))
    near = np.clip(near, here.variables.lower, here.variables.upper)
    there = conditions_at(near)

    def fair(rows: Affine, others: Affine, limit: Vector) -> Affine:
        slopes, values = abs(rows.matrix), rows(x)
        is_curved = abs(rows.matrix - others.matrix).sum(axis=1) > 0
        # Slopes that do not last for the length of the probe excuse no large error.
        miss = np.abs(others(near) - rows(near))
        lasts = miss <= 0.5 * (slopes @ np.abs(near - x)) + 1e-14 * rows.size(x)
        kept = rows.times(np.where(lasts, 1.0, 1.0 / np.maximum(slopes @ np.abs(x), 1.0)))
        # At a multiple root all the terms vanish together, so they are no measure of the error.
        reach = _NEGLIGIBLE_MOVE * np.minimum(slopes.sum(axis=1), _NEGLIGIBLE_MOVE**0.5)
        values = np.where(is_curved & (np.abs(values - limit) <= reach), limit, values)
        is_changed = is_curved | ~lasts
        return Affine(kept.matrix, np.where(is_changed, values - kept.matrix @ x, rows.constant))

    pairs, limits = here.pairs, here.constraints
    return replace(
        here,
        pairs=replace(
            pairs,
            first=fair(pairs.first, there.pairs.first, pairs.lower),
            second=fair(pairs.second, there.pairs.second, np.zeros(len(pairs))),
        ),
        constraints=replace(limits, body=fair(limits.body, there.constraints.body, limits.lower)),
    )
