"""Decide which variable, if any, is each pair's own."""

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Vector
from wlcp_plugin.core.matching import largest_matching
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.model.records import Complementarities

# Tie-break weights. A slack occurs hardly anywhere, so occurrences count for a variable, but only
# the first few. A price is bare in many pairs and belongs to one at most, so each such pair counts
# against it, by more than the occurrences or the caller's preference can.
_MAX_OCCURRENCES = 3
_MAX_PREFERENCE = 3.0
_PER_RIVAL_PAIR = 4.0


def choose_sides(
    pairs: Complementarities,
    occurrences: Indices,
    preference: Vector | float = 0.0,
    keep: Mask | bool = False,
) -> tuple[Mask, Indices]:
    """Choose each pair's own variable. Return the pairs to turn, and the variables, or -1.

    To *turn* a pair is to exchange its sides, so that `first` holds its own variable.

    `occurrences` has an entry for each variable. A `preference` for the second side settles close
    calls, and the pairs to `keep` never take their own variable from it.
    """
    n = len(occurrences)
    reversible = np.isfinite(pairs.lower) != np.isfinite(pairs.upper)
    first, second = (side.bare()[0] for side in (pairs.first, pairs.second))
    first[(first >= n) | (np.isinf(pairs.lower) & np.isinf(pairs.upper))] = -1
    second[(second >= n) | ~reversible | keep] = -1
    lead = np.minimum(np.maximum(preference, -_MAX_PREFERENCE), _MAX_PREFERENCE)
    own = _claim_variables(first, second, occurrences, lead)
    sparser = (pairs.second.lengths < pairs.first.lengths) & reversible
    return np.where(own < 0, sparser, own != first), own


def _claim_variables(
    first: Indices, second: Indices, occurrences: Indices, lead: Vector | float
) -> Indices:
    """One of its two candidates for as many pairs as possible, with no variable taken twice.

    A greedy choice by merit, or a maximum bipartite matching if that serves more pairs.
    """
    n = len(occurrences)
    candidates = np.concatenate([first, second])
    rivals = np.bincount(candidates[candidates >= 0], minlength=n)
    if rivals.max(initial=0) <= 1 and not ((first >= 0) & (second >= 0)).any():
        return np.maximum(first, second)
    merit = np.minimum(occurrences, _MAX_OCCURRENCES) - _PER_RIVAL_PAIR * rivals
    merit = np.append(merit, -np.inf)  # That of the candidate -1, which is none.
    prefers_second = merit[second] + lead > merit[first]
    best = np.where(prefers_second, second, first)
    other = np.where(prefers_second, first, second)
    own = np.full(len(first), -1)
    taken = np.zeros(n + 1, dtype=bool)
    taken[-1] = True
    for wanted in (np.where(other < 0, best, -1), best, other):
        claimants = np.flatnonzero((own < 0) & ~taken[wanted])
        winner = np.full(n, len(first))
        np.minimum.at(winner, wanted[claimants], claimants)
        variables = np.flatnonzero(winner < len(first))
        own[winner[variables]] = variables
        taken[variables] = True
    if ((own < 0) & (best >= 0)).any():
        edges = np.flatnonzero(candidates >= 0)
        places = edges % len(first), candidates[edges]
        largest = largest_matching(csr.of_entries(np.ones(len(edges)), *places, (len(first), n)))
        if (largest >= 0).sum() > (own >= 0).sum():
            return largest
    return own


def turned(pairs: Complementarities, chosen: Mask) -> Complementarities:
    """The same conditions, with the sides of the chosen one-sided pairs exchanged."""
    if not chosen.any():
        return pairs
    count = len(pairs)
    has_lower = np.isfinite(pairs.lower)
    limit = np.where(chosen, np.where(has_lower, pairs.lower, pairs.upper), 0.0)
    sides = Affine.stack(pairs.first.minus(limit), pairs.second)
    rows = np.arange(count)
    first = sides[rows + count * chosen]
    second = sides[rows + count * ~chosen]
    lower = np.where(chosen & has_lower, 0.0, pairs.lower)
    upper = np.where(chosen & ~has_lower, 0.0, pairs.upper)
    return Complementarities(first, second, lower, upper, pairs.weights, pairs.name)
