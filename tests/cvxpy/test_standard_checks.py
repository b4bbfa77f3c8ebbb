"""CVXPY's own checks of a solver."""

import pytest
from cvxpy.tests import solver_test_helpers as helpers

from wlcp_plugin.cvxpy import WLCP_PC


@pytest.mark.parametrize(
    "check",
    [
        *(getattr(helpers.StandardTestLPs, f"test_lp_{k}") for k in range(7)),
        helpers.StandardTestQPs.test_qp_0,
        helpers.StandardTestQPs.test_qp_parameter_update,
    ],
)
def test_programs(check):
    check(WLCP_PC, places=7)


@pytest.mark.parametrize(
    "check",
    [
        helpers.StandardTestInfeasibleProblems.test_lp_eq_constraints,
        helpers.StandardTestInfeasibleProblems.test_lp_ineq_constraints,
    ],
)
def test_farkas_certificates(check):
    check(WLCP_PC)


# CVXPY's wrappers of these ask for another solver's package, or for its layout of the data.
@pytest.mark.parametrize("case", [helpers.lp_7, helpers.lp_bound_attr, helpers.qp_bound_attr])
def test_cases_written_for_other_solvers(case):
    helper = case()
    helper.solve(WLCP_PC)
    helper.verify_objective(places=7)
    helper.verify_primal_values(places=7)
    helper.check_primal_feasibility(places=7)
