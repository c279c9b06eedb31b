"""Keep objects on Dask workers: shards of the subproblems, which are rebuilt when their worker is lost."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pyomo_benders.backends.clock import Clock, Stop
from pyomo_benders.errors import SolverError
from pyomo_benders.executor import Team

# How often to look at the clock while waiting, in seconds, and how often one call may lose its worker.
_POLL, _MOST_LOSSES = 0.1, 5
INSTALL_DASK = "Run `pip install 'dask[distributed]'`."
# Makes a member of a team, in the process where it is to live.
Maker = Callable[[Clock], Any]


@dataclass
class Shard:
    """What a worker holds of one shard. `kept` is for whatever is built on the `content` and stays warm."""

    content: Any
    kept: dict[str, Any] = field(default_factory=dict)
    # It has no limit: the caller interrupts it.
    clock: Clock = field(default_factory=Clock)
    # A worker with several threads must not begin a call while an abandoned one is still ending.
    lock: threading.Lock = field(default_factory=threading.Lock)
    # The number of the call in progress, and of the last that was abandoned.
    call: int = 0
    abandoned: int = 0


def held(worker: Any) -> dict[str, Any]:
    """On a worker: all that solves keep there, each under a key of its own."""
    return worker.__dict__.setdefault("pyomo_benders_shards", {})


def _serve(key: str, call: int, build: Callable[[], Any] | None, work: Callable[..., Any], *arguments: Any) -> Any:
    """On a worker: its address and the result, or None if it lacks the shard and was not told how to build it."""
    from distributed import get_worker

    shards = held(get_worker())
    if key not in shards:
        if build is None:
            return None
        shards[key] = Shard(build())
    shard = shards[key]
    with shard.lock:
        shard.call = call
        shard.clock.interrupted = False
        if call <= shard.abandoned:
            return None
        try:
            return get_worker().address, work(shard, *arguments)
        except Stop:
            if call <= shard.abandoned:
                return None
            raise


def _changed(shard: Shard, change: Callable[..., tuple[Any, Any]], *arguments: Any) -> Any:
    shard.content, result = change(shard.content, *arguments)
    return result


def _rebuilt(build: Callable[[], Any], change: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return change(build(), *arguments)[0]


def _abandon(keys: Sequence[str], call: int, dask_worker: Any) -> None:
    for shard in filter(None, map(held(dask_worker).get, keys)):
        shard.abandoned = call
        if shard.call <= call:
            shard.clock.interrupted = True


def _release(keys: Sequence[str], dask_worker: Any) -> None:
    for key in keys:
        held(dask_worker).pop(key, None)


class Workers:
    """Shard k is built by `builders[k]`, which travels once, and again only after a loss."""

    def __init__(self, client: Any, builders: Sequence[Callable[[], Any]]) -> None:
        self._client, self._builders = client, builders
        self._keys = [uuid.uuid4().hex for _ in builders]
        addresses = sorted(worker_threads(client))
        self._homes = [addresses[k % len(addresses)] for k in range(len(builders))]
        self._sent = [False] * len(builders)
        self._calls = 0

    def call(self, work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], clock: Clock) -> list[Any]:
        """`work(shard, *arguments[k])` for each shard k, side by side. If this ends early, so do they."""
        self._calls += 1
        futures = [self._submit(k, work, own) for k, own in enumerate(arguments)]
        try:
            return self._gather(futures, work, arguments, clock)
        except BaseException:
            with suppress(Exception):  # a cluster that is gone does no work
                self._client.cancel(futures)
                self._client.run(_abandon, self._keys, self._calls, on_error="ignore")
            raise

    def change(self, change: Callable[..., tuple[Any, Any]], *arguments: Any) -> list[Any]:
        """Replace each shard's content by the first of `change(content, *arguments)`, and return the second."""
        results = self.call(_changed, [(change, *arguments)] * len(self._keys), Clock())
        self._builders = [partial(_rebuilt, build, change, arguments) for build in self._builders]
        return results

    def _gather(
        self, futures: list[Any], work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], clock: Clock
    ) -> list[Any]:
        from distributed import KilledWorker

        results = []
        for k, future in enumerate(futures):
            for _ in range(_MOST_LOSSES):
                with suppress(KilledWorker):
                    reply = self._wait(future, clock)
                    if reply is not None:
                        self._homes[k], self._sent[k] = reply[0], True
                        results.append(reply[1])
                        break
                self._sent[k] = False
                future = futures[k] = self._submit(k, work, arguments[k])
            else:
                raise SolverError(
                    f"The same subproblems lost their worker {_MOST_LOSSES} times. Look in the workers' logs: "
                    "they may need more memory, or the cluster more workers."
                )
        return results

    def _submit(self, k: int, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        build = None if self._sent[k] else self._builders[k]
        place = {"workers": [self._homes[k]], "allow_other_workers": True}
        return self._client.submit(_serve, self._keys[k], self._calls, build, work, *arguments, pure=False, **place)

    def _wait(self, future: Any, clock: Clock) -> Any:
        while not future.done():
            clock.check()
            with suppress(TimeoutError):
                future.exception(timeout=_POLL)  # distributed.wait works only for the default client
        return future.result()

    def close(self) -> None:
        release(self._client, self._keys)


def _ask_member(shard: Shard, method: str, *arguments: Any) -> Any:
    if "member" not in shard.kept:
        shard.kept["member"] = shard.content(shard.clock)
    return getattr(shard.kept["member"], method)(*arguments)


class RebuiltTeam(Team):
    """Members on a cluster. One whose worker is lost is made anew on another, without what it had learnt."""

    def __init__(self, names: Sequence[str], makers: Sequence[Maker], clock: Clock, client: Any) -> None:
        self.names, self._clock = names, clock
        self._workers = Workers(client, [partial(itself, maker) for maker in makers])

    def ask_each(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._workers.call(_ask_member, [(method, *own) for own in arguments], self._clock)

    def close(self) -> None:
        self._workers.close()


def itself(content: Any) -> Any:
    """Builds a shard that is sent as it is."""
    return content


def release(client: Any, keys: Sequence[str]) -> None:
    """Drop what the workers of a cluster hold under these keys."""
    with suppress(Exception):  # a cluster that is gone holds nothing
        client.run(_release, keys, on_error="ignore")


def worker_threads(client: Any) -> dict[str, int]:
    """The threads of each worker, by its address."""
    if getattr(client, "status", "running") != "running":
        raise SolverError("The Dask client is closed. Open a new one, or solve without `client`.")
    threads = client.nthreads()
    if not threads:
        raise SolverError("The Dask client has no workers. Start some, and wait with client.wait_for_workers(1).")
    return threads
