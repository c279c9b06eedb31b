"""Ask a nonlinear solver for a subproblem's solution, and for the slopes of the tangents that would prove it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.backends.clock import Clock
from pyomo_benders.backends.conic import ConicProgram, exponential_cone, power_cone, second_order_cone
from pyomo_benders.backends.nlp import Nlp
from pyomo_benders.oracles.convex.faces import smallest_face
from pyomo_benders.oracles.convex.tangents import slopes_at
from pyomo_benders.problem.program import Array, Program, cost_unit
from pyomo_benders.problem.terms import EXPONENTIAL, Terms, reach


@dataclass(frozen=True)
class Proposal:
    """Neither part need be right. A cone without a slope has NaN."""

    values: Array | None
    slopes: Array


class Proposer:
    """Clarabel solves the cones, unless there is an `nlp` solver. Only that takes functions."""

    def __init__(self, terms: Terms, nlp: Nlp | None, clock: Clock) -> None:
        self._nlp, self._clock = nlp, clock
        # A cone is solved best near c = b. It is scaled to where its c / b is expected, at first by its column.
        weight, self._exponential = np.abs(terms.output_weight[: terms.cones]), terms.power == EXPONENTIAL
        natural = np.where(terms.concave, weight, weight ** (1 / np.maximum(terms.power, 1.0)))
        self._ratio = np.where(self._exponential, 0.0, natural)
        self._least, self._most = np.where(self._exponential, -20.0, natural / 10), np.where(self._exponential, 20, 1e9)

    def expect(self, terms: Terms, values: Array) -> None:
        _, b, c = terms.triples(terms.arguments(values))
        ratio = np.where(self._exponential, c, np.abs(c)) / np.where(b > 0, b, 1.0)
        self._ratio = np.where(b > 0, np.clip(ratio, self._least, self._most), self._ratio)

    def propose(self, program: Program, terms: Terms, direction: bool) -> Proposal:
        face = smallest_face(replace(program, cost=program.cost / cost_unit(program.cost)), terms)
        values, dual_slopes, kept = None, None, face.kept[: terms.cones]
        if not face.program.columns:
            values = np.zeros(0)
        elif self._nlp is not None and not direction:
            values = self._nlp.propose(face.program, face.terms, self._clock)
        if values is None and not terms.functions:
            values, dual_slopes = self._by_clarabel(face.program, face.terms, self._ratio[kept])
        full = face.in_full(np.zeros(face.program.columns) if values is None else values)
        a, b, c = terms.triples(terms.arguments(full))
        with np.errstate(all="ignore"):
            slopes = slopes_at(terms.power, np.where(terms.concave, reach(terms.power, a, b), c) / b)
        slopes[~(b > 0) | (terms.concave & ~(a > 0))] = np.nan
        if values is None:
            slopes[:] = np.nan
        if dual_slopes is not None:
            slopes[kept] = dual_slopes
        if values is None:
            return Proposal(None, slopes)
        if not direction:
            self.expect(terms, full)
        return Proposal(np.clip(full, program.lower, program.upper), slopes)

    def _by_clarabel(self, program: Program, terms: Terms, ratio: Array) -> tuple[Array | None, Array | None]:
        exponential, square = terms.power == EXPONENTIAL, terms.power == 2
        blocks = np.zeros((terms.cones, 3, 3))
        cones = [
            exponential_cone()
            if power == EXPONENTIAL
            else second_order_cone(3)
            if power == 2
            else power_cone(1 / power)
            for power in terms.power.tolist()
        ]
        blocks[:, 1, 1] = 1.0
        blocks[~exponential, 0, 0] = ratio[~exponential] ** -terms.power[~exponential]
        blocks[~exponential, 2, 2] = 1 / ratio[~exponential]
        blocks[square] = np.array([[0.5, 0.5, 0], [0.5, -0.5, 0], [0, 0, 1]]) @ blocks[square]
        blocks[exponential, 0, 2], blocks[exponential, 0, 1] = 1.0, -ratio[exponential]
        blocks[exponential, 2, 0] = np.exp(-ratio[exponential])
        steps, size = np.arange(terms.cones + 1), 3 * terms.cones
        change = sparse.csr_array(sparse.bsr_array((blocks, steps[:-1], steps), shape=(size, size)))
        change.eliminate_zeros()
        conic = ConicProgram(program, sparse.csr_array(change @ terms.matrix), cones, self._clock, tight=True)
        values, duals = conic.propose(change @ terms.constant)
        if duals is None:
            return values, None
        on_a, _, on_c = terms.triples(change.T @ duals)
        return values, -on_c / np.where(on_a > 0, on_a, np.nan)
