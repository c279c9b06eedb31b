"""Combine the generated columns into a solution whose integer variables are whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.base import Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.methods.dantzig_wolfe.blocks import Block, Structure
from pyomo_benders.methods.dantzig_wolfe.master import Entry, master_program
from pyomo_benders.methods.dantzig_wolfe.pricing import Column
from pyomo_benders.methods.dantzig_wolfe.progress import Progress
from pyomo_benders.methods.options import solver_for
from pyomo_benders.problem.program import Array, Program, cost_unit

# Without a time limit, the search among the columns gets as long as their generation took, or this many seconds.
_LEAST_SECONDS = 10.0


class _Portion(Clock):
    """A shorter limit within a solve, which still sees its Ctrl-C."""

    def __init__(self, whole: Clock, seconds: float) -> None:
        self._whole = whole
        super().__init__(min(seconds, whole.remaining))

    @property
    def interrupted(self) -> bool:
        return self._whole.interrupted

    @interrupted.setter
    def interrupted(self, value: bool) -> None:
        self._whole.interrupted |= value


class _Choice:
    """One block's columns, and the sums of their weights that must be whole.

    For a single block these are its integer variables. Identical blocks are told apart by their patterns, the
    values of their integer variables: each pattern goes to a whole number of copies, and all rays to the first.
    """

    def __init__(self, block: Block, columns: list[Column]) -> None:
        self._copies = block.copies
        self._values = np.array([column.values for column in columns])
        self._ray = np.array([column.ray for column in columns])
        integers = self._values[:, block.program.integer]
        self._patterns = np.zeros((0, len(columns)))
        if block.copies > 1:
            _, pattern = np.unique(integers[~self._ray], axis=0, return_inverse=True)
            self._patterns = np.zeros((pattern.max() + 1, len(columns)))
            self._patterns[pattern.ravel(), np.flatnonzero(~self._ray)] = 1.0
            integers = integers * self._ray[:, None]
        self.sums = sparse.csr_array(np.vstack([self._patterns, integers.T[integers.any(axis=0)]]))

    def values(self, weights: Array) -> Array:
        """One line for each copy."""
        if self._copies == 1:
            return weights @ self._values
        shares = self._patterns * weights
        counts = np.round(shares.sum(axis=1)).astype(int)
        lines = np.repeat(shares @ self._values / np.maximum(counts, 1)[:, None], counts, axis=0)
        lines[0] += (weights * self._ray) @ self._values
        return lines


def combine_columns(
    structure: Structure, entries: Sequence[Entry], progress: Progress, any_point: bool = False
) -> None:
    """Offer the progress the best solution that the columns give, or with `any_point` the first."""
    columns: list[list[Column]] = [[] for _ in structure.blocks]
    for k, column in entries:
        columns[k].append(column)
    choices = [_Choice(block, own) for block, own in zip(structure.blocks, columns, strict=True)]
    program = master_program(structure, [(k, column) for k, own in enumerate(columns) for column in own])
    ends = np.cumsum([structure.master.columns, *map(len, columns)])
    sums = sparse.block_diag([sparse.csr_array((0, ends[0])), *(choice.sums for choice in choices)], format="csr")
    program = _with_whole_sums(program, sums)
    program = program.costless() if any_point else replace(program, cost=program.cost / cost_unit(structure.whole.cost))

    clock = (
        progress.clock if np.isfinite(progress.clock.remaining) else _Portion(progress.clock, _budget(progress.clock))
    )
    answer = solver_for(progress.settings, integer=True).solve(
        program, Request(clock, rel_gap=progress.rule.relative / 10)
    )
    if answer.values is None:
        return
    outside, *weights, _ = np.split(answer.values, ends)
    values = structure.assemble(outside, [choice.values(own) for choice, own in zip(choices, weights, strict=True)])
    progress.offer(structure.whole, values, structure.linking_rows)
    if not any_point and not progress.closed and not structure.whole.integer.all():
        _polish(structure, values, progress)


def _budget(clock: Clock) -> float:
    return max(_LEAST_SECONDS, clock.elapsed)


def _with_whole_sums(program: Program, sums: sparse.csr_array) -> Program:
    """A sum of one weight makes that weight integer; any other gets an integer variable of its own."""
    single = np.flatnonzero(np.diff(sums.indptr) == 1)
    single = single[sums.data[sums.indptr[single]] == 1]
    integer = program.integer.copy()
    integer[sums.indices[sums.indptr[single]]] = True
    sums = sums[np.setdiff1d(np.arange(sums.shape[0]), single)]
    zeros, free = np.zeros(sums.shape[0]), np.full(sums.shape[0], np.inf)
    program = program.with_columns(zeros, None, -free, free)
    program = program.with_rows(sparse.hstack([sums, -sparse.eye_array(len(zeros))], format="csr"), zeros, zeros)
    return replace(program, integer=np.append(integer, np.ones(len(zeros), bool)))


def _polish(structure: Structure, values: Array, progress: Progress) -> None:
    """With the integers fixed, the continuous variables need not keep to the columns."""
    whole = structure.whole
    fixed = replace(whole.with_integers_at(values), cost=whole.cost / cost_unit(whole.cost))
    request = Request(_Portion(progress.clock, _budget(progress.clock)))
    answer = solver_for(progress.settings, integer=False).solve(fixed, request)
    if answer.values is not None:
        progress.offer(whole, whole.snap(answer.values), structure.linking_rows)
