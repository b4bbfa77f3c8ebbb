"""Every kind of table goes in and comes back, and faults are named."""

import pickle
import subprocess
import sys
from collections import deque, namedtuple

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from pytest import approx

from wlcp_plugin import FisherMarket, ModelError

TABLE, BUDGETS, PRICES = [[2, 1], [0, 3]], [3, 1], [8 / 3, 4 / 3]
ALLOCATION = np.array([[1, 0.25], [0, 0.75]])
DICTS = {"ann": {"tea": 2, "jam": 1}, "bob": {"jam": 3}}


def frame(table=TABLE, **options):
    return pd.DataFrame(table, index=["ann", "bob"], columns=["tea", "jam"], **options)


@pytest.mark.parametrize(
    "valuations", [TABLE, np.array(TABLE, np.uint8), np.asfortranarray(TABLE, np.float32)]
)
@pytest.mark.parametrize(
    "budgets", [BUDGETS, [[3], [1]], {1: 1, 0: 3}, pd.Series(BUDGETS, index=["ann", "bob"])]
)
def test_arrays(valuations, budgets):
    equilibrium = FisherMarket(valuations, budgets).solve()
    assert equilibrium.prices == approx(PRICES)
    assert equilibrium.allocation == approx(ALLOCATION)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_sparse_matrices(layout, kind):
    allocation = FisherMarket(getattr(sp, f"{layout}_{kind}")(TABLE), BUDGETS).solve().allocation
    assert allocation.nnz == 3
    assert allocation.toarray() == approx(ALLOCATION)


def test_repeated_sparse_entries_add_up_and_stay_as_they_were():
    matrix = sp.csr_array(([1.0, 1.0, 1.0, 3.0, 0.0], [1, 0, 0, 1, 0], [0, 3, 5]))
    assert FisherMarket(matrix, BUDGETS).solve().prices == approx(PRICES)
    assert matrix.indices.tolist() == [1, 0, 0, 1, 0]


def test_dicts_are_matched_by_name():
    equilibrium = FisherMarket(DICTS, {"bob": 1, "ann": 3}, {"ink": 5, "jam": 1, "tea": 1}).solve()
    assert equilibrium.prices == approx({"tea": 8 / 3, "jam": 4 / 3, "ink": 0})
    assert equilibrium.utilities == approx({"ann": 2.25, "bob": 2.25})
    assert equilibrium.allocation["bob"] == approx({"jam": 0.75})
    assert equilibrium.allocation["bob"]["tea"] == 0
    with pytest.raises(KeyError):
        equilibrium.allocation["bob"]["tae"]
    assert pickle.loads(pickle.dumps(equilibrium)).allocation["bob"]["ink"] == 0


@pytest.mark.parametrize("dtype", [int, "Int64", object, pd.SparseDtype(float, 0.0)])
def test_pandas_objects_are_matched_by_name(dtype):
    equilibrium = FisherMarket(frame().astype(dtype), pd.Series({"bob": 1, "ann": 3})).solve()
    pd.testing.assert_frame_equal(equilibrium.allocation, frame(ALLOCATION))
    assert equilibrium.prices.to_dict() == approx({"tea": 8 / 3, "jam": 4 / 3})
    assert equilibrium.spending.to_dict() == approx({"ann": 3, "bob": 1})


def record(row):
    return np.array([tuple(row.values())], [(good, float) for good in row])[0]


@pytest.mark.parametrize(
    "row", [dict, pd.Series, record, lambda row: namedtuple("Row", row)(**row)]
)
@pytest.mark.parametrize(
    "table", [list, tuple, deque, lambda rows: pd.Series(np.fromiter(rows, object))]
)
@pytest.mark.parametrize("bob", [{"jam": 3, "tea": 0}, {"jam": 3}])
def test_labelled_rows_are_matched_by_label(table, row, bob):
    valuations = table([row(DICTS["ann"]), row(bob)])
    equilibrium = FisherMarket(valuations, BUDGETS, row({"jam": 2, "tea": 1})).solve()
    prices = equilibrium.prices
    assert [prices[k] for k in (("tea", "jam") if isinstance(prices, dict) else (0, 1))] == approx(
        [2, 1]
    )
    assert [equilibrium.utilities[k] for k in (0, 1)] == approx([3, 3])


def test_named_series_name_the_buyers():
    rows = [pd.Series(DICTS[buyer], name=buyer) for buyer in ("ann", "bob")]
    for budgets in (pd.Series({"bob": 1, "ann": 3}), [pd.Series({"bob": 1, "ann": 3})]):
        allocation = FisherMarket(rows, budgets).solve().allocation
        assert allocation == approx(np.array(ALLOCATION))


