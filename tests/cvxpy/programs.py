"""Seeded random programs, and a check of optimality that knows nothing of the solver."""

import cvxpy as cp
import numpy as np


def random_program(seed, kind):
    """A problem and its status, which HiGHS decides by linear programs.

    Small integers make many of the problems degenerate, infeasible or unbounded.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 7))

    def integers(*shape):
        return (rng.integers(-3, 4, shape) * (rng.random(shape) < 0.7)).astype(float)

    x = cp.Variable(n, name="x")
    planted, is_feasible = rng.integers(0, 3, n), rng.random() < 0.7
    pairs = [(x >= 0, x >= 0)] if rng.random() < 0.6 else []  # With what they ask of a ray.
    if rng.random() < 0.4:
        pairs.append((x <= planted + rng.integers(0, 3, n), x <= 0))
    if m := int(rng.integers(0, 7)):
        A = integers(m, n)
        b = A @ planted + abs(integers(m)) if is_feasible else integers(m)
        pairs.append((A @ x <= b, A @ x <= 0))
    if m := int(rng.integers(0, 3)):
        A = integers(m, n)
        pairs.append((A @ x == (A @ planted if is_feasible else integers(m)), A @ x == 0))
    constraints, ray = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    cost = integers(n) @ x
    gain, domain = -cost, []
    ray.append(cost <= 0)
    if kind == "quadratic" or (kind == "logarithmic" and rng.random() < 0.3):
        A = integers(int(rng.integers(1, 4)), n)
        cost += cp.sum_squares(A @ x - 1)
        ray.append(A @ x == 0)
    if kind == "logarithmic":
        m = int(rng.integers(1, 4))
        A = integers(m, n) if rng.random() < 0.6 else np.eye(n)[rng.integers(0, n, m)]
        arguments = A @ x + rng.random(m) + 0.5 + (-A @ planted if is_feasible else integers(m))
        cost -= (rng.random(m) + 0.1) @ cp.log(arguments)
        gain, domain = gain + cp.sum(A @ x), [arguments >= 0]
        ray.append(A @ x >= 0)
    objective = cp.Minimize(cost) if rng.random() < 0.5 else cp.Maximize(-cost)
    problem = cp.Problem(objective, constraints)
    if not _can_hold(constraints + domain):
        return problem, cp.INFEASIBLE
    return problem, cp.UNBOUNDED if _can_hold([*ray, gain == 1]) else cp.OPTIMAL


def _can_hold(constraints):
    return cp.Problem(cp.Minimize(0), constraints).solve(solver=cp.HIGHS) == 0


def optimality_error(problem):
    """The worst error in the KKT conditions of a smooth problem in one vector variable."""
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian, errors = sense * problem.objective.expr, [0.0]
    for constraint in problem.constraints:
        dual = constraint.dual_value
        lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
        errors += [np.max(constraint.violation()), np.abs(dual * constraint.expr.value).max()]
        if isinstance(constraint, cp.constraints.Inequality):
            errors.append(-np.min(dual))
    (gradient,) = lagrangian.grad.values()
    return max(*errors, np.max(abs(gradient)))
