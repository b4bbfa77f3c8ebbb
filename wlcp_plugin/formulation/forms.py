"""The form of a square equilibrium, which is built anew or refilled from an earlier one."""

from typing import TypeAlias

from wlcp_plugin.formulation.linear import LinearForm
from wlcp_plugin.formulation.nonlinear import NonlinearForm
from wlcp_plugin.formulation.square import SquareSystem
from wlcp_plugin.model.model import Model

Form: TypeAlias = LinearForm | NonlinearForm

# A solve that succeeds seldom needs more than the model as written, and with bounds as limits.
_MAX_KEPT = 2


def form_of(model: Model) -> Form:
    """Build the form that holds the WLCP or the MCP of a square equilibrium."""
    system = SquareSystem(model)
    return LinearForm.of(system) if model.tape is None else NonlinearForm(system)


class Forms:
    """The latest forms of one model, whose plans serve again when only its numbers change."""

    def __init__(self) -> None:
        self._latest: list[Form] = []

    def of(self, model: Model) -> Form:
        """Return what `form_of` would, by a refill if one of the latest forms suits the model."""
        like = next((form for form in self._latest if model.has_form_of(form.model)), None)
        form = form_of(model) if like is None else like.refilled(model)
        others = [other for other in self._latest if other is not like]
        self._latest = [form, *others][:_MAX_KEPT]
        return form
