"""Decide a model's kind, and apply the reductions that every attempt at it shares.

A model is a convex program or an equilibrium if it can be. Otherwise the functions below return a
sentence that says why not, and it is a leader's problem.
"""

from dataclasses import replace

import numpy as np

from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.diagnosis import refusals
from wlcp_plugin.expressions import patterns
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.quadratics import Products
from wlcp_plugin.formulation.agents.game import Game, with_objective_as_agent
from wlcp_plugin.formulation.fixed import dropped_pairs, with_unused_held
from wlcp_plugin.formulation.formulation import Formulation, ModelKind, without_pairs
from wlcp_plugin.formulation.leader import require_relevant_choices
from wlcp_plugin.formulation.product_rows import ProductRows
from wlcp_plugin.formulation.products import with_pairs, with_weighted_pairs
from wlcp_plugin.linalg.inertia import nonconvex_variables
from wlcp_plugin.model.adapter import NO_ADAPTER, Adapter
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.records import ConvexObjective, Logarithms, Objective
from wlcp_plugin.model.residuals import undefined_rows
from wlcp_plugin.model.structure import Structure


def formulate(
    source: Model,
    adapter: Adapter = NO_ADAPTER,
    near: Vector | None = None,
    budget: Budget | None = None,
    like: Formulation | None = None,
) -> Formulation:
    """Formulate a model of any kind, or raise ModelError if it cannot be solved as it stands.

    `like` is an earlier formulation of the same reading. Every reduction that computes numbers runs
    again, and so does every test of them. What was decided or planned from the conditions' form
    alone is taken over, as far as that form is still the same.
    """
    if like is not None and not source.pattern.equals(like.source.pattern):
        like = None
    rows = ProductRows(source)
    if source.is_program:
        found = _convex_program(source, adapter, like)
    else:
        found = _square_equilibrium(source, adapter, near, budget, like, rows)
    if isinstance(found, Formulation):
        return found
    return as_leader(source, adapter, found, rows=rows)


def formulate_without_leader(
    source: Model, adapter: Adapter = NO_ADAPTER, as_agent: bool = False
) -> Formulation:
    """Formulate a convex program or a square equilibrium, and refuse any other model.

    With `as_agent`, a program becomes a game of one agent.
    """
    if source.is_program and not as_agent:
        found = _convex_program(source, adapter)
    else:
        found = _square_equilibrium(source, adapter)
    if isinstance(found, str):
        raise refusals.no_square_system(source, found)
    return found


def as_equilibrium(
    source: Model,
    adapter: Adapter = NO_ADAPTER,
    like: Formulation | None = None,
    rows: ProductRows | None = None,
) -> Formulation:
    """Formulate a model as an equilibrium, square or not. A program counts as one agent.

    An inequality or a sum of products becomes pairs only if the model lacks conditions. In one that
    is square without them, they repeat what other conditions say.
    """
    kind = ModelKind.equilibrium
    if like is not None and like.kind is not kind:
        like = None
    if source.is_program:
        return _with_conditions(kind, source, with_objective_as_agent(source), adapter, like=like)
    rows = rows or ProductRows(source)
    formulation = _with_conditions(kind, source, source, adapter, rows.in_equations, like=like)
    if not _lacks_conditions(formulation):
        return formulation
    if rows.in_quadratic_rows is not None:
        fuller = _with_conditions(kind, source, source, adapter, rows.in_quadratic_rows, like=like)
        # Only of linear conditions does an objective get the best solution. Others need a leader.
        is_linear = fuller.is_linear_without_weights
        if is_linear or fuller.idle_objective is None or _lacks_conditions(fuller):
            formulation = fuller
    # An objective enforces a linear row as it stands.
    is_refused = _lacks_conditions(formulation) and formulation.idle_objective is None
    if is_refused and rows.in_any_rows is not None:
        formulation = _with_conditions(kind, source, source, adapter, rows.in_any_rows, like=like)
    return formulation


def _lacks_conditions(formulation: Formulation) -> bool:
    structure = Structure.of(formulation.model)
    return len(structure.conditions) < len(structure.unknowns)


