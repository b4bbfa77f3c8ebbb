import runpy
from pathlib import Path

from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_cluster_prices_spend_every_budget():
    names = runpy.run_path(str(EXAMPLES / "cvxpy_eisenberg_gale.py"))
    assert_allclose(names["share"].value @ names["supply"].dual_value, [250, 100, 100])


def test_every_driver_takes_the_shortcut():
    names = runpy.run_path(str(EXAMPLES / "cvxpy_traffic_equilibrium.py"))
    assert_allclose(names["flow"].value, [0, 0, 4000])
    assert_allclose(names["quickest"].value, 81)
