"""The event loop of a rank. Map, the shuffle and the collectives are coroutines that it runs side by side.

A coroutine is a generator that never blocks: it yields a `Wait` instead. MPI offers no descriptor to wait on, so a
coroutine that waits for another rank polls, at the intervals of a `Backoff`.

>>> def count_down(name, count):
...     for remaining in range(count, 0, -1):
...         print(name, remaining)
...         yield READY
...     return f"{name} is done"
>>> run_event_loop(count_down("map", 1), count_down("shuffle", 2), check=lambda: None)
map 1
shuffle 2
shuffle 1
'map is done'
"""

import os
import time
from collections.abc import Callable, Generator, Sequence
from math import inf
from typing import Any, NamedTuple, TypeAlias, TypeVar

from cdcmr.utils.channel import Readable, wait_readable

T = TypeVar("T")

EAGER_POLLS = 20  # before the first sleep
POLL_INTERVAL_SECONDS = 0.05  # between two polls for an abort
MAX_POLL_SECONDS = 0.02  # between two polls for a message
BACKOFF_FRACTION = 1 / 12  # of the time waited so far, by which a poll may be late


class Wait(NamedTuple):
    """Resume the coroutine after `seconds`, or as soon as one of `files` is readable or `condition` holds."""

    seconds: float
    files: Sequence[Readable] = ()
    condition: Callable[[], object] = lambda: False  # which only another coroutine can make true


READY = Wait(0.0)
Coroutine: TypeAlias = Generator[Wait, None, T]


def run_event_loop(main: Coroutine[T], *others: Coroutine[None], check: Callable[[], None]) -> T:
    """Run the coroutines to their ends, and return the result of `main`. `check` raises to cancel them."""
    suspended: dict[Coroutine[Any], tuple[float, Wait]] = dict.fromkeys((main, *others), (0.0, READY))
    results: dict[Coroutine[Any], Any] = {}
    readable: list[Readable] = []
    try:
        while True:
            for coroutine, (resume_time, wait) in list(suspended.items()):
                if resume_time <= time.monotonic() or wait.condition() or any(file in wait.files for file in readable):
                    try:
                        wait = next(coroutine)
                        suspended[coroutine] = time.monotonic() + wait.seconds, wait
                    except StopIteration as stop:
                        results[coroutine] = stop.value
                        del suspended[coroutine]
            if not suspended:
                result: T = results[main]
                return result
            check()
            wake_time = min(0.0 if wait.condition() else resume_time for resume_time, wait in suspended.values())
            files = [file for _, wait in suspended.values() for file in wait.files]
            readable = _select(files, min(wake_time - time.monotonic(), POLL_INTERVAL_SECONDS))
    finally:
        for coroutine in suspended:
            coroutine.close()


def _select(files: list[Readable], seconds: float) -> list[Readable]:
    """Return the readable `files`, after waiting at most `seconds` for one."""
    if files:
        return wait_readable(files, max(seconds, 0))
    if seconds > 0:
        time.sleep(seconds)  # unlike `poll`, it can wait for less than a millisecond
    return []


class Backoff:
    """Yields the core for the first polls, and then waits for a fraction of the time since the last `reset`."""

    def __init__(self, max_seconds: float) -> None:
        """Bound each wait by `max_seconds`."""
        self._max_seconds = max_seconds
        self.reset()

    def reset(self) -> None:
        self._poll_count, self._reset_time = 0, time.monotonic()

    def get_next_wait(self) -> Wait:
        self._poll_count += 1
        if self._poll_count <= EAGER_POLLS:
            os.sched_yield()
            return READY
        return Wait(min(self._max_seconds, BACKOFF_FRACTION * (time.monotonic() - self._reset_time)))

    def pause(self) -> None:
        """Block for the next wait."""
        _select([], self.get_next_wait().seconds)


def wait_for(condition: Callable[[], object]) -> Coroutine[None]:
    """Wait until another coroutine of this rank has made `condition` true."""
    while not condition():
        yield Wait(inf, condition=condition)


def poll_until(predicate: Callable[[], object], seconds: float = inf) -> Coroutine[bool]:
    """Poll until `predicate` is true. Return False if `seconds` elapse first."""
    backoff, deadline = Backoff(MAX_POLL_SECONDS), time.monotonic() + seconds
    while not predicate():
        if time.monotonic() > deadline:
            return False
        yield backoff.get_next_wait()
    return True
