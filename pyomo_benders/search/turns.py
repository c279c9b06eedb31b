"""Run a second solve in turns with the first, so that neither loses its progress while the other has the processor."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from pyomo_benders.backends.clock import Clock
from pyomo_benders.search.settings import Outcome


class Turns(Clock):
    """The second solve's clock. That solve has a thread of its own, and waits whenever it looks at the clock after
    its turn has ended. Only one of the two threads runs at any time.
    """

    def __init__(self, solve: Callable[[Clock], Outcome], first: Clock) -> None:
        """The solve ends when the `first` one's clock does. It begins with its first turn."""
        super().__init__(first.remaining)
        self._interruption, self._turn_ends, self._abandoned = first._interruption, 0.0, False
        self._began, self._ended = threading.Semaphore(0), threading.Semaphore(0)
        self._thread = ThreadPoolExecutor(1)
        self._outcome = self._thread.submit(self._run, solve)
        self._outcome.add_done_callback(lambda _: self._ended.release())

    def _run(self, solve: Callable[[Clock], Outcome]) -> Outcome:
        self._began.acquire()
        return solve(self)

    @property
    def interrupted(self) -> bool:
        if time.perf_counter() > self._turn_ends and not self._abandoned:
            self._ended.release()
            self._began.acquire()
        return self._abandoned or self._interruption[0]

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self._interruption[0] = value

    def take(self, seconds: float) -> Outcome | None:
        """Let the second solve go on for about so long. Return its outcome if it has ended."""
        if not self._outcome.done():
            self._turn_ends = time.perf_counter() + seconds
            self._began.release()
            self._ended.acquire()
        return self._outcome.result() if self._outcome.done() else None

    def close(self) -> None:
        """Interrupt the second solve, and wait for its end."""
        self._abandoned = True
        self._began.release()
        self._thread.shutdown()
