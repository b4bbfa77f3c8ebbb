"""The libraries of the extra `mpec`, and how their compiled code is run."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from threading import Thread
from typing import TypeVar

from wlcp_plugin.core.errors import ModelError
from wlcp_plugin.core.interrupts import imported, restoring

_T = TypeVar("_T")
# Windows lets Ctrl-C through only between waits.
_POLL_SECONDS = 0.05


class MissingExtraError(ModelError, ImportError):
    """The model needs a library that is not installed."""


def require_libraries(objective: str, reason: str) -> None:
    try:
        _import_pounce()
        imported("pyscipopt")
    except ImportError as error:
        raise MissingExtraError(
            f"The objective {objective} makes the model a leader's problem, an MPEC or a general "
            f'program, which needs the extra mpec: pip install "wlcp-plugin[mpec]". {reason}'
        ) from error


def _import_pounce() -> None:
    """POUNCE writes to stderr at any `print_level`, unless RUST_LOG is set as it is loaded."""
    if "pounce" in sys.modules or "RUST_LOG" in os.environ:
        imported("pounce")
        return
    with restoring(lambda: os.environ.pop("RUST_LOG", None)):
        os.environ["RUST_LOG"] = "off"
        imported("pounce")


def interruptibly(work: Callable[[], _T], stop: Callable[[], object]) -> _T:
    """Do the work on another thread. On Ctrl-C, call `stop` until it ends, and then raise.

    On this thread, a library would either not see Ctrl-C, or take it for a callback's error.
    """
    future: Future[_T] = Future()

    def run() -> None:
        try:
            if future.set_running_or_notify_cancel():
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        Thread(target=copy_context().run, args=[run]).start()
        while not wait([future], _POLL_SECONDS).done:
            pass
    finally:
        future.cancel()
        while not future.done():
            stop()
            wait([future], _POLL_SECONDS)
    return future.result()
