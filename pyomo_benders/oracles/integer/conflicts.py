"""Shrink the set of binary variables that makes a subproblem infeasible or costly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_benders.problem.program import Array


def minimal(members: Array, suffices: Callable[[Array], bool], most_tests: float = np.inf) -> Array:
    """A subset of the members that `suffices`, as they do together. A superset of what suffices must suffice too.

    Runs of members are left out while the rest suffices, and a run that is needed is halved. So no single member can
    be left out of the result, unless the tests have run out first.
    """
    kept, runs = np.ones(len(members), bool), np.array_split(np.arange(len(members)), 2)
    while runs and most_tests > 0:
        if len(run := runs.pop(0)):
            kept[run], most_tests = False, most_tests - 1
            if not suffices(members[kept]):
                kept[run] = True
                if len(run) > 1:  # in a short run, halving takes more tests than it saves
                    runs += np.array_split(run, 2 if len(run) > 4 else len(run))
    return members[kept]
