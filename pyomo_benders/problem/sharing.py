"""Recognize subproblems that are scenarios of one LP: the same matrix and costs, with other sides."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program
from pyomo_benders.problem.scenarios import Changes, Scenarios
from pyomo_benders.problem.two_stage import ConvexSlices, Slices, Subproblems

# Fewer scenarios than this have little to share.
FEWEST_SCENARIOS = 16
# A scenario may have split into up to this many independent parts.
_MOST_PARTS = 200


def as_scenarios(subproblems: Subproblems) -> Scenarios | None:
    """The subproblems stored once, if they differ only in sides, bounds, technology entries and a factor on costs.

    Each scenario is the same number of consecutive subproblems.
    """
    found = subproblems if isinstance(subproblems, Scenarios) else None
    if isinstance(subproblems, Slices) and not isinstance(subproblems, ConvexSlices):
        sizes = np.diff(subproblems.row_start) + 1j * np.diff(subproblems.column_start)
        for parts in range(1, min(_MOST_PARTS, len(sizes) // FEWEST_SCENARIOS) + 1):
            if found is None and len(sizes) % parts == 0 and np.array_equal(sizes[parts:], sizes[:-parts]):
                found = _folded(subproblems, len(sizes) // parts)
    if found is None or len(found) < FEWEST_SCENARIOS or found.cost or found.matrix_entries:
        return None
    sides = (found.row_lower, found.row_upper, found.lower, found.upper)
    return found if all(np.isfinite(changes.values).all() for changes in sides) else None


def scenario_range(subproblems: Subproblems) -> tuple[int, int] | None:
    """The start and stop of a run of subproblems of one shape that holds most of their rows, but is not all of them."""
    if not isinstance(subproblems, Slices) or len(subproblems) <= FEWEST_SCENARIOS:
        return None
    rows = subproblems.row_start
    sizes = np.diff(rows) + 1j * np.diff(subproblems.column_start)
    edges = np.concatenate([[0], np.flatnonzero(np.diff(sizes)) + 1, [len(sizes)]])
    start, stop = edges[np.diff(edges).argmax() :][:2].tolist()
    most = FEWEST_SCENARIOS <= stop - start < len(sizes) and 2 * (rows[stop] - rows[start]) > rows[-1]
    return (start, stop) if most else None


def _folded(slices: Slices, count: int) -> Scenarios | None:
    program = slices.program
    columns = program.columns // count
    matrix = _one_pattern(program.matrix, count, columns, columns)
    technology = _one_pattern(slices.technology, count, slices.technology.shape[1], 0)
    if matrix is None or technology is None or matrix[1] or _changes(program.integer, count)[1]:
        return None
    cost = program.cost.reshape(count, columns)
    size = np.abs(cost).sum(axis=1)
    weight = size / size.sum() if size.any() else np.full(count, 1 / count)
    shared = cost[weight.argmax()] / weight.max()
    if not np.allclose(cost, weight[:, None] * shared, rtol=tolerances.NOISE, atol=0):
        return None
    sides = {name: _changes(getattr(program, name), count) for name in ("row_lower", "row_upper", "lower", "upper")}
    first: dict[str, Any] = {name: vector for name, (vector, _) in sides.items()}
    changes: dict[str, Any] = {name: differences for name, (_, differences) in sides.items()}
    base = Program(cost=shared, matrix=matrix[0], integer=program.integer[:columns], **first)
    return Scenarios(base, technology[0], weight, technology_entries=technology[1], **changes)


def _changes(stacked: Array, count: int) -> tuple[Array, Changes]:
    vectors = stacked.reshape(count, len(stacked) // count)
    positions = np.flatnonzero((vectors != vectors[0]).any(axis=0))
    return vectors[0], Changes(positions, vectors[:, positions])


def _one_pattern(
    stacked: sparse.csr_array, count: int, width: int, step: int
) -> tuple[sparse.csr_array, Changes] | None:
    """The first scenario's matrix and how the entries differ, if all have its pattern, moved right by `step` each."""
    stacked = stacked.sorted_indices()
    lengths, unequal = _changes(np.diff(stacked.indptr), count)
    if unequal:
        return None
    columns, unequal = _changes(stacked.indices - np.repeat(np.arange(count) * step, lengths.sum()), count)
    if unequal:
        return None
    entries, changes = _changes(stacked.data, count)
    return sparse.csr_array((entries, columns, np.append(0, np.cumsum(lengths))), shape=(len(lengths), width)), changes
