"""The space in which the depth of a cut is measured."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_benders.problem.cuts import FEASIBILITY_CUT, JOINT_CUT, Cuts
from pyomo_benders.problem.program import Array, Program


@dataclass(frozen=True)
class Frame:
    """Points are z = (x, γ), where β·γ is the whole objective: the master's cost plus every θ.

    `core` is a point on the boundary of the epigraph, above the inside of the master's relaxation.
    """

    master: Program
    beta: float
    core: Array

    @staticmethod
    def around(master: Program, point: Array, cuts: Cuts, p: float = 1.0) -> Frame:
        """From the optimality cuts at a core point. β is the ℓp norm of the objective's slope there, divided by the
        number of variables, so that γ has the same share of a cut's norm whatever p is.
        """
        cuts = cuts.where(cuts.group == JOINT_CUT) or cuts
        slope = master.cost + cuts.slope.sum(axis=0)
        beta = float(np.abs(master.cost).max(initial=0.0)) or 1.0
        if largest := float(np.abs(slope).max(initial=0.0)):
            beta = largest * float(np.linalg.norm(slope / largest, p)) / len(slope)
        return Frame(master, beta, np.append(point, (master.cost @ point + cuts.at(point).sum()) / beta))

    @property
    def size(self) -> int:
        return self.master.columns + 1

    def place(self, point: Array, theta: Array) -> Array:
        return np.append(point, (self.master.cost @ point + theta.sum()) / self.beta)

    def domain(self) -> Program:
        """The master's relaxation as a program in z, with no cost."""
        free = np.array([np.inf])
        return self.master.relaxed().costless().with_columns(np.zeros(1), None, -free, free)

    def half_space(self, cuts: Cuts) -> tuple[Array, float]:
        """(a, b) with a·z ≥ b: the sum of one optimality cut per group, or a single joint or feasibility cut."""
        slope, constant = cuts.slope.sum(axis=0), float(cuts.constant.sum())
        if cuts.group[0] == FEASIBILITY_CUT:
            return np.append(-slope, 0.0), constant
        return np.append(-(slope + self.master.cost) / self.beta, 1.0), constant / self.beta

    def epigraph(self, recourse: Program, technology: sparse.csr_array) -> Program:
        """The whole relaxation in (z, y): the master's rows, the subproblems' rows, and last  β·γ ≥ objective."""
        domain = self.domain().with_columns(np.zeros(recourse.columns), None, recourse.lower, recourse.upper)
        rows = sparse.hstack([technology, sparse.csr_array((recourse.rows, 1)), recourse.matrix], format="csr")
        objective = np.concatenate([-self.master.cost / self.beta, [1.0], -recourse.cost / self.beta])
        domain = domain.with_rows(rows, recourse.row_lower, recourse.row_upper)
        return domain.with_rows(sparse.csr_array(objective[None, :]), np.zeros(1), np.array([np.inf]))

    def within(self, master: Program) -> Frame:
        return replace(self, master=master)
