"""A linear program whose columns belong to the nodes of a tree, so that each row uses only one path from the root."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_benders.problem.program import Array, Program, row_maxima, row_of_entries

# Nodes are merged up to so many rows and columns. Below that, calling the solver costs more than what it does.
MERGED_SIZE = 3000
# A row with variables of more nodes than this is a cap on their sum, which would make them all states. So is a row
# with more entries than this, if it has over two nodes besides the root.
_MOST_NODES_IN_ROW, _MOST_ENTRIES = 16, 64


@dataclass(frozen=True)
class Tree:
    """Column j is of `node[j]`. The root is node 0, and each other node has a `parent` of a lower number."""

    program: Program
    node: Array
    parent: Array
    name: Callable[[int], str]

    @cached_property
    def row_node(self) -> Array:
        """A row is of the deepest node that it uses."""
        matrix = self.program.matrix
        return row_maxima(matrix, self.node[matrix.indices]).astype(int)

    @cached_property
    def children(self) -> list[list[int]]:
        children: list[list[int]] = [[] for _ in self.parent]
        for n, parent in enumerate(self.parent[1:].tolist(), 1):
            children[parent].append(n)
        return children

    @property
    def is_deep(self) -> bool:
        """Whether it has more than two stages."""
        return bool((self.parent > 0).any())

    @staticmethod
    def found(program: Program, node: Array, name: Callable[[int], str]) -> Tree | None:
        """The tree that the rows form on the given nodes, which are numbered from the root 0. None if they form none.

        It is the elimination tree of the nodes in their given order, or in that of their distance from the root.
        Each node must share a row with its parent, unless that is the root.
        """
        count = int(node.max(initial=0)) + 1
        row, member = np.divmod(np.unique(row_of_entries(program.matrix) * count + node[program.matrix.indices]), count)
        spans, lengths = np.bincount(row[member > 0], minlength=program.rows), np.diff(program.matrix.indptr)
        if ((spans >= _MOST_NODES_IN_ROW) | ((spans > 2) & (lengths > _MOST_ENTRIES))).any():
            return None
        pairs = [
            (member[step:] * count + member[:-step])[row[step:] == row[:-step]] for step in range(1, _MOST_NODES_IN_ROW)
        ]
        ties = np.column_stack(np.divmod(np.unique(np.concatenate(pairs)), count))
        for rank in (np.arange(count), _by_distance(ties, count)):
            if (parent := _elimination_tree(rank[ties], count)) is not None:
                given = np.argsort(rank)
                return Tree(program, rank[node], parent, lambda n: name(int(given[n])))  # noqa: B023
        return None

    def merged(self) -> Tree:
        """With small nodes joined to their parents or their siblings, from the leaves up. The root stays alone."""
        count = len(self.parent)
        size = (np.bincount(self.node, minlength=count) + np.bincount(self.row_node, minlength=count)).tolist()
        joined = list(range(count))
        for n in reversed(range(count)):
            children = self.children[n]
            if n and (total := size[n] + sum(size[child] for child in children)) <= MERGED_SIZE:
                size[n] = total
                for child in children:
                    joined[child] = n
                continue
            for first, child in zip(children, children[1:], strict=False):
                if n and size[joined[first]] + size[child] <= MERGED_SIZE:
                    joined[child] = joined[first]
                    size[joined[first]] += size[child]
        for n in range(count):
            joined[n] = joined[joined[n]]
        heads, number = np.unique(joined, return_inverse=True)
        parent = np.append(-1, number[self.parent[heads[1:]]])
        return replace(self, node=number[self.node], parent=parent, name=lambda n: self.name(int(heads[n])))


def _by_distance(ties: Array, count: int) -> Array:
    """Each node's place in a breadth-first search from the root."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for one, other in ties.tolist():
        neighbours[one].append(other)
        neighbours[other].append(one)
    rank = np.full(count, -1)
    met = 0
    for start in range(count):
        waiting = [start]
        for n in waiting:
            if rank[n] < 0:
                rank[n], met = met, met + 1
                waiting += neighbours[n]
    return rank


def _elimination_tree(ties: Array, count: int) -> Array | None:
    """Each node's parent is the last of the earlier nodes that it or its descendants are tied to."""
    direct: list[set[int]] = [set() for _ in range(count)]
    for later, earlier in zip(ties.max(axis=1).tolist(), ties.min(axis=1).tolist(), strict=True):
        direct[later].add(earlier)
    used, parent = [set(own) for own in direct], np.full(count, -1)
    for n in range(count - 1, 0, -1):
        parent[n] = above = max(used[n], default=0)
        if above and above not in direct[n]:
            return None
        used[above] |= used[n] - {above}
    return parent
