"""The Pyomo examples, against answers found by other means."""

import runpy
from pathlib import Path

import numpy as np
import scipy.optimize
from pytest import approx

from tests.pyomo.models import values

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_spatial_price_equilibrium(capsys):
    m = run("spatial_price_equilibrium")["m"]
    # Three roads tie the prices to that of the Plains, and total supply equals total demand.
    premiums, slopes = np.array([0, 15, 30, 40]), np.array([7, 5, 3, 3])
    assert values(m.price) == approx((2700 - slopes @ premiums) / 18 + premiums)
    assert m.shipped["Plains", "Capital"].value == 0
    assert "134.17" in capsys.readouterr().out


def test_cournot_electricity_market():
    example = run("cournot_electricity_market")
    m = example["m"]
    intercept, slope, cost, capacity, limit = (
        np.array(list(example[name].values()))
        for name in ("INTERCEPT", "SLOPE", "MARGINAL_COST", "CAPACITY", "LINE_LIMIT")
    )
    loading = np.array([list(line.values()) for line in example["LOADING"].values()])
    output, total = np.kron(np.eye(2), np.ones(3)), np.tile(np.eye(3), 2)
    flows = loading @ (np.eye(3, 2) @ output - total)

    def negative_potential(sales):
        curvature = slope @ ((total @ sales) ** 2 + total @ sales**2) / 2
        return (curvature - intercept @ total @ sales + cost @ output @ sales) / 100

    limits = [
        scipy.optimize.LinearConstraint(flows, -limit, limit),
        scipy.optimize.LinearConstraint(output, 0, capacity),
    ]
    best = scipy.optimize.minimize(
        negative_potential, np.zeros(6), bounds=[(0, None)] * 6, constraints=limits, tol=1e-12
    )
    assert values(m.sales) == approx(best.x, abs=0.05)
    assert m.rent["North-City", 1].value > 0


def test_american_put():
    example = run("american_put")
    steps = 1000
    up, growth = np.exp(0.2 / np.sqrt(steps)), np.exp(0.05 / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    tree = np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * tree[1:] + (1 - chance) * tree[:-1]) / growth
        tree = np.maximum(held, 100 - 100 * up ** np.arange(-k, k + 1, 2))
    assert example["m"].put[100].value == approx(tree[0], abs=0.05)
    assert example["factorizations"] <= 4 * example["STEPS"]


def test_the_cournot_market_written_with_agents(capsys):
    names = "cournot_electricity_market", "cournot_electricity_agents"
    (by_hand, report), (derived, same) = ((run(n)["m"], capsys.readouterr().out) for n in names)
    assert values(derived.sales) == approx(values(by_hand.sales)) and same == report


def test_carbon_price(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr("sys.argv", ["carbon_price.py", str(tmp_path / "figure.png")])
    example = run("carbon_price")
    example["plt"].close("all")
    table = example["table"]
    assert set(table.status) == {"solved"} and (tmp_path / "figure.png").stat().st_size > 10_000
    assert (np.diff(table.emissions) < 0).all()
    # At night and without the tax, coal sets the price: 24 + 0.2 q, for q = 42 - 0.08 p - 6.
    assert table["price[Night]"][0] == approx(31.2 / 1.016)


def test_best_carbon_price(tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setattr("sys.argv", ["best_carbon_price.py", str(tmp_path / "figure.png")])
    monkeypatch.syspath_prepend(EXAMPLES)
    example = run("best_carbon_price")
    example["plt"].close("all")
    welfare = example["welfare"]
    assert abs(example["best_price"] - welfare.idxmax()) < 1
    assert welfare.max() <= example["best_welfare"] == approx(welfare.max(), rel=1e-5)
