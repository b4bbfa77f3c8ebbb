import pytest

import wlcp_plugin as wl
from wlcp_plugin.backends import dispatch
from wlcp_plugin.core.check import Checker


@pytest.fixture
def lying_backend(monkeypatch):
    """Registers a backend with a fixed claim, and blinds the solver's own checks to it."""

    def register(x=None):
        def backend(problem, monitor):
            return wl.Outcome(certificate=problem.q) if x is None else wl.Outcome(x)

        monkeypatch.setattr(Checker, "accepts", lambda *_: True)
        monkeypatch.setattr(dispatch, "proves_infeasible", lambda *_: True)
        monkeypatch.setattr("wlcp_plugin.backends.registry._loaded", {"liar": backend})
        return "liar"

    return register
