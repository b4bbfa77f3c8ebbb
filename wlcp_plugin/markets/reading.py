"""Read arrays, sparse matrices, nested dicts and pandas objects, or say what is wrong with them."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.errors import ModelError, unknown_name
from wlcp_plugin.markets.data import MarketData, Utility
from wlcp_plugin.markets.labels import Form, Labels, quoted
from wlcp_plugin.markets.pairs import Pairs


def read_market(valuations: Any, budgets: Any, supplies: Any, utility: Any) -> MarketData:
    kind = _read_utility(utility)
    pairs, labels = _read_valuations(valuations, supplies)
    if 0 in pairs.shape:
        raise ModelError(
            "A market needs at least one buyer and one good, "
            f"but the valuations have {pairs.shape[0]} buyer(s) and {pairs.shape[1]} good(s)."
        )
    if (k := _first_invalid(pairs.values)) is not None:
        owner = f"{labels.buyer(pairs.buyers[k])} for {labels.good(pairs.goods[k])}"
        raise _invalid(f"The valuation of {owner}", pairs.values[k])
    data = MarketData(
        pairs,
        read_amounts(budgets, "budgets", "budget", "buyer", labels.buyers),
        read_amounts(supplies, "supplies", "supply", "good", labels.goods),
        kind,
        labels,
    )
    _require_equilibrium(data)
    return data


def read_amounts(
    given: Any, argument: str, noun: str, owner: str, names: Sequence[Hashable]
) -> Vector:
    """One number, 0 or more, for each name: from a scalar, a sequence, a dict or a Series."""
    if _is_pandas(given, "DataFrame") and 1 in given.shape:
        given = given.iloc[:, 0] if given.shape[1] == 1 else given.iloc[0]
    if _is_labelled(given):
        given = _in_order(given, argument, owner, names)
    array = _as_array(given.toarray() if sp.issparse(given) else given, argument)
    n = len(names)
    if array.shape not in ((), (n,), (n, 1), (1, n)):
        raise ModelError(
            f"{argument} must have one entry for each of the {n} {owner}s, "
            f"but its shape is {array.shape}."
        )
    entries = np.broadcast_to(array.ravel(), n)
    amounts = np.array(_as_floats(entries))
    if (k := _first_invalid(amounts)) is not None:
        raise _invalid(f"The {noun} of {owner} {quoted(names[k])}", entries[k])
    return amounts


def _read_utility(name: Any) -> Utility:
    try:
        return Utility("".join(filter(str.isalpha, str(name).lower())))
    except ValueError:
        raise unknown_name("utility", name, (kind.value for kind in Utility)) from None


def _read_valuations(given: Any, supplies: Any) -> tuple[Pairs, Labels]:
    if _is_dict(given):
        return _read_dicts(given, supplies)
    table = given if sp.issparse(given) else _as_array(given, "valuations")
    if table.ndim != 2:
        raise ModelError(
            "valuations must be a table with a row for each buyer and a column for each good, "
            f"but its shape is {table.shape}."
        )
    buyers, goods = map(range, table.shape)
    if sp.issparse(given):
        if given.dtype.kind == "c":
            raise ModelError("valuations must hold real numbers, but it holds complex numbers.")
        matrix = sp.csr_array(given.astype(np.float64, copy=True))
        matrix.sum_duplicates()
        return Pairs.of(matrix), Labels(Form.sparse, buyers, goods)
    if not _is_pandas(given, "DataFrame"):
        return Pairs.of(_as_floats(table)), Labels(Form.array, buyers, goods)
    _require_unique(given.index, "valuations", "buyer")
    _require_unique(given.columns, "valuations", "good")
    labels = Labels(Form.pandas, given.index.copy(), given.columns.copy())
    return Pairs.of(_as_floats(table)), labels


def _read_dicts(given: Mapping[Hashable, Any], supplies: Any) -> tuple[Pairs, Labels]:
    rows = [_read_row(buyer, row) for buyer, row in given.items()]
    # A good that no buyer lists is in the market if it has a supply.
    supplied = list(supplies.keys()) if _is_labelled(supplies) else []
    goods = tuple(dict.fromkeys([*(good for row in rows for good in row), *supplied]))
    position = {good: j for j, good in enumerate(goods)}
    values = _as_floats(np.fromiter((value for row in rows for value in row.values()), object))
    pairs = Pairs(
        (len(rows), len(goods)),
        np.repeat(np.arange(len(rows)), np.fromiter(map(len, rows), np.intp)),
        np.fromiter((position[good] for row in rows for good in row), np.intp),
        values,
    )
    labels = Labels(Form.dicts, tuple(given), goods, tuple(map(tuple, rows)))
    return pairs.select(values != 0), labels


def _read_row(buyer: Hashable, row: Any) -> Mapping[Hashable, Any]:
    if not _is_labelled(row):
        raise ModelError(
            "A dict of valuations must have the form {buyer: {good: valuation}}, "
            f"but buyer {quoted(buyer)} has a {type(row).__name__}."
        )
    _require_unique(row.keys(), f"The row of buyer {quoted(buyer)}", "good")
    return dict(row.items())


def _in_order(given: Any, argument: str, owner: str, names: Sequence[Hashable]) -> Any:
    _require_unique(given.keys(), argument, owner)
    by_name, known = dict(given.items()), set(names)
    if isinstance(names, range) and not isinstance(given, Mapping) and known.isdisjoint(by_name):
        return given  # The valuations have no names to match a Series against.
    faults = []
    if missing := [name for name in names if name not in by_name]:
        faults.append(f"has no entry for {owner} {quoted(missing[0])}")
    if unknown := [name for name in by_name if name not in known]:
        faults.append(f"names {owner} {quoted(unknown[0])}, which the valuations do not")
    if faults:
        raise ModelError(f"{argument} {', and '.join(faults)}.")
    return np.fromiter((by_name[name] for name in names), object)


def _require_equilibrium(data: MarketData) -> None:
    """Refuse the markets in which some buyer cannot spend a budget that must be spent."""
    if data.utility is Utility.quasilinear:
        return
    pairs, labels, has_money = data.valuations, data.labels, data.budgets > 0
    if (idle := has_money & (pairs.max_by_buyer(pairs.values) == 0)).any():
        raise ModelError(
            f"There is no equilibrium: {labels.buyer(idle.argmax())} has money but values nothing. "
            "Give the buyer a positive valuation or a budget of 0."
        )
    if data.supplies.all():
        return
    on_offer = data.supplies.take(pairs.goods)
    blocked = has_money.take(pairs.buyers) & (on_offer == 0)
    if data.utility is Utility.linear:
        blocked &= pairs.max_by_buyer(on_offer).take(pairs.buyers) == 0
    if blocked.any():
        k = blocked.argmax()
        raise ModelError(
            f"There is no equilibrium: {labels.buyer(pairs.buyers[k])} has money but can gain "
            f"nothing, as {labels.good(pairs.goods[k])} has a supply of 0."
        )


def _require_unique(names: Any, argument: str, owner: str) -> None:
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise ModelError(f"{argument} names {owner} {quoted(repeated)} more than once.")


def _is_pandas(value: Any, kind: str) -> bool:
    # Whoever holds a pandas object has imported pandas already.
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def _is_dict(value: Any) -> bool:
    # SciPy's DOK matrices are dicts too.
    return isinstance(value, Mapping) and not sp.issparse(value)


def _is_labelled(value: Any) -> bool:
    return _is_dict(value) or _is_pandas(value, "Series")


def _as_array(given: Any, argument: str) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        given = np.where(np.ma.getmaskarray(given), np.nan, given.data)
    try:
        array = np.asarray(given)
        # One piece of text in a list would turn all its numbers into text.
        return array if array.dtype.kind in "biuf" else np.asarray(given, dtype=object)
    except ValueError as error:
        raise ModelError(f"The rows of {argument} must all have the same length.") from error


def _as_floats(array: np.ndarray) -> Vector:
    """NaN stands for whatever is not a real number."""
    if array.dtype == object:
        return np.array([_as_float(entry) for entry in array.flat]).reshape(array.shape)
    return np.asarray(array, dtype=np.float64)


def _as_float(entry: Any) -> float:
    if isinstance(entry, str | bytes | complex | np.complexfloating):
        return np.nan
    try:
        return float(entry)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _first_invalid(values: Vector) -> int | None:
    valid = (values >= 0) & (values < np.inf)
    return None if valid.all() else int(valid.argmin())


def _invalid(subject: str, entry: Any) -> ModelError:
    value = _as_float(entry)
    if np.isnan(value):
        return ModelError(f"{subject} is missing (NaN) or not a real number. Write 0 for none.")
    rule = "not be negative" if value < 0 else "be finite"
    return ModelError(f"{subject} is {value:g}; it must {rule}.")
