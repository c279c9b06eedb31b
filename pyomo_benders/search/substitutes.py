"""Find sets of integer variables that stand in for one another, so that a tree may branch on their sums.

Among ten similar power plants, a branch that switches one off gains next to nothing, since the relaxation takes the
next. A branch on how many of them run moves the bound on both sides. Such variables have about the same slope in every
Benders cut, so the sets are clusters of the cuts' columns. The MIP solver is only offered the sums: its pseudo-costs
decide whether it branches on them.
"""

from __future__ import annotations

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program

# A set has at least so many variables, whose mean distance is below this.
_FEWEST, _FARTHEST = 3, 0.6
# It counts only if the next cluster is this many times as far from it as its two halves are from each other.
_APART = 1.5
# Equal columns can be this far apart by rounding error.
_NOISE = 1e-6
# The work is cubic, so only the steepest so many variables are compared, on so many coefficients of the latest cuts.
_MOST_VARIABLES, _MOST_COEFFICIENTS = 2000, 2_000_000


def substitutes(master: Program, cuts: Cuts) -> list[Array]:
    """The sets, as positions among the master's variables. Two of them are disjoint, or one holds the other."""
    free = np.flatnonzero(master.integer & (master.lower < master.upper))
    steepness = abs(cuts.slope).sum(axis=0)[free]
    steepest = np.argsort(-steepness, kind="stable")[: min(np.count_nonzero(steepness), _MOST_VARIABLES)]
    columns = free[np.sort(steepest)]
    if len(columns) < _FEWEST:
        return []
    slopes = cuts.slope[-(_MOST_COEFFICIENTS // len(columns)) :][:, columns].toarray()
    return [np.sort(columns[members]) for members in _clusters(_distances(slopes))]


def _distances(slopes: Array) -> Array:
    """‖a − b‖ / √(‖a‖² + ‖b‖²) for each pair of columns: 0 if they are equal, and 1 if they share no cut.

    Every cut is scaled to the same length first, so neither units nor the steep first cuts matter.
    """
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    slopes = slopes / np.where(lengths > 0, lengths, 1.0)
    products = slopes.T @ slopes
    squares = np.add.outer(products.diagonal(), products.diagonal())
    return np.sqrt(np.maximum(1 - 2 * products / np.where(squares > 0, squares, 1.0), 0.0))


def _clusters(distances: Array) -> list[list[int]]:
    """Those of a clustering by average linkage that are tight, and well apart from the rest."""
    count = len(distances)
    merges = hierarchy.linkage(squareform(distances, checks=False), "average")
    halves, width = merges[:, :2].astype(int), merges[:, 2]
    to_next = np.ones(2 * count - 1)
    to_next[halves] = width[:, None]
    wanted = (merges[:, 3] >= _FEWEST) & (width < _FARTHEST) & (to_next[count:] > _APART * width + _NOISE)
    members = [[k] for k in range(count)]
    for left, right in halves.tolist():
        members.append(members[left] + members[right])
    return [members[count + k] for k in np.flatnonzero(wanted).tolist()]
