"""The program of a `Worker`: the calls to POUNCE, HiGHS and SCIP, in a process of their own.

It imports nothing of this package, so that it starts quickly. Problems come as plain arrays, and a
matrix as the `indptr`, `indices` and `data` of its rows.
"""

import faulthandler
import math
import os
import pickle
from collections.abc import Callable
from importlib import import_module
from itertools import pairwise
from threading import Thread
from typing import IO, Any

import numpy as np
import psutil

# faulthandler and SCIP refuse an infinite time, so these stand for no limit.
_MAX_WATCHDOG_SECONDS = 1e6
_MAX_SCIP_SECONDS = 1e20


class _Functions:
    """POUNCE's callbacks, in as few round trips as can be.

    It asks for both values at a point, and later for both first derivatives. A step's first trial
    point is mostly accepted, so there it gets all four at once.
    """

    def __init__(self, call_back: Callable[..., Any], structures: Any) -> None:
        self._call_back = call_back
        self._structures = structures
        self._latest: dict[str, tuple[bytes, Any]] = {}
        self._is_first_trial = True

    def _at(self, name: str, x: Any) -> Any:
        """Return the callback's answer at x, which is kept until it is asked at another point."""
        key = x.tobytes()
        if name not in self._latest or self._latest[name][0] != key:
            names = ("values", "derivatives") if self._is_first_trial else (name,)
            self._is_first_trial = False
            answers = self._call_back("evaluate", names, x)
            self._latest |= {n: (key, answer) for n, answer in zip(names, answers, strict=True)}
        return self._latest[name][1]

    def objective(self, x: Any) -> Any:
        return self._at("values", x)[0]

    def constraints(self, x: Any) -> Any:
        return self._at("values", x)[1]

    def gradient(self, x: Any) -> Any:
        return self._at("derivatives", x)[0]

    def jacobian(self, x: Any) -> Any:
        return self._at("derivatives", x)[1]

    def hessian(self, x: Any, multipliers: Any, of_objective: float) -> Any:
        self._is_first_trial = True
        return self._call_back("hessian", x, multipliers, of_objective)

    def jacobianstructure(self) -> Any:
        return self._structures[0]

    def hessianstructure(self) -> Any:
        return self._structures[1]


