import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from examples.benchmarks import judge
from wlcp_plugin import WLCP

RUN = Path(__file__).parents[2] / "examples" / "benchmarks" / "run.py"


def test_the_benchmark_prints_a_ratio_beside_piqp():
    output = subprocess.check_output([sys.executable, "-X", "utf8", RUN, "growth", "--quick"])
    ours, piqp = (line.split() for line in output.decode().splitlines()[-2:])
    assert (ours[0], piqp[0]) == ("wlcp_pc", "PIQP")
    assert float(ours[4]) < 1e-8
    assert float(piqp[2]) == pytest.approx(float(piqp[1]) / float(ours[1]), rel=0.02, abs=0.01)


@pytest.mark.parametrize(
    ("x", "residual"), [([2, 2], 0), ([0, 2], 2 / 3), ([2, 1], 3 / 4), ([2, -2], np.inf)]
)
def test_the_judge_sees_wrong_answers(x, residual):
    problem = WLCP(np.eye(2), [-2, 0], [0, 4])
    assert judge.residual(problem, np.array(x, dtype=float)) == pytest.approx(residual)
