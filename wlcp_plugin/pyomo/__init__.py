"""Pyomo models: the solver `wlcp_pc`, agents, weighted pairs, and the translation into a WLCP."""

import lazy_loader
from pyomo.common.dependencies import DeferredImportCallbackFinder

# Importing these registers the components and the solver with Pyomo.
from wlcp_plugin.pyomo import agents, legacy, weighted  # noqa: F401

# Pyomo answers any import of SciPy by importing scipy.stats, which takes longer than all that a
# solve needs. Without this hook it still does so, but only when it first uses SciPy itself.
DeferredImportCallbackFinder._callbacks.pop("scipy", None)

# __init__.pyi lists the public names. Every `pyomo` command imports this package, so each name
# loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
