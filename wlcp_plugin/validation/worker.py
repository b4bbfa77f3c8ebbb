"""Run a function in another process, which can be killed when its time is up.

Forking is unsafe beside the solvers' threads, and `multiprocessing` would run the user's script
again. So the worker is a plain interpreter. It is kept for the next call, as imports are slow.
"""

import atexit
import io
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from queue import Empty, SimpleQueue
from threading import TIMEOUT_MAX, Thread
from time import perf_counter
from types import FunctionType
from typing import IO, Any, NamedTuple

import cloudpickle
import psutil

# Starting the interpreter, importing a solver and compiling it are not part of its time.
_SECONDS_TO_PREPARE = 120.0
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Reply(NamedTuple):
    status: str
    """`returned`, `time_limit`, `error`, `not applicable` or `not installed`."""
    value: Any
    """What the function returned, or else why it did not."""
    time: float | None = None


def run(function: Callable[[], Any], prepare: Callable[[], Any] | None, seconds: float) -> Reply:
    try:
        job = _pickled((function, prepare))
    except Exception as error:
        return Reply("error", f"It cannot be sent to another process: {error}")
    worker = _take_worker()
    try:
        reply = worker.run(job, seconds)
    except BaseException:
        worker.kill()
        raise
    _idle.append(worker)
    return reply


def reply_to(error: BaseException) -> Reply:
    if isinstance(error, NotImplementedError):
        return Reply("not applicable", str(error))
    if isinstance(error, ImportError):
        return Reply("not installed", str(error))
    kind = "" if type(error) is RuntimeError else f"{type(error).__name__}: "
    return Reply("error", f"{kind}{error}")


class _Worker:
    def __init__(self) -> None:
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.owner = os.getpid()
        self._replies = _listen(self.process.stdout, lambda: None)

    def run(self, job: bytes, seconds: float) -> Reply:
        # A worker that has died says so through its replies.
        with suppress(OSError):
            _send(self.process.stdin, (sys.path, os.getcwd(), dict(os.environ), job))
        reply = self._wait(_SECONDS_TO_PREPARE)
        return self._wait(seconds) if reply.status == "ready" else reply

    def _wait(self, seconds: float) -> Reply:
        try:
            reply = self._replies.get(timeout=min(seconds, TIMEOUT_MAX))
        except Empty:
            self.kill()
            return Reply("time_limit", f"Stopped after {seconds:g} s.", seconds)
        if reply is None:
            self.kill()
            return Reply("error", f"Its process died, with exit code {self.process.returncode}.")
        return reply

    def kill(self) -> None:
        if self.process.poll() is None:
            _kill_children(self.process.pid)
            self.process.kill()
            self.process.wait()
        with suppress(OSError):
            self.process.stdin.close()


_idle: list[_Worker] = []


def _take_worker() -> _Worker:
    with suppress(IndexError):
        while worker := _idle.pop():
            # A forked process inherits the list, but not the threads that listen to the workers.
            if worker.owner == os.getpid():
                if worker.process.poll() is None:
                    return worker
                worker.kill()
    return _Worker()


@atexit.register
def _kill_idle_workers() -> None:
    for worker in _idle:
        if worker.owner == os.getpid():
            worker.kill()


def serve() -> None:
    """The worker's main loop."""
    replies, requests = os.fdopen(os.dup(1), "wb"), os.fdopen(os.dup(0), "rb")
    # Whatever a solver prints or reads must not get into the pipes.
    for stream in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), stream)
    for path, folder, environment, job in iter(_listen(requests, _quit).get, None):
        try:
            sys.path[:] = path
            os.chdir(folder)
            os.environ.update(environment)
            function, prepare = pickle.loads(job)
            if prepare is not None:
                prepare()
            _send(replies, Reply("ready", None))
            started = perf_counter()
            _send(replies, Reply("returned", function(), perf_counter() - started))
        except (Exception, SystemExit) as error:
            _send(replies, reply_to(error))


def _quit() -> None:
    """The caller has gone, so nobody else would stop a solver that never ends."""
    _kill_children(os.getpid())
    os._exit(0)


def _kill_children(pid: int) -> None:
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _listen(stream: Any, at_end: Callable[[], None]) -> SimpleQueue[Any]:
    """A queue of the stream's messages, followed by None."""
    messages: SimpleQueue[Any] = SimpleQueue()

    def read() -> None:
        with stream, suppress(Exception):
            while True:
                messages.put(pickle.load(stream))
        at_end()
        messages.put(None)

    Thread(target=read, daemon=True).start()
    return messages


def _pickled(job: Any) -> bytes:
    """Code from loose files goes by value: importing a script could fail, or run it again."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, FunctionType | type) and _is_loose(item.__module__):
                module = sys.modules[item.__module__]
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            return super().reducer_override(item)

    with ExitStack() as registered, io.BytesIO() as buffer:
        Pickler(buffer).dump(job)
        return buffer.getvalue()


def _is_loose(module: str) -> bool:
    if module not in sys.modules or module in cloudpickle.list_registry_pickle_by_value():
        return False
    top = module.partition(".")[0]
    source = os.path.basename(getattr(sys.modules.get(top), "__file__", None) or "")
    is_python = str(getattr(sys.modules[module], "__file__", "")).endswith(".py")
    return is_python and top not in sys.stdlib_module_names and not source.startswith("__init__.")
