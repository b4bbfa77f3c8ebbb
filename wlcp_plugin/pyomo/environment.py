"""The surroundings of one solve: its timer, its log and its threads."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from wlcp_plugin.core import log
from wlcp_plugin.core.threads import blas_threads
from wlcp_plugin.pyomo.solver import Call


class _Log(io.StringIO):
    """Keeps what is written to it, and passes it on."""

    def __init__(self, streams: list[Any]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return super().write(text)


@contextmanager
def timed(timer: Any, stage: str) -> Iterator[None]:
    """Time the block. The timer may be the user's, which fails later if a stage is left running."""
    timer.start(stage)
    try:
        yield
    finally:
        timer.stop(stage)


@contextmanager
def environment(call: Call) -> Iterator[_Log]:
    """Send the log where the configuration says, and keep to its number of threads."""
    with ExitStack() as stack:
        if call.config.threads:
            stack.enter_context(blas_threads(call.config.threads))
        streams = list(call.streams)
        if call.logfile is not None:
            file = stack.enter_context(open(call.logfile, "w", encoding="utf-8"))
            streams.append(file)
        record = _Log(streams)
        if streams:
            stack.callback(log.destination.set, log.destination.get())
            log.destination.set(record)
        yield record
