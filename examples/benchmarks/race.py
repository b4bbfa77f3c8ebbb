"""Time our solver and the fastest peer that gets the answer right, in alternating runs."""

import gc
import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

COLUMNS = ("Problem", "Our time", "Our error", "Fastest peer", "Its time", "Its error", "Ratio")

OUR_ACCURACY = 1e-6
# Peers keep their default tolerances, at which a right answer can be this far off.
PEER_ACCURACY = 1e-2
# A shorter first run may have gone mostly on loading code, so it is repeated, for this long.
_WARM_SECONDS = 1.5
_TRIAL_SECONDS = 0.03
# A race has at least three rounds, and more for as long as it has lasted less than this.
_RACE_SECONDS = 1.0
_LEAST_ROUNDS = 3
# A collection takes longer than a small solve and empties the caches, so only long runs get one.
_COLLECTING_SECONDS = 0.05


class Stopwatch:
    """Times each `with` block as a lap."""

    def __init__(self) -> None:
        self.laps: list[float] = []

    def __enter__(self) -> None:
        self._started = perf_counter()

    def __exit__(self, *_: object) -> None:
        self.laps.append(perf_counter() - self._started)


Run = Callable[[Stopwatch], float]
"""Prepares its input, solves on the stopwatch, and returns the error by an independent check.

The error is infinite if there is no answer.
"""


@dataclass(frozen=True)
class Race:
    title: str
    ours: Run
    peers: Mapping[str, Run] = field(default_factory=dict)


class Timing(NamedTuple):
    seconds: float
    """The median lap."""
    error: float


def timed(call: Callable[[], Any], error: Callable[[Any], float]) -> Run:
    """Make a run of a call that needs no preparation, and the check of what it returns."""

    def run(watch: Stopwatch) -> float:
        with watch:
            answer = call()
        return error(answer)

    return run


def once(run: Run) -> Timing:
    watch = Stopwatch()
    error = run(watch)
    return Timing(statistics.median(watch.laps), math.inf if math.isnan(error) else error)


def fastest(peers: Mapping[str, Run]) -> str | None:
    """Return the name of the fastest peer that is right, if any is."""
    seconds = {}
    for name, run in peers.items():
        trial = once(run)
        if trial.error > PEER_ACCURACY:
            continue
        is_rival = len(peers) > 1 and trial.seconds < _WARM_SECONDS
        seconds[name] = _least_seconds(run) if is_rival else trial.seconds
    return min(seconds, key=seconds.__getitem__, default=None)


def _least_seconds(run: Run) -> float:
    end = perf_counter() + _TRIAL_SECONDS
    least = once(run).seconds
    while perf_counter() < end:
        least = min(least, once(run).seconds)
    return least


def over_a_set(title: str, races: list[Race], trials: list[Race] | None = None) -> Race:
    """Join the races in which a peer is right, each with its fastest peer, as the laps of one.

    The peers are chosen in the `trials`, which may be the same races with less time.
    """
    names_of_fastest = [fastest(trial.peers) for trial in trials or races]
    winners = list(zip(races, names_of_fastest, strict=True))
    kept = [(race, name) for race, name in winners if name is not None]
    if not kept:
        return Race(f"{title}: the median of {len(races)}", _joined([race.ours for race in races]))
    names = " or ".join(sorted({name.split(",")[0] for _, name in kept}))
    theirs = _joined([race.peers[name] for race, name in kept])
    ours = _joined([race.ours for race, _ in kept])
    return Race(f"{title}: the median of {len(kept)}", ours, {names: theirs})


def _joined(runs: list[Run]) -> Run:
    return lambda watch: np.max([run(watch) for run in runs])


class Referee:
    """Runs races, and remembers whether any answer of ours failed its check."""

    def __init__(self, is_quick: bool) -> None:
        self._seconds = 0.0 if is_quick else _RACE_SECONDS
        self.saw_a_failure = False

    def row(self, race: Race) -> tuple[str, ...]:
        """Return the cells under `COLUMNS`. The ratio is the median of ours over the peer's."""
        first = once(race.ours)
        peer = fastest(race.peers)
        runs = [race.ours] if peer is None else [race.ours, race.peers[peer]]
        rounds = self._alternate(runs, collects=first.seconds > _COLLECTING_SECONDS)
        seconds = np.median(rounds[..., 0], axis=0)
        errors = rounds[..., 1].max(axis=0)
        our_error = max(first.error, errors[0])
        ours = race.title, _duration(seconds[0]), _error(our_error)
        if our_error > OUR_ACCURACY:
            self.saw_a_failure = True
            return *ours, "**Our answer fails its check**", "", "", ""
        if peer is None:
            return *ours, "None is right" if race.peers else "None", "", "", ""
        ratio = np.median(rounds[:, 0, 0] / rounds[:, 1, 0])
        return *ours, peer, _duration(seconds[1]), _error(errors[1]), _two_digits(ratio)

    def _alternate(self, runs: list[Run], collects: bool) -> np.ndarray:
        """Return the timings, by round and by run."""
        rounds = []
        end = perf_counter() + self._seconds
        while len(rounds) < _LEAST_ROUNDS or perf_counter() < end:
            timings = []
            for run in runs:
                if collects:
                    gc.collect()
                timings.append(once(run))
            rounds.append(timings)
        return np.array(rounds)


def _two_digits(number: float) -> str:
    return np.format_float_positional(number, 2, fractional=False, trim="-")


def _duration(seconds: float) -> str:
    return f"{_two_digits(seconds)} s" if seconds >= 0.1 else f"{_two_digits(1e3 * seconds)} ms"


def _error(error: float) -> str:
    return f"{error:.0e}".replace("e-0", "e-") if error else "0"
