"""The progress line of a sweep."""

import sys
from collections.abc import Callable
from time import perf_counter

_TERMINAL_SECONDS = 0.1
_LOG_SECONDS = 5.0


class ProgressLine:
    """Rewrites one line of a terminal or a notebook, and adds a line now and then to a log."""

    def __init__(self, total: int) -> None:
        self._total = total
        self._started = self._shown = perf_counter()
        self._rewrites = sys.stderr is not None and (
            sys.stderr.isatty() or "ipykernel" in sys.modules
        )

    def update(self, done: int, unsolved: int) -> None:
        interval = _TERMINAL_SECONDS if self._rewrites else _LOG_SECONDS
        if done < self._total and perf_counter() - self._shown >= interval:
            self.show(done, unsolved, end="" if self._rewrites else "\n")

    def show(self, done: int, unsolved: int, end: str = "\n") -> None:
        self._shown = perf_counter()
        start, seconds = "\r" if self._rewrites else "", self._shown - self._started
        line = f"{done}/{self._total} done, {unsolved} not solved, {seconds:.1f} s"
        print(start + line, end=end, file=sys.stderr, flush=True)


class Progress:
    """Counts what is done, and shows it as `progress` asks."""

    def __init__(self, total: int, progress: bool | Callable[[int, int], object]) -> None:
        self._total, self._progress = total, progress
        self._done = self._unsolved = 0
        self._line = ProgressLine(total) if progress is True else None

    def advance(self, status: str) -> None:
        self._done += 1
        self._unsolved += status != "solved"
        if self._line is not None:
            self._line.update(self._done, self._unsolved)
        elif callable(self._progress):
            self._progress(self._done, self._total)

    def close(self) -> None:
        if self._line is not None:
            end = "\n" if self._done == self._total else ", interrupted\n"
            self._line.show(self._done, self._unsolved, end)
