"""How much of a tree's work goes into cuts at fractional points."""

from __future__ import annotations

import math

# Cuts get at least and at most this multiple of the work that the rest of the tree takes.
_LEAST, _MOST = 0.3, 20.0
# They get as much as the rest if one round of them gains this share of what a branching does.
_EVEN = 0.3
# The weight of the past in each running mean.
_MEMORY = 0.9
# A node branches once so many rounds of cuts have closed less than this share of its gap.
_TAILING_ROUNDS, _TAILING_GAIN = 2, 0.1


class FractionalEffort:
    """Cutting and branching both raise a node's bound. The more cutting gains beside branching, the more work it gets.

    The gain of an evaluation is the rise of its node's LP value after the cuts, or all that was left up to the
    incumbent if they prune the node. That of a branching is a node's height above the root, over its likely depth.
    """

    def __init__(self, work: float) -> None:
        """`work` is the clock's at the start of the tree."""
        self._start, self._cutting = work, 0.0
        self._root_value, self._nodes, self._node = -math.inf, 0, -1
        self._by_cuts = self._by_branching = self._evaluations = self._branchings = 0.0
        # The LP value and the incumbent's at the last evaluation, until it is known what that gained.
        self._pending: tuple[float, float] | None = None
        # The present node's LP value in each of its rounds.
        self._values: list[float] = []

    def see(self, node: int, value: float) -> None:
        """Hear the value of a node's LP. The root is node 0."""
        if self._pending is not None:
            before, upper = self._pending
            self._gained(value - before if node == self._node else upper - before if upper < math.inf else 0.0)
        if not node:
            self._root_value = value
        elif node != self._node and self._root_value > -math.inf:
            self._nodes += 1
            height = max(0.0, value - self._root_value) / math.log2(self._nodes + 1)
            self._by_branching, self._branchings = _MEMORY * self._by_branching + height, _MEMORY * self._branchings + 1
        self._values = [*self._values, value] if node == self._node else [value]
        self._node = node

    def tails_off(self, upper: float) -> bool:
        """Whether the cuts raise the last node too slowly to prune it by this incumbent's value. The root goes on."""
        values = self._values
        if not self._node or upper == math.inf or len(values) <= _TAILING_ROUNDS:
            return False
        return values[-1] - values[-1 - _TAILING_ROUNDS] < _TAILING_GAIN * (upper - values[-1])

    def allows(self, work: float) -> bool:
        """Whether the node that was seen last is to be separated, with the clock at this work."""
        if not self._node or not self._evaluations or not self._by_branching:
            return True
        ratio = (self._by_cuts / self._evaluations) / (self._by_branching / self._branchings)
        return self._cutting <= min(_MOST, max(_LEAST, (ratio / _EVEN) ** 2)) * (work - self._start - self._cutting)

    def spent(self, work: float, value: float, upper: float, found: bool) -> None:
        """Hear the work of an evaluation at a node of this LP value, and whether it `found` cuts."""
        if self._node:
            self._cutting += work
            if found:
                self._pending = (value, upper)
            else:
                self._gained(0.0)

    def _gained(self, gain: float) -> None:
        self._by_cuts, self._evaluations = _MEMORY * self._by_cuts + max(0.0, gain), _MEMORY * self._evaluations + 1
        self._pending = None
