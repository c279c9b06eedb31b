"""Find flow networks in a subproblem's matrix, and bound the flow that an arc needs to carry.

A modeller often links an arc to its binary by a capacity alone. That relaxation is weak, and y ≤ u·x makes it strong
if u is the most that the arc carries. No row implies such a u where flow can run in a cycle or exceed a demand, but
with costs that are not negative some optimal flow does neither. Its paths each meet a demand or remove a supply.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pyomo_benders import tolerances
from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries
from pyomo_benders.problem.two_stage import Bundle


@dataclass(frozen=True)
class Networks:
    """The nodes are rows of a bundle, and the arcs are its columns.

    Multiplied by its `factor`, the row of a node says that its net inflow is between `least` and `most`. One unit of
    a column is `size` units of flow from its `tail` to its `head`, where -1 stands for the outside. `network` numbers
    the connected networks by their nodes, and a column that is no arc has a size of 0.
    """

    rows: Array
    factor: Array
    least: Array
    most: Array
    network: Array
    tail: Array
    head: Array
    size: Array

    @property
    def arcs(self) -> Array:
        return np.flatnonzero(self.size)

    def reversed(self) -> Networks:
        """The same rows, read with every arc turned round, so that supplies are demands."""
        return replace(self, factor=-self.factor, least=-self.most, most=-self.least, tail=self.head, head=self.tail)


def find_networks(bundle: Bundle) -> Networks:
    """The networks in which less flow on any path or cycle costs no more, and violates no row but a node's."""
    program, matrix = bundle.program, bundle.program.matrix
    row = row_of_entries(matrix)
    needed = _needed(program)
    is_node = (row_maxima(matrix, 1.0 * needed) > 0) & (np.diff(bundle.technology.indptr) == 0)
    rows = np.flatnonzero(is_node)
    by_column = matrix[rows].tocsc()
    ends = np.diff(by_column.indptr)
    unfit = (ends > 2) | (program.cost < 0) | (program.lower != 0)
    unfit[matrix.indices[needed & ~is_node[row]]] = True

    pairs = by_column.indptr[np.flatnonzero(ends == 2)]
    factor, network = _factors(len(rows), by_column.indices, by_column.data, pairs)
    column, node = np.repeat(np.arange(program.columns), ends), by_column.indices
    flow = factor[node] * by_column.data
    unfit[column[pairs]] |= ~(np.abs(flow[pairs] + flow[pairs + 1]) <= tolerances.LAST_DIGITS * np.abs(flow[pairs]))
    sound = np.bincount(network[node], unfit[column], len(rows))[network] == 0

    kept = np.flatnonzero(sound[node])
    column, node, flow = column[kept], (np.cumsum(sound) - 1)[node[kept]], flow[kept]
    tail, head, size = np.full(program.columns, -1), np.full(program.columns, -1), np.zeros(program.columns)
    tail[column[flow < 0]], head[column[flow > 0]], size[column] = node[flow < 0], node[flow > 0], np.abs(flow)
    rows, factor = rows[sound], factor[sound]
    least, most = np.sort([factor * program.row_lower[rows], factor * program.row_upper[rows]], axis=0)
    return Networks(rows, factor, least, most, np.unique(network[sound], return_inverse=True)[1], tail, head, size)


def _needed(program: Program) -> Array:
    """For each matrix entry, whether less of its column can violate its row."""
    row = row_of_entries(program.matrix)
    return np.isfinite(np.where(program.matrix.data > 0, program.row_lower[row], program.row_upper[row]))


def _factors(nodes: int, node: Array, entry: Array, pairs: Array) -> tuple[Array, Array]:
    """A factor for each node that makes the two entries cancel in the columns of a spanning forest, and its tree.

    Each of the `pairs` is the position of a column's first entry.
    """
    ends = np.append(pairs, pairs + 1), np.append(pairs + 1, pairs)
    links = sparse.csr_array((np.ones(len(ends[0])), (node[ends[0]], node[ends[1]])), shape=(nodes, nodes))
    tree = connected_components(links, directed=False)[1]
    if not len(pairs):
        return np.ones(nodes), tree
    roots = np.unique(tree, return_index=True)[1]
    forest = sparse.vstack([links, sparse.csr_array((np.ones(len(roots)), (0 * roots, roots)), shape=(1, nodes))])
    forest = sparse.csr_array((forest.data, forest.indices, forest.indptr), shape=(nodes + 1, nodes + 1))
    parent = breadth_first_order(forest, nodes)[1]
    parent[nodes] = nodes
    to_parent = parent[node[ends[0]]] == node[ends[1]]
    factor = np.ones(nodes + 1)
    factor[node[ends[0]][to_parent]] = -(entry[ends[1]] / entry[ends[0]])[to_parent]
    with np.errstate(over="ignore", under="ignore"):
        while (parent != nodes).any():  # each round doubles the length of the paths that are multiplied out
            factor, parent = factor * factor[parent], parent[parent]
    return np.where(np.isfinite(factor) & (factor != 0), factor, np.nan)[:nodes], tree


def flow_bounds(bundle: Bundle) -> Array:
    """Upper bounds on the columns that some optimal solution meets, at any master point that has a solution."""
    found, upper = find_networks(bundle), _demand_bounds(bundle)
    arcs = found.arcs
    tail, head = found.tail[arcs], found.head[arcs]
    network = found.network[np.maximum(tail, head)]

    def total(sides: Array) -> Array:
        return np.bincount(found.network, np.maximum(sides, 0.0)).astype(float)

    absorbed, emitted = total(found.most), total(-found.least)
    absorbed[network[head < 0]] = emitted[network[tail < 0]] = np.inf
    flow = np.min([total(found.least) + total(-found.most), absorbed, emitted], axis=0)[network]
    # The paths into a node that no arc leaves either just meet its demand, or all remove a supply. Which way the arcs
    # point is arbitrary, so both are tried.
    for own in (found, found.reversed()):
        end = own.head[arcs]
        last = np.flatnonzero((end >= 0) & ~np.isin(end, own.tail[arcs]))
        flow[last] = np.minimum(flow[last], np.maximum(own.least[end[last]], total(-own.most)[network[last]]))
    upper[arcs] = np.minimum(upper[arcs], flow / found.size[arcs])
    return upper


def _demand_bounds(bundle: Bundle) -> Array:
    """A column that only helps to cover one demand need not exceed it, whatever else it draws on."""
    program, matrix = bundle.program, bundle.program.matrix
    row, column, needed = row_of_entries(matrix), matrix.indices, _needed(program)
    covers = row_maxima(matrix, 1.0 * (~needed | (program.lower[column] != 0))) == 0
    covers &= np.diff(bundle.technology.indptr) == 0
    covers &= np.isinf(program.row_lower) | np.isinf(program.row_upper)  # so its entries have one sign
    alone = (np.bincount(column, needed, program.columns) == 1) & (program.cost >= 0)
    entries, upper = np.flatnonzero(covers[row] & alone[column] & (matrix.data != 0)), np.full(program.columns, np.inf)
    side = np.where(matrix.data[entries] > 0, program.row_lower[row[entries]], program.row_upper[row[entries]])
    upper[column[entries]] = np.maximum(side / matrix.data[entries], 0.0)
    return upper
