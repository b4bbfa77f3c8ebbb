"""Choose the equations to set aside when a model has too many, as by Walras's law."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.matching import connected_parts
from wlcp_plugin.core.tolerances import ROUNDING
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.linalg.rank import Projector, are_spanned, dependence
from wlcp_plugin.model.active_set import binding_conditions, gradients
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.structure import Structure

# To drop a row with less than this share in a dependence would leave the rest nearly singular.
_MIN_SHARE = 1e-3
# Each round costs a factorisation. Where more than this many would be needed, whole samples of rows
# go at once, which takes a number of rounds that is logarithmic in the surplus.
_MAX_ROUNDS = 10
# Tie-break weights, each above the sum of those before it. Best to set aside is a row with a large
# share, an equation that matches no variable, one that has not been tried, and no pair.
_LARGE_SHARE = 0.5
_UNMATCHED = 1.0
_TRIED = 2.0
_PAIR = 4.0


def without_surplus(
    model: Model, budget: Budget, x: Vector | None = None, avoid: Collection[int] = ()
) -> Model:
    """Mark as `redundant` as many dependent conditions as the model has too many.

    If too few are dependent, none is marked. Those to `avoid` are chosen last, and giving any lets
    pairs be chosen too. Otherwise a pair is chosen only if an equation fixes the price level.

    Some dependences, such as Walras's law, show only at a point `x` that nearly solves the model.
    At the time limit any equations will do, since the solve then only checks its start.
    """
    if model.redundant:
        model = replace(model, redundant=())
    structure = Structure.of(model)
    surplus = len(structure.conditions) - len(structure.unknowns)
    if surplus <= 0:
        return model
    rows, relative = _newton_rows(model, x, structure.conditions)
    is_written = ~model.is_derived[structure.conditions]
    is_equation = model.is_equation[structure.conditions] & is_written
    merit = np.where(is_equation, 0.0, np.where(is_written, -_PAIR, -np.inf))
    if len(model.pairs):
        # An equation whose pattern is no variable's column spoils the Jacobian's symmetry.
        merit += _UNMATCHED * structure.unmatched(model)[0]
    if avoid:
        merit -= _TRIED * np.isin(structure.conditions, list(avoid))
    search = _Search(rows, relative, merit, is_written if avoid else is_equation, budget)
    kept = np.ones(len(merit), dtype=bool)
    # Equations that repeat each other come first, as no other choice would leave a regular system.
    for among in (is_equation, kept.copy()):
        places = np.flatnonzero(among & kept)
        missing = surplus - int(np.count_nonzero(~kept))
        kept[search.dependent_rows(places, missing)] = False
    if not budget.seconds_left:
        missing = surplus - int(np.count_nonzero(~kept))
        kept[np.flatnonzero(is_equation & kept)[::-1][:missing]] = False
    is_square = np.count_nonzero(~kept) == surplus
    redundant = tuple(structure.conditions[~kept].tolist())
    return replace(model, redundant=redundant) if is_square else model


class _Search(NamedTuple):
    """The conditions' gradients, and how much each is preferred as the one to set aside."""

    rows: Matrix
    relative: Matrix | None
    """The gradients of the conditions in relative terms, if those differ."""
    merit: Vector
    may_go: Mask
    """A dependence counts only if it holds one of these rows."""
    budget: Budget

    def dependent_rows(self, among: Indices, most: int) -> list[int]:
        """Choose up to `most` of the rows `among`, each a combination of those that remain."""
        found: list[int] = []
        sample_size = most // 2
        projector = Projector()
        while len(found) < most and among.size and self.budget.seconds_left:
            missing = most - len(found)
            rows = csr.take_rows(self.rows, among)
            shares = dependence(rows, projector)
            if not shares[self.may_go[among]].any():
                break
            relative_shares = shares
            if self.relative is not None:
                relative_shares = dependence(csr.take_rows(self.relative, among), projector)
            merit = self.merit[among]
            chosen = _one_from_each_dependence(
                rows, shares, relative_shares, merit, self.may_go[among], missing
            )
            if not chosen.size:
                break
            if missing > _MAX_ROUNDS * len(chosen):
                sample = _sample(shares * self.may_go[among], merit, min(sample_size, missing))
                spanned = sample[are_spanned(rows, sample)]
                # Aim at a sample of which half can go. The larger it is, the fewer rows span it.
                sample_size = max(2 * len(spanned), len(sample) // 2, 2)
                chosen = max(chosen, spanned, key=len)
            found += among[chosen].tolist()
            among = np.delete(among, chosen)
        return found


def _sample(shares: Vector, merit: Vector, size: int) -> Indices:
    """Some of the dependent rows of highest merit, drawn by their leverage in the null space.

    The square of a row's share is an unbiased estimate of that leverage.
    """
    is_dependent = shares > 0
    best = np.flatnonzero(is_dependent & (merit == merit[is_dependent].max()))
    leverage = shares[best] ** 2
    size = min(size, len(best))
    rng = np.random.default_rng(len(shares))  # Each round has fewer rows, and so its own draw.
    return rng.choice(best, size, replace=False, p=leverage / leverage.sum())


def _newton_rows(
    model: Model, x: Vector | None, conditions: Indices
) -> tuple[Matrix, Matrix | None]:
    """The gradients of these conditions at x, and those in relative terms if they differ.

    Without x, they are taken at a random point, with the sides of each pair mixed at random.
    """
    rng = np.random.default_rng(0)
    pairs = model.pairs
    point = model.extend(rng.uniform(0.5, 1.5, model.n) if x is None else x)
    if x is None:
        mix = rng.uniform(0.5, 1.5, len(pairs)) * ~model.is_equation[: len(pairs)]
        if model.tape is not None:
            # In units far from the other side's, a variable would have no part in the mixture.
            with np.errstate(all="ignore"):
                ratios = pairs.second.size(point) / pairs.first.size(point)
            mix *= np.where(np.isfinite(ratios) & (ratios > 0), ratios, 1.0)
        mixed = csr.add(pairs.first.times(mix).matrix, pairs.second.matrix)
        of_pairs = Affine.adopt(mixed, pairs.second.constant)
        rows = Affine.stack(of_pairs, model.constraints.body)[conditions]
    else:
        rows = binding_conditions(model, point)[conditions]
    relative = None
    if x is not None and model.tape is not None:
        is_weighted = np.append(pairs.weights > 0, np.zeros(len(model.constraints.body), bool))
        relative = _in_relative_terms(rows, point, ~is_weighted[conditions])
    if relative is None:
        return _finite(gradients(model, point, rows)[0], rng), None
    of_rows, of_relative = gradients(model, point, rows, relative)
    return _finite(of_rows, rng), _finite(of_relative, rng)


def _finite(rows: Matrix, rng: np.random.Generator) -> Matrix:
    """Put a random number in the place of each derivative that is not finite."""
    is_finite = np.isfinite(rows.data)
    if is_finite.all():
        return rows
    return csr.with_values(rows, np.where(is_finite, rows.data, rng.uniform(0.5, 1.5, rows.nnz)))


def _in_relative_terms(rows: Affine, point: Vector, chosen: Mask) -> Affine | None:
    """Read each chosen row s as s / T, where T = Σ|terms|. None if that changes nothing.

    Away from a solution, Walras's law shows far better in these rows. And they have the degree zero
    if the conditions are homogeneous, so an equation that only fixes a scale, such as the total
    population or the sum of the prices, takes no part in their dependence.

    Only the derivative counts, which is that of s - (s / T)·T with s / T held constant, over T. A
    row whose terms all have one sign would vanish, and so stays as it is.
    """
    with np.errstate(all="ignore"):
        errors = rows(point) / rows.size(point)
    errors = np.where(chosen & (np.abs(errors) < 1.0 - ROUNDING), errors, 0.0)
    if not errors.any():
        return None
    matrix = rows.matrix
    signs = np.sign(np.where(np.isnan(point), 0.0, point))[matrix.indices]
    entries = matrix.data - errors.repeat(rows.lengths) * signs * np.abs(matrix.data)
    return rows.with_numbers(entries, rows.constant)


def _one_from_each_dependence(
    rows: Matrix, shares: Vector, relative_shares: Vector, merit: Vector, may_go: Mask, most: int
) -> Indices:
    """Choose the best row to set aside in each connected set of dependent rows, up to `most`.

    Rows that share no variable cannot be in the same dependence, so those go at once. In a set, the
    `relative_shares` count unless they are all zero.
    """
    involved = shares.nonzero()[0]
    group = np.zeros(len(involved), dtype=np.intp)
    if most > 1:
        group = connected_parts(csr.take_rows(rows, involved))[1][: len(involved)]
    is_relative = np.bincount(group, relative_shares[involved])[group] > 0
    share = np.where(is_relative, relative_shares[involved], shares[involved])
    largest = np.zeros(group.max() + 1)
    np.maximum.at(largest, group, share)
    share /= largest[group]
    # A pair goes in place of an equation that only fixes the price level.
    only_scales = may_go[involved] & (share == 0)
    is_eligible = may_go[involved] | (np.bincount(group, only_scales)[group] > 0)
    score = merit[involved] + _LARGE_SHARE * (share > 0.5)
    score[~is_eligible | (share < _MIN_SHARE)] = -np.inf
    ranked = np.lexsort((-involved, -score))  # Of equals, the one written last.
    best = ranked[np.sort(np.unique(group[ranked], return_index=True)[1])]
    return involved[best[score[best] > -np.inf]][:most]
