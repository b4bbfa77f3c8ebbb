"""Solve one model at one set of values after another, each from the last solution."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from wlcp_plugin.core.arrays import Indices, Vector
from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.formulation.answer import Answer, Verdict
from wlcp_plugin.pyomo.analysis.template import Template
from wlcp_plugin.pyomo.analysis.trace import Formulas
from wlcp_plugin.pyomo.translation import Translation
from wlcp_plugin.pyomo.variables import values_of

# Near a solution, Newton's method needs few steps or fails.
_BRIEFLY = 25
_LEAST_STEP = 1e-3
_MOST_STEPS = 80
_WORTH_ANOTHER_START = (
    Verdict.stalled,
    Verdict.iteration_limit,
    Verdict.side_condition_failed,
    Verdict.only_stationary,
)


class _Anchor(NamedTuple):
    """A solved scenario."""

    inputs: Vector
    variables: list[Any]
    answer: Answer
    slopes: Vector | None


class _ById(Mapping[int, float]):
    """The inputs' values, without a new dict for each scenario."""

    def __init__(self, places: dict[int, int], values: Vector) -> None:
        self._places, self._values = places, values

    def __getitem__(self, key: int) -> float:
        return float(self._values[self._places[key]])

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Walker:
    """`base` holds the model's own values of the `inputs`."""

    def __init__(self, model: Any, inputs: list[Any], base: Vector, outputs: list[Any]) -> None:
        self._model, self._inputs, self.base = model, inputs, base
        self._places = {id(source): k for k, source in enumerate(inputs)}
        self._outputs = Formulas(outputs, outputs, inputs)
        self._template: Template | None = None
        self._anchor: _Anchor | None = None
        self._may_anchor_at_base = bool(np.isfinite(base).all())
        self._layout: tuple[list[Any], Vector, Indices, Indices] | None = None

    def translation(self, values: Vector) -> Translation:
        """The model is read again only if these values change its form, not just its numbers."""
        given = _ById(self._places, values)
        with suppress(ModelError):
            if self._template is None or not self._template.trace.move_to(values):
                self._template = Template(self._model, self._inputs, values)
            translation = self._template.translation
            translation.given = given
            self._template.renew(lambda: self._start(translation)[0])
            return translation
        # With plain numbers, more may be possible, and an error is that of a single solve.
        return Translation(self._model, given=given)

    def solve(self, values: Vector, options: dict[str, Any]) -> tuple[Answer, Vector | None]:
        """The answer and, if it is a solution, the outputs. The last resort is a single solve."""
        attempt = _Attempts(self, options)
        translation = self.translation(values)
        is_near = self._anchor is not None and translation.takes_start(options)
        answer = attempt(values, translation, is_brief=translation.is_nonlinear and is_near)
        if answer.verdict in _WORTH_ANOTHER_START and options.get("max_iter") != 0:
            if translation.is_nonlinear and (reached := self._approach(values, attempt)):
                answer = reached
            elif is_near:
                answer = attempt(values, self.translation(values), is_alone=True)
        is_solved = answer.verdict is Verdict.solved
        return answer, self._evaluate(attempt.translation, values, answer.x) if is_solved else None

    def _approach(self, goal: Vector, attempt: "_Attempts") -> Answer | None:
        """In steps that halve when one fails and grow when one succeeds."""
        if self._anchor is None and self._may_anchor_at_base and (goal != self.base).any():
            self._may_anchor_at_base = False
            with suppress(ModelError):
                attempt(self.base, self.translation(self.base))
        if (anchor := self._anchor) is None:
            return None
        moves = np.flatnonzero(goal != anchor.inputs)
        change, done, step = goal[moves] - anchor.inputs[moves], 0.0, 0.5
        for _ in range(_MOST_STEPS if moves.size and np.isfinite(change).all() else 0):
            values, share = goal.copy(), min(done + step, 1.0)
            values[moves] -= (1.0 - share) * change
            try:
                answer = attempt(values, self.translation(values), is_brief=True)
            except ModelError:
                break
            if answer.verdict in (Verdict.interrupted, Verdict.time_limit):
                return answer
            if answer.verdict is Verdict.solved:
                if share == 1:
                    return answer
                done, step = share, 1.5 * step
            elif (step := (share - done) / 2) < _LEAST_STEP:
                break
        # The way may have led to the edge of what can be solved, which is a poor start.
        self._anchor = anchor
        return None

    def _start(self, translation: Translation) -> tuple[Any, ...]:
        if (anchor := self._anchor) is None:
            return (translation.point(),)
        x = anchor.answer.x
        if anchor.variables is not translation.variables:
            known = dict(zip(map(id, anchor.variables), x.tolist(), strict=True))
            x = np.array([known.get(id(v), v.value or 0.0) for v in translation.variables])
        return x, anchor.answer.duals, anchor.slopes

    def _evaluate(self, translation: Translation, inputs: Vector, x: Vector) -> Vector:
        if self._layout is None or self._layout[0] is not translation.variables:
            leaves, pinned = self._outputs.others, {id(v): b for v, b in translation.pinned}
            column = {id(variable): j for j, variable in enumerate(translation.variables)}
            columns = np.array([column.get(id(leaf), -1) for leaf in leaves], dtype=np.intp)
            standing = np.array([pinned.get(id(leaf), np.nan) for leaf in leaves], dtype=float)
            standing = np.where(np.isnan(standing), values_of(leaves), standing)
            solved = np.flatnonzero(columns >= 0)
            self._layout = translation.variables, standing, solved, columns[solved]
        _, others, solved, columns = self._layout
        others[solved] = x[columns]
        return self._outputs(inputs, others) + 0.0


class _Attempts:
    """The solves of one scenario, which share its time. Each solution becomes the anchor."""

    translation: Translation

    def __init__(self, walker: Walker, options: dict[str, Any]) -> None:
        self._walker, self._options, self._started = walker, options, perf_counter()

    def __call__(
        self,
        values: Vector,
        translation: Translation,
        is_brief: bool = False,
        is_alone: bool = False,
    ) -> Answer:
        options, walker = dict(self._options), self._walker
        if (limit := options.get("time_limit")) is not None:
            options["time_limit"] = max(limit - (perf_counter() - self._started), 0.0)
        if is_brief:
            options["max_iter"] = min(_BRIEFLY, options.get("max_iter") or _BRIEFLY) * (
                options.get("max_iter") != 0
            )
        start = (translation.point(),) if is_alone else walker._start(translation)
        answer = translation.solve(*(start if translation.takes_start(options) else ()), **options)
        if answer.verdict is Verdict.solved:
            walker._anchor = _Anchor(
                values, translation.variables, answer, translation.slopes(answer.x)
            )
        self.translation = translation
        return answer
