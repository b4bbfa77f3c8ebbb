import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import wlcp_plugin as wl


def panels(equilibrium):
    figure = wl.plot_market(equilibrium)
    figure.canvas.draw()
    return figure.axes[:2]


def texts(labels):
    return [label.get_text() for label in labels]


def test_prices_and_shares_by_name():
    valuations = {"Ann": {"bread": 1, "$1_or_$2_": 0}, "Bob": {"bread": 1}, "Cy": {"wine": 1}}
    market = wl.FisherMarket(valuations, {"Ann": 1, "Bob": 3, "Cy": 5}, supplies=2)
    top, bottom = panels(market.solve())
    assert [bar.get_height() for bar in top.patches] == approx([2, 0, 2.5])
    shares = bottom.images[0].get_array()
    assert shares.filled(0) == approx(np.array([[0.25, 0, 0], [0.75, 0, 0], [0, 0, 1]]))
    assert shares.count() == 3
    assert texts(bottom.get_xticklabels()) == ["bread", "$1_or_$2_", "wine"]
    assert texts(bottom.get_yticklabels()) == ["Ann", "Bob", "Cy"]


def test_a_poor_buyer_is_not_drawn_as_buying_nothing():
    _, bottom = panels(wl.FisherMarket([[1], [1]], [1, 1e-8]).solve())
    assert bottom.images[0].get_array().count() == 2


def test_long_names_stay_distinct():
    goods = {f"a long description of good {j}": 1 + j for j in range(5)}
    _, bottom = panels(wl.FisherMarket({"Ann": goods}).solve())
    names = texts(bottom.get_xticklabels())
    assert len(set(names)) == 5
    assert max(map(len, names)) <= 20


def tick_labels(names):
    valuations = {buyer: dict.fromkeys(names, 1) for buyer in names}
    _, bottom = panels(wl.FisherMarket(valuations).solve())
    assert texts(bottom.get_xticklabels()) == texts(bottom.get_yticklabels())
    return bottom.get_xticklabels()


def test_names_that_differ_in_the_middle_show_the_difference():
    names = [f"Standard machine with {cores} cores, billed by the hour" for cores in (4, 8, 64)]
    labels = texts(tick_labels([*names, "disk"]))
    assert labels == [
        "Stand…with 4 cores,…",
        "Stand…with 8 cores,…",
        "Stand…with 64 cores…",
        "disk",
    ]


@pytest.mark.parametrize(
    "names",
    [
        [1, "1", " 1", "1\t", "'1'"],
        [f"{'x' * 15}{i}{'y' * 40}{j}{'z' * 15}" for i in range(2) for j in range(2)],
        ["abcdefghij…stuvwxyz0", "abcdefghijklmnopqrstuvwxyz0"],
        ["a" * 30, "a" * 31],
    ],
)
def test_distinct_names_never_look_alike(names):
    labels = [" ".join(text.split()) for text in texts(tick_labels(names))]
    assert len(set(labels)) == len(names) and max(map(len, labels)) <= 24


def test_names_are_not_formulas():
    names = ["$5 to $10", r"$\nonsense$", "007", "50%_{off}"]
    labels = tick_labels(names)
    assert texts(labels) == names and not any(label.get_parse_math() for label in labels)


def test_a_large_market_is_ranked_and_never_made_dense():
    budgets = np.random.default_rng(0).permutation(np.geomspace(1, 1e5, 2000))
    top, bottom = panels(wl.FisherMarket(sp.eye_array(2000), budgets).solve())
    assert top.patches[0].get_data().values == approx(np.sort(budgets)[::-1])
    assert top.get_yscale() == "log"
    assert bottom.images[0].get_array().filled(0) == approx(np.eye(100))


def test_an_unsolved_market_says_so():
    market = wl.FisherMarket(np.random.default_rng(0).random((6, 5)))
    top, _ = panels(market.solve(max_iter=0))
    assert top.figure.get_suptitle() == "NOT SOLVED (iteration_limit): 6 buyers, 5 goods"


def test_a_market_must_be_solved_first():
    with pytest.raises(wl.ModelError, match=r"FisherMarket\.solve\(\) returns"):
        wl.plot_market(wl.FisherMarket([[1]]))
