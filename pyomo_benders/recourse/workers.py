"""Keep objects on Dask workers: shards of the subproblems, which are rebuilt when their worker is lost."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pyomo_benders.backends.clock import Clock
from pyomo_benders.errors import SolverError
from pyomo_benders.problem.two_stage import Subproblems

# How often to look at the clock while waiting, in seconds, and how often one call may lose its worker.
_POLL, _MOST_LOSSES = 0.1, 5
INSTALL_DASK = "Run `pip install 'dask[distributed]'`."


@dataclass
class Shard:
    """What a worker holds of one shard. `kept` is for whatever is built on the subproblems and stays warm."""

    subproblems: Subproblems
    kept: dict[str, Any] = field(default_factory=dict)


def held(worker: Any) -> dict[str, Any]:
    """On a worker: all that solves keep there, each under a key of its own."""
    return worker.__dict__.setdefault("pyomo_benders_shards", {})


def _serve(key: str, build: Callable[[], Subproblems] | None, work: Callable[..., Any], *arguments: Any) -> Any:
    """On a worker: its address and the result, or None if it lacks the shard and was not told how to build it."""
    from distributed import get_worker

    shards = held(get_worker())
    if key not in shards:
        if build is None:
            return None
        shards[key] = Shard(build())
    return get_worker().address, work(shards[key], *arguments)


def _release(keys: Sequence[str], dask_worker: Any) -> None:
    for key in keys:
        held(dask_worker).pop(key, None)


class Workers:
    """Shard k is built by `builders[k]`, which travels once, and again only after a loss."""

    def __init__(self, client: Any, builders: Sequence[Callable[[], Subproblems]]) -> None:
        self._client, self._builders = client, builders
        self._keys = [uuid.uuid4().hex for _ in builders]
        addresses = sorted(worker_threads(client))
        self._homes = [addresses[k % len(addresses)] for k in range(len(builders))]
        self._sent = [False] * len(builders)

    def call(self, work: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], clock: Clock) -> list[Any]:
        """`work(shard, *arguments[k])` for each shard k, side by side."""
        from distributed import KilledWorker

        futures = [self._submit(k, work, own) for k, own in enumerate(arguments)]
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
                future = self._submit(k, work, arguments[k])
            else:
                raise SolverError(
                    f"The same subproblems lost their worker {_MOST_LOSSES} times. Look in the workers' logs: "
                    "they may need more memory, or the cluster more workers."
                )
        return results

    def _submit(self, k: int, work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        build = None if self._sent[k] else self._builders[k]
        place = {"workers": [self._homes[k]], "allow_other_workers": True}
        return self._client.submit(_serve, self._keys[k], build, work, *arguments, pure=False, **place)

    def _wait(self, future: Any, clock: Clock) -> Any:
        while not future.done():
            clock.check()
            with suppress(TimeoutError):
                future.exception(timeout=_POLL)  # distributed.wait works only for the default client
        return future.result()

    def close(self) -> None:
        release(self._client, self._keys)


def release(client: Any, keys: Sequence[str]) -> None:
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
