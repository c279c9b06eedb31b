"""Estimate a solve's memory before it is taken, and decide what may stay in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_benders.oracles.block_angular import memory


@dataclass(frozen=True)
class Size:
    """A subproblem's variables and matrix entries. If it can be sifted, also its blocks and its sample's columns."""

    pieces: int
    columns: int
    entries: float = 0.0
    blocks: float | None = None
    sample: float = 0.0


@dataclass(frozen=True)
class Budget:
    """`limit` is in bytes. `whole` says that the options need every subproblem in memory at once."""

    limit: float
    threads: int
    whole: bool
    checkpoint: bool

    def at_least(self, sizes: Sequence[Size]) -> None:
        """Refuse a model whose pieces cannot even be made."""
        reading = self._reading(sizes)
        memory.require_memory(reading, self.limit, "Reading the pieces alone", "Blocks of smaller pieces take less.")

    def _reading(self, sizes: Sequence[Size]) -> float:
        at_once = (size.columns / size.pieces * min(self.threads, size.pieces) for size in sizes)
        return memory.BYTES_PER_PIECE_COLUMN * max(at_once, default=0.0)

    def needed(self, sizes: Sequence[Size], resident: bool) -> float:
        """With all subproblems that cannot be sifted in memory, or else one of them at a time."""
        blocks = [size.blocks for size in sizes if size.blocks is not None]
        others = [size for size in sizes if size.blocks is None]
        numbers = [size.columns + size.entries for size in others]
        held = sum(numbers) if resident else max(numbers, default=0)
        samples = [size.sample for size in sizes if size.blocks is not None]
        solved = max(
            memory.BYTES_SOLVED * max(numbers, default=0),
            memory.BYTES_PER_BLOCK * max(blocks, default=0),
            memory.BYTES_PER_SAMPLE_COLUMN * max(samples, default=0),
        )
        if self.checkpoint:  # its fingerprint is taken of each subproblem as a whole
            solved = max(solved, memory.BYTES_PER_PIECE_COLUMN * max((size.columns for size in sizes), default=0))
        kept = memory.BYTES_PER_KEPT_BLOCK * sum(blocks) + memory.BYTES_PER_KEPT_SAMPLE_COLUMN * sum(samples)
        kept += memory.BYTES_PER_KEPT_COLUMN * sum(size.columns for size in others)
        return self._reading(sizes) + memory.BYTES_HELD * held + solved + kept

    def plan(self, sizes: Sequence[Size]) -> tuple[bool, float]:
        """Whether the subproblems that cannot be sifted all stay in memory, and the estimate. Refuses if none fits."""
        resident = self.whole or self.needed(sizes, True) <= self.limit / 2
        needed, remedy = self.needed(sizes, resident), ""
        if self.whole:
            remedy = "With lp_solver, cuts, blurring and client at their defaults, one subproblem is held at a time."
        what = f"This model of {sum(size.columns for size in sizes):,} subproblem variables"
        memory.require_memory(needed, self.limit, what, remedy)
        return resident, needed
