"""The bounds on the uncertain rows' multipliers, which are the penalties: given, proved, or computed and raised."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Verdict
from pyomo_benders.errors import ModelError
from pyomo_benders.methods.robust.affine import AffineReader
from pyomo_benders.methods.robust.conic import Conic, selector
from pyomo_benders.methods.robust.dual_bounds import Proof, prove_bounds
from pyomo_benders.methods.robust.duals import Dual, dual_of
from pyomo_benders.methods.robust.master import alone
from pyomo_benders.methods.robust.options import Choices
from pyomo_benders.methods.robust.solvers import Solvers
from pyomo_benders.problem.program import Array
from pyomo_benders.problem.rows import with_width
from pyomo_benders.search.settings import Observer

# A penalty that is too small is at least doubled.
_RAISE = 2.0


def check_choices(settings: Choices) -> None:
    if settings.dual_bounds is not None and settings.penalty is not None:
        raise ValueError("Give dual_bounds, which are for McCormick, or a penalty to start with, but not both.")
    if not settings.verify and settings.dual_bounds is None:
        raise ValueError("Over ZeroOne, verify=False takes dual_bounds on trust. Give some, or leave out verify.")


class Penalty:
    """`bounds` has one for each row of the affine recourse, and is infinite for a certain row."""

    def __init__(
        self, reader: AffineReader, first: Conic, n: int, settings: Choices, solvers: Solvers, observer: Observer
    ) -> None:
        self._reader, self._affine, self._solvers, self._observer = reader, reader.affine, solvers, observer
        self._n, self._trusted = n, not settings.verify
        given = settings.dual_bounds if settings.penalty is None else settings.penalty
        self.mccormick = settings.reformulation == "mccormick" or (
            settings.reformulation == "auto" and settings.dual_bounds is not None
        )
        self._duals: dict[int, Dual] = {}
        self._proof: Proof | None = None if self._trusted else prove_bounds(self._affine, n, solvers)
        self.largest_cost = float(np.abs(self._affine.base[[0]][:, self._affine.own].data).max(initial=0.0)) or 1.0
        if given is not None:
            self.bounds = self._given(given)
            if self._proof is not None:
                self.bounds = np.maximum(self.bounds, self._proof.bounds)
        elif self._proof is not None:
            self.bounds = self._proof.bounds
        else:
            self.bounds = np.where(
                self._affine.uncertain, self._from_robust_problem(first) or self.largest_cost, np.inf
            )

    @property
    def largest(self) -> float:
        """In the units of the rows as the user wrote them."""
        return float((self.bounds * self._reader.factors).max(where=self._affine.uncertain, initial=0.0))

    def describe(self) -> str:
        ground = "to be verified" if self._proof is None else f"enough since {self._proof.reason}"
        what = "McCormick, with duals" if self.mccormick else "penalty,"
        return f"Reformulation: {what} of at most {self.largest:.6g}: {'taken on trust' if self._trusted else ground}."

    def _given(self, given: float | Mapping[str, float]) -> Array:
        bounds = np.full(len(self._affine.kind), np.inf)
        for row in np.flatnonzero(self._affine.uncertain).tolist():
            bound = given
            if isinstance(bound, Mapping):
                name = self._reader.title(row)
                bound = bound.get(name, bound.get(name.rpartition("[")[0], math.nan))
                if math.isnan(bound):
                    raise ModelError(
                        f"dual_bounds has none for {name}, which depends on ξ. Add it, or give one number."
                    )
            bounds[row] = bound / self._reader.factors[row]
        return bounds

    def _from_robust_problem(self, first: Conic) -> float:
        """What the best decision against the worst ξ needs. That ξ has a 1 unless the component only eases sides."""
        affine = self._affine
        easing = (affine.row > 0) & (np.diff(affine.slopes.indptr) == 1) & (affine.slopes[:, [-1]].toarray()[:, 0] > 0)
        xi = np.bincount(affine.component, ~easing, self._n) > 0
        problem = alone(first, affine.recourse(xi))
        answer = self._solvers.solve(problem, rel_gap=tolerances.INTEGER_GAP)
        if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
            return 0.0
        return self._needed(first.program.snap(answer.values[: first.program.columns]), xi)

    def _needed(self, point: Array, xi: Array) -> float:
        """The least bound that some optimal dual solution keeps to, or 0 if none is found."""
        affine, solvers = self._affine, self._solvers
        dual = dual_of(affine.at(xi), np.full(len(affine.kind), np.inf), 0, penalty=False)
        conic = dual.at(point)
        best = solvers.solve(conic)
        if best.verdict is not Verdict.OPTIMAL or best.values is None:
            return 0.0
        program, width = conic.program, conic.program.columns + 1
        reached = program.cost @ best.values + tolerances.SOLVER_DIGITS * np.abs(program.cost * best.values).sum()
        own = selector(dual.multiplier[affine.uncertain], width)
        bound = selector(np.full(own.shape[0], width - 1), width)
        rows = sparse.vstack([bound - own, bound + own, sparse.csr_array(np.append(-program.cost, 0.0)[None, :])])
        lower = np.append(np.zeros(2 * own.shape[0]), -reached)
        wider = program.costless().with_columns(np.ones(1), None, np.zeros(1), np.full(1, np.inf))
        cones = with_width(conic.cones, width)
        least = solvers.solve(replace(conic, program=wider, cones=cones).with_rows(rows, lower, lower + np.inf))
        return (
            float(least.values[-1] * dual.unit)
            if least.verdict is Verdict.OPTIMAL and least.values is not None
            else 0.0
        )

    def dual(self, binaries: int) -> Dual:
        if binaries not in self._duals:
            self._duals[binaries] = dual_of(self._affine, self.bounds, binaries, penalty=not self.mccormick)
        return self._duals[binaries]

    def exact_at(self, point: Array) -> bool:
        """Whether the bounds are known to be large enough at a first-stage point, for every ξ."""
        return self._trusted or (self._proof is not None and self._proof.holds(self._affine, point, self._solvers))

    def cover(self, point: Array, outcomes: list[tuple[int, ...]]) -> bool:
        """Raise the bounds if one of the outcomes needs more at this point."""
        needed = max((self._needed(point, np.array(xi)) for xi in outcomes), default=0.0)
        short = bool((self.bounds < needed * (1 - tolerances.INTEGER_GAP)).any())
        if short:
            self.multiply(_RAISE, needed)
        return short

    def multiply(self, factor: float = _RAISE, least: float = 0.0) -> None:
        self.bounds, self._duals = np.maximum(factor * self.bounds, least), {}
        self._observer.note(
            f"The {'bounds on the duals were' if self.mccormick else 'penalty was'} too small: "
            f"raised to {self.largest:.6g}."
        )
