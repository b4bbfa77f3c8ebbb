import cvxpy as cp
import pytest

from tests.cvxpy.programs import optimality_error, random_program
from wlcp_plugin.cvxpy import WLCP_PC


@pytest.mark.parametrize("kind", ["linear", "quadratic", "logarithmic"])
def test_statuses_and_optimality(kind):
    seen = set()
    for seed in range(30):
        problem, status = random_program(seed, kind)
        value = problem.solve(solver=WLCP_PC)
        assert problem.status == status, seed
        seen.add(status)
        if status == cp.OPTIMAL:
            assert optimality_error(problem) < 1e-8, seed
            assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-5), seed
    assert seen == {cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED}
