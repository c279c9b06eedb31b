"""Solve one bundle of convex subproblems at a master point.

The costs are those of a point that is checked against the rows and the terms. The cuts are those of an LP with
tangents in place of the terms, so they are valid however well the nonlinear solver did. With the tangents of its
duals, that LP has its optimum, and the LP's duals are those of the fixed master variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_benders import tolerances
from pyomo_benders.backends.base import Backend, Request, Verdict
from pyomo_benders.backends.clock import Clock, Status, Stop
from pyomo_benders.backends.nlp import Nlp
from pyomo_benders.errors import NumericalError
from pyomo_benders.oracles.base import NoLowerBound, Query
from pyomo_benders.oracles.convex.proposals import Proposer
from pyomo_benders.oracles.convex.tangents import Tangents
from pyomo_benders.oracles.lp.bundle import BundleSolver, Reply
from pyomo_benders.oracles.lp.lagrangian import Lagrangian
from pyomo_benders.problem.cuts import Cuts
from pyomo_benders.problem.program import Array, Program, cost_unit, homogeneous, least_terms
from pyomo_benders.problem.ranges import implied_bounds
from pyomo_benders.problem.terms import FADING, Terms
from pyomo_benders.problem.two_stage import Bundle

# The cuts are to meet the costs to this share of their terms...
_CLOSE = tolerances.DUALITY_GAP / 20
# ...within this many rounds of tangents. The nonlinear solver has a try in these rounds, each time scaled anew.
_ROUNDS, _PROPOSING = 80, (0, 2, 6)
# Within the solvers' tolerances, so many rounds without a gain end it.
_IDLE = 4
# The tangents start afresh when the LP solver fails on them, up to this many times.
_FAILURES = 10
# On a cone's boundary, a cut this far off is tried on the master before it is made steeper.
_FAR = 1e-4
# Where no incumbent is at stake, the tangents may miss this share of the cost, and get this many rounds.
_ROUGH, _ROUGH_ROUNDS = 1e-4, 1
# A tangent goes after it has been slack at this many points: few, unless they are to serve at fractional points.
_PATIENCE, _PATIENCE_IN_TREE = 2, 10
# A master variable that closes a cone is moved off its bound by this much for the sake of the cut.
_AJAR = 1e-4
# Over a range this wide, a reduced cost within the tolerance can add up to a real amount.
_WIDE = 1e4
# A point that costs more units than this, as exp can, is no incumbent: solvers would read its cost as infinite.
_DEAREST = 1e17


@dataclass
class _Best:
    """The cheapest checked values of each part."""

    values: Array
    costs: Array


class _TooSteep(NumericalError):
    """The LP solver has failed, as it can on the tangents near a cone's boundary."""


class _TangentLp(BundleSolver):
    """`tight` tightens the solver's tolerance, which hundreds of tangents can add up to more than the gap.

    If it has `answered` before, a failure is put down to the newer tangents.
    """

    def __init__(
        self, bundle: Bundle, backend: Backend, clock: Clock, lifting: str, tight: bool, answered: bool
    ) -> None:
        super().__init__(bundle, backend, clock, lifting)
        self._tight, self._answered = tight, answered

    def _give_up(self, program: Program, reason: str) -> NumericalError:
        return _TooSteep(reason) if self._answered else super()._give_up(program, reason)


