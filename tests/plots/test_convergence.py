import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import wlcp_plugin as wl

PROBLEM = wl.WLCP([[2, 1], [1, 2]], [-1, -1], [0.5, 0.2])


def curves(figure):
    figure.canvas.draw()
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_the_curves_are_the_history():
    result = wl.solve(PROBLEM, "pc_short_step", x0=1, tol=1e-4)
    figure = wl.plot_convergence(result)
    *drawn, star = curves(figure).values()
    for points, field in zip(drawn, ("residual", "mean_error", "gap", "t", "delta"), strict=True):
        assert points.tolist() == [[e.iteration, getattr(e, field)] for e in result.history]
    assert star.tolist() == [[result.iterations, result.residual]]
    assert figure.axes[0].get_yscale() == "log"
    assert figure.axes[0].get_title() == f"Status: solved, after {result.iterations} iterations"


def test_an_exact_zero_stays_in_view_and_is_labelled():
    figure = wl.plot_convergence(wl.solve(wl.WLCP([[1]], [-1])))
    star, ax = curves(figure)["residual of the solution: 0"], figure.axes[0]
    assert ax.get_ylim()[0] < star[0, 1] < 1 < ax.get_ylim()[1]
    assert "zero is drawn at" in ax.get_ylabel()


@pytest.mark.parametrize("limit", [0, 2])
def test_a_failure_is_not_drawn_as_a_solution(limit):
    figure = wl.plot_convergence(wl.solve(PROBLEM, "full_newton", max_iter=limit))
    assert list(curves(figure))[-1].startswith("residual of the best point")
    assert "iteration_limit" in figure.axes[0].get_title()


def test_a_market_on_the_users_axes():
    equilibrium = wl.FisherMarket(np.random.default_rng(0).random((6, 5))).solve()
    figure, (left, right) = plt.subplots(1, 2)
    assert wl.plot_convergence(equilibrium, left) is figure
    assert len(curves(figure)["residual"]) == equilibrium.iterations
    assert not right.lines


def test_what_is_not_a_result_is_refused():
    with pytest.raises(wl.ModelError, match="takes a Result"):
        wl.plot_convergence(PROBLEM)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        wl.plot_convergence(wl.solve(PROBLEM))
