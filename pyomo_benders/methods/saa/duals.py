"""Carry dual solutions from one sample to the next, where they give cuts without an LP being solved.

Which dual is tried on which scenario is a guess. That its cut is valid is not: the cut is computed from the new
scenario's own data, and a dual that is infeasible there gives none.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pyomo_benders.backends.base import Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock
from pyomo_benders.oracles.base import Feasible, Query
from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.oracles.lp.oracle import LinearOracle
from pyomo_benders.plugin.options import BendersConfig
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, cost_unit, least_terms
from pyomo_benders.problem.scenarios import Scenarios
from pyomo_benders.problem.sharing import as_scenarios
from pyomo_benders.problem.two_stage import Bundle, Slices, TwoStage
from pyomo_benders.search.plan import make_plan
from pyomo_benders.search.settings import Settings

# The most duals kept for one shape of subproblem, and the most numbers in them.
_DUALS, _NUMBERS = 2000, 2_000_000
# Learning costs an evaluation, so it is from so many samples only, and from so many subproblems of each.
_LESSONS, _SOURCES = 3, 240
# Cuts are made to be tight at this many of the latest decisions.
_POINTS = 3
# Subproblems are worked on in runs of about this many rows, and at most this many at once.
_ROWS, _PARTS = 100_000, 1000


@dataclass(frozen=True)
class _Shape:
    """Subproblems with rows of the same lengths and sides. `rows` has a line for each of `parts`."""

    key: bytes
    parts: Array
    rows: Array


class _Run:
    """Consecutive subproblems, with the factors that make their duals comparable.

    A dual times its row's `scale` stays the same when the probability changes, and also when a column and its
    cost are multiplied by a random demand. That is proposition 4.1 of Hosseini, "Accelerating Benders
    Decomposition: Theory and Applications", read off the matrix.
    """

    def __init__(self, bundle: Bundle) -> None:
        self.bundle, self.lagrangian, program = bundle, Lagrangian(bundle), bundle.program
        costs = np.abs(program.cost)
        weight = np.bincount(bundle.column_part, costs, bundle.parts)
        self.weight = np.where(weight > 0, weight, 1.0)
        scale = abs(program.matrix) @ np.divide(1.0, costs, out=np.zeros(len(costs)), where=costs > 0)
        self.scale = np.where(scale > 0, scale, 1 / self.weight[bundle.row_part])

        kinds = 4 * np.diff(program.matrix.indptr) + 2 * np.isinf(program.row_lower) + np.isinf(program.row_upper)
        starts = np.searchsorted(bundle.row_part, np.arange(bundle.parts + 1))
        alike = defaultdict(list)
        for part, (start, stop) in enumerate(pairwise(starts.tolist())):
            alike[kinds[start:stop].astype(np.int64).tobytes()].append(part)
        self.shapes = [
            _Shape(key, np.array(parts), starts[parts][:, None] + np.arange(starts[parts[0] + 1] - starts[parts[0]]))
            for key, parts in alike.items()
        ]


class DualStore:
    """For each shape, scaled duals, one to a line, followed by what the columns' bounds add to their cut."""

    def __init__(self, config: BendersConfig) -> None:
        self._settings = config.settings()
        self._duals: dict[bytes, Array] = {}
        self._lessons = _LESSONS

    def learn(self, problem: TwoStage, point: Array) -> None:
        """Keep the duals, at a feasible point, of the relaxations of the first subproblems."""
        if not self._lessons:
            return
        self._lessons -= 1
        subproblems, stop = problem.subproblems, min(_runs(problem)[0][1], _SOURCES)
        run = _Run(subproblems.bundle(0, stop))
        if all(len(self._duals.get(shape.key, ())) >= _room(shape) for shape in run.shapes):
            return
        program, starts = run.bundle.program, (subproblems.row_start[: stop + 1], subproblems.column_start[: stop + 1])
        slices = Slices(program.relaxed(), run.bundle.technology, *starts, subproblems.name)
        multipliers = _duals_at(TwoStage(problem.master.relaxed(), slices), point, self._settings)
        if multipliers is None:
            return
        multipliers = run.lagrangian.signed(multipliers)
        row_terms = least_terms(multipliers, program.row_lower, program.row_upper)
        constant = run.lagrangian.cuts(multipliers, 1.0, forgiving=True)[0].constant
        of_bounds = (constant - np.bincount(run.bundle.row_part, row_terms, stop)) / run.weight
        for shape in run.shapes:
            found = np.column_stack([(multipliers * run.scale)[shape.rows], of_bounds[shape.parts]])
            lines = np.vstack([self._duals.get(shape.key, found[:0]), found])
            distinct = {line.tobytes(): k for k, line in enumerate(lines.astype(np.float32))}
            self._duals[shape.key] = lines[list(distinct.values())[: _room(shape)]]

    def cuts(self, problem: TwoStage, points: list[Array]) -> Cuts | None:
        """For each point, a cut for each subproblem: of the dual that promises most there. -inf stands for none."""
        points = list({point.tobytes(): point for point in points}.values())[-_POINTS:]
        if not points or not self._duals:
            return None
        by_run = []
        for start, stop in _runs(problem):
            run = _Run(problem.subproblems.bundle(start, stop))
            by_run.append([self._cuts_at(run, point, start) for point in points])
        cuts = Cuts.join([batch for batches in zip(*by_run, strict=True) for batch in batches])
        if not np.isfinite(cuts.constant).any():
            self._duals, self._lessons = {}, 0
        return cuts

    def _cuts_at(self, run: _Run, point: Array, start: int) -> Cuts:
        program, shift = run.bundle.program, run.bundle.technology @ point
        lower, upper = (
            np.where(np.isfinite(side), side - shift, 0.0) / run.scale
            for side in (program.row_lower, program.row_upper)
        )
        multipliers = np.zeros(program.rows)
        for shape in run.shapes:
            if shape.key in self._duals:
                duals, of_bounds = self._duals[shape.key][:, :-1], self._duals[shape.key][:, -1]
                promise = lower[shape.rows] @ np.maximum(duals, 0).T + upper[shape.rows] @ np.minimum(duals, 0).T
                promise += np.outer(run.weight[shape.parts], of_bounds)
                multipliers[shape.rows] = duals[promise.argmax(axis=1)]
        cuts, _ = run.lagrangian.cuts(run.lagrangian.signed(multipliers / run.scale), 1.0)
        return replace(cuts, group=cuts.group + start, multipliers=None)


