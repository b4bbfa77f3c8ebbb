"""The derivatives of a solution in a model's inputs, and the reasons why some do not exist."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wlcp_plugin.analysis.derivatives import TotalDerivatives, are_constant, differentiate
from wlcp_plugin.analysis.kinks import with_kink_variables
from wlcp_plugin.analysis.perturbation import Perturbation, Perturbed, absorbing
from wlcp_plugin.core.arrays import Indices, Mask, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.diagnosis.messages import message
from wlcp_plugin.diagnosis.refusals import no_square_system
from wlcp_plugin.expressions.affine import Affine, Namer
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.boxes import Boxes
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.findings import Kind
from wlcp_plugin.model.model import Model
from wlcp_plugin.model.names import listing
from wlcp_plugin.model.solution import Solution, Start, Termination
from wlcp_plugin.strategies.retries import solve_model

# The values may come from another solver, or from a file.
_TOLERANCE = 1e-6


class Expansion(NamedTuple):
    """A model's rows to first order in its inputs. Their changes are columns after those of x."""

    rows: Affine
    tape: Tape
    x: Vector
    outputs: Indices
    """The rows to differentiate."""
    is_nonsmooth: Mask
    """The inputs in which some number of the model has no derivative."""
    perturbed: Callable[[Affine, Tape, Affine], Perturbed]
    """Sorts such rows into a model's conditions, given their tape and the switches of its kinks."""


def solution_as_it_stands(formulation: Formulation) -> Solution:
    """The initial values with their duals, or ModelError if they are no solution."""
    source = formulation.source
    values = formulation.source.variables.initial
    assert values is not None
    missing = np.flatnonzero(formulation.used & ~np.isfinite(values))
    if missing.size:
        names = listing(missing, source.variables.name)
        raise ModelError(
            f"The model is not at a solution: it has no value for {names}. Solve it first."
        )
    # The solve may have had either reading of the bounds, and this one accepts the points of both.
    options = {"max_iter": 0, "tol": _TOLERANCE, "bounds_as_limits": True}
    solution = solve_model(formulation, options, Start(formulation.initial_point()))
    if solution.verdict is Termination.interrupted:
        raise KeyboardInterrupt
    if solution.verdict is Termination.not_isolated:
        raise no_square_system(source, solution.detail(Kind.objective_has_a_choice, "text"))
    if not solution.is_solved:
        advice = (Kind.solver_report, Kind.start_is_no_solution)
        detail = message((f for f in solution.findings if f.kind not in advice), source.syntax)
        raise ModelError(
            f"The model is not at a solution. Solve it first, and again after any change. {detail}"
        )
    return solution


def derivatives_at(
    model: Model, solution: Solution, expansion: Expansion, outputs: Namer, inputs: Namer
) -> tuple[Matrix, list[str]]:
    """A row for each output and a column for each input, and the reasons for any NaN in them."""
    rows, tape, x, numbers, is_nonsmooth, perturbed = expansion
    n = len(x)
    count = len(is_nonsmooth)
    x = np.append(x, np.zeros(count))
    is_unset = ~np.isfinite(rows[numbers](absorbing(tape).extend(x)))
    rows, tape, switches, operation_name = with_kink_variables(rows, tape, np.nan_to_num(x), n)
    x = np.append(np.nan_to_num(x), np.zeros(len(switches)))

    def linearized(conditions: Perturbed) -> Perturbation:
        point = x
        columns = np.arange(n, tape.n)
        if solution.duals is not None:
            conditions, multipliers = conditions.with_optimality(solution.duals)
            point = np.append(x, multipliers)
        return Perturbation(conditions, point, columns[:count], columns[count:])

    conditions = perturbed(rows, tape, switches)
    boxes = Boxes.of(model)
    at = conditions.pairs_at_bounds(boxes, x)
    if at.size and not solution.has(Kind.bounds_as_limits):
        # Bounds that the model as written keeps by itself are implied, and take no share of a rent.
        gaps = conditions.bounds.select(boxes.own[at]).nearer_gap(tape.extend(x))[0]
        linear = linearized(replace(conditions, outputs=gaps))
        if are_constant(linear.system, linear.patterns, linear.nearby):
            at = at[:0]
    linear = linearized(conditions.with_bounds_as_limits(boxes, at))
    found = differentiate(linear.system, linear.patterns, linear.nearby)

    def kink_name(k: int) -> str:
        j = k - len(linear.kinks)
        return linear.pair_name(int(linear.kinks[k])) if j < 0 else operation_name(j)

    is_nonsmooth = is_nonsmooth | linear.is_nonsmooth
    reasons = list(_reasons(found, outputs, inputs, kink_name, is_nonsmooth, is_unset))
    found.values[:, is_nonsmooth] = found.values[is_unset] = np.nan
    return found.values, reasons if np.isnan(found.values).any() else []


def _reasons(
    found: TotalDerivatives,
    outputs: Namer,
    inputs: Namer,
    kink_name: Namer,
    is_nonsmooth: Mask,
    is_unset: Mask,
) -> Iterator[str]:
    def listing_of(name: Namer, chosen: Mask) -> str:
        return listing(np.flatnonzero(chosen), name)

    names = listing_of(outputs, found.not_unique)
    if names:
        yield f"The solution is not unique in {names}."
    if found.crossed.size:
        names = listing(found.crossed, kink_name)
        yield f"The solution is at a kink, where a rise and a fall act differently: {names}."
    names = listing_of(inputs, found.discontinuous)
    if names:
        yield (
            f"The least change in {names} makes the solution jump, since it is singular or not "
            "unique, or leaves it none."
        )
    names = listing_of(inputs, is_nonsmooth)
    if names:
        yield f"The model's own data have a kink in {names}, or allow it to move only one way."
    names = listing_of(outputs, is_unset)
    if names:
        yield f"These have no value: {names}."