@pytest.mark.parametrize(
    "valuations",
    [
        [["2", 1], [" 0 ", "3e0"]],
        np.array(TABLE).astype(str),
        np.array(TABLE).astype(bytes),
        {0: {0: "2", 1: "1.0"}, 1: {1: "3"}},
        *(pd.DataFrame(TABLE).astype(str).astype(t) for t in (object, str, "string", "category")),
    ],
)
@pytest.mark.parametrize(
    "budgets", [["3", 1], {1: "1", 0: "3"}, pd.Series(BUDGETS, dtype="string")]
)
def test_numbers_held_as_text(valuations, budgets):
    prices = FisherMarket(valuations, budgets, supplies="2").solve().prices
    assert [2 * prices[0], 2 * prices[1]] == approx(PRICES)


def test_pandas_is_optional():
    script = (
        "import sys; sys.modules['pandas'] = None; import wlcp_plugin as wl\n"
        f"assert wl.FisherMarket({DICTS}).solve().status == 'solved'"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_market_keeps_its_own_copy():
    valuations, budgets = np.array(TABLE, float), np.array(BUDGETS, float)
    market = FisherMarket(valuations, budgets)
    valuations[:], budgets[:] = 1, 1
    market.solve().prices[:] = 0
    assert market.solve().prices == approx(PRICES)


@pytest.mark.parametrize("name", ["quasi-linear", "quasi_linear", "QuasiLinear"])
def test_spellings_of_a_utility(name):
    assert FisherMarket([[0.5]], utility=name).solve().prices == approx([0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2], [0, 0]],), "buyer 1 has money but values nothing"),
        (({**DICTS, "cy": {}},), "buyer 'cy' has money but values nothing"),
        (([[1, 0], [0, 0]], 1, 1, "leontief"), "buyer 1 has money but values nothing"),
        ((DICTS, 1, {"tea": 1, "jam": 0}), "buyer 'bob' .* good 'jam' has a supply of 0"),
        ((TABLE, 1, [0, 1], "leontief"), "buyer 0 .* good 0 has a supply of 0"),
        ((frame([[1, -2], [1, 1]]),), "buyer 'ann' for good 'jam' is -2; it must not be negative"),
        ((frame([[1, 1], [None, 1]], dtype="Int64"),), "buyer 'bob' for good 'tea' is missing"),
        (({"ann": {"tea": None}},), "buyer 'ann' for good 'tea' is missing"),
        (([[1, 2j]],), "buyer 0 for good 1 is missing .* not a real number"),
        (([[1, "two"]],), "buyer 0 for good 1 is the text 'two', which is not a number"),
        (([[1, "-2"]],), "buyer 0 for good 1 is -2; it must not be negative"),
        ((frame([["1", "1"], ["1,5", "1"]]),), "buyer 'bob' for good 'tea' is the text '1,5'"),
        ((frame([["1", None], ["1", "1"]], dtype="string"),), "'ann' for good 'jam' is missing"),
        (({"ann": {"tea": 0, "jam": ""}},), "buyer 'ann' for good 'jam' is the text ''"),
        ((np.ma.masked_equal([["1", "2"]], "2"),), "buyer 0 for good 1 is missing"),
        ((DICTS, {"ann": 1, "bob": "$5"}), r"budget of buyer 'bob' is the text '\$5'"),
        ((DICTS, 1, ["1", "n/a"]), "supply of good 'jam' is the text 'n/a'"),
        (([pd.Series(DICTS["ann"]), [1, 2]],), "buyer 1 has a list"),
        (([pd.Series([1, 2], ["tea", "tea"])],), "buyer 0 names good 'tea' more than once"),
        ((DICTS, [pd.Series({"bob": 1}), pd.Series({"ann": 3})]), "one dict or Series, not 2"),
        ((np.ma.masked_equal(TABLE, 3),), "buyer 1 for good 1 is missing"),
        ((sp.csr_array([[1, np.inf]]),), "buyer 0 for good 1 is inf; it must be finite"),
        ((sp.csr_array([[1j]]),), "complex"),
        (([1, 2],), r"shape is \(2,\)"),
        (([[1, 2], [1]],), "same length"),
        ((np.zeros((0, 3)),), "at least one buyer"),
        (({"ann": [1, 2]},), "buyer 'ann' has a list"),
        ((frame().rename(columns={"tea": "jam"}),), "good 'jam' more than once"),
        ((TABLE, [1, 2, 3]), "each of the 2 buyers"),
        ((DICTS, {"ann": 1, "bob": -1}), "budget of buyer 'bob' is -1"),
        ((DICTS, {"ann": 1, "rob": 1}), "no entry for buyer 'bob', and names buyer 'rob'"),
        ((frame(), 1, [1, np.nan]), "supply of good 'jam' is missing"),
        ((TABLE, 1, 1, "leontiev"), "leontief"),
    ],
)
def test_faults_are_named(arguments, message):
    with pytest.raises(ModelError, match=message):
        FisherMarket(*arguments)


def test_numbers_beyond_floating_point_are_refused():
    with pytest.raises(ModelError, match="buyer 'bob' are over 150 orders"):
        FisherMarket(DICTS, [1e100, 1e-100]).solve()
