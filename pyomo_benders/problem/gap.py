"""The rule by which every method decides that a solution is optimal."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_benders import tolerances


@dataclass
class GapRule:
    """A solution of value v is optimal if a proved bound is within

        max(relative · min(|v|, |v + offset|),  absolute,  SMALLEST_GAP · terms)

    of it. `offset` is the objective's constant, which v leaves out, so a constant never loosens the gap. Without an
    `absolute` gap of the user's, a small share of a `typical_cost` serves an optimum of zero. `terms` is the sum of
    the sizes of the objective's terms, which limits how many digits a solver can give.
    """

    relative: float
    absolute: float | None = None
    offset: float = 0.0
    typical_cost: float = 1.0
    terms: float = 0.0

    @staticmethod
    def of(rel_gap: float | None, abs_gap: float | None, integer: bool, offset: float = 0.0) -> GapRule:
        """From the user's options, with the default for an integer or a linear model in place of None."""
        default = tolerances.INTEGER_GAP if integer else tolerances.LINEAR_GAP
        return GapRule(default if rel_gap is None else rel_gap, abs_gap, offset)

    def allowance(self, value: float, relative: float | None = None) -> float:
        """The gap allowed at this value, optionally with another relative gap than the rule's own."""
        absolute = tolerances.ABSOLUTE_GAP * min(1.0, self.typical_cost) if self.absolute is None else self.absolute
        size = min(abs(value), abs(value + self.offset))
        share = self.relative if relative is None else relative
        return max(share * size, absolute, tolerances.SMALLEST_GAP * self.terms)
