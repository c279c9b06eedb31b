"""One thread's share of the scenarios: one solver, a basis for each scenario, and bunching while it pays."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Request
from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.highs import LiveHighs
from pyomo_benders.oracles.scenarios.bunching import Basis
from pyomo_benders.oracles.scenarios.dual_table import Duals, Family
from pyomo_benders.problem.program import Array, Program

# Scenarios are bunched in chunks of this many numbers, and solved in blocks of this many scenarios.
_CHUNK, _BLOCK = 1_000_000, 128
# Building a basis, and trying a known one, cost about as much as this many LP solves.
_BUILDING, _TRYING = 8.0, 1.0
# Bunching may lose at most this share of a pass over all scenarios before it is given up.
_CREDIT_SHARE = 0.02
# Each scenario that had to be solved earns this much credit, so that bunching is tried again now and then.
_INTEREST = 0.01
# LPs with at most this many rows are solved a block at a time.
_TINY = 30
_MOST_BASES, _MOST_SAVED = 500, 100_000
# The work of setting the sides and checking the answers, besides that of the solver.
_WORK_PER_ENTRY = 3e-8


@dataclass
class Work:
    """One evaluation's arrays over all scenarios. Workers write to their own scenarios only."""

    point: Array
    estimate: Array
    values: Array
    costs: Array
    # Bases to start from, for scenarios that have none of their own.
    bases: dict[int, Any] = field(default_factory=dict)


@dataclass
class Findings:
    """Duals, each batch with the scenarios that it proves: a row for each, or one row for all."""

    proofs: list[tuple[Duals, Array]] = field(default_factory=list)
    # Scenarios that have no optimum here, or whose answer did not check out.
    doubtful: list[int] = field(default_factory=list)
    infeasible: bool = False


