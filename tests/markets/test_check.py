"""The economic check must catch each way of not being an equilibrium."""

import numpy as np
import pytest
from pytest import approx

from wlcp_plugin import FisherMarket
from wlcp_plugin.markets.check import assess
from wlcp_plugin.markets.pairs import Pairs


def errors(market, prices, allocation):
    found = assess(market._data, np.array(prices, float), Pairs.of(np.array(allocation, float)))
    return found.errors.budgets, found.errors.clearing, found.errors.optimality


@pytest.mark.parametrize(
    ("utility", "prices", "allocation", "expected"),
    [
        ("linear", [1, 1], [[1, 0], [0, 1]], (0, 0, 0)),
        ("linear", [1, 1], [[0, 1], [1, 0]], (0, 0, 0.5)),
        ("linear", [0.9, 0.9], [[1, 0], [0, 1]], (0.1, 0, 0.1)),
        ("linear", [2, 2], [[0.5, 0], [0, 0.5]], (0, 0.5, 0)),
        ("linear", [0.5, 0.5], [[2, 0], [0, 2]], (0, 1, 0)),
        ("linear", [1, 1], [[1.5, -0.5], [-0.5, 1.5]], (0.5, 0.5, 0)),
        ("quasilinear", [1, 1], [[1, 0], [0, 1]], (0, 0, 0)),
        ("quasilinear", [0.5, 0.5], [[1, 0], [0, 1]], (0, 0, 0.375)),
        ("quasilinear", [1.5, 1.5], [[1, 0], [0, 1]], (0.5, 0, 0)),
        ("leontief", [1, 1], [[2 / 3, 1 / 3], [1 / 3, 2 / 3]], (0, 0, 0)),
        ("leontief", [1, 1], [[0.5, 0.5], [0.5, 0.5]], (0, 0, 0.25)),
        ("leontief", [2, 0], [[0.5, 0.25], [0.5, 1]], (0, 0.25, 0)),
    ],
)
def test_each_error(utility, prices, allocation, expected):
    market = FisherMarket([[2, 1], [1, 2]], utility=utility)
    assert errors(market, prices, allocation) == approx(expected, abs=1e-12)


@pytest.mark.parametrize("utility", ["linear", "quasilinear", "leontief"])
@pytest.mark.parametrize("price", [np.nan, np.inf, -1.0, 0.0])
def test_senseless_prices_fail(utility, price):
    assert max(errors(FisherMarket([[2]], utility=utility), [price], [[1]])) >= 1


def test_a_wrong_price_shows_however_cheap_the_good():
    market = FisherMarket([[1, 1e-12]])
    assert max(errors(market, [1, 1e-12], [[1, 1]])) < 1e-11
    assert max(errors(market, [1, 2e-12], [[1, 1]])) == approx(0.5)
