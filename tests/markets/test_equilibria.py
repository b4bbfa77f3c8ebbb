"""Equilibria that are known in closed form, and awkward ones judged by an independent check."""

import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from tests.markets.economics import UTILITIES, VALUATIONS, random_market, worst_error
from wlcp_plugin import FisherMarket
from wlcp_plugin.markets import leontief, linear
from wlcp_plugin.markets.screening import Guess


def solved(*market, **options):
    equilibrium = FisherMarket(*market).solve(**options)
    assert equilibrium.status == "solved", equilibrium.message
    assert worst_error(equilibrium, *market) <= 1e-8
    return equilibrium


def test_linear_buyers():
    equilibrium = solved([[2, 1], [1, 3]], [3, 1])
    assert equilibrium.prices == approx([8 / 3, 4 / 3], rel=1e-12)
    assert equilibrium.allocation == approx(np.array([[1, 0.25], [0, 0.75]]), rel=1e-12, abs=0)
    assert equilibrium.utilities == approx([2.25, 2.25])
    assert equilibrium.spending == approx([3, 1])


def test_quasilinear_buyers_keep_what_is_not_worth_spending():
    equilibrium = solved([[5, 0], [0, 2], [1, 1], [0, 0]], [3, 10, 4, 7], 1, "quasilinear")
    assert equilibrium.prices == approx([3, 2])
    assert equilibrium.spending == approx([3, 2, 0, 0])
    assert equilibrium.utilities == approx([5, 10, 4, 7])


def test_leontief_buyers_leave_a_plentiful_good_free():
    equilibrium = solved([[1, 2], [2, 1]], [1, 3], [4, 100], "leontief")
    assert equilibrium.prices == approx([1, 0], rel=1e-12, abs=0)
    assert equilibrium.utilities == approx([1, 1.5])
    assert equilibrium.allocation == approx(np.array([[1, 2], [3, 1.5]]))


@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("kind", VALUATIONS)
def test_awkward_markets(kind, utility):
    for seed, shape in enumerate([(1, 9), (9, 1), (40, 30), (150, 4), (4, 150)]):
        solved(*random_market(kind, seed + len(kind), *shape), utility)


@pytest.mark.parametrize("kind", ["all equal", "binary", "identical buyers", "rank one"])
def test_ties_too_many_to_keep(kind):
    solved(*random_market(kind, 2, 130, 110))


@pytest.mark.parametrize("utility", ["linear", "quasilinear"])
def test_a_crowd_of_a_few_types_is_a_small_problem(utility, capsys):
    rng = np.random.default_rng(0)
    valuations = rng.integers(1, 4, (4, 3))[rng.integers(0, 4, 3000)].repeat(2, axis=1)
    solved(valuations, rng.random(3000) / 1000, 1.0, utility, verbose=True)
    assert int(re.search(r"WLCP\(n=(\d+), ", capsys.readouterr().out)[1]) < 25


@pytest.mark.parametrize("utility", UTILITIES)
def test_budgets_over_eight_decades(utility):
    valuations = np.random.default_rng(0).random((60, 40))
    budgets = np.logspace(-4, 4, 60)
    solved(valuations, budgets, 1.0, utility)


def test_tiny_buyers_among_near_ties():
    solved(*random_market("nearly equal", 318, 3000, 20))


@pytest.mark.parametrize("utility", UTILITIES)
def test_a_good_that_no_buyer_with_money_wants_is_free(utility):
    equilibrium = solved([[3, 0, 0], [1, 2, 0], [0, 0, 0]], [2, 0, 0], 1, utility)
    assert equilibrium.prices == approx([2, 0, 0], rel=1e-12, abs=0)
    assert equilibrium.allocation == approx(np.diag([1, 0, 0]), rel=1e-12, abs=0)
    assert equilibrium.utilities[1:].tolist() == [0, 0]


@pytest.mark.parametrize("utility", UTILITIES)
def test_nobody_has_money(utility):
    equilibrium = FisherMarket([[1, 2]], 0, utility=utility).solve()
    assert equilibrium.status == "solved"
    assert not equilibrium.prices.any() and not equilibrium.allocation.any()


def test_a_good_with_no_supply_costs_just_enough_to_go_unasked():
    equilibrium = FisherMarket([[1, 3], [2, 2]], supplies=[1, 0]).solve()
    assert equilibrium.status == "solved"
    assert equilibrium.prices == approx([2, 6])


def test_goods_not_bought_are_exact_zeros():
    allocation = solved(np.random.default_rng(1).random((80, 60))).allocation
    assert np.count_nonzero(allocation) < 80 + 60


@pytest.mark.parametrize("utility", UTILITIES)
def test_units_and_order_do_not_matter(utility):
    rng = np.random.default_rng(2)
    valuations, budgets = rng.random((20, 12)), rng.random(20)
    buyers, goods, units = rng.permutation(20), rng.permutation(12), np.logspace(-6, 6, 12)
    prices = solved(valuations, budgets, 1.0, utility).prices
    restated = valuations * units if utility == "leontief" else valuations / units * 1e9
    other = solved(restated[buyers][:, goods], 1e9 * budgets[buyers], units[goods], utility)
    assert other.prices * units[goods] / 1e9 == approx(prices[goods], rel=1e-8)


@pytest.mark.parametrize("utility", UTILITIES)
def test_a_useless_guess_costs_rounds_but_not_accuracy(utility, monkeypatch, capsys):
    rng = np.random.default_rng(3)
    monkeypatch.setattr(
        linear, "guess_prices", lambda market, *_: Guess(np.ones(market.pairs.shape[1]), 1.0)
    )
    monkeypatch.setattr(leontief, "_scarce", lambda demand: demand == demand.max())
    monkeypatch.setattr(leontief, "_STEPS_FOR_FEW_PAIRS", 0)
    solved(rng.random((8, 20)), rng.random(8) / 8, 1.0, utility, verbose=True)
    assert capsys.readouterr().out.count("restricted to") > 1


def test_prices_that_move_far_between_guesses_keep_the_restriction_small(capsys):
    rng = np.random.default_rng(4)
    valuations = rng.random((4000, 100)) * (rng.random((4000, 100)) < 0.1)
    valuations[:100] += 0.6 * np.eye(100)
    solved(valuations, rng.uniform(0.1, 1.1, 4000), 1.0, "quasilinear", verbose=True)
    rounds = [line for line in capsys.readouterr().out.splitlines() if "restricted to" in line]
    assert int(rounds[-1].split()[3].replace(",", "")) < 2 * 4000


@pytest.mark.parametrize("utility", UTILITIES)
def test_memory_follows_the_nonzeros(utility):
    n = 6000
    budgets = np.linspace(0.1, 0.9, n)
    tracemalloc.start()
    equilibrium = FisherMarket(sp.eye_array(n), budgets, utility=utility).solve()
    allocation, peak = equilibrium.allocation, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert equilibrium.prices == approx(budgets)
    assert allocation.nnz == n
    assert peak < 5000 * n


@pytest.mark.parametrize("utility", UTILITIES)
def test_household_items(data_dir, utility):
    valuations = np.loadtxt(data_dir / "markets/household_items.csv", delimiter=",", skiprows=1)
    solved(valuations, 1.0, 1.0, utility)
