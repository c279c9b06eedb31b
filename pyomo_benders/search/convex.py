"""The settings that a model with convex terms is searched with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_benders.problem.convex_partition import ConvexPartition
from pyomo_benders.search.settings import Settings

# The cuts of one round may have this many coefficients.
_COEFFICIENTS = 50_000


def for_convex(settings: Settings, split: ConvexPartition) -> Settings:
    """No duals; and a θ for each of the master's terms, since one θ for their sum needs far more cuts."""
    subproblems, aggregation = split.problem.subproblems, settings.aggregation
    held = len(subproblems) - split.proper
    if aggregation == "auto" and held and not split.whole and split.proper <= max(held, 200):
        technology = subproblems.arrays(0, len(subproblems))[1]
        entries = np.diff(technology.indptr[subproblems.row_start])
        if np.minimum(entries + 2, split.problem.master.columns).sum() <= _COEFFICIENTS:
            aggregation = "multi"
    return replace(settings, duals=False, aggregation=aggregation)
