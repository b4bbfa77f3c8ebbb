import math

import numpy as np
import pytest
import race
import run
from regional import Cournot, Spatial, Tax
from routes import OURS, OURS_ON_PROGRAM

from examples.benchmarks import judge
from wlcp_plugin import WLCP


def test_the_benchmark_prints_a_table_with_a_peer_in_each_row(capsys):
    assert run.main(["functions", "sensitivities", "--quick"]) == 0
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if " | " in line]
    timed = [row for row in rows if row[0] != "| Problem"]
    assert len(timed) == 3
    assert all(float(row[2]) < 1e-8 and float(row[-1].rstrip(" |")) > 0 for row in timed)


def lasting(milliseconds, error=0.0):
    def pretend(watch):
        watch.laps.append(milliseconds / 1000)
        return error

    return pretend


def test_the_peer_is_the_fastest_that_is_right():
    peers = {"slow": lasting(8), "wrong": lasting(2, 0.5), "fast": lasting(4, 1e-5)}
    peers["undefined"] = lasting(2, math.nan)
    referee = race.Referee(is_quick=True)
    row = referee.row(race.Race("Title", lasting(2), peers))
    assert row == ("Title", "2 ms", "0", "fast", "4 ms", "1e-5", "0.5")
    assert not referee.saw_a_failure


@pytest.mark.parametrize("error", [1e-5, math.nan])
def test_a_wrong_answer_of_ours_gets_no_ratio(error):
    referee = race.Referee(is_quick=True)
    row = referee.row(race.Race("Title", lasting(2, error), {"peer": lasting(4)}))
    assert referee.saw_a_failure and row[-1] == ""


@pytest.mark.parametrize(
    ("case", "route"),
    [
        (Spatial(2), OURS),
        (Spatial(2, isoelastic=True), OURS),
        (Spatial(2, isoelastic=True), OURS_ON_PROGRAM),
        (Cournot(2, 3), OURS_ON_PROGRAM),
        (Cournot(2, 3, isoelastic=True), OURS),
        (Tax(3), OURS),
    ],
)
def test_a_markets_check_passes_only_its_solution(case, route):
    m = route.form(case)
    assert case.error(m) > race.PEER_ACCURACY
    assert route.solve(route.new_solver(), m, 60)
    assert case.error(m) < 1e-8


@pytest.mark.parametrize(
    ("x", "residual"), [([2, 2], 0), ([0, 2], 2 / 3), ([2, 1], 3 / 4), ([2, -2], np.inf)]
)
def test_the_judge_sees_wrong_answers(x, residual):
    problem = WLCP(np.eye(2), [-2, 0], [0, 4])
    assert judge.residual(problem, np.array(x, dtype=float)) == pytest.approx(residual)
