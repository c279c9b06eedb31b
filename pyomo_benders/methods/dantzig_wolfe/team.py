"""One object for each block, and a way to ask all of them the same thing at once."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from pyomo_benders.backends.clock import Clock
from pyomo_benders.executor import Executor

# Makes a member, in the process where it is to live.
Maker = Callable[[Clock], Any]


class Team(ABC):
    names: Sequence[str]

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method of every member with the same arguments."""
        return self.ask_each(method, [arguments] * len(self.names))

    @abstractmethod
    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every member with its own arguments."""

    @abstractmethod
    def close(self) -> None: ...


class LocalTeam(Team):
    """Members in this process. Those of their methods that call a solver run on threads."""

    _THREADED = ("first", "price", "begin", "generate", "refute")

    def __init__(self, names: Sequence[str], makers: Sequence[Maker], clock: Clock, threads: int = 1) -> None:
        self.names, self._members = names, [make(clock) for make in makers]
        self._executor = Executor(min(threads, len(names)))

    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        def ask(member: Any, own: tuple[Any, ...]) -> Any:
            return getattr(member, method)(*own)

        run = self._executor.map if method in self._THREADED else map
        return list(run(ask, self._members, arguments))

    def close(self) -> None:
        self._executor.close()
