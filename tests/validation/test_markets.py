import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import wlcp_plugin as wl

VALUATIONS = {"Ann": {"tea": 2, "jam": 1}, "Bo": {"tea": 1, "jam": 3}}
PRICES = {"jam": 2, "tea": 1}
BUNDLES = {"Bo": {"jam": 1}, "Ann": {"tea": 1}}
MARKET = wl.FisherMarket(VALUATIONS, {"Ann": 1, "Bo": 2})


@pytest.mark.parametrize("utility", ["linear", "quasilinear", "leontief"])
@pytest.mark.parametrize("money", [1e-6, 1e6])
def test_clarabel_agrees(utility, money):
    rng = np.random.default_rng(1)
    valuations = money * rng.random((7, 4)) * [1, 1, 1, 0]
    market = wl.FisherMarket(valuations, money * np.arange(7) / 7, [1, 2, 3, 1], utility)
    report = wl.validate(market, x=market.solve())
    assert report.ok
    assert report["clarabel"].verdict == "agrees"


@pytest.mark.parametrize(
    "x",
    [
        (PRICES, BUNDLES),
        ([1, 2], np.eye(2)),
        ([1, 2], sp.eye_array(2, format="dok")),
        (pd.Series(PRICES), pd.DataFrame([[1, 0], [0, 1]], ["Bo", "Ann"], ["jam", "tea"])),
    ],
)
def test_the_forms_of_an_answer(x):
    assert wl.validate(MARKET, [], x=x).ok


def test_budgets_spent_on_the_wrong_goods():
    report = wl.validate(MARKET, x=([2, 1], [[0, 1], [1, 0]]))
    assert [row.verdict for row in report.rows] == ["wrong", "refutes"]
    assert "bundles" in report.summary


def test_a_tie_leaves_the_allocation_open():
    report = wl.validate(wl.FisherMarket(np.ones((2, 2))), x=([1, 1], np.eye(2)))
    assert report["clarabel"].verdict == "different but valid"


def test_other_peers():
    report = wl.validate(MARKET, {"highs": "highs", "mine": lambda market: (PRICES, BUNDLES)})
    assert [row.verdict for row in report.rows] == ["valid", "not applicable", "agrees"]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1, 2], "prices, allocation"),
        (({"tea": 1}, BUNDLES), "no price for good 'jam'"),
        ((PRICES, {"Cy": {"tea": 1}}), "buyer 'Cy'"),
        (([1, 2], np.eye(3)), "shape"),
    ],
)
def test_a_malformed_answer(x, message):
    with pytest.raises(wl.ModelError, match=message):
        wl.validate(MARKET, x=x)
