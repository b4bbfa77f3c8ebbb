"""The surroundings of one solve: where its log goes, and how many threads it may use."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from typing import Any


class _Log(io.StringIO):
    """Keeps what is written to it, and passes it on."""

    def __init__(self, streams: list[Any]) -> None:
        super().__init__()
        self.streams = streams

    def write(self, text: str) -> int:
        for stream in self.streams:
            stream.write(text)
            if text.endswith("\n"):
                stream.flush()
        return super().write(text)


@contextmanager
def environment(config: Any) -> Iterator[_Log]:
    """Send the log where the configuration says, and keep to its number of threads."""
    with ExitStack() as stack:
        log = _Log(list(config.tee))
        if config.logfile is not None:
            log.streams.append(stack.enter_context(open(config.logfile, "w", encoding="utf-8")))
        if log.streams:
            stack.enter_context(redirect_stdout(log))
        if config.threads:
            from threadpoolctl import threadpool_limits

            stack.enter_context(threadpool_limits(config.threads))
        yield log
