"""Time one solver on one problem, in a fresh process so that its peak memory is its own."""

import multiprocessing
import statistics
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter

import psutil
from solvers import SOLVERS, Answer, Call, Subject


@dataclass(frozen=True)
class Budget:
    timeout: float
    """Seconds after which a solver counts as unfinished."""
    repeat_for: float
    """A quick solve is repeated for this many seconds, and the median time counts."""


def timed(call: Call, repeat_for: float) -> Answer:
    times: list[float] = []
    while not times or (sum(times) < repeat_for and len(times) < 2000):
        started = perf_counter()
        answer = call()
        if answer.seconds is not None:
            return answer
        times.append(perf_counter() - started)
    return replace(answer, seconds=statistics.median(times))


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would count the parent's memory too.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(solver: str, build: Callable[[], Subject], budget: Budget) -> Answer | str:
    """The solver's answer with its time and peak memory, or why there is none."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(solver, build, budget, sender))
    worker.start()
    sender.close()
    try:
        receiver.recv()
        if receiver.poll(budget.timeout + budget.repeat_for):
            return receiver.recv()
        return f"unfinished after {budget.timeout:g} s"
    except EOFError:
        return "crashed"
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(worker.pid).children():
                child.kill()
        worker.kill()
        worker.join()
        receiver.close()


def _work(solver: str, build: Callable[[], Subject], budget: Budget, sender: Connection) -> None:
    call = SOLVERS[solver](build())
    sender.send("prepared")
    answer = timed(call, budget.repeat_for)
    sender.send(replace(answer, peak_bytes=answer.peak_bytes or peak_bytes()))
