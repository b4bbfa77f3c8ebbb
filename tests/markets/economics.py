"""Seeded awkward markets, and a dense check of an equilibrium that shares no code with ours."""

import numpy as np
import scipy.sparse as sp

UTILITIES = ("linear", "quasilinear", "leontief")


def _decades(rng, span, shape):
    return 10.0 ** rng.uniform(-span / 2, span / 2, shape)


def _disconnected(rng, n, m):
    parts = min(n, m, 4)
    return rng.random((n, m)) * (np.arange(n)[:, None] % parts == np.arange(m) % parts)


def _chain(rng, n, m):
    distance = np.abs(np.arange(n)[:, None] * m // n - np.arange(m))
    return (distance <= 1) * rng.choice([1.0, 1.01], (n, m))


VALUATIONS = {
    "uniform": lambda rng, n, m: rng.random((n, m)),
    "binary": lambda rng, n, m: rng.integers(0, 2, (n, m)),
    "integer": lambda rng, n, m: rng.integers(0, 6, (n, m)),
    "all equal": lambda rng, n, m: np.ones((n, m)),
    "nearly equal": lambda rng, n, m: 1 + 10.0 ** -rng.integers(2, 13) * rng.random((n, m)),
    "identical buyers": lambda rng, n, m: rng.random((3, m))[rng.integers(0, 3, n)],
    "identical goods": lambda rng, n, m: rng.random((n, 3))[:, rng.integers(0, 3, m)],
    "rank one": lambda rng, n, m: rng.random((n, 1)) * rng.random(m),
    "low rank": lambda rng, n, m: rng.random((n, 3)) @ rng.random((3, m)),
    "many decades": lambda rng, n, m: _decades(rng, 12, (n, m)),
    "scaled": lambda rng, n, m: rng.random((n, m)) * _decades(rng, 8, (n, 1)) * _decades(rng, 8, m),
    "sparse": lambda rng, n, m: rng.random((n, m)) * (rng.random((n, m)) < 3 / max(m, 6)),
    "disconnected": _disconnected,
    "chain": _chain,
    "triangular": lambda rng, n, m: np.tril(np.ones((n, m))),
}
AMOUNTS = (
    lambda rng, n: np.ones(n),
    lambda rng, n: 0.1 + rng.random(n),
    lambda rng, n: rng.integers(1, 4, n) * 1.0,
    lambda rng, n: _decades(rng, 8, n),
    lambda rng, n: (0.1 + rng.random(n)) * _decades(rng, 16, ()),
)


def random_market(kind, seed, n, m):
    """Valuations, budgets and supplies. Every buyer values something; some may have no money."""
    rng = np.random.default_rng(seed)
    valuations = VALUATIONS[kind](rng, n, m).astype(float)
    valuations[~valuations.any(axis=1), rng.integers(m)] = 1.0
    budgets, supplies = (AMOUNTS[rng.integers(len(AMOUNTS))](rng, size) for size in (n, m))
    if rng.random() < 0.2:
        budgets[1:] *= rng.random(n - 1) < 0.7
    return valuations, budgets, supplies


def worst_error(equilibrium, valuations, budgets=1.0, supplies=1.0, utility="linear"):
    """The worst relative breach of the definition of an equilibrium, for positive supplies."""
    v, x = (a.toarray() if sp.issparse(a) else np.asarray(a, float)
            for a in (valuations, equilibrium.allocation))  # fmt: skip
    p = np.asarray(equilibrium.prices)
    budgets, supplies = np.broadcast_to(budgets, len(v)), np.broadcast_to(supplies, len(p))
    active = budgets > 0
    if not (np.isfinite(x).all() and (x >= 0).all() and (p >= 0).all()) or x[~active].any():
        return np.inf
    v, x, budgets = v[active], x[active], budgets[active]
    unsold, unspent = 1 - x.sum(axis=0) / supplies, 1 - x @ p / budgets
    keeps_money = utility == "quasilinear"
    errors = [-unsold, unsold[p > 0], -unspent if keeps_money else np.abs(unspent)]
    with np.errstate(divide="ignore", invalid="ignore"):
        if utility == "leontief":
            utilities = np.where(v > 0, x / v, np.inf).min(axis=1)
            errors.append(1 - utilities * (v @ p) / budgets)
        else:
            bang = np.where(v > 0, v / p, 0.0)
            best = np.maximum(bang.max(axis=1), keeps_money)
            utilities = (v * x).sum(axis=1) + keeps_money * unspent * budgets
            errors.append(1 - utilities / (best * budgets))
            errors.append((x / supplies * (1 - bang / best[:, None])).sum(axis=0))
    return np.concatenate(errors).max()
