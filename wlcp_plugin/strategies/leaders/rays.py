"""The proof that a quadratic objective has no minimum on a branch with linear constraints."""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core.arrays import Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.formulation.classification import formulate
from wlcp_plugin.model.records import ConvexObjective
from wlcp_plugin.model.solution import NO_START
from wlcp_plugin.strategies.leaders.branches import UnboundedError
from wlcp_plugin.strategies.leaders.search import Search
from wlcp_plugin.strategies.retries import solve_model

# A sum below this share of its terms may be rounding.
_NEGLIGIBLE = 1e-9


def seek_ray(search: Search, x: Vector) -> None:
    """Raise `UnboundedError` if the objective falls without end from the feasible point x, along
    the ray of its branch that is nearest to the direction of x itself.

    Integers may move too, since with rational data a ray meets whole numbers again and again.
    """
    mpec = search.mpec
    assert mpec.quadratic is not None
    lower, upper = mpec.bounds_with(mpec.smaller_sides(x))
    cone = mpec.program(_recession(lower), _recession(upper)).simplified()
    limits = cone.constraints
    body = Affine(limits.body.matrix, np.zeros(len(limits.body)))
    limits = replace(
        limits, body=body, lower=_recession(limits.lower), upper=_recession(limits.upper)
    )
    distance = ConvexObjective.of_projection(-x / (np.abs(x).max() or 1.0))
    projection = formulate(replace(cone, constraints=limits, objective=distance))
    budget = Budget(search.budget.seconds_left)
    solution = search.within_limits(
        lambda options: solve_model(projection, options | {"tol": 1e-12}, NO_START, budget)
    )
    ray = search.counted(solution).x
    if not (solution.is_solved and np.abs(ray).max() > 1e3 * _NEGLIGIBLE):
        return
    ray = np.where(np.abs(ray) > _NEGLIGIBLE * np.abs(ray).max(), ray, 0.0)
    _, cost, hessian = mpec.quadratic
    curvature = ray @ hessian @ ray
    terms = np.abs(ray) @ abs(hessian) @ np.abs(ray)
    slope = ray @ (cost + hessian @ x)
    sizes = np.abs(ray) @ (np.abs(cost) + abs(hessian) @ np.abs(x))
    if curvature < -_NEGLIGIBLE * terms or (terms == 0 and slope < -_NEGLIGIBLE * sizes):
        raise UnboundedError(np.flatnonzero(ray))


def _recession(limits: Vector) -> Vector:
    return np.where(np.isfinite(limits), 0.0, limits)