def as_leader(
    source: Model,
    adapter: Adapter,
    reason: str,
    dropped: Indices | None = None,
    rows: ProductRows | None = None,
) -> Formulation:
    """Formulate a model as a leader's problem, for the `reason` that messages will give.

    If it has been solved as an equilibrium, the pairs that were `dropped` then are dropped again.
    """
    objective = source.objective
    assert isinstance(objective, Objective)
    if undefined_rows(objective.row).any():
        raise ModelError(f"{objective.name} has a coefficient that is not a finite number.")
    products = _leaders_products(source, objective, rows or ProductRows(source))
    formulation = _with_conditions(ModelKind.leader, source, source, adapter, products, dropped)
    formulation.reason = reason
    kept = source.pairs.without(formulation.dropped)
    refusals.require_continuous_followers(source, kept, formulation.used)
    _require_convex_quadratic_agents(formulation)
    # A program with products need have no followers, so it may leave any variable free.
    if len(source.pairs) or source.agents is not None:
        require_relevant_choices(formulation.model)
    return formulation


def _leaders_products(source: Model, objective: Objective, rows: ProductRows) -> Products | None:
    """A strong-duality row that is linear can be enforced as it stands. Its pairs are needed only
    by the global search, to rewrite a profit that is not concave, such as price times quantity."""
    products = rows.in_quadratic_rows
    is_nonlinear = source.constraints.body.reaches(source.n)
    if products is not None:
        is_nonlinear[products.rows] = False
    if source.tape is None or is_nonlinear.any():
        return products
    quadratic, other_terms = patterns.quadratic_part(source.tape, objective.row)
    if other_terms.size or not nonconvex_variables(quadratic.hessian).size:
        return products
    return rows.in_any_rows


def _convex_program(
    source: Model, adapter: Adapter, like: Formulation | None = None
) -> Formulation | str:
    """Formulate the model as a convex program, or say why it is none."""
    model = _with_convex_objective(source, like if like and like.is_program else None)
    if isinstance(model, str):
        return model
    objective = model.convex_objective
    quadratic = Affine(objective.hessian, objective.cost)
    used = model.variables_in(model.constraints.body, objective.logarithms.arguments, quadratic)
    used |= objective.cost != 0
    model = with_unused_held(model, model.variables, used)
    formulation = Formulation(ModelKind.convex_program, source, adapter, model, model, used)
    return _discrete_choice(formulation) or formulation


def _with_convex_objective(model: Model, like: Formulation | None) -> Model | str:
    """Rewrite the objective as a convex quadratic minus weighted logarithms, or say why not."""
    objective = model.objective
    tape = model.tape
    if not isinstance(objective, Objective) or tape is None:
        return model
    if like is not None and objective is like.source.objective and tape is like.source.tape:
        return replace(model.simplified(), objective=like.model.objective)
    (_, cost, hessian), terms = patterns.quadratic_part(tape, objective.row)
    is_logarithm, arguments, log_of_base = patterns.logarithms(tape, terms)
    if not is_logarithm.all():
        return f"It has the nonlinear term {objective.term(terms[is_logarithm.argmin()])}."
    shape = "convex" if objective.sense > 0 else "concave"
    is_tested = like is not None and csr.are_equal(hessian, like.model.convex_objective.hessian)
    flawed = np.zeros(0, dtype=np.intp) if is_tested else nonconvex_variables(hessian)
    if flawed.size:
        names = listing(flawed, model.variables.name)
        return f"It is not {shape}, because of its quadratic terms in {names}."
    weights = -objective.row.matrix.toarray()[0, tape.n + terms] / log_of_base
    if (weights < 0).any():
        term = objective.term(terms[weights.argmin()])
        return f"It is not {shape}, because of the sign of {term}."
    logarithms = Logarithms(arguments.cut(tape.n), weights, lambda k: tape.describe(terms[k]))
    return replace(model.simplified(), objective=ConvexObjective(cost, hessian, logarithms))


def _square_equilibrium(
    source: Model,
    adapter: Adapter,
    near: Vector | None = None,
    budget: Budget | None = None,
    like: Formulation | None = None,
    rows: ProductRows | None = None,
) -> Formulation | str:
    """Formulate the model as a square equilibrium, or say what is left to its objective.

    A model that is not square, and has no objective to choose the rest, is refused.
    """
    formulation = as_equilibrium(source, adapter, like, rows)
    formulation.near = near
    formulation.budget = budget or Budget()
    reason = _discrete_choice(formulation) or _continuous_choice(formulation)
    if reason:
        return reason
    if formulation.imbalance is not None:
        raise formulation.imbalance
    _require_convex_quadratic_agents(formulation)
    return formulation