class ScenarioWorker:
    """Solves scenarios by bases that are known to be optimal for others, or else by the solver."""

    def __init__(self, family: Family, backend: Backend, clock: Clock) -> None:
        self._family, self._clock = family, clock
        self._live = LiveHighs(backend, family.program, reused=True)
        self._bounds_differ = bool(family.scenarios.lower or family.scenarios.upper)
        self._batch: LiveHighs | None = None
        # A tiny LP costs a tenth as much in a batch, so bunching must settle more to pay.
        self.keeps_bases = family.program.rows > _TINY
        self._worth = 1.0 if self.keeps_bases else 0.1
        # The solver's last basis of each scenario.
        self.saved: dict[int, Any] = {}
        self._bases: list[Basis] = []
        self._credit = self._most_credit = _CREDIT_SHARE * self._worth * len(family.features)

    def solve(self, work: Work, chosen: Array) -> Findings:
        """Solve the chosen scenarios, up to the first that seems infeasible."""
        findings, family = Findings(), self._family
        step = max(_BLOCK, _CHUNK // (family.program.rows + family.program.columns))
        for start in range(0, len(chosen), step):
            pending = chosen[start : start + step]
            self._bases = sorted(self._bases, key=lambda basis: -basis.hits)[:_MOST_BASES]
            for basis in self._bases:
                if len(pending) and self._credit > 0:
                    pending = self._bunch(basis, work, pending, findings)
            while len(pending) and not findings.infeasible:
                size = 1 if self._credit > 0 and self._worth * len(pending) > _BUILDING else _BLOCK
                solved, pending = self._solve_each(work, pending[:size], findings), pending[size:]
                if size == 1 and solved is not None and (new := self._basis(*solved)) is not None:
                    pending = self._bunch(new, work, pending, findings)
                    self._bases += [new] if new.hits else []
            if findings.infeasible:
                break
        return findings

    def _basis(self, prices: Array, at_upper: Array) -> Basis | None:
        self._credit -= _BUILDING
        try:
            return Basis(self._family, self._live.basic_positions(), prices, at_upper)
        except RuntimeError:  # singular to SciPy's eyes
            return None

    def _bunch(self, basis: Basis, work: Work, pending: Array, findings: Findings) -> Array:
        """Settle what the basis can, and return the rest."""
        self._clock.check()
        family = self._family
        features = family.features[pending] * family.scale(work.point)
        settled, values = basis.settle(work.point, features, work.estimate[pending])
        costs = values @ family.program.cost
        proved = basis.duals.constant[0] + basis.duals.slope[0] @ work.point + features[settled] @ basis.duals.gain[0]
        sound = np.abs(costs - proved) <= tolerances.SMALLEST_GAP * (1 + np.abs(values) @ np.abs(family.program.cost))
        if not sound.all():
            settled, values, costs = settled[sound], values[sound], costs[sound]
        basis.hits = basis.hits // 2 + len(settled)
        self._credit = min(self._most_credit, self._credit + self._worth * len(settled) - _TRYING)
        if not len(settled):
            return pending
        scenarios = pending[settled]
        work.values[scenarios], work.costs[scenarios] = values, costs
        findings.proofs.append((basis.duals, scenarios))
        return np.delete(pending, settled)

    def _solve_each(self, work: Work, chosen: Array, findings: Findings) -> tuple[Array, Array] | None:
        """Solve by the solver. Return the last scenario's prices and where it is at its upper bounds, if sound."""
        self._clock.check()
        family, program = self._family, self._family.program
        lower, upper = family.bounds(work.point, chosen)
        self._clock.count(_WORK_PER_ENTRY * len(chosen) * (program.matrix.nnz + program.rows + program.columns))
        solved = self._together(lower, upper) or self._in_turn(work, chosen, lower, upper, findings)
        if solved is None:
            return None
        values, multipliers = solved
        self._credit = min(self._most_credit, self._credit + _INTEREST * self._worth * len(chosen))

        prices = family.prices(multipliers)
        duals, costs = family.duals(prices), values @ program.cost
        whole = np.hstack([values, values @ program.matrix.T])
        excess = np.maximum(lower - whole, whole - upper) / np.maximum(1.0, np.abs(whole))
        size = 1 + np.abs(values) @ np.abs(program.cost) + np.abs(prices * whole).sum(axis=1)
        sound = np.abs(costs - family.at(duals, work.point, chosen)) <= tolerances.DUALITY_GAP / 10 * size
        sound &= excess.max(axis=1) <= tolerances.FEASIBILITY / 2
        work.values[chosen], work.costs[chosen] = values, costs
        findings.proofs.append((duals.take(sound), chosen[sound]))
        findings.doubtful += chosen[~sound].tolist()
        return (prices[-1], np.abs(whole[-1] - upper[-1]) < np.abs(whole[-1] - lower[-1])) if sound[-1] else None

    def _together(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """Solve tiny LPs side by side in one, since a call to the solver costs more than their pivots."""
        program, count = self._family.program, len(lower)
        if program.rows > _TINY or count < _BLOCK // 8:
            return None
        if self._batch is None:
            self._batch = LiveHighs(self._live.backend, Program.side_by_side([program] * _BLOCK), reused=True)
        padded = np.arange(_BLOCK) % count
        self._batch.set_bounds(lower[padded, : program.columns].ravel(), upper[padded, : program.columns].ravel())
        self._batch.set_row_bounds(lower[padded, program.columns :].ravel(), upper[padded, program.columns :].ravel())
        answer = self._batch.solve(Request(self._clock))
        if answer.values is None or answer.duals is None:
            return None
        return answer.values.reshape(_BLOCK, -1)[:count], answer.duals.reshape(_BLOCK, -1)[:count]

    def _in_turn(
        self, work: Work, chosen: Array, lower: Array, upper: Array, findings: Findings
    ) -> tuple[Array, Array] | None:
        live, request, program = self._live, Request(self._clock), self._family.program
        values, multipliers = np.zeros((len(chosen), program.columns)), np.zeros((len(chosen), program.rows))
        for k, scenario in enumerate(chosen.tolist()):
            if self._bounds_differ:
                live.set_bounds(lower[k, : program.columns], upper[k, : program.columns])
            live.set_row_bounds(lower[k, program.columns :], upper[k, program.columns :])
            live.restore_basis(self.saved.get(scenario, work.bases.get(scenario)))
            answer = live.solve(request)
            if answer.duals is None:
                findings.doubtful.append(scenario)
                findings.infeasible = True
                return None
            values[k], multipliers[k] = answer.values, answer.duals
            if scenario in self.saved or len(self.saved) < _MOST_SAVED:
                self.saved[scenario] = live.basis()
        return values, multipliers
