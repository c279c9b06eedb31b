"""Split a program with convex terms. Every term goes to a subproblem, so the master stays linear."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders.problem.partition import (
    MASTER,
    UNMARKED,
    Names,
    Partition,
    independent_parts,
    refuse_ties,
    split_into,
    stages,
)
from pyomo_benders.problem.program import Array, Program, row_of_entries
from pyomo_benders.problem.terms import Terms
from pyomo_benders.problem.two_stage import ConvexSlices, TwoStage


@dataclass(frozen=True)
class ConvexPartition(Partition):
    """`moved` counts the subproblems' integer columns that went to the master.

    `proper` counts the subproblems that the model has. The others hold a term of the master, or if `whole`, the
    master itself.
    """

    moved: int = 0
    proper: int = 0
    whole: bool = False


def partition_convex(program: Program, terms: Terms, marks: Array, names: Names) -> ConvexPartition:
    """`marks` are for the model's own columns. The further ones were made for terms, and follow their arguments.

    `names.row` goes on past the program's rows, with one for each term.
    """
    own = len(marks)
    stage = stages(marks, program.integer[:own])
    moved = program.integer[:own] & (stage != MASTER)
    stage[moved] = MASTER
    whole = not program.integer.any() and ((marks == UNMARKED).all() or (stage == MASTER).all())
    if whole:
        marks, stage = np.full(own, UNMARKED), np.ones(own, int)

    every = np.arange(len(terms.constant))
    arguments = sparse.csr_array((np.ones(len(every)), every, terms.start), shape=(len(terms), len(every)))
    pattern = sparse.vstack([program.matrix, arguments @ abs(terms.matrix)], format="csr")
    row, column = row_of_entries(pattern), pattern.indices
    leader = _leaders(row, column, stage, program.columns)
    given = np.append(marks, np.where(leader >= 0, marks[leader], UNMARKED))
    stage = np.append(stage, np.where(leader >= 0, stage[leader], stage.max(initial=0) + 1))
    row, column = row[stage[column] != MASTER], column[stage[column] != MASTER]

    stand_in = np.append(np.arange(own), leader)
    refuse_ties(row[stand_in[column] >= 0], stand_in[column][stand_in[column] >= 0], given, names)
    part = independent_parts(row, column, stage)
    split = split_into(program, part, given, stage, names)

    master, linear = split.problem.master, split.problem.subproblems
    columns = np.roll(split.columns, -master.columns)
    convex = ConvexSlices.of(linear, terms.select(np.ones(len(terms), bool), columns))
    proper = 0 if whole else int(part[:own].max(initial=0))
    return ConvexPartition(
        TwoStage(master, convex if len(terms) else linear), split.rows, split.columns, int(moved.sum()), proper, whole
    )


def _leaders(row: Array, column: Array, stage: Array, columns: int) -> Array:
    """For each further column, a recourse column of the model that it meets, if need be through others; or −1."""
    own, further = len(stage), column >= len(stage)
    rows = int(row.max(initial=0)) + 1
    links = (np.ones(further.sum()), (row[further], rows + column[further] - own))
    size = rows + columns - own
    component = connected_components(sparse.csr_array(links, shape=(size, size)), directed=False)[1]
    recourse = ~further & (np.append(stage, np.zeros(columns - own, int))[column] != MASTER)
    leader = np.full(size, -1)
    leader[component[row[recourse]]] = column[recourse]
    return leader[component[rows:]]
