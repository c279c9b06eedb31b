"""The one way in which the package runs work on threads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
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
