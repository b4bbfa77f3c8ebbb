import csv

import numpy as np
import pyomo.environ as pyo
import pytest

import wlcp_plugin as wl
from examples.benchmarks import families, judge
from examples.benchmarks.trees import TreeProblem


def test_siconos(data_dir):
    paths = sorted((data_dir / "siconos").glob("*.npz"))
    assert len(paths) == 34
    for path in paths:
        problem = families.siconos(path)
        result = wl.solve(problem)
        if path.stem == "lcp_Pang_isolated_sol_perturbed":
            assert judge.refutes(problem, result.certificate)
        else:
            assert result.status == "solved", path.stem
            assert judge.residual(problem, result.x) <= 1e-8, path.stem


def test_maros_meszaros(data_dir):
    folder = data_dir / "maros_meszaros"
    with (folder / "optima.csv").open() as file:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}
    assert len(optima) == 63
    for name, optimum in optima.items():
        program = families.QuadraticProgram.read(folder / f"{name}.mat")
        result = wl.solve(program.kkt())
        assert result.status == "solved", name
        assert abs(program.objective(result.x) - optimum) <= 1e-6 * (1 + abs(optimum)), name


# The first has coefficients of 1e-12, and the second a pattern that no monotone matrix has.
@pytest.mark.parametrize(("name", "iterations"), [("kand_tiny", 20), ("marco", 60)])
def test_awkward_optimality_conditions(data_dir, name, iterations):
    problem = TreeProblem(data_dir / "kkt" / f"{name}.json.gz")
    m = problem.model(problem.starts[0])
    assert pyo.SolverFactory("wlcp_pc").solve(m).solver.iterations <= iterations
    assert problem.residual(np.array([x.value for x in m.x.values()])) < 1e-8
