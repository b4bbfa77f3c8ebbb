"""Take out the pairs of fixed variables, and hold the variables that nothing determines.

A fixed price is a side of its own pair, which drops out, but may be the whole of another side, as
in `complements(x >= 0, cost >= price)`, which stays. The count of conditions tells them apart.
"""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask
from wlcp_plugin.core.matching import largest_matching, surplus_rows
from wlcp_plugin.model.model import FixedSides, Model
from wlcp_plugin.model.records import Complementarities, Variables
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.model.sides import choose_sides
from wlcp_plugin.model.structure import Structure


def dropped_pairs(model: Model, candidates: FixedSides, has_leader: bool = False) -> Indices:
    """Return the candidates that drop out, because no unfixed variable needs them as its condition.

    A leader's choices need no condition, so with one the count shows nothing. A pair then stays
    only if it reads as an unfixed variable's own.
    """
    numbers, may_be_own, is_surely_own = candidates
    if not numbers.size:
        return numbers
    others = replace(model, pairs=model.pairs.without(numbers))
    structure = Structure.of(others)
    pairs = model.pairs[numbers]
    is_nonlinear = pairs.first.reaches(model.n) | pairs.second.reaches(model.n)
    is_undefined = undefined_rows(pairs.first) | undefined_rows(pairs.second)
    incidence = model.involved(pairs.marks())
    lengths = csr.row_lengths(incidence)

    # Variables found only in these pairs need a condition if they are all of a side.
    is_whole_side = (lengths == 1) & ~(may_be_own & (is_nonlinear | is_undefined))
    needy = np.zeros(model.n, dtype=bool)
    needy[incidence.indices[incidence.indptr[:-1][is_whole_side]]] = True
    needy[structure.unknowns] = False
    missing = int(np.count_nonzero(needy)) + len(structure.unknowns) - len(structure.conditions)
    if missing <= 0 and not has_leader:
        return numbers
    is_sole_condition = is_whole_side & (incidence @ needy > 0)
    needy[structure.unknowns[surplus_rows(csr.transposed(structure.incidence))[0]]] = True

    alone = has_variable_alone(pairs)
    likeliest = np.lexsort(
        (lengths, pairs.first.lengths == 0, may_be_own, ~alone, is_nonlinear, is_undefined)
    )
    if has_leader:
        own = choose_sides(others.pairs, structure.occurrences)[1]
        is_taken = (lengths == 1) & (incidence @ np.isin(np.arange(model.n), own) > 0)
        may_stay = np.where(is_surely_own, alone & is_sole_condition, (lengths == 1) | ~may_be_own)
        may_stay &= ~is_taken
        missing = len(numbers)
    else:
        # With its variable fixed on the limit, a pair is a mere inequality, and determines nothing.
        may_stay = ~(is_surely_own & _is_on_limit(pairs)) | alone | is_sole_condition
    likeliest = likeliest[may_stay[likeliest]]
    needed = largest_matching(csr.take_columns(csr.take_rows(incidence, likeliest), needy)) >= 0
    return np.delete(numbers, likeliest[needed][:missing])


def has_variable_alone(pairs: Complementarities) -> Mask:
    """Mark the pairs of which a side is one variable, probably the one that the pair is for."""
    alone = (pairs.first.lengths == 1) & (pairs.first.constant == 0)
    alone &= (pairs.lower == 0) | (pairs.upper == 0) | np.isfinite(pairs.upper - pairs.lower)
    return alone | (pairs.second.lengths == 1) & (pairs.second.constant == 0)


def _is_on_limit(pairs: Complementarities) -> Mask:
    """The pairs with a constant side that is tight."""
    first, second = pairs.first, pairs.second
    first_is_tight = (first.constant == pairs.lower) | (first.constant == pairs.upper)
    return np.where(first.lengths == 0, first_is_tight, second.constant == 0)


def with_unused_held(model: Model, declared: Variables, used: Mask) -> Model:
    """Give each variable that is not `used` equal bounds, at the feasible value nearest its own."""
    if used.all():
        return model
    lower = model.variables.lower.copy()
    upper = model.variables.upper.copy()
    idle = np.flatnonzero(~used)
    idle = idle[declared.lower[idle] <= declared.upper[idle]]
    values = 0.0 if declared.initial is None else declared.initial[idle]
    values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
    lower[idle] = upper[idle] = np.clip(values, declared.lower[idle], declared.upper[idle])
    return replace(model, variables=replace(model.variables, lower=lower, upper=upper))
