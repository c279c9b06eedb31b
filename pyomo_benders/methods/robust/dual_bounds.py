"""Bounds on the uncertain rows' multipliers that hold for every ξ, where the recourse's structure proves some."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Verdict
from pyomo_benders.methods.robust.affine import COST, EQUAL, NONNEGATIVE, Affine
from pyomo_benders.methods.robust.conic import Conic, selector
from pyomo_benders.methods.robust.duals import dual_of
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries


@dataclass(frozen=True)
class Proof:
    """`bounds` has one for each row. For a network, `capacities` marks rows, and `flows` the columns they limit."""

    bounds: Array
    reason: str
    capacities: Array | None = None
    flows: Array | None = None

    def holds(self, affine: Affine, point: Array, solvers: Solvers) -> bool:
        """For a network, whether sending nothing through the capacities is a solution at this point, for every ξ."""
        if self.capacities is None or self.flows is None:
            return True
        falls = np.minimum(affine.outer(affine.slopes, point), 0.0)
        sides = affine.outer(affine.base, point)
        least = sides + np.bincount(affine.row, falls, len(sides))
        if (least < -tolerances.TIGHTEST * np.maximum(1.0, np.abs(sides)))[affine.uncertain].any():
            return False
        matrix, rest = affine.base[:, affine.own], np.append(False, ~self.capacities[1:])
        reach, upper = np.where(self.flows, 0.0, np.inf), np.where(affine.kind == EQUAL, -sides, np.inf)
        idle = Program(np.zeros(len(reach)), matrix[rest], -sides[rest], upper[rest], -reach, reach, reach < 0)
        return solvers.solve(Conic.linear(idle)).verdict is Verdict.OPTIMAL


def prove_bounds(affine: Affine, n: int, solvers: Solvers) -> Proof | None:
    if not affine.uncertain.any():
        return Proof(np.full(len(affine.kind), np.inf), "no constraint is uncertain")
    if (affine.varying_matrix & (affine.row > 0)).any():
        return None
    return _from_polyhedron(affine, n, solvers) or _from_network(affine, solvers)


def _from_polyhedron(affine: Affine, n: int, solvers: Solvers) -> Proof | None:
    """The largest multiplier of each row in any dual solution. Slack variables with a penalty make it finite."""
    bounds = np.full(len(affine.kind), np.inf)
    dual = dual_of(affine.with_slopes(affine.row == 0), bounds, n, penalty=False)
    region = dual.conic.changed(integer=np.zeros(dual.conic.program.columns, bool))

    def largest(columns: Array, sign: float) -> float:
        cost = np.zeros(region.program.columns)
        cost[columns] = -sign
        answer = solvers.solve(region.changed(cost=cost))
        return -answer.bound if answer.verdict is Verdict.OPTIMAL else np.inf

    rows = np.flatnonzero(affine.uncertain)
    signed = region.program.lower[dual.multiplier[rows]] == 0
    if largest(dual.multiplier[rows[signed]], 1.0) == np.inf:
        return None
    for row, has_sign in zip(rows, signed, strict=True):
        bounds[row] = max(
            0.0, *(largest(dual.multiplier[[row]], sign) for sign in ((1.0,) if has_sign else (1.0, -1.0)))
        )
        if bounds[row] == np.inf:
            return None
    return Proof(bounds * dual.unit, "the recourse's dual solutions are bounded")


def _from_network(affine: Affine, solvers: Solvers) -> Proof | None:
    """For flows, of one commodity or many, under capacities of which some are uncertain.

    A solution differs from one that uses no capacity by a sum of cycles, none of which runs against another. Taking
    away part of a cycle leaves every row satisfied and relieves the capacities on it. So an excess over a capacity
    can be removed at no more than the largest saving of a cycle for each unit, which therefore bounds the multiplier.
    """
    matrix = affine.base[:, affine.own]
    capacities, flows, nodes = _roles(affine)
    if affine.sizes or (affine.uncertain & ~capacities).any():
        return None
    slack = sparse.eye_array(int(nodes.sum()), format="csr")[:, affine.kind[nodes] == NONNEGATIVE]
    incidence = sparse.csc_array(sparse.hstack([matrix[nodes], -slack]))
    if not _is_network(incidence):
        return None
    # A column that starts from 0 and has a sign can move only that way.
    signs = np.append(affine.signs * flows, np.zeros(slack.shape[1]))
    costs = affine.with_slopes(affine.row == 0).slopes[:, affine.own]
    base, none = matrix[[0]].toarray()[0], np.zeros(slack.shape[1])
    least, most = (np.append(base + side.sum(axis=0), none) for side in (costs.minimum(0), costs.maximum(0)))
    savings = _largest_savings(incidence, signs, least, most, solvers)
    if savings is None:
        return None
    bounds = row_maxima(matrix, savings[matrix.indices] / np.abs(matrix.data))
    return Proof(np.where(affine.uncertain, bounds, np.inf), "the recourse is a network flow", capacities, flows)


def _roles(affine: Affine) -> tuple[Array, Array, Array]:
    """Which rows are capacities, which columns they limit, and which rows may be nodes. The others are bounds.

    A certain capacity may be widened by columns that are in no other row: no cycle through a flow changes those.
    """
    matrix, inequality = affine.base[:, affine.own], affine.kind == NONNEGATIVE
    entries, row, column = np.diff(matrix.indptr), row_of_entries(matrix), matrix.indices
    several = (entries > 1) & (affine.kind != COST)
    lonely = np.bincount(column, (several | affine.uncertain)[row], matrix.shape[1]) == 1
    limited = matrix.data * affine.signs[column] < 0
    roomy = np.bincount(row, ~limited & ~lonely[column], len(entries)) == 0
    capacities = inequality & np.where(affine.uncertain, affine.packing | (entries == 1), several & roomy)
    flows = np.bincount(column, capacities[row] & (limited | affine.uncertain[row]), matrix.shape[1]) > 0
    return capacities, flows, several & ~capacities


def _is_network(incidence: sparse.csc_array) -> bool:
    """Whether each column has at most one 1 and one -1, and nothing else, once some rows are negated."""
    entries, rows = np.diff(incidence.indptr), incidence.shape[0]
    if (entries > 2).any() or not np.allclose(np.abs(incidence.data), 1.0, rtol=0.0, atol=tolerances.LAST_DIGITS):
        return False
    # Each row is there twice, as it is and negated. No path may lead from the one to the other.
    starts = incidence.indptr[:-1][entries == 2]
    tail, head = incidence.indices[starts], incidence.indices[starts + 1]
    turn = rows * (incidence.data[starts] * incidence.data[starts + 1] > 0)
    ends = np.append(tail, tail + rows), np.append(head + turn, head + rows - turn)
    _, part = connected_components(sparse.csr_array((np.ones(2 * len(tail)), ends), (2 * rows, 2 * rows)), False)
    return bool((part[:rows] != part[rows:]).all())


def _largest_savings(
    incidence: sparse.csc_array, signs: Array, least: Array, most: Array, solvers: Solvers
) -> Array | None:
    """For each column, a bound on what a unit around any cycle of its network saves. A cycle meets each node once."""
    rows, columns = incidence.shape
    graph = sparse.block_array([[sparse.eye_array(columns), incidence.T], [incidence, sparse.eye_array(rows)]])
    count, part = connected_components(graph, directed=False)
    part = part[:columns]
    # A column with one entry leads to the outside of its network, which is one more node.
    outside = selector(part, count, (np.diff(incidence.indptr) == 1).astype(float)).T
    meetings = sparse.vstack([abs(incidence), outside])
    matrix = sparse.csr_array(sparse.block_array([[incidence, -incidence], [meetings, meetings]]))
    sides = np.append(np.zeros(rows), np.full(meetings.shape[0], 2.0))
    cost, upper = np.append(least, -most), np.append(signs >= 0, signs <= 0).astype(float)
    answer = solvers.solve(
        Conic.linear(Program(cost, matrix, 0 * sides, sides, 0 * upper, upper, upper < 0)), tight=True
    )
    if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
        return None
    return np.maximum(-np.bincount(np.append(part, part), cost * answer.values, count), 0.0)[part]
