"""`sensitivities`: the derivatives of a solution in the model's Params and fixed variables."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from wlcp_plugin.analysis.perturbation import Perturbed, Ranges
from wlcp_plugin.analysis.product_pairs import nearby_values, sums_among, with_pairs_of_sums
from wlcp_plugin.analysis.sensitivity import Expansion, derivatives_at, solution_as_it_stands
from wlcp_plugin.core import csr
from wlcp_plugin.core.arrays import Indices, Matrix, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import entry_point
from wlcp_plugin.core.memory import require_memory
from wlcp_plugin.expressions.affine import Affine
from wlcp_plugin.expressions.tape import Tape
from wlcp_plugin.formulation.classification import as_equilibrium, formulate_without_leader
from wlcp_plugin.formulation.formulation import Formulation
from wlcp_plugin.model.records import Constraints
from wlcp_plugin.pyomo.analysis.frames import data_frame
from wlcp_plugin.pyomo.analysis.names import Catalogue, current_values
from wlcp_plugin.pyomo.analysis.parameters import ParameterMap, traced
from wlcp_plugin.pyomo.reading.model import Reading
from wlcp_plugin.pyomo.reading.variables import values_of
from wlcp_plugin.pyomo.reading.varying import CoefficientBuffer


@entry_point
def sensitivities(model: Any, of: Any, wrt: Any) -> Any:
    """A DataFrame of exact derivatives at the solution that the model holds. It is not changed.

    An entry is NaN, and a warning says why, where there is no derivative: at a kink, or where the
    solution is not unique.

    Args:
        of: Vars, Expressions or Objectives, or their names. Each member gets a row.
        wrt: Mutable Params or fixed Vars, or their names. Each member gets a column.
    """
    catalogue = Catalogue(model)
    outputs = catalogue.outputs(of, "of")
    inputs = catalogue.inputs(wrt, "wrt")
    what = f"A table of {len(outputs):,} by {len(inputs):,} derivatives"
    require_memory(8.0 * len(outputs) * len(inputs), what, "Ask for fewer.")
    with np.errstate(all="ignore"):
        values, reasons = _derivatives(model, outputs, inputs)
    if reasons:
        warnings.warn(
            " ".join(["Some derivatives do not exist, and are NaN.", *reasons]), stacklevel=3
        )
    index, columns = ([member.name for member in members] for members in (outputs, inputs))
    return data_frame(values, index, columns)


def _derivatives(model: Any, outputs: list[Any], inputs: list[Any]) -> tuple[Matrix, list[str]]:
    values = current_values(inputs)
    read = partial(Reading, model, given=traced(inputs, values))
    reading = read()
    formulation = formulate_without_leader(reading.model, reading.adapter, as_agent=True)
    if formulation.dropped.size:
        # A kink or an infinite derivative in a pair that drops out must spoil nothing.
        read = partial(read, omitted={id(reading.pairs.owners[k]) for k in formulation.dropped})
        reading = read()
        formulation = formulate_without_leader(reading.model, reading.adapter, as_agent=True)
    solution = solution_as_it_stands(formulation)
    reader = reading.reader
    numbers = np.array([reader.row(output, output) for output in outputs], dtype=np.intp)
    reader.finish()  # This gives a column to each variable that only an output holds.
    parameters = ParameterMap(reader, inputs)
    x = values_of(reader.variables)
    x[: len(solution.x)] = solution.x
    rates, is_nonsmooth = parameters.derivatives(values)
    nearby = None
    if sums_among(formulation).size:
        moved = read(given=traced(inputs, nearby_values(values)))
        nearby = as_equilibrium(moved.model, moved.adapter)
    perturbed = partial(_perturbed, reading, formulation, nearby, rates, numbers)
    expansion = Expansion(*parameters.first_order(rates), x, numbers, is_nonsmooth, perturbed)
    names = (lambda k: outputs[k].name), (lambda k: inputs[k].name)
    return derivatives_at(formulation.model, solution, expansion, *names)


def _perturbed(
    reading: Reading,
    formulation: Formulation,
    nearby: Formulation | None,
    rates: dict[CoefficientBuffer, Matrix],
    outputs: Indices,
    rows: Affine,
    tape: Tape,
    switches: Affine,
) -> Perturbed:
    """The model's conditions over these rows, with limits and weights that follow the inputs.

    Only a model with sums of products needs the formulation `nearby`, at other values of those.
    """
    n = len(reading.reader.variables)
    width = rows.matrix.shape[1]

    def column(buffer: CoefficientBuffer, field: int, values: Vector | None = None) -> Affine:
        """One field of a table's records, as rows in the inputs' changes."""
        numbers = buffer.fields[field] if values is None else values
        changes = csr.take_rows(rates[buffer], slice(field, None, buffer.width))
        in_place = csr.of(changes.data, changes.indices + n, changes.indptr, (len(numbers), width))
        is_finite = np.isfinite(numbers).repeat(csr.row_lengths(changes))
        return Affine(csr.keep_entries(in_place, is_finite), numbers)

    def ranges(body: Affine, buffer: CoefficientBuffer, field: int = 1) -> Ranges:
        return Ranges(body, column(buffer, field), column(buffer, field + 1))

    pairs, constraints, objective, agents = reading.parts(rows)
    records = reading.pairs.records
    kept = np.delete(np.arange(len(pairs)), formulation.dropped)
    first = Ranges(pairs.first, column(records, 2, pairs.lower), column(records, 3, pairs.upper))
    written = ranges(constraints.body, reading.limits.records)
    stated = written
    equations = constraints.is_equation
    sums = formulation.product_rows[sums_among(formulation)]
    equations[sums] = False
    products = np.setdiff1d(formulation.product_rows, np.append(np.flatnonzero(equations), sums))
    if products.size:
        _require_one_limit(constraints[products])
        # An inequality that means a pair holds at its one limit.
        ends = np.arange(2 * len(equations)).reshape(2, -1)
        ends[:, products] = products + len(equations) * np.isinf(constraints.lower[products])
        both = Affine.stack(stated.lower, stated.upper)
        stated = Ranges(stated.body, both[ends[0]], both[ends[1]])
        equations[products] = True
    limits = None
    if agents is not None:
        limits = ranges(agents.constraints.body, reading.players.constraints.records)
    elif formulation.game is not None and objective is not None:
        agents = replace(formulation.game.agents, objectives=objective.row, constraints=constraints)
        agents = replace(agents, owner=0 * agents.owner)
        limits = stated
        equations = equations & False
    if agents is not None:
        # A choice whose coefficients are all zero is still a choice.
        owner = agents.owner[: formulation.source.n]
        agents = replace(agents, owner=np.pad(owner, (0, tape.n - len(owner)), constant_values=-1))
    variables = Affine.of_columns(np.arange(len(reading.variables)), width)
    conditions = Perturbed(
        tape,
        ranges(variables, reading.declared.records, 0),
        first.select(kept),
        pairs.second[kept],
        column(records, 4)[kept],
        pairs[kept].name,
        stated.select(np.flatnonzero(equations)),
        agents,
        limits,
        formulation.senses()[0],
        formulation.model.variables.name,
        rows[outputs],
        switches,
    )
    if nearby is None:
        return conditions
    return with_pairs_of_sums(conditions, written, formulation, nearby)


def _require_one_limit(products: Constraints) -> None:
    is_range = np.isfinite(products.upper - products.lower)
    if is_range.any():
        raise ModelError(
            f"{products.name(int(is_range.argmax()))} stands for a complementarity condition, and "
            "sensitivities cannot differentiate it with two limits. Write it as an equation."
        )
