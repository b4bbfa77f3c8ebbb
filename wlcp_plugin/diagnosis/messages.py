"""The sentence for each finding. Nothing reads these back: code decides on the findings."""

from collections.abc import Iterable

from wlcp_plugin.model.findings import Finding, Kind, Syntax
from wlcp_plugin.model.names import listing

# A sentence may use the `names` of its finding, its details, and the fields of `Syntax`.
_BROKEN = (
    "The pairs and equations hold, but their solution breaks {names}. Such a side condition is "
    "checked, not enforced. To enforce it, make it a pair: "
)
_WARNINGS = {
    Kind.tighter_limits: "A bound tightens the limit of a pair's own variable, and binds. So both "
    "inequalities hold, but neither is tight, in: {names}. To say so, write the bound as the "
    "pair's limit.",
    Kind.dropped_pair_fails: "A pair drops out when its variable is fixed, and these do not hold "
    "at the solution: {names}.",
    Kind.unique_solution: "The objective {objective} played no part: the conditions have only one "
    "solution.",
    Kind.isolated_solution: "The objective {objective} played no part: the solution is isolated, "
    "and so a local optimum. If the conditions have others, one of those may be better.",
}
_SENTENCES = _WARNINGS | {
    Kind.solver_report: "{text}",
    Kind.interrupted: "Interrupted.",
    Kind.spoilt_by_rounding: "Rounding errors spoil the answer in the model's own terms.",
    Kind.start_is_no_solution: "The initial values are no solution. Raise max_iter to go on.",
    Kind.no_time_for_isolation: "The conditions hold, but the time limit came before the objective "
    "was shown to have no choice. Raise time_limit, or deactivate the objective.",
    Kind.objective_has_a_choice: "{text}",
    Kind.largest_residuals: "The largest residuals are in: {names}.",
    Kind.imbalance: "{text}",
    Kind.may_lack_an_equation: "Though its variable is fixed, {names} was kept, to have enough "
    "conditions. If that variable is a numéraire, an equation is missing.",
    Kind.no_solution: "The model has no solution.",
    Kind.false_condition: "This condition cannot hold: {names}.",
    Kind.conflict: "These conditions conflict: {names}.",
    Kind.unbounded: "The model is unbounded. The objective improves without limit along a "
    "direction that moves: {names}.",
    Kind.infeasible_or_unbounded: "The model is infeasible or unbounded.",
    Kind.broken_bound: _BROKEN + "write {bounded_pair}.",
    Kind.broken_bound_of_dual: "The equilibrium that was found breaks {names}. {name} is a dual "
    "variable, so its bounds are only checked. It has Pyomo's sign: the rate at which the agent's "
    "objective changes with the constraint's limit. Widen the bounds, or to cap a price, let the "
    "agent relax the constraint at that cost.",
    Kind.broken_by_a_bound: "The bounds of a pair's own variable make its inequality false in: "
    "{names}. If the bounds of {name} only guard a function, widen them. If they are limits, write "
    "the pair as a range, {bounded_pair}, or pass the option bounds_as_limits=True to read all "
    "bounds so, as PATH does.",
    Kind.numeraire_fails: "The market of the numéraire does not clear: {names}. Fixing {name} only "
    "sets the price level, so by Walras's law that market must clear when the others do. Some "
    "income or spending is unaccounted for: check the budgets, the taxes and the shares. If the "
    "market is not meant to clear, deactivate its pair.",
    Kind.broken_inequality: _BROKEN + "give it a multiplier, add that to the conditions that it "
    "affects, and write {priced_inequality}.",
    Kind.broken_by_agents: "The agents' choices break {names}. A constraint binds only the agent "
    "that it is in, or all in it if it is a SharedConstraint, and only through the variables that "
    "they choose. So a total of their choices must be an Expression, not a Var.",
    Kind.broken_redundant_equation: "The model has {surplus} too many, and the solution of the "
    "other conditions conflicts with {names}. Correct the data, remove the equation, or add the "
    "variable that it prices. If the others have several solutions, start nearer the one that is "
    "meant.",
    Kind.may_be_shared: "If agents must respect it, make it a SharedConstraint.",
    Kind.unbounded_agent: "An agent may gain without limit.",
    Kind.infinite_derivative: "An agent's derivative is infinite or undefined on the bound of "
    "{names}, and no point next to that bound was shown to be its best choice.",
    Kind.undefined_objective: "The optimality conditions hold where the objective of {names} is "
    "undefined.",
    Kind.negative_curvature: "The optimality conditions hold, but {agent} fails the second-order "
    "test: its problem curves the wrong way in {names}, so it may gain by a small change. Start "
    "from other values, or make its problem convex.",
    Kind.better_response: "The optimality conditions hold, but {agent} would gain {gain} by "
    "choosing {names}. No equilibrium was found from there, and agents that are not convex may "
    "have none.",
    Kind.followers_response: "The optimality conditions hold, but {agent} would gain {gain} by "
    "choosing {names}. No choice was found at which every follower is at its best response.",
    Kind.global_optimum: "Found the global optimum, with a residual of {residual:.1e}.",
    Kind.optimum_within_gap: "Found a point within rel_gap of the global optimum, with a residual "
    "of {residual:.1e}.",
    Kind.local_optimum: "Found a local optimum, with a residual of {residual:.1e}.",
    Kind.leaders_choices: "The pairs and equations left {choices} to {objective}. If you meant "
    "fewer, a condition is missing.",
    Kind.choice_among_solutions: "Each variable has its condition, so {objective} could choose "
    "only among their solutions.",
    Kind.best_feasible_point: "The best feasible point has the objective {value:.8g}.",
    Kind.gap: "None is better than {bound:.8g}, a gap of {gap:.3%}.",
    Kind.no_feasible_point: "No feasible point was found, though there may be one.",
    Kind.no_optimum_found: "No optimum was found. The objective may improve without end, or be at "
    "a kink. Bounds, or another start, may help.",
    Kind.no_feasible_branch: "At no choice do the followers have a response that meets all the "
    "conditions.",
    Kind.no_bound: "No point is proved optimal, because branch and bound found no bound on the "
    "objective. It may improve without end. If not, give realistic bounds to the variables of its "
    "products, and bring any very large numbers nearer to the others.",
    Kind.gap_remains: "No point is proved optimal, because branch and bound ended with a gap: its "
    "numerical tolerances are too coarse for the range of the model's numbers. Bring any very "
    "large bounds, coefficients or costs nearer to the others.",
    Kind.redundant: "Redundant, and checked: {names}.",
    Kind.moved_within_side_conditions: "Moved to another solution that meets the side conditions.",
    Kind.by_continuation: "Approached in steps.",
    Kind.by_convex_rounds: "Approached through convex approximations of the agents' problems.",
    Kind.by_best_responses: "Reached after agents left a local optimum for a better response.",
    Kind.bounds_as_limits: "Bounds were taken as the limits of: {names}.",
    Kind.zero_mean: "The geometric mean is zero at every feasible point. For a positive one:",
}
# What the advice on syntax says where a finding has no particular variable.
_PLACEHOLDERS = {"name": "x", "lower": "lower", "upper": "upper", "condition": "expression"}


def message(findings: Iterable[Finding], syntax: Syntax) -> str:
    return " ".join(_sentence(finding, syntax) for finding in findings)


def warnings_among(findings: Iterable[Finding], syntax: Syntax) -> list[str]:
    """The sentences on what the modeller may have meant differently."""
    return [_sentence(finding, syntax) for finding in findings if finding.kind in _WARNINGS]


def _sentence(finding: Finding, syntax: Syntax) -> str:
    details = _PLACEHOLDERS | dict(finding.details)
    sentence = _SENTENCES[finding.kind]
    for field, advice in zip(syntax._fields, syntax, strict=True):
        sentence = sentence.replace(f"{{{field}}}", advice)
    return sentence.format(names=listing(finding.numbers, finding.name), **details)
