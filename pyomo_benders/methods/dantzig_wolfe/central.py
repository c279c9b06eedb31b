"""Column generation with one master LP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.clock import Status, Stop
from pyomo_benders.executor import Team
from pyomo_benders.methods.dantzig_wolfe.blocks import Structure
from pyomo_benders.methods.dantzig_wolfe.master import Entry, Master, Mixture
from pyomo_benders.methods.dantzig_wolfe.pricing import Offer
from pyomo_benders.methods.dantzig_wolfe.progress import Progress
from pyomo_benders.methods.options import solver_for
from pyomo_benders.problem.program import Array, least_terms, signed

# The first rounds of phase one add its duals to the prices, at these strengths against the costs.
_PUSHES = (0.3, 0.3, 0.6, 1.2, 2.4, 5.0)


@dataclass(frozen=True)
class _Round:
    """One pricing of all blocks: the Lagrangian bound, the size of its terms, and the best columns' total usage."""

    prices: Array
    bound: float
    terms: float
    usage: Array
    entries: list[Entry]


class Central:
    """`pool` has every column that was found, and `best` the round with the best bound."""

    def __init__(self, structure: Structure, team: Team, progress: Progress) -> None:
        self._structure, self._team, self._progress, self._clock = structure, team, progress, progress.clock
        self._solver = solver_for(progress.settings, integer=False)
        self._copies = np.array([block.copies for block in structure.blocks], float)
        smoothing = progress.settings.smoothing
        self._adaptive, self._smoothing = (True, 0.5) if isinstance(smoothing, str) else (False, smoothing)
        self.pool: dict[tuple[int, tuple[bool, bytes]], Entry] = {}
        self.best: _Round | None = None

    def run(self) -> Status:
        """Solve the master over all columns. OPTIMAL and UNBOUNDED speak of that LP, not of the integers."""
        with self._clock.charge("pricing"):
            offers = self._team.ask("first")
        for name, offer in zip(self._team.names, offers, strict=True):
            if offer is None:
                self._progress.observer.note(f"{name} has no solution of its own.")
                return Status.INFEASIBLE
        self._round(np.zeros(self._structure.master.rows), 1.0, offers)
        return self._phase_two(self._phase_one())

    def _phase_one(self) -> Array:
        """Find columns that meet the linking rows, and give what is left of the slacks."""
        master = Master(self._structure, list(self.pool.values()), self._solver, self._clock)
        pushes = iter(_PUSHES)
        while True:
            mixture = self._solve(master)
            assert mixture is not None
            if mixture.cost <= tolerances.TIGHTEST:
                return mixture.slacks
            self._progress.check_limits()
            if wanted := self._push(master, mixture, next(pushes, 0.0)):
                self._progress.end_iteration("one")
                master.add(wanted)
                continue
            priced = self._price(mixture.prices, 0.0)
            self._progress.end_iteration("one")
            if priced.bound > tolerances.FEASIBILITY / 10 + tolerances.SMALLEST_GAP * priced.terms:
                raise Stop(Status.INFEASIBLE)
            wanted = [entry for entry in priced.entries if master.wants(entry, mixture)]
            if not wanted:
                if mixture.cost > tolerances.FEASIBILITY * max(1.0, priced.terms):
                    raise Stop(Status.STALLED)
                return mixture.slacks
            master.add(wanted)

    def _push(self, master: Master, mixture: Mixture, strength: float) -> list[Entry]:
        """Columns that lessen the slacks and still heed the costs, so that phase two has use for them."""
        whole = self._structure.whole
        if not strength or self.best is None or not whole.cost.any():
            return []
        pull = np.linalg.norm(mixture.prices @ whole.matrix[self._structure.linking_rows])
        if not pull:
            return []
        priced = self._price(self.best.prices + strength * np.linalg.norm(whole.cost) / pull * mixture.prices, 1.0)
        return [entry for entry in priced.entries if master.wants(entry, mixture)]

    def _phase_two(self, leeway: Array) -> Status:
        progress = self._progress
        master = Master(self._structure, list(self.pool.values()), self._solver, self._clock, leeway)
        mixture = self._solve(master)
        while mixture is not None:
            if self._finished(mixture):
                if not progress.history:
                    progress.end_iteration("two")
                return Status.OPTIMAL
            progress.check_limits()
            wanted = self._separate(master, mixture)
            if wanted:
                master.add(wanted)
                mixture = self._solve(master)
            progress.end_iteration("two")
            if not wanted:
                return Status.OPTIMAL
        return Status.UNBOUNDED

    def _finished(self, mixture: Mixture) -> bool:
        progress = self._progress
        # Duals are only as exact as the gap, and an integer solution is only as good as the columns.
        exact = progress.settings.rel_gap is None and (progress.settings.duals or progress.integer)
        if progress.integer and progress.closed:
            return True
        return mixture.cost - progress.lower <= progress.rule.allowance(
            mixture.cost, tolerances.SMALLEST_GAP if exact else None
        )

    def _solve(self, master: Master) -> Mixture | None:
        progress, structure = self._progress, self._structure
        with self._clock.charge("master"):
            mixture = master.solve()
            if mixture is not None:
                sides = np.append(structure.master.row_lower, structure.master.row_upper)
                progress.violation = float((mixture.slacks / np.maximum(1.0, np.abs(sides))).max(initial=0.0))
                if master.weight:
                    progress.mixture, progress.rule.terms = mixture.cost, mixture.terms
                    progress.offer(structure.whole, mixture.values(structure), structure.linking_rows)
        return mixture

    def _separate(self, master: Master, mixture: Mixture) -> list[Entry]:
        """Price between the best prices and the master's, moving to the latter while no column helps it.

        After Pessoa, Sadykov, Uchoa and Vanderbeck: the weight falls if the bound still rises towards the master.
        """
        misses = 0
        while True:
            centre = mixture.prices if self.best is None else self.best.prices
            weight = 0.0 if self.best is None else max(0.0, 1 - (misses + 1) * (1 - self._smoothing))
            priced = self._price(weight * centre + (1 - weight) * mixture.prices, 1.0)
            if self._adaptive and not misses and np.isfinite(priced.bound):
                rising = self._slope(priced, mixture.prices - centre) > 0
                self._smoothing = max(0.0, self._smoothing - 0.1) if rising else min(0.9, 0.1 + 0.9 * self._smoothing)
            wanted = [entry for entry in priced.entries if master.wants(entry, mixture)]
            if wanted or not weight or self._finished(mixture):
                return wanted
            misses = 2 * misses + 1

    def _slope(self, priced: _Round, direction: Array) -> float:
        master = self._structure.master
        leaning = np.where(priced.prices != 0, priced.prices, direction)
        sides = np.where(leaning > 0, master.row_lower, master.row_upper)
        return float(direction @ np.where(np.isfinite(sides), sides - priced.usage, 0.0))

    def _price(self, prices: Array, weight: float) -> _Round:
        prices = signed(prices, self._structure.master.row_lower, self._structure.master.row_upper)
        with self._clock.charge("pricing"):
            return self._round(prices, weight, self._team.ask("price", prices, weight))

    def _round(self, prices: Array, weight: float, offers: list[Offer]) -> _Round:
        """The bound is  Σ min(prices·side) + Σ min(reduced cost·outside variable) + Σ copies·block's bound."""
        master, progress = self._structure.master, self._progress
        reduced = weight * master.cost - master.matrix.T @ prices
        outside = np.where(reduced > 0, master.lower, master.upper)
        size = weight * np.abs(master.cost) + abs(master.matrix.T) @ np.abs(prices)
        size = np.maximum(size, progress.rule.typical_cost if weight else 1e-3) / 10
        outside[np.isinf(outside) & (np.abs(reduced) <= tolerances.DUAL * size)] = 0.0
        bounds = self._copies * [offer.bound for offer in offers]
        terms = np.concatenate([least_terms(prices, master.row_lower, master.row_upper), reduced * outside, bounds])
        usage = master.matrix @ np.where(np.isfinite(outside), outside, 0.0)
        for copies, offer in zip(self._copies, offers, strict=True):
            usage += copies * offer.columns[0].usage if offer.columns else 0.0
        entries = [(k, column) for k, offer in enumerate(offers) for column in offer.columns]
        priced = _Round(prices, float(terms.sum()), float(np.abs(terms[np.isfinite(terms)]).sum()), usage, entries)

        for k, column in entries:
            self.pool.setdefault((k, column.key), (k, column))
        progress.columns = len(self.pool)
        if weight and priced.bound > progress.lower:
            progress.lower, self.best = priced.bound, priced
        return priced
