"""`rel_gap` and `global_search`, which settle for less than a proof."""

import math

import pyomo.environ as pyo
import pytest
from bilevel import RandomLinear, bidder
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pytest import approx

import wlcp_plugin as wl
from tests.pyomo.models import attempt, market, model, solve
from tests.strategies.leaders.binary_leaders import Roads
from tests.strategies.leaders.models import local_optimum, optimum, taxed_cournot, taxed_market
from wlcp_plugin.pyomo import solve_scenarios

LOCAL = {"global_search": False}


@pytest.fixture(scope="module")
def proof():
    results = optimum(m := bidder(6, 4))
    return m.profit(), results.solver.iterations


@pytest.mark.parametrize(
    "settings", [{"options": {"rel_gap": 0.5}}, {"options": "MIPGap=0.5"}, {"rel_gap": 0.5}]
)
def test_a_gap_ends_the_search_early_with_true_bounds(proof, settings):
    best, iterations = proof
    results = optimum(m := bidder(6, 4), **settings)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    assert lower == approx(m.profit()) and lower <= best + 1e-6 < upper <= 1.5 * lower
    assert results.solver.iterations < iterations
    assert "within rel_gap" in results.solver.message
    assert f"a gap of {upper / lower - 1:.3%}" in results.solver.message


def test_the_newer_interface_has_the_gap_as_a_setting(proof):
    solver = NewFactory("wlcp_pc")
    solver.config.rel_gap = 0.5
    results = solver.solve(bidder(6, 4))
    assert results.incumbent_objective <= proof[0] + 1e-6 < results.objective_bound
    results = solver.solve(bidder(6, 4), rel_gap=0)
    assert results.incumbent_objective == results.objective_bound == approx(proof[0])


def test_the_gap_is_relative_even_to_a_tiny_objective(proof):
    m = bidder(6, 4)
    m.profit.expr -= 0.9999999 * proof[0]
    optimum(m, options={"rel_gap": 0.5})
    assert m.profit() >= 1e-7 * proof[0] / 1.5 - 1e-6


@pytest.mark.parametrize("build", [taxed_market, taxed_cournot, lambda: bidder(6, 4)])
def test_without_the_global_search_an_optimum_is_local(build):
    seen = []
    local_optimum(build(), options=LOCAL | {"callback": seen.append})
    assert "branch and bound" not in {entry.method for entry in seen}


def test_a_local_search_leaves_a_stationary_point_that_is_no_minimum():
    m = model("x", "y", bounds=(-1, 1), initialize=0)
    m.goal = pyo.Objective(expr=m.x * m.y)
    local_optimum(m, options=LOCAL)
    assert m.goal() == approx(-1)


@pytest.mark.parametrize("seed", range(8))
def test_a_local_search_claims_nothing_false(seed):
    problem = RandomLinear(seed)
    best = problem.by_enumeration()
    results = attempt(m := problem.model(), options=LOCAL)
    claim = results.solver.termination_condition
    if claim == "locallyOptimal":
        assert results.problem.lower_bound - 1e-9 <= best <= m.goal() + 1e-9
    elif claim != "minStepLength":
        assert best == {"infeasible": math.inf, "unbounded": -math.inf}[claim]


def test_a_local_search_gives_whole_integers_and_the_followers_response():
    case = Roads(0, 2)
    local_optimum(m := case.model(), options=LOCAL)
    assert {variable.value for variable in m.hit.values()} == {0, 1}
    assert m.goal() == approx(case.value([r for r, variable in m.hit.items() if variable.value]))


def test_scenarios_take_both():
    m = taxed_market()
    table = solve_scenarios(m, [{"demand": 14}], [m.tax], progress=False, rel_gap=0.1, **LOCAL)
    assert table.tax.tolist() == approx([6]) and "local optimum" in table.message[0]


def test_a_model_without_a_leader_ignores_both():
    solve(plain := market())
    solve(m := market(), options=LOCAL | {"rel_gap": 0.5})
    assert m.q() == plain.q()


@pytest.mark.parametrize("build", [market, taxed_market])
@pytest.mark.parametrize(
    "options",
    [
        *({"rel_gap": gap} for gap in (-0.1, "1%", math.nan, math.inf, True)),
        *({"global_search": choice} for choice in ("no", None, 2)),
    ],
)
def test_a_bad_value_is_refused_by_name(build, options):
    with pytest.raises(wl.ModelError, match=f"{next(iter(options))} must be"):
        attempt(build(), options=options)
    with pytest.raises(wl.ModelError, match=f"{next(iter(options))} must be"):
        solve_scenarios(build(), [{}], progress=False, **options)