def _discrete_choice(formulation: Formulation) -> str:
    """Say which discrete variables the objective chooses, or return "" if there are none.

    A model that has discrete variables and no objective to choose them is refused.
    """
    source = formulation.source
    discrete = [j for j in source.variables.discrete if formulation.used[j]]
    if discrete and isinstance(source.objective, Objective) and source.objective.row.lengths[0]:
        return f"It chooses the discrete {listing(discrete, source.variables.name)}."
    refusals.require_continuous(source, formulation.used)
    return ""


def _continuous_choice(formulation: Formulation) -> str:
    """Say what the conditions' structure leaves to the objective, or return "" if nothing."""
    source = formulation.source
    objective = formulation.idle_objective
    if objective is None:
        return ""
    if formulation.imbalance is not None:
        return str(formulation.imbalance)
    free = np.flatnonzero(source.variables_in(objective.row) & ~formulation.used)
    if free.size:
        return f"Only the objective determines {listing(free, source.variables.name)}."
    if source.fixed_sides is None:
        return ""
    stated = formulation.with_dropped_pairs
    under_a_leader = dropped_pairs(stated, source.fixed_sides, has_leader=True)
    kept = np.setdiff1d(under_a_leader, formulation.dropped)
    return f"It has a choice once {listing(kept, stated.name)} drops out." if kept.size else ""


def _require_convex_quadratic_agents(formulation: Formulation) -> None:
    """`Curvature` refuses, as it is made, a quadratic agent that is not convex."""
    _ = formulation.curvature


def _with_conditions(
    kind: ModelKind,
    source: Model,
    written: Model,
    adapter: Adapter,
    products: Products | None = None,
    dropped: Indices | None = None,
    like: Formulation | None = None,
) -> Formulation:
    """Make pairs of products, replace agents by optimality conditions, and drop fixed pairs."""
    fixed, agents = written.fixed_sides, written.agents
    leader = source.objective if kind is ModelKind.leader else None
    assert not isinstance(leader, ConvexObjective)
    others = [written.constraints.body]
    if leader is not None:
        others.append(leader.row)
    if agents is not None:
        duals = Affine.of_columns(agents.duals.variables, len(written.variables))
        others += [agents.objectives, agents.constraints.body, duals]
    used = written.variables_in(written.pairs.first, written.pairs.second, *others)

    stated = with_unused_held(written, written.variables, used)
    stated = with_pairs(stated, products, has_leader=leader is not None)
    if leader is None:
        stated = with_weighted_pairs(stated)
    game = None
    if agents is not None:
        agents = replace(agents, owner=np.where(used, agents.owner, -1))
        refusals.require_continuous(source, agents.owner >= 0)
        game = _game(replace(stated, agents=agents), leader, like.game if like else None)
        stated = game.conditions
    elif leader is None:
        stated = stated.simplified()
    formulation = Formulation(kind, source, adapter, stated, stated, used, game=game)
    if products is not None:
        formulation.product_rows = products.rows
    if like is not None and stated.has_form_of(like.with_dropped_pairs):
        dropped = like.dropped
        formulation.redundant = like.square.redundant if like.had_time else None
        formulation.forms = like.forms
    if fixed is None or not (fixed.numbers.size or leader):
        return formulation

    if dropped is None:
        dropped = dropped_pairs(stated, fixed, has_leader=leader is not None)
    adapter.require_defined(source, dropped, *(others if leader else ()))
    kept = written.pairs.without(dropped)
    used = written.variables_in(kept.first, kept.second, *others)
    if agents is not None:
        used |= agents.owner >= 0
    keeps_tape = game is not None or leader is not None
    model = without_pairs(stated, dropped, source.variables, used, keeps_tape)
    return replace(formulation, model=model, used=used, dropped=dropped)


def _game(model: Model, leader: Objective | None, like: Game | None) -> Game:
    """Refill the earlier game with the model's numbers if it can be, or else derive a new one."""
    game = like.refilled(model) if like is not None and model.has_form_of(like.original) else None
    return game or Game(model, leader)
