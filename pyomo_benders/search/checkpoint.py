"""Save a search's cuts, incumbent and bounds, and read them back. The format is described in doc/large-runs.md."""

from __future__ import annotations

import hashlib
import logging
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders.atomic import replacing
from pyomo_benders.errors import CheckpointError
from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Aggregation, Cuts
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.two_stage import ConvexSlices, TwoStage

_FORMAT, _NEWEST_VERSION = "pyomo-benders checkpoint", 2
# Saving takes at most this share of the time.
_SHARE = 0.03


@dataclass(frozen=True)
class Saved:
    """The cuts hold for these θ, within these bounds on the master. `bound` is for the minimized problem.

    The other fields are for a solve of a model that may have changed, and no file keeps them. The `stale` cuts may
    not hold, so only their multipliers are of use. `cost_change` is by how much the subproblems' costs have risen
    since. `center` is the best point of an integer model's relaxation, and `bases` are the oracle's.
    """

    cuts: Cuts
    aggregation: Aggregation
    lower: Array
    upper: Array
    bound: float
    point: Array | None
    stale: Cuts | None = None
    cost_change: Array | None = None
    center: Array | None = None
    bases: dict[Any, Any] = field(default_factory=dict)


def fingerprint(problem: TwoStage) -> str:
    """A digest of every number of the problem, however it is stored or cut into chunks."""
    digests = [hashlib.sha256() for _ in range(12)]

    def feed(program: Program, links: sparse.csr_array, first_column: int) -> None:
        arrays = [program.cost, program.row_lower, program.row_upper, program.lower, program.upper, program.integer]
        for matrix, shift in ((program.matrix.sorted_indices(), first_column), (links.sorted_indices(), 0)):
            arrays += [np.diff(matrix.indptr), matrix.indices + float(shift), matrix.data]
        for digest, array in zip(digests, arrays, strict=True):
            digest.update((np.asarray(array, "<f8") + 0.0).tobytes())

    master, subproblems = problem.master, problem.subproblems
    feed(master, sparse.csr_array((master.rows, 0)), 0)
    for start, stop in subproblems.chunks():
        bundle = subproblems.bundle(start, stop)
        feed(bundle.program, bundle.technology, int(subproblems.column_start[start]))
    if isinstance(subproblems, ConvexSlices):
        terms = subproblems.terms
        matrix = terms.matrix.sorted_indices()
        numbers = (matrix.indptr, matrix.indices, matrix.data, terms.constant, terms.power)
        digests.append(hashlib.sha256((np.concatenate(numbers).astype("<f8") + 0.0).tobytes()))
        digests += [hashlib.sha256(str(function).encode()) for function in terms.functions]
    shape = np.concatenate([[master.rows, master.columns], subproblems.row_start, subproblems.column_start])
    return hashlib.sha256(b"".join(digest.digest() for digest in digests) + shape.astype("<i8").tobytes()).hexdigest()


class Checkpoint:
    """`saved` is what the file held at the start. A file that is refused is never written to."""

    def __init__(self, path: str | os.PathLike[str], problem: TwoStage) -> None:
        self.path, self._problem, self._fingerprint = Path(path), problem, fingerprint(problem)
        folder = Path(os.path.realpath(path)).parent
        if self.path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
            raise CheckpointError(
                f"checkpoint={str(path)!r} cannot be written. Name a file in an existing, writable folder."
            )
        self.saved = self._read() if self.path.exists() else None
        self._next, self._failed = 0.0, False

    @property
    def due(self) -> bool:
        return time.perf_counter() >= self._next

    def write(self, saved: Saved) -> None:
        start, cuts, master = time.perf_counter(), saved.cuts, self._problem.master
        # Version 1 is written wherever it can hold the cuts, so that older releases can read the file too.
        commodities = saved.aggregation.count * saved.aggregation.by_commodity
        newer: dict[str, Any] = {"commodity_groups": commodities} if commodities or JOINT_CUT in cuts.group else {}
        if saved.aggregation.pieces is not None:
            newer["pieces"] = saved.aggregation.pieces
        try:
            with replacing(self.path) as stream:
                np.savez(
                    stream,
                    format=_FORMAT,
                    version=2 if newer else 1,
                    fingerprint=self._fingerprint,
                    cut_group=cuts.group,
                    cut_constant=cuts.constant,
                    slope_data=cuts.slope.data,
                    slope_indices=cuts.slope.indices,
                    slope_indptr=cuts.slope.indptr,
                    group_sizes=np.bincount(saved.aggregation.group),
                    lower=np.maximum(saved.lower, master.lower),
                    upper=np.minimum(saved.upper, master.upper),
                    bound=saved.bound,
                    points=np.zeros((0, len(saved.lower))) if saved.point is None else saved.point[None, :],
                    **newer,
                )
        except OSError as error:
            if not self._failed:
                logging.getLogger("pyomo_benders").warning(
                    "The checkpoint %s cannot be written: %s. The solve goes on, and the file keeps what it held.",
                    self.path,
                    error.strerror or error,
                )
            self._failed = True
        self._next = start + (time.perf_counter() - start) / _SHARE

    def _refusal(self, reason: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {reason}. It is left as it is: name another file, or delete it."
        )

    def _read(self) -> Saved:
        try:
            with open(self.path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
                fields = {name: archive[name] for name in archive.files}  # reading checks each one's CRC
            if str(fields["format"]) != _FORMAT:
                raise ValueError
            version, digest = int(fields["version"]), str(fields["fingerprint"])
            saved = self._saved(fields) if 1 <= version <= _NEWEST_VERSION and digest == self._fingerprint else None
        except Exception as error:  # zip, zlib and NumPy have many ways to say so
            raise self._refusal("is damaged, or is not a checkpoint") from error
        if not 1 <= version <= _NEWEST_VERSION:
            raise self._refusal(
                f"has format version {version}, and this release reads up to {_NEWEST_VERSION}: upgrade pyomo-benders"
            )
        if saved is None:
            raise self._refusal("was written for another model, other data or other marks")
        return saved

    def _saved(self, fields: dict[str, Array]) -> Saved:
        columns, group, sizes = self._problem.master.columns, fields["cut_group"], fields["group_sizes"]
        slope = sparse.csr_array(
            (fields["slope_data"], fields["slope_indices"], fields["slope_indptr"]), (len(group), columns)
        )
        slope.check_format(full_check=True)
        lower, upper, points = fields["lower"], fields["upper"], fields["points"]
        commodities = int(fields.get("commodity_groups", 0))
        pieces, of_each = int(fields["pieces"]) if "pieces" in fields else None, np.repeat(np.arange(len(sizes)), sizes)
        aggregation = Aggregation(of_each, commodities or len(sizes), commodities > 0, pieces)
        lowest = JOINT_CUT if "commodity_groups" in fields else FEASIBILITY_CUT
        if (
            sizes.sum() != len(self._problem.subproblems)
            or ((group < lowest) | (group >= aggregation.count)).any()
            or fields["cut_constant"].shape != group.shape
            or not lower.shape == upper.shape == points.shape[1:] == (columns,)
        ):
            raise ValueError
        # The file does not say which cuts were made after variables had been fixed.
        cuts = Cuts(group, fields["cut_constant"], slope, conditional=np.ones(len(group), bool))
        point = points[0] if len(points) else None
        return Saved(cuts, aggregation, lower, upper, float(fields["bound"]), point)
