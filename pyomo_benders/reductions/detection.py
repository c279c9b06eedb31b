"""Find blocks in a matrix: set the dense columns and rows aside, and cut the rest into pieces of one size.

Dense columns, such as capacities, go to the master. Dense rows, such as a yearly cap, are left for `linking` to untie.
METIS halves the graph that joins each row to its columns, again and again. Columns with rows on both sides, such as a
stock at the end of a week, go to the master too.
"""

from __future__ import annotations

import math

import numpy as np
import pymetis
from scipy import sparse

from pyomo_benders.problem.partition import MASTER, independent_parts
from pyomo_benders.problem.program import Array, Program, row_of_entries

# A row or column is dense from this many entries on, and from this multiple of the mean.
_DENSE, _DENSER = 16, 5
# A cut aims at blocks of this many matrix entries, and at a number of them in this range.
_BLOCK_ENTRIES, _FEWEST_BLOCKS, _MOST_BLOCKS = 20_000, 9, 64
# In thousandths, how much larger than the mean a half may be. The room lets METIS find the narrow places.
_IMBALANCE = 600
# Each halving is the best of so many, and they go on until no block is larger than this multiple of the aim.
_TRIES, _LARGEST = 4, 1.9
# Master variables are followed through at most this many equalities.
_DEPTH = 50


def dense(counts: Array) -> Array:
    """A mask of the few `counts` that stand far above the rest: at most twice the square root of their number."""
    threshold = max(_DENSE, _DENSER * counts.sum() / max(np.count_nonzero(counts), 1))
    while np.count_nonzero(counts >= threshold) > 2 * math.sqrt(len(counts)):
        threshold *= 1.5
    return counts >= threshold


def dense_columns(program: Program) -> Array:
    """A mask of the columns that are in far more rows than most."""
    return dense(np.bincount(program.matrix.indices, minlength=program.columns))


def with_determined(program: Program, master: Array) -> Array:
    """The mask `master`, and the columns that an equality gives once the master's are known."""
    equalities, master = program.matrix[np.flatnonzero(program.row_lower == program.row_upper)], master.copy()
    row, column = row_of_entries(equalities), equalities.indices
    linked = np.bincount(row, master[column], equalities.shape[0]) > 0
    for _ in range(_DEPTH):
        free = ~master[column]
        found = column[free & ((np.bincount(row, free, len(linked)) == 1) & linked)[row]]
        if not len(found):
            break
        master[found] = True
        linked = np.bincount(row, master[column], len(linked)) > 0
    return master


def parts_beside(program: Program, master: Array) -> Array:
    """For each column MASTER, or the number of its independent part."""
    row, column = row_of_entries(program.matrix), program.matrix.indices
    return independent_parts(row[~master[column]], column[~master[column]], (~master).astype(int))


def cut(program: Program, master: Array) -> Array:
    """Marks for blocks that share only master columns and dense rows. The mask `master` is where to start from."""
    own = np.flatnonzero(~master)
    if len(own) < 2:
        return np.full(program.columns, MASTER)
    matrix = program.matrix[:, own]
    lengths = np.diff(matrix.indptr)
    matrix = matrix[np.flatnonzero((lengths > 1) & ~dense(lengths))]
    graph = sparse.block_array([[None, matrix.T], [matrix, None]], format="csr")
    blocks = int(np.clip(round(program.matrix.nnz / _BLOCK_ENTRIES), _FEWEST_BLOCKS, _MOST_BLOCKS))
    side = 1 + _halved(graph, _LARGEST * graph.shape[0] / blocks)
    # A column goes with its rows, if they agree.
    column, of_row = matrix.indices, side[len(own) :][row_of_entries(matrix)]
    block = side[: len(own)]
    block[column] = of_row
    block[column[block[column] != of_row]] = MASTER
    marks = np.full(program.columns, MASTER)
    marks[own] = block
    return marks


def _halved(graph: sparse.csr_array, largest: float) -> Array:
    """Each node's part, after cutting parts in two until none is larger than `largest`."""
    options = pymetis.Options(ufactor=_IMBALANCE, ncuts=_TRIES, seed=0)
    part, count, pending = np.zeros(graph.shape[0], int), 0, [(np.arange(graph.shape[0]), graph)]
    while pending:
        nodes, own = pending.pop()
        if len(nodes) > max(largest, 1):
            adjacency = pymetis.CSRAdjacency(own.indptr, own.indices)
            half = np.asarray(pymetis.part_graph(2, adjacency, options=options, recursive=True).vertex_part) > 0
            if half.any() and not half.all():
                pending += [(nodes[side], own[side][:, side]) for side in (half, ~half)]
                continue
        part[nodes], count = count, count + 1
    return part
