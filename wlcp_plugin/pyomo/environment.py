"""The surroundings of one solve: its log, its threads, and the garbage collector.

Solves on several threads may begin and end in any order, and must leave the process as it was.
"""

import gc
import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock
from typing import Any

from wlcp_plugin.core import log

_COLLECTOR, _THREADS = Lock(), Lock()


class _Log(io.StringIO):
    """Keeps what is written to it, and passes it on."""

    def __init__(self, streams: list[Any]) -> None:
        super().__init__()
        self.streams = streams

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
            stream.flush()
        return super().write(text)


@contextmanager
def _is_first(lock: Any) -> Iterator[bool]:
    """A setting of the process belongs to the first solve that asks for it, which undoes it."""
    if not lock.acquire(blocking=False):
        yield False
        return
    try:
        yield True
    finally:
        lock.release()


@contextmanager
def without_collection() -> Iterator[None]:
    with _is_first(_COLLECTOR) as is_ours, ExitStack() as stack:
        if is_ours and gc.isenabled():
            stack.callback(gc.enable)
            gc.disable()
        yield


@contextmanager
def environment(config: Any) -> Iterator[_Log]:
    """Send the log where the configuration says, and keep to its number of threads."""
    with ExitStack() as stack:
        record = _Log(list(config.tee))
        if config.logfile is not None:
            record.streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
        if record.streams:
            stack.callback(log.destination.reset, log.destination.set(record))
        if config.threads and stack.enter_context(_is_first(_THREADS)):
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(config.threads))
        yield record
