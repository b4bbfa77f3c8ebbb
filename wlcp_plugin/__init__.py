"""Solve equilibrium models as weighted linear complementarity problems."""

import logging
from importlib import import_module
from typing import Any

import lazy_loader

from wlcp_plugin._imports import collector_paused, when_imported

# __init__.pyi lists the public names. Every `pyomo` command imports this package, so each name
# loads on first use.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    # The stub cannot list this one, which `import *` would then put in the place of Pyomo itself.
    if name == "pyomo":
        return import_module("wlcp_plugin.pyomo")
    with collector_paused():
        return _public(name)


def _register_with_pyomo() -> None:
    try:
        with collector_paused():
            import wlcp_plugin.pyomo  # noqa: F401
    except Exception as error:
        # Otherwise every `pyomo` command would fail with this package.
        logging.getLogger(__name__).warning(
            "wlcp_pc is not available in this Pyomo; it needs version 6.10.1 to 6.11: %r", error
        )


when_imported("pyomo", _register_with_pyomo)
