"""A policy's cuts in a file: NumPy arrays and JSON, with no pickle."""

from __future__ import annotations

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_benders.atomic import PathLike, check_writable, replacing
from pyomo_benders.errors import CheckpointError, FormatError
from pyomo_benders.multistage.graph import FIELDS, Graph
from pyomo_benders.multistage.pool import Pools, each_pool
from pyomo_benders.problem.program import Array

_KIND, _VERSION = "pyomo-benders policy", 1


class Checkpoint:
    """`graph` is in the model's units, and so are the slopes in the file. `units` has those of each future's state."""

    def __init__(self, path: PathLike, graph: Graph, units: Sequence[Array]) -> None:
        try:
            check_writable(path)
        except FormatError as error:
            raise CheckpointError(str(error)) from None
        self._path, self._fingerprint, self._initial = path, _fingerprint(graph), graph.initial.tolist()
        self._factors = [np.append([1.0, 1.0], own) for own in units for _ in range(2)]

    def save(self, pools: Sequence[Pools], history: list[dict[str, Any]]) -> None:
        cuts = [pool.numbers / factors for pool, factors in zip(each_pool(pools), self._factors, strict=True)]
        header = {"kind": _KIND, "version": _VERSION, "fingerprint": self._fingerprint, "history": history}
        header["initial"] = self._initial
        try:
            with replacing(self._path) as stream:
                np.savez(
                    stream,
                    header=np.frombuffer(json.dumps(header).encode(), np.uint8),
                    counts=np.array([len(own) for own in cuts]),
                    cuts=np.concatenate([own.ravel() for own in cuts]),
                )
        except OSError as error:
            raise CheckpointError(f"Cannot write the checkpoint {self._path}: {error.strerror or error}.") from None

    def restore(self, pools: Sequence[Pools]) -> list[dict[str, Any]]:
        """Add the file's cuts to the pools, and return its history. A file that does not exist has neither.

        The bounds in the history hold only for the initial state that they were found for.
        """
        if not os.path.exists(self._path):
            return []
        remedy = "Delete it, or name another file."
        try:
            with np.load(self._path, allow_pickle=False) as file:
                header = json.loads(file["header"].tobytes())
                if header["kind"] != _KIND:
                    raise KeyError
                counts, numbers = file["counts"], file["cuts"]
            if header["version"] != _VERSION:
                problem = "was written by a later version. Upgrade pyomo-benders, or name another file."
            elif header["fingerprint"] != self._fingerprint:
                problem = f"is of another model, or of other outcomes, probabilities, discount or risk. {remedy}"
            else:
                parts = np.split(numbers, np.cumsum(counts * [len(own) for own in self._factors])[:-1])
                for pool, own, factors in zip(each_pool(pools), parts, self._factors, strict=True):
                    pool.extend(own.reshape(-1, len(factors)) * factors)
                return list(header["history"]) if header["initial"] == self._initial else []
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            NotImplementedError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            problem = f"is damaged, or holds no policy. {remedy}"
        raise CheckpointError(f"The checkpoint {self._path} {problem}")


def _fingerprint(graph: Graph) -> str:
    """Of all that the cuts depend on, which the initial state is not."""
    arrays: list[Any] = [[graph.risk.weight, graph.risk.alpha]]
    for future in graph.futures:
        arrays += [future.stages, future.probability]
    for stage in graph.stages:
        own = stage.program
        arrays += [own.matrix.indices, own.matrix.indptr, own.integer, stage.offsets, *map(stage.numbers, FIELDS)]
        arrays += [[future, weight, *columns] for future, columns, weight in stage.exits]
    digest = hashlib.sha256()
    for numbers in arrays:
        digest.update((np.append(numbers, np.size(numbers)).astype("<f8") + 0.0).tobytes())
    return digest.hexdigest()
