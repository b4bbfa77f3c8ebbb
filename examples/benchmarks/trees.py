"""Nonlinear problems that are stored as expression trees: read them, pose them, judge answers."""

import gzip
import json
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

_ARITHMETIC = {
    "+": lambda *terms: sum(terms),
    "*": lambda *factors: reduce(operator.mul, factors),
    "/": operator.truediv,
    "^": operator.pow,
    "<=": operator.le,
    "neg": operator.neg,
    "abs": abs,
}


class TreeProblem:
    """A tree is a number, ["x", j], ["s", k] for a shared tree, or [operator, arguments...]."""

    def __init__(self, path: Path) -> None:
        data = json.loads(gzip.decompress(path.read_bytes()))
        self.name, self.n, self.starts = data["name"], data["n"], np.array(data["starts"], float)
        self.lower = np.nan_to_num(np.array(data["lower"], float), nan=-np.inf)
        self.upper = np.nan_to_num(np.array(data["upper"], float), nan=np.inf)
        self._rows, self._shared = data["F"], data.get("shared", [])

    def residual(self, x: Sequence[float]) -> float:
        """The largest absolute natural residual; infinite where a row is undefined."""
        with np.errstate(all="ignore"):
            special = {"if": np.where, "min": np.minimum, "max": np.maximum, "^": np.float_power}
            s = np.array(
                evaluator(np.array(x, float), self._shared, np, special)(self._rows), float
            )
            s[self.lower == self.upper] = 0.0
            errors = np.abs(np.clip(s, x - self.upper, x - self.lower))
        return float(errors.max()) if np.isfinite(s + errors).all() else math.inf

    def variables(self, start: Sequence[float]) -> tuple[pyo.ConcreteModel, list[Any]]:
        """A model with the variables x and no conditions, and the expression of each row."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.n), initialize=lambda _, j: float(start[j]))
        m.shared = pyo.Expression(pyo.NonNegativeIntegers)
        for j in np.flatnonzero(self.lower == self.upper).tolist():
            m.x[j].fix(self.lower[j])
        special = {
            "if": pyo.Expr_if,
            "min": lambda a, b: pyo.Expr_if(a <= b, a, b),
            "max": lambda a, b: pyo.Expr_if(a <= b, b, a),
        }
        value = evaluator(m.x, self._shared, pyo, special, lambda e: m.shared.add(len(m.shared), e))
        rows = value(self._rows)
        return m, [row + 0 * m.x[j] if np.isscalar(row) else row for j, row in enumerate(rows)]

    def model(self, start: Sequence[float]) -> pyo.ConcreteModel:
        m, rows = self.variables(start)
        m.pair, m.equation = Complementarity(range(self.n)), pyo.Constraint(range(self.n))
        for j, (row, lower, upper) in enumerate(zip(rows, self.lower, self.upper, strict=True)):
            if lower == -np.inf and upper == np.inf:
                m.equation[j] = row == 0
            elif upper == np.inf:
                m.pair[j] = complements(m.x[j] >= lower, row >= 0)
            elif lower == -np.inf:
                m.pair[j] = complements(m.x[j] <= upper, row <= 0)
            elif lower < upper:
                m.pair[j] = complements(pyo.inequality(lower, m.x[j], upper), row)
        return m


@dataclass(frozen=True)
class TreeCase:
    """A problem and one start, with the methods of a `general_equilibria.Case`."""

    problem: TreeProblem
    start: np.ndarray

    def model(self) -> pyo.ConcreteModel:
        return self.problem.model(self.start)

    def products(self, is_penalty: bool) -> pyo.ConcreteModel:
        """A program in which the pairs' products are minimised, or else are all but zero."""
        problem = self.problem
        m, rows = problem.variables(self.start)
        m.push = pyo.VarList(bounds=(0, None))
        m.rules = pyo.ConstraintList()
        products = []
        for j in np.flatnonzero(problem.lower < problem.upper).tolist():
            m.x[j].bounds = problem.lower[j], problem.upper[j]
            for sign, bound in ((1, problem.lower[j]), (-1, problem.upper[j])):
                if np.isfinite(bound):
                    push = m.push.add()
                    rows[j] = rows[j] - sign * push
                    products.append(sign * (m.x[j] - bound) * push)
            m.rules.add(rows[j] == 0)
        for product in () if is_penalty else products:
            m.rules.add(product <= 1e-14)
        m.goal = pyo.Objective(expr=sum(products) if is_penalty else 0)
        return m

    def error(self, m: pyo.ConcreteModel) -> float:
        return self.problem.residual(np.array([x.value for x in m.x.values()], float))


def evaluator(
    x: Any, shared: list, library: Any, special: dict, keep: Callable[[Any], Any] = lambda v: v
) -> Callable[[Iterable[Any]], list]:
    """A function that gives the values of trees. Each shared tree's value goes through `keep`."""
    operators, kept = _ARITHMETIC | special, []

    def value(tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        head, *arguments = tree
        if head in ("x", "s"):
            return (x if head == "x" else kept)[arguments[0]]
        return (operators.get(head) or getattr(library, head))(*map(value, arguments))

    kept.extend(keep(value(tree)) for tree in shared)
    return lambda trees: list(map(value, trees))
