"""Merge subproblems that are the same but for a factor on their costs, such as scenarios drawn twice.

They have the same solutions, so one stands for them all, with the sum of their costs.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.problem.cuts import Aggregation, Cuts
from pyomo_benders.problem.program import Array, rank_within, row_of_entries
from pyomo_benders.problem.scenarios import Changes, Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import ConvexSlices, Slices, Subproblems

# Merging must leave at most this share of the subproblems.
_MOST_LEFT = 0.85


@dataclass(frozen=True)
class Merged:
    """Subproblem k of the `given` ones is `number[k]` of the merged `subproblems`, and has a `share` of its costs."""

    given: Subproblems
    subproblems: Subproblems
    number: Array
    share: Array

    def values(self, merged: Array) -> Array:
        """The values of the given subproblems' columns, from those of the merged ones'."""
        return merged[_ranges(self.subproblems.column_start, self.number)]

    def duals(self, merged: Array) -> Array:
        shares = np.repeat(self.share, np.diff(self.given.row_start))
        return shares * merged[_ranges(self.subproblems.row_start, self.number)]

    def cuts(self, given: Cuts, groups: Array | None) -> tuple[Cuts, Array | None]:
        """Cuts on these groups of the given subproblems, as cuts on groups of the merged ones. None is a group each."""
        groups = np.arange(len(self.given)) if groups is None else groups
        of_merged = np.zeros(len(self.subproblems), int)
        of_merged[self.number] = groups
        if np.array_equal(of_merged[self.number], groups):
            return given, of_merged
        return Aggregation.of(self.number).adopt(given, Aggregation.of(groups)), None


def merged(subproblems: Subproblems) -> Merged | None:
    """None if that would gain little."""
    if len(subproblems) > 1 and isinstance(subproblems, Scenarios):
        return _merged_scenarios(subproblems)
    if len(subproblems) > 1 and isinstance(subproblems, Slices) and not isinstance(subproblems, ConvexSlices):
        return _merged_slices(subproblems)
    return None


def _merged_scenarios(given: Scenarios) -> Merged | None:
    changes = given.changes()
    numbers = [(own.values.ravel(), np.arange(len(given) + 1) * len(own.positions)) for own in changes.values()]
    if (twin := _first_twins(iter(numbers), len(given))) is None:
        return None
    kept, number = np.unique(twin, return_inverse=True)
    taken: dict[str, Any] = {name: Changes(own.positions, own.values[kept]) for name, own in changes.items()}
    probability, labels = np.bincount(number, given.probability), [given.label(k) for k in kept.tolist()]
    subproblems = replace(given, probability=probability, labels=labels, **taken)
    return Merged(given, subproblems, number, _shares(given.probability, number))


def _merged_slices(given: Slices) -> Merged | None:
    """Those that are left are sorted by their first master variable, so that a group of them has a sparse cut."""
    weight, technology = given.largest_costs(), given.technology
    if (twin := _first_twins(_numbers(given, weight), len(given))) is None:
        return None
    if (scenarios := as_scenarios(given)) is not None and len(scenarios) < len(given):
        return None  # they are the parts of scenarios, which share their duals only as long as they are whole
    kept, number = np.unique(twin, return_inverse=True)
    first = np.append(technology.indices, 0)[technology.indptr[given.row_start[kept]]]
    order = np.argsort(first, kind="stable")
    kept, number = kept[order], np.argsort(order)[number]
    rows, columns = _ranges(given.row_start, kept), _ranges(given.column_start, kept)
    starts = [np.append(0, np.cumsum(np.diff(own)[kept])) for own in (given.row_start, given.column_start)]
    cost = np.bincount(_ranges(starts[1], number), given.program.cost, len(columns)).astype(float)
    program = replace(given.program.select(rows, columns), cost=cost)
    subproblems = Slices(program, technology[rows], starts[0], starts[1], lambda k: given.name(int(kept[k])))
    subproblems.marked = given.marked
    return Merged(given, subproblems, number, _shares(weight, number))


def _numbers(slices: Slices, weight: Array) -> Iterator[tuple[Array, Array]]:
    """All that defines the subproblems: arrays, each with the position at which each subproblem's numbers start."""
    program, rows, columns = slices.program, slices.row_start, slices.column_start
    yield from ((side, rows) for side in (program.row_lower, program.row_upper))
    yield program.cost / np.repeat(np.where(weight > 0, weight, 1.0), np.diff(columns)), columns
    yield from ((own, columns) for own in (program.lower, program.upper, program.integer))
    first_column = np.repeat(columns[:-1], np.diff(rows))
    for matrix, shift in ((slices.technology, 0 * first_column), (program.matrix, first_column)):
        yield np.diff(matrix.indptr), rows
        yield from ((own, matrix.indptr[rows]) for own in (matrix.indices - shift[row_of_entries(matrix)], matrix.data))


def _first_twins(arrays: Iterator[tuple[Array, Array]], count: int) -> Array | None:
    """For each subproblem, the first that has the same numbers to their last digits; None if too few have an earlier.

    A hash finds the candidates, and all their numbers are then compared.
    """
    rng, key, seen = np.random.default_rng(0), np.zeros(count, np.uint64), []
    twin = np.zeros(count, int)
    for values, starts in arrays:
        values, sizes = np.asarray(values, float) + 0.0, np.diff(starts)
        factors = 2 * rng.integers(2**62, size=sizes.max() + 2, dtype=np.uint64) + np.uint64(1)
        place = np.arange(len(values)) - np.repeat(starts[:-1], sizes)
        digits = (values.view(np.uint64) + np.uint64(1 << 11)) >> np.uint64(12)  # without their rounding errors
        sums = np.append(np.uint64(0), np.cumsum(digits * factors[place]))[starts]
        key = key * factors[-1] + np.diff(sums) + sizes.astype(np.uint64) * factors[-2]
        _, first, same = np.unique(key, return_index=True, return_inverse=True)
        if len(first) > _MOST_LEFT * count:
            return None
        twin = first[same]
        seen.append((values, starts))
    for values, starts in seen:
        sizes = np.diff(starts)
        twin = np.where(sizes == sizes[twin], twin, np.arange(count))
        differ = ~np.isclose(values, values[_ranges(starts, twin)], rtol=tolerances.LAST_DIGITS, atol=0.0)
        twin = np.where(np.bincount(np.repeat(np.arange(count), sizes), differ, count) > 0, np.arange(count), twin)
    return twin if len(np.unique(twin)) <= _MOST_LEFT * count else None


def _ranges(starts: Array, chosen: Array) -> Array:
    """The positions from starts[k] up to starts[k + 1], for each chosen k in turn."""
    sizes = np.diff(starts)[chosen]
    return np.repeat(starts[chosen], sizes) + rank_within(np.repeat(np.arange(len(chosen)), sizes))


def _shares(weight: Array, number: Array) -> Array:
    weight = np.where(np.bincount(number, weight)[number] > 0, weight, 1.0)
    return weight / np.bincount(number, weight)[number]