class ConvexBundleSolver:
    """The terms are over the bundle's columns and then the master's."""

    def __init__(
        self,
        bundle: Bundle,
        terms: Terms,
        backend: Backend,
        nlp: Nlp | None,
        clock: Clock,
        lifting: str,
        master: Program,
    ) -> None:
        self.bundle, self._terms, self._backend, self._clock, self._lifting = bundle, terms, backend, clock, lifting
        self.unit = cost_unit(bundle.program.cost)
        self._tree = tree = bool(master.integer.any())
        self._patience = _PATIENCE_IN_TREE if tree else _PATIENCE
        self._tangents, self._proposer = Tangents(terms, bundle), Proposer(terms, nlp, clock)
        self._term_part = bundle.column_part[terms.output]
        b = terms.matrix[1 : 3 * terms.cones : 3]
        linked = np.flatnonzero(np.diff(b[:, : bundle.program.columns].indptr) == 0)
        self._b, self._b_constant = b[linked][:, bundle.program.columns :], terms.constant[1 + 3 * linked]
        self._wide = _wide_bounds(bundle, terms, master)
        self._tight, self._answered, self._failures = False, False, 0
        self._lp = self._opened()

    def _opened(self) -> BundleSolver:
        relaxation = self._tangents.relaxation(self._patience)
        return _TangentLp(relaxation, self._backend, self._clock, self._lifting, self._tight, self._answered)

    @property
    def lp(self) -> BundleSolver:
        if self._tangents.changed:
            earlier, self._lp = self._lp, self._opened()
            self._lp.follow(earlier, self._tangents.origin)
        return self._lp

    def _ask_lp(self, query: Query) -> Reply:
        """An LP solver takes a reduced cost of 1e-8 for zero. It is not, if the term is log x and x can be 1e9."""
        try:
            reply = self.lp.ask(query)
        except _TooSteep:
            self._failures += 1
            if self._failures > _FAILURES:
                raise Stop(Status.STALLED) from None
            self._tangents.clear()
            self._tight = False
            return self._ask_lp(query)
        self._answered = True
        if self._wide is None or reply.costs is None or reply.cuts.multipliers is None or query.direction:
            return reply
        bundle = self.lp.bundle
        bounded = replace(bundle, program=replace(bundle.program, lower=self._wide[0], upper=self._wide[1]))
        strict, size = Lagrangian(bounded).cuts(reply.cuts.multipliers.sum(axis=0), 1.0)
        loss = reply.cuts.constant - strict.constant
        loss = np.where(np.isfinite(loss) & (loss > _CLOSE * (size + self.unit)), loss, 0.0)
        return replace(reply, cuts=replace(reply.cuts, constant=reply.cuts.constant - loss))

    def lower_bounds(self) -> Cuts:
        """Add tangents until no ray lowers the LP's cost, unless the terms allow such a ray too."""
        own = self.bundle.program
        if np.isinf(least_terms(own.cost, own.lower, own.upper)).any():
            self._cut_off_rays(replace(own.directions(), cost=own.cost / self.unit))
            self._tangents.pin()
        return self.lp.lower_bounds()

    def _cut_off_rays(self, cone: Program) -> None:
        terms, descent = self._terms.directions().at(np.zeros(self.bundle.technology.shape[1])), -np.inf
        for turn in range(_ROUNDS):
            relaxed = replace(self.lp.bundle.program.directions(), cost=cone.cost)
            answer = self._backend.solve(relaxed, Request(self._clock, tight=True))
            self._clock.check()
            if answer.verdict is not Verdict.OPTIMAL or answer.values is None:
                break
            if answer.bound >= -tolerances.DESCENT:
                if descent < -tolerances.DESCENT * FADING:
                    return
                break
            descent, rays = answer.bound, [answer.values]
            if turn in _PROPOSING:
                proposal = self._proposer.propose(cone, terms, direction=True)
                self._tangents.around(proposal.slopes)
                rays += [] if proposal.values is None else [proposal.values]
            for ray in rays:
                ray = terms.mended(ray)
                allowed = not terms.violated(ray).any() and not len(cone.violated_rows(ray * FADING))
                if allowed and cone.cost @ ray < -tolerances.DESCENT * FADING:
                    raise NoLowerBound
            self._tangents.cut_off(terms.arguments(answer.values), terms.violated(answer.values), direction=True)
        raise Stop(Status.STALLED)

    def _ajar(self, point: Array) -> Array:
        """The point with the cones that it closes just open; the point itself if it closes none.

        What is closed has many optimal duals, and most give weak cuts. The best stay optimal as it opens.
        """
        step = np.sign(self._b.T @ (1.0 * (self._b @ point + self._b_constant <= 0))) if self._tree else 0 * point
        return point + _AJAR * step if step.any() else point

    def ask_roughly(self, query: Query) -> Reply:
        """The LP's reply, whose costs are lower bounds and whose values need not meet the terms."""
        self._tangents.tick()
        point = self._ajar(query.point)
        for turn in range(_ROUGH_ROUNDS + 1):
            reply = self._ask_lp(Query(point))
            if reply.costs is None and point is not query.point:
                point = query.point
                reply = self._ask_lp(Query(point))
            prices = self._tangents.prices(reply.cuts.multipliers)
            if reply.costs is None or reply.values is None or turn == _ROUGH_ROUNDS:
                break
            values = np.append(reply.values, point)
            gaps = np.minimum(self._terms.shortfall(values), 1 / tolerances.NOISE)
            own = np.abs(reply.values[self._terms.output])
            loss, room = np.maximum(prices, np.abs(self.bundle.program.cost[self._terms.output])) * gaps, _ROUGH
            room *= np.abs(self.bundle.program.cost) @ np.abs(reply.values) + self.unit
            room = max(room, (reply.costs.sum() - query.estimate) / 2)
            unpriced = (loss == 0) & (gaps > 0.1 * (own + own.mean() + 0.1)) if len(own) else own > 0
            if reply.costs.sum() >= query.cutoff or (loss.sum() <= room and not unpriced.any()):
                break
            self._tangents.cut_off(self._terms.arguments(values), unpriced | (loss > room / len(loss) / 4), False)
        return reply if reply.costs is None else replace(reply, costs=reply.cuts.at(query.point))

    def ask(self, query: Query) -> Reply:
        """Without costs, the reply has feasibility cuts, or optimality cuts that the next call would improve."""
        if not len(self._terms):
            return self.lp.ask(query)
        self._tangents.tick()
        program, terms = self._at(query)
        best = _Best(np.zeros(program.columns), np.full(self.bundle.parts, np.inf))
        missed, least, idle = np.inf, np.inf, 0
        for turn in range(_ROUNDS):
            if turn in _PROPOSING:
                proposal = self._proposer.propose(program, terms, query.direction)
                self._tangents.around(proposal.slopes, fleeting=not (self._tree or query.direction))
                if proposal.values is not None:
                    self._consider(proposal.values, query, terms, best)
                    if not query.direction:
                        self._tangents.around_functions(terms.arguments(proposal.values))
            reply = self._ask_lp(query)
            self._tangents.prices(reply.cuts.multipliers)
            if reply.costs is None or reply.values is None:
                return reply
            size = self._by_part(np.abs(program.cost * reply.values)) + self.unit / 10
            self._consider(reply.values, query, terms, best)
            gaps = (best.costs - reply.costs) / size
            # Where terms cancel, it is their sum that the gap is measured by.
            before, missed = missed, (best.costs - reply.costs).sum()
            settled = missed <= _CLOSE * (2 * abs(reply.costs.sum()) + self.unit / 2) or missed > 0.8 * before
            if settled and (gaps <= _CLOSE).all():
                break
            least, idle = (missed, 0) if missed < 0.8 * least else (least, idle + 1)
            if gaps.max() <= tolerances.DUALITY_GAP:
                if idle >= _IDLE:
                    break
                self._tight = True
            wanted = (gaps > min(_CLOSE, gaps.max() / 10))[self._term_part] & (terms.shortfall(reply.values) > 0)
            edge = self._tangents.cut_off(terms.arguments(reply.values), wanted, query.direction)
            if edge and turn and gaps.max() > _FAR:
                return Reply(reply.cuts)
            if not self._tangents.changed and turn >= _PROPOSING[1]:
                break
            if np.isinf(best.costs).any():
                self._proposer.expect(terms, reply.values)
        if not np.abs(best.costs).max() < _DEAREST * self.unit:
            return Reply(reply.cuts)
        if not query.direction and (point := self._ajar(query.point)) is not query.point:
            ajar = self._ask_lp(Query(point))
            if ajar.costs is not None and (best.costs - ajar.cuts.at(query.point) <= _CLOSE * size).all():
                reply = ajar
        return Reply(reply.cuts, best.costs, best.values)

    def _at(self, query: Query) -> tuple[Program, Terms]:
        program, shift = self._sides(query), self.bundle.technology @ query.point
        terms = self._terms.directions() if query.direction else self._terms
        return replace(program, row_lower=program.row_lower - shift, row_upper=program.row_upper - shift), terms.at(
            query.point
        )

    def _sides(self, query: Query) -> Program:
        program = self.bundle.program
        if not query.direction:
            return program
        lower, upper = homogeneous(program.lower), homogeneous(program.upper)
        return replace(program.directions(), lower=lower, upper=upper)

    def _by_part(self, entries: Array) -> Array:
        return np.bincount(self.bundle.column_part, entries, self.bundle.parts)

    def _consider(self, values: Array, query: Query, terms: Terms, best: _Best) -> None:
        bundle, program, point = self.bundle, self._sides(query), query.point
        whole = program.with_columns(point, bundle.technology, point, point)
        for candidate in (np.clip(terms.mended(values), program.lower, program.upper), values):
            costs = self._by_part(program.cost * candidate)
            costs[bundle.row_part[whole.violated_rows(np.append(candidate, point))]] = np.inf
            costs[self._term_part[terms.violated(candidate)]] = np.inf
            better = costs < best.costs if candidate is not values else np.isinf(best.costs)
            best.values = np.where(better[bundle.column_part], candidate, best.values)
            best.costs = np.where(better, costs, best.costs)
            if np.isfinite(best.costs).all():
                return


def _wide_bounds(bundle: Bundle, terms: Terms, master: Program) -> tuple[Array, Array] | None:
    """The columns' bounds, with implied ones for those in terms; None unless one of those is far out."""
    program = bundle.program
    lower, upper = implied_bounds(program.with_columns(master.cost, bundle.technology, master.lower, master.upper))
    used = abs(terms.matrix).sum(axis=0)[: program.columns] > 0
    lower, upper = lower[: program.columns], upper[: program.columns]
    sizes = np.abs(np.append(lower[used], upper[used]))
    if not (sizes[np.isfinite(sizes)] > _WIDE).any():
        return None
    return np.where(used, lower, program.lower), np.where(used, upper, program.upper)
