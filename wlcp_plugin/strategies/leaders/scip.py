"""An MPEC with linear constraints and a quadratic objective, in the branch and bound of SCIP."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from wlcp_plugin.core.arrays import Matrix, Vector
from wlcp_plugin.core.interrupts import imported
from wlcp_plugin.expressions.patterns import Quadratic
from wlcp_plugin.formulation.mpec import MPEC
from wlcp_plugin.strategies.leaders.libraries import interruptibly
from wlcp_plugin.strategies.leaders.search import GAP, Search

_SETTINGS = {
    "misc/catchctrlc": False,
    # On thousands of pairs this part of presolve takes minutes, and ignores the time limit.
    "constraints/SOS1/maxtightenbds": 0,
    # Its NLP solver differentiates with CppAD, which crashes once 64 threads have ever used it.
    "nlp/disable": True,
    # Its LP solver cannot meet a tighter tolerance, and prints a line to say so.
    "constraints/nonlinear/tightenlpfeastol": False,
}
# The floor lies so many times the objective's size below it.
_DEPTH = 100.0
# Sizes are scaled down to the first of these. Beyond the second, SCIP's tolerances are rounding.
_ORDINARY, _HUGE = 1e3, 1e6
# SCIP takes a smaller coefficient for zero.
_EPSILON = 1e-9


class Scaling(NamedTuple):
    """SCIP's tolerances are absolute, so it gets the problem in units that suit some point."""

    variables: Vector
    objective: float
    floor: float
    """SCIP's verdicts are unreliable if a relaxation is unbounded, so it minimises the larger of
    the objective and this. An optimum above the floor is the true one."""

    @classmethod
    def at(cls, search: Search, x: Vector | None) -> "Scaling":
        mpec, scales = search.mpec, search.mpec.scales
        value = mpec.offset if x is None else mpec.value(x)
        if x is not None:
            scales = scales * np.exp2(
                np.ceil(np.log2(max(np.abs(x / scales).max() / _ORDINARY, 1)))
            )
            scales[mpec.integers] = 1.0
        size = search.size(value)
        return cls(scales, max(search.unit, size / _ORDINARY), value - _DEPTH * size)

    def suits(self, search: Search, x: Vector) -> bool:
        """Whether a proof that x is optimal could be believed in these units."""
        value, continuous = (
            search.mpec.value(x),
            np.delete(x / self.variables, search.mpec.integers),
        )
        return (
            value > self.floor + 2 * self.objective
            and np.abs(continuous).max(initial=0.0) <= _HUGE
            and 1 / _ORDINARY <= search.size(value) / self.objective <= _HUGE
        )


