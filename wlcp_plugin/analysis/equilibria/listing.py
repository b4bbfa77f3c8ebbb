"""List a model's equilibria, by whichever method its kind allows, and say what the list proves."""

from dataclasses import dataclass, field

import numpy as np
from numpy.linalg import LinAlgError

from wlcp_plugin.analysis.equilibria import linear
from wlcp_plugin.analysis.equilibria.components import SPOILT, Enumeration, Equilibrium
from wlcp_plugin.analysis.equilibria.enumeration import size_refusal
from wlcp_plugin.analysis.equilibria.extended import ExtendedLCP
from wlcp_plugin.analysis.equilibria.search import Search
from wlcp_plugin.analysis.equilibria.solver import CandidateSolver
from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.result import Status
from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.model import names
from wlcp_plugin.model.solution import Solution

_NOT_TIGHTENED = (
    " That leaves out any point at which a pair holds only with a variable's bound as its limit. "
    "To list those too, pass bounds_as_limits=True."
)


@dataclass
class Listing:
    """The equilibria found, and the sentences that say whether there may be others."""

    equilibria: list[Equilibrium] = field(default_factory=list)
    is_complete: bool = False
    reason: str = ""

    @property
    def message(self) -> str:
        count = len(self.equilibria)
        found = {0: "no equilibrium", 1: "1 equilibrium"}.get(count, f"{count:,} equilibria")
        continua = sum(not equilibrium.is_isolated for equilibrium in self.equilibria)
        if continua and count == 1:
            found += ", which is not isolated"
        elif continua:
            found += f", {continua:,} of them not isolated"
        return f"Found {found}. {self.reason}"


def list_equilibria(solver: CandidateSolver, most: int) -> Listing:
    """At a limit, or on Ctrl-C, the listing has what was found until then."""
    lister = _Lister(solver, most)
    try:
        lister.run()
    except (Stop, KeyboardInterrupt, LinAlgError) as error:
        lister.listing.is_complete = False
        lister.listing.reason = f"There may be others. {cause_of(error)}"
    listing = lister.listing
    indifferent = np.flatnonzero(solver.formulation.indifferent)
    if indifferent.size and listing.equilibria:
        listing.equilibria = [found._replace(is_isolated=False) for found in listing.equilibria]
        chosen = names.listing(indifferent, solver.formulation.source.variables.name)
        listing.reason += f" Every coefficient is zero for {chosen}, so any value will do."
    listing.reason = " ".join([listing.reason, *solver.warnings])
    return listing


def cause_of(error: BaseException) -> str:
    """Say what has ended a search early."""
    if isinstance(error, LinAlgError):
        return SPOILT
    if isinstance(error, Stop) and error.status is Status.time_limit:
        return "The search reached the time limit. Raise time_limit to go on."
    return "The search was interrupted."


class _Lister:
    """The methods, each of which keeps the `listing` valid as it goes."""

    def __init__(self, solver: CandidateSolver, most: int) -> None:
        self._solver = solver
        self._most = most
        self._n = solver.formulation.source.n
        self.listing = Listing()

    def run(self) -> None:
        solver = self._solver
        if solver.formulation.is_nonlinear:
            self._search(solver.single_solve(), "the model is nonlinear")
            return
        first, *others = linear.forms_to_settle(solver)
        self._settle(first)
        if not others:
            return
        if self.listing.is_complete and not self.listing.equilibria:
            self.listing = Listing()
            self._settle(others[0])
            if self.listing.equilibria:
                solver.warn_of_tighter_limits()
        elif self.listing.is_complete:
            self.listing.reason += _NOT_TIGHTENED

    def _settle(self, form: LinearForm | None) -> None:
        found = linear.solution_set(self._solver, form)
        if isinstance(found, linear.NoSolution):
            reason = f"There is none. {self._solver.message(found.cause)}"
            self.listing = Listing([], True, reason)
        elif isinstance(found, linear.ConvexSet):
            point = found.polyhedron.point
            # The point counts even if the time runs out in the test.
            self.listing = Listing([Equilibrium(point, False)])
            is_isolated = found.polyhedron.is_single_in(self._n)
            reason = "There is no separate one, since the model's solutions form a convex set."
            self.listing = Listing([Equilibrium(point, is_isolated)], True, reason)
        elif form is None:
            self.listing.reason = self._solver.message(found.first)
        elif found.form is None:
            cause = "the model has weighted pairs, and is not shown to be monotone"
            self._search(found.first, cause)
        else:
            self._enumerate(found.form, found.first)

    def _enumerate(self, form: LinearForm, first: Solution) -> None:
        lcp = ExtendedLCP.of(form.model)
        refusal = size_refusal(lcp)
        if refusal:
            self._search(first, f"the model is not shown to be monotone, and {refusal}")
            return
        enumeration = Enumeration(self._solver, form, lcp)
        try:
            enumeration.run(self._most)
        finally:
            self.listing.equilibria = enumeration.equilibria(first, self._most)
        if not enumeration.is_exhausted:
            self.listing.reason = self._most_reason()
        elif enumeration.doubt:
            self.listing.reason = f"There may be others. {enumeration.doubt}"
        else:
            self.listing.is_complete = True
            self.listing.reason = "There is no other, since every case of the pairs was examined."

    def _search(self, first: Solution, cause: str) -> None:
        search = Search(self._solver)
        try:
            search.run(first, self._most)
        finally:
            written = [found for found in search.components if not found.needs_tighter_limits]
            self.listing.equilibria = [
                Equilibrium(search.representative(found), found.is_isolated)
                for found in (written or search.components)[: self._most]
            ]
        starts = names.counted(search.starts, "start")
        reason = f"The search from {starts} cannot prove that there is no other, since {cause}."
        if len(search.components) > self._most:
            reason = self._most_reason()
        if 0 < len(written) < len(search.components):
            reason += _NOT_TIGHTENED
        if search.components and not written:
            self._solver.warn_of_tighter_limits()
        if not search.components:
            reason += f" A single solve ends as follows. {self._solver.message(first)}"
        self.listing.reason = reason

    def _most_reason(self) -> str:
        return f"There may be others. The search ended at most={self._most}. Raise that to go on."