class Host:
    """Serves the requests of a `Worker`.

    A request is the name of a method, its arguments, and the seconds that it may take. A reply is
    "return" and a value, "raise" and an error, or the name of a callback and its arguments.
    """

    def __init__(self, requests: IO[bytes], replies: IO[bytes]) -> None:
        self._requests = requests
        self._replies = replies
        self._trees: dict[str, Any] = {}

    def serve(self) -> None:
        while True:
            method, arguments, seconds = pickle.load(self._requests)
            # This watchdog ends the process even if a library holds the GIL.
            faulthandler.dump_traceback_later(min(seconds, _MAX_WATCHDOG_SECONDS), exit=True)
            try:
                self._reply("return", getattr(self, method)(**arguments))
            except Exception as error:
                self._reply("raise", error)
            faulthandler.cancel_dump_traceback_later()

    def _reply(self, kind: str, content: Any) -> None:
        self._replies.write(pickle.dumps((kind, content)))
        self._replies.flush()

    def _call_back(self, name: str, *arguments: Any) -> Any:
        self._reply(name, arguments)
        return pickle.load(self._requests)

    def pounce(self, bounds: Any, ranges: Any, structures: Any, start: Any, options: Any) -> Any:
        """Solve an NLP. Return the last point, and Ipopt's return code and multipliers.

        `structures` are the rows and columns of the Jacobian's entries, and of the Hessian's.
        """
        functions = _Functions(self._call_back, structures)
        problem = import_module("pounce").Problem(
            len(start), len(ranges[0]), functions, *bounds, *ranges
        )
        for option in options.items():
            problem.add_option(*option)
        x, info = problem.solve(start)
        return x, info["status"], info["mult_g"], info["mult_x_L"] - info["mult_x_U"]

    def highs(
        self, cost: Any, rows: Any, ranges: Any, bounds: Any, is_integer: Any, options: Any
    ) -> Any:
        """Solve an LP or a MILP. Return any best point, the duals, and a MILP's lower bound."""
        library = import_module("highspy")
        highs = library.Highs()
        for option in options.items():
            highs.setOptionValue(*option)
        sizes = len(cost), len(ranges[0]), len(rows[2])
        form = int(library.MatrixFormat.kRowwise), int(library.ObjSense.kMinimize), 0.0
        highs.passModel(*sizes, *form, cost, *bounds, *ranges, *rows, is_integer.astype(np.int32))
        highs.run()
        info = highs.getInfo()
        is_optimal = highs.getModelStatus() == library.HighsModelStatus.kOptimal
        is_feasible = info.primal_solution_status == library.kSolutionStatusFeasible
        if not (is_optimal or (is_integer.any() and is_feasible)):
            return None, None, -math.inf
        solution = highs.getSolution()
        bound = info.mip_dual_bound if is_integer.any() else -math.inf
        return np.array(solution.col_value), np.array(solution.row_dual), bound

    def new_tree(
        self,
        name: str,
        cost: Any,
        rows: Any,
        ranges: Any,
        bounds: Any,
        is_integer: Any,
        pairs: Any,
        indicators: Any,
        products: Any,
        slopes: Any,
        settings: dict[str, Any],
    ) -> None:
        """Give SCIP a problem, in the place of the last of this name.

        One variable of each of the `pairs` is zero. For each (i, j, value) of the `indicators`,
        x[i] is zero if x[j] has that value. The last variable is at least the sum of
        weight * x[i] * x[j] over the `products`, and of weight * x[i] over the `slopes`.
        """
        library = import_module("pyscipopt")
        scip = library.Model()
        scip.hideOutput()
        scip.setParams(settings)
        x = [
            scip.addVar(vtype="I" if whole else "C", lb=_limit(low), ub=_limit(high), obj=weight)
            for whole, low, high, weight in zip(is_integer, *bounds, cost, strict=True)
        ]
        starts, columns, entries = (part.tolist() for part in rows)
        for (first, last), low, high in zip(pairwise(starts), *ranges, strict=True):
            if np.isfinite([low, high]).any():
                body = library.quicksum(entries[k] * x[columns[k]] for k in range(first, last))
                scip.addCons(library.ExprCons(body, _limit(low), _limit(high)))
        for i, j in pairs:
            if i == j:
                scip.addCons(x[i] == 0)
            else:
                scip.addConsSOS1([x[i], x[j]])
        slacks = []
        for i, j, value in indicators:
            indicator = scip.addConsIndicator(x[i] <= 0, x[j], activeone=bool(value))
            slacks.append((scip.getSlackVarIndicator(indicator), i))
        quadratic = library.quicksum(weight * x[i] * x[j] for weight, i, j in products)
        linear = library.quicksum(weight * x[i] for weight, i in slopes)
        scip.addCons(quadratic + linear <= x[-1])
        self._trees[name] = scip, x, slacks

    def grow_tree(self, name: str, point: Any, seconds: float, settings: dict[str, Any]) -> Any:
        """Go on with SCIP's search, in which a feasible `point` prunes.

        Returns its status or "failed", its best point if any, and its bound.
        """
        scip, x, slacks = self._trees[name]
        if point is not None:
            suggestion = scip.createOrigSol()
            for variable, value in zip(x, point, strict=True):
                scip.setSolVal(suggestion, variable, value)
            for slack, i in slacks:
                scip.setSolVal(suggestion, slack, point[i])
            scip.addSol(suggestion)
        time_limit = min(scip.getSolvingTime() + seconds, _MAX_SCIP_SECONDS)
        scip.setParams(settings | {"limits/time": time_limit})
        is_sound = _ends_soundly(scip.optimizeNogil)
        best = scip.getBestSol() if scip.getNSols() else None
        found = None if best is None else np.array([best[variable] for variable in x])
        if not is_sound:
            return "failed", found, -math.inf
        return scip.getStatus(), found, scip.getDualbound()

    def clear(self) -> None:
        self._trees.clear()


def _ends_soundly(optimise: Callable[[], None]) -> bool:
    """Run SCIP, and return False on numerical trouble, which comes as a bare Exception."""
    try:
        optimise()
    except Exception as error:
        if type(error) is not Exception:
            raise
        return False
    return True


def _limit(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _end_with_parent() -> None:
    psutil.Process(os.getppid()).wait()
    os._exit(0)


if __name__ == "__main__":
    host = Host(os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb"))
    os.dup2(2, 1)  # Whatever a library prints must not get among the replies.
    Thread(target=_end_with_parent, daemon=True).start()
    host.serve()
