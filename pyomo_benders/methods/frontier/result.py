"""A frontier as its user sees it: in the model's own terms, to load, plot and export."""

from __future__ import annotations

import operator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.staleflag import StaleFlagManager

from pyomo_benders.atomic import PathLike
from pyomo_benders.backends.clock import Clock, Status
from pyomo_benders.errors import SolverError, counted
from pyomo_benders.formats.spreadsheet import write_csv
from pyomo_benders.methods.frontier.objectives import Reading
from pyomo_benders.methods.frontier.search import Search
from pyomo_benders.methods.frontier.sums import WeightedSums
from pyomo_benders.problem.program import Array
from pyomo_benders.reporting.figure import VERBATIM, pyplot
from pyomo_benders.search.settings import Settings

_LISTED = 20


class Frontier:
    """The extreme points of the trade-off between two objectives.

    `points[k]` has the two objectives' values, in ascending order of the first. That point is optimal for
    λ·first + (1 − λ)·second for every λ in `weights[k]`, a pair (low, high); in that sum, an objective that is
    maximized counts negatively. `status` is "optimal" if the frontier is `complete`, and `message` says it in words.
    """

    def __init__(self, reading: Reading, search: Search, status: Status, settings: Settings) -> None:
        problem = reading.problem
        self._reading, self._settings = reading, replace(settings, callback=None)
        self._vertices = search.vertices[:: int(reading.signs[0])]
        points = (reading.signs * problem.given_point(each.certificate.point) + 0.0 for each in self._vertices)
        self.points = [(float(first), float(second)) for first, second in points]
        self.weights = [(problem.given_weight(each.low), problem.given_weight(each.high)) for each in self._vertices]
        self.names = reading.names
        self.status = status.name.lower()
        self.complete = status is Status.OPTIMAL
        self.supported_only = search.integer
        self.unbounded = [reading.names[k] for k in search.unbounded]
        self.method, self.iterations = search.method, search.iterations
        self.message = self._describe(status)

    def _describe(self, status: Status) -> str:
        if status is Status.INFEASIBLE:
            return "The model is infeasible, so it has no frontier."
        if status is Status.UNBOUNDED:
            subject = f"Objective {self.unbounded[0]} is"
            if len(self.unbounded) > 1:
                subject = f"Objectives {' and '.join(self.unbounded)} are"
            return f"{subject} unbounded, so the frontier has no end. Add the constraint or bound that is missing."
        points = counted(len(self.points), f"{'supported' if self.supported_only else 'non-dominated'} extreme point")
        text = f"Complete: {points}." if self.complete else f"Incomplete ({status.value}): {points} confirmed so far."
        if self.complete and (self._settings.rel_gap or self._settings.abs_gap):
            text = f"Complete within the gap: {points}."
        if status is Status.STALLED:
            text += " The solvers could not close a gap: rescale the model, or set rel_gap."
        if self.supported_only:
            text += " With integer variables, there may be more non-dominated points that no weighted sum finds."
        return text

    def __len__(self) -> int:
        return len(self.points)

    def __str__(self) -> str:
        return self._table(len(self))

    def __repr__(self) -> str:
        return self._table(_LISTED)

    def _table(self, most: int) -> str:
        rows = [["point", *self.names, "weights"]]
        for k, (point, (low, high)) in enumerate(zip(self.points, self.weights, strict=True)):
            rows.append([str(k), *(f"{value:.10g}" for value in point), f"{low:.6f} to {high:.6f}"])
        if len(self) > most:
            rows[1 + most // 2 : -(most // 2)] = [["..."] * 4]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows] if self.points else []
        return "\n".join([self.message, *table])

    def solution(self, k: int) -> ComponentMap:
        """The value of each variable in an efficient solution whose objectives are `points[k]`."""
        if not -len(self) <= operator.index(k) < len(self):
            raise IndexError(f"There is no point {k}; points are numbered from 0. {self.message}")
        return ComponentMap(zip(self._reading.variables, self._values(k).tolist(), strict=True))

    def load(self, k: int) -> None:
        """Set the model's variables to `solution(k)`."""
        solution = self.solution(k)
        StaleFlagManager.mark_all_as_stale()
        for variable, value in solution.items():
            variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def _values(self, k: int) -> Array:
        vertex, problem = self._vertices[k], self._reading.problem
        if len(vertex.certificate.values) == len(self._reading.variables):
            return vertex.certificate.values * self._reading.units + 0.0
        # Only the master's part was kept. Inside the point's weights, the subproblems have no other optimal costs.
        fixed = problem.fixed(vertex.certificate.values)
        outcome = WeightedSums(fixed, self._settings, Clock()).outcome((vertex.low + vertex.high) / 2, None)
        if outcome.status is not Status.OPTIMAL or outcome.values is None:
            raise SolverError(f"Solving the subproblems of point {k} again ended as {outcome.status.value}.")
        return outcome.values * self._reading.units + 0.0

    def to_csv(self, path: PathLike, variables: bool = False) -> None:
        """Write a row for each point: its objectives, its weights and, if asked, the values of all variables."""
        header = [*self.names, "weight_low", "weight_high"]
        if variables:
            header += [variable.name for variable in self._reading.variables]
        rows = (
            [*self.points[k], *self.weights[k], *(self._values(k).tolist() if variables else [])]
            for k in range(len(self))
        )
        write_csv(path, chain([header], rows), header)

    def plot(self, axes: Any = None) -> Any:
        """Draw the frontier on matplotlib axes, or on new ones, and return their figure."""
        if axes is None:
            axes = pyplot().subplots(layout="constrained")[1]
        # Between supported points of an integer model, the line is only a bound.
        style = ":" if self.supported_only else "-"
        size = 5 if len(self) <= 100 else 2
        axes.plot(*np.reshape(self.points, (-1, 2)).T, linestyle=style, marker="o", markersize=size)
        for label, name, sign in zip((axes.set_xlabel, axes.set_ylabel), self.names, self._reading.signs, strict=True):
            label(f"{name} ({'minimized' if sign > 0 else 'maximized'})", **VERBATIM)
        title = "Supported extreme points" if self.supported_only else "Non-dominated frontier"
        axes.set_title(title if self.complete else f"{title} (incomplete: {self.status.replace('_', ' ')})")
        axes.grid(alpha=0.3)
        return axes.figure
