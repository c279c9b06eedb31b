"""Fan charts: the quantiles of a quantity over simulated paths, stage by stage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_benders.errors import printable
from pyomo_benders.problem.program import Array

COLOUR, CAPTION = "#0072b2", "The line is the median. The bands hold 50% and 90% of the paths."
# No figure or page shows more charts.
MOST_FANS = 24
_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Fan:
    """`quantiles` has a row for each of 5%, 25%, 50%, 75% and 95%, and a column for each of the `stages`."""

    name: str
    stages: Array
    quantiles: Array

    @staticmethod
    def of(name: str, values: Array) -> Fan:
        """`values` is by path and stage, and NaN where there is none."""
        stages = np.flatnonzero(~np.isnan(values).all(axis=0))
        return Fan(name, stages, np.nanquantile(values[:, stages], _LEVELS, axis=0))

    @property
    def bands(self) -> list[tuple[Array, Array]]:
        return [(self.quantiles[0], self.quantiles[4]), (self.quantiles[1], self.quantiles[3])]

    def draw(self, axes: Any) -> None:
        for low, high in self.bands:
            axes.fill_between(self.stages, low, high, color=COLOUR, alpha=0.2, linewidth=0)
        axes.plot(self.stages, self.quantiles[2], color=COLOUR, marker="o" if len(self.stages) == 1 else None)
        axes.set_title(printable(self.name[:60]), parse_math=False, usetex=False)
        axes.set_xlabel("stage")
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.3)
