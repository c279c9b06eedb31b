"""Members that live on the workers of a Dask cluster.

Unlike the shards of `oracles.workers`, they hold state that cannot move or be rebuilt, so they are called in place
and not through tasks.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import uuid
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import SolverError
from pyomo_benders.executor import Team
from pyomo_benders.oracles.workers import INSTALL_DASK, Maker, held, release, worker_threads

# While an answer is awaited, the list of workers and Ctrl-C are looked at this often, in seconds.
_LOOK = 0.25


def check_client(client: Any) -> Any:
    try:
        import distributed
    except ImportError:
        raise ValueError(f"it needs Dask. {INSTALL_DASK}") from None
    if not isinstance(client, distributed.Client):
        raise ValueError("it must be a distributed.Client.")
    return client


class ClusterTeam(Team):
    """`places` gives members their workers, by name or address. The others are dealt out in turn."""

    def __init__(
        self, names: Sequence[str], makers: Sequence[Maker], clock: Clock, client: Any, places: Mapping[int, Any]
    ) -> None:
        self.names, self._clock, self._client, self._key = names, clock, client, uuid.uuid4().hex
        self._seats = self._seated(places)
        try:
            self._exchange(_open, lambda seats: ([makers[k] for k in seats], clock.remaining))
        except BaseException:
            self.close()
            raise

    def _seated(self, places: Mapping[int, Any]) -> dict[str, list[int]]:
        worker_threads(self._client)  # refuses a client that is closed or has no workers
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        addresses = {about["name"]: address for address, about in workers.items()} | {key: key for key in workers}
        taken = {addresses.get(place) for place in places.values()}
        turns = cycle(sorted(workers.keys() - taken or workers))
        seats: dict[str, list[int]] = {}
        for k, name in enumerate(self.names):
            if k in places and places[k] not in addresses:
                known = ", ".join(repr(about["name"]) for about in workers.values())
                raise ValueError(f"The cluster has no worker {places[k]!r} for {name}. Its workers are {known}.")
            seats.setdefault(addresses[places[k]] if k in places else next(turns), []).append(k)
        return seats

    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        replies = self._exchange(_answer, lambda seats: (method, [arguments[k] for k in seats]))
        ordered: dict[int, Any] = {}
        for address, seats in self._seats.items():
            ordered.update(zip(seats, replies[address], strict=True))
        return [ordered[k] for k in range(len(self.names))]

    def close(self) -> None:
        with suppress(OSError, RuntimeError):  # members that cannot be reached are gone with their worker
            self._interrupt()
        release(self._client, [self._key])

    def _interrupt(self) -> None:
        present = [address for address in self._client.nthreads() if address in self._seats]
        if present:
            self._client.run(_interrupt, self._key, workers=present, on_error="ignore")

    def _exchange(
        self, function: Callable[..., Coroutine[Any, Any, Any]], message: Callable[[list[int]], tuple[Any, ...]]
    ) -> dict[str, Any]:
        """Send each worker only what concerns its own members, and await them all."""

        async def call(address: str) -> Any:
            try:
                replies = await self._client.run(function, self._key, *message(self._seats[address]), workers=[address])
            except OSError as error:
                raise self._lost(address) from error
            if replies[address] is None:
                raise self._lost(address)
            return replies[address]

        async def call_all() -> list[Any]:
            return await asyncio.gather(*map(call, self._seats))

        waiting = asyncio.run_coroutine_threadsafe(call_all(), self._client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([waiting], _LOOK).done:
                for address in self._seats.keys() - self._client.nthreads().keys():
                    raise self._lost(address)
                if self._clock.interrupted:
                    self._interrupt()
            replies = waiting.result()
        finally:
            waiting.cancel()
        for reply in replies:
            if reply.error is not None:
                raise reply.error
        return {address: reply.answers for address, reply in zip(self._seats, replies, strict=True)}

    def _lost(self, address: str) -> SolverError:
        names = [self.names[k] for k in self._seats[address]]
        listed = ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")
        return SolverError(f"Lost {listed}: the Dask worker {address} is gone. Look at its log, and solve again.")


# The rest runs on the workers.


@dataclass(frozen=True)
class Reply:
    """An error travels as a value, so that it is not taken for one of the connection."""

    answers: list[Any] = field(default_factory=list)
    error: Exception | None = None


@dataclass
class _Residents:
    clock: Clock
    members: list[Any]


async def _on_thread(work: Callable[[], list[Any]]) -> Reply:
    """The worker's event loop stays free for its heartbeat."""
    try:
        return Reply(await asyncio.to_thread(work))
    except Exception as error:
        # Its causes and traceback would be sent too, and may quote a private model.
        error.__cause__ = error.__context__ = None
        return Reply(error=error.with_traceback(None))


async def _open(key: str, makers: list[Maker], seconds: float, dask_worker: Any) -> Reply:
    residents = held(dask_worker)[key] = _Residents(Clock(seconds), [])

    def make() -> list[Any]:
        residents.members = [maker(residents.clock) for maker in makers]
        return []

    return await _on_thread(make)


async def _answer(key: str, method: str, arguments: list[tuple[Any, ...]], dask_worker: Any) -> Reply | None:
    """None from a worker that has been restarted at the same address."""
    residents = held(dask_worker).get(key)
    if residents is None:
        return None
    calls = zip(residents.members, arguments, strict=True)
    return await _on_thread(lambda: [getattr(member, method)(*own) for member, own in calls])


def _interrupt(key: str, dask_worker: Any) -> None:
    if key in held(dask_worker):
        held(dask_worker)[key].clock.interrupted = True