class Tree:
    """A search that can be continued. Each pair is an SOS1 constraint, which needs no big M."""

    def __init__(
        self, mpec: MPEC, objective: Quadratic, bounds: tuple[Vector, Vector], scaling: Scaling
    ) -> None:
        library = imported("pyscipopt")
        self._mpec, self._objective, self._unit = mpec, objective, scaling.objective
        self._floor = scaling.floor
        # A variable with a prohibitive cost must not gain by what the tolerances allow it.
        with np.errstate(divide="ignore"):
            self._scales = np.minimum(
                scaling.variables, _ORDINARY * self._unit / np.abs(objective.cost)
            )
        self._scales[mpec.integers] = 1.0
        self._sum, self._scip = library.quicksum, (scip := library.Model())
        scip.hideOutput()
        scip.setParams(_SETTINGS)
        lower, upper = np.array(bounds) / self._scales
        # Bounds that stand for infinity spoil SCIP's numerics. Without them its bound still holds.
        reach = _HUGE * scaling.variables
        lower[bounds[0] < -reach], upper[bounds[1] > reach] = -np.inf, np.inf
        kinds = np.where(np.isin(np.arange(mpec.n), mpec.integers), "I", "C")
        self._x = [
            scip.addVar(vtype=kind, lb=_limit(low), ub=_limit(high))
            for kind, low, high in zip(kinds.tolist(), lower, upper, strict=True)
        ]
        self._add_constraints()
        self._sides = self._add_pairs()
        self._level = scip.addVar(lb=(self._floor - objective.constant) / self._unit, obj=1.0)
        scip.addCons(self._varying_part() <= self._level)

    def _add_constraints(self) -> None:
        mpec, limits = self._mpec, self._mpec.constraints
        matrix = limits.body.cut(mpec.n).matrix @ sp.diags_array(self._scales)
        sizes = abs(matrix).max(axis=1).toarray().ravel()
        sizes[sizes == 0] = 1.0
        matrix = sp.csr_array(sp.diags_array(1 / sizes) @ matrix)
        is_wide = (mpec.upper - mpec.lower)[mpec.integers] > _ORDINARY
        self._has_lost_a_term = bool(
            (np.abs(matrix[:, mpec.integers[is_wide]].data) < _EPSILON).any()
        )
        ends = [(end - limits.body.constant) / sizes for end in (limits.lower, limits.upper)]
        for row, low, high in zip(self._linear(matrix), *ends, strict=True):
            if np.isfinite([low, high]).any():
                self._scip.addCons(imported("pyscipopt").ExprCons(row, _limit(low), _limit(high)))

    def _add_pairs(self) -> list[Any]:
        """Returns a variable for each side, which is zero where the side is."""
        scip, (variables, ends) = self._scip, self._mpec.zeros_of_sides
        sides, signs = [self._x[j] for j in variables], np.sign(self._mpec.sides.bare()[1])
        for k in np.flatnonzero(ends):
            sides[k], j = scip.addVar(), variables[k]
            scip.addCons(sides[k] == signs[k] * (self._x[j] - ends[k] / self._scales[j]))
        count = len(sides) // 2
        for first, second in zip(sides[:count], sides[count:], strict=True):
            if first is second:
                scip.addCons(first == 0)
            else:
                scip.addConsSOS1([first, second])
        return sides

    def _varying_part(self) -> Any:
        """The objective without its constant."""
        (_, cost, hessian), scaling = self._objective, sp.diags_array(self._scales)
        half = sp.coo_array(scaling @ hessian @ scaling / (2 * self._unit))
        products = zip(half.data.tolist(), half.row.tolist(), half.col.tolist(), strict=True)
        linear = self._linear(sp.csr_array(cost[None] * self._scales / self._unit))[0]
        return linear + self._sum(weight * self._x[i] * self._x[j] for weight, i, j in products)

    def _linear(self, rows: Matrix) -> list[Any]:
        terms = [a * self._x[j] for a, j in zip(rows.data.tolist(), rows.indices, strict=True)]
        return [self._sum(terms[i:j]) for i, j in pairwise(rows.indptr)]

    def suggest(self, x: Vector) -> None:
        """A feasible point above the floor, by which to prune."""
        scip, (_, cost, hessian) = self._scip, self._objective
        point, level = scip.createOrigSol(), x @ (cost + hessian @ x / 2) / self._unit
        variables, ends = self._mpec.zeros_of_sides
        sides = np.abs(x[variables] - ends) / self._scales[variables]
        values = *sides, *(x / self._scales), level
        for variable, number in zip((*self._sides, *self._x, self._level), values, strict=True):
            scip.setSolVal(point, variable, number)
        scip.addSol(point)

    def run(self, nodes: int, seconds: float, size: float) -> str:
        """Go on until the tree has had so many nodes, or for so long, or until the gap is
        negligible beside `size`. Returns SCIP's status, or "failed"."""
        scip = self._scip
        scip.setParam("limits/totalnodes", nodes)
        scip.setParam("limits/time", min(scip.getSolvingTime() + seconds, 1e20))
        scip.setParam("limits/absgap", GAP / 10 * size / self._unit)
        is_sound = self._optimise()
        if not is_sound and scip.getParam("presolving/maxrounds"):
            # Numerical trouble is a matter of luck, and seldom recurs on the problem as it is.
            scip.freeTransform()
            scip.setParams({"presolving/maxrounds": 0, "conflict/enable": False})
            scip.setParam("limits/time", min(seconds, 1e20))
            is_sound = self._optimise()
        return scip.getStatus() if is_sound and not self._has_lost_a_term else "failed"

    def _optimise(self) -> bool:
        """Whether it ended without numerical trouble, for which PySCIPOpt has no class of error."""
        try:
            interruptibly(self._scip.optimizeNogil, self._scip.interruptSolve)
        except MemoryError:
            raise
        except Exception:
            return False
        return True

    @property
    def x(self) -> Vector | None:
        """The best point, which is feasible only within SCIP's tolerances."""
        if not self._scip.getNSols():
            return None
        best = self._scip.getBestSol()
        return self._scales * [best[variable] for variable in self._x]

    @property
    def bound(self) -> float:
        """Unless the last run failed, no feasible point has a lower objective."""
        bound = self._scip.getDualbound() * self._unit + self._objective.constant
        # At the floor, or within SCIP's tolerance of it, the bound says nothing.
        return bound if bound > self._floor + self._unit else -np.inf


def _limit(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