def _duals_at(problem: TwoStage, point: Array, settings: Settings) -> Array | None:
    """Optimal multipliers for all rows of the subproblems; None if one of them has no optimum at the point."""
    plan, scenarios = make_plan(problem, settings), as_scenarios(problem.subproblems)
    if scenarios is not None and scenarios.base.rows:
        return _on_one_basis(scenarios, point, plan.lp)
    recourse = LinearOracle(problem, len(problem.subproblems), plan.lp, Clock(), plan.recipe.threads, multipliers=True)
    with closing(recourse):
        evaluation = recourse.evaluate(Query(point))
    found = evaluation.cuts.multipliers
    return found.sum(axis=0) if isinstance(evaluation, Feasible) and found is not None else None


def _on_one_basis(scenarios: Scenarios, point: Array, lp: Backend) -> Array | None:
    """Scenarios that share their matrix and costs take a few pivots each from the last one's basis."""
    program, technology = scenarios.arrays(0, len(scenarios))
    shift, unit = technology @ point, cost_unit(scenarios.base.cost)
    sides = (program.row_lower - shift, program.row_upper - shift, program.lower, program.upper)
    live, duals = lp.open(replace(scenarios.base, cost=scenarios.base.cost / unit)), []
    for row_lower, row_upper, lower, upper in zip(*(side.reshape(len(scenarios), -1) for side in sides), strict=True):
        live.set_row_bounds(row_lower, row_upper)
        live.set_bounds(lower, upper)
        answer = live.solve(Request(Clock()))
        if answer.verdict is not Verdict.OPTIMAL or answer.duals is None:
            return None
        duals.append(answer.duals)
    return (unit * scenarios.probability[:, None] * np.array(duals)).ravel()


def _room(shape: _Shape) -> int:
    return max(1, min(_DUALS, _NUMBERS // (shape.rows.shape[1] + 1)))


def _runs(problem: TwoStage) -> list[tuple[int, int]]:
    count, rows = len(problem.subproblems), int(problem.subproblems.row_start[-1])
    step = max(1, min(_PARTS, _ROWS * count // max(rows, 1)))
    return [(start, min(start + step, count)) for start in range(0, count, step)]
