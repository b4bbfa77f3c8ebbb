import cvxpy as cp
import numpy as np
import pytest

import wlcp_plugin as wl
from wlcp_plugin.cvxpy import WLCP_PC, to_wlcp

x, t = cp.Variable(2, name="x"), cp.Variable(name="t")
SADDLE = cp.psd_wrap(np.array([[1.0, 2.0], [2.0, 1.0]]))


@pytest.mark.parametrize(
    ("cost", "constraints", "reason"),
    [
        (cp.norm(x), [], r"objective has the term Pnorm\w*\(x, 2\)"),
        (cp.exp(t), [], r"objective has the term exp\(t\)"),
        (-cp.sum(cp.entr(x)), [], r"objective has the term entr\(x\)"),
        (cp.power(t, 4), [], r"objective has the term Power"),
        (x[0] - cp.geo_mean(x), [], r"geometric mean must be a scalar and the whole objective"),
        (-cp.geo_mean(x) - cp.geo_mean(1 - x), [], r"the whole objective"),
        (-cp.minimum(cp.geo_mean(x), 1), [], r"the whole objective"),
        (-cp.log(cp.geo_mean(x)), [], r"the whole objective"),
        (-cp.sum(cp.geo_mean(cp.vstack([x, x]), axis=0)), [], r"must be a scalar"),
        (-cp.geo_mean(cp.log(x)), [], r"objective has the term log\(x\)"),
        (-cp.geo_mean(1 - cp.square(x)), [], r"objective has the term Power"),
        (-t, [t <= cp.geo_mean(x)], r"constraint .* has the term GeoMean"),
        (cp.maximum(cp.square(t), 1), [], r"a term needs a cone of the kind SOC"),
        (t, [cp.sum_squares(x) <= t], r"constraint \(.* <= t\) has the term quad_over_lin"),
        (t, [(cp.log(t) >= 1).set_label("floor")], r"constraint floor has the term log\(t\)"),
        (-cp.min(cp.log(x)), [], r"cone of log\(x\)\[0\] is not a logarithm"),
        (-cp.log(cp.log(t)), [], r"cone of log\(t\) is not a logarithm"),
        (t, [cp.ExpCone(t, 1, x[0])], r"cone of \(ExpCone\(t, 1.0, x\[0\]\)\) is not"),
        (-t, [cp.ExpCone(t, x[1], x[0])], r"is not a logarithm"),
        (t, [cp.SOC(t, x)], r"constraint \(SOC\(.*, x\)\) needs a cone"),
        (t, [cp.diag(x) >> 0], r"needs a cone of the kind PSD"),
        (cp.trace(cp.Variable((2, 2), "S", PSD=True)), [], "variable S is semidefinite"),
        (cp.quad_form(x, SADDLE), [x <= 1, x >= -1], r"terms in x\[0\], x\[1\] are not convex"),
        (cp.Variable(integer=True), [], "integer"),
    ],
)
def test_anything_else_is_refused_with_the_reason(cost, constraints, reason):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(cp.SolverError, match=reason):
        problem.solve(solver=WLCP_PC)
    with pytest.raises(wl.ModelError, match=reason):
        to_wlcp(problem)
    assert problem.status is None


def test_the_remedy_for_a_nonlinear_function_of_a_parameter_works():
    y = cp.Variable()
    problem = cp.Problem(cp.Maximize(y), [y <= cp.sqrt(cp.Parameter(value=4.0))])
    with pytest.raises(cp.SolverError, match="ignore_dpp=True"):
        problem.solve(solver=WLCP_PC)
    assert problem.solve(solver=WLCP_PC, ignore_dpp=True) == pytest.approx(2)


@pytest.mark.parametrize(
    ("subject", "reason"),
    [
        ([x >= 0], "not a list"),
        (cp.Problem(cp.Minimize(1)), "no variables"),
        (cp.Problem(cp.Minimize(t), [t >= cp.Parameter(name="p")]), "Parameter p has no value"),
    ],
)
def test_to_wlcp_refuses(subject, reason):
    with pytest.raises(wl.ModelError, match=reason):
        to_wlcp(subject)
