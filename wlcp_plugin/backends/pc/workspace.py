"""What the methods inside `pc` share: the scaled problem, its Newton system and the monitor."""

from functools import cached_property, partial

from wlcp_plugin.backends.monitor import Monitor, Outcome, count_factorization
from wlcp_plugin.backends.pc import settings
from wlcp_plugin.backends.pc.infeasibility import (
    certificate_near,
    find_certificate,
    resembles_certificate,
)
from wlcp_plugin.backends.pc.scaling import ScaledProblem
from wlcp_plugin.core.arrays import Vector, largest
from wlcp_plugin.core.check import Checker
from wlcp_plugin.core.problem import WLCP
from wlcp_plugin.linalg.system import NewtonSystem


class Workspace:
    """The state of one run of `pc`. Points given to its methods are in scaled units."""

    is_nonlinear = False
    """Whether `problem` is the linearisation of a nonlinear one."""

    def __init__(self, original: WLCP, monitor: Monitor, seeks_certificate: bool = True) -> None:
        self._seeks_certificate = seeks_certificate
        self.original = original
        self.monitor = monitor
        self.has_refused_size = False
        """Whether the check has refused a point only for being too large to trust."""
        problem = ScaledProblem(original)
        self.problem = problem
        self.checker = Checker(problem, problem.magnitudes)
        """The check in scaled units, in which tiny data cannot make a wrong point pass."""
        monitor.check_time()
        count = partial(count_factorization, monitor)
        self.system = NewtonSystem(problem.M, problem.free, problem.row_scales, count)

    def record(
        self, method: str, x: Vector, t: float | None = None, step: float | None = None
    ) -> float:
        """Add an iteration to the history, and return its residual."""
        self.monitor.method = method
        self.monitor.linear_solver = self.system.name
        return self.monitor.record(self._reported_point(x), t=t, step=step).residual

    def _reported_point(self, x: Vector) -> Vector:
        return self.problem.original_point(x)

    def linearize_at(self, x: Vector) -> None:
        """A linear problem is its own linearisation."""

    def safe_step(self, x: Vector, move: Vector, step: float) -> float:
        """Cut a step to the part over which the linearisation can be trusted."""
        return step

    def error(self, x: Vector) -> float:
        """Return the worst row's error in scaled units."""
        return largest(self.checker.slack_errors(x)[0])

    def accepts(self, x: Vector) -> bool:
        """Whether x passes the user's check, and its errors do not add up in scaled units."""
        problem = self.problem
        monitor = self.monitor
        if self.checker.errors_add_up(x, monitor.tol):
            return False
        point = problem.original_point(x)
        if monitor.accepts(point):
            return True
        self.has_refused_size |= monitor.assess(point).residual <= monitor.tol
        return False

    def certificate_along(self, direction: Vector) -> Outcome | None:
        """Find a proof of infeasibility near `direction`, if there is one.

        The iterates of an infeasible monotone problem diverge along a Farkas certificate.
        """
        if not self._seeks_certificate:
            return None
        problem = self.problem
        # The matrix may be monotone with its rows balanced, or only as it was given.
        for y in (direction, direction / problem.balance):
            if resembles_certificate(problem, y):
                certificate = certificate_near(self.original, problem, y)
                if certificate is not None:
                    return Outcome(certificate=certificate)
                return self.certificate_by_lp if problem.n <= settings.QUICK_LP_ORDER else None
        return None

    @cached_property
    def certificate_by_lp(self) -> Outcome | None:
        """A proof of infeasibility from a linear program, if there is one."""
        y = find_certificate(self.original, self.monitor) if self._seeks_certificate else None
        return None if y is None else Outcome(certificate=y)

    def conclude(self, x: Vector) -> Outcome:
        """Return an accepted x, unless it may be diverging and a certificate is found."""
        problem = self.problem
        growth = largest(problem.size(x) / problem.base_size)
        if growth > settings.RAY_SEARCH_GROWTH:
            proof = self.certificate_along(x - problem.nearest)
            if proof is not None:
                return proof
        is_doubtful = growth > settings.LP_GROWTH
        if problem.n <= settings.QUICK_LP_ORDER:
            is_doubtful = (
                growth > settings.QUICK_LP_GROWTH or self.error(x) > settings.QUICK_LP_ERROR
            )
        if is_doubtful and self.certificate_by_lp:
            return self.certificate_by_lp
        return Outcome(problem.original_point(x))
