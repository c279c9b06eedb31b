"""Why a solve ends, and the clock that every layer asks whether to go on."""

from __future__ import annotations

import enum
import math
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager


class Status(enum.Enum):
    """Why a solve has ended."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TIME_LIMIT = "time limit"
    ITERATION_LIMIT = "iteration limit"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"


class Stop(Exception):
    """Unwinds the search from wherever its end is found."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


class Clock:
    """The time limit, Ctrl-C, the account of where the time went, and the count of the work done.

    Work is counted from sizes and pivots, in units of about a second. The search steers by it and not by the time, so
    that it takes the same path on any machine.
    """

    def __init__(self, limit: float | None = None) -> None:
        self._start = self._switched = time.perf_counter()
        self._limit = math.inf if limit is None else limit
        self.activity = "other"
        self._interruption = [False]  # shared with the clocks made by `within`
        self._work, self._counting = [0], threading.Lock()  # in nanoseconds, whose sum is the same in any order
        self.spent: dict[str, float] = defaultdict(float)

    @property
    def interrupted(self) -> bool:
        return self._interruption[0]

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self._interruption[0] = value

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def work(self) -> float:
        return 1e-9 * self._work[0]

    def count(self, work: float) -> None:
        """Add to the work done. Any thread may."""
        with self._counting:
            self._work[0] += int(1e9 * work)

    @property
    def remaining(self) -> float:
        return 0.0 if self.interrupted else max(0.0, self._limit - self.elapsed)

    def within(self, seconds: float) -> Clock:
        """A clock that ends with this one, or after so many seconds."""
        if seconds == math.inf:
            return self
        shorter = Clock(min(seconds, self.remaining))
        shorter._interruption, shorter._work, shorter._counting = self._interruption, self._work, self._counting
        return shorter

    def check(self) -> None:
        if self.remaining <= 0:
            raise Stop(Status.INTERRUPTED if self.interrupted else Status.TIME_LIMIT)

    @contextmanager
    def charge(self, activity: str) -> Iterator[None]:
        """Book the time inside to an activity, less what an inner `charge` books. For one thread only."""
        outer = self._switch(activity)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, activity: str) -> str:
        now, previous = time.perf_counter(), self.activity
        self.spent[previous] += now - self._switched
        self._switched, self.activity = now, activity
        return previous

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn Ctrl-C into a request to stop. A second one raises KeyboardInterrupt as usual."""
        usual = signal.default_int_handler
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) != usual:
            yield
            return

        def request_stop(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, request_stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
