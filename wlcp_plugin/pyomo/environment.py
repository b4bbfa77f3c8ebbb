"""The surroundings of one solve: its log, its threads, and the garbage collector.

Solves on several threads may begin and end in any order, and must leave the process as it was.
"""

import gc
import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from threading import Lock
from typing import Any

from wlcp_plugin.core import log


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


class _SharedSetting:
    """A setting of the process, made by the first to enter and undone by the last to leave."""

    def __init__(self, make: Callable[..., Callable[[], Any]]) -> None:
        self._make, self._lock, self._users = make, Lock(), 0

    @contextmanager
    def __call__(self, *value: Any) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo = self._make(*value)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo()


def _stop_collecting() -> Callable[[], None]:
    undo = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    return undo


def _limit_threads(count: int) -> Callable[[], None]:
    from threadpoolctl import threadpool_limits

    return threadpool_limits(count).restore_original_limits


without_collection: Callable[[], AbstractContextManager[None]] = _SharedSetting(_stop_collecting)
_with_threads = _SharedSetting(_limit_threads)


@contextmanager
def environment(config: Any) -> Iterator[_Log]:
    """Send the log where the configuration says, and keep to its number of threads."""
    with ExitStack() as stack:
        record = _Log(list(config.tee))
        if config.logfile is not None:
            record.streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
        if record.streams:
            stack.callback(log.destination.reset, log.destination.set(record))
        if config.threads:
            stack.enter_context(_with_threads(config.threads))
        yield record
