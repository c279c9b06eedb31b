"""Move into the master the integer subproblems that cuts cannot describe."""

from __future__ import annotations

import numpy as np

from pyomo_benders.problem.excesses import binary_columns, without_excesses
from pyomo_benders.problem.partition import MASTER, Names, Partition, partition
from pyomo_benders.problem.program import Array, row_of_entries
from pyomo_benders.problem.two_stage import TwoStage


def beyond_cuts(problem: TwoStage, fixed_too: bool = False) -> Array:
    """The subproblems that have integer variables and depend on a master variable that is not binary.

    A continuous variable with equal bounds counts as such only with `fixed_too`.
    """
    master, subproblems = problem.master, problem.subproblems
    if not subproblems.has_integers:
        return np.zeros(0, int)
    binary = binary_columns(master) & (master.integer | (not fixed_too))
    found = []
    for start, stop in subproblems.chunks():
        bundle = subproblems.bundle(start, stop)
        parts = np.unique(bundle.column_part[bundle.program.integer])
        if master.integer.any():  # without a tree, even an unlinked one has no search to take part in
            rows = row_of_entries(bundle.technology)[~binary[bundle.technology.indices]]
            parts = np.intersect1d(parts, bundle.row_part[rows])
        found.append(start + parts)
    return np.concatenate(found)


def has_mixed_links(problem: TwoStage) -> bool:
    """Whether some subproblem is `beyond_cuts` even once a risk measure's levels have been taken out of it."""
    master, subproblems = problem.master, problem.subproblems
    if not len(beyond_cuts(problem)):
        return False
    parts = (TwoStage(master, subproblems.part(*chunk)) for chunk in subproblems.chunks())
    return any(len(beyond_cuts(without_excesses(part).inner)) for part in parts)


def absorb(problem: TwoStage, moved: Array) -> Partition:
    """The same model with these subproblems in the master, as a partition of its extensive form."""
    subproblems, first = problem.subproblems, problem.master.columns
    stage = np.arange(1, len(subproblems) + 1)
    stage[moved] = MASTER
    marks = np.append(np.full(first, MASTER), np.repeat(stage, np.diff(subproblems.column_start)))
    names = Names("row {}".format, "column {}".format, lambda mark: subproblems.name(mark - 1))
    return partition(problem.extensive_form(), marks, names)
