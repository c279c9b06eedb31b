"""Find a block's best solution at given prices of the linking rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Answer, Backend, Request, Verdict
from pyomo_benders.backends.big_m import solve_with_big_ms
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.errors import SolverError
from pyomo_benders.methods.dantzig_wolfe.blocks import Block
from pyomo_benders.methods.options import solver_for
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.search.settings import Settings

# Steepest-edge weights outlive a change of costs, and save a quarter of the time on dense blocks.
_EDGE_WEIGHTS = "simplex_dual_edge_weight_strategy"
# Costs stay in the block's own unit, lest large prices that cancel hide them, unless they would grow beyond this.
_LARGEST_COST = 1e8


@dataclass(frozen=True)
class Column:
    """A solution of a block, or a ray along which it has no end, with its cost and its usage of the linking rows."""

    values: Array
    cost: float
    usage: Array
    ray: bool = False

    @cached_property
    def key(self) -> tuple[bool, bytes]:
        """Equal for columns that differ only by rounding error."""
        mantissa, exponent = np.frexp(np.where(np.abs(self.values) > tolerances.NOISE, self.values, 0.0))
        return self.ray, np.ldexp(mantissa.round(11), exponent).tobytes()


@dataclass(frozen=True)
class Offer:
    """`bound` is at most the priced cost of any solution of the block: -inf if there is a ray.

    The best column comes first.
    """

    bound: float
    columns: list[Column]


class _Repriced:
    """A program whose costs change from solve to solve. HiGHS keeps an LP's basis through the change."""

    def __init__(self, solver: Backend, program: Program) -> None:
        self._solver, self._program = solver, program
        self._live = solver.open(program) if solver.warm and not program.integer.any() else None
        self._highs = getattr(self._live, "highs", None)
        if self._highs is not None and _EDGE_WEIGHTS not in solver.options:
            self._highs.setOptionValue(_EDGE_WEIGHTS, 2)

    def solve(self, cost: Array, request: Request) -> Answer:
        if self._live is not None and self._highs is not None:
            self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
            answer = self._live.solve(request)
            if answer.verdict is not Verdict.UNFINISHED:
                return answer
            request.clock.check()
        program = replace(self._program, cost=cost)
        if not program.integer.any():
            return self._solver.solve(program, request)
        answer = solve_with_big_ms(self._solver, program, request)
        if answer.verdict is Verdict.OPTIMAL and answer.values is None:
            return replace(answer, verdict=Verdict.UNFINISHED, detail="its solution does not hold once rounded")
        return answer


class Pricer:
    """Solves  min (weight·cost − linkingᵀ·prices)·x  over one block. Weight 0 is for seeking feasibility."""

    def __init__(self, block: Block, settings: Settings, clock: Clock) -> None:
        self.block, self._settings, self._request = block, settings, Request(clock)
        program = block.program
        self._integer = bool(program.integer.any())
        self._boxed = bool(np.isfinite(program.lower).all() and np.isfinite(program.upper).all())
        self._transposed = block.linking.T.tocsr()
        self._sizes = abs(self._transposed)
        self._unit = cost_unit(program.cost) if program.cost.any() else None

    @cached_property
    def _points(self) -> _Repriced:
        return _Repriced(solver_for(self._settings, self._integer), self.block.program)

    @cached_property
    def _rays(self) -> _Repriced:
        return _Repriced(solver_for(self._settings, False), self.block.program.directions())

    def column(self, values: Array, ray: bool = False) -> Column:
        program = self.block.program
        values = values + 0.0 if ray else program.snap(values)
        return Column(values, float(program.cost @ values), self.block.linking @ values, ray)

    def first(self) -> Offer | None:
        """The offer at prices of zero, with at least one solution among its columns. None if the block has none."""
        if self.block.program.contradictory:
            return None
        prices = np.zeros(self.block.linking.shape[0])
        offer = self._offer(prices, 1.0)
        if offer is None or offer.columns[0].ray:
            anywhere = self._offer(prices, 0.0)
            if anywhere is None:
                return None
            offer = Offer(-np.inf, anywhere.columns + (offer.columns if offer else []))
        return Offer(offer.bound, offer.columns + [self.column(values) for values in self.block.starts])

    def price(self, prices: Array, weight: float = 1.0) -> Offer:
        """For a block that is known to be feasible. If the solver proves nothing, the offer is empty."""
        return self._offer(prices, weight) or Offer(-np.inf, [])

    def row_duals(self, prices: Array) -> Array | None:
        cost, unit = self._priced(prices, 1.0)
        # Without the time limit: the solve is over, and this repeats one of its LPs.
        answer = self._points.solve(cost, Request(Clock()))
        return None if answer.duals is None else answer.duals * unit

    def _priced(self, prices: Array, weight: float) -> tuple[Array, float]:
        """The costs, in a unit that suits a solver's tolerances."""
        own = weight * self.block.program.cost
        cost, terms = own - self._transposed @ prices, np.abs(own) + self._sizes @ np.abs(prices)
        unit = cost_unit(terms) if not weight or self._unit is None else max(self._unit, terms.max() / _LARGEST_COST)
        return np.where(np.abs(cost) > tolerances.NOISE * terms, cost / unit, 0.0), unit

    def _offer(self, prices: Array, weight: float) -> Offer | None:
        self._request.clock.check()
        cost, unit = self._priced(prices, weight)
        # MIP solvers are not to be trusted with an unbounded problem, so there the rays come first.
        if self._integer and (ray := self._ray(cost)):
            return ray
        answer = self._finished(self._points.solve(cost, self._request))
        if answer.verdict is Verdict.NO_OPTIMUM:
            return self._ray(cost, least=0.0)
        assert answer.values is not None
        best = self.column(answer.values)
        others = [self.column(values) for values in answer.others if not np.array_equal(values, answer.values)]
        value = weight * best.cost - float(prices @ best.usage)
        return Offer(min(value, answer.bound * unit) if self._integer else value, [best, *others])

    def _ray(self, cost: Array, least: float = tolerances.DESCENT) -> Offer | None:
        if self._boxed:
            return None
        answer = self._finished(self._rays.solve(cost, self._request))
        if answer.values is None or cost @ answer.values >= -least:
            return None
        return Offer(-np.inf, [self.column(answer.values, ray=True)])

    def _finished(self, answer: Answer) -> Answer:
        if answer.verdict is Verdict.UNFINISHED:
            self._request.clock.check()
            if self._request.clock.remaining < 1:  # solvers keep their own time, and less exactly
                raise Stop(Status.TIME_LIMIT)
            raise SolverError(
                f"The solver stopped early on {self.block.name}: {answer.detail}. Remove any limit from "
                "lp_solver_options and mip_solver_options, or rescale the block."
            )
        return answer
