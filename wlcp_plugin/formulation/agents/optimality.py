"""`OptimalityConditions`: agents' KKT conditions, for a solve, `kkt_model` and sensitivities."""

from copy import copy

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.lagrangians import Influence, LagrangianGradients
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.multipliers import Multipliers
from wlcp_plugin.model.records import Agents, Constraints, Logarithms, Variables


class OptimalityConditions:
    """Agent a has the Lagrangian objective(a) - Σ multiplier(i) * row(i), over its own rows i.

    Each choice complements its `gradient`, and each multiplier one of the `rows`.

    Given the `variables`, the conditions are simplified for a solve: a constraint on one variable
    joins its bounds unless it has a dual variable, and a rewarded logarithm of a linear term gets a
    weighted multiplier. That depends on the model's numbers, so a caller who lets those change must
    ask `refilled`.
    """

    def __init__(self, tape: Tape, agents: Agents, variables: Variables | None = None) -> None:
        self.influence = Influence(tape, agents.owner, len(agents.objectives))
        self.chosen = (agents.owner >= 0).nonzero()[0]
        """The variables that some agent owns."""
        self.enforced = self.influence.moves(agents.constraints.body, agents.holder).nonzero()[0]
        """The constraints that hold a variable of their own agent, and so need a multiplier."""
        self._shape = tape.n, len(tape)
        self._duals = agents.duals
        self._priced = None
        """The places among the `enforced` of those that have a dual variable, if there are any."""
        if len(agents.duals):
            self._priced = np.flatnonzero(np.isin(self.enforced, agents.duals.constraints))
        self._logarithmic = self.chosen[:0]
        """The entries of the objectives that are an agent's own logarithms of linear terms."""
        if variables is not None:
            self._logarithmic = _logarithmic_entries(tape, agents.objectives, self.influence)
        objectives = self._split(tape, agents, variables)
        of_limits = np.concatenate([agents.holder[self.enforced], agents.owner])
        of_logarithms = csr.entry_rows(agents.objectives.matrix)[self._rewarded]
        self.holders = np.concatenate([of_limits[self.multipliers.sources], of_logarithms])
        """The agent of each row."""
        self._adopt(
            LagrangianGradients(
                tape, self.influence, objectives, self.rows, self.holders, agents.name
            )
        )

    def refilled(
        self, tape: Tape, agents: Agents, variables: Variables
    ) -> "OptimalityConditions | None":
        """Take other numbers in the same patterns. It is None if the conditions' would change."""
        other = copy(self)
        objectives = other._split(tape, agents, variables)
        has_same_logarithms = np.array_equal(other._rewarded, self._rewarded)
        if not (has_same_logarithms and other.multipliers.has_same_form(self.multipliers)):
            return None
        gradients = self._gradients.refilled(tape, objectives, other.rows)
        if gradients is None:
            return None
        other._adopt(gradients)
        return other

    def lifted(self, *parts: Affine) -> Affine:
        """Rows over the given tape, in the columns of the longer one."""
        n, count = self._shape
        rows = Affine.stack(*parts).widened(n + count, len(self.tape) - count)
        return rows.widened(n, self.tape.n - n)

    def dual_equations(self, senses: Vector) -> Affine:
        """For each dual variable, a row over the longer tape's variables that must be zero.

        It is variable - sense·(lower limit's multiplier - upper limit's), where `senses` has that
        of each constraint's agent. Var and multiplier stay two unknowns, so that an agent whose own
        problem holds the variable still takes it as given.
        """
        duals = self._duals
        multipliers = self.multipliers
        rows = np.flatnonzero(multipliers.sources < len(self.enforced))
        constraints = self.enforced[multipliers.sources[rows]]
        coefficients = senses[constraints] * multipliers.signs[rows]
        # The last row stays empty, for the constraints that are not in force.
        shape = len(senses) + 1, self.tape.n
        sums = csr.of_entries(coefficients, constraints, self._shape[0] + rows, shape)
        values = csr.take_rows(sums, duals.constraints % shape[0])
        variables = csr.selection(duals.variables, self.tape.n)
        return Affine.adopt(csr.subtract(variables, values), np.zeros(len(duals)))

    def _split(self, tape: Tape, agents: Agents, variables: Variables | None) -> Affine:
        """Find the rows that get multipliers, and return the rest of the objectives."""
        limits = agents.constraints[self.enforced]
        if variables is None:
            self.multipliers = Multipliers(limits, 0)
        else:
            limits = limits.followed_by(_bounds_of_choices(variables, agents, tape))
            self.multipliers = Multipliers(limits, tape.n, self._priced)
        objectives = agents.objectives
        self._rewarded = self._logarithmic[objectives.matrix.data[self._logarithmic] < 0]
        self.rows = self.multipliers.rows
        """What the multipliers complement, over the given tape."""
        self.logarithms = Logarithms.none(tape.n + len(tape))
        if self._rewarded.size:
            objectives, self.logarithms = _without_logarithms(tape, objectives, self._rewarded)
            self.rows = Affine.stack(self.rows, self.logarithms.arguments)
        return objectives

    def _adopt(self, gradients: LagrangianGradients) -> None:
        self._gradients = gradients
        self.tape = gradients.tape()
        """It has a new variable for each row's multiplier, and the derivatives' operations."""
        self.gradient = gradients.gradient()[self.chosen]
        """The derivative of its agent's Lagrangian in each choice, over that tape."""


def _bounds_of_choices(variables: Variables, agents: Agents, tape: Tape) -> Constraints:
    """One constraint for each variable, which has no limits unless an agent chooses it."""
    is_chosen = agents.owner >= 0
    lower = np.where(is_chosen, variables.lower[: tape.n], -np.inf)
    upper = np.where(is_chosen, variables.upper[: tape.n], np.inf)
    rows = Affine.of_columns(np.arange(tape.n), tape.n + len(tape))
    return Constraints(rows, lower, upper, Variables(lower, upper, variables.name).bounds_name)


def _logarithmic_entries(tape: Tape, objectives: Affine, influence: Influence) -> Indices:
    operations = objectives.matrix.indices - tape.n
    is_own = influence.entries(objectives, np.arange(len(objectives)))
    found = (is_own & (operations >= 0)).nonzero()[0]
    return found[patterns.logarithms(tape, operations[found])[0]]


def _without_logarithms(
    tape: Tape, objectives: Affine, entries: Indices
) -> tuple[Affine, Logarithms]:
    """Take these entries, which are logarithms of linear terms, out of the objectives."""
    matrix = objectives.matrix
    terms = matrix.indices[entries] - tape.n
    _, arguments, log_of_base = patterns.logarithms(tape, terms)
    weights = -matrix.data[entries] / log_of_base
    is_kept = np.ones(len(matrix.data), dtype=bool)
    is_kept[entries] = False
    rest = Affine.adopt(csr.keep_entries(matrix, is_kept), objectives.constant)
    return rest, Logarithms(arguments, weights, lambda k: tape.describe(terms[k]))
