"""The one way in which the package runs work on threads, and the contract that its clusters share with them."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class Executor:
    """Maps a function over lists on `threads` threads. With one thread, the work is done in the caller's own."""

    def __init__(self, threads: int) -> None:
        self.threads = max(1, threads)
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def map(self, work: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """The results in the order of the arguments. The first exception in that order is raised."""
        calls = list(zip(*arguments, strict=False))
        if self._pool is None or len(calls) == 1:
            return [work(*own) for own in calls]
        return list(self._pool.map(lambda own: work(*own), calls))

    def close(self) -> None:
        """Wait for the calls that have begun, and drop the others."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)


class Team(ABC):
    """Objects that keep their state where they live, in this process or on a cluster, and are asked side by side."""

    # One for each member, for messages.
    names: Sequence[str]

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every member with the same arguments."""
        return self.ask_each(method, [arguments] * len(self.names))

    @abstractmethod
    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every member with its own arguments."""

    @abstractmethod
    def close(self) -> None:
        """Let go of the members, and of their threads."""


class LocalTeam(Team):
    """Members in this process. Only their `threaded` methods, which should be those that call a solver, use threads."""

    def __init__(self, names: Sequence[str], members: Sequence[Any], threads: int, threaded: Container[str]) -> None:
        self.names, self._members, self._threaded = names, members, threaded
        self._executor = Executor(min(threads, len(names)))

    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        run = self._executor.map if method in self._threaded else map
        return list(run(lambda member, own: getattr(member, method)(*own), self._members, arguments))

    def close(self) -> None:
        self._executor.close()


@contextmanager
def every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Inside, a background thread calls `action` at this interval."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
