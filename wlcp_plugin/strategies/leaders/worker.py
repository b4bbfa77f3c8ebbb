"""`Worker`: the process in which the libraries of the extra `mpec` run.

Within our own process, one long step of theirs could be ended neither at the time limit nor by
Ctrl-C. They would also write to stderr whatever their options say, and POUNCE would swallow the
errors of its callbacks. `host` is the other end.

It is a plain subprocess. One from `multiprocessing` would run the user's script again, and one from
loky would import our numerical code before it could start.
"""

import os
import pickle
import subprocess
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from wlcp_plugin.backends.monitor import Stop
from wlcp_plugin.core.arrays import Matrix
from wlcp_plugin.core.budget import Budget
from wlcp_plugin.core.result import Status
from wlcp_plugin.core.threads import blas_libraries
from wlcp_plugin.strategies.leaders.libraries import GRACE_SECONDS

# With -S nothing can print before the host starts, and with -P its neighbours hide no module.
_COMMAND = "-S", "-P", str(Path(__file__).with_name("host.py"))


class Worker:
    """Calls the methods of a `Host`, within the `budget`."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.owner = os.getpid()
        self.budget = Budget()
        self._process: Any = None
        self._end: Callable[[], object] = lambda: None
        self._is_ready = False

    def call(self, method: str, callbacks: object = None, **arguments: Any) -> Any:
        """Call a method of the host. It calls those of `callbacks` here, on this thread."""
        self.start()
        self._is_ready = False
        try:
            request = method, arguments, self.budget.seconds_left + GRACE_SECONDS
            kind, content = self._exchange(request)
            while kind not in ("return", "raise"):
                answer = getattr(callbacks, kind)(*content)
                kind, content = self._exchange(answer)
        except BaseException:
            self._end()
            raise
        self._is_ready = True
        if kind == "raise":
            raise content
        return content

    @property
    def is_ready(self) -> bool:
        return self._is_ready and self._process.poll() is None

    def _exchange(self, message: Any) -> tuple[str, Any]:
        """Send a message to the host, and return its reply."""
        try:
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            if not self.budget.seconds_left:
                raise Stop(Status.time_limit) from None
            code = self._process.wait()
            raise ChildProcessError(
                f"The process of SCIP, HiGHS and POUNCE died, with exit code {code}."
            ) from None

    def start(self) -> None:
        """Start the process, unless it is ready. This does not wait for its imports."""
        if self.is_ready:
            return
        self._end()
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "RAYON_NUM_THREADS": str(self.threads),  # POUNCE's own pool.
            "OPENBLAS_NUM_THREADS": "1",  # NumPy only carries the data.
        }
        self._process = subprocess.Popen(
            [sys.executable, *_COMMAND],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,  # Ctrl-C at a terminal is for us to handle.
        )
        self._end = weakref.finalize(self, _kill, self._process, self.owner)
        self._is_ready = True


def _kill(process: Any, owner: int) -> None:
    """End the process, unless this is a fork of its owner."""
    if owner == os.getpid():
        # Leaving a Popen closes its pipes, and waits for it.
        with suppress(OSError), process:
            process.kill()


_idle: list[Worker] = []


@contextmanager
def borrowed_worker(budget: Budget) -> Iterator[Worker]:
    """Lend a worker for one solve. It is kept, as starting one takes longer than a small solve."""
    worker = _idle_or_new(_max_threads())
    worker.budget = budget
    worker.start()
    yield worker
    if worker.is_ready:
        worker.budget = Budget()
        worker.call("clear")
        _idle.append(worker)


def _idle_or_new(threads: int) -> Worker:
    with suppress(IndexError):
        worker = _idle.pop()
        # A forked process inherits the list, but must not share the pipes.
        if worker.owner == os.getpid() and worker.threads == threads:
            return worker
    return Worker(threads)


def _max_threads() -> int:
    """Return BLAS's limit, which `threads` and a sweep set, or Rayon's if that is lower."""
    counts = [library["num_threads"] for library in blas_libraries().info()]
    threads = max(counts, default=os.cpu_count() or 1)
    rayon = os.environ.get("RAYON_NUM_THREADS", "")
    if rayon.isdecimal() and int(rayon) > 0:
        return min(threads, int(rayon))
    return threads


def plain_rows(matrix: Matrix) -> tuple[Any, Any, Any]:
    """Return a CSR matrix as the host takes it."""
    return matrix.indptr, matrix.indices, matrix.data
